//! The executor's contract, against a node that speaks the real protocol and does as each job says.

use std::sync::Mutex;

use bytes::Bytes;
use futures::{StreamExt, stream};
use phasework_model::task::{Failure, Key, SOLVER_REVISION};
use phasework_planner::{Executor, Hints, SharedProgram, TaskSpec};
use phasework_proto::status::TaskProgress;
use phasework_proto::wire::v1::coordinator_message::Message as Order;
use phasework_proto::wire::v1::node_message::Message;
use phasework_proto::wire::v1::outcome::Outcome;
use phasework_proto::wire::{CHUNK_BYTES, PROTOCOL, v1};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming};

use super::reactor::RunRecord;
use super::runner::{RunExecutor, on_own_thread};
use super::*;
use crate::schedule::RunId;

const LARGE: u64 = 20_000;

/// Its summary is its name and the bytes that it read; its one port has `port_bytes` of zeros.
fn task(name: &str, port_bytes: u64, inputs: &[&Arc<TaskSpec>]) -> Arc<TaskSpec> {
    let id = Key::of(&[]);
    let program = Arc::new(SharedProgram { bytes: "program".into(), id, structure: id });
    let transient_ports = name.starts_with("transient");
    Arc::new(TaskSpec {
        key: Key::of(&[name.as_bytes()]),
        program,
        job: format!("{name} {port_bytes}").into(),
        inputs: inputs.iter().map(|&input| (input.clone(), 0)).collect(),
        hints: Hints { label: name.into(), work: 1.0, batch: 100, transient_ports },
    })
}

type SessionStreams = (UnboundedSender<v1::NodeMessage>, Streaming<v1::CoordinatorMessage>);

async fn join(link: &Link, protocol: u32, solver_revision: u32) -> Result<SessionStreams, Status> {
    let hello = v1::Hello { protocol, solver_revision, threads: 2, ..Default::default() };
    let (outbox, messages) = unbounded_channel();
    outbox.send(v1::NodeMessage { message: Some(Message::Hello(hello)) }).unwrap();
    Ok((outbox, link.work().join(UnboundedReceiverStream::new(messages)).await?.into_inner()))
}

/// What the node has been told: the names in each assignment, and `cancel`.
type Orders = Arc<Mutex<Vec<String>>>;

async fn obey(link: Link, (outbox, mut orders): SessionStreams, log: Orders) {
    while let Ok(Some(order)) = orders.message().await {
        match order.message.unwrap() {
            Order::Assignment(assignment) => execute(&link, assignment, &log).await,
            Order::Cancel(id) => {
                log.lock().unwrap().push("cancel".into());
                outbox.send(v1::NodeMessage { message: Some(Message::Released(id)) }).unwrap();
            }
            Order::Welcome(_) => {}
        }
    }
}

async fn execute(link: &Link, assignment: v1::Assignment, log: &Orders) {
    let jobs = assignment.tasks.iter().map(|task| str::from_utf8(&task.job).unwrap());
    let jobs: Vec<(&str, &str)> = jobs.map(|job| job.split_once(' ').unwrap()).collect();
    log.lock().unwrap().push(jobs.iter().map(|job| job.0).collect::<Vec<_>>().join("+"));
    let (mut outcomes, mut data) = (Vec::new(), Vec::new());
    let zeros = Bytes::from(vec![0; CHUNK_BYTES]);
    for (task, (name, port_bytes)) in assignment.tasks.iter().zip(jobs) {
        let outcome = match (name, read_inputs(link, task).await) {
            ("endless", _) => return,
            ("faulty", _) => Outcome::Failure(runs::to_json(&Failure::unsolved("no way"))),
            (_, Err(_)) => Outcome::InputLost(v1::InputLost {}),
            (_, Ok(read)) => {
                let (summary, port) = (format!("{name} read {read}"), port_bytes.parse().unwrap());
                let lengths = vec![summary.len() as u64, port as u64];
                data.push(Bytes::from(summary));
                let pieces = (0..port).step_by(CHUNK_BYTES);
                data.extend(pieces.map(|at: usize| zeros.slice(..CHUNK_BYTES.min(port - at))));
                Outcome::Solved(v1::Solved { lengths, transient: task.transient })
            }
        };
        outcomes.push(v1::Outcome { key: task.key.clone(), outcome: Some(outcome) });
    }
    let (run, assignment) = (assignment.run, assignment.id);
    let report = Some(v1::Report { assignment, run, outcomes, ..Default::default() });
    let rest = data.into_iter().map(|data| v1::Delivery { report: None, data });
    let first = stream::iter([v1::Delivery { report, data: Bytes::new() }]);
    let _ = link.work().deliver(first.chain(stream::iter(rest))).await;
}

async fn read_inputs(link: &Link, task: &v1::Task) -> Result<usize, Status> {
    let mut read = 0;
    for input in &task.inputs {
        if let Some(data) = &input.data {
            read += data.len();
            continue;
        }
        let mut chunks = link.work().fetch(input.port.clone().unwrap()).await?.into_inner();
        while let Some(chunk) = chunks.message().await? {
            read += chunk.data.len();
        }
    }
    Ok(read)
}

struct Cluster {
    coordinator: Coordinator,
    orders: Orders,
}

impl Cluster {
    async fn start() -> Self {
        let options = Options { lease: Duration::from_secs(3600), ..Options::default() };
        let coordinator = Coordinator::start(Store::temporary().unwrap(), options).unwrap();
        let (link, orders) = (coordinator.link(), Orders::default());
        let session = join(&link, PROTOCOL, SOLVER_REVISION).await.unwrap();
        tokio::spawn(obey(link, session, orders.clone()));
        Self { coordinator, orders }
    }

    /// Does `work` as a run of its own, and gives the run's counts too.
    async fn run<T: Send + 'static>(
        &self,
        no_cache: bool,
        work: impl AsyncFnOnce(&dyn Executor) -> T + Send + 'static,
    ) -> (T, TaskProgress) {
        let (backend, id) =
            (self.coordinator.backend.clone(), RunId(phasework_proto::wire::random_u64()));
        let reactor = backend.reactor.clone();
        reactor.tell(move |reactor| reactor.open_run(id, RunRecord::new(no_cache, 0.0)));
        let done = on_own_thread(move || {
            let executor = RunExecutor::new(id, backend, Arc::default());
            Ok(executor.block_on(work(&executor)))
        });
        (
            done.await.unwrap(),
            reactor.ask(move |reactor| reactor.close_run(id)).await.unwrap().progress,
        )
    }

    /// The summaries or failures, and how many tasks were computed and cached.
    async fn solve(&self, tasks: &[&Arc<TaskSpec>], no_cache: bool) -> (Vec<String>, u64, u64) {
        let tasks = tasks.iter().copied().cloned().collect();
        let (solved, counts) =
            self.run(no_cache, async |executor| executor.solve(tasks).await).await;
        let text = |solved: Result<Bytes, Failure>| match solved {
            Ok(summary) => String::from_utf8(summary.into()).unwrap(),
            Err(failure) => failure.message,
        };
        (solved.into_iter().map(text).collect(), counts.computed, counts.cached)
    }

    fn take_orders(&self) -> Vec<String> {
        std::mem::take(&mut self.orders.lock().unwrap())
    }

    async fn files(&self) -> Vec<std::path::PathBuf> {
        self.coordinator.backend.reactor.ask(|_| ()).await;
        let store = &self.coordinator.backend.store;
        store.remove_dropped_files();
        let files = std::fs::read_dir(store.folder().join("values"));
        files.unwrap().map(|file| file.unwrap().path()).collect()
    }
}

#[tokio::test]
async fn only_what_the_store_lacks_is_computed() {
    let cluster = Cluster::start().await;
    let first = task("first", LARGE, &[]);
    let (second, other) = (task("second", 5, &[&first]), task("other", 0, &[&first]));
    let third = task("third", 0, &[&first, &second]);
    let summaries = vec!["third read 20005".to_owned(), "first read 0".into()];
    assert_eq!(cluster.solve(&[&third, &first], false).await, (summaries.clone(), 3, 0));
    assert_eq!(cluster.take_orders(), ["first", "second", "third"]);
    assert_eq!(cluster.solve(&[&third, &first], false).await, (summaries.clone(), 0, 2));
    assert_eq!(cluster.solve(&[&other], false).await, (vec!["other read 20000".into()], 1, 1));
    assert_eq!(cluster.solve(&[&third, &first], true).await, (summaries, 3, 0));
}

#[tokio::test]
async fn calls_made_in_one_burst_share_assignments_and_tasks() {
    let cluster = Cluster::start().await;
    let (_, counts) = cluster
        .run(true, async |executor| {
            let calls =
                ["a", "b", "c", "d", "a"].map(|name| executor.solve(vec![task(name, 0, &[])]));
            futures::future::join_all(calls).await;
            executor.solve(vec![task("b", 0, &[])]).await
        })
        .await;
    assert_eq!((counts.computed, counts.cached, counts.shared), (4, 0, 0));
    assert!(cluster.take_orders().iter().any(|names| names.contains('+')));
}

#[tokio::test]
async fn a_failure_reaches_its_readers_only_and_is_not_kept() {
    let cluster = Cluster::start().await;
    let (reader, sound) = (task("reader", 0, &[&task("faulty", 0, &[])]), task("sound", 0, &[]));
    assert_eq!(cluster.solve(&[&reader, &sound], false).await.0, ["no way", "sound read 0"]);
    cluster.take_orders();
    assert_eq!(cluster.solve(&[&reader, &sound], false).await.0, ["no way", "sound read 0"]);
    assert_eq!(cluster.take_orders(), ["faulty"]);
}

#[tokio::test]
async fn a_damaged_port_is_computed_again_for_a_task_and_for_a_run() {
    let cluster = Cluster::start().await;
    let source = task("source", LARGE, &[]);
    let damage = async || std::fs::write(&cluster.files().await[0], [1; LARGE as usize]).unwrap();
    cluster.solve(&[&source], false).await;
    damage().await;
    assert_eq!(
        cluster.solve(&[&task("reader", 0, &[&source])], false).await.0,
        ["reader read 20000"]
    );
    assert_eq!(cluster.take_orders(), ["source", "reader", "source", "reader"]);
    damage().await;
    let (port, counts) = cluster.run(false, async |executor| executor.port(source, 0).await).await;
    assert!(port.unwrap() == [0; LARGE as usize][..] && counts.computed == 1);
}

#[tokio::test]
async fn transient_ports_go_once_read_and_are_made_again_if_need_be() {
    let cluster = Cluster::start().await;
    let source = task("transient", LARGE, &[]);
    cluster.solve(&[&task("a", 0, &[&source]), &task("b", 0, &[&source])], false).await;
    assert!(cluster.files().await.is_empty());
    assert_eq!(cluster.solve(&[&source], false).await.1, 0);
    let (port, counts) = cluster.run(false, async |executor| executor.port(source, 0).await).await;
    assert_eq!((port.unwrap().len() as u64, counts.computed), (LARGE, 1));
    assert!(cluster.files().await.is_empty());
}

#[tokio::test]
async fn a_dropped_call_stops_its_task() {
    let cluster = Cluster::start().await;
    let orders = cluster.orders.clone();
    let told = async move |count| {
        while orders.lock().unwrap().len() < count {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    let work = async move |executor: &dyn Executor| {
        futures::future::select(executor.solve(vec![task("endless", 0, &[])]), Box::pin(told(1)))
            .await;
        told(2).await;
    };
    cluster.run(false, work).await;
    assert_eq!(cluster.take_orders(), ["endless", "cancel"]);
}

#[tokio::test]
async fn a_node_of_another_revision_or_protocol_is_turned_away() {
    let cluster = Cluster::start().await;
    let link = cluster.coordinator.link();
    for (protocol, revision) in [(PROTOCOL + 1, SOLVER_REVISION), (PROTOCOL, SOLVER_REVISION + 1)] {
        let error = link.explain(&join(&link, protocol, revision).await.unwrap_err());
        let theirs = format!("node has protocol {protocol} and solver revision {revision}");
        assert!(matches!(&error, Error::Refused(why) if why.contains(&theirs)), "{error}");
    }
}

#[tokio::test]
async fn a_panic_while_running_is_a_failure() {
    let failure = on_own_thread::<()>(|| panic!("on purpose")).await.unwrap_err();
    assert!(failure.message.ends_with("on purpose"));
}

/// It measures the process, and so runs itself again in one that does nothing else.
#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_gigabyte_passes_through_in_bounded_memory() {
    if std::env::var_os("PHASEWORK_TEST_ALONE").is_none() {
        let mut alone = std::process::Command::new(std::env::current_exe().unwrap());
        let output = alone.arg("a_gigabyte").env("PHASEWORK_TEST_ALONE", "1").output().unwrap();
        let printed = String::from_utf8_lossy(&output.stdout);
        return assert!(printed.contains("1 passed"), "{printed}");
    }
    let (cluster, source) = (Cluster::start().await, task("transient", 1 << 30, &[]));
    let (summaries, ..) = cluster.solve(&[&task("reader", 0, &[&source])], false).await;
    assert_eq!(summaries, ["reader read 1073741824"]);
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    assert!(peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() < 100 << 10, "{peak}");
}
