//! The right to write to a store, which holds where `flock` is local to each machine.
//!
//! A process makes an empty file in `leases/` whose name says who it is, and then lists the folder.
//! Of two that do so at once at least one sees the other, and withdraws. A lease from this machine
//! ends with its process. One from another machine ends when its file has not been touched for
//! `EXPIRY`, by the file system's own clock.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, SystemTime};

use phasework_proto::wire::random_u64;

use super::holder::Holder;

const FOLDER: &str = "leases";
const RENEWAL: Duration = Duration::from_secs(3);
pub(super) const EXPIRY: Duration = Duration::from_secs(30);

/// A holder that has not renewed for this long, as after being frozen, does so before it writes.
const TRUSTED: Duration = Duration::from_secs(10);

/// It is renewed until it is dropped.
pub(super) struct Lease {
    file: Arc<LeaseFile>,
    _renewing: mpsc::Sender<()>,
}

pub(super) struct LeaseFile {
    path: PathBuf,
    renewed: Mutex<SystemTime>,
}

impl Lease {
    /// `None` if another process has one.
    pub fn take(store: &Path) -> io::Result<Option<Self>> {
        let folder = store.join(FOLDER);
        fs::create_dir_all(&folder)?;
        let own = Holder::this_process(fs::metadata(&folder)?.ino());
        let path = folder.join(format!("{own},{:016x}", random_u64()));
        let renewed = Mutex::new(SystemTime::now());
        let now = File::create_new(&path)?.metadata()?.modified()?;
        let (renewing, dropped) = mpsc::channel();
        let lease = Self { file: Arc::new(LeaseFile { path, renewed }), _renewing: renewing };
        for (path, holder) in listed(&folder)? {
            if path != lease.file.path && !end_if_over(&path, &holder, &own, now)? {
                return Ok(None);
            }
        }
        let file = lease.file.clone();
        std::thread::Builder::new().name("lease".into()).stack_size(64 << 10).spawn(move || {
            while dropped.recv_timeout(RENEWAL) == Err(mpsc::RecvTimeoutError::Timeout) {
                // The next write tries again, and reports it.
                let _ = file.renew();
            }
        })?;
        Ok(Some(lease))
    }

    pub fn file(&self) -> Arc<LeaseFile> {
        self.file.clone()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.file.path);
    }
}

impl LeaseFile {
    /// Fails if another process may have the store by now.
    pub fn check(&self) -> io::Result<()> {
        let renewed = *self.renewed.lock().expect("no holder panics");
        if renewed.elapsed().is_ok_and(|age| age < TRUSTED) { Ok(()) } else { self.renew() }
    }

    fn renew(&self) -> io::Result<()> {
        let (began, path) = (SystemTime::now(), self.path.as_os_str().as_bytes());
        let path = std::ffi::CString::new(path)?;
        // SAFETY: the path is terminated. Without times, a file server uses its own clock.
        if unsafe { libc::utimes(path.as_ptr(), std::ptr::null()) } != 0 {
            return Err(match io::Error::last_os_error() {
                cause if is_gone(&cause) => io::Error::other(
                    "this process has lost its lease on it, as happens when it is frozen or cut \
                     off and another takes the store; start it again",
                ),
                cause => cause,
            });
        }
        *self.renewed.lock().expect("no holder panics") = began;
        Ok(())
    }
}

/// Who has a lease on the store, as far as one can tell without writing there.
pub(super) fn holder(store: &Path) -> Option<Holder> {
    let folder = store.join(FOLDER);
    let (own, now) = (Holder::this_process(fs::metadata(&folder).ok()?.ino()), SystemTime::now());
    let lasts = |(path, holder): &(PathBuf, Holder)| {
        holder.lives(&own).unwrap_or_else(|| is_fresh(path, now).unwrap_or(false))
    };
    listed(&folder).ok()?.into_iter().find(lasts).map(|(_, holder)| holder)
}

fn listed(folder: &Path) -> io::Result<Vec<(PathBuf, Holder)>> {
    let mut leases = Vec::new();
    for file in fs::read_dir(folder)? {
        let file = file?;
        let holder = file.file_name().to_str().and_then(Holder::named_in);
        leases.extend(holder.map(|holder| (file.path(), holder)));
    }
    Ok(leases)
}

/// Whether another's lease is over, in which case its file is removed.
fn end_if_over(path: &Path, holder: &Holder, own: &Holder, now: SystemTime) -> io::Result<bool> {
    let end = || match holder.lives(own) {
        Some(true) => Ok(false),
        Some(false) => fs::remove_file(path).map(|()| true),
        None if is_fresh(path, now)? => Ok(false),
        None => {
            // Its holder may wake at any instant, but can renew only under the old name.
            let mut moved = path.as_os_str().to_owned();
            moved.push("-ending");
            fs::rename(path, &moved)?;
            match is_fresh(moved.as_ref(), now)? {
                true => fs::rename(&moved, path).map(|()| false),
                false => fs::remove_file(&moved).map(|()| true),
            }
        }
    };
    end().or_else(|cause| if is_gone(&cause) { Ok(true) } else { Err(cause) })
}

fn is_fresh(path: &Path, now: SystemTime) -> io::Result<bool> {
    // Opening it makes an NFS client ask the server, and not its cache.
    let opened = File::open(path).and_then(|file| file.metadata());
    let touched = opened.or_else(|_| fs::metadata(path))?.modified()?;
    Ok(!now.duration_since(touched).is_ok_and(|age| age >= EXPIRY))
}

fn is_gone(cause: &io::Error) -> bool {
    matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::StaleNetworkFileHandle)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use super::*;

    fn lease_from_elsewhere(store: &Path, age: Duration) -> PathBuf {
        let path = store.join(FOLDER).join("login2,0123abcd,4711,99,1,ff");
        fs::create_dir_all(store.join(FOLDER)).unwrap();
        File::create(&path).unwrap().set_modified(SystemTime::now() - age).unwrap();
        path
    }

    #[test]
    fn no_two_takers_hold_it_at_once() {
        let (store, holding, taken) =
            (tempfile::tempdir().unwrap(), AtomicU32::new(0), AtomicU32::new(0));
        let contend = || {
            while taken.load(Ordering::SeqCst) < 100 {
                if let Some(_lease) = Lease::take(store.path()).unwrap() {
                    taken.fetch_add(1, Ordering::SeqCst);
                    assert_eq!(holding.fetch_add(1, Ordering::SeqCst), 0);
                    std::thread::yield_now();
                    holding.fetch_sub(1, Ordering::SeqCst);
                }
                std::thread::sleep(Duration::from_micros(random_u64() % 500));
            }
        };
        std::thread::scope(|threads| (0..4).for_each(|_| drop(threads.spawn(contend))));
        assert!(holder(store.path()).is_none());
    }

    #[test]
    fn a_lease_from_another_machine_lasts_until_it_expires() {
        let store = tempfile::tempdir().unwrap();
        lease_from_elsewhere(store.path(), EXPIRY / 2);
        assert!(Lease::take(store.path()).unwrap().is_none());
        assert_eq!(holder(store.path()).unwrap().in_words(), "process 4711 on login2");
        let expired = lease_from_elsewhere(store.path(), EXPIRY * 2);
        assert!(holder(store.path()).is_none());
        assert!(Lease::take(store.path()).unwrap().is_some() && !expired.exists());
    }

    #[test]
    fn a_holder_that_wakes_after_its_lease_was_ended_does_not_write() {
        let store = tempfile::tempdir().unwrap();
        let lease = Lease::take(store.path()).unwrap().unwrap();
        let freeze = || *lease.file.renewed.lock().unwrap() -= EXPIRY;
        freeze();
        assert!(lease.file.check().is_ok());
        fs::remove_file(&lease.file.path).unwrap();
        freeze();
        assert!(lease.file.check().unwrap_err().to_string().contains("lost its lease"));
    }

    #[test]
    fn a_copy_of_a_store_is_not_held_by_the_holder_of_the_original() {
        let (store, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let lease = Lease::take(store.path()).unwrap().unwrap();
        fs::create_dir(copy.path().join(FOLDER)).unwrap();
        File::create(copy.path().join(FOLDER).join(lease.file.path.file_name().unwrap())).unwrap();
        assert!(Lease::take(copy.path()).unwrap().is_some());
        assert!(Lease::take(store.path()).unwrap().is_none());
    }
}
