//! The choice of method for an irreducible chain: `π Q = 0`.

use phasework_model::task::Failure;

use super::aggregation::Aggregation;
use super::iteration::{Iteration, Patience};
use crate::Budget;
use crate::markov::elimination::{Pattern, Wide};
use crate::markov::{Accuracy, Generator, Tolerance};

/// Up to this many states, elimination is quick whatever the fill.
pub(super) const ALWAYS_DIRECT: usize = 400;

/// The stationary weights in any scale. The absolute error is for each unit of their sum.
pub(super) fn balance(
    generator: &Generator,
    tolerance: Tolerance,
    budget: &Budget,
) -> Result<(Vec<Wide>, Accuracy), Failure> {
    let (states, entries) = (generator.states(), generator.entries());
    let eliminate = |pattern: Pattern| {
        let (weights, relative) = pattern.balance(generator, budget)?;
        Ok((weights, Accuracy { relative, absolute: 0.0 }))
    };
    // Thin chains (queues, grids) fill in little and mix slowly; the others are the reverse.
    let is_thin = entries <= 5 * states;
    if (is_thin || states <= 10 * ALWAYS_DIRECT)
        && let Some(pattern) = Pattern::new(generator, None, 5e7 + 2e3 * entries as f64, budget)?
    {
        return eliminate(pattern);
    }

    let mut iteration = Iteration::new(generator, tolerance, budget)?;
    let mut found = iteration.run(Patience::BRIEF)?;
    // Rounding keeps the other methods from doing better than this at such a size.
    let enough = tolerance.relative.max(1e-11);
    let is_enough = |found: Option<Accuracy>| found.is_some_and(|found| found.relative <= enough);
    if !is_enough(found)
        && let Some(aggregation) = Aggregation::new(generator, budget)?
    {
        iteration.aggregate(Some(aggregation));
        found = iteration.run(Patience::BRIEF)?;
    }
    if !is_enough(found) {
        let pattern = Pattern::new(generator, None, 1e11, budget)?;
        let worth = |pattern: &Pattern| Patience::worth(pattern.work, generator);
        if let Some(patience) = pattern.as_ref().map_or(Some(Patience::LONG), worth) {
            found = iteration.run(patience)?;
        }
        if let Some(pattern) = pattern.filter(|_| !is_enough(found)) {
            drop(iteration);
            return eliminate(pattern);
        }
    }
    // Aggregation is sure to converge only near the solution.
    if found.is_none() && iteration.aggregate(None).is_some() {
        found = iteration.run(Patience::LONG)?;
    }
    match found {
        Some(accuracy) => Ok((iteration.into_weights(), accuracy)),
        None => Err(Failure::unsolved(format!(
            "the long-run solution of {states} connected states does not converge, and they are \
             too many to eliminate: the chain mixes too slowly, or nearly falls into parts"
        ))),
    }
}
