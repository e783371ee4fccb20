//! A start that is drawn from a distribution of markings, of which the rare ones get retrials.

use indexmap::IndexMap;
use rand::RngExt;

use super::{Splitting, Stop};
use crate::method::job::MarkingDistribution;
use crate::simulation::rare::trial::Trial;

/// The class of a trial whose marking has yet to be drawn.
pub(super) const UNDRAWN: u64 = u64::MAX;

/// The markings of one class.
pub(super) struct StartingClass {
    class: u64,
    /// With the running sums of their probabilities.
    markings: MarkingDistribution,
}

impl StartingClass {
    fn probability(&self) -> f64 {
        self.markings.last().map_or(0.0, |(_, sum)| *sum)
    }

    fn quantile(&self, part: f64) -> &[u32] {
        let ticket = part * self.probability();
        let row = self.markings.partition_point(|(_, sum)| *sum <= ticket);
        &self.markings[row.min(self.markings.len() - 1)].0
    }
}

impl Splitting<'_> {
    /// Replaces the initial marking, unless there are no `rows`.
    pub fn starting_in(mut self, rows: &MarkingDistribution) -> Self {
        let total: f64 = rows.iter().map(|(_, probability)| probability).sum();
        let mut classes: IndexMap<u64, StartingClass> = IndexMap::new();
        for (marking, probability) in rows {
            let class = self.graph.class_of(marking);
            let own = classes.entry(class).or_insert(StartingClass { class, markings: Vec::new() });
            own.markings.push((marking.clone(), own.probability() + probability / total));
        }
        self.starts = classes.into_values().collect();
        self
    }

    pub(super) fn draw_start(&mut self, trial: &mut Trial) -> Result<(), Stop> {
        let starts = self.starts.clone();
        self.work += starts.len() as u64;
        self.cells.visit(&trial.standing, starts.len() as u64);
        let (mut ticket, mut drawn) = (self.random.random::<f64>(), None);
        for start in &*starts {
            let cell = self.cells.number((start.class, 0));
            let (factor, odds) = (self.cells.factor(cell, &trial.standing), start.probability());
            self.cells.flow(trial.standing.cell, cell, odds);
            self.give_birth(trial, (cell, factor), odds, |graph, retrial, part| {
                retrial.node = graph.node(start.quantile(part))?;
                Ok(())
            })?;
            if ticket >= 0.0 {
                drawn = Some((start, cell, factor));
            }
            ticket -= odds;
        }
        if let Some((start, cell, factor)) = drawn {
            (trial.standing.cell, trial.standing.factor) = (cell, factor);
            trial.node = self.graph.node(start.quantile(self.random.random()))?;
        }
        Ok(())
    }
}
