//! Sequences of firings that can be repeated for ever, each time leaving more tokens.
//!
//! As in Karp and Miller's test, a walk looks for a state that covers an earlier one. Guards can
//! stop the repetition, so it is played again at ever larger markings, up to the limit on states.
//! If all conditions move one way only as those tokens grow, none can stop it in between.

use phasework_model::net::Transition;
use phasework_model::task::{Failure, FailureKind};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::monotonicity::{Direction, Monotonicity};
use super::{Explorer, Extent, Outcomes};

const STEPS: usize = 256;
const LONGEST_SEQUENCE: usize = 32;
const SEQUENCES_TRIED: usize = 16;

/// So many repetitions are played one by one, and beyond them each is an eighth further.
const PLAYED_IN_FULL: u64 = 64;

impl Explorer<'_> {
    /// A state that is reached from `start` through more states than are allowed, if one is found.
    pub(super) fn far_beyond(
        &self,
        start: &[u32],
        extent: Extent<'_>,
    ) -> Result<Option<Vec<u32>>, Failure> {
        match self.walk_to_a_cover(start, extent) {
            // A mistake on the way is for the search to find, in its own order.
            Err(failure) if failure.kind == FailureKind::Mistake => Ok(None),
            other => other,
        }
    }

    fn walk_to_a_cover(
        &self,
        start: &[u32],
        extent: Extent<'_>,
    ) -> Result<Option<Vec<u32>>, Failure> {
        let (mut random, places) = (Xoshiro256PlusPlus::seed_from_u64(0), self.model.places.len());
        let (mut walk, mut tried) = (vec![start.to_vec()], 0);
        for _ in 0..STEPS {
            let (mut next, mut successors) = (None, 0);
            self.each_successor(&walk[walk.len() - 1], extent, |state| {
                successors += 1;
                if random.random_range(0..successors) == 0 {
                    next = Some(state.to_vec());
                }
            })?;
            let Some(last) = next else { break };
            let is_covered = |earlier: &Vec<u32>| {
                *earlier != last
                    && earlier[places..] == last[places..]
                    && earlier.iter().zip(&last).all(|(before, after)| before <= after)
            };
            let recent = walk.len().saturating_sub(LONGEST_SEQUENCE);
            let covered = walk[recent..].iter().rposition(is_covered);
            walk.push(last);
            if let Some(first) = covered {
                tried += 1;
                let end = self.repeat(&walk[recent + first..], extent)?;
                if end.is_some() || tried == SEQUENCES_TRIED {
                    return Ok(end);
                }
            }
        }
        Ok(None)
    }

    fn each_successor(
        &self,
        state: &[u32],
        extent: Extent<'_>,
        mut visit: impl FnMut(&[u32]),
    ) -> Result<(), Failure> {
        extent.budget.check()?;
        if !self.has_rates(state, extent, &mut Vec::new())? {
            return Ok(());
        }
        self.each_rate(state, &mut Outcomes::default(), |_, _, next| {
            visit(next);
            Ok(())
        })
    }

    /// The state after as many repetitions of a sequence as there may be states, if all can be played.
    fn repeat(
        &self,
        sequence: &[Vec<u32>],
        extent: Extent<'_>,
    ) -> Result<Option<Vec<u32>>, Failure> {
        let (first, last) = (&sequence[0], &sequence[sequence.len() - 1]);
        let shifted = |state: &[u32], times: u64| -> Option<Vec<u32>> {
            let gains = last.iter().zip(first).map(|(after, before)| u64::from(after - before));
            let tokens = state.iter().zip(gains).map(|(it, gain)| u64::from(*it) + gain * times);
            tokens.map(|it| u32::try_from(it).ok()).collect()
        };
        if !self.conditions_are_monotone(extent, |place| last[place] > first[place]) {
            return Ok(None);
        }
        let mut times = 0;
        while times < extent.max_states {
            let step = if times < PLAYED_IN_FULL { 1 } else { times / 8 };
            times = (times + step).min(extent.max_states);
            for pair in sequence.windows(2) {
                let (Some(from), Some(to)) = (shifted(&pair[0], times), shifted(&pair[1], times))
                else {
                    return Ok(None);
                };
                let mut follows = false;
                self.each_successor(&from, extent, |next| follows |= next == to)?;
                if !follows {
                    return Ok(None);
                }
            }
        }
        Ok(shifted(first, times))
    }

    fn conditions_are_monotone(&self, extent: Extent<'_>, grows: impl Fn(usize) -> bool) -> bool {
        let exprs = &self.model.exprs;
        let monotonicity =
            Monotonicity::new(exprs, |place| Direction { may_rise: grows(place), may_fall: false });
        let queries = self.model.queries.iter().filter(|_| extent.stop.is_some());
        let truths = self.model.transitions.iter().map(|it| it.guard);
        let truths: Vec<_> = truths.chain(queries.filter_map(|it| it.form.awaited())).collect();
        let all = self.model.transitions.iter().flat_map(Transition::exprs).chain(truths.clone());
        let conditions = exprs.reachable(all).into_iter().filter(|id| exprs[*id].is_condition());
        conditions.chain(truths).all(|id| monotonicity.of_truth(id) != Direction::ANY)
    }
}
