//! Passes the uncertainty of the measures that a unit reads on to its results.
//!
//! The unit is solved once more for each uncertain measure, with that measure moved, and the
//! slopes so found carry the measure's error. That is skipped where the unit's inputs are good to
//! a thousandth of the tolerance: their error then counts `ASSUMED_ELASTICITY` times.

use futures::future::try_join_all;
use phasework_model::ids::MeasureId;
use phasework_model::request::Table;
use phasework_model::results::Intermediate;
use phasework_model::task::{Failure, FailureKind};

use super::precision::shortfall;
use super::propagation;
use super::unit::{Solved, Solver};
use super::values::{Facts, Scope, Subject};
use crate::engine::estimate::Estimate;
use crate::engine::{Context, Journal};
use crate::plan::anatomy::sorted;

use crate::plan::steps::Unit;

/// The share of the tolerance below which an input's error needs no further solution.
pub(crate) const NEGLIGIBLE: f64 = 1e-3;
const ASSUMED_ELASTICITY: f64 = 300.0;

pub(crate) async fn solve(
    solver: Solver<'_>,
    unit: &Unit,
    scope: &Scope<'_>,
) -> Result<Solved, Failure> {
    if unit.connections.is_empty() {
        return solver.unit(unit, scope).await;
    }
    let settings = solver.context.settings;
    let read: Vec<Estimate> = scope.measures(&unit.connections).into_iter().flatten().collect();
    record(solver, unit, &read);
    let mut solved = solver.unit(unit, scope).await?;

    let inputs = scope.evaluate(&solver.as_one(unit).origin.inputs);
    let relative =
        inputs.iter().flatten().map(|input| shortfall(input, 1.0, 0.0)).fold(0.0, f64::max);
    let negligible = relative <= NEGLIGIBLE * settings.tolerance;
    let mut moves = Vec::new();
    for moved in (0..read.len()).filter(|k| !negligible && read[*k].error() > 0.0) {
        moves.push(slopes(solver, unit, scope, &read, moved, &solved.facts));
    }
    let moves = try_join_all(moves).await?;

    for (subject, estimate) in &mut solved.facts {
        let mut terms: Vec<(f64, &Estimate)> = vec![(1.0, estimate)];
        let mut extra = 0.0;
        if negligible && estimate.value.is_finite() {
            extra = ASSUMED_ELASTICITY * relative * estimate.value.abs();
        }
        for (moved, slopes) in &moves {
            match slopes.get(subject).map(|slope| slope.value).filter(|slope| slope.is_finite()) {
                Some(slope) => terms.push((slope, &read[*moved])),
                None => extra = f64::INFINITY,
            }
        }
        let mut passed = propagation::linear(estimate.value, &terms, extra, settings.confidence);
        passed.approximate |= read.iter().any(|measure| measure.approximate);
        *estimate = passed;
    }
    Ok(solved)
}

/// The slope of each of the unit's queries by one measure; none if it cannot be moved either way.
async fn slopes(
    solver: Solver<'_>,
    unit: &Unit,
    scope: &Scope<'_>,
    read: &[Estimate],
    moved: usize,
    base: &Facts,
) -> Result<(usize, Facts), Failure> {
    // A longer stride keeps a simulation's own noise from passing for a slope.
    let reach = if base.values().any(|estimate| estimate.sampling.is_some()) { 5.0 } else { 1.0 };
    let stride = (reach * read[moved].error()).max(1e-4 * read[moved].value.abs());
    let journal = Journal::default();
    let solver = Solver { context: Context { journal: &journal, ..solver.context }, ..solver };
    for stride in [stride, -stride].into_iter().filter(|stride| stride.is_finite()) {
        let value =
            |k: usize| Estimate::exact(read[k].value + if k == moved { stride } else { 0.0 });
        let held =
            unit.connections.iter().enumerate().map(|(k, id)| (Subject::Measure(*id), value(k)));
        let scope = scope.inner(held.collect());
        match solver.unit(unit, &scope).await {
            Ok(Solved { mut facts, .. }) => {
                for (subject, estimate) in &mut facts {
                    let (before, after) = (base[subject].value, estimate.value);
                    *estimate = Estimate::exact(if before == after {
                        0.0
                    } else {
                        (after - before) / stride
                    });
                }
                return Ok((moved, facts));
            }
            Err(failure) if failure.kind == FailureKind::Mistake => {}
            Err(failure) => return Err(failure),
        }
    }
    Ok((moved, Facts::new()))
}

fn record(solver: Solver<'_>, unit: &Unit, read: &[Estimate]) {
    let anatomy = &solver.blueprint.anatomy;
    let senders = sorted(unit.connections.iter().flat_map(|id| solver.blueprint.senders(*id)));
    let name = |id: &MeasureId| anatomy.net.measures[id.index()].name.clone();
    let mut connection = Intermediate::default();
    connection.kind = "connection".to_owned();
    connection.from =
        if senders.is_empty() { "the parameters".to_owned() } else { anatomy.label(&senders) };
    connection.to = anatomy.label(&unit.entities);
    let row = read.iter().map(|estimate| estimate.value).collect();
    connection.table =
        Table { columns: unit.connections.iter().map(name).collect(), rows: vec![row] };
    solver.context.journal.intermediate(connection);
}
