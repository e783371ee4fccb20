//! The tasks of a rare-event simulation: one pilot, and the batches that read its port.

use std::ops::Range;

use phasework_model::ids::QueryId;
use serde::{Deserialize, Serialize};

use super::classes::Resolution;
use super::flows::CellKey;
use crate::method::job::MarkingDistribution;
use crate::statistics::moments::SampleStatistics;
use crate::task::Job;

/// Work is counted in steps of a trial, each weighted by the firings that it looks at.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RareJob {
    /// The submodel's inputs.
    pub values: Vec<f64>,
    pub seed: u64,
    pub stream: u64,
    pub query: QueryId,
    /// What is rare is a departure from the query's baseline, and not from 0.
    pub from_baseline: bool,
    pub work: RareWork,
}

impl Job for RareJob {
    const KIND: &str = "rare-event simulation";
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum RareWork {
    Pilot(PilotWork),
    Batch(Range<u64>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PilotWork {
    /// The first to try.
    pub horizon: f64,
    /// What each resolution may take.
    pub work: u64,
    /// If there are any, they replace the initial marking.
    pub starts: MarkingDistribution,
}

/// A task's summary: what it found, or why the method does not suit.
pub(crate) type Outcome<T> = Result<T, String>;

/// What the pilot expects of the replications.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub horizon: f64,
    /// Of one replication.
    pub work: f64,
    pub cells: usize,
    /// How much the cells that it left unexplored may add, relative to what it found. It is 0 if
    /// that is negligible.
    pub unexplored: f64,
    /// What could have hidden from it a way that depends on timing.
    pub timing_doubt: Option<String>,
}

/// The pilot's port.
#[derive(Serialize, Deserialize)]
pub(super) struct Importance {
    pub resolution: Resolution,
    pub horizon: f64,
    pub work: f64,
    pub factors: Vec<(CellKey, f64)>,
    pub home: Option<u64>,
    pub starts: MarkingDistribution,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct BatchSummary {
    /// As `Target::columns` gives them.
    pub statistics: SampleStatistics,
    pub work: u64,
    /// The work with that of finding the markings' firings, which each batch does afresh.
    pub effort: u64,
    /// A rare excursion lasted for much of the horizon, which is therefore too short.
    pub lingers: bool,
}
