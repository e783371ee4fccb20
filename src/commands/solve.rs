//! `run`, `submit` and `results`.

use std::path::PathBuf;

use clap::Args;

use super::model::error_in;
use super::present::{Format, OutputArgs};
use super::progress::Progress;
use super::request::RequestArgs;
use crate::cluster::{ReadFrom, Session, SolveOn};
use crate::error::{Error, Result};
use crate::output::{self, Level};

#[derive(Args)]
#[command(after_help = "Examples:
  phasework example maintenance > maintenance.pw
  phasework run maintenance.pw --set alpha=10
  phasework run maintenance.pw --study policy --report policy.html
  phasework run maintenance.pw --sweep \"c=0.5..1 step 0.05\" --format csv > cost.csv
  phasework run maintenance.pw --study policy --access cluster.toml")]
pub(crate) struct RunArgs {
    #[command(flatten)]
    request: RequestArgs,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten, next_help_heading = "Where it is solved")]
    on: SolveOn,
}

pub(crate) async fn run(args: &RunArgs) -> Result<()> {
    let request = args.request.request(args.output.save_state.is_some())?;
    let presenter =
        args.output.presenter(args.request.inputs().chain(args.on.access.as_deref()))?;
    let mut session = Session::to_solve(&args.on).await?;
    let mut progress = Progress::new();
    let solved = session.solve(&request, |update| progress.show(update)).await;
    drop(progress);
    let outcome = match solved {
        Ok(results) => presenter.results(session.client(), &request, results).await,
        Err(error) => Err(error_in(&request.sources, error)),
    };
    session.close().await;
    outcome
}

/// Flags of `run` that have no bearing here, taken so that one call serves all three commands.
#[derive(Args)]
pub(crate) struct Unused {
    #[arg(long, hide = true)]
    store: Option<PathBuf>,
    #[arg(long, hide = true)]
    threads: Option<u32>,
    #[arg(long, hide = true)]
    memory: Option<String>,
}

#[derive(Args)]
#[command(after_help = "Examples:
  run=$(phasework submit maintenance.pw --study policy --access cluster.toml)
  phasework results $run --wait --access cluster.toml")]
pub(crate) struct SubmitArgs {
    /// The coordinator's access file
    #[arg(long, value_name = "FILE")]
    access: PathBuf,
    #[command(flatten)]
    request: RequestArgs,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    unused: Unused,
}

pub(crate) async fn submit(args: &SubmitArgs) -> Result<()> {
    let request = args.request.request(args.output.save_state.is_some())?;
    let session = Session::remote(&args.access).await?;
    let submitted = session.client().submit(&request).await;
    session.close().await;
    let run = submitted.map_err(|error| error_in(&request.sources, error))?;
    let OutputArgs { format, report, save_state } = &args.output;
    for (flag, _) in
        [("--report", report), ("--save-state", save_state)].iter().filter(|f| f.1.is_some())
    {
        let later = format!("`phasework results {run} --wait --access FILE {flag} FILE` will");
        output::tell(Level::Warning, &format!("submit does not write the file of {flag}: {later}"));
    }
    match format {
        Format::Table => output::print(format!("{}\n", output::printable(&run))),
        Format::Json => output::print_json(&serde_json::json!({ "run": run })),
        Format::Csv => output::print(format!("run\n{}\n", output::printable(&run))),
    }
}

#[derive(Args)]
#[command(after_help = "Examples:
  phasework results 7f3a9c21 --format csv
  phasework results 7f3a9c21 --intermediate
  phasework results 7f3a9c21 --wait --access cluster.toml --report policy.html")]
pub(crate) struct ResultsArgs {
    /// The id that `run` or `submit` gave; `status` lists them
    run: String,
    /// Wait until the run is over
    #[arg(long)]
    wait: bool,
    /// Print what the submodels passed on: branching vectors, departure times, connections
    #[arg(long)]
    intermediate: bool,
    #[command(flatten)]
    from: ReadFrom,
    #[command(flatten)]
    output: OutputArgs,
}

pub(crate) async fn results(args: &ResultsArgs) -> Result<()> {
    let presenter = args.output.presenter(args.from.access.as_deref())?;
    let session = Session::to_read(&args.from).await?;
    let client = session.client();
    let show = async {
        let request = client.request(&args.run).await.map_err(|error| match error {
            phasework_proto::Error::Usage(unknown) if args.from.access.is_none() => {
                Error::mistake(format!(
                    "{unknown} in this store; give the --access or --store that it was run with"
                ))
            }
            other => other.into(),
        })?;
        if args.wait {
            let mut progress = Progress::new();
            client.wait(&args.run, |update| progress.show(update)).await?;
        }
        let results = client.results(&args.run).await;
        let results = results.map_err(|error| error_in(&request.sources, error))?;
        match args.intermediate {
            true => presenter.intermediates(client, &request, results).await,
            false => presenter.results(client, &request, results).await,
        }
    };
    let outcome = show.await;
    session.close().await;
    outcome
}
