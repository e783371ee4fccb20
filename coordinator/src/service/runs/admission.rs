//! Checks a request, and stores it before its run is given an id.

use std::sync::Arc;

use bytes::Bytes;
use phasework_model::request::{Request, Variation};
use phasework_model::task::Failure;
use phasework_proto::wire::{SUBMITTER_HEADER, random_hex};
use tonic::Status;

use super::{MAX_UNFINISHED, Runs, stopping, to_json};
use crate::service::blocking;
use crate::service::runner::on_own_thread;
use crate::store::{Accepted, Unreadable, now};

/// A request that may be accepted.
pub(in crate::service) struct Validated {
    /// The name of the model's file.
    model: String,
    study: String,
    /// As it is to be stored.
    json: Bytes,
}

impl Validated {
    pub fn new(request: &Request) -> Result<Self, Failure> {
        phasework_planner::validate(request)?;
        let model = request.sources.files().next().map_or("", |(name, _)| name);
        let [model, study] =
            [model, &study(&request.variation)].map(|it| it.chars().take(1000).collect());
        Ok(Self { model, study, json: to_json(request) })
    }
}

fn study(variation: &Variation) -> String {
    let swept = variation.sweeps.iter().filter_map(|sweep| Some(sweep.split_once('=')?.0.trim()));
    let listed = variation.points.iter().flat_map(|table| &table.columns).map(String::as_str);
    let varied = swept.chain(listed).collect::<Vec<_>>().join(", ");
    match (&variation.study, varied.is_empty()) {
        (Some(study), true) => study.clone(),
        (Some(study), false) => format!("{study}, over {varied}"),
        (None, true) => String::new(),
        (None, false) => format!("over {varied}"),
    }
}

/// Who a call says it is from.
pub(in crate::service) fn submitter<T>(call: &tonic::Request<T>) -> String {
    let named = call.metadata().get(SUBMITTER_HEADER).and_then(|name| name.to_str().ok());
    named.unwrap_or_default().chars().take(100).collect()
}

impl Runs {
    /// Runs the check of a request, which may take long, when its turn has come.
    pub(in crate::service) async fn check<T: Send + 'static>(
        &self,
        check: impl FnOnce() -> Result<T, Failure> + Send + 'static,
    ) -> Result<Result<T, Failure>, Status> {
        if self.backend.is_none() {
            return Err(Status::failed_precondition("this store has no coordinator"));
        }
        let _turn = self.checks.acquire().await.map_err(|_| stopping())?;
        Ok(on_own_thread(check).await)
    }

    /// The run's id, or why the request could not be stored.
    pub(in crate::service) async fn accept(
        self: Arc<Self>,
        Validated { model, study, json }: Validated,
        nonce: String,
        submitter: String,
    ) -> Result<Result<String, Failure>, Status> {
        let _admission = self.admission.lock().await;
        let nonce = if nonce.is_empty() { random_hex() } else { nonce.chars().take(64).collect() };
        let is_full = self.live().len() >= MAX_UNFINISHED;
        let runs = self.clone();
        blocking(move || {
            let (run, is_new) = runs.choose_id(&nonce);
            if !is_new {
                return Ok(Ok(run));
            }
            if is_full {
                let message =
                    format!("it has {MAX_UNFINISHED} unfinished runs, which is its limit");
                return Err(Status::resource_exhausted(message));
            }
            let (submitted, resumable) = (now(), runs.resumable);
            let accepted =
                Accepted { run: run.clone(), model, study, submitter, submitted, nonce, resumable };
            if let Err(cause) = runs.archive.accept(&accepted, &json) {
                return Ok(Err(runs.archive.disk().failure(&cause)));
            }
            tracing::info!(run, model = accepted.model, "run accepted");
            runs.begin(accepted);
            Ok(Ok(run))
        })
        .await
    }

    /// The id follows from the nonce, so a client that never got its answer finds its run again.
    fn choose_id(&self, nonce: &str) -> (String, bool) {
        let mut hash = blake3::hash(nonce.as_bytes());
        loop {
            let run = hash.to_hex()[..8].to_owned();
            match (self.archive.accepted(&run), self.archive.ended(&run)) {
                (Ok(accepted), _) if accepted.nonce == nonce => return (run, false),
                // A store that cannot be read says so when it is written to.
                (Err(Unreadable::Absent), Err(Unreadable::Absent))
                | (Err(Unreadable::Io(_)), _) => {
                    return (run, true);
                }
                _ => hash = blake3::hash(hash.as_bytes()),
            }
        }
    }
}
