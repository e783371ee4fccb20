//! A model as text in the model language, as a Graphviz drawing, or as LaTeX tables.

mod describe;
mod dot;
mod latex;

pub use dot::to_dot;
pub use latex::to_latex;

use crate::source::{Role, Sources};

/// The model's own file, converted if it came from another tool, with the measures that a run of
/// these sources would add.
pub fn to_pw(sources: &Sources) -> String {
    let added = sources.added_measures().map(|text| format!("measure {}\n", text.trim()));
    let mut measures: String = added.collect();
    if measures.is_empty() {
        measures.extend(
            sources
                .files
                .iter()
                .filter(|file| file.role == Role::DefaultMeasures)
                .map(|file| &*file.text),
        );
    }
    let own = sources.files.first().map_or("", |file| file.text.trim_end());
    if measures.is_empty() { format!("{own}\n") } else { format!("{own}\n\n{measures}") }
}
