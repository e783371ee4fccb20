//! Orders the solution of connected models: which queries are solved together, after which
//! others, and which are iterated because their value relations form a cycle.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use indexmap::IndexMap;
use petgraph::Direction::{Incoming, Outgoing};
use phasework_model::ids::{EntityId, MeasureId, QueryId};

use super::dependencies::{Dependencies, Vertex};
use super::extract::Extract;
use super::graph::Condensation;
use super::ownership::{Ownership, sorted};

/// Queries that become solvable at the same moment, on entities that hang together.
#[derive(Debug)]
pub(crate) struct Unit {
    pub queries: Vec<QueryId>,
    pub saves_state: bool,
    /// Those that the queries read, and all that send them events or state.
    pub entities: Vec<EntityId>,
    /// The measures that stand for parameters in it.
    pub connections: Vec<MeasureId>,
    /// The unit as one net, which all points of a study share.
    pub as_one: OnceLock<Arc<Extract>>,
}

#[derive(Debug, Default)]
pub(crate) struct SolutionStep {
    /// Solved one round after another, a round's units at the same time. Only a cycle has
    /// more than one unit.
    pub rounds: Vec<Vec<Unit>>,
    /// The measures that are iterated from their guesses; none unless the step is a cycle.
    pub unknowns: Vec<MeasureId>,
    /// Earlier steps.
    pub needs: Vec<usize>,
}

/// The steps that give `goals`, each after those that it needs. With `together`, entities are
/// kept apart only where one needs another's measures first.
pub(crate) fn order(
    ownership: &Ownership,
    all: &Dependencies,
    goals: &[Vertex],
    together: bool,
) -> Vec<SolutionStep> {
    let graph = &all.graph;
    let mut needed = vec![false; graph.len()];
    for item in all.used_by(goals.iter().copied(), |_| true) {
        needed[all.node(item)] = true;
    }
    let cycles = graph.condense();
    // Cycles of value relations: those of events and state hold no measure.
    let is_cycle = |nodes: &Vec<usize>| {
        graph.is_on_cycle(&cycles, nodes[0])
            && nodes.iter().any(|node| all.item(*node).measure().is_some())
    };
    let is_cycle: Vec<bool> = cycles.components.iter().map(is_cycle).collect();
    let any_solved = |nodes: &[usize]| nodes.iter().any(|node| all.item(*node).is_solved());
    let levels =
        graph.depths(&cycles, |nodes| any_solved(nodes) || is_cycle[cycles.component_of[nodes[0]]]);
    let is_unknown = unknowns(ownership, all, &cycles, &is_cycle);
    let opened = graph.cut_after(|node| is_unknown[node]);
    let opened_order = opened.condense();
    let rounds = opened.depths(&opened_order, any_solved);

    let is_part = |node: usize| {
        needed[node]
            && match all.item(node) {
                Vertex::Entity(_) | Vertex::Query(_) => true,
                // Those that end the phases are then simulated once for all the others.
                Vertex::Timeline => !ownership.timeline_reads.is_empty(),
                _ => false,
            }
    };
    let islands = graph.islands(is_part);
    let island = |node: usize| match all.item(node) {
        _ if together => 0,
        // Queries of the timeline alone share one submodel.
        _ if !graph.neighbours(node, Incoming).any(|used| all.item(used).entity().is_some()) => {
            usize::MAX
        }
        _ => islands.find(node),
    };

    type Members = BTreeMap<usize, IndexMap<usize, Vec<Vertex>>>;
    let mut drafts: IndexMap<_, (Members, Vec<MeasureId>)> = IndexMap::new();
    for node in (0..graph.len()).filter(|node| needed[*node]) {
        let (item, component) = (all.item(node), cycles.component_of[node]);
        if !item.is_solved() && !is_unknown[node] {
            continue;
        }
        let (key, round) = match is_cycle[component] {
            true => (Err(component), rounds[opened_order.component_of[node]]),
            false => (Ok(island(node)), 0),
        };
        let (members, unknowns) = drafts.entry((levels[component], key)).or_default();
        match item {
            Vertex::Measure(measure) => unknowns.push(measure),
            _ => members.entry(round).or_default().entry(island(node)).or_default().push(item),
        }
    }
    drafts.sort_by_cached_key(|(level, _), _| *level);

    let mut step_of: HashMap<usize, usize> = HashMap::new();
    let mut steps = Vec::with_capacity(drafts.len());
    for (index, (members, unknowns)) in drafts.into_values().enumerate() {
        let solved = members.values().flat_map(|round| round.values().flatten().copied());
        let given: Vec<Vertex> =
            solved.chain(unknowns.iter().map(|id| Vertex::Measure(*id))).collect();
        let starts = given.iter().map(|item| all.node(*item));
        let used = graph.search(starts.clone(), Incoming, |node| !step_of.contains_key(&node));
        let needs = sorted(used.iter().filter_map(|node| step_of.get(node).copied()));
        step_of.extend(starts.map(|node| (node, index)));
        let round = |units: IndexMap<_, Vec<Vertex>>| {
            units.into_values().map(|items| unit(all, &items)).collect()
        };
        let rounds = members.into_values().map(round).collect();
        steps.push(SolutionStep { rounds, unknowns, needs });
    }
    steps
}

pub(crate) fn unit_of(all: &Dependencies, queries: &[QueryId]) -> Unit {
    unit(all, &Vec::from_iter(queries.iter().copied().map(Vertex::Query)))
}

pub(crate) fn unit(all: &Dependencies, solved: &[Vertex]) -> Unit {
    let used = all.used_by(solved.iter().copied(), |item| item.measure().is_none());
    Unit {
        queries: solved.iter().filter_map(|item| item.query()).collect(),
        saves_state: solved.contains(&Vertex::State),
        entities: used.iter().filter_map(|item| item.entity()).collect(),
        connections: used.iter().filter_map(|item| item.measure()).collect(),
        as_one: OnceLock::new(),
    }
}

/// The measures at which the cycles are opened: those with a guess; where that is not enough,
/// those that a submodel reads; failing that, all.
fn unknowns(
    ownership: &Ownership,
    all: &Dependencies,
    cycles: &Condensation,
    is_cycle: &[bool],
) -> Vec<bool> {
    let mut is_unknown = vec![false; all.graph.len()];
    if !is_cycle.contains(&true) {
        return is_unknown;
    }
    let has_guess = |measure: MeasureId| ownership.net[measure].guess.is_some();
    let is_read = |measure: MeasureId| {
        let mut users = all.graph.neighbours(all.node(Vertex::Measure(measure)), Outgoing);
        users.any(|user| all.item(user).measure().is_none())
    };
    let choices: [&dyn Fn(MeasureId) -> bool; 3] = [&has_guess, &is_read, &|_| true];
    for chosen in choices {
        let opened = all.graph.cut_after(|node| is_unknown[node]);
        let order = opened.condense();
        for (node, unknown) in is_unknown.iter_mut().enumerate() {
            *unknown |= is_cycle[cycles.component_of[node]]
                && opened.is_on_cycle(&order, node)
                && all.item(node).measure().is_some_and(chosen);
        }
    }
    is_unknown
}
