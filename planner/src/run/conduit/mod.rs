//! The conduits that pass means: `times`, `counts` and `rates`.
//!
//! Each task is an ordinary submodel with its IN and OUT parts built in, so either engine can take
//! it. The OUT parts are queries; their values become the arrivals and rates of the IN parts.

mod interface;
mod sender_measure;
mod task;
mod time_grid;

use std::sync::OnceLock;

use futures::future::try_join_all;
use phasework_model::request::{Conduit, Settings, Table};
use phasework_model::results::{Intermediate, NoteLevel, SolutionMethod};
use phasework_model::task::Failure;
use phasework_solver_core::statistics::estimate::Derivation;

use super::dataflow;
use super::fixed_point::{Convergence, FixedPointIteration};
use super::unit::{UnitSolver, journals};
use super::values::{KnownValues, ValueScope};
use crate::decomposition::ownership::Ownership;
use crate::decomposition::stage_graph::Splitting;
use crate::decomposition::stages::Decomposition;
use interface::InterfaceBuilder;
use sender_measure::{SenderMeasure, SentQuantity, SentSeries, Wanted};
use task::ConduitTask;

pub(super) async fn solve(
    solver: UnitSolver<'_>,
    decomposition: &Decomposition,
    scope: &ValueScope<'_>,
) -> Result<KnownValues, Failure> {
    let (ownership, settings) = (&solver.analysis.ownership, solver.context.settings);
    let edges = &sender_measure::edges(decomposition, f64::INFINITY)?;
    let wanted = Wanted::new(ownership, decomposition, settings)?;
    let sender_measures = &wanted.measures();
    let builder = InterfaceBuilder { ownership, decomposition, edges, sender_measures, scope };
    match decomposition.splitting {
        Splitting::IteratedMeans => iterated(solver, builder).await,
        _ => in_order(solver, builder).await,
    }
}

/// Fails if the means cannot be passed as they are asked for.
pub(super) fn check(
    ownership: &Ownership,
    decomposition: &Decomposition,
    settings: &Settings,
) -> Result<(), Failure> {
    Wanted::new(ownership, decomposition, settings).map(drop)
}

async fn in_order(
    solver: UnitSolver<'_>,
    builder: InterfaceBuilder<'_>,
) -> Result<KnownValues, Failure> {
    let tasks = &builder.decomposition.tasks;
    let sent = &vec![OnceLock::<Vec<f64>>::new(); builder.sender_measures.len()];
    let sent_so_far = || {
        let measures = builder.sender_measures.iter().zip(sent);
        measures.filter_map(|(measure, values)| Some(SentSeries { measure, values: values.get()? }))
    };
    let needs: Vec<&[usize]> = tasks.iter().map(|task| &task.needs[..]).collect();
    // By task: all that lies behind its readings.
    let derivations = &vec![OnceLock::<Derivation>::new(); tasks.len()];
    let journals = journals(tasks.len());
    let start = |index: usize| {
        let (plan, solver) = (&tasks[index], solver.with_journal(&journals[index]));
        // Only what it needs, so that its submodel does not depend on what else has finished.
        let is_needed = |SentSeries { measure, .. }: &SentSeries<'_>| {
            plan.needs.iter().any(|need| tasks[*need].sends.binary_search(&measure.sender).is_ok())
        };
        let readings: Vec<_> = sent_so_far().filter(is_needed).collect();
        async move {
            let mut done =
                ConduitTask { solver, builder, plan, readings: &readings }.solve().await?;
            let senders = plan.needs.iter().filter_map(|need| derivations[*need].get());
            let received = senders.fold(Derivation::default(), |all, one| all | *one);
            derivations[index].get_or_init(|| received | done.derivation);
            mark_received(&mut done.known_values, received);
            for (index, estimates) in done.readings {
                sent[index].get_or_init(|| estimates.iter().map(|it| it.value).collect());
            }
            Ok(done.known_values)
        }
    };
    let known_values = dataflow::run(&needs, start).await?.into_iter().flatten().collect();
    solver.absorb(journals);
    sent_so_far().for_each(|reading| solver.context.journal.intermediate(passed(builder, reading)));
    Ok(known_values)
}

/// Tells of the values that rest on a conduit how the `senders` were solved.
fn mark_received(known_values: &mut KnownValues, senders: Derivation) {
    for estimate in known_values.values_mut().filter(|estimate| estimate.approximate) {
        estimate.derivation |= senders | Derivation::estimated(SolutionMethod::Conduit);
    }
}

/// Solves every entity from the others' last readings, until the readings settle.
async fn iterated(
    solver: UnitSolver<'_>,
    builder: InterfaceBuilder<'_>,
) -> Result<KnownValues, Failure> {
    let tasks = &builder.decomposition.tasks;
    let length = |measure: &SenderMeasure<'_>| measure.edges.len() - usize::from(measure.is_mean());
    // It starts from senders that do nothing.
    let silent = vec![0.0; builder.sender_measures.iter().map(length).sum()];
    let mut iteration = FixedPointIteration::new(silent, solver.effort.tolerance, true);
    loop {
        let (point, journals) = (iteration.point().to_vec(), journals(tasks.len()));
        let (mut rest, mut readings) = (&point[..], Vec::new());
        for measure in builder.sender_measures {
            let values = rest.split_off(..length(measure)).unwrap_or_default();
            readings.push(SentSeries { measure, values });
        }
        let solve = |k: usize| {
            let solver = solver.with_journal(&journals[k]);
            ConduitTask { solver, builder, plan: &tasks[k], readings: &readings }.solve()
        };
        let (mut known_values, mut image) = (KnownValues::new(), Vec::new());
        let mut senders = Derivation::estimated(SolutionMethod::FixedPoint);
        for done in try_join_all((0..tasks.len()).map(solve)).await? {
            known_values.extend(done.known_values);
            image.extend(done.readings);
            senders |= done.derivation;
        }
        image.sort_by_key(|(index, _)| *index);
        match iteration.accept(image.into_iter().flat_map(|(_, reading)| reading).collect()) {
            Convergence::Again => {}
            Convergence::Settled(_) => {
                solver.absorb(journals);
                let journal = solver.context.journal;
                let note = format!("the rates settled in {} iterations", iteration.sweeps);
                journal.note(NoteLevel::Detail, note);
                readings.iter().for_each(|reading| journal.intermediate(passed(builder, *reading)));
                mark_received(&mut known_values, senders);
                return Ok(known_values);
            }
            Convergence::Stuck(last) => {
                let change = |[x, y]: &[f64; 2]| (x - y).abs();
                let largest = last.into_iter().max_by(|a, b| change(a).total_cmp(&change(b)));
                let [x, y] = largest.unwrap_or_default();
                return Err(Failure::unsolved(format!(
                    "the rates did not settle in {} iterations; in the last, one mean went from {x} to {y}; try setting `cycles = merge`",
                    iteration.sweeps
                )));
            }
        }
    }
}

/// A reading as `results --intermediate` shows it.
fn passed(builder: InterfaceBuilder<'_>, reading: SentSeries<'_>) -> Intermediate {
    let (SentSeries { measure, values }, net) = (reading, &builder.ownership.net);
    let by_step = |values: &[f64]| {
        measure.edges.windows(2).zip(values).map(|(step, x)| vec![step[0], step[1], *x]).collect()
    };
    let (kind, columns, rows): (&str, &[&str], Vec<Vec<f64>>) = if measure.is_mean() {
        ("averaged state", &["from", "to", "mean"], by_step(values))
    } else if measure.via == Conduit::Times {
        let rows = values.iter().zip(1..).map(|(time, nth)| vec![f64::from(nth), *time]);
        ("departure times", &["delivery", "time"], rows.collect())
    } else if let Some(rates) = reading.rates() {
        ("rates", &["from", "to", "rate"], by_step(&rates))
    } else {
        let rows = reading.arrivals().into_iter().map(|(time, tokens)| vec![time, tokens.into()]);
        ("counts", &["time", "tokens"], rows.collect())
    };
    let mut passed = Intermediate::default();
    passed.kind = kind.to_owned();
    passed.from = builder.ownership.label(&builder.decomposition.entities_of(&[measure.sender]));
    passed.to = match &measure.quantity {
        SentQuantity::Deliveries(place) => net[*place].name.clone(),
        SentQuantity::Mean(factors) => {
            let places = net.exprs.places_read(factors.iter().map(|factor| factor.expr()));
            let names: Vec<&str> = places.iter().map(|place| &net[*place].name[..]).collect();
            format!("the rates that read {}", names.join(", "))
        }
    };
    passed.time = Some(measure.edges[0]);
    passed.table = Table { columns: columns.iter().map(|name| (*name).to_owned()).collect(), rows };
    passed
}
