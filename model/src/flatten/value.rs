//! What a name or an expression stands for while flattening.

use std::rc::Rc;

use super::scope::InstanceId;
use super::slot::SlotId;
use crate::diagnostics::Problem;
use crate::ids::ExprId;
use crate::net::same_instant;

#[derive(Clone)]
pub(super) enum Meaning {
    /// A place, too: it is the expression that reads it.
    Number(ExprId),
    List(Rc<[Meaning]>),
    Array(Rc<Array>),
    Instance(InstanceId),
    /// Its position among the flattener's timers.
    Transition(usize),
    /// The slots of its `up` and, after that, its `degraded`.
    Function(SlotId),
    /// One of several, by a position from 1 that only the marking or a measure decides.
    Choice(ExprId, Rc<[Meaning]>),
}

impl Meaning {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Number(_) => "a number",
            Self::List(_) => "a list",
            Self::Array(_) => "an array",
            Self::Instance(_) => "a part or entity",
            Self::Transition(_) => "a transition",
            Self::Function(_) => "a function",
            Self::Choice(..) => "a choice that the marking or a measure makes",
        }
    }
}

/// The elements of an indexed declaration, whose slots lie in a row.
pub(super) struct Array {
    pub keys: Vec<f64>,
    pub first: SlotId,
}

impl Array {
    pub fn position(&self, key: f64) -> Option<usize> {
        if let [first, second, ..] = self.keys[..] {
            let even = ((key - first) / (second - first)).round() as usize;
            if self.keys.get(even) == Some(&key) {
                return Some(even);
            }
        }
        // `R[0.1 + 0.2]` is `R[0.3]`.
        let exact = self.keys.iter().position(|known| *known == key);
        exact.or_else(|| self.keys.iter().position(|known| same_instant(*known, key)))
    }

    pub fn slots(&self) -> std::ops::Range<SlotId> {
        self.first..self.first + self.keys.len()
    }
}

/// Why there is no meaning. The last two are no mistakes in a branch that the parameters rule
/// out, as in `if i < n then cell[i + 1].up else 0`, so they wait to be reported.
#[derive(Clone)]
pub(super) enum Fault {
    Reported,
    OutOfRange(Rc<Problem>),
    Circular(Rc<Problem>),
}

pub(super) type Outcome<T> = Result<T, Fault>;

/// Every value, or the first fault. Unlike `collect` it goes on, so that each mistake is met.
pub(super) fn gather<T>(outcomes: impl IntoIterator<Item = Outcome<T>>) -> Outcome<Vec<T>> {
    let outcomes = outcomes.into_iter();
    let (mut values, mut first) = (Vec::with_capacity(outcomes.size_hint().0), None);
    for outcome in outcomes {
        match outcome {
            Ok(value) => values.push(value),
            Err(fault) => first = first.or(Some(fault)),
        }
    }
    first.map_or(Ok(values), Err)
}

/// A number as it stands in a name or a message.
pub(crate) fn shown(number: f64) -> String {
    match number.abs() {
        size if size != 0.0 && !(1e-7..1e21).contains(&size) => format!("{number:e}"),
        _ => format!("{}", number + 0.0),
    }
}
