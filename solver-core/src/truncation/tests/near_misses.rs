//! Nets whose truncations converge to a wrong value, or not at all.

use super::{covers, truncated};
use crate::numeric::tests::Trial;

#[track_caller]
fn expect_declined(text: &str, max_states: u64, words: &str) {
    let solved = truncated(text, max_states);
    let reason = solved.declined.get("m").unwrap_or_else(|| panic!("{:?}\n{text}", solved.sums));
    assert!(reason.contains(words), "{reason}\n{text}");
}

/// Thirty stations, of which hardly ever four are down.
fn stations(rest: &str) -> String {
    format!(
        "part s[i in 1..30] {{
           place up = 1, down
           transition fail: up -> down rate i * 1e-6 * stress
           transition repair: down -> up rate 1 when works
         }}
         let outages = sum(u in s: u.down)
         measure m = prob(outages >= 2 at steady)
         {rest}"
    )
}

#[test]
fn the_stations_alone_are_solved() {
    let solved = truncated(&stations("let stress = 1 let works = true"), 3000);
    assert!(solved.result("m").error() < 1e-9, "{:?}", solved.sums);
}

#[test]
fn a_failure_that_lasts() {
    for rest in [
        "let works = outages < 25",
        "let works = !(s[1].down && s[2].down && s[3].down && s[4].down && s[5].down)",
        "place crew = 1 let works = crew transition quit: crew -> none rate 1e-3 when outages > 9",
        "place crew = 1 let works = crew transition quit: crew -> none rate 1e-40 when !outages",
    ] {
        expect_declined(&stations(&format!("let stress = 1 {rest}")), 3000, "can come to an end");
    }
}

#[test]
fn a_second_regime() {
    let cascade = stations("let stress = if outages > 12 then 1e7 else 1 let works = true");
    expect_declined(&cascade, 3000, "do not come back");
    let thrashing = "
        place q[i in 1..3]
        let held = q[1] + q[2] + q[3]
        transition put[i in 1..3]: none -> q[i] rate 0.1 when q[i] < 60
        transition get[i in 1..3]: q[i] -> none rate if held > 60 then 0.01 else 1
        measure m = mean(held at steady)";
    expect_declined(thrashing, 3000, "do not come back");
    let majorities = "
        place yes[i in 1..3]
        let s = sum(i in 1..3: yes[i])
        transition join[i in 1..3]: none -> yes[i]
          rate (46 - yes[i]) * exp(5 * (2 * s - 137) / 138 + 0.002) when yes[i] < 46
        transition leave[i in 1..3]: yes[i] -> none
          rate yes[i] * exp(-5 * (2 * s - 139) / 138 - 0.002)
        measure m = mean(s at steady)";
    expect_declined(majorities, 3000, "do not come back");
}

#[test]
fn a_queue_that_is_overloaded_or_becomes_so() {
    for service in ["0.9", "1", "if q > 200 then 0.9 else 5", "if q > 1e6 then 0.9 else 5"] {
        let text = format!(
            "place q
             transition arrive: none -> q rate 1
             transition serve: q -> none rate {service}
             measure m = prob(q == 0 at steady)"
        );
        expect_declined(&text, 150, "do not come back");
    }
}

#[test]
fn a_queue_that_its_source_overloads_only_while_it_is_on() {
    let text = "
        place q, on = 1, off
        transition stop: on -> off rate 1
        transition start: off -> on rate 1
        transition arrive: none -> q rate 1 when on
        transition serve: q -> none rate if q > 5000 then 0.3 else 5
        measure m = mean(q at steady)";
    expect_declined(text, 300, "do not come back");
}

#[test]
fn a_first_passage_that_a_far_marking_prevents_takes_for_ever() {
    let text = "
        place q, alive = 1
        transition arrive: none -> q rate 1 when alive && q < 200
        transition serve: q -> none rate 9 when alive && q < 200
        transition die: alive -> none rate 1e-3 when q < 200
        measure m = time_to(!alive)";
    assert_eq!(truncated(text, 100).result("m").value, f64::INFINITY);
}

#[test]
fn probability_that_is_spread_out() {
    let text = "
        part s[i in 1..30] {
          place up = 1, down
          transition fail: up -> down rate i / 30
          transition repair: down -> up rate 20 / outages
        }
        let outages = sum(u in s: u.down)
        measure m = prob(outages > 10 at 50)";
    expect_declined(text, 2000, "too much of the probability lies outside");
}

#[test]
fn timers_that_no_exact_method_takes() {
    for units in [3, 30] {
        let text = format!(
            "part s[i in 1..{units}] {{
               place up = 1, down
               transition fail: up -> down rate i * 1e-2
               transition repair: down -> up after 1
             }}
             measure m = reach(sum(u in s: u.down) >= 3 by 50)"
        );
        assert_eq!(truncated(&text, 1_000_000).declined["m"], "");
    }
}

#[test]
fn a_rare_event_keeps_its_wide_bounds() {
    let text = "
        // Their rates differ just enough that they are not lumped.
        part s[i in 1..30] {
          place up = 1, down
          transition fail: up -> down rate 1e-4 + i * 1e-14
        }
        measure m = reach(sum(u in s: u.down) >= 3 by 1)";
    let result = truncated(text, 1000).result("m");
    let (down, up) = (-(-1e-4_f64).exp_m1(), (-1e-4_f64).exp());
    let truth = 4060.0 * down.powi(3) * up.powi(27) + 27405.0 * down.powi(4) * up.powi(26);
    assert!(covers(result, truth, 1e-14) && result.error() < 1e-8, "{result:?}");
    assert!(result.approximation > 0.01 * truth);
}

#[test]
fn a_lasting_failure_that_also_clears_tokens() {
    let queue = "place q, ok = 1
        transition arrive: none -> q rate 0.5 when ok && q < 1000
        transition serve: q -> none rate 1
        transition crash: ok -> none rate 1e-6 when q >= 100 do q = 0
        measure m = prob(ok at steady)";
    // In the long run it has crashed.
    let found = truncated(queue, 500).result("m");
    assert!(covers(found, 0.0, 0.0) && found.value < 1e-9, "{found:?}");
}

#[test]
fn a_queue_behind_others_that_is_unstable_once_it_is_long() {
    let lines = "place a[i in 1..2], b
        transition arrive[i in 1..2]: none -> a[i] rate 0.002 * i
        transition pass[i in 1..2]: a[i] -> b rate 0.1 * i
        transition serve: b -> none rate if b < 40 then 1 else 0.001
        measure m = mean(b at steady)";
    expect_declined(lines, 20_000, "do not come back");
}

#[test]
fn a_fixed_delay_that_loses_its_age_ever_more_often() {
    for service in [
        "transition poll: none -> none rate 0.02 * q
         transition serve: q -> none after 1 restart on poll",
        "place on = 1
         transition trip: on -> none rate 0.02 * q
         transition reset: none -> on rate 100 when !on
         transition serve: q -> none after 1 when on",
    ] {
        let queue = "place q  measure m = mean(q at steady)
            transition arrive: none -> q rate 0.2 when q < 300";
        expect_declined(&format!("{queue}\n{service}"), 200, "");
    }
}

/// Its error covers the full solution, unless it is declined.
#[track_caller]
fn expect_covered(text: &str, max_states: u64, precision: f64) {
    let trial = Trial::new(text, 1e-8, 1e-16);
    let full = trial.solve().result("m");
    let cut = trial.with(|job| (job.max_states, job.precision) = (max_states, precision));
    let solved = cut.solve_by("truncation").unwrap();
    let is_right = || covers(solved.result("m"), full.value, full.error());
    assert!(solved.declined.contains_key("m") || is_right(), "{:?}, not {full:?}", solved.sums);
}

#[test]
fn a_large_reward_in_one_state_that_no_path_meets() {
    for time in ["steady", "100"] {
        let text = format!(
            "place down[i in 1..12]
             let n = sum(i in 1..12: down[i])
             transition fail[i in 1..12]: none -> down[i] rate 0.001 + 0.0001 * i when !down[i]
             transition fix[i in 1..12]: down[i] -> none rate (1 + 0.1 * i) / n
             measure m = mean(n + 1e12 * (all(i in 1..6: down[i]) && n == 6) at {time})"
        );
        expect_covered(&text, 1000, 0.01);
    }
}

#[test]
fn an_early_time_beside_one_at_which_the_net_has_settled() {
    let storm = "place storm = 1, up[i in 1..14] = 1
        let down = sum(i in 1..14: 1 - up[i])
        transition calm: storm -> none rate 1
        transition blow: none -> storm rate 0.0001 when !storm
        transition fail[i in 1..14]: up[i] -> none rate 0.02 + 0.002 * i when storm
        transition fix[i in 1..14]: none -> up[i] rate (1 + 0.1 * i) / down when !up[i]
        measure m = prob(down >= 4 at 1)
        measure late = prob(down >= 4 at 1000)";
    expect_covered(storm, 3000, 0.02);
}

#[test]
fn a_second_regime_of_queues_that_have_a_place_for_each_length() {
    let ladders = "part q[i in 1..3] {
          place length[k in 0..40] = k == 0
          transition put[k in 0..39]: length[k] -> length[k + 1] rate 0.1 + i / 1000
          transition get[k in 1..40]: length[k] -> length[k - 1] rate if held > 40 then 0.01 else 1
        }
        let held = sum(x in q: sum(k in 0..40: k * x.length[k]))
        measure m = mean(held at steady)";
    expect_declined(ladders, 3000, "do not come back");
}

#[test]
fn a_closed_population_that_thrashes_far_from_its_start() {
    let text = "place think = 1000, busy
        transition submit: think -> busy rate 0.0005 servers inf
        transition serve: busy -> think rate if busy <= 300 then 1 else 0.02
        measure m = mean(busy at steady)";
    expect_declined(text, 900, "do not come back");
}

#[test]
fn an_unstable_queue_that_is_filled_together_with_a_stable_one() {
    let text = "place a, b
        transition arrive: none -> a + b rate 0.5
        transition serve_a: a -> none rate 1
        transition serve_b: b -> none rate if b <= 1000 then 1 else 0.1
        measure m = mean(a + b at steady)";
    expect_declined(text, 2000, "do not come back");
}

#[test]
fn a_lasting_failure_that_only_a_very_long_queue_causes() {
    let text = "place q, worn
        transition arrive: none -> q rate 0.9
        transition serve: q -> none rate if worn then 0.95 else 1
        transition wear: none -> worn rate 1 when q >= 400 && worn == 0
        measure m = mean(q at steady)";
    expect_declined(text, 300, "do not come back");
}

#[test]
fn a_mission_of_unbounded_length_is_given_up_early() {
    let text = "phase A for 10 phase B for 10
        place q
        transition arrive: none -> q rate 0.5
        transition serve: q -> none rate 1
        transition again: B -> A rate 1 when q >= 3
        measure m = total(1 over 0..end)";
    expect_declined(text, 5000, "likeliest 64 states");
}
