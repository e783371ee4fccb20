//! Changes of phase on a timeline that is not known in advance: the leader of a stage makes them,
//! and the other group stages take them at the same point of the same instant.

use phasework_model::ids::{PlaceId, TransitionId};
use phasework_model::net::{Checked, LoweredTransition};
use serde::{Deserialize, Serialize};

use super::{Replication, StageEnd, Timer, imports};
use crate::compile::Compiled;
use crate::simulation::compiled_net::CompiledNet;
use crate::simulation::compiled_net::rule::{CompiledCase, SimulatedRule};
use crate::simulation::paths::{EventOrder, Replay, mismatch};

/// When a changer fired, and by which case.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(in crate::simulation) struct ChangeInstant {
    pub case: u32,
    time: f64,
    residue: f64,
    /// The key of its cascade.
    priority: f64,
    rank: u32,
}

/// What a changer's firing does to a group stage that follows it.
pub(in crate::simulation) struct FollowedChanger {
    /// With no inputs, and only the arcs to the members' places.
    pub effects: LoweredTransition<Compiled>,
    pub restarts: Vec<TransitionId>,
}

/// The change of phase at which a group stage is to stop.
pub(in crate::simulation) struct AwaitedChange<'a> {
    pub at: ChangeInstant,
    pub changer: &'a FollowedChanger,
    /// The timeline's places, with their tokens afterwards.
    pub places: &'a [PlaceId],
    pub tokens: Vec<u32>,
}

impl ChangeInstant {
    fn key(self) -> EventOrder {
        EventOrder { priority: self.priority, rank: self.rank }
    }
}

impl Replication<'_> {
    /// A rule that ends the group stage has fired.
    #[cold]
    pub(super) fn note_change(&mut self, rule: &SimulatedRule, case: &CompiledCase) {
        let case = rule.cases.iter().take_while(|it| !std::ptr::eq(*it, case)).count() as u32;
        let EventOrder { priority, rank } = self.cascade.key;
        let (time, residue) = (self.clock.now, self.clock.residue);
        self.made_change = Some((rule.id, ChangeInstant { case, time, residue, priority, rank }));
        self.is_stopped = true;
    }

    /// The time of the next imported cascade. The awaited change comes after all of them.
    #[inline]
    pub(super) fn next_import(&self, imports: &[Replay<'_>]) -> f64 {
        match (imports::next_time(imports), &self.awaited_change) {
            (f64::INFINITY, Some(change)) => change.at.time,
            (time, _) => time,
        }
    }

    /// The key of the awaited change, if nothing else is to be imported and it is due.
    pub(super) fn due_change(&self, imports: &[Replay<'_>]) -> Option<EventOrder> {
        let at = self.awaited_change.as_ref()?.at;
        let is_due = at.time <= self.instant_end && imports::next_time(imports) == f64::INFINITY;
        is_due.then(|| at.key())
    }

    /// Ends a group stage that `is_stopped`.
    #[cold]
    pub(super) fn stop(
        &mut self,
        net: &CompiledNet<'_>,
        imports: &mut [Replay<'_>],
    ) -> Checked<StageEnd> {
        if let Some(AwaitedChange { at, changer, places, tokens }) = self.awaited_change.take() {
            (self.clock.now, self.clock.residue) = (at.time, at.residue);
            let case = changer.effects.cases.get(at.case as usize);
            let case = case.ok_or_else(|| mismatch("a change of phase has an unknown case"))?;
            if !(case.outputs.is_empty() && case.assignments.is_empty()) {
                let before = self.marking.clone();
                changer.effects.fire(self.model, case, &before, &mut self.marking)?;
            }
            changer.restarts.iter().for_each(|id| self.timers[id.index()] = Timer::Idle);
            places.iter().zip(tokens).for_each(|(at, held)| self.marking[at.index()] = held);
            self.count_phase_tokens();
        }
        self.end_stage(net, imports)
    }
}
