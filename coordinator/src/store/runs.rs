//! Stored runs. Each file is written once, and each of its lines is `NAME CHECKSUM JSON`, where the
//! checksum is the BLAKE3 hash of the name and the JSON, joined.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use hashbrown::HashMap;
use phasework_proto::Error;
use phasework_proto::status::{RunState, RunStatus};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::exclusion::{Exclusion, is_in_use};
use super::{Disk, StoreFormat, read_format, seconds};

const REQUEST: &str = "request";
const OUTCOME: &str = "outcome";

/// The first line of a run's request file.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Accepted {
    pub run: String,
    pub model: String,
    pub study: String,
    pub submitter: String,
    pub submitted: f64,
    pub nonce: String,
    /// False for a run that belonged to one command, and ended with it.
    pub resumable: bool,
}

impl Accepted {
    pub fn status(&self, state: RunState) -> RunStatus {
        let mut status = RunStatus::default();
        (status.run, status.model) = (self.run.clone(), self.model.clone());
        (status.study, status.submitter) = (self.study.clone(), self.submitter.clone());
        (status.state, status.submitted) = (state, self.submitted);
        status
    }
}

/// How a run ended: its status, and its other documents as JSON.
pub(crate) struct RunEnding {
    pub status: RunStatus,
    pub documents: Vec<(&'static str, Bytes)>,
}

#[derive(Debug)]
pub(crate) enum Unreadable {
    Absent,
    Damaged,
    Io(io::Error),
}

impl From<io::Error> for Unreadable {
    fn from(cause: io::Error) -> Self {
        if cause.kind() == ErrorKind::NotFound { Self::Absent } else { Self::Io(cause) }
    }
}

pub(crate) struct Listed {
    pub run: String,
    pub finished: bool,
    pub changed: f64,
    pub bytes: u64,
}

/// A store's runs. They can be read whether or not another process has the store.
#[derive(Clone)]
pub struct RunArchive {
    disk: Disk,
    /// Where runs are copied when they have ended.
    copies: Option<Box<RunArchive>>,
}

impl RunArchive {
    /// Fails if `folder` is no store. It changes nothing there.
    pub fn open(folder: &Path) -> Result<Self, Error> {
        if read_format(folder)? == StoreFormat::Absent {
            return Err(Error::Usage(format!("there is no store in {}", folder.display())));
        }
        Ok(Self::on(Disk::new(folder, true)))
    }

    pub(super) fn on(disk: Disk) -> Self {
        Self { disk, copies: None }
    }

    pub(super) fn copy_ended_to(&mut self, other: Self) {
        self.copies = Some(Box::new(other));
    }

    pub(crate) fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Whether some process has the store.
    pub(crate) fn is_in_use(&self) -> bool {
        is_in_use(self.disk.folder())
    }

    pub(crate) fn lock(&self) -> io::Result<Option<Exclusion>> {
        Exclusion::take(self.disk.folder(), Duration::from_millis(100))
    }

    pub(crate) fn accept(&self, accepted: &Accepted, request: &[u8]) -> io::Result<()> {
        let accepted_json = serde_json::to_vec(accepted)?;
        self.write(&accepted.run, REQUEST, &[("accepted", &accepted_json), ("request", request)])
    }

    pub(crate) fn end(&self, ending: &RunEnding) -> io::Result<()> {
        let status = serde_json::to_vec(&ending.status)?;
        let mut lines = vec![("status", &status[..])];
        lines.extend(ending.documents.iter().map(|(name, json)| (*name, &json[..])));
        let run = &ending.status.run;
        self.write(run, OUTCOME, &lines)?;
        if let Some(Err(cause)) = self.copies.as_ref().map(|other| self.copy(run, other)) {
            tracing::warn!("run {run} is not kept, and cannot be looked up later: {cause}");
        }
        Ok(())
    }

    /// The other store's holder may empty its `spool` at any time, and never writes these names.
    fn copy(&self, run: &str, to: &Self) -> io::Result<()> {
        let folder = to.disk.folder().join("runs");
        fs::create_dir_all(&folder)?;
        // The outcome first: without it the run would look interrupted.
        [OUTCOME, REQUEST].into_iter().try_for_each(|file| {
            to.disk.replace(&folder, &to.path(run, file)?, &[&fs::read(self.path(run, file)?)?])
        })
    }

    fn write(&self, run: &str, file: &str, lines: &[(&str, &[u8])]) -> io::Result<()> {
        let head =
            |(name, json): &(&str, &[u8])| format!("{name} {} ", hash(name.as_bytes(), json));
        let heads: Vec<String> = lines.iter().map(head).collect();
        let pieces =
            heads.iter().zip(lines).flat_map(|(head, line)| [head.as_bytes(), line.1, b"\n"]);
        // An empty line ends the file, which tells a whole one from one cut between two lines.
        let pieces: Vec<&[u8]> = pieces.chain([&b"\n"[..]]).collect();
        self.disk.replace(&self.disk.folder().join("spool"), &self.path(run, file)?, &pieces)
    }

    pub(crate) fn accepted(&self, run: &str) -> Result<Accepted, Unreadable> {
        parse(&self.line(run, REQUEST, Some("accepted"))?)
    }

    /// The status of a run that has ended.
    pub(crate) fn ended(&self, run: &str) -> Result<RunStatus, Unreadable> {
        parse(&self.line(run, OUTCOME, Some("status"))?)
    }

    /// The JSON of `request`, `results`, `intermediates`, `timeline` or `tasks`.
    pub(crate) fn document(&self, run: &str, name: &str) -> Result<Bytes, Unreadable> {
        self.line(run, if name == "request" { REQUEST } else { OUTCOME }, Some(name))
    }

    pub(crate) fn outcome_is_damaged(&self, run: &str) -> bool {
        matches!(self.line(run, OUTCOME, None), Err(Unreadable::Damaged))
    }

    /// Renames the run's damaged files out of the way, and names them.
    pub(crate) fn set_aside_damage(&self, run: &str) -> io::Result<Vec<&'static str>> {
        let mut damaged = Vec::new();
        for file in [REQUEST, OUTCOME] {
            match self.line(run, file, None) {
                Err(Unreadable::Damaged) => {
                    fs::rename(self.path(run, file)?, self.path(run, &format!("{file}.damaged"))?)?;
                    damaged.push(file);
                }
                Err(Unreadable::Io(cause)) => return Err(cause),
                _ => {}
            }
        }
        Ok(damaged)
    }

    /// The JSON of the line called `wanted`. `Absent` means that the whole file is sound without it.
    fn line(&self, run: &str, file: &str, wanted: Option<&str>) -> Result<Bytes, Unreadable> {
        let mut reader = BufReader::new(File::open(self.path(run, file)?)?);
        loop {
            let mut line = Vec::new();
            reader.read_until(b'\n', &mut line)?;
            if line == b"\n" && reader.fill_buf()?.is_empty() {
                return Err(Unreadable::Absent);
            }
            let line = Bytes::from(line);
            let fields: Vec<&[u8]> = line.splitn(3, |&byte| byte == b' ').collect();
            let [name, checksum, [json @ .., b'\n']] = fields[..] else {
                return Err(Unreadable::Damaged);
            };
            if checksum != hash(name, json).to_hex().as_bytes() {
                return Err(Unreadable::Damaged);
            }
            if wanted.map(str::as_bytes) == Some(name) {
                return Ok(line.slice_ref(json));
            }
        }
    }

    /// Every run, the most lately changed first.
    pub(crate) fn list(&self) -> io::Result<Vec<Listed>> {
        let mut runs = HashMap::new();
        for file in fs::read_dir(self.disk.folder().join("runs"))? {
            let file = file?;
            let name = file.file_name();
            let Some((run, kind)) = name.to_str().and_then(|name| name.split_once('.')) else {
                continue;
            };
            let (true, Ok(metadata)) = (is_run_id(run), file.metadata()) else { continue };
            let listed = runs.entry_ref(run).or_insert_with(|| Listed {
                run: run.to_owned(),
                finished: false,
                changed: 0.0,
                bytes: 0,
            });
            listed.finished |= kind == OUTCOME;
            listed.changed = listed.changed.max(seconds(metadata.modified()?));
            listed.bytes += metadata.len().next_multiple_of(4096);
        }
        let mut runs: Vec<Listed> = runs.into_iter().map(|(_, run): (String, _)| run).collect();
        runs.sort_by(|a, b| b.changed.total_cmp(&a.changed));
        Ok(runs)
    }

    pub(super) fn remove(&self, run: &str) -> io::Result<()> {
        // The request first: without its outcome it would be resumed.
        for file in [REQUEST, OUTCOME, "request.damaged", "outcome.damaged"] {
            match fs::remove_file(self.path(run, file)?) {
                Err(cause) if cause.kind() != ErrorKind::NotFound => return Err(cause),
                _ => {}
            }
        }
        Ok(())
    }

    /// Writes the given runs, or all, as one JSON document. Returns what had to be left out.
    pub fn export(&self, runs: &[String], out: &mut impl Write) -> Result<Vec<String>, Error> {
        let failed = |cause: io::Error| Error::fault(format!("cannot export: {cause}"));
        let stored = self.list().map_err(failed)?;
        if let Some(run) = runs.iter().find(|run| stored.iter().all(|listed| listed.run != **run)) {
            return Err(Error::Usage(format!("there is no run `{run}`")));
        }
        let chosen = stored.iter().rev().map(|listed| &listed.run);
        let chosen = chosen.filter(|run| runs.is_empty() || runs.contains(run));
        self.write_export(chosen, out).map_err(failed)
    }

    fn write_export<'a>(
        &self,
        runs: impl Iterator<Item = &'a String>,
        out: &mut impl Write,
    ) -> io::Result<Vec<String>> {
        let mut left_out = Vec::new();
        write!(out, "{{\"format\":{},\"runs\":[", super::FORMAT)?;
        for (index, run) in runs.enumerate() {
            write!(out, "{}\n{{\"run\":\"{run}\"", if index == 0 { "" } else { "," })?;
            for name in ["status", "request", "results", "intermediates", "timeline", "tasks"] {
                match self.document(run, name) {
                    Ok(json) => write!(out, ",\"{name}\":").and_then(|()| out.write_all(&json))?,
                    Err(Unreadable::Absent) => {}
                    Err(Unreadable::Damaged) => left_out.push(format!("the {name} of run {run}")),
                    Err(Unreadable::Io(cause)) => return Err(cause),
                }
            }
            write!(out, "}}")?;
        }
        writeln!(out, "\n]}}")?;
        out.flush().map(|()| left_out)
    }

    /// An id comes from outside, and must never name another file.
    fn path(&self, run: &str, file: &str) -> io::Result<PathBuf> {
        let path = is_run_id(run).then(|| self.disk.folder().join(format!("runs/{run}.{file}")));
        path.ok_or_else(|| ErrorKind::NotFound.into())
    }
}

fn hash(name: &[u8], json: &[u8]) -> blake3::Hash {
    blake3::Hasher::new().update(name).update(json).finalize()
}

fn is_run_id(text: &str) -> bool {
    text.len() == 8 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T, Unreadable> {
    serde_json::from_slice(json).map_err(|_| Unreadable::Damaged)
}
