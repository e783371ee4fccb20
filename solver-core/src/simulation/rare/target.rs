//! What the trials for one query score, and when.

use phasework_model::ids::{QueryId, TransitionId};
use phasework_model::net::{
    INSTANT_TOLERANCE, RateReward, Reward, RewardVariable, Submodel, Window,
};
use phasework_model::task::Failure;

use crate::compile::CompiledReward;
use crate::simulation::reward_variables::{STEADY_CUTS, magnitude};

#[derive(Clone, Copy, PartialEq)]
pub(in crate::simulation) enum Score {
    /// The reward at the last cut.
    Value,
    Integral,
    Firings(TransitionId),
    /// 1 when the condition first holds.
    Passage,
    /// 1 at the last cut, unless the condition has held.
    Survival,
}

pub(in crate::simulation) struct Target {
    pub query: QueryId,
    pub score: Score,
    pub observed: Option<RateReward>,
    /// The ends of three stretches of time, of which the last is the query's own. An infinite one is
    /// the mission's end, or never comes.
    pub cuts: [f64; 3],
    /// For `steady` and `time_to`, whose cuts are shifted at random by a part of it.
    pub horizon: Option<f64>,
    /// `reach ... by ever`.
    pub is_endless: bool,
    /// What is taken from the reward before it is scored.
    pub level: f64,
    /// A guess at how large the reward can be.
    pub scale: f64,
    /// The query's value is `baseline + sign * score`.
    pub baseline: f64,
    pub sign: f64,
}

impl Target {
    /// A query's baseline is its value if the reward stayed as it is at the start, or else 1 for a
    /// first passage. It is not a number where there is no such value.
    pub fn new(
        model: &Submodel,
        query: QueryId,
        from_baseline: bool,
        horizon: f64,
    ) -> Result<Self, Failure> {
        let variable = RewardVariable::new(model, query)?;
        let (window, observed) = (variable.window, variable.observed());
        let is_endless = window == Window::LongRun && variable.awaited().is_some();
        let is_long_run = matches!(window, Window::LongRun | Window::UntilPassage) && !is_endless;
        let until = |last| [f64::NEG_INFINITY, f64::NEG_INFINITY, last];
        let (cuts, length) = match window {
            _ if is_long_run => (STEADY_CUTS.map(|cut| cut * horizon), 1.0),
            Window::Before(time) => (until(time * (1.0 - 2.0 * INSTANT_TOLERANCE)), 1.0),
            Window::Over(from, to) if from > 0.0 => ([f64::NEG_INFINITY, from, to], to - from),
            Window::Over(_, to) => (until(to), to),
            _ => (until(window.last_time()), 1.0),
        };
        let is_summed = matches!(window, Window::Over(..) | Window::LongRun);
        let (mut level, mut baseline, mut sign) = (0.0, 0.0, 1.0);
        let score = match variable.reward {
            _ if window == Window::UntilPassage => Score::Passage,
            Reward::Reached(_) | Reward::NotReached(_) => {
                if from_baseline {
                    (baseline, sign) = (1.0, -1.0);
                }
                let is_reached = matches!(variable.reward, Reward::Reached(_));
                if is_reached == from_baseline { Score::Survival } else { Score::Passage }
            }
            Reward::Rate(rate) => {
                if from_baseline {
                    level = match rate.is_condition {
                        true => 1.0,
                        false => {
                            CompiledReward::new(&model.exprs, rate).rate(&model.initial_marking()?)
                        }
                    };
                    baseline = if length.is_finite() { level * length } else { f64::NAN };
                }
                if is_summed { Score::Integral } else { Score::Value }
            }
            Reward::Impulse(transition) if is_summed => Score::Firings(transition),
            Reward::Impulse(_) => return Err(Failure::unsolved("a throughput at a time")),
        };
        let horizon = is_long_run.then_some(horizon);
        let amount = observed.filter(|it| !it.is_condition && variable.awaited().is_none());
        let scale = amount.map_or(1.0, |it| magnitude(&model.exprs, it.expr));
        Ok(Self { query, score, observed, cuts, horizon, is_endless, level, scale, baseline, sign })
    }

    pub fn awaits(&self) -> bool {
        matches!(self.score, Score::Passage | Score::Survival)
    }

    /// When the query reads the net or begins to, if that is a fixed time after 0; else infinite.
    pub fn instant(&self) -> f64 {
        match (self.score, self.cuts) {
            _ if self.horizon.is_some() => f64::INFINITY,
            (_, [_, from, _]) if from > 0.0 => from,
            (Score::Value | Score::Survival, [.., to]) => to,
            _ => f64::INFINITY,
        }
    }

    pub fn is_passage_time(&self) -> bool {
        self.awaits() && self.horizon.is_some()
    }

    /// From a replication's score in each stretch. In the long run these are the mean rate, by how
    /// much it exceeds that of the stretch before, and all that was scored earlier.
    pub fn columns(&self, [start, early, own]: [f64; 3]) -> [f64; 3] {
        if self.horizon.is_none() {
            return [own, 0.0, 0.0];
        }
        let rate = own / (self.cuts[2] - self.cuts[1]);
        [rate, rate - early / (self.cuts[1] - self.cuts[0]), start + early]
    }
}
