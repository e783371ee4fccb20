//! The Component Method against the simulator, which shares none of its firing rules, on random nets.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::sandbox::{Sandbox, value};

const PLACES: usize = 3;

struct Dice(Xoshiro256PlusPlus);

impl Dice {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.0.random_range(0..choices.len())]
    }

    fn number(&mut self) -> f64 {
        f64::from(self.0.random_range(3..20)) / 10.0
    }

    fn place(&mut self) -> String {
        format!("p[{}]", self.0.random_range(1..=PLACES))
    }

    /// A positive number that may depend on the marking.
    fn amount(&mut self) -> String {
        match self.0.random_range(0..3) {
            0 => format!("{} + {} / 2", self.number(), self.place()),
            _ => self.number().to_string(),
        }
    }

    fn general_delay(&mut self) -> String {
        let (amount, shape) = (self.amount(), self.number() + 0.5);
        match self.0.random_range(0..7) {
            0 => format!("uniform(0.2, 0.3 + {amount})"),
            1 => format!("weibull(shape = {shape}, scale = {amount})"),
            2 => format!("gamma(shape = {shape}, scale = {amount})"),
            3 => format!("lognormal(mu = ln({amount}), sigma = 0.4)"),
            4 => format!("({amount}) * ({} < 2)", self.place()),
            _ => amount,
        }
    }

    fn staged_delay(&mut self) -> String {
        match self.0.random_range(0..3) {
            0 => format!("exponential(mean = {})", self.amount()),
            stages => format!("erlang(stages = {}, mean = {})", stages + 1, self.amount()),
        }
    }

    /// Three tokens that go round a ring, with short cuts through a loop of immediate transitions.
    fn system(&mut self) -> String {
        let mut lines = vec![format!("place p[i in 1..{PLACES}] = 1, v, w, mode")];
        for from in 1..=PLACES {
            let (to, rate) = (from % PLACES + 1, self.amount());
            let servers = self.pick(&["", "servers inf", "servers 2"]);
            lines
                .push(format!("transition ring{from}: p[{from}] -> p[{to}] rate {rate} {servers}"));
        }
        let [a, b, c, d, e, f] = [(); 6].map(|()| self.place());
        let (rate, weight, delay) = (self.number(), self.amount(), self.staged_delay());
        let memory =
            self.pick(&["", "memory age", "restart on ring1", "memory age restart on back"]);
        lines.extend([
            format!("transition jump: {a} rate {rate} {{ case 0.3 -> {b} case else -> v }}"),
            format!("transition on: v -> w immediate weight {weight}"),
            format!("transition off: v -> {c} immediate"),
            "transition back: w -> v immediate".into(),
            format!("transition out: w -> {d} immediate do mode = !mode"),
            format!("transition staged: {e} -> {f} after {delay} {memory}"),
        ]);
        lines.join("\n")
    }

    /// It moves a token on through the ring, so that zero delays cannot follow each other for ever.
    fn timer(&mut self, name: &str, guard: &str) -> String {
        let (from, delay) = (self.0.random_range(1..PLACES), self.general_delay());
        let restart = self.pick(&["", "", "restart on ring2", "restart on on"]);
        let to = self.pick(&["p[3]", "p[3] do mode = !mode"]);
        format!("transition {name}: p[{from}] -> {to} after {delay} when {guard} {restart}")
    }

    fn mission(&mut self) -> String {
        let (work, rest, last) = (self.general_delay(), self.staged_delay(), self.general_delay());
        let again = self.pick(&["0.5", "0.7 * mode", "round < 2"]);
        let counts = if again.contains("round") { "do round = round + 1" } else { "" };
        let (waited, cut, seen) = (self.place(), self.place(), self.place());
        format!(
            "{}\n{}
             place round
             phase Work for {work} {}
             phase Wait for 0 when {waited} < 2
             phase Rest for {rest} {counts} {{ case {again} -> Work case else -> Last }}
             phase Last for {last}
             transition abort: Work -> Rest immediate when {cut} == 3
             measure final = mean({seen} + mode at end)
             measure length = total(1 + {seen} over 0..end)
             measure loops = count(on over 0..end)
             measure stages = count(staged over 0..end)
             measure timers = count(timer over 0..end)
             measure crowded = reach({seen} == 3 by end)",
            self.system(),
            self.timer("timer", "Rest"),
            self.pick(&["", "restart on out"]),
        )
    }

    fn recurrent(&mut self) -> String {
        let seen = self.place();
        format!(
            "{}\n{}\n{}
             measure level = mean({seen} + mode at steady)
             measure loops = throughput(on at steady)
             measure timers = throughput(first at steady)
             measure wait = time_to(p[3] >= 2 && mode)",
            self.system(),
            self.timer("first", "!mode"),
            self.timer("second", "mode"),
        )
    }
}

fn assert_engines_agree(seeds: std::ops::Range<u64>, model: fn(&mut Dice) -> String, runs: &str) {
    let sandbox = Sandbox::new();
    for seed in seeds {
        let text = model(&mut Dice(Xoshiro256PlusPlus::seed_from_u64(seed)));
        sandbox.write("random.pw", &text);
        let solve =
            |flags: &[&str]| sandbox.json(&[&["run", "random.pw", "--engine"], flags].concat());
        let (numeric, simulated) =
            (solve(&["numeric"]), solve(&["simulate", "--replications", runs]));
        let (numeric, simulated) = (&numeric["points"][0], &simulated["points"][0]);
        for (name, measure) in numeric["measures"].as_object().unwrap() {
            let estimate = &simulated["measures"][name];
            let told = format!("{name} for seed {seed}: {measure} and {estimate}\n{text}");
            let allowed = 4.5 / 1.96 * estimate["error"].as_f64().expect(&told) + 1e-9;
            assert!((value(numeric, name) - value(simulated, name)).abs() <= allowed, "{told}");
            assert!(measure["warning"].is_null(), "{told}");
        }
    }
}

#[test]
fn extended_missions_come_out_as_simulated() {
    assert_engines_agree(0..12, Dice::mission, "20000");
}

#[test]
fn recurrent_processes_come_out_as_simulated() {
    assert_engines_agree(0..8, Dice::recurrent, "500");
}
