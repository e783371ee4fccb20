//! `phasework serve`.

use std::path::PathBuf;
use std::time::Duration;

use phasework_coordinator::{Coordinator, Options};
use phasework_proto::wire::Identity;
use phasework_proto::{Access, Client, Error};

use super::node::Resources;
use super::quantity::parse_duration;
use super::signals::Signals;
use super::store::open_exclusively;
use super::workers::Workers;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Started again with the same files, it goes on with every run, and its nodes find it again.

Examples:
  phasework serve --store results --access cluster.toml
  phasework serve --store results --access cluster.toml --listen 0.0.0.0:7400
  phasework serve --store results --access cluster.toml --slurm 20 --sbatch-arg=--time=4:00:00")]
pub(crate) struct ServeArgs {
    /// The folder of its runs and results
    #[arg(long, value_name = "DIR")]
    store: PathBuf,
    /// The file to write its address, certificate and token to
    #[arg(long, value_name = "FILE")]
    access: PathBuf,
    #[command(flatten)]
    workers: Workers,
    /// How long a silent node keeps its tasks
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_lease)]
    lease: Duration,
    /// How long a Slurm worker stays without a task
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = parse_duration)]
    idle: Duration,
}

fn parse_lease(text: &str) -> Result<Duration, String> {
    let lease = parse_duration(text)?;
    if lease < Duration::from_millis(100) { Err("the least is 100ms".into()) } else { Ok(lease) }
}

/// A coordinator that listens on a socket.
pub(crate) struct Serving {
    coordinator: Coordinator,
    access: Access,
    identity: Identity,
    signals: Signals,
}

impl Serving {
    pub async fn start(args: &ServeArgs) -> Result<Self, Error> {
        let signals = Signals::catch()?;
        allow_many_connections();
        let store = open_exclusively(&args.store)?;
        let listener = args.workers.bind(&args.access).await?;
        let mut options = Options::default();
        options.lease = args.lease;
        let mut coordinator = Coordinator::start(store, options)?;
        let folder = args.access.with_added_extension("slurm");
        let resources = Resources { threads: None, memory: None };
        if let Some(slurm) =
            args.workers.slurm(&args.access, folder, &resources, Some(args.idle))?
        {
            coordinator.use_slurm(slurm)?;
        }
        let identity = listener.identity();
        let access = coordinator.serve(listener)?;
        Ok(Self { coordinator, access, identity, signals })
    }

    /// A client in this process.
    pub fn client(&self) -> Client {
        self.coordinator.client()
    }

    pub fn access(&self) -> &Access {
        &self.access
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Serves until Ctrl-C or SIGTERM.
    pub async fn until_stopped(mut self) -> Result<(), Error> {
        let outcome = tokio::select! {
            _ = self.signals.next() => Ok(()),
            error = self.coordinator.failed() => Err(error),
        };
        self.coordinator.stop().await;
        tracing::info!("coordinator stopped");
        outcome
    }
}

/// Each node has a socket, and the usual soft limit is 1,024 open files.
pub(super) fn allow_many_connections() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls only read or fill the struct that they are given.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_cur.max(limit.rlim_max.min(65_536));
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}
