//! Branching matrices: where each state goes when a phase's timer fires, and the immediate
//! transitions after it (Bondavalli et al. 2004, section 3.4.1, steps 4 and 5).

use std::rc::Rc;

use phasework_model::net::{Interner, OccurrenceId};
use phasework_model::task::{Failure, FailureKind};

use super::cache::{CacheKey, MissionCache};
use super::mission::Mission;
use super::mission_graph::Departure;
use super::phase_ctmc::PhaseCtmc;
use super::reward::RewardVector;
use super::vector::{Support, Vector};
use crate::Budget;
use crate::ctmc::Accuracy;
use crate::state_space::Outcomes;

/// Covers the products of probabilities in an entry, and the compensated sum of a column.
const ROUNDING: Accuracy = Accuracy::bound(8.0 * f64::EPSILON, 0.0);

pub(super) struct Branching {
    /// Those that some state leads to, each with its position among the departure's successors.
    pub alternatives: Vec<(usize, BranchingMatrix)>,
    /// For each watched transition: its expected firings on the way, from each state.
    pub firings: Vec<RewardVector>,
    /// That of the row whose vanishing markings lost the most.
    pub accuracy: Accuracy,
}

/// Takes the states of a CTMC to those in which one successor is entered.
pub(crate) struct BranchingMatrix {
    pub support: Rc<Support>,
    /// Target, source and probability, by target.
    entries: Vec<(u32, u32, f64)>,
    rounding: Accuracy,
}

/// A matrix in the making.
#[derive(Default)]
pub(crate) struct MatrixBuilder {
    states: Interner,
    entries: Vec<(u32, u32, f64)>,
}

impl MatrixBuilder {
    pub fn push(
        &mut self,
        source: usize,
        state: &[u32],
        probability: f64,
        budget: &Budget,
    ) -> Result<(), Failure> {
        self.entries.push((self.states.number(state), source as u32, probability));
        if self.entries.len().is_multiple_of(4096) {
            budget.admit(self.bytes(), "a branching matrix")?;
        }
        Ok(())
    }

    pub fn finish(mut self, cache: &mut MissionCache) -> BranchingMatrix {
        let (support, positions) = Support::of(&self.states, cache);
        self.entries.iter_mut().for_each(|entry| entry.0 = positions[entry.0 as usize]);
        self.entries.sort_by_key(|entry| entry.0);
        let only_moves =
            self.entries.len() == support.len && self.entries.iter().all(|it| it.2 == 1.0);
        let rounding = if only_moves { Accuracy::default() } else { ROUNDING };
        BranchingMatrix { support, entries: self.entries, rounding }
    }

    pub fn bytes(&self) -> u64 {
        self.states.bytes() + 16 * self.entries.len() as u64
    }
}

impl BranchingMatrix {
    #[inline]
    pub fn apply(&self, probabilities: &[f64], accuracy: Accuracy) -> Vector {
        self.apply_into(Vec::new(), probabilities, accuracy)
    }

    /// The same in the memory of `sums`.
    #[inline]
    pub fn apply_into(
        &self,
        mut sums: Vec<f64>,
        probabilities: &[f64],
        accuracy: Accuracy,
    ) -> Vector {
        sums.clear();
        sums.reserve_exact(self.support.len);
        let term = |entry: &(u32, u32, f64)| probabilities[entry.1 as usize] * entry.2;
        if self.entries.len() == self.support.len {
            sums.extend(self.entries.iter().map(term));
        } else {
            for column in self.entries.chunk_by(|a, b| a.0 == b.0) {
                let (mut sum, mut carry) = (0.0, 0.0);
                for entry in column {
                    let term = term(entry) - carry;
                    let total = sum + term;
                    (carry, sum) = ((total - sum) - term, total);
                }
                sums.push(sum);
            }
        }
        Vector {
            support: self.support.clone(),
            probabilities: sums,
            accuracy: accuracy.then(self.rounding),
        }
    }
}

impl Mission<'_> {
    #[inline]
    pub(super) fn branching(
        &self,
        at: OccurrenceId,
        departure: &Departure,
        ctmc: &PhaseCtmc,
        cache: &mut MissionCache,
    ) -> Result<Rc<Branching>, Failure> {
        let key = CacheKey::Branching { ctmc: ctmc.serial, departure: departure.signature };
        match cache.get(key) {
            Some(branching) => Ok(branching),
            None => {
                let (branching, bytes) = self.branch(at, departure, ctmc, cache)?;
                Ok(cache.put(key, branching, bytes))
            }
        }
    }

    fn branch(
        &self,
        at: OccurrenceId,
        departure: &Departure,
        ctmc: &PhaseCtmc,
        cache: &mut MissionCache,
    ) -> Result<(Branching, u64), Failure> {
        let (graph, budget) = (&self.graph, self.problem.budget);
        let timer = graph.structure.phases[graph.get(at).phase].transition;
        let successors = graph.successors(departure);
        let mut builders: Vec<MatrixBuilder> =
            successors.iter().map(|_| MatrixBuilder::default()).collect();
        let mut firings = vec![vec![0.0; ctmc.len()]; self.schedule.watched.len()];
        let mut state = vec![0; self.explorer.width()];
        let (mut outcomes, mut key) = (Outcomes::default(), Vec::new());
        let mut accuracy = Accuracy::default();
        for source in (0..ctmc.len()).filter(|source| !ctmc.is_stopped(*source)) {
            if source % 4096 == 0 {
                budget
                    .admit(builders.iter().map(MatrixBuilder::bytes).sum(), "a branching matrix")?;
            }
            ctmc.read(source, &mut state);
            graph.stamp(at, &mut state);
            self.explorer.fire(timer, &state, &mut outcomes)?;
            accuracy = accuracy.max(outcomes.accuracy());
            for (counts, count) in firings.iter_mut().zip(outcomes.firings()) {
                counts[source] = *count;
            }
            for outcome in outcomes.iter() {
                graph.key_of(outcome.state, &mut key);
                let slot = successors.iter().position(|next| graph.key(*next) == key);
                let slot = slot.ok_or_else(|| {
                    Failure::new(FailureKind::Fault, "a phase led outside the graph of the phases")
                })?;
                state.copy_from_slice(outcome.state);
                graph.structure.clear_control(&mut state);
                builders[slot].push(source, &state, outcome.probability, budget)?;
            }
        }
        let firings: Vec<RewardVector> = firings.into_iter().map(RewardVector::new).collect();
        let bytes = builders
            .iter()
            .map(MatrixBuilder::bytes)
            .chain(firings.iter().map(RewardVector::bytes))
            .sum();
        let taken =
            builders.into_iter().enumerate().filter(|(_, builder)| !builder.entries.is_empty());
        let alternatives = taken.map(|(slot, builder)| (slot, builder.finish(cache))).collect();
        Ok((Branching { alternatives, firings, accuracy }, bytes))
    }
}
