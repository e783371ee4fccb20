//! Holds errors against what was asked for, and decides when a simulation has run for long enough.

use phasework_model::ids::{MeasureId, QueryId};
use phasework_model::request::Settings;
use phasework_solver_core::method::driver::UNDERFLOW;
use phasework_solver_core::statistics::estimate::Estimate;

use super::unit::{UnitSolver, known_values_of};
use super::values::{KnownValues, ValueId, ValueScope};
use crate::decomposition::dependencies::Vertex;
use crate::decomposition::ownership::sorted;

/// The relative error that an estimate may have.
pub(crate) fn allowed(estimate: &Estimate, settings: &Settings) -> f64 {
    match estimate.sampling {
        Some(_) => settings.precision,
        None if estimate.is_approximated() => settings.precision.max(settings.tolerance),
        None => settings.tolerance,
    }
}

/// How many times the allowed relative error an estimate's error is.
pub(crate) fn shortfall(estimate: &Estimate, allowed: f64, least_size: f64) -> f64 {
    excess(estimate, estimate.error(), allowed, least_size)
}

/// The same without the error of approximations, which more effort would leave as it is.
pub(crate) fn reducible_shortfall(estimate: &Estimate, allowed: f64, least_size: f64) -> f64 {
    excess(estimate, estimate.reducible_error(), allowed, least_size)
}

/// Whether approximations leave an estimate with more error than the precision allows.
pub(crate) fn is_too_rough(estimate: &Estimate, settings: &Settings) -> bool {
    // A simulation stops without regard to them, so each part is judged alone.
    let judged = match estimate.sampling {
        Some(_) => f64::from(estimate.approximation_share) * estimate.bound,
        None => estimate.error(),
    };
    estimate.is_approximated() && excess(estimate, judged, allowed(estimate, settings), 0.0) > 1.0
}

fn excess(estimate: &Estimate, error: f64, allowed: f64, least_size: f64) -> f64 {
    let size = estimate.value.abs().max(least_size);
    match error {
        _ if estimate.failure.is_some() => 0.0,
        ..=UNDERFLOW => 0.0,
        f64::INFINITY => f64::INFINITY,
        error if size.is_finite() => error / (allowed * size),
        _ => 0.0,
    }
}

/// Judges the measures that some queries decide alone, and each query that feeds anything else.
/// It sees nothing of other submodels, whose progress depends on timing.
pub(crate) struct StoppingRule<'a> {
    scope: ValueScope<'a>,
    precision: f64,
    measures: Vec<MeasureId>,
    loose: Vec<QueryId>,
}

impl<'a> StoppingRule<'a> {
    pub fn new(solver: UnitSolver<'_>, scope: &ValueScope<'a>, queries: &[QueryId]) -> Self {
        let (analysis, precision) = (solver.analysis, solver.effort.precision);
        let users: Vec<Vec<Vertex>> =
            queries.iter().map(|id| analysis.dependencies.users_of(Vertex::Query(*id))).collect();
        let is_wanted = |id: &MeasureId| analysis.wanted.binary_search(id).is_ok();
        let wanted =
            sorted(users.iter().flatten().filter_map(|item| item.measure()).filter(is_wanted));
        let scope = scope.alone(solver.beside.cloned().unwrap_or_default());
        let trial = scope.inner(known_values_of(queries, std::iter::repeat(Estimate::exact(1.0))));
        let decided =
            wanted.iter().zip(trial.measures(&wanted)).filter_map(|(id, found)| found.map(|_| *id));
        let measures: Vec<MeasureId> = decided.collect();
        let feeds_more = |query: QueryId, user: &Vertex| match user {
            Vertex::Measure(id) => is_wanted(id) && measures.binary_search(id).is_err(),
            Vertex::Param(_) => false,
            other => *other != Vertex::Query(query),
        };
        let loose = queries.iter().zip(&users);
        let loose = loose.filter(|(id, users)| users.iter().any(|user| feeds_more(**id, user)));
        let loose = loose.map(|(id, _)| *id).collect();
        Self { scope, precision, measures, loose }
    }

    /// At most 1 when everything is precise enough.
    pub fn error_ratio(&self, known_values: KnownValues) -> f64 {
        let worst = |estimates: &[Estimate], least_size: f64| {
            let simulated = estimates.iter().filter(|estimate| estimate.sampling.is_some());
            simulated
                .map(|it| reducible_shortfall(it, self.precision, least_size))
                .fold(0.0, f64::max)
        };
        let loose = self.loose.iter().filter_map(|id| known_values.get(&ValueId::Query(*id)));
        let loose: Vec<Estimate> = loose.cloned().collect();
        let measures: Vec<Estimate> =
            self.scope.inner(known_values).measures(&self.measures).into_iter().flatten().collect();
        // A small term of a sum need not be precise on its own. Where it must be, the measure
        // that it feeds falls short, and the point is solved again more tightly.
        let sizes =
            loose.iter().map(|estimate| estimate.value.abs()).filter(|size| size.is_finite());
        worst(&measures, 0.0).max(worst(&loose, sizes.fold(0.0, f64::max)))
    }
}
