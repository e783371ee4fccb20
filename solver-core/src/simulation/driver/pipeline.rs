//! Batches of replications as tasks, flowing through the submodels a bounded number at a time.
//!
//! How replications are cut into batches changes no digit: see `SampleStatistics`.

use std::ops::Range;
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::FuturesOrdered;
use indexmap::IndexSet;
use phasework_model::request::StateTable;
use phasework_model::task;

use super::{SimulatedSubmodel, SimulationError};
use crate::simulation::job::{SimulateJob, Starts, Summary, TimeScope};
use crate::statistics::moments::BLOCK;
use crate::statistics::replication_seed;
use crate::task::{Context, Hints, TaskSpec};

/// The replications by which the cost of a replication is first measured.
const PROBE_REPLICATIONS: u64 = 4;

/// A task's firings: enough to outweigh its messages, and few enough to share out evenly.
const TASK_FIRINGS: Range<f64> = 2e6..3e7;
const BATCHES_IN_A_ROUND: Range<u64> = 8..256;
const SECONDS_A_FIRING: f64 = 3e-8;

const PORT_BYTES_OF_A_BATCH: f64 = 16e6;
const PORT_BYTES_UNDER_WAY: f64 = 256e6;
const TASKS_UNDER_WAY: usize = 2048;

/// One submodel, and what it has found so far.
pub(super) struct PipelinePart<'a> {
    /// Among all the submodels.
    pub index: usize,
    pub submodel: &'a SimulatedSubmodel,
    pub summary: Summary,
    /// The running sums of the initial state's probabilities.
    cumulative: Vec<f64>,
    /// Of one replication: its firings, or what else it costs as much as, and the bytes of its
    /// ports.
    work: f64,
    bytes: f64,
}

pub(super) struct Pipeline<'a> {
    pub context: Context<'a>,
    pub parts: Vec<PipelinePart<'a>>,
    pub scope: TimeScope,
    pub replications: u64,
    pub horizon: f64,
    trial_firings: Option<u64>,
}

impl<'a> Pipeline<'a> {
    /// `chosen` is in order, and holds every submodel that one of them reads.
    pub fn new(
        context: Context<'a>,
        submodels: &'a [SimulatedSubmodel],
        chosen: &[usize],
        scope: TimeScope,
    ) -> Self {
        let part = |&index: &usize| {
            let (submodel, summary) = (&submodels[index], Summary::default());
            let rows = submodel.initial_state.iter().flat_map(|table| &table.rows);
            let cumulative = rows.scan(0.0, |sum, (_, probability)| {
                *sum += probability;
                Some(*sum)
            });
            PipelinePart {
                index,
                submodel,
                summary,
                cumulative: cumulative.collect(),
                work: 1.0,
                bytes: 0.0,
            }
        };
        let parts = chosen.iter().map(part).collect();
        Self { context, parts, scope, replications: 0, horizon: 0.0, trial_firings: None }
    }

    /// Forgets the replications so far.
    pub fn set_horizon(&mut self, horizon: f64, trial_firings: Option<u64>) {
        (self.horizon, self.trial_firings, self.replications) = (horizon, trial_firings, 0);
        self.parts.iter_mut().for_each(|part| part.summary = Summary::default());
    }

    pub fn is_given_up(&self) -> bool {
        self.parts.iter().any(|part| part.summary.given_up)
    }

    /// Runs on until there are `target` replications, or a trial is given up.
    pub async fn extend_to(&mut self, target: u64) -> Result<(), SimulationError> {
        if self.replications == 0 && target > PROBE_REPLICATIONS {
            // A faulty model fails here, once, and not in every batch of a round.
            self.run_batches(PROBE_REPLICATIONS, PROBE_REPLICATIONS, 1).await?;
            if self.is_given_up() {
                return Ok(());
            }
            self.set_horizon(self.horizon, self.trial_firings);
        }
        let round = target.saturating_sub(self.replications);
        let work = self.parts.iter().map(|part| part.work).fold(1.0, f64::max);
        let bytes = self.parts.iter().map(|part| part.bytes).fold(1.0, |sum, more| sum + more);
        let size = ((round / BATCHES_IN_A_ROUND.end) as f64)
            .clamp(TASK_FIRINGS.start / work, TASK_FIRINGS.end / work)
            .min((round / BATCHES_IN_A_ROUND.start) as f64)
            .min(PORT_BYTES_OF_A_BATCH / bytes);
        let size = 1 << (size as u64).max(1).ilog2();
        let window = (TASKS_UNDER_WAY / self.parts.len()).max(4);
        let window = window.min((PORT_BYTES_UNDER_WAY / (bytes * size as f64)) as usize).max(2);
        self.run_batches(target, size, window).await
    }

    async fn run_batches(
        &mut self,
        target: u64,
        size: u64,
        window: usize,
    ) -> Result<(), SimulationError> {
        let executor = self.context.executor;
        let mut under_way = FuturesOrdered::new();
        loop {
            while self.replications < target && under_way.len() < window {
                let replications = next_batch(self.replications, target, size);
                self.replications = replications.end;
                under_way.push_back(executor.solve(self.tasks(replications)));
            }
            let Some(summaries) = under_way.next().await else { break };
            for (part, summary) in self.parts.iter_mut().zip(summaries) {
                let summary: Summary = task::decode(&summary?)?;
                if let Some((query, marking)) = &summary.not_a_number {
                    let model = part.submodel.model();
                    let failure = model.queries[query.index()].not_a_number(model, marking);
                    return Err(SimulationError { failure, query: Some((part.index, *query)) });
                }
                part.summary.append(summary);
            }
            if self.is_given_up() {
                return Ok(());
            }
        }
        let replications = self.replications.max(1) as f64;
        for part in &mut self.parts {
            let model = part.submodel.model();
            let set_up =
                8 + model.queries.len() + (model.places.len() + model.transitions.len()) / 4;
            part.work = part.summary.firings as f64 / replications + set_up as f64;
            part.bytes = part.summary.port_bytes as f64 / replications;
        }
        Ok(())
    }

    /// One task for each part.
    fn tasks(&self, replications: Range<u64>) -> Vec<Arc<TaskSpec>> {
        let seed = self.context.settings.seed;
        let mut tasks: Vec<Arc<TaskSpec>> = Vec::with_capacity(self.parts.len());
        for part in &self.parts {
            let submodel = part.submodel;
            let stream = replication_seed(submodel.stream, self.scope as u64, 0);
            let words = replications.clone().map(|number| replication_seed(seed, !stream, number));
            let starts = |table| draw_starts(table, &part.cumulative, words);
            let job = SimulateJob {
                values: submodel.values.clone(),
                seed,
                stream,
                replications: replications.clone(),
                scope: self.scope,
                horizon: self.horizon,
                trial_firings: self.trial_firings,
                starts: submodel.initial_state.as_deref().map(starts),
            };
            let task_of = |index| &tasks[self.parts.partition_point(|part| part.index < index)];
            let inputs =
                submodel.inputs.iter().map(|&(index, port)| (task_of(index).clone(), port));
            let hints = Hints {
                label: submodel.prepared.label.clone(),
                work: (replications.end - replications.start) as f64 * part.work * SECONDS_A_FIRING,
                batch: 1,
                transient_ports: true,
            };
            tasks.push(TaskSpec::new(&submodel.prepared.shared, &job, inputs.collect(), hints));
        }
        tasks
    }
}

/// The longest batch from `start` that can be summed apart; `size` is a power of two.
pub(super) fn next_batch(start: u64, target: u64, size: u64) -> Range<u64> {
    let aligned = size.min(1 << start.trailing_zeros().min(63));
    let left = target - start;
    start..start + aligned.min(if left < BLOCK as u64 { left } else { 1 << left.ilog2() })
}

/// A row of the table for each of the replications' random words. A job carries only the rows
/// drawn.
fn draw_starts(table: &StateTable, cumulative: &[f64], words: impl Iterator<Item = u64>) -> Starts {
    let total = cumulative.last().copied().unwrap_or(0.0);
    let mut drawn = IndexSet::new();
    let pick = |word: u64| {
        let ticket = total * (word >> 11) as f64 / (1_u64 << 53) as f64;
        let row = cumulative.partition_point(|sum| *sum <= ticket && *sum < total);
        drawn.insert_full(row).0 as u32
    };
    let picks = words.map(pick).collect();
    let marking = |row: usize| table.rows.get(row).map(|it| it.0.clone()).unwrap_or_default();
    Starts {
        markings: drawn.into_iter().map(marking).collect(),
        picks,
        random: table.rows.len() > 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_are_short_or_aligned_powers_of_two() {
        for (mut start, target, size) in
            [(0, 1000, 256), (1024, 5003, 1024), (0, 7, 4), (1088, 1_000_000, 4096)]
        {
            while start < target {
                let batch = next_batch(start, target, size);
                let length = batch.end - start;
                assert!((1..=size).contains(&length) && batch.end <= target);
                assert!(length < BLOCK as u64 || (length.is_power_of_two() && start % length == 0));
                start = batch.end;
            }
        }
    }
}
