//! The flags that `run` and `serve` share: where to listen, and how to get workers from Slurm.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use phasework_coordinator::{Listener, Slurm};
use phasework_proto::Error;

use super::node::Resources;

#[derive(Debug, clap::Args)]
pub(super) struct Workers {
    /// Solve on up to N workers, each a Slurm job
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    pub slurm: Option<u32>,
    /// An argument for sbatch, such as --sbatch-arg=--partition=long; repeatable
    #[arg(long, value_name = "ARG", requires = "slurm", allow_hyphen_values = true)]
    sbatch_arg: Vec<String>,
    /// HOST:PORT to listen on [default: a free port on loopback; with --slurm, on every interface]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
    /// The HOST or HOST:PORT that workers dial [default: the one listened on, or this host's name]
    #[arg(long, value_name = "ADDRESS")]
    advertise: Option<String>,
}

impl Workers {
    pub fn names_an_address(&self) -> bool {
        self.listen.is_some() || self.advertise.is_some()
    }

    pub async fn bind(&self, access_file: &Path) -> Result<Listener, Error> {
        let (listen, advertise) = (self.listen.as_deref(), self.advertise.as_deref());
        let on_every_interface = self.slurm.map(|_| "0.0.0.0").filter(|_| advertise.is_none());
        Listener::bind(access_file, listen.or(on_every_interface), advertise).await
    }

    /// `None` without `--slurm`.
    pub fn slurm(
        &self,
        access_file: &Path,
        folder: PathBuf,
        resources: &Resources,
        idle: Option<Duration>,
    ) -> Result<Option<Slurm>, Error> {
        let Some(jobs) = self.slurm else { return Ok(None) };
        let failed = |cause| Error::fault(format!("cannot name the workers' command: {cause}"));
        let program = std::env::current_exe().map_err(failed)?;
        let access_file = std::path::absolute(access_file).map_err(failed)?;
        let mut worker: Vec<OsString> =
            vec![program.into(), "node".into(), "--access".into(), access_file.into()];
        worker.extend(resources.threads.map(|threads| format!("--threads={threads}").into()));
        worker.extend(resources.memory.map(|bytes| format!("--memory={bytes}").into()));
        worker.extend(idle.map(|idle| format!("--idle={}", idle.as_secs_f64()).into()));
        let mut slurm = Slurm::new(jobs, worker, folder);
        (slurm.sbatch_arguments, slurm.idle) = (self.sbatch_arg.clone(), idle);
        Ok(Some(slurm))
    }
}
