//! Paths of the surrogate net from the frontier of the kept states.
//!
//! A probe starts where the survey's probability leaves the kept states, and ends in the base state,
//! at the awaited condition or at the horizon. Its random numbers have a fixed seed.

use phasework_model::task::{Failure, FailureKind};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;

use super::surrogate::Surrogate;
use super::survey::Survey;
use crate::state_space::{KeptStates, Successor, Successors};
use crate::statistics::split_mix;

/// The probes of one thread's turn. The first turn shows how many the work allows.
const TURN: usize = 16;
const MOST_PROBES: usize = 1 << 17;

/// Work, in evaluations of one transition: that of the longest probe, and that of all of them
/// beside a few steps for each kept state.
const LONGEST_WORK: usize = 1 << 25;
const SHARED_WORK: usize = 1 << 24;

/// A `max_states` below this asks for little effort, and cuts that work in proportion.
const FULL_WORK_FROM: usize = 1 << 12;

/// A step counts once more for each this many vanishing markings.
pub(super) const FEW_MARKINGS: usize = 64;

/// Why the probes show nothing.
#[derive(Debug)]
pub(super) enum Obstacle {
    /// Some path has not ended after many steps, or drifts away.
    NoReturn,
    /// Some path ends in a dead marking or with the mission.
    DeadEnd,
    /// Some path meets a mistake, or a reward that is not finite.
    Undefined,
    Failed(Failure),
}

impl From<Failure> for Obstacle {
    fn from(failure: Failure) -> Self {
        match failure.kind {
            FailureKind::Mistake | FailureKind::Unsolved => Self::Undefined,
            _ => Self::Failed(failure),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum End {
    Returned,
    Reached,
    /// At the horizon, or where nothing fires any more.
    Over,
}

pub(super) struct Path {
    pub end: End,
    pub time: f64,
    /// How far from the base state it started.
    pub distance: f64,
    pub steps: usize,
    /// The largest mean time of a state on its way.
    pub longest_stay: f64,
    /// For each reward, what was earned above the usual rate and below it.
    pub earned: Vec<[f64; 2]>,
}

#[derive(Clone, Copy)]
pub(super) struct Prober<'a> {
    pub surrogate: &'a Surrogate<'a>,
    pub survey: &'a Survey,
    pub kept: &'a KeptStates,
    pub horizon: f64,
    /// A path ends in the base state.
    pub returns: bool,
    /// A path must end there or at the awaited condition.
    pub must_return: bool,
}

/// A state in motion.
pub(super) struct Walker {
    pub state: Vec<u32>,
    pub successors: Successors,
    pub random: Xoshiro256PlusPlus,
    /// For each reward, the most that it has been seen to lie above the usual rate and below it.
    pub seen: Vec<[f64; 2]>,
}

impl Walker {
    /// Draws the position of one of the successors in proportion to `weight`, if any has some.
    pub fn draw(
        &mut self,
        weight: impl Fn(&Successors, &Successor, &[u32]) -> f64,
    ) -> Option<usize> {
        let weights =
            self.successors.list.iter().map(|to| weight(&self.successors, to, &self.state));
        let mut rest = self.random.random::<f64>() * weights.clone().sum::<f64>();
        let mut drawn = None;
        for (position, weight) in weights.enumerate().filter(|it| it.1 > 0.0) {
            (drawn, rest) = (Some(position), rest - weight);
            if rest < 0.0 {
                break;
            }
        }
        drawn
    }

    pub fn go_to(&mut self, position: usize) {
        let changes = self.successors.changes(&self.successors.list[position]);
        changes.for_each(|(slot, value)| self.state[slot] = value);
    }
}

impl Prober<'_> {
    pub fn walker(&self, stream: u64) -> Walker {
        Walker {
            state: self.survey.base.clone(),
            successors: Successors::default(),
            random: Xoshiro256PlusPlus::seed_from_u64(split_mix(self.kept.len() as u64, stream)),
            seen: vec![[0.0; 2]; self.surrogate.rewards.len()],
        }
    }

    pub fn most_steps(&self) -> usize {
        self.steps_for(LONGEST_WORK)
    }

    fn steps_for(&self, work: usize) -> usize {
        let states = self.surrogate.nets.problem.max_states.min(FULL_WORK_FROM as u64) as usize;
        let step = 16 + self.surrogate.transitions() + self.surrogate.rewards.len();
        work / FULL_WORK_FROM * states / step
    }

    /// How far one slot of the system is from the base state.
    pub fn deviation(&self, slot: usize, value: u32) -> f64 {
        let counts = slot < self.surrogate.nets.lost.index() && !self.kept.is_control(slot);
        if counts { value.abs_diff(self.survey.base[slot]).into() } else { 0.0 }
    }

    pub fn distance(&self, state: &[u32]) -> f64 {
        state.iter().enumerate().map(|(slot, value)| self.deviation(slot, *value)).sum()
    }

    /// Lists the walker's successors, and notes the rewards of its state.
    pub fn look(&self, walker: &mut Walker) -> Result<(), Obstacle> {
        self.surrogate.explorer.successors(&walker.state, &[], &mut walker.successors)?;
        self.observe(walker, |_, _| {})
    }

    /// Gives the rate of the walker's firings, and draws the position of a successor unless it stays.
    fn step(&self, walker: &mut Walker) -> Result<(f64, Option<usize>), Failure> {
        let (explorer, Walker { state, successors, random, .. }) =
            (&self.surrogate.explorer, walker);
        let (drawn, outflow) = if explorer.draws_cheaply() {
            explorer.draw_successors(state, random.random(), successors)?
        } else {
            explorer.successors(state, &[], successors)?;
            let outflow = successors.list.iter().fold(0.0, |sum, to| sum + to.rate);
            (outflow, outflow)
        };
        let mut rest = random.random::<f64>() * drawn;
        let position = successors.list.iter().position(|to| {
            rest -= to.rate;
            rest < 0.0
        });
        Ok((outflow, position))
    }

    /// Gives `earn` the position and the excess of each reward, once the successors are listed.
    fn observe(
        &self,
        walker: &mut Walker,
        mut earn: impl FnMut(usize, f64),
    ) -> Result<(), Obstacle> {
        self.surrogate.nets.problem.budget.check()?;
        for (position, (_, earning)) in self.surrogate.rewards.iter().enumerate() {
            let excess = earning.excess(&walker.state, |it| walker.successors.firings[it]);
            if !excess.is_finite() {
                return Err(Obstacle::Undefined);
            }
            let seen = &mut walker.seen[position][usize::from(excess < 0.0)];
            *seen = seen.max(excess.abs());
            earn(position, excess);
        }
        Ok(())
    }

    /// Follows the net from the walker's state.
    pub fn follow(&self, walker: &mut Walker) -> Result<Path, Obstacle> {
        let most_steps = self.most_steps();
        let mut excesses = vec![0.0; self.surrogate.rewards.len()];
        let (distance, earned) = (self.distance(&walker.state), vec![[0.0; 2]; excesses.len()]);
        let mut path =
            Path { end: End::Over, time: 0.0, distance, steps: 0, longest_stay: 0.0, earned };
        while path.time < self.horizon {
            if self.surrogate.stops_at(&walker.state) {
                return Ok(Path { end: End::Reached, ..path });
            }
            if self.returns && walker.state == self.survey.base {
                return Ok(Path { end: End::Returned, ..path });
            }
            path.steps += 1;
            if path.steps > most_steps {
                return Err(Obstacle::NoReturn);
            }
            let (outflow, next) = self.step(walker)?;
            path.steps += walker.successors.markings / FEW_MARKINGS;
            self.observe(walker, |position, excess| excesses[position] = excess)?;
            if outflow == 0.0 && self.horizon.is_infinite() {
                let has_end = self.surrogate.explorer.is_over(&walker.state) || excesses.is_empty();
                return if has_end && !self.must_return {
                    Ok(path)
                } else {
                    Err(Obstacle::DeadEnd)
                };
            }
            path.longest_stay = path.longest_stay.max(outflow.recip());
            let stay = -libm::log(1.0 - walker.random.random::<f64>()) / outflow;
            let left = self.horizon - path.time;
            for (earned, excess) in path.earned.iter_mut().zip(&excesses) {
                earned[usize::from(*excess < 0.0)] += stay.min(left) * excess.abs();
            }
            path.time = if stay < left { path.time + stay } else { self.horizon };
            if let Some(position) = next {
                walker.go_to(position);
            }
        }
        Ok(path)
    }

    /// Takes the walker out of the kept states from the survey's state `source`.
    pub fn leave(&self, walker: &mut Walker, source: usize) -> Result<(), Obstacle> {
        self.survey.states.read(source, &mut walker.state);
        self.look(walker)?;
        let fingerprint = self.kept.fingerprint(&walker.state);
        let drawn = walker.draw(|all, to, state| {
            let is_kept =
                self.kept.contains(self.kept.after((state, fingerprint), all.changes(to)));
            if is_kept { 0.0 } else { to.rate }
        });
        drawn.into_iter().for_each(|position| walker.go_to(position));
        Ok(())
    }

    /// Probes from the frontier, whose states have these `sojourn` times, with what they have seen.
    pub fn sample(&self, sojourn: &[f64]) -> Result<(Vec<Path>, Vec<[f64; 2]>), Obstacle> {
        let sources: Vec<usize> =
            (0..sojourn.len()).filter(|it| self.survey.exits[*it] > 0.0).collect();
        let sums = sources.iter().scan(0.0, |sum, source| {
            *sum += sojourn[*source] * self.survey.exits[*source];
            Some(*sum)
        });
        let sums: Vec<f64> = sums.collect();
        let turn = |number: usize| -> Result<(Vec<Path>, Vec<[f64; 2]>), Obstacle> {
            let (mut walker, mut paths) = (self.walker(number as u64), Vec::with_capacity(TURN));
            for _ in 0..TURN {
                let drawn = walker.random.random::<f64>() * sums[sums.len() - 1];
                let position = sums.partition_point(|sum| *sum <= drawn).min(sums.len() - 1);
                self.leave(&mut walker, sources[position])?;
                paths.push(self.follow(&mut walker)?);
            }
            Ok((paths, walker.seen))
        };
        let (mut paths, mut seen) = turn(0)?;
        let most = self.kept.len().min(MOST_PROBES / (1 + seen.len() / 16)).max(8 * TURN);
        let allowed = self.steps_for(SHARED_WORK) + 32 * self.kept.len();
        // In rounds that double, so that the long paths of one round limit the next.
        loop {
            let (steps, done) = (paths.iter().map(|it| it.steps + 1).sum::<usize>(), paths.len());
            let affordable = allowed.saturating_sub(steps).saturating_mul(done) / steps;
            let turns = done / TURN..(done + affordable.min(done)).min(most) / TURN;
            if turns.is_empty() {
                return Ok((paths, seen));
            }
            for found in turns.into_par_iter().map(turn).collect::<Vec<_>>() {
                let (more, also_seen) = found?;
                paths.extend(more);
                widen(&mut seen, &also_seen);
            }
        }
    }
}

pub(super) fn widen(seen: &mut [[f64; 2]], other: &[[f64; 2]]) {
    let pairs = seen.as_flattened_mut().iter_mut().zip(other.as_flattened());
    pairs.for_each(|(own, other)| *own = own.max(*other));
}
