//! One run: following it, cancelling it and fetching what came of it.

use std::sync::{Arc, OnceLock};

use phasework_model::request::Request;
use phasework_model::results::Intermediate;
use phasework_proto::Client;
use phasework_proto::status::{RunStatus, Tasks};

use super::solver::Solver;
use crate::error::{Error, Result};
use crate::solution::Solution;

/// An analysis that has been submitted. A clone can follow or cancel it from another thread.
/// Dropping it does not cancel it.
#[derive(Clone, Debug)]
pub struct Run {
    solver: Solver,
    id: String,
    /// Fetched when it is first needed, for a run that was found by its id.
    request: OnceLock<Arc<Request>>,
}

/// What [`Run::follow`] reports.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "callers match on the status, and get ten a second")]
pub enum Update {
    /// How far the run has come. It is given at most ten times a second, and at the end.
    Progress(RunStatus),
    /// The coordinator has gone away, and is waited for. The next `Progress` means that it is back.
    Reconnecting(Error),
}

impl Run {
    pub(super) fn new(solver: Solver, id: String, request: OnceLock<Arc<Request>>) -> Self {
        Self { solver, id, request }
    }

    /// What [`Solver::run`] finds it by.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Waits until the run is over, and gives its [`solution`](Self::solution).
    pub fn wait(&self) -> Result<Solution> {
        self.follow(|_| ())?;
        self.solution()
    }

    /// Waits until the run is over, and gives its last status, however it ended. Meanwhile it calls
    /// `report` on this thread. A coordinator that has gone away is waited for, for ten minutes.
    pub fn follow(&self, report: impl FnMut(Update)) -> Result<RunStatus> {
        let (client, id) = (self.solver.client.clone(), self.id.clone());
        let watch = |updates: std::sync::mpsc::Sender<Update>| async move {
            let pass_on = move |update: phasework_proto::Update<'_>| {
                let _ = updates.send(match update {
                    phasework_proto::Update::Progress(status) => Update::Progress(status.clone()),
                    phasework_proto::Update::Reconnecting(cause) => {
                        Update::Reconnecting(cause.clone().into())
                    }
                    _ => return,
                });
            };
            client.wait(&id, pass_on).await
        };
        Ok(self.solver.service.call_reporting(watch, report)??)
    }

    /// Stops the run's solvers, and gives its last status. A run that is over stays as it is.
    pub fn cancel(&self) -> Result<RunStatus> {
        self.ask(|client, id| async move { client.cancel(&id).await })
    }

    /// How far it has come.
    pub fn status(&self) -> Result<RunStatus> {
        self.ask(|client, id| async move { client.run_status(&id).await })
    }

    /// Its graph of tasks so far.
    pub fn tasks(&self) -> Result<Tasks> {
        self.ask(|client, id| async move { client.tasks(&id).await })
    }

    /// What was submitted.
    pub fn request(&self) -> Result<&Request> {
        Ok(self.shared_request()?)
    }

    /// The results, without waiting. This fails if the run is not over, was cancelled or failed as
    /// a whole. Points that failed are part of a solution.
    pub fn solution(&self) -> Result<Solution> {
        let request = self.shared_request()?.clone();
        let (results, timeline) = self.ask(|client, id| async move {
            let (results, timeline) = tokio::join!(client.results(&id), client.timeline(&id));
            Ok((results?, timeline?))
        })?;
        Ok(Solution { request, results, timeline, wording: Default::default() })
    }

    /// What its submodels passed on to each other. This fails as [`solution`](Self::solution) does.
    pub fn intermediates(&self) -> Result<Vec<Intermediate>> {
        self.shared_request()?;
        self.ask(|client, id| async move { client.intermediates(&id).await })
    }

    fn shared_request(&self) -> Result<&Arc<Request>> {
        if let Some(request) = self.request.get() {
            return Ok(request);
        }
        let request = self.ask(|client, id| async move { client.request(&id).await })?;
        Ok(self.request.get_or_init(|| Arc::new(request)))
    }

    fn ask<T, Call>(&self, call: impl FnOnce(Client, String) -> Call) -> Result<T>
    where
        T: Send + 'static,
        Call: Future<Output = Result<T, phasework_proto::Error>> + Send + 'static,
    {
        let answer = self.solver.service.call(call(self.solver.client.clone(), self.id.clone()))?;
        answer.map_err(|error| match self.request.get() {
            Some(request) => Error::of_call(error, &request.sources),
            None => error.into(),
        })
    }
}
