//! Turns a request into tasks, and their summaries into results.

use phasework_model::request::Request;
use phasework_model::results::{Intermediate, Results};
use phasework_model::task::Failure;

use crate::executor::Executor;

pub(crate) struct Outcome {
    /// All but `run` and `tasks`, which the service knows.
    pub results: Results,
    pub intermediates: Vec<Intermediate>,
}

/// Finds what is wrong with a request before it is accepted.
pub(crate) fn validate(_request: &Request) -> Result<(), Failure> {
    todo!("lead")
}

/// Solves a request. It asks for the same tasks every time, so a restarted coordinator calls it
/// again and finds the finished ones in the store. Dropping the future stops it.
pub(crate) async fn solve(
    _request: &Request,
    _executor: &dyn Executor,
) -> Result<Outcome, Failure> {
    todo!("lead")
}
