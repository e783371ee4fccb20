//! Turns a typed request into the one that is stored and solved, and finds its mistakes.

use phasework_model::request::{
    Algorithm, Conduit, Cycles, Engine, Labels, Request, Settings, StateTable, Table, Variation,
};
use phasework_model::{Design, Failure, Model, Sources};
use phasework_proto::wire::solver as pb;

use super::failure::{self, Locator, mistake, mistakes};
use crate::service::runs::Validated;

type OrFailure<T> = Result<T, pb::Failure>;

/// Checks as the command line does before it submits, and gives the same warnings.
pub(super) fn check(call: pb::SolveRequest) -> OrFailure<(Validated, Vec<pb::Diagnostic>)> {
    let request = request(call)?;
    let model = Model::parse(&request.sources).map_err(mistakes)?;
    let design = Design::new(&model, &request.variation).map_err(mistakes)?;
    let first = design.point(0);
    let warnings = match model.check(&first) {
        Ok(warnings) => failure::warnings(&warnings),
        Err(found) if design.len() == 1 => return Err(mistakes(found)),
        // In a study, a value that spoils one point must not cost the others.
        Err(_) => Vec::new(),
    };
    match Validated::new(&request) {
        Ok(validated) => Ok((validated, warnings)),
        // A failure has its mistakes only as text, so they are found again to be listed.
        Err(failure) => Err(match model.flatten(&first) {
            Err(found) if Failure::from(found.clone()) == failure => mistakes(found),
            _ => {
                let mut locator = Locator::new(Some(request.sources));
                locator.failure(failure.kind, failure.message, failure.span)
            }
        }),
    }
}

fn request(call: pb::SolveRequest) -> OrFailure<Request> {
    let model = call.model.filter(|model| !model.text.trim().is_empty());
    let mut model = model.ok_or_else(|| mistake("the request's `model` has no text"))?;
    if model.name.is_empty() {
        model.name = "model.pw".into();
    }
    let files = [&model].into_iter().chain(&call.imports);
    let mut request = Request::default();
    request.sources =
        Sources::from_files(files.map(|file| (&*file.name, &*file.text))).map_err(mistakes)?;
    for measure in call.measures {
        request.sources.add_measure(&format!("{} = {}", measure.name, measure.expression));
    }
    if let Some(plan) = call.plan {
        let name = if plan.name.is_empty() { "plan.toml" } else { &plan.name };
        request.sources.set_plan(name, &plan.text);
    }
    let variation = &mut request.variation;
    variation.set = call.parameters.iter().map(assignment).collect::<OrFailure<_>>()?;
    variation.sweeps = call.sweeps.iter().map(sweep).collect::<OrFailure<_>>()?;
    variation.study = Some(call.study).filter(|name| !name.is_empty());
    if let Some(table) = call.points {
        add_points(variation, table)?;
    }
    request.settings = settings(call.settings.unwrap_or_default())?;
    Ok(request)
}

fn assignment(parameter: &pb::Parameter) -> OrFailure<String> {
    let value = match &parameter.value {
        Some(pb::parameter::Value::Number(value)) => number(*value),
        Some(pb::parameter::Value::List(items)) => list(items),
        None => None,
    };
    named(&parameter.name, value)
}

fn sweep(sweep: &pb::Sweep) -> OrFailure<String> {
    let values = match (&sweep.values[..], &sweep.range, &sweep.lists[..]) {
        ([_, ..], None, []) => bracketed(sweep.values.iter().copied().map(number)),
        ([], Some(values), []) => range(values),
        ([], None, [_, ..]) => bracketed(sweep.lists.iter().map(list)),
        _ => {
            return Err(mistake(format!(
                "the sweep of `{}` needs exactly one of `values`, `range` and `lists`",
                shortened(&sweep.parameter)
            )));
        }
    };
    named(&sweep.parameter, values)
}

/// `NAME=VALUE`, as requests are stored. `value` is `None` if a number in it is absent or NaN.
fn named(name: &str, value: Option<String>) -> OrFailure<String> {
    match value {
        Some(value) if name.contains('=') => Ok(format!("`{}`={value}", name.replace('`', ""))),
        Some(value) => Ok(format!("{name}={value}")),
        None => Err(mistake(format!("a value of `{}` is absent or NaN", shortened(name)))),
    }
}

fn shortened(name: &str) -> &str {
    &name[..name.floor_char_boundary(200)]
}

/// The shortest text that reads back as the same double.
fn number(value: f64) -> Option<String> {
    (!value.is_nan()).then(|| format!("{value:?}"))
}

fn range(range: &pb::Range) -> Option<String> {
    let ends = format!("{}..{}", number(range.first)?, number(range.last)?);
    match range.step {
        Some(step) => Some(format!("{ends} step {}", number(step)?)),
        None => Some(ends),
    }
}

fn list(items: &pb::ValueList) -> Option<String> {
    bracketed(items.items.iter().map(|item| match item.value.as_ref()? {
        pb::value::Value::Number(value) => number(*value),
        pb::value::Value::List(items) => list(items),
    }))
}

fn bracketed(items: impl Iterator<Item = Option<String>>) -> Option<String> {
    Some(format!("[{}]", items.collect::<Option<Vec<_>>>()?.join(", ")))
}

fn add_points(variation: &mut Variation, table: pb::PointTable) -> OrFailure<()> {
    let names = &table.label_names;
    if table.rows.iter().any(|row| row.labels.len() != names.len()) {
        return Err(mistake("each row of `points` needs one label for each of `label_names`"));
    }
    let mut seen = hashbrown::HashSet::new();
    if let Some(name) = names.iter().find(|name| !seen.insert(*name)) {
        return Err(mistake(format!("`label_names` has `{}` twice", shortened(name))));
    }
    let (values, labels) = table.rows.into_iter().map(|row| (row.values, row.labels)).unzip();
    variation.points = Some(Table { columns: table.parameters, rows: values });
    variation.labels = Labels { columns: names.clone(), rows: labels };
    Ok(())
}

fn settings(given: pb::Settings) -> OrFailure<Settings> {
    let mut settings = Settings::default();
    settings.only = given.only;
    settings.sensitivity = given.sensitivity;
    settings.engine = match known(given.engine, "engine")? {
        pb::Engine::Unspecified => settings.engine,
        pb::Engine::Auto => Engine::Auto,
        pb::Engine::Numeric => Engine::Numeric,
        pb::Engine::Simulate => Engine::Simulate,
    };
    settings.tolerance = given.tolerance.unwrap_or(settings.tolerance);
    settings.max_states = given.max_states.unwrap_or(settings.max_states);
    settings.no_cache = given.no_cache;
    settings.initial_state = given.initial_state.map(|state| StateTable {
        places: state.places,
        rows: state.markings.into_iter().map(|row| (row.tokens, row.probability)).collect(),
    });
    settings.save_state = given.save_state;

    settings.precision = given.precision.unwrap_or(settings.precision);
    settings.confidence = given.confidence.unwrap_or(settings.confidence);
    settings.replications = given.replications;
    settings.max_replications = given.max_replications.unwrap_or(settings.max_replications);
    settings.horizon = given.horizon;
    settings.seed = given.seed.unwrap_or(settings.seed);
    settings.plain_monte_carlo = given.plain_monte_carlo;

    settings.algorithm = match known(given.algorithm, "algorithm")? {
        pb::Algorithm::Unspecified => settings.algorithm,
        pb::Algorithm::Standard => Algorithm::Standard,
        pb::Algorithm::Optimized => Algorithm::Optimized,
        pb::Algorithm::Resume => Algorithm::Resume,
    };
    settings.via = match known(given.via, "via")? {
        pb::Conduit::Unspecified => settings.via,
        pb::Conduit::Paths => Conduit::Paths,
        pb::Conduit::Times => Conduit::Times,
        pb::Conduit::Counts => Conduit::Counts,
        pb::Conduit::Rates => Conduit::Rates,
    };
    settings.step = given.step;
    settings.cycles = match known(given.cycles, "cycles")? {
        pb::Cycles::Unspecified => settings.cycles,
        pb::Cycles::Merge => Cycles::Merge,
        pb::Cycles::Iterate => Cycles::Iterate,
    };
    settings.whole = given.whole;
    // Any other algorithm or conduit shows by itself that it was asked for.
    settings.decompose = given.decompose
        || given.algorithm == i32::from(pb::Algorithm::Resume)
        || given.via == i32::from(pb::Conduit::Paths);
    settings.compare = given.compare;
    settings.cut_phases = given.cut_phases;
    Ok(settings)
}

fn known<Choice: TryFrom<i32>>(number: i32, field: &str) -> OrFailure<Choice> {
    Choice::try_from(number).map_err(|_| {
        mistake(format!(
            "the coordinator is release {}, which does not know the value {number} of `{field}`",
            env!("CARGO_PKG_VERSION")
        ))
    })
}
