//! Unbounded and very large nets whose solutions are known.

use statrs::distribution::{Binomial, DiscreteCDF, Poisson};

use super::{covers, truncated};
use crate::numeric::tests::Solved;

fn solve(text: &str) -> Solved {
    truncated(text, 1_000_000)
}

fn is_proved(solved: &Solved, measure: &str) -> bool {
    !solved.result(measure).derivation.is_estimate
}

#[track_caller]
fn expect_within_precision(solved: &Solved, measure: &str, truth: f64) {
    let result = solved.result(measure);
    assert!(covers(result, truth, 1e-12 * truth), "{measure}: {result:?}, and not {truth:e}");
    assert!(result.error() <= 0.01 * truth, "{measure}: {result:?}");
}

#[test]
fn a_single_server_queue() {
    for rho in [1e-6_f64, 0.5, 0.9] {
        let solved = solve(&format!(
            "place q
             transition arrive: none -> q rate {rho}
             transition serve: q -> none rate 1
             measure length = mean(q at steady)
             measure long = prob(q >= 30 at steady)
             measure served = throughput(serve at steady)
             measure wait = time_to(q == 2)"
        ));
        solved.expect("length", rho / (1.0 - rho)).expect("long", rho.powi(30));
        solved.expect("served", rho).expect("wait", (1.0 + 2.0 * rho) / (rho * rho));
        assert!(!is_proved(&solved, "length") && is_proved(&solved, "wait"));
    }
}

#[test]
fn a_queue_with_infinitely_many_servers() {
    let solved = solve(
        "place q
         transition arrive: none -> q rate 300
         transition serve: q -> none rate 1 servers inf
         measure length = mean(q at 2)
         measure long = prob(q > 400 at 2)
         measure held = total(q over 0..2)
         measure served = count(serve over 0..2)
         measure settled = mean(q at steady)",
    );
    let mean = 300.0 * -(-2.0_f64).exp_m1();
    solved.expect("length", mean).expect("held", 600.0 - mean).expect("served", 600.0 - mean);
    solved.expect_within("long", Poisson::new(mean).unwrap().sf(400), 1e-10);
    solved.expect("settled", 300.0).tells("`length` lies between 2.59399");
    assert!(["length", "long", "held", "served"].iter().all(|it| is_proved(&solved, it)));
}

#[test]
fn queues_in_tandem() {
    let solved = solve(
        "place a, b, c
         transition arrive: none -> a rate 1
         transition first: a -> b rate 2
         transition second: b -> c rate 1.6
         transition third: c -> none rate 3
         measure jobs = mean(a + b + c at steady)
         measure long = prob(b >= 12 at steady)",
    );
    expect_within_precision(&solved, "jobs", 1.0 + 1.0 / 0.6 + 0.5);
    expect_within_precision(&solved, "long", 0.625_f64.powi(12));
}

#[test]
fn a_counter_of_events() {
    let solved = solve(
        "place up = 1, down, failures, alarms
         transition fail: up -> down + failures + alarms rate 1
         transition repair: down -> up rate 3
         transition clear: alarms -> none immediate
         measure counted = mean(failures at 10)
         measure cleared = count(clear over 0..10)",
    );
    let truth = 7.5 - (-40.0_f64).exp_m1() / 16.0;
    solved.expect("counted", truth).expect("cleared", truth);
    assert!(is_proved(&solved, "counted") && !is_proved(&solved, "cleared"));
}

#[test]
fn a_million_units_of_which_ten_are_down() {
    let solved = solve(
        "place up = 1e6, down
         transition fail: up -> down rate 1e-5 servers inf
         transition mend: down -> up rate 1 servers inf
         measure many = prob(down >= 40 at 100)",
    );
    let truth = Binomial::new(1e-5 / (1.0 + 1e-5), 1_000_000).unwrap().sf(39);
    solved.expect_within("many", truth, 1e-7);
}

#[test]
fn a_random_walk_that_may_never_come_back() {
    let text = |up: f64| {
        format!(
            "place q = 3
             transition rise: none -> q rate {up}
             transition fall: q -> none rate 1
             measure ruin = reach(q == 0 by ever)
             measure wait = time_to(q == 0)"
        )
    };
    solve(&text(0.5)).expect("ruin", 1.0).expect("wait", 6.0);
    assert_eq!(truncated(&text(2.0), 2000).declined.len(), 2);
}

/// With a shared team, the probability of a set of k failed stations is k! times the product of
/// their λ/μ, over a constant.
#[test]
fn sixty_stations_that_share_a_team() {
    let solved = solve(
        "part s[i in 1..60] {
           place up = 1, down
           transition fail: up -> down rate i * 1e-6
           transition repair: down -> up rate 0.5 / outages
         }
         let outages = sum(u in s: u.down)
         measure pair = prob(s[59].down && s[60].down at steady)
         measure later = prob(s[59].down && s[60].down at 2000)",
    );
    let weight = |stations: u32, already: u32| {
        let mut sums = vec![1.0];
        for station in 1..=stations {
            sums.push(0.0);
            (1..sums.len()).rev().for_each(|k| sums[k] += sums[k - 1] * f64::from(station) * 2e-6);
        }
        let factorial = |k: u32| (1..=k).map(f64::from).product::<f64>();
        sums.iter().zip(already..).map(|(sum, k)| sum * factorial(k)).sum::<f64>()
    };
    let truth = 59.0 * 60.0 * 4e-12 * weight(58, 2) / weight(60, 0);
    expect_within_precision(&solved, "pair", truth);
    expect_within_precision(&solved, "later", truth);
}

#[test]
fn a_queue_under_phases() {
    let solved = solve(
        "place q, round
         phase Fill for 2
         phase Rest for 1 do round = round + 1 { case round < 199 -> Fill case else -> end }
         transition arrive: none -> q rate 3 during Fill
         transition serve: q -> none rate 1 servers inf
         measure last = mean(q at end)
         measure arrived = count(arrive over 0..end)",
    );
    let last = 3.0 * (-2.0_f64).exp_m1() * (-1.0_f64).exp() / (-3.0_f64).exp_m1();
    solved.expect("last", last).expect("arrived", 1200.0);
}

#[test]
fn a_queue_that_a_crash_empties_token_by_token() {
    let text = "place q, down
        transition arrive: none -> q rate 0.5
        transition serve: q -> none rate 1 when !down
        transition crash: none -> down rate 0.01 when !down
        transition drop: q -> none immediate when down
        transition boot: down -> none rate 1
        measure length = mean(q at steady)";
    // While it is up, the length is geometric with the root z of z² - 1.51 z + 0.5.
    let z = (1.51 - (1.51_f64 * 1.51 - 2.0).sqrt()) / 2.0;
    expect_within_precision(&truncated(text, 1000), "length", z / (1.0 - z) / 1.01);
}

#[test]
fn a_complete_space_gives_the_exact_result() {
    let solved = solve(
        "place up = 300, down
         transition fail: up -> down rate 1 servers inf
         transition mend: down -> up rate 1 servers inf
         measure more = prob(up > 300 at 5)
         measure half = mean(up at steady)",
    );
    assert_eq!(solved.expect("half", 150.0).result("more").error(), 0.0);
    assert_eq!(solved.result("half").approximation, 0.0);
}
