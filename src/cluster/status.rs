//! `phasework status` and `phasework cancel`.

use std::time::SystemTime;

use phasework_proto::Client;
use phasework_proto::status::{NodeStatus, RunState, RunStatus, TaskState, Tasks};

use super::session::{ReadFrom, Session};
use super::{Format, quantity};
use crate::error::Result;
use crate::output::table::Table;
use crate::output::{self, Level, counted, tell};

/// Of one run's tasks, in a table. JSON has all that the coordinator lists.
const SHOWN_TASKS: usize = 40;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  phasework status --access cluster.toml
  phasework status 7f3a9c21 --access cluster.toml --format json")]
pub(crate) struct StatusArgs {
    /// Show this run and its tasks
    run: Option<String>,
    #[command(flatten)]
    from: ReadFrom,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Its finished tasks stay in the store, so the same model submitted again goes on from there.

Examples:
  phasework cancel 7f3a9c21 --access cluster.toml")]
pub(crate) struct CancelArgs {
    /// The id that `submit` printed
    run: String,
    #[command(flatten)]
    from: ReadFrom,
}

pub(crate) async fn status(args: &StatusArgs) -> Result<()> {
    let session = Session::to_read(&args.from).await?;
    match &args.run {
        Some(run) => show_run(session.client(), run, args.format).await,
        None => show_all(session.client(), args).await,
    }
}

pub(crate) async fn cancel(args: &CancelArgs) -> Result<()> {
    let status = Session::to_read(&args.from).await?.client().cancel(&args.run).await?;
    let text = match status.state {
        RunState::Cancelled => format!("run {} is cancelled", status.run),
        state => format!("run {} was already over ({state})", status.run),
    };
    tell(Level::Note, &text);
    Ok(())
}

async fn show_all(client: &Client, args: &StatusArgs) -> Result<()> {
    let status = client.status().await?;
    if args.format == Format::Json {
        return output::print_json(&status);
    }
    let mut text =
        if status.runs.is_empty() { "no runs\n".into() } else { runs_table(&status.runs) };
    if status.omitted_runs > 0 {
        text += &format!("and {}\n", counted(status.omitted_runs as usize, "older run"));
    }
    if args.from.access.is_some() {
        text += "\n";
        text +=
            &if status.nodes.is_empty() { "no nodes\n".into() } else { nodes_table(&status.nodes) };
    }
    status.notices.iter().for_each(|notice| tell(Level::Warning, notice));
    output::print(text)
}

async fn show_run(client: &Client, run: &str, format: Format) -> Result<()> {
    let (status, tasks) = (client.run_status(run).await?, client.tasks(run).await?);
    if format == Format::Json {
        #[derive(serde::Serialize)]
        struct Detailed {
            #[serde(flatten)]
            status: RunStatus,
            graph: Tasks,
        }
        return output::print_json(&Detailed { status, graph: tasks });
    }
    let mut text = runs_table(std::slice::from_ref(&status));
    if let Some(reason) = reason(&status).filter(|reason| brief(reason) != *reason) {
        text.extend(reason.lines().map(|line| format!("\n{}", output::printable(line))));
        text += "\n";
    }
    if !tasks.tasks.is_empty() {
        text += &format!("\n{}", tasks_table(tasks));
    }
    output::print(text)
}

fn runs_table(runs: &[RunStatus]) -> String {
    let counts = ["points", "computed", "cached", "running", "waiting", "failed"];
    let headings =
        ["run", "model", "state"].iter().chain(&counts).chain(&["time", "age", "reason"]);
    let mut table = Table::new(headings).flush_right(3..11);
    for run in runs {
        let tasks = run.tasks;
        let mut row = vec![run.run.clone(), run.model.clone(), run.state.to_string()];
        let points = format!("{}/{}", run.points.done, run.points.total);
        row.push(if run.points.total > 0 { points } else { String::new() });
        row.extend([tasks.computed, tasks.cached].map(|count| count.to_string()));
        row.extend([tasks.running, tasks.waiting, tasks.failed].map(unless_zero));
        row.push(
            run.finished.map(|end| quantity::duration(end - run.submitted)).unwrap_or_default(),
        );
        row.extend([since(run.submitted), reason(run).map(brief).unwrap_or_default()]);
        table.row(row);
    }
    table.render()
}

fn nodes_table(nodes: &[NodeStatus]) -> String {
    let headings =
        ["node", "state", "threads", "memory", "running", "computed", "age", "job", "reason"];
    let mut table = Table::new(headings).flush_right(2..8);
    for node in nodes {
        table.row([
            node.name.clone(),
            node.state.to_string(),
            node.threads.to_string(),
            quantity::size(node.memory),
            node.running.to_string(),
            node.computed.to_string(),
            since(node.joined),
            node.job.clone().unwrap_or_default(),
            node.reason.clone().unwrap_or_default(),
        ]);
    }
    table.render()
}

fn tasks_table(mut tasks: Tasks) -> String {
    if tasks.tasks.len() > SHOWN_TASKS {
        tasks.tasks.sort_by_key(|task| {
            (task.state != TaskState::Failed, task.state != TaskState::Running)
        });
        tasks.omitted += tasks.tasks.drain(SHOWN_TASKS..).count() as u64;
    }
    let mut table = Table::new(["task", "solves", "state", "node", "reason"]);
    for task in tasks.tasks {
        let reason = task.failure.as_deref().map(brief).unwrap_or_default();
        table.row([
            task.id,
            task.label,
            task.state.to_string(),
            task.node.unwrap_or_default(),
            reason,
        ]);
    }
    match tasks.omitted {
        0 => table.render(),
        omitted => format!("{}and {omitted} more\n", table.render()),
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
