//! The edges out of a stretch of numbered states. Stretches are expanded side by side.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use phasework_model::ids::TransitionId;
use phasework_model::task::Failure;

use super::explore::CLAIM_STEP;
use super::kept::Redirection;
use super::states::Encoding;
use super::successors::{RateVisitor, Successors};
use super::table::{StateIndex, hash, same};
use super::{AGEING, Explorer, Extent, Outcomes, States, VanishingError};

/// The target of an edge to a state that had no number when the stretch was expanded.
pub(super) const UNKNOWN: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum EdgeKind {
    Rate,
    Reset,
    Branch,
    /// The firing of an ageing timer, by its position among the clocked ones.
    Hazard(u16),
}

pub(super) struct Edge {
    pub source: u32,
    pub target: u32,
    pub hash: u32,
    pub kind: EdgeKind,
    pub weight: f64,
}

/// What a stretch has yielded.
#[derive(Default)]
pub(super) struct Expansion {
    pub edges: Vec<Edge>,
    /// The packed target of each edge.
    pub keys: Vec<u64>,
    /// If some target does not fit the encoding, the largest numbers of those; else empty.
    pub wanted: Vec<u32>,
    /// By state, then by watched transition.
    pub firing_rates: Vec<f64>,
    pub branch_firings: Vec<f64>,
    pub stopped: Vec<u32>,
    pub clash: Option<(Vec<u32>, [TransitionId; 2])>,
    pub timer_ends: Vec<u32>,
    pub timers: Vec<TransitionId>,
    pub vanishing_error: VanishingError,
}

/// An expansion, and the memory used in making it.
#[derive(Default)]
pub(super) struct Stretch {
    pub expansion: Expansion,
    pub failure: Option<Failure>,
    state: Vec<u32>,
    after: Vec<u32>,
    running: Vec<TransitionId>,
    outcomes: Outcomes,
    successors: Successors,
}

/// The state being expanded.
#[derive(Clone, Copy)]
struct SourceState<'a> {
    number: u32,
    state: &'a [u32],
    key: &'a [u64],
    encoding: &'a Encoding,
    running: &'a [TransitionId],
}

impl Expansion {
    fn clear(&mut self) {
        self.edges.clear();
        self.keys.clear();
        self.wanted.clear();
        self.firing_rates.clear();
        self.branch_firings.clear();
        self.stopped.clear();
        self.clash = None;
        self.timer_ends.clear();
        self.timers.clear();
        self.vanishing_error = VanishingError::default();
    }

    #[inline]
    fn bytes(&self) -> u64 {
        (size_of_val(self.edges.as_slice()) + size_of_val(self.keys.as_slice())) as u64
    }

    /// Adds an edge to the source with some of its numbers changed.
    #[inline]
    fn add(
        &mut self,
        source: SourceState<'_>,
        kind: EdgeKind,
        weight: f64,
        changes: impl Iterator<Item = (usize, u32)>,
    ) {
        let start = self.keys.len();
        self.keys.extend(source.key.iter().copied());
        let key = &mut self.keys[start..];
        for (slot, value) in changes {
            if !source.encoding.set(key, slot, value) {
                self.wanted.resize(source.state.len(), 0);
                self.wanted[slot] = value.max(self.wanted[slot]);
            }
        }
        if weight == 0.0 || (kind == EdgeKind::Rate && same(key, source.key)) {
            self.keys.truncate(start);
        } else {
            let hash = hash(key);
            self.edges.push(Edge { source: source.number, target: UNKNOWN, hash, kind, weight });
        }
    }

    /// Numbers the targets that are known already.
    pub fn look_up(&mut self, table: &StateIndex, states: &States) {
        for edge in &mut self.edges {
            edge.target = table.guess(edge.hash).unwrap_or(UNKNOWN);
        }
        for (edge, key) in self.edges.iter_mut().zip(self.keys.chunks_exact(states.encoding.words))
        {
            if edge.target == UNKNOWN || !same(states.key(edge.target as usize), key) {
                edge.target = table.find(states, key, edge.hash).unwrap_or(UNKNOWN);
            }
        }
    }
}

impl Explorer<'_> {
    /// `held` counts the bytes of the state space and of all the expansions of this round.
    pub(super) fn expand(
        &self,
        states: &States,
        numbers: Range<usize>,
        extent: Extent<'_>,
        held: &AtomicU64,
        stretch: &mut Stretch,
    ) -> Result<(), Failure> {
        let Stretch { expansion, state, after, running, outcomes, successors, .. } = stretch;
        expansion.clear();
        state.resize(self.width, 0);
        let mut claimed = 0;
        for number in numbers {
            extent.budget.check()?;
            // Through immediate transitions, one state can have a million edges.
            if expansion.bytes() >= claimed + 4 * CLAIM_STEP {
                let more = expansion.bytes() - std::mem::replace(&mut claimed, expansion.bytes());
                let all = held.fetch_add(more, Ordering::Relaxed) + more;
                extent.budget.admit(all, "the state space")?;
            }
            states.read(number, state);
            let counted = expansion.firing_rates.len();
            expansion.firing_rates.resize(counted + self.watched, 0.0);
            if extent.fire_timers {
                expansion.branch_firings.resize(counted + self.watched, 0.0);
            }
            let stopped = extent.stop.map_or(Ok(false), |stop| stop(state))?;
            if stopped {
                expansion.stopped.push(number as u32);
                running.clear();
            } else {
                self.timers(state, running)?;
            }
            if !self.timed.is_empty() {
                expansion.timers.extend_from_slice(running);
                expansion.timer_ends.push(expansion.timers.len() as u32);
            }
            if stopped || self.is_over(state) {
                continue;
            }
            let (key, encoding) = (states.key(number), &states.encoding);
            let source = SourceState { number: number as u32, state, key, encoding, running };
            if extent.fire_timers && !running.is_empty() {
                if running.len() > 1 {
                    expansion.clash = Some((state.clone(), [running[0], running[1]]));
                    break;
                }
                let timer = &self.rules[running[0].index()];
                self.fire_among(timer, state, &[], outcomes)?;
                for outcome in outcomes.iter() {
                    expansion.add(source, EdgeKind::Branch, outcome.probability, outcome.numbers());
                }
                expansion.vanishing_error.add(outcomes);
                expansion.branch_firings[counted..].copy_from_slice(outcomes.firings());
                if !timer.is_lasting_timer() {
                    continue;
                }
            }
            let ageing =
                self.clocked.iter().zip(0..=u16::MAX).filter(|(it, _)| state[it.slot] == AGEING);
            for (timer, position) in ageing {
                if self.runs(timer.id, state)? {
                    self.fire_among(&self.rules[timer.id.index()], state, &[], outcomes)?;
                    for to in outcomes.iter() {
                        expansion.add(
                            source,
                            EdgeKind::Hazard(position),
                            to.probability,
                            to.numbers(),
                        );
                    }
                    expansion.vanishing_error.add(outcomes);
                }
            }
            if let Some(truncation) = &self.truncation {
                self.add_kept_rates(truncation, source, successors, expansion)?;
                continue;
            }
            after.clone_from(state);
            let edges = &mut EdgesFrom { source, counted, expansion };
            self.visit_rates(state, running, after, outcomes, edges)?;
        }
        Ok(())
    }

    /// The same for a truncated space. The rates of all that is left out become one edge.
    fn add_kept_rates(
        &self,
        truncation: &Redirection<'_>,
        source: SourceState<'_>,
        successors: &mut Successors,
        expansion: &mut Expansion,
    ) -> Result<(), Failure> {
        self.successors(source.state, source.running, successors)?;
        let counted = expansion.firing_rates.len() - self.watched;
        let firings = &mut expansion.firing_rates[counted..];
        firings.copy_from_slice(&successors.firings);
        expansion.vanishing_error.merge(successors.vanishing_error);
        let left_out = truncation.redirect(source.state, source.running, successors);
        truncation.counters.iter().for_each(|counter| firings[*counter] += left_out);
        let mut edges = EdgesFrom { source, counted, expansion };
        for to in &successors.list {
            edges.edge(to.is_reset, to.rate, successors.changes(to));
        }
        Ok(())
    }
}

struct EdgesFrom<'a> {
    source: SourceState<'a>,
    /// Where the source's firing rates begin.
    counted: usize,
    expansion: &'a mut Expansion,
}

impl RateVisitor for EdgesFrom<'_> {
    #[inline]
    fn edge(&mut self, is_reset: bool, rate: f64, changes: impl Iterator<Item = (usize, u32)>) {
        let kind = if is_reset { EdgeKind::Reset } else { EdgeKind::Rate };
        self.expansion.add(self.source, kind, rate, changes);
    }

    #[inline]
    fn firings(&mut self) -> &mut [f64] {
        &mut self.expansion.firing_rates[self.counted..]
    }

    #[inline]
    fn eliminated(&mut self, outcomes: &Outcomes) {
        self.expansion.vanishing_error.add(outcomes);
    }
}
