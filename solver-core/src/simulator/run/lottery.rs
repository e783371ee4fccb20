//! Drawing one of many by weight, in a time that grows with the logarithm of their number.
//!
//! Every sum is made afresh from its two halves, so no error builds up however the weights change.

/// Something whose sum decides a draw.
pub(super) trait Stake: Copy {
    const NONE: Self;

    fn plus(self, other: Self) -> Self;

    /// What it adds to the weight of `total`, of which it is a part.
    fn share(self, total: Self) -> f64;
}

impl Stake for f64 {
    const NONE: Self = 0.0;

    #[inline]
    fn plus(self, other: Self) -> Self {
        self + other
    }

    #[inline]
    fn share(self, _: Self) -> f64 {
        self
    }
}

/// The weight of the immediate transitions of the highest priority among some.
#[derive(Clone, Copy)]
pub(super) struct Bid {
    pub priority: f64,
    pub weight: f64,
}

impl Stake for Bid {
    const NONE: Self = Self { priority: f64::NEG_INFINITY, weight: 0.0 };

    #[inline]
    fn plus(self, other: Self) -> Self {
        let top = Self { priority: self.priority.max(other.priority), weight: 0.0 };
        Self { weight: self.share(top) + other.share(top), ..top }
    }

    #[inline]
    fn share(self, total: Self) -> f64 {
        if self.priority == total.priority { self.weight } else { 0.0 }
    }
}

/// A complete binary tree of sums, counted from 1.
pub(super) struct Lottery<S> {
    nodes: Vec<S>,
    leaves: usize,
}

impl<S: Stake> Lottery<S> {
    pub fn new() -> Self {
        Self { nodes: Vec::new(), leaves: 0 }
    }

    pub fn reset(&mut self, leaves: usize) {
        self.leaves = leaves.next_power_of_two();
        self.nodes.clear();
        self.nodes.resize(2 * self.leaves, S::NONE);
    }

    #[inline]
    pub fn total(&self) -> S {
        self.nodes[1]
    }

    pub fn get(&self, leaf: usize) -> S {
        self.nodes[self.leaves + leaf]
    }

    #[inline]
    pub fn set(&mut self, leaf: usize, mut stake: S) {
        let mut node = self.leaves + leaf;
        while node > 1 {
            self.nodes[node] = stake;
            stake = stake.plus(self.nodes[node ^ 1]);
            node /= 2;
        }
        self.nodes[1] = stake;
    }

    /// The leaf on which `uniform`, from 0 to 1, falls. Rounding never picks one without weight.
    #[inline]
    pub fn draw(&self, uniform: f64) -> usize {
        let total = self.total();
        let mut ticket = uniform * total.share(total);
        let mut node = 1;
        while node < self.leaves {
            let (left, right) =
                (self.nodes[2 * node].share(total), self.nodes[2 * node + 1].share(total));
            let goes_right = (ticket >= left) & (right > 0.0);
            ticket -= left * f64::from(u8::from(goes_right));
            node = 2 * node + usize::from(goes_right);
        }
        node - self.leaves
    }
}
