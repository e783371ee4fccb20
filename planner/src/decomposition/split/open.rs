//! Lays out entities that hang together as tasks joined by conduits.

use indexmap::IndexMap;
use phasework_model::net::{INSTANT_TOLERANCE, Time};
use phasework_model::request::{Algorithm, Conduit, Cycles, Engine};

use super::{QueryReads, SplitPiece, Splitter};
use crate::decomposition::activity::Activity;
use crate::decomposition::leaves_the_choice;
use crate::decomposition::overrides::Rule;
use crate::decomposition::ownership::{shortened_list, sorted};
use crate::decomposition::random_timeline::RandomTimeline;
use crate::decomposition::stage_graph::{EntitySet, Splitting, StageGraph, StageMember};
use crate::decomposition::stages::Decomposition;
use crate::decomposition::timeline::{FixedTimeline, MAX_STAGES, Timeline};

/// The most group stages that all the tasks of one decomposition may have between them.
const MAX_GROUP_STAGES: usize = 5_000_000;

impl Splitter<'_> {
    /// Connected entities as tasks joined by conduits, or why they are better solved as one.
    pub(super) fn open(
        &mut self,
        entities: &[usize],
        watches: &[QueryReads],
        paths: bool,
    ) -> Result<SplitPiece, String> {
        if entities.len() < 2 {
            return Err(String::new());
        }
        let label = self.ownership.label(&self.ids(entities));
        let mut decomposition =
            self.decomposition(entities, watches, paths).inspect_err(|reason| {
                self.split.notes.push(format!("{label} are solved as one: {reason}"));
            })?;
        // Paths from one group to its own measures would only keep the numeric engine out.
        let is_one_group = |graph: &StageGraph| {
            graph.group_of[..entities.len()].iter().all(|group| *group == graph.group_of[0])
        };
        let may_be_one = leaves_the_choice(self.settings) || self.timeline.random().is_some();
        let passes_nothing = decomposition.senders().next().is_none()
            || (may_be_one && decomposition.stage_graphs.iter().all(is_one_group));
        decomposition.notes = self.merges(&decomposition, passes_nothing);
        if passes_nothing {
            self.split.notes.append(&mut decomposition.notes);
            let reasons = sorted(decomposition.merges().map(|(.., reason)| reason.to_owned()));
            let reason = Some(shortened_list(reasons.into_iter(), 3)).filter(|it| !it.is_empty());
            return Err(reason.unwrap_or_else(|| "no measure needs what it passes".to_owned()));
        }
        decomposition.notes.splice(..0, self.leaders(&decomposition));
        if !paths {
            let kinds =
                self.rules(entities).map(|rule| rule.via).filter(|via| *via != Conduit::Paths);
            let kinds = sorted(kinds.map(|via| format!("{via:?}").to_lowercase())).join("` and `");
            decomposition.notes.push(format!(
                "{label} pass `{kinds}`, which are means: their receivers' results approximate the model, \
                 by an amount that `error` leaves out and setting `compare` shows"
            ));
        }
        decomposition.assign_tasks(self.settings.algorithm);
        Ok(SplitPiece::Open(Box::new(decomposition)))
    }

    /// Those of the live relations among some entities.
    fn rules(&self, entities: &[usize]) -> impl Iterator<Item = Rule> {
        let (ownership, entities) = (self.ownership, self.ids(entities));
        let live = ownership.transitions_of_all(&entities).into_iter();
        let live = live.filter(|id| self.live.binary_search(id).is_ok());
        let links = live.flat_map(|id| &ownership.links[id.index()]);
        let among = links.filter(move |link| entities.binary_search(&link.to).is_ok());
        among.map(|link| ownership.overrides.rule(self.settings, (link.from, link.to)))
    }

    fn decomposition(
        &self,
        entities: &[usize],
        watches: &[QueryReads],
        paths: bool,
    ) -> Result<Decomposition, String> {
        if paths && self.settings.engine == Engine::Numeric {
            return Err("the numeric engine has no paths to pass (see setting `via`)".to_owned());
        }
        let entity_set = self.entity_set(entities, watches);
        let mut decomposition = match &self.timeline {
            Timeline::Fixed(it) => {
                self.on_fixed(it.clone(), entity_set, entities, watches, paths)?
            }
            Timeline::Random(it) if paths => self.on_random(it, entity_set, entities, watches),
            Timeline::Random(RandomTimeline { reason, .. }) => {
                return Err(format!(
                    "means need a timeline that is known in advance, and {reason}"
                ));
            }
        };
        decomposition.find_needed();
        let resumes = paths && self.settings.algorithm == Algorithm::Resume;
        let repeats = if resumes { 1 } else { decomposition.stages().div_ceil(2) };
        if decomposition.group_stages().count() * repeats > MAX_GROUP_STAGES {
            return Err("they would need too many tasks".to_owned());
        }
        Ok(decomposition)
    }

    fn entity_set(&self, entities: &[usize], watches: &[QueryReads]) -> EntitySet {
        let ownership = self.ownership;
        let member = |id| StageMember { entity: Some(id), ..StageMember::default() };
        let mut members: Vec<StageMember> = self.ids(entities).into_iter().map(member).collect();
        let mut observers: IndexMap<&[usize], StageMember> = IndexMap::new();
        let mut timeline = self.timeline.random().map(|_| StageMember::default());
        for (query, read) in watches {
            let counted = ownership.net[*query].form.transition();
            if let Some(timeline) = &mut timeline
                && (read.is_empty() || counted.is_some_and(|id| ownership.is_changer(id)))
            {
                timeline.queries.push(*query);
            } else if let [entity] = read[..] {
                members[entities.partition_point(|e| *e < entity)].queries.push(*query);
            } else {
                let observer = observers.entry(read).or_default();
                observer.queries.push(*query);
                observer.observed =
                    sorted(observer.observed.drain(..).chain(ownership.places_observed(*query)));
            }
        }
        members.extend(observers.into_values());
        EntitySet::new(members, timeline)
    }

    fn on_fixed(
        &self,
        mut timeline: FixedTimeline,
        entity_set: EntitySet,
        entities: &[usize],
        watches: &[QueryReads],
        paths: bool,
    ) -> Result<Decomposition, String> {
        let ownership = self.ownership;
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
            let graph =
                |it| StageGraph::new(ownership, &entity_set, it, splitting, self.settings, None);
            used.iter().map(graph).collect()
        };
        let mut splitting = if paths { Splitting::Paths } else { Splitting::Means };
        let mut stage_graphs = graphs_for(splitting);
        let may_iterate = |rule: Rule| matches!(rule.via, Conduit::Rates | Conduit::Paths);
        if !paths
            && self.rules(entities).any(|rule| rule.cycles == Cycles::Iterate)
            && self.rules(entities).all(may_iterate)
        {
            let apart = graphs_for(Splitting::IteratedMeans);
            let mut pairs = apart.iter().zip(&stage_graphs);
            if pairs.any(|(apart, merged)| apart.groups.len() > merged.groups.len()) {
                (splitting, stage_graphs) = (Splitting::IteratedMeans, apart);
            }
        }
        let graphs = (stage_graphs, stage_graph_of);
        Ok(Decomposition::new(entity_set, Timeline::Fixed(timeline), splitting, until, graphs))
    }

    fn on_random(
        &self,
        timeline: &RandomTimeline,
        entity_set: EntitySet,
        entities: &[usize],
        watches: &[QueryReads],
    ) -> Decomposition {
        let (ownership, splitting) = (self.ownership, Splitting::Paths);
        let is_timed = |(id, _): &QueryReads| ownership.net[*id].form.horizon().fixed().is_some();
        let until = watches.iter().all(is_timed).then(|| self.horizon(watches));
        let own = ownership.transitions_of_all(&self.ids(entities));
        let own = sorted(own.into_iter().chain(ownership.changers.iter().copied()));
        let member = (entity_set.members.len() - 1, self.constants);
        let graphs = timeline.stage_graphs(ownership, member, &self.activity_of, |k, steering| {
            let (activity, steering) = (&self.activities[k].among(&own), Some(steering));
            StageGraph::new(ownership, &entity_set, activity, splitting, self.settings, steering)
        });
        Decomposition::new(entity_set, self.timeline.clone(), splitting, until, graphs)
    }

    /// The last fixed time that the queries look at.
    fn horizon(&self, watches: &[QueryReads]) -> f64 {
        let horizons = watches.iter().map(|(query, _)| self.ownership.net[*query].form.horizon());
        let times: Vec<_> = horizons.filter_map(Time::fixed).collect();
        (self.constants)(&times).into_iter().fold(0.0, f64::max)
    }

    /// Says whose output a timeline is that is not fixed.
    fn leaders(&self, decomposition: &Decomposition) -> Option<String> {
        let reason = &decomposition.timeline.random()?.reason;
        let mut phases: IndexMap<String, Vec<&str>> = IndexMap::new();
        for (phase, graph) in decomposition.timeline.with_phases(&decomposition.stage_graph_of) {
            let graph = &decomposition.stage_graphs[graph];
            let Some((phase, leader)) = phase.zip(graph.leader) else { continue };
            let members = graph.groups[leader].members.iter();
            let entities = members.filter_map(|it| decomposition.entity_set.members[*it].entity);
            let named = phases.entry(self.ownership.label(&Vec::from_iter(entities))).or_default();
            let name = self.ownership.phase_name(phase);
            named.extend((named.last() != Some(&name)).then_some(name));
        }
        let ends = phases.iter().map(|(leader, phases)| {
            let phases = shortened_list(phases.iter().map(|it| (*it).to_owned()), 6);
            format!("; the end of {phases} is an output of {leader}")
        });
        Some(format!(
            "the timeline is not known in advance, as {reason}{}",
            String::from_iter(ends)
        ))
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
