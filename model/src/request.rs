//! What a user asks for. Requests are stored and sent as JSON: a field may be added with a
//! default, never changed. A coordinator refuses keys that it does not know, so a new field is
//! left out of the JSON while it has its default.

mod strict;

use serde::{Deserialize, Serialize};

use crate::source::Sources;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Request {
    /// The model, with any measures that the call adds.
    pub sources: Sources,
    pub variation: Variation,
    pub settings: Settings,
}

/// Which points to solve, with values as the model language writes them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Variation {
    /// Each `NAME=VALUE`.
    pub set: Vec<String>,
    pub study: Option<String>,
    /// Each `NAME=1,2,5` or `NAME=0..1 step 0.1`.
    pub sweeps: Vec<String>,
    pub points: Option<Table>,
    /// A row for each of `points`, or none.
    #[serde(skip_serializing_if = "Labels::is_empty")]
    pub labels: Labels,
}

/// Text under named columns, which goes into the results as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Labels {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

impl Labels {
    pub fn is_empty(&self) -> bool {
        self.columns.is_empty()
    }
}

/// Numbers under named columns.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Table {
    pub columns: Vec<String>,
    #[serde(with = "crate::results::number::rows")]
    pub rows: Vec<Vec<f64>>,
}

/// A distribution over markings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StateTable {
    /// Full names; a phase is a place.
    pub places: Vec<String>,
    /// Each marking's tokens, in the order of `places`, and its probability.
    pub rows: Vec<(Vec<u32>, f64)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Settings {
    /// Measures or curves to compute; all of them if empty.
    pub only: Vec<String>,
    pub sensitivity: bool,
    pub engine: Engine,
    /// Relative, for numeric results.
    pub tolerance: f64,
    /// The relative half-width at which simulation stops, and the error that a numeric
    /// approximation may have.
    pub precision: f64,
    pub confidence: f64,
    /// Exactly this many runs, whatever the precision.
    pub replications: Option<u64>,
    /// The ceiling on runs while `precision` is not met.
    pub max_replications: u64,
    /// How far replications go for `steady`, `ever` and `time_to`; found by trial replications if `None`.
    pub horizon: Option<f64>,
    pub seed: u64,
    /// Turns rare-event simulation off, as `replications` also does.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub plain_monte_carlo: bool,
    pub algorithm: Algorithm,
    pub via: Conduit,
    /// The width of the steps of `counts` and `rates`.
    pub step: Option<f64>,
    pub cycles: Cycles,
    pub whole: bool,
    /// Joins coupled entities by conduits even where they could be solved numerically as one. Any
    /// `replications`, and an `algorithm` or a `via` other than the default, do that too.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub decompose: bool,
    pub compare: bool,
    pub cut_phases: bool,
    pub save_state: bool,
    pub initial_state: Option<StateTable>,
    /// Computes every task afresh.
    pub no_cache: bool,
    pub max_states: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            only: Vec::new(),
            sensitivity: false,
            engine: Engine::Auto,
            tolerance: 1e-8,
            precision: 0.01,
            confidence: 0.95,
            replications: None,
            max_replications: 1_000_000,
            horizon: None,
            seed: 1,
            plain_monte_carlo: false,
            algorithm: Algorithm::Resume,
            via: Conduit::Paths,
            step: None,
            cycles: Cycles::Merge,
            whole: false,
            decompose: false,
            compare: false,
            cut_phases: false,
            save_state: false,
            initial_state: None,
            no_cache: false,
            max_states: 20_000_000,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Engine {
    Auto,
    Numeric,
    Simulate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Algorithm {
    Standard,
    Optimized,
    Resume,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Conduit {
    Paths,
    Times,
    Counts,
    Rates,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Cycles {
    Merge,
    Iterate,
}
