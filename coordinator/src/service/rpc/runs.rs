//! The service that clients call.

use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use phasework_proto::status::RunStatus;
use phasework_proto::wire::CHUNK_BYTES;
use phasework_proto::wire::v1::submit_reply::Verdict;
use phasework_proto::wire::v1::{self, runs_server};
use tonic::{Request, Response, Status};

use crate::service::Runs;
use crate::service::runs::to_json;

pub(super) struct RunsService(pub Arc<Runs>);

#[tonic::async_trait]
impl runs_server::Runs for RunsService {
    type WatchStream = BoxStream<'static, Result<v1::RunUpdate, Status>>;
    type ReadStream = BoxStream<'static, Result<v1::Chunk, Status>>;

    async fn submit(
        &self,
        call: Request<v1::SubmitRequest>,
    ) -> Result<Response<v1::SubmitReply>, Status> {
        let call = call.into_inner();
        let verdict = match self.0.clone().submit(call.request, call.nonce).await? {
            Ok(run) => Verdict::Run(run),
            Err(failure) => Verdict::Failure(to_json(&failure)),
        };
        Ok(Response::new(v1::SubmitReply { verdict: Some(verdict) }))
    }

    async fn watch(&self, call: Request<v1::RunId>) -> Result<Response<Self::WatchStream>, Status> {
        let start = (self.0.clone(), call.into_inner().run, None::<RunStatus>);
        let updates = stream::try_unfold(start, |(runs, run, last)| async move {
            if last.as_ref().is_some_and(|last| last.state.is_over()) {
                return Ok(None);
            }
            loop {
                if last.is_some() {
                    runs.await_change(&run).await;
                }
                let status = runs.status_of(&run).await?;
                if last.as_ref() != Some(&status) {
                    let update = v1::RunUpdate { status: to_json(&status) };
                    return Ok(Some((update, (runs, run, Some(status)))));
                }
            }
        });
        Ok(Response::new(updates.boxed()))
    }

    async fn read(
        &self,
        call: Request<v1::ReadRequest>,
    ) -> Result<Response<Self::ReadStream>, Status> {
        let call = call.into_inner();
        let unknown = |_| Status::invalid_argument("the coordinator has no such kind of document");
        let mut json =
            self.0.document(&call.run, call.document.try_into().map_err(unknown)?).await?;
        let pieces = std::iter::from_fn(move || {
            (!json.is_empty()).then(|| json.split_to(json.len().min(CHUNK_BYTES)))
        });
        let chunks = pieces.chain([Bytes::from_static(b"\n")]).map(|data| Ok(v1::Chunk { data }));
        Ok(Response::new(stream::iter(chunks).boxed()))
    }

    async fn cancel(&self, call: Request<v1::RunId>) -> Result<Response<v1::RunUpdate>, Status> {
        let status = self.0.cancel(&call.into_inner().run).await?;
        Ok(Response::new(v1::RunUpdate { status: to_json(&status) }))
    }
}
