//! One replication: a main trial, and all the retrials that descend from it.
//!
//! Births are placed by systematic sampling along each trial's cumulative hazards, which has the
//! mean of a Poisson process and less variance.

use std::rc::Rc;

use phasework_model::net::{Submodel, same_instant};
use phasework_model::task::Failure;
use rand::{RngExt, SeedableRng};
use rand_distr::Exp1;

use super::classes::Resolution;
use super::flows::Cells;
use super::graph::{Edge, Graph, Node};
use super::target::{Score, Target};
use super::trial::{Standing, Timer, Trial};
use crate::Budget;
use crate::simulation::RandomStream;
use crate::simulation::reward_variables::STEADY_SHIFT;

/// The bytes of the retrials that wait for their turn.
const MOST_WAITING: usize = 256 << 20;

/// The pilot's factors may be far off, so there one firing has at most this many retrials.
const MOST_PILOT_BIRTHS: f64 = 256.0;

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
    pub cells: Cells,
    /// Of all the replications so far.
    pub work: u64,
    pub lingers: bool,
    /// The longest mean delay of a timer that has run.
    pub longest_delay: f64,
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
            cells,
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
            cell: self.cells.begin(self.start.class),
            factor: 1.0,
            ticket: self.random.random(),
            stretch: self.cuts.iter().take(2).filter(|cut| **cut < 0.0).count(),
            ..Standing::default()
        };
        self.waiting.clear();
        self.waiting.push(Trial {
            node: self.start.clone(),
            now: 0.0,
            residue: 0.0,
            standing,
            timers,
        });
        let limit = self.work.saturating_add(limit);
        while let Some(mut trial) = self.waiting.pop() {
            while self.step(&mut trial)? {
                self.budget.check()?;
                if self.work > limit {
                    return Err(Stop::OutOfWork);
                }
            }
            self.spare.push(trial.timers);
        }
        Ok(self.scores)
    }

    /// False once the trial has ended.
    fn step(&mut self, trial: &mut Trial) -> Result<bool, Stop> {
        let node = trial.node.clone();
        let work = (1 + node.edges.len() / 2 + node.timers.len()) as u64;
        self.work += work;
        self.cells.visit(&trial.standing, work);
        if node.is_vanishing {
            return self.draw_now(trial, &node, &node.edges);
        }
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
        self.stay(trial, &node, event, time)?;
        (trial.now, trial.residue) = (time, if time == trial.now { trial.residue } else { 0.0 });
        if trial.standing.factor == 1.0 {
            trial.standing.last_common = time;
        }
        match event {
            Event::Race => self.draw(trial, &node, &node.edges[..node.racing], node.total),
            Event::Timer(position) => {
                let enabled = &node.timers[position];
                let (timer, edges) =
                    (trial.timers[enabled.timer], &node.edges[enabled.edges.clone()]);
                trial.residue = (timer.due - time) + timer.residue;
                match timer.law.is_fixed() {
                    true => self.draw_now(trial, &node, edges),
                    false => self.draw(trial, &node, edges, 1.0),
                }
            }
            Event::Cut if trial.standing.stretch == 2 => {
                let away = time - trial.standing.last_common;
                self.lingers |= (self.target.horizon)
                    .is_some_and(|horizon| node.edges.is_empty() || away > LINGERING * horizon);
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

    /// Scores the time until `event`, and gives birth along the hazards of that time.
    fn stay(&mut self, trial: &mut Trial, node: &Node, event: Event, end: f64) -> Result<(), Stop> {
        let (now, length) = (trial.now, end - trial.now);
        if self.target.score == Score::Integral && node.reward != 0.0 {
            self.score(trial, node.reward * length);
        }
        for edge in &node.edges[..node.racing] {
            self.expose(trial, node, edge, edge.share * length, |part| now + part * length)?;
        }
        for (position, enabled) in node.timers.iter().enumerate() {
            let edges = &node.edges[enabled.edges.clone()];
            if trial.timers[enabled.timer].law.is_fixed()
                || !edges.iter().any(|edge| self.needs_exposure(trial, edge))
            {
                continue;
            }
            let timer = trial.timers[enabled.timer];
            let last = timer.delay.filter(|_| event == Event::Timer(position));
            let before = timer.law.cumulative_hazard(timer.age(now));
            let hazard = timer.law.cumulative_hazard(last.unwrap_or(timer.age(end))) - before;
            let time =
                |part: f64| timer.at(timer.law.age_at(before + part * hazard)).clamp(now, end);
            for edge in edges {
                self.expose(trial, node, edge, edge.share * hazard.max(0.0), time)?;
            }
        }
        Ok(())
    }

    fn is_counted(&self, edge: &Edge) -> bool {
        matches!(self.target.score, Score::Firings(id)
            if id == self.graph.rules[edge.rule as usize].lowered.id)
    }

    fn needs_exposure(&mut self, trial: &Trial, edge: &Edge) -> bool {
        let (_, factor) = self.cells.after(&trial.standing, edge);
        factor > trial.standing.factor || self.cells.is_learning() || self.is_counted(edge)
    }

    /// `exposure` is the expected number of the edge's firings, and `time` tells when a part of that
    /// has gone by.
    #[inline]
    fn expose(
        &mut self,
        trial: &mut Trial,
        node: &Node,
        edge: &Edge,
        exposure: f64,
        time: impl Fn(f64) -> f64,
    ) -> Result<(), Stop> {
        let (cell, factor) = self.cells.after(&trial.standing, edge);
        self.cells.flow(trial.standing.cell, cell, exposure);
        if self.is_counted(edge) {
            self.score(trial, exposure);
        }
        if factor <= trial.standing.factor {
            return Ok(());
        }
        self.give_birth(trial, (cell, factor), exposure, |graph, retrial, part| {
            let time = time(part);
            if time != retrial.now {
                (retrial.now, retrial.residue) = (time, 0.0);
            }
            let next = graph.follow(node, edge)?;
            retrial.enter(&graph.rules[edge.rule as usize], next);
            Ok(())
        })
    }

    #[inline]
    fn give_birth(
        &mut self,
        trial: &mut Trial,
        (cell, factor): (u32, f64),
        exposure: f64,
        advance: impl Fn(&mut Graph<'_>, &mut Trial, f64) -> Result<(), Stop>,
    ) -> Result<(), Stop> {
        let own = trial.standing.factor;
        let mut births = exposure * (factor / own - 1.0);
        if self.cells.is_learning() {
            births = births.min(MOST_PILOT_BIRTHS);
        }
        while trial.standing.ticket < births {
            let bytes = self.waiting.len() * (size_of::<Trial>() + size_of_val(&*trial.timers));
            if bytes > MOST_WAITING {
                return Err(Stop::OutOfWork);
            }
            self.budget.admit(bytes as u64, "the retrials of a rare-event simulation")?;
            let mut retrial = trial.retrial(self.spare.pop().unwrap_or_default());
            advance(&mut self.graph, &mut retrial, trial.standing.ticket / births)?;
            let tag = factor - (factor - own) * self.random.random::<f64>();
            let last_common = if own == 1.0 { retrial.now } else { trial.standing.last_common };
            let ticket = self.random.random();
            retrial.standing =
                Standing { cell, factor, tag, ticket, last_common, ..trial.standing };
            self.waiting.push(retrial);
            trial.standing.ticket += 1.0;
        }
        trial.standing.ticket -= births;
        Ok(())
    }

    /// One of `edges`, whose shares are probabilities, fires at this instant for certain.
    fn draw_now(&mut self, trial: &mut Trial, node: &Node, edges: &[Edge]) -> Result<bool, Stop> {
        let now = trial.now;
        for edge in edges {
            self.expose(trial, node, edge, edge.share, |_| now)?;
        }
        self.draw(trial, node, edges, 1.0)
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
        false
    }
}
