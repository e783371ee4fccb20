//! Simulated solutions.

use std::sync::Arc;

use phasework_model::request::StateTable;
use phasework_model::task::Failure;

use super::estimate::Estimate;
use super::{Context, Prepared};

/// One task of the plan; every batch of runs passes through each.
pub(crate) struct Station {
    /// Without a script it is a whole simulation, and reports all of its queries.
    pub prepared: Arc<Prepared>,
    pub values: Vec<f64>,
    /// For each input of the script: an earlier station, and one of its ports.
    pub inputs: Vec<(usize, u32)>,
    /// The random stream of a station without a script.
    pub stream: u64,
    /// Only without a script. Its columns are the submodel's places, in order.
    pub initial_state: Option<Arc<StateTable>>,
}

/// For each station, an entry for each query of its submodel; `None` where it does not report.
pub(crate) type Estimates = Vec<Vec<Option<Estimate>>>;

/// Given the estimates so far: the largest ratio of a measure's error to the error asked for.
pub(crate) type Judge<'a> = &'a (dyn Fn(&Estimates) -> f64 + Sync);

/// Runs batches through the stations until `judge` gives at most 1, or the settings stop it.
pub(crate) async fn solve(
    _context: Context<'_>,
    _stations: &[Station],
    _judge: Judge<'_>,
) -> Result<Estimates, Failure> {
    todo!("simulator helper")
}
