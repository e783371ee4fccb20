//! Follows the cohorts in order of time, and reads the queries off each stage.

use std::collections::BTreeMap;

use phasework_model::net::{Reward, same_instant};

use super::clock::{Cohort, coarse};
use super::jump::Jump;
use super::stage::{Calendar, CalendarStage};
use crate::ctmc::{Accuracy, Bounded, When};
use crate::method::Halt;
use crate::phased::{Mission, MissionClock, PhaseCtmc, Sojourn, Vector, initial_vector};
use crate::task::Phrase;

/// Limits on the stages in all, on the cohorts at a time, and on the firings in one instant.
const MOST_STAGES: f64 = 4e6;
const MOST_COHORTS: usize = 50_000;
const MOST_REPEATS: usize = 100_000;

/// From this many stages on, their number so far is taken as a forecast.
const FORECAST_FROM: f64 = 5e4;

/// A stage with ageing counts as this many, and a large one as one for so many multiplications.
const AGEING_STAGE: f64 = 16.0;
const STAGE_WORK: f64 = 25e3;

/// Stands for all that underflows, so that a possible event never gets an exact 0.
pub(super) const UNDERFLOW: f64 = 1e-300;

/// The vector at a stage's end, if anything later matters.
pub(super) type EndVector = Option<(Vec<f64>, Accuracy)>;

/// The cohorts that wait for their stage.
#[derive(Default)]
struct CohortQueue {
    /// Those that need no key: the only one, and those with an event in this very instant.
    at_once: Vec<(Cohort, Vector)>,
    waiting: BTreeMap<(u64, Vec<u64>), (Cohort, Vector)>,
}

impl Calendar<'_> {
    /// Gives `visit` each stage up to the last time that a query names or, `to_the_end`, for as long
    /// as there is one. Returns the cohorts that come after.
    pub fn follow(
        &mut self,
        to_the_end: bool,
        mut visit: impl FnMut(
            &mut Self,
            &Cohort,
            &CalendarStage,
            &mut Sojourn,
        ) -> Result<EndVector, Halt>,
    ) -> Result<Vec<(Cohort, Vector)>, Halt> {
        let (mut queue, mut late) = (CohortQueue::default(), Vec::new());
        let first =
            Cohort { now: self.mission.schedule.start(), clocks: Vec::new(), is_over: false };
        let weights: Vec<f64> = self.mission.problem.subnet.rows.iter().map(|row| row.1).collect();
        let (jump, accuracy) = (self.first_jump()?, Accuracy::bound(0.0, UNDERFLOW));
        self.branch(&first, &jump, first.now, (&weights, accuracy), &mut queue);
        let (mut stages, mut repeats) = (0.0, 0);
        while let Some((cohort, vector)) = self.next(&mut queue) {
            if cohort.now.late && !to_the_end {
                late.push((cohort, vector));
                continue;
            }
            let stage = self.stage(&cohort, &vector.support, UNDERFLOW)?;
            if let Some(index) = stage.ctmc.regenerations.first() {
                return Err(Halt::unsuited(self.starts_at_random(&stage.ctmc, *index as usize)?));
            }
            stages += if stage.ctmc.hazards.is_empty() { 1.0 } else { AGEING_STAGE };
            let left = (self.mission.schedule.last_instant() - cohort.now.time).abs();
            stages += (stage.work(stage.length.min(left)) / STAGE_WORK).floor();
            repeats = if stage.length == 0.0 { repeats + 1 } else { 0 };
            self.check_limits(stages, repeats, cohort.now.time + stage.length, &queue)?;
            let mut sojourn = self.sojourn(&cohort, &stage, vector);
            sojourn.passed = self.instants as u64;
            if let (Some((end, accuracy)), Some(event)) =
                (visit(self, &cohort, &stage, &mut sojourn)?, stage.event)
            {
                let jump = self.jump(&stage.ctmc, event)?;
                self.branch(&cohort, &jump, sojourn.end, (&end, accuracy), &mut queue);
            }
        }
        Ok(late)
    }

    fn check_limits(
        &mut self,
        stages: f64,
        repeats: usize,
        now: f64,
        queue: &CohortQueue,
    ) -> Result<(), Halt> {
        let share = (now / self.mission.schedule.last_instant()).min(1.0);
        let (reason, advice) = if repeats > MOST_REPEATS {
            let reason = "timers of no length can follow one another without end";
            (reason.to_owned(), ["see that no delay of ", " is 0"])
        } else if queue.waiting.len() > MOST_COHORTS {
            let reason =
                format!("its timers can stand in more than {MOST_COHORTS} ways at one time");
            (reason, ["round the delays of ", " to multiples of one longer time step"])
        } else if stages > FORECAST_FROM && stages > MOST_STAGES * share && repeats == 0 {
            let reason = "its calendar has too many instants for its states";
            (reason.to_owned(), ["measure up to an earlier time, or let ", " fire less often"])
        } else {
            let bytes = queue.waiting.len() * (256 + 8 * self.largest());
            let budget = self.mission.problem.budget;
            return Ok(self.cache.admit(bytes as u64, "the vectors of a calendar", budget)?);
        };
        let advice = Phrase::new(advice[0]).transitions(&self.fixed_timers()).text(advice[1]);
        Err(Halt::unsuited(Phrase::new(reason).advise(advice)))
    }

    /// The earliest cohort, joined with all that have its clocks.
    fn next(&mut self, queue: &mut CohortQueue) -> Option<(Cohort, Vector)> {
        while let Some((cohort, vector)) = queue.at_once.pop() {
            let is_only = queue.at_once.is_empty() && queue.waiting.is_empty();
            if is_only || cohort.next(UNDERFLOW).is_some_and(|(_, length)| length == 0.0) {
                return Some((cohort, vector));
            }
            let key = (coarse(cohort.now.time), cohort.key());
            match queue.waiting.get_mut(&key) {
                Some((known, sum)) if same_instant(known.now.time, cohort.now.time) => {
                    sum.add(&vector, &mut self.cache);
                }
                Some(_) => return Some((cohort, vector)),
                None => drop(queue.waiting.insert(key, (cohort, vector))),
            }
        }
        queue.waiting.pop_first().map(|(_, first)| first)
    }

    fn branch(
        &mut self,
        cohort: &Cohort,
        jump: &Jump,
        now: MissionClock,
        (weights, accuracy): (&[f64], Accuracy),
        queue: &mut CohortQueue,
    ) {
        let accuracy = accuracy.then(jump.accuracy);
        self.rewards.count(&self.mission, now, weights, accuracy, &jump.firings);
        for it in &jump.alternatives {
            queue
                .at_once
                .push((cohort.after(jump.event, it, now), it.matrix.apply(weights, accuracy)));
        }
    }

    pub fn sojourn(&self, cohort: &Cohort, stage: &CalendarStage, mut vector: Vector) -> Sojourn {
        vector.accuracy = vector.accuracy.then(stage.ctmc.vanishing_error.accuracy());
        let (at, ctmc, start, length) = (self.at, stage.ctmc.clone(), cohort.now, stage.length);
        let (end, is_over) = (self.mission.schedule.after(start, length), cohort.is_over);
        let (passed, readings, limits) = Default::default();
        Sojourn { at, ctmc, vector, passed, start, end, length, is_over, readings, limits }
    }

    /// Whether a query needs the mission's end, and a rate of this CTMC leads to it.
    fn awaits_end_in(&self, ctmc: &PhaseCtmc) -> bool {
        let Mission { schedule, explorer, .. } = &self.mission;
        let mut state = vec![0; explorer.width()];
        schedule.variables.iter().any(|variable| variable.needs_end())
            && (0..ctmc.len()).any(|index| {
                ctmc.read(index, &mut state);
                explorer.is_over(&state)
            })
    }

    /// Enters what a stage gives to each query.
    pub fn read(
        &mut self,
        cohort: &Cohort,
        stage: &CalendarStage,
        sojourn: &mut Sojourn,
    ) -> Result<EndVector, Halt> {
        if !sojourn.is_over && stage.length == f64::INFINITY && self.awaits_end_in(&stage.ctmc) {
            return Err(Halt::unsuited(Phrase::new("the mission ends at a random instant")));
        }
        self.rewards.open(&mut self.mission, sojourn, &mut self.cache)?;
        if sojourn.is_over {
            return Ok(None);
        } else if stage.length == f64::INFINITY {
            self.rewards.solve_endless(&self.mission, sojourn)?;
            return Ok(None);
        }
        let (ctmc, goes_on) = (&*stage.ctmc, self.mission.schedule.open > 0 || !sojourn.end.late);
        let mut impulses = Vec::new();
        if !ctmc.hazards.is_empty() {
            let schedule = &self.mission.schedule;
            let counts =
                |index: &usize| matches!(schedule.variables[*index].reward, Reward::Impulse(_));
            let read = |index: usize| Some((index, sojourn.reads(&schedule.variables[index])?));
            impulses.extend(schedule.pending(sojourn.start).filter(counts).filter_map(read));
        }
        let whens = sojourn.readings.iter().map(|it| it.when).chain(impulses.iter().map(|it| it.1));
        let bounds = whens.clone().flat_map(|when| match when {
            When::At(time) => [time, time],
            When::Over(from, to) => [from, to],
        });
        let mut times: Vec<f64> = bounds.chain(goes_on.then_some(stage.length)).collect();
        times.sort_unstable_by(f64::total_cmp);
        times.dedup();
        let integrates = whens.clone().any(|when| matches!(when, When::Over(..)));
        let tolerance =
            self.mission.tolerance(4 * (sojourn.passed + 1) * times.len().max(1) as u64);
        let (mut vector, mut accuracy, mut from) =
            (initial_vector(sojourn), sojourn.vector.accuracy, 0.0);
        for to in times {
            let span = (from, to - from, integrates);
            let found = self.evolve((cohort, ctmc), &vector, span, tolerance)?;
            let in_time = accuracy.scaled(to - from).then(found.sojourn_accuracy);
            accuracy = accuracy.then(found.end_accuracy.per_unit_of(&vector));
            let covers = |first: f64, last: f64| first <= from && to <= last && from < to;
            for reading in &sojourn.readings {
                let (weights, accuracy) = match reading.when {
                    When::At(time) if time == to => (&found.end, accuracy),
                    When::Over(first, last) if covers(first, last) => (&found.sojourn, in_time),
                    _ => continue,
                };
                self.rewards.weigh(reading.variable, weights, accuracy, &reading.reward, 1.0);
            }
            for &(variable, when) in &impulses {
                let (positions, lives) = self.lives(cohort, ctmc, to);
                for (index, (position, timer)) in positions.into_iter().zip(lives).enumerate() {
                    let firings = self.firings_by_life(
                        ctmc,
                        position,
                        self.mission.schedule.slots[variable],
                    )?;
                    let hazard = timer.speed * timer.life.hazard(timer.age);
                    let (read, factor) = match when {
                        When::At(time) if time == to => {
                            (accuracy.weigh(&found.end, &firings), hazard)
                        }
                        When::Over(first, last) if covers(first, last) => {
                            (accuracy.weigh(&found.exposures[index], &firings), 1.0)
                        }
                        _ => continue,
                    };
                    if read.value > 0.0 || factor.is_finite() {
                        let (value, error) = (read.value * factor, read.error * factor.min(1e300));
                        self.rewards.enter(
                            variable,
                            1.0,
                            Bounded { value, error, is_estimate: true },
                        );
                    }
                }
            }
            (vector, from) = (found.end, to);
        }
        Ok(goes_on.then_some((vector, accuracy)))
    }
}
