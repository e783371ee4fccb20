//! What every crate knows of a task: its key, its output and why it failed.
//!
//! Tasks and results travel and are cached in postcard's encoding, which is not self-describing:
//! any change to their types, or to a result, needs a new [`SOLVER_REVISION`].

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::source::Span;

/// Part of every key, and checked when a node joins.
pub const SOLVER_REVISION: u32 = 4;

/// A hash of everything that decides a result.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Key(pub [u8; 32]);

impl Key {
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&SOLVER_REVISION.to_le_bytes());
        for part in parts {
            hasher.update(&(part.len() as u64).to_le_bytes());
            hasher.update(part);
        }
        Self(hasher.finalize().into())
    }
}

impl std::fmt::Display for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl std::fmt::Debug for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.12}", self.to_string())
    }
}

/// A finished task. It is cached for identical submodels, so it holds indices and never names.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Output {
    /// Small, read by the coordinator and kept.
    pub summary: Vec<u8>,
    /// Possibly large, and read only by other tasks: probability vectors, paths, states.
    pub ports: Vec<Vec<u8>>,
}

/// Why something was not solved.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct Failure {
    pub kind: FailureKind,
    pub message: String,
    pub span: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum FailureKind {
    /// A mistake in the model or the call.
    Mistake,
    /// The model is sound, but the result could not be computed: a limit, no convergence.
    Unsolved,
    /// The task needs more memory than the node allows it.
    Memory,
    /// A panic, lost nodes, a full disk.
    Fault,
    Cancelled,
}

impl Failure {
    pub fn new(kind: FailureKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), span: None }
    }

    pub fn mistake(message: impl Into<String>) -> Self {
        Self::new(FailureKind::Mistake, message)
    }

    pub fn unsolved(message: impl Into<String>) -> Self {
        Self::new(FailureKind::Unsolved, message)
    }

    pub fn cancelled() -> Self {
        Self::new(FailureKind::Cancelled, "the run was cancelled")
    }

    pub fn at(self, span: Span) -> Self {
        Self { span: Some(span), ..self }
    }
}

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    postcard::to_stdvec(value).expect("task types have no part that postcard refuses")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Failure> {
    postcard::from_bytes(bytes)
        .map_err(|cause| Failure::new(FailureKind::Fault, format!("unreadable task data: {cause}")))
}
