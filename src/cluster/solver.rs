//! The handle through which runs are submitted and found again.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use phasework_coordinator::{Coordinator, Options, RunArchive};
use phasework_proto::status::Status;
use phasework_proto::{Access, Client};
use tempfile::TempDir;

use super::coordinator::work_until;
use super::node::LocalNode;
use super::run::Run;
use super::service::Service;
use super::slurm::{self, Slurm};
use super::store::Store;
use crate::analysis::Analysis;
use crate::error::{Error, Result};
use crate::model::Model;
use crate::solution::Solution;

/// What a [local](Solver::local) solver may use.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct LocalOptions {
    /// The threads to solve on. By default they are the cores that this process may use.
    pub threads: Option<u32>,
    /// The bytes to solve in. By default they are 90% of what the machine and its cgroup allow.
    pub memory: Option<u64>,
    /// The store is pruned when the solver closes, if it has grown past this many bytes.
    pub max_store_bytes: Option<u64>,
    /// Solves in Slurm jobs instead of this process. Their files are kept in a temporary folder
    /// within the working folder, which the compute nodes must see.
    pub slurm: Option<Slurm>,
    /// With `slurm`, the `HOST:PORT` to listen on. By default it is a free port on every interface.
    pub listen: Option<String>,
    /// With `slurm`, the `HOST` or `HOST:PORT` that the jobs dial. By default it is this host.
    pub advertise: Option<String>,
}

/// Solves analyses, in this process or on a cluster.
///
/// Keep one for many solutions: it keeps its threads, its connection and its store, and a task
/// that it has solved once is not solved again. Clones share it, and any number of threads may use
/// it at once. It closes when its last clone and its last [`Run`] are dropped.
#[derive(Clone)]
pub struct Solver {
    pub(super) client: Client,
    pub(super) service: Arc<Service>,
}

impl Solver {
    /// A solver on all the cores of this machine, with a temporary store.
    pub fn new() -> Result<Self> {
        Self::local(Store::temporary()?, LocalOptions::default())
    }

    /// A solver whose coordinator is in this process. Its unfinished runs end with it.
    pub fn local(store: Store, options: LocalOptions) -> Result<Self> {
        let (service, client) = Service::start(|stop| async move {
            let mut own = Options::default();
            (own.resume, own.max_store_bytes) = (false, options.max_store_bytes);
            if options.slurm.is_none() {
                // The node is this process, and cannot be lost on its own.
                own.lease = Duration::from_secs(86_400);
            }
            let mut coordinator = Coordinator::start(store.0, own)?;
            let (node, job_folder) = match options.slurm.clone() {
                Some(slurm) => (None, Some(use_slurm(&mut coordinator, slurm, &options).await?)),
                None => (Some(local_node(&coordinator, &options).await?), None),
            };
            Ok((coordinator.client(), async move {
                let outcome = work_until(stop, coordinator, node).await;
                drop(job_folder);
                outcome
            }))
        })?;
        Ok(Self { client, service: Arc::new(service) })
    }

    /// A client of the coordinator that wrote this access file. Its runs outlive it.
    pub fn connect(access_file: impl AsRef<Path>) -> Result<Self> {
        let access = Access::read(access_file.as_ref())?;
        Self::of_client(async move { Ok(Client::connect(&access).await?) })
    }

    /// Reads and cancels the runs of the store in a folder, and solves nothing. Another process may
    /// have the store meanwhile.
    pub fn archive(folder: impl AsRef<Path>) -> Result<Self> {
        let archive = RunArchive::open(folder.as_ref())?;
        Self::of_client(async move { Ok(archive.client()) })
    }

    fn of_client(client: impl Future<Output = Result<Client>> + Send + 'static) -> Result<Self> {
        let (service, client) = Service::start(|stop| async move {
            Ok((client.await?, async move {
                stop.cancelled().await;
                Ok(())
            }))
        })?;
        Ok(Self { client, service: Arc::new(service) })
    }

    /// Submits an analysis and waits for its solution.
    pub fn solve(&self, analysis: &Analysis) -> Result<Solution> {
        self.submit(analysis)?.wait()
    }

    /// Starts a run, and returns once it is safely stored.
    pub fn submit(&self, analysis: &Analysis) -> Result<Run> {
        let (client, request) = (self.client.clone(), analysis.request()?);
        let sent = request.clone();
        let id = self.service.call(async move { client.submit(&sent).await })?;
        let id = id.map_err(|error| Error::of_call(error, &request.sources))?;
        Ok(Run::new(self.clone(), id, request.into()))
    }

    /// The run with this id. If there is none, its calls say so.
    pub fn run(&self, id: &str) -> Run {
        Run::new(self.clone(), id.to_owned(), Default::default())
    }

    /// The runs and nodes that the coordinator or the store knows of.
    pub fn status(&self) -> Result<Status> {
        let client = self.client.clone();
        Ok(self.service.call(async move { client.status().await })??)
    }

    /// As [`status`](Self::status), with every run in the store and not only the latest.
    pub fn full_status(&self) -> Result<Status> {
        let client = self.client.clone();
        Ok(self.service.call(async move { client.full_status().await })??)
    }

    /// Closes it now, for all its clones and runs. Calls that are waiting on it end with an error.
    pub fn close(&self) {
        self.service.stop();
    }
}

impl fmt::Debug for Solver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Solver").finish_non_exhaustive()
    }
}

impl Analysis {
    /// Solves on this machine, with a [`Solver`] that is made for this one call.
    pub fn solve(&self) -> Result<Solution> {
        // A mistake costs no solver.
        self.request()?;
        Solver::new()?.solve(self)
    }
}

impl Model {
    /// Solves the model as it is written, as [`Analysis::solve`] does.
    pub fn solve(&self) -> Result<Solution> {
        self.analysis().solve()
    }
}

async fn local_node(coordinator: &Coordinator, given: &LocalOptions) -> Result<LocalNode> {
    let mut options = phasework_node::Options::default();
    options.threads = given.threads.unwrap_or(options.threads);
    options.memory = given.memory.unwrap_or(options.memory);
    (options.name, options.job, options.patience) = ("local".into(), None, None);
    LocalNode::start(coordinator.link(), options).await
}

/// Gives the folder of the access file and the jobs' output.
async fn use_slurm(
    coordinator: &mut Coordinator,
    slurm: Slurm,
    options: &LocalOptions,
) -> Result<TempDir> {
    // Jobs start in the working folder, so that is the one which compute nodes can be expected to see.
    let folder = tempfile::Builder::new().prefix(".phasework-slurm-").tempdir_in(".");
    let folder = folder.map_err(|cause| {
        Error::mistake(format!(
            "setting `slurm` needs to write its jobs' files in the working folder: {cause}"
        ))
    })?;
    let access_file = folder.path().join("access.toml");
    let (listen, advertise) = (options.listen.as_deref(), options.advertise.as_deref());
    coordinator.serve(slurm::bind(&access_file, listen, advertise, true).await?)?;
    coordinator.use_slurm(slurm.jobs_in(folder.path().into(), &access_file)?)?;
    Ok(folder)
}
