//! Phasework's scheduler, store and gRPC service.
//!
//! A [`Coordinator`] takes runs from clients and hands their tasks to nodes:
//!
//! ```
//! use phasework_coordinator::{Coordinator, Listener, Options, Store};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let access_file = folder.path().join("cluster.toml");
//! let coordinator = Coordinator::start(Store::temporary()?, Options::default())?;
//! let access = coordinator.serve(Listener::bind(&access_file, None, None).await?)?;
//! assert!(access.address.starts_with("127.0.0.1:"));
//! assert!(coordinator.client().status().await?.nodes.is_empty());
//! coordinator.stop().await;
//! # Ok(())
//! # }
//! ```

mod schedule;
mod service;
mod slurm;
mod store;

pub use service::{Coordinator, Listener, Options};
pub use slurm::Slurm;
pub use store::{Pruned, Retention, RunArchive, Store, Verified};

use phasework_model::request::Request;
use phasework_model::results::Plan;
use phasework_model::task::Failure;

/// The dependency graphs and tasks of a request's first point.
pub fn plan(request: &Request) -> Result<Plan, Failure> {
    phasework_planner::plan(request)
}

/// That plan as a file.
pub fn plan_file(request: &Request) -> Result<String, Failure> {
    phasework_planner::plan_file(request)
}
