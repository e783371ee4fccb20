//! Nets that stay outside their likeliest states for far longer than the likely paths show.

use super::covers;
use crate::numeric::tests::Trial;

/// Units that differ too little to matter, but enough not to be lumped. `d` of them are down.
struct Units {
    count: usize,
    lambda: f64,
    fail_when: &'static str,
    mend_rate: &'static str,
}

impl Units {
    /// The error of `m` covers its value in the net that counts the units, unless it is declined.
    /// In `rest`, `RENEW` mends them all.
    #[track_caller]
    fn expect_covered(self, rest: &str, max_states: u64, precision: f64) {
        let Self { count, lambda, fail_when, mend_rate } = self;
        let counted = format!(
            "place d
             transition fail: none -> d when {fail_when} rate {lambda} * ({count} - d)
             transition mend: d -> none rate {mend_rate} servers inf
             {}",
            rest.replace("RENEW", "d = 0")
        );
        let each = format!(
            "place down[i in 1..{count}]
             let d = sum(i in 1..{count}: down[i])
             transition fail[i in 1..{count}]: none -> down[i]
               when !down[i] && {fail_when} rate {lambda} * (1 + i * 1e-9)
             transition mend[i in 1..{count}]: down[i] -> none rate {mend_rate}
             {}",
            rest.replace("RENEW", &format!("down[i in 1..{count}] = 0"))
        );
        let truth = Trial::new(&counted, 1e-8, 1e-20).solve().result("m").value;
        let trial = Trial::new(&each, 1e-8, 1e-16);
        let trial = trial.with(|job| (job.max_states, job.precision) = (max_states, precision));
        let cut = trial.solve_by("truncation").unwrap();
        let is_right = || covers(cut.result("m"), truth, 1e-6 * truth);
        assert!(cut.declined.contains_key("m") || is_right(), "{:?}, not {truth:e}", cut.sums);
    }
}

#[test]
fn a_fixed_deadline_that_undoes_a_long_recovery() {
    let rest = "place booting, step
        transition hang: none -> booting when !booting rate 1e-9
        transition load: none -> step when booting && step < 19 rate 4
        transition ready: booting -> none when step == 19 rate 4 do step = 0
        transition watchdog: none -> none after 1 do step = 0
        measure m = prob(booting || d >= 2 at steady)";
    Units { count: 7, lambda: 0.01, fail_when: "!booting", mend_rate: "1" }
        .expect_covered(rest, 100, 0.01);
}

#[test]
fn every_one_of_many_deadlines_is_met() {
    let rest = "place todo = 1, day, late
        phase Day for 1 do day = day + 1, todo = 1, late = late || todo {
          case day + 1 == 30 -> Done
          case else -> Day
        }
        phase Done for 1
        transition job: todo -> none rate if d < 3 then 3 else 2.5
        measure m = reach(Done && !late by 31)";
    Units { count: 13, lambda: 0.06, fail_when: "true", mend_rate: "1" }
        .expect_covered(rest, 4000, 0.03);
}

#[test]
fn a_long_outage_that_clears_the_way_to_it() {
    let rest = "place dead
        transition lose: none -> dead when d >= 5 && !dead rate 0.05 do RENEW
        transition rebuild: dead -> none rate 1e-6
        measure m = prob(dead || d >= 3 at 1e6)";
    Units { count: 12, lambda: 3e-4, fail_when: "!dead", mend_rate: "1" }
        .expect_covered(rest, 600, 0.01);
}

#[test]
fn a_passage_that_a_fixed_service_time_makes_far_longer() {
    let rest = "place q
        transition arrive: none -> q rate if d < 2 then 0.15 else 0.075
        transition serve: q -> none after 1
        measure m = time_to(q >= 12)";
    Units { count: 6, lambda: 0.02, fail_when: "true", mend_rate: "1" }
        .expect_covered(rest, 500, 0.01);
}

#[test]
fn a_rare_firing_that_leaves_a_long_backlog() {
    let rest = "place backlog
        transition wipe: none -> 50000 * backlog rate 1e-11 when backlog == 0 && d == 0
        transition restore: backlog -> none rate 1
        measure m = prob(d >= 3 || backlog > 0 at steady)";
    Units { count: 20, lambda: 2e-3, fail_when: "backlog == 0", mend_rate: "1 / d" }
        .expect_covered(rest, 6000, 0.01);
}
