//! What to compute of a model: at which points, and under which settings.

use std::sync::{Arc, OnceLock};

use phasework_model::net::Net;
use phasework_model::notation::Term;
use phasework_model::request::{Labels, Request, Settings, Table, Variation};
use phasework_model::results::{Plan, Value};
use phasework_model::{Design, convert, with_stack};

use crate::check::{self, Checked, Warnings};
use crate::error::{Error, Result};
use crate::model::Model;
use crate::output::digits;
use crate::wording::Wording;
use crate::{plan, report};

/// A model with the points at which to solve it and the settings to solve it under.
///
/// It starts as one point, at the model's own parameter values. Its points are every combination of
/// the rows of [`points`](Self::points), the values of the [`study`](Self::study) and the sweeps,
/// the last sweep changing fastest. A wrong name or value is reported when it is first used.
#[derive(Clone, Debug)]
#[must_use]
pub struct Analysis {
    model: Model,
    variation: Variation,
    settings: Settings,
    /// The name and text of a plan file.
    plan_file: Option<(String, String)>,
    /// The first name or value that could not be written into `variation`.
    mistake: Option<Error>,
    validated: OnceLock<Result<CheckedRequest>>,
}

/// What is known of an analysis once its first point has been checked.
#[derive(Clone, Debug)]
struct CheckedRequest {
    request: Arc<Request>,
    warnings: Warnings,
    points: usize,
}

impl Model {
    /// An analysis of this model as it is written, to which values and settings can be added.
    pub fn analysis(&self) -> Analysis {
        Analysis {
            model: self.clone(),
            variation: Variation::default(),
            settings: Settings::default(),
            plan_file: None,
            mistake: None,
            validated: OnceLock::new(),
        }
    }
}

impl Analysis {
    /// Gives a parameter a number or a list. The name `users[2]` is one element of a list.
    pub fn set(self, parameter: &str, value: impl Into<Value>) -> Self {
        let values = literal(&value.into());
        self.assign(parameter, values, |variation| &mut variation.set)
    }

    /// Solves at each of these values of a parameter.
    pub fn sweep(self, parameter: &str, values: impl IntoIterator<Item: Into<Value>>) -> Self {
        let values = literal(&Value::List(values.into_iter().map(Into::into).collect()));
        self.assign(parameter, values, |variation| &mut variation.sweeps)
    }

    /// Solves at `from`, `from + step` and so on, up to and including `to`. Decimals stay exact, so
    /// 0.6 and a step of 0.1 give 0.7.
    pub fn sweep_range(self, parameter: &str, from: f64, to: f64, step: f64) -> Self {
        let [from, to, step] = [from, to, step].map(|number| literal(&Value::Number(number)));
        let range = || Some(format!("{}..{} step {}", from?, to?, step?));
        self.assign(parameter, range(), |variation| &mut variation.sweeps)
    }

    /// Solves every combination in a study that the model declares.
    pub fn study(self, name: &str) -> Self {
        self.change(|this| this.variation.study = Some(name.to_owned()))
    }

    /// Solves one point for each row of a table whose columns are parameters.
    pub fn points(self, table: Table) -> Self {
        self.change(|this| this.variation.points = Some(table))
    }

    /// Gives each row of [`points`](Self::points) text that goes into the results beside it.
    pub fn labels(self, labels: Labels) -> Self {
        self.change(|this| this.variation.labels = labels)
    }

    /// Replaces all values, sweeps, points and the study. A [`Variation`] holds values as
    /// expressions of the model language, which suits text that a user has typed.
    pub fn variation(self, variation: Variation) -> Self {
        self.change(|this| (this.variation, this.mistake) = (variation, None))
    }

    /// Changes settings, as in `.settings(|it| it.tolerance = 1e-10)`.
    pub fn settings(self, change: impl FnOnce(&mut Settings)) -> Self {
        self.change(|this| change(&mut this.settings))
    }

    /// Follows a plan in TOML, such as [`plan_file`](Self::plan_file) gives. Messages call it `name`.
    pub fn with_plan(self, name: &str, text: &str) -> Self {
        self.change(|this| this.plan_file = Some((name.to_owned(), text.to_owned())))
    }

    /// The model that is analysed.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// The number of points.
    pub fn point_count(&self) -> Result<usize> {
        Ok(self.validated()?.points)
    }

    /// What the user should know before solving. This looks at the first point only, and fails on a
    /// mistake there unless other points may still be solved.
    pub fn warnings(&self) -> Result<&Warnings> {
        Ok(&self.validated()?.warnings)
    }

    /// Looks for every mistake in the model that shows without solving, at up to 1,000 points.
    pub fn check(&self) -> Result<Checked> {
        check::points(&self.model, &self.design()?)
    }

    /// How the first point is split into submodels and tasks.
    pub fn plan(&self) -> Result<Plan> {
        plan::of(&*self.request()?)
    }

    /// The [`plan`](Self::plan) as TOML with comments, to be changed and given to
    /// [`with_plan`](Self::with_plan).
    pub fn plan_file(&self) -> Result<String> {
        plan::as_file(&*self.request()?)
    }

    /// A self-contained HTML page with the graphs of the [`plan`](Self::plan) drawn.
    pub fn plan_report(&self, wording: &Wording) -> Result<String> {
        Ok(report::of_plan(&*self.request()?, &wording.apply(self.plan()?), wording))
    }

    /// The net of the first point as a Graphviz drawing.
    pub fn to_dot(&self) -> Result<String> {
        self.describe(convert::to_dot)
    }

    /// The net of the first point as a LaTeX document of tables.
    pub fn to_latex(&self) -> Result<String> {
        self.describe(convert::to_latex)
    }

    pub(crate) fn request(&self) -> Result<Arc<Request>> {
        Ok(self.validated()?.request.clone())
    }

    fn change(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        Self { validated: OnceLock::new(), ..self }
    }

    fn assign(
        self,
        parameter: &str,
        values: Option<String>,
        list: fn(&mut Variation) -> &mut Vec<String>,
    ) -> Self {
        let mistake = match (Term::name(parameter), values) {
            (Some(name), Some(values)) => {
                let assignment = format!("{name}={values}");
                return self.change(|this| list(&mut this.variation).push(assignment));
            }
            (None, _) => format!("the model has no parameter {parameter:?}"),
            (_, None) => format!("a value given for `{parameter}` is not a number"),
        };
        self.change(|this| this.mistake = this.mistake.take().or(Some(Error::mistake(mistake))))
    }

    fn design(&self) -> Result<Design> {
        match &self.mistake {
            Some(mistake) => Err(mistake.clone()),
            None => Ok(Design::new(self.model.parsed(), &self.variation)?),
        }
    }

    fn describe(&self, write: fn(&Net) -> String) -> Result<String> {
        let net = self.model.parsed().flatten(&self.design()?.point(0))?;
        Ok(with_stack(|| write(&net))?)
    }

    fn validated(&self) -> Result<&CheckedRequest> {
        let validate = || {
            let design = self.design()?;
            let state = self.settings.initial_state.as_ref();
            let warnings = check::first_point(&self.model, &design, state)?;
            let mut request = Request::default();
            request.sources = self.model.sources().clone();
            self.plan_file.iter().for_each(|(name, text)| request.sources.set_plan(name, text));
            (request.variation, request.settings) = (self.variation.clone(), self.settings.clone());
            Ok(CheckedRequest { request: Arc::new(request), warnings, points: design.len() })
        };
        self.validated.get_or_init(validate).as_ref().map_err(Error::clone)
    }
}

/// A value in the model language, with every digit. The language cannot write NaN.
fn literal(value: &Value) -> Option<String> {
    fn has_nan(value: &Value) -> bool {
        match value {
            Value::Number(number) => number.is_nan(),
            Value::List(items) => items.iter().any(has_nan),
        }
    }
    (!has_nan(value)).then(|| digits::parameter(value, digits::exact))
}
