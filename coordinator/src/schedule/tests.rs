//! One rule a test. Tasks are numbers, and each is its own payload.

use phasework_model::task::FailureKind;

use super::*;

const LEASE: Duration = Duration::from_secs(10);
const GIB: u64 = 1 << 30;

pub(super) fn key(task: u32) -> Key {
    let mut key = [0; 32];
    key[..4].copy_from_slice(&task.to_le_bytes());
    Key(key)
}

pub(super) fn task(task: u32) -> NewTask<u32> {
    let (key, group) = (key(task), key(0));
    NewTask { key, payload: task, run: RunId(0), group, work: 1.0, batch: 1, transient: false }
}

#[derive(Debug)]
struct Sent {
    node: u64,
    id: AssignmentId,
    tasks: Vec<u32>,
}

struct Bench {
    scheduler: Scheduler<u32>,
    now: Uptime,
    /// The actions that were not assignments.
    others: Vec<Action<u32>>,
}

impl Bench {
    /// With a node of each number of cores, numbered from 0.
    fn new(cores: &[u32]) -> Self {
        let mut bench =
            Self { scheduler: Scheduler::new(LEASE, 0), now: Uptime::ZERO, others: vec![] };
        cores.iter().zip(0..).for_each(|(&cores, node)| bench.join(node, cores, GIB, &[]));
        bench
    }

    fn join(&mut self, node: u64, cores: u32, memory: u64, held: &[&Sent]) {
        let holdings =
            held.iter().map(|sent| (sent.id, sent.tasks.iter().map(|&t| key(t)).collect()));
        let (name, capacity) = (format!("n{node}").into(), Capacity { cores, memory });
        self.scheduler.on_join(NodeId(node), name, capacity, holdings.collect(), self.now);
    }

    fn ask(&mut self, task: NewTask<u32>, inputs: &[TaskId]) -> TaskId {
        let id = self.scheduler.add(task, inputs.to_vec());
        self.scheduler.hold(id);
        id
    }

    fn ask_batchable(&mut self, tasks: std::ops::Range<u32>, batch: u32) {
        tasks.for_each(|number| _ = self.ask(NewTask { batch, ..task(number) }, &[]));
    }

    fn dispatch(&mut self) -> Vec<Sent> {
        self.scheduler.dispatch();
        let mut sent = Vec::new();
        for action in self.scheduler.take_actions() {
            match action {
                Action::Assign { node, assignment, tasks, .. } => {
                    sent.push(Sent { node: node.0, id: assignment, tasks });
                }
                other => self.others.push(other),
            }
        }
        sent
    }

    #[track_caller]
    fn only(&mut self) -> Sent {
        let [sent] = self.dispatch().try_into().unwrap();
        sent
    }

    fn solve(&mut self, sent: &Sent) {
        for &task in &sent.tasks {
            assert!(self.scheduler.on_solved(sent.id, key(task)));
            self.scheduler.on_stored(key(task), Ok(()), Some(NodeId(sent.node)));
        }
        self.scheduler.on_released(sent.id);
    }

    fn run_out_of_memory(&mut self, sent: &Sent, asked: u64) {
        let failure = Failure::new(FailureKind::Memory, "too large");
        sent.tasks.iter().for_each(|&t| self.scheduler.on_failed(sent.id, key(t), &failure, asked));
        self.scheduler.on_released(sent.id);
    }

    /// Lets time pass, in which only these nodes are heard.
    fn wait(&mut self, seconds: u32, heard: &[u64]) {
        for _ in 0..seconds {
            self.now += Duration::from_secs(1);
            heard.iter().for_each(|&node| self.scheduler.on_heard(NodeId(node), self.now));
            self.scheduler.on_tick(self.now);
        }
    }

    fn kill(&mut self, node: u64) {
        self.scheduler.on_disconnected(NodeId(node), self.now);
        self.wait(2, &[]);
    }

    fn failures(&self) -> Vec<(u32, &str)> {
        let failures = self.others.iter().filter_map(|action| match action {
            Action::Failed { task, failure, .. } => Some((*task, &*failure.message)),
            _ => None,
        });
        failures.collect()
    }
}

#[test]
fn the_longest_path_goes_first() {
    let mut bench = Bench::new(&[1]);
    bench.ask(NewTask { work: 5.0, ..task(1) }, &[]);
    let head = bench.ask(task(2), &[]);
    let middle = bench.ask(task(3), &[head]);
    bench.ask(NewTask { work: 4.0, ..task(4) }, &[middle]);
    let next = |_| {
        let sent = bench.only();
        bench.solve(&sent);
        sent.tasks[0]
    };
    assert_eq!([0; 4].map(next), [2, 1, 3, 4]);
}

#[test]
fn a_late_run_gets_its_share_of_the_cores() {
    let mut bench = Bench::new(&[4]);
    (0..100).for_each(|number| _ = bench.ask(task(number), &[]));
    let first = bench.dispatch();
    (100..200).for_each(|number| _ = bench.ask(NewTask { run: RunId(1), ..task(number) }, &[]));
    first.iter().for_each(|sent| bench.solve(sent));
    assert_eq!(bench.dispatch().iter().filter(|sent| sent.tasks[0] >= 100).count(), 2);
}

#[test]
fn on_one_core_runs_get_equal_time() {
    let mut bench = Bench::new(&[1]);
    (0..200).for_each(|n| _ = bench.ask(NewTask { run: RunId((n / 100).into()), ..task(n) }, &[]));
    let mut slow = 0;
    for _ in 0..55 {
        let sent = bench.only();
        slow += u32::from(sent.tasks[0] < 100);
        bench.scheduler.on_measured(sent.id, if sent.tasks[0] < 100 { 10.0 } else { 1.0 }, 0);
        bench.solve(&sent);
    }
    assert_eq!(slow, 5);
}

#[test]
fn batches_are_spread_over_the_free_cores_and_keep_to_their_limit() {
    let sizes = |tasks, limit| {
        let mut bench = Bench::new(&[2, 1]);
        bench.ask_batchable(0..tasks, limit);
        bench.dispatch().iter().map(|sent| sent.tasks.len()).collect::<Vec<_>>()
    };
    assert_eq!(sizes(31, 64), [11, 10, 10]);
    assert_eq!(sizes(1000, 64), [64, 64, 64]);
    assert_eq!(sizes(2, 64), [1, 1]);
}

#[test]
fn a_task_goes_where_its_input_is_and_transient_ports_go_when_read() {
    let mut bench = Bench::new(&[1]);
    let input = bench.scheduler.add(NewTask { transient: true, ..task(1) }, vec![]);
    bench.ask(task(2), &[input]);
    let first = bench.only();
    bench.join(1, 8, GIB, &[]);
    bench.solve(&first);
    let second = bench.only();
    assert!(second.node == 0 && bench.others.is_empty());
    bench.solve(&second);
    bench.dispatch();
    assert_eq!(bench.others, [Action::DropPorts(key(1))]);
}

#[test]
fn a_silent_node_loses_its_task_and_its_late_result_is_harmless() {
    let mut bench = Bench::new(&[1, 1]);
    bench.ask(task(1), &[]);
    let first = bench.only();
    bench.wait(9, &[1]);
    assert!(bench.dispatch().is_empty());
    bench.wait(1, &[1]);
    let second = bench.only();
    assert_eq!((first.node, second.node), (0, 1));
    bench.solve(&first);
    assert!(!bench.scheduler.on_solved(second.id, key(1)));
    bench.dispatch();
    assert_eq!(bench.others[1], Action::Cancel { node: NodeId(1), assignment: second.id });
}

#[test]
fn a_coordinator_that_stood_still_blames_no_node() {
    let mut bench = Bench::new(&[1]);
    bench.scheduler.on_tick(10 * LEASE);
    assert!(bench.scheduler.take_actions().is_empty());
}

#[test]
fn a_task_that_takes_down_three_nodes_fails_and_its_batch_does_not() {
    let mut bench = Bench::new(&[]);
    bench.ask_batchable(0..8, 8);
    let mut lost = 0;
    while bench.scheduler.pending_of(RunId(0)) > 0 {
        bench.join(lost, 2, GIB, &[]);
        let sent = bench.dispatch();
        if sent.iter().any(|sent| sent.tasks.contains(&5)) {
            bench.kill(lost);
            lost += 1;
        } else {
            sent.iter().for_each(|sent| bench.solve(sent));
        }
    }
    bench.dispatch();
    let [(5, reason)] = bench.failures()[..] else { panic!("{:?}", bench.failures()) };
    assert!(lost == 3 && reason.contains("n0, n1, n2"), "{lost}: {reason}");
}

#[test]
fn a_task_that_outlasts_four_nodes_told_to_leave_fails() {
    let mut bench = Bench::new(&[]);
    bench.ask(task(1), &[]);
    for node in 0..4 {
        bench.join(node, 2, GIB, &[]);
        assert_eq!(bench.only().tasks, [1]);
        assert!(bench.failures().is_empty());
        bench.scheduler.on_draining(NodeId(node));
        bench.kill(node);
    }
    bench.dispatch();
    assert!(matches!(bench.failures()[..], [(1, reason)] if reason.contains("longer time limit")));
}

#[test]
fn a_task_short_of_memory_is_tried_alone_and_then_on_a_larger_node() {
    let mut bench = Bench::new(&[2]);
    bench.ask_batchable(0..3, 8);
    let [batch, other] = bench.dispatch().try_into().unwrap();
    bench.run_out_of_memory(&batch, GIB / 2);
    let single = bench.only();
    assert_eq!(single.tasks, [0]);
    bench.run_out_of_memory(&single, GIB / 2);
    assert!(bench.dispatch().is_empty(), "the node is left to empty");
    bench.solve(&other);
    let alone = bench.only();
    assert_eq!(alone.tasks, [0]);

    bench.join(1, 1, 4 * GIB, &[]);
    let innocent = bench.only();
    bench.solve(&innocent);
    bench.run_out_of_memory(&alone, 2 * GIB);
    let last = bench.only();
    assert_eq!((last.node, &last.tasks[..]), (1, &[0][..]));
    bench.run_out_of_memory(&last, 5 * GIB);
    assert!(bench.dispatch().is_empty());
    assert_eq!(bench.failures(), [(0, "too large")]);
}

#[test]
fn a_node_gets_no_more_tasks_than_its_memory_was_seen_to_hold() {
    let mut bench = Bench::new(&[8]);
    bench.ask(task(0), &[]);
    let first = bench.only();
    bench.scheduler.on_measured(first.id, 1.0, GIB / 3);
    bench.solve(&first);
    (1..20).for_each(|number| _ = bench.ask(task(number), &[]));
    assert_eq!(bench.dispatch().len(), 3);
}

#[test]
fn a_task_stops_when_the_last_that_wants_it_lets_go() {
    let mut bench = Bench::new(&[1]);
    let input = bench.scheduler.add(task(1), vec![]);
    let ours = bench.ask(task(2), &[input]);
    let theirs = bench.ask(NewTask { run: RunId(1), ..task(3) }, &[input]);
    let sent = bench.only();
    bench.scheduler.release(ours);
    assert!(bench.dispatch().is_empty() && bench.others.is_empty());
    bench.scheduler.release(theirs);
    bench.dispatch();
    assert_eq!(bench.others, [Action::Cancel { node: NodeId(0), assignment: sent.id }]);
    bench.scheduler.on_released(sent.id);
    assert!(bench.scheduler.len() == 0 && bench.scheduler.shares.is_empty());
}

#[test]
fn a_failure_passes_down_a_long_chain() {
    let mut bench = Bench::new(&[1]);
    let first = bench.scheduler.add(task(0), vec![]);
    let last =
        (1..30_000).fold(first, |input, number| bench.scheduler.add(task(number), vec![input]));
    bench.scheduler.hold(last);
    let sent = bench.only();
    bench.scheduler.on_failed(sent.id, key(0), &Failure::unsolved("no"), 0);
    bench.dispatch();
    assert!(bench.failures().len() == 30_000 && bench.scheduler.len() == 0);
}

#[test]
fn after_a_restart_what_a_node_holds_is_not_started_again() {
    let mut bench = Bench::new(&[1]);
    let wanted = Sent { node: 1, id: AssignmentId(700), tasks: vec![1] };
    let unwanted = Sent { node: 1, id: AssignmentId(701), tasks: vec![2] };
    bench.join(1, 2, GIB, &[&wanted, &unwanted]);
    bench.wait(5, &[0, 1]);
    bench.ask(task(1), &[]);
    bench.wait(30, &[0, 1]);
    assert!(bench.dispatch().is_empty());
    assert_eq!(bench.others, [Action::Cancel { node: NodeId(1), assignment: unwanted.id }]);
}

#[test]
fn an_assignment_that_never_arrived_is_sent_again() {
    let mut bench = Bench::new(&[2]);
    (1..3).for_each(|number| _ = bench.ask(task(number), &[]));
    let [arrived, missed] = bench.dispatch().try_into().unwrap();
    bench.scheduler.on_disconnected(NodeId(0), bench.now);
    bench.join(0, 2, GIB, &[&arrived]);
    assert_eq!(bench.only().tasks, missed.tasks);
}
