//! The chain in the long run: where it settles, and how long it takes.

use phasework_model::task::Failure;

use super::{Accuracy, Generator, Tolerance};
use crate::Budget;

/// The strongly connected components of a chain, numbered so that rates lead only to later ones.
pub(crate) struct Classes {}

impl Classes {
    pub fn of(_generator: &Generator, _budget: &Budget) -> Result<Self, Failure> {
        todo!()
    }

    pub fn count(&self) -> usize {
        todo!()
    }

    pub fn class_of(&self, _state: usize) -> usize {
        todo!()
    }

    /// In increasing order.
    pub fn members(&self, _class: usize) -> &[u32] {
        todo!()
    }

    /// Whether no rate and no exit leaves it.
    pub fn is_closed(&self, _class: usize) -> bool {
        todo!()
    }
}

pub(crate) struct LongRun {
    /// The long-run share of time in each state. What left by exits is missing from it.
    pub distribution: Vec<f64>,
    pub accuracy: Accuracy,
}

/// The long-run time average from `initial`, for any chain, reducible or not.
pub(crate) fn long_run(
    _generator: &Generator,
    _initial: &[f64],
    _tolerance: Tolerance,
    _budget: &Budget,
) -> Result<LongRun, Failure> {
    todo!()
}

/// What happens until the chain enters a closed class (such as an absorbing state) or exits.
pub(crate) struct Absorption {
    /// The expected time in each state; 0 in closed classes. Times `exit`, it is what leaves there.
    pub sojourn: Vec<f64>,
    pub sojourn_accuracy: Accuracy,
    /// The probability that each state is the first one met of any closed class, initial
    /// probability included; 0 outside them. It is positive wherever the true value is, however
    /// small, so a mean time to a target is infinite exactly if this is positive off the target.
    pub entered: Vec<f64>,
    pub entered_accuracy: Accuracy,
}

pub(crate) fn absorption(
    _generator: &Generator,
    _initial: &[f64],
    _tolerance: Tolerance,
    _budget: &Budget,
) -> Result<Absorption, Failure> {
    todo!()
}
