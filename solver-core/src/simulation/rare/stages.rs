//! How far the clocks have got, as far as that brings a rare event nearer while nothing fires.
//!
//! A stage has four parts: the time, on a grid that closes in on the query's instant; the time left
//! until the next fixed timer, such as a test or a phase's end; how many such timers are due only after
//! that instant; and the age of timers that seldom run out early, such as a battery that must outlast
//! a repair, or that may take very long.

use phasework_model::ids::PlaceId;
use phasework_model::net::{Delay, LoweredTiming, Submodel, Timing};

use super::graph::{Node, Rule};
use super::law::Law;
use super::target::{Score, Target};
use super::trial::Trial;
use crate::method::cone::changing_arcs;
use crate::state_space::mean_delay;

/// Times that are left are told apart by this factor, down to the net's shortest typical delay.
const RATIO: f64 = 4.0;
const COUNTDOWN: usize = 8;

/// Surviving for a twelfth of what has a chance of 1e-12 has a chance of a tenth.
const PARTS: usize = 12;
const EARLY_AGES: [f64; 3] = [1.0 / 256.0, 1.0 / 64.0, 1.0 / 24.0];

/// A first passage is hurried by its time limit if that is within so many of the shortest delays.
const SHORT_MISSION: f64 = 200.0;
const PARTS_OF_A_SHORT_MISSION: usize = 6;

/// A delay is sharp if its cumulative hazard at a quarter of its mean is below this.
const SHARP: f64 = 0.02;

/// A short delay has a heavy tail if its cumulative hazard at 16 means is below this. The longer it
/// has lasted, the longer it will last.
const HEAVY: f64 = 8.0;
const SHORT_DELAY: f64 = 100.0;
const LATE_AGES: [f64; 5] = [1.0, 3.0, 9.0, 27.0, 81.0];

/// Marks the stage in which a watched fixed timer has just fired. The marking that this leads to is not
/// as near to that timer's end as the stage says.
pub(super) const EXPIRED: u32 = 1 << 15;

/// Marks the cell of a trial that has lasted, against the odds, to the end of its stage or timer.
pub(super) const SURVIVED: u32 = 1 << 14;

/// Set in every stage, so that none is taken for that of a replication's start, which is 0.
const BEGUN: u32 = 1 << 31;

pub(super) struct Stages {
    times: Vec<f64>,
    /// The times left at which a stage ends, ascending.
    countdown: [f64; COUNTDOWN],
    /// The parts of a timer's mean at which a stage ends, ascending.
    ages: Vec<f64>,
    shortest: f64,
    /// Some fixed timer runs whatever chance does.
    pub has_calendar: bool,
    instant: f64,
    /// For each timer: chance decides when it runs.
    is_chancy: Vec<bool>,
    /// For each place: a calendar alone changes it, and it is no phase.
    pub is_counter: Vec<bool>,
}

/// What the stage needs to know of a running timer.
#[derive(Clone, Copy, Default)]
pub(super) struct Watch {
    counts_down: bool,
    /// Its mean, if its age counts.
    ages: Option<f64>,
    /// Its mean, if it has a heavy tail.
    lasts: Option<f64>,
}

impl Watch {
    pub fn is_on(&self) -> bool {
        self.counts_down || self.ages.is_some()
    }
}

impl Stages {
    pub fn new(model: &Submodel, target: &Target, rules: &[Rule], initial: &[u32]) -> Self {
        let filled: Vec<u32> = initial.iter().map(|tokens| *tokens.max(&1)).collect();
        let (mut shortest, mut longest_fixed) = (f64::INFINITY, 0.0_f64);
        for (rule, marking) in rules.iter().flat_map(|it| [(it, initial), (it, &filled)]) {
            let (delay, is_fixed) = match &rule.lowered.timing {
                LoweredTiming::Rate { rate, .. } => (rate.eval(marking).recip(), false),
                LoweredTiming::Timer { delay } => {
                    (mean_delay(delay, marking), matches!(delay.family, Delay::Fixed(_)))
                }
                LoweredTiming::Immediate { .. } => continue,
            };
            if delay > 0.0 && delay.is_finite() {
                shortest = shortest.min(delay);
                longest_fixed = longest_fixed.max(if is_fixed { delay } else { 0.0 });
            }
        }
        let countdown = |length: f64| -> [f64; COUNTDOWN] {
            let least = shortest.max(length / RATIO.powi(COUNTDOWN as i32));
            std::array::from_fn(|k| least * RATIO.powi(k as i32))
        };
        let parts = |count: usize| (1..count).map(move |k| k as f64 / count as f64);
        let before = |time: f64, within: f64| {
            countdown(time).into_iter().filter(move |it| *it < within).map(move |it| time - it)
        };
        let [_, from, to] = target.cuts;
        let mut times: Vec<f64> = match target.score {
            _ if target.horizon.is_some() => Vec::new(),
            _ if from > 0.0 => before(from, from).chain([from]).collect(),
            _ if to.is_infinite() => Vec::new(),
            Score::Value | Score::Survival => {
                parts(PARTS).map(|it| it * to).chain(before(to, to / PARTS as f64)).collect()
            }
            _ if to < SHORT_MISSION * shortest => {
                parts(PARTS_OF_A_SHORT_MISSION).map(|it| it * to).collect()
            }
            _ => Vec::new(),
        };
        times.sort_by(f64::total_cmp);

        let (places, transitions) = reached_by_chance(model);
        let timers = rules.iter().filter(|rule| rule.timer.is_some());
        // In the long run a counter that grows must show that the net has not settled.
        let is_counter = places.iter().map(|is_chancy| !is_chancy && target.horizon.is_none());
        let mut is_counter: Vec<bool> = is_counter.collect();
        model.phases.iter().for_each(|phase| is_counter[phase.place.index()] = false);
        Self {
            times,
            countdown: countdown(longest_fixed),
            ages: EARLY_AGES.into_iter().chain(parts(PARTS)).chain([1.0]).collect(),
            shortest,
            has_calendar: timers.clone().any(|rule| {
                let id = rule.lowered.id.index();
                !transitions[id] && model.transitions[id].timing.fixed_delay().is_some()
            }),
            instant: target.instant(),
            is_chancy: timers.map(|rule| transitions[rule.lowered.id.index()]).collect(),
            is_counter,
        }
    }

    pub fn watch(&self, timer: usize, law: &Law, mean: f64) -> Watch {
        let is_long = mean > RATIO * self.shortest && mean.is_finite();
        let outlasts = mean > self.shortest && mean.is_finite() && (is_long || !law.is_fixed());
        let ages = outlasts && self.is_chancy[timer] && law.cumulative_hazard(mean / 4.0) < SHARP;
        let is_short = mean < SHORT_DELAY * self.shortest && !law.is_fixed();
        let lasts = is_short && law.cumulative_hazard(16.0 * mean) < HEAVY;
        let [ages, lasts] = [ages, lasts].map(|counts| counts.then_some(mean));
        Watch { counts_down: is_long && law.is_fixed(), ages, lasts }
    }

    /// A trial's stage in a tangible marking, and the next time at which that may change.
    #[inline]
    pub fn of(&self, trial: &Trial, node: &Node) -> (u32, f64) {
        let now = trial.now;
        let time = self.times.partition_point(|time| *time <= now);
        let mut next = self.times.get(time).copied().unwrap_or(f64::INFINITY);
        let (mut due, mut oldest, mut latest, mut past) = (f64::INFINITY, 0, 0, 0);
        for timer in node.timers.iter().map(|enabled| &trial.timers[enabled.timer]) {
            // What fails after the last test before the instant is not undone.
            past += usize::from(timer.law.is_fixed() && timer.due > self.instant);
            if timer.watch.counts_down {
                due = due.min(timer.due);
            }
            if let Some(mean) = timer.watch.lasts {
                while LATE_AGES.get(latest).is_some_and(|age| timer.at(age * mean) <= now) {
                    latest += 1;
                }
                next = LATE_AGES.get(latest).map_or(next, |age| next.min(timer.at(age * mean)));
            }
            let Some(mean) = timer.watch.ages else { continue };
            // Its first stages are too short to be worth a stop.
            let is_past = |part: f64| part * mean < self.shortest || timer.at(part * mean) <= now;
            while self.ages.get(oldest).is_some_and(|part| is_past(*part)) {
                oldest += 1;
            }
            if let Some(part) = self.ages.get(oldest) {
                next = next.min(timer.at(part * mean));
            }
        }
        let mut left = COUNTDOWN;
        if due.is_finite() {
            left = self.countdown.partition_point(|left| due - left > now);
            next = left.checked_sub(1).map_or(next, |last| next.min(due - self.countdown[last]));
        }
        let stage = time << 16 | past.min(3) << 12 | left << 8 | latest << 5 | oldest;
        (stage as u32 | BEGUN, next)
    }
}

/// A stage without the ages of timers.
pub(super) fn period_of(stage: u32) -> u32 {
    stage >> 8
}

/// The places that chance can change, and the transitions that read one or are restarted.
fn reached_by_chance(model: &Submodel) -> (Vec<bool>, Vec<bool>) {
    let mut readers: Vec<Vec<usize>> = vec![Vec::new(); model.places.len()];
    let mut pending = Vec::new();
    let mut reads_chance = vec![false; model.transitions.len()];
    for (index, transition) in model.transitions.iter().enumerate() {
        let inputs = transition.inputs.iter().map(|arc| arc.place);
        let read = model.exprs.places_read(transition.exprs()).into_iter().chain(inputs);
        read.for_each(|place: PlaceId| readers[place.index()].push(index));
        reads_chance[index] = !transition.timing.restart_on().is_empty();
        let is_timed_at_random = !matches!(transition.timing, Timing::Immediate { .. })
            && transition.timing.fixed_delay().is_none();
        // Immediate transitions may compete.
        let is_drawn = transition.cases.len() > 1 || transition.is_immediate();
        if is_timed_at_random || is_drawn || reads_chance[index] {
            pending.push(index);
        }
    }
    let mut places = vec![false; model.places.len()];
    while let Some(index) = pending.pop() {
        for arc in changing_arcs(&model.transitions[index]) {
            places[arc.place.index()] = true;
            for reader in std::mem::take(&mut readers[arc.place.index()]) {
                if !std::mem::replace(&mut reads_chance[reader], true) {
                    pending.push(reader);
                }
            }
        }
    }
    (places, reads_chance)
}
