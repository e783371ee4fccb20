//! What a task may use, and how it learns that it should stop.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use phasework_model::task::{Failure, FailureKind};

use crate::Activity;

/// Before a claim grows by this many bytes, the process gives back what it has freed.
const LARGE_CLAIM: u64 = 64 << 20;

/// Clones share one cancellation flag and one claim on memory.
#[derive(Clone, Debug)]
pub struct Budget(Arc<Claim>);

#[derive(Debug)]
struct Claim {
    cancelled: AtomicBool,
    pool: Arc<MemoryPool>,
    /// How many tasks may each hold what one asks for.
    tasks: u64,
    /// The most that a task has been granted, and has asked for.
    granted: AtomicU64,
    asked: AtomicU64,
    activity: Arc<Activity>,
}

#[derive(Debug)]
struct MemoryPool {
    memory: u64,
    claimed: Mutex<u64>,
}

impl Budget {
    /// `memory` is in bytes.
    pub fn new(memory: u64) -> Self {
        Self::on(Arc::new(MemoryPool { memory, claimed: Mutex::new(0) }), 1)
    }

    pub fn unlimited() -> Self {
        Self::new(u64::MAX)
    }

    /// A budget for up to `tasks` tasks at once, which is cancelled on its own but draws on the same
    /// memory as this one, until it is dropped.
    pub fn share(&self, tasks: u32) -> Self {
        Self::on(self.0.pool.clone(), tasks.max(1).into())
    }

    fn on(pool: Arc<MemoryPool>, tasks: u64) -> Self {
        let (cancelled, granted, asked, activity) = Default::default();
        Self(Arc::new(Claim { cancelled, pool, tasks, granted, asked, activity }))
    }

    /// It can be kept for longer than the budget, since it holds no memory.
    pub fn activity(&self) -> &Arc<Activity> {
        &self.0.activity
    }

    pub fn cancel(&self) {
        self.0.cancelled.store(true, Ordering::Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.check().is_err()
    }

    /// The most bytes that one task has asked for, whether or not it got them.
    pub fn most_asked(&self) -> u64 {
        self.0.asked.load(Ordering::Relaxed)
    }

    /// Every loop that can run for long calls this many times a second.
    #[inline]
    pub(crate) fn check(&self) -> Result<(), Failure> {
        if self.0.cancelled.load(Ordering::Relaxed) { Err(Failure::cancelled()) } else { Ok(()) }
    }

    /// Called before a large allocation, with all that the caller will then hold. It may fail a
    /// task but never picks a method, since results must not depend on the node.
    #[doc(hidden)]
    pub fn admit(&self, bytes: u64, what: &str) -> Result<(), Failure> {
        let Claim { pool, tasks, granted, asked, .. } = &*self.0;
        if bytes <= granted.load(Ordering::Relaxed) {
            return Ok(());
        }
        asked.fetch_max(bytes, Ordering::Relaxed);
        let mut claimed = pool.claimed.lock().expect("no holder panics");
        let more = bytes.saturating_sub(granted.load(Ordering::Relaxed)).saturating_mul(*tasks);
        if claimed.saturating_add(more) <= pool.memory {
            *claimed = claimed.saturating_add(more);
            granted.fetch_max(bytes, Ordering::Relaxed);
            drop(claimed);
            if more >= LARGE_CLAIM {
                release_freed_memory();
            }
            return Ok(());
        }
        let (needed, allowed) = ((bytes - 1) >> 20, pool.memory >> 20);
        let message = format!(
            "{what} needs more than {needed} MiB, and the node allows {allowed} MiB (setting `memory`)"
        );
        Err(Failure::new(FailureKind::Memory, message))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claimed = self.pool.claimed.lock().expect("no holder panics");
        *claimed = claimed.saturating_sub(self.granted.get_mut().saturating_mul(self.tasks));
    }
}

/// glibc keeps small blocks that were freed, and maps new pages for a large one beside them.
#[cold]
fn release_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it may be called from any thread at any time, and touches no block that is in use.
    unsafe {
        libc::malloc_trim(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_draw_on_one_memory_until_they_are_dropped() {
        let node = Budget::new(100);
        let (pair, single) = (node.share(2), node.share(1));
        assert!(pair.admit(20, "it").is_ok() && pair.admit(30, "it").is_ok());
        assert!(single.admit(40, "it").is_ok());
        assert_eq!(single.admit(41, "it").unwrap_err().kind, FailureKind::Memory);
        assert_eq!(single.most_asked(), 41);
        pair.cancel();
        assert!(!single.is_cancelled());
        drop(pair);
        assert!(single.admit(100, "it").is_ok() && single.admit(101, "it").is_err());
    }
}
