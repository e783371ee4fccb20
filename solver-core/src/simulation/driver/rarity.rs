//! Which queries plain replications will not make precise enough, because what they read is rare.
//!
//! This is judged from the replications so far, and in their favour: where they may yet suffice,
//! they go on and their digits stay as they are.

use std::sync::Arc;

use phasework_model::net::Submodel;

use super::horizon::QuerySample;
use super::rare::RareQuery;
use crate::simulation::job::Estimator;
use crate::simulation::rare::target::Target;
use crate::statistics::estimate::{Estimate, GROUPS, Sampling};

/// The least standard deviation of a replication, over its mean's distance from the baseline. A long
/// run has many chances of the event.
const LEAST_SPREAD: f64 = 3.0;
const LEAST_SPREAD_IN_THE_LONG_RUN: f64 = 0.5;

/// By how much the standard deviation so far may be too large.
const DOUBT: f64 = 1.5;

/// The query, if nearly all of its replications give 0 or its baseline. `model` is bound.
pub(super) fn rare_query(
    model: &Submodel,
    sample: &QuerySample<'_>,
    horizon: f64,
) -> Option<RareQuery> {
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
pub(super) fn prospects(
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
    let (rare, frequent) = if half_width > 0.0 {
        let error = half_width * share.sqrt() / DOUBT;
        (error, error * (1.0 + now.error() / distance).sqrt().min(DOUBT))
    } else {
        // The bound is what about four events would add.
        (now.error() * share, now.error() * share.sqrt() / DOUBT)
    };
    let is_below = now.value < baseline || (now.value == baseline && baseline > 0.0);
    let further = now.value + if is_below { -now.error() } else { now.error() };
    let sampling =
        Arc::new(Sampling { half_width: 0.0, deviations: [0.0; GROUPS], groups: GROUPS });
    let with = |value, bound| Estimate {
        bound,
        sampling: Some(sampling.clone()),
        ..Estimate::exact(value)
    };
    vec![with(now.value, rare), with(further, frequent)]
}
