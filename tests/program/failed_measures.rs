//! Measures that are not numbers, or whose errors have no bound, in every form of output.

use crate::sandbox::{Sandbox, assert_close, error, value};

const MODEL: &str = "
    param x = 0.5
    place up = 1
    transition fail: up -> none rate 1
    measure alive = prob(up at 1)
    measure root = sqrt(alive - x)
    measure ratio = mean(up / up at 1)
    measure twice = 2 * ratio
    study best { x in [0.5, 0.25, 0.125]  maximize root }";

fn sandbox(text: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("m.pw", text);
    sandbox
}

fn row<'a>(output: &'a str, start: &str) -> &'a str {
    output.lines().find(|line| line.trim_start().starts_with(start)).expect(output)
}

#[test]
fn a_measure_that_is_not_a_number_fails_alone() {
    let sandbox = sandbox(MODEL);
    let run = |flags: &[&str]| sandbox.call(&[&["run", "m.pw"], flags].concat()).exits(2);
    for engine in ["numeric", "simulate"] {
        let outcome = run(&["--format", "json", "--engine", engine]).says("3 of 4 measures failed");
        let point = &outcome.json()["points"][0];
        assert!((value(point, "alive") - (-1.0_f64).exp()).abs() <= 2.3 * error(point, "alive"));
        assert!(point["failure"].is_null() && value(point, "root").is_nan(), "{point}");
        assert_eq!(point["measures"]["root"]["failure"], "the measure root is not a number");
        let reason = "`ratio` reads a value that is not a number, in the marking {}";
        assert_eq!(point["measures"]["twice"]["failure"], reason);
    }
    let table = run(&["--report", "r.html"]).says("the measure root is not a number").stdout;
    assert!(row(&table, "root").contains("failed") && row(&table, "alive").contains("0.3678"));
    assert!(sandbox.read("r.html").contains("Failed: the measure root is not a number"));
    let csv = run(&["--format", "csv"]).stdout;
    assert!(row(&csv, "0,root,,,nan,inf,").ends_with(",the measure root is not a number"), "{csv}");
}

#[test]
fn a_failed_measure_is_no_optimum_and_spoils_no_derivative() {
    let call = ["run", "m.pw", "--study", "best", "--sensitivity", "--format", "json"];
    let results = sandbox(MODEL).call(&call).exits(2).says("those that were solved").json();
    assert_eq!(results["best"], 2);
    let slope = &results["points"][2]["sensitivity"]["root"]["x"]["derivative"];
    assert_close(slope.as_f64().unwrap(), -0.5 / ((-1.0_f64).exp() - 0.125).sqrt(), 1e-6);
}

#[test]
fn what_reads_a_failed_measure_fails_with_it() {
    let text = "
        entity a { place up = 1  transition t: up -> none rate 1  measure p = prob(up at 1)  measure bad = ln(-p) }
        entity b { place up = 1  transition t: up -> none rate a.bad  measure p = prob(up at 1) }";
    let results = sandbox(text).call(&["run", "m.pw", "--format", "json"]).exits(2).json();
    let point = &results["points"][0];
    assert_close(value(point, "a.p"), (-1.0_f64).exp(), 1e-8);
    assert!(point["measures"]["b.p"]["failure"].as_str().unwrap().contains("not a number"));
}

#[test]
fn an_infinite_error_shows_everywhere() {
    let sandbox = sandbox(
        "place up = 1
         transition fail: up -> none rate 1
         measure odds = 1 / (1 - reach(!up by 1000))
         measure curve[t in [1, 1000]] = 1 / (1 - reach(!up by t))",
    );
    let run = |flags: &[&str]| sandbox.call(&[&["run", "m.pw"], flags].concat()).exits(0).stdout;
    for flags in [&["--report", "r.html"][..], &["--engine", "simulate", "--replications", "100"]] {
        let table = run(flags);
        for start in ["odds", "1000"] {
            let words: Vec<&str> = row(&table, start).split_whitespace().collect();
            assert_eq!(words[1..5], ["inf", "±", "inf", "!"], "{table}");
        }
    }
    assert!(sandbox.read("r.html").contains("inf ± inf !"));
    assert!(
        run(&["--format", "csv"]).contains("0,odds,,,inf,inf,numeric,true,,\"its error has no")
    );
}

#[test]
fn no_probability_is_above_one() {
    let sandbox = sandbox(
        "param T = 5
         place a = 1, b, c
         transition go: a -> b rate 13
         transition on: b -> c rate 2
         transition back: c -> b rate 3
         measure p = prob(a == 0 at T)
         measure r = reach(b by T)
         measure m = mean(b + c at T)
         measure share = average(a == 0 over T..3 * T)
         measure tokens = average(b + c over T..3 * T)",
    );
    for flags in [&[][..], &["--engine", "simulate", "--replications", "64"]] {
        let results =
            sandbox.json(&[&["run", "m.pw", "--sweep", "T=4..9 step 0.1"], flags].concat());
        for point in results["points"].as_array().unwrap() {
            for measure in ["p", "r", "m", "share", "tokens"] {
                assert!((1.0 - 1e-8..=1.0).contains(&value(point, measure)), "{measure}: {point}");
            }
        }
    }
}

#[test]
fn a_simulated_ratio_waits_for_its_denominator() {
    let text = "
        place start = 1, rare
        transition t: start rate 1 { case 1e-4 -> rare  case else -> none }
        measure given = prob(rare && !start at 50) / prob(rare at 50)";
    let call = ["run", "m.pw", "--engine", "simulate", "--max-replications", "200000"];
    let call = [&call[..], &["--plain-monte-carlo"]].concat();
    assert_eq!(value(&sandbox(text).json(&call)["points"][0], "given"), 1.0);
}
