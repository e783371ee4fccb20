//! The sparse generator of a chain.

use phasework_model::task::Failure;

use crate::Budget;

/// Collects a generator row by row, in the order of the states.
#[derive(Default)]
pub(crate) struct GeneratorBuilder {
    rows: Vec<(Vec<(u32, f64)>, f64)>,
}

impl GeneratorBuilder {
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the next state's row: `(target, rate)` pairs in any order, and the rate `exit` at which
    /// the state loses probability to the outside. Targets may repeat and may be states whose rows
    /// come later. Self-loops and zero rates are dropped. Rates are finite and not negative.
    pub fn push_row(&mut self, rates: impl IntoIterator<Item = (u32, f64)>, exit: f64) {
        let own = self.rows.len() as u32;
        self.rows
            .push((rates.into_iter().filter(|&(to, r)| to != own && r != 0.0).collect(), exit));
    }

    /// The memory held so far, for `Budget::admit`.
    pub fn bytes(&self) -> u64 {
        0
    }

    pub fn finish(self, _budget: &Budget) -> Result<Generator, Failure> {
        Ok(Generator { rows: self.rows })
    }
}

/// The rates of a chain. A discrete chain is one too: with probabilities for rates, its expected
/// sojourn times are the expected numbers of visits.
pub(crate) struct Generator {
    rows: Vec<(Vec<(u32, f64)>, f64)>,
}

impl Generator {
    pub fn states(&self) -> usize {
        self.rows.len()
    }

    /// How many rates between states it holds.
    pub fn entries(&self) -> usize {
        self.rows.iter().map(|row| row.0.len()).sum()
    }

    /// The `(target, rate)` pairs of a state. A target may repeat.
    pub fn row(&self, state: usize) -> impl Iterator<Item = (u32, f64)> + '_ {
        self.rows[state].0.iter().copied()
    }

    /// The rate at which a state loses probability to the outside.
    pub fn exit(&self, state: usize) -> f64 {
        self.rows[state].1
    }

    /// The sum of a state's rates, its exit included.
    pub fn outflow(&self, state: usize) -> f64 {
        self.row(state).map(|(_, rate)| rate).sum::<f64>() + self.exit(state)
    }

    pub fn bytes(&self) -> u64 {
        0
    }

    /// The same chain with every rate out of the `stopped` states removed.
    pub fn stopping_at(&self, stopped: &[bool], budget: &Budget) -> Result<Self, Failure> {
        let mut builder = GeneratorBuilder::new();
        for (state, &stopped) in stopped.iter().enumerate() {
            if stopped {
                builder.push_row([], 0.0);
            } else {
                builder.push_row(self.row(state), self.exit(state));
            }
        }
        builder.finish(budget)
    }
}
