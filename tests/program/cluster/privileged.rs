//! Tests that need root, or Slurm. `.ci/cluster` runs them.

use super::slurm::ODD_FOLDER;
use super::*;

/// Long enough to be disturbed.
const LONG_STUDY: [&str; 6] = [STUDY[0], STUDY[1], STUDY[2], STUDY[3], "--set", "rounds=50"];

#[track_caller]
fn system(words: &[&str]) -> String {
    let output = Command::new(words[0]).args(&words[1..]).output().unwrap();
    assert!(output.status.success(), "{words:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Runs a command when dropped.
struct Undo(Vec<String>);

impl Undo {
    fn by(words: &[&str]) -> Self {
        Self(words.iter().map(|&word| word.into()).collect())
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        let _ = Command::new(&self.0[0]).args(&self.0[1..]).status();
    }
}

fn undisturbed_long_study(site: &Site) -> Value {
    site.json(&[&["run", "--store", "undisturbed"][..], &LONG_STUDY].concat())["points"].take()
}

/// Gives the log of a run on two Slurm jobs, of which so many are cancelled midway.
fn run_on_slurm(cancelled: usize) -> String {
    let site = Site::new();
    let folder = format!("{ODD_FOLDER} 100%j");
    site.write(&format!("{folder}/chains.pw"), CHAINS);
    let name = format!("--name=phasework-test-{}", std::process::id());
    let named = name.replace("--name", "--sbatch-arg=--job-name");
    let flags = ["run", "--format=json", "--slurm=2", "--listen=127.0.0.1", "-vvv", &named];
    let mut command = site.command(&[&flags[..], &LONG_STUDY].concat());
    command.current_dir(site.path(&folder));
    let run = Background::of(command);

    run.line_with("stored");
    // Held still, so that the run cannot end before its jobs do.
    run.signal(libc::SIGSTOP);
    let jobs = system(&["squeue", "--noheader", "--sort=i", "--format=%A", &name]);
    jobs.lines().take(cancelled).for_each(|job| _ = system(&["scancel", job]));
    run.signal(libc::SIGCONT);

    let outcome = run.finish().exits(0);
    assert_eq!(outcome.json()["points"], undisturbed_long_study(&site));
    eventually("an empty queue", || {
        system(&["squeue", "--noheader", &name]).is_empty().then_some(())
    });
    outcome.stderr
}

#[test]
#[ignore = "needs Slurm: see .ci/cluster"]
fn a_run_on_slurm_outlives_a_cancelled_job() {
    run_on_slurm(1);
    assert!(run_on_slurm(2).matches("Slurm job submitted").count() > 2, "jobs are replaced");
}

#[test]
#[ignore = "needs Slurm: see .ci/cluster"]
fn failing_slurm_jobs_show_their_output() {
    let site = Site::new();
    let folder = format!("{ODD_FOLDER} 100%j");
    site.write(&format!("{folder}/chains.pw"), CHAINS);
    // The advertised port is another coordinator's, whose certificate each worker refuses.
    let _other = site.serve(&[]);
    let other = phasework_proto::Access::read(&site.path("access.toml")).unwrap().address;
    let flags = ["--slurm=1", "--listen=127.0.0.1", "--advertise", &other];
    let mut command = site.command(&[&["run", "chains.pw"][..], &flags].concat());
    command.current_dir(site.path(&folder));
    Background::of(command).finish().exits(1).says("keep failing").says("certificate");
    let refused =
        ["run", "chains.pw", "--slurm=1", "--listen=127.0.0.1", "--sbatch-arg=--partition=none"];
    site.call(&refused).exits(1).says("partition");
}

#[test]
#[ignore = "needs root: see .ci/cluster"]
fn a_node_is_cut_off_and_comes_back() {
    let site = Site::new();
    let [near, far] =
        ["near", "far"].map(|side| format!("phasework-{side}-{}", std::process::id()));
    let _namespaces = [&near, &far].map(|name| {
        system(&["ip", "netns", "add", name]);
        Undo::by(&["ip", "netns", "delete", name])
    });
    let ip = |namespace: &str, words: &str| {
        system(&["ip", "-n", namespace].into_iter().chain(words.split(' ')).collect::<Vec<_>>())
    };
    ip(&near, &format!("link add cable type veth peer name cable netns {far}"));
    for (namespace, address) in [(&near, "10.99.0.1/24"), (&far, "10.99.0.2/24")] {
        ip(namespace, &format!("address add {address} dev cable"));
        ip(namespace, "link set cable up");
        ip(namespace, "link set lo up");
    }
    let start = |namespace: &str, args: &[&str]| {
        let args = [args, &ACCESS, &LOG].concat();
        Background::of(site.wrapped(&["ip", "netns", "exec", namespace], &args))
    };
    let coordinator = start(&near, &["serve", "--store=store", "--listen=10.99.0.1", "--lease=1s"]);
    coordinator.line_with("coordinator ready");
    let far_node = start(&far, &["node", "--threads=1", "--name=far"]);
    let run = [&["run", "--format=json"][..], &LONG_STUDY].concat();
    let far_client = start(&far, &run);

    far_node.line_with("task solved");
    ip(&near, "link set cable down");
    coordinator.line_with("node lost");
    let near_node = start(&near, &["node", "--threads=1", "--name=near"]);
    coordinator.line_with("run done");
    far_node.line_with("trying again");
    ip(&near, "link set cable up");

    let expected = undisturbed_long_study(&site);
    assert_eq!(far_client.finish().exits(0).json()["points"], expected);
    drop(near_node);
    let again = start(&near, &[&run[..], &["--no-cache"]].concat());
    assert_eq!(again.finish().exits(0).json()["points"], expected);
    assert_each_once(logged_tasks(&coordinator.log(), "stored"));
}

#[test]
#[ignore = "needs root: see .ci/cluster"]
fn a_full_disk_fails_a_run_and_a_restart_finishes_it() {
    let site = Site::new();
    let disk = site.path("store").to_str().unwrap().to_owned();
    std::fs::create_dir(&disk).unwrap();
    system(&["mount", "-t", "tmpfs", "-o", "size=6M", "tmpfs", &disk]);
    let _mount = Undo::by(&["umount", "--lazy", &disk]);
    let (coordinator, node) = (site.serve(&[]), site.node("node", &[]));

    let run = site.submit(&LONG_STUDY);
    let outcome = site.ask(&["results", &run, "--wait"]).exits(1);
    assert!((outcome.stdout + &outcome.stderr).contains("is full"));
    site.ask(&["status"]).exits(0).says("is full");
    let first_log = coordinator.log();
    drop(coordinator);

    system(&["mount", "-o", "remount,size=200M", &disk]);
    let coordinator = site.serve(&[]);
    assert_eq!(site.results(&run)["points"], undisturbed_long_study(&site));
    assert_each_once(logged_tasks(&(first_log + &coordinator.log()), "stored"));
    drop((coordinator, node));
    site.call(&["store", "verify", "--store", "store"]).exits(0);
}
