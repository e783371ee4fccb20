//! The measure pages of a GreatSPN project: formulas, and the values of templates.

use hashbrown::HashSet;
use roxmltree::Node;

use super::formula;
use super::greatspn::{Reader, unreadable};
use super::xml::{self, attribute, child, elements, required};
use crate::diagnostics::Problem;
use crate::notation::Term;

/// Formulas that ask for a picture or for the solver's statistics, not for a number.
const PICTURES: [&str; 5] = ["STAT", "RG", "TRG", "DD", "INC"];

fn listed_in<'a, 'x>(page: Node<'a, 'x>, list: &str) -> impl Iterator<Item = Node<'a, 'x>> {
    child(page, list).into_iter().flat_map(elements)
}

/// A template takes its last binding, or else the first value that a page gives it.
pub(super) fn template(
    reader: &mut Reader,
    node: Node,
    name: &str,
    pages: &[Node],
) -> Result<(), Problem> {
    let own = required(node, "name")?;
    let mut assignments = pages.iter().flat_map(|page| listed_in(*page, "assignments"));
    let value = if attribute(node, "last-binding").is_some() {
        reader.formula(node, "last-binding", "")?.real
    } else if let Some((first, _)) = assignments
        .find(|it| attribute(*it, "varname") == Some(own))
        .and_then(|assignment| values(reader, assignment).ok())
    {
        reader.draft.note(format!("`{own}` is {first}, as on its first measure page"));
        first
    } else {
        Term::atom("none")
    };
    reader.draft.parameters.push(format!("param {name} = {value}"));
    Ok(())
}

/// An assignment's first value, and all of them as a study writes them.
fn values(reader: &Reader, assignment: Node) -> Result<(Term, String), Problem> {
    let read = |name| reader.formula(assignment, name, "").map(|formula| formula.real);
    if attribute(assignment, "bind-model") == Some("RANGE") {
        let (from, to, step) = (read("range-from")?, read("range-to")?, read("range-step")?);
        return Ok((from.clone(), format!("{from}..{to} step {step}")));
    }
    let part = if attribute(assignment, "bind-model") == Some("MULTIPLE_VALUES") {
        "multiple-vals"
    } else {
        "single-val"
    };
    let list = format!("list[{}]", required(assignment, part)?);
    let items = formula::application(&list, &reader.symbols)
        .map_or(Err("it is no list".into()), |(_, items)| items);
    let items: Vec<Term> = items
        .map_err(|cause| unreadable(assignment, part, &cause))?
        .into_iter()
        .map(|it| it.real)
        .collect();
    let texts: Vec<&str> = items.iter().map(|item| item.text.as_str()).collect();
    Ok((items[0].clone(), format!("[{}]", texts.join(", "))))
}

pub(super) fn measures(reader: &mut Reader, pages: &[Node]) -> Result<(), Problem> {
    let mut seen = HashSet::new();
    for page in pages.iter().copied() {
        let title = attribute(page, "name").unwrap_or("measures");
        study(reader, page, title);
        let time = time(reader, page)?;
        for node in listed_in(page, "formulas") {
            let language = attribute(node, "language").unwrap_or("");
            let written = attribute(node, "expr").map_or_else(|| xml::text(node), str::to_owned);
            if language == "ALL" && !reader.draft.default_times.contains(&time) {
                reader.draft.default_times.push(time.clone());
            }
            if language == "ALL" || PICTURES.contains(&language) {
                continue;
            }
            let value = match language {
                "PERFORMANCE_INDEX" => formula::translate_measure(&written, &time, &reader.symbols),
                _ => Err(format!("{language} has no counterpart")),
            };
            match value {
                Ok(value) if seen.insert(value.text.clone()) => {
                    let when = if time == "steady" { String::new() } else { format!(" at {time}") };
                    let name = reader.draft.claim(&format!("{written}{when}"));
                    reader.draft.measures.push(format!("measure {name} = {value}"));
                }
                Ok(_) => {}
                Err(cause) => reader.draft.note(format!(
                    "the formula `{written}` of the page `{title}` is not computed: {cause}"
                )),
            }
        }
    }
    if reader.draft.measures.is_empty() && reader.draft.default_times.is_empty() {
        reader.draft.default_times.push("steady".into());
    }
    Ok(())
}

/// The page's solver says when its measures are taken.
fn time(reader: &Reader, page: Node) -> Result<String, Problem> {
    let is_transient = |solver: &Node| {
        ["sol-time", "index-time"].iter().any(|name| attribute(*solver, name) == Some("TRANSIENT"))
    };
    match elements(page).find(is_transient) {
        Some(solver) => Ok(reader.formula(solver, "time-T", "1")?.real.text),
        None => Ok("steady".into()),
    }
}

/// A page's assignments become a study of its name.
fn study(reader: &mut Reader, page: Node, title: &str) {
    let mut lines = String::new();
    for assignment in listed_in(page, "assignments") {
        let own = attribute(assignment, "varname").unwrap_or("");
        match (reader.symbols.constants.get(own), values(reader, assignment)) {
            (Some((name, _)), Ok((_, values))) => lines += &format!("  {name} in {values}\n"),
            (Some(_), Err(problem)) => reader
                .draft
                .note(format!("the page `{title}` gives `{own}` no values: {}", problem.message)),
            (None, _) => reader
                .draft
                .note(format!("the page `{title}` assigns `{own}`, which the net does not have")),
        }
    }
    if !lines.is_empty() {
        let name = reader.draft.claim(title);
        reader.draft.studies.push(format!("study {name} {{\n{lines}}}"));
    }
}
