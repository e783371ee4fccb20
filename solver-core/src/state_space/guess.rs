//! A guess at the states that a submodel has in one phase, for the planner. A poor guess costs at
//! worst a slower method, and never a wrong number.
//!
//! Short seeded random walks that ignore time count the local markings of each entity. Those that
//! they missed are estimated from how many they met once and twice (Chao 1987), and the entities are
//! taken for independent.

use hashbrown::HashMap;
use phasework_model::ids::{EntityId, TransitionId};
use phasework_model::net::{LoweredTiming, LoweredTransition, Submodel};
use phasework_model::task::Failure;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::compile::Compiled;

/// The firings of all walks, and those times the size of the net.
const MOST_FIRINGS: usize = 8192;
const MOST_WORK: usize = 1 << 22;
/// The timed firings of one walk, and about how many of them a phase lasts.
const WALK: usize = 256;
const PHASE: u32 = 32;
/// An entity with no more local markings is taken to have shown them all.
const FEW_MARKINGS: usize = 16;

/// Sizes before any reduction.
#[derive(Clone, Copy, Debug)]
pub struct SizeGuess {
    pub states: f64,
    /// The local markings of the entity that has the most.
    pub largest_entity: f64,
    /// The most immediate transitions that fired in a row.
    pub longest_cascade: usize,
}

/// One entity's places, and how often each of their markings was entered.
#[derive(Default)]
struct Census {
    places: Vec<usize>,
    current: Option<Vec<u32>>,
    visits: HashMap<Vec<u32>, u32>,
}

struct Walker<'a> {
    model: &'a Submodel,
    rules: Vec<LoweredTransition<Compiled>>,
    is_phase: Vec<bool>,
    /// They differ from walk to walk, which gives each a drift that takes it further.
    weights: Vec<u32>,
    random: Xoshiro256PlusPlus,
}

/// `model` is bound.
pub(crate) fn guess_size(model: &Submodel) -> Result<SizeGuess, Failure> {
    let ids = (0..model.transitions.len()).map(TransitionId::new);
    let rules = ids.map(|id| LoweredTransition::new(model, id)).collect::<Result<_, _>>()?;
    let mut is_phase = vec![false; model.transitions.len()];
    model.phases.iter().for_each(|phase| is_phase[phase.transition.index()] = true);
    let (mut entities, initial) = (censuses(model, &is_phase), model.initial_marking()?);
    let random = Xoshiro256PlusPlus::seed_from_u64(0);
    let mut walker = Walker { model, rules, is_phase, weights: Vec::new(), random };

    let size = model.transitions.len() + model.places.len();
    let (mut left, mut longest_cascade) = (MOST_FIRINGS.min(MOST_WORK / size.max(1)), 0);
    while left > 0 {
        let weights = model.transitions.iter().map(|_| 1 << walker.random.random_range(0..5));
        walker.weights = weights.collect();
        entities.iter_mut().for_each(|census| census.current = None);
        let (mut marking, mut timed, mut cascade) = (initial.clone(), 0, 0);
        while left > 0 && timed < WALK {
            left -= 1;
            let next = walker.next(&marking)?;
            if next.is_some_and(|index| model.transitions[index].is_immediate()) {
                cascade += 1;
                longest_cascade = longest_cascade.max(cascade);
            } else {
                (timed, cascade) = (timed + 1, 0);
                entities.iter_mut().for_each(|census| census.enter(&marking));
            }
            let Some(index) = next else { break };
            marking = walker.fire(index, &marking)?;
        }
    }
    let markings = || entities.iter().map(Census::markings);
    Ok(SizeGuess {
        states: markings().product::<f64>().min(1e300),
        largest_entity: markings().fold(1.0, f64::max),
        longest_cascade,
    })
}

impl Walker<'_> {
    /// A transition that may fire next.
    fn next(&mut self, marking: &[u32]) -> Result<Option<usize>, Failure> {
        let model = self.model;
        let mut runs = model.phases.iter().map(|phase| marking[phase.place.index()] > 0);
        if !model.phases.is_empty() && !runs.any(|runs| runs) {
            return Ok(None);
        }
        let (mut immediates, mut phases, mut others) = (Vec::new(), Vec::new(), Vec::new());
        for (index, rule) in self.rules.iter().enumerate() {
            if rule.is_enabled(model, marking)? {
                match rule.timing {
                    LoweredTiming::Immediate { .. } => immediates.push(index),
                    LoweredTiming::Rate { .. } if rule.rate(model, marking)? == 0.0 => {}
                    _ if self.is_phase[index] => phases.push(index),
                    _ => others.push(index),
                }
            }
        }
        let priority = |index: &usize| self.rules[*index].priority;
        let highest = immediates.iter().map(priority).fold(f64::NEG_INFINITY, f64::max);
        immediates.retain(|index| priority(index) == highest);
        let moves_on = !phases.is_empty() && self.random.random_ratio(1, PHASE);
        let among = match (immediates.is_empty(), others.is_empty() || moves_on) {
            (false, _) => immediates,
            (_, true) => phases,
            _ => others,
        };
        Ok(among.choose_weighted(&mut self.random, |index| self.weights[*index]).ok().copied())
    }

    /// Takes any of the possible cases.
    fn fire(&mut self, index: usize, before: &[u32]) -> Result<Vec<u32>, Failure> {
        let (rule, mut possible, mut after) = (&self.rules[index], Vec::new(), before.to_vec());
        let (rest, _) = rule.sum_cases(self.model, before, |case, _| possible.push(case))?;
        let otherwise = rule.cases.iter().position(|case| case.probability.is_none());
        possible.extend(otherwise.filter(|_| rest > 0.0));
        if let Some(case) = possible.choose(&mut self.random) {
            rule.fire(self.model, &rule.cases[*case], before, &mut after)?;
        }
        Ok(after)
    }
}

/// A place that only phases change has one value in each phase.
fn censuses(model: &Submodel, is_phase: &[bool]) -> Vec<Census> {
    let mut changes = vec![false; model.places.len()];
    for (transition, _) in model.transitions.iter().zip(is_phase).filter(|(_, is)| !**is) {
        transition.arcs().for_each(|arc| changes[arc.place.index()] = true);
    }
    let mut by_entity = indexmap::IndexMap::<EntityId, Census>::new();
    for (index, place) in model.places.iter().enumerate().filter(|(index, _)| changes[*index]) {
        place.entity.iter().for_each(|id| by_entity.entry(*id).or_default().places.push(index));
    }
    by_entity.into_values().collect()
}

impl Census {
    fn enter(&mut self, marking: &[u32]) {
        let local = || self.places.iter().map(|place| marking[*place]);
        if self.current.as_ref().is_none_or(|current| !local().eq(current.iter().copied())) {
            *self.visits.entry(local().collect()).or_default() += 1;
            self.current = Some(local().collect());
        }
    }

    fn markings(&self) -> f64 {
        let met = |times: u32| self.visits.values().filter(|it| **it == times).count() as f64;
        let missed = met(1) * (met(1) - 1.0) / (2.0 * (met(2) + 1.0));
        let seen = self.visits.len();
        seen.max(1) as f64 + if seen > FEW_MARKINGS { missed.round() } else { 0.0 }
    }
}
