//! How many numeric attempts are made in vain.

use phasework_model::request::Request;

use super::{InPlace, request};

const LAMPS: &str = "
    param wear = 1
    entity power { place up = 1  transition fail: up -> none rate 1 }
    entity lamp[i in 1..8] {
      place on = 1
      transition out: on -> none rate wear * (1 + i / 10) * !power.up
    }
    measure dim = prob(sum(l in lamp: l.on) < 5 at 1)";

/// The tasks beyond those of the decomposition alone, if no submodel may have over 20 states.
fn attempts(text: &str, change: impl Fn(&mut Request)) -> usize {
    let [chosen, named] = [false, true].map(|decompose| {
        let (mut request, executor) = (request(text), InPlace::default());
        let settings = &mut request.settings;
        (settings.decompose, settings.max_states, settings.max_replications) = (decompose, 20, 4);
        change(&mut request);
        let run = futures::executor::block_on(crate::solve(&request, &executor)).unwrap();
        assert!(run.results.points.iter().all(|point| point.failure.is_none()));
        executor.tasks()
    });
    chosen - named
}

#[test]
fn like_points_share_an_attempt_that_fails() {
    let sweep = |values: &str| attempts(LAMPS, |it| it.variation.sweeps.push(values.to_owned()));
    assert_eq!(sweep("wear=1..9"), 1);
    // Rates of another order may well be rare enough for a reduction.
    assert_eq!(sweep("wear=1,2,30,40"), 2);
    // Derivatives are solved to a tolerance of their own.
    assert_eq!(attempts(LAMPS, |it| it.settings.sensitivity = true), 2);
}

#[test]
fn only_the_ends_of_an_array_are_tried_if_both_fail() {
    let text = "
        entity power { place up = 1  transition fail: up -> none rate 1 }
        entity bank[i in 1..12] {
          place on = 200
          transition out: on -> none rate (1 + i / 10) * !power.up servers inf
          measure left = mean(on at 1)
        }";
    assert_eq!(attempts(text, |_| {}), 2);
}

#[test]
fn large_entities_with_timers_are_not_tried() {
    let text = "
        entity source {
          place idle[k in 1..4] = 30, busy[k in 1..4]
          transition start[k in 1..4]: idle[k] -> busy[k] rate 1
          transition stop[k in 1..4]: busy[k] -> idle[k] after uniform(0, k)
        }
        entity sink {
          place ok = 1
          transition wear: ok -> none rate sum(k in 1..4: source.busy[k])
          measure left = prob(ok at 1)
        }";
    assert_eq!(attempts(text, |_| {}), 0);
}
