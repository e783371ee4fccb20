//! Phasework's planner: from a request to tasks, and from their summaries to results.
//!
//! It finds the dependencies between entities, splits the model, iterates fixed points and drives
//! studies. It has no socket and no store, and asks an [`Executor`] for each task. To solve models,
//! use the `phasework` crate: nothing here is a stable interface.

#![doc(hidden)]

pub mod cancellation;
mod decomposition;
mod plan_file;
mod run;
#[cfg(test)]
mod tests;

pub use phasework_solver_core::task::{Executor, Hints, PortRef, SharedProgram, TaskSpec};
pub use run::{SolvedRun, plan, plan_file, solve, validate};
