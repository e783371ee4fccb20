//! What a run gives. This is the JSON that scripts read and the store keeps: a field may be
//! added with a default, never changed.

mod derivation;
pub(crate) mod number;
mod plan;

pub use derivation::{SolutionMethod, SolvedBy, UncertaintyKind};
pub use plan::{ConnectionPlan, PhasePlan, Plan, PlannedChoice, PlannedTask, Relation, Role};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::request::{StateTable, Table};
use crate::source::Span;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Results {
    pub run: String,
    /// The release that solved it.
    pub version: String,
    pub points: Vec<Point>,
    /// The optimum of a study that names one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub best: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub objective: Option<Objective>,
    /// The parameters that differ between points, the slowest to change first.
    pub varied: Vec<String>,
    /// Every top-level parameter's value at the first point.
    pub parameters: IndexMap<String, Value>,
    pub curves: Vec<Curve>,
    pub tasks: TaskCounts,
    /// What the user should know, each thing once.
    pub notes: Vec<Note>,
    /// Under `compare`: how long the decomposed and the whole solution took.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comparison: Option<Comparison>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Point {
    /// The parameters that the call or its study set.
    pub params: IndexMap<String, Value>,
    /// The text in its row of `points`, by column.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub labels: IndexMap<String, String>,
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub measures: IndexMap<String, Measured>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<String>,
    /// Where in the model the failure arose.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure_at: Option<Span>,
    /// The failure is a mistake in the model, found while solving.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub mistake: bool,
    /// Under `compare`: the measures of the model solved whole.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub whole: IndexMap<String, Measured>,
    /// By measure, then by parameter.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub sensitivity: IndexMap<String, IndexMap<String, Sensitivity>>,
    /// Parameters that have no derivative, each with the reason.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub not_differentiable: IndexMap<String, String>,
    /// Under `save_state`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<StateTable>,
}

impl Point {
    /// Its own failure or those of its measures, each with where in the model it arose.
    pub fn failures(&self) -> impl Iterator<Item = (&str, Option<Span>)> {
        let measures = self.measures.values().map(|it| (&it.failure, it.failure_at));
        let all = [(&self.failure, self.failure_at)].into_iter().chain(measures);
        all.filter_map(|(failure, span)| Some((failure.as_deref()?, span)))
    }
}

/// A parameter's value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Value {
    Number(#[serde(with = "number")] f64),
    List(Vec<Value>),
}

macro_rules! value_from_numbers {
    ($($number:ty),*) => {$(
        impl From<$number> for Value {
            fn from(number: $number) -> Self {
                Self::Number(number.into())
            }
        }
    )*};
}

value_from_numbers!(f64, i32, u32);

impl<T: Into<Value>> From<Vec<T>> for Value {
    fn from(items: Vec<T>) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }
}

impl<T: Into<Value>, const N: usize> From<[T; N]> for Value {
    fn from(items: [T; N]) -> Self {
        Vec::from(items).into()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Measured {
    #[serde(with = "number")]
    pub value: f64,
    /// Bounds or estimates the numeric error, or is the confidence half-width.
    #[serde(with = "number")]
    pub error: f64,
    pub method: Method,
    /// False where a conduit or a fixed point over means approximates the model as written.
    pub exact: bool,
    /// The methods behind the value. Like `error_kind`, it is absent if the value has failed, or
    /// was stored by a release that did not record it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub solved_by: Option<SolvedBy>,
    /// What `error` is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error_kind: Option<UncertaintyKind>,
    /// Why the value falls short of the tolerance or precision asked for, if it does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// Why the value is not a number, if it is not. The point's other measures stand.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<String>,
    /// Where in the model that failure arose.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure_at: Option<Span>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Method {
    #[default]
    Numeric,
    Simulation,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sensitivity {
    #[serde(with = "number")]
    pub derivative: f64,
    /// The derivative times the parameter over the measure.
    #[serde(with = "number")]
    pub elasticity: f64,
    /// Of the derivative.
    #[serde(with = "number")]
    pub error: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Objective {
    pub measure: String,
    pub maximize: bool,
}

/// An indexed measure.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Curve {
    pub name: String,
    /// The `t` of `R[t in ...]`.
    #[serde(default)]
    pub index_name: String,
    #[serde(with = "number::list")]
    pub indices: Vec<f64>,
    /// The measure at each index.
    pub measures: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TaskCounts {
    /// A task counts once, however many points or entities need it.
    pub computed: u64,
    /// Found in the store.
    pub cached: u64,
    /// Being computed for another run at the same time.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub shared: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Note {
    pub level: NoteLevel,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum NoteLevel {
    /// For those who ask for more: sizes, components, methods.
    Detail,
    Info,
    Warning,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Comparison {
    pub decomposed_seconds: f64,
    pub whole_seconds: f64,
}

/// Something that one submodel passed on to another.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Intermediate {
    pub point: usize,
    /// `branching vector`, `component vector`, `connection`, `departure times`, `counts`, `rates`.
    pub kind: String,
    pub from: String,
    pub to: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<f64>,
    /// A vector has a column for each place, then `probability`.
    #[serde(flatten)]
    pub table: Table,
    /// Rows left out of a long table; those kept are the most probable, or the first.
    pub omitted_rows: u64,
}
