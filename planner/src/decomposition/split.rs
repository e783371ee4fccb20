//! Splits a unit of several entities into pieces, given the values of its parameters.

use indexmap::IndexMap;
use petgraph::Direction::Incoming;
use phasework_model::ids::{EntityId, QueryId, TransitionId};
use phasework_model::net::{INSTANT_TOLERANCE, Time};
use phasework_model::request::{Algorithm, Conduit, Cycles, Engine, Settings};

use super::activity::{Activity, ActivityAnalysis, Constants};
use super::graph::Digraph;
use super::ownership::{Ownership, sorted};
use super::stage_graph::{EntitySet, Splitting, StageGraph, StageMember};
use super::stages::Decomposition;
use super::steps::Unit;
use super::timeline::{FixedTimeline, MAX_STAGES};

/// The most group stages that all the tasks of one decomposition may have between them.
const MAX_GROUP_STAGES: usize = 5_000_000;

pub(crate) enum SplitPiece {
    /// Entities that receive nothing from any other, solved as one net.
    Closed { entities: Vec<EntityId>, transitions: Vec<TransitionId>, queries: Vec<QueryId> },
    /// Entities solved apart and joined by conduits.
    Open(Box<Decomposition>),
}

#[derive(Default)]
pub(crate) struct Split {
    pub pieces: Vec<SplitPiece>,
    /// Why closed pieces have several entities.
    pub notes: Vec<String>,
}

pub(crate) fn split(
    ownership: &Ownership,
    unit: &Unit,
    settings: &Settings,
    constants: Constants<'_>,
) -> Split {
    let transitions = ownership.transitions_of_all(&unit.entities);
    let places = ownership.timeline_for(&unit.entities, &transitions, &unit.queries);
    let timeline = match FixedTimeline::unroll(ownership, places, constants) {
        Ok(timeline) => timeline,
        Err(reason) => {
            let (entities, queries) = (unit.entities.clone(), unit.queries.clone());
            let whole = SplitPiece::Closed { entities, transitions, queries };
            return Split { pieces: vec![whole], notes: vec![shared_history(reason)] };
        }
    };
    let (activities, activity_of) =
        ActivityAnalysis::new(ownership, &transitions, constants).along(&timeline);
    let live = match timeline.stages.len() {
        MAX_STAGES => transitions,
        _ => sorted(activities.iter().flat_map(|activity| activity.live.iter().copied())),
    };
    let position = |entity| unit.entities.binary_search(&entity).ok();
    let links = live.iter().flat_map(|id| &ownership.links[id.index()]);
    let edges = links.filter_map(|link| position(link.from).zip(position(link.to)));
    let graph = Digraph::new(unit.entities.len(), edges);
    let (entities, split) = (&unit.entities[..], Split::default());
    let mut splitter = Splitter {
        ownership,
        settings,
        constants,
        entities,
        timeline,
        activities,
        activity_of,
        live,
        graph,
        split,
    };
    splitter.divide(&unit.queries);
    splitter.split
}

pub(crate) fn shared_history(reason: String) -> String {
    format!("the entities are solved as one, since they share the timeline's history: {reason}")
}

/// Entities go by their position in the unit.
struct Splitter<'a> {
    ownership: &'a Ownership,
    settings: &'a Settings,
    constants: Constants<'a>,
    entities: &'a [EntityId],
    timeline: FixedTimeline,
    activities: Vec<Activity>,
    activity_of: Vec<usize>,
    /// The transitions that are live in any stage, and the graph of their relations.
    live: Vec<TransitionId>,
    graph: Digraph,
    split: Split,
}

/// A query with the entities that it reads.
type QueryReads = (QueryId, Vec<usize>);

impl Splitter<'_> {
    fn divide(&mut self, queries: &[QueryId]) {
        let mut closed: IndexMap<Vec<usize>, Vec<QueryId>> = IndexMap::new();
        let mut open: Vec<QueryReads> = Vec::new();
        for query in queries.iter().copied() {
            let observed = self.ownership.entities_observed(query);
            let read: Vec<usize> =
                observed.iter().map(|id| self.entities.partition_point(|e| e < id)).collect();
            let endless = match self.ownership.net[query].form.horizon() {
                Time::At(_) | Time::Before(_) => false,
                Time::End | Time::BeforeEnd | Time::EndOf { .. } => !self.timeline.ends(),
                Time::Limit => true,
            };
            let has_senders =
                read.iter().any(|entity| self.graph.neighbours(*entity, Incoming).next().is_some());
            let reason = match read.len() {
                _ if endless => "has no finite horizon",
                2.. if self.settings.via != Conduit::Paths || !has_senders => {
                    "reads several entities"
                }
                _ => {
                    open.push((query, read));
                    continue;
                }
            };
            let entities = self.with_senders(read);
            if entities.len() > 1 && !closed.contains_key(&entities) {
                let name = &self.ownership.net[query].name;
                let label = self.ownership.label(&self.ids(&entities));
                let note = format!("{name} {reason}, so it is solved on {label} together");
                self.split.notes.push(note);
            }
            closed.entry(entities).or_default().push(query);
        }

        let needed = self.with_senders(open.iter().flat_map(|(_, read)| read.iter().copied()));
        let mut islands = self.graph.islands(|entity| needed.binary_search(&entity).is_ok());
        for pair in open.iter().flat_map(|(_, read)| read.windows(2)) {
            islands.union(pair[0], pair[1]);
        }
        let mut parts: IndexMap<Option<usize>, (Vec<usize>, Vec<QueryReads>)> = IndexMap::new();
        for entity in needed {
            parts.entry(Some(islands.find(entity))).or_default().0.push(entity);
        }
        for (query, read) in open {
            let island = read.first().map(|entity| islands.find(*entity));
            parts.entry(island).or_default().1.push((query, read));
        }
        for (entities, watches) in parts.into_values() {
            match self.open(&entities, &watches) {
                Some(piece) => self.split.pieces.push(piece),
                None => closed.entry(entities).or_default().extend(watches.iter().map(|it| it.0)),
            }
        }
        for (entities, queries) in closed {
            let (entities, queries) = (self.ids(&entities), sorted(queries));
            let mut transitions = self.ownership.transitions_of_all(&entities);
            transitions.retain(|id| self.live.binary_search(id).is_ok());
            self.split.pieces.push(SplitPiece::Closed { entities, transitions, queries });
        }
    }

    fn with_senders(&self, entities: impl IntoIterator<Item = usize>) -> Vec<usize> {
        self.graph.search(entities, Incoming, |_| true)
    }

    fn ids(&self, entities: &[usize]) -> Vec<EntityId> {
        entities.iter().map(|entity| self.entities[*entity]).collect()
    }

    /// Connected entities as tasks joined by conduits; `None` if they are better solved as one.
    fn open(&mut self, entities: &[usize], watches: &[QueryReads]) -> Option<SplitPiece> {
        if entities.len() < 2 {
            return None;
        }
        let label = self.ownership.label(&self.ids(entities));
        let mut decomposition = self
            .decomposition(entities, watches)
            .map_err(|reason| self.split.notes.push(format!("{label} are solved as one: {reason}")))
            .ok()?;
        let passes_nothing = decomposition.senders().next().is_none();
        decomposition.notes = self.merges(&decomposition, passes_nothing);
        if passes_nothing {
            self.split.notes.append(&mut decomposition.notes);
            return None;
        }
        if decomposition.splitting != Splitting::Paths {
            let kind = format!("{:?}", self.settings.via).to_lowercase();
            decomposition.notes.push(format!(
                "{label} pass `{kind}`, which are means: their receivers' results approximate the model, \
                 by an amount that `error` leaves out and setting `compare` shows"
            ));
        }
        decomposition.assign_tasks(self.settings.algorithm);
        Some(SplitPiece::Open(Box::new(decomposition)))
    }

    fn decomposition(
        &self,
        entities: &[usize],
        watches: &[QueryReads],
    ) -> Result<Decomposition, String> {
        let ownership = self.ownership;
        let paths = self.settings.via == Conduit::Paths;
        if paths && self.settings.engine == Engine::Numeric {
            return Err("the numeric engine has no paths to pass (see setting `via`)".to_owned());
        }
        let member = |id| StageMember { entity: Some(id), ..StageMember::default() };
        let mut members: Vec<StageMember> = self.ids(entities).into_iter().map(member).collect();
        let mut observers: IndexMap<&[usize], StageMember> = IndexMap::new();
        for (query, read) in watches {
            if let [entity] = read[..] {
                members[entities.partition_point(|e| *e < entity)].queries.push(*query);
            } else {
                let observer = observers.entry(read).or_default();
                observer.queries.push(*query);
                observer.observed =
                    sorted(observer.observed.drain(..).chain(ownership.places_observed(*query)));
            }
        }
        members.extend(observers.into_values());
        let entity_set = EntitySet::new(members);

        let mut timeline = self.timeline.clone();
        let until = (!timeline.ends()).then(|| self.horizon(watches));
        if let Some(until) = until {
            let reach = until * (1.0 + INSTANT_TOLERANCE);
            let last = timeline.stages.iter().position(|stage| stage.end > reach);
            let last = last.ok_or(format!("the measures span more than {MAX_STAGES} phases"))?;
            timeline.stages.truncate(last + 1);
        }
        let stage_graph_of = self.activity_of[..timeline.stages.len()].to_vec();
        let used = &self.activities[..=stage_graph_of.iter().copied().max().unwrap_or(0)];
        let own = ownership.transitions_of_all(&self.ids(entities));
        let used: Vec<Activity> = used.iter().map(|activity| activity.among(&own)).collect();
        let graphs_for = |splitting| -> Vec<StageGraph> {
            used.iter().map(|it| StageGraph::new(ownership, &entity_set, it, splitting)).collect()
        };
        let mut splitting = if paths { Splitting::Paths } else { Splitting::Means };
        let mut stage_graphs = graphs_for(splitting);
        if !paths && self.settings.cycles == Cycles::Iterate {
            let apart = graphs_for(Splitting::IteratedMeans);
            let mut pairs = apart.iter().zip(&stage_graphs);
            if pairs.any(|(apart, merged)| apart.groups.len() > merged.groups.len()) {
                (splitting, stage_graphs) = (Splitting::IteratedMeans, apart);
            }
        }
        let mut decomposition = Decomposition {
            entity_set,
            timeline,
            splitting,
            until,
            stage_graphs,
            stage_graph_of,
            needed: Default::default(),
            tasks: Vec::new(),
            notes: Vec::new(),
        };
        decomposition.find_needed();
        let resumes = paths && self.settings.algorithm == Algorithm::Resume;
        let repeats = if resumes { 1 } else { decomposition.stages().div_ceil(2) };
        if decomposition.group_stages().count() * repeats > MAX_GROUP_STAGES {
            return Err("they would need too many tasks".to_owned());
        }
        Ok(decomposition)
    }

    /// The last fixed time that the queries look at.
    fn horizon(&self, watches: &[QueryReads]) -> f64 {
        let horizons = watches.iter().map(|(query, _)| self.ownership.net[*query].form.horizon());
        let times: Vec<_> = horizons.filter_map(Time::fixed).collect();
        (self.constants)(&times).into_iter().fold(0.0, f64::max)
    }

    fn merges(&self, decomposition: &Decomposition, throughout: bool) -> Vec<String> {
        let mut notes = Vec::new();
        for (phase, entities, reason) in decomposition.merges() {
            let when = match phase.map(|phase| self.ownership.phase_name(phase)) {
                Some(phase) if throughout => format!(", because of {phase}"),
                Some(phase) => format!(" in {phase}"),
                None => String::new(),
            };
            let label = self.ownership.label(&entities);
            notes.push(format!("{label} are solved as one{when}: {reason}"));
        }
        notes
    }
}
