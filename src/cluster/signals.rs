//! Requests to stop.

use phasework_proto::Error;
use tokio::signal::unix::{Signal, SignalKind, signal};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stop {
    Interrupt,
    Terminate,
}

/// From its making, these signals no longer end the process.
pub(super) struct Signals {
    interrupt: Signal,
    terminate: Signal,
    hang_up: Option<Signal>,
}

impl Signals {
    pub fn catch() -> Result<Self, Error> {
        let catch =
            |kind| signal(kind).map_err(|cause| Error::fault(format!("no signals: {cause}")));
        Ok(Self {
            interrupt: catch(SignalKind::interrupt())?,
            terminate: catch(SignalKind::terminate())?,
            hang_up: (!ignores_hang_up()).then(|| catch(SignalKind::hangup())).transpose()?,
        })
    }

    /// A closed terminal counts as SIGTERM.
    pub async fn next(&mut self) -> Stop {
        let hang_up = futures::future::OptionFuture::from(self.hang_up.as_mut().map(Signal::recv));
        tokio::select! {
            _ = self.interrupt.recv() => Stop::Interrupt,
            _ = self.terminate.recv() => Stop::Terminate,
            Some(_) = hang_up => Stop::Terminate,
        }
    }
}

/// Lets Ctrl-C and SIGTERM end the process again, once there is nothing left to put in order.
pub(super) fn release() {
    let hang_up = (!ignores_hang_up()).then_some(libc::SIGHUP);
    for signal in [libc::SIGINT, libc::SIGTERM].into_iter().chain(hang_up) {
        // SAFETY: the default action runs no code of ours.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
}

/// As under `nohup`, which catching the signal would undo.
fn ignores_hang_up() -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGHUP, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
