//! Plans, states and other data as text, the way the `phasework` program writes them.
//! A [`Solution`](crate::Solution) writes its own table, CSV, JSON and report.

use std::ops::Range;
use std::path::Path;

use phasework_model::request::StateTable;
use phasework_model::results::{Intermediate, Plan};
use phasework_model::{Sources, tables};
use serde::Serialize;

use crate::error::{Error, Result};
use crate::output::table::TextTable;
use crate::output::{self, commands_terminal};
pub use crate::output::{Layout, printable};

/// Indented JSON with a final line end, in which nothing can command a terminal.
#[doc(hidden)]
pub fn json(value: &impl Serialize) -> Result<String> {
    let mut text = serde_json::to_string_pretty(value).map_err(Error::fault)? + "\n";
    // JSON allows the controls above ASCII's as they are, and only a string can hold one.
    while let Some(c) = text.chars().find(|&c| c != '\n' && commands_terminal(c)) {
        text = text.replace(c, &format!("\\u{:04x}", u32::from(c)));
    }
    Ok(text)
}

/// Rows of text under headings, as one table of any width. The columns in `numeric` are aligned as
/// numbers, and empty columns are left out.
#[doc(hidden)]
pub fn table(
    headings: &[&str],
    rows: impl IntoIterator<Item: IntoIterator<Item: ToString>>,
    numeric: Range<usize>,
    layout: Layout,
) -> String {
    let mut table = TextTable::new(headings).flush_right(numeric);
    rows.into_iter().for_each(|row| table.row(row));
    table.render(layout)
}

/// A plan as tables of roles, relations and tasks.
pub fn plan_table(plan: &Plan, layout: Layout) -> String {
    output::plan::text(plan, layout)
}

/// Reads a plan file for [`Analysis::with_plan`](crate::Analysis::with_plan), in whichever encoding
/// it was saved.
pub fn read_plan(path: impl AsRef<Path>) -> Result<String> {
    Ok(Sources::read_text(path.as_ref())?)
}

/// A plan's graphs for Graphviz.
pub fn plan_dot(plan: &Plan) -> String {
    output::plan::dot(plan)
}

/// What submodels passed on, as CSV with a row for each number.
pub fn intermediates_csv(intermediates: &[Intermediate]) -> String {
    output::csv::intermediates(intermediates)
}

/// A distribution over markings as CSV, with a column for each place and one for the probability.
pub fn state_csv(state: &StateTable) -> String {
    tables::write_state(state)
}

/// Reads a file such as [`state_csv`] gives, for the setting `initial_state`.
pub fn read_state(path: impl AsRef<Path>) -> Result<StateTable> {
    Ok(tables::read_state(path.as_ref())?)
}
