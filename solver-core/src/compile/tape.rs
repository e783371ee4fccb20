//! Evaluation of a deep or heavily shared expression: every node once, operands first.
//!
//! Expressions have no effects, so computing a branch that is not chosen changes no value.

use std::cell::RefCell;

use phasework_model::expr::{Exprs, Node};
use phasework_model::ids::ExprId;

use super::Compiled;

thread_local! {
    static VALUES: RefCell<Vec<f64>> = const { RefCell::new(Vec::new()) };
}

/// `nodes` are all that the last of them reaches, in order.
pub(super) fn compile(exprs: &Exprs, nodes: &[ExprId]) -> Compiled {
    let renumbered = |id: &ExprId| {
        let mut node = exprs[*id].clone();
        for operand in node.operands_mut() {
            *operand = ExprId::new(nodes.partition_point(|id| id < operand));
        }
        node
    };
    let tape: Box<[Node]> = nodes.iter().map(renumbered).collect();
    Compiled::closure(move |marking| {
        VALUES.with_borrow_mut(|values| {
            values.clear();
            for node in &tape {
                let value = match node {
                    Node::Place(place) => f64::from(marking[place.index()]),
                    _ => node.apply(|operand| values[operand.index()]).unwrap_or(f64::NAN),
                };
                values.push(value);
            }
            values[tape.len() - 1]
        })
    })
}
