//! Rare-event simulation: RESTART splitting (Villén-Altamirano 1991) in which the retrials are forced
//! through the rare firings, under an importance function that a pilot run learns.
//!
//! Each *cell*, which is a class of markings at a stage of the timers, has an oversampling factor
//! R ≥ 1. A trial in a cell counts 1 / R, and has a tag below R. Where a firing of hazard rate λ leads
//! to a factor R' > R, retrials that have just made this firing are born at the rate λ (R' / R - 1),
//! with tags uniform between R and R'. A trial ends when it comes to a factor below its tag. Every
//! history is then followed by R times as many trials as its probability, so the estimate has no bias
//! whatever the factors are, and 1 / R is its likelihood ratio. The main trial has tag 0, and is a
//! plain replication.

mod classes;
mod colours;
mod flows;
mod graph;
pub(super) mod job;
mod law;
mod pilot;
mod splitting;
mod stages;
pub(super) mod target;
mod timing;
mod trial;

#[cfg(test)]
mod tests;

use phasework_model::net::Submodel;
use phasework_model::task::{self, Failure, FailureKind, Output};

use self::flows::Cells;
pub(crate) use self::job::RareJob;
use self::job::{BatchSummary, Importance, Outcome, PilotWork, RareWork};
use self::splitting::{Splitting, Stop};
use self::target::Target;
use super::paths::mismatch;
use super::random_of;
use crate::Budget;
use crate::method::cone::Influences;

/// A replication may take this many times the work that the pilot expects, or else `LEAST_LIMIT`.
const OUTLIER: f64 = 1000.0;
const LEAST_LIMIT: f64 = 1e8;

pub(crate) fn solve(
    submodel: &Submodel,
    job: &RareJob,
    inputs: &[&[u8]],
    budget: &Budget,
) -> Result<Output, Failure> {
    let whole = submodel.bind(&job.values);
    let cone = Influences::new(&whole).of_queries(&[job.query]);
    let model = cone.reduce(&whole, &[job.query]);
    Ok(match &job.work {
        RareWork::Pilot(asked) => {
            let mut starts = cone.marginal(&asked.starts);
            starts.retain(|(_, probability)| *probability > 0.0);
            starts.iter_mut().for_each(|(marking, _)| model.start_next_mission(marking));
            let asked = PilotWork { starts, ..*asked };
            let (plan, ports) = match outcome(pilot::run(&model, job, &asked, budget))? {
                Ok((plan, importance)) => (Ok(plan), vec![task::encode(&importance)]),
                Err(reason) => (Err(reason), Vec::new()),
            };
            Output { summary: task::encode(&plan), ports }
        }
        RareWork::Batch(replications) => {
            let port = inputs.first().ok_or_else(|| mismatch("a batch has no pilot"))?;
            let found = batch(&model, job, &task::decode(port)?, replications.clone(), budget);
            Output { summary: task::encode(&outcome(found)?), ports: Vec::new() }
        }
    })
}

/// A mistake that only a retrial meets must not take away what plain replications give.
fn outcome<T>(result: Result<T, Stop>) -> Result<Outcome<T>, Failure> {
    Ok(match result {
        Ok(found) => Ok(found),
        Err(Stop::Failed(failure)) if failure.kind == FailureKind::Mistake => {
            Err("the model has a mistake in a marking that is rarely reached".into())
        }
        Err(Stop::Failed(failure)) => return Err(*failure),
        Err(Stop::OutOfWork) => Err("a replication has too many retrials".into()),
        Err(Stop::Unsuited(reason)) => Err(reason.into()),
    })
}

fn batch(
    model: &Submodel,
    job: &RareJob,
    importance: &Importance,
    replications: std::ops::Range<u64>,
    budget: &Budget,
) -> Result<BatchSummary, Stop> {
    let target = Target::new(model, job.query, job.from_baseline, importance.horizon)?;
    let cells = Cells::with_factors(&importance.factors);
    let mut splitting = Splitting::new(model, &target, importance.resolution, cells, budget)?
        .starting_in(&importance.starts);
    splitting.home = importance.home;
    let limit = (OUTLIER * importance.work).max(LEAST_LIMIT) as u64;
    let mut summary = BatchSummary::default();
    for number in replications {
        let scores = splitting.replicate(random_of(job.seed, job.stream, number), limit)?;
        summary.statistics.push(&target.columns(scores));
    }
    (summary.work, summary.lingers) = (splitting.work, splitting.lingers);
    summary.effort = splitting.effort();
    Ok(summary)
}
