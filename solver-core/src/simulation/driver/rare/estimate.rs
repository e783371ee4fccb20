//! The estimate of a rare-event simulation, and whether to trust its weights.
//!
//! The weights are trusted if the effective sample size (Σx)² / Σx² of the replications is large
//! enough, and if the relative variance of their variance is below 0.1 (Forster, Pederson and Booth
//! 1994).
//!
//! `time_to` comes from the rate θ of first passages once the net has settled: with a share F of
//! them before that, at the time a, the mean is a (1 - F / 2) + (1 - F) / θ, to within a F / 2.

use std::sync::Arc;

use phasework_model::results::SolutionMethod;

use super::{RareExperiment, RareQuery};
use crate::simulation::driver::horizon::Shortfall;
use crate::simulation::rare::job::Plan;
use crate::simulation::reward_variables::{STEADY_CUTS, STEADY_SHIFT};
use crate::statistics::estimate::{Derivation, Estimate, Sampling};
use crate::statistics::moments::Moments;
use crate::statistics::{interval, rounded};

const LEAST_EFFECTIVE_SIZE: f64 = 50.0;
const MOST_VARIANCE_OF_VARIANCE: f64 = 0.1;

/// A relative standard deviation.
const NEARLY_ALIKE: f64 = 0.02;

impl RareExperiment<'_> {
    /// With the error that more replications would shrink, and any reason to doubt it.
    pub fn estimate(&self) -> Option<(Estimate, Option<Shortfall>)> {
        let (_, plan) = self.pilot.as_ref().ok()?;
        let [own, _, earlier] = &self.summary.statistics.columns()[..] else { return None };
        let confidence = self.context.settings.confidence;
        let mut score = interval::estimate(own, false, None, confidence);
        // Where all are nearly alike, the main trial may yet leave its usual course.
        if are_nearly_alike(own) {
            score.bound -=
                ((1.0 - confidence) / 2.0).ln() / own.replications as f64 * own.mean.abs();
        }
        let mut estimate = match self.asked {
            RareQuery { is_passage_time: true, .. } => {
                passage_time(&score, &interval::estimate(earlier, false, None, confidence), plan)
            }
            RareQuery { baseline, sign, .. } => {
                // Adding to the baseline rounds.
                let (value, rounding) =
                    (baseline + sign * score.value, f64::EPSILON * baseline.abs());
                transformed(&score, value, sign, score.error() + rounding)
            }
        };
        estimate.derivation = Derivation::estimated(SolutionMethod::RareEvents);
        estimate.warning = plan.timing_doubt.as_ref().map(|why| {
            let missed =
                "rare-event simulation can miss a way to the event that needs an unusual timing";
            format!("{missed}, since {why}; its error does not allow for one").into()
        });
        let size = (estimate.value - self.asked.baseline).abs();
        let doubt = if self.is_unsettled() {
            Some((f64::INFINITY, format!("it has not settled at the horizon {}", plan.horizon)))
        } else if is_uneven(own) {
            let size = rounded(effective_size(own));
            let why = format!(
                "a few of its {} replications carry the value (the effective sample size is {size})",
                own.replications
            );
            Some((f64::INFINITY, why))
        } else {
            let why = "its pilot could not explore every way to the event".to_owned();
            (plan.unexplored > 0.0).then_some((plan.unexplored * size, why))
        };
        Some((estimate, doubt.map(|(allowance, why)| Shortfall { allowance, why })))
    }
}

fn effective_size(column: &Moments) -> f64 {
    let replications = column.replications as f64;
    let size = replications / (1.0 + column.squares / replications / column.mean / column.mean);
    if size.is_nan() { 0.0 } else { size }
}

fn are_nearly_alike(column: &Moments) -> bool {
    (column.squares / column.replications as f64).sqrt() < NEARLY_ALIKE * column.mean.abs()
}

pub(super) fn is_uneven(column: &Moments) -> bool {
    let variance_of_variance = column.fourths / column.squares / column.squares;
    effective_size(column) < LEAST_EFFECTIVE_SIZE
        || (variance_of_variance > MOST_VARIANCE_OF_VARIANCE && !are_nearly_alike(column))
}

/// A function of `score` that has this value, slope and whole error.
fn transformed(score: &Estimate, value: f64, slope: f64, error: f64) -> Estimate {
    let sampling = score.sampling.as_ref().map(|sampling| Sampling {
        half_width: sampling.half_width * slope.abs(),
        deviations: sampling.deviations.map(|deviation| deviation * slope),
        groups: sampling.groups,
    });
    let bound = (error - sampling.as_ref().map_or(0.0, |it| it.half_width)).max(0.0);
    Estimate { bound, sampling: sampling.map(Arc::new), ..Estimate::exact(value) }
}

/// From the first passages per unit of time in the last stretch, and their share before it.
fn passage_time(rate: &Estimate, earlier: &Estimate, plan: &Plan) -> Estimate {
    let settled = (STEADY_CUTS[1] + STEADY_SHIFT / 2.0) * plan.horizon;
    let length = (STEADY_CUTS[2] - STEADY_CUTS[1]) * plan.horizon;
    let mean = |rate: f64, earlier: f64| {
        let hazard = -(-(rate * length / (1.0 - earlier)).min(1.0)).ln_1p() / length;
        settled * (1.0 - earlier / 2.0) + (1.0 - earlier) / hazard
    };
    let value = mean(rate.value, earlier.value);
    let far_end = mean((rate.value - rate.error()).max(0.0), earlier.value - earlier.error());
    let error = far_end - value + settled * earlier.value / 2.0;
    let error = if error.is_nan() { f64::INFINITY } else { error };
    transformed(rate, value, -(1.0 - earlier.value).powi(2) / (rate.value * rate.value), error)
}
