//! The choice of method.
//!
//! A query goes to the cheapest of the numeric `METHODS` that applies to it, and on to the next
//! if solving shows that it does not. What all of them decline is simulated. Nodes choose among
//! the numeric methods, so that a cheap point of a study stays one task.

use std::sync::Arc;

use phasework_model::request::{Engine, StateTable};
use phasework_model::results::{NoteLevel, SolutionMethod};
use phasework_model::task::{Failure, FailureKind};

use crate::calendar::KnownInstants;
use crate::independent::IndependentModules;
use crate::method::driver::{self as numeric, NumericProblem, QueryResult};
use crate::method::{Choice, Cost, Declined, Goal, Method, Subnet, first_of};
use crate::phase_type::PhaseType;
use crate::phased::PhaseByPhase;
use crate::regenerative::ComponentMethod;
use crate::renewal::MarkovRenewal;
use crate::simulation::driver::{
    self as simulation, Estimates, SimulatedSubmodel, SimulationError,
};
use crate::state_space::STATE_LIMIT;
pub use crate::state_space::SizeGuess;
use crate::statistics::estimate::Estimate;
use crate::task::{Context, Prepared};
use crate::truncation::BoundsByTruncation;

/// The numeric methods. Of two that cost the same, the first is tried first.
const METHODS: [&dyn Method; 7] = [
    &IndependentModules(for_a_whole),
    &PhaseByPhase,
    &ComponentMethod,
    &KnownInstants,
    &MarkovRenewal,
    &PhaseType,
    &BoundsByTruncation(for_a_whole),
];

pub(crate) fn named(name: &str) -> Result<&'static dyn Method, Failure> {
    let found = METHODS.into_iter().find(|method| method.name() == name);
    found.ok_or_else(|| Failure::new(FailureKind::Fault, format!("no method is called {name}")))
}

/// The methods that are asked first, with all queries on the whole net.
pub(crate) fn by_parts() -> impl Iterator<Item = &'static dyn Method> {
    METHODS.into_iter().filter(|method| method.cost() == Cost::Parts)
}

/// The method for each goal that those have left.
pub(crate) fn first(subnet: &Subnet, goals: &[Goal]) -> Vec<Choice> {
    first_of(&for_a_whole(), subnet, goals)
}

/// The methods that solve a subnet in one piece, the cheapest first.
pub(crate) fn for_a_whole() -> Vec<&'static dyn Method> {
    let mut methods: Vec<_> = METHODS.into_iter().filter(|it| it.cost() > Cost::Parts).collect();
    methods.sort_by_key(|method| method.cost());
    methods
}

/// Entities that the planner merged are simulated if together they have more states than this.
pub const MAX_MERGED_STATES: u64 = 2_000_000;
const MORE_STATES: &str = "For a numeric solution with more states, try setting `engine = numeric`";

/// For each query of a submodel, its estimate or else any advice on how it could have one without
/// the simulator.
pub type PartialEstimates = Vec<Result<Estimate, Option<Arc<str>>>>;

#[derive(Clone, Copy)]
pub struct SubmodelProblem<'a> {
    pub context: Context<'a>,
    pub prepared: &'a Arc<Prepared>,
    pub values: &'a [f64],
    pub tolerance: f64,
    pub stream: u64,
    /// It joins entities that the user did not ask to have joined.
    pub merged: bool,
    pub initial_state: Option<&'a Arc<StateTable>>,
    pub save_state: bool,
}

impl SubmodelProblem<'_> {
    /// What the numeric engine can give, unless the settings rule it out.
    pub async fn numerically(self) -> Result<(PartialEstimates, Option<StateTable>), Failure> {
        let Self { context, prepared, values, tolerance, save_state, .. } = self;
        let (settings, queries) = (context.settings, &prepared.program.submodel.queries);
        if settings.engine == Engine::Simulate {
            return Ok((vec![Err(None); queries.len()], None));
        }
        let may_give_up = self.merged
            && settings.engine == Engine::Auto
            && settings.max_states > MAX_MERGED_STATES;
        let modest = may_give_up.then(|| {
            let mut modest = settings.clone();
            modest.max_states = MAX_MERGED_STATES;
            modest
        });
        let initial_state = self.initial_state.map(|state| &**state);
        let problem = NumericProblem { prepared, values, tolerance, initial_state, save_state };
        let within = Context { settings: modest.as_ref().unwrap_or(settings), ..context };
        let solution = numeric::solve(within, problem).await?;

        let mut declined: indexmap::IndexMap<Box<Declined>, Vec<&str>> = indexmap::IndexMap::new();
        let mut partial = Vec::with_capacity(queries.len());
        for (query, answer) in queries.iter().zip(solution.answers) {
            partial.push(match answer {
                QueryResult::Solved(estimate) => Ok(estimate),
                QueryResult::Declined(reason) if settings.engine == Engine::Numeric => {
                    let otherwise = if reason.advice.is_some() { ". Otherwise," } else { ";" };
                    let tried = match reason.tried.join(", ") {
                        methods if methods.is_empty() => methods,
                        methods => format!(" (tried: {methods})"),
                    };
                    let message = format!(
                        "the numeric engine cannot compute {}{tried}: {reason}{otherwise} try setting `engine = simulate`",
                        query.name
                    );
                    return Err(Failure::unsolved(message).at(query.span));
                }
                QueryResult::Declined(mut reason) => {
                    if may_give_up && blame_own_limit(&mut reason) {
                        let lead = "together they are too much for the numeric engine: ";
                        reason.reason.insert_str(0, lead);
                    }
                    let advice = reason.advice.as_deref().map(Arc::from);
                    declined.entry(reason).or_default().push(&query.name);
                    Err(advice)
                }
            });
        }
        for (reason, names) in declined {
            let subject = match names[..] {
                _ if names.len() == queries.len() => format!("{}: simulated", prepared.label),
                [name] => format!("{name} is simulated"),
                _ => format!("{} and {} more are simulated", names[0], names.len() - 1),
            };
            context.journal.note(NoteLevel::Info, format!("{subject}, since {reason}"));
            if reason.all_reasons != reason.reason {
                let text = format!("{subject}; each method's reason: {}", reason.all_reasons);
                context.journal.note(NoteLevel::Detail, text);
            }
        }
        Ok((partial, solution.state))
    }

    /// For each query, what the numeric engine gives within `max_states`, or why it gives nothing.
    /// The caller has another way to solve the rest, unless the settings rule that out.
    pub async fn attempt(self, max_states: u64) -> Result<Vec<Result<Estimate, String>>, Failure> {
        let Self { context, prepared, values, tolerance, .. } = self;
        if context.settings.engine == Engine::Numeric {
            return Ok(self.numerically().await?.0.into_iter().flatten().map(Ok).collect());
        }
        let mut modest = context.settings.clone();
        modest.max_states = max_states;
        let problem =
            NumericProblem { prepared, values, tolerance, initial_state: None, save_state: false };
        let solution = numeric::solve(Context { settings: &modest, ..context }, problem).await?;
        let answer = |answer| match answer {
            QueryResult::Solved(estimate) => Ok(estimate),
            QueryResult::Declined(mut reason) => {
                if max_states < context.settings.max_states {
                    blame_own_limit(&mut reason);
                }
                Err(reason.to_string())
            }
        };
        Ok(solution.answers.into_iter().map(answer).collect())
    }

    /// Simulates the queries that have no estimate yet, until `error_ratio` gives at most 1. So it
    /// does with phase-type approximations that miss the precision, and keeps the smaller error.
    pub async fn complete(
        self,
        partial: PartialEstimates,
        error_ratio: &(dyn Fn(&[Estimate]) -> f64 + Sync),
    ) -> Result<Vec<Estimate>, Failure> {
        let (settings, found) = (self.context.settings, self.fill(partial, error_ratio).await?);
        let is_rough = |it: &Estimate| {
            it.derivation.methods.contains(SolutionMethod::PhaseType)
                && it.error() > settings.precision.max(settings.tolerance) * it.value.abs()
        };
        // They are kept only where plain replications would do no better.
        let may_split = simulation::may_split(settings);
        let may_simulate = settings.engine == Engine::Auto && !settings.sensitivity;
        if !(may_split && may_simulate && found.iter().any(is_rough)) {
            return Ok(found);
        }
        let text = format!(
            "{}: simulated as well, since the phase-type approximation misses the precision",
            self.prepared.label
        );
        self.context.journal.note(NoteLevel::Info, text);
        let kept = found.iter().map(|it| if is_rough(it) { Err(None) } else { Ok(it.clone()) });
        let simulated = match Box::pin(self.fill(kept.collect(), error_ratio)).await {
            Err(failure) if failure.kind == FailureKind::Unsolved => return Ok(found),
            other => other?,
        };
        let better = |(rough, simulated): (Estimate, Estimate)| {
            let is_better = simulated.error() < rough.error() && !simulated.value.is_nan();
            if is_better { simulated } else { rough }
        };
        Ok(found.into_iter().zip(simulated).map(better).collect())
    }

    async fn fill(
        self,
        mut partial: PartialEstimates,
        error_ratio: &(dyn Fn(&[Estimate]) -> f64 + Sync),
    ) -> Result<Vec<Estimate>, Failure> {
        loop {
            let (query, failure) = match self.simulate(&partial, error_ratio).await {
                Err(SimulationError { failure, query: Some((_, query)) }) => (query, failure),
                Err(error) => return Err(error.failure),
                Ok(estimates) => {
                    return Ok(estimates.into_iter().zip(partial).map(advised).collect());
                }
            };
            // That query fails alone, and the replications begin again without it.
            let mut simulated = partial.iter_mut().filter(|known| known.is_err());
            let known = simulated.nth(query.index()).ok_or_else(|| failure.clone())?;
            *known = Ok(Estimate::failed(failure));
        }
    }

    async fn simulate(
        self,
        partial: &PartialEstimates,
        error_ratio: &(dyn Fn(&[Estimate]) -> f64 + Sync),
    ) -> Result<Vec<Estimate>, SimulationError> {
        let merge = |simulated: &[Option<Estimate>]| -> Vec<Estimate> {
            let mut simulated = simulated.iter().flatten();
            partial
                .iter()
                .filter_map(|known| known.as_ref().ok().or_else(|| simulated.next()).cloned())
                .collect()
        };
        if partial.iter().all(Result::is_ok) {
            return Ok(merge(&[]));
        }
        let prepared = if partial.iter().all(Result::is_err) {
            self.prepared.clone()
        } else {
            let mut submodel = self.prepared.program.submodel.clone();
            let mut known = partial.iter();
            submodel.queries.retain(|_| known.next().is_some_and(Result::is_err));
            Prepared::new(&self.prepared.label, submodel)
        };
        let (values, initial_state) = (self.values.to_vec(), self.initial_state.cloned());
        let simulated = SimulatedSubmodel {
            prepared,
            values,
            inputs: Vec::new(),
            stream: self.stream,
            initial_state,
        };
        let error_ratio = |estimates: &Estimates| error_ratio(&merge(&estimates[0]));
        // Boxed, or every point of a numeric study would carry the simulator's state.
        Ok(merge(&Box::pin(simulation::solve(self.context, &[simulated], &error_ratio)).await?[0]))
    }
}

/// Rewords a reason that blames setting `max_states` for a lower limit, and says whether it did.
fn blame_own_limit(declined: &mut Declined) -> bool {
    let blames_the_setting = declined.reason.contains(STATE_LIMIT);
    if blames_the_setting {
        declined.reason = declined.reason.replace(STATE_LIMIT, "");
        declined.advice = Some(MORE_STATES.into());
    }
    blames_the_setting
}

/// About how many states a submodel has in one phase, before any reduction. `None` if an input is
/// not known yet, or if the guess meets a mistake.
pub fn guess_size(prepared: &Prepared, values: &[f64]) -> Option<SizeGuess> {
    crate::state_space::guess_size(&prepared.program.submodel.bind(values)).ok()
}

/// A simulation that saw no event has given no usable number, so its warning says how to get one.
fn advised((mut estimate, known): (Estimate, Result<Estimate, Option<Arc<str>>>)) -> Estimate {
    if let (0.0, Some(warning), Err(Some(advice))) = (estimate.value, &estimate.warning, known) {
        estimate.warning = Some(format!("{warning}. {advice}").into());
    }
    estimate
}

#[cfg(test)]
mod tests {
    use phasework_model::results::SolutionMethod;

    #[test]
    fn results_know_every_method_by_its_name() {
        for method in super::METHODS {
            assert_eq!(SolutionMethod::named(method.name()).name(), method.name());
        }
    }
}
