//! A decomposed model laid out over its timeline. A *group stage* is one group of entities in one
//! stage.

use phasework_model::ids::{EntityId, PhaseId, QueryId, TransitionId};
use phasework_solver_core::simulation::job::Channel;

use super::algorithms::TaskPlan;
use super::ownership::{Ownership, sorted};
use super::stage_graph::{EntityGroup, EntitySet, Splitting, StageGraph};
use super::timeline::{FixedTimeline, Timeline};

/// Ordered by stage, and within a stage senders first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct GroupStageId {
    pub stage: usize,
    pub group: usize,
}

/// One value for each group stage.
#[derive(Debug, Default)]
pub(crate) struct PerGroupStage<T>(Vec<Vec<T>>);

impl<T> std::ops::Index<GroupStageId> for PerGroupStage<T> {
    type Output = T;

    fn index(&self, group_stage: GroupStageId) -> &T {
        &self.0[group_stage.stage][group_stage.group]
    }
}

impl<T> std::ops::IndexMut<GroupStageId> for PerGroupStage<T> {
    fn index_mut(&mut self, group_stage: GroupStageId) -> &mut T {
        &mut self.0[group_stage.stage][group_stage.group]
    }
}

#[derive(Debug)]
pub(crate) struct Decomposition {
    pub entity_set: EntitySet,
    pub timeline: Timeline,
    pub splitting: Splitting,
    /// Where a timeline that does not end is cut off.
    pub until: Option<f64>,
    pub stage_graphs: Vec<StageGraph>,
    /// Each stage's graph.
    pub stage_graph_of: Vec<usize>,
    /// The group stages that some query depends on.
    pub needed: PerGroupStage<bool>,
    pub tasks: Vec<TaskPlan>,
    /// Why anything in it is merged or approximated.
    pub notes: Vec<String>,
}

impl Decomposition {
    /// Without tasks. The graphs come with the one that each stage has.
    pub fn new(
        entity_set: EntitySet,
        timeline: Timeline,
        splitting: Splitting,
        until: Option<f64>,
        (stage_graphs, stage_graph_of): (Vec<StageGraph>, Vec<usize>),
    ) -> Self {
        let (needed, tasks, notes) = Default::default();
        Self {
            entity_set,
            timeline,
            splitting,
            until,
            stage_graphs,
            stage_graph_of,
            needed,
            tasks,
            notes,
        }
    }

    /// That of entities which pass means.
    pub fn fixed_timeline(&self) -> &FixedTimeline {
        self.timeline.fixed().expect("means pass only on a fixed timeline")
    }

    pub fn find_needed(&mut self) {
        let (mut needed, mut pending) = (self.per_group_stage(false), self.final_group_stages());
        while let Some(group_stage) = pending.pop() {
            if !std::mem::replace(&mut needed[group_stage], true) {
                pending.extend(self.before(group_stage));
                pending.extend(self.imports(group_stage).map(|(sender, _)| sender));
            }
        }
        self.needed = needed;
    }

    pub fn entities(&self) -> Vec<EntityId> {
        self.entity_set.members.iter().filter_map(|member| member.entity).collect()
    }

    pub fn queries(&self) -> Vec<QueryId> {
        sorted(self.entity_set.members.iter().flat_map(|member| &member.queries).copied())
    }

    pub fn stages(&self) -> usize {
        self.stage_graph_of.len()
    }

    pub fn per_group_stage<T: Clone>(&self, value: T) -> PerGroupStage<T> {
        let of_stage = |stage| vec![value.clone(); self.stage_graph(stage).groups.len()];
        PerGroupStage((0..self.stages()).map(of_stage).collect())
    }

    pub fn stage_graph(&self, stage: usize) -> &StageGraph {
        &self.stage_graphs[self.stage_graph_of[stage]]
    }

    pub fn group(&self, group_stage: GroupStageId) -> &EntityGroup {
        &self.stage_graph(group_stage.stage).groups[group_stage.group]
    }

    pub fn group_stage_of(&self, member: usize, stage: usize) -> GroupStageId {
        GroupStageId { stage, group: self.stage_graph(stage).group_of[member] }
    }

    pub fn group_stage_of_entity(
        &self,
        entity: Option<EntityId>,
        stage: usize,
    ) -> Option<GroupStageId> {
        Some(self.group_stage_of(self.entity_set.position(entity?)?, stage))
    }

    /// The needed group stages, in order.
    pub fn group_stages(&self) -> impl Iterator<Item = GroupStageId> + '_ {
        let of_stage = |stage| {
            (0..self.stage_graph(stage).groups.len())
                .map(move |group| GroupStageId { stage, group })
        };
        (0..self.stages()).flat_map(of_stage).filter(|group_stage| self.needed[*group_stage])
    }

    fn has_queries(&self, member: usize) -> bool {
        !self.entity_set.members[member].queries.is_empty()
    }

    /// The last group stages of the members that have queries.
    pub fn final_group_stages(&self) -> Vec<GroupStageId> {
        let members = (0..self.entity_set.members.len()).filter(|member| self.has_queries(*member));
        sorted(members.map(|member| self.group_stage_of(member, self.stages() - 1)))
    }

    /// Whether the group stage ends with final measures.
    pub fn reports(&self, group_stage: GroupStageId) -> bool {
        group_stage.stage + 1 == self.stages()
            && self.group(group_stage).members.iter().any(|member| self.has_queries(*member))
    }

    /// Its members' group stages in the stage before.
    pub fn before(&self, group_stage: GroupStageId) -> impl Iterator<Item = GroupStageId> + '_ {
        let members = self.group(group_stage).members.iter();
        members.filter_map(move |member| {
            Some(self.group_stage_of(*member, group_stage.stage.checked_sub(1)?))
        })
    }

    /// A member's group stage in the stage after, if that is needed.
    pub fn next(&self, member: usize, stage: usize) -> Option<GroupStageId> {
        (stage + 1 < self.stages())
            .then(|| self.group_stage_of(member, stage + 1))
            .filter(|group_stage| self.needed[*group_stage])
    }

    /// Each sender, with what it passes.
    pub fn imports(&self, to: GroupStageId) -> impl Iterator<Item = (GroupStageId, &Channel)> {
        let imports = self.group(to).imports.iter();
        imports.map(move |(group, channel)| (GroupStageId { group: *group, ..to }, channel))
    }

    /// Each needed receiver, with what passes to it.
    pub fn exports(&self, from: GroupStageId) -> impl Iterator<Item = (GroupStageId, &Channel)> {
        let exports = self.group(from).exports.iter();
        let all = exports.map(move |(group, it)| (GroupStageId { group: *group, ..from }, it));
        all.filter(|(to, _)| self.needed[*to])
    }

    pub fn sends(&self, group_stage: GroupStageId) -> bool {
        self.exports(group_stage).next().is_some()
    }

    /// The group stages that send, in order.
    pub fn senders(&self) -> impl Iterator<Item = GroupStageId> {
        self.group_stages().filter(|group_stage| self.sends(*group_stage))
    }

    pub fn members_of(&self, group_stages: &[GroupStageId]) -> Vec<usize> {
        sorted(group_stages.iter().flat_map(|it| &self.group(*it).members).copied())
    }

    pub fn entities_of(&self, group_stages: &[GroupStageId]) -> Vec<EntityId> {
        let members = self.members_of(group_stages).into_iter();
        members.filter_map(|member| self.entity_set.members[member].entity).collect()
    }

    /// What some group stages are called.
    pub fn label(&self, ownership: &Ownership, group_stages: &[GroupStageId]) -> String {
        let entities = self.entities_of(group_stages);
        let members = self.members_of(group_stages);
        match entities.is_empty() && members.last() != self.entity_set.timeline.as_ref() {
            true => "measures".to_owned(),
            false => ownership.label(&entities),
        }
    }

    /// Member by member.
    pub fn queries_of(&self, group_stages: &[GroupStageId]) -> Vec<QueryId> {
        let members = self.members_of(group_stages).into_iter();
        members.flat_map(|member| &self.entity_set.members[member].queries).copied().collect()
    }

    /// Phase by phase, the entities that are solved as one, and why.
    pub fn merges(&self) -> impl Iterator<Item = (Option<PhaseId>, Vec<EntityId>, &str)> {
        self.timeline.with_phases(&self.stage_graph_of).into_iter().flat_map(
            move |(phase, graph)| {
                self.stage_graphs[graph].groups.iter().filter_map(move |group| {
                    let members =
                        group.members.iter().map(|member| &self.entity_set.members[*member]);
                    let entities: Vec<EntityId> =
                        members.filter_map(|member| member.entity).collect();
                    (entities.len() > 1).then_some((phase, entities, group.why_one()))
                })
            },
        )
    }

    /// A member's transitions that are live in any stage.
    pub fn transitions_of(&self, ownership: &Ownership, member: usize) -> Vec<TransitionId> {
        let all = match self.entity_set.members[member].entity {
            Some(entity) => &ownership.transitions_of[entity.index()],
            None => &ownership.changers,
        };
        let is_live = |id: &TransitionId| {
            self.entity_set.owner(ownership, *id) == Some(member)
                && self.stage_graphs.iter().any(|stage_graph| {
                    stage_graph.groups[stage_graph.group_of[member]].live.binary_search(id).is_ok()
                })
        };
        all.iter().copied().filter(is_live).collect()
    }
}
