//! One query's estimate, from its plain replications or from its rare-event simulation.

use phasework_model::ids::QueryId;

use super::horizon::Shortfall;
use super::rare::RareExperiment;
use crate::simulation::job::TimeScope;
use crate::statistics::estimate::Estimate;
use crate::statistics::rounded;

/// The replications that an estimate gains by.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    Plain(TimeScope),
    Rare((usize, QueryId)),
}

pub(super) struct Finding {
    /// With its submodel.
    pub query: (usize, QueryId),
    pub source: Source,
    /// With the error that more replications would shrink.
    pub sampled: Estimate,
    shortfall: Option<Shortfall>,
    /// What is reported in place of those.
    instead: Option<Estimate>,
}

impl Finding {
    pub fn plain(
        query: (usize, QueryId),
        scope: TimeScope,
        sampled: Estimate,
        shortfall: Option<Shortfall>,
    ) -> Self {
        Self { query, source: Source::Plain(scope), sampled, shortfall, instead: None }
    }

    /// A rare-event simulation that is in doubt never narrows the error by more than the doubt allows.
    pub fn with(self, rare: &RareExperiment<'_>) -> Self {
        let Some((sampled, doubt)) = rare.estimate().filter(|_| self.sampled.value.is_finite())
        else {
            return self;
        };
        let instead = doubt.map(|Shortfall { allowance, why }| {
            let mut plain = self.estimate();
            if sampled.error() + allowance < plain.error() {
                let warning = format!("the rare-event simulation may fall short: {why}");
                let bound = sampled.bound + allowance;
                return Estimate { bound, warning: Some(warning.into()), ..sampled.clone() };
            }
            let value = match sampled.value - rare.asked.baseline {
                _ if rare.asked.baseline == 0.0 => format!("{:e}", rounded(sampled.value)),
                distance => format!("{} {:+e}", rare.asked.baseline, rounded(distance)),
            };
            let before = plain.warning.map_or(String::new(), |warning| format!("{warning}; "));
            let warning = format!(
                "{before}the rare-event simulation gives about {value}, which cannot be trusted: {why}"
            );
            plain.warning = Some(warning.into());
            plain
        });
        if !rare.is_promising() {
            return Self { instead, ..self };
        }
        // What the search of the net has found holds for these replications too.
        let shortfall = self.shortfall.filter(|_| !rare.asked.is_passage_time);
        Self { query: self.query, source: Source::Rare(self.query), sampled, shortfall, instead }
    }

    pub fn gains_by_replications(&self) -> bool {
        self.shortfall.as_ref().is_none_or(|it| it.allowance <= 4.0 * self.sampled.error())
    }

    pub fn lacks_only_replications(&self) -> bool {
        self.shortfall.as_ref().is_none_or(|it| it.allowance == 0.0)
    }

    pub fn estimate(&self) -> Estimate {
        if let Some(estimate) = &self.instead {
            return estimate.clone();
        }
        let mut estimate = self.sampled.clone();
        if let Some(Shortfall { allowance, why }) = &self.shortfall {
            estimate.bound += allowance;
            estimate.warning = Some(why.as_str().into());
        }
        estimate
    }
}
