//! Which node solves which task, and when.
//!
//! A plain state machine: events come in as calls, with the time as an argument, and
//! [`Action`]s go out. It has no clock, socket or store, so any order of faults can be tested.
//!
//! A task is *pending* until its result is stored, and is known only while something holds it: a
//! caller, or a pending task that reads it. It is *ready* when its inputs are done and nothing has
//! a *claim* on its key. Claims are kept apart from tasks because they can come first: a node may
//! reach a restarted coordinator with a task that its run has not yet asked for again.

mod dispatch;
mod graph;
mod nodes;
mod outcomes;
mod share;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use phasework_model::task::{Failure, Key};

pub(crate) use graph::NewTask;
pub(crate) use nodes::Capacity;
use nodes::{Load, ScheduledNode};
use share::Share;

/// Since the scheduler was made.
pub(crate) type Uptime = Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TaskId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RunId(pub u64);

impl RunId {
    pub fn parse(text: &str) -> Option<Self> {
        u64::from_str_radix(text, 16).ok().map(Self)
    }
}

impl std::fmt::Display for RunId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct AssignmentId(pub u64);

#[derive(Debug, PartialEq)]
pub(crate) enum Action<P> {
    /// Tasks of one group and one run, for one of the node's cores.
    Assign { node: NodeId, assignment: AssignmentId, run: RunId, tasks: Vec<P> },
    /// Nothing needs this assignment any more. Its core is taken until the node releases it.
    Cancel { node: NodeId, assignment: AssignmentId },
    /// The task is forgotten, so asking for it again tries it again.
    Failed { id: TaskId, run: RunId, task: P, failure: Failure },
    /// No pending task reads these transient ports any more.
    DropPorts(Key),
    /// The node's lease has run out, or it has drained and left.
    Gone { node: NodeId, lost: bool },
}

/// `P` is whatever the caller needs back to send a task.
pub(crate) struct Scheduler<P> {
    lease: Duration,
    tasks: HashMap<TaskId, Box<PendingTask<P>>>,
    by_key: HashMap<Key, TaskId>,
    claims: HashMap<Key, TaskClaim>,
    shares: BTreeMap<RunId, Share>,
    /// Ready tasks that need a node to themselves.
    exclusive: BTreeSet<TaskId>,
    /// Tasks whose rank has yet to be passed on to their inputs.
    unranked: BinaryHeap<TaskId>,
    /// The bytes that a task of each group was lately seen to need.
    memory_estimates: HashMap<Key, u64>,
    nodes: BTreeMap<NodeId, ScheduledNode>,
    /// The nodes that take work, the least loaded first.
    by_load: BTreeSet<Load>,
    free_cores: u64,
    assignments: BTreeMap<AssignmentId, OpenAssignment>,
    /// Assignments that have lost a task, and may no longer be needed.
    to_review: BTreeSet<AssignmentId>,
    last_tick: Uptime,
    next_task: u64,
    next_assignment: u64,
    actions: Vec<Action<P>>,
}

struct PendingTask<P> {
    key: Key,
    payload: P,
    run: RunId,
    group: Key,
    work: f64,
    /// The work on the longest path from here to the end.
    rank: f64,
    batch: u32,
    transient: bool,
    inputs: Vec<TaskId>,
    /// May name tasks that are gone.
    readers: Vec<TaskId>,
    missing_inputs: u32,
    holds: u32,
    done: bool,
    queued: bool,
    isolation: Isolation,
    /// The node that computed it, and so may still have its ports.
    holder: Option<NodeId>,
    /// The nodes that were lost while they held it.
    lost_nodes: Vec<(NodeId, Arc<str>)>,
    /// How many nodes were killed, after being told to stop, while they held it.
    interruptions: u8,
    /// The memory of the largest node that was too small for it.
    insufficient_memory: u64,
}

/// A suspect task is isolated step by step, until a failure can only be its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Isolation {
    Batched,
    Single,
    Exclusive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum TaskClaim {
    Solving(AssignmentId),
    Storing,
}

struct OpenAssignment {
    node: NodeId,
    /// `None` for one that a node brought with it.
    origin: Option<(RunId, Key)>,
    keys: Vec<Key>,
    memory: u64,
    exclusive: bool,
    cancelled: bool,
}

/// Where a pending task stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PendingState {
    Waiting,
    Ready,
    Solving(NodeId),
    Storing,
}

impl<P: Clone> Scheduler<P> {
    /// Nodes outlive schedulers, so each needs its own `first_assignment`, far from any other's.
    pub fn new(lease: Duration, first_assignment: u64) -> Self {
        Self {
            lease,
            tasks: HashMap::new(),
            by_key: HashMap::new(),
            claims: HashMap::new(),
            shares: BTreeMap::new(),
            exclusive: BTreeSet::new(),
            unranked: BinaryHeap::new(),
            memory_estimates: HashMap::new(),
            nodes: BTreeMap::new(),
            by_load: BTreeSet::new(),
            free_cores: 0,
            assignments: BTreeMap::new(),
            to_review: BTreeSet::new(),
            last_tick: Uptime::ZERO,
            next_task: 0,
            next_assignment: first_assignment,
            actions: Vec::new(),
        }
    }

    pub fn take_actions(&mut self) -> Vec<Action<P>> {
        std::mem::take(&mut self.actions)
    }

    pub fn len(&self) -> usize {
        self.tasks.len()
    }

    /// The pending task with this key, and the run that first asked for it.
    pub fn pending(&self, key: &Key) -> Option<(TaskId, RunId, &P)> {
        let id = *self.by_key.get(key)?;
        let task = &self.tasks[&id];
        (!task.done).then_some((id, task.run, &task.payload))
    }

    pub fn pending_state(&self, key: &Key) -> Option<PendingState> {
        let (id, ..) = self.pending(key)?;
        Some(match self.claims.get(key) {
            Some(TaskClaim::Solving(by)) => PendingState::Solving(self.assignments[by].node),
            Some(TaskClaim::Storing) => PendingState::Storing,
            None if self.tasks[&id].queued => PendingState::Ready,
            None => PendingState::Waiting,
        })
    }

    /// The pending tasks that nodes are solving.
    pub fn solving(&self) -> impl Iterator<Item = (NodeId, RunId, &P)> {
        self.assignments.values().filter(|held| !held.cancelled).flat_map(move |held| {
            let pending = held.keys.iter().filter_map(|key| self.pending(key));
            pending.map(|(_, run, payload)| (held.node, run, payload))
        })
    }

    pub fn pending_of(&self, run: RunId) -> u64 {
        self.shares.get(&run).map_or(0, |share| share.pending)
    }

    /// How many tasks wait only for a core.
    pub fn ready(&self) -> usize {
        self.shares.values().map(Share::ready).sum::<usize>() + self.exclusive.len()
    }
}
