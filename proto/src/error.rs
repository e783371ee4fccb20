//! Why a call of a coordinator gave no answer.

use phasework_model::task::{Failure, FailureKind};
use tonic::{Code, Status};

#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A wrong call: an unknown run, an unreadable access file, a folder that is no store.
    #[error("{0}")]
    Usage(String),
    /// A mistake in the model, with its place; or a run or store that failed. Its kind tells which.
    #[error(transparent)]
    Failure(#[from] Failure),
    /// Trying again later may work.
    #[error("{0}")]
    Unreachable(String),
    /// A wrong token, certificate or revision, or a full queue.
    #[error("{0}")]
    Refused(String),
}

impl Error {
    /// 1 for a failed solution, 2 for a mistake, 3 for a coordinator that is away or refuses.
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Failure(failure) if failure.kind != FailureKind::Mistake => 1,
            Self::Usage(_) | Self::Failure(_) => 2,
            Self::Unreachable(_) | Self::Refused(_) => 3,
        }
    }

    /// A failure of the machine rather than of the model.
    pub fn fault(message: impl Into<String>) -> Self {
        Self::Failure(Failure::new(FailureKind::Fault, message))
    }

    pub(crate) fn from_status(status: &Status, address: &str) -> Self {
        let message = status.message();
        // Only a status made on this side, from a broken connection, has a source.
        let mut cause = std::error::Error::source(status);
        while let Some(deeper) = cause.and_then(std::error::Error::source) {
            cause = Some(deeper);
        }
        let unreachable = |why: &str| {
            Self::Unreachable(format!("cannot reach the coordinator at {address}: {why}"))
        };
        match (cause.map(ToString::to_string), status.code()) {
            (Some(cause), _) if cause.contains("certificate") => Self::Refused(format!(
                "the server at {address} does not have the access file's certificate ({cause})"
            )),
            (Some(cause), _) if cause.contains("close_notify") => {
                unreachable("the connection closed")
            }
            (Some(cause), _) => unreachable(&cause),
            (_, Code::NotFound | Code::InvalidArgument) => Self::Usage(message.into()),
            (_, Code::DataLoss | Code::Aborted) => Self::fault(message),
            (
                _,
                Code::Unavailable
                | Code::Unknown
                | Code::Cancelled
                | Code::Internal
                | Code::DeadlineExceeded,
            ) => unreachable(message),
            (_, Code::Unimplemented) => {
                Self::Refused(format!("the server at {address} speaks another protocol"))
            }
            _ => Self::Refused(format!("the coordinator at {address} refuses: {message}")),
        }
    }
}
