//! Looks far behind the frontier for what no likely path shows: a second regime, a failure that
//! lasts, or a queue that is unstable once it is long.
//!
//! Walks are forced away from the base state, and the net must bring each of them back. So it must
//! from every kind of firing that leaves the kept states or that a walk meets, however small its
//! rate. Where a walk could go on, the net's `drift` must lead back.

use hashbrown::HashSet;
use indexmap::IndexMap;

use super::bounds::times;
use super::drift::FAR;
use super::probes::{End, Obstacle, Path, Prober, Walker};
use crate::state_space::{Successor, Successors};

const WALKS: usize = 24;
const UNLIKELY_WALKS: usize = 6;

/// Its random numbers are apart from those of the probes.
const STREAM: u64 = 1 << 32;

/// A walk takes this many steps, and two for each place.
const DEPTH: usize = 256;

/// The kept states that are searched for kinds of firing, and the most kinds that are followed.
const SEARCHED: usize = 2048;
const MOST_KINDS: usize = 512;

#[derive(Clone, Copy, PartialEq)]
enum Bias {
    /// The outward firings by their rates.
    Likely,
    Uniform,
    /// The first outward firing as often as it can be repeated.
    Straight,
    /// Whatever adds to one place, which may only move tokens from another.
    Fill(usize),
    /// The slowest firings, whichever way they go. They lead to where one regime meets another.
    Unlikely,
}

pub(super) struct Firing {
    target: Vec<u32>,
    /// How much further from the base state it leads, and at least 1.
    jump: f64,
}

/// The first firing of each kind.
pub(super) type Kinds = IndexMap<u64, Firing>;

/// What lies far behind the frontier.
pub(super) struct Hinterland {
    /// The longest time that a path took to end, for each unit of the distance that it started from.
    pub slowest: f64,
    /// The longest that one state lasted on average, or that one firing took to be undone.
    pub longest_stay: f64,
    /// Every path came back to the base state.
    pub returns: bool,
    pub seen: Vec<[f64; 2]>,
    steps: usize,
}

impl Prober<'_> {
    /// `most` has the most tokens of each place.
    pub fn look_outward(&self, most: &[f64]) -> Result<Hinterland, Obstacle> {
        let mut walker = self.walker(STREAM);
        let mut found =
            Hinterland { slowest: 0.0, longest_stay: 0.0, returns: true, seen: vec![], steps: 0 };
        let mut follow = |walker: &mut Walker| self.follow_back(walker, &mut found);
        let (starts, mut far_ends) = (&self.surrogate.starts, Vec::new());
        let (mut met, mut longest_jump) = (Kinds::new(), 0.0_f64);
        for number in 0..WALKS {
            let origin = if number % 2 == 0 {
                &self.survey.base
            } else {
                &starts[number / 2 % starts.len()].0
            };
            walker.state.clone_from(origin);
            self.walk(
                &mut walker,
                [Bias::Likely, Bias::Uniform, Bias::Straight][number % 3],
                &mut met,
            )?;
            far_ends.push(walker.state.clone());
            // Up to a horizon the paths may be long, and a few show how long.
            if self.must_return || number < 3 {
                follow(&mut walker)?;
            }
        }
        if self.must_return {
            let has_room = |slot: &usize| {
                !self.kept.is_control(*slot)
                    && most[*slot] >= f64::from(self.survey.base[*slot]) + FAR
            };
            let fills = (0..most.len()).filter(has_room).map(Bias::Fill);
            for bias in fills.chain([Bias::Unlikely; UNLIKELY_WALKS]) {
                walker.state.clone_from(&self.survey.base);
                self.walk(&mut walker, bias, &mut met)?;
                far_ends.push(walker.state.clone());
                follow(&mut walker)?;
            }
        }
        let mut directions = HashSet::new();
        for end in far_ends.iter().filter(|_| self.must_return) {
            let is_far = |slot: &usize| self.deviation(*slot, end[*slot]) >= FAR;
            let far: Vec<usize> = (0..end.len()).filter(is_far).collect();
            if !far.is_empty() && directions.insert(far.clone()) {
                self.expect_drift_back(end, &far, most, &mut met)?;
            }
        }
        // Where no path is followed back, an unseen one counts as lasting to the horizon.
        if self.returns {
            let exits = self.kinds_of_exit(&mut walker)?;
            for Firing { target, jump } in exits.into_iter().chain(met.into_values()) {
                walker.state = target;
                let pace = follow(&mut walker)?;
                longest_jump = longest_jump.max(times(pace, jump));
            }
        }
        found.longest_stay = found.longest_stay.max(longest_jump);
        Ok(Hinterland { seen: walker.seen, ..found })
    }

    /// Adds the path from the walker's state to what was `found`, and gives its time for each unit
    /// of distance.
    fn follow_back(&self, walker: &mut Walker, found: &mut Hinterland) -> Result<f64, Obstacle> {
        // Up to a horizon, giving up only widens the estimate.
        let is_spent = !self.must_return && found.steps > 2 * self.most_steps();
        match if is_spent { Err(Obstacle::NoReturn) } else { self.follow(walker) } {
            Ok(Path { time, distance, end, steps, longest_stay, .. }) => {
                let is_back = end == End::Returned;
                // One that is cut off at the horizon has not shown how long it takes.
                let per = if end == End::Over { 1.0 } else { distance.max(1.0) };
                found.slowest = found.slowest.max(time / per);
                found.longest_stay = found.longest_stay.max(longest_stay);
                (found.returns, found.steps) = (found.returns && is_back, found.steps + steps);
                Ok(time / per)
            }
            Err(Obstacle::NoReturn) if !self.must_return => {
                (found.slowest, found.returns, found.steps) = (f64::INFINITY, false, usize::MAX);
                Ok(f64::INFINITY)
            }
            Err(obstacle) => Err(obstacle),
        }
    }

    /// Leaves the walker in the farthest state that it comes to, short of the awaited condition.
    /// Adds to `met` a state that each new kind of firing on the way leads to.
    fn walk(&self, walker: &mut Walker, bias: Bias, met: &mut Kinds) -> Result<(), Obstacle> {
        let mut farthest = (self.distance(&walker.state), walker.state.clone());
        let (mut axis, mut before) = (None, Vec::new());
        let gain = |all: &Successors, to: &Successor, state: &[u32]| -> f64 {
            let each =
                |(slot, value)| self.deviation(slot, value) - self.deviation(slot, state[slot]);
            all.changes(to).map(each).sum()
        };
        for _ in 0..DEPTH + 2 * self.surrogate.nets.lost.index() {
            if self.surrogate.stops_at(&walker.state) {
                break;
            }
            self.look(walker)?;
            if self.returns {
                self.note_kinds(walker, met);
            }
            let outward = walker.draw(|all, to, state| match bias {
                Bias::Fill(slot) => match all.changes(to).find(|it| it.0 == slot) {
                    Some((_, value)) if value > state[slot] => 1e9,
                    Some(_) => 0.0,
                    None => 1.0,
                },
                Bias::Unlikely => to.rate.max(1e-100).recip(),
                _ if gain(all, to, state) <= 0.0 => 0.0,
                Bias::Likely => to.rate,
                Bias::Straight if axis == Some(kind(all, to, state)) => 1e9,
                _ => 1.0,
            });
            // Failing that, a switch is set back sooner than a long queue is shortened.
            let Some(position) = outward.or_else(|| {
                walker.draw(|all, to, state| {
                    let changed =
                        all.changes(to).map(|(slot, _)| self.deviation(slot, state[slot]));
                    let size = 1.0 + changed.fold(0.0, f64::max);
                    if gain(all, to, state) == 0.0 { 1.0 } else { 0.25 / (size * size) }
                })
            }) else {
                break;
            };
            let (all, state) = (&walker.successors, &walker.state);
            axis = axis.or(outward.map(|it| kind(all, &all.list[it], state)));
            before.clone_from(state);
            walker.go_to(position);
            if self.surrogate.stops_at(&walker.state) {
                std::mem::swap(&mut walker.state, &mut before);
                axis = None;
            } else if self.distance(&walker.state) >= farthest.0 {
                farthest = (self.distance(&walker.state), walker.state.clone());
            }
        }
        // What can no longer be undone may lie near, so the last state is followed half of the time.
        let goes_back = match bias {
            Bias::Uniform => walker.draw(|_, _, _| 1.0).is_some_and(|it| it % 2 == 0),
            _ => bias != Bias::Unlikely,
        };
        if goes_back {
            walker.state = farthest.1;
        }
        Ok(())
    }

    /// Adds the new kinds among the walker's successors, once those are listed.
    pub fn note_kinds(&self, walker: &Walker, met: &mut Kinds) {
        let (all, state) = (&walker.successors, &walker.state);
        for to in &all.list {
            if met.len() < MOST_KINDS {
                met.entry(kind(all, to, state)).or_insert_with(|| self.firing(all, to, state));
            }
        }
    }

    fn firing(&self, all: &Successors, to: &Successor, state: &[u32]) -> Firing {
        let mut target = state.to_vec();
        all.changes(to).for_each(|(slot, value)| target[slot] = value);
        Firing { jump: (self.distance(&target) - self.distance(state)).max(1.0), target }
    }

    /// One firing of each kind that leaves the kept states.
    fn kinds_of_exit(&self, walker: &mut Walker) -> Result<Vec<Firing>, Obstacle> {
        let leaving = (0..self.survey.exits.len()).filter(|it| self.survey.exits[*it] > 0.0);
        let spread = leaving.clone().skip(SEARCHED).step_by(1 + self.survey.exits.len() / SEARCHED);
        let (mut kinds, mut found) = (HashSet::new(), Vec::new());
        for source in leaving.take(SEARCHED).chain(spread) {
            self.survey.states.read(source, &mut walker.state);
            self.look(walker)?;
            let (all, state) = (&walker.successors, &walker.state[..]);
            let source = (state, self.kept.fingerprint(state));
            for to in &all.list {
                let is_kept = self.kept.contains(self.kept.after(source, all.changes(to)));
                if !is_kept && found.len() < MOST_KINDS && kinds.insert(kind(all, to, state)) {
                    found.push(self.firing(all, to, state));
                }
            }
        }
        Ok(found)
    }
}

/// Tells firings apart by the slots that they raise and lower.
fn kind(all: &Successors, to: &Successor, state: &[u32]) -> u64 {
    let each = |(slot, value): (usize, u32)| {
        crate::statistics::split_mix(u64::from(value > state[slot]), slot as u64)
    };
    all.changes(to).map(each).fold(0, u64::wrapping_add)
}
