//! Which queries plain replications will not make precise enough, because what they read is rare.
//!
//! This is judged from the replications so far, and in their favour: where they may yet suffice,
//! they go on and their digits stay as they are.

use std::sync::Arc;

use phasework_model::net::Submodel;

use super::RareQuery;
use crate::simulation::driver::horizon::QuerySample;
use crate::simulation::job::Estimator;
use crate::simulation::rare::target::Target;
use crate::statistics::estimate::{Estimate, GROUPS, Sampling};
use crate::statistics::interval;
use crate::statistics::moments::Moments;

/// The least standard deviation of a replication, over its mean's distance from the baseline. A long
/// run has many chances of the event.
const LEAST_SPREAD: f64 = 3.0;
const LEAST_SPREAD_IN_THE_LONG_RUN: f64 = 0.5;

/// By how much the standard deviation so far may be too large: at most, and in its own standard
/// errors.
const MOST_DOUBT: f64 = 1.5;
const STANDARD_ERRORS: f64 = 5.0;

fn doubt(column: &Moments) -> f64 {
    let variance_of_variance = column.fourths / column.squares / column.squares;
    (1.0 + STANDARD_ERRORS * variance_of_variance.sqrt() / 2.0).min(MOST_DOUBT)
}

/// About the fewest replications that could give a query this relative error.
pub fn fewest_replications(column: &Moments, precision: f64, confidence: f64) -> f64 {
    let (half_width, _) = interval::errors(column, false, confidence);
    let ratio = half_width / doubt(column) / (precision * column.mean);
    column.replications as f64 * ratio * ratio
}

/// The query, if nearly all of its replications give 0 or its baseline. `model` is bound.
pub fn rare_query(model: &Submodel, sample: &QuerySample<'_>, horizon: f64) -> Option<RareQuery> {
    let (query, column) = (sample.answer.query, &sample.value);
    let mut rare = RareQuery { query, is_passage_time: false, baseline: 0.0, sign: 1.0, horizon };
    let least = match sample.answer.estimator {
        _ if sample.answer.certain || !column.mean.is_finite() => return None,
        Estimator::PassageTime => return Some(RareQuery { is_passage_time: true, ..rare }),
        Estimator::LongRun => LEAST_SPREAD_IN_THE_LONG_RUN,
        _ => LEAST_SPREAD,
    };
    let Target { baseline, sign, .. } = Target::new(model, query, true, horizon).ok()?;
    if (column.mean - baseline).abs() < column.mean.abs() {
        (rare.baseline, rare.sign) = (baseline, sign);
    }
    let distance = (column.mean - rare.baseline).abs();
    let spread = (column.squares / column.replications as f64).sqrt();
    (spread >= least * distance || distance <= 1e-11 * rare.baseline.abs()).then_some(rare)
}

/// The best that the estimate could become with `ceiling` replications: if the event is as rare as
/// it seems, and if it is as frequent as the error allows.
pub fn prospects(
    sample: &QuerySample<'_>,
    now: &Estimate,
    baseline: f64,
    ceiling: u64,
) -> Vec<Estimate> {
    let made = sample.value.replications as f64;
    if made >= ceiling as f64 {
        return vec![now.clone()];
    }
    let (share, distance) = (made / ceiling as f64, (now.value - baseline).abs());
    let half_width = now.sampling.as_ref().map_or(0.0, |sampling| sampling.half_width);
    let (rare, frequent, step) = if half_width > 0.0 {
        let error = half_width * share.sqrt() / doubt(&sample.value);
        // The error of a few amounts is far wider than their Poisson count allows.
        let events = (made * distance).powi(2) / sample.value.squares;
        let growth = (1.0 + now.error() / distance).min((1.0 + 2.0 / events.sqrt()).powi(2));
        (error, error * growth.sqrt(), (growth - 1.0) * distance)
    } else {
        // The bound is what about four events would add.
        (now.error() * share, now.error() * share.sqrt() / MOST_DOUBT, now.error())
    };
    let is_below = now.value < baseline || (now.value == baseline && baseline > 0.0);
    let further = now.value + if is_below { -step } else { step };
    let sampling =
        Arc::new(Sampling { half_width: 0.0, deviations: [0.0; GROUPS], groups: GROUPS });
    let with = |value, bound| Estimate {
        bound,
        sampling: Some(sampling.clone()),
        ..Estimate::exact(value)
    };
    vec![with(now.value, rare), with(further, frequent)]
}
