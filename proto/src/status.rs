//! What a coordinator tells of its runs, tasks and nodes. This is the JSON that `status` prints and
//! the store keeps: a field may be added with a default, never changed.
//!
//! Instants are seconds since 1970. Labels, names and reasons are users' text.

use phasework_model::task::Failure;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// The newest first: all that are not over, and the latest of the others.
    pub runs: Vec<RunStatus>,
    pub omitted_runs: u64,
    pub nodes: Vec<NodeStatus>,
    /// What needs someone's attention: a full disk, failing Slurm jobs, a damaged record.
    pub notices: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RunStatus {
    pub run: String,
    /// The name of the model's file.
    pub model: String,
    /// The name of its study, or what it sweeps. Empty for a run of one point.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub study: String,
    /// `USER@HOST`, as its client gave it. Whoever has the access file can give any.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub submitter: String,
    pub state: RunState,
    pub submitted: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub finished: Option<f64>,
    pub points: PointProgress,
    pub tasks: TaskProgress,
    /// Why it has no results. A run some of whose points failed has results, and no failure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<Failure>,
    /// Why it is not moving, or why its first failed point failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// What its running task with the most states is doing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub activity: Option<Activity>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Activity {
    /// As in a result's `solved_by`.
    pub method: String,
    /// Generated so far; 0 for a method that generates none.
    pub states: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum RunState {
    /// Accepted, and behind other runs.
    #[default]
    Queued,
    Running,
    Done,
    /// The run, or at least one of its points.
    Failed,
    Cancelled,
    /// Its coordinator stopped, and none is working on it now.
    Interrupted,
}

impl RunState {
    /// Whether waiting for it is pointless.
    pub fn is_over(self) -> bool {
        !matches!(self, Self::Queued | Self::Running)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PointProgress {
    pub done: u64,
    /// Zero until it is known.
    pub total: u64,
    /// Known when the run is over.
    pub failed: u64,
}

/// A run asks for tasks as it goes, so their sum grows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TaskProgress {
    /// For their inputs or for a core.
    pub waiting: u64,
    pub running: u64,
    pub computed: u64,
    /// Found in the store.
    pub cached: u64,
    /// Being computed for another run at the same time.
    pub shared: u64,
    pub failed: u64,
}

/// A run's first tasks, with those that are running or have failed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Tasks {
    pub tasks: Vec<TaskStatus>,
    pub omitted: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TaskStatus {
    /// The start of its key, as logs show it.
    pub id: String,
    pub label: String,
    pub state: TaskState,
    /// The ids of the tasks that it reads. Some may not be listed.
    pub needs: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum TaskState {
    /// For its inputs.
    #[default]
    Waiting,
    /// For a core.
    Ready,
    Running,
    Done,
    Cached,
    Failed,
    Cancelled,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NodeStatus {
    pub name: String,
    pub state: NodeState,
    pub threads: u32,
    /// In bytes.
    pub memory: u64,
    /// Tasks that it holds.
    pub running: u64,
    /// Tasks that it has solved for this coordinator since it started.
    pub computed: u64,
    pub joined: f64,
    /// Its Slurm job.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub job: Option<String>,
    /// How it was lost.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum NodeState {
    #[default]
    Connected,
    Draining,
    /// It keeps its tasks for a moment, in case it comes back.
    Disconnected,
    Left,
    Lost,
}

/// Which node solved what, and when. In a long run, a node's neighbouring spells are merged.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Timeline {
    pub spells: Vec<Spell>,
}

/// A node's work on one batch of tasks. A node's spells overlap if it has several threads.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Spell {
    pub node: String,
    /// Of the first task.
    pub label: String,
    pub tasks: u64,
    pub failed: u64,
    /// In seconds since the run was submitted.
    pub start: f64,
    pub end: f64,
}

macro_rules! display_as_in_json {
    ($($state:ty),*) => {$(
        impl std::fmt::Display for $state {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.serialize(f)
            }
        }
    )*};
}

display_as_in_json!(RunState, TaskState, NodeState);
