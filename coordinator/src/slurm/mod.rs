//! Workers as Slurm jobs. Slurm decides where and when they run; this only asks for them.

mod commands;
mod supervisor;

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use phasework_proto::Error;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::service::{ReactorHandle, Runs};
use commands::Commands;
use supervisor::Supervisor;

/// How to get workers from Slurm.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Slurm {
    /// The most jobs at any one time.
    pub jobs: u32,
    /// The command that starts a node, and its arguments. Each word reaches it as it is.
    pub worker: Vec<OsString>,
    /// For the job script and the jobs' output. The compute nodes must see it.
    pub folder: PathBuf,
    /// Passed to `sbatch` after Phasework's own, which they override.
    pub sbatch_arguments: Vec<String>,
    /// With this, jobs are submitted only for as many tasks as wait, and those still in Slurm's
    /// queue are cancelled when none has waited for so long. Without it, all are submitted as soon
    /// as one task waits.
    pub idle: Option<Duration>,
}

impl Slurm {
    pub fn new(jobs: u32, worker: Vec<OsString>, folder: PathBuf) -> Self {
        Self { jobs, worker, folder, sbatch_arguments: Vec::new(), idle: None }
    }
}

pub(crate) struct Workers {
    stop: CancellationToken,
    supervisor: JoinHandle<()>,
}

impl Workers {
    pub fn start(slurm: Slurm, reactor: ReactorHandle, runs: Arc<Runs>) -> Result<Self, Error> {
        let commands = Commands::new(&slurm)?;
        let stop = CancellationToken::new();
        let supervisor = Supervisor::new(slurm, commands, runs);
        Ok(Self { supervisor: tokio::spawn(supervisor.run(reactor, stop.clone())), stop })
    }

    /// Cancels every job that it submitted.
    pub async fn stop(self) {
        self.stop.cancel();
        let _ = self.supervisor.await;
    }
}
