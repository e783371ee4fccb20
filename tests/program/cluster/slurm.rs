//! Slurm's commands are stood in for by scripts here; `privileged` has the real thing.

use std::os::unix::fs::PermissionsExt;

use super::*;

/// Every job goes to the cluster `north`, and the default cluster has none. A job is a file under `queue` that holds its process's id for as long as that lives.
const SBATCH: &str = r#"#!/bin/sh
cd "$(dirname "$0")"
printf '%s\n' "$@" >> arguments
[ -e refusal ] && cat refusal >&2 && exit 1
env | grep ^SLURM_ >> arguments
for word; do case $word in --output=*) output=${word#--output=};; esac; script=$word; done
cat "$script" >> arguments
[ -e broken ] && script=./broken
: > queue/$$
(SLURM_JOB_ID=$$ sh "$script" & echo $! > queue/$$; wait; rm queue/$$) > "$output" 2>&1 < /dev/null &
until [ -s queue/$$ ] || [ ! -e queue/$$ ]; do sleep 0.01; done
echo "$$;north"
"#;
const SQUEUE: &str = r#"#!/bin/sh
cd "$(dirname "$0")"
[ -e no_queue ] && echo 'slurm_load_jobs error: Unexpected message received' >&2 && exit 1
if [ "$1" = --clusters=north ]; then echo 'CLUSTER: north'; ls queue; fi
"#;
const SCANCEL: &str = r#"#!/bin/sh
[ "$1" = --clusters=north ] && shift || exit 1
for job; do kill $(cat "$(dirname "$0")/queue/$job") || true; done
"#;

const TWO_JOBS: [&str; 4] = ["--slurm", "2", "--listen", "127.0.0.1"];

/// A name that a careless job script would take for shell.
pub(super) const ODD_FOLDER: &str = "it's \"$(odd)\" here";

fn site_with_slurm() -> Site {
    let site = Site::new();
    for (name, script) in [("sbatch", SBATCH), ("squeue", SQUEUE), ("scancel", SCANCEL)] {
        // By another process: a file that any thread of this one has open cannot be executed.
        site.write(&format!("slurm/{name}.text"), script);
        let path = site.path(&format!("slurm/{name}"));
        assert!(
            Command::new("cp")
                .arg(path.with_extension("text"))
                .arg(&path)
                .status()
                .unwrap()
                .success()
        );
        std::fs::set_permissions(path, PermissionsExt::from_mode(0o755)).unwrap();
    }
    std::fs::create_dir(site.path("slurm/queue")).unwrap();
    site
}

fn with_slurm(site: &Site, args: &[&str]) -> Command {
    let mut command = site.command(&[args, &TWO_JOBS].concat());
    command.env("PATH", format!("{}:/usr/bin:/bin", site.path("slurm").display()));
    command
}

#[track_caller]
fn await_jobs(site: &Site, count: usize) {
    let queued = || std::fs::read_dir(site.path("slurm/queue")).unwrap().count();
    eventually("the number of jobs", || (queued() == count).then_some(()));
}

#[test]
fn a_run_gets_its_workers_and_gives_them_back() {
    let site = site_with_slurm();
    site.write(&format!("{ODD_FOLDER}/chains.pw"), CHAINS);
    let run = ["run", "--format=json", "--threads=1", "--sbatch-arg", "--comment=two words"];
    let mut command = with_slurm(&site, &[&run[..], &STUDY].concat());
    command.current_dir(site.path(ODD_FOLDER));
    assert_eq!(Background::of(command).finish().exits(0).json()["points"], site.undisturbed());
    await_jobs(&site, 0);
    assert_eq!(site.read("slurm/arguments").matches("\n--comment=two words\n").count(), 2);
    assert_eq!(std::fs::read_dir(site.path(ODD_FOLDER)).unwrap().count(), 1, "nothing is left");
}

#[test]
fn ctrl_c_cancels_the_jobs() {
    let site = site_with_slurm();
    let run = Background::of(with_slurm(&site, &[&["run", "--threads=1"][..], &ENDLESS].concat()));
    await_jobs(&site, 2);
    run.signal(libc::SIGINT);
    run.finish().says("cancelled");
    await_jobs(&site, 0);
}

#[test]
fn a_job_that_always_fails_ends_the_run_with_its_output() {
    let site = site_with_slurm();
    site.write("slurm/broken", "echo module not found; exit 1");
    let outcome = Background::of(with_slurm(&site, &["run", "chains.pw"])).finish();
    outcome.exits(1).says("trying again").says("keep failing").says("module not found");
}

#[test]
fn a_coordinator_has_workers_only_while_there_is_work() {
    let site = site_with_slurm();
    let serve = [&SERVE[..], &["--idle=200ms", "--lease=1s"]].concat();
    let coordinator = Background::of(with_slurm(&site, &serve));
    coordinator.line_with("coordinator ready");
    assert!(!site.path("slurm/arguments").exists());
    for _ in 0..2 {
        let run = site.submit(&["chains.pw"]);
        assert_eq!(site.results(&run)["tasks"]["cached"], 0);
        await_jobs(&site, 0);
    }
    assert!(site.status()["nodes"].as_array().unwrap().iter().all(|node| node["job"].is_string()));
    let token = phasework_proto::Access::read(&site.path("access.toml")).unwrap().token;
    assert!(!(site.read("slurm/arguments") + &coordinator.log()).contains(&token));
}

#[test]
fn a_passing_refusal_is_waited_out() {
    let site = site_with_slurm();
    site.write("slurm/refusal", "sbatch: error: QOSMaxSubmitJobPerUserLimit");
    let mut serve = with_slurm(&site, &SERVE);
    serve.env("SLURM_MEM_PER_NODE", "1").env("SLURM_CONF", "kept");
    let coordinator = Background::of(serve);
    coordinator.line_with("coordinator ready");
    let run = site.submit(&["chains.pw"]);
    // Four refusals of any other kind fail the run.
    let asked = || std::fs::read_to_string(site.path("slurm/arguments")).unwrap_or_default();
    eventually("five refusals", || (asked().matches("--parsable").count() >= 5).then_some(()));
    assert!(site.status()["notices"][0].as_str().unwrap().contains("QOSMaxSubmitJobPerUserLimit"));
    std::fs::remove_file(site.path("slurm/refusal")).unwrap();
    assert!(site.results(&run)["points"][0]["measures"].is_object());
    assert!(asked().contains("SLURM_CONF=kept") && !asked().contains("SLURM_MEM_PER_NODE"));
    coordinator.signal(libc::SIGTERM);
    coordinator.finish();
    await_jobs(&site, 0);
}

#[test]
fn jobs_are_replaced_while_squeue_fails() {
    let site = site_with_slurm();
    site.write("slurm/no_queue", "");
    let coordinator = Background::of(with_slurm(&site, &[&SERVE[..], &["--idle=200ms"]].concat()));
    coordinator.line_with("coordinator ready");
    // More rounds than it may have jobs.
    for _ in 0..3 {
        site.results(&site.submit(&["chains.pw"]));
        await_jobs(&site, 0);
    }
    coordinator.line_with("squeue failed");
}
