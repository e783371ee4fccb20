//! Which relations a plan cuts and why it leaves the others, to hold a plan file against.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use phasework_model::ids::EntityId;
use phasework_model::request::{Engine, Settings};
use phasework_model::task::Failure;

use super::leaves_the_choice;
use super::overrides::Pair;
use super::ownership::Ownership;
use super::stage_graph::Splitting;
use super::stages::Decomposition;

/// Fails if a decomposition cannot pass its means as they are asked for.
type MeansCheck = fn(&Ownership, &Decomposition, &Settings) -> Result<(), Failure>;

pub(crate) struct Cuts {
    /// A relation is cut if that is done in any phase and for any measure.
    outcomes: HashMap<Pair, Result<(), Arc<str>>>,
    /// The entities that some task is expected to solve numerically, and those that one simulates.
    pub numeric: HashSet<EntityId>,
    pub simulated: HashSet<EntityId>,
    /// The first other thing that the file asks for and that cannot be done.
    pub refusal: Option<Failure>,
    check_means: MeansCheck,
}

impl Cuts {
    pub fn new(check_means: MeansCheck) -> Self {
        let (outcomes, numeric, simulated) = Default::default();
        Self { outcomes, numeric, simulated, refusal: None, check_means }
    }

    /// `None` for a relation that is in no decomposition and in no closed piece.
    pub fn of(&self, pair: Pair) -> Option<&Result<(), Arc<str>>> {
        self.outcomes.get(&pair)
    }

    /// Entities that are one net, for a `reason`.
    pub(super) fn closed(
        &mut self,
        ownership: &Ownership,
        settings: &Settings,
        entities: &[EntityId],
        reason: &Arc<str>,
    ) {
        self.one_submodel(ownership, settings, entities, false);
        let transitions = entities.iter().flat_map(|id| &ownership.transitions_of[id.index()]);
        for link in transitions.flat_map(|id| &ownership.links[id.index()]) {
            if [link.from, link.to].iter().all(|end| entities.binary_search(end).is_ok()) {
                self.outcomes.entry((link.from, link.to)).or_insert_with(|| Err(reason.clone()));
            }
        }
    }

    pub(super) fn open(
        &mut self,
        ownership: &Ownership,
        settings: &Settings,
        decomposition: &Decomposition,
    ) {
        let by_paths = decomposition.splitting == Splitting::Paths;
        for task in &decomposition.tasks {
            let entities = decomposition.entities_of(&task.group_stages);
            self.one_submodel(ownership, settings, &entities, by_paths);
        }
        if !by_paths && self.refusal.is_none() {
            let refusal = (self.check_means)(ownership, decomposition, settings).err();
            self.refusal = refusal.filter(|it| it.span.is_some());
        }
        for graph in &decomposition.stage_graphs {
            let group_of = |id| Some(graph.group_of[decomposition.entity_set.position(id)?]);
            let live = graph.groups.iter().flat_map(|group| &group.live);
            for link in live.flat_map(|id| &ownership.links[id.index()]) {
                let Some((from, to)) = group_of(link.from).zip(group_of(link.to)) else { continue };
                let outcome = self.outcomes.entry((link.from, link.to));
                if from == to {
                    outcome.or_insert_with(|| Err(graph.groups[from].why_one().into()));
                } else {
                    outcome.insert(Ok(()));
                }
            }
        }
    }

    fn one_submodel(
        &mut self,
        ownership: &Ownership,
        settings: &Settings,
        entities: &[EntityId],
        by_paths: bool,
    ) {
        match ownership.overrides.settings_for(settings, entities) {
            Ok(own) if by_paths || own.engine == Engine::Simulate => {
                self.simulated.extend(entities)
            }
            Ok(_) => self.numeric.extend(entities),
            Err(clash) => _ = self.refusal.get_or_insert(clash),
        }
    }

    /// Fails if a plan file asks for what cannot be done.
    pub fn check(&self, ownership: &Ownership, settings: &Settings) -> Result<(), Failure> {
        if settings.whole {
            return Ok(());
        }
        let refused = ownership.overrides.relations.iter().filter_map(|(pair, stated)| {
            // To repeat the settings asks for no more than they do.
            stated.via.filter(|via| *via != settings.via || leaves_the_choice(settings))?;
            Some((stated.span, *pair, self.of(*pair)?.as_ref().err()?))
        });
        if let Some((span, (from, to), reason)) = refused.min_by_key(|it| (it.0.start, it.1)) {
            let (from, to) = (ownership.name(from), ownership.name(to));
            let message = format!("the relation {from} -> {to} cannot be cut: {reason}");
            return Err(Failure::mistake(message).at(span));
        }
        self.refusal.clone().map_or(Ok(()), Err)
    }
}
