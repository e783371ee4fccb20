//! Splits a unit of several entities into pieces, given the values of its parameters.

mod open;

use std::sync::Arc;

use indexmap::IndexMap;
use petgraph::Direction::{Incoming, Outgoing};
use phasework_model::ids::{EntityId, QueryId, TransitionId};
use phasework_model::net::Time;
use phasework_model::request::{Conduit, Engine, Settings};

use super::activity::{Activity, Constants};
use super::graph::Digraph;
use super::ownership::{Ownership, sorted};
use super::stages::Decomposition;
use super::steps::Unit;
use super::timeline::Timeline;

pub(crate) enum SplitPiece {
    /// Entities that receive nothing from any other, solved as one net.
    Closed {
        entities: Vec<EntityId>,
        transitions: Vec<TransitionId>,
        queries: Vec<QueryId>,
        reason: Arc<str>,
    },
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
    let timeline = Timeline::new(ownership, places, constants);
    let (activities, activity_of) = timeline.activities(ownership, &transitions, constants);
    let live = match timeline.is_cut_short() {
        true => transitions,
        false => sorted(activities.iter().flat_map(|activity| activity.live.iter().copied())),
    };
    let position = |entity| unit.entities.binary_search(&entity).ok();
    let links = live.iter().flat_map(|id| &ownership.links[id.index()]);
    let edges = links.filter_map(|link| position(link.from).zip(position(link.to)));
    let graph = Digraph::new(unit.entities.len(), edges);
    let steering = ownership.steering().into_iter().filter_map(position).collect();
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
        steering,
        split,
    };
    splitter.divide(&unit.queries);
    splitter.split
}

/// Entities go by their position in the unit.
struct Splitter<'a> {
    ownership: &'a Ownership,
    settings: &'a Settings,
    constants: Constants<'a>,
    entities: &'a [EntityId],
    timeline: Timeline,
    activities: Vec<Activity>,
    activity_of: Vec<usize>,
    /// The transitions that are live in any stage, and the graph of their relations.
    live: Vec<TransitionId>,
    graph: Digraph,
    /// Those that the timeline depends on, and that therefore send to all.
    steering: Vec<usize>,
    split: Split,
}

/// A query with the entities that it reads.
type QueryReads = (QueryId, Vec<usize>);

/// For some entities: why they are not split, and their queries.
type ClosedPieces = IndexMap<Vec<usize>, (String, Vec<QueryId>)>;

impl Splitter<'_> {
    fn divide(&mut self, queries: &[QueryId]) {
        let mut closed = ClosedPieces::new();
        let (mut by_paths, mut by_means): (Vec<QueryReads>, _) = (Vec::new(), Vec::new());
        let (gets_means, is_numeric) = self.overridden();
        for query in queries.iter().copied() {
            let observed = self.ownership.entities_observed(query);
            let read: Vec<usize> =
                observed.iter().map(|id| self.entities.partition_point(|e| e < id)).collect();
            let endless = match self.ownership.net[query].form.horizon() {
                Time::At(_) | Time::Before(_) => false,
                Time::End | Time::BeforeEnd | Time::EndOf { .. } => !self.timeline.may_end(),
                Time::Limit => true,
            };
            let has_senders = !self.steering.is_empty()
                || read.iter().any(|it| self.graph.neighbours(*it, Incoming).next().is_some());
            let reads = |some: &[usize]| {
                !some.is_empty()
                    && read.iter().chain(&self.steering).any(|it| some.binary_search(it).is_ok())
            };
            let means = self.settings.via != Conduit::Paths || reads(&gets_means);
            let reason = match read.len() {
                _ if endless => "has no finite horizon",
                2.. if means || !has_senders => "reads several entities",
                _ if !means && reads(&is_numeric) => "depends on an entity with the numeric engine",
                _ => {
                    if means { &mut by_means } else { &mut by_paths }.push((query, read));
                    continue;
                }
            };
            let piece = closed.entry(self.with_senders(read)).or_insert_with_key(|entities| {
                let name = &self.ownership.net[query].name;
                if entities.len() > 1 {
                    let label = self.ownership.label(&self.ids(entities));
                    let note = format!("{name} {reason}, so it is solved on {label} together");
                    self.split.notes.push(note);
                }
                (format!("{name} {reason}"), Vec::new())
            });
            piece.1.push(query);
        }
        self.by_islands(by_paths, true, &mut closed);
        self.by_islands(by_means, false, &mut closed);
        for (entities, (reason, queries)) in closed {
            let (entities, queries, reason) = (self.ids(&entities), sorted(queries), reason.into());
            let mut transitions = self.ownership.transitions_of_all(&entities);
            transitions.retain(|id| self.live.binary_search(id).is_ok());
            self.split.pieces.push(SplitPiece::Closed { entities, transitions, queries, reason });
        }
    }

    /// The entities to which a plan file has means passed, and those that it has solved
    /// numerically, each with all that they send to.
    fn overridden(&self) -> (Vec<usize>, Vec<usize>) {
        let overrides = &self.ownership.overrides;
        let links = self.live.iter().flat_map(|id| &self.ownership.links[id.index()]);
        let by_means = links
            .filter(|it| overrides.rule(self.settings, (it.from, it.to)).via != Conduit::Paths);
        let receivers = by_means.filter_map(|link| self.entities.binary_search(&link.to).ok());
        let is_numeric =
            |k: &usize| overrides.engine_of(self.entities[*k]) == Some(Engine::Numeric);
        let numeric = (0..self.entities.len()).filter(is_numeric);
        (
            self.graph.search(receivers, Outgoing, |_| true),
            self.graph.search(numeric, Outgoing, |_| true),
        )
    }

    /// One piece for each set of entities that hang together.
    fn by_islands(&mut self, open: Vec<QueryReads>, paths: bool, closed: &mut ClosedPieces) {
        if open.is_empty() {
            return;
        }
        let needed = self.with_senders(open.iter().flat_map(|(_, read)| read.iter().copied()));
        let mut islands = self.graph.islands(|entity| needed.binary_search(&entity).is_ok());
        for pair in open.iter().flat_map(|(_, read)| read.windows(2)) {
            islands.union(pair[0], pair[1]);
        }
        if !self.steering.is_empty() {
            needed.windows(2).for_each(|pair| _ = islands.union(pair[0], pair[1]));
        }
        let mut parts: IndexMap<Option<usize>, (Vec<usize>, Vec<QueryReads>)> = IndexMap::new();
        for entity in needed {
            parts.entry(Some(islands.find(entity))).or_default().0.push(entity);
        }
        for (query, read) in open {
            let island = read.first().or(self.steering.first()).map(|entity| islands.find(*entity));
            parts.entry(island).or_default().1.push((query, read));
        }
        for (entities, watches) in parts.into_values() {
            match self.open(&entities, &watches, paths) {
                Ok(piece) => self.split.pieces.push(piece),
                Err(reason) => {
                    let (_, queries) = closed.entry(entities).or_insert((reason, Vec::new()));
                    queries.extend(watches.iter().map(|it| it.0));
                }
            }
        }
    }

    fn with_senders(&self, entities: impl IntoIterator<Item = usize>) -> Vec<usize> {
        self.graph.search(
            entities.into_iter().chain(self.steering.iter().copied()),
            Incoming,
            |_| true,
        )
    }

    fn ids(&self, entities: &[usize]) -> Vec<EntityId> {
        entities.iter().map(|entity| self.entities[*entity]).collect()
    }
}
