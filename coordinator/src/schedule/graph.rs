//! Tasks come, finish, fail and are let go. Nothing here recurses: missions are long chains.

use phasework_model::task::{Failure, Key};

use super::share::{QueuePosition, Share};
use super::{Action, Isolation, NodeId, PendingTask, RunId, Scheduler, TaskClaim, TaskId};

pub(crate) struct NewTask<P> {
    pub key: Key,
    pub payload: P,
    pub run: RunId,
    /// Tasks of one group may be batched, and are expected to need the same memory.
    pub group: Key,
    /// A guess at its seconds.
    pub work: f64,
    pub batch: u32,
    pub transient: bool,
}

impl<P: Clone> Scheduler<P> {
    /// Adds a task that is not pending. It must then be held, or be made another's input.
    pub fn add(&mut self, new: NewTask<P>, inputs: Vec<TaskId>) -> TaskId {
        let run = new.run;
        if !self.shares.contains_key(&run) {
            self.shares.insert(run, Share::level_with(self.shares.values()));
        }
        self.share(run).pending += 1;
        let id = self.insert(new, false);
        self.set_inputs(id, inputs);
        id
    }

    /// Stands for a task that is not pending because the store has it, to be used as an input.
    pub fn add_stored(&mut self, new: NewTask<P>) -> TaskId {
        self.by_key.get(&new.key).copied().unwrap_or_else(|| self.insert(new, true))
    }

    pub fn hold(&mut self, id: TaskId) {
        self.task(id).holds += 1;
    }

    /// Undoes one `hold`. What nothing holds is forgotten, with the inputs that only it needed.
    pub fn release(&mut self, id: TaskId) {
        self.release_all(vec![id]);
    }

    /// Gives a pending task its inputs, or new ones in place of some that were lost.
    pub fn set_inputs(&mut self, id: TaskId, inputs: Vec<TaskId>) {
        let old = std::mem::take(&mut self.task(id).inputs);
        for input in &old {
            if let Some(input) = self.tasks.get_mut(input) {
                input.readers.retain(|&reader| reader != id);
            }
        }
        let mut missing = 0;
        for &input in &inputs {
            let input = self.task(input);
            input.holds += 1;
            if !input.done {
                input.readers.push(id);
                missing += 1;
            }
        }
        if missing > 0 {
            self.unranked.push(id);
        }
        let task = self.task(id);
        (task.inputs, task.missing_inputs) = (inputs, missing);
        self.requeue(id);
        self.release_all(old);
    }

    fn insert(&mut self, new: NewTask<P>, done: bool) -> TaskId {
        let id = TaskId(self.next_task);
        self.next_task += 1;
        let work = if new.work > 0.0 { new.work } else { 0.0 };
        let task = PendingTask {
            key: new.key,
            payload: new.payload,
            run: new.run,
            group: new.group,
            work,
            rank: work,
            batch: new.batch.max(1),
            transient: new.transient,
            inputs: Vec::new(),
            readers: Vec::new(),
            missing_inputs: 0,
            holds: 0,
            done,
            queued: false,
            isolation: if new.batch > 1 { Isolation::Batched } else { Isolation::Single },
            holder: None,
            lost_nodes: Vec::new(),
            interruptions: 0,
            insufficient_memory: 0,
        };
        self.tasks.insert(id, Box::new(task));
        // This may displace a done task whose result was then found damaged.
        self.by_key.insert(new.key, id);
        id
    }

    pub(super) fn finish(&mut self, id: TaskId, holder: Option<NodeId>) {
        let task = self.task(id);
        (task.done, task.holder) = (true, holder);
        let (run, inputs) = (task.run, std::mem::take(&mut task.inputs));
        for reader in std::mem::take(&mut task.readers) {
            if let Some(task) = self.tasks.get_mut(&reader) {
                task.missing_inputs -= 1;
                self.requeue(reader);
            }
        }
        self.retire_one_of(run);
        self.release_all(inputs);
    }

    /// Fails a pending task and all that waits for it.
    pub(super) fn fail(&mut self, id: TaskId, failure: &Failure) {
        let (mut failing, mut inputs) = (vec![id], Vec::new());
        while let Some(id) = failing.pop() {
            if self.tasks.get(&id).is_some_and(|task| !task.done) {
                let task = self.forget(id);
                failing.extend(task.readers);
                inputs.extend(task.inputs);
                let failure = failure.clone();
                self.actions.push(Action::Failed {
                    id,
                    run: task.run,
                    task: task.payload,
                    failure,
                });
            }
        }
        self.release_all(inputs);
    }

    fn release_all(&mut self, mut released: Vec<TaskId>) {
        while let Some(id) = released.pop() {
            let Some(task) = self.tasks.get_mut(&id) else { continue };
            task.holds -= 1;
            if task.holds == 0 {
                released.extend(self.forget(id).inputs);
            }
        }
    }

    fn forget(&mut self, id: TaskId) -> Box<PendingTask<P>> {
        self.dequeue(id);
        let task = self.tasks.remove(&id).expect("callers have looked it up");
        if self.by_key.get(&task.key) == Some(&id) {
            self.by_key.remove(&task.key);
            if task.done && task.transient {
                self.actions.push(Action::DropPorts(task.key));
            }
        }
        if !task.done {
            self.retire_one_of(task.run);
            if let Some(TaskClaim::Solving(assignment)) = self.claims.get(&task.key) {
                self.to_review.insert(*assignment);
            }
        }
        task
    }

    /// Queues the task if it is ready, and takes it off the queue if it is not.
    pub(super) fn requeue(&mut self, id: TaskId) {
        let task = &self.tasks[&id];
        if task.done || task.missing_inputs > 0 || self.claims.contains_key(&task.key) {
            return self.dequeue(id);
        }
        let task = self.task(id);
        if std::mem::replace(&mut task.queued, true) {
            return;
        }
        let (run, place, group) = (task.run, QueuePosition::new(task.rank, id), task.group);
        match task.isolation {
            Isolation::Batched => self.share(run).push(place, Some(group)),
            Isolation::Single => self.share(run).push(place, None),
            Isolation::Exclusive => drop(self.exclusive.insert(id)),
        }
    }

    pub(super) fn dequeue(&mut self, id: TaskId) {
        let task = self.task(id);
        if std::mem::take(&mut task.queued) {
            let (run, place, group) = (task.run, QueuePosition::new(task.rank, id), task.group);
            self.share(run).remove(place, &group);
            self.exclusive.remove(&id);
        }
    }

    /// Readers are younger than their inputs, so taking the youngest first visits each task once.
    pub(super) fn propagate_ranks(&mut self) {
        let mut last = None;
        while let Some(id) = self.unranked.pop() {
            let Some(task) = self.tasks.get(&id).filter(|_| last != Some(id)) else { continue };
            last = Some(id);
            let rank = task.rank;
            for input in task.inputs.clone() {
                let task = &self.tasks[&input];
                let raised = task.work + rank;
                if !task.done && raised > task.rank {
                    self.dequeue(input);
                    self.task(input).rank = raised;
                    self.requeue(input);
                    self.unranked.push(input);
                }
            }
        }
    }

    fn retire_one_of(&mut self, run: RunId) {
        self.share(run).pending -= 1;
        self.drop_share_if_idle(run);
    }

    pub(super) fn drop_share_if_idle(&mut self, run: RunId) {
        if self.shares.get(&run).is_some_and(|share| share.pending == 0 && share.cores == 0) {
            self.shares.remove(&run);
        }
    }

    pub(super) fn task(&mut self, id: TaskId) -> &mut PendingTask<P> {
        self.tasks.get_mut(&id).expect("a task is known while it is held")
    }

    pub(super) fn share(&mut self, run: RunId) -> &mut Share {
        self.shares.get_mut(&run).expect("a run has a share while it has tasks or cores")
    }
}
