//! The chain after a time: `p(t) = p(0) exp(Qt)` and its integral.

use phasework_model::task::Failure;

use super::{Accuracy, Bounded, Generator, Tolerance};
use crate::Budget;

/// All that is wanted from one initial vector, found in one pass.
#[derive(Clone, Copy)]
pub(crate) struct Query<'a> {
    pub initial: &'a [f64],
    /// Finite, and no earlier than any probe.
    pub duration: f64,
    /// Whether to return the vector at `duration`.
    pub end: bool,
    /// Whether to return the expected time in each state up to `duration`.
    pub sojourn: bool,
    /// A value for each state, of either sign.
    pub rewards: &'a [&'a [f64]],
    pub probes: &'a [Probe],
    pub tolerance: Tolerance,
}

/// One of the query's `rewards`, read at a time or integrated over an interval.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Probe {
    pub reward: usize,
    pub when: When,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum When {
    At(f64),
    Over(f64, f64),
}

/// The errors are those of this solution alone, as if the initial vector were exact.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Solution {
    /// Empty unless asked for.
    pub end: Vec<f64>,
    pub end_accuracy: Accuracy,
    /// Empty unless asked for.
    pub sojourn: Vec<f64>,
    pub sojourn_accuracy: Accuracy,
    /// In the order of the query's probes.
    pub probes: Vec<Bounded>,
}

/// Solves one query by the cheapest method that can meet its tolerance.
pub(crate) fn transient(
    _generator: &Generator,
    _query: &Query<'_>,
    _budget: &Budget,
) -> Result<Solution, Failure> {
    todo!()
}

/// Solves any number of queries side by side in vector lanes, eight to a pass. Each solution is
/// the one that [`transient`] gives, to the last bit.
pub(crate) fn transient_lanes(
    _generator: &Generator,
    _queries: &[Query<'_>],
    _budget: &Budget,
) -> Vec<Result<Solution, Failure>> {
    todo!()
}

/// The distribution of a delay. Its parameters are finite and in their ranges.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Law {
    Fixed(f64),
    Uniform { low: f64, high: f64 },
    Gamma { shape: f64, scale: f64 },
    Weibull { shape: f64, scale: f64 },
    Lognormal { mu: f64, sigma: f64 },
}

/// A generator and a delay, prepared to carry many vectors to the instant when the delay ends:
/// dense matrices where they pay, and otherwise the delay's alpha factors.
pub(crate) struct Propagator {}

impl Propagator {
    /// `uses` is about how often it will be applied. It steers the choice of method, and so must
    /// depend on the problem alone.
    pub fn new(
        _generator: &Generator,
        _law: Law,
        _uses: usize,
        _tolerance: Tolerance,
        _budget: &Budget,
    ) -> Result<Self, Failure> {
        todo!()
    }

    /// Overwrites `end` with the vector when the delay ends and `sojourn` with the expected time
    /// in each state until then, and returns the accuracy of each. `generator` is the one it was
    /// made for. Small chains allocate nothing. `initial` may have entries of either sign.
    pub fn apply(
        &self,
        _generator: &Generator,
        _initial: &[f64],
        _end: &mut [f64],
        _sojourn: Option<&mut [f64]>,
        _budget: &Budget,
    ) -> Result<(Accuracy, Accuracy), Failure> {
        todo!()
    }

    /// Whether it holds dense matrices. If not, [`transient_lanes`] is as fast for a fixed delay.
    pub fn is_dense(&self) -> bool {
        todo!()
    }

    pub fn bytes(&self) -> u64 {
        todo!()
    }
}
