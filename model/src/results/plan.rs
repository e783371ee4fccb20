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
    /// How the measures are to be solved; none in a model of one entity.
    pub choices: Vec<PlannedChoice>,
}

/// How some measures are to be solved, and why.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PlannedChoice {
    pub measures: Vec<String>,
    /// Those that the measures depend on. If there are several `submodels`, those of the first.
    pub entities: Vec<String>,
    /// How many submodels of members of the same arrays the choice stands for.
    pub submodels: usize,
    /// What is tried first: `numeric`, `simulation`, or the name of a conduit.
    pub method: String,
    /// What is done if the numeric engine declines: `paths` or `simulation`.
    pub otherwise: Option<String>,
    pub reason: String,
    /// A guess at the states in one phase, before any reduction.
    pub states: Option<f64>,
    /// The states at which the numeric engine gives up.
    pub max_states: Option<u64>,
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
