//! The `phasework` program: arguments and presentation.

mod cluster;
mod error;
mod logging;
mod output;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::error::Result;

/// Solves dependability models: stochastic Petri nets with phases, on one machine or a cluster.
#[derive(Parser)]
#[command(name = "phasework", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::Options,
}

#[derive(Subcommand)]
enum Command {
    /// Start a coordinator, which hands tasks to nodes and keeps their results
    Serve(cluster::ServeArgs),
    /// Start a worker for a coordinator
    Node(cluster::NodeArgs),
    /// Show runs, tasks and nodes
    Status(cluster::StatusArgs),
    /// Stop a run
    Cancel(cluster::CancelArgs),
    /// Look after a results store
    Store(cluster::StoreArgs),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    cli.logging.start(matches!(cli.command, Command::Serve(_) | Command::Node(_)));
    match execute(cli.command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => error.report(),
    }
}

fn execute(command: Command) -> Result<()> {
    match command {
        Command::Serve(args) => {
            block_on(async { Ok(cluster::Serving::start(&args).await?.until_stopped().await?) })
        }
        Command::Node(args) => block_on(cluster::node(&args)),
        Command::Status(args) => block_on(cluster::status(&args)),
        Command::Cancel(args) => block_on(cluster::cancel(&args)),
        Command::Store(args) => cluster::store(&args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "phasework", &mut script);
            output::print(script)
        }
    }
}

/// Runs a command that talks to a coordinator.
fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()
        .map_err(|cause| error::Error::failed(format!("cannot start threads: {cause}")))?;
    let outcome = runtime.block_on(command);
    // A solver that has yet to notice its cancellation must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
