//! What stays the same while one strand of one task is solved.

use phasework_model::task::Failure;

use super::plan::Plan;
use super::residual::Pool;
use super::shape::Shape;
use super::stay::Stay;
use super::timeline::{OccurrenceId, Timeline};
use crate::generator::Generator;
use crate::markov::Tolerance;
use crate::numeric::Assignment;

pub(super) struct Mission<'a> {
    pub assignment: Assignment<'a>,
    pub plan: Plan,
    pub generator: Generator<'a>,
    pub timeline: Timeline<'a>,
    /// For each step.
    pub tolerance: Tolerance,
}

impl<'a> Mission<'a> {
    pub fn new(
        assignment: Assignment<'a>,
        shape: Shape,
        plan: Plan,
        pool: &mut Pool,
    ) -> Result<Self, Failure> {
        // The errors of a mission's phases add up.
        let steps = if shape.phases.is_empty() { 2.0 } else { 1024.0 };
        let accuracy = assignment.accuracy;
        Ok(Self {
            generator: Generator::new(assignment.net, &plan.watched)?,
            timeline: Timeline::new(assignment.net, shape, plan.stop, pool),
            tolerance: Tolerance {
                relative: accuracy.tolerance / steps,
                absolute: accuracy.cutoff,
            },
            assignment,
            plan,
        })
    }

    /// One of a stay's states as a marking of the whole net.
    pub fn marking(&self, at: OccurrenceId, stay: &Stay, index: usize) -> Vec<u32> {
        let mut state = vec![0; self.generator.width()];
        stay.read(index, &mut state);
        self.timeline.stamp(at, &mut state);
        state.truncate(self.assignment.net.places.len());
        state
    }
}
