//! The commands that run a cluster, and the sessions through which the others reach one.

mod node;
mod quantity;
mod serve;
mod session;
mod signals;
mod status;
mod store;
mod workers;

pub(crate) use node::{NodeArgs, node};
pub(crate) use serve::{ServeArgs, Serving};
pub(crate) use session::{ReadFrom, Session, SolveOn};
pub(crate) use status::{CancelArgs, StatusArgs, cancel, status};
pub(crate) use store::{StoreArgs, store};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    #[default]
    Table,
    Json,
}
