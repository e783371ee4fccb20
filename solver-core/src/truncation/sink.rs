//! The nets that the exact methods solve on the kept states.
//!
//! In the *absorbing* net, a path that leaves the kept states gets a token in a new place, after
//! which nothing fires but the end of its phase, and that ends the mission. In the *returning* net,
//! it goes on at once from a base state.

use std::sync::Arc;

use indexmap::IndexSet;
use phasework_model::expr::{Exprs, Fold, Node, Unary};
use phasework_model::ids::{ExprId, PlaceId, QueryId, TransitionId};
use phasework_model::net::{
    Case, CounterRule, Delay, Form, NetArc, Place, Query, Submodel, Timing, Transition,
};
use phasework_model::source::Span;
use phasework_model::task::{Failure, FailureKind};

use crate::method::cone::Influences;
use crate::method::job::{MarkingDistribution, PartialResult, Start, Tolerances};
use crate::method::{Cost, Cuts, Goal, Halt, Method, Problem, Subnet};
use crate::state_space::{KeptStates, Truncation};

/// The most states of a truncated net, in which a kept state may occur once for each phase.
pub(super) const MOST_STATES: u64 = 1 << 22;

pub(super) struct SinkNets<'a> {
    pub problem: Problem<'a>,
    methods: &'a [&'static dyn Method],
    /// The problem's net with the place `lost` and the transition `exit`, which never fires.
    pub returning: Submodel,
    pub absorbing: Submodel,
    pub lost: PlaceId,
    pub exit: TransitionId,
    pub rows: MarkingDistribution,
    pub counters: Vec<PlaceId>,
    /// It has no general timer, and so is its own surrogate.
    pub is_ctmc: bool,
}

/// Why a truncated net has no solution.
pub(super) enum Unsolved {
    Failed(Failure),
    /// No exact method takes it, whichever states are kept.
    NoMethod,
    /// It is past some limit of the method that takes it.
    TooHard,
}

impl From<Failure> for Unsolved {
    fn from(failure: Failure) -> Self {
        if failure.kind == FailureKind::Unsolved { Self::TooHard } else { Self::Failed(failure) }
    }
}

/// Forms to be solved together on a copy of one of the nets.
pub(super) struct Questions {
    pub net: Submodel,
    /// They are the last of the net's queries, each with its `complement`.
    asked: IndexSet<(Form, bool)>,
}

pub(super) struct Answers {
    pub results: Vec<PartialResult>,
    /// For each form, a marking in which it is not a number.
    pub undefined: Vec<Option<Vec<u32>>>,
}

impl Questions {
    pub fn on(net: &Submodel) -> Self {
        Self { net: net.clone(), asked: IndexSet::new() }
    }

    /// Gives the position of the answer. Messages name the query that it `serves`.
    pub fn ask(&mut self, serves: QueryId, form: Form, complement: bool) -> usize {
        let (position, is_new) = self.asked.insert_full((form, complement));
        if is_new {
            let queries = &mut self.net.queries;
            queries.push(Query { form, complement, ..queries[serves.index()].clone() });
        }
        position
    }
}

impl<'a> SinkNets<'a> {
    pub fn new(problem: Problem<'a>, methods: &'a [&'static dyn Method]) -> Self {
        let mut net = problem.net.clone();
        let (lost, exit) =
            (PlaceId::new(net.places.len()), TransitionId::new(net.transitions.len()));
        let (zero, one) = (net.exprs.constant(0.0), net.exprs.constant(1.0));
        let span = Span::default();
        net.places.push(Place { name: "left out".into(), span, entity: None, initial: zero });
        // Its arc keeps the methods from taking the place for a constant.
        let outputs = vec![NetArc { place: lost, count: one }];
        net.transitions.push(Transition {
            name: "leave out".into(),
            span,
            declared_in: None,
            inputs: Vec::new(),
            guard: net.exprs.add(Node::Place(lost)),
            timing: Timing::Rate { rate: zero, servers: None },
            priority: zero,
            cases: vec![Case { probability: None, outputs, assignments: Vec::new() }],
        });
        let mut counters = Vec::new();
        for rule in [CounterRule::PhaseTimers, CounterRule::PhaseChanges] {
            counters.extend(net.phase_net().counters(rule));
        }
        counters.sort_unstable();
        counters.dedup();
        let rows = problem.subnet.rows.iter();
        let rows = rows.map(|(marking, weight)| ([&marking[..], &[0]].concat(), *weight)).collect();
        let is_live = |it: &&Transition| net.exprs.as_constant(it.guard) != Some(0.0);
        let is_ctmc = !net.transitions.iter().filter(is_live).any(|it| it.timing.is_general());
        let absorbing = absorbing(&net, lost, &counters);
        Self { problem, methods, returning: net, absorbing, lost, exit, rows, counters, is_ctmc }
    }

    /// The state with a token in `lost`.
    pub fn sink(&self, start: &[u32]) -> Vec<u32> {
        let mut sink = start.to_vec();
        sink[self.lost.index()] = 1;
        sink
    }

    pub fn truncation<'t>(
        &self,
        kept: &'t KeptStates,
        substitute: &'t [u32],
        keeps_control: bool,
    ) -> Truncation<'t> {
        Truncation { kept, substitute, keeps_control, counted_as: self.exit }
    }

    /// By the first exact method up to the `dearest` that takes all of the questions.
    pub fn solve(
        &self,
        Questions { net, asked }: Questions,
        truncation: Truncation<'_>,
        accuracy: Tolerances,
        dearest: Cost,
    ) -> Result<Answers, Unsolved> {
        let first = net.queries.len() - asked.len();
        let asked: Vec<QueryId> = (first..net.queries.len()).map(QueryId::new).collect();
        let net = Arc::new(net);
        let start =
            Start::Fresh { queries: Vec::new(), state: Some(self.rows.clone()), save_state: false };
        let subnet = &Subnet::whole(&net, &Influences::new(&net), &start)?;
        let problem = Problem {
            subnet,
            net: &net,
            queries: &asked,
            ports: &[],
            save_state: false,
            accuracy,
            max_states: MOST_STATES,
            truncation: Some(truncation),
            cuts: Cuts::Never,
            ..self.problem
        };
        let goals: Vec<Goal> = asked.iter().copied().map(Goal::Query).collect();
        for method in self.methods.iter().filter(|method| method.cost() <= dearest) {
            // A net that returns to another phase is a CTMC, but follows no graph of phases.
            let is_forced = !truncation.keeps_control;
            if !is_forced && method.applies(subnet, &goals).iter().any(Result::is_err) {
                continue;
            }
            let findings = match method.solve(&[problem]).remove(0) {
                Ok(report) if report.findings.declined.is_empty() => report.findings,
                Ok(_) | Err(Halt::Unsuited { .. }) => continue,
                Err(Halt::Declined(_)) => break,
                Err(Halt::Failed(failure)) => return Err(failure.into()),
            };
            let position = |query: QueryId| query.index() - first;
            let mut results = vec![PartialResult::default(); asked.len()];
            findings.results.iter().for_each(|(query, part)| results[position(*query)] += *part);
            let is_estimate = method.derivation(&problem).is_estimate;
            results.iter_mut().for_each(|result| result.derivation.is_estimate |= is_estimate);
            let mut undefined = vec![None; asked.len()];
            for (query, mut marking) in findings.undefined {
                marking.truncate(self.lost.index());
                undefined[position(query)] = Some(marking);
            }
            return Ok(Answers { results, undefined });
        }
        Err(Unsolved::NoMethod)
    }
}

/// `value` in the sink, and `otherwise` in the kept states.
pub(super) fn in_sink(net: &mut Submodel, lost: PlaceId, value: f64, otherwise: ExprId) -> ExprId {
    let operands = [net.exprs.add(Node::Place(lost)), net.exprs.constant(value), otherwise];
    net.exprs.add(Node::If(operands))
}

fn absorbing(returning: &Submodel, lost: PlaceId, counters: &[PlaceId]) -> Submodel {
    let mut net = returning.clone();
    let is_lost = net.exprs.add(Node::Place(lost));
    let is_kept = net.exprs.add(Node::Unary(Unary::Not, is_lost));
    let mut transitions = std::mem::take(&mut net.transitions);
    let (_exit, own) = transitions.split_last_mut().expect("the exit is a transition");
    for (index, transition) in own.iter_mut().enumerate() {
        if net.phases.iter().all(|phase| phase.transition.index() != index) {
            transition.guard = net.exprs.fold(Fold::All, [is_kept, transition.guard]);
            continue;
        }
        if net.exprs.as_constant(transition.guard).is_none() {
            transition.guard = in_sink(&mut net, lost, 1.0, transition.guard);
        }
        // The sink's marking need not be one in which the phase can begin.
        let length =
            f64::from(!matches!(transition.timing, Timing::Timer { delay: Delay::Fixed(_), .. }));
        for id in transition.timing.exprs_mut() {
            let is_control = |place: &PlaceId| {
                counters.contains(place) || net.phases.iter().any(|it| it.place == *place)
            };
            if !net.exprs.places_read([*id]).iter().all(is_control) {
                *id = in_sink(&mut net, lost, length, *id);
            }
        }
        write_out_else(&mut net.exprs, &mut transition.cases);
        for probability in transition.cases.iter_mut().filter_map(|it| it.probability.as_mut()) {
            *probability = in_sink(&mut net, lost, 0.0, *probability);
        }
        let (outputs, assignments) = (Vec::new(), Vec::new());
        transition.cases.insert(0, Case { probability: Some(is_lost), outputs, assignments });
    }
    Submodel { transitions, ..net }
}

/// Beside the sink's case, the graph of phases could not tell that conditions leave `else` nothing.
fn write_out_else(exprs: &mut Exprs, cases: &mut [Case]) {
    let others: Vec<ExprId> = cases.iter().filter_map(|case| case.probability).collect();
    if !others.is_empty() && others.iter().all(|id| exprs[*id].is_condition()) {
        let any = exprs.fold(Fold::Any, others);
        let none = exprs.add(Node::Unary(Unary::Not, any));
        cases.iter_mut().for_each(|case| _ = case.probability.get_or_insert(none));
    }
}
