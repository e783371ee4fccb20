//! Solves one point: every step in order, then the measures, and again with more effort if what
//! is derived from the results has lost too much of their accuracy. Where that is by a subtraction
//! from 1, the opposite event is solved for.

use phasework_model::ids::MeasureId;
use phasework_model::request::{Settings, StateTable};
use phasework_model::results::NoteLevel;
use phasework_model::task::{Failure, FailureKind};
use phasework_solver_core::statistics::estimate::Estimate;
use phasework_solver_core::task::{Context, Executor, Journal};

use super::connection::{self, NEGLIGIBLE};
use super::precision::{allowed, reducible_shortfall, shortfall};
use super::unit::{Effort, UnitSolution, UnitSolver, journals};
use super::values::ValueScope;
use super::{complement, cycle, dataflow, model_warnings, tolerating};
use crate::decomposition::ModelAnalysis;
use crate::decomposition::steps::SolutionStep;

/// Rounding leaves nothing to gain below this.
pub(crate) const TIGHTEST_TOLERANCE: f64 = 1e-14;
const MAX_ATTEMPTS: usize = 3;
/// An estimate that falls further short, as an event never seen does, says little of the runs
/// needed.
const MAX_SIMULATED_SHORTFALL: f64 = 30.0;

#[derive(Clone, Copy)]
pub(crate) struct PointProblem<'a> {
    pub analysis: &'a ModelAnalysis,
    /// By parameter: the value that replaces its definition.
    pub params: &'a [Option<f64>],
    /// Those of a like point. A numeric attempt that fails there is not made here.
    pub leader: Option<&'a [Option<f64>]>,
    pub settings: &'a Settings,
    pub executor: &'a dyn Executor,
}

pub(crate) struct PointEstimates {
    /// One for each wanted measure. One that has failed is not a number.
    pub measures: Vec<Estimate>,
    pub state: Option<StateTable>,
    pub journal: Journal,
    /// The analysis of the measures that were found from complements.
    pub complemented: Option<ModelAnalysis>,
}

impl<'a> PointProblem<'a> {
    pub fn scope(self) -> ValueScope<'a> {
        ValueScope::new(&self.analysis.ownership.net, self.params, self.settings.confidence)
    }

    pub async fn solve(self) -> Result<PointEstimates, Failure> {
        let settings = self.settings;
        // Part of the tolerance is left for the arithmetic of derived measures.
        let effort = Effort {
            tolerance: (settings.tolerance / 4.0).max(TIGHTEST_TOLERANCE),
            precision: settings.precision,
        };
        let scope = self.scope();
        let first = self.attempt_in(&scope, effort).await?;
        let complemented = Box::pin(self.by_complements(&scope, &first.measures, effort)).await?;
        let done = complemented.as_ref().map_or(&[][..], |(analysis, _)| &analysis.wanted);
        let mut solution = self.improve(first, effort, done).await?;
        if let Some((analysis, estimates)) = complemented {
            for (id, new) in analysis.wanted.iter().zip(estimates) {
                let position = self.analysis.wanted.partition_point(|other| other < id);
                let old = &mut solution.measures[position];
                if !new.value.is_nan() && (old.value.is_nan() || new.error() <= old.error()) {
                    *old = new;
                }
            }
            solution.complemented = Some(analysis);
        }
        Ok(solution)
    }

    /// Solves again the measures that may have lost their digits to a probability near 1.
    async fn by_complements(
        self,
        scope: &ValueScope<'_>,
        measures: &[Estimate],
        effort: Effort,
    ) -> Result<Option<(ModelAnalysis, Vec<Estimate>)>, Failure> {
        let is_short = |(_, it): &(&MeasureId, &Estimate)| {
            let is_lost = it.value.is_nan() || shortfall(it, allowed(it, self.settings), 0.0) > 1.0;
            is_lost && it.sampling.is_none()
        };
        let short = self.analysis.wanted.iter().zip(measures).filter(is_short);
        let short: Vec<MeasureId> = short.map(|(id, _)| *id).collect();
        let Some(analysis) = complement::analysis(self.analysis, scope, &short) else {
            return Ok(None);
        };
        let problem = PointProblem { analysis: &analysis, ..self };
        // The simulator is never to be asked for a complement.
        let is_numeric = |it: &PointEstimates| it.measures.iter().all(|it| it.sampling.is_none());
        let first = problem.attempt(effort).await;
        let first = tolerating(&[FailureKind::Unsolved, FailureKind::Mistake], first)?;
        let Some(first) = first.filter(is_numeric) else { return Ok(None) };
        let solution = problem.improve(first, effort, &[]).await?;
        Ok(is_numeric(&solution).then_some((analysis, solution.measures)))
    }

    /// Tries harder for as long as a measure falls short that is not among those `done`.
    async fn improve(
        self,
        mut solution: PointEstimates,
        mut effort: Effort,
        done: &[MeasureId],
    ) -> Result<PointEstimates, Failure> {
        for _ in 1..MAX_ATTEMPTS {
            let measures = self.analysis.wanted.iter().zip(&solution.measures);
            let open = measures.filter(|(id, _)| done.binary_search(id).is_err());
            let open = open.map(|(_, estimate)| estimate).filter(|it| !it.value.is_nan());
            let open: Vec<&Estimate> = open.collect();
            let Some(more) = self.more_effort(&open, effort) else { break };
            effort = more;
            // Where that fails the first answer stands, and says how far it falls short.
            let better = tolerating(&[FailureKind::Unsolved], self.attempt(effort).await)?;
            let Some(better) = better else { break };
            solution = better;
        }
        Ok(solution)
    }

    pub async fn attempt(self, effort: Effort) -> Result<PointEstimates, Failure> {
        self.attempt_in(&self.scope(), effort).await
    }

    /// Leaves what it solves in `scope`.
    async fn attempt_in(
        self,
        scope: &ValueScope<'_>,
        effort: Effort,
    ) -> Result<PointEstimates, Failure> {
        let Self { analysis, leader, settings, executor, .. } = self;
        let layout = analysis.layout(settings);
        let journal = Journal::default();
        if let Some(note) = layout.note {
            journal.note(NoteLevel::Info, note);
        }
        let needs: Vec<&[usize]> = layout.steps.iter().map(|step| &step.needs[..]).collect();
        let mut feeds = vec![false; needs.len()];
        needs.iter().copied().flatten().for_each(|step| feeds[*step] = true);
        let journals = journals(needs.len());
        let start = |index: usize| {
            let (step, mut effort) = (&layout.steps[index], effort);
            if feeds[index] || !step.unknowns.is_empty() {
                effort.tolerance = (effort.tolerance * NEGLIGIBLE / 10.0).max(TIGHTEST_TOLERANCE);
            }
            let context = Context { executor, settings, journal: &journals[index] };
            let (together, chooses, beside) = (layout.together, layout.chooses, None);
            let solver =
                UnitSolver { analysis, context, effort, together, chooses, leader, beside };
            solve_step(solver, step, scope)
        };
        let state = dataflow::run(&needs, start).await?.into_iter().flatten().next();
        journals.into_iter().for_each(|own| journal.absorb(own));

        let measures = scope.measures(&analysis.wanted).into_iter();
        let measures = measures.map(|found| found.unwrap_or(Estimate::exact(f64::NAN))).collect();
        Ok(PointEstimates { measures, state, journal, complemented: None })
    }

    fn more_effort(&self, measures: &[&Estimate], effort: Effort) -> Option<Effort> {
        let settings = self.settings;
        let worst = |simulated: bool| {
            let own = measures.iter().filter(|measure| measure.sampling.is_some() == simulated);
            // The numeric engine warns only once it has done all that it can.
            let helped = own.filter(|measure| simulated || measure.warning.is_none());
            // Nor do more runs mend what a horizon leaves open.
            let helped = helped.filter(|measure| {
                let by_chance = measure.sampling.as_ref().map_or(0.0, |it| it.half_width);
                measure.warning.is_none()
                    || measure.value == 0.0
                    || measure.bound <= 4.0 * by_chance
            });
            helped.map(|it| reducible_shortfall(it, allowed(it, settings), 0.0)).fold(0.0, f64::max)
        };
        let mut more = effort;
        let numeric = worst(false);
        if numeric > 1.0 {
            more.tolerance = (effort.tolerance / (10.0 * numeric)).max(TIGHTEST_TOLERANCE);
        }
        let simulated = worst(true);
        if simulated > 1.0 && settings.replications.is_none() {
            more.precision = effort.precision / (1.2 * simulated.min(MAX_SIMULATED_SHORTFALL));
        }
        (more.tolerance < effort.tolerance || more.precision < effort.precision).then_some(more)
    }
}

async fn solve_step(
    solver: UnitSolver<'_>,
    step: &SolutionStep,
    scope: &ValueScope<'_>,
) -> Result<Option<StateTable>, Failure> {
    let UnitSolution { known_values, state } = match step.unknowns[..] {
        [] => connection::solve(solver, &step.rounds[0][0], scope).await?,
        _ => Box::pin(cycle::solve(solver, step, scope)).await?,
    };
    scope.learn(known_values);
    for unit in step.rounds.iter().flatten() {
        model_warnings::warn(solver, unit, scope).await?;
    }
    Ok(state)
}
