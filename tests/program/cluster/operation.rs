//! A cluster with nothing wrong in it.

use std::os::unix::fs::PermissionsExt;

use super::*;
use crate::sandbox::example;

#[test]
fn two_nodes_share_the_work_and_give_the_local_digits() {
    let site = Site::new();
    let _processes = (site.serve(&[]), site.node("first", &[]), site.node("second", &[]));
    let model = example("maintenance");
    let local = site.json(&["run", &model, "--study", "policy"]);
    let remote = || site.json(&[&["run", &model, "--study", "policy"][..], &ACCESS].concat());
    let (first, again) = (remote(), remote());
    assert!(first["points"] == local["points"] && again["points"] == local["points"]);
    assert_eq!((&first["tasks"], &again["tasks"]["computed"]), (&local["tasks"], &0.into()));

    let run = site.submit(&STUDY);
    assert_eq!(site.results(&run)["points"], site.undisturbed());
    let status = site.status();
    let nodes = status["nodes"].as_array().unwrap();
    assert!(nodes.len() == 2 && nodes.iter().all(|node| node["computed"].as_u64() > Some(0)));
    let table = site.ask(&["status", &run]).exits(0).stdout;
    assert!(["done", "4/4", "first", "second"].iter().all(|word| table.contains(word)), "{table}");
}

#[test]
fn a_submitted_pair_of_files_and_its_labels_need_the_files_no_more() {
    let site = Site::new();
    for name in ["workshop.net", "workshop.def"] {
        std::fs::copy(crate::imports::net(name), site.path(name)).unwrap();
    }
    site.write("points.csv", "tag,lambda\nPT-101,0.5\nPT-102,1\n");
    let call = ["workshop.def", "--only", "idle", "--points", "points.csv"];
    let local = site.json(&[&["run"][..], &call].concat());
    let _coordinator = site.serve(&[]);
    let run = site.submit(&call);
    for name in ["workshop.net", "workshop.def", "points.csv"] {
        std::fs::remove_file(site.path(name)).unwrap();
    }
    let _node = site.node("only", &[]);
    let points = site.results(&run)["points"].take();
    assert_eq!((&points, &points[1]["labels"]["tag"]), (&local["points"], &"PT-102".into()));
}

#[test]
fn a_stopped_coordinator_keeps_its_access_file_and_its_runs() {
    let site = Site::new();
    let coordinator = site.serve(&[]);
    let (access, run) = (site.read("access.toml"), site.submit(&STUDY));
    assert!(access.contains("127.0.0.1:"));
    for file in ["access.toml", "access.toml.key"] {
        assert_eq!(site.path(file).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    eventually("a reason", || {
        site.ask(&["status"]).stdout.contains("no node is connected").then_some(())
    });
    site.ask(&["results", &run]).exits(1).says("not finished");
    site.call(&["cancel", &run, "--store", "store"]).exits(3).says("another process");
    coordinator.signal(libc::SIGTERM);
    coordinator.finish().exits(0);

    site.ask(&["status"]).exits(3).says("cannot reach");
    site.call(&["results", &run, "--wait", "--store", "store"]).exits(1).says("interrupted");
    let early = site.start(&[&["results", &run, "--wait", "--format=json"][..], &ACCESS].concat());
    let _processes = (site.serve(&[]), site.node("late", &[]));
    assert_eq!(site.read("access.toml"), access);
    let results = early.finish().exits(0).json();
    assert_eq!(results["points"], site.undisturbed());
    assert_eq!(site.json(&["results", &run, "--store", "store"]), results);
}

#[test]
fn cancel_and_ctrl_c_stop_the_solver() {
    let site = Site::new();
    let _processes = (site.serve(&[]), site.node("only", &[]));
    let run = site.submit(&ENDLESS);
    site.await_node("only", |node| node["running"] == 1);
    site.ask(&["cancel", &run]).exits(0).says("is cancelled");
    site.ask(&["results", &run]).exits(1).says("cancelled");

    // The node has one thread, so each of these starts only if the last has really stopped.
    let client = site.start(&[&["run"][..], &ENDLESS, &ACCESS].concat());
    site.await_node("only", |node| node["running"] == 1);
    client.signal(libc::SIGINT);
    client.finish().says("cancelled");
    site.ask(&["run", &example("branching")]).exits(0);
    let runs = site.status()["runs"].take();
    assert_eq!([0, 1, 2].map(|run| &runs[run]["state"]), ["done", "cancelled", "cancelled"]);
}

#[test]
fn status_says_whose_study_it_is_and_cancel_takes_several() {
    let site = Site::new();
    let _coordinator = site.serve(&[]);
    let mut submit = site.command(&[&["submit"][..], &STUDY, &ACCESS].concat());
    submit.env("USER", "operator");
    let mut runs = vec![Background::of(submit).finish().exits(0).stdout.trim().to_owned()];
    let listed = site.status()["runs"][0].take();
    assert!(listed["submitter"].as_str().unwrap().starts_with("operator@"), "{listed}");
    assert_eq!(listed["study"], "over wear");

    runs.extend((0..11).map(|_| site.submit(&["chains.pw"])));
    let cancel = ["cancel", "00000000"].into_iter().chain(runs.iter().map(String::as_str));
    site.ask(&cancel.collect::<Vec<_>>()).exits(2).says("there is no run `00000000`");
    let (recent, all) = (site.ask(&["status"]).stdout, site.ask(&["status", "--all"]).stdout);
    assert!(recent.contains("and 2 older runs") && !recent.contains(&runs[0]), "{recent}");
    assert!(all.matches("cancelled").count() == 12 && all.contains("operator@"), "{all}");
}

#[test]
fn a_drained_node_delivers_all_that_it_began() {
    let site = Site::new();
    let (_coordinator, leaving) = (site.serve(&[]), site.node("leaving", &[]));
    let run = site.submit(&STUDY);
    leaving.line_with("task solved");
    leaving.signal(libc::SIGTERM);
    let log = leaving.finish().exits(0).stderr;
    let left = site.await_node("leaving", |node| node["state"] == "left");
    assert_eq!(left["computed"], logged_tasks(&log, "task solved").len());

    let staying = site.node("staying", &[]);
    assert_eq!(site.results(&run)["points"], site.undisturbed());
    assert_each_once(logged_tasks(&(log + &staying.log()), "task solved"));
}

#[test]
fn a_draining_node_keeps_its_task_until_ctrl_c_hands_it_back() {
    let site = Site::new();
    let (_coordinator, node) = (site.serve(&[]), site.node("first", &[]));
    site.submit(&ENDLESS);
    // The coordinator counts a task as running before the node has read it.
    node.line_with("begun");
    node.signal(libc::SIGTERM);
    site.await_node("first", |node| node["state"] == "draining" && node["running"] == 1);
    node.signal(libc::SIGINT);
    node.finish().exits(0);
    site.await_node("first", |node| node["state"] == "left");
    let _second = site.node("second", &[]);
    site.await_node("second", |node| node["running"] == 1);
}

#[test]
fn nodes_leave_when_idle_or_forsaken() {
    let site = Site::new();
    let coordinator = site.serve(&["--lease=500ms"]);
    site.node("idle", &["--idle=100ms"]).finish().exits(0);
    let forsaken = site.node("forsaken", &["--patience=100ms"]);
    drop(coordinator);
    forsaken.finish().exits(3).says("cannot reach");
}

#[test]
fn wrong_calls_are_told_what_is_wrong() {
    let site = Site::new();
    site.call(&["serve", "--store", "store", "--access", "chains.pw"])
        .exits(2)
        .says("not an access");
    assert_eq!(site.read("chains.pw"), CHAINS);
    site.call(&[&SERVE[..], &["--advertise", "0.0.0.0"]].concat()).exits(2).says("can dial");
    site.call(&["status", "--store", "nowhere"]).exits(2).says("no store");
    site.ask(&["status"]).exits(2).says("access.toml");
    let _coordinator = site.serve(&["--listen", "127.0.0.1", "--advertise", "localhost"]);
    assert!(site.read("access.toml").contains("\"localhost:"));
    for command in ["status", "cancel", "results"] {
        site.ask(&[command, "../../chains.pw"]).exits(2).says("no run");
    }
}

#[test]
fn a_seed_gives_the_same_digits_on_one_thread_on_two_and_on_three_nodes() {
    let site = Site::new();
    let _processes = (site.serve(&[]), ["a", "b", "c"].map(|name| site.node(name, &[])));
    eventually("three nodes", || (site.status()["nodes"].as_array()?.len() == 3).then_some(()));
    let model = example("many_cells");
    let solve = |flags: &[&str]| {
        let call = ["run", &model, "--set", "cells=6", "--precision", "0.02", "--no-cache"];
        site.json(&[&call, &["--decompose"][..], flags].concat())["points"].take()
    };
    let alone = solve(&["--threads", "1"]);
    assert_eq!(alone[0]["measures"]["refused"]["method"], "simulation");
    assert_eq!(solve(&["--threads", "2"]), alone);
    assert_eq!(solve(&ACCESS), alone);
    assert_ne!(solve(&["--seed", "2"]), alone);
}
