//! The service that clients call with JSON documents.

use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use phasework_model::request::Request as ModelRequest;
use phasework_proto::wire::CHUNK_BYTES;
use phasework_proto::wire::v1::submit_reply::Verdict;
use phasework_proto::wire::v1::{self, runs_server};
use tonic::{Request, Response, Status};

use crate::service::Runs;
use crate::service::runs::{Validated, submitter, to_json};

pub(super) struct RunsService(pub Arc<Runs>);

#[tonic::async_trait]
impl runs_server::Runs for RunsService {
    type WatchStream = BoxStream<'static, Result<v1::RunUpdate, Status>>;
    type ReadStream = BoxStream<'static, Result<v1::Chunk, Status>>;

    async fn submit(
        &self,
        call: Request<v1::SubmitRequest>,
    ) -> Result<Response<v1::SubmitReply>, Status> {
        let (submitter, call) = (submitter(&call), call.into_inner());
        let check = move || Validated::new(&ModelRequest::from_json(&call.request)?);
        let accepted = match self.0.check(check).await? {
            Ok(request) => self.0.clone().accept(request, call.nonce, submitter).await?,
            Err(failure) => Err(failure),
        };
        let verdict = match accepted {
            Ok(run) => Verdict::Run(run),
            Err(failure) => Verdict::Failure(to_json(&failure)),
        };
        Ok(Response::new(v1::SubmitReply { verdict: Some(verdict) }))
    }

    async fn watch(&self, call: Request<v1::RunId>) -> Result<Response<Self::WatchStream>, Status> {
        let statuses = self.0.clone().watch(call.into_inner().run);
        let updates = statuses.map_ok(|status| v1::RunUpdate { status: to_json(&status) });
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
