//! What a task may use, and how it learns that it should stop.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use phasework_model::task::{Failure, FailureKind};

/// Clones share one cancellation flag.
#[derive(Clone, Debug)]
pub struct Budget {
    cancelled: Arc<AtomicBool>,
    memory: u64,
}

impl Budget {
    /// `memory` is in bytes.
    pub fn new(memory: u64) -> Self {
        Self { cancelled: Arc::default(), memory }
    }

    pub fn unlimited() -> Self {
        Self::new(u64::MAX)
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }

    /// Every loop that can run for long calls this many times a second.
    #[inline]
    pub(crate) fn check(&self) -> Result<(), Failure> {
        if self.cancelled.load(Ordering::Relaxed) { Err(Failure::cancelled()) } else { Ok(()) }
    }

    /// Called before a large allocation, with all that the caller will then hold. It may fail a
    /// task but never picks a method, since results must not depend on the node.
    pub(crate) fn admit(&self, bytes: u64, what: &str) -> Result<(), Failure> {
        if bytes <= self.memory {
            return Ok(());
        }
        let (needed, allowed) = (bytes.div_ceil(1 << 20), self.memory >> 20);
        let message =
            format!("{what} needs {needed} MiB, and the node allows {allowed} MiB (--memory)");
        Err(Failure::new(FailureKind::Memory, message))
    }
}
