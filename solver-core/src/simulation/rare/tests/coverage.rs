//! How often the intervals hold the exact value, for each kind of rare event.

use super::{is_split, simulate};
use crate::numeric::tests::Trial;

/// Each with its value, where that is known without the numeric engine.
fn kinds() -> Vec<(&'static str, &'static str, Option<f64>)> {
    let exp = f64::exp;
    vec![
        (
            "fixed repair",
            "place good = 8, failed
             transition fail: good -> failed rate 1e-6 servers inf when failed < 3
             transition rebuild: failed -> good after 24 when failed < 3
             measure m = reach(failed == 3 by 87600)",
            Some(8.4742433427e-9),
        ),
        (
            "two modes, the likelier in more steps",
            "place a = 2, a_down, b = 5, b_down
             transition fail_a: a -> a_down rate 1e-6 servers inf
             transition mend_a: a_down -> a rate 1
             transition fail_b: b -> b_down rate 2.5e-3 servers inf
             transition mend_b: b_down -> b rate 1
             measure m = reach(a == 0 || b == 0 by 500)",
            None,
        ),
        (
            "overflowing queue",
            "place queue
             transition arrive: none -> queue rate 0.25
             transition serve: queue -> none rate 1
             measure m = reach(queue >= 16 by 100)",
            None,
        ),
        (
            "rare case",
            "place up = 3, down, hit, lost
             transition fail: up -> hit rate 1e-4 servers inf
             transition detect: hit immediate { case 1e-7 -> lost  case else -> down }
             transition mend: down -> up rate 0.5 servers inf
             measure m = reach(lost || down == 3 by 1000)",
            None,
        ),
        (
            "wear without repair",
            "part unit[i in 1..4] {
               place up = 1
               transition wear: up -> none after weibull(shape = 1.5, scale = 1e4)
             }
             measure m = prob(all(u in unit: !u.up) at 100)",
            Some((1.0 - exp(-1e-3)).powi(4)),
        ),
        (
            "outlasting a battery",
            "place grid = 1, outage, dark
             transition cut: grid -> outage rate 1e-3
             transition restore: outage -> grid rate 1
             transition drain: outage -> dark after 18
             transition fault: grid -> dark rate 5e-12
             measure m = reach(dark by 2000)",
            None,
        ),
        (
            "calendar of tests",
            "place ok = 2, hidden, idle = 1, testing
             transition fail: ok -> hidden rate 1e-11 servers inf
             transition begin: idle -> testing after 990
             transition finish: testing -> idle after 10 do ok = 2, hidden = 0
             measure m = total(hidden + testing >= 2 && hidden > 0 over 0..5000)",
            None,
        ),
        (
            "demand at a phase's end",
            "place up = 2, down
             phase Cruise for 2000
             phase Landing for 0.1
             transition fail: up -> down rate 1e-4 servers inf
             transition mend: down -> up rate 0.2 during Cruise
             measure m = reach(Landing && up == 0 by end)",
            None,
        ),
        (
            "long mission",
            "place up = 4, down
             transition fail: up -> down rate 1e-3 servers inf
             transition mend: down -> up rate 1
             measure m = prob(up == 0 at 50000)",
            None,
        ),
        (
            "tandem queues",
            "place first, second
             transition arrive: none -> first rate 1 when first < 20
             transition pass: first -> second rate 3
             transition serve: second -> none rate 4
             measure m = reach(second >= 12 by 20)",
            None,
        ),
        (
            "steady state with lognormal repairs",
            "part unit[i in 1..3] {
               place up = 1, down
               transition fail: up -> down rate 1e-4
               transition mend: down -> up after lognormal(mu = 2, sigma = 0.5)
             }
             measure m = prob(all(u in unit: u.down) at steady)",
            Some((1.0 + 1e4 / exp(2.125)).powi(-3)),
        ),
    ]
}

/// For each kind, how many of the intervals hold the value. No mean over the seeds may be further
/// from it than chance allows.
fn covered(seeds: u64, precision: f64) -> Vec<u64> {
    let of_kind = |(name, text, exact): (&str, &str, Option<f64>)| {
        let exact =
            exact.unwrap_or_else(|| Trial::new(text, 1e-6, 1e-30).solve().result("m").value);
        let (mut covered, mut sum, mut squares) = (0, 0.0, 0.0);
        for seed in 0..seeds {
            let (estimate, notes) = simulate(text, |it| {
                (it.seed, it.precision, it.max_replications) = (seed, precision, 32_768);
            });
            let is_plain = estimate.warning.is_none() || super::doubts_timing(&estimate);
            let is_usable = is_split(&estimate) && is_plain;
            assert!(
                is_usable && estimate.error() <= precision * estimate.value,
                "{name}, seed {seed}: {:e} ± {:e} for {exact:e}, {:?}\n{notes}",
                estimate.value,
                estimate.error(),
                estimate.warning
            );
            covered += u64::from((estimate.value - exact).abs() <= estimate.error());
            sum += estimate.value - exact;
            squares += (estimate.error() / 1.96).powi(2);
        }
        let bias = sum / seeds as f64 / exact;
        println!("{name}: {exact:.2e}, held by {covered} of {seeds}, mean off by {bias:+.4}");
        assert!(sum.abs() < 4.5 * squares.sqrt(), "{name}: off by {bias}");
        covered
    };
    kinds().into_iter().map(of_kind).collect()
}

/// With a coverage of 95 %, more than 7 misses in 44 have a chance of 0.0013.
#[test]
fn intervals_hold_the_exact_values_of_rare_events() {
    let covered = covered(4, 0.1);
    assert!(covered.iter().sum::<u64>() >= 37, "{covered:?}");
}

/// With a coverage of 95 %, more than 27 misses in 300 have a chance of 0.0013.
#[test]
#[ignore = "takes minutes"]
fn intervals_hold_each_exact_value_over_hundreds_of_seeds() {
    let covered = covered(300, 0.1);
    assert!(covered.iter().all(|covered| *covered >= 273), "{covered:?}");
}

#[test]
#[ignore = "the trial replications make 1e8 firings"]
fn a_passage_time_beyond_every_horizon_has_its_closed_form() {
    let text = "place up = 3, down
                transition fail: up -> down rate 1e-4 servers inf
                transition mend: down -> up rate 0.5 servers inf
                measure m = time_to(up == 0)";
    // The mean times from each number of failed units to the next.
    let first = 1.0 / 3e-4;
    let second = (1.0 + 0.5 * first) / 2e-4;
    let exact = first + second + (1.0 + second) / 1e-4;
    let (estimate, notes) = simulate(text, |_| {});
    let told = format!("{:e} ± {:e} for {exact:e}\n{notes}", estimate.value, estimate.error());
    assert!(is_split(&estimate) && estimate.error() <= 0.01 * estimate.value, "{told}");
    assert!((estimate.value - exact).abs() <= 2.3 * estimate.error(), "{told}");
}
