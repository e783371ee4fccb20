//! State spaces of a bound submodel.
//!
//! A *state* is a tangible marking followed by the hidden counters of its `exponential` and
//! `erlang` delays, which are solved by stages: a slice of [`Explorer::width`] numbers whose first
//! ones are the places, so that compiled expressions read it as it is. A *timer* is any other
//! `after` (the phases' own too), or one of those two whose mean is 0.

mod cache;
mod clocks;
mod concurrency;
mod delay;
mod edges;
mod expand;
mod explore;
mod firing;
mod growth;
mod guess;
mod kept;
mod monotonicity;
mod moves;
mod outcomes;
mod over_approximation;
mod rules;
mod size;
mod space;
mod stages;
mod states;
mod successors;
mod table;
mod unbounded;
mod vanishing;
mod vanishing_error;

#[cfg(test)]
mod concurrency_tests;
#[cfg(test)]
mod limit_tests;
#[cfg(test)]
mod size_tests;
#[cfg(test)]
pub(crate) mod tests;

use std::sync::OnceLock;

use phasework_model::ids::TransitionId;
use phasework_model::net::Submodel;
use phasework_model::task::Failure;

pub(crate) use cache::StateSpaceCache;
pub(crate) use clocks::{AGEING, ClockedTimer, WAITING};
pub(crate) use delay::mean_delay;
pub(crate) use edges::Edges;
pub(crate) use explore::Extent;
pub(crate) use growth::STATE_LIMIT;
pub use guess::SizeGuess;
pub(crate) use guess::guess_size;
pub(crate) use kept::{KeptStates, Truncation};
pub(crate) use moves::{Move, Moves};
pub(crate) use outcomes::Outcomes;
pub(crate) use over_approximation::OverApproximation;
pub(crate) use space::Space;
pub(crate) use states::States;
pub(crate) use successors::{Successor, Successors};
pub(crate) use vanishing_error::VanishingError;

use crate::Budget;
use concurrency::Footprint;
use rules::{FiringRule, Treatment};
use stages::Stages;

/// The compiled firing rules of a submodel. Made once for all its phases.
pub(crate) struct Explorer<'a> {
    model: &'a Submodel,
    budget: &'a Budget,
    /// One for each transition.
    rules: Vec<FiringRule>,
    /// The rules that have a rate or stages.
    markovian: Vec<u32>,
    /// By falling priority.
    immediates: Vec<u32>,
    /// The rules that are timers in some state.
    timed: Vec<u32>,
    /// The rules that have hidden counters.
    staged: Vec<u32>,
    clocked: Vec<ClockedTimer>,
    /// For each place, the immediate rules whose enabling reads it.
    wakes: Vec<Vec<u32>>,
    /// One for each transition, made when many immediate ones are first enabled together.
    footprints: OnceLock<Vec<Footprint>>,
    watched: usize,
    width: usize,
    truncation: Option<kept::Redirection<'a>>,
}

impl<'a> Explorer<'a> {
    /// `model` is bound. Firings are counted for the `watched` transitions, in that order.
    pub fn new(
        model: &'a Submodel,
        watched: &[TransitionId],
        budget: &'a Budget,
    ) -> Result<Self, Failure> {
        Self::with(model, watched, false, budget)
    }

    /// The same, but the general timers are [`clocked`](Self::clocked) and not among the `timers`.
    pub fn with_clocks(
        model: &'a Submodel,
        watched: &[TransitionId],
        budget: &'a Budget,
    ) -> Result<Self, Failure> {
        Self::with(model, watched, true, budget)
    }

    fn with(
        model: &'a Submodel,
        watched: &[TransitionId],
        has_clocks: bool,
        budget: &'a Budget,
    ) -> Result<Self, Failure> {
        budget.check()?;
        let mut width = model.places.len();
        let rules = (0..model.transitions.len()).map(|id| FiringRule::new(model, id, &mut width));
        let mut rules = rules.collect::<Result<Vec<FiringRule>, Failure>>()?;
        let mut clocked = Vec::new();
        for (rule, transition) in rules.iter_mut().zip(&model.transitions).filter(|_| has_clocks) {
            if transition.timing.is_general()
                && model.exprs.as_constant(transition.guard) != Some(0.0)
            {
                rule.treatment = Treatment::Staged(Stages::Clocked { slot: width });
                clocked.push(ClockedTimer { id: rule.id, slot: width });
                width += 1;
            }
        }
        if clocked.len() > usize::from(u16::MAX) {
            return Err(Failure::unsolved("a submodel has more than 65535 timers"));
        }
        let priority = |timer: &ClockedTimer| rules[timer.id.index()].lowered.priority;
        clocked.sort_by(|a, b| priority(b).total_cmp(&priority(a)));
        for (counter, transition) in watched.iter().enumerate() {
            rules[transition.index()].counters.push(counter);
        }
        let those = |holds: fn(&Treatment) -> bool| -> Vec<u32> {
            rules.iter().filter(|rule| holds(&rule.treatment)).map(|rule| rule.id.0).collect()
        };
        let mut immediates = those(|treatment| matches!(treatment, Treatment::Immediate));
        immediates.sort_by(|a, b| {
            rules[*b as usize].lowered.priority.total_cmp(&rules[*a as usize].lowered.priority)
        });
        let mut explorer = Self {
            model,
            budget,
            markovian: those(|treatment| {
                matches!(treatment, Treatment::Rate | Treatment::Staged(_))
            }),
            immediates,
            timed: those(Treatment::may_be_timer),
            staged: those(|treatment| matches!(treatment, Treatment::Staged(_))),
            clocked,
            wakes: vec![Vec::new(); model.places.len()],
            footprints: OnceLock::new(),
            rules,
            watched: watched.len(),
            width,
            truncation: None,
        };
        explorer.link_rules();
        Ok(explorer)
    }

    /// The length of a state.
    pub fn width(&self) -> usize {
        self.width
    }

    /// Where a run that begins in `marking` (places only, perhaps vanishing) first spends time.
    pub fn start(&self, marking: &[u32], outcomes: &mut Outcomes) -> Result<(), Failure> {
        let mut state = marking.to_vec();
        state.resize(self.width, 0);
        outcomes.begin(self);
        outcomes.enter(&state, false, 1.0);
        self.settle(&[], outcomes)
    }

    /// The model has phases and none runs.
    #[inline]
    pub fn is_over(&self, state: &[u32]) -> bool {
        let phases = &self.model.phases;
        !phases.is_empty() && phases.iter().all(|phase| state[phase.place.index()] == 0)
    }

    /// Replaces `timers` by those that run in a state, in the order written.
    pub fn timers(&self, state: &[u32], timers: &mut Vec<TransitionId>) -> Result<(), Failure> {
        timers.clear();
        if self.is_over(state) {
            return Ok(());
        }
        for rule in self.timed.iter().map(|id| &self.rules[*id as usize]) {
            let by_stages =
                matches!(&rule.treatment, Treatment::Staged(stages) if !stages.is_due(state));
            if !by_stages && rule.lowered.is_enabled(self.model, state)? {
                timers.push(rule.id);
            }
        }
        Ok(())
    }

    /// Fires a timer that runs in `state`: one row of a branching matrix.
    pub fn fire(
        &self,
        timer: TransitionId,
        state: &[u32],
        outcomes: &mut Outcomes,
    ) -> Result<(), Failure> {
        let mut others = std::mem::take(&mut outcomes.running);
        self.timers(state, &mut others)?;
        others.retain(|other| *other != timer);
        let fired = self.fire_among(&self.rules[timer.index()], state, &others, outcomes);
        outcomes.running = others;
        fired
    }
}
