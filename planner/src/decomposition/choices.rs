//! Says for `plan` how each measure is to be solved, and why.

use indexmap::{IndexMap, IndexSet};
use phasework_model::ids::{EntityId, QueryId};
use phasework_model::request::{Conduit, Engine, Settings};
use phasework_model::results::PlannedChoice;
use phasework_solver_core::choice::{MAX_MERGED_STATES, SizeGuess};

use super::activity::Constants;
use super::candidates::{BEYOND_REDUCTION, BoundExtract, Candidate, Rounds, arrays};
use super::extract::Extract;
use super::ownership::{Ownership, sorted};
use super::stages::Decomposition;

/// A model of more different submodels is planned without a guess at the states of the rest.
const MOST_GUESSES: usize = 200;

const UNLESS_REDUCED: &str =
    "it fits only if lumping, independent modules or truncation reduce its states";

const BY_THE_SETTINGS: &str = "the settings ask for decomposition";
const BY_THE_ENGINE: &str = "setting `engine = simulate` asks for it";
const BY_THE_FILE: &str = "the plan file asks for it";

/// Why no numeric attempt is made.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    Size,
    Settings,
    PlanFile,
}

/// The net that some queries are solved on: the model's, or one that is lowered from it.
#[derive(Clone, Copy)]
pub(super) struct SolvedNet<'a> {
    pub ownership: &'a Ownership,
    pub constants: Constants<'a>,
}

/// The names of the arrays, and a number and a word that tell choices on them apart.
type ChoiceKind = (Vec<String>, usize, &'static str);

pub(super) struct ChoiceWriter<'a> {
    ownership: &'a Ownership,
    settings: &'a Settings,
    /// By their arrays and their reason, so that submodels that are alike share one.
    choices: IndexMap<ChoiceKind, (PlannedChoice, IndexSet<&'a str>)>,
    guesses: usize,
}

impl<'a> ChoiceWriter<'a> {
    pub fn new(ownership: &'a Ownership, settings: &'a Settings) -> Self {
        Self { ownership, settings, choices: IndexMap::new(), guesses: 0 }
    }

    pub fn finish(self) -> Vec<PlannedChoice> {
        let named = |(mut choice, measures): (PlannedChoice, IndexSet<&str>)| {
            choice.measures = measures.into_iter().map(str::to_owned).collect();
            choice
        };
        self.choices.into_values().map(named).collect()
    }

    /// The candidates that seem to fit their limits, and the queries that are in no candidate.
    pub fn attempts(
        &mut self,
        net: SolvedNet<'_>,
        entities: &[EntityId],
        queries: &[QueryId],
    ) -> (Vec<Candidate>, Vec<QueryId>) {
        let (settings, SolvedNet { ownership, constants }) = (self.settings, net);
        let mut rounds = Rounds::new(ownership, settings, constants, entities, queries);
        let (mut fitting, mut tried) = (Vec::new(), hashbrown::HashSet::<QueryId>::new());
        if settings.engine == Engine::Auto {
            self.by_paths(entities, &rounds.overruled, Cause::PlanFile);
        }
        tried.extend(&rounds.overruled);
        while let Some(round) = rounds.next_round() {
            for alike in round {
                let (first, limit) =
                    (alike.candidates[0].bound(ownership, constants), alike.max_states);
                let (size, may_decline) =
                    (self.guess_size(&first), settings.engine == Engine::Auto);
                let mut choice = numeric(&first, size, limit, may_decline.then_some("paths"));
                if may_decline && size.is_some_and(|size| first.is_beyond_reduction(size, limit)) {
                    (choice.method, choice.otherwise) = ("paths".to_owned(), None);
                    choice.reason = BEYOND_REDUCTION.to_owned();
                }
                let fits = !may_decline || size.is_none_or(|size| size.states <= limit as f64);
                let kind = (self.choices.len(), "attempt");
                for Candidate { ancestors, queries, .. } in &alike.candidates {
                    self.add(kind, &ancestors.entities, queries, |_| choice.clone());
                    tried.extend(queries);
                }
                match fits {
                    true => fitting.extend(alike.candidates),
                    false => rounds.have_failed(&alike.candidates),
                }
            }
        }
        (fitting, queries.iter().copied().filter(|id| !tried.contains(id)).collect())
    }

    /// Entities that are one net in any case.
    pub fn closed(&mut self, net: SolvedNet<'_>, entities: &[EntityId], queries: &[QueryId]) {
        // Engines that clash are found with the cuts.
        let Ok(settings) = net.ownership.overrides.settings_for(self.settings, entities) else {
            return;
        };
        let is_merged = entities.len() > 1 && !settings.whole && settings.engine == Engine::Auto;
        let limit = settings.max_states.min(if is_merged { MAX_MERGED_STATES } else { u64::MAX });
        let transitions = net.ownership.transitions_of_all(entities);
        // A lowered net may have an entity of its own making.
        let mut named = entities.to_vec();
        named.retain(|id| {
            self.ownership.names.get(id.index()) == net.ownership.names.get(id.index())
        });
        let kind = (3 * transitions.len() + settings.engine as usize, "closed");
        self.add(kind, &named, queries, |writer| {
            if settings.engine == Engine::Simulate {
                let is_general = writer.settings.engine == Engine::Simulate;
                return plain("simulation", if is_general { BY_THE_ENGINE } else { BY_THE_FILE });
            }
            let extract = Extract::closed(net.ownership, entities, &transitions, queries);
            let values = (net.constants)(&extract.origin.inputs);
            let submodel = BoundExtract { extract, values };
            let otherwise = (settings.engine == Engine::Auto).then_some("simulation");
            numeric(&submodel, writer.guess_size(&submodel), limit, otherwise)
        });
    }

    /// Entities that pass paths, without an attempt to solve them as one.
    pub fn by_paths(&mut self, entities: &[EntityId], queries: &[QueryId], cause: Cause) {
        let reason = match cause {
            Cause::Size => "they depend on too many entities to be tried numerically",
            Cause::PlanFile => BY_THE_FILE,
            Cause::Settings if self.settings.engine == Engine::Simulate => BY_THE_ENGINE,
            Cause::Settings => BY_THE_SETTINGS,
        };
        self.add((0, reason), entities, queries, |_| plain("paths", reason));
    }

    pub fn by_means(&mut self, net: SolvedNet<'_>, decomposition: &Decomposition) {
        let (ownership, entities) = (net.ownership, decomposition.entities());
        let transitions = entities.iter().flat_map(|id| &ownership.transitions_of[id.index()]);
        let links = transitions.flat_map(|id| &ownership.links[id.index()]);
        let links = links.filter(|link| entities.binary_search(&link.to).is_ok());
        let vias =
            links.map(|link| ownership.overrides.rule(self.settings, (link.from, link.to)).via);
        let vias = vias.filter(|via| *via != Conduit::Paths);
        let vias = sorted(vias.map(|via| format!("{via:?}").to_lowercase())).join(", ");
        let reason =
            if self.settings.via == Conduit::Paths { BY_THE_FILE } else { BY_THE_SETTINGS };
        self.add((1, reason), &entities, &decomposition.queries(), |_| plain(&vias, reason));
    }

    fn add(
        &mut self,
        (number, kind): (usize, &'static str),
        entities: &[EntityId],
        queries: &[QueryId],
        new: impl FnOnce(&mut Self) -> PlannedChoice,
    ) {
        let ownership = self.ownership;
        if queries.is_empty() || entities.is_empty() || ownership.names.len() <= 1 {
            return;
        }
        let arrays = arrays(ownership, entities).into_iter().map(str::to_owned);
        let key = (arrays.collect(), number, kind);
        if !self.choices.contains_key(&key) {
            let mut choice = new(self);
            choice.entities = entities.iter().map(|id| ownership.name(*id).to_owned()).collect();
            self.choices.insert(key.clone(), (choice, IndexSet::new()));
        }
        let (choice, measures) = &mut self.choices[&key];
        choice.submodels += 1;
        measures.extend(queries.iter().map(|id| ownership.listed_name(*id)));
    }

    fn guess_size(&mut self, submodel: &BoundExtract) -> Option<SizeGuess> {
        self.guesses += 1;
        (self.guesses <= MOST_GUESSES).then(|| submodel.guess_size())?
    }
}

/// The numeric engine, and `otherwise` if it may decline.
fn numeric(
    submodel: &BoundExtract,
    size: Option<SizeGuess>,
    max_states: u64,
    otherwise: Option<&str>,
) -> PlannedChoice {
    let reason = match size {
        None => "its states are not known in advance",
        Some(size) if size.states > max_states as f64 => UNLESS_REDUCED,
        Some(_) if submodel.has_timers() => "it fits, if a numeric method takes its timers",
        Some(_) => "it fits",
    };
    let mut choice = plain("numeric", reason);
    (choice.states, choice.max_states) = (size.map(|size| size.states), Some(max_states));
    choice.otherwise = otherwise.map(str::to_owned);
    choice
}

fn plain(method: &str, reason: &str) -> PlannedChoice {
    let mut choice = PlannedChoice::default();
    (choice.method, choice.reason) = (method.to_owned(), reason.to_owned());
    choice
}
