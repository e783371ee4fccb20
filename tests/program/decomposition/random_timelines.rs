//! Random models as in `random_models`, whose phases end at random or on the state of an entity.

use std::fmt::Write;

use rand::RngExt;

use super::random_models::{
    Author, ENTITIES, cases, hold_against_the_whole, hold_default_against_the_whole,
};

impl Author {
    fn entity(&mut self) -> String {
        format!("e[{}]", self.random.random_range(1..=ENTITIES))
    }

    /// In a circle of phases, it must make no token.
    fn effect(&mut self, recurs: bool) -> String {
        let (one, other) = (self.entity(), self.entity());
        match self.random.random_range(0..if recurs { 4 } else { 7 }) {
            0..=2 => String::new(),
            3 => format!("do {one}.a = {one}.b, {one}.b = {one}.a"),
            4 => format!("do {one}.c = 1"),
            5 => format!("do {one}.b = {other}.a > 0"),
            _ => format!("do mode = {one}.b > 0"),
        }
    }

    /// A phase, and maybe a transition that ends it.
    fn phase(&mut self, name: &str, next: &str, recurs: bool) {
        let (reader, other, effect) = (self.entity(), self.entity(), self.effect(recurs));
        let test = format!("{reader}.{}", self.pick(&["b > 0", "a == 0", "a != 1", "c > 0"]));
        let (timing, priority) = (self.timing(), self.pick(&["0", "1", "1", "2"]));
        let length = match self.clocks {
            true => self.pick(&["0.5", "1", "0", "uniform(0, 1)"]),
            false => self.pick(&["exponential(mean = 0.8)", "erlang(stages = 2, mean = 1)"]),
        };
        let (own, ending) = match self.random.random_range(0..if self.clocks { 11 } else { 8 }) {
            0 => (format!("{length} -> {next} {effect}"), None),
            1 => (format!("{length} -> {next} when {test} {effect}"), None),
            2 => (
                format!(
                    "{length} {effect} {{ case 0.2 + 0.5 * ({test}) -> {next} case else -> P3 }}"
                ),
                None,
            ),
            3 | 4 => ("inf".to_owned(), Some(format!("-> {next} immediate when {test} {effect}"))),
            5 => (
                format!("{length} -> {next} {effect}"),
                Some(format!("-> P3 {timing} when {test}")),
            ),
            6 => ("inf".to_owned(), Some(format!("+ {reader}.b -> {next} + {other}.c {timing}"))),
            7 => (
                format!("{length} -> {next}"),
                Some(format!("+ {reader}.c -> {next} + {other}.c immediate")),
            ),
            8 => (format!("0 -> {next} when {test} priority {priority} {effect}"), None),
            9 => (format!("0.5 * {reader}.b -> {next} {effect}"), None),
            _ => (
                "inf".to_owned(),
                Some(format!("-> {next} after 0 when {test} priority {priority}")),
            ),
        };
        writeln!(self.text, "phase {name} for {own}").unwrap();
        ending
            .iter()
            .for_each(|it| writeln!(self.text, "transition ends_{name}: {name} {it}").unwrap());
    }

    fn timeline(&mut self) {
        let last = self.pick(&[
            "-> end",
            "-> end",
            "do round = round + 1 { case round < 1 -> P1 case else -> end }",
            "{ case 0.4 -> P1 case else -> end }",
            "{ case 0.4 -> P2 case else -> end }",
        ]);
        let recurs = last.contains("0.4");
        self.phase("P0", "P1", false);
        self.phase("P1", "P2", recurs);
        self.phase("P2", "P3", recurs);
        let (length, deadline) = match self.clocks {
            true => (self.pick(&["0.5", "0"]), self.pick(&["after 3", "after 2.5 priority 2"])),
            false => ("exponential(mean = 0.5)", "rate 0.3"),
        };
        let (one, other, third) = (self.entity(), self.entity(), self.entity());
        let (timing, cause) = (self.timing(), self.pick(&["P0", "P1", "P3"]));
        let timing =
            if timing.starts_with("after") { timing } else { "after exponential(rate = 1)" };
        let text = format!(
            "phase P3 for {length} {last}
             place round, mode, clock = 1
             transition deadline: clock -> none {deadline} do P0 = 0, P1 = 0, P2 = 0, P3 = 0
             transition renewed: {one}.b -> {one}.a {timing} restart on {cause}
             transition steered: {other}.a -> {other}.b rate mode + 2 * P2
             measure length = total(1 + P1 over 0..end)
             measure changes = count(P3 over 0..end)
             measure timeouts = count(deadline over 0..end)
             measure early = mean({third}.a at end of P0)\n"
        );
        self.text += &text;
    }
}

fn model(seed: u64, clocks: bool) -> String {
    let mut author = Author::new(seed, clocks);
    author.timeline();
    let text = author.entities(0..=2);
    if clocks {
        return text;
    }
    // Under such phases, the numeric engine is slow at fixed times or declines them.
    let lines = text.lines().filter(|line| !line.contains("midway") && !line.contains("crowded"));
    Vec::from_iter(lines).join("\n").replace("0.5..end", "0..end").replace("0..2)", "0..end)")
}

#[test]
fn paths_agree_with_the_whole_model_solved_numerically() {
    hold_against_the_whole(3000..3000 + cases(8), false, model);
}

#[test]
fn paths_keep_the_order_within_an_instant() {
    hold_against_the_whole(4000..4000 + cases(20), true, model);
}

#[test]
fn the_default_equals_the_whole_model_solved_numerically() {
    // If every entity ended some phase, all would be ancestors of every measure.
    hold_default_against_the_whole(5000..5000 + cases(10), |seed, clocks| {
        let steers = |line: &str| line.starts_with("phase") || line.contains("ends_");
        let by_one = |line: &str| match steers(line) {
            true => line.replace("e[2]", "e[1]").replace("e[3]", "e[1]"),
            false => line.to_owned(),
        };
        Vec::from_iter(model(seed, clocks).lines().map(by_one)).join("\n")
    });
}
