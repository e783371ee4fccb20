//! The mean of a function of independent variables, by a decision diagram.
//!
//! Each level fixes one subnet's *atoms*, the largest parts of the function that read it alone.
//! Equal remainders are one node, so k out of n takes about k n nodes. Probabilities are only
//! multiplied and added: with v within e and p within d, `v p` is within `e (p + d) + v d`.

use hashbrown::HashMap;
use phasework_model::expr::{Exprs, Fold, Node};
use phasework_model::ids::{ExprId, ParamId};
use phasework_model::task::numeric::Share;

/// The operands that building may visit; a larger diagram is given up.
const MOST_WORK: usize = 20_000_000;

/// One subnet's atoms, and each list of values that they can take together.
pub(super) struct Variable {
    pub atoms: Vec<ExprId>,
    pub classes: Vec<Vec<f64>>,
}

pub(super) struct Diagram {
    levels: Vec<Level>,
    /// The function's value at each node after the last level.
    leaves: Vec<f64>,
}

struct Level {
    classes: usize,
    /// For each node and class, a node of the next level.
    edges: Vec<u32>,
    width: usize,
}

impl Diagram {
    /// `None` if it is too large, or the function is not finite everywhere. Under `truth`, the
    /// function is whether `root` holds.
    pub fn new(exprs: &Exprs, root: ExprId, truth: bool, variables: &[Variable]) -> Option<Self> {
        let atoms = variables.iter().flat_map(|variable| &variable.atoms);
        let numbers: HashMap<ExprId, usize> = atoms.copied().zip(0..).collect();
        let mut pool = Exprs::default();
        let mut moved = HashMap::new();
        for id in exprs.reachable([root]) {
            let mut node = exprs[id].clone();
            node.operands_mut().iter_mut().for_each(|operand| *operand = moved[operand]);
            let atom = numbers.get(&id).map(|number| Node::Param(ParamId::new(*number)));
            moved.insert(id, pool.add(atom.unwrap_or(node)));
        }
        let (mut nodes, mut levels) = (vec![moved[&root]], Vec::new());
        let (mut first_atom, mut work) = (0, 0);
        for variable in variables {
            let (mut known, mut next, mut edges) = (HashMap::new(), Vec::new(), Vec::new());
            for node in nodes {
                let below = pool.reachable([node]);
                let size: usize = below.iter().map(|id| 1 + pool[*id].operands().len()).sum();
                work += size * variable.classes.len();
                if work > MOST_WORK {
                    return None;
                }
                for values in &variable.classes {
                    let left = fix(&mut pool, &below, first_atom, values);
                    edges.push(*known.entry(left).or_insert_with(|| {
                        next.push(left);
                        next.len() as u32 - 1
                    }));
                }
            }
            levels.push(Level { classes: variable.classes.len(), edges, width: next.len() });
            (nodes, first_atom) = (next, first_atom + variable.atoms.len());
        }
        let leaves = nodes.iter().map(|id| {
            let value = pool.as_constant(*id).filter(|value| value.is_finite())?;
            Some(if truth { f64::from(value != 0.0) } else { value })
        });
        Some(Self { levels, leaves: leaves.collect::<Option<_>>()? })
    }

    /// `probabilities` are those of each variable's classes, one variable after another.
    pub fn mean(&self, mut probabilities: &[Share]) -> Share {
        let mut nodes = vec![Share { value: 1.0, ..Share::default() }];
        for level in &self.levels {
            let classes;
            (classes, probabilities) = probabilities.split_at(level.classes);
            let mut next = vec![Share::default(); level.width];
            for (node, edges) in nodes.iter().zip(level.edges.chunks(level.classes)) {
                for (class, edge) in classes.iter().zip(edges) {
                    add(&mut next[*edge as usize], times(node, class));
                }
            }
            nodes = next;
        }
        let mut mean = Share::default();
        for (node, value) in nodes.iter().zip(&self.leaves) {
            add(&mut mean, times(node, &Share { value: *value, ..Share::default() }));
        }
        mean
    }
}

pub(super) fn times(a: &Share, b: &Share) -> Share {
    let (value, sizes) = (a.value * b.value, [a.value.abs(), b.value.abs()]);
    let possible = |it: &Share| it.value != 0.0 || it.error() > 0.0;
    let underflow = if possible(a) && possible(b) { 1e-300 } else { 0.0 };
    Share {
        value,
        truncation: a.truncation * (sizes[1] + b.error())
            + b.truncation * (sizes[0] + a.rounding)
            + underflow,
        rounding: a.rounding * (sizes[1] + b.rounding)
            + b.rounding * sizes[0]
            + f64::EPSILON * value.abs(),
        endless: None,
    }
}

pub(super) fn add(sum: &mut Share, term: Share) {
    *sum += term;
    if term.value != 0.0 {
        sum.rounding += 0.5 * f64::EPSILON * sum.value.abs();
    }
}

/// What is left of the last of `nodes` when the atoms from `first_atom` on have `values`.
fn fix(pool: &mut Exprs, nodes: &[ExprId], first_atom: usize, values: &[f64]) -> ExprId {
    let mut moved: Vec<ExprId> = Vec::with_capacity(nodes.len());
    for id in nodes {
        let find = |operand: &ExprId| moved[nodes.partition_point(|it| it < operand)];
        moved.push(match &pool[*id] {
            Node::Param(atom) => match values.get(atom.index().wrapping_sub(first_atom)) {
                Some(value) => pool.constant(*value),
                None => *id,
            },
            node if node.operands().iter().all(|operand| find(operand) == *operand) => *id,
            node => {
                let mut node = node.clone();
                node.operands_mut().iter_mut().for_each(|operand| *operand = find(operand));
                gather(pool, node)
            }
        });
    }
    moved[nodes.len() - 1]
}

/// Adds a node, with the constants that begin a fold made one. Folds go from the left, so this
/// changes no rounding.
fn gather(pool: &mut Exprs, node: Node) -> ExprId {
    let Node::Fold(op @ (Fold::Sum | Fold::Product | Fold::Min | Fold::Max), operands) = &node
    else {
        return pool.add(node);
    };
    let leading = operands.iter().take_while(|id| pool.as_constant(**id).is_some()).count();
    if leading < 2 {
        return pool.add(node);
    }
    let first = pool.fold(*op, operands[..leading].iter().copied());
    pool.fold(*op, [first].into_iter().chain(operands[leading..].iter().copied()))
}
