//! Plans that are saved, changed and given back.

use serde_json::Value;

use crate::sandbox::{Sandbox, assert_close, example, value};

/// Three parcels leave for each shop at exponential times, and stay there.
const SHOPS: &str = "
    phase Only for 2
    entity depot {
      place parcels[i in 1..3] = 3
      measure left = mean(parcels[1] at end)
    }
    entity shop[i in 1..3] { place stock  measure held = total(stock over 0..end) }
    transition send[i in 1..3]: depot.parcels[i] -> shop[i].stock rate 1 servers inf";

/// The mean parcels that one shop has received by a time.
fn received(time: f64) -> f64 {
    3.0 * (1.0 - (-time).exp())
}

fn with_plan(model: &str, plan: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("model.pw", model);
    sandbox.write("plan.toml", plan);
    sandbox
}

fn solve(model: &str, plan: &str) -> Value {
    let call = ["run", "model.pw", "--plan", "plan.toml", "--precision", "0.05"];
    with_plan(model, plan).json(&call)["points"][0].take()
}

fn how<'a>(point: &'a Value, name: &str) -> (&'a str, bool) {
    let measure = &point["measures"][name];
    (measure["method"].as_str().unwrap(), measure["exact"] == true)
}

#[test]
fn an_unchanged_file_gives_the_same_digits() {
    for (name, flags) in [
        ("five_entities", &[][..]),
        ("power_supply", &["--via", "paths"]),
        ("power_supply", &["--via", "rates", "--step", "70"]),
        ("power_supply", &["--whole", "--engine", "simulate"]),
        ("cycles", &["--algorithm", "standard"]),
        ("cycles", &["--via", "counts", "--step", "2.5"]),
        ("cycles", &["--via", "rates", "--step", "5", "--cycles", "iterate"]),
    ] {
        let (sandbox, model) = (Sandbox::new(), example(name));
        sandbox.call(&[&["plan", &model, "--save", "plan.toml"], flags].concat()).exits(0);
        let solve = |flags: &[&str]| {
            let call = ["run", &model, "--precision", "0.2", "--tolerance", "1e-3"];
            sandbox.json(&[&call, flags].concat())["points"].take()
        };
        let saved = sandbox.read("plan.toml");
        assert_eq!(solve(&["--plan", "plan.toml"]), solve(flags), "{name} {flags:?}\n{saved}");
        sandbox.call(&["plan", &model, "--plan", "plan.toml", "--save", "again.toml"]).exits(0);
        assert_eq!(sandbox.read("again.toml"), saved);
    }
}

#[test]
fn each_relation_has_its_own_conduit_and_step() {
    let plan = r#"
        [relation."depot -> shop[*]"]
        via = "rates"
        step = 1
        [relation."depot -> shop[2]"]
        via = "counts"
        step = 0.5
        [relation."depot -> shop[3]"]
        step = 0.4"#;
    let point = solve(SHOPS, plan);
    // Under `rates` the mean stock is linear within each step.
    let trapezoids = |steps: u8| {
        let width = 2.0 / f64::from(steps);
        let ends = |k: u8| received(f64::from(k) * width) + received(f64::from(k + 1) * width);
        (0..steps).map(ends).sum::<f64>() * width / 2.0
    };
    assert_close(value(&point, "shop[1].held"), trapezoids(2), 1e-7);
    assert_close(value(&point, "shop[2].held"), 1.75 + 1.25 + 0.25, 1e-8);
    assert_close(value(&point, "shop[3].held"), trapezoids(5), 1e-7);
}

#[test]
fn one_relation_is_overridden_and_the_rest_is_chosen_as_before() {
    for (via, expected) in [("rates", ("numeric", false)), ("paths", ("simulation", true))] {
        let point = solve(SHOPS, &format!("[relation.\"depot -> shop[1]\"]\nvia = \"{via}\""));
        assert_eq!(how(&point, "shop[1].held"), expected);
        assert_eq!(
            [how(&point, "shop[2].held"), how(&point, "depot.left")],
            [("numeric", true); 2]
        );
        assert_close(value(&point, "shop[2].held"), 6.0 - received(2.0), 1e-8);
    }
}

#[test]
fn an_entity_has_its_own_engine_and_groups_are_merged() {
    let point = solve(SHOPS, "entity.'shop[1]'.engine = 'simulate'");
    let methods = ["shop[1].held", "shop[2].held"].map(|name| how(&point, name).0);
    assert_eq!(methods, ["simulation", "numeric"]);
    let point = solve(SHOPS, "decompose = true\nentity.'shop[1]'.engine = 'numeric'");
    let methods = ["shop[1].held", "shop[2].held"].map(|name| how(&point, name).0);
    assert_eq!(methods, ["numeric", "simulation"]);

    let point = solve(SHOPS, "via = 'counts'\nstep = 0.5\nmerge = [['depot', 'shop[1]']]");
    assert_close(value(&point, "shop[1].held"), 6.0 - received(2.0), 1e-8);
    assert_close(value(&point, "shop[2].held"), 1.75 + 1.25 + 0.25, 1e-8);
}

#[test]
fn one_relation_opens_a_cycle() {
    let model = "
        phase Only for 2
        entity a { place n = 2  measure left = mean(n at end) }
        entity b { place n }
        transition there: a.n -> b.n rate 1 servers inf
        transition back: b.n -> a.n rate 0.5 servers inf";
    let plan = "via = 'rates'\nstep = 0.1\n[relation.'b -> a']\ncycles = 'iterate'";
    let call = ["run", "model.pw", "--plan", "plan.toml", "--tolerance", "1e-4"];
    let point = with_plan(model, plan).json(&call)["points"][0].take();
    assert_close(value(&point, "a.left"), 2.0 * (1.0 + 2.0 * (-3.0_f64).exp()) / 3.0, 2e-3);
    assert!(point["measures"]["a.left"]["solved_by"].to_string().contains("fixed point"));
}

#[test]
fn a_mistake_has_its_line_and_its_reason() {
    let joint = format!("{SHOPS}\ntransition swap: shop[1].stock + shop[2].stock -> none rate 1");
    for (plan, line, reason) in [
        ("\nvia = rates", 2, "not TOML"),
        ("vai = 'rates'", 1, "no such key"),
        ("[relation.'depot -> shop[1]']\nwhole = true", 2, "put it above"),
        ("[[relation]]\nvia = 'rates'", 1, "SENDER -> RECEIVER"),
        ("\n[relation.depot]", 2, "SENDER -> RECEIVER"),
        ("via = 'rate'", 1, "\"counts\", \"rates\""),
        ("step = -1", 1, "above 0"),
        ("\ncycles = 'iterate'", 2, "needs `via"),
        ("via = 'rates'\nstep = 1e-6", 2, "too short"),
        ("\n[relation.'depot -> shop[3]']\nvia = 'counts'\nstep = 1e-6", 2, "too short"),
        ("merge = ['depot', 'shop[1]']", 1, "groups"),
        ("\n\n[entity.depto]", 3, "no entity `depto`; the nearest is `depot`"),
        ("merge = [['shop']]", 1, "`shop[*]`"),
        ("[relation.'shop[3] -> depot']", 1, "the other way"),
        ("[relation.'depot -> shop[3]']\ncycles = 'iterate'", 1, "needs `via"),
        ("\n[relation.'shop[1] -> shop[2]']\nvia = 'paths'", 2, "swap takes from"),
        (
            "merge = [['depot', 'shop[3]']]\n[relation.'depot -> shop[3]']\nvia = 'rates'",
            2,
            "merges them",
        ),
        (
            "[entity.'shop[1]']\nengine = 'numeric'\n[entity.'shop[2]']\nengine = 'simulate'",
            3,
            "different engine",
        ),
    ] {
        for command in ["plan", "run"] {
            let outcome =
                with_plan(&joint, plan).call(&[command, "model.pw", "--plan", "plan.toml"]);
            let outcome = outcome.exits(2).says(&format!("plan.toml:{line}:"));
            let words = outcome.stderr.replace('│', " ");
            let words = Vec::from_iter(words.split_whitespace()).join(" ");
            assert!(words.contains(reason), "{plan}\n{}", outcome.stderr);
        }
    }
}

#[test]
fn the_plan_is_stored_with_the_run_and_shown_in_its_report() {
    let sandbox =
        with_plan(SHOPS, "\u{feff}# import \"nothing\"\r\nvia = 'counts'\r\nstep = 0.5\r\n");
    let run = sandbox.call(&["run", "model.pw", "--plan", "plan.toml"]).exits(0);
    sandbox.write("plan.toml", "");
    sandbox.call(&["results", run.run_id().unwrap(), "--report", "page.html"]).exits(0);
    let page = sandbox.read("page.html");
    assert!(page.contains("--plan plan.toml") && page.contains("step = 0.5"), "{page}");
    sandbox.call(&["plan", "model.pw", "--save", "model.pw"]).exits(2);
}

#[test]
fn a_plan_that_was_pasted_from_a_page_is_read() {
    let point = solve(SHOPS, "[relation.“depot -> shop[2]”]\nvia\u{a0}= ‘counts’\nstep = 0.5");
    assert_close(value(&point, "shop[2].held"), 1.75 + 1.25 + 0.25, 1e-8);
}

#[test]
fn the_library_writes_a_plan_and_follows_it() {
    let analysis = phasework::Model::from_text(SHOPS).unwrap().analysis();
    let saved = analysis.plan_file().unwrap();
    assert!(saved.contains("[entity.\"depot\"] # numeric\n"), "{saved}");
    let changed = saved.replace("via = \"auto\"\nstep = \"auto\"", "via = 'counts'\nstep = 0.5");
    let solver = phasework::Solver::new().unwrap();
    let solution = solver.solve(&analysis.clone().with_plan("mine.toml", &changed)).unwrap();
    assert_close(solution.value("shop[2].held").unwrap(), 1.75 + 1.25 + 0.25, 1e-8);
    let mistake = solver.solve(&analysis.with_plan("mine.toml", "\nvia = 1")).unwrap_err();
    assert!(mistake.to_string().contains("mine.toml:2"), "{mistake}");
}

#[test]
fn the_members_of_a_long_array_share_their_entries() {
    let (sandbox, model) = (Sandbox::new(), example("many_cells"));
    sandbox.write("one.toml", "[relation.'cell[4] -> cell[5]']\nvia = 'paths'");
    let first = sandbox.json(&["plan", &model, "--plan", "one.toml", "--save", "plan.toml"]);
    let saved = sandbox.read("plan.toml");
    assert!(saved.contains("cell[*] -> cell[*]") && saved.lines().count() < 60, "{saved}");
    assert_eq!(sandbox.json(&["plan", &model, "--plan", "plan.toml"]), first);
}
