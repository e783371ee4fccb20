//! One replication: a main trial, and all the retrials that descend from it.

mod births;
mod starts;
mod survival;

use std::rc::Rc;

use phasework_model::net::{Submodel, same_instant};
use phasework_model::task::Failure;
use rand::{RngExt, SeedableRng};
use rand_distr::Exp1;

use self::starts::{StartingClass, UNDRAWN};
use self::survival::Survival;
use super::classes::Resolution;
use super::flows::Cells;
use super::graph::{Edge, Graph, Node};
use super::stages::EXPIRED;
use super::target::{Score, Target};
use super::timing::TimingRecord;
use super::trial::{Standing, Timer, Trial};
use crate::Budget;
use crate::simulation::RandomStream;
use crate::simulation::reward_variables::STEADY_SHIFT;

/// An excursion lingers if it lasts for this part of the horizon.
const LINGERING: f64 = 0.25;

pub(super) enum Stop {
    Failed(Box<Failure>),
    OutOfWork,
    Unsuited(&'static str),
}

impl<F: Into<Box<Failure>>> From<F> for Stop {
    fn from(failure: F) -> Self {
        Self::Failed(failure.into())
    }
}

/// What ends a trial's stay in a tangible marking.
#[derive(Clone, Copy, PartialEq)]
enum Event {
    Race,
    /// By its position among the marking's timers.
    Timer(usize),
    Stage,
    Cut,
}

pub(super) struct Splitting<'a> {
    target: &'a Target,
    budget: &'a Budget,
    graph: Graph<'a>,
    start: Rc<Node>,
    /// If there are any, they replace `start`.
    starts: Rc<[StartingClass]>,
    pub cells: Cells,
    /// For `time_to`, the class that every history must keep coming back to. Otherwise an excursion
    /// ends wherever the factor is 1.
    pub home: Option<u64>,
    /// Of all the replications so far.
    pub work: u64,
    pub lingers: bool,
    /// The longest mean delay of a timer that has run.
    pub longest_delay: f64,
    /// The largest reward of a tangible marking, and the latest time, that a trial has met.
    pub largest_reward: f64,
    pub latest: f64,
    timing: TimingRecord,
    random: RandomStream,
    cuts: [f64; 3],
    scores: [f64; 3],
    waiting: Vec<Trial>,
    spare: Vec<Vec<Timer>>,
}

impl<'a> Splitting<'a> {
    pub fn new(
        model: &'a Submodel,
        target: &'a Target,
        resolution: Resolution,
        cells: Cells,
        budget: &'a Budget,
    ) -> Result<Self, Stop> {
        let mut initial = model.initial_marking()?;
        model.start_next_mission(&mut initial);
        let mut graph = Graph::new(model, target, &initial, resolution, budget)?;
        Ok(Self {
            target,
            budget,
            start: graph.node(&initial)?,
            graph,
            starts: Rc::new([]),
            cells,
            home: None,
            largest_reward: 0.0,
            latest: 0.0,
            timing: TimingRecord::default(),
            work: 0,
            lingers: false,
            longest_delay: 0.0,
            random: RandomStream::seed_from_u64(0),
            cuts: target.cuts,
            scores: [0.0; 3],
            waiting: Vec::new(),
            spare: Vec::new(),
        })
    }

    /// Gives its score in each stretch, unless it takes more work than `limit`.
    pub fn replicate(&mut self, random: RandomStream, limit: u64) -> Result<[f64; 3], Stop> {
        (self.random, self.scores) = (random, [0.0; 3]);
        if let Some(horizon) = self.target.horizon {
            let shift = STEADY_SHIFT * horizon * self.random.random::<f64>();
            self.cuts = self.target.cuts.map(|cut| cut + shift);
        }
        let mut timers = self.spare.pop().unwrap_or_default();
        timers.clear();
        timers.extend(self.graph.rules.iter().filter_map(|it| it.timer.map(|_| Timer::idle())));
        let standing = Standing {
            cell: self.cells.begin(if self.starts.is_empty() { self.start.class } else { UNDRAWN }),
            factor: 1.0,
            ticket: self.random.random(),
            stretch: self.cuts.iter().take(2).filter(|cut| **cut < 0.0).count(),
            ..Standing::default()
        };
        self.waiting.clear();
        let mut main = Trial { node: self.start.clone(), now: 0.0, residue: 0.0, standing, timers };
        if !self.starts.is_empty() {
            self.draw_start(&mut main)?;
        }
        self.waiting.push(main);
        let limit = self.effort().saturating_add(limit);
        while let Some(mut trial) = self.waiting.pop() {
            while self.step(&mut trial)? {
                self.budget.check()?;
                if self.effort() > limit {
                    return Err(Stop::OutOfWork);
                }
            }
            self.spare.push(trial.timers);
        }
        Ok(self.scores)
    }

    /// The work with that of finding the markings' firings.
    pub fn effort(&self) -> u64 {
        self.work + self.graph.work
    }

    /// What could have hidden a way to the event from the trials of a pilot.
    pub fn timing_doubt(&self, model: &Submodel) -> Option<&'static str> {
        self.timing.doubt(model, self.target, self.graph.stages.has_calendar, self.latest)
    }

    fn is_home(&self, trial: &Trial) -> bool {
        self.home.map_or(trial.standing.factor == 1.0, |home| home == trial.node.class)
    }

    /// False once the trial has ended.
    fn step(&mut self, trial: &mut Trial) -> Result<bool, Stop> {
        let node = trial.node.clone();
        let work = (1 + node.edges.len() / 2 + node.timers.len()) as u64;
        self.work += work;
        self.cells.visit(&trial.standing, work);
        if self.is_home(trial) {
            trial.standing.last_home = trial.now;
        }
        if node.is_vanishing {
            return self.draw_now(trial, &node, &node.edges);
        }
        self.largest_reward = self.largest_reward.max(node.reward.abs());
        if self.target.awaits() && node.reward != 0.0 {
            return Ok(self.end(trial, f64::from(self.target.score == Score::Passage)));
        }
        if node.is_over && self.cuts[2].is_infinite() {
            return Ok(self.end(trial, self.last_score(&node)));
        }
        for enabled in &node.timers {
            if !trial.run(enabled, &mut self.random) {
                return Err(Failure::mistake("a timer has no valid delay").into());
            }
            let mean = enabled.law.map_or(0.0, |(_, mean, _)| mean / enabled.speed);
            self.longest_delay = self.longest_delay.max(if mean.is_finite() { mean } else { 0.0 });
        }
        let (stage, stage_end) = self.graph.stages.of(trial, &node);
        if stage != trial.standing.stage {
            return self.enter_stage(trial, stage);
        }
        let Some((event, time)) = self.next_event(trial, &node, stage_end) else {
            return match self.target.awaits() {
                true => Ok(self.end(trial, self.last_score(&node))),
                false => Err(Stop::Unsuited("the mission may never end")),
            };
        };
        let survival = self.split_survival(trial, &node, stage_end)?;
        let is_drawn = match event {
            Event::Timer(position) => !trial.timers[node.timers[position].timer].law.is_fixed(),
            event => event == Event::Race,
        };
        let survival = survival.filter(|_| !is_drawn);
        let time = survival.as_ref().map_or(time, |survival| survival.time);
        self.stay(trial, &node, event, time)?;
        if self.cells.is_learning() {
            self.timing.note_stay(&node, time, trial.standing.tag == 0.0);
            if let (Event::Timer(position), None) = (event, &survival) {
                self.timing.note_firing(&node, node.timers[position].timer);
            }
        }
        (trial.now, trial.residue) = (time, if time == trial.now { trial.residue } else { 0.0 });
        if self.is_home(trial) {
            trial.standing.last_home = time;
        } else if let Some(horizon) = self.target.horizon {
            self.lingers |= time - trial.standing.last_home > LINGERING * horizon;
        }
        // The next step takes the event, as it does for the retrials that were born here.
        if let Some(Survival { cell, factor, .. }) = survival {
            (trial.standing.cell, trial.standing.factor) = (cell, factor);
            return Ok(factor >= trial.standing.tag);
        }
        match event {
            Event::Race => self.draw(trial, &node, &node.edges[..node.racing], node.total),
            Event::Timer(position) => {
                let enabled = &node.timers[position];
                let (timer, edges) =
                    (trial.timers[enabled.timer], &node.edges[enabled.edges.clone()]);
                trial.residue = (timer.due - time) + timer.residue;
                if !timer.law.is_fixed() {
                    return self.draw(trial, &node, edges, 1.0);
                }
                trial.standing.stage |= if timer.watch.is_on() { EXPIRED } else { 0 };
                self.draw_now(trial, &node, edges)
            }
            Event::Cut if trial.standing.stretch == 2 => {
                self.lingers |= self.target.horizon.is_some() && node.edges.is_empty();
                Ok(self.end(trial, self.last_score(&node)))
            }
            Event::Cut | Event::Stage => {
                trial.standing.stretch += usize::from(event == Event::Cut);
                self.enter_stage(trial, self.graph.stages.of(trial, &node).0)
            }
        }
    }

    fn next_event(&mut self, trial: &Trial, node: &Node, stage_end: f64) -> Option<(Event, f64)> {
        let timer = trial.next_timer(&self.graph.rules);
        let mut next = timer.map_or((Event::Cut, f64::INFINITY), |it| (Event::Timer(it.0), it.1));
        if node.total > 0.0 {
            let time = trial.now + self.random.sample::<f64, _>(Exp1) / node.total;
            next = if time < next.1 { (Event::Race, time) } else { next };
        }
        let cut = self.cuts[trial.standing.stretch];
        if cut < next.1 && !same_instant(cut, next.1) {
            next = (Event::Cut, cut.max(trial.now));
        }
        if stage_end < next.1 && !same_instant(stage_end, next.1) {
            next = (Event::Stage, stage_end);
        }
        next.1.is_finite().then_some(next)
    }

    /// The trial itself goes on by the model's own odds.
    fn draw(
        &mut self,
        trial: &mut Trial,
        node: &Node,
        edges: &[Edge],
        total: f64,
    ) -> Result<bool, Stop> {
        let mut ticket = if edges.len() > 1 { total * self.random.random::<f64>() } else { 0.0 };
        let drawn = edges.iter().find(|edge| {
            ticket -= edge.share;
            ticket < 0.0
        });
        let edge = drawn.unwrap_or(&edges[edges.len() - 1]);
        let (cell, factor) = self.cells.after(&trial.standing, edge);
        if factor < trial.standing.tag {
            return Ok(false);
        }
        (trial.standing.cell, trial.standing.factor) = (cell, factor);
        let next = self.graph.follow(node, edge)?;
        trial.enter(&self.graph.rules[edge.rule as usize], next);
        Ok(true)
    }

    fn enter_stage(&mut self, trial: &mut Trial, stage: u32) -> Result<bool, Stop> {
        let cell = self.cells.number((trial.node.class, stage));
        let factor = self.cells.factor(cell, &trial.standing);
        self.cells.flow(trial.standing.cell, cell, 1.0);
        trial.standing.stage = stage;
        if factor > trial.standing.factor {
            self.give_birth(trial, (cell, factor), 1.0, |_, _, _| Ok(()))?;
        }
        (trial.standing.cell, trial.standing.factor) = (cell, factor);
        Ok(factor >= trial.standing.tag)
    }

    fn last_score(&self, node: &Node) -> f64 {
        match self.target.score {
            Score::Value => node.reward,
            score => f64::from(score == Score::Survival),
        }
    }

    fn score(&mut self, trial: &Trial, amount: f64) {
        let Standing { cell, factor, stretch, .. } = trial.standing;
        self.scores[stretch] += amount / factor;
        if stretch == 2 || self.target.horizon.is_some() {
            self.cells.earn(cell, amount.abs());
        }
    }

    /// Gives false, for `step`.
    fn end(&mut self, trial: &Trial, amount: f64) -> bool {
        self.score(trial, amount);
        self.cells.end(trial.standing.cell);
        self.latest = self.latest.max(trial.now);
        false
    }
}
