//! A run's tasks, coloured by how far they have come.

use std::collections::HashMap;

use indexmap::IndexMap;
use layout::core::base::Orientation;
use phasework_proto::status::{TaskState, TaskStatus, Tasks};

use crate::output::counted;
use crate::output::table::TextTable;
use crate::report::graph::{ArrowStyle, DrawnGraph};
use crate::report::html::Html;

/// A node that stands for several tasks takes the first of these that any of them is in.
const STATES: [(TaskState, &str); 7] = [
    (TaskState::Failed, "#f3a9a0"),
    (TaskState::Running, "#ffd970"),
    (TaskState::Ready, "#fff3cf"),
    (TaskState::Waiting, "#ffffff"),
    (TaskState::Cancelled, "#d9d9d9"),
    (TaskState::Done, "#a9dfbf"),
    (TaskState::Cached, "#cfe5f7"),
];

fn colour(tasks: &[&TaskStatus]) -> &'static str {
    let present = STATES.iter().find(|(state, _)| tasks.iter().any(|task| task.state == *state));
    present.map_or("#ffffff", |&(_, colour)| colour)
}

pub(super) fn section(page: &mut Html, Tasks { tasks, omitted, .. }: &Tasks) {
    if tasks.is_empty() {
        return;
    }
    page.element("h2", "Tasks");
    let mut failures = TextTable::new(["failed task", "submodel", "node", "reason"]);
    for task in tasks {
        let Some(failure) = &task.failure else { continue };
        failures.row([&task.id, &task.label, task.node.as_deref().unwrap_or_default(), failure]);
    }
    page.table(&failures);
    // The batches of a submodel's stage share a node; in a large run, all its stages do.
    let stages = [depths(tasks), vec![0; tasks.len()]];
    let drawn =
        |stages: &Vec<usize>| graph(tasks, stages, *omitted == 0).draw(Orientation::TopToBottom);
    if let Some(drawing) = stages.iter().find_map(drawn) {
        page.figure("", drawing, &[], "");
    }
    if tasks.len() > 1 {
        page.markup("<p class=tiles>");
        for task in tasks {
            page.markup("<i style=\"background:").text(colour(&[task])).markup("\" title=\"");
            page.text(format!("{}: {}", task.label, task.state)).markup("\"></i>");
        }
        page.markup("</p>\n");
    }
    page.key(&STATES.map(|(state, colour)| (state.to_string(), colour)));
    if *omitted > 0 {
        page.element("p class=aside", counted(*omitted as usize, "more task") + " not shown.");
    }
}

/// The longest chain of listed tasks that each one needs. A task is listed after those.
fn depths(tasks: &[TaskStatus]) -> Vec<usize> {
    let mut depths = HashMap::new();
    for task in tasks {
        let deepest = task.needs.iter().filter_map(|need| depths.get(need).copied()).max();
        depths.insert(&task.id, deepest.map_or(0, |depth| depth + 1));
    }
    tasks.iter().map(|task| depths[&task.id]).collect()
}

fn graph(tasks: &[TaskStatus], stages: &[usize], is_whole: bool) -> DrawnGraph {
    let mut groups: IndexMap<_, Vec<&TaskStatus>> = IndexMap::new();
    let mut node_of = HashMap::new();
    for (task, stage) in tasks.iter().zip(stages) {
        let entry = groups.entry((&task.label, stage));
        node_of.insert(&task.id, entry.index());
        entry.or_default().push(task);
    }
    let node = |group: &Vec<&TaskStatus>| {
        let finished =
            |task: &&&TaskStatus| matches!(task.state, TaskState::Done | TaskState::Cached);
        let progress = match group[..] {
            // A count of the listed tasks alone would pass for the run's progress.
            _ if !is_whole => String::new(),
            [task] => task.state.to_string(),
            _ => format!("{} of {} done", group.iter().filter(finished).count(), group.len()),
        };
        (vec![group[0].label.clone(), progress], colour(group))
    };
    let needs = tasks.iter().flat_map(|task| task.needs.iter().map(move |need| (need, &task.id)));
    let edges = needs.filter_map(|(a, b)| Some((*node_of.get(a)?, node_of[b], ArrowStyle::Plain)));
    DrawnGraph {
        nodes: groups.values().map(node).collect(),
        edges: edges.filter(|(from, to, _)| from != to).collect(),
    }
}
