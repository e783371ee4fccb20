//! Resolves imports among files that are held in memory. Nothing here touches the disk, so a
//! coordinator can do it for a client's model.

use hashbrown::{HashMap, HashSet};

use super::{Role, SourceFile, Sources, library};
use crate::diagnostics::{Diagnostics, Problem};
use crate::syntax;

/// No system has a longer path, and every import of a file is joined to its folder.
const MAX_FOLDER_BYTES: usize = 4096;

/// The text of a file that is built into the program, by its name.
pub(super) type Bundled<'a> = &'a dyn Fn(&str) -> Option<&'static str>;

impl Sources {
    /// The name and text of a model, and then of each file that it may import.
    #[doc(hidden)]
    pub fn from_files<'a>(
        files: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Result<Self, Diagnostics> {
        let (mut sources, mut names) = (Self::default(), HashSet::new());
        for (name, text) in files {
            if !names.insert(normalised(name)) {
                return Err(Problem::general(format!("two files have the name \"{name}\"")).into());
            }
            sources.files.push(SourceFile::new(name, text, Role::Statements));
        }
        sources.link_imports();
        Ok(sources)
    }

    /// Joins each import that has no file yet to the template library or to the file of that name.
    /// One that names neither is reported when the model is parsed.
    pub(crate) fn link_imports(&mut self) {
        self.link_imports_among(&|_| None);
    }

    pub(super) fn link_imports_among(&mut self, others: Bundled) {
        let mut numbers = HashMap::new();
        for (number, file) in self.files.iter().enumerate() {
            if file.role == Role::Statements {
                numbers.entry(normalised(&file.name)).or_insert(number as u32);
            }
        }
        let mut next = 0;
        while let Some(file) = self.files.get(next) {
            let mut linked: HashSet<_> = file.imports.iter().map(|it| it.0.clone()).collect();
            let folder =
                file.name[..file.name.rfind(['/', '\\']).map_or(0, |at| at + 1)].to_owned();
            let text = if file.role == Role::Plan { "" } else { &file.text };
            for import in syntax::imports(text, next as u32) {
                let written = import.text;
                if !linked.insert(written.clone()) {
                    continue;
                }
                let file = match written.starts_with('/') {
                    true => numbers.get(&normalised(&written)).copied(),
                    false if folder.len() > MAX_FOLDER_BYTES => None,
                    false => numbers.get(&normalised(&format!("{folder}{written}"))).copied(),
                };
                let is_hidden = file.is_some() && library::yields_to_file(&written);
                let built_in = library::text(&written).filter(|_| !is_hidden);
                let target = match built_in.or_else(|| others(&written)) {
                    Some(text) => {
                        Some(*numbers.entry(format!("<{written}>")).or_insert_with_key(|name| {
                            self.files.push(SourceFile::new(name, text, Role::Statements));
                            self.files.len() as u32 - 1
                        }))
                    }
                    None => file,
                };
                self.files[next].imports.extend(target.map(|target| (written, target)));
            }
            next += 1;
        }
    }
}

/// A path without `.`, and without any `..` that follows a folder.
fn normalised(path: &str) -> String {
    let mut parts = Vec::new();
    for part in path.split(['/', '\\']) {
        match part {
            "" | "." => {}
            ".." if parts.last().is_some_and(|last| *last != "..") => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    let root = if path.starts_with(['/', '\\']) { "/" } else { "" };
    format!("{root}{}", parts.join("/"))
}
