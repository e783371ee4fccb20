//! Turns a request into tasks, and their summaries into results.

mod attempts;
mod complement;
mod conduit;
mod connection;
mod cycle;
mod dataflow;
mod fixed_point;
mod measured;
mod model_warnings;
mod phase_warnings;
mod point;
mod precision;
mod probability;
mod propagation;
mod sensitivity;
mod state;
mod study;
mod unit;
mod values;
mod variants;

use phasework_model::request::{Conduit, Cycles, Engine, Request, Settings};
use phasework_model::results::{Intermediate, Plan, Results};
use phasework_model::task::{Failure, FailureKind};
use phasework_solver_core::task::Executor;

use crate::decomposition::cuts::Cuts;
use crate::decomposition::describe::describe;
use crate::plan_file::PlanFile;
use values::ValueScope;
use variants::{Variant, Variants};

pub struct SolvedRun {
    /// All but `run` and `tasks`, which the service knows.
    pub results: Results,
    pub intermediates: Vec<Intermediate>,
}

/// Finds what is wrong with a request before it is accepted.
pub fn validate(request: &Request) -> Result<(), Failure> {
    let variants = checked(request)?;
    // Only a plan file can ask for a cut that cannot be made.
    if request.sources.plan().is_some()
        && let Ok(first) = variants.of_point(0)
    {
        described(&first, &variants.settings, true)?;
    }
    Ok(())
}

/// Solves a request. It asks for the same tasks every time, so a restarted coordinator calls it
/// again and finds the finished ones in the store. Dropping the future stops it.
pub async fn solve(request: &Request, executor: &dyn Executor) -> Result<SolvedRun, Failure> {
    let variants = checked(request)?;
    study::solve(&variants, &variants.settings, executor).await
}

/// The dependency graphs and tasks of a request's first point.
pub fn plan(request: &Request) -> Result<Plan, Failure> {
    let variants = checked(request)?;
    Ok(described(&variants.of_point(0)?, &variants.settings, request.sources.plan().is_some())?.0)
}

/// That plan as a file.
pub fn plan_file(request: &Request) -> Result<String, Failure> {
    let variants = checked(request)?;
    let (first, settings) = (variants.of_point(0)?, &variants.settings);
    let (plan, cuts) = described(&first, settings, true)?;
    let (model, ownership) = (request.sources.name(), &first.analysis.ownership);
    Ok(crate::plan_file::write(model, ownership, settings, &plan, &cuts))
}

fn described(
    point: &Variant,
    settings: &Settings,
    with_cuts: bool,
) -> Result<(Plan, Cuts), Failure> {
    let cuts = with_cuts.then(|| Cuts::new(conduit::check));
    let (plan, cuts) = describe(&point.analysis, settings, cuts, &|net, roots| {
        ValueScope::new(net, &point.params, settings.confidence).numbers(roots)
    });
    let cuts = cuts.unwrap_or_else(|| Cuts::new(conduit::check));
    cuts.check(&point.analysis.ownership, settings)?;
    Ok((plan, cuts))
}

/// `None` for a failure of one of these kinds.
fn tolerating<T>(kinds: &[FailureKind], result: Result<T, Failure>) -> Result<Option<T>, Failure> {
    match result {
        Err(failure) if kinds.contains(&failure.kind) => Ok(None),
        other => other.map(Some),
    }
}

fn checked(request: &Request) -> Result<Variants, Failure> {
    let (mut plan_file, mut settings) =
        (PlanFile::read(&request.sources)?, request.settings.clone());
    plan_file.fill_in(&mut settings)?;
    check_settings(&settings)?;
    let variants = Variants::new(request, settings, plan_file)?;
    let (settings, count) = (&variants.settings, variants.design.len());
    if settings.save_state && count != 1 {
        return Err(Failure::mistake(format!(
            "setting `save_state` saves one point's state, and this run has {count} points"
        )));
    }
    // A study is refused only if its first few points are all mistaken; else each fails alone.
    let mut tried = (0..count.min(8)).map(|index| variants.of_point(index));
    let first = tried.next().ok_or_else(|| Failure::mistake("the study has no points"))?;
    let variant = first.or_else(|failure| tried.find_map(Result::ok).ok_or(failure))?;
    if let Some(table) = &settings.initial_state {
        state::columns(&variant.analysis.ownership.net, table)?;
    }
    Ok(variants)
}

fn check_settings(settings: &Settings) -> Result<(), Failure> {
    let is_fraction = |x: f64| x > 0.0 && x < 1.0;
    let is_time = |x: f64| x > 0.0 && x.is_finite();
    let rules = [
        (is_fraction(settings.tolerance), "setting `tolerance` must lie between 0 and 1"),
        (is_time(settings.precision), "setting `precision` must be above 0"),
        (is_fraction(settings.confidence), "setting `confidence` must lie between 0 and 1"),
        (
            settings.replications != Some(0) && settings.max_replications > 0,
            "a simulation needs at least one run",
        ),
        (settings.horizon.is_none_or(is_time), "setting `horizon` must be a time above 0"),
        (settings.step.is_none_or(is_time), "setting `step` must be a time above 0"),
        (settings.max_states > 0, "setting `max_states` must be at least 1"),
        (
            !settings.save_state || settings.engine != Engine::Simulate,
            "setting `save_state` needs the numeric engine",
        ),
        (
            settings.cycles != Cycles::Iterate || settings.via == Conduit::Rates,
            "setting `cycles = iterate` needs setting `via = rates`",
        ),
    ];
    let broken = rules.into_iter().find(|(holds, _)| !holds);
    broken.map_or(Ok(()), |(_, message)| Err(Failure::mistake(message)))
}
