//! Solves a unit, given the values of the measures that it reads.

use std::sync::{Arc, LazyLock};

use futures::future::try_join_all;
use phasework_model::ids::{EntityId, QueryId};
use phasework_model::request::{Algorithm, Engine, StateTable};
use phasework_model::results::NoteLevel;
use phasework_model::task::{Failure, FailureKind};
use phasework_solver_core::choice::SubmodelProblem;
use phasework_solver_core::simulation::driver::{
    self as simulation, Estimates, SimulatedSubmodel, SimulationError,
};
use phasework_solver_core::statistics::estimate::Estimate;
use phasework_solver_core::task::{Context, Journal};

use super::attempts::{self, Attempted};
use super::precision::StoppingRule;
use super::values::{KnownValues, ValueId, ValueScope};
use super::{conduit, state};
use crate::decomposition::candidates::Rounds;
use crate::decomposition::endings::EndingPart;
use crate::decomposition::extract::Extract;
use crate::decomposition::ownership::{Ownership, sorted};
use crate::decomposition::split::{self, SplitPiece};
use crate::decomposition::stage_graph::Splitting;
use crate::decomposition::stages::Decomposition;
use crate::decomposition::steps::{self, Unit};
use crate::decomposition::{ModelAnalysis, scripts};

/// How hard to try. Either may be tighter than the run's, for values that others derive from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Effort {
    pub tolerance: f64,
    pub precision: f64,
}

#[derive(Clone, Copy)]
pub(crate) struct UnitSolver<'a> {
    pub analysis: &'a ModelAnalysis,
    pub context: Context<'a>,
    pub effort: Effort,
    /// Each unit is solved as one net.
    pub together: bool,
    /// Queries are tried numerically on their ancestors alone before they are simulated.
    pub chooses: bool,
    /// The parameters of a like point. An attempt that fails there is not made here.
    pub leader: Option<&'a [Option<f64>]>,
    /// What those attempts have given, with which a simulation may share its measures.
    pub beside: Option<&'a KnownValues>,
}

#[derive(Default)]
pub(crate) struct UnitSolution {
    pub known_values: KnownValues,
    pub state: Option<StateTable>,
}

pub(crate) fn known_values_of(
    queries: &[QueryId],
    estimates: impl IntoIterator<Item = Estimate>,
) -> KnownValues {
    queries.iter().map(|id| ValueId::Query(*id)).zip(estimates).collect()
}

/// One for each of some jobs that run at the same time, so that the order of notes does not depend
/// on timing.
pub(crate) fn journals(jobs: usize) -> Vec<Journal> {
    (0..jobs).map(|_| Journal::default()).collect()
}

impl<'a> UnitSolver<'a> {
    pub fn with_journal(self, journal: &'a Journal) -> Self {
        Self { context: Context { journal, ..self.context }, ..self }
    }

    /// Takes over the [`journals`] of work that is done.
    pub fn absorb(self, journals: Vec<Journal>) {
        journals.into_iter().for_each(|journal| self.context.journal.absorb(journal));
    }

    pub fn note(self, level: NoteLevel, text: impl Into<String>) {
        self.context.journal.note(level, text);
    }

    /// The unit as one net. Its inputs are also all that any split of it reads.
    pub fn as_one<'u>(&self, unit: &'u Unit) -> &'u Extract {
        let ownership = &self.analysis.ownership;
        unit.as_one.get_or_init(|| {
            let transitions = ownership.transitions_of_all(&unit.entities);
            Extract::closed(ownership, &unit.entities, &transitions, &unit.queries)
        })
    }

    pub async fn unit(self, unit: &Unit, scope: &ValueScope<'_>) -> Result<UnitSolution, Failure> {
        let parts = self.analysis.parts(unit, self.context.settings, &|roots| scope.numbers(roots));
        let Some(parts) = parts else { return self.on_one_net(unit, scope).await };
        let journals = journals(parts.len());
        let solve = |k: usize| self.with_journal(&journals[k]).part(&parts[k], scope);
        let solved = try_join_all((0..parts.len()).map(solve)).await?;
        self.absorb(journals);
        let mut all = UnitSolution::default();
        for UnitSolution { known_values, state } in solved {
            all.known_values.extend(known_values);
            all.state = all.state.or(state);
        }
        Ok(all)
    }

    async fn part(
        self,
        part: &EndingPart,
        scope: &ValueScope<'_>,
    ) -> Result<UnitSolution, Failure> {
        let analysis = part.analysis.as_deref().unwrap_or(self.analysis);
        if part.together && !self.together {
            let text = "the entities are solved as one for `before end`, since more than the last \
                        phase's timer may fire in that instant";
            self.note(NoteLevel::Info, text);
        }
        let (together, chooses) = (self.together || part.together, self.chooses && !part.together);
        let solver = UnitSolver { analysis, together, chooses, ..self };
        solver.on_one_net(&part.unit, &scope.extended_to(&analysis.ownership.net)).await
    }

    async fn on_one_net(
        self,
        unit: &Unit,
        scope: &ValueScope<'_>,
    ) -> Result<UnitSolution, Failure> {
        let settings = self.context.settings;
        if self.together || unit.entities.len() <= 1 {
            return self.closed(self.as_one(unit), &unit.entities, unit.saves_state, scope).await;
        }
        let (ownership, constants) = (&self.analysis.ownership, |roots: &_| scope.numbers(roots));
        if self.chooses && settings.engine == Engine::Numeric {
            let rounds =
                Rounds::new(ownership, settings, &constants, &unit.entities, &unit.queries);
            let attempted = Box::pin(attempts::solve(self, rounds, scope)).await?;
            let rest = self.rest(&attempted, &attempted.left_of(&unit.queries), scope).await?;
            return Ok(UnitSolution { known_values: attempted.with(rest), state: None });
        }
        let split = split::split(ownership, unit, settings, &constants);
        split.notes.iter().for_each(|note| self.note(NoteLevel::Info, note));
        let journals = journals(split.pieces.len());
        let solve = |k: usize| self.with_journal(&journals[k]).piece(&split.pieces[k], scope);
        let solved = try_join_all((0..journals.len()).map(solve)).await?;
        self.absorb(journals);
        let mut known_values: KnownValues = solved.into_iter().flatten().collect();
        // Those that were simulated beside a query that failed begin again without it.
        let mut left = unit.queries.clone();
        left.retain(|id| !known_values.contains_key(&ValueId::Query(*id)));
        if !left.is_empty() && left.len() < unit.queries.len() {
            let rest = steps::unit_of(&self.analysis.dependencies, &left);
            known_values.extend(Box::pin(self.on_one_net(&rest, scope)).await?.known_values);
        }
        Ok(UnitSolution { known_values, state: None })
    }

    async fn piece(
        self,
        piece: &SplitPiece,
        scope: &ValueScope<'_>,
    ) -> Result<KnownValues, Failure> {
        match piece {
            SplitPiece::Closed { entities, transitions, queries, .. } => {
                let extract =
                    Extract::closed(&self.analysis.ownership, entities, transitions, queries);
                Ok(self.closed(&extract, entities, false, scope).await?.known_values)
            }
            SplitPiece::Open(decomposition)
                if self.chooses && decomposition.splitting == Splitting::Paths =>
            {
                Box::pin(self.numerically_or_by_paths(decomposition, scope)).await
            }
            SplitPiece::Open(decomposition) => Box::pin(self.open(decomposition, scope)).await,
        }
    }

    async fn open(
        self,
        decomposition: &Decomposition,
        scope: &ValueScope<'_>,
    ) -> Result<KnownValues, Failure> {
        decomposition.notes.iter().for_each(|note| self.note(NoteLevel::Info, note));
        match decomposition.splitting {
            Splitting::Paths => match Box::pin(self.by_paths(decomposition, scope)).await {
                // Only the whole net shows whether a phase can still end.
                Err(Failure { kind: FailureKind::Unsolved, message, .. })
                    if decomposition.timeline.random().is_some() =>
                {
                    let text = format!("the entities are solved as one after all: {message}");
                    self.note(NoteLevel::Info, text);
                    let unit =
                        steps::unit_of(&self.analysis.dependencies, &decomposition.queries());
                    let solver = UnitSolver { together: true, chooses: false, ..self };
                    Ok(Box::pin(solver.on_one_net(&unit, scope)).await?.known_values)
                }
                solved => solved,
            },
            _ => Box::pin(conduit::solve(self, decomposition, scope)).await,
        }
    }

    async fn numerically_or_by_paths(
        self,
        decomposition: &Decomposition,
        scope: &ValueScope<'_>,
    ) -> Result<KnownValues, Failure> {
        let (ownership, constants) = (&self.analysis.ownership, |roots: &_| scope.numbers(roots));
        let (entities, queries) = (decomposition.entities(), decomposition.queries());
        let rounds = Rounds::new(ownership, self.context.settings, &constants, &entities, &queries);
        let attempted = attempts::solve(self, rounds, scope).await?;
        let left = attempted.left_of(&queries);
        attempted.tell_of(self, &left);
        let simulated = match attempted.solved.is_empty() {
            true => self.open(decomposition, scope).await?,
            false => self.rest(&attempted, &left, scope).await?,
        };
        Ok(attempted.with(simulated))
    }

    /// Splits anew for the queries that the attempts have left, which may need fewer entities.
    async fn rest(
        self,
        attempted: &Attempted,
        left: &[QueryId],
        scope: &ValueScope<'_>,
    ) -> Result<KnownValues, Failure> {
        if left.is_empty() {
            return Ok(KnownValues::new());
        }
        let solver = UnitSolver { chooses: false, beside: Some(&attempted.solved), ..self };
        let unit = steps::unit_of(&self.analysis.dependencies, left);
        Ok(Box::pin(solver.on_one_net(&unit, scope)).await?.known_values)
    }

    pub fn stream(&self, entities: &[EntityId]) -> u64 {
        scripts::stream(&self.analysis.ownership, entities, 0)
    }

    async fn closed(
        self,
        extract: &Extract,
        entities: &[EntityId],
        save_state: bool,
        scope: &ValueScope<'_>,
    ) -> Result<UnitSolution, Failure> {
        let Ownership { net, overrides, .. } = &self.analysis.ownership;
        let settings = &*overrides.settings_for(self.context.settings, entities)?;
        let Extract { prepared, origin } = extract;
        let table = settings.initial_state.as_ref();
        let projected = table.map(|table| state::project(net, scope, table, &origin.places));
        let initial_state = projected.transpose()?.map(Arc::new);
        let problem = SubmodelProblem {
            context: Context { settings, ..self.context },
            prepared,
            values: &scope.numbers(&origin.inputs),
            tolerance: self.effort.tolerance,
            stream: self.stream(entities),
            merged: entities.len() > 1 && !settings.whole && !save_state,
            initial_state: initial_state.as_ref(),
            save_state,
        };
        let (mut partial, state) = problem.numerically().await?;
        if save_state && state.is_none() {
            return Err(Failure::unsolved(
                "setting `save_state` needs a model that the numeric engine solves; this one is simulated",
            ));
        }
        if self.chooses && entities.len() > 1 && partial.iter().any(Result::is_err) {
            let attempt = attempts::on_fewer(self, entities, &origin.queries, &mut partial, scope);
            Box::pin(attempt).await?;
        }
        let stopping_rule = LazyLock::new(|| StoppingRule::new(self, scope, &origin.queries));
        let error_ratio = |estimates: &[Estimate]| {
            stopping_rule.error_ratio(known_values_of(&origin.queries, estimates.iter().cloned()))
        };
        let estimates = problem.complete(partial, &error_ratio).await?;
        Ok(UnitSolution { known_values: known_values_of(&origin.queries, estimates), state })
    }

    /// If a query reads a value that is not a number, this gives its failure and no other query.
    async fn by_paths(
        self,
        decomposition: &Decomposition,
        scope: &ValueScope<'_>,
    ) -> Result<KnownValues, Failure> {
        let ownership = &self.analysis.ownership;
        let text =
            "entities that pass `paths` are simulated; setting `whole` solves them as one net";
        self.note(NoteLevel::Info, text);

        let resume = self.context.settings.algorithm == Algorithm::Resume;
        let (mut submodels, mut queries) = (Vec::new(), Vec::new());
        for task in scripts::write(ownership, decomposition, resume) {
            let Extract { prepared, origin } = task.extract;
            let mut values = scope.numbers(&origin.inputs);
            values.extend(decomposition.until);
            let (inputs, stream, initial_state) = (task.inputs, 0, None);
            submodels.push(SimulatedSubmodel { prepared, values, inputs, stream, initial_state });
            queries.push(origin.queries);
        }
        let known_values = |estimates: &Estimates| -> KnownValues {
            let pairs = queries.iter().flatten().zip(estimates.iter().flatten());
            pairs
                .filter_map(|(id, estimate)| Some((ValueId::Query(*id), estimate.clone()?)))
                .collect()
        };
        let all = sorted(queries.iter().flatten().copied());
        let stopping_rule = StoppingRule::new(self, scope, &all);
        let error_ratio =
            |estimates: &Estimates| stopping_rule.error_ratio(known_values(estimates));
        let as_one = |submodel: usize, query: QueryId| {
            let query = queries[submodel][query.index()];
            let unit = steps::unit_of(&self.analysis.dependencies, &[query]);
            let Extract { prepared, origin } = self.as_one(&unit);
            SimulatedSubmodel {
                prepared: prepared.clone(),
                values: scope.numbers(&origin.inputs),
                inputs: Vec::new(),
                stream: self.stream(&unit.entities),
                initial_state: None,
            }
        };
        match simulation::solve_scripts(self.context, &submodels, Some(&as_one), &error_ratio).await
        {
            Ok(estimates) => Ok(known_values(&estimates)),
            Err(SimulationError { failure, query: Some((submodel, query)) }) => Ok(
                known_values_of(&[queries[submodel][query.index()]], [Estimate::failed(failure)]),
            ),
            Err(error) => Err(error.failure),
        }
    }
}
