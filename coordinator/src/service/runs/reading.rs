//! Statuses and documents, of runs under way and of stored ones alike.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, stream};
use phasework_proto::status::{self, RunState, RunStatus};
use phasework_proto::wire::v1::Document;
use tonic::Status;

use super::{Live, Runs, stopping, to_json};
use crate::service::blocking;
use crate::store::Unreadable;

/// How many runs that are over `status` lists.
const LISTED_RUNS: usize = 100;

impl Runs {
    pub(in crate::service) async fn document(
        self: &Arc<Self>,
        run: &str,
        document: Document,
    ) -> Result<Bytes, Status> {
        let name = match document {
            Document::Status => return Ok(to_json(&self.status().await?)),
            Document::FullStatus => return Ok(to_json(&self.status_listing(usize::MAX).await?)),
            Document::Run => return Ok(to_json(&self.status_of(run).await?)),
            Document::Request => "request",
            Document::Results => "results",
            Document::Intermediates => "intermediates",
            Document::Timeline => "timeline",
            Document::Tasks => "tasks",
        };
        let of_tasks = matches!(document, Document::Timeline | Document::Tasks);
        if let (Some(live), Some(backend)) = (self.find(run), &self.backend) {
            let mut unsaved = live.unsaved.get().into_iter().flat_map(|ending| &ending.documents);
            if let Some((_, json)) = unsaved.find(|(has, _)| *has == name) {
                return Ok(json.clone());
            }
            if of_tasks {
                let snapshot = backend.reactor.ask(move |reactor| reactor.snapshot(live.id)).await;
                let snapshot = snapshot.ok_or_else(stopping)?;
                let is_tasks = document == Document::Tasks;
                return Ok(if is_tasks {
                    to_json(&snapshot.tasks)
                } else {
                    to_json(&snapshot.timeline)
                });
            }
        }
        let (archive, run) = (self.archive.clone(), run.to_owned());
        blocking(move || match archive.document(&run, name) {
            Err(Unreadable::Absent) if archive.accepted(&run).is_ok() => match of_tasks {
                true => Ok(Bytes::from_static(b"{}")),
                false => Err(Status::aborted(format!("run {run} has no {name}"))),
            },
            read => read.map_err(|why| explain(why, &run)),
        })
        .await
    }

    /// A coordinator that finds a run's outcome damaged solves the run again.
    pub(in crate::service) async fn status_of(
        self: &Arc<Self>,
        run: &str,
    ) -> Result<RunStatus, Status> {
        if let Some(live) = self.find(run) {
            return self.live_status(&live).await;
        }
        let (runs, run) = (self.clone(), run.to_owned());
        blocking(move || {
            if !runs.archive.outcome_is_damaged(&run) {
                return runs.stored_status(&run);
            }
            let accepted = runs.archive.accepted(&run).ok();
            let Some(accepted) = accepted.filter(|run| run.resumable && runs.resumable) else {
                return Err(explain(Unreadable::Damaged, &run));
            };
            tracing::warn!(run, "the run's outcome was damaged, so it is solved again");
            let status = accepted.status(RunState::Queued);
            runs.begin(accepted);
            Ok(status)
        })
        .await
    }

    /// The run's status now and whenever it changes, until the run is over.
    pub(in crate::service) fn watch(
        self: Arc<Self>,
        run: String,
    ) -> impl Stream<Item = Result<RunStatus, Status>> {
        stream::try_unfold((self, run, None::<RunStatus>), |(runs, run, last)| async move {
            if last.as_ref().is_some_and(|last| last.state.is_over()) {
                return Ok(None);
            }
            loop {
                if last.is_some() {
                    runs.await_change(&run).await;
                }
                let status = runs.status_of(&run).await?;
                if last.as_ref() != Some(&status) {
                    return Ok(Some((status.clone(), (runs, run, Some(status)))));
                }
            }
        })
    }

    /// Returns when the run's status is worth asking for again.
    async fn await_change(&self, run: &str) {
        let pause = tokio::time::sleep(Duration::from_millis(100));
        match self.find(run) {
            Some(live) => drop(live.over.run_until_cancelled(pause).await),
            // It may have ended since its status was taken.
            None if self.backend.is_some() => {}
            None => pause.await,
        }
    }

    async fn live_status(&self, live: &Live) -> Result<RunStatus, Status> {
        if let Some(ending) = live.unsaved.get() {
            return Ok(ending.status.clone());
        }
        if self.backend.as_ref().is_some_and(|backend| backend.stopping.is_cancelled()) {
            return Err(stopping());
        }
        let (Some(backend), Some(())) = (&self.backend, live.started.get()) else {
            return Ok(live.accepted.status(RunState::Queued));
        };
        let (id, mut status) = (live.id, live.accepted.status(RunState::Running));
        let asked =
            backend.reactor.ask(move |reactor| (reactor.progress(id), reactor.activity(id)));
        ((status.tasks, status.reason), status.activity) = asked.await.ok_or_else(stopping)?;
        (status.points.done, status.points.total) = *live.points.lock().expect("no holder panics");
        Ok(status)
    }

    /// Of a run that this process is not solving.
    fn stored_status(&self, run: &str) -> Result<RunStatus, Status> {
        // Asked first: a run that ends between the two questions must not look interrupted.
        let is_elsewhere = self.backend.is_none() && self.archive.is_in_use();
        match self.archive.ended(run) {
            Err(Unreadable::Absent) => {}
            ended => return ended.map_err(|why| explain(why, run)),
        }
        let accepted = self.archive.accepted(run).map_err(|why| explain(why, run))?;
        let (state, reason) = match (is_elsewhere, accepted.resumable) {
            (true, _) => (RunState::Running, "another process has the store"),
            (false, true) => (RunState::Interrupted, "a coordinator on this store resumes it"),
            (false, false) => (RunState::Interrupted, "running it again goes on where it stopped"),
        };
        let mut status = accepted.status(state);
        status.reason = Some(reason.into());
        Ok(status)
    }

    pub(in crate::service) async fn status(self: &Arc<Self>) -> Result<status::Status, Status> {
        self.status_listing(LISTED_RUNS).await
    }

    /// With up to `most` of the runs that are over.
    async fn status_listing(self: &Arc<Self>, most: usize) -> Result<status::Status, Status> {
        let live: Vec<Arc<Live>> = self.live().values().cloned().collect();
        let (runs, under_way) = (self.clone(), live.iter().map(|live| live.accepted.run.clone()));
        let under_way: hashbrown::HashSet<String> = under_way.collect();
        let mut status = blocking(move || {
            let mut status = status::Status::default();
            let listed = runs.archive.list().map_err(|cause| explain(Unreadable::Io(cause), ""))?;
            for listed in listed.iter().filter(|listed| !under_way.contains(&listed.run)) {
                if status.runs.len() >= most && listed.finished {
                    status.omitted_runs += 1;
                } else if runs.find(&listed.run).is_none() {
                    match runs.stored_status(&listed.run) {
                        Ok(run) => status.runs.push(run),
                        Err(why) if why.code() == tonic::Code::NotFound => {}
                        Err(why) => status.notices.push(why.message().into()),
                    }
                }
            }
            Ok::<_, Status>(status)
        })
        .await?;
        for live in &live {
            status.runs.push(self.live_status(live).await?);
        }
        status.runs.sort_by(|a, b| b.submitted.total_cmp(&a.submitted));
        if let Some(backend) = &self.backend {
            let asked = backend.reactor.ask(|reactor| (reactor.nodes(), reactor.store_failure()));
            let (nodes, store_failure) = asked.await.ok_or_else(stopping)?;
            status.nodes = nodes;
            status.notices.extend(store_failure.into_iter().chain(backend.store.notices()));
        }
        status.notices.extend(self.slurm_notice.lock().expect("no holder panics").clone());
        Ok(status)
    }
}

fn explain(why: Unreadable, run: &str) -> Status {
    let run: String = run.chars().take(64).collect();
    match why {
        Unreadable::Absent => Status::not_found(format!("there is no run `{run}`")),
        Unreadable::Damaged => Status::data_loss(format!(
            "the stored record of run {run} is damaged; running it again uses what is left"
        )),
        Unreadable::Io(cause) => Status::aborted(format!("cannot read the store: {cause}")),
    }
}
