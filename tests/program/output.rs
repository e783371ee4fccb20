//! What `run`, `results` and `plan` print.

use std::collections::HashMap;
use std::io::Read;
use std::os::fd::{FromRawFd, OwnedFd};
use std::process::Stdio;
use std::ptr::{null, null_mut};

use crate::sandbox::{Sandbox, assert_close, example, value};

/// Its availability is `mu / (lambda + mu)`, and its reliability `exp(-lambda t)`.
pub const UNIT: &str = "
    param lambda = 0.01, mu = 0.5, price = 100
    place Up = 1, Down
    transition fail: Up -> Down rate lambda
    transition repair: Down -> Up rate mu
    measure availability = prob(Up at steady)
    measure cost = price * (1 - availability) + 4 * mu
    measure R[t in 0..100 step 25] = 1 - reach(Down by t)
    study crew { mu in [0.1, 0.5, 2] minimize cost }
";

pub fn with_unit() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("unit.pw", UNIT);
    sandbox
}

/// The words of the first line that starts with this one.
#[track_caller]
fn row<'a>(table: &'a str, first: &str) -> Vec<&'a str> {
    let mut rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    rows.find(|words| words.first() == Some(&first)).unwrap_or_else(|| panic!("{first}:\n{table}"))
}

/// Asserts that `value ± error` holds the true value, and gives the error.
#[track_caller]
fn assert_holds(words: &[&str], truth: f64) -> f64 {
    assert_eq!(words[1], "±");
    let (shown, error): (f64, f64) = (words[0].parse().unwrap(), words[2].parse().unwrap());
    assert!((shown - truth).abs() <= error, "{words:?} misses {truth}");
    error
}

fn records(text: &str) -> Vec<HashMap<String, String>> {
    csv::Reader::from_reader(text.as_bytes()).deserialize().map(Result::unwrap).collect()
}

#[test]
fn a_table_gives_each_value_with_its_error_and_method() {
    let table = with_unit().call(&["run", "unit.pw"]).exits(0).stdout;
    let availability = row(&table, "availability");
    assert!(assert_holds(&availability[1..], 0.5 / 0.51) <= 2e-8);
    assert_eq!(availability[4], "numeric");
    assert_holds(&row(&table, "50")[1..], (-0.5_f64).exp());
    assert_eq!(table.matches('●').count(), 5, "{table}");
    assert!(!table.contains('\u{1b}'));
}

#[test]
fn a_simulated_value_has_no_more_digits_than_its_interval_allows() {
    let call = ["run", "unit.pw", "--engine", "simulate", "--only", "R", "--confidence", "0.9999"];
    let table = with_unit().call(&[&call[..], &["--replications", "1e3"]].concat()).exits(0).stdout;
    let last = row(&table, "100");
    assert_holds(&last[1..], (-1.0_f64).exp());
    assert!(last[1].len() <= "0.368".len(), "{table}");
    assert!(table.contains("99.99 % confidence"), "{table}");
}

#[test]
fn a_shortfall_and_an_approximation_are_marked() {
    let sandbox = with_unit();
    let short = ["run", "unit.pw", "--engine", "simulate", "--only", "R", "--precision", "1e-5"];
    let short = [&short[..], &["--max-replications", "2000"]].concat();
    let results = sandbox.json(&short);
    let warning = results["points"][0]["measures"]["R[100]"]["warning"].as_str().unwrap();
    let table = sandbox.call(&short).exits(0).stdout;
    assert_eq!(row(&table, "100")[4], "!");
    assert!(table.contains(warning), "{table}");
    sandbox.call(&[&short[..], &["--format", "csv", "-q"]].concat()).exits(0).says(warning);

    let table = sandbox.call(&["run", &example("shared_crew")]).exits(0).stdout;
    assert!(row(&table, "north.busy")[1].starts_with('~'), "{table}");
    assert!(table.contains("~ Inexact"), "{table}");
}

#[test]
fn an_approximation_does_not_look_precise() {
    let sandbox = Sandbox::new();
    // Its fixed point is x = 1 / (2 + x), or the root of 2 less 1.
    sandbox.write(
        "loop.pw",
        "param a = 1  place up = 1, down
        transition fail: up -> down rate a + x  transition repair: down -> up rate 1
        measure x = prob(up at steady)  study s { a in [1, 0.5] minimize x }",
    );
    let call = ["run", "loop.pw", "--study", "s", "--sensitivity", "--report", "page.html"];
    let table = sandbox.call(&call).exits(0).stdout;
    assert_eq!(row(&table, "1"), ["1", "best", "~0.414"]);
    // The derivative by `a` is -x / (2 + 2 x).
    assert!(table.contains("~-0.146") && table.contains("may lie elsewhere"), "{table}");
    assert_eq!(table.matches('±').count(), 1, "{table}");
    let page = sandbox.read("page.html");
    assert!(page.find("~ Inexact").unwrap() < page.find("~0.414").unwrap());
    assert!(!page.contains("0.4142"));
    assert_close(value(&sandbox.json(&call[..2])["points"][0], "x"), 2_f64.sqrt() - 1.0, 1e-7);
}

#[test]
fn a_study_marks_its_best_point_and_says_when_others_tie() {
    let sandbox = with_unit();
    let table = sandbox.call(&["run", "unit.pw", "--study", "crew"]).exits(0).stdout;
    assert_eq!(row(&table, "0.5")[1], "best");
    assert_ne!(row(&table, "0.1")[1], "best");
    assert!(table.contains("Best: mu=0.5 with the least cost"), "{table}");
    assert!(!table.contains("as good"), "{table}");

    let free = ["run", "unit.pw", "--study", "crew", "--set", "price=0", "--sweep", "lambda=1,2"];
    assert!(sandbox.call(&free).exits(0).stdout.contains("1 other point could be as good"));
}

#[test]
fn csv_is_one_row_for_each_measure_at_each_point() {
    let sandbox = with_unit();
    let call = ["run", "unit.pw", "--study", "crew", "--sensitivity"];
    let rows = records(&sandbox.call(&[&call[..], &["--format", "csv"]].concat()).exits(0).stdout);
    let results = sandbox.json(&call);
    assert_eq!(rows.len(), 3 * 7);
    for row in &rows {
        let point = &results["points"][row["point"].parse::<usize>().unwrap()];
        assert_eq!(row["value"].parse(), Ok(value(point, &row["measure"])));
        assert_eq!(row["best"] == "true", row["mu"] == "0.5");
    }
    let half_way = rows.iter().find(|row| row["curve"] == "R" && row["index"] == "50").unwrap();
    assert_close(half_way["elasticity[lambda]"].parse().unwrap(), -0.5, 1e-5);
}

#[test]
fn names_stay_text_in_a_spreadsheet_and_a_terminal() {
    let sandbox = Sandbox::new();
    let model = "param value = 1  measure `=1+1` = value  measure `π, \"x\"\u{202e}` = 3";
    sandbox.write("odd\u{1b}[2J.pw", model);
    let call = ["run", "odd\u{1b}[2J.pw", "--set", "value=-2", "--format"];
    let printed = |format| sandbox.call(&[&call[..], &[format]].concat()).exits(0).stdout;
    let csv = printed("csv");
    let rows = records(csv.strip_prefix('\u{feff}').unwrap());
    assert_eq!([&rows[0]["measure"], &rows[0]["param.value"]], ["'=1+1", "-2"]);
    assert!(rows[1]["measure"].starts_with("π, \"x\""));
    let checked = sandbox.call(&["check", call[1]]).exits(0);
    for text in [csv, printed("table"), printed("json"), checked.stdout, checked.stderr] {
        assert!(!text.contains(['\u{1b}', '\u{202e}']), "{text}");
    }
}

#[test]
fn sensitivities_are_ranked() {
    let call = ["run", "unit.pw", "--sensitivity", "--only", "cost"];
    let table = with_unit().call(&call).exits(0).stdout;
    let (_, table) = table.split_once("Sensitivity").unwrap();
    let rows = table.lines().filter(|line| line.starts_with("cost"));
    let rows: Vec<Vec<_>> = rows.map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(rows.iter().map(|row| row[1]).collect::<Vec<_>>(), ["price", "lambda", "mu"]);
    assert_holds(&rows[1][2..], 100.0 * 0.5 / (0.51 * 0.51));
}

#[test]
fn a_comparison_gives_each_error_and_both_times() {
    let sandbox = Sandbox::new();
    let (model, curve) = (example("five_entities"), "n[t in 2..10 step 4] = mean(e2.jobs at t)");
    let call = ["run", &model, "--compare", "--replications", "500", "--measure", curve];
    let table = sandbox.call(&call).exits(0).stdout;
    let point = &sandbox.json(&call)["points"][0];
    let whole = |name: &str| point["whole"][name]["value"].as_f64().unwrap();
    let apart = |name: &str| (value(point, name) - whole(name)).abs();
    let words = row(&table, "e2.full");
    assert_close(words[7].parse().unwrap(), apart("e2.full"), 0.05);
    assert_close(words[8].parse().unwrap(), 100.0 * apart("e2.full") / whole("e2.full"), 0.05);
    let mean = (apart("n[2]") + apart("n[6]") + apart("n[10]")) / 3.0;
    let (_, curves) = table.split_once("mean absolute error").unwrap();
    assert_close(row(curves, "n")[1].parse().unwrap(), mean, 0.05);
    assert!(table.contains("Time: decomposed ") && table.contains(", whole "), "{table}");
}

#[test]
fn a_local_run_can_be_shown_again_with_its_branching_vectors() {
    let sandbox = Sandbox::new();
    let first = sandbox.call(&["run", &example("branching"), "--cut-phases"]).exits(0);
    let run = first.run_id().unwrap();
    assert_eq!(sandbox.call(&["results", run]).exits(0).stdout, first.stdout);

    // Bondavalli et al. 2004, section 3.4.2.
    let paper = ["0.79203987", "0.00796013", "0.19800997", "0.00199003"];
    let call = ["results", run, "--intermediate"];
    let table = sandbox.call(&call).exits(0).stdout;
    let rows = records(&sandbox.call(&[&call[..], &["--format", "csv"]].concat()).exits(0).stdout);
    let in_csv = Vec::from_iter(rows.iter().map(|row| row["value"].parse::<f64>().unwrap()));
    let json = sandbox.json(&call);
    let rows =
        json["intermediate"].as_array().unwrap().iter().flat_map(|one| one["rows"].as_array());
    let in_json = rows.flatten().flat_map(|row| row.as_array().unwrap().last().unwrap().as_f64());
    let in_json = Vec::from_iter(in_json);
    for digits in paper {
        assert!(table.contains(digits), "{table}");
        for numbers in [&in_csv, &in_json] {
            assert!(numbers.iter().any(|number| format!("{number:.8}") == digits), "{numbers:?}");
        }
    }
}

#[test]
fn a_plan_is_a_table_json_or_dot() {
    let sandbox = Sandbox::new();
    let call = ["plan", &example("five_entities"), "--decompose"];
    let table = sandbox.call(&call).exits(0).stdout;
    assert_eq!(row(&table, "e4"), ["e4", "neutral", "passive"]);
    let headings = ["order", "task", "submodel", "phases", "needs", "inputs", "outputs"];
    assert_eq!(row(&table, "order"), headings);
    assert_eq!(table.matches("e5 -> e1 (One)").count(), 2, "{table}");
    assert_eq!(sandbox.json(&call)["tasks"].as_array().unwrap().len(), 6);
    let dot = sandbox.call(&[&call[..], &["--format", "dot"]].concat()).exits(0).stdout;
    layout::gv::DotParser::new(&dot).process().unwrap();
    assert_eq!(dot.matches("subgraph cluster_phase").count(), 2);
    assert_eq!(dot.lines().filter(|line| line.contains(" -> p")).count(), 7, "{dot}");
}

#[test]
fn notes_go_to_standard_error_by_level() {
    let sandbox = with_unit();
    let said =
        |flags: &[&str]| sandbox.call(&[&["run", "unit.pw"], flags].concat()).exits(0).stderr;
    assert_eq!(said(&["-q"]), "");
    assert!(!said(&[]).contains("detail:"));
    assert!(said(&["-v"]).contains("detail:"));
    let log = said(&["-v", "--log-format", "json"]);
    assert!(log.lines().count() > 1);
    for line in log.lines() {
        let event: serde_json::Value = serde_json::from_str(line).unwrap();
        assert!(event["fields"]["message"].is_string(), "{line}");
    }
}

#[test]
fn a_reader_that_leaves_is_no_failure_but_a_full_disk_is() {
    let sandbox = with_unit();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let call = ["run", "unit.pw", "--report", "unit.html"];
    let ended = sandbox.command(&call).stdout(writer.try_clone().unwrap()).stderr(writer).status();
    assert_eq!(ended.unwrap().code(), Some(0));
    assert!(sandbox.path("unit.html").exists());

    if let Ok(full) = std::fs::File::options().write(true).open("/dev/full") {
        let ended = sandbox.command(&call).stdout(full).stderr(Stdio::null()).status();
        assert_eq!(ended.unwrap().code(), Some(1));
    }
}

#[test]
fn a_terminal_gets_a_progress_bar_and_ctrl_c_cancels() {
    let (mut screen, mut terminal) = (0, 0);
    // SAFETY: the call fills in two new descriptors, which nothing else owns.
    let [screen, terminal] = unsafe {
        assert_eq!(libc::openpty(&mut screen, &mut terminal, null_mut(), null(), null()), 0);
        [screen, terminal].map(|descriptor| OwnedFd::from_raw_fd(descriptor))
    };
    let sandbox = Sandbox::new();
    let call = ["run", &example("gprs"), "--replications", "1e6", "--threads", "1"];
    let mut run = sandbox.command(&call).env("TERM", "xterm").stderr(terminal).spawn().unwrap();
    let (mut screen, mut seen) = (std::fs::File::from(screen), String::new());
    let mut wait_for = |text: &str| {
        while !seen.contains(text) {
            let mut bytes = [0; 4096];
            let count = screen.read(&mut bytes).unwrap_or(0);
            assert!(count > 0, "no {text} in {seen}");
            seen += &String::from_utf8_lossy(&bytes[..count]);
        }
    };
    wait_for(" running");
    // SAFETY: the process is this test's own child, and has not been waited for.
    unsafe { libc::kill(run.id() as i32, libc::SIGINT) };
    wait_for("cancelled");
    assert_eq!(run.wait().unwrap().code(), Some(1));
}
