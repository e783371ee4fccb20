//! Values that rest on nothing firing for long. Each net also has a far rarer way by plain failures,
//! which alone would give a narrow interval around a wrong value.

use super::ways::{PRECISION, assert_as_numeric, assert_near};
use super::{doubts_timing, is_split, simulate};

#[test]
fn a_repair_that_outlasts_its_phase() {
    assert_as_numeric(
        "phase Out for 1000 phase Dock for 12 phase Back for 1
         place up = 1
         transition fail: up -> none rate if Out then 1e-3 else if Back then 1e-8 else 0
         transition fix: none -> up rate 1 when !up during Dock
         measure m = prob(!up at end)",
    );
    assert_as_numeric(
        "phase Repair for 15 phase Run for 1000
         place broken = 1, up = 1
         transition fix: broken -> none rate 1 during Repair
         transition fail: up -> none rate 1e-12 during Run
         measure m = reach(Run && (broken || !up) by end)",
    );
}

#[test]
fn a_job_that_overruns_its_night() {
    assert_as_numeric(
        "phase Night for 14
         phase Day for 10 -> Night do job = 1
         place job = 1, up = 2, down
         transition work: job -> none rate 1 during Night
         transition fail: up -> down rate 1e-5 servers inf
         transition mend: down -> up rate 1
         measure m = total((Day && job) || up == 0 over 0..240)",
    );
}

#[test]
fn a_start_that_is_still_due_when_the_interval_begins() {
    assert_as_numeric(
        "place cold = 1, up = 1
         transition start: cold -> none rate 1
         transition fail: up -> none rate 1e-13
         measure m = total(cold || !up over 15..100)",
    );
}

/// Each of the outages that begin in time lasts to its deadline with the repair's survival there.
#[test]
fn a_repair_that_misses_a_deadline() {
    let erlang = (-20.0_f64).exp() * (1.0 + 20.0 + 200.0 + 8000.0 / 6.0);
    for (repair, deadline, ends, survival) in [
        ("after erlang(stages = 4, mean = 1)", "after 5", 5.0, erlang),
        ("after uniform(0, 2)", "after 1.999998", 2.0, 1e-6),
        ("rate 1", "after 1 speed 1 / 16", 16.0, (-16.0_f64).exp()),
    ] {
        let text = format!(
            "place up = 1, down, lost
             transition fail: up -> down rate 0.01
             transition mend: down -> up {repair}
             transition late: down -> lost {deadline}
             transition other: up -> lost rate 1e-14
             measure m = reach(lost by 1000)"
        );
        let outages = (1000.0 - ends) / 101.0;
        assert_near(simulate(&text, |it| it.precision = PRECISION), outages * survival);
    }
}

#[test]
fn an_instant_just_after_a_test() {
    let text = "place up = 2, shocked
                transition fail: up -> none rate 1e-7 servers inf
                transition test: none -> none after 720 do up = 2
                transition shock: none -> shocked rate 1e-21 when !shocked
                measure m = prob(up == 0 || shocked at 1441)";
    assert_near(simulate(text, |it| it.precision = PRECISION), 1e-14 + 1441e-21);
}

/// In each, a way that the pilot cannot see is at least a thousand times as likely as `other`.
#[test]
fn a_way_that_timing_hides_is_warned_of() {
    let retry = "transition try: job rate 10 { case 0.1 -> none case else -> job }";
    for net in [
        format!("place job = 1 {retry} measure m = total(job || lost over 20..25)"),
        format!(
            "phase A for 15 phase B for 1 place job = 1 {retry} measure m = reach(B && job || lost by end)"
        ),
        "place up = 1, down
         transition fail: up -> down rate 0.01
         transition mend: down -> up after 1
         transition spent: none -> lost after 3.5 memory age when down && !lost
         measure m = reach(lost by 5)"
            .into(),
        "place units = 2
         transition wear: units -> none after uniform(10, 20)
         measure m = reach(units == 0 || lost by 20.01)"
            .into(),
    ] {
        let text = format!("place lost transition other: none -> lost rate 1e-14 when !lost {net}");
        let (estimate, notes) =
            simulate(&text, |it| (it.precision, it.max_replications) = (0.1, 8192));
        let is_warned =
            doubts_timing(&estimate) || (!is_split(&estimate) && estimate.warning.is_some());
        assert!(is_warned, "{estimate:?}\n{notes}\n{text}");
    }
}

#[test]
fn repairs_that_bring_the_net_back_to_its_start_leave_no_doubt() {
    for repair in ["after 24", "after uniform(4, 20)", "rate 0.1"] {
        for measure in ["reach(down == 3 by 10000)", "prob(down == 3 at 500)"] {
            let text = format!(
                "place up = 4, down
                 transition fail: up -> down rate 1e-5 servers inf
                 transition mend: down -> up {repair}
                 measure m = {measure}"
            );
            let (estimate, notes) = simulate(&text, |it| it.precision = 0.1);
            assert!(
                is_split(&estimate) && estimate.warning.is_none(),
                "{estimate:?}\n{notes}\n{text}"
            );
        }
    }
}
