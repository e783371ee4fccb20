//! Values that rest on nothing firing for long. Each net also has a far rarer way by plain failures,
//! which alone would give a narrow interval around a wrong value.

use super::simulate;
use super::ways::{PRECISION, assert_as_numeric, assert_near};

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
