//! Writes the simulator's script for each task of a model that is split by `paths`.

use std::collections::BTreeMap;

use hashbrown::HashMap;
use phasework_model::ids::{EntityId, PlaceId};
use phasework_solver_core::simulation::job::{
    self as script, Channel, Export, Import, PathSource, PhaseSource, Script,
};
use phasework_solver_core::task::Prepared;

use super::algorithms::TaskPlan;
use super::extract::{self, Extract, Selection, SubmodelOrigin};
use super::ownership::{Ownership, sorted};
use super::stages::{Decomposition, GroupStageId};

pub(crate) struct Scripted {
    pub extract: Extract,
    /// For each input of the script: an earlier task, and one of its ports.
    pub inputs: Vec<(usize, u32)>,
}

/// What a port holds.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Content {
    Paths {
        from: GroupStageId,
        to: GroupStageId,
    },
    /// A member's state as it enters a stage.
    State {
        member: usize,
        stage: usize,
    },
}

/// The random stream of some entities in one stage. It goes by their names, so that it does not
/// change with the algorithm or with what else is solved.
pub(crate) fn stream(ownership: &Ownership, entities: &[EntityId], stage: usize) -> u64 {
    let mut hasher = blake3::Hasher::new();
    for entity in entities {
        hasher.update(ownership.name(*entity).as_bytes()).update(&[0]);
    }
    let hash = hasher.update(&(stage as u64).to_le_bytes()).finalize();
    hash.as_bytes()[..8].iter().fold(0, |stream, byte| stream << 8 | u64::from(*byte))
}

/// A timeline's cut-off is the input after those of the submodel.
pub(crate) fn write(
    ownership: &Ownership,
    decomposition: &Decomposition,
    resume: bool,
) -> Vec<Scripted> {
    let ports = &mut HashMap::new();
    let scripted = |(index, task)| {
        let (inputs, filled) = (Vec::new(), 0);
        ScriptWriter { ownership, decomposition, task, index, ports, inputs, filled }.write(resume)
    };
    decomposition.tasks.iter().enumerate().map(scripted).collect()
}

struct ScriptWriter<'a> {
    ownership: &'a Ownership,
    decomposition: &'a Decomposition,
    task: &'a TaskPlan,
    /// The task's position.
    index: usize,
    ports: &'a mut HashMap<Content, (usize, u32)>,
    inputs: Vec<(usize, u32)>,
    filled: u32,
}

impl ScriptWriter<'_> {
    fn write(mut self, resume: bool) -> Scripted {
        let Self { ownership, decomposition, task: TaskPlan { group_stages, .. }, .. } = self;
        let members = decomposition.members_of(group_stages);
        let entities = &decomposition.entities_of(group_stages);
        let owned = members.iter().flat_map(|it| decomposition.transitions_of(ownership, *it));
        let (transitions, queries) = (&sorted(owned), &decomposition.queries_of(group_stages));
        let (mut places, mut named) = (decomposition.timeline.places().to_vec(), Vec::new());
        let transfers = |at| decomposition.imports(at).chain(decomposition.exports(at));
        for (_, channel) in group_stages.iter().copied().flat_map(transfers) {
            places.extend(channel.delivered.iter().chain(&channel.watched));
            named.extend(&channel.fired);
        }
        let changers = decomposition.timeline.random().map_or(&[][..], |_| &ownership.changers);
        let followed = changers.iter().copied().filter(|id| transitions.binary_search(id).is_err());
        let followed = &Vec::from_iter(followed);
        let selection =
            Selection { entities, places, transitions, followed, named, queries, exprs: &[] };
        let (submodel, origin) = extract::cut(ownership, selection);

        let mut spans: BTreeMap<usize, [GroupStageId; 2]> = BTreeMap::new();
        for group_stage in group_stages {
            for member in &decomposition.group(*group_stage).members {
                spans.entry(*member).or_insert([*group_stage; 2])[1] = *group_stage;
            }
        }
        let member = |(member, span)| self.member(member, span, resume, &origin);
        let script = Script {
            members: spans.into_iter().map(member).collect(),
            group_stages: self.group_stages(&members, &origin),
            timeline: local_places(&origin, decomposition.timeline.places()),
            changers: changers.iter().map(|id| origin.transition(*id)).collect(),
            ranks: origin.transitions.iter().map(|id| id.0).collect(),
            until: decomposition.until.map(|_| origin.inputs.len() as u32),
            ports: self.filled,
        };
        let label = match entities[..] {
            [] if members.last() != decomposition.entity_set.timeline.as_ref() => {
                "measures across entities".to_owned()
            }
            _ => ownership.label(entities),
        };
        let prepared = Prepared::with_data(&label, submodel, &script);
        Scripted { extract: Extract { prepared, origin }, inputs: self.inputs }
    }

    fn member(
        &mut self,
        member: usize,
        [first, last]: [GroupStageId; 2],
        resume: bool,
        origin: &SubmodelOrigin,
    ) -> script::Member {
        let entity_set = &self.decomposition.entity_set.members[member];
        let places =
            entity_set.entity.map_or(&[][..], |entity| &self.ownership.places_of[entity.index()]);
        let transitions = self.decomposition.transitions_of(self.ownership, member);
        let goes_on = self.decomposition.next(member, last.stage).filter(|_| resume);
        script::Member {
            places: local_places(origin, places),
            transitions: transitions.into_iter().map(|id| origin.transition(id)).collect(),
            queries: entity_set.queries.iter().map(|id| origin.query(*id)).collect(),
            resume_from: (first.stage > 0)
                .then(|| self.read(Content::State { member, stage: first.stage })),
            save_to: goes_on.map(|next| self.fill(Content::State { member, stage: next.stage })),
            reports: self.task.reports.contains(&last),
        }
    }

    fn group_stages(
        &mut self,
        members: &[usize],
        origin: &SubmodelOrigin,
    ) -> Vec<script::GroupStage> {
        let Self { ownership, decomposition, task, .. } = *self;
        let local = |channel: &Channel| Channel {
            delivered: local_places(origin, &channel.delivered),
            watched: local_places(origin, &channel.watched),
            fired: channel.fired.iter().map(|id| origin.transition(*id)).collect(),
        };
        let (mut within, mut written) = (HashMap::new(), Vec::new());
        for own in task.group_stages.iter().copied() {
            let (mut imports, mut exports) = (Vec::new(), Vec::new());
            for (from, channel) in decomposition.imports(own) {
                let content = Content::Paths { from, to: own };
                let source = within.get(&content).copied();
                let source = source.unwrap_or_else(|| PathSource::Input(self.read(content)));
                imports.push(Import { channel: local(channel), source });
            }
            let sends = task.sends.binary_search(&own).is_ok();
            let receivers = decomposition.exports(own);
            for (to, channel) in receivers.filter(|(to, _)| sends || task.covers(*to)) {
                let content = Content::Paths { from: own, to };
                let (group_stage, export) = (written.len() as u32, exports.len() as u32);
                within.insert(content, PathSource::GroupStage { group_stage, export });
                let port = sends.then(|| self.fill(content));
                exports.push(Export { channel: local(channel), port });
            }
            let group = decomposition.group(own);
            let position = |member| members.partition_point(|other| other < member) as u32;
            written.push(script::GroupStage {
                stage: own.stage as u32,
                members: group.members.iter().map(position).collect(),
                live: group.live.iter().map(|id| origin.transition(*id)).collect(),
                stream: stream(ownership, &decomposition.entities_of(&[own]), own.stage),
                imports,
                exports,
                phases: self.phase_source(own),
            });
        }
        written
    }

    fn phase_source(&self, own: GroupStageId) -> PhaseSource {
        let decomposition = self.decomposition;
        let Some(timeline) = decomposition.timeline.random() else { return PhaseSource::Fixed };
        let Some(leader) = decomposition.stage_graph(own.stage).leader else {
            return PhaseSource::Endless;
        };
        match decomposition.imports(own).position(|(from, _)| from.group == leader) {
            Some(import) => PhaseSource::Follows { import: import as u32 },
            None => {
                PhaseSource::Leads { successors: timeline.stages[own.stage].successors.clone() }
            }
        }
    }

    fn read(&mut self, content: Content) -> u32 {
        self.inputs.push(self.ports[&content]);
        self.inputs.len() as u32 - 1
    }

    fn fill(&mut self, content: Content) -> u32 {
        self.ports.insert(content, (self.index, self.filled));
        self.filled += 1;
        self.filled - 1
    }
}

fn local_places(origin: &SubmodelOrigin, places: &[PlaceId]) -> Vec<PlaceId> {
    places.iter().map(|place| origin.place(*place)).collect()
}
