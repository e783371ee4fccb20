//! Whether timing may hide a way to the event from the pilot.
//!
//! The pilot sees every firing that has a hazard in some stay of a trial. It cannot see a way on which
//! many likely steps must add up to an unusual time, as when retries outlast a phase. That needs a
//! clock, a memory or a start that the net leaves behind, so a result says when the net has one.

use hashbrown::HashMap;
use phasework_model::net::{Submodel, Timing};

use super::graph::Node;
use super::target::Target;

/// A timer that has never fired in a class is in doubt once it has run in this many stays there.
const STAYS: u32 = 32;

/// The net keeps coming back to its start if it is there after this share of the time.
const LATE: f64 = 0.75;

/// What the pilot's trials have shown of the timers.
#[derive(Default)]
pub(super) struct TimingRecord {
    /// By class and timer: its stays, and whether it has fired or had a hazard.
    timers: HashMap<(u64, usize), (u32, bool)>,
    /// The first tangible class, and the latest time at which a main trial was in it.
    start: Option<(u64, f64)>,
}

impl TimingRecord {
    pub fn note_stay(&mut self, node: &Node, end: f64, is_main: bool) {
        for enabled in &node.timers {
            let (stays, _) = self.timers.entry((node.class, enabled.timer)).or_default();
            *stays = stays.saturating_add(1);
        }
        let (class, last) = self.start.get_or_insert((node.class, 0.0));
        if is_main && *class == node.class {
            *last = last.max(end);
        }
    }

    pub fn note_firing(&mut self, node: &Node, timer: usize) {
        self.timers.entry((node.class, timer)).or_default().1 = true;
    }

    /// What could hide a way, where trials have lasted until `latest`.
    pub fn doubt(
        &self,
        model: &Submodel,
        target: &Target,
        has_calendar: bool,
        latest: f64,
    ) -> Option<&'static str> {
        let is_live = |guard| model.exprs.as_constant(guard) != Some(0.0);
        let timings =
            || model.transitions.iter().filter(|it| is_live(it.guard)).map(|it| &it.timing);
        let is_timed = |phase: usize| model.transitions[phase].timing.is_general();
        let keeps_age =
            |it: &Timing| it.is_general() && matches!(it, Timing::Timer { keeps_age: true, .. });
        let minds_time = target.instant().is_finite() || timings().any(Timing::is_general);
        let leaves_start = self.start.is_some_and(|(_, last)| last < LATE * latest);
        if has_calendar || model.phases.iter().any(|phase| is_timed(phase.transition.index())) {
            Some("the net has phases or a calendar")
        } else if timings().any(keeps_age) {
            Some("a timer has `memory age`")
        } else if self.timers.values().any(|(stays, has_fired)| *stays >= STAYS && !has_fired) {
            Some("a timer never ran out in some of the markings where it runs")
        } else if minds_time && leaves_start && target.horizon.is_none() {
            Some("the net does not keep coming back to its initial marking")
        } else {
            None
        }
    }
}
