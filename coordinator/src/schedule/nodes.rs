//! Nodes join, fall silent, come back and leave.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use phasework_model::task::{Failure, FailureKind, Key};

use super::{
    Action, AssignmentId, Isolation, NodeId, OpenAssignment, Scheduler, TaskClaim, Uptime,
};

/// A node whose connection has closed is far likelier dead than one that is only silent.
const RECONNECT_GRACE: Duration = Duration::from_secs(2);

/// How long a restarted coordinator's runs have to ask again for what the nodes hold.
const RESUME_GRACE: Duration = Duration::from_secs(30);

const MAX_LOST_NODES: usize = 3;

/// A task that outlasts this many nodes which were told to stop would outlast the next one too.
const MAX_INTERRUPTIONS: u8 = 4;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    pub cores: u32,
    pub memory: u64,
}

pub(super) struct ScheduledNode {
    name: Arc<str>,
    pub capacity: Capacity,
    pub assignments: Vec<AssignmentId>,
    /// What its assignments are expected to need.
    pub reserved_memory: u64,
    /// It is solving a task that must run alone.
    pub exclusive: bool,
    connected: bool,
    draining: bool,
    deadline: Uptime,
}

/// A node's place among those that take work.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Load {
    /// The busy fraction of its cores, in fixed point.
    busy: u64,
    pub free: Reverse<u32>,
    pub node: NodeId,
}

impl ScheduledNode {
    pub fn takes_work(&self) -> bool {
        self.connected && !self.draining
    }

    pub fn load(&self, node: NodeId) -> Option<Load> {
        let (cores, busy) = (self.capacity.cores, self.assignments.len() as u32);
        (self.takes_work() && !self.exclusive).then(|| Load {
            busy: (u64::from(busy) << 24) / u64::from(cores),
            free: Reverse(cores.saturating_sub(busy)),
            node,
        })
    }
}

impl<P: Clone> Scheduler<P> {
    /// A node opens a session, for the first time or again, with all that it still holds.
    pub fn on_join(
        &mut self,
        id: NodeId,
        name: Arc<str>,
        capacity: Capacity,
        holdings: Vec<(AssignmentId, Vec<Key>)>,
        now: Uptime,
    ) {
        self.nodes.entry(id).or_insert_with(|| ScheduledNode {
            name,
            capacity: Capacity { cores: capacity.cores.max(1), ..capacity },
            assignments: Vec::new(),
            reserved_memory: 0,
            exclusive: false,
            connected: false,
            draining: false,
            deadline: now,
        });
        self.change_node(id, |node| node.connected = true);
        self.on_heard(id, now);
        for assignment in self.nodes[&id].assignments.clone() {
            if !holdings.iter().any(|(held, _)| *held == assignment) {
                self.on_released(assignment);
            } else if self.assignments[&assignment].cancelled {
                // The order may have gone down with the last connection.
                self.actions.push(Action::Cancel { node: id, assignment });
            }
        }
        for (assignment, keys) in holdings {
            if !self.assignments.contains_key(&assignment) {
                self.adopt(id, assignment, keys);
            }
        }
    }

    /// A task that has gone to another node meanwhile runs on both, and the first result counts.
    fn adopt(&mut self, node: NodeId, assignment: AssignmentId, keys: Vec<Key>) {
        for key in &keys {
            self.claims.entry(*key).or_insert(TaskClaim::Solving(assignment));
            if let Some((id, ..)) = self.pending(key) {
                self.task(id).lost_nodes.retain(|(lost, _)| *lost != node);
                self.requeue(id);
            }
        }
        let held = OpenAssignment {
            node,
            origin: None,
            keys,
            memory: 0,
            exclusive: false,
            cancelled: false,
        };
        self.assignments.insert(assignment, held);
        self.change_node(node, |node| node.assignments.push(assignment));
    }

    pub fn on_heard(&mut self, id: NodeId, now: Uptime) {
        if let Some(node) = self.nodes.get_mut(&id).filter(|node| node.connected) {
            node.deadline = now.saturating_add(self.lease);
        }
    }

    pub fn on_draining(&mut self, id: NodeId) {
        self.change_node(id, |node| node.draining = true);
    }

    pub fn on_disconnected(&mut self, id: NodeId, now: Uptime) {
        self.change_node(id, |node| {
            node.connected = false;
            node.deadline = node.deadline.min(now + RECONNECT_GRACE);
        });
        if self.nodes.get(&id).is_some_and(|node| node.draining && node.assignments.is_empty()) {
            self.remove_node(id);
        }
    }

    /// Call it several times a lease.
    pub fn on_tick(&mut self, now: Uptime) {
        let gap = now.saturating_sub(std::mem::replace(&mut self.last_tick, now));
        if gap > self.lease / 2 {
            // It was the coordinator that stood still, and could not have heard anyone.
            for node in self.nodes.values_mut() {
                node.deadline = node.deadline.saturating_add(gap);
            }
        }
        let expired = self.nodes.iter().filter(|(_, node)| node.deadline <= now);
        for id in expired.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.remove_node(id);
        }
        if now >= RESUME_GRACE {
            let adopted = self.assignments.iter().filter(|(_, held)| held.origin.is_none());
            self.to_review.extend(adopted.map(|(id, _)| *id));
        }
    }

    fn remove_node(&mut self, id: NodeId) {
        let node = &self.nodes[&id];
        let (name, draining, held) = (node.name.clone(), node.draining, node.assignments.clone());
        self.actions.push(Action::Gone { node: id, lost: !draining || !held.is_empty() });
        for assignment in held {
            if draining {
                self.count_interruption(assignment);
            } else {
                self.count_lost_node(assignment, id, &name);
            }
            self.on_released(assignment);
        }
        self.change_node(id, |node| node.connected = false);
        self.nodes.remove(&id);
    }

    fn count_interruption(&mut self, assignment: AssignmentId) {
        for key in self.assignments[&assignment].keys.clone() {
            let Some(id) = self.claimed_by(assignment, &key) else { continue };
            let task = self.task(id);
            task.interruptions += 1;
            // It may be only its batch that takes too long.
            task.isolation = task.isolation.max(Isolation::Single);
            if task.interruptions == MAX_INTERRUPTIONS {
                let message = format!(
                    "{MAX_INTERRUPTIONS} nodes were told to stop and then killed while solving this \
                     task, so it is not tried again; under Slurm it needs a longer time limit"
                );
                self.fail(id, &Failure::new(FailureKind::Fault, message));
            }
        }
    }

    fn count_lost_node(&mut self, assignment: AssignmentId, node: NodeId, name: &Arc<str>) {
        for key in self.assignments[&assignment].keys.clone() {
            let Some(id) = self.claimed_by(assignment, &key) else { continue };
            let task = self.task(id);
            if task.lost_nodes.iter().all(|(lost, _)| *lost != node) {
                task.lost_nodes.push((node, name.clone()));
            }
            match task.lost_nodes.len() {
                MAX_LOST_NODES => {
                    let names: Vec<&str> =
                        task.lost_nodes.iter().map(|(_, name)| &**name).collect();
                    let message = format!(
                        "three nodes were lost while solving this task ({}), so it is not tried \
                         again; it may need more memory than they have",
                        names.join(", ")
                    );
                    self.fail(id, &Failure::new(FailureKind::Fault, message));
                }
                1 => task.isolation = task.isolation.max(Isolation::Single),
                _ => task.isolation = Isolation::Exclusive,
            }
        }
    }

    /// Every change to a node goes through here, to keep `by_load` and `free_cores` true.
    pub(super) fn change_node(&mut self, id: NodeId, change: impl FnOnce(&mut ScheduledNode)) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        if let Some(load) = node.load(id) {
            self.by_load.remove(&load);
            self.free_cores -= u64::from(load.free.0);
        }
        change(node);
        if let Some(load) = node.load(id) {
            self.by_load.insert(load);
            self.free_cores += u64::from(load.free.0);
        }
    }
}
