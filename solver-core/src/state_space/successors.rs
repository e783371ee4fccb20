//! The exponential firings and stages of one state, with the immediate transitions after them.

use std::ops::Range;

use phasework_model::ids::TransitionId;
use phasework_model::task::Failure;

use super::rules::{FiringRule, Treatment};
use super::{Explorer, Outcomes, VanishingError};

const FEW_IMMEDIATES: usize = 4;

/// Takes what leaves one state.
pub(super) trait RateVisitor {
    /// `changes` are slots with their numbers afterwards, each slot once. Under `is_reset` a
    /// running timer is dropped or restarted.
    fn edge(&mut self, is_reset: bool, rate: f64, changes: impl Iterator<Item = (usize, u32)>);
    /// Whether it wants the edges of the next firing or stage, which has this rate.
    #[inline]
    fn follows(&mut self, _rate: f64) -> bool {
        true
    }
    /// The firing rate of each watched transition.
    fn firings(&mut self) -> &mut [f64];
    /// Takes in what the vanishing markings of one firing have cost.
    fn eliminated(&mut self, outcomes: &Outcomes);
}

pub(crate) struct Successor {
    pub rate: f64,
    pub(super) is_reset: bool,
    pub(super) changes: Range<usize>,
}

/// The edges out of one state. Reuse it: it holds the working memory too.
#[derive(Default)]
pub(crate) struct Successors {
    /// A state may come more than once. The source is listed only if a timer is reset.
    pub list: Vec<Successor>,
    /// The firing rate of each watched transition.
    pub firings: Vec<f64>,
    /// The markings that were passed on the way through immediate transitions.
    pub markings: usize,
    pub(super) changes: Vec<(u32, u32)>,
    pub(super) vanishing_error: VanishingError,
    source: Vec<u32>,
    after: Vec<u32>,
    outcomes: Outcomes,
    draw: Option<Draw>,
}

/// The one firing to follow: that at which the sum of the rates passes a `threshold`.
#[derive(Clone, Copy)]
struct Draw {
    threshold: f64,
    sum: f64,
    rate: f64,
}

impl Successors {
    /// Each slot in which a successor differs from the source, with its number there.
    #[inline]
    pub fn changes(&self, to: &Successor) -> impl Iterator<Item = (usize, u32)> + Clone {
        self.changes[to.changes.clone()].iter().map(|&(slot, value)| (slot as usize, value))
    }
}

impl RateVisitor for Successors {
    #[inline]
    fn edge(&mut self, is_reset: bool, rate: f64, changes: impl Iterator<Item = (usize, u32)>) {
        let first = self.changes.len();
        for (slot, value) in changes {
            if self.source[slot] != value {
                self.changes.push((slot as u32, value));
            }
        }
        if rate > 0.0 && (is_reset || self.changes.len() > first) {
            self.list.push(Successor { rate, is_reset, changes: first..self.changes.len() });
        }
    }

    #[inline]
    fn follows(&mut self, rate: f64) -> bool {
        let Some(draw) = &mut self.draw else { return true };
        draw.sum += rate;
        let is_drawn = draw.rate == 0.0 && draw.sum > draw.threshold;
        draw.rate += if is_drawn { rate } else { 0.0 };
        is_drawn
    }

    #[inline]
    fn firings(&mut self) -> &mut [f64] {
        &mut self.firings
    }

    #[inline]
    fn eliminated(&mut self, outcomes: &Outcomes) {
        self.vanishing_error.add(outcomes);
        self.markings += outcomes.nodes.len();
    }
}

impl Explorer<'_> {
    /// Lists the successors of a tangible state in which the `running` timers are held.
    pub fn successors(
        &self,
        state: &[u32],
        running: &[TransitionId],
        successors: &mut Successors,
    ) -> Result<(), Failure> {
        successors.list.clear();
        successors.changes.clear();
        successors.markings = 0;
        successors.firings.clear();
        successors.firings.resize(self.watched, 0.0);
        successors.vanishing_error = VanishingError::default();
        if self.is_over(state) {
            return Ok(());
        }
        let mut after = std::mem::take(&mut successors.after);
        let mut outcomes = std::mem::take(&mut successors.outcomes);
        state.clone_into(&mut successors.source);
        state.clone_into(&mut after);
        let visited = self.visit_rates(state, running, &mut after, &mut outcomes, successors);
        (successors.after, successors.outcomes) = (after, outcomes);
        visited
    }

    /// Whether it costs much less to draw a firing than to list them all, and loses nothing.
    pub fn draws_cheaply(&self) -> bool {
        self.watched == 0 && self.immediates.len() > FEW_IMMEDIATES
    }

    /// Lists the successors by one firing, which a `uniform` number draws. Gives its rate and that
    /// of all firings, both with the part that leads back to `state`.
    pub fn draw_successors(
        &self,
        state: &[u32],
        uniform: f64,
        successors: &mut Successors,
    ) -> Result<(f64, f64), Failure> {
        let mut list = |threshold: f64| {
            let draw = Draw { threshold, sum: 0.0, rate: 0.0 };
            successors.draw = Some(draw);
            let listed = self.successors(state, &[], successors);
            let draw = successors.draw.take().unwrap_or(draw);
            listed.map(|()| (draw.rate, draw.sum))
        };
        let (_, sum) = list(f64::INFINITY)?;
        list(uniform * sum)
    }

    /// `after` equals `state`.
    #[inline]
    pub(super) fn visit_rates(
        &self,
        state: &[u32],
        running: &[TransitionId],
        after: &mut [u32],
        outcomes: &mut Outcomes,
        visitor: &mut impl RateVisitor,
    ) -> Result<(), Failure> {
        for rule in self.markovian.iter().map(|id| &self.rules[*id as usize]) {
            if !rule.lowered.is_enabled(self.model, state)? {
                continue;
            }
            let rate = match &rule.treatment {
                Treatment::Rate => rule.lowered.rate(self.model, state)?,
                Treatment::Staged(stages) if !stages.is_due(state) => {
                    let step = self.stage_step(rule, stages, state)?;
                    if step.advance > 0.0 && visitor.follows(step.advance) {
                        visitor.edge(false, step.advance, [(step.slot, step.next)].into_iter());
                    }
                    step.fire
                }
                _ => 0.0,
            };
            if rate == 0.0 || !visitor.follows(rate) {
                continue;
            }
            for counter in &rule.counters {
                visitor.firings()[*counter] += rate;
            }
            let Some(shift) = &rule.shift else {
                self.visit_firing((state, running), rule, rate, after, outcomes, visitor)?;
                continue;
            };
            let mut overflow = None;
            let changes = shift.iter().map(|&(place, change)| {
                let tokens = i64::from(state[place as usize]) + change;
                if tokens > i64::from(u32::MAX) {
                    overflow = Some(place);
                }
                (place as usize, tokens as u32)
            });
            visitor.edge(false, rate, changes);
            if let Some(place) = overflow {
                return Err(*rule.lowered.overflow(self.model, state, place));
            }
        }
        Ok(())
    }

    fn visit_firing(
        &self,
        (state, running): (&[u32], &[TransitionId]),
        rule: &FiringRule,
        rate: f64,
        after: &mut [u32],
        outcomes: &mut Outcomes,
        visitor: &mut impl RateVisitor,
    ) -> Result<(), Failure> {
        self.each_case(rule, state, after, |probability, after| {
            let rate = rate * probability;
            let reset = self.disturb(rule, running, after)?;
            if !self.wakes(rule, state, after)? {
                if rule.disturbs {
                    self.draw_stages(after)?;
                }
                let touched = rule.touched.iter().map(|place| *place as usize);
                let slots = touched.chain(self.model.places.len()..self.width);
                visitor.edge(reset, rate, slots.map(|slot| (slot, after[slot])));
                return Ok(());
            }
            outcomes.begin(self);
            outcomes.enter(after, reset, 1.0);
            self.settle(running, outcomes)?;
            visitor.eliminated(outcomes);
            for outcome in outcomes.iter() {
                visitor.edge(outcome.reset, rate * outcome.probability, outcome.numbers());
            }
            for (sum, firings) in visitor.firings().iter_mut().zip(outcomes.firings()) {
                *sum += rate * firings;
            }
            Ok(())
        })
    }
}
