//! The overview, a run's page and its report.

use std::time::{SystemTime, UNIX_EPOCH};

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use phasework_proto::status::{NodeStatus, RunState, RunStatus};
use phasework_proto::{Client, Error};

use super::task_graph;
use crate::output::table::TextTable;
use crate::output::{counted, digits};
use crate::report::html::Html;
use crate::report::{self, timeline};
use crate::wording::Wording;

const LIVE: &str = "<script src=/live.js defer></script>\n";

type Page = Result<axum::response::Html<String>, Refusal>;

/// Where the pages get their facts and their words.
#[derive(Clone)]
pub(super) struct PageSource {
    pub client: Client,
    pub wording: Wording,
}

pub(super) struct Refusal(Error);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = match self.0 {
            Error::Usage(_) => StatusCode::NOT_FOUND,
            Error::Failure(_) => StatusCode::CONFLICT,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        let mut page = Html::default();
        page.markup("<p><a href=/>All runs</a></p>").element("p class=failure", self.0);
        (status, axum::response::Html(page.page("Phasework", ""))).into_response()
    }
}

/// Drawing takes a while, and the coordinator shares these threads.
async fn drawn(draw: impl FnOnce() -> String + Send + 'static) -> Page {
    let page = tokio::task::spawn_blocking(draw).await;
    Ok(page.map_err(|_| Error::fault("the page could not be drawn"))?.into())
}

pub(super) async fn unknown() -> Refusal {
    Refusal(Error::Usage("There is no such page.".to_owned()))
}

pub(super) async fn overview(State(PageSource { client, wording }): State<PageSource>) -> Page {
    let status = wording.apply(client.status().await?);
    let mut page = Html::new(&wording);
    page.element("h1", "Phasework");
    for notice in &status.notices {
        page.element("p class=warning", notice);
    }
    page.element("h2", "Runs");
    runs(&mut page, &status.runs);
    if status.omitted_runs > 0 {
        page.element("p class=aside", counted(status.omitted_runs as usize, "older run"));
    }
    page.element("h2", "Nodes");
    if status.nodes.is_empty() {
        page.message("p", "None has joined. Start a node with the access file.");
    }
    page.table(&nodes(&status.nodes));
    Ok(page.page("Phasework", LIVE).into())
}

pub(super) async fn run(
    State(PageSource { client, wording }): State<PageSource>,
    Path(run): Path<String>,
) -> Page {
    let status = wording.apply(client.run_status(&run).await?);
    let (tasks, spells) = (wording.apply(client.tasks(&run).await?), client.timeline(&run).await?);
    drawn(move || {
        let mut page = Html::new(&wording);
        page.markup("<p><a href=/>All runs</a></p>").element("h1", &status.model);
        runs(&mut page, &[status]);
        task_graph::section(&mut page, &tasks);
        timeline::section(&mut page, &spells);
        page.page(&format!("Run {run}"), LIVE)
    })
    .await
}

pub(super) async fn report(
    State(PageSource { client, wording }): State<PageSource>,
    Path(run): Path<String>,
) -> Page {
    let results = client.results(&run).await.map_err(|error| match error {
        // The run's own failure is the only refusal that can name a setting.
        Error::Failure(mut failure) => {
            failure.message = wording.apply(failure.message);
            Error::Failure(failure)
        }
        other => other,
    });
    let results = wording.apply(results?);
    let (request, spells) = (client.request(&run).await?, client.timeline(&run).await?);
    drawn(move || report::of_run(&request, &results, &spells, &wording)).await
}

fn runs(page: &mut Html, runs: &[RunStatus]) {
    if runs.is_empty() {
        page.message("p", "None yet. Submit a run with the access file.");
        return;
    }
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
    page.markup("<div class=scroll><table><thead><tr>");
    for heading in ["run", "by", "model", "study", "state", "points", "tasks", "time", "", ""] {
        page.element("th", heading);
    }
    page.markup("</tr></thead><tbody>");
    for status in runs {
        let RunStatus { run, state, points, tasks, .. } = status;
        page.markup("<tr><td><a href=\"/runs/").text(run).markup("\">").text(run).markup("</a>");
        page.element("td", &status.submitter).element("td", &status.model);
        page.element("td", &status.study);
        page.markup("<td class=\"state ").text(state).markup("\">").text(state);
        page.markup("<td class=n><progress value=").text(points.done).markup(" max=");
        page.text(points.total.max(1)).markup("></progress> ");
        if points.total > 0 {
            page.text(format!("{} of {}", points.done, points.total));
        }
        let counts = [
            (tasks.computed, "computed"),
            (tasks.cached, "cached"),
            (tasks.shared, "shared"),
            (tasks.running, "running"),
            (tasks.waiting, "waiting"),
            (tasks.failed, "failed"),
        ];
        let counts = counts.iter().filter(|(count, _)| *count > 0);
        let counts: Vec<_> = counts.map(|(count, what)| format!("{count} {what}")).collect();
        page.element("td", counts.join(", "));
        let ended = status.finished.or((!state.is_over()).then_some(now));
        let took = ended.map(|ended| digits::seconds((ended - status.submitted).max(0.0)));
        page.element("td class=n", took.unwrap_or_default()).markup("<td>");
        if matches!(state, RunState::Done | RunState::Failed) && status.failure.is_none() {
            page.markup("<a href=\"/runs/").text(run).markup("/report\">report</a>");
        }
        let failure = status.failure.as_ref().map(|failure| failure.message.as_str());
        page.element("td", failure.or(status.reason.as_deref()).unwrap_or_default());
        page.markup("</tr>\n");
    }
    page.markup("</tbody></table></div>\n");
}

fn nodes(nodes: &[NodeStatus]) -> TextTable {
    let headings = ["node", "state", "threads", "memory", "running", "computed", "job", ""];
    let mut table = TextTable::new(headings).flush_right(2..6);
    for node in nodes {
        table.row([
            node.name.clone(),
            node.state.to_string(),
            node.threads.to_string(),
            indicatif::HumanBytes(node.memory).to_string(),
            node.running.to_string(),
            node.computed.to_string(),
            node.job.clone().unwrap_or_default(),
            node.reason.clone().unwrap_or_default(),
        ]);
    }
    table
}
