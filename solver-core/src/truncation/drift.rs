//! Whether long queues shrink: the net must drift back from ever larger multiples of a walk's way.

use super::outward::Kinds;
use super::probes::{FEW_MARKINGS, Obstacle, Prober, Walker};

/// A place that is this far from the base state may go further.
pub(super) const FAR: f64 = 16.0;
const STEPS: usize = 1024;

/// Its random numbers are apart from those of the probes and the walks.
const STREAM: u64 = (1 << 32) + 1;

/// The multiples lie close together up to this one, since a closed population is unstable only
/// over a stretch of its range.
const CLOSE_UP_TO: f64 = 64.0;

impl Prober<'_> {
    /// Moves the `far` slots of `end` ever further, as long as the places can hold that. Adds to `met`
    /// the kinds of firing that begin only there.
    pub fn expect_drift_back(
        &self,
        end: &[u32],
        far: &[usize],
        most: &[f64],
        met: &mut Kinds,
    ) -> Result<(), Obstacle> {
        let base = |slot: usize| f64::from(self.survey.base[slot]);
        let way = |slot: usize| f64::from(end[slot]) - base(slot);
        let limit = |slot: usize| if way(slot) > 0.0 { most[slot].min(1e9) } else { 0.0 };
        let room = far.iter().map(|it| (limit(*it) - base(*it)) / way(*it)).fold(1e9, f64::min);
        let (mut walker, mut factor) = (self.walker(STREAM), 1.0);
        while factor < room && walker.successors.markings < STEPS * FEW_MARKINGS {
            factor = room.min(factor * if factor < CLOSE_UP_TO { 1.25 } else { 4.0 });
            let mut long = far.to_vec();
            // A queue that grows while another drains must shrink once that one is empty.
            while !long.is_empty() {
                walker.state.copy_from_slice(end);
                for slot in far.iter().copied() {
                    let times = if long.contains(&slot) { factor } else { 0.0 };
                    walker.state[slot] = (base(slot) + times * way(slot)) as u32;
                }
                let drifts = match self.drifts(&mut walker, met) {
                    Ok(Some(drifts)) => drifts,
                    Err(error @ (Obstacle::Failed(_) | Obstacle::NoReturn)) => return Err(error),
                    // Such a state may not be reachable, so a mistake in it means nothing.
                    Ok(None) | Err(_) => break,
                };
                if !long.iter().any(|slot| drifts[*slot] < 0.0) {
                    return Err(Obstacle::NoReturn);
                }
                long.retain(|slot| drifts[*slot] >= 0.0 && way(*slot) > 0.0);
            }
        }
        Ok(())
    }

    /// For each slot, the expected steps of a path away from the base state, which are far less noisy
    /// than the steps that it takes. `None` if the path comes to the awaited condition.
    fn drifts(&self, walker: &mut Walker, met: &mut Kinds) -> Result<Option<Vec<f64>>, Obstacle> {
        let (mut drifts, mut steps) = (vec![0.0; walker.state.len()], 0);
        let start = walker.state.clone();
        while steps < STEPS {
            if self.surrogate.stops_at(&walker.state) {
                return Ok(None);
            }
            self.look(walker)?;
            if steps == 0 {
                self.note_kinds(walker, met);
            }
            let (all, state) = (&walker.successors, &walker.state);
            steps += 1 + all.markings / FEW_MARKINGS;
            let outflow: f64 = all.list.iter().map(|to| to.rate).sum();
            for to in &all.list {
                for (slot, value) in all.changes(to) {
                    let step = self.deviation(slot, value) - self.deviation(slot, state[slot]);
                    drifts[slot] += step * to.rate / outflow;
                }
            }
            let position = walker.draw(|_, to, _| to.rate).ok_or(Obstacle::NoReturn)?;
            // Near the base state the steps even out, so a slot that has come half way is back.
            for (slot, value) in walker.successors.changes(&walker.successors.list[position]) {
                if 2.0 * self.deviation(slot, value) < self.deviation(slot, start[slot]) {
                    drifts[slot] = f64::NEG_INFINITY;
                }
            }
            walker.go_to(position);
        }
        Ok(Some(drifts))
    }
}
