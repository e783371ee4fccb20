//! `sbatch`, `squeue` and `scancel`, and the files of jobs.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use phasework_proto::Error;
use phasework_proto::wire::random_u64;
use serde::{Deserialize, Serialize};

use super::Slurm;

/// A busy Slurm controller can take this long to answer.
const TIMEOUT: Duration = Duration::from_secs(120);

const OUTPUT_BYTES: u64 = 2000;

/// Variables with these beginnings do not reach Slurm's commands. The first two would filter the
/// list of jobs, or make `scancel` ask. The others describe the job that the coordinator runs in,
/// and Slurm would pass them on to each worker whose own job does not set them.
const WITHHELD_VARIABLES: [&str; 4] = ["SQUEUE_", "SCANCEL_", "SLURM_MEM_PER_", "SLURM_CPUS_"];

/// Limits on the number of jobs, such as `QOSMaxSubmitJobPerUserLimit` and `AssocGrpSubmitJobsLimit`,
/// and a controller or partition that is down or busy.
const PASSING_REFUSALS: [&str; 12] = [
    "maxsubmitjob",
    "grpsubmitjob",
    "temporarily",
    "unable to contact slurm controller",
    "socket timed out",
    "zero bytes were transmitted",
    "connection refused",
    "communication connection failure",
    "standby mode",
    "inactive or drain",
    "system submissions disabled",
    "did not answer",
];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct SlurmJob {
    pub id: String,
    /// Where `sbatch` has named one. An id means another job on any other cluster.
    #[serde(default)]
    pub cluster: Option<String>,
    log: String,
}

impl SlurmJob {
    /// From `ID` or `ID;CLUSTER`, after whatever the site's plug-ins have to say.
    fn announced(printed: &str, log: String) -> Option<Self> {
        let last = printed.lines().rfind(|line| !line.trim().is_empty())?;
        let (id, cluster) = last.split_once(';').unwrap_or((last, ""));
        let id = id.split_whitespace().last().filter(|id| is_job_id(id))?.into();
        let cluster = Some(cluster.trim().to_owned()).filter(|name| !name.is_empty());
        Some(Self { id, cluster, log })
    }
}

pub(super) struct Commands {
    folder: PathBuf,
    sbatch_arguments: Vec<String>,
}

impl Commands {
    pub fn new(slurm: &Slurm) -> Result<Self, Error> {
        let path = std::env::var_os("PATH").unwrap_or_default();
        if !std::env::split_paths(&path).any(|folder| folder.join("sbatch").is_file()) {
            return Err(Error::Usage(
                "setting `slurm` needs Slurm's `sbatch`, which is not on PATH".into(),
            ));
        }
        let prepare = || {
            let folder = std::path::absolute(&slurm.folder)?;
            fs::create_dir_all(&folder)?;
            fs::write(folder.join("worker.sh"), script(&slurm.worker)).map(|()| folder)
        };
        let folder = prepare().map_err(|cause: io::Error| {
            Error::Usage(format!("cannot write to {}: {cause}", slurm.folder.display()))
        })?;
        Ok(Self { folder, sbatch_arguments: slurm.sbatch_arguments.clone() })
    }

    pub async fn submit(&self) -> Result<SlurmJob, String> {
        let log = format!("worker-{:08x}.log", random_u64() as u32);
        let mut output = OsString::from("--output=");
        output.push(literal_pattern(&self.folder.join(&log)));
        // Slurm's own requeueing would hide a failing job; a job that ends is replaced instead.
        let own = ["--parsable", "--job-name=phasework", "--no-requeue"].map(OsString::from);
        let given = self.sbatch_arguments.iter().map(OsString::from);
        let script = self.folder.join("worker.sh").into();
        let printed =
            call("sbatch", own.into_iter().chain([output]).chain(given).chain([script])).await?;
        let job = SlurmJob::announced(&printed, log);
        job.ok_or_else(|| format!("sbatch gave no job id: {}", printed.trim()))
    }

    /// The ids of the user's jobs on a cluster that have not ended.
    pub async fn queue(&self, cluster: Option<&str>) -> Result<Vec<String>, String> {
        let own = ["--noheader", "--all", "--me", "--format=%A"].map(String::from);
        let printed = call("squeue", on_cluster(cluster).chain(own)).await?;
        // With `--clusters`, a line that names the cluster comes first.
        let first_words = printed.lines().filter_map(|line| line.split_whitespace().next());
        Ok(first_words.filter(|word| is_job_id(word)).map(Into::into).collect())
    }

    pub async fn cancel(&self, jobs: &[SlurmJob]) {
        for cluster in clusters_of(jobs) {
            let there = jobs.iter().filter(|job| job.cluster == cluster);
            let ids: Vec<String> = there.map(|job| job.id.clone()).collect();
            let arguments = on_cluster(cluster.as_deref()).chain(ids.clone());
            if let Err(why) = call("scancel", arguments).await {
                tracing::warn!("Slurm jobs {} may still be queued: {why}", ids.join(", "));
            }
        }
    }

    /// How long ago the job last printed anything or began to run; `None` if it has not begun.
    pub fn silence(&self, job: &SlurmJob) -> Option<Duration> {
        fs::metadata(self.folder.join(&job.log)).ok()?.modified().ok()?.elapsed().ok()
    }

    /// The end of what the job printed.
    pub fn output(&self, job: &SlurmJob) -> String {
        let path = self.folder.join(&job.log);
        let read = || {
            let (mut file, mut tail) = (File::open(&path)?, Vec::new());
            file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(OUTPUT_BYTES)))?;
            file.read_to_end(&mut tail).map(|_| String::from_utf8_lossy(&tail).trim().to_owned())
        };
        match read() {
            Ok(text) if text.is_empty() => "it printed nothing".into(),
            Ok(text) => format!("it printed:\n{text}"),
            Err(_) => format!(
                "it left no output in {}; it was cancelled before it started, or the compute nodes \
                 do not see that folder",
                self.folder.display()
            ),
        }
    }

    pub fn remove_output(&self, job: &SlurmJob) {
        let _ = fs::remove_file(self.folder.join(&job.log));
    }

    /// So that a coordinator that is killed knows its jobs when it is started again.
    pub fn remember(&self, jobs: &[SlurmJob]) {
        let json = serde_json::to_string(jobs).expect("they are strings");
        if let Err(cause) = crate::store::write_private(&self.folder.join("jobs.json"), &json) {
            tracing::warn!("cannot record the Slurm jobs: {cause}");
        }
    }

    pub fn recorded_jobs(&self) -> Vec<SlurmJob> {
        let json = fs::read(self.folder.join("jobs.json")).unwrap_or_default();
        serde_json::from_slice(&json).unwrap_or_default()
    }
}

pub(super) fn clusters_of(jobs: &[SlurmJob]) -> BTreeSet<Option<String>> {
    jobs.iter().map(|job| job.cluster.clone()).collect()
}

fn on_cluster(cluster: Option<&str>) -> impl Iterator<Item = String> + use<> {
    cluster.map(|name| format!("--clusters={name}")).into_iter()
}

fn is_job_id(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether the same job may be accepted later, by what `sbatch` said of it.
pub(super) fn is_passing(refusal: &str) -> bool {
    let refusal = refusal.to_lowercase();
    PASSING_REFUSALS.iter().any(|words| refusal.contains(words))
}

async fn call(
    program: &str,
    arguments: impl IntoIterator<Item = impl AsRef<OsStr>>,
) -> Result<String, String> {
    let mut command = tokio::process::Command::new(program);
    // In a group of its own, or Ctrl-C could kill sbatch between making a job and naming it.
    command.args(arguments).stdin(Stdio::null()).process_group(0).kill_on_drop(true);
    for (name, _) in std::env::vars_os() {
        if WITHHELD_VARIABLES.iter().any(|start| name.as_bytes().starts_with(start.as_bytes())) {
            command.env_remove(name);
        }
    }
    let output = tokio::time::timeout(TIMEOUT, command.output()).await;
    let output = output.map_err(|_| format!("{program} did not answer"))?;
    let output = output.map_err(|cause| format!("cannot run {program}: {cause}"))?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(format!("{program} failed ({}): {}", output.status, said.trim()));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// `exec` lets Slurm's SIGTERM reach the node itself.
fn script(worker: &[OsString]) -> Vec<u8> {
    let mut script = b"#!/bin/sh\nexec".to_vec();
    for word in worker {
        let pieces: Vec<&[u8]> = word.as_bytes().split(|&byte| byte == b'\'').collect();
        script.extend([b" '", &pieces.join(&b"'\\''"[..])[..], b"'"].concat());
    }
    script.push(b'\n');
    script
}

/// A path as `--output` must be given it. Slurm expands `%`, unless the name has a backslash, in
/// which case it only unescapes.
fn literal_pattern(path: &Path) -> OsString {
    let path = path.as_os_str().as_bytes();
    let special = if path.contains(&b'\\') { b'\\' } else { b'%' };
    let doubled =
        path.iter().flat_map(|&byte| std::iter::repeat_n(byte, 1 + usize::from(byte == special)));
    OsString::from_vec(doubled.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_word_of_the_script_stays_text() {
        let words = ["two words", "it's", "\"$HOME\" `id` $(id)", "a\\b;*", "line\nbreak", ""];
        let worker: Vec<OsString> =
            ["printf", "<%s>"].iter().chain(&words).map(Into::into).collect();
        let script = OsString::from_vec(script(&worker));
        let output = std::process::Command::new("sh").arg("-c").arg(script).output().unwrap();
        let expected: String = words.iter().map(|word| format!("<{word}>")).collect();
        assert_eq!(String::from_utf8(output.stdout).unwrap(), expected);
    }

    #[test]
    fn a_job_keeps_the_name_of_its_cluster() {
        let read =
            |printed| SlurmJob::announced(printed, String::new()).map(|it| (it.id, it.cluster));
        assert_eq!(read("welcome; mind the quota\n17\n"), Some(("17".into(), None)));
        assert_eq!(read("17;north\n\n"), Some(("17".into(), Some("north".into()))));
        assert_eq!(read("no job; try later\n"), None);
    }

    #[test]
    fn a_limit_on_one_job_is_no_passing_refusal() {
        let policy = "Batch job submission failed: Job violates accounting/QOS policy \
                      (job submit limit, user's size and/or time limits)";
        assert!(is_passing(&format!("sbatch: error: QOSMaxSubmitJobPerUserLimit\n{policy}")));
        assert!(!is_passing(&format!("sbatch: error: QOSMaxWallDurationPerJobLimit\n{policy}")));
        assert!(!is_passing("sbatch: error: invalid partition specified: long"));
    }

    #[test]
    fn an_output_path_is_no_pattern() {
        assert_eq!(literal_pattern("/a/100%j/log".as_ref()), "/a/100%%j/log");
        assert_eq!(literal_pattern("/a\\b/%j".as_ref()), "/a\\\\b/%j");
    }
}
