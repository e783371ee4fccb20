//! The CTMC that stands in for a net where only the order of its states matters, and in the probes.
//!
//! Each general timer becomes a rate of about the same mean. No bound rests on this.

use phasework_model::expr::{Binary, Exprs, Fold, Node, Unary};
use phasework_model::ids::{ExprId, TransitionId};
use phasework_model::net::{Delay, Reward, RewardVariable, Submodel, Timing, Transition};
use phasework_model::task::{Failure, FailureKind};

use super::Horizon;
use super::sink::SinkNets;
use crate::compile::{Compiled, CompiledReward};
use crate::method::Problem;
use crate::state_space::{Explorer, Extent, Outcomes};

/// A delay of 0 counts as this share of the shortest other one.
const INSTANT: f64 = 1e-6;

/// A net with general timers and no more markings than this was declined for its timers.
const SMALL: u64 = 10_000;

pub(super) struct Surrogate<'a> {
    pub nets: &'a SinkNets<'a>,
    pub net: &'a Submodel,
    pub explorer: Explorer<'a>,
    pub watched: Vec<TransitionId>,
    /// The distinct tangible states at time zero, with their probabilities.
    pub starts: Vec<(Vec<u32>, f64)>,
    awaited: Option<Compiled>,
    /// Each distinct reward that is earned before the awaited condition holds, if any is.
    pub rewards: Vec<(Reward, Earning)>,
}

pub(super) enum Earning {
    /// With its value in the first state, from which the estimates count.
    Rate(CompiledReward, f64),
    /// A position among the watched transitions.
    Impulse(usize),
}

impl Earning {
    pub fn usual(&self) -> f64 {
        if let Self::Rate(_, usual) = self { *usual } else { 0.0 }
    }

    /// The rate in a state, less the usual one.
    #[inline]
    pub fn excess(&self, state: &[u32], firings: impl FnOnce(usize) -> f64) -> f64 {
        match self {
            Self::Rate(reward, usual) => reward.rate(state) - usual,
            Self::Impulse(position) => firings(*position),
        }
    }
}

impl<'a> Surrogate<'a> {
    /// `variables` await one condition, or none.
    pub fn new(
        nets: &'a SinkNets<'a>,
        net: &'a Submodel,
        variables: &[RewardVariable],
    ) -> Result<Self, Failure> {
        let watched = RewardVariable::counted(variables);
        let explorer = Explorer::new(net, &watched, nets.problem.budget)?;
        let (mut starts, mut outcomes) = (indexmap::IndexMap::<_, f64>::new(), Outcomes::default());
        for (marking, weight) in &nets.rows {
            explorer.start(marking, &mut outcomes)?;
            for to in outcomes.iter() {
                *starts.entry(to.state.to_vec()).or_default() += weight * to.probability;
            }
        }
        let starts: Vec<(Vec<u32>, f64)> = starts.into_iter().collect();
        let mut rewards: Vec<(Reward, Earning)> = Vec::new();
        for RewardVariable { reward, .. } in variables {
            let earning = match reward {
                _ if rewards.iter().any(|(known, _)| known == reward) => continue,
                Reward::Rate(rate) => {
                    let compiled = CompiledReward::new(&net.exprs, *rate);
                    let usual = starts.first().map_or(0.0, |(state, _)| compiled.rate(state));
                    Earning::Rate(compiled, if usual.is_finite() { usual } else { 0.0 })
                }
                Reward::Impulse(id) => Earning::Impulse(watched.partition_point(|it| it < id)),
                Reward::Reached(_) | Reward::NotReached(_) => continue,
            };
            rewards.push((*reward, earning));
        }
        let awaited = variables[0].awaited().map(|it| Compiled::new(&net.exprs, it));
        Ok(Self { nets, net, explorer, watched, starts, awaited, rewards })
    }

    /// Whether size can be what kept the exact methods from the net, and the sink has room.
    pub fn is_worth_truncating(&self, horizon: Horizon) -> Result<bool, Failure> {
        let Problem { max_states, budget, .. } = self.nets.problem;
        let has_room = (1..max_states).contains(&(self.starts.len() as u64));
        if !has_room || self.nets.is_ctmc {
            return Ok(has_room);
        }
        let has_phases = !self.net.phases.is_empty();
        if horizon.is_long_run() && !has_phases {
            return Ok(false);
        }
        let stop = |state: &[u32]| Ok(self.stops_at(state));
        let max_states = max_states.min(SMALL);
        let extent = Extent { stop: Some(&stop), fire_timers: false, max_states, budget };
        let starts: Vec<u32> = self.starts.iter().flat_map(|it| &it.0).copied().collect();
        match self.explorer.explore(&starts, extent) {
            Err(failure) if failure.kind == FailureKind::Unsolved => Ok(true),
            explored => explored.map(|_| false),
        }
    }

    /// Whether the awaited condition holds in a state, or is not a number there.
    #[inline]
    pub fn stops_at(&self, state: &[u32]) -> bool {
        self.awaited.as_ref().is_some_and(|awaited| awaited.eval(state) != 0.0)
    }

    /// The position of a variable's reward among the `rewards`.
    pub fn slot(&self, variable: &RewardVariable) -> Option<usize> {
        self.rewards.iter().position(|(reward, _)| *reward == variable.reward)
    }

    /// The transitions that can fire, with which the work for one state grows.
    pub fn transitions(&self) -> usize {
        let is_live = |it: &&Transition| self.net.exprs.as_constant(it.guard) != Some(0.0);
        self.net.transitions.iter().filter(is_live).count()
    }

    /// No general delay varies more than the exponential one that stands for it, or can lose its
    /// age or overwrite the system's work, so that the surrogate strays about as far as the net.
    pub fn is_cautious(&self) -> bool {
        let net = &self.nets.returning;
        net.transitions.iter().all(|transition| match transition.timing {
            Timing::Timer { delay: Delay::Fixed(_) | Delay::Uniform { .. }, .. } => {
                let mut assigned = transition.cases.iter().flat_map(|it| &it.assignments);
                // The net reads a delay once, and the surrogate in every marking.
                let read = net.exprs.places_read(transition.timing.exprs());
                !can_lose_its_age(net, transition)
                    && read.iter().all(|place| self.nets.counters.contains(place))
                    && assigned.all(|arc| self.nets.counters.contains(&arc.place))
            }
            _ => {
                !transition.timing.is_general()
                    || net.exprs.as_constant(transition.guard) == Some(0.0)
            }
        })
    }
}

/// Whether another firing may restart or drop a timer, which costs an exponential delay nothing.
fn can_lose_its_age(net: &Submodel, timer: &Transition) -> bool {
    let is_zero = |id| net.exprs.as_constant(id) == Some(0.0);
    if is_zero(timer.guard) {
        return false;
    }
    let read = net.exprs.places_read(timer.inputs.iter().map(|it| it.count).chain([timer.guard]));
    let may_disable = |other: &Transition| {
        let is_dead = is_zero(other.guard)
            || matches!(other.timing, Timing::Rate { rate, .. } if is_zero(rate));
        let lowered = other.inputs.iter().chain(other.cases.iter().flat_map(|it| &it.assignments));
        let taken = lowered
            .map(|arc| arc.place)
            .filter(|place| timer.inputs.iter().any(|it| it.place == *place));
        !std::ptr::eq(other, timer)
            && !is_dead
            && taken.chain(read.iter().copied()).any(|it| other.changes(it))
    };
    let keeps_age = matches!(timer.timing, Timing::Timer { keeps_age: true, .. });
    !timer.timing.restart_on().is_empty() || (!keeps_age && net.transitions.iter().any(may_disable))
}

/// Its states have the same slots as the net's.
pub(super) fn with_rates(source: &Submodel) -> Submodel {
    let mut net = source.clone();
    let means = net.transitions.iter().map(|transition| match transition.timing {
        Timing::Timer { delay, .. } if transition.timing.is_general() => {
            Some(mean(&mut net.exprs, delay))
        }
        _ => None,
    });
    let means: Vec<Option<ExprId>> = means.collect();
    let constants = means.iter().flatten().filter_map(|it| net.exprs.as_constant(*it));
    let least = INSTANT * constants.filter(|it| *it > 0.0).fold(1.0, f64::min);
    let (least, one) = (net.exprs.constant(least), net.exprs.constant(1.0));
    for (transition, mean) in net.transitions.iter_mut().zip(means) {
        let Some(mean) = mean else { continue };
        let mean = net.exprs.fold(Fold::Max, [mean, least]);
        let rate = net.exprs.binary(Binary::Divide, transition.timing.speed().unwrap_or(one), mean);
        transition.timing = Timing::Rate { rate, servers: None };
    }
    net
}

fn mean(exprs: &mut Exprs, delay: Delay) -> ExprId {
    let half = exprs.constant(0.5);
    match delay {
        Delay::Fixed(mean) | Delay::Erlang { mean, .. } => mean,
        Delay::Exponential { rate } => {
            let one = exprs.constant(1.0);
            exprs.binary(Binary::Divide, one, rate)
        }
        Delay::Uniform { low, high } => {
            let sum = exprs.fold(Fold::Sum, [low, high]);
            exprs.fold(Fold::Product, [half, sum])
        }
        Delay::Weibull { scale, location, .. } => {
            exprs.fold(Fold::Sum, [scale].into_iter().chain(location))
        }
        Delay::Gamma { shape, scale } => exprs.fold(Fold::Product, [shape, scale]),
        Delay::Lognormal { mu, sigma } => {
            let spread = exprs.fold(Fold::Product, [half, sigma, sigma]);
            let exponent = exprs.fold(Fold::Sum, [mu, spread]);
            exprs.add(Node::Unary(Unary::Exp, exponent))
        }
    }
}
