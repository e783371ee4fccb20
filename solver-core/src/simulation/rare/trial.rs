//! One history under way, with its timers.

use std::rc::Rc;

use phasework_model::net::INSTANT_TOLERANCE;

use super::graph::{EnabledTimer, Node, Rule};
use super::law::Law;
use super::stages::Watch;
use crate::simulation::RandomStream;

#[derive(Clone, Copy)]
pub(super) struct Timer {
    /// It has a law and an age, even if it is paused.
    is_started: bool,
    pub law: Law,
    pub watch: Watch,
    /// On its own clock. A retrial draws it again, given the age, and until then it is `None`.
    pub delay: Option<f64>,
    /// It had `age` at the time `since`, and has had `speed` from then on.
    age: f64,
    since: f64,
    speed: f64,
    pub due: f64,
    /// What rounding took from `due`.
    pub residue: f64,
}

impl Timer {
    pub fn idle() -> Self {
        Self {
            is_started: false,
            law: Law::NEVER,
            watch: Watch::default(),
            delay: None,
            age: 0.0,
            since: 0.0,
            speed: 0.0,
            due: f64::INFINITY,
            residue: 0.0,
        }
    }

    #[inline]
    pub fn age(&self, time: f64) -> f64 {
        self.age + (time - self.since) * self.speed
    }

    /// When it has this age.
    #[inline]
    pub fn at(&self, age: f64) -> f64 {
        if age <= self.age { self.since } else { self.since + (age - self.age) / self.speed }
    }

    fn set_speed(&mut self, now: f64, speed: f64) {
        let has_run_out = self.law.is_fixed() && self.due <= now * (1.0 + INSTANT_TOLERANCE);
        self.age = self.delay.filter(|_| has_run_out).unwrap_or(self.age(now));
        (self.since, self.speed) = (now, speed);
    }

    fn schedule(&mut self, delay: f64, residue: f64) {
        let wait = if delay <= self.age { 0.0 } else { (delay - self.age) / self.speed } + residue;
        (self.delay, self.due) = (Some(delay), self.since + wait);
        self.residue = if self.due.is_finite() { (self.since - self.due) + wait } else { 0.0 };
    }
}

/// All of a trial but its marking and its timers.
#[derive(Clone, Copy, Default)]
pub(super) struct Standing {
    pub stage: u32,
    pub cell: u32,
    /// The trial counts the inverse of this.
    pub factor: f64,
    /// It ends where the factor is below this.
    pub tag: f64,
    /// The part of a retrial that it has yet to earn before the next is born.
    pub ticket: f64,
    /// The target's stretch of time that it is in.
    pub stretch: usize,
    /// When its excursion began.
    pub last_home: f64,
}

pub(super) struct Trial {
    pub node: Rc<Node>,
    pub now: f64,
    /// What rounding took from `now`.
    pub residue: f64,
    pub standing: Standing,
    pub timers: Vec<Timer>,
}

impl Trial {
    /// A copy that knows nothing of when this one's timers will run out. It takes over `timers`.
    pub fn retrial(&self, mut timers: Vec<Timer>) -> Self {
        timers.clone_from(&self.timers);
        timers.iter_mut().filter(|it| !it.law.is_fixed()).for_each(|it| it.delay = None);
        Self { node: self.node.clone(), timers, ..*self }
    }

    /// In a tangible marking: starts a timer, or lets it go on at the speed that it has here.
    /// False if it has no valid delay.
    #[inline]
    pub fn run(&mut self, enabled: &EnabledTimer, random: &mut RandomStream) -> bool {
        let (now, timer) = (self.now, &mut self.timers[enabled.timer]);
        if !timer.is_started {
            let Some((law, _, watch)) = enabled.law else { return false };
            let speed = enabled.speed;
            *timer = Timer { is_started: true, law, watch, since: now, speed, ..Timer::idle() };
        } else if timer.speed != enabled.speed {
            timer.set_speed(now, enabled.speed);
        } else if timer.delay.is_some() {
            return true;
        }
        let delay = timer.delay.unwrap_or_else(|| timer.law.draw(timer.age(now), random));
        timer.schedule(delay, self.residue);
        true
    }

    /// The timer of the tangible marking that fires next, by its position there, and when.
    #[inline]
    pub fn next_timer(&self, rules: &[Rule]) -> Option<(usize, f64)> {
        let Node { timers, edges, .. } = &*self.node;
        let due = |position: usize| self.timers[timers[position].timer].due;
        let first = (0..timers.len()).map(due).fold(f64::INFINITY, f64::min).max(self.now);
        if first.is_infinite() {
            return None;
        }
        let priority = |position: usize| {
            rules[edges[timers[position].edges.start].rule as usize].lowered.priority
        };
        let together = (0..timers.len()).filter(|it| due(*it) <= first * (1.0 + INSTANT_TOLERANCE));
        let next =
            together.reduce(|best, it| if priority(it) > priority(best) { it } else { best });
        next.map(|position| (position, first))
    }

    /// After a firing of `rule`, which has led to `node`.
    #[inline]
    pub fn enter(&mut self, rule: &Rule, node: Rc<Node>) {
        let mut still = node.timers.iter().map(|it| it.timer).peekable();
        for enabled in &self.node.timers {
            while still.next_if(|timer| *timer < enabled.timer).is_some() {}
            let timer = &mut self.timers[enabled.timer];
            match still.peek() == Some(&enabled.timer) {
                true => {}
                false if enabled.keeps_age && timer.is_started => {
                    timer.set_speed(self.now, 0.0);
                    // What is left of it may be nothing, and then it fires even at speed 0.
                    timer.delay.into_iter().for_each(|delay| timer.schedule(delay, 0.0));
                }
                false => timer.is_started = false,
            }
        }
        rule.restarts.iter().for_each(|timer| self.timers[*timer].is_started = false);
        self.node = node;
    }
}
