//! What `plan` shows.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Plan {
    pub phases: Vec<PhasePlan>,
    pub tasks: Vec<PlannedTask>,
    /// Value relations, which hold in every phase.
    pub connections: Vec<ConnectionPlan>,
    /// Why anything was merged or is approximated.
    pub notes: Vec<String>,
}

/// One phase's dependency graph.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PhasePlan {
    pub name: String,
    pub roles: IndexMap<String, Role>,
    pub relations: Vec<Relation>,
    /// Entities that are solved as one in this phase.
    pub groups: Vec<Vec<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Active,
    Passive,
    Mixed,
    Neutral,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Relation {
    pub from: String,
    pub to: String,
    /// `event`, `state` or `joint`.
    pub kind: String,
    pub transition: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ConnectionPlan {
    pub from: String,
    pub to: String,
    pub measures: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PlannedTask {
    pub id: usize,
    pub entities: Vec<String>,
    pub phases: Vec<String>,
    pub needs: Vec<usize>,
    /// The length of the longest chain of tasks that ends with this one.
    pub order: usize,
    /// Whether it gives final measures.
    pub measures: bool,
    /// `e5 -> e1 (One)` for a relation, or the name of a measure.
    pub inputs: Vec<String>,
    pub outputs: Vec<String>,
    /// Whether it is solved again and again, to a fixed point.
    pub iterated: bool,
}
