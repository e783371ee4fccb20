//! Simulated solutions: rounds of replications, until the measures are precise enough.

mod experiment;
mod finding;
mod horizon;
mod pipeline;
mod rare;
mod unreached;

use std::sync::Arc;

use futures::future::{join_all, try_join_all};
use phasework_model::ids::QueryId;
use phasework_model::net::{RewardVariable, Submodel};
use phasework_model::request::StateTable;
use phasework_model::task::Failure;

use self::experiment::Experiment;
use self::finding::{Finding, Source};
use self::pipeline::Pipeline;
pub(crate) use self::rare::may_split;
use crate::simulation::job::TimeScope;
use crate::statistics::estimate::Estimate;
use crate::task::{Context, Prepared};

/// One task of the plan; every batch of replications passes through each.
#[derive(Clone)]
pub struct SimulatedSubmodel {
    /// Without a script it is a whole simulation, and reports all of its queries.
    pub prepared: Arc<Prepared>,
    pub values: Vec<f64>,
    /// For each input of the script: an earlier submodel, and one of its ports.
    pub inputs: Vec<(usize, u32)>,
    /// The random stream of a submodel without a script.
    pub stream: u64,
    /// Only without a script. Its columns are the submodel's places, in order.
    pub initial_state: Option<Arc<StateTable>>,
}

impl SimulatedSubmodel {
    fn model(&self) -> &Submodel {
        &self.prepared.program.submodel
    }

    fn has_script(&self) -> bool {
        !self.prepared.program.data.is_empty()
    }

    /// That of each query. A script, and a query that is a mistake, go with the finite ones.
    fn scopes(&self) -> Vec<TimeScope> {
        if self.has_script() {
            return vec![TimeScope::Finite];
        }
        let model = self.model().bind(&self.values);
        let scope = |id| RewardVariable::new(&model, id).map_or(TimeScope::Finite, TimeScope::of);
        (0..model.queries.len()).map(QueryId::new).map(scope).collect()
    }
}

/// For each submodel, an entry for each of its queries; `None` where it does not report.
pub type Estimates = Vec<Vec<Option<Estimate>>>;

/// Given the estimates so far: the largest ratio of a measure's error to the error asked for.
pub type ErrorRatio<'a> = &'a (dyn Fn(&Estimates) -> f64 + Sync);

/// For a query of a submodel that has a script: all that it depends on as one net, with no other
/// query. A retrial needs its senders to go on from where it was born, which a recorded path cannot.
pub type AsOne<'a> = &'a (dyn Fn(usize, QueryId) -> SimulatedSubmodel + Sync);

pub struct SimulationError {
    pub failure: Failure,
    /// The submodel and its query that read a value that is not a number. The others could be
    /// simulated without it.
    pub query: Option<(usize, QueryId)>,
}

impl From<Failure> for SimulationError {
    fn from(failure: Failure) -> Self {
        Self { failure, query: None }
    }
}

/// Runs batches through the submodels until `error_ratio` gives at most 1, or the settings stop it.
pub async fn solve(
    context: Context<'_>,
    submodels: &[SimulatedSubmodel],
    error_ratio: ErrorRatio<'_>,
) -> Result<Estimates, SimulationError> {
    solve_scripts(context, submodels, None, error_ratio).await
}

/// The same, where `as_one` gives the scripts' rare queries a rare-event simulation.
pub async fn solve_scripts(
    context: Context<'_>,
    submodels: &[SimulatedSubmodel],
    as_one: Option<AsOne<'_>>,
    error_ratio: ErrorRatio<'_>,
) -> Result<Estimates, SimulationError> {
    let mut experiments = experiments(context, submodels, as_one);
    loop {
        let rounds: Vec<_> = experiments.iter_mut().map(Experiment::run_round).collect();
        join_all(rounds).await.into_iter().collect::<Result<(), SimulationError>>()?;
        let mut findings: Vec<Finding> =
            experiments.iter().flat_map(Experiment::findings).collect();
        if may_split(context.settings)
            && split_rare_queries(&mut experiments, submodels, &findings, error_ratio).await?
        {
            findings = experiments.iter().flat_map(Experiment::findings).collect();
        }
        if context.settings.replications.is_some()
            || !plan_next_round(&mut experiments, submodels, &findings, error_ratio)
        {
            experiments.iter().for_each(Experiment::write_note);
            return Ok(table(submodels, &findings, Finding::estimate));
        }
    }
}

/// One experiment for all that has a finite horizon, and one for each submodel in each other scope.
fn experiments<'a>(
    context: Context<'a>,
    submodels: &'a [SimulatedSubmodel],
    as_one: Option<AsOne<'a>>,
) -> Vec<Experiment<'a>> {
    let scopes: Vec<Vec<TimeScope>> = submodels.iter().map(SimulatedSubmodel::scopes).collect();
    let mut experiments = Vec::new();
    for scope in [TimeScope::Finite, TimeScope::Passage, TimeScope::Steady] {
        let parts: Vec<usize> = (0..scopes.len()).filter(|k| scopes[*k].contains(&scope)).collect();
        let together = if scope == TimeScope::Finite { parts.len().max(1) } else { 1 };
        let pipelines =
            parts.chunks(together).map(|it| Pipeline::new(context, submodels, it, scope));
        experiments.extend(pipelines.map(|pipeline| Experiment::new(pipeline, as_one)));
    }
    experiments
}

fn table(
    submodels: &[SimulatedSubmodel],
    findings: &[Finding],
    view: impl Fn(&Finding) -> Estimate,
) -> Estimates {
    let blank = |submodel: &SimulatedSubmodel| vec![None; submodel.model().queries.len()];
    let mut estimates: Estimates = submodels.iter().map(blank).collect();
    for finding in findings {
        estimates[finding.query.0][finding.query.1.index()] = Some(view(finding));
    }
    estimates
}

/// Starts the rare-event simulations that are needed. False if there are none.
async fn split_rare_queries(
    experiments: &mut [Experiment<'_>],
    submodels: &[SimulatedSubmodel],
    findings: &[Finding],
    error_ratio: ErrorRatio<'_>,
) -> Result<bool, Failure> {
    if error_ratio(&table(submodels, findings, |it| it.sampled.clone())) <= 1.0 {
        return Ok(false);
    }
    let suffices = |query: (usize, QueryId), estimate: Estimate| {
        let alone = |it: &Finding| match it.query == query {
            true => estimate.clone(),
            false => Estimate::exact(it.sampled.value),
        };
        error_ratio(&table(submodels, findings, alone)) <= 1.0
    };
    let started = experiments.iter_mut().map(|it| it.split_where_short(findings, &suffices));
    Ok(try_join_all(started).await?.contains(&true))
}

/// Asks more replications of the sources whose errors are too large. False if there will be no more.
fn plan_next_round(
    experiments: &mut [Experiment<'_>],
    submodels: &[SimulatedSubmodel],
    findings: &[Finding],
    error_ratio: ErrorRatio<'_>,
) -> bool {
    let ratio_of = |source: Option<Source>| {
        error_ratio(&table(submodels, findings, |finding| {
            let counts =
                source.is_none_or(|it| it == finding.source) && finding.gains_by_replications();
            if counts { finding.sampled.clone() } else { Estimate::exact(finding.sampled.value) }
        }))
    };
    let overall = ratio_of(None);
    let mut ratios: Vec<(Source, f64)> = Vec::new();
    for finding in findings.iter().filter(|_| overall > 1.0) {
        if !ratios.iter().any(|(source, _)| *source == finding.source) {
            ratios.push((finding.source, overall));
        }
    }
    if ratios.len() > 1 {
        let alone: Vec<_> = ratios.iter().map(|it| (it.0, ratio_of(Some(it.0)))).collect();
        // Otherwise only their sum is too large.
        if alone.iter().any(|(_, ratio)| *ratio > 1.0) {
            ratios = alone;
        }
    }
    let ratio = |source: Source| ratios.iter().find(|it| it.0 == source).map_or(0.0, |it| it.1);
    let mut goes_on = false;
    for experiment in experiments {
        let own = ratio(Source::Plain(experiment.scope()));
        goes_on |= own > 1.0 && experiment.ask_for_more(own);
        for (submodel, rare) in &mut experiment.rare {
            goes_on |= rare.ask_for_more(ratio(Source::Rare((*submodel, rare.asked.query))));
        }
    }
    goes_on
}
