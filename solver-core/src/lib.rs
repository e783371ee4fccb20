//! Phasework's numeric engine and simulator.

mod budget;
mod compile;
mod generator;
mod markov;
mod numeric;

pub use budget::Budget;

use phasework_model::task::{Failure, Job, Output, Program};

/// One task of a program: its job, and the ports of other tasks that it reads.
pub struct Task<'a> {
    pub job: Job,
    pub inputs: Vec<&'a [u8]>,
}

/// Solves tasks that share a program, on the current rayon pool. Each result is the same, to the
/// last bit, whatever it is batched with and however many threads there are.
pub fn solve(
    _program: &Program,
    tasks: &[Task<'_>],
    _budget: &Budget,
) -> Vec<Result<Output, Failure>> {
    let solve_one = |task: &Task<'_>| match &task.job {
        Job::Numeric(_) => todo!("phases helper"),
        Job::Simulate(_) => todo!("simulator helper"),
    };
    tasks.iter().map(solve_one).collect()
}
