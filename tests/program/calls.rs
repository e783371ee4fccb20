//! Wrong calls, exit codes, the files that commands write, and the small commands.

use crate::output::{UNIT, with_unit};
use crate::sandbox::{Sandbox, assert_close, project_file, value};

#[test]
fn a_flag_out_of_range_is_named() {
    let sandbox = with_unit();
    for (flag, wrong) in [
        ("--tolerance", "0"),
        ("--tolerance", "nan"),
        ("--tolerance", "-0.1"),
        ("--confidence", "95"),
        ("--precision", "0,01"),
        ("--replications", "0"),
        ("--max-replications", "2.5"),
        ("--max-states", "1e30"),
        ("--step", "inf"),
        ("--horizon", "-1"),
        ("--seed", "x"),
        ("--engine", "fast"),
        ("--threads", "0"),
        ("--format", "dot"),
    ] {
        let outcome = sandbox.call(&["run", "unit.pw", flag, wrong]).exits(2).says(flag);
        assert_eq!(outcome.stdout, "");
    }
}

#[test]
fn a_mistake_shows_its_place_under_every_command() {
    let sandbox = Sandbox::new();
    sandbox.write("unit.pw", UNIT.replace("rate mu", "rate muu"));
    for command in [
        &["run"][..],
        &["run", "--study", "crew"],
        &["check"],
        &["plan"],
        &["convert", "--to", "dot"],
        &["submit", "--access", "absent.toml"],
    ] {
        let outcome = sandbox.call(&[command, &["unit.pw"]].concat()).exits(2);
        assert_eq!(outcome.says("unit.pw:5:").says("`mu`").stdout, "");
    }
    sandbox.call(&["run", "absent.pw"]).exits(2).says("absent.pw");
    sandbox.call(&["results", "12345678"]).exits(2);
}

#[test]
fn check_and_run_warn_and_still_succeed() {
    let sandbox = Sandbox::new();
    sandbox.write("unit.pw", format!("{UNIT} param spare = 2"));
    let outcome = sandbox.call(&["check", "unit.pw"]).exits(0).says("warning").says("`spare`");
    assert!(outcome.stdout.contains("2 places, 2 transitions"), "{outcome:?}");
    sandbox
        .call(&["run", "unit.pw", "--sweep", "spare=1,2"])
        .exits(0)
        .says("`spare` is never used");
}

#[test]
fn a_newcomers_call_is_led_to_the_right_one() {
    let sandbox = with_unit();
    sandbox.write("silent.pw", "place up = 1  transition fail: up -> none rate 1");
    sandbox.call(&["run", "unit.pw"]).exits(0);
    for (call, code, advice) in [
        (&["unit.pw"][..], 2, "phasework run MODEL"),
        (&["solve", "unit.pw"], 2, "phasework run MODEL"),
        (&["run", "unit"], 2, "did you mean unit.pw?"),
        (&["run", "unit.pw", "--report", "out.PDF"], 2, "out.html"),
        (&["plan", "unit.pw", "--report", "out.svg"], 2, "out.html"),
        (&["results", "12345678"], 2, "--access"),
        (&["run", "silent.pw"], 0, "no measures"),
        (&["run", "unit.pw", "--step", "1"], 0, "--step has no effect"),
    ] {
        sandbox.call(call).exits(code).says(advice);
    }
}

#[test]
fn check_looks_beyond_the_first_point() {
    let sandbox = with_unit();
    sandbox.call(&["check", "unit.pw", "--sweep", "mu=1,2,-3"]).exits(2).says("(mu=-3)");
    let checked = |sweep| sandbox.call(&["check", "unit.pw", "--sweep", sweep]).exits(0).stdout;
    assert!(checked("mu=1..3").contains("at 3 points"));
    assert!(checked("mu=1..5000").contains("the first 1000 of 5000 points"));
}

#[test]
fn a_parameter_that_a_saved_state_overrules_is_named() {
    let sandbox = Sandbox::new();
    let model = "param spares = 1, units = spares + 1, lambda = 0.1  place Up = units
        transition fail: Up -> none rate lambda  measure alive = prob(Up > 0 at 5)";
    sandbox.write("m.pw", model);
    sandbox.write("state.csv", "up,probability\n2,1\n");
    let run = |sweep| {
        sandbox.call(&["run", "m.pw", "--initial-state", "state.csv", "--sweep", sweep]).exits(0)
    };
    run("spares=1,2").says("initial tokens that `spares` gives");
    assert!(!run("lambda=1,2").stderr.contains("warning"));
}

#[test]
fn a_failed_point_costs_no_other() {
    let sandbox = with_unit();
    let call = ["run", "unit.pw", "--sweep", "mu=-1,0.5"];
    let results = sandbox.call(&[&call[..], &["--format", "json"]].concat()).exits(1);
    let results = results.says("mu=-1").says("1 of 2 points failed").json();
    assert!(results["points"][0]["failure"].is_string());
    assert_close(value(&results["points"][1], "availability"), 0.5 / 0.51, 1e-8);
    let table = sandbox.call(&call).exits(1).stdout;
    assert!(table.contains("failed") && table.contains("0.9803921"), "{table}");
    let csv = sandbox.call(&[&call[..], &["--format", "csv"]].concat()).exits(1).stdout;
    assert!(csv.lines().nth(1).unwrap().contains("repair"), "{csv}");

    let compared = sandbox.call(&[&call[..], &["--compare"]].concat()).exits(1);
    assert!(!compared.stderr.contains("nothing is compared"), "{compared:?}");

    sandbox.call(&["run", "unit.pw", "--sweep", "mu=-1,-2"]).exits(2).says("unit.pw:5:");
}

#[test]
fn a_file_that_cannot_be_written_stops_the_call_before_it_solves() {
    let sandbox = with_unit();
    sandbox.write("points.csv", "mu\n1\n");
    sandbox.write("other.pw", UNIT);
    std::os::unix::fs::symlink("points.csv", sandbox.path("link.html")).unwrap();
    for flag in ["--report", "--save-state"] {
        for path in ["unit.pw", "other.pw", "./points.csv", "link.html", "no/such.html", ".", "a/"]
        {
            let call = ["run", "unit.pw", "--points", "points.csv", flag, path];
            assert_eq!(sandbox.call(&call).exits(2).says(flag).stdout, "");
        }
    }
    sandbox.call(&["run", "unit.pw", "--report", "out", "--save-state", "./out"]).exits(2);
    sandbox.call(&["run", "unit.pw", "--study", "crew", "--save-state", "out"]).exits(2);
    assert_eq!([sandbox.read("unit.pw"), sandbox.read("points.csv")], [UNIT, "mu\n1\n"]);
    assert_eq!(std::fs::read_dir(sandbox.path(".")).unwrap().count(), 4);
}

#[test]
fn a_saved_state_starts_the_next_run() {
    let sandbox = Sandbox::new();
    let model = "phase Year for 10  place Up = 1  transition fail: Up -> none rate 0.02
        measure alive = prob(Up at end)";
    sandbox.write("year.pw", model);
    let first = sandbox.call(&["run", "year.pw", "--save-state", "state.csv"]).exits(0);
    sandbox.call(&["results", first.run_id().unwrap(), "--save-state", "again.csv"]).exits(0);
    assert_eq!(sandbox.read("again.csv"), sandbox.read("state.csv"));
    let second = sandbox.json(&["run", "year.pw", "--initial-state", "state.csv"]);
    assert_close(value(&second["points"][0], "alive"), (-0.4_f64).exp(), 1e-8);
    sandbox.call(&["results", second["run"].as_str().unwrap(), "--save-state", "no.csv"]).exits(2);
}

#[test]
fn the_bundled_models_are_sound_outside_the_checkout() {
    let sandbox = Sandbox::new();
    sandbox.call(&["example", "--into", "models"]).exits(0);
    let list = sandbox.call(&["example"]).exits(0).stdout;
    assert!(list.lines().count() > 14);
    for line in list.lines().skip(1) {
        let (name, summary) = line.split_once(' ').unwrap();
        assert!(summary.trim().len() > 15, "{line}");
        let original = std::fs::read_to_string(project_file(&format!("examples/{name}.pw")));
        assert_eq!(sandbox.call(&["example", name]).exits(0).stdout, original.unwrap());
        sandbox.call(&["check", &format!("models/{name}.pw")]).exits(0);
    }
    sandbox.call(&["run", "examples/kanban.pw"]).exits(2).says("`phasework example kanban >");
    sandbox.call(&["example", "nothing"]).exits(2).says("maintenance");

    sandbox.write("models/kanban.pw", "// mine");
    sandbox.call(&["example", "--into", "models"]).exits(2).says("kanban.pw");
    assert_eq!(sandbox.read("models/kanban.pw"), "// mine");
}

#[test]
fn every_command_has_examples_and_completions() {
    let sandbox = Sandbox::new();
    let help = sandbox.call(&["--help"]).exits(0).stdout;
    let (_, commands) = help.split_once("Commands:\n").unwrap();
    let commands = commands.lines().take_while(|line| !line.is_empty());
    let commands: Vec<_> = commands.filter_map(|line| line[2..].split(' ').next()).collect();
    let script = sandbox.call(&["completions", "bash"]).exits(0).stdout;
    assert!(commands.len() > 12 && script.contains("--cut-phases"));
    for command in commands.into_iter().filter(|word| !["", "help"].contains(word)) {
        assert!(script.contains(&format!("phasework,{command})")), "{command}");
        let help = sandbox.call(&[command, "--help"]).exits(0).stdout;
        let (_, examples) = help.split_once("Examples:").unwrap_or_else(|| panic!("{help}"));
        examples.lines().for_each(|line| crate::manual::check_flags(&sandbox, line));
    }
}
