//! Estimates, in which what the probes find behind the frontier takes the place of the worst case.
//!
//! In a CTMC, a path that has left the kept states regenerates when it is back in the base state. Let
//! it take a time τ and earn ρ on that way, and let the returning net have the long-run mean v and
//! leave the kept states at the rate F. Then the true mean is `v + F E[ρ - v τ] / (1 + F E[τ])`
//! (after Muntz, de Souza e Silva and Goyal, who bound these expectations from a model of repair).
//! Each expectation is taken from the probes, with five standard errors and room for eight paths
//! of a kind that none of them took.
//!
//! A fixed deadline can hold a path far longer than the exponential one that the probes follow. So a
//! net with general timers gets no estimate that rests on how long a path stays away.

use std::f64::consts::E;

use phasework_model::net::{Form, Interval, Reward, RewardVariable, Time, Window};

use super::Horizon;
use super::bounds::{Bounds, Reading, at_most, times};
use super::outward::Hinterland;
use super::probes::{End, Obstacle, Path, Prober, widen};
use super::sink::{Questions, Unsolved};
use super::surrogate::Surrogate;
use super::survey::Survey;
use crate::method::Cost;
use crate::method::job::{PartialResult, Tolerances};
use crate::state_space::KeptStates;

const STANDARD_ERRORS: f64 = 5.0;
const UNSEEN_PATHS: f64 = 8.0;

/// The factor on what probes of the surrogate show of a net with general timers, and on the
/// largest reward that any walk has seen.
const MARGIN: f64 = 4.0;

/// The most probability in the sink for which second-order terms are covered.
const MOST_LOST: f64 = 0.1;

pub(super) struct Evidence<'a> {
    prober: Prober<'a>,
    paths: Vec<Path>,
    hinterland: Hinterland,
    /// How long a path may last that no probe took.
    unseen_time: f64,
    /// For each reward: it reads only places with a known bound, so its range is worth having.
    is_bounded: Vec<bool>,
}

/// An expectation, and how far from it the true one may be.
#[derive(Clone, Copy)]
struct Mean {
    value: f64,
    error: f64,
}

impl Mean {
    fn low(self) -> f64 {
        (self.value - self.error).max(0.0)
    }

    fn high(self) -> f64 {
        self.value + self.error
    }
}

impl<'a> Evidence<'a> {
    /// `most` has the most tokens of each place.
    pub fn gather(
        surrogate: &'a Surrogate<'a>,
        survey: &'a Survey,
        kept: &'a KeptStates,
        (horizon, time): (Horizon, f64),
        most: &[f64],
    ) -> Result<Self, Obstacle> {
        let must_return = horizon.is_long_run();
        let returns = must_return || (surrogate.nets.is_ctmc && surrogate.starts.len() == 1);
        let prober = Prober { surrogate, survey, kept, horizon: time, returns, must_return };
        let mut hinterland = prober.look_outward(most)?;
        let passage =
            if horizon == Horizon::Steady { survey.of_base() } else { &survey.from_start };
        let (paths, seen) = prober.sample(&passage.sojourn)?;
        widen(&mut hinterland.seen, &seen);
        let count = paths.len() as f64;
        let mean_time = paths.iter().map(|it| it.time).sum::<f64>() / count;
        let distance = paths.iter().map(|it| it.distance.max(1.0)).sum::<f64>() / count;
        let mut unseen_time =
            mean_time.max(hinterland.slowest * distance).max(hinterland.longest_stay);
        // The probes may all have left at the mission's end, and an unseen one at its start.
        if !returns || paths.iter().any(|it| it.end == End::Over) {
            let whole = survey.from_start.time / (1.0 - survey.from_start.left).max(MOST_LOST);
            unseen_time = unseen_time.max(whole);
        }
        let unseen_time = unseen_time.min(time);
        let is_bounded = surrogate.rewards.iter().map(|(reward, _)| {
            let Reward::Rate(rate) = reward else { return false };
            let places = surrogate.net.exprs.places_read([rate.expr]);
            places.iter().all(|place| most[place.index()] < f64::from(u32::MAX))
        });
        Ok(Self { prober, paths, hinterland, unseen_time, is_bounded: is_bounded.collect() })
    }

    /// A path of an unseen kind counts as the largest that was seen, and at least as `unseen`.
    fn mean(&self, unseen: f64, value: impl Fn(&Path) -> f64) -> Mean {
        let (count, values) = (self.paths.len() as f64, self.paths.iter().map(value));
        let values: Vec<f64> = values.collect();
        let mean = values.iter().sum::<f64>() / count;
        let squares: f64 = values.iter().map(|it| (it - mean) * (it - mean)).sum();
        let largest = values.iter().fold(unseen, |most, it| most.max(it.abs()));
        let error = STANDARD_ERRORS * squares.sqrt() + UNSEEN_PATHS * largest;
        // The survey, from which the paths start, has errors too.
        let size = values.iter().map(|it| it.abs()).sum::<f64>();
        Mean { value: mean, error: (error + 0.01 * size) / count }
    }

    pub fn time(&self) -> f64 {
        self.duration().high()
    }

    fn duration(&self) -> Mean {
        self.mean(self.unseen_time, |path| path.time)
    }

    fn reaching(&self) -> Mean {
        self.mean(1.0, |path| f64::from(path.end == End::Reached))
    }

    /// How far a reward may lie above the usual rate and below it. One that reads only bounded
    /// places, or was never seen to differ, may have any value in its `range`.
    fn spread(&self, slot: usize, range: Interval) -> [f64; 2] {
        let usual = self.prober.surrogate.rewards[slot].1.usual();
        let seen = MARGIN * self.hinterland.seen[slot].into_iter().fold(0.0, f64::max);
        let most = if seen > 0.0 && !self.is_bounded[slot] { seen } else { f64::INFINITY };
        [range.high - usual, usual - range.low].map(|side| side.clamp(0.0, most))
    }

    /// For a query with a fixed horizon or an open one.
    pub fn transient(
        &self,
        variable: &RewardVariable,
        range: Interval,
        reading: &Reading,
    ) -> Bounds {
        let Prober { surrogate, survey, returns, horizon, .. } = self.prober;
        let (lost, is_ctmc) = (at_most(reading.lost), surrogate.nets.is_ctmc);
        // In a CTMC, no more than this leaves by any one edge up to the horizon.
        let left = match is_ctmc {
            true if horizon.is_finite() => E * survey.from_start.left,
            true => survey.from_start.left,
            false if surrogate.is_cautious() => MARGIN * survey.from_start.left.max(lost),
            false => f64::INFINITY,
        };
        let Some(slot) = surrogate.slot(variable) else {
            if !matches!(variable.reward, Reward::Reached(_)) {
                return Bounds::NONE;
            }
            let (own, kept) = (left * self.reaching().high(), at_most(reading.kept));
            // A path that is back starts afresh, with less time left.
            let again = |own: f64| lost * (kept + own) / (1.0 - lost).max(0.0);
            let beyond = match is_ctmc {
                true => own + if returns { again(own) } else { 0.0 },
                // The timers make the event likelier than the probes would show.
                false if kept > MARGIN * E * survey.from_start.reached => f64::INFINITY,
                false => own.max(MARGIN * again(0.0)),
            };
            return reading.plus(0.0, beyond, true);
        };
        let (spread, total) = (self.spread(slot, range), survey.totals[slot]);
        let usual = surrogate.rewards[slot].1.usual();
        let earned = |side: usize| {
            self.mean(times(spread[side], self.unseen_time), |it| it.earned[slot][side]).high()
        };
        // All that a path earns once it is back, with room for its leaving again.
        let afterwards = |side: usize| match returns {
            true if lost <= MOST_LOST => 2.0 * E * [total.gains, total.losses][side],
            true => f64::INFINITY,
            false => 0.0,
        };
        let is_impulse = matches!(variable.reward, Reward::Impulse(_));
        let (weight, [above, below]) = match (variable.window, reading.lost_time) {
            (Window::Over(..), weight) => {
                let excess = [0, 1].map(|side| {
                    let by_paths = match left.is_finite() && (is_ctmc || is_impulse) {
                        true => times(left, earned(side)) + times(lost, afterwards(side)),
                        false => f64::INFINITY,
                    };
                    match weight {
                        Some(it) if !is_impulse => by_paths.min(times(at_most(it), spread[side])),
                        // Some firings come all at once, such as the end of a phase.
                        _ if is_impulse && !is_ctmc => by_paths + lost,
                        _ => by_paths,
                    }
                });
                let remaining = self.duration();
                let to_end = PartialResult {
                    approximation: times(left, remaining.high())
                        + if returns { 2.0 * lost * survey.from_start.time } else { 0.0 },
                    ..PartialResult::default()
                };
                let is_covered = lost <= MOST_LOST || !returns;
                (weight.unwrap_or(if is_covered { to_end } else { return Bounds::NONE }), excess)
            }
            _ => {
                // Where paths are soon back, they leave at a steady rate.
                let time = variable.window.last_time();
                let is_back = |it: &Path| it.end == End::Returned && 8.0 * it.time < time;
                let is_steady = horizon.is_finite()
                    && self.hinterland.returns
                    && self.paths.iter().all(is_back);
                let excess = [0, 1].map(|side| {
                    let by_paths = 2.0 * left / horizon * (earned(side) + afterwards(side));
                    times(lost, spread[side]).min(if is_steady { by_paths } else { f64::INFINITY })
                });
                (reading.lost, excess)
            }
        };
        let is_phase = |id| surrogate.net.phases.iter().any(|phase| phase.transition == id);
        let below = match variable.reward {
            Reward::Impulse(id) if is_phase(id) => below + lost * spread[0].max(1.0),
            _ => below,
        };
        let (centre, doubt) = (usual * weight.value, times(usual.abs(), weight.error()));
        reading.plus(centre - doubt - below, centre + doubt + above, true)
    }

    /// For a `time_to` in a CTMC.
    pub fn passage(&self, reading: &Reading) -> Bounds {
        let survey = self.prober.survey;
        let (time, reaching, base) = (self.duration(), self.reaching(), survey.of_base());
        let least = (reading.lost.value - reading.lost.error()).max(0.0);
        let (lost, kept) = (at_most(reading.lost), reading.kept);
        if survey.from_base.is_none() {
            // The mean time m solves `m = L + p (τ + (1 - h) m)`, where h is the chance that the
            // condition holds before a path is back.
            let excess = |p: f64, time: f64, h: f64, kept: f64| {
                p * (time + (1.0 - h) * kept) / (1.0 - p + p * h).max(0.0)
            };
            let low =
                excess(least, time.low(), reaching.high().min(1.0), kept.value - kept.error());
            let high = excess(lost.min(1.0), time.high(), reaching.low(), at_most(kept));
            return reading.plus(low.max(0.0), high, true);
        }
        let scale = (at_most(kept) / survey.from_start.time).max(1.0);
        let way_back = MARGIN * time.high();
        let from_base = (2.0 * scale * base.time + way_back) / base.reached;
        reading.plus(0.0, times(lost, way_back + from_base), true)
    }

    /// For queries at `steady` in a CTMC, each with the range of its reward.
    pub fn steady(
        &self,
        queries: &[(RewardVariable, Interval)],
        accuracy: Tolerances,
    ) -> Result<Vec<Bounds>, Unsolved> {
        let Prober { surrogate, survey, kept, .. } = self.prober;
        let nets = surrogate.nets;
        let mut questions = Questions::on(&nets.returning);
        let form = |it: &RewardVariable| nets.returning.queries[it.query.index()].form;
        let positions = queries.iter().map(|(it, _)| questions.ask(it.query, form(it), false));
        let positions: Vec<usize> = positions.collect();
        let exits = Form::Throughput { transition: nets.exit, at: Time::Limit };
        let exits = questions.ask(queries[0].0.query, exits, false);
        let truncation = nets.truncation(kept, &survey.base, false);
        let answers = nets.solve(questions, truncation, accuracy, Cost::Mrgp)?;
        let (exits, time) = (answers.results[exits], self.duration());
        let (rate, away) = (exits.value, at_most(exits) * time.high());
        let estimate = |((variable, range), position): (&(RewardVariable, Interval), usize)| {
            let (mean, slot) = (answers.results[position], surrogate.slot(variable)?);
            let spread: f64 = self.spread(slot, *range).into_iter().sum();
            let (excess, unseen) =
                (mean.value - surrogate.rewards[slot].1.usual(), times(spread, self.unseen_time));
            let net = |it: &Path| it.earned[slot][0] - it.earned[slot][1] - excess * it.time;
            let bias = self.mean(unseen, net);
            let shift = rate * bias.value / (1.0 + rate * time.value);
            let doubt = exits.error() * bias.value.abs() + shift.abs() * rate * time.error;
            let elsewhere = times(1.01 * survey.left_elsewhere(), spread);
            let error = times(at_most(exits), bias.error) + doubt + elsewhere + mean.error();
            let (low, high) = (mean.value + shift - error, mean.value + shift + error);
            (away <= MOST_LOST && mean.value.is_finite())
                .then(|| Bounds::new(low.max(range.low), high.min(range.high), true))
        };
        Ok(queries.iter().zip(positions).map(|it| estimate(it).unwrap_or(Bounds::NONE)).collect())
    }
}
