//! Whatever the factors are, the trials have the means of the plain simulator.

use phasework_model::ids::QueryId;

use crate::Budget;
use crate::reference::random_net;
use crate::simulation::random_of;
use crate::simulation::rare::classes::Resolution;
use crate::simulation::rare::flows::Cells;
use crate::simulation::rare::splitting::Splitting;
use crate::simulation::rare::target::Target;
use crate::simulation::tests::simulate;
use crate::state_space::tests::bound;
use crate::statistics::moments::{Moments, SampleStatistics};
use crate::statistics::split_mix;

const REPLICATIONS: u64 = 1024;

const MEASURES: &str = "measure reached = reach(b + c >= 3 by 6)
                        measure summed = total(a + d over 2..6)
                        measure counted = count(leave over 0..6)";

fn variance(column: &Moments) -> f64 {
    column.squares / (column.replications as f64).powi(2)
}

fn assert_same_means(text: &str) {
    let (model, budget) = (bound(text), Budget::unlimited());
    // The first four are the means of single places.
    for (query, plain) in simulate(text, 4 * REPLICATIONS).iter().enumerate().skip(4) {
        let target = Target::new(&model, QueryId::new(query), false, 0.0).unwrap();
        let splitting =
            Splitting::new(&model, &target, Resolution::Fine, Cells::learning(), &budget);
        let Ok(mut splitting) = splitting else { panic!("{text}") };
        let mut statistics = SampleStatistics::default();
        for number in 0..REPLICATIONS {
            let factors = &mut splitting.cells.factors;
            for (cell, factor) in (0..).zip(factors).filter(|_| number.is_power_of_two()) {
                *factor = [None, Some(1.0), Some(1.7), Some(4.0)][split_mix(1, cell) as usize % 4];
            }
            let Ok(scores) = splitting.replicate(random_of(2, 0, number), u64::MAX) else {
                panic!("{text}")
            };
            statistics.push(&target.columns(scores));
        }
        let own = &statistics.columns()[0];
        // The second term allows for values that one of the two has hardly met.
        let unmet = 8.0 * plain.max.max(own.max) / REPLICATIONS as f64;
        let allowed = 4.5 * (variance(own) + variance(plain)).sqrt() + unmet;
        assert!(
            (own.mean - plain.mean).abs() <= allowed,
            "{query}: {} {}\n{text}",
            own.mean,
            plain.mean
        );
    }
}

#[test]
fn retrials_keep_the_means_of_rates_and_of_fixed_timers() {
    for seed in 0..12 {
        assert_same_means(&(random_net(seed, false, 2) + MEASURES));
        assert_same_means(&(random_net(seed, true, 8) + MEASURES));
    }
}

#[test]
fn retrials_keep_the_means_of_random_timers_with_speeds_and_ages() {
    let delays = [
        "uniform(0.5, 2 + b)",
        "weibull(shape = 0.7, scale = 1, location = 0.2) speed c",
        "lognormal(mu = 0, sigma = 0.4) speed 1 + a",
        "gamma(shape = 2.5, scale = 0.5)",
        "1.5 speed b",
    ];
    for seed in 0..20 {
        let (first, second) = (delays[seed % 5], delays[(seed / 5 + seed + 1) % 5]);
        let text = random_net(seed as u64, true, 8)
            .replace("after 2 ", &format!("after {first} "))
            .replace("after 3 ", &format!("after {second} "));
        assert_same_means(&(text + MEASURES));
    }
}
