//! One group stage on a timeline that is not known in advance.
//!
//! It is run in *legs*, each up to the next firing of a changer. A path holds one record for each
//! leg, and the leader's paths hold before each the [`PhaseChange`] that ends the leg. So all the
//! group stages of a replication see the same history of phases, and there is no bias.

use hashbrown::HashSet;
use phasework_model::ids::{PlaceId, TransitionId};
use phasework_model::net::{LoweredTransition, Submodel};
use phasework_model::task::{self, Failure};
use serde::{Deserialize, Serialize};

use super::compiled_net::{CompiledNet, GroupStageContents};
use super::job::{PhaseSource, Position, Script, Successor};
use super::paths::{Replay, append_record, mismatch, take_record};
use super::replication::{AwaitedChange, ChangeInstant, FollowedChanger, Replication, StageEnd};

/// A leader that fires more often in one stage may never end it. Its paths would fill the store
/// long before the simulator's usual limit.
pub(super) const FIRINGS_OF_A_LEADER: u64 = 5_000_000;

#[derive(Serialize, Deserialize)]
struct PhaseChange {
    /// Among the script's changers.
    changer: u32,
    at: ChangeInstant,
    next: Position,
    /// Of the timeline's places.
    tokens: Vec<u32>,
}

/// Makes each firing of a changer end a leg.
pub(super) fn stop_at_changers(net: &mut CompiledNet<'_>, script: &Script) {
    for rule in net.rules.iter_mut().filter(|it| script.changers.binary_search(&it.id).is_ok()) {
        rule.ends_stage = true;
        for case in &mut rule.cases {
            case.local = None;
            // The receivers apply its arcs themselves, in one step with the change of phase.
            case.extras.get_or_insert_default().deliveries.clear();
        }
    }
}

/// For each of the script's changers, what it does to a group stage that does not fire it.
pub(super) fn followed_changers(
    model: &Submodel,
    script: &Script,
    contents: &GroupStageContents<'_>,
) -> Result<Vec<FollowedChanger>, Failure> {
    if script.changers.is_empty() {
        return Ok(Vec::new());
    }
    let is_on_timeline = |place: &PlaceId| script.timeline.binary_search(place).is_ok();
    let own: HashSet<u32> =
        contents.places.iter().filter(|it| !is_on_timeline(it)).map(|it| it.0).collect();
    let followed = |id: &TransitionId| {
        let mut effects = LoweredTransition::without_guard(model, *id)?;
        (effects.constant_inputs, effects.variable_inputs) = Default::default();
        for arcs in effects.cases.iter_mut().flat_map(|it| [&mut it.outputs, &mut it.assignments]) {
            let all = std::mem::take(arcs).into_vec().into_iter();
            *arcs = all.filter(|(place, _)| own.contains(place)).collect();
        }
        let timers = contents.live.iter().chain(&contents.dormant).copied();
        let restarts =
            timers.filter(|it| model.transitions[it.index()].timing.restart_on().contains(id));
        Ok(FollowedChanger { effects, restarts: restarts.collect() })
    };
    script.changers.iter().map(followed).collect()
}

/// What one replication of a group stage is run with.
pub(super) struct Legs<'a, 'n> {
    pub script: &'a Script,
    pub source: &'a PhaseSource,
    pub net: &'n CompiledNet<'a>,
    pub changers: &'a [FollowedChanger],
    /// Some measure needs the mission's end.
    pub needs_end: bool,
}

impl<'a> Legs<'a, '_> {
    /// Runs legs until `position` has left the stage. The recorders then hold the whole paths.
    pub fn run(
        &self,
        replication: &mut Replication<'a>,
        mut paths: Vec<&[u8]>,
        position: &mut Position,
    ) -> Result<StageEnd, Failure> {
        if self.needs_end && matches!(self.source, PhaseSource::Endless) {
            return Err(may_never_end());
        }
        let (stage, firings) = (position.stage, replication.firings);
        let mut written = vec![Vec::new(); replication.recorders.len()];
        let exit = loop {
            if let PhaseSource::Follows { import } = *self.source {
                let path = paths.get_mut(import as usize);
                let path = path.ok_or_else(|| mismatch("the leader's path is missing"))?;
                if let Some(change) = task::decode::<Option<PhaseChange>>(take_record(path)?)? {
                    *position = change.next;
                    replication.awaited_change = Some(self.awaited(change)?);
                }
            }
            let legs = paths.iter_mut().map(|path| take_record(path).map(Replay::new));
            let mut imports: Vec<Replay<'_>> = legs.collect::<Result<_, _>>()?;
            let exit = replication.group_stage(self.net, &mut imports)?;
            if replication.awaited_change.take().is_some() && exit != StageEnd::Halted {
                return Err(mismatch("a change of phase was missed"));
            }
            if let PhaseSource::Leads { successors } = self.source {
                let change = self.made(replication, successors.as_deref(), position)?;
                if (change.is_none() && self.needs_end)
                    || replication.firings - firings > FIRINGS_OF_A_LEADER
                {
                    return Err(may_never_end());
                }
                let change = task::encode(&change);
                written.iter_mut().for_each(|path| append_record(path, &change));
            }
            for (path, recorder) in written.iter_mut().zip(&replication.recorders) {
                append_record(path, &recorder.bytes);
            }
            replication.admit_paths(written.iter().map(|path| path.len() as u64).sum())?;
            if exit != StageEnd::Stage || position.stage != stage {
                break exit;
            }
        };
        replication.recorders.iter_mut().zip(written).for_each(|(it, path)| it.bytes = path);
        Ok(exit)
    }

    fn awaited(&self, change: PhaseChange) -> Result<AwaitedChange<'a>, Failure> {
        let changer = self.changers.get(change.changer as usize);
        let changer = changer.ok_or_else(|| mismatch("a change of phase is unknown"))?;
        let places = &self.script.timeline;
        Ok(AwaitedChange { at: change.at, changer, places, tokens: change.tokens })
    }

    /// The change that has ended the leader's leg, if any has.
    fn made(
        &self,
        replication: &mut Replication<'_>,
        successors: Option<&[Successor]>,
        position: &mut Position,
    ) -> Result<Option<PhaseChange>, Failure> {
        let Some((id, at)) = replication.made_change.take() else { return Ok(None) };
        let unforeseen = || mismatch("a change of phase was not foreseen");
        let changer = self.script.changers.binary_search(&id).map_err(|_| unforeseen())? as u32;
        if let Some(all) = successors {
            let firing = (position.occurrence, changer, at.case);
            let found = all.binary_search_by_key(&firing, |it| (it.from, it.changer, it.case));
            *position = all[found.map_err(|_| unforeseen())?].to;
        }
        let tokens = self.script.timeline.iter().map(|it| replication.marking[it.index()]);
        Ok(Some(PhaseChange { changer, at, next: *position, tokens: tokens.collect() }))
    }
}

fn may_never_end() -> Failure {
    Failure::unsolved("in one replication a phase seems never to end")
}
