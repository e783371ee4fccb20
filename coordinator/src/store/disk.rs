//! Files that are whole or absent after a crash, and a disk that is never filled to the brim.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use phasework_model::task::{Failure, FailureKind};
use tempfile::NamedTempFile;

use super::lease::LeaseFile;

/// Left free for sled, which writes whole segments and must be reopened after any failed write.
const RESERVE_BYTES: u64 = 2 << 20;

/// The store's folder. Clones share one count of bytes.
#[derive(Clone)]
pub(crate) struct Disk {
    folder: Arc<Path>,
    durable: bool,
    written: Arc<AtomicU64>,
    lease: Option<Arc<LeaseFile>>,
}

impl Disk {
    pub(super) fn new(folder: &Path, durable: bool) -> Self {
        Self { folder: folder.into(), durable, written: Arc::default(), lease: None }
    }

    /// The same, but nothing is written once this lease is lost.
    pub(super) fn under(&self, lease: Arc<LeaseFile>) -> Self {
        Self { lease: Some(lease), ..self.clone() }
    }

    pub(super) fn check_lease(&self) -> io::Result<()> {
        self.lease.as_ref().map_or(Ok(()), |lease| lease.check())
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// No less than what this process has added to the store.
    pub(super) fn written(&self) -> u64 {
        self.written.load(Ordering::Relaxed)
    }

    /// Call it before writing.
    pub(super) fn make_room(&self, bytes: u64) -> io::Result<()> {
        self.check_lease()?;
        if self.free_bytes().is_some_and(|free| free < bytes.saturating_add(RESERVE_BYTES)) {
            return Err(ErrorKind::StorageFull.into());
        }
        self.written.fetch_add(bytes, Ordering::Relaxed);
        Ok(())
    }

    fn free_bytes(&self) -> Option<u64> {
        let path = std::ffi::CString::new(self.folder.as_os_str().as_bytes()).ok()?;
        let mut figures = std::mem::MaybeUninit::<libc::statvfs>::uninit();
        // SAFETY: the path is terminated, and the figures are read only once they are filled in.
        let figures = unsafe {
            (libc::statvfs(path.as_ptr(), figures.as_mut_ptr()) == 0).then(|| figures.assume_init())
        }?;
        // The fields' widths differ between systems. Some network disks report no size at all.
        let free = u128::from(figures.f_bavail) * u128::from(figures.f_frsize);
        (figures.f_blocks > 0).then(|| free.try_into().unwrap_or(u64::MAX))
    }

    pub(super) fn sync(&self, file: &File) -> io::Result<()> {
        if self.durable { file.sync_all() } else { Ok(()) }
    }

    /// Syncs a file, or the names in a folder.
    pub(super) fn sync_path(&self, path: &Path) -> io::Result<()> {
        if self.durable { File::open(path)?.sync_all() } else { Ok(()) }
    }

    pub(super) fn spool(&self) -> io::Result<NamedTempFile> {
        shared_file(&self.folder.join("spool"))
    }

    /// Writes a file in `scratch`, and moves it to `path` once it is on disk.
    pub(super) fn replace(&self, scratch: &Path, path: &Path, pieces: &[&[u8]]) -> io::Result<()> {
        let bytes: u64 = pieces.iter().map(|piece| piece.len() as u64).sum();
        self.make_room(bytes.next_multiple_of(4096))?;
        let mut file = shared_file(scratch)?;
        pieces.iter().try_for_each(|piece| file.write_all(piece))?;
        self.sync(file.as_file())?;
        file.persist(path)?;
        self.sync_path(path.parent().unwrap_or(scratch))
    }

    /// A failed write, in the user's words.
    pub fn failure(&self, cause: &io::Error) -> Failure {
        let folder = self.folder.display();
        let message = match is_full(cause) {
            true => format!(
                "the disk of the store {folder} is full; nothing stored is lost, so make room \
                 (pruning the store can) and run it again"
            ),
            false => format!("cannot write to the store {folder}: {cause}"),
        };
        Failure::new(FailureKind::Fault, message)
    }
}

pub(super) fn is_full(cause: &io::Error) -> bool {
    matches!(
        cause.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge
    )
}

/// With the permissions that the user's umask gives, as sled's files have.
fn shared_file(folder: &Path) -> io::Result<NamedTempFile> {
    tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o666)).tempfile_in(folder)
}

/// Replaces a file, all at once, with one that only its owner can read.
pub(crate) fn write_private(path: &Path, text: &str) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().ok_or(ErrorKind::IsADirectory)?;
    std::fs::create_dir_all(folder)?;
    let mut file = NamedTempFile::new_in(folder)?;
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(&path)?;
    File::open(folder)?.sync_all()
}
