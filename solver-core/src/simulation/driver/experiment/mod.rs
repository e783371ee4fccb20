//! The replications that some queries share: how many there are, and how far they go.

mod handing_on;

use futures::future::try_join_all;
use hashbrown::HashMap;
use phasework_model::ids::QueryId;
use phasework_model::results::NoteLevel;
use phasework_model::task::Failure;

use super::finding::Finding;
use super::horizon::{QuerySample, Shortfall, affordable_firings, samples};
use super::pipeline::Pipeline;
use super::rare::RareExperiment;
use super::unreached::{self, Unreached};
use super::{AsOne, SimulationError};
use crate::simulation::job::TimeScope;
use crate::statistics::rounded;

const FIRST_ROUND: u64 = 1024;
const TRIAL_REPLICATIONS: u64 = 64;

/// How many times the replications so far a round may bring the total to.
const GROWTH: (f64, f64) = (1.125, 16.0);

const LENGTHENING: f64 = 4.0;

/// While `steady` drifts its replications may fire this many times what is otherwise affordable,
/// which the first round makes up for by having few of them.
const DRIFT_ALLOWANCE: f64 = 8.0;
const LONG_REPLICATIONS: u64 = 128;

/// Replications that stop once they are decided cost nothing more for a horizon far beyond the
/// trial's.
const PASSAGE_MARGIN: f64 = 16.0;

/// How many times the affordable mean one replication may fire before its horizon is given up.
const OUTLIER: u64 = 16;
const MOST_RETREATS: u32 = 8;

/// Replications to a horizon can be long, so their number has a second ceiling.
const MOST_FIRINGS: f64 = 2e9;

#[derive(Clone, Copy, PartialEq)]
enum Horizon {
    /// By the queries or the user.
    Given,
    Untried,
    /// It may still be lengthened.
    Tried,
    /// Longer replications cost too much.
    Longest {
        retreats: u32,
    },
}

pub(super) struct Experiment<'a> {
    pipeline: Pipeline<'a>,
    horizon: Horizon,
    target: u64,
    /// More replications were wanted than the ceiling allows.
    at_ceiling: bool,
    /// What a search found that no replication reached, and the horizon from which it looked.
    unreached: Option<(f64, HashMap<QueryId, Unreached>)>,
    /// Each with its submodel, among all.
    pub rare: Vec<(usize, RareExperiment<'a>)>,
    as_one: Option<AsOne<'a>>,
    /// The trial showed that plain replications can decide none of the queries.
    ends_with_trial: bool,
}

impl<'a> Experiment<'a> {
    /// Unless its scope is `Finite`, the pipeline has one part.
    pub fn new(mut pipeline: Pipeline<'a>, as_one: Option<AsOne<'a>>) -> Self {
        let settings = pipeline.context.settings;
        let horizon = match settings.horizon {
            _ if pipeline.scope == TimeScope::Finite => Horizon::Given,
            Some(horizon) => {
                pipeline.set_horizon(horizon, None);
                Horizon::Given
            }
            None => Horizon::Untried,
        };
        let target = settings.replications.unwrap_or(FIRST_ROUND.min(settings.max_replications));
        Self {
            pipeline,
            horizon,
            target: target.max(1),
            at_ceiling: false,
            unreached: None,
            rare: Vec::new(),
            as_one,
            ends_with_trial: false,
        }
    }

    pub fn scope(&self) -> TimeScope {
        self.pipeline.scope
    }

    fn affordable_firings(&self) -> u64 {
        affordable_firings(self.scope(), self.pipeline.parts[0].submodel.model())
    }

    fn firings_per_replication(&self) -> f64 {
        self.pipeline.parts[0].summary.firings as f64 / self.pipeline.replications as f64
    }

    fn try_horizon(&mut self, horizon: f64) {
        self.pipeline.set_horizon(rounded(horizon), Some(OUTLIER * self.affordable_firings()));
    }

    pub async fn run_round(&mut self) -> Result<(), SimulationError> {
        try_join_all(self.rare.iter_mut().map(|(_, rare)| rare.run_round())).await?;
        if self.ends_with_trial {
            return Ok(());
        }
        if self.horizon == Horizon::Untried {
            self.horizon = Horizon::Tried;
            // Replications of no length show how fast the model fires at the start.
            self.pipeline.extend_to(1).await?;
            self.try_horizon(self.pipeline.parts[0].summary.fastest.unwrap_or(1.0) * LENGTHENING);
            self.reach(Some(TRIAL_REPLICATIONS)).await?;
            self.split_passage_times().await?;
            let queries = self.pipeline.parts[0].summary.answers.len();
            if self.rare.iter().filter(|(_, rare)| rare.is_promising()).count() == queries {
                self.ends_with_trial = true;
                return Ok(());
            }
            let is_cheap = self.scope() == TimeScope::Passage && self.horizon == Horizon::Tried;
            self.try_horizon(self.pipeline.horizon * if is_cheap { PASSAGE_MARGIN } else { 1.0 });
        }
        self.reach(None).await?;
        self.split_passage_times().await?;
        let horizon = self.pipeline.horizon;
        if self.scope() == TimeScope::Steady
            && self.unreached.as_ref().is_none_or(|it| it.0 != horizon)
        {
            self.unreached = Some((horizon, unreached::look(&self.pipeline).await?));
        }
        Ok(())
    }

    /// Makes so many replications, or else the target, starting again with another horizon
    /// for as long as they call for one.
    async fn reach(&mut self, replications: Option<u64>) -> Result<(), SimulationError> {
        loop {
            self.pipeline.extend_to(replications.unwrap_or(self.target)).await?;
            let horizon = self.pipeline.horizon;
            if self.pipeline.is_given_up() {
                let retreats =
                    if let Horizon::Longest { retreats } = self.horizon { retreats } else { 0 };
                if retreats == MOST_RETREATS {
                    return Err(Failure::unsolved(format!(
                        "no horizon was found for {}: replications to time {horizon} already \
                         fire too often; name one with setting `horizon`",
                        self.label()
                    ))
                    .into());
                }
                self.horizon = Horizon::Longest { retreats: retreats + 1 };
                self.try_horizon(horizon / LENGTHENING);
                continue;
            }
            let samples = samples(&self.pipeline.parts[0].summary);
            if self.horizon != Horizon::Tried || !samples.iter().any(|it| it.wants_longer(horizon))
            {
                return Ok(());
            }
            let cost =
                self.firings_per_replication() * LENGTHENING / self.affordable_firings() as f64;
            let may_be_few =
                self.pipeline.context.settings.replications.is_none_or(|n| n <= LONG_REPLICATIONS);
            let goes_further = may_be_few && samples.iter().any(QuerySample::is_drifting);
            if cost > if goes_further { DRIFT_ALLOWANCE } else { 1.0 } || horizon > 1e300 {
                self.horizon = Horizon::Longest { retreats: 0 };
                return Ok(());
            }
            if cost > 1.0 {
                self.target = self.target.min(LONG_REPLICATIONS);
            }
            self.try_horizon(horizon * LENGTHENING);
        }
    }

    pub fn findings(&self) -> Vec<Finding> {
        let confidence = self.pipeline.context.settings.confidence;
        let mut findings = Vec::new();
        for part in &self.pipeline.parts {
            for sample in samples(&part.summary) {
                let (query, model) = (sample.answer.query, part.submodel.model());
                let unreached = self.unreached.as_ref().and_then(|(_, all)| all.get(&query));
                let Unreached { shortfall, harmless } = unreached.cloned().unwrap_or_default();
                let within = sample.shortfall(model, self.pipeline.horizon, &harmless);
                let shortfall = shortfall.into_iter().chain(within).reduce(Shortfall::and);
                let sampled = sample.estimate(confidence);
                let plain = Finding::plain((part.index, query), self.scope(), sampled, shortfall);
                findings.push(match self.rare_of(part.index, query) {
                    Some(rare) => plain.with(rare),
                    None => plain,
                });
            }
        }
        findings
    }

    fn ceiling(&self) -> u64 {
        let ceiling = self.pipeline.context.settings.max_replications;
        match self.scope() {
            TimeScope::Finite => ceiling,
            _ => ceiling.min((MOST_FIRINGS / self.firings_per_replication()) as u64),
        }
    }

    /// Sets the next round, for errors that are `ratio` times too large. False at the ceiling.
    pub fn ask_for_more(&mut self, ratio: f64) -> bool {
        if self.ends_with_trial {
            return false;
        }
        let ceiling = self.ceiling();
        let wanted = (self.target as f64 * (1.03 * ratio * ratio).clamp(GROWTH.0, GROWTH.1)) as u64;
        // A round number of replications falls into few batches.
        let wanted = wanted.next_multiple_of(1 << wanted.ilog2().saturating_sub(4));
        self.at_ceiling = ceiling <= self.target;
        self.target = wanted.min(ceiling).max(self.target);
        !self.at_ceiling
    }

    fn label(&self) -> String {
        match &self.pipeline.parts[..] {
            [only] => format!("`{}`", only.submodel.prepared.label),
            parts => format!("{} submodels", parts.len()),
        }
    }

    pub fn write_note(&self) {
        let Pipeline { context, replications, .. } = self.pipeline;
        let plural = if replications == 1 { "" } else { "s" };
        let mut text = format!("simulated {replications} replication{plural} of {}", self.label());
        if self.scope() != TimeScope::Finite {
            let forms =
                if self.scope() == TimeScope::Steady { "`steady`" } else { "`ever` and `time_to`" };
            text += &format!(" for {forms}, to the horizon {}", self.pipeline.horizon);
            text += match self.horizon {
                Horizon::Given => "",
                Horizon::Longest { .. } => {
                    " (the longest that is tried unasked; setting `horizon` sets it)"
                }
                _ => " (found by trial replications; setting `horizon` sets it)",
            };
        }
        if self.at_ceiling && replications >= context.settings.max_replications {
            text += "; that is the ceiling (setting `max_replications`)";
        } else if self.at_ceiling {
            text += &format!(
                "; that is the ceiling of {MOST_FIRINGS:e} firings (setting `replications` passes it)"
            );
        }
        context.journal.note(NoteLevel::Info, text);
        self.rare.iter().for_each(|(_, rare)| rare.write_note());
        if self.scope() == TimeScope::Steady {
            let text = "a simulated `steady` cannot show a lasting change that neither a \
                        replication nor a bounded search of the net has met";
            context.journal.note(NoteLevel::Info, text);
        }
    }
}
