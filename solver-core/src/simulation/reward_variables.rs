//! What a replication must record for each query, and the row of values that it then gives.

use std::ops::Range;

use phasework_model::expr::{Binary, Exprs, Fold, Node, Unary};
use phasework_model::ids::{ExprId, QueryId, TransitionId};
use phasework_model::net::{
    Delay, INSTANT_TOLERANCE, MISSION_END, RateReward, Reward, RewardVariable, Submodel, Timing,
    Window,
};
use phasework_model::task::Failure;
use serde::{Deserialize, Serialize};

use crate::simulation::job::{Answer, Estimator, SimulateJob, TimeScope};

/// `steady` averages between the last two of these fractions of the horizon, and checks that
/// against the average between the first two.
pub(super) const STEADY_CUTS: [f64; 3] = [1.0 / 16.0, 0.25, 0.75];

/// Each replication moves its cuts later by a random part of this fraction of the horizon. A
/// periodic model would otherwise give every replication the same wrong share of its last period.
pub(super) const STEADY_SHIFT: f64 = 0.25;

/// A transition that has no rate has its firings near T counted over this fraction of T.
const WINDOW: f64 = 0.02;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Quantity {
    Value(RateReward),
    /// The rate at which a memoryless transition fires.
    Rate(TransitionId),
    Integral(RateReward),
    Firings(TransitionId),
    /// The time at which a condition first holds; infinite until it has.
    Passage(RateReward),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum ProbeEnd {
    At(f64),
    End,
    /// When the answer is known, or the replication is cut off.
    Decided,
}

/// A query's reward variable over one stretch of simulated time.
pub(super) struct SimulatedVariable {
    pub definition: RewardVariable,
    pub quantity: Quantity,
    /// When an integral or a count starts; 0 for the rest.
    pub from: f64,
    pub to: ProbeEnd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum ProbeState {
    Waiting,
    Open,
    Closed,
}

/// What one replication has gathered in a reward variable.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct RewardReading {
    pub value: f64,
    pub status: ProbeState,
    /// Chance may have reached it. Kept in replication 0 only.
    pub chancy: bool,
}

impl SimulatedVariable {
    pub fn first_reading(&self) -> RewardReading {
        let value = if matches!(self.quantity, Quantity::Passage(_)) { f64::INFINITY } else { 0.0 };
        let status = match self.to {
            ProbeEnd::At(to) if to < self.from => ProbeState::Closed,
            _ if self.from > 0.0 => ProbeState::Waiting,
            _ => ProbeState::Open,
        };
        RewardReading { value, status, chancy: false }
    }

    pub fn length(&self, now: f64) -> f64 {
        let to = if let ProbeEnd::At(to) = self.to { to } else { now };
        (to - self.from).max(0.0)
    }
}

/// The reward variables of all the queries in a job's scope.
pub(super) struct SimulatedVariables {
    pub all: Vec<SimulatedVariable>,
    /// For each query; empty outside the scope.
    spans: Vec<Range<usize>>,
    horizon: f64,
}

impl SimulatedVariables {
    /// No replication goes beyond `until`.
    pub fn new(model: &Submodel, job: &SimulateJob, until: f64) -> Result<Self, Failure> {
        let (mut all, mut spans) = (Vec::new(), Vec::new());
        for query in (0..model.queries.len()).map(QueryId::new) {
            let (first, definition) = (all.len(), RewardVariable::new(model, query)?);
            if TimeScope::of(definition) == job.scope {
                let (quantity, stretches) = stretches(model, definition, job.horizon, until)?;
                for (from, to) in stretches {
                    all.push(SimulatedVariable { definition, quantity, from, to });
                }
            }
            spans.push(first..all.len());
        }
        Ok(Self { all, spans, horizon: job.horizon })
    }

    /// Those of a query: none, its own, or its own and that of its check.
    pub fn of(&self, query: QueryId) -> Range<usize> {
        self.spans[query.index()].clone()
    }

    /// Appends a finished replication's columns for one query.
    pub fn columns(&self, query: QueryId, readings: &[RewardReading], row: &mut Vec<f64>) {
        let span = self.of(query);
        let RewardReading { value, status, .. } = readings[span.start];
        let average = |k: usize| readings[k].value / self.all[k].length(0.0).max(f64::MIN_POSITIVE);
        let RewardVariable { reward, window, .. } = self.all[span.start].definition;
        match reward {
            _ if span.len() == 2 => {
                row.extend([average(span.start), average(span.start) - average(span.start + 1)]);
            }
            _ if window == Window::UntilPassage => {
                row.push(if status == ProbeState::Open { self.horizon } else { value });
            }
            Reward::Reached(_) => row.push(value.is_finite().into()),
            Reward::NotReached(_) => row.push(f64::from(!value.is_finite())),
            _ => row.push(value),
        }
    }

    /// Describes a query's columns, from replication 0, which stopped at `now`.
    pub fn answer(
        &self,
        model: &Submodel,
        query: QueryId,
        readings: &[RewardReading],
        now: f64,
    ) -> Answer {
        let span = self.of(query);
        let variable = &self.all[span.start];
        let size = |expr: ExprId| magnitude(&model.exprs, expr);
        let (from, length) = (variable.from, variable.length(now));
        let (estimator, scale) = match (variable.quantity, variable.definition.window) {
            (_, Window::UntilPassage) => (Estimator::PassageTime, now),
            (Quantity::Passage(_), _) => (Estimator::Probability, 1.0),
            (Quantity::Value(rate), _) if rate.is_condition => (Estimator::Probability, 1.0),
            (Quantity::Value(rate), _) => (Estimator::Amount, size(rate.expr)),
            (Quantity::Integral(rate), Window::LongRun) => {
                (Estimator::LongRun, if rate.is_condition { 1.0 } else { size(rate.expr) })
            }
            (Quantity::Integral(rate), _) => (Estimator::Amount, size(rate.expr) * length),
            (Quantity::Firings(_), Window::LongRun) => (Estimator::LongRun, length.recip()),
            (Quantity::Firings(_), Window::Over(..)) => (Estimator::Amount, 1.0),
            (Quantity::Firings(_), _) => (Estimator::Window(from, from + length), length.recip()),
            (Quantity::Rate(id), _) => {
                (Estimator::Amount, size(model.transitions[id.index()].timing.exprs()[0]))
            }
        };
        let certain = readings[span].iter().all(|reading| !reading.chancy);
        let scale = if scale > 0.0 { scale } else { 1.0 };
        Answer { query, estimator, certain, scale, places: Vec::new() }
    }
}

type Stretches = (Quantity, Vec<(f64, ProbeEnd)>);

fn stretches(
    model: &Submodel,
    definition: RewardVariable,
    horizon: f64,
    until: f64,
) -> Result<Stretches, Failure> {
    let [early, first, last] = STEADY_CUTS.map(|cut| cut * horizon);
    let (from, stop) = match definition.window {
        Window::At(MISSION_END) => (0.0, ProbeEnd::End),
        Window::At(time) => (0.0, ProbeEnd::At(time)),
        // The last instant that does not overlap the one named.
        Window::Before(time) => (0.0, ProbeEnd::At(time * (1.0 - 2.0 * INSTANT_TOLERANCE))),
        Window::Over(from, MISSION_END) => (from, ProbeEnd::End),
        Window::Over(from, to) => (from, ProbeEnd::At(to)),
        Window::LongRun | Window::UntilPassage => (0.0, ProbeEnd::Decided),
    };
    let (whole, steady) =
        (vec![(from, stop)], vec![(first, ProbeEnd::At(last)), (early, ProbeEnd::At(first))]);
    Ok(match (definition.reward, definition.window) {
        (Reward::Reached(expr) | Reward::NotReached(expr), _) => {
            (Quantity::Passage(RateReward { expr, is_condition: true }), whole)
        }
        (Reward::Rate(rate), Window::LongRun) => (Quantity::Integral(rate), steady),
        (Reward::Rate(rate), Window::Over(..)) => (Quantity::Integral(rate), whole),
        (Reward::Rate(rate), _) => (Quantity::Value(rate), whole),
        (Reward::Impulse(transition), Window::LongRun) => (Quantity::Firings(transition), steady),
        (Reward::Impulse(transition), Window::Over(..)) => (Quantity::Firings(transition), whole),
        (Reward::Impulse(transition), _) => match stop {
            ProbeEnd::At(at) if !has_rate(model, transition) => {
                if at == 0.0 {
                    let query = &model.queries[definition.query.index()];
                    let message = format!(
                        "`{}` cannot be simulated: `{}` has no rate to read at time 0; \
                         use `count` over a short interval instead",
                        query.name,
                        model.transitions[transition.index()].name
                    );
                    return Err(Failure::unsolved(message).at(query.span));
                }
                let step = if at * (1.0 + 2.0 * WINDOW) <= until { WINDOW } else { -WINDOW };
                let window = |k: f64| {
                    let ends = [k, k + 1.0].map(|k| at * (1.0 + k * step));
                    (ends[0].min(ends[1]), ProbeEnd::At(ends[0].max(ends[1])))
                };
                (Quantity::Firings(transition), vec![window(0.0), window(1.0)])
            }
            _ => (Quantity::Rate(transition), whole),
        },
    })
}

fn has_rate(model: &Submodel, transition: TransitionId) -> bool {
    match model.transitions[transition.index()].timing {
        Timing::Rate { .. } => true,
        Timing::Timer { delay: Delay::Exponential { rate }, .. } => {
            model.exprs.as_constant(rate).is_some()
        }
        _ => false,
    }
}

/// Roughly how large an expression is when each place has one token and each condition holds.
pub(super) fn magnitude(exprs: &Exprs, root: ExprId) -> f64 {
    let nodes = exprs.reachable([root]);
    let mut sizes: Vec<f64> = Vec::with_capacity(nodes.len());
    for id in &nodes {
        let of = |operand: &ExprId| sizes[nodes.partition_point(|id| id < operand)];
        let largest = |operands: &[ExprId]| operands.iter().map(of).fold(0.0, f64::max);
        let size = match &exprs[*id] {
            Node::Const(number) => number.get().abs(),
            Node::Unary(Unary::Not, _) | Node::Fold(Fold::All | Fold::Any, _) => 1.0,
            Node::Binary(op, _) if op.is_comparison() => 1.0,
            Node::Binary(Binary::Divide, [x, y]) => {
                of(x) / exprs.as_constant(*y).map_or(1.0, f64::abs)
            }
            Node::Fold(Fold::Product, factors) => factors.iter().map(of).product(),
            Node::If([_, choices @ ..]) => largest(choices),
            Node::Select(operands) => largest(&operands[1..]),
            Node::Place(_) => 1.0,
            other => largest(other.operands()),
        };
        sizes.push(if size.is_finite() { size } else { 1.0 });
    }
    sizes[nodes.len() - 1]
}
