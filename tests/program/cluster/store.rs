//! The store, through the commands that use it.

use std::path::{Path, PathBuf};

use super::*;
use crate::sandbox::{assert_close, example, project_file, value};

const STORE: [&str; 2] = ["--store", "store"];

impl Site {
    fn in_store(&self, args: &[&str]) -> Outcome {
        self.call(&[args, &STORE].concat())
    }

    fn study(&self) -> Value {
        self.json(&[&["run"][..], &STUDY, &STORE].concat())
    }
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

fn zero_the_second_half(file: &Path) {
    let mut bytes = std::fs::read(file).unwrap();
    let half = bytes.len() / 2;
    bytes[half..].fill(0);
    std::fs::write(file, bytes).unwrap();
}

#[test]
fn damage_anywhere_costs_only_work() {
    let site = Site::new();
    let expected = site.study()["points"].take();
    for damaged in ["values", "index", "runs"] {
        site.in_store(&["store", "verify"]).exits(0);
        files(&site.path("store").join(damaged)).iter().for_each(|file| zero_the_second_half(file));
        site.in_store(&["store", "verify"]).exits(1).says("error");
        assert_eq!(site.study()["points"], expected, "after damage to {damaged}");
    }
}

#[test]
fn damage_is_found_without_being_looked_for() {
    let site = Site::new();
    let chains = ["run", "chains.pw", "--cut-phases"];
    let expected = site.json(&[&chains[..], &STORE].concat())["points"].take();
    files(&site.path("store")).iter().for_each(|file| zero_the_second_half(file));
    let again = site.json(&[&chains[..], &STORE].concat());
    assert!(again["points"] == expected && again["tasks"]["computed"] != 0);

    let _processes = (site.serve(&[]), site.node("node", &[]));
    let run = site.submit(&chains[1..]);
    site.results(&run);
    zero_the_second_half(&site.path(&format!("store/runs/{run}.outcome")));
    site.in_store(&["results", &run]).exits(1).says("damaged");
    assert_eq!(site.results(&run)["points"], expected);
}

#[test]
fn a_write_that_fails_is_a_clear_error_and_loses_nothing() {
    let site = Site::new();
    let earlier = site.json(&[&["run", &example("branching")][..], &STORE].concat());
    // No file may grow past 520 KiB, so a write fails inside sled, and no check of free space helps.
    let limited = ["sh", "-c", "trap '' XFSZ; ulimit -f 1040; exec \"$@\"", "sh"];
    let sweep = ["run", &example("branching"), "--sweep", "p=0.001..0.7 step 0.001"];
    let command = site.wrapped(&limited, &[&sweep[..], &STORE].concat());
    Background::of(command).finish().exits(1).says("is full");

    site.in_store(&["store", "verify"]).exits(0);
    assert_eq!(
        site.json(&[&["results", earlier["run"].as_str().unwrap()][..], &STORE].concat()),
        earlier
    );
    assert_eq!(
        site.json(&[&["run", &example("branching")][..], &STORE].concat())["tasks"]["computed"],
        0
    );
    let [again, undisturbed] = [&STORE[..], &[]].map(|store| site.json(&[&sweep, store].concat()));
    assert!(again["points"] == undisturbed["points"] && again["tasks"]["cached"] != 0);
}

#[test]
fn a_second_local_run_gets_by_and_none_resumes_a_killed_one() {
    let site = Site::new();
    let endless = site.start(&[&["run", "--threads=1"][..], &ENDLESS, &STORE].concat());
    // `status` holds the lock for an instant, which could send this run to a temporary store.
    eventually("its request", || std::fs::read_dir(site.path("store/runs")).ok()?.next()?.ok());
    let status = || site.in_store(&["status", "--format=json"]).stdout;
    eventually("the run", || status().contains("\"running\"").then_some(()));
    let beside = site.in_store(&["run", "chains.pw", "-q", "--format=json"]).exits(0);
    let results = beside.says("warning").says("temporary store").json();
    let looked_up = ["results", results["run"].as_str().unwrap(), "--format=json"];
    assert_eq!(site.in_store(&looked_up).exits(0).json()["points"], results["points"]);
    drop(endless);

    site.in_store(&["run", "chains.pw", "--threads=1"]).exits(0);
    let _coordinator = site.serve(&[]);
    let runs = site.status()["runs"].take();
    assert_eq!([0, 1, 2].map(|run| &runs[run]["state"]), ["done", "done", "interrupted"]);
}

#[test]
fn a_store_has_one_writer_though_its_lock_is_not_seen() {
    let site = Site::new();
    let coordinator = site.serve(&[]);
    // As on another machine: the next process locks a file of its own.
    std::fs::remove_file(site.path("store/lock")).unwrap();
    site.in_store(&["run", "chains.pw"])
        .exits(0)
        .says("another process has the store store (process");
    coordinator.signal(libc::SIGKILL);
    coordinator.finish();
    site.in_store(&["store", "verify"]).exits(0);
}

#[test]
fn runs_are_exported_and_pruned() {
    let site = Site::new();
    let results = site.study();
    let exported = site.in_store(&["store", "export"]).exits(0).json();
    assert_eq!(exported["runs"][0]["results"]["points"], results["points"]);
    assert!(exported["runs"][0]["request"].to_string().contains("transition wear_a"));
    site.in_store(&["store", "export", "0"]).exits(2).says("no run");

    site.in_store(&["store", "prune", "--older-than", "30"]).exits(2).says("unit");
    site.in_store(&["store", "prune", "--older-than", "1h", "--max-size", "1G"]).exits(0);
    assert_eq!(site.study()["tasks"]["computed"], 0);
    let pruned = site.json(&["store", "prune", "--older-than", "0", "--store", "store"]);
    assert_eq!(
        (&pruned["runs"], &pruned["task_results"]),
        (&2.into(), &results["tasks"]["computed"])
    );
    assert_eq!(site.study()["tasks"], results["tasks"]);
}

#[test]
fn the_default_store_keeps_under_its_cap() {
    let site = Site::new();
    let size = || {
        files(&site.path("cache")).iter().map(|file| file.metadata().unwrap().len()).sum::<u64>()
    };
    let run = |cap: &str| {
        let mut command = site.command(&[&["run"][..], &STUDY].concat());
        command.env("PHASEWORK_CACHE_SIZE", cap);
        Background::of(command).finish().exits(0);
    };
    run("1G");
    let cap = size() / 2;
    run(&cap.to_string());
    assert!(size() <= cap, "{} > {cap}", size());
}

#[test]
fn a_newer_store_is_refused_by_name() {
    let site = Site::new();
    site.write("store/phasework-store", "format 99\n");
    for command in
        [&["run", "chains.pw"][..], &["status"], &["store", "prune"], &["serve", "--access=a"]]
    {
        site.in_store(command).exits(2).says("format 99");
    }
}

/// `tests/stores/make` says what is in it.
#[test]
fn a_store_of_format_1_is_read_and_resumed() {
    let (site, fixture) = (Site::new(), project_file("tests/stores/format-1"));
    for file in files(&fixture) {
        let name = Path::new("store").join(file.strip_prefix(&fixture).unwrap());
        site.write(name.to_str().unwrap(), std::fs::read(&file).unwrap());
    }
    let runs = site.json(&["status", "--store", "store"])["runs"].take();
    let run = |state: &str| {
        let found = runs.as_array().unwrap().iter().find(|run| run["state"] == state);
        found.unwrap()["run"].as_str().unwrap()
    };
    let second_up = |results: &Value| value(&results["points"][0], "enters_second_up");
    let stored = site.json(&["results", run("done"), "--store", "store"]);
    assert_close(second_up(&stored), 0.8 * (-0.01_f64).exp(), 1e-8);
    // That release did not record how a value was found, and nothing is guessed.
    let measure = stored["points"][0]["measures"]["enters_second_up"].as_object().unwrap();
    assert!(!measure.contains_key("solved_by") && !measure.contains_key("error_kind"));
    let table = site.in_store(&["results", run("done")]).exits(0).stdout;
    assert!(table.contains("Solved numerically: ± bounds or estimates the error.\n"), "{table}");
    let passed_on = site.in_store(&["results", run("done"), "--intermediate"]).exits(0).stdout;
    assert!(passed_on.contains("0.7920398"), "{passed_on}");
    site.in_store(&["results", run("done"), "--report", "report.html"]).exits(0);
    site.in_store(&["results", run("cancelled")]).exits(1).says("cancelled");
    assert!(site.json(&["store", "verify", "--store", "store"])["task_results"].as_u64() > Some(0));

    let _processes = (site.serve(&[]), site.node("node", &[]));
    let resumed = site.results(run("interrupted"));
    assert_close(second_up(&resumed), 0.5 * (-0.01_f64).exp(), 1e-8);
}
