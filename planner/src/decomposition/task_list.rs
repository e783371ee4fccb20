//! Lists the tasks that a run is expected to have, for `plan`.

use std::sync::Arc;

use indexmap::IndexSet;
use phasework_model::ids::{EntityId, MeasureId, PhaseId, QueryId};
use phasework_model::request::{Algorithm, Engine, Settings};
use phasework_model::results::{PhasePlan, PlannedTask};

use super::ModelAnalysis;
use super::algorithms::TaskPlan;
use super::choices::{Cause, ChoiceWriter, SolvedNet};
use super::cuts::Cuts;
use super::dependencies::{Dependencies, Vertex};
use super::ownership::{Ownership, sorted};
use super::split::{self, SplitPiece};
use super::stage_graph::Splitting;
use super::stages::{Decomposition, GroupStageId};
use super::steps::{self, Unit};

/// The numeric attempts on a unit's coupled entities.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Attempts {
    Due,
    /// They are listed, and the unit is what they are expected to leave.
    Listed,
    RuledOut,
}

pub(super) struct PlanWriter<'a> {
    pub analysis: &'a ModelAnalysis,
    pub ownership: &'a Ownership,
    pub settings: &'a Settings,
    pub choices: ChoiceWriter<'a>,
    /// Only a plan file needs them.
    pub cuts: Option<Cuts>,
    pub phases: Vec<PhasePlan>,
    pub tasks: Vec<PlannedTask>,
    pub notes: IndexSet<String>,
    /// The task that gives each query.
    pub solver_of: Vec<Option<usize>>,
}

impl PlanWriter<'_> {
    /// The tasks whose measures a unit reads, and those measures' names.
    pub fn connection_inputs(
        &self,
        unit: &Unit,
        unknowns: &[MeasureId],
    ) -> (Vec<usize>, Vec<String>) {
        let settled = unit.connections.iter().filter(|id| !unknowns.contains(id));
        let settled = settled.map(|id| Vertex::Measure(*id));
        let used = self.analysis.dependencies.used_by(settled, Vertex::is_value);
        let mut needs =
            sorted(used.into_iter().filter_map(|item| self.solver_of[item.query()?.index()]));
        let implied = sorted(needs.iter().flat_map(|need| self.tasks[*need].needs.iter().copied()));
        needs.retain(|need| implied.binary_search(need).is_err());
        let names = unit.connections.iter().map(|id| self.ownership.net[*id].name.clone());
        (needs, names.collect())
    }

    fn names(&self, entities: &[EntityId]) -> Vec<String> {
        entities.iter().map(|id| self.ownership.name(*id).to_owned()).collect()
    }

    fn push(&mut self, mut task: PlannedTask, queries: &[QueryId]) {
        queries.iter().for_each(|query| self.solver_of[query.index()] = Some(self.tasks.len()));
        let outputs: IndexSet<&str> =
            queries.iter().map(|query| self.ownership.listed_name(*query)).collect();
        task.outputs.extend(outputs.into_iter().map(str::to_owned));
        task.measures = !queries.is_empty();
        self.tasks.push(task);
    }

    /// A task for entities that are one net in all phases.
    fn one_net(&mut self, net: SolvedNet<'_>, entities: &[EntityId], queries: &[QueryId]) {
        // A lowered net may have an entity of its own making.
        let (mut entities, names) = (entities.to_vec(), &self.ownership.names);
        entities.retain(|id| names.get(id.index()) == net.ownership.names.get(id.index()));
        // What the timeline alone decides, such as an average's divisor, is no entity's submodel.
        if entities.is_empty() && !names.is_empty() {
            return;
        }
        let mut task = PlannedTask::default();
        task.entities = self.names(&entities);
        let phases = self.phases.iter().take(self.ownership.net.phases.len());
        task.phases = phases.map(|phase| phase.name.clone()).collect();
        self.push(task, queries);
    }

    /// Entities that cannot be solved apart.
    pub fn closed(
        &mut self,
        net: SolvedNet<'_>,
        entities: &[EntityId],
        queries: &[QueryId],
        reason: &Arc<str>,
    ) {
        if let Some(cuts) = &mut self.cuts {
            cuts.closed(net.ownership, self.settings, entities, reason);
        }
        let first = self.tasks.len();
        self.choices.closed(net, entities, queries);
        self.one_net(net, entities, queries);
        if let Some(task) = self.tasks.get(first).filter(|task| task.entities.len() > 1) {
            self.phases.iter_mut().for_each(|phase| phase.groups.push(task.entities.clone()));
        }
    }

    /// A unit of several entities.
    pub fn unit(
        &mut self,
        net: SolvedNet<'_>,
        all: &Dependencies,
        unit: &Unit,
        attempts: Attempts,
    ) {
        if attempts == Attempts::Due && self.settings.engine == Engine::Numeric {
            let (left, _) = self.attempts(net, &unit.entities, &unit.queries);
            return self.rest(net, all, &left);
        }
        let split = split::split(net.ownership, unit, self.settings, net.constants);
        self.notes.extend(split.notes);
        for piece in &split.pieces {
            let decomposition = match piece {
                SplitPiece::Closed { entities, queries, reason, .. } => {
                    self.closed(net, entities, queries, reason);
                    continue;
                }
                SplitPiece::Open(decomposition) => decomposition,
            };
            let (entities, queries) = (decomposition.entities(), decomposition.queries());
            if decomposition.splitting != Splitting::Paths {
                self.choices.by_means(net, decomposition);
            } else if attempts == Attempts::Due {
                let (left, untried) = self.attempts(net, &entities, &queries);
                self.choices.by_paths(&entities, &untried, Cause::Size);
                if left.len() < queries.len() {
                    self.rest(net, all, &left);
                    continue;
                }
            } else if attempts == Attempts::RuledOut {
                self.choices.by_paths(&entities, &queries, Cause::Settings);
            }
            if let Some(cuts) = &mut self.cuts {
                cuts.open(net.ownership, self.settings, decomposition);
            }
            self.decomposition(decomposition);
        }
    }

    /// Lists the attempts that seem to fit. Gives the other queries, and those that are not tried.
    fn attempts(
        &mut self,
        net: SolvedNet<'_>,
        entities: &[EntityId],
        queries: &[QueryId],
    ) -> (Vec<QueryId>, Vec<QueryId>) {
        let (fitting, untried) = self.choices.attempts(net, entities, queries);
        fitting.iter().for_each(|it| self.one_net(net, &it.ancestors.entities, &it.queries));
        if let Some(cuts) = &mut self.cuts {
            cuts.numeric.extend(fitting.iter().flat_map(|it| &it.ancestors.entities));
        }
        let listed = sorted(fitting.into_iter().flat_map(|it| it.queries));
        (queries.iter().copied().filter(|id| listed.binary_search(id).is_err()).collect(), untried)
    }

    fn rest(&mut self, net: SolvedNet<'_>, all: &Dependencies, queries: &[QueryId]) {
        if !queries.is_empty() {
            self.unit(net, all, &steps::unit_of(all, queries), Attempts::Listed);
        }
    }

    fn decomposition(&mut self, decomposition: &Decomposition) {
        let settings = self.settings;
        self.notes.extend(decomposition.notes.iter().cloned());
        let first = self.tasks.len();
        decomposition.tasks.iter().for_each(|task| self.open(decomposition, task, first));
        let merges = decomposition.merges().map(|(phase, entities, _)| (phase, entities));
        for (phase, entities) in merges.collect::<IndexSet<_>>() {
            let names = self.names(&entities);
            self.phases[phase.map_or(0, PhaseId::index)].groups.push(names);
        }
        let note = if decomposition.splitting == Splitting::IteratedMeans {
            "entities that feed each other are iterated to a fixed point"
        } else if decomposition.splitting == Splitting::Means
            && settings.algorithm == Algorithm::Resume
        {
            "only `paths` resumes: these tasks start from time zero, as under `optimized`"
        } else {
            return;
        };
        self.notes.insert(note.to_owned());
    }

    fn open(&mut self, decomposition: &Decomposition, plan: &TaskPlan, first: usize) {
        let ownership = self.ownership;
        let phases = |at: &GroupStageId| {
            let phases = decomposition.timeline.phases(at.stage).into_iter().flatten();
            Vec::from_iter(phases.map(|id| ownership.phase_name(id)))
        };
        let group = |group_stage: GroupStageId| decomposition.label(ownership, &[group_stage]);
        let relation = |(from, to): (GroupStageId, GroupStageId)| match &phases(&from)[..] {
            [] => format!("{} -> {}", group(from), group(to)),
            phases => format!("{} -> {} ({})", group(from), group(to), phases.join(", ")),
        };
        let distinct = |texts: IndexSet<String>| texts.into_iter().collect::<Vec<_>>();
        let imports = |to| decomposition.imports(to).map(move |(from, _)| (from, to));
        let exports = |from| decomposition.exports(from).map(move |(to, _)| (from, to));
        let own = || plan.group_stages.iter();
        let inputs = own().copied().flat_map(imports).filter(|(from, _)| !plan.covers(*from));

        let mut task = PlannedTask::default();
        task.entities = self.names(&decomposition.entities_of(&plan.group_stages));
        task.phases = distinct(own().flat_map(phases).map(str::to_owned).collect());
        task.inputs = distinct(inputs.map(relation).collect());
        task.outputs =
            distinct(plan.sends.iter().copied().flat_map(exports).map(relation).collect());
        task.iterated = decomposition.splitting == Splitting::IteratedMeans;
        if !task.iterated {
            task.needs = plan.needs.iter().map(|need| first + need).collect();
        }
        self.push(task, &decomposition.queries_of(&plan.reports));
    }
}
