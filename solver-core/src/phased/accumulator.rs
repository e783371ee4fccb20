//! The reward accumulator: adds up what each phase gives to each query, with its error.
//!
//! A vector v of accuracy (relative, absolute) read through a reward r ≥ 0 for a time t gives
//! `t v·r` within `relative t v·r + absolute t max r`, to which the solver's own error is added.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use phasework_model::ids::QueryId;
use phasework_model::net::{MISSION_END, OccurrenceId, Reward, RewardVariable, Window};
use phasework_model::task::Failure;

use super::cache::MissionCache;
use super::mission::Mission;
use super::phase_ctmc::PhaseCtmc;
use super::reward::{RewardVector, SignedPart};
use super::schedule::MissionClock;
use super::signatures::SignerByPhase;
use super::vector::Vector;
use crate::ctmc::{Accuracy, Bounded, When};
use crate::method::job::{Findings, MarkingDistribution, PartialResult};

/// A relative error up to this is put down to rounding, which solving again would not shrink.
const ROUNDING: f64 = 1e-13;

/// From this many states on, a CTMC's rewards count against the memory.
const LARGE_CTMC: usize = 4096;

/// One vector's sojourn in one occurrence of a phase.
pub(crate) struct Sojourn {
    pub at: OccurrenceId,
    pub ctmc: Rc<PhaseCtmc>,
    pub vector: Vector,
    /// How many phases lie behind it.
    pub passed: u64,
    pub start: MissionClock,
    pub end: MissionClock,
    /// Infinite after the mission too.
    pub length: f64,
    pub is_over: bool,
    /// What needs the chain to be solved, with times counted from `start`.
    pub readings: Vec<SojournReading>,
    /// The variables that need the chain's long run, with their rewards.
    pub limits: Vec<(usize, Rc<RewardVector>)>,
}

pub(crate) struct SojournReading {
    pub variable: usize,
    pub reward: Rc<RewardVector>,
    pub when: When,
}

pub(crate) struct MissionRewards {
    /// For each of the schedule's variables.
    pub results: Vec<PartialResult>,
    /// The queries that read a value that is not a number, each with the first such marking.
    pub undefined: BTreeMap<QueryId, Vec<u32>>,
    pub state: MarkingDistribution,
    observed: Vec<SignerByPhase>,
}

/// How long a reading lasts; 1 for an instant.
pub(super) fn span(when: When) -> f64 {
    match when {
        When::At(_) => 1.0,
        When::Over(from, to) => to - from,
    }
}

impl MissionRewards {
    pub fn new(mission: &Mission<'_>) -> Self {
        let graph = &mission.graph;
        let observed = mission.schedule.observed.iter();
        let observed = observed
            .map(|id| SignerByPhase::new(&graph.structure, vec![graph.imported[id.index()]]))
            .collect();
        let results = vec![PartialResult::default(); mission.schedule.variables.len()];
        Self { results, undefined: BTreeMap::new(), state: Vec::new(), observed }
    }

    /// Enters what the vector gives as it is, and lists in the sojourn what needs solving.
    pub fn open(
        &mut self,
        mission: &mut Mission<'_>,
        sojourn: &mut Sojourn,
        cache: &mut MissionCache,
    ) -> Result<(), Failure> {
        let endless = !sojourn.is_over && sojourn.length == f64::INFINITY;
        let budget = mission.problem.budget;
        let (mut held, mut bytes) = (BTreeSet::new(), 0);
        for index in mission.schedule.pending(sojourn.start) {
            budget.check()?;
            let variable = mission.schedule.variables[index];
            if self.is_undefined(mission, sojourn, index) {
                continue;
            }
            let need = match need(&variable, sojourn) {
                Need::Nothing => continue,
                Need::End if endless => {
                    let mass: f64 = sojourn.vector.probabilities.iter().sum();
                    *self.results[index].endless.get_or_insert(0.0) += mass;
                    continue;
                }
                need => need,
            };
            let Some(reward) = self.reward(mission, sojourn, index, cache) else { continue };
            let moves = sojourn.ctmc.max_exit_rate > 0.0;
            if moves && sojourn.ctmc.len() >= LARGE_CTMC && held.insert(Rc::as_ptr(&reward)) {
                bytes += reward.bytes();
                budget.admit(bytes, "the rewards of the measures")?;
            }
            let when = match need {
                Need::Read(when) => when,
                Need::Limit if moves => {
                    sojourn.limits.push((index, reward));
                    continue;
                }
                Need::Limit if variable.window == Window::UntilPassage => {
                    self.results[index].value = f64::INFINITY;
                    continue;
                }
                _ => When::At(0.0),
            };
            if moves && !matches!(when, When::At(0.0)) {
                self.enter_all_non_finite(mission, sojourn, index, &reward, |_| true);
                sojourn.readings.push(SojournReading { variable: index, reward, when });
            } else {
                let Vector { probabilities, accuracy, .. } = &sojourn.vector;
                let entered =
                    reward.non_finite.iter().take_while(|it| it.0 < probabilities.len() as u32);
                entered.for_each(|entry| self.enter_non_finite(mission, sojourn, index, *entry));
                self.weigh(index, probabilities, *accuracy, &reward, span(when));
            }
        }
        Ok(())
    }

    /// Notes it if the awaited condition is not a number in some state of the sojourn.
    #[inline]
    pub fn is_undefined(
        &mut self,
        mission: &Mission<'_>,
        sojourn: &Sojourn,
        variable: usize,
    ) -> bool {
        let state = sojourn.ctmc.undefined;
        state
            .inspect(|it| self.enter_non_finite(mission, sojourn, variable, (*it, f64::NAN)))
            .is_some()
    }

    /// What a variable earns in each state of a sojourn, unless that is nothing.
    #[inline]
    pub fn reward(
        &mut self,
        mission: &mut Mission<'_>,
        Sojourn { at, ctmc, .. }: &Sojourn,
        variable: usize,
        cache: &mut MissionCache,
    ) -> Option<Rc<RewardVector>> {
        let slot = mission.schedule.slots[variable];
        let reward = match mission.schedule.variables[variable].reward {
            Reward::Rate(rate) => {
                let signature =
                    mission.graph.sign(*at, &mut self.observed[slot], &mut cache.residuals);
                // Where the phases are part of the states, a mission may end within a sojourn.
                let window = mission.schedule.variables[variable].window;
                if matches!(window, Window::Over(_, MISSION_END))
                    && mission.graph.structure.phases.is_empty()
                {
                    let is_over = |state: &[u32]| mission.explorer.is_over(state);
                    RewardVector::until_end(ctmc, (signature, rate.is_condition), is_over, cache)
                } else {
                    RewardVector::of(ctmc, signature, rate.is_condition, cache)
                }
            }
            Reward::Impulse(_) => ctmc.firing_rates.get(slot)?.clone(),
            Reward::Reached(_) => RewardVector::stopped(ctmc, true, cache),
            Reward::NotReached(_) => RewardVector::stopped(ctmc, false, cache),
        };
        (!reward.is_zero()).then_some(reward)
    }

    pub fn into_findings(self, mission: &Mission<'_>) -> Findings {
        let queries = mission.schedule.variables.iter().map(|variable| variable.query);
        let (results, undefined) =
            (queries.zip(self.results).collect(), self.undefined.into_iter().collect());
        Findings { results, undefined, ..Findings::default() }
    }

    /// Notes it if the reward is not a number anywhere; where `counts`, an infinite one is the
    /// value.
    pub fn enter_all_non_finite(
        &mut self,
        mission: &Mission<'_>,
        sojourn: &Sojourn,
        variable: usize,
        reward: &RewardVector,
        counts: impl Fn(usize) -> bool,
    ) {
        let non_finite =
            reward.non_finite.iter().filter(|(at, value)| value.is_nan() || counts(*at as usize));
        non_finite.for_each(|entry| self.enter_non_finite(mission, sojourn, variable, *entry));
    }

    fn enter_non_finite(
        &mut self,
        mission: &Mission<'_>,
        sojourn: &Sojourn,
        variable: usize,
        (state, value): (u32, f64),
    ) {
        if value.is_nan() {
            let marking = || mission.marking(sojourn.at, &sojourn.ctmc, state as usize);
            self.undefined
                .entry(mission.schedule.variables[variable].query)
                .or_insert_with(marking);
        }
        self.results[variable].value += value;
    }

    /// Enters `factor` times the reward under `weights`, which cover its first states.
    #[inline]
    pub fn weigh(
        &mut self,
        variable: usize,
        weights: &[f64],
        accuracy: Accuracy,
        reward: &RewardVector,
        factor: f64,
    ) {
        for part in &reward.parts {
            let Bounded { value, error, is_estimate } = accuracy.weigh(weights, &part.values);
            self.enter(
                variable,
                part.sign,
                Bounded { value: value * factor, error: error * factor, is_estimate },
            );
        }
    }

    /// Enters what a solver read over `span` from a vector of the `inherited` accuracy.
    pub fn solved(
        &mut self,
        variable: usize,
        part: &SignedPart,
        read: Bounded,
        inherited: Accuracy,
        span: f64,
    ) {
        let from_before = inherited.relative * (read.value + read.error)
            + inherited.absolute * part.largest * span;
        let (error, is_estimate) =
            (read.error + from_before, read.is_estimate || inherited.is_estimate);
        self.enter(variable, part.sign, Bounded { error, is_estimate, ..read });
    }

    #[inline]
    pub fn enter(&mut self, variable: usize, sign: f64, read: Bounded) {
        let (result, Bounded { value, error, is_estimate }) = (&mut self.results[variable], read);
        result.derivation.is_estimate |= is_estimate;
        let rounding = error.min(ROUNDING * value);
        result.value += sign * value;
        result.truncation += error - rounding;
        if value != 0.0 {
            result.rounding += rounding + 0.5 * f64::EPSILON * result.value.abs();
        }
    }

    /// Enters the firings that happen at an instant: `firings` for each watched transition.
    #[inline]
    pub fn count(
        &mut self,
        mission: &Mission<'_>,
        clock: MissionClock,
        weights: &[f64],
        accuracy: Accuracy,
        firings: &[RewardVector],
    ) {
        if firings.is_empty() {
            return;
        }
        for index in mission.schedule.pending(clock) {
            let RewardVariable { reward, window, .. } = mission.schedule.variables[index];
            if let (Reward::Impulse(_), Window::Over(from, _)) = (reward, window)
                && (from == 0.0 || clock.late || clock.time > from)
            {
                self.weigh(index, weights, accuracy, &firings[mission.schedule.slots[index]], 1.0);
            }
        }
    }

    pub fn save(&mut self, mission: &Mission<'_>, sojourn: &Sojourn, probabilities: &[f64]) {
        let possible = probabilities.iter().enumerate().filter(|(_, it)| **it > 0.0);
        let marking = |state| mission.marking(sojourn.at, &sojourn.ctmc, state);
        self.state.extend(possible.map(|(state, probability)| (marking(state), *probability)));
    }
}

impl Sojourn {
    /// When a variable is read in a sojourn of finite length, if at all.
    pub fn reads(&self, variable: &RewardVariable) -> Option<When> {
        if let Need::Read(when) = need(variable, self) { Some(when) } else { None }
    }
}

enum Need {
    Nothing,
    Read(When),
    /// The mission's last marking, in a phase that lasts for ever.
    End,
    Limit,
}

/// What a variable whose window has not yet closed needs of a sojourn.
#[inline]
fn need(variable: &RewardVariable, sojourn: &Sojourn) -> Need {
    let (start, end, length) = (sojourn.start.time, sojourn.end.time, sojourn.length);
    let last = length == f64::INFINITY;
    let offset = |time: f64| if time < end { (time - start).min(length) } else { length };
    match variable.window {
        Window::Over(_, MISSION_END) if last && sojourn.is_over => Need::Nothing,
        _ if last && variable.needs_end() => Need::End,
        Window::At(MISSION_END) | Window::LongRun | Window::UntilPassage if last => Need::Limit,
        // What has stopped is not carried into the next phase, so each phase gives its own part.
        window if matches!(variable.reward, Reward::Reached(_)) => {
            Need::Read(When::At(offset(window.last_time())))
        }
        Window::At(time) if time < end => Need::Read(When::At(offset(time))),
        Window::Before(time) if start < time && time <= end => Need::Read(When::At(offset(time))),
        Window::At(_) | Window::Before(_) | Window::LongRun => Need::Nothing,
        Window::Over(from, to) => {
            let from = if sojourn.start.late || from <= start { 0.0 } else { offset(from) };
            let to = offset(to);
            if from < to { Need::Read(When::Over(from, to)) } else { Need::Nothing }
        }
        Window::UntilPassage if length > 0.0 => Need::Read(When::Over(0.0, length)),
        Window::UntilPassage => Need::Nothing,
    }
}
