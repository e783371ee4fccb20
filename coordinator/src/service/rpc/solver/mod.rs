//! The service that clients call with typed messages. It translates them, and leaves the work to
//! the same [`Runs`] as the JSON service does.

mod failure;
mod pieces;
mod request;
mod results;
mod status;

use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use phasework_model::Sources;
use phasework_model::request::Request as ModelRequest;
use phasework_model::results::Results;
use phasework_proto::status::{RunState, RunStatus};
use phasework_proto::wire::solver::solve_reply::Verdict;
use phasework_proto::wire::solver::{self as pb, solver_server};
use phasework_proto::wire::v1::Document;
use serde::de::DeserializeOwned;
use tonic::{Request, Response, Status};

use crate::service::runs::submitter;
use crate::service::{Runs, blocking};
use failure::Locator;

/// A status's message travels in a header, and clients accept only 8 KiB of those.
const MAX_REASON_CHARS: usize = 500;

type Reply<T> = Result<Response<T>, Status>;
type Stream<T> = BoxStream<'static, Result<T, Status>>;

#[derive(Clone)]
pub(super) struct SolverService(pub Arc<Runs>);

#[tonic::async_trait]
impl solver_server::Solver for SolverService {
    type WatchStream = Stream<pb::RunStatus>;
    type ReadResultsStream = Stream<pb::Results>;
    type ReadClusterStatusStream = Stream<pb::ClusterStatus>;

    async fn submit(&self, call: Request<pb::SolveRequest>) -> Reply<pb::SolveReply> {
        let (submitter, mut call) = (submitter(&call), call.into_inner());
        let nonce = std::mem::take(&mut call.nonce);
        let checked = self.0.check(move || Ok(request::check(call))).await?;
        let refusal = |failure| failure::unlocated(&failure);
        let (verdict, warnings) = match checked.map_err(refusal).flatten() {
            Ok((request, warnings)) => {
                let accepted = self.0.clone().accept(request, nonce, submitter).await?;
                (accepted.map_or_else(|it| Verdict::Failure(refusal(it)), Verdict::Run), warnings)
            }
            Err(failure) => (Verdict::Failure(failure), Vec::new()),
        };
        Ok(Response::new(pb::SolveReply { verdict: Some(verdict), warnings }))
    }

    async fn get_status(&self, call: Request<pb::RunRequest>) -> Reply<pb::RunStatus> {
        let status = self.0.status_of(&call.into_inner().run).await?;
        Ok(Response::new(self.located(status).await))
    }

    async fn watch(&self, call: Request<pb::RunRequest>) -> Reply<Self::WatchStream> {
        let service = self.clone();
        let updates = self.0.clone().watch(call.into_inner().run).and_then(move |status| {
            let service = service.clone();
            async move { Ok(service.located(status).await) }
        });
        Ok(Response::new(updates.boxed()))
    }

    async fn read_results(&self, call: Request<pb::RunRequest>) -> Reply<Self::ReadResultsStream> {
        let run = call.into_inner().run;
        let updates = self.0.clone().watch(run.clone());
        let last = updates.try_fold(RunStatus::default(), |_, status| async { Ok(status) }).await?;
        let reason = match (last.failure, last.state) {
            (Some(failure), _) => Some(failure.message),
            (None, RunState::Interrupted) => Some("it was interrupted".to_owned()),
            _ => None,
        };
        if let Some(reason) = reason {
            let reason: String = reason.chars().take(MAX_REASON_CHARS).collect();
            return Err(Status::failed_precondition(format!("run {run} has no results: {reason}")));
        }
        let results: Results = self.read(&run, Document::Results).await?;
        let sources = if last.points.failed > 0 { self.sources(&run).await } else { None };
        let pieces = blocking(move || results::pieces(results, Locator::new(sources))).await;
        Ok(Response::new(stream::iter(pieces).map(Ok).boxed()))
    }

    async fn cancel(&self, call: Request<pb::RunRequest>) -> Reply<pb::RunStatus> {
        let status = self.0.cancel(&call.into_inner().run).await?;
        Ok(Response::new(self.located(status).await))
    }

    async fn read_cluster_status(
        &self,
        _: Request<pb::ClusterStatusRequest>,
    ) -> Reply<Self::ReadClusterStatusStream> {
        let mut cluster = self.0.status().await?;
        let mut runs = Vec::new();
        for run in std::mem::take(&mut cluster.runs) {
            runs.push(self.located(run).await);
        }
        Ok(Response::new(stream::iter(status::cluster(cluster, runs)).map(Ok).boxed()))
    }
}

impl SolverService {
    async fn located(&self, status: RunStatus) -> pb::RunStatus {
        let has_span = status.failure.as_ref().is_some_and(|failure| failure.span.is_some());
        let sources = if has_span { self.sources(&status.run).await } else { None };
        status::run(status, &mut Locator::new(sources))
    }

    /// A damaged request costs the failures their lines, and nothing else.
    async fn sources(&self, run: &str) -> Option<Sources> {
        Some(self.read::<ModelRequest>(run, Document::Request).await.ok()?.sources)
    }

    async fn read<T: DeserializeOwned + Send + 'static>(
        &self,
        run: &str,
        document: Document,
    ) -> Result<T, Status> {
        let json = self.0.document(run, document).await?;
        blocking(move || serde_json::from_slice(&json)).await.map_err(|cause| {
            Status::data_loss(format!("the stored record of run {run} cannot be read: {cause}"))
        })
    }
}
