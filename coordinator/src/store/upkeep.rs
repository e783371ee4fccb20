//! Verifying and pruning a store.

use std::fs;
use std::io;
use std::path::Path;
use std::time::Duration;

use hashbrown::HashSet;
use phasework_model::task::{Key, SOLVER_REVISION};
use phasework_proto::Error;
use phasework_proto::wire::task_id;
use serde::Serialize;

use super::{IndexEntry, Store, now};

/// A running guess at the store's size, never too low, so that a run need not measure it.
const USAGE_FILE: &str = "usage";

#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Verified {
    pub runs: u64,
    pub task_results: u64,
    pub bytes: u64,
    /// What was damaged, and what was done about it.
    pub damage: Vec<String>,
}

/// What `prune` keeps. A run that a coordinator would resume is always kept.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Retention {
    pub max_age: Option<Duration>,
    /// The oldest runs and task results go until the store is no larger.
    pub max_bytes: Option<u64>,
}

#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Pruned {
    pub runs: u64,
    pub task_results: u64,
    pub bytes_before: u64,
    pub bytes_after: u64,
}

impl Store {
    /// Reads everything against its checksum. Damaged task results are dropped, so that they are
    /// computed again, and damaged files of runs are renamed.
    pub fn verify(&self) -> Result<Verified, Error> {
        self.try_verify().map_err(|cause| self.failure(&cause).into())
    }

    fn try_verify(&self) -> io::Result<Verified> {
        let mut verified = Verified { damage: self.notices(), ..Verified::default() };
        for listed in self.archive.list()? {
            verified.runs += 1;
            for file in self.archive.set_aside_damage(&listed.run)? {
                let run = &listed.run;
                let done = format!("it is now runs/{run}.{file}.damaged");
                verified.damage.push(format!("the {file} of run {run} is damaged; {done}"));
            }
        }
        let mut damaged = HashSet::new();
        let whole = self.index.scan(|key, entry, _| {
            verified.task_results += 1;
            let sound = |(number, part)| self.stream(key, number, part, |_| Ok(())).is_ok();
            if !entry.is_some_and(|entry| entry.parts.into_iter().enumerate().all(sound)) {
                damaged.insert(*key);
                let task = task_id(&key.0);
                verified
                    .damage
                    .push(format!("the result of task {task} is damaged; it is dropped"));
            }
        });
        if !whole {
            verified.damage.push("part of the index cannot be read; the rest is saved".into());
        }
        if !whole || !damaged.is_empty() {
            self.retain(|key, _| !damaged.contains(key))?;
        }
        verified.bytes = self.size()?;
        Ok(verified)
    }

    /// Also drops what no run can use: results of other solver revisions, and stray files.
    pub fn prune(&self, retention: Retention) -> Result<Pruned, Error> {
        self.try_prune(retention).map_err(|cause| self.failure(&cause).into())
    }

    fn try_prune(&self, retention: Retention) -> io::Result<Pruned> {
        let mut pruned = Pruned { bytes_before: self.size()?, ..Pruned::default() };
        let oldest = retention.max_age.map_or(f64::MIN, |age| now() - age.as_secs_f64());
        let max_bytes = retention.max_bytes.unwrap_or(u64::MAX);
        let mut allowance = max_bytes;
        // Sizes in the index are guesses, so the first try may leave too much.
        loop {
            self.prune_once(oldest, allowance, &mut pruned)?;
            pruned.bytes_after = self.size()?;
            if pruned.bytes_after <= max_bytes || allowance == 0 {
                break;
            }
            let excess = pruned.bytes_after - max_bytes;
            allowance = allowance.saturating_sub(excess.max(max_bytes.div_ceil(8)));
        }
        fs::write(self.folder().join(USAGE_FILE), pruned.bytes_after.to_string())?;
        Ok(pruned)
    }

    fn prune_once(&self, oldest: f64, allowance: u64, pruned: &mut Pruned) -> io::Result<()> {
        let mut runs = self.archive.list()?;
        runs.retain(|listed| {
            listed.finished || !self.archive.accepted(&listed.run).is_ok_and(|run| run.resumable)
        });
        let mut items: Vec<(f64, u64)> = runs.iter().map(|run| (run.changed, run.bytes)).collect();
        self.index.scan(|_, entry, footprint| {
            if let Some(entry) = entry.filter(|entry| entry.revision == SOLVER_REVISION) {
                items.push((entry.used, footprint + entry.files().map(|file| file.1).sum::<u64>()));
            }
        });
        items.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut total = 0;
        let overflow = items.iter().find(|(_, bytes)| {
            total += bytes;
            total > allowance
        });
        let cutoff = overflow.map_or(oldest, |(time, _)| time.max(oldest));

        for listed in runs.iter().filter(|listed| listed.changed <= cutoff) {
            self.archive.remove(&listed.run)?;
            pruned.runs += 1;
        }
        pruned.task_results +=
            self.retain(|_, entry| entry.used > cutoff && entry.revision == SOLVER_REVISION)?;
        Ok(())
    }

    /// Keeps only these task results and their files. Returns how many were dropped.
    fn retain(&self, keep: impl Fn(&Key, &IndexEntry) -> bool) -> io::Result<u64> {
        let (mut dropped, mut kept_files) = (0, HashSet::new());
        self.index.scan(|key, entry, _| match entry.filter(|entry| keep(key, entry)) {
            Some(entry) => {
                kept_files.extend(entry.files().map(|file| self.value_path(key, file.0)))
            }
            None => dropped += 1,
        });
        // Files first: on a full disk, that makes the room for the new index.
        for file in fs::read_dir(self.folder().join("values"))? {
            let path = file?.path();
            if !kept_files.contains(&path) {
                fs::remove_file(path)?;
            }
        }
        self.index.rebuild(keep)?;
        Ok(dropped)
    }

    /// Prunes the store to well under `max_bytes` if it may have outgrown them, and costs next to
    /// nothing if not. Call it once, when done with the store.
    pub(crate) fn trim(&self, max_bytes: u64) -> io::Result<()> {
        let path = self.folder().join(USAGE_FILE);
        let known = fs::read_to_string(&path).ok().and_then(|text| text.parse::<u64>().ok());
        let guess = known.map(|bytes| bytes.saturating_add(self.disk().written()));
        let bytes = guess.filter(|&bytes| bytes <= max_bytes).map_or_else(|| self.size(), Ok)?;
        if bytes <= max_bytes {
            return fs::write(path, bytes.to_string());
        }
        self.try_prune(Retention { max_age: None, max_bytes: Some(max_bytes / 4 * 3) }).map(drop)
    }

    fn size(&self) -> io::Result<u64> {
        ["runs", "values", "index"]
            .iter()
            .map(|name| size_of_folder(&self.folder().join(name)))
            .sum()
    }
}

fn size_of_folder(folder: &Path) -> io::Result<u64> {
    let size = |file: io::Result<fs::DirEntry>| {
        let file = file?;
        let metadata = file.metadata()?;
        if metadata.is_dir() { size_of_folder(&file.path()) } else { Ok(metadata.len()) }
    };
    fs::read_dir(folder)?.map(size).sum()
}
