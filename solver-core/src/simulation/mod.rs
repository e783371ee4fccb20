//! The discrete-event simulator. A task is one batch of replications, of a whole submodel or of a
//! script.

mod chance;
mod compiled_net;
pub mod driver;
pub mod job;
mod paths;
mod random_timeline;
pub(crate) mod rare;
mod replication;
mod report;
mod reward_variables;
mod sampler;
mod scripted;
mod settling;
mod whole;

#[cfg(test)]
pub(crate) mod tests;

use phasework_model::task::{self, Failure, Output};
use rand::SeedableRng;

use crate::Budget;
use crate::simulation::job::SimulateJob;
use crate::statistics::replication_seed;
use crate::task::Program;

type RandomStream = rand::rngs::Xoshiro256PlusPlus;

fn random_of(seed: u64, stream: u64, replication: u64) -> RandomStream {
    RandomStream::seed_from_u64(replication_seed(seed, stream, replication))
}

pub(crate) fn solve(
    program: &Program,
    job: &SimulateJob,
    inputs: &[&[u8]],
    budget: &Budget,
) -> Result<Output, Failure> {
    let model = program.submodel.bind(&job.values);
    let (summary, ports) = match &program.data[..] {
        [] => (whole::simulate(&model, job, budget)?, Vec::new()),
        script => scripted::simulate(&model, &task::decode(script)?, job, inputs, budget)?,
    };
    Ok(Output { summary: task::encode(&summary), ports })
}
