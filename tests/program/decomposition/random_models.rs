//! Holds `paths` and the default against the whole model, on random nets with every kind of relation.
//! `CASES=500` tries more of them.

use std::fmt::Write;
use std::ops::{Range, RangeInclusive};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::sandbox::{Sandbox, error, value};

pub(super) const ENTITIES: usize = 3;

/// Tokens only move, so the net is bounded. Immediate transitions only take from `c` and output
/// to it only further along, so they never loop.
pub(super) struct Author {
    pub random: Xoshiro256PlusPlus,
    /// Fixed delays that coincide, which only a simulation of the whole can check.
    pub clocks: bool,
    pub text: String,
    transitions: usize,
}

impl Author {
    pub fn new(seed: u64, clocks: bool) -> Self {
        let random = Xoshiro256PlusPlus::seed_from_u64(seed);
        Self { random, clocks, text: String::new(), transitions: 0 }
    }

    pub fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.random.random_range(0..choices.len())]
    }

    fn place(&mut self, entity: usize, among: &[&str]) -> String {
        format!("e[{entity}].{}", self.pick(among))
    }

    pub fn timing(&mut self) -> &'static str {
        let rates = [
            "rate 1.5",
            "rate 0.7 servers inf",
            "after erlang(stages = 2, mean = 0.8)",
            "after erlang(stages = 2, mean = 1) memory age",
        ];
        let clocks = [
            "after 0.5",
            "after 0.5 priority 2",
            "after 1 priority 0",
            "after 0.25",
            "after uniform(0, 1)",
            "after 0.5 memory age",
            "rate 2",
        ];
        self.pick(if self.clocks { &clocks } else { &rates })
    }

    fn phases(&mut self) {
        let effect = self.pick(&["", "", "do e[2].b = 1", "do e[1].a = 0"]);
        let pause = self.pick(&["0", "0.5", "1"]);
        let ending = self.pick(&[
            "",
            "",
            "do round = round + 1 { case round < 1 -> P1 case else -> end }",
            "{ case 0.5 -> P3 case else -> end }",
        ]);
        let ending = if ending.contains("P3") {
            format!("{ending} phase P3 for 1")
        } else {
            ending.to_owned()
        };
        writeln!(
            self.text,
            "place round\nphase P0 for 1 {effect}\nphase P1 for {pause}\nphase P2 for 1.5 {ending}"
        )
        .unwrap();
    }

    /// A relation from one entity to another, in some phases.
    fn relation(&mut self, from: usize, to: usize, during: &str) {
        let (own, target) = (self.place(from, &["a", "b"]), self.place(to, &["a", "b", "c"]));
        let (read, inner) = (self.place(from, &["a", "b", "c"]), self.pick(&["a", "b"]));
        let test = self.pick(&["> 0", "== 0", "!= 1"]);
        let timing = self.timing();
        let body = match self.random.random_range(0..14) {
            0..=2 => format!("{own} -> {target} {timing}"),
            3 => {
                format!("{own} {timing} DURING {{ case 0.6 -> {target} case else -> e[{from}].c }}")
            }
            4 | 5 => format!("e[{from}].c -> e[{to}].{inner} immediate weight 2"),
            6 => format!("e[{to}].{inner} -> e[{to}].c rate 0.2 + 2 * {read}"),
            7 | 8 => format!("e[{to}].{inner} -> e[{to}].c {timing} when {read} {test}"),
            9 => format!(
                "e[{to}].c -> e[{to}].{inner} immediate priority {} when {read} {test}",
                self.pick(&["1", "2"])
            ),
            10 => format!(
                "e[{to}].{inner} -> e[{to}].c after erlang(stages = 2, mean = 0.6) restart on e[{from}].forth"
            ),
            11 => format!(
                "e[{to}].a -> e[{to}].b {timing} when e[{from}].c + {own} != e[{}].b",
                self.random.random_range(1..=ENTITIES)
            ),
            12 => format!("{own} + e[{to}].{inner} -> e[{from}].c + e[{to}].c {timing}"),
            _ => format!("{own} -> {target} {timing} when {target} < 2"),
        };
        let body = if body.contains("DURING") {
            body.replace("DURING", during)
        } else {
            format!("{body} {during}")
        };
        self.transitions += 1;
        writeln!(self.text, "transition t{}: {body}", self.transitions).unwrap();
    }

    fn model(seed: u64, clocks: bool) -> String {
        let mut author = Self::new(seed, clocks);
        author.phases();
        author.entities(1..=3)
    }

    /// Completes the model, with so many relations in the first phase and in the next two.
    pub fn entities(self, relations: RangeInclusive<i32>) -> String {
        let mut author = self;
        let (forth, settle) = (author.timing(), author.pick(&["immediate", "rate 3"]));
        let entities = format!(
            "entity e[i in 1..{ENTITIES}] {{
               place a = 1, b = i != 2, c
               transition forth: a {forth} {{ case 0.5 -> b case else -> c }}
               transition back: b -> a rate 0.8
               transition settle: c -> a {settle}
               measure last = mean(a + 2 * b at end)
               measure midway = mean(a at 1)
               measure time = total(b over 0.5..end)
               measure firings = count(settle over 0..end)
               measure crowded = reach(a >= 2 by 2)
             }}
             measure alike = prob(e[1].a == e[3].a at end)
             measure overlap = total(e[1].b * e[2].a over 0..2)
             measure both = reach(e[2].b && e[3].b && !e[1].a by end)\n"
        );
        author.text += &entities;
        for during in ["during P0", "during P1, P2"] {
            let start = author.random.random_range(0..ENTITIES);
            for _ in 0..author.random.random_range(relations.clone()) {
                let from = author.random.random_range(0..ENTITIES - 1);
                let to = author.random.random_range(from + 1..ENTITIES);
                author.relation((start + from) % ENTITIES + 1, (start + to) % ENTITIES + 1, during);
            }
        }
        author.text
    }
}

pub(super) fn cases(usual: u64) -> u64 {
    std::env::var("CASES").map_or(usual, |cases| cases.parse().unwrap())
}

/// Writes the model of a seed, with or without clocks.
type Writer = fn(u64, bool) -> String;

pub(super) fn hold_against_the_whole(seeds: Range<u64>, clocks: bool, model: Writer) {
    let runs = std::env::var("RUNS").unwrap_or("4000".to_owned());
    let (mut split, count) = (0, seeds.clone().count());
    for seed in seeds {
        let (sandbox, text) = (Sandbox::new(), model(seed, clocks));
        sandbox.write("model.pw", &text);
        let solve = |flags: &[&str]| -> Value {
            let outcome = sandbox.call(
                &[&["run", "model.pw", "--format", "json", "--replications", &runs], flags]
                    .concat(),
            );
            assert_eq!(
                outcome.code,
                Some(0),
                "seed {seed}, {flags:?}:\n{text}\n{}",
                outcome.stderr
            );
            outcome.json()["points"][0].take()
        };
        let whole = solve(if clocks {
            &["--whole", "--engine", "simulate"]
        } else {
            &["--whole", "--engine", "numeric", "--tolerance", "1e-4"]
        });
        let apart = solve(&["--engine", "simulate"]);
        for name in whole["measures"].as_object().unwrap().keys() {
            let allowed = 4.5 / 1.96 * error(&whole, name).hypot(error(&apart, name)) + 1e-12;
            let (found, expected) = (value(&apart, name), value(&whole, name));
            assert!(
                (found - expected).abs() <= allowed,
                "seed {seed}: {name} is {found}, not {expected} ± {allowed}\n{text}"
            );
        }
        if sandbox.json(&["plan", "model.pw", "--decompose"])["tasks"].to_string().contains(" -> ")
        {
            split += 1;
            let algorithm = if seed % 2 == 0 { "standard" } else { "optimized" };
            assert_eq!(
                solve(&["--engine", "simulate", "--algorithm", algorithm]),
                apart,
                "seed {seed}, {algorithm}:\n{text}"
            );
        }
    }
    assert!(2 * split >= count, "only {split} of {count} models were split");
}

#[test]
fn paths_agree_with_the_whole_model_solved_numerically() {
    hold_against_the_whole(0..cases(20), false, Author::model);
}

/// Without a flag, each measure is solved on its ancestors alone.
#[test]
fn the_default_equals_the_whole_model_solved_numerically() {
    hold_default_against_the_whole(2000..2000 + cases(20), Author::model);
}

pub(super) fn hold_default_against_the_whole(seeds: Range<u64>, model: Writer) {
    let (mut on_fewer, count) = (0, seeds.end - seeds.start);
    for seed in seeds {
        let (sandbox, text) = (Sandbox::new(), model(seed, false));
        sandbox.write("model.pw", &text);
        let results = sandbox.json(&["run", "model.pw", "--compare"]);
        let point = &results["points"][0];
        for (name, whole) in point["whole"].as_object().unwrap() {
            let (found, number) = (&point["measures"][name], |it: &Value| it.as_f64().unwrap());
            let context = format!("seed {seed}: {name} is {found}, and {whole} whole\n{text}");
            assert!(found["method"] == "numeric" && whole["method"] == "numeric", "{context}");
            let (error, expected) = (error(point, name), number(&whole["value"]));
            let gap = (value(point, name) - expected).abs();
            assert!(gap <= error + number(&whole["error"]) + 1e-14, "{context}");
            assert!(error <= 1e-8 * expected + 1e-14, "{context}");
        }
        let plan = sandbox.json(&["plan", "model.pw"]);
        let is_smaller = |it: &Value| {
            let entities = it["entities"].as_array().unwrap().iter().filter(|it| *it != "main");
            it["otherwise"] == "paths" && entities.count() < ENTITIES
        };
        on_fewer += u64::from(plan["choices"].as_array().unwrap().iter().any(is_smaller));
    }
    assert!(3 * on_fewer >= count, "only {on_fewer} of {count} models had a smaller submodel");
}

#[test]
fn paths_keep_the_order_of_timers_that_coincide() {
    hold_against_the_whole(1000..1000 + cases(12), true, Author::model);
}
