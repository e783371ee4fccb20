//! A client, and whatever this process has to start for it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use phasework_coordinator::{Coordinator, Options, RunArchive, Store};
use phasework_model::request::Request;
use phasework_model::results::Results;
use phasework_model::task::Failure;
use phasework_node::{Control, Node};
use phasework_proto::{Access, Client, Error, Update};

use super::node::Resources;
use super::serve::allow_many_connections;
use super::signals::{self, Signals};
use super::store::{cache_size, stored_folder};
use super::workers::Workers;
use crate::output::{Level, tell};

/// Where `run` solves: on this machine, on a coordinator or through Slurm.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Where")]
pub(crate) struct SolveOn {
    /// Solve on the coordinator that wrote this file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["store", "slurm", "memory"])]
    pub access: Option<PathBuf>,
    /// The folder of stored results [default: the user's cache]
    #[arg(long, value_name = "DIR")]
    pub store: Option<PathBuf>,
    #[command(flatten)]
    resources: Resources,
    #[command(flatten)]
    workers: Workers,
}

/// Where runs are looked up: on a coordinator, in a store, or in the user's cache.
#[derive(Debug, clap::Args)]
pub(crate) struct ReadFrom {
    /// Ask the coordinator that wrote this file
    #[arg(long, value_name = "FILE", conflicts_with = "store")]
    pub access: Option<PathBuf>,
    /// Read this store, with no coordinator [default: the user's cache]
    #[arg(long, value_name = "DIR")]
    pub store: Option<PathBuf>,
}

pub(crate) struct Session {
    client: Client,
    coordinator: Option<Coordinator>,
    node: Option<Control>,
    /// The access file and the jobs' output, under `--slurm`.
    job_folder: Option<tempfile::TempDir>,
}

impl Session {
    /// For `run`.
    pub async fn to_solve(on: &SolveOn) -> Result<Self, Error> {
        if on.workers.names_an_address() && on.workers.slurm.is_none() {
            return Err(Error::Usage("--listen and --advertise are for --slurm".into()));
        }
        if let Some(access) = &on.access {
            if on.resources.threads.is_some() {
                tell(Level::Note, "with --access, each node's own --threads counts");
            }
            return Self::remote(access).await;
        }
        let mut options = Options::default();
        options.resume = false;
        options.max_store_bytes = on.store.is_none().then(cache_size).transpose()?;
        if on.workers.slurm.is_none() {
            // The node is this process, and cannot be lost on its own.
            options.lease = Duration::from_secs(86_400);
        }
        let coordinator = Coordinator::start(local_store(on.store.as_deref())?, options)?;
        let mut session = Self::of(coordinator.client());
        let coordinator = session.coordinator.insert(coordinator);
        if on.workers.slurm.is_some() {
            session.job_folder = Some(use_slurm(coordinator, on).await?);
        } else {
            let mut options = on.resources.options();
            (options.name, options.job, options.patience) = ("local".into(), None, None);
            let node = Node::over(coordinator.link(), options)?;
            session.node = Some(node.control());
            tokio::spawn(node.run());
        }
        Ok(session)
    }

    /// For `results`, `status` and `cancel`. It resumes nothing.
    pub async fn to_read(from: &ReadFrom) -> Result<Self, Error> {
        match &from.access {
            Some(access) => Self::remote(access).await,
            None => {
                Ok(Self::of(RunArchive::open(&stored_folder(from.store.as_deref())?)?.client()))
            }
        }
    }

    /// For `submit`.
    pub async fn remote(access: &Path) -> Result<Self, Error> {
        Client::connect(&Access::read(access)?).await.map(Self::of)
    }

    fn of(client: Client) -> Self {
        Self { client, coordinator: None, node: None, job_folder: None }
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Submits, waits and fetches the results. Ctrl-C cancels the run, which gives a failure of
    /// kind `Cancelled`. A session solves once: its workers are let go before anything is printed,
    /// since a pager may take any time over that.
    pub async fn solve(
        &mut self,
        request: &Request,
        report: impl FnMut(Update<'_>),
    ) -> Result<Results, Error> {
        let solved = self.solve_unless_stopped(request, report).await;
        if let Some(coordinator) = &mut self.coordinator {
            coordinator.dismiss_workers().await;
        }
        self.job_folder = None;
        signals::release();
        solved
    }

    async fn solve_unless_stopped(
        &self,
        request: &Request,
        report: impl FnMut(Update<'_>),
    ) -> Result<Results, Error> {
        let mut signals = Signals::catch()?;
        let mut submit = std::pin::pin!(futures::future::maybe_done(self.client.submit(request)));
        let mut submitted = None;
        let solve = async {
            submit.as_mut().await;
            let run = submitted.insert(submit.as_mut().take_output().expect("it was awaited")?);
            self.client.wait(run, report).await?;
            self.client.results(run).await
        };
        let broken =
            futures::future::OptionFuture::from(self.coordinator.as_ref().map(Coordinator::failed));
        tokio::select! {
            results = solve => return results,
            Some(error) = broken => return Err(error),
            _ = signals.next() => {}
        }
        if let Some(node) = &self.node {
            node.stop();
        }
        let cancel = async {
            // A submission that is on its way must be seen through, or its run would be left going.
            if submitted.is_none() && self.coordinator.is_none() {
                submit.as_mut().await;
                submitted = submit.as_mut().take_output().and_then(Result::ok);
            }
            futures::future::OptionFuture::from(
                submitted.as_deref().map(|run| self.client.cancel(run)),
            )
            .await
        };
        let is_cancelled = tokio::select! {
            answer = cancel => answer.is_none_or(|answer| answer.is_ok()),
            () = tokio::time::sleep(Duration::from_secs(3)) => false,
            _ = signals.next() => false,
        };
        if !is_cancelled && self.coordinator.is_none() {
            let run = submitted.unwrap_or_else(|| "RUN".into());
            let advice = format!("the run may still be going: `phasework cancel {run}` stops it");
            tell(Level::Warning, &advice);
        }
        Err(Failure::cancelled().into())
    }

    /// Must be called on every path: it closes the store and trims the cache.
    pub async fn close(self) {
        if let Some(node) = &self.node {
            node.stop();
        }
        if let Some(coordinator) = self.coordinator {
            coordinator.stop().await;
        }
    }
}

/// A store that cannot be had is no reason not to solve, unless it is a wrong one that was asked for.
fn local_store(asked_for: Option<&Path>) -> Result<Store, Error> {
    let folder = stored_folder(asked_for);
    // Another command that only looks at the store holds it for an instant.
    let opened =
        folder.and_then(|folder| Ok((Store::open(&folder, Duration::from_millis(20))?, folder)));
    let (level, why) = match opened {
        Ok((Some(store), _)) => return Ok(store),
        Ok((None, folder)) => {
            (Level::Note, format!("another process has the store {}", folder.display()))
        }
        Err(error) if asked_for.is_none() => (Level::Warning, error.to_string()),
        Err(error) => return Err(error),
    };
    tell(level, &format!("{why}; this run uses a temporary store"));
    Store::temporary()
}

async fn use_slurm(
    coordinator: &mut Coordinator,
    on: &SolveOn,
) -> Result<tempfile::TempDir, Error> {
    allow_many_connections();
    // Jobs start in the working folder, so that is the one which compute nodes can be expected to see.
    let folder =
        tempfile::Builder::new().prefix(".phasework-slurm-").tempdir_in(".").map_err(|cause| {
            Error::Usage(format!(
                "--slurm needs to write its jobs' files in the working folder: {cause}"
            ))
        })?;
    let access_file = folder.path().join("access.toml");
    coordinator.serve(on.workers.bind(&access_file).await?)?;
    if let Some(slurm) =
        on.workers.slurm(&access_file, folder.path().into(), &on.resources, None)?
    {
        coordinator.use_slurm(slurm)?;
    }
    Ok(folder)
}
