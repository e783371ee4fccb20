//! The births of retrials.
//!
//! They are placed by systematic sampling along each trial's cumulative hazards, which has the mean
//! of a Poisson process and less variance.

use rand::RngExt;

use super::{Event, Splitting, Stop};
use crate::simulation::rare::graph::{Edge, Graph, Node};
use crate::simulation::rare::target::Score;
use crate::simulation::rare::trial::{Standing, Trial};

/// The bytes of the retrials that wait for their turn.
const MOST_WAITING: usize = 256 << 20;

/// The pilot's factors may be far off, so there one firing has at most this many retrials.
const MOST_PILOT_BIRTHS: f64 = 256.0;

impl Splitting<'_> {
    /// Scores the time until `event`, and gives birth along the hazards of that time.
    pub(super) fn stay(
        &mut self,
        trial: &mut Trial,
        node: &Node,
        event: Event,
        end: f64,
    ) -> Result<(), Stop> {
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
            if hazard > 0.0 && self.cells.is_learning() {
                self.timing.note_firing(node, enabled.timer);
            }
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
    pub(super) fn give_birth(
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
            let last_home =
                if self.is_home(trial) { retrial.now } else { trial.standing.last_home };
            let ticket = self.random.random();
            retrial.standing = Standing { cell, factor, tag, ticket, last_home, ..trial.standing };
            self.waiting.push(retrial);
            trial.standing.ticket += 1.0;
        }
        trial.standing.ticket -= births;
        Ok(())
    }

    /// One of `edges`, whose shares are probabilities, fires at this instant for certain.
    pub(super) fn draw_now(
        &mut self,
        trial: &mut Trial,
        node: &Node,
        edges: &[Edge],
    ) -> Result<bool, Stop> {
        let now = trial.now;
        for edge in edges {
            self.expose(trial, node, edge, edge.share, |_| now)?;
        }
        self.draw(trial, node, edges, 1.0)
    }
}
