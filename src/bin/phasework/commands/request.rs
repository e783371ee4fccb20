//! The flags of `run`, `submit` and `plan`, and the analysis that they make.

use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use phasework::request::{Algorithm, Conduit, Cycles, Engine, Settings};
use phasework::{Analysis, format};

use super::model::{ModelArgs, StudyArgs, warn};
use crate::error::{CommandError, Result};
use crate::flags::with_flags;
use crate::terminal::{self, MessageLevel};

#[derive(Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct RequestArgs {
    #[command(flatten)]
    model: ModelArgs,
    /// Compute this measure or curve alone; repeatable
    #[arg(long, value_name = "NAME")]
    only: Vec<String>,
    #[command(flatten)]
    study: StudyArgs,
    /// Give each measure's derivative and elasticity by each parameter
    #[arg(long)]
    sensitivity: bool,

    /// How submodels are solved
    #[arg(long, help_heading = "Solving", default_value = "auto", value_parser = one_of(&[
        ("auto", Engine::Auto, "numerically where the submodel allows it"),
        ("numeric", Engine::Numeric, "numerically or not at all"),
        ("simulate", Engine::Simulate, "by simulation"),
    ]))]
    engine: Engine,
    /// The relative error allowed in a numeric result [default: 1e-8]
    #[arg(long, help_heading = "Solving", value_name = "E", value_parser = fraction)]
    tolerance: Option<f64>,
    /// Give up on a state space larger than this [default: 20000000]
    #[arg(long, help_heading = "Solving", value_name = "N", value_parser = count)]
    max_states: Option<u64>,
    /// Start from a distribution over markings, as --save-state writes it
    #[arg(long, help_heading = "Solving", value_name = "FILE")]
    initial_state: Option<PathBuf>,
    /// Compute every task afresh
    #[arg(long, help_heading = "Solving")]
    no_cache: bool,

    /// The relative error at which a simulation or an approximation stops [default: 0.01]
    #[arg(long, help_heading = "Simulation", value_name = "P", value_parser = positive)]
    precision: Option<f64>,
    /// The confidence of the intervals [default: 0.95]
    #[arg(long, help_heading = "Simulation", value_name = "C", value_parser = fraction)]
    confidence: Option<f64>,
    /// Make exactly this many runs, whatever the precision
    #[arg(long, help_heading = "Simulation", value_name = "N", value_parser = count)]
    replications: Option<u64>,
    /// Stop at this many runs even if the precision is not met [default: 1000000]
    #[arg(long, help_heading = "Simulation", value_name = "N", value_parser = count)]
    max_replications: Option<u64>,
    /// How far replications go for `steady`, `ever` and `time_to` [default: found by trial replications]
    #[arg(long, help_heading = "Simulation", value_name = "T", value_parser = positive)]
    horizon: Option<f64>,
    /// The same seed gives the same digits [default: 1]
    #[arg(long, help_heading = "Simulation", value_name = "S")]
    seed: Option<u64>,
    /// Never use rare-event simulation
    #[arg(long, help_heading = "Simulation")]
    plain_monte_carlo: bool,

    /// Follow a plan, as `plan --save` writes it
    #[arg(long, help_heading = "Decomposition", value_name = "FILE.toml")]
    plan: Option<PathBuf>,
    /// Join coupled entities by conduits, even those that could be solved numerically as one;
    /// --algorithm, --via and --replications do that too
    #[arg(long, help_heading = "Decomposition", conflicts_with = "whole")]
    decompose: bool,
    /// How entities become tasks [default: resume]
    #[arg(long, help_heading = "Decomposition", value_parser = one_of(&[
        ("standard", Algorithm::Standard, "a task for each sender in each phase"),
        ("optimized", Algorithm::Optimized, "a task runs ahead while it has its inputs"),
        ("resume", Algorithm::Resume, "the optimized tasks, each going on from a stored state"),
    ]))]
    algorithm: Option<Algorithm>,
    /// What passes between entities [default: paths]
    #[arg(long, help_heading = "Decomposition", value_name = "KIND", value_parser = one_of(&[
        ("paths", Conduit::Paths, "each simulated run's own events: exact"),
        ("times", Conduit::Times, "the mean time of each delivery"),
        ("counts", Conduit::Counts, "the mean deliveries in each --step"),
        ("rates", Conduit::Rates, "the mean rate of deliveries in each --step"),
    ]))]
    via: Option<Conduit>,
    /// The width of the steps of `counts` and `rates`
    #[arg(long, help_heading = "Decomposition", value_name = "DT", value_parser = positive)]
    step: Option<f64>,
    /// What to do with entities that depend on each other in a phase
    #[arg(long, help_heading = "Decomposition", default_value = "merge", value_parser = one_of(&[
        ("merge", Cycles::Merge, "solve them as one in that phase"),
        ("iterate", Cycles::Iterate, "find a fixed point; needs --via rates"),
    ]))]
    cycles: Cycles,
    /// Solve all entities as one net
    #[arg(long, help_heading = "Decomposition")]
    whole: bool,
    /// Solve both ways, and print the decomposition's error and both times
    #[arg(long, help_heading = "Decomposition", conflicts_with = "whole")]
    compare: bool,
    /// Make one task of each phase, so that every branching vector is stored
    #[arg(long, help_heading = "Decomposition")]
    cut_phases: bool,
}

impl RequestArgs {
    /// The analysis, once the model and the flags have been found sound.
    pub fn analysis(&self, save_state: bool) -> Result<Analysis> {
        // What is wrong with the model is told before what is wrong with the state.
        let state = self.initial_state.as_ref().map(format::read_state).transpose();
        let mut analysis = self.study.analysis(&self.model)?;
        if let Some(path) = &self.plan {
            analysis = analysis.with_plan(&path.display().to_string(), &format::read_plan(path)?);
        }
        let analysis = analysis.settings(|settings| {
            self.apply(settings);
            settings.save_state = save_state;
            settings.initial_state = state.clone().ok().flatten();
        });
        let warnings = analysis.warnings()?;
        warn(&warnings.model);
        if save_state && analysis.point_count()? > 1 {
            return Err(CommandError::mistake(
                "--save-state takes one point, not a study: use --set",
            ));
        }
        state?;
        if self.step.is_some()
            && self.plan.is_none()
            && self.via.is_none_or(|via| via == Conduit::Paths)
        {
            terminal::tell(
                MessageLevel::Warning,
                "--step has no effect under --via paths, the default",
            );
        }
        for warning in with_flags(warnings.others.clone()) {
            terminal::tell(MessageLevel::Warning, &warning);
        }
        Ok(analysis)
    }

    fn apply(&self, settings: &mut Settings) {
        settings.only = self.only.clone();
        settings.sensitivity = self.sensitivity;
        settings.engine = self.engine;
        settings.tolerance = self.tolerance.unwrap_or(settings.tolerance);
        settings.max_states = self.max_states.unwrap_or(settings.max_states);
        settings.no_cache = self.no_cache;
        settings.precision = self.precision.unwrap_or(settings.precision);
        settings.confidence = self.confidence.unwrap_or(settings.confidence);
        settings.replications = self.replications;
        settings.max_replications = self.max_replications.unwrap_or(settings.max_replications);
        settings.horizon = self.horizon;
        settings.seed = self.seed.unwrap_or(settings.seed);
        settings.plain_monte_carlo = self.plain_monte_carlo;
        settings.algorithm = self.algorithm.unwrap_or(settings.algorithm);
        settings.via = self.via.unwrap_or(settings.via);
        // Any other algorithm or conduit shows by itself that it was asked for.
        let is_named =
            self.algorithm == Some(Algorithm::Resume) || self.via == Some(Conduit::Paths);
        settings.decompose = self.decompose || (is_named && !self.whole);
        settings.step = self.step;
        settings.cycles = self.cycles;
        settings.whole = self.whole;
        settings.compare = self.compare;
        settings.cut_phases = self.cut_phases;
    }

    /// The files that the call names for reading.
    pub fn inputs(&self) -> impl Iterator<Item = &Path> {
        let tables = [&self.study.points, &self.initial_state, &self.plan].into_iter().flatten();
        tables.chain([&self.model.model]).map(PathBuf::as_path)
    }
}

/// Each choice is a word, its meaning and its help.
fn one_of<T: Copy + Send + Sync>(
    choices: &'static [(&'static str, T, &'static str)],
) -> impl TypedValueParser<Value = T> {
    let words = choices.iter().map(|&(word, _, help)| PossibleValue::new(word).help(help));
    PossibleValuesParser::new(words).map(|word| {
        choices.iter().find(|choice| choice.0 == word).expect("clap has checked the word").1
    })
}

type ParsedFlag<T> = std::result::Result<T, String>;

fn number(text: &str) -> ParsedFlag<f64> {
    let hint = if text.contains(',') { ": write a decimal point, not a comma" } else { "" };
    let finite = text.trim().parse().ok().filter(|x: &f64| x.is_finite());
    finite.ok_or_else(|| format!("expected a number{hint}"))
}

fn positive(text: &str) -> ParsedFlag<f64> {
    Some(number(text)?).filter(|&x| x > 0.0).ok_or_else(|| "expected a number above 0".to_owned())
}

fn fraction(text: &str) -> ParsedFlag<f64> {
    let within = Some(number(text)?).filter(|&x| x > 0.0 && x < 1.0);
    within.ok_or_else(|| "expected a fraction between 0 and 1".to_owned())
}

/// Takes `1e6` too.
fn count(text: &str) -> ParsedFlag<u64> {
    let fits = |x: &f64| x.fract() == 0.0 && (1.0..=1e15).contains(x);
    let count = number(text).ok().filter(fits).map(|x| x as u64);
    count.ok_or_else(|| "expected a whole number from 1 to 1e15".to_owned())
}
