//! The simulator: its intervals, its stopping rule and the digits that a seed fixes.

use serde_json::Value;

use crate::sandbox::{Sandbox, error, example, value};

const UNIT: &str = "
    place up = 1, down
    transition fail: up -> down rate 1
    transition repair: down -> up rate 3";

fn simulate(sandbox: &Sandbox, text: &str, flags: &[&str]) -> Value {
    sandbox.write("model.pw", text);
    sandbox.json(&[&["run", "model.pw", "--engine", "simulate"], flags].concat())
}

fn runs(results: &Value) -> u64 {
    let mut notes = results["notes"].as_array().unwrap().iter();
    let note = notes.find_map(|note| note["text"].as_str()?.strip_prefix("simulated "));
    note.unwrap().split(' ').next().unwrap().parse().unwrap()
}

/// `gprs.csv` comes from 40,000 runs of an independent simulator that does not decompose.
/// It is no figure from the thesis: the model agrees with that in steady state, and is up to three
/// times its curves during the outage.
#[test]
fn the_radio_cells_agree_with_their_reference_and_every_algorithm_gives_the_same_digits() {
    let model = example("gprs");
    let solve = |flags: &[&str]| {
        let call = [&["run", &model, "--replications", "400"], flags].concat();
        Sandbox::new().json(&call)["points"][0].take()
    };
    let resumed = solve(&["--threads", "2"]);
    for point in [&resumed, &solve(&["--whole"])] {
        for line in include_str!("gprs.csv").lines().skip(1) {
            let cells: Vec<&str> = line.split(',').collect();
            let [expected, half_width] = [1, 2].map(|k| cells[k].parse::<f64>().unwrap());
            let standard_error = half_width.hypot(error(point, cells[0])) / 1.96;
            let found = value(point, cells[0]);
            assert!((found - expected).abs() <= 4.5 * standard_error, "{line}: found {found}");
        }
    }
    assert_eq!(resumed, solve(&["--algorithm", "standard", "--threads", "1"]));
    assert_eq!(resumed, solve(&["--algorithm", "optimized", "--threads", "1"]));
}

#[test]
fn intervals_cover_the_true_value_about_95_times_in_100() {
    const COPIES: usize = 300;
    let text = format!(
        "entity unit[i in 1..{COPIES}] {{ {UNIT}
            measure soon = prob(up at 0.25)
            measure uptime = total(up over 0..1)
            measure ratio = count(fail over 0..1) / total(up over 0..1)
            measure rare = reach(down by 0.01)
        }}"
    );
    let results = simulate(&Sandbox::new(), &text, &["--replications", "256"]);
    let point = &results["points"][0];
    // Each share has a standard deviation of 1.3%. A rare event's interval errs on the wide side.
    for (measure, truth, most) in [
        ("soon", 0.75 + f64::exp(-1.0) / 4.0, 0.99),
        ("uptime", 0.75 + (1.0 - f64::exp(-4.0)) / 16.0, 0.99),
        ("ratio", 1.0, 0.99),
        ("rare", 1.0 - f64::exp(-0.01), 1.0),
    ] {
        let names = (1..=COPIES).map(|copy| format!("unit[{copy}].{measure}"));
        let covered = names.filter(|name| (value(point, name) - truth).abs() <= error(point, name));
        let share = covered.count() as f64 / COPIES as f64;
        assert!((0.915..=most).contains(&share), "{measure}: {share}");
    }
}

#[test]
fn runs_go_on_until_the_precision_is_met_and_a_repeat_computes_nothing() {
    let (sandbox, text) = (Sandbox::new(), format!("{UNIT} measure m = prob(down at 5)"));
    let first = simulate(&sandbox, &text, &[]);
    let point = &first["points"][0];
    assert!(error(point, "m") <= 0.01 * value(point, "m"));
    // A probability of 1/4 needs 3 (1.96 / 0.01)^2 runs.
    assert!((113_000..140_000).contains(&runs(&first)), "{}", runs(&first));

    let again = simulate(&sandbox, &text, &[]);
    assert_eq!((&again["points"], &again["tasks"]["computed"]), (&first["points"], &0.into()));
    assert_ne!(simulate(&sandbox, &text, &["--seed", "2"])["points"], first["points"]);
    let at_once = simulate(&sandbox, &text, &["--replications", &runs(&first).to_string()]);
    assert_eq!(at_once["points"], first["points"]);
}

#[test]
fn an_unseen_event_runs_to_the_ceiling_and_gets_an_upper_bound() {
    let text = format!("{UNIT} measure m = reach(down by 1e-12)");
    let flags = ["--max-replications", "5000", "--plain-monte-carlo"];
    let results = simulate(&Sandbox::new(), &text, &flags);
    let point = &results["points"][0];
    assert_eq!((runs(&results), value(point, "m")), (5000, 0.0));
    assert!((error(point, "m") - (1.0 - 0.025_f64.powf(1.0 / 5000.0))).abs() < 1e-12);
    assert!(point["measures"]["m"]["warning"].is_string());
}

#[test]
fn a_rare_event_is_split_unasked_with_the_same_digits_on_any_number_of_threads() {
    let text = format!("{UNIT} measure m = reach(down by 1e-12)");
    let solve =
        |threads| simulate(&Sandbox::new(), &text, &["--threads", threads])["points"].take();
    let points = solve("1");
    let (found, error) = (value(&points[0], "m"), error(&points[0], "m"));
    assert!((found - 1e-12).abs() <= 2.3 * error && error <= 0.01 * found, "{points}");
    assert_eq!(points[0]["measures"]["m"]["solved_by"][0], "rare-event simulation");
    assert_eq!(points, solve("2"));
}

#[test]
fn what_chance_cannot_reach_is_exact_after_the_first_round() {
    let text = format!(
        "phase Calm for 2  phase Storm for 3
        entity unit {{ {UNIT}
            place shut
            transition close: none -> shut after 4 when !shut
        }}
        entity other {{ place hit  transition strike: none -> hit rate unit.down during Storm }}
        measure at_start = prob(unit.down at 0)
        measure on_schedule = prob(unit.shut at 3)
        measure of_the_timeline = total(Calm over 2..end)"
    );
    for flags in [&[][..], &["--whole"]] {
        let results = simulate(&Sandbox::new(), &text, flags);
        assert_eq!(runs(&results), 1024);
        for measure in ["at_start", "on_schedule", "of_the_timeline"] {
            let point = &results["points"][0];
            assert_eq!((value(point, measure), error(point, measure)), (0.0, 0.0), "{measure}");
        }
    }
}

#[test]
fn runs_start_from_an_initial_state() {
    let sandbox = Sandbox::new();
    sandbox.write("state.csv", "up,down,probability\n1,0,0.25\n0,1,0.75\n");
    let text = format!("{UNIT} measure m[t in 0..1] = prob(up at t / 4)");
    let results = simulate(&sandbox, &text, &["--initial-state", "state.csv"]);
    let point = &results["points"][0];
    for (measure, expected) in [("m[0]", 0.25), ("m[1]", 0.75 - 0.5 * f64::exp(-1.0))] {
        let error = error(point, measure);
        assert!((value(point, measure) - expected).abs() <= 2.3 * error && error < 0.01, "{point}");
    }
}
