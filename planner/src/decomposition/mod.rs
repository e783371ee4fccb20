//! From a net to tasks: relations between entities, their order, and what is split.

mod activity;
pub(crate) mod algorithms;
mod ancestry;
pub(crate) mod averaging;
pub(crate) mod candidates;
mod choices;
pub(crate) mod cuts;
pub(crate) mod dependencies;
pub(crate) mod describe;
pub(crate) mod endings;
pub(crate) mod extract;
mod graph;
pub(crate) mod overrides;
pub(crate) mod ownership;
mod races;
mod random_timeline;
pub(crate) mod scripts;
pub(crate) mod split;
pub(crate) mod stage_graph;
pub(crate) mod stages;
pub(crate) mod steps;
mod task_list;
pub(crate) mod timeline;

use std::sync::{Mutex, OnceLock};

use phasework_model::ids::{EntityId, MeasureId, QueryId};
use phasework_model::net::Net;
use phasework_model::request::{Algorithm, Conduit, Engine, Settings};

use dependencies::{Dependencies, Vertex};
use ownership::Ownership;
use steps::SolutionStep;

/// What is planned once for a net, and shared by all the points that flatten to it.
#[derive(Debug)]
pub(crate) struct ModelAnalysis {
    pub ownership: Ownership,
    pub dependencies: Dependencies,
    /// The measures to report, in order.
    pub wanted: Vec<MeasureId>,
    /// The queries that ask for the opposite of what the model's text does, in order.
    pub opposites: Vec<QueryId>,
    save_state: bool,
    keeps_all_places: bool,
    /// With the entities apart, and together.
    steps: [OnceLock<Vec<SolutionStep>>; 2],
    parts: Mutex<endings::Parts>,
}

/// The order of work at one point.
pub(crate) struct SolutionOrder<'a> {
    pub steps: &'a [SolutionStep],
    /// Each unit is solved as one net.
    pub together: bool,
    /// Why, unless the user asked for it or there is only one entity.
    pub note: Option<String>,
    /// Queries are tried numerically on their ancestors alone before they are simulated.
    pub chooses: bool,
}

impl ModelAnalysis {
    /// For some measures of a net that was derived from this one. It saves no state.
    pub fn derived(&self, net: Net, opposites: Vec<QueryId>, wanted: Vec<MeasureId>) -> Self {
        let mut derived =
            Self { opposites, ..Self::new(net, wanted, false, self.keeps_all_places) };
        derived.ownership.overrides = self.ownership.overrides.clone();
        derived
    }

    /// A state that is saved or loaded needs `keeps_all_places`.
    pub fn new(net: Net, wanted: Vec<MeasureId>, save_state: bool, keeps_all_places: bool) -> Self {
        let ownership = Ownership::new(net, keeps_all_places);
        let dependencies = Dependencies::new(&ownership);
        Self {
            ownership,
            dependencies,
            wanted,
            opposites: Vec::new(),
            save_state,
            keeps_all_places,
            steps: Default::default(),
            parts: Default::default(),
        }
    }

    /// The entities that a measure comes from: the one that declares it, or else those that the
    /// measures and queries in it come from.
    pub fn senders(&self, measure: MeasureId) -> Vec<EntityId> {
        let declarer = |item: Vertex| self.ownership.declarer(item.measure()?);
        if let Some(entity) = declarer(Vertex::Measure(measure)) {
            return vec![entity];
        }
        let passes = |item: Vertex| item.is_value() && declarer(item).is_none();
        let used = self.dependencies.used_by([Vertex::Measure(measure)], passes);
        let observed = used.iter().filter_map(|item| item.query());
        let observed = observed.flat_map(|query| self.ownership.entities_observed(query));
        ownership::sorted(observed.chain(used.iter().filter_map(|item| declarer(*item))))
    }

    pub fn layout(&self, settings: &Settings) -> SolutionOrder<'_> {
        let plain = settings.whole || self.ownership.names.len() <= 1;
        let note = (!plain && self.keeps_all_places).then(|| {
            "the entities are solved as one, since a saved state is a distribution over all of them"
                .to_owned()
        });
        let together = plain || note.is_some();
        let steps = self.steps[usize::from(together)].get_or_init(|| {
            let mut goals: Vec<Vertex> =
                self.wanted.iter().map(|id| Vertex::Measure(*id)).collect();
            goals.extend(self.save_state.then_some(Vertex::State));
            steps::order(&self.ownership, &self.dependencies, &goals, together)
        });
        let chooses = !plain && !self.keeps_all_places && leaves_the_choice(settings);
        SolutionOrder { steps, together, note, chooses }
    }
}

/// Whether the settings leave it to the planner how coupled entities are solved.
pub(crate) fn leaves_the_choice(settings: &Settings) -> bool {
    !settings.decompose
        && (settings.via, settings.algorithm) == (Conduit::Paths, Algorithm::Resume)
        && settings.replications.is_none()
        && settings.engine != Engine::Simulate
}
