//! How far replications must go for `steady`, `ever` and `time_to`, and what a horizon leaves open.

use phasework_model::ids::{PlaceId, TransitionId};
use phasework_model::net::Submodel;

use crate::simulation::job::{Answer, Estimator, Summary, TimeScope};
use crate::statistics::estimate::Estimate;
use crate::statistics::moments::Moments;
use crate::statistics::{interval, rounded};

/// A long replication lasts this many typical waits of its slowest transition, if that is
/// affordable.
const WAITS_WANTED: f64 = 32.0;

/// With fewer, the user is warned.
const WAITS_NEEDED: f64 = 4.0;

const FIRINGS_OF_A_LONG_REPLICATION: u64 = 1000;

/// The chance that a settled estimate is taken for a drifting one, over all of a submodel's.
const FALSE_ALARM: f64 = 1e-3;

/// A place has settled if it moves by less than this share of its standard deviation. Very many
/// replications would otherwise show the small bias of a periodic model.
const LEAST_TREND: f64 = 0.05;

/// The mean firings of a replication beyond which the horizon is not lengthened.
pub(super) fn affordable_firings(scope: TimeScope, model: &Submodel) -> u64 {
    (if scope == TimeScope::Steady { 200_000 } else { 1_000_000 })
        + 200 * model.transitions.len() as u64
}

/// One query's columns.
pub(super) struct QuerySample<'a> {
    pub answer: &'a Answer,
    pub value: Moments,
    check: Option<Moments>,
    cut_off: u64,
    summary: &'a Summary,
}

pub(super) fn samples<'a>(summary: &'a Summary) -> Vec<QuerySample<'a>> {
    let mut columns = summary.statistics.columns().into_iter();
    let sample = |(answer, cut_off): (&'a Answer, &u64)| {
        let value = columns.next()?;
        let has_check = matches!(answer.estimator, Estimator::LongRun | Estimator::Window(..));
        let check = if has_check { columns.next() } else { None };
        Some(QuerySample { answer, value, check, cut_off: *cut_off, summary })
    };
    summary.answers.iter().zip(&summary.cut_off).filter_map(sample).collect()
}

/// What more replications would not mend.
#[derive(Clone)]
pub(super) struct Shortfall {
    /// To be added to the error.
    pub allowance: f64,
    pub why: String,
}

impl Shortfall {
    pub fn and(self, other: Self) -> Self {
        let why = format!("{}; also, {}", self.why, other.why);
        Self { allowance: self.allowance.max(other.allowance), why }
    }
}

impl QuerySample<'_> {
    pub fn estimate(&self, confidence: f64) -> Estimate {
        let Answer { estimator, certain, scale, .. } = *self.answer;
        let unseen = (!certain).then_some(scale);
        interval::estimate(&self.value, estimator == Estimator::Probability, unseen, confidence)
    }

    /// By how much the later stretch differs from the earlier, if chance does not explain it.
    fn drift(&self) -> Option<f64> {
        let check = self.check.as_ref()?;
        let confidence = 1.0 - FALSE_ALARM / self.summary.answers.len() as f64;
        let (_, error) = interval::errors(check, false, confidence);
        let drifts =
            check.replications > 1 && check.mean.abs() > error + 1e-9 * self.value.mean.abs();
        drifts.then_some(check.mean.abs())
    }

    /// Of the places that still move by more than chance explains, the one that does most clearly,
    /// with the tokens that it gains.
    fn unsettled_place(&self) -> Option<(PlaceId, f64)> {
        let replications = self.going_on() as f64;
        let tests = (self.summary.answers.len() * self.answer.places.len()) as f64;
        if replications < 2.0 || tests == 0.0 {
            return None;
        }
        let chance =
            interval::student(replications - 1.0, 1.0 - FALSE_ALARM / tests) / replications.sqrt();
        let moving = self.answer.places.iter().filter_map(|place| {
            let trend = self.summary.trends.get(place.index())?;
            let mean = trend.departure as f64 / replications;
            let variance =
                (trend.squares as f64 - replications * mean * mean).max(0.0) / (replications - 1.0);
            // A few replications may agree on a whole number of tokens by chance.
            let size = mean.abs() / variance.max(1.0 / replications).sqrt();
            let gain = trend.gain as f64 / replications;
            (size > chance.max(LEAST_TREND)).then_some((size, *place, gain))
        });
        moving.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, place, gain)| (place, gain))
    }

    /// The average, or a place that it depends on, has not settled.
    pub fn is_drifting(&self) -> bool {
        self.answer.estimator == Estimator::LongRun
            && (self.drift().is_some() || self.unsettled_place().is_some())
    }

    pub fn is_undecided(&self) -> bool {
        self.cut_off > 0 && self.value.max.is_finite()
    }

    fn going_on(&self) -> u64 {
        self.value.replications - self.summary.ended
    }

    /// A longer horizon could change the estimate.
    pub fn wants_longer(&self, horizon: f64) -> bool {
        let summary = self.summary;
        match self.answer.estimator {
            Estimator::LongRun if self.going_on() == 0 => false,
            Estimator::LongRun => {
                summary.ended_late > 0
                    || !summary.lasting.is_empty()
                    || summary.firings < FIRINGS_OF_A_LONG_REPLICATION * self.going_on()
                    || summary.slowest.is_some_and(|(wait, _)| horizon < WAITS_WANTED * wait)
                    || self.is_drifting()
            }
            _ => self.is_undecided(),
        }
    }

    /// The `harmless` transitions are known not to change the net for good.
    pub fn shortfall(
        &self,
        model: &Submodel,
        horizon: f64,
        harmless: &[TransitionId],
    ) -> Option<Shortfall> {
        let (count, replications) = (self.cut_off, self.value.replications);
        let cut = format!("the horizon {horizon} cut off {count} of {replications} replications");
        let (allowance, why) = match self.answer.estimator {
            Estimator::Window(from, to) => (
                self.check.as_ref()?.mean.abs(),
                format!(
                    "the transition has no rate, so this is its mean throughput from {} to {}",
                    from as f32, to as f32
                ),
            ),
            Estimator::LongRun => return self.long_run_shortfall(model, horizon, harmless),
            _ if !self.is_undecided() => return None,
            Estimator::PassageTime => {
                (f64::INFINITY, format!("{cut}, so this is only a lower bound"))
            }
            _ => (
                count as f64 / replications as f64,
                format!("{cut}, which count as not reached and are in the error"),
            ),
        };
        Some(Shortfall { allowance, why })
    }

    fn long_run_shortfall(
        &self,
        model: &Submodel,
        horizon: f64,
        harmless: &[TransitionId],
    ) -> Option<Shortfall> {
        let (replications, going_on) = (self.value.replications, self.going_on());
        let span = self.answer.scale.max(self.value.max.abs()).max(self.value.min.abs());
        let (allowance, why) = if going_on == 0 {
            return None;
        } else if self.summary.ended_late > 0 {
            let why = format!(
                "the horizon {horizon} cut off {going_on} of {replications} replications while \
                 others were still coming to an end; they are in the error"
            );
            (span * going_on as f64 / replications as f64, why)
        } else if let Some(drift) = self.drift() {
            let why = format!(
                "still drifting by {} at the horizon {horizon}, so the long-run value may lie \
                 anywhere beyond",
                rounded(drift)
            );
            (f64::INFINITY, why)
        } else if let Some((place, gain)) = self.unsettled_place() {
            let why = format!(
                "`{}` is still {} at the horizon {horizon}, by {} tokens in half of it, so the net \
                 has not settled and the long-run value may lie anywhere; setting `horizon` goes further",
                model.places[place.index()].name,
                if gain < 0.0 { "draining" } else { "filling" },
                rounded(gain.abs())
            );
            (f64::INFINITY, why)
        } else if let Some(lasting) = self.summary.lasting.iter().find(|it| !harmless.contains(it))
        {
            let why = format!(
                "`{}` can still fire after the horizon {horizon}; if nothing undoes it, this is the \
                 average until then and not the long-run value",
                model.transitions[lasting.index()].name
            );
            (0.0, why)
        } else {
            let (wait, slowest) =
                self.summary.slowest.filter(|(wait, _)| horizon < WAITS_NEEDED * wait)?;
            let why = format!(
                "`{}` takes about {} to fire, too long for the horizon {horizon} to show a lasting \
                 effect of it",
                model.transitions[slowest.index()].name,
                rounded(wait)
            );
            (0.0, why)
        };
        Some(Shortfall { allowance, why })
    }
}
