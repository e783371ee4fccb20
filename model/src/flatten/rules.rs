//! What a number must be in each of its roles, checked wherever the parameters decide it.

use std::rc::Rc;

use super::scope::Scope;
use super::value::{Outcome, shown};
use super::{Flattener, Purpose};
use crate::diagnostics::Problem;
use crate::ids::ExprId;
use crate::source::Span;
use crate::syntax::ast::Expr;

#[derive(Clone, Copy)]
pub(super) enum Rule {
    Number,
    Finite,
    NotNegative,
    /// A fixed delay may be infinite: it never ends.
    Duration,
    Positive,
    Probability,
    Tokens,
    Stages,
    Servers,
}

impl Rule {
    fn allows(self, x: f64) -> bool {
        let whole = x >= 0.0 && x <= f64::from(u32::MAX) && (x - x.round()).abs() <= 1e-9;
        match self {
            Self::Number => !x.is_nan(),
            Self::Finite => x.is_finite(),
            Self::NotNegative => x.is_finite() && x >= 0.0,
            Self::Duration | Self::Servers => x >= 0.0,
            Self::Positive => x.is_finite() && x > 0.0,
            Self::Probability => (x - 0.5).abs() <= 0.5 + crate::net::CASE_TOLERANCE,
            Self::Tokens => whole,
            Self::Stages => whole && x > 0.5,
        }
    }

    fn wanted(self) -> &'static str {
        match self {
            Self::Number => "a number",
            Self::Finite => "a finite number",
            Self::NotNegative => "finite and not negative",
            Self::Duration | Self::Servers => "0 or more",
            Self::Positive => "finite and above 0",
            Self::Probability => "between 0 and 1",
            Self::Tokens => "a whole number from 0 to 4294967295",
            Self::Stages => "a whole number, 1 or more",
        }
    }
}

/// A value is read only where its transition's guard holds.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Strictness {
    Mistake,
    /// The guard may well never hold.
    Warning,
    /// The guard never holds.
    Unread,
}

impl<'a> Flattener<'a> {
    /// Reports a value that is wrong under these parameters. A run leaves that to its solver, so
    /// that one bad point of a study does not lose the others.
    pub(super) fn object(&mut self, problem: Problem) {
        match (self.purpose, self.strictness) {
            (Purpose::Solve, _) | (_, Strictness::Unread) => {}
            (_, Strictness::Warning) => _ = self.report(problem.warning()),
            (_, Strictness::Mistake) => _ = self.report(problem),
        }
    }

    pub(super) fn require(&mut self, id: ExprId, span: Span, role: &str, rule: Rule) {
        if let Some(value) = self.pool.value(id).filter(|value| !rule.allows(*value)) {
            let found = match value {
                _ if value.is_nan() => "not a number".into(),
                _ if value < 0.0 => format!("negative, {}", shown(value)),
                _ => shown(value),
            };
            let problem =
                Problem::new(span, format!("the {role} of `{}` is {found}", self.subject));
            self.object(problem.help(format!("it must be {}", rule.wanted())));
        }
    }

    pub(super) fn refuse_form(&mut self, id: ExprId, span: Span) -> Outcome<()> {
        if !self.pool.facts(id).reads_form {
            return Ok(());
        }
        let problem = Problem::new(span, "a form such as `prob(...)` can stand only in a measure");
        Err(self
            .report(problem.help("declare `measure NAME = ...` for it, and use that name here")))
    }

    /// A number that may read the marking.
    pub(super) fn in_role(
        &mut self,
        expr: &'a Expr,
        scope: &Rc<Scope<'a>>,
        role: &str,
        rule: Rule,
    ) -> Outcome<ExprId> {
        let id = self.number(expr, scope)?;
        self.refuse_form(id, expr.span)?;
        self.require(id, expr.span, role, rule);
        Ok(id)
    }

    /// A number that is the same in every marking.
    pub(super) fn fixed_in_role(
        &mut self,
        expr: &'a Expr,
        scope: &Rc<Scope<'a>>,
        role: &str,
        rule: Rule,
    ) -> Outcome<ExprId> {
        let id = self.in_role(expr, scope, role, rule)?;
        if !self.pool.facts(id).reads_marking {
            return Ok(id);
        }
        let message = format!("the {role} of `{}` cannot read the marking", self.subject);
        Err(self.report(Problem::new(expr.span, message).help(self.name_a_place(id))))
    }

    pub(super) fn name_a_place(&self, id: ExprId) -> String {
        let first = self.pool.exprs.places_read([id])[0];
        format!("`{}` is a place", self.net.places[first.index()].name)
    }
}
