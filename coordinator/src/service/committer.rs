//! Group commit: whatever arrives during one wait for the disk shares the next.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use phasework_model::task::{Failure, Key};

use super::ReactorHandle;
use super::reactor::Receipt;
use crate::schedule::NodeId;
use crate::store::{IndexEntry, Store, TaskResult};

const IDLE: Duration = Duration::from_millis(250);

/// The new results of one delivery. With none, it still waits its turn: those it repeats may not
/// be on disk yet.
pub(super) struct Commit {
    pub node: NodeId,
    pub results: Vec<TaskResult>,
    pub receipt: Receipt,
}

pub(super) struct Committed {
    pub keys: Vec<(Key, NodeId)>,
    /// In the order of `keys`.
    pub entries: Result<Vec<(Key, IndexEntry)>, Failure>,
    pub receipts: Vec<Receipt>,
}

pub(super) fn start(
    store: Arc<Store>,
    reactor: ReactorHandle,
) -> io::Result<(mpsc::Sender<Commit>, JoinHandle<()>)> {
    let (sender, queue) = mpsc::channel::<Commit>();
    let thread = std::thread::Builder::new().name("committer".into()).spawn(move || {
        loop {
            let first = match queue.recv_timeout(IDLE) {
                Ok(first) => first,
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    store.remove_dropped_files();
                    continue;
                }
                Err(mpsc::RecvTimeoutError::Disconnected) => break,
            };
            let (mut keys, mut results, mut receipts) = (Vec::new(), Vec::new(), Vec::new());
            for commit in std::iter::once(first).chain(queue.try_iter()) {
                keys.extend(commit.results.iter().map(|result| (result.key, commit.node)));
                results.extend(commit.results);
                receipts.push(commit.receipt);
            }
            let entries = if results.is_empty() { Ok(Vec::new()) } else { store.commit(results) };
            let entries = entries.map_err(|cause| store.failure(&cause));
            reactor.tell(|reactor| reactor.on_committed(Committed { keys, entries, receipts }));
        }
    })?;
    Ok((sender, thread))
}
