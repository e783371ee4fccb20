//! Numeric solutions.

use phasework_model::request::StateTable;
use phasework_model::task::Failure;

use super::estimate::Estimate;
use super::{Context, Prepared};

pub(crate) struct Problem<'a> {
    pub prepared: &'a Prepared,
    pub values: &'a [f64],
    /// Relative. It may be tighter than the run's, for a value that others are derived from.
    pub tolerance: f64,
    /// Replaces the initial marking; its columns are the submodel's places, in order.
    pub initial_state: Option<&'a StateTable>,
    /// Asks for the distribution at the mission's end or, without phases, at the last fixed time
    /// of any query, failing that in steady state.
    pub save_state: bool,
}

pub(crate) enum Answer {
    Solved(Estimate),
    /// Only the simulator can compute this query; the text says why.
    Declined(String),
}

pub(crate) struct Solution {
    /// One for each of the submodel's queries.
    pub answers: Vec<Answer>,
    pub state: Option<StateTable>,
}

pub(crate) async fn solve(
    _context: Context<'_>,
    _problem: Problem<'_>,
) -> Result<Solution, Failure> {
    todo!("phases helper")
}
