//! Plans against the tables and figures of Lollini's thesis, and the rules for merging.

use serde_json::{Value, json};

use crate::sandbox::{Sandbox, example};

fn plan_of_example(name: &str, flags: &[&str]) -> Value {
    Sandbox::new().json(&[&["plan", &example(name)], flags].concat())
}

fn plan_of(text: &str, flags: &[&str]) -> Value {
    let sandbox = Sandbox::new();
    sandbox.write("model.pw", text);
    sandbox.json(&[&["plan", "model.pw"], flags].concat())
}

fn words(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|word| word.as_str().unwrap()).collect()
}

/// Each task as `entities | phases | inputs | outputs`, with `M` for final measures, sorted.
fn rows(plan: &Value) -> Vec<String> {
    let row = |task: &Value| {
        let relations = |field: &str| {
            let mut found: Vec<String> = words(&task[field])
                .into_iter()
                .filter(|word| word.contains("->"))
                .map(|word| word.replace(' ', ""))
                .collect();
            found.sort();
            found.extend((field == "outputs" && task["measures"] == true).then(|| "M".to_owned()));
            found.join(" ")
        };
        let names = |field: &str| words(&task[field]).join(" ");
        [names("entities"), names("phases"), relations("inputs"), relations("outputs")].join(" | ")
    };
    sorted(plan["tasks"].as_array().unwrap().iter().map(row))
}

fn sorted(rows: impl IntoIterator<Item = impl Into<String>>) -> Vec<String> {
    let mut rows: Vec<String> = rows.into_iter().map(Into::into).collect();
    rows.sort();
    rows
}

#[test]
fn the_standard_algorithm_gives_table_4_1() {
    let expected = [
        "e5 | One |  | e5->e1(One)",
        "e3 | One |  | e3->e2(One)",
        "e1 | One | e5->e1(One) | e1->e2(One)",
        "e5 | One Two |  | e5->e1(Two)",
        "e1 | One Two | e5->e1(One) e5->e1(Two) | e1->e2(Two) e1->e4(Two)",
        "e2 | One Two | e1->e2(One) e1->e2(Two) e3->e2(One) | e2->e3(Two)",
        "e1 | One Two | e5->e1(One) e5->e1(Two) | M",
        "e2 | One Two | e1->e2(One) e1->e2(Two) e3->e2(One) | M",
        "e3 | One Two | e2->e3(Two) | M",
        "e4 | One Two | e1->e4(Two) | M",
        "e5 | One Two |  | M",
    ];
    assert_eq!(
        rows(&plan_of_example("five_entities", &["--algorithm", "standard"])),
        sorted(expected)
    );
}

#[test]
fn the_optimized_algorithm_gives_table_4_2() {
    let expected = [
        "e5 | One Two |  | e5->e1(One) e5->e1(Two) M",
        "e3 | One |  | e3->e2(One)",
        "e1 | One Two | e5->e1(One) e5->e1(Two) | e1->e2(One) e1->e2(Two) e1->e4(Two) M",
        "e2 | One Two | e1->e2(One) e1->e2(Two) e3->e2(One) | e2->e3(Two) M",
        "e3 | One Two | e2->e3(Two) | M",
        "e4 | One Two | e1->e4(Two) | M",
    ];
    let plan = plan_of_example("five_entities", &["--algorithm", "optimized"]);
    assert_eq!(rows(&plan), sorted(expected));
    let roles =
        json!({"e1": "mixed", "e2": "passive", "e3": "active", "e4": "neutral", "e5": "active"});
    assert_eq!(plan["phases"][0]["roles"], roles);
}

#[test]
fn the_radio_cells_give_table_5_1() {
    let each =
        |pattern: &str| (1..=3).map(|i| pattern.replace('#', &i.to_string())).collect::<Vec<_>>();
    let (out, back) = ("centre->neighbour[#](Relief)", "neighbour[#]->centre(Return)");
    let mut expected = each(&format!("neighbour[#] | Normal Relief Return | {out} | {back} M"));
    expected.push(format!("centre | Normal Relief |  | {}", each(out).join(" ")));
    expected.push(format!("centre | Normal Relief Return | {} | M", each(back).join(" ")));
    let plan = plan_of_example("gprs", &["--algorithm", "optimized"]);
    assert_eq!(rows(&plan), sorted(expected));
    let orders: Vec<&Value> =
        plan["tasks"].as_array().unwrap().iter().map(|task| &task["order"]).collect();
    assert_eq!(orders, [1, 2, 2, 2, 3]);
}

#[test]
fn cycles_are_hidden_as_in_figure_4_10_for_one_phase() {
    let plan = plan_of_example("cycles", &["--decompose"]);
    let groups: Vec<&Value> =
        plan["phases"].as_array().unwrap().iter().map(|phase| &phase["groups"]).collect();
    assert_eq!(groups, [&json!([]), &json!([["a", "b"], ["c", "d"]]), &json!([])]);
    let merged: Vec<String> =
        rows(&plan).into_iter().filter(|row| row.find(' ') != row.find(" |")).collect();
    assert_eq!(
        merged,
        [
            "a b | Coupled |  | a,b->c,d(Coupled)",
            "c d | Coupled | a,b->c,d(Coupled) e->c,d(Coupled) | "
        ]
    );
}

#[test]
fn under_resume_no_entity_meets_a_phase_twice() {
    for (name, tasks, entities, phases) in
        [("five_entities", 6, 5, 2), ("gprs", 5, 4, 3), ("cycles", 11, 5, 3)]
    {
        let plan = plan_of_example(name, &["--algorithm", "resume"]);
        let all = plan["tasks"].as_array().unwrap();
        let mut met = Vec::new();
        for task in all {
            for entity in words(&task["entities"]) {
                met.extend(words(&task["phases"]).into_iter().map(|phase| (entity, phase)));
            }
        }
        let distinct: std::collections::HashSet<_> = met.iter().collect();
        assert_eq!(
            (all.len(), met.len(), distinct.len()),
            (tasks, entities * phases, met.len()),
            "{name}"
        );
    }
}

#[test]
fn value_relations_order_the_entities() {
    let plan = plan_of_example("control_hierarchy", &[]);
    let task = |task: &Value| {
        format!("{} {} {}", task["entities"][0].as_str().unwrap(), task["order"], task["needs"])
    };
    let tasks: Vec<String> = plan["tasks"].as_array().unwrap().iter().map(task).collect();
    assert_eq!(tasks, ["itmu 1 []", "rmu 2 [0]", "gmu[1] 3 [1]", "gmu[2] 3 [1]", "gmu[3] 3 [1]"]);
}

const PAIR: &str = "
    entity x { place a = 1, b  transition go: a -> b rate 1  measure m = prob(a at end) }
    entity y { place c = 1, d  transition go: c -> d rate 1  measure m = prob(c at end) }";

#[test]
fn whatever_is_merged_says_why() {
    let cases = [
        ("phase P for 1 + x.a + y.c", "P may end the phase, and reads x, y"),
        ("phase P for 1 + y.c  transition t: x.b -> y.c rate 1", "what comes from x"),
        ("phase P for 1  transition cut: P + y.d -> none rate 1 when x.b", "cut may end the phase"),
        ("phase P for 1  transition both: x.b + y.d -> x.a + y.c rate 1", "both takes from or sets places of both"),
        ("phase P for 1  transition t: x.b -> y.c rate 1 when y.c < 2", "their relations form a cycle"),
        ("phase P for 1  transition t: x.b -> y.c immediate  transition u: y.d -> none immediate when y.c", "t and u race"),
        ("phase P for 1  transition t: x.b -> y.c after 0", "t may fire after no delay"),
        (
            "phase P for 1  transition t: x.b -> none immediate  transition u: y.d -> none immediate
             transition clock: y.c -> none after 1 when x.b == y.d",
            "drop the timer of clock",
        ),
    ];
    for (extra, reason) in cases {
        let plan = plan_of(&format!("{PAIR}\n{extra}"), &[]);
        assert_eq!(rows(&plan), ["x y | P |  | M"], "{extra}");
        assert!(plan["notes"].to_string().contains(reason), "{extra}: {}", plan["notes"]);
    }
}

#[test]
fn a_timeline_that_is_not_fixed_merges_nothing_by_itself() {
    for random in ["exponential(mean = 1)", "1 { case 0.5 -> P case else -> end }"] {
        let plan = plan_of(&format!("{PAIR}\nphase P for {random}"), &[]);
        assert_eq!(rows(&plan), ["x | P |  | M", "y | P |  | M"], "{random}");
    }
    for (extra, reason) in [
        ("phase P for 1 + x.a", "phase P reads x.a"),
        ("phase P for 1  transition cut: P -> none rate 1 when x.b", "cut moves the token"),
    ] {
        let plan = plan_of(&format!("{PAIR}\n{extra}"), &["--decompose"]);
        let notes = plan["notes"].to_string();
        assert!(notes.contains(reason) && notes.contains("P is an output of x"), "{notes}");
        assert_eq!(plan["tasks"].as_array().unwrap().len(), 2, "{extra}");
    }
}

#[test]
fn relations_hold_only_where_their_guard_can() {
    let text = format!(
        "{PAIR}
        param linked = 1
        place round
        phase P for 1 do round = round + 1 {{ case round < 2 -> P case else -> Q }}
        phase Q for 1
        transition t: x.b -> y.c rate 1 when round == 1 && linked"
    );
    let plan = plan_of(&text, &[]);
    assert_eq!(
        (&plan["phases"][0]["roles"]["x"], &plan["phases"][1]["roles"]["x"]),
        (&json!("active"), &json!("neutral"))
    );
    assert_eq!(rows(&plan_of(&text, &["--set", "linked=0"])), ["x | P Q |  | M", "y | P Q |  | M"]);
}

#[test]
fn a_long_chain_of_entities_is_planned() {
    let text = "
        phase A for 1  phase B for 1
        entity cell[i in 1..3000] { place n = 1  measure left = mean(n at end) }
        transition pass[i in 1..2999]: cell[i].n -> cell[i + 1].n rate 1 during A";
    let plan = plan_of(text, &["--via", "paths"]);
    assert_eq!(plan["tasks"].as_array().unwrap().len(), 3000);
    assert_eq!(plan["tasks"][2999]["order"], 3000);
    // The first cells have few ancestors, and the last are not even tried.
    let plan = plan_of(text, &[]);
    let choices = plan["choices"].as_array().unwrap();
    assert!(choices.len() < 40, "{}", choices.len());
    assert_eq!((&choices[0]["method"], &choices[0]["states"]), (&json!("numeric"), &json!(2.0)));
    assert_eq!(choices[choices.len() - 1]["method"], "paths");
}
