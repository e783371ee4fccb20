//! Solves all the points of a run, many at a time, and gathers what they give.

use std::sync::Arc;
use std::time::Instant;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use indexmap::{IndexMap, IndexSet};
use phasework_model::request::Settings;
use phasework_model::results::{
    Comparison, Curve, Intermediate, Measured, Note, NoteLevel, Point, Results, Value,
};
use phasework_model::task::{Failure, FailureKind};
use phasework_solver_core::task::{Executor, Journal};

use super::measured::measured;
use super::point::PointProblem;
use super::values::ValueScope;
use super::variants::{Variant, Variants};
use super::{SolvedRun, sensitivity};

/// Points in flight times the size of their net stays under this, so memory does too.
const MAX_NODES_IN_FLIGHT: usize = 1_000_000;
const MAX_POINTS_IN_FLIGHT: usize = 2048;
const MAX_NOTES: usize = 500;
const MAX_INTERMEDIATE_CELLS: usize = 1_000_000;

pub(crate) async fn solve(
    variants: &Variants,
    settings: &Settings,
    executor: &dyn Executor,
) -> Result<SolvedRun, Failure> {
    let count = variants.design.len();
    let mut gathered = Gathered::default();
    let total = if settings.compare { 2 * count } else { count };
    let mut pass = StudyPass { variants, settings, executor, done: 0, total };
    let started = Instant::now();
    let mut results = Results::default();
    results.points = pass.run(&mut gathered).await?;
    if settings.compare {
        let mut comparison = Comparison::default();
        comparison.decomposed_seconds = started.elapsed().as_secs_f64();
        let mut whole = settings.clone();
        (whole.whole, whole.sensitivity, whole.save_state) = (true, false, false);
        let started = Instant::now();
        let mut aside = Gathered::default();
        let wholes = StudyPass { settings: &whole, ..pass }.run(&mut aside).await?;
        comparison.whole_seconds = started.elapsed().as_secs_f64();
        results.comparison = Some(comparison);
        for (point, whole) in results.points.iter_mut().zip(wholes) {
            point.whole = whole.measures;
            // A point that failed both ways has said why already.
            if let Some(failure) = whole.failure.filter(|_| point.failure.is_none()) {
                let text = "nothing is compared where the whole model could not be solved";
                gathered.note(NoteLevel::Warning, format!("{text}: {failure}"));
            }
        }
        for note in aside.notes {
            gathered.note(note.level, format!("solved whole, {}", note.text));
        }
    }

    for (index, point) in results.points.iter_mut().enumerate() {
        point.labels = variants.design.labels(index).into_iter().collect();
    }
    results.version = env!("CARGO_PKG_VERSION").to_owned();
    results.varied = variants.design.varied.clone();
    results.objective = variants.design.objective.clone();
    results.best = best(&results, &mut gathered);
    if let Ok(first) = variants.of_point(0) {
        results.parameters = parameters(&first, settings);
    }
    results.curves = gathered.curves.into_iter().map(curve).collect();
    results.notes = gathered.notes.into_iter().collect();
    Ok(SolvedRun { results, intermediates: gathered.intermediates })
}

/// One solution of every point.
struct StudyPass<'a> {
    variants: &'a Variants,
    settings: &'a Settings,
    executor: &'a dyn Executor,
    done: usize,
    total: usize,
}

impl StudyPass<'_> {
    async fn run(&mut self, gathered: &mut Gathered) -> Result<Vec<Point>, Failure> {
        let count = self.variants.design.len();
        let mut points = Vec::with_capacity(count);
        let mut early = hashbrown::HashMap::new();
        let mut running = FuturesUnordered::new();
        let (mut started, mut load) = (0, 0);
        while points.len() < count {
            while started < count
                && load < MAX_NODES_IN_FLIGHT
                && running.len() < MAX_POINTS_IN_FLIGHT
            {
                let variant = self.variants.of_point(started);
                let weight = variant.as_ref().map_or(0, |variant| self.weight(variant));
                variant.iter().for_each(|variant| gathered.curves_of(variant));
                let given = self.variants.design.point(started);
                let point = solve_point(given, variant, self.settings, self.executor);
                running.push(point.map(move |finished| (started, weight, finished)));
                (started, load) = (started + 1, load + weight);
            }
            let Some((index, weight, finished)) = running.next().await else { break };
            early.insert(index, finished?);
            (load, self.done) = (load - weight, self.done + 1);
            self.executor.progress(self.done as u64, self.total as u64);
            while let Some((point, journal)) = early.remove(&points.len()) {
                gathered.journal(points.len(), journal);
                points.push(point);
            }
        }
        Ok(points)
    }

    fn weight(&self, variant: &Variant) -> usize {
        let ownership = &variant.analysis.ownership;
        let solutions =
            if self.settings.sensitivity { 1 + 4 * ownership.net.params.len() } else { 1 };
        // A split model keeps its plan, and a window of batches, for as long as it is solved.
        let split = if ownership.links.iter().any(|links| !links.is_empty()) { 100 } else { 1 };
        (ownership.net.exprs.nodes().len() + ownership.net.transitions.len()) * solutions * split
    }
}

/// Only a cancellation ends the run; any other failure is this point's alone.
async fn solve_point(
    given: Vec<(String, Value)>,
    variant: Result<Variant, Failure>,
    settings: &Settings,
    executor: &dyn Executor,
) -> Result<(Point, Journal), Failure> {
    let mut point = Point::default();
    let solved = match variant {
        Ok(variant) => fill(&mut point, &variant, settings, executor).await,
        Err(failure) => Err(failure),
    };
    let journal = match solved {
        Ok(journal) => journal,
        Err(failure) if failure.kind == FailureKind::Cancelled => return Err(failure),
        Err(failure) => {
            point = Point::default();
            point.mistake = failure.kind == FailureKind::Mistake;
            (point.failure, point.failure_at) = (Some(failure.message), failure.span);
            Journal::default()
        }
    };
    point.params = given.into_iter().collect();
    Ok((point, journal))
}

async fn fill(
    point: &mut Point,
    variant: &Variant,
    settings: &Settings,
    executor: &dyn Executor,
) -> Result<Journal, Failure> {
    let Variant { analysis, params, leader } = variant;
    let problem = PointProblem { analysis, params, leader: leader.as_deref(), settings, executor };
    let solution = problem.solve().await?;
    for (id, estimate) in analysis.wanted.iter().zip(&solution.measures) {
        let measure = &analysis.ownership.net[*id];
        point.measures.insert(measure.name.clone(), measured(measure, estimate, settings));
    }
    super::phase_warnings::add(problem, point);
    point.state = solution.state;
    // A point of which nothing is left has failed as a whole.
    if let Some((_, Measured { failure: Some(message), failure_at, .. })) = point.measures.first()
        && point.measures.values().all(|measured| measured.failure.is_some())
        && point.state.is_none()
    {
        let mut failure = Failure::mistake(message);
        failure.span = *failure_at;
        return Err(failure);
    }
    if settings.sensitivity {
        for analysis in [&**analysis].into_iter().chain(&solution.complemented) {
            Box::pin(sensitivity::add(
                PointProblem { analysis, ..problem },
                point,
                &solution.journal,
            ))
            .await?;
        }
    }
    Ok(solution.journal)
}

#[derive(Default)]
struct Gathered {
    notes: IndexSet<Note>,
    details: usize,
    intermediates: Vec<Intermediate>,
    cells: usize,
    /// By curve: the name of its index, and each measure's index.
    curves: IndexMap<String, (String, IndexMap<String, f64>)>,
    last_net: Option<Arc<crate::decomposition::ModelAnalysis>>,
}

impl Gathered {
    fn note(&mut self, level: NoteLevel, text: String) {
        let is_detail = level == NoteLevel::Detail;
        let kept = if is_detail { self.details } else { self.notes.len() - self.details };
        if kept < MAX_NOTES || level == NoteLevel::Warning {
            self.details += usize::from(self.notes.insert(Note { level, text }) && is_detail);
        }
    }

    fn journal(&mut self, point: usize, journal: Journal) {
        let (notes, intermediates) = journal.into_entries();
        notes.into_iter().for_each(|note| self.note(note.level, note.text));
        for mut intermediate in intermediates {
            intermediate.point = point;
            self.cells +=
                (intermediate.table.rows.len() + 8) * (intermediate.table.columns.len() + 1);
            if self.cells <= MAX_INTERMEDIATE_CELLS {
                self.intermediates.push(intermediate);
            } else {
                let text = "only the first intermediate results are listed with the run";
                self.note(NoteLevel::Info, text.to_owned());
            }
        }
    }

    fn curves_of(&mut self, variant: &Variant) {
        let analysis = &variant.analysis;
        if self.last_net.replace(analysis.clone()).is_some_and(|it| Arc::ptr_eq(&it, analysis)) {
            return;
        }
        for measure in analysis.wanted.iter().map(|id| &analysis.ownership.net[*id]) {
            if let Some((curve, index)) = &measure.curve {
                let unseen = || (measure.index_name.clone().unwrap_or_default(), IndexMap::new());
                let (_, points) = self.curves.entry(curve.clone()).or_insert_with(unseen);
                points.insert(measure.name.clone(), *index);
            }
        }
    }
}

fn curve((name, (index_name, points)): (String, (String, IndexMap<String, f64>))) -> Curve {
    let mut curve = Curve::default();
    curve.name = name;
    curve.index_name = index_name;
    (curve.measures, curve.indices) = points.into_iter().unzip();
    curve
}

fn parameters(variant: &Variant, settings: &Settings) -> IndexMap<String, Value> {
    let net = &variant.analysis.ownership.net;
    let values = ValueScope::new(net, &variant.params, settings.confidence).parameters();
    let named = net.params.iter().zip(values).filter(|(_, value)| !value.is_nan());
    named.map(|(param, value)| (param.name.clone(), Value::Number(value))).collect()
}

/// The optimum, with a note if it is in doubt.
fn best(results: &Results, gathered: &mut Gathered) -> Option<usize> {
    let objective = results.objective.as_ref()?;
    let sign = if objective.maximize { -1.0 } else { 1.0 };
    let points = results.points.iter().enumerate();
    let found = points.filter_map(|(k, point)| Some((k, point.measures.get(&objective.measure)?)));
    let scored: Vec<(usize, &Measured)> = found.filter(|(_, it)| it.failure.is_none()).collect();
    let (index, best) =
        *scored.iter().min_by(|(_, a), (_, b)| (sign * a.value).total_cmp(&(sign * b.value)))?;
    let is_close = |other: &Measured| {
        other.value == best.value || (other.value - best.value).abs() <= other.error + best.error
    };
    let rivals = scored.iter().filter(|(_, other)| is_close(other)).count() - 1;
    if rivals > 0 {
        let text = format!(
            "the best {} cannot be told from that of {rivals} more of the points, within their errors",
            objective.measure
        );
        gathered.note(NoteLevel::Info, text);
    }
    if scored.len() < results.points.len() {
        let text = "the best point is the best of those that were solved";
        gathered.note(NoteLevel::Warning, text.to_owned());
    }
    Some(index)
}
