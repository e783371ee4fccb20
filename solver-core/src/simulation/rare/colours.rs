//! Tells which places play the same part in a net, by colour refinement (Weisfeiler and Leman 1968).
//!
//! Numbers count only by their order of magnitude, so parts that are merely alike get one colour.
//! Colours guide the sampling and nothing else: a wrong match costs variance, and causes no bias.

use phasework_model::expr::Node;
use phasework_model::ids::ExprId;
use phasework_model::net::{Submodel, Timing, Transition};

use crate::statistics::split_mix;

const ROUNDS: usize = 4;

/// Whole numbers up to this are counts, which are never rounded.
const LARGEST_COUNT: f64 = 16.0;

#[inline]
pub(super) fn mix(a: u64, b: u64) -> u64 {
    split_mix(a, b & (u64::MAX >> 1))
}

/// What an operand's hash is multiplied by. The operands of a fold may come in any order.
pub(super) fn position_factor(node: &Node, position: usize) -> u64 {
    if matches!(node, Node::Fold(..)) { 1 } else { mix(0, position as u64) | 1 }
}

pub(super) struct Colours {
    pub places: Vec<u64>,
    pub exprs: Vec<u64>,
}

/// The expressions that decide what happens in a marking.
pub(super) fn roots(model: &Submodel, observed: Option<ExprId>) -> Vec<ExprId> {
    let mut roots: Vec<ExprId> = model.transitions.iter().flat_map(Transition::exprs).collect();
    roots.extend(observed);
    roots.retain(|id| model.exprs.as_constant(*id).is_none());
    roots.sort_unstable();
    roots.dedup();
    roots
}

impl Colours {
    /// Numbers within a factor of about `ratio` are alike. With `roots`, a place's part includes
    /// where those expressions read it.
    pub fn new(model: &Submodel, initial: &[u32], ratio: f64, roots: Option<&[ExprId]>) -> Self {
        let magnitude = |x: f64| ((libm::log(x.abs()) / libm::log(ratio)).round() + 0.0).to_bits();
        let values = values_in(model, initial);
        let mut colours = Self {
            places: initial.iter().map(|tokens| mix(1, u64::from(*tokens))).collect(),
            exprs: vec![0; values.len()],
        };
        for _ in 0..ROUNDS {
            if roots.is_some() {
                colours.colour_exprs(model, magnitude);
            }
            let of = |id: ExprId| match values[id.index()] {
                x if x.is_nan() => colours.exprs[id.index()],
                x => mix(colours.exprs[id.index()], magnitude(x)),
            };
            let mut places: Vec<u64> = colours.places.iter().map(|it| mix(*it, 2)).collect();
            // Where each expression stands: in which transitions, and under which operators.
            let mut uses = vec![0_u64; values.len()];
            for transition in &model.transitions {
                let colour = colours.of_transition(transition, roots.is_some(), of);
                let outputs = transition.cases.iter().flat_map(|case| {
                    case.arcs().map(|arc| (arc.place, case.probability.map_or(1, of)))
                });
                for (place, role) in transition.inputs.iter().map(|it| (it.place, 0)).chain(outputs)
                {
                    add(&mut places[place.index()], mix(colour, role));
                }
                transition.exprs().iter().for_each(|id| add(&mut uses[id.index()], colour));
            }
            if let Some(roots) = roots {
                roots.iter().for_each(|id| add(&mut uses[id.index()], 1));
                colours.pass_down(model, uses, &mut places);
            }
            colours.places = places;
        }
        colours
    }

    fn colour_exprs(&mut self, model: &Submodel, magnitude: impl Fn(f64) -> u64) {
        for (index, node) in model.exprs.nodes().iter().enumerate() {
            let mut colour = match node {
                Node::Const(number) => match number.get() {
                    x if x.fract() == 0.0 && x.abs() <= LARGEST_COUNT => mix(3, x.to_bits()),
                    x => mix(4, magnitude(x)),
                },
                Node::Place(place) => self.places[place.index()],
                Node::Unary(op, _) => mix(5, *op as u64),
                Node::Binary(op, _) => mix(6, *op as u64),
                Node::Fold(op, _) => mix(7, *op as u64),
                _ => 8,
            };
            for (position, id) in node.operands().iter().enumerate() {
                let threshold = model.exprs.as_constant(*id).filter(|_| node.is_condition());
                let operand = mix(self.exprs[id.index()], threshold.map_or(0, f64::to_bits));
                add(&mut colour, operand.wrapping_mul(position_factor(node, position)));
            }
            self.exprs[index] = mix(colour, 9);
        }
    }

    fn of_transition(
        &self,
        transition: &Transition,
        with_guard: bool,
        of: impl Fn(ExprId) -> u64,
    ) -> u64 {
        let kind = match transition.timing {
            Timing::Rate { .. } => 10,
            Timing::Immediate { .. } => 11,
            Timing::Timer { .. } => 12,
        };
        let mut colour = transition.timing.exprs().into_iter().map(&of).fold(kind, mix);
        if with_guard {
            colour = mix(colour, self.exprs[transition.guard.index()]);
        }
        for arc in &transition.inputs {
            add(&mut colour, mix(self.places[arc.place.index()], 13));
        }
        for case in &transition.cases {
            for arc in case.arcs() {
                let odds = case.probability.map_or(14, &of);
                add(&mut colour, mix(self.places[arc.place.index()], odds));
            }
        }
        mix(colour, 15)
    }

    fn pass_down(&self, model: &Submodel, mut uses: Vec<u64>, places: &mut [u64]) {
        for (index, node) in model.exprs.nodes().iter().enumerate().rev() {
            if uses[index] == 0 {
                continue;
            }
            let context = mix(uses[index], self.exprs[index]);
            if let Node::Place(place) = node {
                add(&mut places[place.index()], context);
            }
            for (position, id) in node.operands().iter().enumerate() {
                add(&mut uses[id.index()], context.wrapping_mul(position_factor(node, position)));
            }
        }
    }
}

fn add(sum: &mut u64, term: u64) {
    *sum = sum.wrapping_add(term);
}

/// Of every expression, where each place has its initial tokens and at least one.
fn values_in(model: &Submodel, initial: &[u32]) -> Vec<f64> {
    let mut values: Vec<f64> = Vec::with_capacity(model.exprs.nodes().len());
    for node in model.exprs.nodes() {
        values.push(match node {
            Node::Place(place) => initial[place.index()].max(1).into(),
            _ => node.apply(|id| values[id.index()]).unwrap_or(f64::NAN),
        });
    }
    values
}
