//! Lays out a timeline that is random, or that depends on entities, as stages.
//!
//! A *changer* is a transition that changes the timeline's places. The stages are the strongly
//! connected components of the graph of the phases' occurrences, so every history passes through
//! some of them in their order. In each stage, the *leader* is the group that fires the changers:
//! the entities that those read, with all that send to them. The others follow its output.

pub(crate) mod leader;
mod occurrences;

use phasework_model::ids::{PhaseId, PlaceId, TransitionId};
use phasework_model::net::{Interval, OccurrenceId, Timing};
use phasework_solver_core::simulation::job::{Position, Successor};

use self::leader::{StageStart, Steering};
use self::occurrences::Explored;
use super::activity::{Activity, ActivityAnalysis, Constants};
use super::graph::Digraph;
use super::ownership::{Ownership, sorted};
use super::stage_graph::StageGraph;

#[derive(Clone, Debug)]
pub(crate) struct RandomTimeline {
    pub places: Vec<PlaceId>,
    /// Why it is not fixed.
    pub reason: String,
    pub stages: Vec<RandomStage>,
    /// Some history may come to the mission's end.
    pub may_end: bool,
    /// The places whose tokens an occurrence tells, in order.
    known: Vec<PlaceId>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct RandomStage {
    pub phases: Vec<PhaseId>,
    /// `None` if the phase after a firing is not known, and this is the only stage.
    pub successors: Option<Vec<Successor>>,
    /// The firings that lead to one of its occurrences: each a stage, maybe this, and a changer.
    pub entries: Vec<(usize, TransitionId)>,
    /// The changers that may be enabled in it.
    enabled: Vec<TransitionId>,
    /// For each of its occurrences, the tokens of the known places.
    markings: Vec<Vec<u32>>,
}

impl RandomTimeline {
    pub fn new(
        ownership: &Ownership,
        places: Vec<PlaceId>,
        reason: String,
        constants: Constants<'_>,
    ) -> Self {
        let explored = occurrences::explore(ownership, &places, constants);
        let mut timeline =
            Self { places, reason, stages: Vec::new(), may_end: true, known: Vec::new() };
        match explored.filter(|it| it.occurrences.phase(OccurrenceId(0)).is_some()) {
            Some(explored) => timeline.condense(ownership, &explored),
            None => timeline.stages.push(RandomStage {
                phases: (0..ownership.net.phases.len()).map(PhaseId::new).collect(),
                successors: None,
                entries: ownership.changers.iter().map(|id| (0, *id)).collect(),
                enabled: ownership.changers.clone(),
                markings: vec![Vec::new()],
            }),
        }
        timeline
    }

    fn condense(&mut self, ownership: &Ownership, Explored { occurrences, exits }: &Explored) {
        let phases = &ownership.net.phases;
        let id = |occurrence: usize| OccurrenceId(occurrence as u32);
        let from = |(from, exits): (usize, &'_ occurrences::Exits)| {
            Vec::from_iter(exits.edges.iter().map(|edge| (from, edge.to)))
        };
        let graph = Digraph::new(exits.len(), exits.iter().enumerate().flat_map(from));
        let mut components = graph.condense().components;
        components.retain(|it| occurrences.phase(id(it[0])).is_some());
        // The mission's ends are in no stage.
        let mut stage_of = vec![u32::MAX; exits.len()];
        for (stage, component) in (0..).zip(&components) {
            component.iter().for_each(|occurrence| stage_of[*occurrence] = stage);
        }
        self.may_end = stage_of.contains(&u32::MAX);
        let counters = occurrences.counters().iter().copied();
        self.known = sorted(counters.chain(phases.iter().map(|phase| phase.place)));
        self.stages.resize(components.len(), RandomStage::default());
        for (stage, component) in components.iter().enumerate() {
            let mut successors = Vec::new();
            for &from in component {
                for edge in &exits[from].edges {
                    let to = Position { occurrence: edge.to as u32, stage: stage_of[edge.to] };
                    let (changer, case) = (edge.changer as u32, edge.case as u32);
                    successors.push(Successor { from: from as u32, changer, case, to });
                    if let Some(next) = self.stages.get_mut(to.stage as usize) {
                        next.entries.push((stage, ownership.changers[edge.changer]));
                    }
                }
            }
            let tokens = |at: usize, place| occurrences.tokens(id(at), place).unwrap_or(0);
            let runs = |k: &usize| component.iter().any(|at| tokens(*at, phases[*k].place) > 0);
            let marking = |at: &usize| self.known.iter().map(|it| tokens(*at, *it)).collect();
            let own = &mut self.stages[stage];
            own.phases = (0..phases.len()).filter(runs).map(PhaseId::new).collect();
            own.successors = Some(successors);
            own.enabled = sorted(component.iter().flat_map(|at| &exits[*at].enabled).copied());
            own.markings = component.iter().map(marking).collect();
        }
    }

    /// The distinct graphs of the stages, and which one each has. `graph` makes one from the number
    /// of an activity, and `member` stands for the timeline.
    pub fn stage_graphs(
        &self,
        ownership: &Ownership,
        (member, constants): (usize, Constants<'_>),
        activity_of: &[usize],
        graph: impl Fn(usize, Steering<'_>) -> StageGraph,
    ) -> (Vec<StageGraph>, Vec<usize>) {
        let mut distinct = indexmap::IndexMap::<_, StageGraph>::new();
        let mut graph_of: Vec<usize> = Vec::new();
        for (index, stage) in self.stages.iter().enumerate() {
            let cut_short = |(from, id): &&(usize, TransitionId)| {
                *from != index && ownership.net[*id].is_immediate()
            };
            let before = stage.entries.iter().filter(cut_short).map(|it| &distinct[graph_of[it.0]]);
            let leaders = before.filter_map(|graph| Some(&graph.groups[graph.leader?].members));
            let start = StageStart {
                is_first: index == 0,
                changers: sorted(stage.entries.iter().map(|(_, id)| *id)),
                interrupted: sorted(leaders.flatten().copied()),
            };
            let entry = distinct.entry((activity_of[index], start));
            graph_of.push(entry.index());
            entry.or_insert_with_key(|(activity, start)| {
                graph(*activity, Steering { member, places: &self.places, start, constants })
            });
        }
        (distinct.into_values().collect(), graph_of)
    }

    /// The distinct activities of some transitions and the changers, and which one each stage has.
    pub fn activities(
        &self,
        ownership: &Ownership,
        transitions: &[TransitionId],
        constants: Constants<'_>,
    ) -> (Vec<Activity>, Vec<usize>) {
        let all = sorted(transitions.iter().chain(&ownership.changers).copied());
        let mut analysis = ActivityAnalysis::new(ownership, &all, constants);
        let mut distinct = indexmap::IndexSet::new();
        let mut activity_of = Vec::new();
        for stage in &self.stages {
            let (mut live, mut prompt) = (Vec::new(), Vec::new());
            for marking in &stage.markings {
                let activity = analysis.activity(|place| match self.known.binary_search(&place) {
                    Ok(k) => Interval::exactly(marking[k].into()),
                    Err(_) => Interval::TOKENS,
                });
                live = sorted(live.into_iter().chain(activity.live));
                prompt = sorted(prompt.into_iter().chain(activity.prompt));
            }
            live.retain(|id| {
                // A paused timer must still hear of the firings that restart it.
                let listens = matches!(&ownership.net[*id].timing,
                    Timing::Timer { keeps_age: true, restart_on, .. } if !restart_on.is_empty());
                !ownership.is_changer(*id) || listens || stage.enabled.binary_search(id).is_ok()
            });
            prompt.retain(|id| live.binary_search(id).is_ok());
            activity_of.push(distinct.insert_full(Activity { live, prompt }).0);
        }
        (distinct.into_iter().collect(), activity_of)
    }
}
