//! `example`: the bundled models.

use std::path::{Path, PathBuf};

use clap::Args;

use crate::error::{Error, Result};
use crate::output::table::Table;
use crate::output::{self, Level};

/// Each model's path under `examples/`, without `.pw`, and its text.
const MODELS: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/examples.rs"));

#[derive(Args)]
#[command(after_help = "Examples:
  phasework example
  phasework example maintenance > maintenance.pw
  phasework example --into examples")]
pub(crate) struct ExampleArgs {
    /// The model to print; without one, all are listed
    name: Option<String>,
    /// Write all the models into a folder instead
    #[arg(long, value_name = "DIR", conflicts_with = "name")]
    into: Option<PathBuf>,
}

pub(crate) fn example(args: &ExampleArgs) -> Result<()> {
    match (&args.name, &args.into) {
        (Some(name), _) => print(name),
        (None, Some(folder)) => write_all(folder),
        (None, None) => {
            let mut table = Table::new(["name", "what it is"]);
            MODELS.iter().for_each(|&(name, text)| table.row([name, &summary(text)]));
            output::print(table.render())
        }
    }
}

/// The first sentence or clause of the comment that opens a model.
fn summary(text: &str) -> String {
    let lines: Vec<_> = text.lines().map_while(|line| line.strip_prefix("//")).collect();
    let comment = lines.concat() + " ";
    let ends = [". ", " (", ": ", "; ", ", after ", ", with the "];
    let ends = ends.iter().flat_map(|end| comment.match_indices(end)).map(|(place, _)| place);
    let end = ends.filter(|&place| place > 20).min();
    comment[..end.unwrap_or(comment.len())].trim().to_owned()
}

/// The name and text of the model that `maintenance` or `examples/maintenance.pw` means.
pub(super) fn find(name: &str) -> Option<(&'static str, &'static str)> {
    let bare = name.trim_start_matches("examples/").trim_end_matches(".pw");
    MODELS.iter().copied().find(|&(name, _)| name == bare)
}

fn print(name: &str) -> Result<()> {
    let Some((_, text)) = find(name) else {
        let names = MODELS.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
        return Err(Error::mistake(format!("there is no example `{name}`; there are {names}")));
    };
    let imports_a_file = |line: &str| line.starts_with("import ") && line.contains(".pw\"");
    if text.lines().any(imports_a_file) {
        let advice = "`phasework example --into DIR` writes them all";
        output::tell(Level::Note, &format!("this model imports other examples: {advice}"));
    }
    output::print(text)
}

/// Writes nothing if that would undo someone's changes.
fn write_all(folder: &Path) -> Result<()> {
    let files = || MODELS.iter().map(|&(name, text)| (folder.join(format!("{name}.pw")), text));
    let changed = |(path, text): &(PathBuf, &str)| {
        std::fs::read(path).is_ok_and(|there| there != text.as_bytes())
    };
    if let Some((path, _)) = files().find(changed) {
        return Err(Error::mistake(format!("{} exists and is different", path.display())));
    }
    for (path, text) in files() {
        std::fs::create_dir_all(path.parent().unwrap_or(folder))
            .and_then(|()| std::fs::write(&path, text))
            .map_err(|cause| Error::failed(format!("cannot write {}: {cause}", path.display())))?;
    }
    output::tell(Level::Note, &format!("wrote {} models to {}", MODELS.len(), folder.display()));
    Ok(())
}
