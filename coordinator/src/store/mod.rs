//! The store: a folder of runs, which are the truth, and of task results, which are a cache.
//!
//! ```text
//! phasework-store      the format
//! lock, leases/        held by the one process that writes
//! runs/ID.request      what was asked; runs/ID.outcome is how it ended
//! index/               sled: each task's key, with its small values
//! values/KEY.N         large values, which the index has the checksums of
//! spool/               files that are still being written
//! ```
//!
//! Runs are plain files, so damage to the index costs only work that can be done again, and they
//! can be read while a coordinator has the lock.

mod disk;
mod exclusion;
mod holder;
mod index;
mod lease;
mod runs;
mod temporary;
#[cfg(test)]
mod tests;
mod upkeep;
mod values;

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use phasework_proto::Error;

pub(crate) use disk::{Disk, write_private};
use exclusion::Exclusion;
use index::StoreIndex;
pub(crate) use index::{INLINE_BYTES, IndexEntry};
pub use runs::RunArchive;
pub(crate) use runs::{Accepted, RunEnding, Unreadable};
pub use upkeep::{Pruned, Retention, Verified};
use values::DroppedFiles;
pub(crate) use values::{Spooled, TaskResult, ValuePart};

/// Every later release must open this format; `tests/stores` has a store of each.
const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "phasework-store";
const FOLDERS: [&str; 3] = ["runs", "values", "spool"];

/// A store that this process alone may write to.
pub struct Store {
    index: StoreIndex,
    archive: RunArchive,
    notices: Notices,
    // After the index, which is on disk once it is closed.
    dropped_files: DroppedFiles,
    // Last, so that the index is closed before another process may open it.
    _exclusion: Exclusion,
    _temporary: Option<tempfile::TempDir>,
}

impl Store {
    /// Opens the store in `folder`, making it if there is none. `None` if another process still has
    /// it after `patience`.
    pub fn open(folder: &Path, patience: Duration) -> Result<Option<Self>, Error> {
        Self::open_on(Disk::new(folder, true), patience)
    }

    /// Says who has the store in `folder`, for when [`open`](Self::open) gives `None`.
    #[doc(hidden)]
    pub fn why_busy(folder: &Path) -> String {
        exclusion::busy(folder)
    }

    fn open_on(disk: Disk, patience: Duration) -> Result<Option<Self>, Error> {
        let folder = disk.folder().to_owned();
        let failed = |cause: io::Error| match disk::is_full(&cause) {
            true => disk.failure(&cause).into(),
            false => Error::Usage(format!("cannot use {} as a store: {cause}", folder.display())),
        };
        fs::create_dir_all(&folder).map_err(failed)?;
        let format = read_format(&folder)?;
        let clash = FOLDERS.iter().chain(&["index"]).find(|name| folder.join(name).exists());
        // A store being made by another process gets its format file before any folder.
        if let (StoreFormat::Absent, Some(name), StoreFormat::Absent) =
            (format, clash, read_format(&folder)?)
        {
            return Err(Error::Usage(format!(
                "{} is not a store, and has a `{name}` of its own; choose another folder",
                folder.display()
            )));
        }
        let Some(exclusion) = Exclusion::take(&folder, patience).map_err(failed)? else {
            return Ok(None);
        };
        let disk = disk.under(exclusion.lease.file());
        let notices = Notices::default();
        if format != StoreFormat::Current {
            let text = format!("format {FORMAT}\n");
            disk.replace(&folder, &folder.join(FORMAT_FILE), &[text.as_bytes()]).map_err(failed)?;
            if format == StoreFormat::Damaged {
                notices.add(format!("`{FORMAT_FILE}` was damaged and has been written again"));
            }
        }
        for name in FOLDERS {
            fs::create_dir_all(folder.join(name)).map_err(failed)?;
        }
        for leftover in fs::read_dir(folder.join("spool")).map_err(failed)?.flatten() {
            fs::remove_file(leftover.path()).map_err(failed)?;
        }
        let index = StoreIndex::open(disk.clone(), notices.clone()).map_err(failed)?;
        let archive = RunArchive::on(disk);
        Ok(Some(Self {
            index,
            archive,
            notices,
            dropped_files: DroppedFiles::default(),
            _exclusion: exclusion,
            _temporary: None,
        }))
    }

    pub fn folder(&self) -> &Path {
        self.disk().folder()
    }

    /// The damage that has been found and repaired since the store was opened. It is logged too.
    pub fn notices(&self) -> Vec<String> {
        self.notices.0.lock().expect("no holder panics").clone()
    }

    pub(crate) fn archive(&self) -> &RunArchive {
        &self.archive
    }

    /// Makes the next opening quick. Call it when done with the store.
    pub(crate) fn settle(&self) {
        self.remove_dropped_files();
        self.index.settle();
    }

    fn disk(&self) -> &Disk {
        self.archive.disk()
    }
}

#[derive(Clone, Default)]
struct Notices(Arc<Mutex<Vec<String>>>);

impl Notices {
    fn add(&self, text: String) {
        const KEPT: usize = 20;
        tracing::warn!("{text}");
        let mut notices = self.0.lock().expect("no holder panics");
        if notices.len() == KEPT {
            notices.remove(0);
        }
        notices.push(text);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum StoreFormat {
    Absent,
    Damaged,
    Current,
}

fn read_format(folder: &Path) -> Result<StoreFormat, Error> {
    let name = folder.display();
    let bytes = match fs::read(folder.join(FORMAT_FILE)) {
        Ok(bytes) => bytes,
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(StoreFormat::Absent),
        Err(cause) => return Err(Error::Usage(format!("cannot read the store {name}: {cause}"))),
    };
    let text = String::from_utf8_lossy(&bytes);
    let number = text.lines().next().and_then(|line| line.strip_prefix("format "));
    match number.and_then(|number| number.trim().parse::<u64>().ok()) {
        Some(format) if format > FORMAT.into() => Err(Error::Usage(format!(
            "the store {name} has format {format}, from a newer Phasework; \
             release {} reads format {FORMAT}",
            env!("CARGO_PKG_VERSION")
        ))),
        Some(1..) => Ok(StoreFormat::Current),
        _ => Ok(StoreFormat::Damaged),
    }
}

/// Seconds since 1970, to the millisecond.
pub(crate) fn now() -> f64 {
    seconds(SystemTime::now())
}

fn seconds(time: SystemTime) -> f64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as f64 / 1e3
}
