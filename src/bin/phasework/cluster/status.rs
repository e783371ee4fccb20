//! `phasework status` and `phasework cancel`.

use std::time::SystemTime;

use phasework::format::{self, printable};
use phasework::status::{NodeStatus, RunState, RunStatus, TaskState, Tasks};
use phasework::{Run, Solver};

use super::solver::ReadFrom;
use super::{StatusFormat, quantity};
use crate::error::Result;
use crate::flags::with_flags;
use crate::terminal::{self, MessageLevel, counted, tell};

/// Of one run's tasks, in a table. JSON has all that the coordinator lists.
const SHOWN_TASKS: usize = 40;

/// Of the runs that are over, in a table.
const SHOWN_RUNS: usize = 10;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  phasework status --access cluster.toml
  phasework status 7f3a9c21 --access cluster.toml --format json")]
pub(crate) struct StatusArgs {
    /// Show this run and its tasks
    run: Option<String>,
    /// List every run, not only the recent ones
    #[arg(long, conflicts_with = "run")]
    all: bool,
    #[command(flatten)]
    from: ReadFrom,
    #[arg(long, value_enum, default_value_t)]
    format: StatusFormat,
}

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Its finished tasks stay in the store, so the same model submitted again goes on from there.

Examples:
  phasework cancel 7f3a9c21 --access cluster.toml")]
pub(crate) struct CancelArgs {
    /// The ids that `submit` printed
    #[arg(value_name = "RUN", required = true)]
    runs: Vec<String>,
    #[command(flatten)]
    from: ReadFrom,
}

pub(crate) fn status(args: &StatusArgs) -> Result<()> {
    let solver = args.from.solver()?;
    match &args.run {
        Some(run) => show_run(&solver.run(run), args.format),
        None => show_all(&solver, args),
    }
}

pub(crate) fn cancel(args: &CancelArgs) -> Result<()> {
    let solver = args.from.solver()?;
    let mut last_error = None;
    for run in &args.runs {
        match solver.run(run).cancel() {
            Ok(RunStatus { run, state: RunState::Cancelled, .. }) => {
                tell(MessageLevel::Note, &format!("run {run} is cancelled"));
            }
            Ok(RunStatus { run, state, .. }) => {
                tell(MessageLevel::Note, &format!("run {run} was already over ({state})"));
            }
            // One mistyped id must not leave the others going.
            Err(error) => {
                if let Some(earlier) = last_error.replace(error) {
                    tell(MessageLevel::Error, &with_flags(earlier).to_string());
                }
            }
        }
    }
    last_error.map_or(Ok(()), |error| Err(error.into()))
}

fn show_all(solver: &Solver, args: &StatusArgs) -> Result<()> {
    let mut status = with_flags(if args.all { solver.full_status() } else { solver.status() }?);
    if args.format == StatusFormat::Json {
        return terminal::print_json(&status);
    }
    if !args.all {
        let mut finished = 0;
        status.runs.retain(|run| {
            finished += usize::from(run.finished.is_some());
            run.finished.is_none() || finished <= SHOWN_RUNS
        });
        status.omitted_runs += finished.saturating_sub(SHOWN_RUNS) as u64;
    }
    let mut text =
        if status.runs.is_empty() { "no runs\n".into() } else { runs_table(&status.runs) };
    if status.omitted_runs > 0 {
        let older = counted(status.omitted_runs as usize, "older run");
        text += &format!("and {older}, which --all lists\n");
    }
    if args.from.access.is_some() {
        text += "\n";
        text +=
            &if status.nodes.is_empty() { "no nodes\n".into() } else { nodes_table(&status.nodes) };
    }
    status.notices.iter().for_each(|notice| tell(MessageLevel::Warning, notice));
    terminal::print(text)
}

fn show_run(run: &Run, format: StatusFormat) -> Result<()> {
    let (status, tasks) = (with_flags(run.status()?), with_flags(run.tasks()?));
    if format == StatusFormat::Json {
        #[derive(serde::Serialize)]
        struct Detailed {
            #[serde(flatten)]
            status: RunStatus,
            graph: Tasks,
        }
        return terminal::print_json(&Detailed { status, graph: tasks });
    }
    let mut text = runs_table(std::slice::from_ref(&status));
    if let Some(reason) = reason(&status).filter(|reason| brief(reason) != *reason) {
        text.extend(reason.lines().map(|line| format!("\n{}", printable(line))));
        text += "\n";
    }
    if !tasks.tasks.is_empty() {
        text += &format!("\n{}", tasks_table(tasks));
    }
    terminal::print(text)
}

fn runs_table(runs: &[RunStatus]) -> String {
    let counts = ["points", "computed", "cached", "running", "waiting", "failed"];
    let names = ["run", "by", "model", "study", "state"];
    let headings = [&names[..], &counts[..], &["time", "age", "reason"]].concat();
    let row = |run: &RunStatus| {
        let tasks = run.tasks;
        let mut row = [&run.run, &run.submitter, &run.model].map(String::clone).to_vec();
        row.extend([brief(&run.study), run.state.to_string()]);
        let points = format!("{}/{}", run.points.done, run.points.total);
        row.push(if run.points.total > 0 { points } else { String::new() });
        row.extend([tasks.computed, tasks.cached].map(|count| count.to_string()));
        row.extend([tasks.running, tasks.waiting, tasks.failed].map(unless_zero));
        row.push(
            run.finished.map(|end| quantity::duration(end - run.submitted)).unwrap_or_default(),
        );
        row.extend([since(run.submitted), reason(run).map(brief).unwrap_or_default()]);
        row
    };
    format::table(&headings, runs.iter().map(row), 5..13, terminal::layout())
}

fn nodes_table(nodes: &[NodeStatus]) -> String {
    let headings =
        ["node", "state", "threads", "memory", "running", "computed", "age", "job", "reason"];
    let row = |node: &NodeStatus| {
        [
            node.name.clone(),
            node.state.to_string(),
            node.threads.to_string(),
            quantity::size(node.memory),
            node.running.to_string(),
            node.computed.to_string(),
            since(node.joined),
            node.job.clone().unwrap_or_default(),
            node.reason.clone().unwrap_or_default(),
        ]
    };
    format::table(&headings, nodes.iter().map(row), 2..8, terminal::layout())
}

fn tasks_table(mut tasks: Tasks) -> String {
    if tasks.tasks.len() > SHOWN_TASKS {
        tasks.tasks.sort_by_key(|task| {
            (task.state != TaskState::Failed, task.state != TaskState::Running)
        });
        tasks.omitted += tasks.tasks.drain(SHOWN_TASKS..).count() as u64;
    }
    let rows = tasks.tasks.into_iter().map(|task| {
        let reason = task.failure.as_deref().map(brief).unwrap_or_default();
        [task.id, task.label, task.state.to_string(), task.node.unwrap_or_default(), reason]
    });
    let headings = ["task", "solves", "state", "node", "reason"];
    let table = format::table(&headings, rows, 0..0, terminal::layout());
    match tasks.omitted {
        0 => table,
        omitted => format!("{table}and {omitted} more\n"),
    }
}

fn reason(run: &RunStatus) -> Option<&str> {
    let failure = run.failure.as_ref().filter(|_| run.state != RunState::Cancelled);
    failure.map(|failure| &failure.message).or(run.reason.as_ref()).map(String::as_str)
}

/// What fits in a table's cell.
fn brief(text: &str) -> String {
    let start: String = text.chars().take_while(|&c| c != '\n').take(120).collect();
    if start.len() < text.len() { start + "…" } else { start }
}

fn unless_zero(count: u64) -> String {
    if count == 0 { String::new() } else { count.to_string() }
}

fn since(instant: f64) -> String {
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    quantity::duration(now.as_secs_f64() - instant)
}
