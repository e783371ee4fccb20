//! `check`, `plan` and `convert`, which solve nothing.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use phasework::format::{self, printable};
use phasework::request::Variation;

use super::destination::Destination;
use super::model::{ModelArgs, StudyArgs, warn};
use super::request::RequestArgs;
use super::solve::Unused;
use crate::error::{CommandError, Result};
use crate::flags::{with_flags, wording};
use crate::terminal;

#[derive(Args)]
#[command(after_help = "Examples:
  phasework check plant.pw
  phasework check plant.pw --set pumps=5 --points cases.csv")]
pub(crate) struct CheckArgs {
    #[command(flatten)]
    model: ModelArgs,
    #[command(flatten)]
    study: StudyArgs,
}

pub(crate) fn check(args: &CheckArgs) -> Result<()> {
    let analysis = args.study.analysis(&args.model)?;
    let checked = analysis.check().inspect_err(|error| {
        // A mistake at a later point does not hide the warnings at the first.
        if error.point().is_some() {
            analysis.warnings().iter().for_each(|warnings| warn(&warnings.model));
        }
    })?;
    warn(&checked.warnings);
    terminal::print(format!("{}: {checked}\n", printable(analysis.model().sources().name())))
}

#[derive(Args)]
#[command(after_help = "Examples:
  phasework plan five_entities.pw --algorithm standard
  phasework plan five_entities.pw --save plan.toml
  phasework plan gprs.pw --format dot | dot -Tsvg > plan.svg")]
pub(crate) struct PlanArgs {
    /// What standard output gets
    #[arg(long, value_enum, default_value_t)]
    format: PlanFormat,
    /// Also write a page with the graphs drawn
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Also write the plan as a file, to be changed and given to --plan
    #[arg(long, value_name = "FILE.toml")]
    save: Option<PathBuf>,
    #[command(flatten)]
    request: RequestArgs,
    #[arg(long, hide = true)]
    save_state: Option<PathBuf>,
    #[arg(long, hide = true)]
    access: Option<PathBuf>,
    #[command(flatten)]
    unused: Unused,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum PlanFormat {
    #[default]
    Table,
    Json,
    Dot,
}

pub(crate) fn plan(args: &PlanArgs) -> Result<()> {
    let analysis = args.request.analysis(args.save_state.is_some())?;
    let plan = with_flags(analysis.plan()?);
    let mut inputs = Vec::from_iter(args.request.inputs().chain(args.access.as_deref()));
    if let Some(path) = &args.save {
        Destination::new("--save", path, &inputs)?.write("the plan", &analysis.plan_file()?)?;
        inputs.push(path);
    }
    if let Some(path) = &args.report {
        let file = Destination::report(path, &inputs)?;
        file.write("the report", &analysis.plan_report(&wording())?)?;
    }
    match args.format {
        PlanFormat::Table => terminal::print(format::plan_table(&plan, terminal::layout())),
        PlanFormat::Json => terminal::print_json(&plan),
        PlanFormat::Dot => terminal::print(format::plan_dot(&plan)),
    }
}

#[derive(Args)]
#[command(after_help = "Examples:
  phasework convert plant.PNPRO --net Main > plant.pw
  phasework convert plant.pw --to dot | dot -Tpdf > net.pdf
  phasework convert plant.pw --to latex > net.tex")]
pub(crate) struct ConvertArgs {
    /// What to print
    #[arg(long, value_enum, default_value_t)]
    to: ConvertTarget,
    #[command(flatten)]
    model: ModelArgs,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum ConvertTarget {
    /// The model in Phasework's language
    #[default]
    Pw,
    /// A Graphviz drawing, the phase net apart from the system net
    Dot,
    /// A document with the model in tables
    Latex,
}

pub(crate) fn convert(args: &ConvertArgs) -> Result<()> {
    let model = args.model.read()?;
    let mut variation = Variation::default();
    variation.set = args.model.set.clone();
    let analysis = model.analysis().variation(variation);
    terminal::print(match args.to {
        ConvertTarget::Pw if !args.model.set.is_empty() => {
            return Err(CommandError::mistake(
                "--set does not change a .pw text: give it to `run`",
            ));
        }
        ConvertTarget::Pw => model.to_pw(),
        ConvertTarget::Dot => analysis.to_dot()?,
        ConvertTarget::Latex => analysis.to_latex()?,
    })
}
