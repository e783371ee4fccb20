//! Task results: small values in the index, large ones in files, all with checksums.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::PathBuf;
use std::sync::Mutex;

use bytes::Bytes;
use hashbrown::HashSet;
use phasework_model::task::{Failure, Key, SOLVER_REVISION};
use phasework_proto::wire::{CHUNK_BYTES, task_id};
use serde::{Deserialize, Serialize};
use tempfile::{NamedTempFile, TempPath};

use super::{Disk, IndexEntry, Store, now};

const DAY: f64 = 86_400.0;

/// A summary or a port. Part of the store's format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum ValuePart {
    Inline(Vec<u8>),
    File { length: u64, checksum: [u8; 32] },
}

impl ValuePart {
    pub fn length(&self) -> u64 {
        match self {
            Self::Inline(bytes) => bytes.len() as u64,
            Self::File { length, .. } => *length,
        }
    }
}

/// A solved task, ready to be committed.
pub(crate) struct TaskResult {
    pub key: Key,
    pub run: u64,
    pub parts: Vec<Spooled>,
}

/// Its file, if it has one, is removed unless it is committed.
pub(crate) struct Spooled(ValuePart, Option<TempPath>);

impl Spooled {
    pub fn inline(bytes: Vec<u8>) -> Self {
        Self(ValuePart::Inline(bytes), None)
    }
}

/// Takes in a large value piece by piece.
pub(crate) struct Spooler {
    disk: Disk,
    file: NamedTempFile,
    hasher: blake3::Hasher,
}

impl Spooler {
    pub fn write(&mut self, piece: &[u8]) -> io::Result<()> {
        self.disk.make_room(piece.len() as u64)?;
        self.hasher.update(piece);
        self.file.write_all(piece)
    }

    /// A value that is soon dropped is not worth a wait for the disk: if the power fails first, its
    /// checksum tells.
    pub fn finish(self, transient: bool) -> io::Result<Spooled> {
        if !transient {
            self.disk.sync(self.file.as_file())?;
        }
        let part = ValuePart::File {
            length: self.hasher.count(),
            checksum: self.hasher.finalize().into(),
        };
        Ok(Spooled(part, Some(self.file.into_temp_path())))
    }
}

/// Files that the index has forgotten. Each stays until that is on disk, or after a kill the index
/// would list a file that is missing.
#[derive(Default)]
pub(super) struct DroppedFiles(Mutex<Vec<PathBuf>>);

impl DroppedFiles {
    fn with<T>(&self, change: impl FnOnce(&mut Vec<PathBuf>) -> T) -> T {
        change(&mut self.0.lock().expect("no holder panics"))
    }
}

impl Drop for DroppedFiles {
    fn drop(&mut self) {
        // One that stays behind is found by `prune`.
        self.with(|paths| paths.iter().for_each(|path| drop(fs::remove_file(path))));
    }
}

impl Store {
    pub(crate) fn spooler(&self) -> io::Result<Spooler> {
        let disk = self.disk().clone();
        Ok(Spooler { file: disk.spool()?, disk, hasher: blake3::Hasher::new() })
    }

    pub(crate) fn failure(&self, cause: &io::Error) -> Failure {
        self.disk().failure(cause)
    }

    /// The results are on disk when this returns.
    pub(crate) fn commit(&self, results: Vec<TaskResult>) -> io::Result<Vec<(Key, IndexEntry)>> {
        let (used, mut written) = (now(), HashSet::new());
        self.disk().check_lease()?;
        let mut entries = Vec::with_capacity(results.len());
        for TaskResult { key, run, parts: spooled } in results {
            let mut parts = Vec::with_capacity(spooled.len());
            for Spooled(part, file) in spooled {
                if let Some(file) = file {
                    let path = self.value_path(&key, parts.len());
                    file.persist(&path)?;
                    written.insert(path);
                }
                parts.push(part);
            }
            entries.push((key, IndexEntry { revision: SOLVER_REVISION, used, run, parts }));
        }
        if !written.is_empty() {
            self.disk().sync_path(&self.folder().join("values"))?;
        }
        let mut dropped = self.dropped_files.with(std::mem::take);
        dropped.retain(|path| !written.contains(path));
        // They go also if the commit fails, since the disk may be full.
        let _removed_after_the_commit = DroppedFiles(Mutex::new(dropped));
        self.index.commit(&entries).map(|()| entries)
    }

    /// Does what the next commit would, for a store in which none may come.
    pub(crate) fn remove_dropped_files(&self) {
        if self.dropped_files.with(|paths| !paths.is_empty()) {
            let _ = self.commit(Vec::new());
        }
    }

    pub(crate) fn entry(&self, key: &Key) -> Option<IndexEntry> {
        self.index.get(key)
    }

    /// Keeps a result that is in use from being pruned as old.
    pub(crate) fn touch(&self, key: &Key, entry: &mut IndexEntry) {
        if now() - entry.used > DAY {
            entry.used = now();
            self.index.amend(key, Some(entry));
        }
    }

    pub(crate) fn drop_ports(&self, key: &Key) {
        if let Some(mut entry) = self.entry(key).filter(|entry| entry.parts.len() > 1) {
            let files = self.files(key, &entry, 1);
            entry.parts.truncate(1);
            self.index.amend(key, Some(&entry));
            self.dropped_files.with(|paths| paths.extend(files));
        }
    }

    /// Forgets a result that could not be read, so that it is computed again.
    pub(crate) fn discard(&self, key: &Key) {
        if let Some(entry) = self.entry(key) {
            self.index.amend(key, None);
            let files = self.files(key, &entry, 0);
            self.dropped_files.with(|paths| paths.extend(files));
            let task = task_id(&key.0);
            self.notices
                .add(format!("the result of task {task} was damaged, and is computed again"));
        }
    }

    /// The files of an entry's parts, from part number `from` on.
    fn files(&self, key: &Key, entry: &IndexEntry, from: usize) -> Vec<PathBuf> {
        let files = entry.files().filter(|(number, _)| *number >= from);
        files.map(|(number, _)| self.value_path(key, number)).collect()
    }

    /// Reads part `number` piece by piece. What `take` got is good only if this ends without error.
    pub(crate) fn stream(
        &self,
        key: &Key,
        number: usize,
        part: ValuePart,
        mut take: impl FnMut(Bytes) -> io::Result<()>,
    ) -> io::Result<()> {
        let (length, checksum) = match part {
            ValuePart::Inline(bytes) => return take(bytes.into()),
            ValuePart::File { length, checksum } => (length, checksum),
        };
        let mut file = File::open(self.value_path(key, number))?;
        let mut hasher = blake3::Hasher::new();
        while hasher.count() < length {
            let mut piece = vec![0; (length - hasher.count()).min(CHUNK_BYTES as u64) as usize];
            file.read_exact(&mut piece)?;
            hasher.update(&piece);
            take(piece.into())?;
        }
        if hasher.finalize() == checksum { Ok(()) } else { Err(ErrorKind::InvalidData.into()) }
    }

    pub(crate) fn read(&self, key: &Key, number: usize, part: ValuePart) -> io::Result<Bytes> {
        if let ValuePart::Inline(bytes) = part {
            return Ok(bytes.into());
        }
        let mut whole = Vec::with_capacity(part.length() as usize);
        self.stream(key, number, part, |piece| whole.write_all(&piece))?;
        Ok(whole.into())
    }

    pub(super) fn value_path(&self, key: &Key, number: usize) -> PathBuf {
        self.folder().join(format!("values/{key}.{number}"))
    }
}
