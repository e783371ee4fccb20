//! Task results by key. This is the only file that knows sled.
//!
//! On Linux, sled 0.34's `flush` calls `sync_file_range`, which writes neither the file's length
//! nor the disk's own cache, so each commit ends with an `fsync` of sled's file. The files in which
//! sled keeps pages over 128 KiB are never synced; `INLINE_BYTES` keeps pages below that.

use std::cell::Cell;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, Once, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::{Duration, Instant};

use phasework_model::task::{self, Key};
use serde::{Deserialize, Serialize};

use super::Notices;
use super::disk::Disk;
use super::values::ValuePart;

/// How much of one task's values the index itself holds. A sled page has up to 16 entries, and is
/// written whole.
pub(crate) const INLINE_BYTES: u64 = 7 << 10;

/// Enough that the page read to look a task up is still there when its result comes. sled's memory
/// is several times this, once that many pages have been touched.
const CACHE_BYTES: u64 = 16 << 20;

const LONG_SESSION_ENTRIES: u64 = 5000;

/// Some damage makes sled try a million times before it gives up, for each key.
const SALVAGE_PATIENCE: Duration = Duration::from_secs(10);

const CHECKSUM_BYTES: usize = 16;

/// Counted both in sled and in a file, since sled recovers from a damaged log by silently dropping
/// the rest of it.
const COMMITS: &str = "commits";

/// Part of the store's format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct IndexEntry {
    pub revision: u32,
    /// When it was stored or, to within a day, last used.
    pub used: f64,
    /// The run that had it computed.
    pub run: u64,
    /// The summary, then the ports unless they have been dropped.
    pub parts: Vec<ValuePart>,
}

impl IndexEntry {
    /// The number and length of each part that is a file.
    pub(super) fn files(&self) -> impl Iterator<Item = (usize, u64)> {
        let parts = self.parts.iter().enumerate();
        let files = parts.filter(|(_, part)| matches!(part, ValuePart::File { .. }));
        files.map(|(number, part)| (number, part.length()))
    }

    fn seal(&self, key: &Key) -> Vec<u8> {
        let mut bytes = task::encode(self);
        bytes.extend_from_slice(&blake3::keyed_hash(&key.0, &bytes).as_bytes()[..CHECKSUM_BYTES]);
        bytes
    }

    fn unseal(key: &Key, bytes: &[u8]) -> Option<Self> {
        let (body, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>()?;
        let whole = blake3::keyed_hash(&key.0, body).as_bytes().starts_with(checksum);
        whole.then(|| task::decode(body).ok()).flatten()
    }
}

pub(super) struct StoreIndex {
    disk: Disk,
    /// `None` after a failed write, until the next one opens it again.
    db: RwLock<Option<sled::Db>>,
    /// Damage has been met and is not yet repaired. Until it is, nothing is read.
    damaged: AtomicBool,
    /// Held while committing or repairing.
    writing: Mutex<()>,
    commits: AtomicU64,
    /// Entries written since it was opened.
    written: AtomicU64,
    notices: Notices,
}

impl StoreIndex {
    pub fn open(disk: Disk, notices: Notices) -> io::Result<Self> {
        let (db, damaged, writing, commits, written) = Default::default();
        let index = Self { disk, db, damaged, writing, commits, written, notices };
        if !index.path("").exists() && index.path(".new").exists() {
            fs::rename(index.path(".new"), index.path(""))?;
        }
        let opened = open_db(&index.disk, &index.path("")).and_then(|db| {
            let commits = guarded(|| db.get(COMMITS))?;
            Ok((db, commits.as_deref().map_or(0, number)))
        });
        match opened {
            Ok((db, commits)) => {
                *index.exclusive() = Some(db);
                index.commits.store(commits, Ordering::Relaxed);
                let counted = fs::read(index.path("").join(COMMITS)).unwrap_or_default();
                if number(&counted) > commits {
                    index.repair("has lost its latest results")?;
                }
            }
            Err(cause) if is_damage(&cause) => {
                index.repair("could not be read, and has been started afresh")?;
            }
            Err(cause) => return Err(cause),
        }
        Ok(index)
    }

    /// A damaged entry is as good as none.
    pub fn get(&self, key: &Key) -> Option<IndexEntry> {
        let read = || {
            let db = self.shared();
            let db = db.as_ref().filter(|_| !self.damaged.load(Ordering::Relaxed));
            guarded(|| db.map_or(Ok(None), |db| db.get(key.0)))
        };
        let found = read().or_else(|cause| {
            if is_damage(&cause) && !self.damaged.swap(true, Ordering::Relaxed) {
                let _writing = self.writing.lock();
                self.repair_if_damaged()?;
            }
            read()
        });
        IndexEntry::unseal(key, &found.ok()??)
    }

    /// A change that a crash may undo, and whose failure does no harm.
    pub fn amend(&self, key: &Key, entry: Option<&IndexEntry>) {
        if let (Some(db), Ok(())) = (self.shared().as_ref(), self.disk.make_room(0)) {
            let _ = guarded(|| match entry {
                Some(entry) => db.insert(key.0, entry.seal(key)),
                None => db.remove(key.0),
            });
        }
    }

    /// The entries are on disk when this returns.
    pub fn commit(&self, entries: &[(Key, IndexEntry)]) -> io::Result<()> {
        let sealed: Vec<_> = entries.iter().map(|(key, entry)| (key, entry.seal(key))).collect();
        self.disk.make_room(sealed.iter().map(|(_, bytes)| footprint(bytes.len())).sum())?;
        self.written.fetch_add(sealed.len() as u64, Ordering::Relaxed);
        let _writing = self.writing.lock();
        self.repair_if_damaged()?;
        match self.write(&sealed) {
            Err(cause) if is_damage(&cause) => {
                self.damaged.store(true, Ordering::Relaxed);
                self.repair_if_damaged().and_then(|()| self.write(&sealed))
            }
            // After a failed write sled refuses reads too.
            written => written.inspect_err(|_| self.reopen()),
        }
    }

    /// sled replays its log when it is opened. A long session pays for that itself, so that the
    /// next short one does not.
    pub fn settle(&self) {
        if self.written.swap(0, Ordering::Relaxed) > LONG_SESSION_ENTRIES
            && self.disk.check_lease().is_ok()
        {
            self.reopen();
        }
    }

    fn reopen(&self) {
        let mut db = self.exclusive();
        close_db(db.take());
        *db = open_db(&self.disk, &self.path("")).ok();
    }

    fn repair_if_damaged(&self) -> io::Result<()> {
        let is_damaged = self.damaged.load(Ordering::Relaxed);
        if is_damaged { self.repair("was damaged, and has been rebuilt") } else { Ok(()) }
    }

    fn repair(&self, what: &str) -> io::Result<()> {
        self.rebuild(|_, _| true)?;
        let text = format!("the store's index {what}; missing task results will be computed again");
        self.notices.add(text);
        Ok(())
    }

    fn write(&self, sealed: &[(&Key, Vec<u8>)]) -> io::Result<()> {
        if self.shared().is_none() {
            *self.exclusive() = Some(open_db(&self.disk, &self.path(""))?);
        }
        let db = self.shared();
        let db = db.as_ref().ok_or_else(|| io::Error::other("its index is closed"))?;
        let commits = (self.commits.fetch_add(1, Ordering::Relaxed) + 1).to_le_bytes();
        guarded(|| {
            sealed.iter().try_for_each(|(key, bytes)| db.insert(key.0, &bytes[..]).map(drop))?;
            db.insert(COMMITS, &commits)?;
            db.flush()
        })?;
        self.disk.sync_path(&self.path("").join("db"))?;
        let count = self.path("").join(COMMITS);
        fs::File::options()
            .create(true)
            .write(true)
            .truncate(false)
            .open(count)?
            .write_all_at(&commits, 0)
    }

    /// Visits every entry, `None` for a damaged one. False if part of the index cannot be read.
    pub fn scan(&self, mut visit: impl FnMut(&Key, Option<IndexEntry>, u64)) -> bool {
        let db = self.shared();
        db.as_ref().is_some_and(|db| {
            scan(db, |key, bytes| {
                visit(key, IndexEntry::unseal(key, bytes), footprint(bytes.len()))
            })
        })
    }

    /// Copies the sound entries that `keep` accepts to a new index. Nothing else makes sled's file
    /// shrink.
    pub fn rebuild(&self, keep: impl Fn(&Key, &IndexEntry) -> bool) -> io::Result<()> {
        self.disk.check_lease()?;
        let (current, new, old) = (self.path(""), self.path(".new"), self.path(".old"));
        [&new, &old].into_iter().try_for_each(|leftover| remove_folder(leftover))?;
        let mut db = self.exclusive();
        let copy = open_db(&self.disk, &new)?;
        let mut copied = Ok(());
        if let Some(db) = db.as_ref() {
            scan(db, |key, bytes| {
                if let (Some(entry), Ok(())) = (IndexEntry::unseal(key, bytes), &copied)
                    && keep(key, &entry)
                {
                    copied = guarded(|| copy.insert(key.0, bytes)).map(drop);
                }
            });
        }
        let copied = copied.and_then(|()| guarded(|| copy.flush()));
        close_db(Some(copy));
        if let Err(cause) = copied.and_then(|_| self.disk.sync_path(&new.join("db"))) {
            return remove_folder(&new).and(Err(cause));
        }
        close_db(db.take());
        if current.exists() {
            fs::rename(&current, &old)?;
        }
        fs::rename(&new, &current)?;
        self.disk.sync_path(self.disk.folder())?;
        remove_folder(&old)?;
        self.damaged.store(false, Ordering::Relaxed);
        self.commits.store(0, Ordering::Relaxed);
        *db = Some(open_db(&self.disk, &current)?);
        Ok(())
    }

    fn path(&self, suffix: &str) -> PathBuf {
        self.disk.folder().join(format!("index{suffix}"))
    }

    fn shared(&self) -> RwLockReadGuard<'_, Option<sled::Db>> {
        self.db.read().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    fn exclusive(&self) -> RwLockWriteGuard<'_, Option<sled::Db>> {
        self.db.write().unwrap_or_else(|poisoned| poisoned.into_inner())
    }
}

impl Drop for StoreIndex {
    fn drop(&mut self) {
        let db = self.exclusive().take();
        // sled writes as it closes, and another process may have the store by now.
        if self.disk.check_lease().is_ok() { close_db(db) } else { std::mem::forget(db) }
    }
}

fn open_db(disk: &Disk, path: &Path) -> io::Result<sled::Db> {
    let is_new = !path.exists();
    // Commits flush, so no thread needs to.
    let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES).flush_every_ms(None);
    let start = Instant::now();
    let db = loop {
        match guarded(|| config.open()) {
            // The store's own lock is ours, so this is an index that was closed a moment ago and
            // whose threads have yet to let go.
            Err(cause)
                if cause.to_string().contains("could not acquire lock")
                    && start.elapsed() < Duration::from_secs(5) =>
            {
                std::thread::sleep(Duration::from_millis(2));
            }
            opened => break opened?,
        }
    };
    if is_new {
        disk.sync_path(path)?;
        disk.sync_path(disk.folder())?;
    }
    Ok(db)
}

/// sled panics if its last write fails.
fn close_db(db: Option<sled::Db>) {
    let _ = quietly(|| drop(db));
}

/// Steps over unreadable pages by their keys' first bytes; keys are hashes, so that loses little.
fn scan(db: &sled::Db, mut visit: impl FnMut(&Key, &[u8])) -> bool {
    let (mut from, mut whole, mut progressed) = (Some(0_u16), true, Instant::now());
    while let Some(start) = from.take().filter(|_| progressed.elapsed() < SALVAGE_PATIENCE) {
        let (mut reached, mut entries) = (start, db.range(start.to_be_bytes()..));
        loop {
            match guarded(|| entries.next().transpose()) {
                Ok(None) => break,
                Ok(Some((key, bytes))) => {
                    if let Ok(key) = key[..].try_into().map(Key) {
                        reached = u16::from_be_bytes([key.0[0], key.0[1]]);
                        visit(&key, &bytes);
                        progressed = Instant::now();
                    }
                }
                Err(_) => {
                    (from, whole) = (reached.checked_add(1), false);
                    break;
                }
            }
        }
    }
    whole
}

/// sled meets damage with an error or with a panic.
fn guarded<T>(call: impl FnOnce() -> sled::Result<T>) -> io::Result<T> {
    match quietly(call) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(sled::Error::Io(cause))) => Err(cause),
        Ok(Err(other)) => Err(io::Error::new(ErrorKind::InvalidData, other)),
        Err(_) => Err(io::Error::new(ErrorKind::InvalidData, "its index is damaged")),
    }
}

/// Catches a panic, and keeps it off standard error: the user is told of the damage instead.
fn quietly<T>(call: impl FnOnce() -> T) -> std::thread::Result<T> {
    thread_local!(static QUIET: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if !QUIET.get() {
                print(panic);
            }
        }));
    });
    QUIET.set(true);
    let outcome = catch_unwind(AssertUnwindSafe(call));
    QUIET.set(false);
    outcome
}

fn is_damage(cause: &io::Error) -> bool {
    matches!(cause.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof | ErrorKind::NotFound)
}

/// About what an entry adds to sled's file, which holds stale copies of pages too.
fn footprint(bytes: usize) -> u64 {
    4 * (bytes as u64 + 48)
}

fn number(bytes: &[u8]) -> u64 {
    bytes.try_into().map_or(0, u64::from_le_bytes)
}

fn remove_folder(path: &Path) -> io::Result<()> {
    if path.exists() { fs::remove_dir_all(path) } else { Ok(()) }
}
