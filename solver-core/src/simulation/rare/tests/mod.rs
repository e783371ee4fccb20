//! Simulates models in place, through the driver.

mod coverage;
mod doubts;
mod random_nets;
mod survival;
mod ways;

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use hashbrown::HashMap;
use phasework_model::request::{Settings, StateTable};
use phasework_model::results::SolutionMethod;
use phasework_model::task::{Failure, Key, Output, decode};

use crate::Budget;
use crate::simulation::driver::{self, Estimates, SimulatedSubmodel};
use crate::state_space::tests::bound;
use crate::statistics::estimate::Estimate;
use crate::task::{Context, Executor, Journal, Prepared, Task, TaskSpec};

#[derive(Default)]
struct InPlace(Mutex<HashMap<Key, Vec<Vec<u8>>>>);

impl InPlace {
    fn summary(&self, task: &TaskSpec) -> Result<Bytes, Failure> {
        let mut ports = self.0.lock().unwrap();
        let inputs = task.inputs.iter().map(|(task, port)| &ports[&task.key][*port as usize][..]);
        let tasks = [Task { job: &task.job, inputs: inputs.collect() }];
        let Output { summary, ports: filled } =
            crate::solve(&decode(&task.program.bytes)?, &tasks, &Budget::unlimited()).remove(0)?;
        ports.insert(task.key, filled);
        Ok(summary.into())
    }
}

impl Executor for InPlace {
    fn solve(&self, tasks: Vec<Arc<TaskSpec>>) -> BoxFuture<'_, Vec<Result<Bytes, Failure>>> {
        async move { tasks.iter().map(|task| self.summary(task)).collect() }.boxed()
    }

    fn port(&self, _: Arc<TaskSpec>, _: u32) -> BoxFuture<'_, Result<Bytes, Failure>> {
        unreachable!("the simulator's driver reads no port")
    }

    fn progress(&self, _: u64, _: u64) {}
}

/// The estimate of a model's one query, and the notes.
fn simulate(text: &str, change: impl FnOnce(&mut Settings)) -> (Estimate, String) {
    simulate_from(text, None, change)
}

fn simulate_from(
    text: &str,
    initial_state: Option<StateTable>,
    change: impl FnOnce(&mut Settings),
) -> (Estimate, String) {
    let (mut settings, journal) = (Settings::default(), Journal::default());
    change(&mut settings);
    let context = Context { executor: &InPlace::default(), settings: &settings, journal: &journal };
    let submodels = [SimulatedSubmodel {
        prepared: Prepared::new("net", bound(text)),
        values: Vec::new(),
        inputs: Vec::new(),
        stream: 0,
        initial_state: initial_state.map(Arc::new),
    }];
    let error_ratio = |estimates: &Estimates| match estimates[0][0].as_ref().unwrap() {
        estimate if estimate.error() == 0.0 => 0.0,
        estimate => estimate.error() / (settings.precision * estimate.value.abs()),
    };
    let solved = driver::solve(context, &submodels, &error_ratio).now_or_never().unwrap();
    let estimate = solved.unwrap_or_else(|why| panic!("{}", why.failure))[0][0].clone().unwrap();
    let notes: Vec<String> = journal.into_entries().0.into_iter().map(|note| note.text).collect();
    (estimate, notes.join("\n"))
}

fn is_split(estimate: &Estimate) -> bool {
    estimate.derivation.methods.contains(SolutionMethod::RareEvents)
}

fn doubts_timing(estimate: &Estimate) -> bool {
    estimate.warning.as_ref().is_some_and(|warning| warning.contains("unusual timing"))
}
