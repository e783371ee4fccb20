//! Stores that are removed when dropped, or else by the next process that makes one.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use phasework_proto::Error;

use super::exclusion::Exclusion;
use super::{Disk, RunArchive, Store};

const PREFIX: &str = "phasework-";

/// Tells a temporary store from one that a user has given a like name.
const MARK: &str = "temporary";

impl Store {
    /// A store that is removed when dropped, and so need not wait for the disk.
    pub fn temporary() -> Result<Self, Error> {
        Self::temporary_in(&std::env::temp_dir())
    }

    /// A temporary store whose runs are copied, as they end, to the store in `folder`. Another
    /// process may have that one meanwhile.
    pub fn temporary_for(folder: &Path) -> Result<Self, Error> {
        let mut store = Self::temporary()?;
        store.archive.copy_ended_to(RunArchive::on(Disk::new(folder, true)));
        Ok(store)
    }

    fn temporary_in(parent: &Path) -> Result<Self, Error> {
        let failed = |cause| Error::fault(format!("no temporary store: {cause}"));
        let folder = tempfile::Builder::new().prefix(PREFIX).tempdir_in(parent).map_err(failed)?;
        let store = Self::open_on(Disk::new(folder.path(), false), Duration::ZERO)?;
        let store = store.ok_or_else(|| Error::fault("a new temporary store is locked"))?;
        // Only now that it is held, or another process might take it for stale.
        fs::write(folder.path().join(MARK), "").map_err(failed)?;
        remove_stale(parent, folder.path().metadata().map_err(failed)?.uid());
        Ok(Self { _temporary: Some(folder), ..store })
    }
}

/// Removes the temporary stores of this user's processes that were killed.
fn remove_stale(parent: &Path, user: u32) {
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let folder = entry.path();
        if entry.file_name().as_encoded_bytes().starts_with(PREFIX.as_bytes())
            && entry.metadata().is_ok_and(|it| it.is_dir() && it.uid() == user)
            && [MARK, super::FORMAT_FILE].iter().all(|name| folder.join(name).is_file())
            && super::lease::holder(&folder).is_none()
            && let Ok(Some(_held)) = Exclusion::take(&folder, Duration::ZERO)
        {
            let _ = fs::remove_dir_all(&folder);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_temporary_stores_that_nobody_has_are_removed() {
        let parent = tempfile::tempdir().unwrap();
        let users_own = parent.path().join("phasework-results");
        drop(Store::open(&users_own, Duration::ZERO).unwrap());
        let live = Store::temporary_in(parent.path()).unwrap();
        let mut killed = Store::temporary_in(parent.path()).unwrap();
        let left_behind = killed._temporary.take().unwrap().keep();
        drop(killed);
        assert!(left_behind.exists());
        // A process that another test is starting may hold a copy of the lock for an instant.
        let mut tries = (0..100).map(|_| Store::temporary_in(parent.path()).unwrap());
        assert!(tries.any(|_| !left_behind.exists()));
        assert!(live.folder().exists() && users_own.exists());
    }
}
