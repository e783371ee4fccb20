//! State spaces that are too large, and which places make them so.

use phasework_model::ids::TransitionId;
use phasework_model::task::Failure;

use super::{Explorer, Extent, States};

/// Follows the number in every message about the limit on states. Reasons reach the planner as
/// text, so this is also how such a message is recognised.
pub(crate) const STATE_LIMIT: &str = " (setting `max_states`)";

impl Explorer<'_> {
    /// In a breadth-first numbering, an unbounded place keeps reaching new heights to the last.
    #[cold]
    pub(super) fn too_many_states(&self, states: &States, max_states: u64) -> Failure {
        let early = states.largest(states.len().div_ceil(4));
        self.name_growth(&early, &states.largest(states.len()), max_states)
    }

    /// Fails if far more states than are allowed lie beyond those so far, as shown by a sequence of
    /// firings that can be repeated or by a sample.
    pub(super) fn refuse_early(&self, states: &States, extent: Extent<'_>) -> Result<(), Failure> {
        let mut start = vec![0; self.width];
        states.read(states.len() - 1, &mut start);
        if let Some(end) = self.far_beyond(&start, extent)? {
            return Err(self.name_growth(&start, &end, extent.max_states));
        }
        states.read(0, &mut start);
        match self.is_far_too_large(&start, extent)? {
            true => Err(self.too_many_states(states, extent.max_states)),
            false => Ok(()),
        }
    }

    /// Whether exploration goes on from a state by its rates.
    pub(super) fn has_rates(
        &self,
        state: &[u32],
        extent: Extent<'_>,
        timers: &mut Vec<TransitionId>,
    ) -> Result<bool, Failure> {
        if self.is_over(state) || extent.stop.map_or(Ok(false), |stop| stop(state))? {
            return Ok(false);
        }
        self.timers(state, timers)?;
        Ok(match timers[..] {
            _ if !extent.fire_timers => true,
            [timer] => self.rules[timer.index()].is_lasting_timer(),
            _ => timers.is_empty(),
        })
    }

    fn name_growth(&self, early: &[u32], late: &[u32], max_states: u64) -> Failure {
        const SHOWN: usize = 6;
        let mut growing: Vec<usize> =
            (0..self.model.places.len()).filter(|&p| late[p] > early[p].max(1)).collect();
        growing.sort_by_key(|&place| std::cmp::Reverse(late[place]));
        let limit = format!("the state space has more than {max_states} states{STATE_LIMIT}");
        let Some(&fastest) = growing.first() else {
            return Failure::unsolved(format!("{limit}, though no place is growing"));
        };
        let named = growing.iter().take(SHOWN).map(|&place| {
            format!("`{}` (up to {} tokens)", self.model.places[place].name, late[place])
        });
        let named = named.collect::<Vec<_>>().join(", ");
        let more = if growing.len() > SHOWN { " and others" } else { "" };
        Failure::unsolved(format!("{limit}; places that were still growing: {named}{more}"))
            .at(self.model.places[fastest].span)
    }
}
