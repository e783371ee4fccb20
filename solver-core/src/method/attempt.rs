//! One numeric solution at one accuracy: tasks until no vector is left to hand on, and their sums.

use std::collections::BTreeMap;
use std::sync::Arc;

use phasework_model::ids::{PlaceId, QueryId};
use phasework_model::net::{Delay, Timing, Transition};
use phasework_model::request::{StateTable, Table};
use phasework_model::results::{Intermediate, NoteLevel};
use phasework_model::task::{Failure, decode};

use super::driver::NumericProblem;
use super::job::{
    Findings, MarkingDistribution, NumericJob, NumericSummary, PartialResult, Preview, QueryGroup,
    Start, Tolerances,
};
use crate::task::{Context, Hints, Phrase, Prepared, TaskSpec};

/// Tasks that go to a node together, where points that share their chains are solved in step.
const BATCH: u32 = 64;
const FIRST_WORK: f64 = 0.01;

/// Each query's sum of partial results or why it was declined, and the saved state.
pub(super) struct Totals {
    pub sums: Vec<Result<PartialResult, Phrase>>,
    /// The queries that are not a number in some marking, with the first such marking.
    pub undefined: BTreeMap<QueryId, Vec<u32>>,
    pub state: MarkingDistribution,
    /// A method gave up in a later task than its first, so the sums are not whole.
    pub is_abandoned: bool,
}

/// The handovers that wait for one task.
struct Site {
    rank: u64,
    work: f64,
    label: Arc<str>,
    inputs: Vec<(Arc<TaskSpec>, u32)>,
}

/// One solution at one accuracy.
#[derive(Clone, Copy)]
pub(super) struct Attempt<'a> {
    pub context: Context<'a>,
    pub problem: &'a NumericProblem<'a>,
    pub accuracy: Tolerances,
    /// Only the first saves the state and tells of its vectors and sizes.
    pub is_first: bool,
    pub uncut: bool,
}

impl Attempt<'_> {
    pub async fn run(self, queries: Vec<QueryId>) -> Result<Totals, Failure> {
        let (prepared, executor) = (self.problem.prepared, self.context.executor);
        let sums = vec![Ok(PartialResult::default()); prepared.program.submodel.queries.len()];
        let mut totals =
            Totals { sums, undefined: BTreeMap::new(), state: Vec::new(), is_abandoned: false };
        let state = self.problem.initial_state.map(|table| table.rows.clone());
        let start =
            Start::Fresh { queries, state, save_state: self.is_first && self.problem.save_state };
        let site =
            Site { rank: 0, work: FIRST_WORK, label: prepared.label.clone(), inputs: Vec::new() };
        let mut wave = vec![self.task(start, site)];
        let mut waiting = BTreeMap::<QueryGroup, BTreeMap<Vec<u8>, Site>>::new();
        let mut copies = Vec::new();
        while !wave.is_empty() {
            let summaries = executor.solve(wave.clone()).await;
            for (task, summary) in wave.drain(..).zip(summaries) {
                let summary: NumericSummary = decode(&summary?)?;
                if summary.is_abandoned {
                    return Ok(Totals { is_abandoned: true, ..totals });
                }
                self.enter(&summary.findings, &mut totals);
                copies.extend_from_slice(&summary.findings.copies);
                if let Some(port) = summary.state_port {
                    totals.state.append(&mut decode(&executor.port(task.clone(), port).await?)?);
                }
                for (port, (group, handover)) in summary.handovers.into_iter().enumerate() {
                    let label = self.tell(handover.preview);
                    let site = waiting.entry(group).or_default().entry(handover.site);
                    let site =
                        site.or_insert(Site { rank: 0, work: 0.0, label, inputs: Vec::new() });
                    (site.rank, site.work) =
                        (site.rank.max(handover.rank), site.work.max(handover.work));
                    site.inputs.push((task.clone(), port as u32));
                }
            }
            waiting.retain(|group, sites| {
                let is_wanted = |query: &QueryId| totals.sums[query.index()].is_ok();
                !sites.is_empty() && (group.save_state || group.queries.iter().any(is_wanted))
            });
            for (group, sites) in &mut waiting {
                let lowest = sites.values().map(|site| site.rank).min();
                let due = sites.extract_if(.., |_, site| Some(site.rank) == lowest);
                wave.extend(due.map(|(_, site)| self.task(Start::Resumed(group.clone()), site)));
            }
        }
        for (copy, original) in copies {
            totals.sums[copy.index()] = totals.sums[original.index()].clone();
            totals.undefined.extend(totals.undefined.get(&original).map(|it| (copy, it.clone())));
        }
        Ok(totals)
    }

    fn task(self, start: Start, site: Site) -> Arc<TaskSpec> {
        let settings = self.context.settings;
        let job = NumericJob {
            values: self.problem.values.to_vec(),
            accuracy: self.accuracy,
            precision: settings.precision,
            max_states: settings.max_states,
            cut_phases: settings.cut_phases,
            uncut: self.uncut,
            start,
        };
        let hints =
            Hints { label: site.label, work: site.work, batch: BATCH, transient_ports: false };
        TaskSpec::new(&self.problem.prepared.shared, &job, site.inputs, hints)
    }

    fn enter(self, findings: &Findings, totals: &mut Totals) {
        let Prepared { label, program, .. } = self.problem.prepared;
        for (query, partial) in &findings.results {
            if let Ok(sum) = &mut totals.sums[query.index()] {
                *sum += *partial;
            }
        }
        for (query, marking) in &findings.undefined {
            totals.undefined.entry(*query).or_insert_with(|| marking.clone());
        }
        for (query, reason) in &findings.declined {
            totals.sums[query.index()] = Err(reason.clone());
        }
        for detail in findings.details.iter().filter(|_| self.is_first) {
            let text = format!("{label}: {}", detail.render(&program.submodel));
            self.context.journal.note(NoteLevel::Detail, text);
        }
    }

    /// Reports a vector that is handed on, and gives the label of the task that takes it.
    fn tell(self, preview: Preview) -> Arc<str> {
        let (label, submodel) =
            (&self.problem.prepared.label, &self.problem.prepared.program.submodel);
        let to = preview.to.render(submodel);
        let label = format!("{label}: {to}").into();
        if !self.is_first {
            return label;
        }
        let mut told = Intermediate::default();
        (told.kind, told.from, told.to) = (preview.kind, preview.from.render(submodel), to);
        if let Some(query) = preview.only_for {
            told.to = format!("{} (for {})", told.to, submodel.queries[query.index()].name);
        }
        let is_kept =
            |place: &usize| preview.omitted_places.binary_search(&PlaceId::new(*place)).is_err();
        let places: Vec<usize> = (0..submodel.places.len()).filter(is_kept).collect();
        let names = places.iter().map(|place| submodel.places[*place].name.clone());
        let rows = preview.rows.iter().map(|(marking, probability)| {
            let tokens = places.iter().map(|place| f64::from(marking[*place]));
            tokens.chain([probability.min(1.0)]).collect()
        });
        told.table =
            Table { columns: names.chain(["probability".into()]).collect(), rows: rows.collect() };
        (told.time, told.omitted_rows) = (preview.time, preview.omitted_rows);
        self.context.journal.intermediate(told);
        label
    }

    pub fn check(self, sums: &[Result<PartialResult, Phrase>]) -> Result<(), Failure> {
        let submodel = &self.problem.prepared.program.submodel;
        for (query, sum) in submodel.queries.iter().zip(sums) {
            if let Ok(PartialResult { endless: Some(probability), .. }) = sum {
                let message = format!(
                    "`{}` needs the mission's end, but the mission may never end: that has \
                     probability {}",
                    query.name,
                    brief(*probability)
                );
                return Err(Failure::unsolved(message).at(query.span));
            }
        }
        Ok(())
    }

    pub fn not_a_number(self, query: QueryId, marking: Option<&Vec<u32>>) -> Failure {
        let submodel = &self.problem.prepared.program.submodel;
        let query = &submodel.queries[query.index()];
        match marking {
            Some(marking) => query.not_a_number(submodel, marking),
            None => query.mistake("is not a number: it reads infinite values of both signs"),
        }
    }

    pub fn state_table(self, mut rows: MarkingDistribution) -> Result<StateTable, Failure> {
        rows.sort_by(|a, b| b.0.cmp(&a.0));
        rows.dedup_by(|row, kept| {
            let same = row.0 == kept.0;
            kept.1 += if same { row.1 } else { 0.0 };
            same
        });
        rows.iter_mut().for_each(|row| row.1 = row.1.min(1.0));
        let given =
            self.problem.initial_state.map_or(1.0, |it| it.rows.iter().map(|row| row.1).sum());
        let missing = given - rows.iter().map(|row| row.1).sum::<f64>();
        if missing > self.problem.tolerance.max(1e-6) {
            return Err(Failure::unsolved(format!(
                "the state cannot be saved: the numeric engine finds none with probability {}",
                brief(missing)
            )));
        }
        let submodel = &self.problem.prepared.program.submodel;
        let has_memory = |transition: &Transition| match transition.timing {
            Timing::Timer { delay: Delay::Exponential { .. }, .. } => false,
            Timing::Timer { keeps_age, .. } => keeps_age || submodel.phases.is_empty(),
            _ => false,
        };
        if let Some(timer) = submodel.transitions.iter().find(|it| has_memory(it)) {
            let text =
                format!("a saved state holds markings, not how long `{}` has run", timer.name);
            self.context.journal.note(NoteLevel::Warning, text);
        }
        Ok(StateTable { places: submodel.places.iter().map(|it| it.name.clone()).collect(), rows })
    }
}

/// A probability to six significant digits.
fn brief(probability: f64) -> String {
    let rounded = format!("{probability:.5e}").parse().unwrap_or(probability);
    if rounded < 1e-4 && rounded > 0.0 { format!("{rounded:e}") } else { rounded.to_string() }
}
