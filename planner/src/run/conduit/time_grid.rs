//! Replaces a submodel's fixed timeline by a finer one, cut wherever a conduit changes a rate or
//! delivers tokens. A counter says which *grid point* is running, and all that depended on the
//! timeline is looked up by it, so that either engine solves the result as an ordinary phased
//! model.

use indexmap::{IndexMap, IndexSet};
use phasework_model::expr::{Exprs, Fold, Node};
use phasework_model::ids::{ExprId, PlaceId, TransitionId};
use phasework_model::net::{Delay, NetArc, Phase, Place, Submodel, Timing, same_instant};
use phasework_model::source::Span;

use crate::decomposition::extract::plain_transition;
use crate::decomposition::timeline::{FixedTimeline, Stage};

#[derive(Debug)]
pub(super) struct GridPoint {
    pub stage: usize,
    /// The time halfway through it.
    pub middle: f64,
    pub duration: f64,
    /// What arrives as it ends, in the submodel's numbering.
    pub arrivals: IndexMap<PlaceId, u32>,
    /// It ends its stage, and is run by that phase's own timer so that this still fires.
    pub leaves: bool,
}

/// What happens in one stage.
pub(super) struct StageEvents<'a> {
    pub edges: &'a [f64],
    /// The times at which some rate changes.
    pub steps: Vec<f64>,
    pub arrivals: Vec<(f64, PlaceId, u32)>,
    /// The measures stop looking within it, so it only has to outlast them.
    pub endless: bool,
}

pub(super) struct TimeGrid {
    pub grid_points: Vec<GridPoint>,
    /// The counter, which is 1 during the first grid point.
    pub counter: PlaceId,
}

fn fixed_timer(delay: ExprId) -> Timing {
    Timing::Timer {
        delay: Delay::Fixed(delay),
        keeps_age: false,
        restart_on: Vec::new(),
        speed: None,
        coxian: None,
    }
}

pub(super) fn add_place(submodel: &mut Submodel, name: String, tokens: f64) -> PlaceId {
    let initial = submodel.exprs.constant(tokens);
    // Only a phase's place has no entity; which entity it is means nothing to a solver.
    let entity = Some(phasework_model::ids::EntityId(0));
    submodel.places.push(Place { name, span: Span::default(), entity, initial });
    PlaceId::new(submodel.places.len() - 1)
}

impl TimeGrid {
    pub fn new(submodel: &mut Submodel, stages: Vec<StageEvents<'_>>) -> Self {
        let mut grid_points: Vec<GridPoint> = Vec::new();
        for (stage, events) in stages.into_iter().enumerate() {
            let StageEvents { edges, steps, arrivals, endless } = events;
            let mut cuts: Vec<_> = steps.into_iter().map(|time| (time, None)).collect();
            cuts.extend(arrivals.into_iter().map(|(time, place, n)| (time, Some((place, n)))));
            cuts.sort_by(|a, b| a.0.total_cmp(&b.0));
            let (first, mut now) = (grid_points.len(), edges[0]);
            let grid_point = |from: f64, to: f64, leaves| {
                let middle = from.midpoint(to);
                let duration = if same_instant(from, to) { 0.0 } else { to - from };
                GridPoint { stage, middle, duration, arrivals: IndexMap::new(), leaves }
            };
            for (time, arrival) in cuts {
                if grid_points.len() == first || !same_instant(now, time) {
                    grid_points.push(grid_point(now, time, false));
                    now = time;
                }
                if let (Some((place, tokens)), Some(grid_point)) = (arrival, grid_points.last_mut())
                {
                    *grid_point.arrivals.entry(place).or_default() += tokens;
                }
            }
            let end = edges[edges.len() - 1];
            let end = if endless { end * (1.0 + 1e-6) + 1e-300 } else { end };
            grid_points.push(grid_point(now, end, !endless));
        }
        Self { grid_points, counter: add_place(submodel, "(conduit step)".to_owned(), 1.0) }
    }

    /// An expression with one value in each grid point, and `after` once they are over.
    pub fn table(
        &self,
        pool: &mut Exprs,
        value: impl Fn(&GridPoint) -> f64,
        after: Option<f64>,
    ) -> ExprId {
        let mut choices: Vec<ExprId> =
            self.grid_points.iter().map(|grid_point| pool.constant(value(grid_point))).collect();
        choices.push(after.map_or(choices[choices.len() - 1], |after| pool.constant(after)));
        if choices.iter().all(|choice| *choice == choices[0]) {
            return choices[0];
        }
        choices.insert(0, pool.add(Node::Place(self.counter)));
        pool.add(Node::Select(choices.into()))
    }

    /// Makes the submodel's phases follow the grid points. `on_timeline` says which places the
    /// counter now stands for.
    pub fn install(
        &self,
        submodel: &mut Submodel,
        timeline: &FixedTimeline,
        on_timeline: impl Fn(PlaceId) -> bool,
    ) {
        let place = add_place(submodel, "(between arrivals)".to_owned(), 0.0);
        submodel.places[place.index()].entity = None;
        let zero = submodel.exprs.constant(0.0);
        let pool = &mut submodel.exprs;
        let mut timer = plain_transition(pool, "(conduit)".to_owned(), fixed_timer(zero));
        timer.inputs.push(NetArc { place, count: timer.guard });
        let delivered = self.grid_points.iter().flat_map(|grid_point| grid_point.arrivals.keys());
        for place in delivered.copied().collect::<IndexSet<_>>() {
            let tokens = |at: &GridPoint| at.arrivals.get(&place).map_or(0.0, |it| f64::from(*it));
            timer.cases[0].outputs.push(NetArc { place, count: self.table(pool, tokens, None) });
        }
        let transition = TransitionId::new(submodel.transitions.len());
        submodel.phases.push(Phase { place, transition });
        submodel.transitions.push(timer);

        // For each grid point: the phase that runs it, and the case by which that is left.
        let runner = |grid_point: &GridPoint| match &timeline.stages[grid_point.stage] {
            Stage { phase: Some(phase), case, .. } if grid_point.leaves => (phase.index(), *case),
            _ => (submodel.phases.len() - 1, 0),
        };
        let runners: Vec<(usize, usize)> = self.grid_points.iter().map(runner).collect();
        let (one, counter) = (pool.constant(1.0), pool.add(Node::Place(self.counter)));
        let advance = NetArc { place: self.counter, count: pool.fold(Fold::Sum, [counter, one]) };
        let duration = self.table(pool, |grid_point| grid_point.duration, None);
        for (index, phase) in submodel.phases.iter().enumerate() {
            submodel.places[phase.place.index()].initial =
                if index == runners[0].0 { one } else { zero };
            let route = |k: usize| {
                (runners[k].0 == index)
                    .then(|| (runners[k].1, runners.get(k + 1).map(|next| next.0)))
            };
            let mut routes: IndexSet<_> = (0..runners.len()).filter_map(route).collect();
            if routes.is_empty() {
                routes.insert((0, None));
            }
            let timer = &mut submodel.transitions[phase.transition.index()];
            let case = |(position, (taken, next)): (usize, &(usize, Option<usize>))| {
                let mut case = timer.cases[*taken].clone();
                case.outputs.retain(|flow| !on_timeline(flow.place));
                case.assignments.retain(|flow| !on_timeline(flow.place));
                case.outputs.extend(
                    next.map(|next| NetArc { place: submodel.phases[next].place, count: one }),
                );
                case.assignments.push(advance);
                let choices = (0..runners.len())
                    .map(|k| if route(k) == Some((*taken, *next)) { one } else { zero });
                let choices = [counter].into_iter().chain(choices).collect();
                case.probability =
                    (position + 1 < routes.len()).then(|| pool.add(Node::Select(choices)));
                case
            };
            timer.cases = routes.iter().enumerate().map(case).collect();
            timer.guard = one;
            timer.timing = fixed_timer(duration);
        }
        submodel.phases.swap(0, runners[0].0);
    }
}
