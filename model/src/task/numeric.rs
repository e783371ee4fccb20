//! Jobs and summaries of the numeric engine.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NumericJob {
    /// The submodel's inputs.
    pub values: Vec<f64>,
    pub tolerance: f64,
    pub max_states: u64,
}
