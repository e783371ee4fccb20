//! Ways to a rare value that are easily missed.

use phasework_model::request::StateTable;

use super::{doubts_timing, is_split, simulate, simulate_from};
use crate::numeric::tests::Trial;
use crate::statistics::estimate::Estimate;

pub(super) const PRECISION: f64 = 0.05;

const UNITS: &str = "place up = 4, down
                     transition fail: up -> down rate 1e-5 servers inf
                     transition mend: down -> up rate 1 servers inf\n";

/// A right value misses twice its error with a chance of 1e-4.
pub(super) fn assert_near((estimate, notes): (Estimate, String), exact: f64) {
    let told = format!("{:e} ± {:e} for {exact:e}\n{notes}", estimate.value, estimate.error());
    let has_good_weights = estimate.warning.is_none() || doubts_timing(&estimate);
    assert!(is_split(&estimate) && has_good_weights, "{:?} {told}", estimate.warning);
    assert!(estimate.error() <= PRECISION * estimate.value, "{told}");
    assert!((estimate.value - exact).abs() <= 2.0 * estimate.error(), "{told}");
}

pub(super) fn assert_as_numeric(text: &str) {
    let exact = Trial::new(text, 1e-6, 1e-30).solve().result("m").value;
    assert_near(simulate(text, |it| it.precision = PRECISION), exact);
}

#[test]
fn a_far_larger_cost_in_a_far_rarer_marking_counts() {
    let cost = "if down == 4 then 1e12 else if down >= 2 then 1 else 0";
    assert_as_numeric(&format!("{UNITS} measure m = total({cost} over 0..1000)"));
    assert_as_numeric(&format!("{UNITS} measure m = mean({cost} at 10)"));
}

/// The loss is 100,000 times rarer than an outage, and lasts 500,000 times as long.
#[test]
fn a_far_rarer_loss_that_lasts_counts() {
    assert_as_numeric(
        "place up = 2, down, lost
         transition fail: up -> down rate 1e-7 servers inf
         transition mend: down -> up rate 1
         transition wreck: 2 * down -> lost rate 1e-5
         measure m = total(up == 0 over 0..1e6)",
    );
}

/// Each unit that starts down is still down with e^-t, and the others fail independently.
#[test]
fn rare_rows_of_an_initial_state_count() {
    let rows = [(0, 0.7), (1, 0.3 - 1e-9 - 1e-14), (3, 1e-9), (4, 1e-14)];
    let fails = 1e-5 / (1.0 + 1e-5) * -(-(1.0 + 1e-5_f64)).exp_m1();
    let stays = fails + (-(1.0 + 1e-5_f64)).exp();
    let exact = rows.iter().map(|(down, p)| p * stays.powi(*down) * fails.powi(4 - down)).sum();
    let rows = rows.map(|(down, p)| (vec![4 - down as u32, down as u32], p)).to_vec();
    let table = StateTable { places: vec!["up".into(), "down".into()], rows };
    let text = format!("{UNITS} measure m = prob(up == 0 at 1)");
    assert_near(simulate_from(&text, Some(table), |it| it.precision = PRECISION), exact);
}

#[test]
fn a_given_horizon_does_not_stop_the_long_run() {
    let within = |measure: &str| {
        let text = format!("{UNITS} measure m = {measure}");
        simulate(&text, |it| (it.precision, it.horizon) = (PRECISION, Some(1e6)))
    };
    assert_near(within("prob(up == 0 at steady)"), (1.0 + 1e5_f64).powi(-4));
    // The mean times from each number of failed units to the next.
    let steps = (0..4).scan(0.0, |last, down| {
        *last = (1.0 + f64::from(down) * *last) / (f64::from(4 - down) * 1e-5);
        Some(*last)
    });
    assert_near(within("time_to(up == 0)"), steps.sum());
}

/// The mean of the two batches' times is 25 times the time that their mean rate would give.
#[test]
fn a_passage_time_is_not_taken_from_the_mean_rate_of_two_closed_classes() {
    let text = "place new = 1, poor, up = 2, down
                transition draw: new immediate { case 0.5 -> poor  case else -> none }
                transition fail: up -> down rate (if poor then 1e-4 else 1e-5) servers inf
                transition mend: down -> up rate 1
                measure m = time_to(up == 0)";
    let (estimate, notes) =
        simulate(text, |it| (it.horizon, it.max_replications) = (Some(1e5), 1024));
    assert!(!is_split(&estimate) && estimate.error().is_infinite(), "{estimate:?}\n{notes}");
}
