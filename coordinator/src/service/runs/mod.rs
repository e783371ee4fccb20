//! The list of runs: those under way are here, and those that are over only in the store.

mod admission;
mod lifecycle;
mod reading;

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use hashbrown::HashMap;
use phasework_model::task::{Failure, FailureKind};
use phasework_proto::status::{RunState, RunStatus};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::runner::Points;
use super::{Backend, blocking};
use crate::schedule::RunId;
use crate::store::{Accepted, RunArchive, RunEnding, Unreadable, now};

pub(super) use admission::{Validated, submitter};

/// Each has a thread. Later runs are queued.
const MAX_RUNNING: usize = 64;
const MAX_UNFINISHED: usize = 10_000;

pub(crate) struct Runs {
    archive: RunArchive,
    /// `None` where runs are only read.
    backend: Option<Backend>,
    resumable: bool,
    live: Mutex<HashMap<String, Arc<Live>>>,
    threads: Semaphore,
    /// Held while an id is chosen and its run stored.
    admission: tokio::sync::Mutex<()>,
    /// Bounds the requests that are being checked at once.
    checks: Semaphore,
    slurm_notice: Mutex<Option<String>>,
}

struct Live {
    id: RunId,
    accepted: Accepted,
    points: Points,
    started: OnceLock<()>,
    /// Why it was told to stop.
    stopped_by: OnceLock<Failure>,
    stop: CancellationToken,
    over: CancellationToken,
    /// An ending that is not in the store, so that a restart takes the run up again.
    unsaved: OnceLock<RunEnding>,
}

impl Live {
    fn stop(&self, why: Failure) {
        let _ = self.stopped_by.set(why);
        self.stop.cancel();
    }
}

impl Runs {
    pub(super) fn new(archive: RunArchive, backend: Option<Backend>, resumable: bool) -> Arc<Self> {
        Arc::new(Self {
            archive,
            backend,
            resumable,
            live: Mutex::default(),
            threads: Semaphore::new(MAX_RUNNING),
            admission: tokio::sync::Mutex::new(()),
            checks: Semaphore::new(4),
            slurm_notice: Mutex::default(),
        })
    }

    pub(super) fn resume_all(self: &Arc<Self>) -> io::Result<()> {
        for listed in self.archive.list()?.iter().rev().filter(|listed| !listed.finished) {
            self.resume(&listed.run);
        }
        Ok(())
    }

    fn resume(self: &Arc<Self>, run: &str) {
        match self.archive.accepted(run) {
            Ok(accepted) if accepted.resumable => {
                tracing::info!(run, model = accepted.model, "run resumed");
                self.begin(accepted);
            }
            Ok(_) | Err(Unreadable::Absent) => {}
            Err(_) => tracing::warn!(run, "the run cannot be resumed: its request is unreadable"),
        }
    }

    pub(super) async fn cancel(self: &Arc<Self>, run: &str) -> Result<RunStatus, Status> {
        if let Some(live) = self.find(run) {
            live.stop(Failure::cancelled());
            live.over.cancelled().await;
            return self.status_of(run).await;
        }
        let mut status = self.status_of(run).await?;
        if status.finished.is_some() {
            return Ok(status);
        }
        let (archive, has_lock) = (self.archive.clone(), self.backend.is_some());
        (status.state, status.finished) = (RunState::Cancelled, Some(now()));
        (status.failure, status.reason) = (Some(Failure::cancelled()), None);
        blocking(move || {
            let failed = |cause| Status::aborted(archive.disk().failure(&cause).message);
            let lock = if has_lock { None } else { Some(archive.lock().map_err(failed)?) };
            if let Some(None) = lock {
                return Err(Status::failed_precondition(
                    "another process has this store; reach it through its access file, or stop it",
                ));
            }
            let ending = RunEnding { status, documents: Vec::new() };
            archive.end(&ending).map_err(failed)?;
            Ok(ending.status)
        })
        .await
    }

    /// Ends every unfinished run, for a reason that none of them can get past.
    pub fn fail_all(&self, message: &str) {
        for live in self.live().values() {
            live.stop(Failure::new(FailureKind::Fault, message));
        }
    }

    /// What `status` says of Slurm, until it is set again.
    pub fn set_slurm_notice(&self, notice: Option<String>) {
        *self.slurm_notice.lock().expect("no holder panics") = notice;
    }

    fn find(&self, run: &str) -> Option<Arc<Live>> {
        self.live().get(run).cloned()
    }

    fn live(&self) -> MutexGuard<'_, HashMap<String, Arc<Live>>> {
        self.live.lock().expect("no holder panics")
    }
}

pub(super) fn stopping() -> Status {
    Status::unavailable("it is stopping")
}

pub(super) fn to_json(value: &impl serde::Serialize) -> bytes::Bytes {
    serde_json::to_vec(value).expect("documents have only strings for keys").into()
}
