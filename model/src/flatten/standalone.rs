//! Values at top level that a study or a call needs, found without flattening the rest.

use super::scope::Scope;
use super::value::{Meaning, Outcome};
use super::{Flattener, Purpose, with_flattener};
use crate::design::no_parameter;
use crate::diagnostics::Problem;
use crate::expr::Node;
use crate::model::Model;
use crate::results::Value;
use crate::source::Span;
use crate::syntax::ast::{Expr, ExprKind, Values};

/// What was asked for, and the parameters that were read to find it.
type Found<T> = Result<(T, Vec<String>), Vec<Problem>>;

fn find<'a, T: Send>(
    model: &'a Model,
    set: &'a [(String, Value)],
    work: impl FnOnce(&mut Flattener<'a>) -> Outcome<T> + Send,
) -> Found<T> {
    let (found, problems) = with_flattener(model, set, Purpose::Solve, |flattener| {
        let outcome = work(flattener);
        let read = flattener.pool.params.iter().map(|param| param.name.clone()).collect();
        Some((flattener.settle(outcome)?, read))
    });
    found.ok_or(problems)
}

pub(crate) fn setting(model: &Model, set: &[(String, Value)], expr: &Expr) -> Found<Value> {
    find(model, set, |flattener| {
        let meaning = flattener.evaluate(expr, &Scope::top_level())?;
        flattener.plain_value(meaning, expr.span)
    })
}

pub(crate) fn sweep(model: &Model, set: &[(String, Value)], values: &Values) -> Found<Vec<Value>> {
    find(model, set, |flattener| flattener.axis(values))
}

pub(crate) fn measure_name(model: &Model, set: &[(String, Value)], path: &Expr) -> Found<String> {
    find(model, set, |flattener| flattener.objective(path))
}

impl<'a> Flattener<'a> {
    fn plain_value(&mut self, meaning: Meaning, span: Span) -> Outcome<Value> {
        if let Some(items) = self.elements(&meaning, span)? {
            if self.pending >= crate::limits::NESTING {
                return Err(
                    self.abandon(span, "these lists are nested deeper than the limit".into())
                );
            }
            let values = items
                .into_iter()
                .map(|item| self.deeper(span, |this| this.plain_value(item, span)));
            return Ok(Value::List(values.collect::<Outcome<_>>()?));
        }
        let id = self.as_number(meaning, span)?;
        let message = match self.pool.value(id) {
            Some(value) if !value.is_nan() => return Ok(Value::Number(value)),
            Some(_) => "this value is not a number",
            None => "this value cannot depend on the marking or a measure",
        };
        Err(self.report(Problem::new(span, message)))
    }

    fn axis(&mut self, values: &'a Values) -> Outcome<Vec<Value>> {
        let (span, scope) = (values.span(), Scope::top_level());
        let axis: Vec<Value> = match values {
            Values::Range { .. } => {
                self.keys(values, &scope)?.into_iter().map(Value::Number).collect()
            }
            Values::List(_) => {
                let items = self.items(values, &scope)?.into_iter();
                items.map(|item| self.plain_value(item, span)).collect::<Outcome<_>>()?
            }
        };
        if axis.is_empty() {
            let problem = Problem::new(span, "there are no values here");
            return Err(self.report(problem.help("a range that falls needs a negative `step`")));
        }
        // `0.9..0.99` is a forgotten step, never a way to write 0.9.
        if let (Values::Range { to, step: None, .. }, [Value::Number(only)]) = (values, &axis[..])
            && matches!(to.kind, ExprKind::Number(end) if end > *only)
        {
            let problem = Problem::new(span, "in steps of 1, this range has only its first value");
            return Err(self.report(problem.help("give it a step, as in `0.9..1 step 0.01`")));
        }
        Ok(axis)
    }

    fn objective(&mut self, path: &'a Expr) -> Outcome<String> {
        let meaning = self.evaluate(path, &Scope::top_level())?;
        if let Meaning::Number(id) = meaning
            && let Node::Measure(measure) = self.pool.exprs[id]
        {
            return Ok(self.net.measures[measure.index()].name.clone());
        }
        Err(self.refuse(&meaning, "a measure", path.span))
    }

    pub(super) fn check_studies(&mut self) {
        let parameters = self.model.parameters();
        for study in self.model.studies() {
            for (name, values) in &study.axes {
                if !parameters.contains(&name.text.as_str())
                    && !self.model.skipped.contains(&name.text)
                {
                    self.report(Problem {
                        span: Some(name.span),
                        ..no_parameter(self.model, &name.text)
                    });
                }
                let outcome = self.axis(values);
                self.settle(outcome);
            }
            if let Some((path, _)) = &study.objective {
                let outcome = self.objective(path);
                self.settle(outcome);
            }
        }
    }
}
