//! Phasework's planner, scheduler, store and gRPC service.

mod engine;
mod executor;
mod plan;
mod run;

use phasework_model::request::Request;
use phasework_model::results::Plan;
use phasework_model::task::Failure;

/// The dependency graphs and tasks of a request's first point.
pub fn plan(request: &Request) -> Result<Plan, Failure> {
    run::plan(request)
}
