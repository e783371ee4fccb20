//! Which way an expression can move while each place moves only in given directions.

use std::ops::BitOr;

use phasework_model::expr::{Binary, Exprs, Fold, Node, Unary};
use phasework_model::ids::ExprId;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Direction {
    pub may_rise: bool,
    pub may_fall: bool,
}

impl Direction {
    pub const STEADY: Self = Self { may_rise: false, may_fall: false };
    pub const ANY: Self = Self { may_rise: true, may_fall: true };

    fn reversed(self) -> Self {
        Self { may_rise: self.may_fall, may_fall: self.may_rise }
    }

    fn unknown(self) -> Self {
        if self == Self::STEADY { self } else { Self::ANY }
    }
}

impl BitOr for Direction {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self {
            may_rise: self.may_rise || other.may_rise,
            may_fall: self.may_fall || other.may_fall,
        }
    }
}

/// For each expression of a pool: the direction of its value, and whether that is never negative.
pub(super) struct Monotonicity(Vec<(Direction, bool)>);

impl Monotonicity {
    pub fn new(exprs: &Exprs, of_place: impl Fn(usize) -> Direction) -> Self {
        let mut known = Self(Vec::with_capacity(exprs.nodes().len()));
        for node in exprs.nodes() {
            let facts = match node {
                Node::Place(place) => (of_place(place.index()), true),
                Node::Const(number) => (Direction::STEADY, number.get() >= 0.0),
                _ => known.of_operator(exprs, node),
            };
            known.0.push(facts);
        }
        known
    }

    pub fn of_value(&self, id: ExprId) -> Direction {
        self.0[id.index()].0
    }

    /// Of its being other than 0.
    pub fn of_truth(&self, id: ExprId) -> Direction {
        let (direction, is_nonnegative) = self.0[id.index()];
        if is_nonnegative { direction } else { direction.unknown() }
    }

    fn of_operator(&self, exprs: &Exprs, node: &Node) -> (Direction, bool) {
        let (value, truth) = (|id: &ExprId| self.of_value(*id), |id: &ExprId| self.of_truth(*id));
        let joint =
            |ids: &[ExprId]| ids.iter().map(value).fold(Direction::STEADY, Direction::bitor);
        let are_nonnegative = |ids: &[ExprId]| ids.iter().all(|id| self.0[id.index()].1);
        let is_zero = |id: &ExprId| exprs.as_constant(*id) == Some(0.0);
        let all = node.operands();
        match node {
            Node::Unary(Unary::Not, x) => (truth(x).reversed(), true),
            Node::Unary(Unary::Negate, x) => (value(x).reversed(), false),
            Node::Unary(Unary::Floor | Unary::Ceil, _)
            | Node::Fold(Fold::Sum | Fold::Min | Fold::Max, _) => {
                (joint(all), are_nonnegative(all))
            }
            Node::Fold(Fold::Product, _) if are_nonnegative(all) => (joint(all), true),
            Node::Fold(Fold::All | Fold::Any, _) => {
                (all.iter().map(truth).fold(Direction::STEADY, Direction::bitor), true)
            }
            Node::Binary(Binary::Subtract, [x, y]) => (value(x) | value(y).reversed(), false),
            Node::Binary(Binary::Greater | Binary::GreaterOrEqual, [x, y])
            | Node::Binary(Binary::Less | Binary::LessOrEqual, [y, x]) => {
                (value(x) | value(y).reversed(), true)
            }
            Node::Binary(Binary::Equal, [x, y]) if is_zero(y) => (truth(x).reversed(), true),
            Node::Binary(Binary::NotEqual, [x, y]) if is_zero(y) => (truth(x), true),
            Node::If([condition, branches @ ..]) if value(condition) == Direction::STEADY => {
                (joint(branches), are_nonnegative(branches))
            }
            _ => (joint(all).unknown(), node.is_condition()),
        }
    }
}
