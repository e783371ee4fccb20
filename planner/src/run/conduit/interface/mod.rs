//! Builds the submodel of one task: its entities, an IN part for each reading that they receive,
//! and an OUT part for each sender measure that is read from them.

mod in_parts;
mod out_parts;

use hashbrown::HashMap;
use phasework_model::expr::{Exprs, Fold, Node};
use phasework_model::ids::{EntityId, ExprId, PlaceId, QueryId, TransitionId};
use phasework_model::net::{Form, Query, Submodel};
use phasework_model::source::Span;

use super::sender_measure::{SenderMeasure, SentQuantity, SentSeries};
use super::time_grid::{GridPoint, TimeGrid};
use crate::decomposition::averaging::{self, RateFactor, RateTerm};
use crate::decomposition::extract::{self, Selection, SubmodelOrigin};
use crate::decomposition::ownership::{Ownership, sorted};
use crate::decomposition::stages::{Decomposition, GroupStageId};
use crate::run::values::ValueScope;

/// What is asked of a sender measure: one query for each value of its reading or, under `times`,
/// one for all its deliveries.
#[derive(Clone, Copy)]
pub(super) struct OutputQuery<'a> {
    pub measure: &'a SenderMeasure<'a>,
    /// Asks instead, for each of the first so many deliveries, for its probability and for its
    /// expected time from then until the stage ends.
    pub departures: Option<usize>,
}

#[derive(Clone, Copy)]
pub(super) struct InterfaceRequest<'a> {
    /// In order, with all the earlier group stages of their members.
    pub group_stages: &'a [GroupStageId],
    pub queries: &'a [QueryId],
    pub probes: &'a [OutputQuery<'a>],
    pub readings: &'a [SentSeries<'a>],
    /// Poisson arrivals stop while any place holds this many more tokens than at first.
    pub cap: Option<u32>,
}

impl InterfaceRequest<'_> {
    fn covers(&self, group_stage: GroupStageId) -> bool {
        self.group_stages.binary_search(&group_stage).is_ok()
    }
}

/// Its queries are the order's, then the probes', then, if it is capped, the arrivals lost.
pub(super) struct InterfaceSubmodel {
    pub submodel: Submodel,
    /// How many queries each probe has.
    pub widths: Vec<usize>,
    pub capped: bool,
}

#[derive(Clone, Copy)]
pub(super) struct InterfaceBuilder<'a> {
    pub ownership: &'a Ownership,
    pub decomposition: &'a Decomposition,
    /// The start and the end of each stage.
    pub edges: &'a [Vec<f64>],
    pub sender_measures: &'a [SenderMeasure<'a>],
    pub scope: &'a ValueScope<'a>,
}

struct InterfaceDraft<'a> {
    builder: InterfaceBuilder<'a>,
    order: InterfaceRequest<'a>,
    received: Vec<in_parts::Received<'a>>,
    submodel: Submodel,
    origin: SubmodelOrigin,
    /// The submodel's copies of the expressions that averaged rates are made of.
    copies: HashMap<ExprId, ExprId>,
    time_grid: TimeGrid,
}

impl<'a> InterfaceBuilder<'a> {
    pub fn build(self, order: InterfaceRequest<'a>) -> InterfaceSubmodel {
        let Self { ownership, decomposition, .. } = self;
        let InterfaceRequest { group_stages, queries, probes, .. } = order;
        let live = group_stages.iter().flat_map(|it| &decomposition.group(*it).live);
        let transitions = &sorted(live.copied());
        let with_terms = |id: &TransitionId| Some((*id, averaging::terms(ownership, *id)?));
        let averaged: Vec<(_, Vec<RateTerm>)> = transitions.iter().filter_map(with_terms).collect();
        let terms = averaged.iter().flat_map(|(_, terms)| terms);
        let mut factors: Vec<_> = terms.flat_map(|term| term.factors.values().flatten()).collect();
        let mut places = decomposition.fixed_timeline().places.clone();
        for probe in probes {
            match &probe.measure.quantity {
                SentQuantity::Deliveries(place) => places.push(*place),
                SentQuantity::Mean(own) => factors.extend(own),
            }
        }
        let exprs: &Vec<ExprId> = &factors.iter().map(|factor| factor.expr()).collect();
        let (entities, named) = (&decomposition.entities_of(group_stages), Vec::new());
        let selection =
            Selection { entities, places, transitions, followed: &[], named, queries, exprs };
        let (mut submodel, origin) = extract::cut(ownership, selection);

        let received = self.received(order, &origin);
        let time_grid = TimeGrid::new(&mut submodel, self.stage_events(order, &received));
        let copies = HashMap::new();
        let mut draft =
            InterfaceDraft { builder: self, order, received, submodel, origin, copies, time_grid };
        draft.bind(exprs);
        averaged.iter().for_each(|(id, terms)| draft.average(*id, terms));
        let widths = probes.iter().map(|probe| draft.probe(*probe)).collect();
        transitions.iter().for_each(|id| draft.confine(*id));
        let capped = draft.add_poisson_arrivals();
        let on_timeline = |place: PlaceId| {
            let original = draft.origin.places.get(place.index());
            original.is_some_and(|id| decomposition.fixed_timeline().places.contains(id))
        };
        draft.time_grid.install(&mut draft.submodel, decomposition.fixed_timeline(), on_timeline);
        InterfaceSubmodel { submodel: draft.submodel, widths, capped }
    }
}

impl InterfaceDraft<'_> {
    /// Puts numbers for the inputs, and tables for the timeline's places.
    fn bind(&mut self, exprs: &[ExprId]) {
        let (timeline, grid) = (self.builder.decomposition.fixed_timeline(), &self.time_grid);
        let values = self.builder.scope.numbers(&self.origin.inputs);
        let last_stage = grid.grid_points.last().map(|grid_point| grid_point.stage);
        let reaches_end = last_stage == Some(timeline.stages.len() - 1);
        let last_marking = timeline.last_marking.as_ref().filter(|_| reaches_end);
        let (pool, moved) = self.submodel.exprs.rewritten(|node, pool| match node {
            Node::Param(input) => Some(pool.constant(values[input.index()])),
            Node::Place(place) => {
                let k = timeline.places.binary_search(&self.origin.places[place.index()]).ok()?;
                let tokens = |at: &GridPoint| timeline.stages[at.stage].marking[k].into();
                Some(grid.table(pool, tokens, last_marking.map(|marking| marking[k].into())))
            }
            _ => None,
        });
        self.submodel.exprs = pool;
        self.submodel.map_exprs(|id| moved[id.index()]);
        let copies = self.origin.exprs.iter().map(|id| moved[id.index()]);
        self.copies = exprs.iter().copied().zip(copies).collect();
    }

    fn table(&mut self, value: impl Fn(&GridPoint) -> f64) -> ExprId {
        self.time_grid.table(&mut self.submodel.exprs, value, None)
    }

    fn product(&mut self, factors: &[RateFactor]) -> ExprId {
        averaging::build(&mut self.submodel.exprs, factors, |id| self.copies[&id])
    }

    /// 1 while two entities are in one group.
    fn together(&mut self, a: Option<EntityId>, b: Option<EntityId>) -> ExprId {
        let decomposition = self.builder.decomposition;
        let group = |entity, at: &GridPoint| decomposition.group_stage_of_entity(entity, at.stage);
        self.table(|grid_point| f64::from(group(a, grid_point) == group(b, grid_point)))
    }

    /// Lets a transition fire only in the task's group stages, and output only within its own group.
    fn confine(&mut self, id: TransitionId) {
        let InterfaceBuilder { ownership, decomposition, .. } = self.builder;
        let (owner, order) = (ownership.owners[id.index()], self.order);
        let is_live =
            |at| order.covers(at) && decomposition.group(at).live.binary_search(&id).is_ok();
        let live = self.table(|grid_point| {
            decomposition.group_stage_of_entity(owner, grid_point.stage).is_some_and(is_live).into()
        });
        let local = self.origin.transition(id).index();
        let mut transition = self.submodel.transitions[local].clone();
        transition.guard = self.submodel.exprs.fold(Fold::All, [live, transition.guard]);
        for flow in transition.cases.iter_mut().flat_map(|case| &mut case.outputs) {
            if let Some(place) = self.origin.places.get(flow.place.index()) {
                let together = self.together(owner, ownership.entity_of(*place));
                flow.count = only_if(&mut self.submodel.exprs, together, flow.count);
            }
        }
        self.submodel.transitions[local] = transition;
    }

    fn ask(&mut self, name: &str, form: Form) {
        let (name, span) = (name.to_owned(), Span::default());
        self.submodel.queries.push(Query { name, span, form, complement: false });
    }
}

fn only_if(pool: &mut Exprs, condition: ExprId, value: ExprId) -> ExprId {
    let zero = pool.constant(0.0);
    pool.add(Node::If([condition, value, zero]))
}
