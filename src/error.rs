//! Why a command failed, and the exit code that tells a script so.

use std::fmt::Display;
use std::process::ExitCode;

use phasework_model::task::{Failure, FailureKind};

use crate::output;

pub(crate) type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    /// A solution failed, or its results could not be written.
    Failed = 1,
    /// A wrong call or a mistake in the model.
    Mistake = 2,
    /// The coordinator cannot be reached or refuses.
    Unreachable = 3,
}

#[derive(Debug)]
pub(crate) struct Error {
    exit: Exit,
    /// `None` if the user has been told already.
    message: Option<String>,
}

impl Error {
    pub fn new(exit: Exit, message: impl Display) -> Self {
        Self { exit, message: Some(message.to_string()) }
    }

    pub fn failed(message: impl Display) -> Self {
        Self::new(Exit::Failed, message)
    }

    pub fn mistake(message: impl Display) -> Self {
        Self::new(Exit::Mistake, message)
    }

    pub fn unreachable(message: impl Display) -> Self {
        Self::new(Exit::Unreachable, message)
    }

    /// For a failure that has been printed in full.
    pub fn reported(exit: Exit) -> Self {
        Self { exit, message: None }
    }

    pub fn report(self) -> ExitCode {
        if let Some(message) = &self.message {
            output::tell(output::Level::Error, message);
        }
        ExitCode::from(self.exit as u8)
    }
}

impl From<FailureKind> for Exit {
    fn from(kind: FailureKind) -> Self {
        if kind == FailureKind::Mistake { Self::Mistake } else { Self::Failed }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::new(failure.kind.into(), failure.message)
    }
}

impl From<phasework_proto::Error> for Error {
    fn from(error: phasework_proto::Error) -> Self {
        match error.exit_code() {
            2 => Self::mistake(error),
            3 => Self::unreachable(error),
            _ => Self::failed(error),
        }
    }
}
