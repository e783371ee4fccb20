//! Tries to solve queries numerically on their ancestors alone, before they are simulated.

use futures::future::try_join_all;
use indexmap::{IndexMap, IndexSet};
use phasework_model::ids::{EntityId, QueryId};
use phasework_model::request::Engine;
use phasework_model::results::NoteLevel;
use phasework_model::task::{Failure, FailureKind};
use phasework_solver_core::choice::{PartialEstimates, SubmodelProblem};
use phasework_solver_core::statistics::estimate::Estimate;
use phasework_solver_core::task::Journal;

use super::precision::is_too_rough;
use super::unit::{UnitSolver, journals};
use super::values::{KnownValues, ValueId, ValueScope};
use crate::decomposition::candidates::{Alike, BEYOND_REDUCTION, BoundExtract, Candidate, Rounds};
use crate::decomposition::ownership::{shortened_list, sorted};

/// For each query of a candidate, its estimate or why it has none.
type Answers = Vec<Result<Estimate, String>>;

#[derive(Default)]
pub(crate) struct Attempted {
    pub solved: KnownValues,
    /// Approximations that miss the precision, on which a simulation may improve.
    rough: KnownValues,
    /// The first query that was declined, with the reason.
    declined: Option<(QueryId, String)>,
    /// Those that were not tried because of a plan file, in order.
    overruled: Vec<QueryId>,
}

impl Attempted {
    /// Those of `queries` that are still to be simulated.
    pub fn left_of(&self, queries: &[QueryId]) -> Vec<QueryId> {
        let is_left = |id: &QueryId| !self.solved.contains_key(&ValueId::Query(*id));
        queries.iter().copied().filter(is_left).collect()
    }

    /// Says why queries are `left`.
    pub fn tell_of(&self, solver: UnitSolver<'_>, left: &[QueryId]) {
        let left =
            Vec::from_iter(left.iter().filter(|id| self.overruled.binary_search(id).is_err()));
        let Some(first) = left.first().copied() else { return };
        let (query, reason) = match &self.declined {
            Some((query, reason)) => (query, &reason[..]),
            None => (first, "too many entities bear on it"),
        };
        let name = &solver.analysis.ownership.net[*query].name;
        let subject = match left.len() - 1 {
            0 => format!("{name} is"),
            more => format!("{name} and {more} more are"),
        };
        solver.note(NoteLevel::Info, format!("{subject} not solved numerically: {reason}"));
    }

    /// Adds what was simulated, keeping the better of two estimates.
    pub fn with(mut self, simulated: KnownValues) -> KnownValues {
        for (id, estimate) in simulated {
            let better = self.rough.remove(&id).filter(|rough| rough.error() < estimate.error());
            self.solved.insert(id, better.unwrap_or(estimate));
        }
        self.solved
    }
}

pub(crate) async fn solve(
    solver: UnitSolver<'_>,
    mut rounds: Rounds<'_>,
    scope: &ValueScope<'_>,
) -> Result<Attempted, Failure> {
    let (ownership, mut all) = (&solver.analysis.ownership, Attempted::default());
    all.overruled = sorted(std::mem::take(&mut rounds.overruled));
    while let Some(round) = rounds.next_round() {
        let journals = journals(round.len());
        let solve = |k: usize| solve_alike(solver.with_journal(&journals[k]), &round[k], scope);
        let answers = try_join_all((0..round.len()).map(solve)).await?;
        solver.absorb(journals);
        let mut failed = Vec::new();
        let candidates = round.iter().flat_map(|alike| &alike.candidates);
        for (candidate, answers) in candidates.zip(answers.into_iter().flatten()) {
            failed.extend(answers.iter().all(Result::is_err).then_some(candidate));
            for (query, answer) in candidate.queries.iter().zip(answers) {
                let reason = match answer {
                    Ok(estimate) if !leaves_room(solver, &estimate) => {
                        all.solved.insert(ValueId::Query(*query), estimate);
                        continue;
                    }
                    Ok(estimate) => {
                        all.rough.insert(ValueId::Query(*query), estimate);
                        "its approximation misses the precision".to_owned()
                    }
                    Err(reason) => reason,
                };
                all.declined.get_or_insert_with(|| {
                    let label = ownership.label(&candidate.ancestors.entities);
                    (*query, format!("on {label}, {reason}"))
                });
            }
        }
        rounds.have_failed(failed);
    }
    Ok(all)
}

/// Of the queries that were declined on `entities` as one net, solves those that need fewer.
pub(crate) async fn on_fewer(
    solver: UnitSolver<'_>,
    entities: &[EntityId],
    queries: &[QueryId],
    partial: &mut PartialEstimates,
    scope: &ValueScope<'_>,
) -> Result<(), Failure> {
    let (ownership, constants) = (&solver.analysis.ownership, |roots: &_| scope.numbers(roots));
    let declined = queries.iter().zip(&*partial).filter(|(_, known)| known.is_err());
    let declined: Vec<QueryId> = declined.map(|(query, _)| *query).collect();
    let rounds = Rounds::new(ownership, solver.context.settings, &constants, entities, &declined);
    let mut solved = solve(solver, rounds.without_the_whole(), scope).await?.solved;
    let mut names = IndexSet::new();
    for (query, known) in queries.iter().zip(partial) {
        if let Some(estimate) = solved.remove(&ValueId::Query(*query)) {
            *known = Ok(estimate);
            names.insert(ownership.listed_name(*query).to_owned());
        }
    }
    if !names.is_empty() {
        let names = shortened_list(names.into_iter(), 3);
        let text = format!("the numeric engine still gives {names}, on fewer entities");
        solver.note(NoteLevel::Info, text);
    }
    Ok(())
}

/// Whether a simulation is to be given the chance to do better.
fn leaves_room(solver: UnitSolver<'_>, estimate: &Estimate) -> bool {
    let settings = solver.context.settings;
    settings.engine == Engine::Auto && is_too_rough(estimate, settings)
}

/// The answers of each candidate.
async fn solve_alike(
    solver: UnitSolver<'_>,
    alike: &Alike,
    scope: &ValueScope<'_>,
) -> Result<Vec<Answers>, Failure> {
    let bound =
        |it: &Candidate| it.bound(&solver.analysis.ownership, &|roots| scope.numbers(roots));
    let attempt = |solver, candidate: &Candidate, submodel| Attempt {
        solver,
        submodel,
        max_states: alike.max_states,
        is_complete: candidate.ancestors.is_complete,
    };
    let declined = |reason: &str| {
        let all = |it: &Candidate| vec![Err(reason.to_owned()); it.queries.len()];
        Ok(alike.candidates.iter().map(all).collect())
    };
    let first = bound(&alike.candidates[0]);
    if solver.context.settings.engine == Engine::Auto
        && first.may_be_slow_to_decline()
        && first.guess_size().is_some_and(|size| first.is_beyond_reduction(size, alike.max_states))
    {
        return declined(BEYOND_REDUCTION);
    }
    let aside = Journal::default();
    if let Some(ends) = alike.ends() {
        let ends = ends.map(|it| attempt(solver.with_journal(&aside), it, bound(it)));
        let answers = try_join_all(ends.iter().map(Attempt::solve)).await?;
        if let Err(reason) = &answers[0][0]
            && answers.iter().flatten().all(Result::is_err)
        {
            return declined(reason);
        }
    }
    // Thousands of identical candidates are not all kept while their one task is solved.
    let journals = journals(alike.candidates.len());
    let (mut distinct, mut numbers) = (IndexMap::new(), Vec::new());
    for (index, candidate) in alike.candidates.iter().enumerate() {
        let (submodel, solver) = (bound(candidate), solver.with_journal(&journals[index]));
        let entry = distinct.entry((submodel.key(), candidate.ancestors.is_complete));
        numbers.push(entry.index());
        entry.or_insert_with(|| (index, attempt(solver, candidate, submodel)));
    }
    let solved = try_join_all(distinct.values().map(|(_, attempt)| attempt.solve())).await?;
    let mut answers = Vec::with_capacity(numbers.len());
    for (index, (candidate, number)) in alike.candidates.iter().zip(numbers).enumerate() {
        // A failure names its query and its places, so it cannot stand for another's.
        let has_failure = solved[number].iter().flatten().any(|it| it.failure.is_some());
        answers.push(if has_failure && distinct[number].0 != index {
            attempt(solver.with_journal(&aside), candidate, bound(candidate)).solve().await?
        } else {
            solved[number].clone()
        });
    }
    drop(distinct);
    solver.absorb(journals);
    Ok(answers)
}

struct Attempt<'a> {
    solver: UnitSolver<'a>,
    submodel: BoundExtract,
    max_states: u64,
    is_complete: bool,
}

impl Attempt<'_> {
    async fn solve(&self) -> Result<Answers, Failure> {
        if let Some(answers) = self.as_for_the_leader().await? {
            return Ok(answers);
        }
        let journal = Journal::default();
        let answers = self.with(&self.submodel.values, &journal).await?;
        if answers.iter().any(Result::is_ok) {
            self.solver.context.journal.absorb(journal);
        }
        let label = &self.submodel.extract.prepared.label;
        for reason in answers.iter().filter_map(|answer| answer.as_ref().err()) {
            self.solver.note(NoteLevel::Detail, format!("{label}: not solved as one: {reason}"));
        }
        Ok(answers)
    }

    /// The answers at the point that this one follows, if none is an estimate. That point asks for
    /// the same tasks, so they are computed once.
    async fn as_for_the_leader(&self) -> Result<Option<Answers>, Failure> {
        let UnitSolver { analysis, context, leader, .. } = self.solver;
        let Some(params) = leader.filter(|_| context.settings.engine == Engine::Auto) else {
            return Ok(None);
        };
        let scope = ValueScope::new(&analysis.ownership.net, params, context.settings.confidence);
        let values = scope.numbers(&self.submodel.extract.origin.inputs);
        // What is computed from a measure is not known here.
        if values == self.submodel.values || values.iter().any(|value| value.is_nan()) {
            return Ok(None);
        }
        let answers = self.with(&values, &Journal::default()).await;
        let answers = super::tolerating(&[FailureKind::Mistake], answers)?;
        Ok(answers.filter(|answers| answers.iter().all(Result::is_err)))
    }

    async fn with(&self, values: &[f64], journal: &Journal) -> Result<Answers, Failure> {
        let (solver, extract) = (self.solver.with_journal(journal), &self.submodel.extract);
        let problem = SubmodelProblem {
            context: solver.context,
            prepared: &extract.prepared,
            values,
            tolerance: solver.effort.tolerance,
            stream: 0,
            merged: true,
            initial_state: None,
            save_state: false,
        };
        let is_declined = |failure: &Failure| match failure.kind {
            FailureKind::Unsolved => solver.context.settings.engine == Engine::Auto,
            // An entity that no longer matters may reach markings that the model does not have.
            FailureKind::Mistake => !self.is_complete,
            _ => false,
        };
        match problem.attempt(self.max_states).await {
            Err(failure) if is_declined(&failure) => {
                Ok(vec![Err(failure.message); extract.origin.queries.len()])
            }
            answers => answers,
        }
    }
}
