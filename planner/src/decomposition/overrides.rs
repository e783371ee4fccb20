//! What a plan file says of single relations and entities, in place of the settings.

use std::borrow::Cow;

use hashbrown::HashMap;
use phasework_model::Span;
use phasework_model::ids::EntityId;
use phasework_model::request::{Conduit, Cycles, Engine, Settings};
use phasework_model::task::Failure;

/// A relation's sender and receiver.
pub(crate) type Pair = (EntityId, EntityId);

#[derive(Clone, Debug, Default)]
pub(crate) struct Overrides {
    pub relations: HashMap<Pair, RelationOverride>,
    pub engines: HashMap<EntityId, (Engine, Span)>,
    /// Entities that are solved as one in every phase.
    pub merges: Vec<Vec<EntityId>>,
    /// Where the file gives the settings their step.
    pub step_span: Option<Span>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RelationOverride {
    pub via: Option<Conduit>,
    pub step: Option<f64>,
    pub cycles: Option<Cycles>,
    pub span: Span,
}

/// How a relation is cut.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rule {
    pub via: Conduit,
    pub step: Option<f64>,
    pub cycles: Cycles,
}

impl RelationOverride {
    pub fn is_empty(&self) -> bool {
        self.via.is_none() && self.step.is_none() && self.cycles.is_none()
    }

    /// Lets what `other` states replace its own.
    pub fn take(&mut self, other: &Self) {
        *self = Self {
            via: other.via.or(self.via),
            step: other.step.or(self.step),
            cycles: other.cycles.or(self.cycles),
            span: if other.via.is_none() && self.via.is_some() { self.span } else { other.span },
        };
    }
}

impl Overrides {
    pub fn rule(&self, settings: &Settings, pair: Pair) -> Rule {
        let own = self.relations.get(&pair).copied().unwrap_or_default();
        Rule {
            via: own.via.unwrap_or(settings.via),
            step: own.step.or(settings.step),
            cycles: own.cycles.unwrap_or(settings.cycles),
        }
    }

    /// Where the file gives a relation its step, if it does.
    pub fn step_span(&self, pair: Pair) -> Option<Span> {
        let own = self.relations.get(&pair).filter(|own| own.step.is_some());
        own.map(|own| own.span).or(self.step_span)
    }

    /// Whether the relation has a conduit of its own, and so is to be cut.
    pub fn names_conduit(&self, pair: Pair) -> bool {
        self.relations.get(&pair).is_some_and(|own| own.via.is_some())
    }

    pub fn engine_of(&self, entity: EntityId) -> Option<Engine> {
        self.engines.get(&entity).map(|(engine, _)| *engine)
    }

    /// The settings of a submodel, which has the engine of any of its entities. A model that is
    /// solved whole has no submodels.
    pub fn settings_for<'a>(
        &self,
        settings: &'a Settings,
        entities: &[EntityId],
    ) -> Result<Cow<'a, Settings>, Failure> {
        let mut stated = entities.iter().filter_map(|id| self.engines.get(id));
        let Some((engine, _)) = stated.next().filter(|_| !settings.whole) else {
            return Ok(Cow::Borrowed(settings));
        };
        if let Some((_, span)) = stated.find(|(other, _)| other != engine) {
            let message = "this entity is solved as one with another that has a different engine";
            return Err(Failure::mistake(message).at(*span));
        }
        let mut own = settings.clone();
        own.engine = *engine;
        Ok(Cow::Owned(own))
    }
}
