//! Hands queries on from plain replications to rare-event simulations.

use futures::future::try_join_all;
use phasework_model::ids::QueryId;
use phasework_model::task::Failure;

use super::{Experiment, Horizon};
use crate::simulation::driver::finding::Finding;
use crate::simulation::driver::horizon::{QuerySample, samples};
use crate::simulation::driver::rare::rarity::{fewest_replications, prospects, rare_query};
use crate::simulation::driver::rare::{RareExperiment, RareQuery, may_split};
use crate::simulation::job::TimeScope;
use crate::statistics::estimate::Estimate;
use crate::statistics::rounded;

/// The most queries of an experiment that get a rare-event simulation.
const MOST_RARE_QUERIES: usize = 256;

/// A rare-event simulation first tries a horizon at which a replication has about so many firings.
const RARE_FIRINGS: f64 = 2048.0;

/// A `time_to` with fewer firings in a replication is not rare.
const LEAST_PASSAGE_FIRINGS: f64 = 16.0 * RARE_FIRINGS;

impl<'a> Experiment<'a> {
    pub(super) fn rare_of(&self, submodel: usize, query: QueryId) -> Option<&RareExperiment<'a>> {
        let mut all = self.rare.iter();
        all.find(|(index, rare)| (*index, rare.asked.query) == (submodel, query)).map(|it| &it.1)
    }

    fn first_rare_horizon(&self, sample: &QuerySample<'_>) -> f64 {
        let length = match self.scope() {
            TimeScope::Steady if self.horizon == Horizon::Given => return self.pipeline.horizon,
            TimeScope::Passage if sample.value.mean > 0.0 => sample.value.mean,
            _ => self.pipeline.horizon,
        };
        rounded(length * (RARE_FIRINGS / self.firings_per_replication()).min(1.0))
    }

    /// Starts the rare-event simulation of each query that seems rare and that `wants` one.
    async fn split(
        &mut self,
        wants: impl Fn(usize, &QuerySample<'_>, &RareQuery) -> bool,
    ) -> Result<bool, Failure> {
        let context = self.pipeline.context;
        if !may_split(context.settings) {
            return Ok(false);
        }
        let mut chosen = Vec::new();
        for part in self.pipeline.parts.iter().filter(|it| !it.summary.answers.is_empty()) {
            let model = part.submodel.model().bind(&part.submodel.values);
            let all = samples(&part.summary);
            let new = all.iter().filter(|it| self.rare_of(part.index, it.answer.query).is_none());
            let rare = new
                .filter_map(|it| Some((it, rare_query(&model, it, self.first_rare_horizon(it))?)));
            let wanted = rare
                .take(4 * MOST_RARE_QUERIES)
                .filter(|(sample, rare)| wants(part.index, sample, rare));
            let with_net = wanted.filter_map(|(_, rare)| {
                let net = match part.submodel.has_script() {
                    true => (self.as_one?(part.index, rare.query), QueryId::new(0)),
                    false => (part.submodel.clone(), rare.query),
                };
                Some((part.index, net, rare))
            });
            let room = MOST_RARE_QUERIES - self.rare.len() - chosen.len();
            chosen.extend(with_net.take(room));
        }
        let (before, sharing) = (self.rare.len(), self.rare.len() + chosen.len());
        let started = chosen.into_iter().map(|(index, net, rare)| async move {
            RareExperiment::start(context, net, rare, sharing).await.map(|it| (index, it))
        });
        self.rare.extend(try_join_all(started).await?);
        Ok(self.rare.len() > before)
    }

    /// Hands on each `time_to` that the longest horizon cuts off, or whose replications are too long
    /// for enough of them to be made.
    pub(super) async fn split_passage_times(&mut self) -> Result<(), Failure> {
        if self.scope() != TimeScope::Passage {
            return Ok(());
        }
        let (settings, ceiling) = (self.pipeline.context.settings, self.ceiling() as f64);
        let is_longest = matches!(self.horizon, Horizon::Longest { .. } | Horizon::Given);
        let is_long = self.firings_per_replication() >= LEAST_PASSAGE_FIRINGS;
        let falls_short = |sample: &QuerySample<'_>| match sample.is_undecided() {
            true => is_longest,
            false => {
                is_long
                    && fewest_replications(&sample.value, settings.precision, settings.confidence)
                        > ceiling
            }
        };
        self.split(|_, sample, rare| rare.is_passage_time && falls_short(sample)).await?;
        Ok(())
    }

    /// Hands on the queries whose plain replications will fall short even at the ceiling. `suffices`
    /// tells whether an estimate of a query is precise enough. False if there are none.
    pub async fn split_where_short(
        &mut self,
        findings: &[Finding],
        suffices: &(dyn Fn((usize, QueryId), Estimate) -> bool + Sync),
    ) -> Result<bool, Failure> {
        let ceiling = self.ceiling();
        let is_long = self.firings_per_replication() >= LEAST_PASSAGE_FIRINGS;
        self.split(|submodel, sample, rare| {
            let query = (submodel, rare.query);
            let falls_short = |finding: &Finding| {
                let best = prospects(sample, &finding.sampled, rare.baseline, ceiling);
                finding.lacks_only_replications()
                    && !best.into_iter().any(|estimate| suffices(query, estimate))
            };
            (is_long || !rare.is_passage_time)
                && findings.iter().find(|finding| finding.query == query).is_some_and(falls_short)
        })
        .await
    }
}
