//! What the planner chooses for each measure when no flag tells it.

use std::fmt::Write;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::solve;
use crate::sandbox::{Sandbox, assert_close, error, example, value};

/// Under `--max-states 500` the lamps are too many to be solved together.
const LAMPS: &str = "
    param wear = 1
    entity power { place up = 1  transition fail: up -> none rate 1 }
    entity lamp[i in 1..20] {
      place on = 1
      transition out: on -> none rate wear * (1 + i / 10) * !power.up
    }
    measure first = prob(lamp[1].on at 1)
    measure dim = prob(sum(l in lamp: l.on) < 15 at 1)";
const FEW_STATES: [&str; 4] = ["--max-states", "500", "--precision", "0.05"];

/// That a lamp which wears at this rate once the power is gone is still on at time 1.
fn stays_on(rate: f64) -> f64 {
    (-1.0_f64).exp() + ((-1.0_f64).exp() - (-rate).exp()) / (rate - 1.0)
}

fn method<'a>(point: &'a Value, name: &str) -> &'a str {
    point["measures"][name]["method"].as_str().unwrap()
}

fn with_model(text: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("model.pw", text);
    sandbox
}

#[test]
fn a_simulated_measure_leaves_the_one_upstream_exact() {
    let point = solve(LAMPS, &FEW_STATES);
    assert_eq!([method(&point, "first"), method(&point, "dim")], ["numeric", "simulation"]);
    assert_close(value(&point, "first"), stays_on(1.1), 1e-8);
    // The other is simulated as if it had been asked for alone.
    let alone = solve(LAMPS, &[&FEW_STATES[..], &["--only", "dim", "--decompose"]].concat());
    assert_eq!(point["measures"]["dim"], alone["measures"]["dim"]);
}

#[test]
fn naming_a_way_to_decompose_decomposes() {
    let first = |flags: &[&str]| {
        let flags = [flags, &["--only", "first", "--precision", "0.05"]].concat();
        solve(LAMPS, &flags)["measures"]["first"].take()
    };
    let decomposed = first(&["--decompose"]);
    assert_eq!(decomposed["method"], "simulation");
    for flags in [["--via", "paths"], ["--algorithm", "resume"], ["--algorithm", "standard"]] {
        assert_eq!(first(&flags), decomposed, "{flags:?}");
    }
    assert_eq!(first(&["--replications", "100"])["method"], "simulation");

    let sandbox = with_model(LAMPS);
    let call = ["run", "model.pw", "--precision", "0.2", "--via", "paths", "--report", "page.html"];
    sandbox.call(&call).exits(0);
    assert!(sandbox.read("page.html").contains("--decompose"));
}

#[test]
fn the_plan_gives_each_choice_with_its_reason_and_size() {
    let sandbox = with_model(LAMPS);
    let call = ["plan", "model.pw", "--max-states", "500"];
    let plan = sandbox.json(&call);
    let first = json!({
        "measures": ["first"], "entities": ["power", "lamp[1]"], "submodels": 1,
        "method": "numeric", "otherwise": "paths", "reason": "it fits",
        "states": 4.0, "max_states": 500,
    });
    assert_eq!(plan["choices"][0], first);
    assert_eq!(plan["choices"][1]["states"], 2.0_f64.powi(21));
    assert_eq!(plan["tasks"][0]["outputs"], json!(["first"]));
    assert_eq!(plan["tasks"].as_array().unwrap().len(), 1 + 21 + 1);
    let table = sandbox.call(&[&call[..], &["--report", "page.html"]].concat()).exits(0).stdout;
    for shown in [table, sandbox.read("page.html")] {
        assert!(shown.contains("numeric, else paths") && shown.contains("fits only if"), "{shown}");
    }
    let named = sandbox.json(&["plan", "model.pw", "--replications", "10"]);
    assert_eq!(named["choices"][0]["method"], "paths");
}

#[test]
fn a_study_tries_again_where_a_count_changes_the_states() {
    let text = "
        param jobs = 1
        entity a { place n = jobs  transition send: n -> b.n rate 1 servers inf }
        entity b { place n  transition serve: n -> none rate 2 servers inf }
        measure held = mean(b.n at 1)";
    let call = ["run", "model.pw", "--sweep", "jobs=90,20"];
    let results = with_model(text).json(&[&call, &FEW_STATES[..]].concat());
    assert_eq!(method(&results["points"][0], "held"), "simulation");
    let exact = 20.0 * ((-1.0_f64).exp() - (-2.0_f64).exp());
    assert_close(value(&results["points"][1], "held"), exact, 1e-8);
}

#[test]
fn derivatives_and_fixed_points_are_numeric_across_entities() {
    let point = solve(LAMPS, &["--only", "first", "--sensitivity"]);
    let slope = (stays_on(1.1 * 1.0001) - stays_on(1.1 * 0.9999)) / 0.0002;
    let found = point["sensitivity"]["first"]["wear"]["derivative"].as_f64().unwrap();
    assert_close(found, slope, 1e-6);

    let cycle = LAMPS.replace("param wear = 1", "measure wear = 2 * first guess 1");
    let point = solve(&cycle, &["--only", "first"]);
    let exact = (0..100).fold(0.5, |first, _| stays_on(2.2 * first));
    assert_eq!(method(&point, "first"), "numeric");
    assert_close(value(&point, "first"), exact, 1e-7);
}

#[test]
fn a_sum_of_exact_and_simulated_terms_stops_when_the_sum_is_precise() {
    let text = format!("{LAMPS}\nmeasure sum = 100 * first + dim");
    let call = ["run", "model.pw", "--only", "sum", "--max-states", "500", "--format", "json"];
    let point = with_model(&text).call(&call).exits(0).json()["points"][0].take();
    // For `dim` alone to be within 1%, its error would have to be below 0.01.
    assert!((0.02..0.05).contains(&error(&point, "sum")), "{point}");
}

#[test]
fn a_line_of_cells_is_a_few_small_tasks() {
    let (sandbox, model) = (Sandbox::new(), example("many_cells"));
    let few = ["--set", "channels=2"];
    let line = sandbox.json(&[&["run", &model, "--set", "cells=60"], &few[..]].concat());
    assert!(line["tasks"]["computed"].as_u64().unwrap() < 10, "{}", line["tasks"]);
    let whole = sandbox.json(&[&["run", &model, "--set", "cells=7", "--whole"], &few[..]].concat());
    let (line, whole) = (&line["points"][0], &whole["points"][0]);
    assert_eq!(method(line, "refused"), "numeric");
    // Cells that are three apart have the same past, once the first ones are left behind.
    for (cell, like) in [(1, 1), (3, 3), (6, 6), (40, 4), (41, 5), (42, 6)] {
        let load = |point, cell: usize| value(point, &format!("cell[{cell}].load"));
        assert_close(load(line, cell), load(whole, like), 2e-8);
    }
}

#[test]
fn a_marking_that_only_a_left_out_sender_would_prevent_is_no_mistake() {
    // Left to itself `b` would go on to a negative rate, but by then `a` has stopped it.
    let text = "
        phase One for 1  phase Two for 1
        entity a { place ready = 1  transition stop: ready -> b.halted immediate during Two }
        entity b {
          place job = 1, halted, idle = 1
          transition send: job -> c.got rate 1 during One
          transition odd: idle -> none rate 1 - 2 * idle when Two && !halted
        }
        entity c { place got  measure has = prob(got at end) }";
    let point = solve(text, &["--precision", "0.05"]);
    let gap = (value(&point, "c.has") - (1.0 - (-1.0_f64).exp())).abs();
    assert!(gap <= 2.3 * error(&point, "c.has") + 1e-12, "{point}");
}

/// Six entities with relations between random pairs, each in some of four phases.
fn shifting_relations(seed: u64) -> String {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut text = format!(
        "place round
         phase P0 for 1  phase P1 for {}  phase P2 for 0.5
         phase P3 for 1 do round = round + 1 {{ case round < {} -> P0 case else -> end }}
         entity e[i in 1..6] {{
           place up = 1, inbox
           transition fail: up -> none rate 0.3 + i / 10
           transition mend: inbox -> none immediate do up = 1
           measure last = prob(up at end)
           measure failures = count(fail over 0..end)
         }}
         measure both = reach(!e[1].up && !e[2].up by end)\n",
        random.random_range(0..2),
        u8::from(random.random_ratio(1, 4)),
    );
    for number in 0..7 {
        let (from, phase) = (random.random_range(0..6), random.random_range(0..4));
        let [from, to] = [from, from + random.random_range(1..6)].map(|it| it % 6 + 1);
        let body = match random.random_range(0..5) {
            0 | 1 => format!("e[{from}].up -> e[{to}].inbox rate 2"),
            2 => format!("e[{to}].up -> none rate 3 * !e[{from}].up"),
            3 => format!("e[{to}].up -> none immediate when !e[{from}].up"),
            _ => format!("e[{from}].up + e[{to}].up -> none rate 1"),
        };
        writeln!(text, "transition t{number}: {body} during P{phase}").unwrap();
    }
    text
}

#[test]
fn ancestors_are_followed_through_the_phases_in_order() {
    let count = std::env::var("CASES").map_or(60, |cases| cases.parse().unwrap());
    for seed in 0..count {
        let text = shifting_relations(seed);
        let engine = if seed % 3 == 0 { "numeric" } else { "auto" };
        let point = solve(&text, &["--compare", "--engine", engine]);
        for (name, whole) in point["whole"].as_object().unwrap() {
            let (found, expected) = (value(&point, name), whole["value"].as_f64().unwrap());
            assert!(
                method(&point, name) == "numeric" && (found - expected).abs() <= 2e-8 * expected,
                "seed {seed}: {name} is {found}, not {expected}\n{text}"
            );
        }
    }
}
