//! Cuts a submodel out of the net.

use std::sync::Arc;

use hashbrown::HashMap;
use phasework_model::expr::{Exprs, Node};
use phasework_model::ids::{EntityId, ExprId, ParamId, PlaceId, QueryId, TransitionId};
use phasework_model::net::{Case, Form, NetArc, Phase, Submodel, Timing, Transition};
use phasework_solver_core::task::Prepared;

use super::ownership::{Holder, Ownership, sorted, taken_or_set};

/// What goes into a submodel, besides the phases. Places that the transitions and queries take
/// from, set or read are added; outputs to any other place are left out.
#[derive(Default)]
pub(crate) struct Selection<'a> {
    pub entities: &'a [EntityId],
    /// The timeline's places, and any more that are wanted.
    pub places: Vec<PlaceId>,
    pub transitions: &'a [TransitionId],
    /// The changers that another submodel fires, in order. Each gets a stand-in with its arcs to
    /// the entities' places.
    pub followed: &'a [TransitionId],
    /// Further transitions to give a stand-in that never fires, as any that is only named gets.
    pub named: Vec<TransitionId>,
    pub queries: &'a [QueryId],
    /// Further expressions to copy.
    pub exprs: &'a [ExprId],
}

/// Where a submodel's parts came from, each list in the submodel's order.
#[derive(Debug, Default)]
pub(crate) struct SubmodelOrigin {
    pub places: Vec<PlaceId>,
    pub transitions: Vec<TransitionId>,
    pub queries: Vec<QueryId>,
    /// The expressions whose values are its inputs.
    pub inputs: Vec<ExprId>,
    /// The copies of the selection's further expressions.
    pub exprs: Vec<ExprId>,
}

#[derive(Debug)]
pub(crate) struct Extract {
    pub prepared: Arc<Prepared>,
    pub origin: SubmodelOrigin,
}

impl SubmodelOrigin {
    pub fn place(&self, id: PlaceId) -> PlaceId {
        PlaceId::new(self.places.binary_search(&id).expect("the place was selected"))
    }

    pub fn transition(&self, id: TransitionId) -> TransitionId {
        TransitionId::new(self.transitions.binary_search(&id).expect("the transition was selected"))
    }

    pub fn query(&self, id: QueryId) -> QueryId {
        QueryId::new(self.queries.binary_search(&id).expect("the query was selected"))
    }
}

impl Extract {
    /// Entities that receive nothing from any other, as one net.
    pub fn closed(
        ownership: &Ownership,
        entities: &[EntityId],
        transitions: &[TransitionId],
        queries: &[QueryId],
    ) -> Arc<Self> {
        let places = ownership.timeline_for(entities, transitions, queries);
        let selection = Selection { entities, places, transitions, queries, ..Default::default() };
        let (submodel, origin) = cut(ownership, selection);
        Arc::new(Self { prepared: Prepared::new(&ownership.label(entities), submodel), origin })
    }
}

pub(crate) fn cut(ownership: &Ownership, selection: Selection<'_>) -> (Submodel, SubmodelOrigin) {
    crate::cancellation::checkpoint();
    let net = &ownership.net;
    let Selection { entities, mut places, transitions, followed, mut named, queries, exprs } =
        selection;
    let queries = sorted(queries.iter().copied());
    let timers = net.phases.iter().map(|phase| phase.transition);
    let timers = timers.filter(|id| followed.binary_search(id).is_err());
    let firing = sorted(transitions.iter().copied().chain(timers));
    let held = sorted(entities.iter().flat_map(|id| &ownership.places_of[id.index()]).copied());
    places.extend(&held);
    let own = sorted(places.iter().copied());
    for id in transitions {
        places.extend(taken_or_set(&net[*id]));
        places.extend(&ownership.reads[id.index()]);
    }
    let arcs = followed.iter().flat_map(|id| &net[*id].cases).flat_map(Case::arcs);
    let arcs = arcs.filter(|arc| held.binary_search(&arc.place).is_ok());
    places.extend(net.exprs.places_read(arcs.map(|arc| arc.count)));
    places.extend(queries.iter().flat_map(|query| ownership.places_observed(*query)));
    places.extend(net.exprs.places_read(exprs.iter().copied()));
    places.retain(|place| ownership.holders[place.index()] != Holder::Constant);
    named.extend(firing.iter().flat_map(|id| ownership.net[*id].timing.restart_on()));
    named.extend(queries.iter().filter_map(|query| net[*query].form.transition()));
    named.extend(firing.iter().chain(followed));

    let (places, transitions) = (sorted(places), sorted(named));
    let origin = SubmodelOrigin { places, transitions, queries, ..Default::default() };
    let mut copier = Copier { ownership, origin, pool: Exprs::default(), copies: HashMap::new() };
    let mut submodel = Submodel::default();
    for id in copier.origin.transitions.clone() {
        submodel.transitions.push(
            match (firing.binary_search(&id), ownership.owners[id.index()]) {
                (Err(_), _) if followed.binary_search(&id).is_ok() => {
                    copier.followed(&net[id], &held)
                }
                (Err(_), _) => copier.stand_in(&net[id]),
                (Ok(_), None) => copier.transition(&net[id], Some(&own)),
                (Ok(_), Some(_)) => copier.transition(&net[id], None),
            },
        );
    }
    for id in copier.origin.places.clone() {
        let mut place = net[id].clone();
        place.initial = copier.expr(place.initial);
        submodel.places.push(place);
    }
    for id in copier.origin.queries.clone() {
        let mut query = net[id].clone();
        if let Form::Count { transition, .. } | Form::Throughput { transition, .. } =
            &mut query.form
        {
            *transition = copier.origin.transition(*transition);
        }
        query.form.exprs_mut().into_iter().for_each(|id| *id = copier.expr(*id));
        submodel.queries.push(query);
    }
    copier.origin.exprs = exprs.iter().map(|id| copier.expr(*id)).collect();
    let Copier { origin, pool, .. } = copier;
    let phase = |phase: &Phase| Phase {
        place: origin.place(phase.place),
        transition: origin.transition(phase.transition),
    };
    submodel.phases = net.phases.iter().map(phase).collect();
    submodel.exprs = pool;
    (submodel, origin)
}

struct Copier<'a> {
    ownership: &'a Ownership,
    origin: SubmodelOrigin,
    pool: Exprs,
    copies: HashMap<ExprId, ExprId>,
}

impl Copier<'_> {
    /// Each largest part that does not read the marking becomes an input, so a task's key
    /// changes only with the values that it really reads.
    fn expr(&mut self, id: ExprId) -> ExprId {
        if let Some(copy) = self.copies.get(&id) {
            return *copy;
        }
        let node = match self.ownership.net.exprs[id].clone() {
            constant @ Node::Const(_) => constant,
            _ if !self.ownership.varies[id.index()] => {
                self.origin.inputs.push(id);
                Node::Param(ParamId::new(self.origin.inputs.len() - 1))
            }
            Node::Place(place) => Node::Place(self.origin.place(place)),
            mut node => {
                node.operands_mut().iter_mut().for_each(|operand| *operand = self.expr(*operand));
                node
            }
        };
        let copy = self.pool.add(node);
        self.copies.insert(id, copy);
        copy
    }

    /// Keeps the effects on the submodel's places, or only those on `targets`.
    fn transition(&mut self, original: &Transition, targets: Option<&[PlaceId]>) -> Transition {
        let mut copy = original.clone();
        let targets = targets.unwrap_or(&self.origin.places);
        for case in &mut copy.cases {
            case.outputs.retain(|flow| targets.binary_search(&flow.place).is_ok());
            case.assignments.retain(|flow| targets.binary_search(&flow.place).is_ok());
        }
        copy.flows_mut().for_each(|flow| flow.place = self.origin.place(flow.place));
        if let Timing::Timer { restart_on, .. } = &mut copy.timing {
            restart_on.iter_mut().for_each(|source| *source = self.origin.transition(*source));
        }
        copy.map_exprs(|id| self.expr(id));
        copy
    }

    fn followed(&mut self, original: &Transition, targets: &[PlaceId]) -> Transition {
        let mut arcs = |all: &[NetArc]| -> Vec<NetArc> {
            let own = all.iter().filter(|arc| targets.binary_search(&arc.place).is_ok());
            own.map(|arc| NetArc {
                place: self.origin.place(arc.place),
                count: self.expr(arc.count),
            })
            .collect()
        };
        let case = |case: &Case| Case {
            probability: None,
            outputs: arcs(&case.outputs),
            assignments: arcs(&case.assignments),
        };
        Transition { cases: original.cases.iter().map(case).collect(), ..self.stand_in(original) }
    }

    fn stand_in(&mut self, original: &Transition) -> Transition {
        let zero = self.pool.constant(0.0);
        let timing = Timing::Rate { rate: zero, servers: None };
        let plain = plain_transition(&mut self.pool, original.name.clone(), timing);
        Transition { span: original.span, guard: zero, ..plain }
    }
}

/// One without arcs, that is always enabled.
pub(crate) fn plain_transition(pool: &mut Exprs, name: String, timing: Timing) -> Transition {
    let one = pool.constant(1.0);
    Transition {
        name,
        span: Default::default(),
        declared_in: None,
        inputs: Vec::new(),
        guard: one,
        timing,
        priority: one,
        cases: vec![Case { probability: None, outputs: Vec::new(), assignments: Vec::new() }],
    }
}
