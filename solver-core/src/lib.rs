//! Phasework's solution methods, each from its tasks to its result.
//!
//! The planner calls `choice` with a submodel, and a node calls `solve` with the tasks that come of
//! that. To solve models, use the `phasework` crate. Tasks change with the solver's revision, so
//! nothing here is a stable interface.

#![doc(hidden)]

mod activity;
pub mod benchmark;
mod budget;
mod calendar;
pub mod choice;
mod compile;
mod ctmc;
mod diagram;
mod independent;
#[cfg(test)]
mod layers;
pub mod method;
mod numeric;
mod phase_type;
mod phased;
mod regenerative;
mod renewal;
pub mod search;
pub mod simulation;
mod state_space;
pub mod statistics;
mod symmetry;
pub mod task;
mod truncation;

#[cfg(test)]
mod reference;

use phasework_model::results::SolutionMethod;
use phasework_model::task::{Failure, FailureKind, Output};

pub use activity::Activity;
pub use budget::Budget;
use method::job::NumericJob;
use numeric::NumericTask;
use task::{Program, Task};

/// Solves tasks that share a program, on the current rayon pool. Each result is the same, to the
/// last bit, whatever it is batched with and however many threads there are.
pub fn solve(
    program: &Program,
    tasks: &[Task<'_>],
    budget: &Budget,
) -> Vec<Result<Output, Failure>> {
    let jobs: Vec<Option<Result<NumericJob, Failure>>> = tasks.iter().map(Task::job).collect();
    let numeric = tasks.iter().zip(&jobs).filter_map(|(task, job)| {
        Some(NumericTask { job: job.as_ref()?.as_ref().ok()?, ports: &task.inputs })
    });
    let numeric: Vec<NumericTask<'_>> = numeric.collect();
    let mut solved = numeric::solve(&program.submodel, &numeric, budget).into_iter();
    let solve_one = |(task, numeric): (&Task<'_>, Option<Result<NumericJob, Failure>>)| {
        if let Some(job) = numeric {
            job.and_then(|_| solved.next().expect("each numeric task has a result"))
        } else if let Some(job) = task.job() {
            budget.activity().begin(SolutionMethod::MonteCarlo.name());
            simulation::solve(program, &job?, &task.inputs, budget)
        } else if let Some(job) = task.job() {
            budget.activity().begin(SolutionMethod::RareEvents.name());
            simulation::rare::solve(&program.submodel, &job?, &task.inputs, budget)
        } else if let Some(job) = task.job() {
            search::solve(&program.submodel, &job?, budget)
        } else {
            Err(Failure::new(FailureKind::Fault, "a task is of no known kind"))
        }
    };
    tasks.iter().zip(jobs).map(solve_one).collect()
}
