//! Typed calls of a coordinator.

use std::time::Duration;

use phasework_model::request::Request;
use phasework_model::results::{Intermediate, Results};
use serde::de::DeserializeOwned;

use crate::status::{RunState, RunStatus, Status, Tasks, Timeline};
use crate::wire::v1::submit_reply::Verdict;
use crate::wire::v1::{Document, ReadRequest, RunId, SubmitRequest};
use crate::wire::{Backoff, Link, MAX_MESSAGE_BYTES, SUBMITTER_HEADER, random_hex, this_user};
use crate::{Access, Error};

/// How long a call other than `wait` tries to reach a coordinator that has gone away.
const CALL_PATIENCE: Duration = Duration::from_secs(30);

/// Long enough for a restart, and short enough for a wrong address.
const CONNECT_PATIENCE: Duration = Duration::from_secs(5);

/// Clones share one connection. Every call may be repeated safely, and is if the connection breaks.
#[derive(Clone)]
pub struct Client {
    link: Link,
    patience: Duration,
}

/// What [`Client::wait`] reports.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Update<'a> {
    /// At most ten times a second.
    Progress(&'a RunStatus),
    /// Once each time the coordinator goes away. The next `Progress` means that it is back.
    Reconnecting(&'a Error),
}

impl Client {
    /// Waits five seconds for a coordinator that is away, and fails at once if it refuses the token.
    pub async fn connect(access: &Access) -> Result<Self, Error> {
        let client = Self::over(Link::dial(access)?);
        // No run has an empty id, so this tries the certificate and the token and does no more.
        match persist(CONNECT_PATIENCE, || client.read_once("", Document::Run)).await {
            Ok(_) | Err(Error::Usage(_)) => Ok(client),
            Err(error) => Err(error),
        }
    }

    #[doc(hidden)]
    pub fn over(link: Link) -> Self {
        Self { link, patience: Duration::from_secs(600) }
    }

    /// How long `wait` tries to reach a coordinator that has gone away; ten minutes unless set.
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// The run's id, once the run is safely stored. A mistake in the model is an [`Error::Failure`].
    pub async fn submit(&self, request: &Request) -> Result<String, Error> {
        let json = serde_json::to_vec(request).map_err(|cause| Error::Usage(cause.to_string()))?;
        let call = SubmitRequest { request: json.into(), nonce: random_hex() };
        if prost::Message::encoded_len(&call) > MAX_MESSAGE_BYTES {
            let (size, limit) = (call.request.len().div_ceil(1 << 20), MAX_MESSAGE_BYTES >> 20);
            return Err(Error::Usage(format!(
                "the model and its tables come to {size} MiB, and the limit is {limit} MiB"
            )));
        }
        let submit = || async {
            let mut call = tonic::Request::new(call.clone());
            if let Ok(user) = this_user().parse() {
                call.metadata_mut().insert(SUBMITTER_HEADER, user);
            }
            self.link.runs().submit(call).await.map_err(|status| self.link.explain(&status))
        };
        match self.persist(submit).await?.into_inner().verdict {
            Some(Verdict::Run(run)) => Ok(run),
            Some(Verdict::Failure(json)) => Err(Error::Failure(parse(&json)?)),
            None => Err(Error::Refused("the coordinator gave no run".into())),
        }
    }

    /// The run's last status, however it ended. Dropping the future leaves the run going.
    pub async fn wait(
        &self,
        run: &str,
        mut report: impl FnMut(Update<'_>),
    ) -> Result<RunStatus, Error> {
        let mut backoff = Backoff::default();
        loop {
            let progress = |status: &RunStatus| {
                backoff = Backoff::default();
                report(Update::Progress(status));
            };
            match self.watch(run, progress).await {
                Err(Error::Unreachable(why)) if backoff.waited() >= self.patience => {
                    let advice = format!("run {run} can be waited for again");
                    return Err(Error::Unreachable(format!("{why}; {advice}")));
                }
                Err(error @ Error::Unreachable(_)) => {
                    if backoff.is_fresh() {
                        report(Update::Reconnecting(&error));
                    }
                    backoff.pause().await;
                }
                ended => return ended,
            }
        }
    }

    /// The results of a run that is over, failed points among them. A run that has none gives its
    /// own failure, or says that it is not over.
    pub async fn results(&self, run: &str) -> Result<Results, Error> {
        self.read_outcome(run, Document::Results).await
    }

    /// What the run's submodels passed on. Fails as [`Client::results`] does.
    pub async fn intermediates(&self, run: &str) -> Result<Vec<Intermediate>, Error> {
        self.read_outcome(run, Document::Intermediates).await
    }

    /// The request as it was submitted.
    pub async fn request(&self, run: &str) -> Result<Request, Error> {
        self.read(run, Document::Request).await
    }

    /// Which node has solved what so far.
    pub async fn timeline(&self, run: &str) -> Result<Timeline, Error> {
        self.read(run, Document::Timeline).await
    }

    /// The run's task graph so far.
    pub async fn tasks(&self, run: &str) -> Result<Tasks, Error> {
        self.read(run, Document::Tasks).await
    }

    pub async fn run_status(&self, run: &str) -> Result<RunStatus, Error> {
        self.read(run, Document::Run).await
    }

    /// The coordinator's runs and nodes.
    pub async fn status(&self) -> Result<Status, Error> {
        self.read("", Document::Status).await
    }

    /// As [`Client::status`], with every run in the store and not only the latest.
    pub async fn full_status(&self) -> Result<Status, Error> {
        self.read("", Document::FullStatus).await
    }

    /// Stops the run's solvers, and gives its last status. A run that is over stays as it is.
    pub async fn cancel(&self, run: &str) -> Result<RunStatus, Error> {
        let cancel = || async {
            let reply = self.link.runs().cancel(RunId { run: run.into() }).await;
            reply.map_err(|status| self.link.explain(&status))
        };
        parse(&self.persist(cancel).await?.into_inner().status)
    }

    async fn watch(&self, run: &str, mut see: impl FnMut(&RunStatus)) -> Result<RunStatus, Error> {
        let explain = |status| self.link.explain(&status);
        let call = RunId { run: run.into() };
        let mut updates = self.link.runs().watch(call).await.map_err(explain)?.into_inner();
        while let Some(update) = updates.message().await.map_err(explain)? {
            let status: RunStatus = parse(&update.status)?;
            see(&status);
            if status.state.is_over() {
                return Ok(status);
            }
        }
        Err(explain(tonic::Status::unavailable("it is stopping")))
    }

    async fn read_outcome<T: DeserializeOwned>(
        &self,
        run: &str,
        document: Document,
    ) -> Result<T, Error> {
        let status = self.run_status(run).await?;
        let unfinished = |why: &str| Err(Error::fault(format!("run {run} {why}")));
        match (status.failure, status.state) {
            (Some(failure), _) => Err(failure.into()),
            (_, RunState::Queued | RunState::Running) => {
                unfinished("is not finished; wait for it first")
            }
            (_, RunState::Interrupted) => unfinished(&format!(
                "was interrupted: {}",
                status.reason.as_deref().unwrap_or("no coordinator is working on it")
            )),
            _ => self.read(run, document).await,
        }
    }

    async fn read<T: DeserializeOwned>(&self, run: &str, document: Document) -> Result<T, Error> {
        parse(&self.persist(|| self.read_once(run, document)).await?)
    }

    async fn read_once(&self, run: &str, document: Document) -> Result<Vec<u8>, Error> {
        let explain = |status| self.link.explain(&status);
        let call = ReadRequest { run: run.into(), document: document.into() };
        let mut chunks = self.link.runs().read(call).await.map_err(explain)?.into_inner();
        let mut json = Vec::new();
        while let Some(chunk) = chunks.message().await.map_err(explain)? {
            json.extend_from_slice(&chunk.data);
        }
        // A connection that closes between two chunks can look like the end of the stream.
        if json.last() != Some(&b'\n') {
            return Err(explain(tonic::Status::unavailable("its answer was cut short")));
        }
        Ok(json)
    }

    async fn persist<T, F>(&self, call: impl Fn() -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        persist(self.patience.min(CALL_PATIENCE), call).await
    }
}

/// Calls again for as long as the coordinator is away, up to `patience` after the first failure.
async fn persist<T, F>(patience: Duration, call: impl Fn() -> F) -> Result<T, Error>
where
    F: Future<Output = Result<T, Error>>,
{
    let mut backoff = Backoff::default();
    loop {
        match call().await {
            Err(Error::Unreachable(_)) if backoff.waited() < patience => backoff.pause().await,
            answer => return answer,
        }
    }
}

fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(json).map_err(|cause| {
        Error::Refused(format!("the coordinator's answer is of another release: {cause}"))
    })
}
