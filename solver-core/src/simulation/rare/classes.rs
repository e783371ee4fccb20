//! Sorts markings into classes that are about equally near to a rare event.
//!
//! A class is a hash of how many places of each colour hold how many tokens, and of how those are
//! arranged under the net's expressions. Exchanging two parts that are alike leaves it as it is.

use hashbrown::HashSet;
use phasework_model::expr::Node;
use phasework_model::ids::ExprId;
use phasework_model::net::Submodel;
use serde::{Deserialize, Serialize};

use super::colours::{Colours, mix, position_factor, roots};

/// Expressions whose places have more ancestors than this in all are left out of the hash.
const MOST_ANCESTORS: usize = 1 << 22;

/// Each has fewer classes than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Resolution {
    /// Parts are alike if they have the same position in the expressions, and similar rates.
    Fine,
    /// Positions and rates are counted apart, and counters of the calendar not at all.
    Medium,
    /// Only rates count.
    Coarse,
}

#[derive(Clone, Default)]
struct Term {
    colour: u64,
    /// Each with the factor that it gives to this operand.
    parents: Vec<(u32, u64)>,
    is_root: bool,
}

/// The sum of a term's operands, and the hash that its parents have of it.
#[derive(Clone, Copy, Default)]
struct Hashed {
    sum: u64,
    hash: u64,
}

pub(super) struct Classes {
    /// `None` for a place that does not count.
    colours: Vec<Option<u64>>,
    /// For each expression.
    terms: Vec<Term>,
    /// For each place, its own expression and all above it, ascending.
    ancestors: Vec<Vec<u32>>,
    marking: Vec<u32>,
    hashed: Vec<Hashed>,
    class: u64,
}

impl Classes {
    /// `is_counter` marks the places that a calendar alone changes.
    pub fn new(
        model: &Submodel,
        initial: &[u32],
        observed: Option<ExprId>,
        is_counter: &[bool],
        resolution: Resolution,
    ) -> Self {
        let roots = roots(model, observed);
        let by_rates = || Colours::new(model, initial, 16.0, None).places;
        let (places, arranged) = match resolution {
            Resolution::Fine => {
                let colours = Colours::new(model, initial, 4.0, Some(&roots));
                (colours.places, Some(colours.exprs))
            }
            Resolution::Medium => {
                (by_rates(), Some(Colours::new(model, initial, f64::MAX, Some(&roots)).exprs))
            }
            Resolution::Coarse => (by_rates(), None),
        };
        let counts = |place: usize| resolution == Resolution::Fine || !is_counter[place];
        let colours = places.iter().enumerate().map(|(place, it)| counts(place).then_some(*it));
        let mut classes = Self {
            colours: colours.collect(),
            terms: Vec::new(),
            ancestors: vec![Vec::new(); initial.len()],
            marking: vec![0; initial.len()],
            hashed: vec![Hashed::default(); model.exprs.nodes().len()],
            class: 0,
        };
        if let Some(colours) = arranged {
            classes.arrange(model, &roots, &colours);
        }
        classes
    }

    fn arrange(&mut self, model: &Submodel, roots: &[ExprId], colours: &[u64]) {
        self.terms = colours.iter().map(|&colour| Term { colour, ..Term::default() }).collect();
        roots.iter().for_each(|id| self.terms[id.index()].is_root = true);
        let read = model.exprs.reachable(roots.iter().copied());
        for id in &read {
            let node = &model.exprs[*id];
            for (position, operand) in node.operands().iter().enumerate() {
                self.terms[operand.index()].parents.push((id.0, position_factor(node, position)));
            }
        }
        let mut size = 0;
        for id in &read {
            let Node::Place(place) = model.exprs[*id] else { continue };
            let (mut seen, mut above) = (HashSet::new(), vec![id.0]);
            let mut next = 0;
            while let Some(&term) = above.get(next) {
                let parents = self.terms[term as usize].parents.iter().map(|it| it.0);
                above.extend(parents.filter(|parent| seen.insert(*parent)));
                next += 1;
            }
            size += above.len();
            if size > MOST_ANCESTORS {
                return self.ancestors.fill(Vec::new());
            }
            above.sort_unstable();
            self.ancestors[place.index()] = above;
        }
    }

    /// The class of a marking that differs from the last one only in some of `places`.
    pub fn of(&mut self, marking: &[u32], places: impl Iterator<Item = usize>) -> u64 {
        for place in places {
            let before = std::mem::replace(&mut self.marking[place], marking[place]);
            if let (true, Some(colour)) = (before != marking[place], self.colours[place]) {
                let [old, new] = [before, marking[place]].map(|it| hash(colour, it.into()));
                self.class = self.class.wrapping_add(new.wrapping_sub(old));
                self.rehash(place);
            }
        }
        self.class
    }

    fn rehash(&mut self, place: usize) {
        let Some(&own) = self.ancestors[place].first() else { return };
        self.hashed[own as usize].sum = self.marking[place].into();
        for &index in &self.ancestors[place] {
            let (term, hashed) = (&self.terms[index as usize], &mut self.hashed[index as usize]);
            let new = hash(term.colour, hashed.sum);
            let change = new.wrapping_sub(std::mem::replace(&mut hashed.hash, new));
            for &(parent, factor) in &term.parents {
                let sum = &mut self.hashed[parent as usize].sum;
                *sum = sum.wrapping_add(change.wrapping_mul(factor));
            }
            if term.is_root {
                self.class = self.class.wrapping_add(change);
            }
        }
    }
}

/// It is 0 for a sum of 0, so that the empty marking needs no hashing.
#[inline]
fn hash(colour: u64, sum: u64) -> u64 {
    if sum == 0 { 0 } else { mix(colour ^ sum, 0) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state_space::tests::bound;

    #[test]
    fn a_class_tells_how_failures_are_arranged_but_not_which_parts_have_them() {
        let model = bound(
            "place down[i in 1..6]
             transition fail[i in 1..6]: none -> down[i] rate (if i <= 4 then 1e-3 else 1e-6)
             measure m = reach(any(i in 1..3: down[2 * i - 1] && down[2 * i]) by 1)",
        );
        let observed = model.queries[0].form.observed();
        let mut classes = Classes::new(&model, &[0; 6], observed, &[false; 6], Resolution::Fine);
        let mut of = |marking: [u32; 6]| classes.of(&marking, 0..6);
        let apart = of([1, 0, 1, 0, 0, 0]);
        assert_ne!(of([1, 1, 0, 0, 0, 0]), apart);
        assert_ne!(of([1, 0, 0, 0, 1, 0]), apart);
        assert_eq!(of([0, 1, 0, 1, 0, 0]), apart);
        assert_eq!(of([1, 1, 0, 0, 0, 0]), of([0, 0, 1, 1, 0, 0]));
    }
}
