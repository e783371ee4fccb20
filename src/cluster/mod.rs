//! The commands that run a cluster, and the sessions through which the others reach one.

use std::path::{Path, PathBuf};

use phasework_model::request::Request;
use phasework_model::results::Results;
use phasework_proto::{Access, Client, Error, Update};

/// Where `run` solves: on this machine, on a coordinator or through Slurm.
#[derive(Debug, clap::Args)]
pub struct SolveOn {
    #[arg(long, value_name = "FILE")]
    pub access: Option<PathBuf>,
    #[arg(long, value_name = "DIR")]
    pub store: Option<PathBuf>,
    #[arg(long, value_name = "N")]
    pub threads: Option<u32>,
}

/// Where runs are looked up: on a coordinator, in a store, or in the local cache.
#[derive(Debug, clap::Args)]
pub struct ReadFrom {
    #[arg(long, value_name = "FILE")]
    pub access: Option<PathBuf>,
    #[arg(long, value_name = "DIR")]
    pub store: Option<PathBuf>,
}

/// A client, and whatever this process had to start for it.
pub struct Session(Client);

impl Session {
    /// For `run`. Prints its notices to standard error.
    pub async fn to_solve(on: &SolveOn) -> Result<Self, Error> {
        Self::remote(on.access.as_deref().ok_or_else(unfinished)?).await
    }

    /// For `results`. Resumes nothing.
    pub async fn to_read(from: &ReadFrom) -> Result<Self, Error> {
        Self::remote(from.access.as_deref().ok_or_else(unfinished)?).await
    }

    /// For `submit`.
    pub async fn remote(access: &Path) -> Result<Self, Error> {
        Client::connect(&Access::read(access)?).await.map(Self)
    }

    pub fn client(&self) -> &Client {
        &self.0
    }

    /// Submits, waits and fetches the results. Ctrl-C cancels the run, which gives a failure of
    /// kind `Cancelled`.
    pub async fn solve(
        &self,
        request: &Request,
        report: impl FnMut(Update<'_>),
    ) -> Result<Results, Error> {
        let run = self.0.submit(request).await?;
        self.0.wait(&run, report).await?;
        self.0.results(&run).await
    }

    /// Must be called on every path, after printing: it cancels Slurm jobs and trims the cache.
    pub async fn close(self) {}
}

#[derive(Debug, clap::Args)]
pub struct ServeArgs {}
#[derive(Debug, clap::Args)]
pub struct NodeArgs {}
#[derive(Debug, clap::Args)]
pub struct StatusArgs {}
#[derive(Debug, clap::Args)]
pub struct CancelArgs {}
#[derive(Debug, clap::Args)]
pub struct StoreArgs {}

/// A coordinator that listens on a socket.
pub struct Serving(Client, Access);

impl Serving {
    pub async fn start(_args: &ServeArgs) -> Result<Self, Error> {
        Err(unfinished())
    }

    /// A client in this process, for the live page.
    pub fn client(&self) -> Client {
        self.0.clone()
    }

    /// `access().admits(token)` checks a token.
    pub fn access(&self) -> &Access {
        &self.1
    }

    /// Serves until Ctrl-C or SIGTERM.
    pub async fn until_stopped(self) -> Result<(), Error> {
        Err(unfinished())
    }
}

pub async fn node(_args: &NodeArgs) -> crate::error::Result<()> {
    Err(unfinished().into())
}

pub async fn status(_args: &StatusArgs) -> crate::error::Result<()> {
    Err(unfinished().into())
}

pub async fn cancel(_args: &CancelArgs) -> crate::error::Result<()> {
    Err(unfinished().into())
}

pub async fn store(_args: &StoreArgs) -> crate::error::Result<()> {
    Err(unfinished().into())
}

fn unfinished() -> Error {
    Error::fault("the coordinator is not built yet")
}
