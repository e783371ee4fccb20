//! A store of runs and task results, and its upkeep.

use std::fmt;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use phasework_coordinator::{Pruned, Retention, RunArchive, Verified};

use crate::error::{Error, ErrorKind, Result};

/// A folder of runs and of task results, which this process alone may write to while it has it.
pub struct Store(pub(super) phasework_coordinator::Store);

impl Store {
    /// Opens the store in a folder, and makes one if there is none. If another process still has it
    /// after `patience`, the error's kind is [`ErrorKind::Busy`].
    pub fn open(folder: impl AsRef<Path>, patience: Duration) -> Result<Self> {
        let folder = folder.as_ref();
        phasework_coordinator::Store::open(folder, patience)?.map(Self).ok_or_else(|| {
            Error::new(ErrorKind::Busy, phasework_coordinator::Store::why_busy(folder))
        })
    }

    /// As [`open`](Self::open), but a folder without a store is a mistake.
    pub fn open_existing(folder: impl AsRef<Path>, patience: Duration) -> Result<Self> {
        RunArchive::open(folder.as_ref())?;
        Self::open(folder, patience)
    }

    /// An empty store that is removed when it is no longer used.
    pub fn temporary() -> Result<Self> {
        Ok(Self(phasework_coordinator::Store::temporary()?))
    }

    /// A temporary store for when the one in `folder` is [busy](ErrorKind::Busy). Each of its runs
    /// is copied there when it ends, so that it can be looked up later. Its task results are not.
    pub fn temporary_for(folder: impl AsRef<Path>) -> Result<Self> {
        Ok(Self(phasework_coordinator::Store::temporary_for(folder.as_ref())?))
    }

    /// The folder of the user's store, which the `phasework` program uses unless told otherwise:
    /// `PHASEWORK_STORE`, or else `phasework` in the user's cache.
    pub fn user_folder() -> Result<PathBuf> {
        let variable =
            |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let caches = || {
            let named = variable("XDG_CACHE_HOME").filter(|folder| folder.is_absolute());
            named.or_else(|| Some(std::env::home_dir()?.join(".cache")))
        };
        let folder = variable("PHASEWORK_STORE").or_else(|| Some(caches()?.join("phasework")));
        folder.ok_or_else(|| Error::mistake("there is no home folder to keep a store in"))
    }

    /// Where it is.
    pub fn folder(&self) -> &Path {
        self.0.folder()
    }

    /// Checks every checksum, and drops damaged task results so that they are computed again.
    pub fn verify(&self) -> Result<Verified> {
        Ok(self.0.verify()?)
    }

    /// Removes what `retention` does not keep, and what no run can use.
    pub fn prune(&self, retention: Retention) -> Result<Pruned> {
        Ok(self.0.prune(retention)?)
    }

    /// Writes these runs of the store in `folder` as JSON, or all if `runs` is empty, and names what
    /// it left out as damaged. Another process may have the store meanwhile.
    pub fn export(
        folder: impl AsRef<Path>,
        runs: &[String],
        mut out: impl Write,
    ) -> Result<Vec<String>> {
        Ok(RunArchive::open(folder.as_ref())?.export(runs, &mut out)?)
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.folder()).finish()
    }
}
