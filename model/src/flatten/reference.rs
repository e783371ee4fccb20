//! Members and elements, and taking a meaning as a number, a place or a transition.

use std::rc::Rc;

use super::Flattener;
use super::scope::Scope;
use super::value::{Array, Fault, Meaning, Outcome, gather, shown};
use crate::diagnostics::{Problem, listed};
use crate::expr::{Binary, Fold, Node, Unary, selected};
use crate::ids::{ExprId, PlaceId};
use crate::source::Span;
use crate::syntax::ast::{Expr, Name};

const STATES: [&str; 3] = ["up", "failed", "degraded"];

impl<'a> Flattener<'a> {
    /// The text at `span`, for a message.
    pub(super) fn written(&self, span: Span) -> &'a str {
        let file = self.model.sources.files.get(span.file as usize);
        let text = file.and_then(|file| file.text.get(span.start as usize..span.end as usize));
        text.filter(|text| text.len() <= 80 && !text.contains('\n')).unwrap_or("this")
    }

    fn mismatch(&self, found: &Meaning, wanted: &str, span: Span) -> Problem {
        let kind = match found {
            Meaning::Number(id) => match self.pool.exprs[*id] {
                Node::Place(place) if self.phase_timers.contains_key(&place) => "a phase",
                Node::Place(_) => "a place",
                Node::Param(_) => "a parameter",
                Node::Measure(_) => "a measure",
                _ => found.kind(),
            },
            _ => found.kind(),
        };
        let text = self.written(span);
        let problem = Problem::new(span, format!("`{text}` is {kind}, not {wanted}"));
        match found {
            Meaning::List(_) | Meaning::Array(_) => {
                problem.help(format!("pick one element, as in `{text}[1]`, or fold it with `sum`"))
            }
            Meaning::Function(_) => {
                problem.help(format!("read `{text}.up`, `{text}.failed` or `{text}.degraded`"))
            }
            Meaning::Instance(id) => {
                problem.help(format!("its members are {}", listed(self.member_names(*id))))
            }
            Meaning::Transition(_) if self.model.parameters().contains(&text) => {
                problem.help("here it hides the parameter of that name: rename one of them")
            }
            _ => problem,
        }
    }

    pub(super) fn refuse(&mut self, found: &Meaning, wanted: &str, span: Span) -> Fault {
        self.report(self.mismatch(found, wanted, span))
    }

    pub(super) fn as_number(&mut self, meaning: Meaning, span: Span) -> Outcome<ExprId> {
        match meaning {
            Meaning::Number(id) => Ok(id),
            Meaning::Choice(_, options) if !options.is_empty() => {
                let odd = options.iter().find(|option| !matches!(option, Meaning::Number(_)));
                Err(self.refuse(odd.unwrap_or(&options[0]), "a number", span))
            }
            other => Err(self.refuse(&other, "a number", span)),
        }
    }

    pub(super) fn as_place(&mut self, meaning: Meaning, span: Span) -> Outcome<PlaceId> {
        let Meaning::Number(mut id) = meaning else {
            return Err(self.refuse(&meaning, "a place", span));
        };
        while let Node::If([condition, then, otherwise]) = self.pool.exprs[id]
            && let Some(holds) = self.pool.truth(condition)
        {
            self.pool.pin(condition);
            id = if holds { then } else { otherwise };
        }
        match self.pool.exprs[id] {
            Node::Place(place) => Ok(place),
            Node::If(_) | Node::Select(_) if self.pool.facts(id).reads_marking => {
                let problem =
                    Problem::new(span, "the marking or a measure cannot pick a place to change");
                Err(self.report(problem.help("write a transition for each place, with a `when`")))
            }
            _ => Err(self.refuse(&meaning, "a place", span)),
        }
    }

    /// The transitions that `paths` name, by position among the timers. A phase stands for its own.
    pub(super) fn timers_named(
        &mut self,
        paths: &'a [Expr],
        scope: &Rc<Scope<'a>>,
    ) -> Outcome<Vec<usize>> {
        gather(self.each_named(paths, scope)?.into_iter().map(|(meaning, span)| {
            let timer = match &meaning {
                Meaning::Transition(timer) => Some(*timer),
                Meaning::Number(id) => match &self.pool.exprs[*id] {
                    Node::Place(place) => self.phase_timers.get(place).copied(),
                    _ => None,
                },
                _ => None,
            };
            timer.ok_or_else(|| self.refuse(&meaning, "a transition", span))
        }))
    }

    /// The meanings of `paths`, with each list or array standing for all its elements.
    pub(super) fn each_named(
        &mut self,
        paths: &'a [Expr],
        scope: &Rc<Scope<'a>>,
    ) -> Outcome<Vec<(Meaning, Span)>> {
        let mut all = Vec::new();
        let meanings = gather(paths.iter().map(|path| self.evaluate(path, scope)))?;
        for (meaning, path) in meanings.into_iter().zip(paths) {
            let items = self.elements(&meaning, path.span)?.unwrap_or_else(|| vec![meaning]);
            all.extend(items.into_iter().map(|item| (item, path.span)));
        }
        Ok(all)
    }

    /// `None` for what is no list or array.
    pub(super) fn elements(
        &mut self,
        meaning: &Meaning,
        span: Span,
    ) -> Outcome<Option<Vec<Meaning>>> {
        let items = match meaning {
            Meaning::List(items) => items.to_vec(),
            Meaning::Array(array) => gather(array.slots().map(|slot| self.force(slot, span)))?,
            _ => return Ok(None),
        };
        self.spend(items.len(), span)?;
        Ok(Some(items))
    }

    pub(super) fn choice(&mut self, position: ExprId, options: Vec<Meaning>) -> Meaning {
        let numbers = options.iter().map(|option| match option {
            Meaning::Number(id) => Some(*id),
            _ => None,
        });
        match std::iter::once(Some(position)).chain(numbers).collect() {
            Some(operands) => Meaning::Number(self.pool.add(Node::Select(operands))),
            None => Meaning::Choice(position, options.into()),
        }
    }

    fn within_choice(
        &mut self,
        position: ExprId,
        options: &[Meaning],
        span: Span,
        select: impl Fn(&mut Self, Meaning) -> Outcome<Meaning>,
    ) -> Outcome<Meaning> {
        let selected =
            options.iter().map(|option| self.deeper(span, |this| select(this, option.clone())));
        let selected = selected.collect::<Outcome<_>>()?;
        Ok(self.choice(position, selected))
    }

    pub(super) fn member(
        &mut self,
        whole: Meaning,
        whole_span: Span,
        name: &Name,
    ) -> Outcome<Meaning> {
        let Name { text, span } = name;
        let known: Vec<&str> = match whole {
            Meaning::Instance(id) => {
                let argument = || self.slot_named(&self.instances[id].arguments, text);
                match self.member_slot(id, text).or_else(argument) {
                    Some(slot) => return self.force(slot, *span),
                    None if self.reported.contains(span) || self.model.skipped.contains(text) => {
                        return Err(Fault::Reported);
                    }
                    None => self.member_names(id).collect(),
                }
            }
            Meaning::Function(up) => match text.as_str() {
                "up" => return self.force(up, *span),
                "degraded" => return self.force(up + 1, *span),
                "failed" => {
                    let up = self.force(up, *span)?;
                    let up = self.as_number(up, *span)?;
                    return Ok(Meaning::Number(self.pool.add(Node::Unary(Unary::Not, up))));
                }
                _ => STATES.to_vec(),
            },
            Meaning::Choice(position, options) => {
                let select = |this: &mut Self, option| this.member(option, whole_span, name);
                return self.within_choice(position, &options, *span, select);
            }
            other => return Err(self.refuse(&other, "something with members", whole_span)),
        };
        let message = format!("`{}` has no member `{text}`", self.written(whole_span));
        let help = format!("its members are {}", listed(known.iter().copied()));
        Err(self.report(Problem::new(*span, message).help(help).suggest(text, known)))
    }

    pub(super) fn element(
        &mut self,
        whole: Meaning,
        whole_span: Span,
        key: ExprId,
        span: Span,
    ) -> Outcome<Meaning> {
        let ends = match (&whole, self.pool.value(key)) {
            (Meaning::Choice(position, options), _) => {
                let select = |this: &mut Self, option| this.element(option, whole_span, key, span);
                return self.within_choice(*position, options, span, select);
            }
            (Meaning::List(_) | Meaning::Array(_), None) => {
                let options = self.elements(&whole, span)?.unwrap_or_default();
                let position = match &whole {
                    Meaning::Array(array) => self.position_in(array, key),
                    _ => key,
                };
                return Ok(self.choice(position, options));
            }
            (Meaning::List(items), Some(value)) => {
                self.pool.pin(key);
                if let Some(position) = selected(value, items.len()) {
                    return Ok(items[position].clone());
                }
                (!items.is_empty()).then_some((1.0, items.len() as f64))
            }
            (Meaning::Array(array), Some(value)) => {
                self.pool.pin(key);
                if let Some(position) = array.position(value) {
                    return self.force(array.first + position, whole_span);
                }
                self.spend(array.keys.len() / 16, span)?;
                array.keys.first().copied().zip(array.keys.last().copied())
            }
            _ => return Err(self.refuse(&whole, "a list or an array", whole_span)),
        };
        let value = shown(self.pool.value(key).unwrap_or(f64::NAN));
        let message = format!("`{}` has no element {value}", self.written(whole_span));
        let help = ends.map_or("it is empty".into(), |(first, last)| {
            format!("its indices run from {} to {}", shown(first), shown(last))
        });
        Err(Fault::OutOfRange(Rc::new(Problem::new(span, message).help(help))))
    }

    /// The position from 1 of the element whose index is `key`, and no position if there is none.
    fn position_in(&mut self, array: &Array, key: ExprId) -> ExprId {
        let first = array.keys.first().copied().unwrap_or(1.0);
        let in_a_row = array.keys.windows(2).all(|pair| pair[1] == pair[0] + 1.0);
        if in_a_row && first.fract() == 0.0 {
            let shift = self.pool.constant(1.0 - first);
            return if first == 1.0 { key } else { self.pool.fold(Fold::Sum, vec![key, shift]) };
        }
        let terms = array.keys.iter().enumerate().map(|(position, known)| {
            let [known, position] = [*known, position as f64 + 1.0].map(|x| self.pool.constant(x));
            let matches = self.pool.add(Node::Binary(Binary::Equal, [key, known]));
            self.pool.fold(Fold::Product, vec![matches, position])
        });
        let terms = terms.collect();
        self.pool.fold(Fold::Sum, terms)
    }
}
