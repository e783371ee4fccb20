//! Timelines that are random or that depend on entities: what is split, and the order within the
//! instant in which a phase ends.

use serde_json::Value;

use crate::sandbox::{Sandbox, error, example, value};

/// An entity that can always be solved apart.
const BYSTANDER: &str = "
    entity z { place on = 1  transition off: on -> none rate 1  measure left = prob(on at end) }";

/// The entities that are solved as one in a phase, without `main`.
fn groups(plan: &Value, phase: &str) -> Vec<String> {
    let phase = plan["phases"].as_array().unwrap().iter().find(|it| it["name"] == phase).unwrap();
    let names = |group: &Value| {
        let all = group.as_array().unwrap().iter().map(|it| it.as_str().unwrap());
        Vec::from_iter(all.filter(|it| *it != "main")).join(" ")
    };
    phase["groups"].as_array().unwrap().iter().map(names).filter(|it| it.contains(' ')).collect()
}

/// Holds the measure `m` against its closed form, and says who is merged in the phase `A`.
#[track_caller]
fn check(model: &str, expected: f64) -> Vec<String> {
    let sandbox = Sandbox::new();
    sandbox.write("model.pw", format!("{model}{BYSTANDER}"));
    let call = ["run", "model.pw", "--engine", "simulate", "--replications", "4000"];
    let point = sandbox.json(&call)["points"][0].take();
    let (found, allowed) = (value(&point, "m"), 2.0 * error(&point, "m"));
    assert!((found - expected).abs() <= allowed, "{found} ± {allowed}, not {expected}\n{model}");
    let plan = sandbox.json(&["plan", "model.pw", "--decompose"]);
    assert!(plan["notes"].to_string().contains("is an output of"), "{plan}");
    groups(&plan, "A")
}

#[test]
fn an_immediate_end_races_the_immediate_transitions_that_its_cascade_enables() {
    let model = "
        phase A for inf
        entity x { place p = 1, q }
        entity y { place c, d  transition use: c -> d immediate }
        transition go: x.p -> x.q + y.c rate 1
        transition over: A -> none immediate when x.q
        measure m = prob(y.d at end)";
    assert_eq!(check(model, 0.5), ["x y"]);
    let timed = model.replace("A -> none immediate", "A -> none after 0");
    assert_eq!(check(&timed, 1.0), [""; 0]);
}

#[test]
fn an_immediate_end_races_those_of_the_initial_marking() {
    let model = "
        phase A for inf
        phase B for 1
        entity x { place p = 1  transition fade: p -> none rate 1 }
        entity y {
          place c = 1, d
          transition use: c -> d immediate
          transition lose: c -> none immediate during B
        }
        transition over: A -> B immediate when x.p
        measure m = prob(y.d at end)";
    assert_eq!(check(model, 0.75), ["x y"]);
    assert_eq!(check(&model.replace("c = 1", "c"), 0.0), [""; 0]);
}

#[test]
fn an_immediate_transition_stays_in_the_race_through_several_phases() {
    let model = "
        phase A for inf
        phase B for inf
        entity x {
          place p = 1, q, c, d
          transition go: p -> q + c rate 1
          transition use: c -> d immediate
        }
        transition first: A -> B immediate when x.q
        transition second: B -> none immediate
        measure m = prob(x.d at end)";
    check(model, 0.75);
}

#[test]
fn a_follower_sees_no_marking_that_vanishes() {
    let model = "
        phase A for inf
        phase B for 1
        entity x { place p = 1, q }
        entity y { place c  transition fade: c -> none rate 1 }
        transition go: x.p -> x.q + y.c rate 1
        transition over: A -> B immediate when x.q do y.c = 0
        measure m = reach(y.c by end)";
    assert_eq!(check(model, 0.0), [""; 0]);
    assert_eq!(check(&model.replace("immediate", "after 0"), 1.0), [""; 0]);
}

#[test]
fn timers_that_coincide_with_the_end_keep_their_turns() {
    let model = |ours: &str, theirs: &str| {
        format!(
            "phase A for 0 when x.q
             entity x {{ place p = 1, q  transition go: p -> q after 1 priority {ours} }}
             entity y {{ place c = 1, d  transition use: c -> d after 1 priority {theirs} }}
             measure m = prob(y.d at end)"
        )
    };
    assert_eq!(check(&model("2", "1"), 1.0), [""; 0]);
    assert_eq!(check(&model("2", "0.5"), 0.0), [""; 0]);
    // The phase's timer outranks `use`, but starts only after it.
    assert_eq!(check(&model("0", "0.5"), 1.0), ["x y"]);
}

#[test]
fn timers_run_on_and_restart_across_random_ends() {
    let model = |clauses: &str| {
        format!(
            "phase A for 0 when x.q
             phase B for exponential(rate = 1)
             entity x {{ place p = 1, q  transition go: p -> q rate 1 }}
             entity y {{ place c = 1  transition use: c -> none after 1.5 {clauses} }}
             measure m = prob(!y.c at end)"
        )
    };
    let outlasts = (-1.5_f64).exp();
    assert_eq!(check(&model(""), 2.5 * outlasts), [""; 0]);
    check(&model("restart on A"), 1.0 - (1.0 - outlasts).powi(2));
    check(&model("during B"), outlasts);
}

#[test]
fn each_phase_merges_only_what_its_own_end_reads() {
    let model = "
        phase A for 0 when u[1].q && u[2].q do y.copy = u[3].q, y.own = y.own + 1
        phase B for 0 when u[3].q
        entity u[i in 1..3] { place p = 1, q  transition go: p -> q rate 1 }
        entity y { place copy, own = 1  transition idle: copy + own -> copy + own rate 1 }
        measure m = mean(y.copy * y.own at end)";
    assert_eq!(check(model, 2.0 * 2.0 / 3.0), ["u[1] u[2]"]);
}

#[test]
fn a_do_that_reads_only_its_own_entity_leaves_the_timeline_fixed() {
    let model = "
        phase A for 1 do y.n = 2 * y.n
        phase B for 1
        entity x { place p = 1 }
        entity y { place n  measure m = mean(n at end) }
        transition send: x.p -> y.n rate 1";
    let expected = 2.0 * (1.0 - (-1.0_f64).exp()) + (-1.0_f64).exp() - (-2.0_f64).exp();
    let point = super::solve(model, &["--via", "rates", "--step", "0.5"]);
    crate::sandbox::assert_close(value(&point, "y.m"), expected, 1e-7);
    assert_eq!(point["measures"]["y.m"]["exact"], false);
    let point = super::solve(model, &["--replications", "4000"]);
    assert!((value(&point, "y.m") - expected).abs() <= 2.0 * error(&point, "y.m"));
}

#[test]
fn a_mission_that_may_never_end_is_refused_as_the_whole_model_is() {
    let sandbox = Sandbox::new();
    let model = "
        phase A for 0 when x.q
        entity x { place p = 1, q  transition go: p -> q rate 1  transition lose: p -> none rate 1 }
        entity y { place c = 1  transition spin: c -> c rate 1  measure m = prob(c at end) }";
    sandbox.write("model.pw", model);
    let outcome = sandbox.call(&["run", "model.pw", "--engine", "simulate"]);
    assert_ne!(outcome.code, Some(0));
    assert!(outcome.stderr.contains("never end"), "{}", outcome.stderr);
}

#[test]
fn the_gprs_mission_of_five_phases_splits_and_agrees_with_the_whole() {
    let (sandbox, path) = (Sandbox::new(), example("gprs_five_phases"));
    let plan = sandbox.json(&["plan", &path]);
    for phase in ["Normal", "Relief", "Quiet", "Final"] {
        assert_eq!(groups(&plan, phase), [""; 0], "{phase}");
    }
    assert_eq!(groups(&plan, "Return"), ["centre neighbour[1] neighbour[2] neighbour[3]"]);

    let solve = |flags: &[&str]| {
        let call = [
            "run",
            &path,
            "--replications",
            "100",
            "--measure",
            "returning = total(Return over 0..560)",
        ];
        sandbox.json(&[&call, flags].concat())["points"][0].take()
    };
    let (apart, whole) = (solve(&[]), solve(&["--whole"]));
    for name in whole["measures"].as_object().unwrap().keys() {
        let allowed = 4.5 / 1.96 * error(&whole, name).hypot(error(&apart, name));
        assert!((value(&apart, name) - value(&whole, name)).abs() <= allowed, "{name}");
    }
}
