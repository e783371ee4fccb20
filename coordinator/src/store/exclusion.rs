//! One writer at a time: a file lock, which earlier releases respect too, and a lease.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use phasework_proto::wire::random_u64;

use super::lease::{self, EXPIRY, Lease};

const LOCK_FILE: &str = "lock";

pub(crate) struct Exclusion {
    // First, so that whoever gets the lock finds no lease.
    pub(super) lease: Lease,
    _lock: File,
}

impl Exclusion {
    /// `None` if another process still has the store after `patience`.
    pub(super) fn take(folder: &Path, patience: Duration) -> io::Result<Option<Self>> {
        let lock = File::options().create(true).append(true).open(folder.join(LOCK_FILE))?;
        let start = Instant::now();
        loop {
            let pause = match lock.try_lock().map(|()| Lease::take(folder)) {
                Ok(taken) => match taken? {
                    Some(lease) => return Ok(Some(Self { lease, _lock: lock })),
                    // Two that withdraw for each other must not try again in step.
                    None => Duration::from_millis(5 + random_u64() % 50),
                },
                Err(TryLockError::WouldBlock) => Duration::from_millis(5),
                Err(TryLockError::Error(cause)) => return Err(without_locks(&cause)),
            };
            if start.elapsed() >= patience {
                return Ok(None);
            }
            std::thread::sleep(pause);
        }
    }
}

/// sled locks its own file, so the lease alone would not do.
fn without_locks(cause: &io::Error) -> io::Error {
    io::Error::other(format!(
        "its file system gives no file locks ({cause}). Locks that are local to each machine are \
         enough, as with Lustre's `localflock` or NFS's `local_lock`; or choose a folder on a \
         local disk"
    ))
}

pub(super) fn is_in_use(folder: &Path) -> bool {
    let is_locked = |file: File| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
    lease::holder(folder).is_some() || File::open(folder.join(LOCK_FILE)).is_ok_and(is_locked)
}

/// Why the store cannot be had.
pub(super) fn busy(folder: &Path) -> String {
    let who = match lease::holder(folder) {
        None => String::new(),
        Some(holder) if holder.is_elsewhere() => format!(
            " ({}; if that has died, its lease ends within {} s)",
            holder.in_words(),
            EXPIRY.as_secs()
        ),
        Some(holder) => format!(" ({})", holder.in_words()),
    };
    format!("another process has the store {}{who}", folder.display())
}
