//! Where rare-event simulation stays out, and where it says that it cannot be trusted.

use phasework_model::ids::QueryId;

use super::{is_split, simulate};
use crate::Budget;
use crate::simulation::rare::job::{PilotWork, RareJob, RareWork};
use crate::simulation::rare::pilot;
use crate::simulation::rare::splitting::Stop;
use crate::state_space::tests::bound;

fn pair(failure_rate: f64, measure: &str) -> String {
    format!(
        "place up = 2, down
         transition fail: up -> down rate {failure_rate} servers inf
         transition mend: down -> up rate 1
         measure m = {measure}"
    )
}

#[test]
fn where_plain_replications_suffice_their_digits_stay() {
    // The first round meets the second event about three times.
    for (rate, precision) in [(0.1, 0.02), (0.012, 0.1)] {
        let text = pair(rate, "reach(up == 0 by 10)");
        let [plain, free] = [true, false].map(|plain| {
            simulate(&text, |it| (it.plain_monte_carlo, it.precision) = (plain, precision))
        });
        assert_eq!(
            (plain.0.value, plain.0.error(), plain.1),
            (free.0.value, free.0.error(), free.1)
        );
    }
}

/// The first round meets the event about once, and a million replications would give about 9%.
#[test]
fn a_few_events_in_the_long_run_cost_no_second_round() {
    for seed in 0..4 {
        let text = pair(1e-3, "prob(up == 0 at steady)");
        let (estimate, notes) = simulate(&text, |it| (it.seed, it.horizon) = (seed, Some(1e3)));
        assert!(is_split(&estimate) && notes.contains("simulated 1024 replications"), "{notes}");
    }
}

#[test]
fn a_setting_or_a_number_of_replications_turns_it_off() {
    let text = pair(1e-6, "reach(up == 0 by 10)");
    assert!(is_split(&simulate(&text, |it| it.precision = 0.1).0));
    let off = simulate(&text, |it| (it.plain_monte_carlo, it.max_replications) = (true, 2048)).0;
    let counted = simulate(&text, |it| it.replications = Some(2048)).0;
    assert!([off, counted].iter().all(|it| !is_split(it) && it.value == 0.0));
}

#[test]
fn too_few_replications_leave_the_upper_bound_and_a_warning() {
    let text = "place good = 8, failed
                transition fail: good -> failed rate 1e-6 servers inf when failed < 3
                transition rebuild: failed -> good after 24 when failed < 3
                measure m = reach(failed == 3 by 87600)";
    let (estimate, _) = simulate(text, |it| it.max_replications = 64);
    // 64 plain replications bound it by 0.056.
    assert!(estimate.value == 0.0 && estimate.error() > 0.05);
    assert!(estimate.warning.unwrap().contains("effective sample size"));
}

#[test]
fn an_event_that_the_timers_rule_out_keeps_its_upper_bound() {
    let text = "place up = 1, down, late
                transition fail: up -> down rate 0.1
                transition mend: down -> up after uniform(1, 2)
                transition expire: down -> late after 30
                measure m = reach(late by 100)";
    let (estimate, notes) = simulate(text, |it| it.max_replications = 2048);
    assert!(estimate.value == 0.0 && estimate.error() > 1e-3 && !is_split(&estimate));
    assert!(notes.contains("no way to the event was found"), "{notes}");
}

/// The count ends the wait at about 1e8, long before the pair fails.
#[test]
fn a_slow_count_leaves_no_narrow_interval_for_a_passage_time() {
    let model = bound(&format!(
        "place count  transition tick: none -> count rate 1e-4\n{}",
        pair(1e-7, "time_to(up == 0 || count >= 10000)")
    ));
    let job = RareJob {
        values: Vec::new(),
        seed: 1,
        stream: 0,
        query: QueryId::new(0),
        from_baseline: false,
        work: RareWork::Batch(0..0),
    };
    let asked = PilotWork { horizon: 1e3, work: 200_000, starts: Vec::new() };
    let found = pilot::run(&model, &job, &asked, &Budget::unlimited());
    assert!(matches!(found, Err(Stop::Unsuited(why)) if why.contains("does not settle")));
}

/// In the long run a unit is scrapped, and the value is then hundreds of times larger.
#[test]
fn a_rare_change_for_good_leaves_no_narrow_interval_for_the_steady_state() {
    let text = "place up = 3, down, spare = 1
                transition fail: up -> down rate 1e-3 servers inf
                transition mend: down -> up rate 1
                transition scrap: 2 * down + spare -> down rate 1e-6
                measure m = prob(up == 0 at steady)";
    let (estimate, notes) = simulate(text, |it| it.max_replications = 64);
    assert!(!is_split(&estimate) && estimate.warning.is_some(), "{estimate:?}\n{notes}");
}
