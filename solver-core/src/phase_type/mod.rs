//! Timers that start at different random instants, by phase-type approximations of growing order.
//!
//! A `survey` of the markings finds the timers that no exact method can follow. Each gets
//! exponential stages over a `mesh` of its age, and the exact methods solve the net of each order in
//! the `plan`. The `extrapolation` of those values gives the result and its error. Stages blur a
//! sharp instant at every order alike, which no sequence can show, so a `pilot` looks for such
//! instants first and `coherence` says what they add to the error.

mod coherence;
mod extrapolation;
mod mesh;
mod pilot;
mod plan;
mod reasons;
mod refinement;
mod survey;
mod surveyor;
mod window;

#[cfg(test)]
mod tests;

use phasework_model::net::{Delay, RewardVariable, Timing, Transition};
use phasework_model::task::FailureKind;
use rayon::prelude::*;

use crate::method::job::Findings;
use crate::method::{Cost, Halt, Method, MethodReport, Problem};
use crate::task::Phrase;
use plan::OrderPlan;
use survey::Survey;

pub(crate) struct PhaseType;

impl Method for PhaseType {
    fn name(&self) -> &'static str {
        "phase-type approximation"
    }

    fn cost(&self) -> Cost {
        Cost::PhaseType
    }

    /// How many timers run at once shows only in the states.
    fn solve(&self, problems: &[Problem<'_>]) -> Vec<Result<MethodReport, Halt>> {
        let solve = |problem: &Problem<'_>| {
            let variables = RewardVariable::all(problem.net, problem.queries)?;
            match solve(*problem, variables) {
                Ok(findings) => Ok(MethodReport { findings, ..MethodReport::default() }),
                Err(Halt::Failed(failure)) if is_excused(*problem, failure.kind) => {
                    Err(Halt::unsuited(reasons::failed(&failure)))
                }
                Err(halt) => Err(halt),
            }
        };
        problems.par_iter().map(solve).collect()
    }
}

/// Whether a failure may be the approximation's and not the model's.
fn is_excused(problem: Problem<'_>, kind: FailureKind) -> bool {
    kind == FailureKind::Unsolved || (kind == FailureKind::Mistake && has_new_paths(problem))
}

/// Stages can end at any time, so beside a bounded delay they reach markings that the net does not.
fn has_new_paths(problem: Problem<'_>) -> bool {
    let is_bounded = |transition: &Transition| {
        matches!(
            transition.timing,
            Timing::Timer {
                delay: Delay::Fixed(_)
                    | Delay::Uniform { .. }
                    | Delay::Weibull { location: Some(_), .. },
                ..
            }
        )
    };
    problem.net.transitions.iter().any(is_bounded)
}

fn solve(problem: Problem<'_>, mut variables: Vec<RewardVariable>) -> Result<Findings, Halt> {
    let awaited =
        variables.first().filter(|it| it.awaited().is_some()).and_then(|it| it.observed());
    let survey = &Survey::new(problem, awaited)?;
    if survey.replaced().next().is_none() {
        // The exact methods have said why they decline.
        return Err(Halt::unsuited(Phrase::default()));
    }
    let phases: Vec<_> = problem.net.phases.iter().map(|phase| phase.transition).collect();
    let length = survey.mission_length(&phases);
    // An early time needs finer cells than a late one, so it may get a plan of its own.
    variables.sort_by(|a, b| b.window.last_time().total_cmp(&a.window.last_time()));
    let mut plans: Vec<(OrderPlan<'_>, Vec<RewardVariable>)> = Vec::new();
    for variable in variables {
        problem.budget.check()?;
        let own = OrderPlan::new(survey, variable.window.last_time().min(length));
        let is_alike = |plan: &OrderPlan<'_>| plan.horizon.is_finite() == own.horizon.is_finite();
        match plans.last_mut().filter(|(plan, _)| is_alike(plan) && plan.serves(&own)) {
            Some((_, served)) => served.push(variable),
            None => plans.push((own, vec![variable])),
        }
    }
    let mut findings = Findings::default();
    for (plan, variables) in &plans {
        findings.extend(refinement::solve(problem, plan, variables, plans.len())?);
    }
    match findings.declined.first() {
        Some((_, reason)) if findings.results.is_empty() => Err(Halt::unsuited(reason.clone())),
        _ => Ok(findings),
    }
}
