//! Rare survival: nothing fires until a fixed timer is due or a stage ends, as when a repair
//! outlasts its phase.
//!
//! Its probability is known when a stay begins. So it is split like a rare firing, into a cell of its
//! own, and the pilot sees it though no trial has met it.

use super::{Splitting, Stop};
use crate::simulation::rare::graph::Node;
use crate::simulation::rare::stages::SURVIVED;
use crate::simulation::rare::trial::{Timer, Trial};
use crate::statistics::split_mix;

/// Likelier survival is met often enough, and far rarer survival adds nothing.
const RARE_HAZARDS: std::ops::Range<f64> = 2.0..230.0;

/// Where a trial stands if it survives.
pub(super) struct Survival {
    pub time: f64,
    pub cell: u32,
    pub factor: f64,
}

impl Splitting<'_> {
    /// Gives birth to retrials that have survived until the next known instant, if that is rare.
    pub(super) fn split_survival(
        &mut self,
        trial: &mut Trial,
        node: &Node,
        stage_end: f64,
    ) -> Result<Option<Survival>, Stop> {
        let timers = || node.timers.iter().map(|enabled| &trial.timers[enabled.timer]);
        let dues = timers().filter(|timer| timer.law.is_fixed()).map(|timer| timer.due);
        let (now, time) =
            (trial.now, dues.fold(stage_end.min(self.cuts[trial.standing.stretch]), f64::min));
        let mut hazard = node.total * (time - now);
        if !(time > now && time.is_finite() && hazard < RARE_HAZARDS.end) {
            return Ok(None);
        }
        for timer in timers().filter(|timer| !timer.law.is_fixed()) {
            let at = |time| timer.law.cumulative_hazard(timer.age(time));
            hazard += at(time) - at(now);
        }
        if !RARE_HAZARDS.contains(&hazard) {
            return Ok(None);
        }
        // Lasting to a deadline must not be lost among the many that last to the end of a stage.
        let is_due = |timer: &Timer| timer.law.is_fixed() && timer.due == time;
        let due = node.timers.iter().find(|enabled| is_due(&trial.timers[enabled.timer]));
        let class = due.map_or(node.class, |it| split_mix(node.class, it.timer as u64));
        let cell = self.cells.number((class, trial.standing.stage | SURVIVED));
        let (factor, probability) = (self.cells.factor(cell, &trial.standing), libm::exp(-hazard));
        self.cells.flow(trial.standing.cell, cell, probability);
        if factor > trial.standing.factor {
            self.give_birth(trial, (cell, factor), probability, |_, retrial, _| {
                (retrial.now, retrial.residue) = (time, 0.0);
                Ok(())
            })?;
        }
        Ok(Some(Survival { time, cell, factor }))
    }
}
