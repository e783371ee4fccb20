//! A batch of replications of one part of a decomposed model: each replication goes through the
//! script's group stages.

use hashbrown::{HashMap, HashSet};
use phasework_model::ids::{PlaceId, TransitionId};
use phasework_model::net::Submodel;
use phasework_model::task::{self, Failure};
use serde::{Deserialize, Serialize};

use super::compiled_net::{CompiledNet, GroupStageContents};
use super::paths::{Recorder, Replay, append_record, mismatch, take_record};
use super::random_timeline::{self, FIRINGS_OF_A_LEADER, Legs};
use super::replication::{Clock, FollowedChanger, Limits, Replication, StageEnd, Timer};
use super::report::BatchReport;
use super::reward_variables::{ProbeState, RewardReading, SimulatedVariables};
use super::{chance, random_of};
use crate::Budget;
use crate::simulation::job::{
    GroupStage, Member, PathSource, PhaseSource, Position, Script, SimulateJob, Summary,
};

/// A member between its group stages. Its places may meanwhile serve another group stage as
/// mirrors; its timers and readings are its own, and stay in the replication.
#[derive(Clone, Serialize, Deserialize)]
struct Suspended {
    stage: u32,
    position: Position,
    exit: StageEnd,
    clock: Clock,
    /// Of its own places, then of the timeline's.
    tokens: Vec<u32>,
    /// Which of these chance has reached. Kept in replication 0 only.
    chancy: Vec<bool>,
}

/// A member in a port.
type Saved = (Suspended, Vec<Timer>, Vec<RewardReading>);

struct ScriptedBatch<'a> {
    script: &'a Script,
    seed: u64,
    needs_end: bool,
    initial: Vec<u32>,
    replication: Replication<'a>,
    suspended: Vec<Suspended>,
    /// For each group stage, its exports in this replication.
    recorders: Vec<Vec<Recorder>>,
    ports: Vec<Vec<u8>>,
}

pub(super) fn simulate(
    model: &Submodel,
    script: &Script,
    job: &SimulateJob,
    inputs: &[&[u8]],
    budget: &Budget,
) -> Result<(Summary, Vec<Vec<u8>>), Failure> {
    let until = script.until.map_or(f64::INFINITY, |input| job.values[input as usize]);
    let variables = SimulatedVariables::new(model, job, until)?;
    let (nets, net_of_group_stage) = nets(model, script, &variables, budget)?;
    let followed =
        |net: &CompiledNet<'_>| random_timeline::followed_changers(model, script, &net.contents);
    let changers: Vec<_> = nets.iter().map(followed).collect::<Result<_, _>>()?;
    let leads = script.group_stages.iter().any(|it| matches!(it.phases, PhaseSource::Leads { .. }));
    let limits = Limits::new(budget, until, false, leads.then_some(FIRINGS_OF_A_LEADER));
    let reporting = script.members.iter().filter(|member| member.reports);
    let queries = reporting.flat_map(|member| member.queries.iter().copied());
    let mut report = BatchReport::new(&variables, queries.collect());
    let recorders = |it: &GroupStage| vec![Recorder::default(); it.exports.len()];
    let mut batch = ScriptedBatch {
        script,
        seed: job.seed,
        needs_end: until.is_infinite(),
        initial: model.initial_marking()?,
        replication: Replication::new(model, &variables, limits),
        suspended: Vec::new(),
        recorders: script.group_stages.iter().map(recorders).collect(),
        ports: vec![Vec::new(); script.ports as usize],
    };

    let mut inputs = inputs.to_vec();
    for number in job.replications.clone() {
        budget.check()?;
        let records: Vec<&[u8]> = inputs.iter_mut().map(take_record).collect::<Result<_, _>>()?;
        batch.suspended = (script.members.iter())
            .map(|member| batch.start(member, &records))
            .collect::<Result<_, _>>()?;
        for (index, net) in net_of_group_stage.iter().enumerate() {
            if let Err(failure) =
                batch.simulate_group_stage(index, (&nets[*net], &changers[*net]), number, &records)
            {
                // The driver reads this before the failures of the receivers, whose paths are cut
                // short.
                return Ok((batch.replication.stopped(job, failure)?, batch.ports));
            }
        }
        batch.fill_ports();
        budget.admit(batch.port_bytes(), "a batch of paths")?;
        let open =
            |variable: usize| batch.replication.readings[variable].status != ProbeState::Closed;
        if let Some(query) = report.queries.iter().find(|query| variables.of(**query).any(open)) {
            let name = &model.queries[query.index()].name;
            return Err(mismatch(&format!("`{name}` looks beyond the last stage")));
        }
        report.add(number, &batch.replication);
    }
    report.summary.port_bytes = batch.port_bytes();
    Ok((report.summary, batch.ports))
}

/// One compiled net for all the group stages that have the same contents, and for each group stage
/// the index of its own.
fn nets<'a>(
    model: &Submodel,
    script: &'a Script,
    variables: &SimulatedVariables,
    budget: &Budget,
) -> Result<(Vec<CompiledNet<'a>>, Vec<usize>), Failure> {
    let mut known: HashMap<GroupStageContents<'a>, usize> = HashMap::new();
    let (mut nets, mut indices) = (Vec::new(), Vec::new());
    for group_stage in &script.group_stages {
        budget.check()?;
        let members = || group_stage.members.iter().map(|member| &script.members[*member as usize]);
        let phases = model.phases.iter().map(|phase| phase.transition);
        let phases = phases.filter(|_| script.changers.is_empty());
        let live: HashSet<TransitionId> = group_stage.live.iter().copied().chain(phases).collect();
        let transitions = members().flat_map(|member| member.transitions.iter().copied());
        let places = members().flat_map(|member| &member.places).chain(&script.timeline);
        let mut contents = GroupStageContents {
            places: places.copied().collect(),
            dormant: transitions.filter(|id| !live.contains(id)).collect(),
            live: live.into_iter().collect(),
            queries: members().flat_map(|member| member.queries.iter().copied()).collect(),
            imports: group_stage.imports.iter().map(|import| &import.channel).collect(),
            exports: group_stage.exports.iter().map(|export| &export.channel).collect(),
        };
        contents.live.sort_by_key(|id| (script.ranks[id.index()], *id));
        let index = *known.entry(contents.clone()).or_insert(nets.len());
        if index == nets.len() {
            let mut net = CompiledNet::new(model, variables, contents, Some(&script.ranks))?;
            random_timeline::stop_at_changers(&mut net, script);
            nets.push(net);
        }
        indices.push(index);
    }
    Ok((nets, indices))
}

fn places<'a>(script: &'a Script, member: &'a Member) -> impl Iterator<Item = usize> {
    member.places.iter().chain(&script.timeline).copied().map(PlaceId::index)
}

fn input<'a>(records: &[&'a [u8]], index: u32) -> Result<&'a [u8], Failure> {
    records.get(index as usize).copied().ok_or_else(|| mismatch("an input is missing"))
}

impl<'a> ScriptedBatch<'a> {
    fn start(&mut self, member: &Member, records: &[&[u8]]) -> Result<Suspended, Failure> {
        let Replication { variables, timers, readings, .. } = &mut self.replication;
        let own_variables = || member.queries.iter().flat_map(|query| variables.of(*query));
        let Some(index) = member.resume_from else {
            member.transitions.iter().for_each(|id| timers[id.index()] = Timer::Idle);
            own_variables().for_each(|k| readings[k] = variables.all[k].first_reading());
            // Chance may reach anything through a timeline that is not fixed.
            own_variables().for_each(|k| readings[k].chancy = !self.script.changers.is_empty());
            let tokens = places(self.script, member).map(|place| self.initial[place]).collect();
            let (position, exit, clock) = (Position::default(), StageEnd::Stage, Clock::START);
            return Ok(Suspended { stage: 0, position, exit, clock, tokens, chancy: Vec::new() });
        };
        let (suspended, its_timers, its_readings): Saved = task::decode(input(records, index)?)?;
        if suspended.tokens.len() != places(self.script, member).count()
            || its_timers.len() != member.transitions.len()
            || its_readings.len() != own_variables().count()
        {
            return Err(mismatch("a saved state is another member's"));
        }
        member.transitions.iter().zip(its_timers).for_each(|(id, it)| timers[id.index()] = it);
        own_variables().zip(its_readings).for_each(|(k, reading)| readings[k] = reading);
        Ok(suspended)
    }

    fn simulate_group_stage(
        &mut self,
        index: usize,
        (net, changers): (&CompiledNet<'a>, &'a [FollowedChanger]),
        number: u64,
        records: &[&[u8]],
    ) -> Result<(), Failure> {
        let (script, replication) = (self.script, &mut self.replication);
        let group_stage = &script.group_stages[index];
        let members =
            || group_stage.members.iter().map(|k| (*k as usize, &script.members[*k as usize]));
        let marking = &mut replication.marking;
        let mut chancy = vec![false; if number == 0 { marking.len() } else { 0 }];
        let (mut exit, mut certain_until) = (StageEnd::Halted, f64::INFINITY);
        let mut position = Position::default();
        for (k, member) in members() {
            let suspended = &self.suspended[k];
            position = suspended.position;
            if suspended.stage != group_stage.stage {
                return Err(mismatch("a member skips or repeats a stage"));
            }
            places(script, member)
                .zip(&suspended.tokens)
                .for_each(|(at, held)| marking[at] = *held);
            places(script, member).zip(&suspended.chancy).for_each(|(at, is)| chancy[at] = *is);
            (exit, replication.clock) = (suspended.exit, suspended.clock);
            certain_until = certain_until.min(suspended.clock.certain_until);
        }
        replication.clock.certain_until = certain_until;

        let (earlier, later) = self.recorders.split_at_mut(index);
        let is_fixed = matches!(group_stage.phases, PhaseSource::Fixed);
        if exit == StageEnd::Stage && (is_fixed || position.stage == group_stage.stage) {
            let path = |source: PathSource| match source {
                PathSource::Input(index) => input(records, index),
                PathSource::GroupStage { group_stage, export } => {
                    Ok(&earlier[group_stage as usize][export as usize].bytes[..])
                }
            };
            let paths = group_stage.imports.iter().map(|import| path(import.source));
            replication.random = random_of(self.seed, group_stage.stream, number);
            std::mem::swap(&mut replication.recorders, &mut later[0]);
            exit = if is_fixed {
                let imports = paths.map(|path| path.map(Replay::new));
                let mut imports: Vec<Replay<'_>> = imports.collect::<Result<_, _>>()?;
                for phase in &replication.model.phases {
                    replication.timers[phase.transition.index()] = Timer::Idle;
                }
                if number == 0 {
                    chance::spread(replication, net, &mut chancy);
                }
                replication.group_stage(net, &mut imports)?
            } else {
                let (source, needs_end) = (&group_stage.phases, self.needs_end);
                let legs = Legs { script, source, net, changers, needs_end };
                legs.run(replication, paths.collect::<Result<_, _>>()?, &mut position)?
            };
            std::mem::swap(&mut replication.recorders, &mut later[0]);
        } else {
            later[0].iter_mut().for_each(|recorder| recorder.bytes.clear());
        }

        for (k, member) in members() {
            let suspended = &mut self.suspended[k];
            (suspended.stage, suspended.exit, suspended.clock) =
                (group_stage.stage + 1, exit, replication.clock);
            suspended.position = position;
            suspended.tokens.clear();
            suspended.tokens.extend(places(script, member).map(|at| replication.marking[at]));
            if number == 0 {
                suspended.chancy = places(script, member).map(|at| chancy[at]).collect();
            }
        }
        // No group stage may see what another left behind.
        let mirrors = net.contents.imports.iter().flat_map(|channel| &channel.watched);
        for place in net.contents.places.iter().chain(mirrors) {
            replication.marking[place.index()] = 0;
        }
        Ok(())
    }

    fn fill_ports(&mut self) {
        for (group_stage, recorders) in self.script.group_stages.iter().zip(&self.recorders) {
            for (export, recorder) in group_stage.exports.iter().zip(recorders) {
                if let Some(port) = export.port {
                    append_record(&mut self.ports[port as usize], &recorder.bytes);
                }
            }
        }
        for (member, suspended) in self.script.members.iter().zip(&self.suspended) {
            let Some(port) = member.save_to else { continue };
            let Replication { variables, timers, readings, .. } = &self.replication;
            let timers: Vec<_> = member.transitions.iter().map(|id| timers[id.index()]).collect();
            let own = member.queries.iter().flat_map(|query| &readings[variables.of(*query)]);
            let saved = (suspended, timers, own.collect::<Vec<_>>());
            append_record(&mut self.ports[port as usize], &task::encode(&saved));
        }
    }

    fn port_bytes(&self) -> u64 {
        self.ports.iter().map(|port| port.len() as u64).sum()
    }
}
