//! Which submodels the numeric engine is asked for, before coupled entities are simulated.
//!
//! A *candidate* is the ancestors of some queries, as one net. Only solving shows what lumping,
//! independent modules and truncation make of it, so it is tried under a limit on its states.
//! Candidates come in rounds of doubling size, and what has failed spares a large model most of the
//! later attempts. A run and `plan` both follow these rounds.

use std::sync::Arc;

use hashbrown::HashMap;
use indexmap::IndexMap;
use phasework_model::ids::{EntityId, QueryId};
use phasework_model::request::{Engine, Settings};
use phasework_model::task::Key;
use phasework_solver_core::choice::{self, MAX_MERGED_STATES, SizeGuess};

use super::activity::Constants;
use super::ancestry::{Ancestors, Ancestry};
use super::extract::Extract;
use super::ownership::{Ownership, sorted};

/// A candidate's states times its transitions: a second or two of generation.
const MOST_WORK: u64 = 50_000_000;
/// Every candidate may have this many states, however wide it is and however many are like it.
const LEAST_STATES: u64 = 20_000;
/// Up to this many candidates are all tried, even if they are likely to fail.
const FEW: usize = 8;
/// From here on an entity is large by itself, and a run of immediate firings is long.
const LARGE_ENTITY: f64 = 1000.0;
const LONG_CASCADE: usize = 64;
pub(crate) const BEYOND_REDUCTION: &str =
    "it has too many states, with timers or long cascades in a large entity";
/// One round's candidates may have this many entities for each of the model's, and so many more.
const ENTITIES_IN_A_ROUND: (usize, usize) = (32, 1 << 14);

pub(crate) struct Candidate {
    pub ancestors: Ancestors,
    pub queries: Vec<QueryId>,
    /// The entities that some of the queries read alone, each with its `last_needed`.
    readers: Vec<(EntityId, usize)>,
}

/// Candidates whose entities are members of the same arrays, in order.
pub(crate) struct Alike {
    pub candidates: Vec<Candidate>,
    pub max_states: u64,
}

/// A candidate as a submodel, with the values of its inputs.
pub(crate) struct BoundExtract {
    pub extract: Arc<Extract>,
    pub values: Vec<f64>,
}

pub(crate) struct Rounds<'a> {
    ownership: &'a Ownership,
    settings: &'a Settings,
    constants: Constants<'a>,
    ancestry: Ancestry<'a>,
    /// Queries by the entities that they read.
    waiting: IndexMap<Vec<EntityId>, Vec<QueryId>>,
    /// The most entities of a candidate: in the last round, and in any.
    size: usize,
    largest: usize,
    /// The entities whose ancestors hold all of a candidate that has failed.
    burdened: HashMap<EntityId, usize>,
    /// The queries for which a plan file has made the choice.
    pub overruled: Vec<QueryId>,
}

impl<'a> Rounds<'a> {
    /// For queries on `entities`, which hold all that send to them.
    pub fn new(
        ownership: &'a Ownership,
        settings: &'a Settings,
        constants: Constants<'a>,
        entities: &[EntityId],
        queries: &[QueryId],
    ) -> Self {
        let mut waiting: IndexMap<_, Vec<_>> = IndexMap::new();
        let ancestry = Ancestry::new(ownership, entities, constants);
        let (decided, mut overruled) = (ancestry.overruled(), Vec::new());
        for query in queries {
            let read = ownership.entities_observed(*query);
            match read.iter().any(|id| decided.contains_key(id)) {
                true => overruled.push(*query),
                false => waiting.entry(read).or_default().push(*query),
            }
        }
        Self {
            ownership,
            settings,
            constants,
            ancestry,
            overruled,
            waiting,
            size: 0,
            largest: entities.len(),
            burdened: HashMap::new(),
        }
    }

    /// Leaves out the candidate of all the entities, which has been tried.
    pub fn without_the_whole(self) -> Self {
        Self { largest: self.largest.saturating_sub(1), ..self }
    }

    /// Queries that are in no round are not worth an attempt.
    pub fn next_round(&mut self) -> Option<Vec<Alike>> {
        let is_burdened = |read: &[EntityId]| read.iter().any(|id| self.burdened.contains_key(id));
        if self.waiting.keys().filter(|read| is_burdened(read)).count() > FEW {
            self.waiting.retain(|read, _| !is_burdened(read));
        }
        if self.waiting.is_empty() || self.size >= self.largest {
            return None;
        }
        self.size = (2 * self.size).clamp(1, self.largest);
        // Long chains of entities would otherwise cost the square of their length.
        let (each, more) = ENTITIES_IN_A_ROUND;
        if self.waiting.len() * self.size > each * self.largest + more {
            return None;
        }
        let mut found: IndexMap<_, Candidate> = IndexMap::new();
        self.waiting.retain(|read, queries| {
            let Some(ancestors) = self.ancestry.of(read, self.size) else { return true };
            let (last_needed, is_complete) = (ancestors.last_needed, ancestors.is_complete);
            let key = (ancestors.entities.clone(), ancestors.transitions.clone());
            let new = Candidate { ancestors, queries: Vec::new(), readers: Vec::new() };
            let candidate = found.entry(key).or_insert(new);
            candidate.ancestors.is_complete |= is_complete;
            candidate.queries.append(queries);
            if let [entity] = read[..] {
                candidate.readers.push((entity, last_needed));
            }
            false
        });
        let mut alike: IndexMap<_, Vec<Candidate>> = IndexMap::new();
        for mut candidate in found.into_values() {
            candidate.queries = sorted(candidate.queries);
            let Ancestors { entities, transitions, .. } = &candidate.ancestors;
            let key = (arrays(self.ownership, entities), transitions.len());
            alike.entry(key).or_default().push(candidate);
        }
        let with_limit = |candidates: Vec<Candidate>| Alike {
            max_states: self.max_states(&candidates),
            candidates,
        };
        Some(alike.into_values().map(with_limit).collect())
    }

    /// Takes note of candidates of which no query could be solved.
    pub fn have_failed<'c>(&mut self, candidates: impl IntoIterator<Item = &'c Candidate>) {
        let readers = candidates.into_iter().flat_map(|it| it.readers.iter().copied());
        self.ancestry.spread(readers.collect(), &mut self.burdened);
    }

    /// Candidates that are alike share the work, unless they seem to be one and the same task.
    fn max_states(&self, alike: &[Candidate]) -> u64 {
        if self.settings.engine == Engine::Numeric {
            return self.settings.max_states;
        }
        // Paths split less where the timeline is not fixed, so they are less of an alternative.
        if !self.ancestry.has_fixed_timeline && alike.len() <= FEW {
            return MAX_MERGED_STATES.min(self.settings.max_states);
        }
        let key = |it: &Candidate| it.bound(self.ownership, self.constants).key();
        let shares = match alike {
            [first, .., last] if alike.len() > FEW && key(first) != key(last) => alike.len(),
            _ => 1,
        };
        let work = (shares * alike[0].ancestors.transitions.len().max(1)) as u64;
        (MOST_WORK / work).clamp(LEAST_STATES, MAX_MERGED_STATES).min(self.settings.max_states)
    }
}

impl Alike {
    /// Of many candidates, the two that must not both fail for the others to be tried.
    pub fn ends(&self) -> Option<[&Candidate; 2]> {
        let all = &self.candidates;
        (all.len() > FEW).then(|| [&all[0], &all[all.len() - 1]])
    }
}

impl Candidate {
    pub fn bound(&self, ownership: &Ownership, constants: Constants<'_>) -> BoundExtract {
        let Ancestors { entities, transitions, .. } = &self.ancestors;
        let extract = Extract::closed(ownership, entities, transitions, &self.queries);
        BoundExtract { values: constants(&extract.origin.inputs), extract }
    }
}

impl BoundExtract {
    pub fn guess_size(&self) -> Option<SizeGuess> {
        choice::guess_size(&self.extract.prepared, &self.values)
    }

    /// Whether it has general timers besides those of its phases.
    pub fn has_timers(&self) -> bool {
        let net = &self.extract.prepared.program.submodel;
        let is_phase = |index: usize| net.phases.iter().any(|it| it.transition.index() == index);
        let mut transitions = net.transitions.iter().enumerate();
        transitions.any(|(index, it)| it.timing.is_general() && !is_phase(index))
    }

    /// Whether it is not worth an attempt. Reductions do little for an entity that is large by
    /// itself, and with timers or cascades the numeric engine takes long to find that out.
    pub fn is_beyond_reduction(&self, size: SizeGuess, max_states: u64) -> bool {
        size.states > max_states as f64
            && size.largest_entity >= LARGE_ENTITY
            && (size.longest_cascade >= LONG_CASCADE || self.has_timers())
    }

    /// Whether [`Self::is_beyond_reduction`] could hold, which is known without a guess.
    pub fn may_be_slow_to_decline(&self) -> bool {
        let transitions = &self.extract.prepared.program.submodel.transitions;
        transitions.iter().any(|it| it.is_immediate()) || self.has_timers()
    }

    /// Equal for submodels that differ only in their names.
    pub fn key(&self) -> (Key, Vec<u64>) {
        let values = self.values.iter().map(|value| value.to_bits());
        (self.extract.prepared.shared.structure, values.collect())
    }
}

/// The entities' names without their indices.
pub(crate) fn arrays<'a>(ownership: &'a Ownership, entities: &[EntityId]) -> Vec<&'a str> {
    let array = |name: &'a str| name.split_once('[').map_or(name, |(array, _)| array);
    entities.iter().map(|id| array(ownership.name(*id))).collect()
}
