mod closed_forms;
mod long_outages;
mod near_misses;
mod random_models;

use crate::method::job::PartialResult;
use crate::numeric::tests::{Solved, Trial};

/// By truncation alone, with the default settings but for `max_states`.
fn truncated(text: &str, max_states: u64) -> Solved {
    let trial = Trial::new(text, 1e-8, 1e-16).with(|job| job.max_states = max_states);
    trial.solve_by("truncation").unwrap_or_else(|failure| panic!("{failure}\n{text}"))
}

fn covers(result: PartialResult, truth: f64, doubt: f64) -> bool {
    result.value == truth || (result.value - truth).abs() <= result.error() + doubt
}
