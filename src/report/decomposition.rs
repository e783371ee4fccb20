//! How the model was split: each phase's dependency graph, and the tasks.

use indexmap::{IndexMap, IndexSet};
use layout::core::base::Orientation;
use phasework_model::results::{PhasePlan, Plan, Role};

use super::graph::{ArrowStyle, DrawnGraph, MOST_NODES};
use super::html::Html;
use crate::output::plan::{choices, role_colour, role_name, tasks};
use crate::output::{counted, listed};

const MOST_GRAPHS: usize = 24;

pub(super) fn section(page: &mut Html, plan: &Plan) {
    page.element("h2", "Decomposition");
    let mut graphs: Vec<(Vec<&str>, DrawnGraph)> = Vec::new();
    for phase in &plan.phases {
        let graph = of_phase(phase);
        match graphs.iter_mut().find(|(_, other)| *other == graph) {
            Some((phases, _)) => phases.push(&phase.name),
            None => graphs.push((vec![&phase.name], graph)),
        }
    }
    let mut titled: Vec<_> = Vec::new();
    if !plan.connections.is_empty() {
        let relations = plan.connections.iter().map(|c| (&*c.from, &*c.to, ArrowStyle::Plain));
        let entities = plan.connections.iter().flat_map(|c| [(&*c.from, None), (&*c.to, None)]);
        titled.push(("Value relations".to_owned(), of(entities.collect(), relations)));
    }
    titled.extend(graphs.into_iter().map(|(phases, graph)| match phases[..] {
        [""] => ("Relations".to_owned(), graph),
        [phase] => (format!("Phase {phase}"), graph),
        _ => (format!("Phases {}", listed(&phases, 8)), graph),
    }));

    for (title, graph) in titled.iter().take(MOST_GRAPHS) {
        if let Some(drawing) = graph.draw(Orientation::TopToBottom) {
            page.figure(title, drawing, &[], "");
        } else if !graph.nodes.is_empty() {
            let advice = "too large to draw here; the plan in DOT gives it in full";
            let advice = page.wording.apply(advice.to_owned());
            page.element("p class=aside", format!("{title}: {advice}."));
        }
    }
    if titled.len() > MOST_GRAPHS {
        let rest = counted(titled.len() - MOST_GRAPHS, "more graph");
        page.message("p class=aside", format!("{rest}: see the plan in DOT."));
    }
    if plan.phases.iter().any(|phase| !phase.relations.is_empty()) {
        let arrows =
            "An arrow sends tokens, a dashed one state; a double one is a joint transition.";
        page.element("p class=aside", arrows);
    }
    for note in &plan.notes {
        page.element("p", note);
    }
    if !plan.choices.is_empty() {
        page.table(&choices(plan));
    }
    page.table(&tasks(plan));
}

fn of_phase(phase: &PhasePlan) -> DrawnGraph {
    let relations = phase.relations.iter().map(|relation| {
        let link = match relation.kind.as_str() {
            "state" => ArrowStyle::Dashed,
            "joint" => ArrowStyle::BothWays,
            _ => ArrowStyle::Plain,
        };
        (relation.from.as_str(), relation.to.as_str(), link)
    });
    of(phase.roles.iter().map(|(entity, &role)| (entity.as_str(), Some(role))).collect(), relations)
}

/// In a large graph, the members of an array that have the same role are one node.
fn of<'a>(
    entities: IndexMap<&'a str, Option<Role>>,
    relations: impl Iterator<Item = (&'a str, &'a str, ArrowStyle)>,
) -> DrawnGraph {
    let folded = entities.len() > MOST_NODES / 2;
    let mut members = IndexMap::new();
    let mut node_of = Vec::new();
    for (&entity, &role) in &entities {
        let array = entity.split_once('[').filter(|_| folded).map_or(entity, |(array, _)| array);
        let entry = members.entry((array, role.map(role_name)));
        node_of.push(entry.index());
        entry.or_insert((entity, role, 0)).2 += 1;
    }
    let nodes = members.into_iter().map(|((array, role_name), (first, role, count))| {
        let name = if count > 1 { format!("{count} × {array}") } else { first.to_owned() };
        let lines = [name].into_iter().chain(role_name.map(String::from)).collect();
        (lines, role_colour(role.unwrap_or(Role::Neutral)))
    });
    let node = |entity: &str| entities.get_index_of(entity).map(|index| node_of[index]);
    let edges = relations.filter_map(|(from, to, link)| Some((node(from)?, node(to)?, link)));
    let mut graph = DrawnGraph { nodes: nodes.collect(), edges: edges.collect() };
    let within: IndexSet<_> = graph.edges.iter().filter(|e| e.0 == e.1).map(|e| e.0).collect();
    graph.edges.retain(|(from, to, _)| from != to);
    for node in within {
        graph.nodes[node].0.push("linked to each other".to_owned());
    }
    graph
}
