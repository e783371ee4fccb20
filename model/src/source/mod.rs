//! A model's text, with all that it imports.

pub(crate) mod encoding;
mod imports;
mod library;
mod link;
mod pair;

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::diagnostics::{Diagnostics, Problem};
use crate::import;

/// A stretch of bytes in one of the files of a [`Sources`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Span {
    pub file: u32,
    pub start: u32,
    pub end: u32,
}

impl Span {
    /// From the start of this span to the end of `last`.
    pub(crate) fn to(self, last: Span) -> Span {
        Span { end: last.end.max(self.end), ..self }
    }
}

/// Where a span starts. Lines and columns count from 1, the columns in characters.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    pub file: String,
    pub line: u32,
    pub column: u32,
}

/// Everything needed to read a model on a machine that does not have its files.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sources {
    /// The model's own file comes first.
    pub(crate) files: Vec<SourceFile>,
    /// The net that was picked from another tool's file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    net: Option<String>,
    /// For a model converted from another tool's file: what was assumed or left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) conversion: Option<Vec<String>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SourceFile {
    pub name: String,
    pub text: String,
    #[serde(default)]
    pub role: Role,
    /// Each import as written, and the file that it names.
    #[serde(default)]
    pub imports: Vec<(String, u32)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Role {
    #[default]
    Statements,
    /// One `NAME = EXPR`, added by the call.
    Measure,
    /// What a converted net without measures reports, unless the call adds some.
    DefaultMeasures,
    /// A plan file, which the planner reads.
    Plan,
}

impl SourceFile {
    pub(crate) fn new(name: &str, text: &str, role: Role) -> Self {
        Self { name: name.to_owned(), text: encoding::plain_lines(text), role, imports: Vec::new() }
    }
}

impl Sources {
    /// Reads a model and all that it imports. A GreatSPN project, either file of a GreatSPN
    /// `.net` and `.def` pair, or a PNML file is converted; `net` picks one of its nets.
    pub fn read(path: &Path, net: Option<&str>) -> Result<Self, Diagnostics> {
        let text = encoding::read(path).map_err(Diagnostics::from)?;
        let name = path.display().to_string();
        if text.trim().is_empty() {
            return Err(Problem::general(format!("{name} is empty")).into());
        }
        if import::is_xml(&text) {
            let xml = text.trim_start();
            let convert = || import::convert(&name, xml, net);
            return Self::converted(&name, net, &Self::bare(&name, xml), convert);
        }
        if !pair::is_member(&text)
            && let Some(format) = import::unread::text_format(path, &text)
        {
            return Err(import::unread::refusal(&name, format).into());
        }
        if net.is_some() {
            let message = format!(
                "setting `net` picks a net of a GreatSPN project or a PNML file; {name} is neither"
            );
            return Err(Problem::general(message).into());
        }
        if pair::is_member(&text) {
            let originals = Self { files: pair::read(path, &text)?, ..Self::default() };
            let (net, def) = (&originals.files[0], originals.files.get(1));
            let convert = || import::convert_pair(&net.text, def.map(|def| def.text.as_str()));
            return Self::converted(&name, None, &originals, convert);
        }
        let mut sources = Self::bare(&name, &text);
        match imports::follow(&mut sources, path) {
            problems if problems.is_empty() => Ok(sources),
            problems => Err(Diagnostics::new(&sources, problems)),
        }
    }

    /// A model held in memory. It can import from the template library, but no file.
    pub fn from_text(name: &str, text: &str) -> Self {
        Self::from_text_among(name, text, &|_| None)
    }

    /// It can also import the files whose text `others` gives for their name.
    #[doc(hidden)]
    pub fn from_text_among(name: &str, text: &str, others: link::Bundled) -> Self {
        let mut sources = Self::bare(name, text);
        sources.link_imports_among(others);
        sources
    }

    /// One text, with no import followed.
    pub(crate) fn bare(name: &str, text: &str) -> Self {
        Self { files: vec![SourceFile::new(name, text, Role::Statements)], ..Self::default() }
    }

    /// The spans of `convert`'s mistakes lie in `originals`.
    fn converted(
        name: &str,
        net: Option<&str>,
        originals: &Self,
        convert: impl FnOnce() -> Result<import::Converted, Problem> + Send,
    ) -> Result<Self, Diagnostics> {
        let converted = crate::stack::with_room(convert)?
            .map_err(|problem| Diagnostics::new(originals, vec![problem]))?;
        let files = vec![
            SourceFile::new(name, &converted.text, Role::Statements),
            SourceFile::new("default measures", &converted.default_measures, Role::DefaultMeasures),
        ];
        Ok(Self { files, net: net.map(str::to_owned), conversion: Some(converted.notes) })
    }

    /// What was assumed or left out when another tool's file was converted.
    pub fn notes(&self) -> &[String] {
        self.conversion.as_deref().unwrap_or_default()
    }

    /// Adds a measure written as `NAME = EXPR`.
    pub fn add_measure(&mut self, text: &str) {
        self.files.push(SourceFile::new("setting `measure`", text, Role::Measure));
    }

    /// Gives the model a plan file, in place of any that it has.
    #[doc(hidden)]
    pub fn set_plan(&mut self, name: &str, text: &str) {
        let plan = SourceFile::new(name, text, Role::Plan);
        match self.files.iter_mut().find(|file| file.role == Role::Plan) {
            Some(earlier) => *earlier = plan,
            None => self.files.push(plan),
        }
    }

    /// The name and text of the plan file that the model is solved with.
    pub fn plan(&self) -> Option<(&str, &str)> {
        let (file, text) = self.numbered_plan()?;
        Some((&self.files[file as usize].name, text))
    }

    /// The plan file's number in a [`Span`], and its text.
    #[doc(hidden)]
    pub fn numbered_plan(&self) -> Option<(u32, &str)> {
        let file = self.files.iter().position(|file| file.role == Role::Plan)?;
        Some((file as u32, &self.files[file].text))
    }

    /// The text of a file, in whichever encoding it was saved.
    #[doc(hidden)]
    pub fn read_text(path: &Path) -> Result<String, Diagnostics> {
        Ok(encoding::read(path)?)
    }

    /// The name of the model's own file.
    pub fn name(&self) -> &str {
        self.files.first().map_or("", |file| &file.name)
    }

    /// The name and text of the model's file and of each that it imports.
    pub fn files(&self) -> impl Iterator<Item = (&str, &str)> {
        let files = self.files.iter().filter(|file| file.role == Role::Statements);
        files.map(|file| (file.name.as_str(), file.text.as_str()))
    }

    /// Each text given to [`Sources::add_measure`].
    pub fn added_measures(&self) -> impl Iterator<Item = &str> {
        self.files.iter().filter(|file| file.role == Role::Measure).map(|file| file.text.as_str())
    }

    /// The net that was asked for when another tool's file was read.
    pub fn net(&self) -> Option<&str> {
        self.net.as_deref()
    }

    #[doc(hidden)]
    pub fn locate(&self, span: Span) -> Option<Location> {
        Diagnostics::new(self, vec![Problem::new(span, "")]).entries().next()?.location
    }

    /// Shows `message` with the line that `span` marks.
    pub fn render(&self, span: Span, message: &str, colour: bool) -> String {
        self.mark(span, message).render(colour)
    }

    #[doc(hidden)]
    pub fn mark(&self, span: Span, message: &str) -> Diagnostics {
        Diagnostics::new(self, vec![Problem::new(span, message)])
    }
}
