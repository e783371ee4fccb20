//! Bounds by truncation, for nets whose probability lies in few of their states.
//!
//! The `growth` of the kept states takes the likeliest first, by the flows that a `survey` finds on
//! the `surrogate` net. The exact methods solve the net in which all other states are one `sink`.
//! Counting the sink at each end of the reward's `range` gives the `bounds` (Munsky and Khammash's
//! finite state projection). Where those do not exist or do not meet, `probes` follow paths from the
//! frontier, and `estimates` put what they find in place of the worst case. The `refinement` goes
//! on until each query is within its `aim`.

mod aim;
mod bounds;
mod drift;
mod estimates;
mod growth;
mod mission;
mod outward;
mod probes;
mod range;
mod refinement;
mod sink;
mod surrogate;
mod survey;

#[cfg(test)]
mod tests;

use phasework_model::net::{RewardVariable, Window};
use phasework_model::results::SolutionMethod;
use rayon::prelude::*;

use crate::method::job::Findings;
use crate::method::{Cost, Halt, Method, MethodReport, Problem, positions_of_equal};
use crate::statistics::estimate::Derivation;

/// It holds the methods for a whole net, the cheapest first. The exact ones solve its truncated nets.
pub(crate) struct BoundsByTruncation(pub fn() -> Vec<&'static dyn Method>);

/// How far a query looks. Queries of one kind share their kept states.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Horizon {
    Fixed,
    /// The mission's end, or `ever`.
    Open,
    Steady,
    /// A `time_to`.
    Passage,
}

impl Horizon {
    fn of(variable: &RewardVariable) -> Self {
        match variable.window {
            Window::UntilPassage => Self::Passage,
            Window::LongRun if variable.awaited().is_none() => Self::Steady,
            window if window.last_time().is_finite() => Self::Fixed,
            _ => Self::Open,
        }
    }

    /// It has no upper bound unless the paths that leave the kept states are known to come back.
    fn is_long_run(self) -> bool {
        matches!(self, Self::Steady | Self::Passage)
    }
}

impl Method for BoundsByTruncation {
    fn name(&self) -> &'static str {
        "truncation"
    }

    fn derivation(&self, _: &Problem<'_>) -> Derivation {
        Derivation::bounded(SolutionMethod::Truncation)
    }

    fn cost(&self) -> Cost {
        Cost::Truncation
    }

    fn solve(&self, problems: &[Problem<'_>]) -> Vec<Result<MethodReport, Halt>> {
        let methods = self.0();
        problems.par_iter().map(|problem| solve(*problem, &methods)).collect()
    }
}

fn solve(problem: Problem<'_>, methods: &[&'static dyn Method]) -> Result<MethodReport, Halt> {
    let variables = RewardVariable::all(problem.net, problem.queries)?;
    let nets = sink::SinkNets::new(problem, methods);
    let kinds = variables.iter().map(|it| {
        // No one method takes both an interval that starts late and every net that ends.
        (Horizon::of(it), it.awaited(), it.window.fixed_times().next().is_some())
    });
    let solved = positions_of_equal(kinds).into_par_iter().map(|positions| {
        refinement::solve(&nets, positions.iter().map(|it| variables[*it]).collect())
    });
    let mut findings = Findings::default();
    for part in solved.collect::<Vec<_>>() {
        findings.extend(part?);
    }
    match findings.declined.first() {
        Some((_, reason)) if findings.results.is_empty() => Err(Halt::unsuited(reason.clone())),
        _ => Ok(MethodReport { findings, ..MethodReport::default() }),
    }
}
