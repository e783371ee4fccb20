//! The occurrences of phases that a timeline which is not fixed may pass through.
//!
//! The graph may hold an edge that no mission takes, and never lacks one.

use phasework_model::ids::{PlaceId, TransitionId};
use phasework_model::net::{
    INSTANT_TOLERANCE, NoSuccessor, OccurrenceGraph, OccurrenceId, Occurrences, Timing,
};

use crate::decomposition::activity::{Constants, evaluator};
use crate::decomposition::ownership::{Ownership, sorted};

/// With more, counters are forgotten: each stage has paths of its own.
const MAX_OCCURRENCES: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct Edge {
    /// Among the changers.
    pub changer: usize,
    pub case: usize,
    pub to: usize,
}

/// What may happen in one occurrence.
#[derive(Clone, Default)]
pub(super) struct Exits {
    /// The changers that may be enabled, and whose timers therefore run.
    pub enabled: Vec<TransitionId>,
    pub edges: Vec<Edge>,
}

pub(super) struct Explored {
    pub occurrences: Occurrences,
    /// By occurrence. The mission starts in the first.
    pub exits: Vec<Exits>,
}

/// `None` if not even the phase after a firing is known.
pub(super) fn explore(
    ownership: &Ownership,
    places: &[PlaceId],
    constants: Constants<'_>,
) -> Option<Explored> {
    let net = &ownership.net;
    let mut counters = counters(ownership, places);
    loop {
        match with_counters(ownership, counters.clone(), constants) {
            Ok(explored) => return Some(explored),
            Err(place) if net.phase_at(place).is_some() => return None,
            Err(place) => counters.retain(|it| *it != place),
        }
    }
}

/// The timeline's other places, and those that changers take from and nothing else changes, such as
/// the token of a clock that runs across phases.
fn counters(ownership: &Ownership, places: &[PlaceId]) -> Vec<PlaceId> {
    let net = &ownership.net;
    let inputs = ownership.changers.iter().flat_map(|id| &net[*id].inputs);
    let mut taken = sorted(inputs.map(|arc| arc.place));
    for id in (0..net.transitions.len()).map(TransitionId::new) {
        if !ownership.is_changer(id) {
            net[id].arcs().for_each(|arc| taken.retain(|place| *place != arc.place));
        }
    }
    sorted(places.iter().copied().chain(taken).filter(|place| net.phase_at(*place).is_none()))
}

/// Fails with a place whose tokens are not known, or are too many.
fn with_counters(
    ownership: &Ownership,
    counters: Vec<PlaceId>,
    constants: Constants<'_>,
) -> Result<Explored, PlaceId> {
    let net = &ownership.net;
    let known = sorted(counters.iter().copied().chain(net.phases.iter().map(|it| it.place)));
    let initial = constants(&Vec::from_iter(known.iter().map(|place| net[*place].initial)));
    let tokens = |place: PlaceId| {
        phasework_model::net::token_count(initial[known.partition_point(|it| *it < place)])
    };
    if let Some(place) = known.iter().find(|place| tokens(**place).is_none()) {
        return Err(*place);
    }
    let mut graph = OccurrenceGraph::new(net.phase_net(), counters, |roots| {
        evaluator(ownership, roots, constants)
    });
    graph.occurrences.of_marking(|place| tokens(place).unwrap_or(0));
    let delays =
        Vec::from_iter(ownership.changers.iter().map(|id| delay(ownership, *id, constants)));

    // The latest time at which each occurrence may begin. It is raised once at most.
    let (mut latest, mut exits, mut pending) = (vec![0.0], vec![Exits::default()], vec![0]);
    while let Some(from) = pending.pop() {
        crate::cancellation::checkpoint();
        let at = OccurrenceId(from as u32);
        let (found, end) = exits_of(ownership, &mut graph, at, &delays, latest[from])?;
        let count = graph.occurrences.count();
        if count > MAX_OCCURRENCES {
            let last = OccurrenceId(count as u32 - 1);
            let held = |place: &PlaceId| graph.occurrences.tokens(last, *place);
            let fullest = graph.occurrences.counters().iter().copied().max_by_key(held);
            return Err(fullest.unwrap_or(net.phases[0].place));
        }
        pending.extend(latest.len()..count);
        latest.resize(count, end);
        exits.resize(count, Exits::default());
        for edge in &found.edges {
            if latest[edge.to] < end {
                latest[edge.to] = f64::INFINITY;
                pending.push(edge.to);
            }
        }
        exits[from] = found;
    }
    Ok(Explored { occurrences: graph.occurrences, exits })
}

/// The time from its start to its firing, if that is the same whenever it runs without a break.
fn delay(ownership: &Ownership, id: TransitionId, constants: Constants<'_>) -> Option<f64> {
    let timing = &ownership.net[id].timing;
    let Timing::Timer { speed: None, .. } = timing else { return None };
    let delay = timing.fixed_delay().filter(|it| !ownership.varies[it.index()])?;
    Some(constants(&[delay])[0]).filter(|delay| *delay >= 0.0)
}

/// With the latest time at which the occurrence is left, given that for its `start`.
fn exits_of(
    ownership: &Ownership,
    graph: &mut OccurrenceGraph<'_>,
    at: OccurrenceId,
    delays: &[Option<f64>],
    start: f64,
) -> Result<(Exits, f64), PlaceId> {
    let (net, mut exits, mut end) = (&ownership.net, Exits::default(), f64::INFINITY);
    let mut enabled = Vec::new();
    for (changer, id) in ownership.changers.iter().enumerate() {
        let transition = &net[*id];
        let has_inputs = transition.inputs.iter().all(|arc| {
            let (held, count) = (graph.occurrences.tokens(at, arc.place), arc.count);
            held.zip(net.exprs.as_constant(count)).is_some_and(|(held, n)| f64::from(held) >= n)
        });
        let Some(firing) = graph.enabled(at, *id) else { continue };
        let is_sure = has_inputs
            && firing.interval(transition.guard).is_true()
            && transition.timing.restart_on().is_empty();
        match delays[changer] {
            Some(f64::INFINITY) => continue,
            Some(delay) if is_sure => end = end.min(start + delay),
            _ => {}
        }
        enabled.push((changer, *id));
    }
    for (changer, id) in enabled {
        exits.enabled.push(id);
        // No timer starts before time 0.
        if delays[changer].is_some_and(|delay| delay > end * (1.0 + 1e3 * INSTANT_TOLERANCE)) {
            continue;
        }
        let mut firing = graph.firing(at, id);
        for case in 0..net[id].cases.len() {
            match firing.may_draw(case).then(|| firing.successor(case)) {
                Some(Ok(to)) => exits.edges.push(Edge { changer, case, to: to.index() }),
                Some(Err(NoSuccessor::Unknown(place))) => return Err(place),
                Some(Err(NoSuccessor::Invalid)) | None => {}
            }
        }
    }
    Ok((exits, end))
}
