//! The rare-event simulation of one query: its pilot and its rounds.

mod estimate;
pub(super) mod rarity;

use std::sync::Arc;

use phasework_model::ids::QueryId;
use phasework_model::request::Settings;
use phasework_model::results::NoteLevel;
use phasework_model::task::{self, Failure};

use self::estimate::is_uneven;
use super::SimulatedSubmodel;
use super::pipeline::next_batch;
use crate::simulation::rare::job::{BatchSummary, Outcome, PilotWork, Plan, RareJob, RareWork};
use crate::statistics::{interval, replication_seed, rounded};
use crate::task::{Context, Hints, TaskSpec, counted};

/// The work of all the pilots and of all the replications of a submodel, and the least and the most
/// of that which one query gets.
const PILOT_WORK: (f64, f64, f64) = (4e8, 4e6, 6e7);
const WORK: (f64, f64, f64) = (4e9, 4e7, 2e9);
const SECONDS_OF_WORK: f64 = 2e-8;
const TASK_WORK: (f64, f64) = (2e6, 4e7);

const FIRST_ROUND: (f64, f64) = (128.0, 1024.0);
const GROWTH: (f64, f64) = (1.125, 16.0);

const FALSE_ALARM: f64 = 1e-3;
const LENGTHENING: f64 = 4.0;
const MOST_LENGTHENINGS: u32 = 3;

/// The weights of fewer replications could never be trusted.
const LEAST_REPLICATIONS: u64 = 64;

/// Whether the settings allow rare-event simulation.
pub(crate) fn may_split(settings: &Settings) -> bool {
    !settings.plain_monte_carlo
        && settings.replications.is_none()
        && settings.max_replications >= LEAST_REPLICATIONS
}

/// A query that plain replications will not make precise enough.
#[derive(Clone, Copy)]
pub(super) struct RareQuery {
    pub query: QueryId,
    pub is_passage_time: bool,
    /// The value without the rare event, and the sign with which that event's score is added.
    pub baseline: f64,
    pub sign: f64,
    /// The first to try, for `steady` and `time_to`.
    pub horizon: f64,
}

pub(super) struct RareExperiment<'a> {
    context: Context<'a>,
    /// A net that receives no paths, and the query's number there.
    submodel: SimulatedSubmodel,
    query: QueryId,
    pub asked: RareQuery,
    /// How many queries share the work.
    sharing: f64,
    /// The pilot and its plan, or why there is none.
    pilot: Outcome<(Arc<TaskSpec>, Plan)>,
    summary: BatchSummary,
    replications: u64,
    target: u64,
    lengthenings: u32,
}

impl<'a> RareExperiment<'a> {
    /// Runs the pilot and the first round.
    pub async fn start(
        context: Context<'a>,
        (submodel, query): (SimulatedSubmodel, QueryId),
        asked: RareQuery,
        sharing: usize,
    ) -> Result<Self, Failure> {
        let mut experiment = Self {
            context,
            submodel,
            query,
            asked,
            sharing: sharing as f64,
            pilot: Err(String::new()),
            summary: BatchSummary::default(),
            replications: 0,
            target: 0,
            lengthenings: 0,
        };
        let pilot = experiment.run_pilot(asked.horizon).await?;
        experiment.begin(pilot);
        experiment.run_round().await?;
        Ok(experiment)
    }

    fn share(&self, (all, least, most): (f64, f64, f64)) -> f64 {
        (all / self.sharing).clamp(least, most)
    }

    fn task(&self, work: RareWork, pilot: Option<&Arc<TaskSpec>>, amount: f64) -> Arc<TaskSpec> {
        let SimulatedSubmodel { prepared, values, stream, .. } = &self.submodel;
        let job = RareJob {
            values: values.clone(),
            seed: self.context.settings.seed,
            stream: replication_seed(*stream, u64::MAX, self.lengthenings.into()),
            query: self.query,
            from_baseline: self.asked.baseline != 0.0,
            work,
        };
        let (label, work) = (prepared.label.clone(), amount * SECONDS_OF_WORK);
        let inputs = pilot.map(|pilot| (pilot.clone(), 0)).into_iter().collect();
        TaskSpec::new(
            &prepared.shared,
            &job,
            inputs,
            Hints { label, work, batch: 1, transient_ports: false },
        )
    }

    async fn run_pilot(&self, horizon: f64) -> Result<Outcome<(Arc<TaskSpec>, Plan)>, Failure> {
        let work = self.share(PILOT_WORK);
        let starts = self.submodel.initial_state.iter().flat_map(|it| it.rows.clone()).collect();
        let asked = PilotWork { horizon, work: work as u64, starts };
        let pilot = self.task(RareWork::Pilot(asked), None, work);
        let summary = self.context.executor.solve(vec![pilot.clone()]).await.remove(0)?;
        Ok(task::decode::<Outcome<Plan>>(&summary)?.map(|plan| (pilot, plan)))
    }

    fn begin(&mut self, pilot: Outcome<(Arc<TaskSpec>, Plan)>) {
        let work = pilot.as_ref().map_or(1.0, |(_, plan)| plan.work);
        let first = (TASK_WORK.0 / work).clamp(FIRST_ROUND.0, FIRST_ROUND.1) as u64;
        self.target = (1 << first.ilog2()).min(self.context.settings.max_replications);
        (self.pilot, self.summary, self.replications) = (pilot, BatchSummary::default(), 0);
    }

    /// Of one replication, for the size of a batch. A larger batch meets fewer new markings for each.
    fn work(&self, plan: &Plan) -> f64 {
        match self.replications {
            0 => plan.work,
            made => self.summary.work.max(self.summary.effort / 8) as f64 / made as f64,
        }
    }

    pub async fn run_round(&mut self) -> Result<(), Failure> {
        while let Ok((pilot, plan)) = &self.pilot
            && self.replications < self.target
        {
            let (work, horizon) = (self.work(plan), plan.horizon);
            let round = (self.target - self.replications) as f64;
            let size = (round * work / 16.0).clamp(TASK_WORK.0, TASK_WORK.1) / work;
            let (size, mut tasks) = (1 << (size as u64).max(1).ilog2(), Vec::new());
            while self.replications < self.target {
                let batch = next_batch(self.replications, self.target, size);
                let amount = (batch.end - batch.start) as f64 * work;
                self.replications = batch.end;
                tasks.push(self.task(RareWork::Batch(batch), Some(pilot), amount));
            }
            for summary in self.context.executor.solve(tasks).await {
                match task::decode::<Outcome<BatchSummary>>(&summary?)? {
                    Ok(BatchSummary { statistics, work, effort, lingers }) => {
                        self.summary.statistics.append(statistics);
                        self.summary.work += work;
                        self.summary.effort += effort;
                        self.summary.lingers |= lingers;
                    }
                    Err(reason) => {
                        self.pilot = Err(reason);
                        return Ok(());
                    }
                }
            }
            if self.is_unsettled() && self.lengthenings < MOST_LENGTHENINGS {
                self.lengthenings += 1;
                match self.run_pilot(LENGTHENING * horizon).await? {
                    Err(_) => self.lengthenings = MOST_LENGTHENINGS,
                    pilot => self.begin(pilot),
                }
            }
        }
        Ok(())
    }

    fn is_unsettled(&self) -> bool {
        let (Ok((_, plan)), [rate, check, _]) =
            (&self.pilot, &self.summary.statistics.columns()[..])
        else {
            return false;
        };
        let (_, chance) = interval::errors(check, false, 1.0 - FALSE_ALARM / self.sharing);
        // First passages grow fewer as the histories that have had none do.
        let decay = if self.asked.is_passage_time { rate.mean * plan.horizon / 2.0 } else { 1e-9 };
        self.summary.lingers || check.mean.abs() > chance + decay * rate.mean.abs()
    }

    fn ceiling(&self) -> u64 {
        if self.pilot.is_err() {
            return 0;
        }
        let effort = self.summary.effort as f64 / self.replications as f64;
        // A power of two does not move a little with each round.
        let affordable = ((self.share(WORK) / effort) as u64).max(1);
        self.context.settings.max_replications.min(1 << affordable.ilog2())
    }

    fn has_uneven_weights(&self) -> bool {
        self.summary.statistics.columns().first().is_none_or(is_uneven)
    }

    /// Its error falls with more replications, or at least more of them may mend its weights.
    pub fn is_promising(&self) -> bool {
        let may_mend = self.replications < self.ceiling() && !self.is_unsettled();
        match (&self.pilot, self.estimate()) {
            (_, Some((_, None))) => true,
            (Ok((_, plan)), Some((estimate, _))) => {
                let relative = estimate.error() / (estimate.value - self.asked.baseline).abs();
                may_mend && (self.has_uneven_weights() || plan.unexplored < 4.0 * relative)
            }
            _ => false,
        }
    }

    /// Sets the next round, for an error that is `ratio` times too large. False if there is none.
    pub fn ask_for_more(&mut self, ratio: f64) -> bool {
        let ratio = if self.has_uneven_weights() { ratio.max(2.0) } else { ratio };
        if ratio <= 1.0 || ratio.is_nan() || !self.is_promising() || self.ceiling() <= self.target {
            return false;
        }
        let wanted = (self.target as f64 * (1.03 * ratio * ratio).clamp(GROWTH.0, GROWTH.1)) as u64;
        let wanted = wanted.next_multiple_of(1 << wanted.ilog2().saturating_sub(4));
        self.target = wanted.min(self.ceiling());
        true
    }

    pub fn write_note(&self) {
        let name = &self.submodel.model().queries[self.query.index()].name;
        let (level, text) = match &self.pilot {
            Err(reason) => {
                (NoteLevel::Info, format!("{name} has no rare-event simulation, since {reason}"))
            }
            Ok((_, plan)) => {
                let text = "what plain replications meet too rarely is simulated by splitting; \
                            setting `plain_monte_carlo` turns that off";
                self.context.journal.note(NoteLevel::Info, text);
                let mut text = format!(
                    "{name}: {} with splitting over {}",
                    counted(self.replications as usize, "replication"),
                    counted(plan.cells, "cell")
                );
                if plan.horizon > 0.0 {
                    text += &format!(", to the horizon {}", rounded(plan.horizon));
                }
                (NoteLevel::Detail, text)
            }
        };
        self.context.journal.note(level, text);
    }
}
