//! Numeric solutions: one attempt for all queries, then tighter ones for each query whose error is
//! too large for its value. What a controlled approximation adds to the error is held against the
//! precision, by the planner, and nothing is solved again for it.

use phasework_model::ids::QueryId;
use phasework_model::request::StateTable;
use phasework_model::task::{Failure, FailureKind};

use super::Declined;
use super::attempt::{Attempt, Totals};
use super::job::{PartialResult, Tolerances};
use crate::statistics::estimate::{Estimate, share};
use crate::task::{Context, Phrase, Prepared};

/// The first cutoff, over the tolerance: enough for most values down to about 1e-6.
const FIRST_CUTOFF: f64 = 1e-8;
const LEAST_CUTOFF: f64 = 1e-300;
const LEAST_TOLERANCE: f64 = 1e-15;
const MOST_RETRIES: usize = 4;

/// An error below this is underflow, and no shortfall.
pub const UNDERFLOW: f64 = 1e-280;

pub struct NumericProblem<'a> {
    pub prepared: &'a Prepared,
    pub values: &'a [f64],
    /// Relative. It may be tighter than the run's, for a value that others are derived from.
    pub tolerance: f64,
    /// Replaces the initial marking; its columns are the submodel's places, in order.
    pub initial_state: Option<&'a StateTable>,
    /// Asks for the distribution at the mission's end or, without phases, at the last fixed time
    /// of any query, failing that in steady state.
    pub save_state: bool,
}

pub enum QueryResult {
    Solved(Estimate),
    /// Only the simulator can compute this query.
    Declined(Box<Declined>),
}

pub struct NumericSolution {
    /// One for each of the submodel's queries.
    pub answers: Vec<QueryResult>,
    pub state: Option<StateTable>,
}

pub async fn solve(
    context: Context<'_>,
    problem: NumericProblem<'_>,
) -> Result<NumericSolution, Failure> {
    let (count, tolerance) = (problem.prepared.program.submodel.queries.len(), problem.tolerance);
    let mut accuracy =
        Tolerances { tolerance, cutoff: (FIRST_CUTOFF * tolerance).max(LEAST_CUTOFF) };
    let mut asked: Vec<QueryId> = (0..count).map(QueryId::new).collect();
    let mut first = Attempt { context, problem: &problem, accuracy, is_first: true, uncut: false };
    let mut totals = first.run(asked.clone()).await?;
    if totals.is_abandoned {
        first.uncut = true;
        totals = first.run(asked.clone()).await?;
    }
    let Totals { mut sums, undefined, state, .. } = totals;
    first.check(&sums)?;
    let precision = context.settings.precision;
    for _ in 0..MOST_RETRIES {
        let gains = |sum| gains_by_retry(sum, tolerance, precision);
        asked.retain(|query| sums[query.index()].as_ref().is_ok_and(gains));
        let short = asked.iter().filter_map(|query| sums[query.index()].as_ref().ok());
        let tighter =
            short.fold(accuracy, |tighter, sum| tighten(tighter, accuracy, sum, tolerance));
        if std::mem::replace(&mut accuracy, tighter) == tighter {
            break;
        }
        let again = match (Attempt { accuracy, is_first: false, ..first }).run(asked.clone()).await
        {
            Ok(totals) if !totals.is_abandoned => totals.sums,
            // What there is stands, with its error and a warning.
            Ok(_) => break,
            Err(failure) if failure.kind == FailureKind::Unsolved => break,
            Err(failure) => return Err(failure),
        };
        asked.retain(|query| match (&mut sums[query.index()], &again[query.index()]) {
            (Ok(old), Ok(new)) if new.error() < old.error() => {
                2.0 * new.error() < std::mem::replace(old, *new).error()
            }
            _ => false,
        });
    }
    let shown = tolerance.max(context.settings.tolerance);
    let answer = |(query, sum): (QueryId, Result<PartialResult, Phrase>)| match sum {
        Ok(sum) if sum.value.is_nan() || undefined.contains_key(&query) => {
            QueryResult::Solved(Estimate::failed(first.not_a_number(query, undefined.get(&query))))
        }
        Ok(sum) if sum.approximation > 0.0 => {
            QueryResult::Solved(estimate(&sum, shown.max(precision)))
        }
        Ok(sum) => QueryResult::Solved(estimate(&sum, shown)),
        Err(reason) => QueryResult::Declined(Box::new(Declined::new(
            &reason,
            &problem.prepared.program.submodel,
        ))),
    };
    let state = problem.save_state.then(|| first.state_table(state)).transpose()?;
    Ok(NumericSolution { answers: (0..).map(QueryId).zip(sums).map(answer).collect(), state })
}

fn falls_short(sum: &PartialResult, tolerance: f64) -> bool {
    sum.value.is_finite() && sum.truncation + sum.rounding > tolerance * sum.value.abs() + UNDERFLOW
}

/// Beside an approximation, truncation matters only if it is the larger or endangers the precision.
fn gains_by_retry(sum: &PartialResult, tolerance: f64, precision: f64) -> bool {
    let hidden = sum.approximation.min(precision * sum.value.abs() / 2.0);
    falls_short(sum, tolerance) && sum.truncation > sum.rounding.max(hidden)
}

/// `tighter`, made tight enough for a query that came out as `sum` under `used`.
fn tighten(
    tighter: Tolerances,
    used: Tolerances,
    sum: &PartialResult,
    tolerance: f64,
) -> Tolerances {
    let wanted = (tolerance * sum.value.abs()).max(sum.rounding);
    let factor = wanted / sum.truncation / 16.0;
    // Which of the two is to blame is not known, but a relative error is about the tolerance.
    let relative =
        if sum.truncation < 1e3 * used.tolerance * sum.value.abs() { factor } else { 1.0 };
    Tolerances {
        tolerance: tighter.tolerance.min((used.tolerance * relative).max(LEAST_TOLERANCE)),
        cutoff: tighter.cutoff.min((used.cutoff * factor).max(LEAST_CUTOFF)),
    }
}

fn estimate(sum: &PartialResult, tolerance: f64) -> Estimate {
    let PartialResult { value, derivation, .. } = *sum;
    if value.is_infinite() {
        return Estimate { derivation, ..Estimate::exact(value) };
    }
    let bound = sum.error();
    let warning = falls_short(sum, tolerance).then(|| {
        let text = if bound >= value.abs() {
            format!("what it reads is {value:.1e} ± {bound:.1e}, which cannot be told from 0")
        } else {
            let relative = bound / value.abs();
            let asked = if sum.approximation > 0.0 { "precision" } else { "tolerance" };
            format!("what it reads has a relative error of {relative:.1e}; the {asked} is {tolerance:.1e}")
        };
        text.into()
    });
    let approximation_share = share(sum.approximation, bound);
    Estimate { value, bound, approximation_share, derivation, warning, ..Estimate::default() }
}
