//! Solves one task of a model that is split by `times`, `counts` or `rates`.

use futures::future::try_join_all;
use phasework_model::ids::QueryId;
use phasework_model::net::{RateReward, Reward, RewardVariable, Window};
use phasework_model::request::Conduit;
use phasework_model::task::{Failure, FailureKind};
use phasework_solver_core::choice::{PartialEstimates, SubmodelProblem};
use phasework_solver_core::statistics::estimate::{Derivation, Estimate};
use phasework_solver_core::task::{Context, Journal, Prepared};

use super::interface::{InterfaceBuilder, InterfaceRequest, OutputQuery};
use super::sender_measure::SentSeries;
use crate::decomposition::algorithms::TaskPlan;
use crate::decomposition::ownership::sorted;
use crate::decomposition::stages::GroupStageId;
use crate::run::precision::{StoppingRule, reducible_shortfall};
use crate::run::propagation::{derivation_of, linear};
use crate::run::unit::{UnitSolver, journals, known_values_of};
use crate::run::values::KnownValues;

/// The caps tried, in turn, on places that Poisson arrivals may make unbounded.
const CAPS: [u32; 8] = [16, 32, 64, 128, 256, 1024, 4096, 16_384];
/// The most deliveries that one departure-time array may be searched for.
const MAX_DEPARTURES: usize = 2_000;

#[derive(Clone, Copy)]
pub(super) struct ConduitTask<'a> {
    pub solver: UnitSolver<'a>,
    pub builder: InterfaceBuilder<'a>,
    pub plan: &'a TaskPlan,
    pub readings: &'a [SentSeries<'a>],
}

pub(super) struct ConduitResult {
    pub known_values: KnownValues,
    /// The index of each sender measure that it sends, with its reading.
    pub readings: Vec<(usize, Vec<Estimate>)>,
    /// That of the readings.
    pub derivation: Derivation,
}

impl ConduitTask<'_> {
    /// Keeps of its journal only what is not about the conduit's own steps.
    pub async fn solve(self) -> Result<ConduitResult, Failure> {
        let journal = Journal::default();
        let done = ConduitTask { solver: self.solver.with_journal(&journal), ..self }.run().await?;
        journal.into_entries().0.into_iter().for_each(|it| self.solver.note(it.level, it.text));
        Ok(done)
    }

    async fn run(self) -> Result<ConduitResult, Failure> {
        let InterfaceBuilder { decomposition, sender_measures, .. } = self.builder;
        let TaskPlan { group_stages, sends, reports, .. } = self.plan;
        let queries = sorted(decomposition.queries_of(reports));
        let sent = sender_measures.iter().filter(|measure| sends.contains(&measure.sender));
        let probes: Vec<_> =
            sent.map(|measure| OutputQuery { measure, departures: None }).collect();
        let (mut measures, series) = self.measure(group_stages, &queries, &probes).await?;
        let receives = group_stages.iter().any(|to| decomposition.imports(*to).next().is_some());
        measures.iter_mut().for_each(|estimate| estimate.approximate |= receives);

        let (mut readings, mut departures) = (Vec::new(), Vec::new());
        let mut derivation = derivation_of(series.iter().flatten());
        let simulated = series.iter().flatten().any(|estimate| estimate.sampling.is_some());
        for (OutputQuery { measure, .. }, series) in probes.into_iter().zip(series) {
            if measure.is_mean() {
                readings.push((measure.index, self.means(measure.edges, &series)));
            } else if measure.via == Conduit::Times {
                // By Markov's inequality, no later delivery is had by half of the runs.
                let most = (2.0 * (series[0].value + series[0].error())) as usize;
                departures.push(OutputQuery { measure, departures: Some(most) });
            } else {
                readings.push((measure.index, series));
            }
        }
        if departures.iter().any(|probe| probe.departures > Some(MAX_DEPARTURES)) {
            let most = MAX_DEPARTURES / 2;
            return Err(Failure::unsolved(format!(
                "setting `via = times` takes at most {most} deliveries to a place in a phase; try setting `via = counts`"
            )));
        }
        // Each counter of deliveries multiplies the states, so numerically they are taken in turn.
        let turns = departures.chunks(if simulated { departures.len().max(1) } else { 1 });
        let journals = journals(turns.len());
        let work = turns.zip(&journals).map(|(probes, journal)| {
            ConduitTask { solver: self.solver.with_journal(journal), ..self }.departures(probes)
        });
        let found = try_join_all(work).await?;
        self.solver.absorb(journals);
        readings.extend(found.into_iter().flatten());
        derivation |= derivation_of(readings.iter().flat_map(|(_, reading)| reading));
        Ok(ConduitResult {
            known_values: known_values_of(&queries, measures),
            readings,
            derivation,
        })
    }

    fn means(&self, edges: &[f64], totals: &[Estimate]) -> Vec<Estimate> {
        let confidence = self.solver.context.settings.confidence;
        let mean = |(step, total): (&[f64], &Estimate)| {
            let scale = if step[1] > step[0] { 1.0 / (step[1] - step[0]) } else { 0.0 };
            linear(scale * total.value, &[(scale, total)], 0.0, confidence)
        };
        edges.windows(2).zip(totals).map(mean).collect()
    }

    /// The mean time of each i-th delivery that at least half of the runs have, sorted.
    async fn departures(
        self,
        probes: &[OutputQuery<'_>],
    ) -> Result<Vec<(usize, Vec<Estimate>)>, Failure> {
        let last = probes.iter().map(|probe| probe.measure.sender.stage).max();
        let needed = self.plan.group_stages.partition_point(|it| Some(it.stage) <= last);
        let (_, found) = self.measure(&self.plan.group_stages[..needed], &[], probes).await?;
        let array = |(OutputQuery { measure, .. }, found): (&OutputQuery<'_>, Vec<Estimate>)| {
            let (start, end) = (measure.edges[0], measure.edges[measure.edges.len() - 1]);
            let common = found.chunks(2).filter(|pair| pair[0].value >= 0.5 - 1e-9);
            let times = common.map(|pair| end - pair[1].value / pair[0].value);
            // What leaves at the stage's first instant must not be moved off it by rounding.
            let mut times: Vec<f64> = times
                .map(|t| if t - start <= 1e-7 * (end - start) { start } else { t.min(end) })
                .collect();
            times.sort_by(f64::total_cmp);
            let derivation = derivation_of(&found);
            (
                measure.index,
                times
                    .into_iter()
                    .map(|time| Estimate { derivation, ..Estimate::exact(time) })
                    .collect(),
            )
        };
        Ok(probes.iter().zip(found).map(array).collect())
    }

    /// The estimates of the queries, and of each probe.
    async fn measure(
        self,
        group_stages: &[GroupStageId],
        queries: &[QueryId],
        probes: &[OutputQuery<'_>],
    ) -> Result<(Vec<Estimate>, Vec<Vec<Estimate>>), Failure> {
        let Self { solver, builder, readings, .. } = self;
        let entities = builder.decomposition.entities_of(group_stages);
        let label = builder.ownership.label(&entities);
        let order = InterfaceRequest { group_stages, queries, probes, readings, cap: None };
        let built = builder.build(order);
        let settings =
            &*builder.ownership.overrides.settings_for(solver.context.settings, &entities)?;
        let problem = SubmodelProblem {
            context: Context { settings, ..solver.context },
            prepared: &Prepared::new(&label, built.submodel),
            values: &[],
            tolerance: solver.effort.tolerance,
            stream: solver.stream(&entities),
            merged: entities.len() > 1,
            initial_state: None,
            save_state: false,
        };
        let partial = self.truncated(problem, order).await?;
        let stopping_rule = StoppingRule::new(solver, builder.scope, queries);
        let error_ratio = |estimates: &[Estimate]| {
            let (own, probed) = estimates.split_at(queries.len());
            let own = stopping_rule.error_ratio(known_values_of(queries, own.iter().cloned()));
            let probed = probes.iter().zip(by_probe(probed, &built.widths));
            probed.map(|(probe, found)| self.shortfall(*probe, &found)).fold(own, f64::max)
        };
        let mut estimates = problem.complete(partial, &error_ratio).await?;
        let probed = estimates.split_off(queries.len());
        Ok((estimates, by_probe(&probed, &built.widths)))
    }

    /// A reading is precise enough when its errors are small beside its largest values.
    fn shortfall(&self, probe: OutputQuery<'_>, found: &[Estimate]) -> f64 {
        let largest = found.iter().map(|estimate| estimate.value.abs()).fold(0.0, f64::max);
        let edges = probe.measure.edges;
        let (judged, size) = match probe.departures {
            Some(_) => (2, 1.0),
            None if probe.measure.is_mean() => (1, largest.max(0.1 * (edges[1] - edges[0]))),
            None => (1, largest.max(1.0)),
        };
        let judged = found.iter().step_by(judged);
        judged
            .map(|it| reducible_shortfall(it, self.solver.effort.precision, size))
            .fold(0.0, f64::max)
    }

    /// Solves numerically under ever higher caps, until the arrivals lost no longer matter. Their
    /// expected number bounds the probability of any loss, and goes into each error.
    async fn truncated(
        self,
        uncapped: SubmodelProblem<'_>,
        order: InterfaceRequest<'_>,
    ) -> Result<PartialEstimates, Failure> {
        let mut best = None;
        for cap in CAPS {
            let built = self.builder.build(InterfaceRequest { cap: Some(cap), ..order });
            if !built.capped {
                return Ok(uncapped.numerically().await?.0);
            }
            let prepared = Prepared::new(&uncapped.prepared.label, built.submodel);
            let capped = SubmodelProblem { prepared: &prepared, ..uncapped };
            let mut partial = match capped.numerically().await {
                Err(failure) if failure.kind == FailureKind::Unsolved && best.is_some() => break,
                other => other?.0,
            };
            let lost = match partial.pop().unwrap_or(Err(None)) {
                Ok(lost) => lost.value + lost.bound,
                Err(advice) => return Ok(best.unwrap_or_else(|| vec![Err(advice); partial.len()])),
            };
            let length = self.builder.edges.iter().flatten().copied().fold(0.0, f64::max);
            let mut matters = false;
            for (index, estimate) in partial.iter_mut().enumerate().filter(|_| lost > 0.0) {
                let Ok(estimate) = estimate else { continue };
                let (size, growth) = (estimate.value.abs(), 2.0 * f64::from(cap));
                let variable = RewardVariable::new(&prepared.program.submodel, QueryId::new(index));
                let effect = match variable.map(|variable| (variable.reward, variable.window)) {
                    Ok((Reward::Rate(_), Window::Over(..))) => lost * (size + growth * length),
                    Ok((Reward::Rate(RateReward { is_condition: true, .. }), _))
                    | Ok((Reward::Reached(_) | Reward::NotReached(_), _)) => lost,
                    _ => lost * (size + growth),
                };
                estimate.bound += effect;
                let size = if index < order.queries.len() { size } else { size.max(1.0) };
                matters |= effect > uncapped.tolerance * size && (size > 0.0 || lost > 1e-100);
            }
            best = Some(partial);
            if !matters {
                break;
            }
        }
        Ok(best.unwrap_or_default())
    }
}

fn by_probe(estimates: &[Estimate], widths: &[usize]) -> Vec<Vec<Estimate>> {
    let mut rest = estimates.iter();
    widths.iter().map(|width| rest.by_ref().take(*width).cloned().collect()).collect()
}
