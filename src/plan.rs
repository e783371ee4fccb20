//! The plan of a request, without solving it.

use phasework_model::request::Request;
use phasework_model::results::Plan;
use phasework_model::with_stack;

use crate::error::{Error, Result};

pub(crate) fn as_file(request: &Request) -> Result<String> {
    let text = with_stack(|| phasework_coordinator::plan_file(request))?;
    text.map_err(|failure| Error::of_failure(failure, &request.sources))
}

pub(crate) fn of(request: &Request) -> Result<Plan> {
    let plan = with_stack(|| phasework_coordinator::plan(request))?;
    plan.map_err(|failure| Error::of_failure(failure, &request.sources))
}
