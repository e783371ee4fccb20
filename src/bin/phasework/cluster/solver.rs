//! The flags that say where runs are solved or looked up, and the solver that they stand for.

use std::path::{Path, PathBuf};
use std::time::Duration;

use phasework::{ErrorKind, LocalOptions, Solver, Store};

use super::node::Resources;
use super::serve::allow_many_connections;
use super::store::{cache_size, stored_folder};
use super::workers::WorkerArgs;
use crate::error::{CommandError, Result};
use crate::flags::with_flags;
use crate::terminal::{MessageLevel, tell};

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
    workers: WorkerArgs,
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

impl SolveOn {
    pub fn solver(&self) -> Result<Solver> {
        if self.workers.names_an_address() && self.workers.slurm.is_none() {
            return Err(CommandError::mistake("--listen and --advertise are for --slurm"));
        }
        let Resources { threads, memory } = self.resources;
        if let Some(access) = &self.access {
            if threads.is_some() {
                tell(MessageLevel::Note, "with --access, each node's own --threads counts");
            }
            return Ok(Solver::connect(access)?);
        }
        let mut options = LocalOptions::default();
        options.max_store_bytes = self.store.is_none().then(cache_size).transpose()?;
        (options.threads, options.memory, options.slurm) = (threads, memory, self.workers.slurm()?);
        if let Some(slurm) = &mut options.slurm {
            allow_many_connections();
            (slurm.threads, slurm.memory) = (threads, memory);
            options.listen.clone_from(&self.workers.listen);
            options.advertise.clone_from(&self.workers.advertise);
        }
        Ok(Solver::local(local_store(self.store.as_deref())?, options)?)
    }
}

impl ReadFrom {
    /// It resumes nothing.
    pub fn solver(&self) -> phasework::Result<Solver> {
        match &self.access {
            Some(access) => Solver::connect(access),
            None => Solver::archive(stored_folder(self.store.as_deref())?),
        }
    }
}

/// A store that cannot be had is no reason not to solve, unless it is a wrong one that was asked for.
fn local_store(asked_for: Option<&Path>) -> phasework::Result<Store> {
    // Another command that only looks at the store holds it for an instant.
    let open = |folder: PathBuf| match Store::open(&folder, Duration::from_millis(20)) {
        Err(error) if error.kind() == ErrorKind::Busy => {
            let level = asked_for.map_or(MessageLevel::Note, |_| MessageLevel::Warning);
            let instead = "this run keeps its task results in a temporary store, and reuses none";
            tell(level, &format!("{}; {instead}", with_flags(error)));
            Store::temporary_for(folder)
        }
        opened => opened,
    };
    let why = match stored_folder(asked_for).and_then(open) {
        Err(error) if asked_for.is_none() => with_flags(error),
        opened => return opened,
    };
    let instead = "this run uses a temporary store, so it cannot be looked up later";
    tell(MessageLevel::Warning, &format!("{why}; {instead}"));
    Store::temporary()
}
