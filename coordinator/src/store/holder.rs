//! The process that holds a lease, as the name of the lease's file tells it.

use std::fmt;
use std::fs;

use phasework_proto::wire::host_name;

pub(super) struct Holder {
    host: String,
    /// Equal for processes that see each other's ids: of one boot, and one process namespace.
    machine: String,
    process: i32,
    /// Tells it from a later process with the same id.
    started: u64,
    /// The inode of the folder of leases, which a copy of the store does not have.
    folder: u64,
}

impl Holder {
    pub fn this_process(folder: u64) -> Self {
        let is_plain = |it: &char| it.is_ascii_alphanumeric() || matches!(it, '-' | '.');
        let host: String = host_name().chars().filter(is_plain).take(64).collect();
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or(host.clone());
        let namespace = fs::read_link("/proc/self/ns/pid").unwrap_or_default();
        let machine = blake3::hash(format!("{boot}{}", namespace.display()).as_bytes());
        let process = std::process::id() as i32;
        let started = state_and_start(process).map_or(0, |(_, started)| started);
        Self { host, machine: machine.to_hex()[..16].into(), process, started, folder }
    }

    pub fn named_in(file_name: &str) -> Option<Self> {
        let mut fields = file_name.split(',');
        Some(Self {
            host: fields.next()?.into(),
            machine: fields.next()?.into(),
            process: fields.next()?.parse().ok().filter(|process| *process > 0)?,
            started: fields.next()?.parse().ok()?,
            folder: fields.next()?.parse().ok()?,
        })
    }

    /// Whether it still holds this folder's lease; `None` if it is on another machine than `own`.
    pub fn lives(&self, own: &Self) -> Option<bool> {
        let runs = || match state_and_start(self.process) {
            Some((state, started)) => started == self.started && !matches!(state, 'Z' | 'X'),
            None => {
                // SAFETY: signal 0 only asks whether there is such a process.
                let answer = unsafe { libc::kill(self.process, 0) };
                answer == 0 || std::io::Error::last_os_error().raw_os_error() != Some(libc::ESRCH)
            }
        };
        (self.machine == own.machine).then(|| self.folder == own.folder && runs())
    }

    pub fn in_words(&self) -> String {
        format!("process {} on {}", self.process, self.host)
    }

    pub fn is_elsewhere(&self) -> bool {
        self.machine != Self::this_process(0).machine
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, machine, process, started, folder } = self;
        write!(out, "{host},{machine},{process},{started},{folder}")
    }
}

/// Fields 3 and 22 of the process's `stat`, whose second field may hold anything.
fn state_and_start(process: i32) -> Option<(char, u64)> {
    let stat = fs::read(format!("/proc/{process}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    Some((fields.next()?.chars().next()?, fields.nth(18)?.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_holder_lives_as_long_as_its_process() {
        let mut child = std::process::Command::new("sleep").arg("60").spawn().unwrap();
        let (own, process) = (Holder::this_process(1), child.id() as i32);
        let started = state_and_start(process).unwrap().1;
        let of_child = |started| Holder { process, started, ..Holder::this_process(1) };
        let named = Holder::named_in(&format!("{},ff", of_child(started))).unwrap();
        assert_eq!(
            (named.lives(&own), of_child(started + 1).lives(&own)),
            (Some(true), Some(false))
        );
        child.kill().unwrap();
        child.wait().unwrap();
        assert_eq!(named.lives(&own), Some(false));
    }
}
