//! Learns the factors of the cells.
//!
//! Rounds of replications give each cell about the same number of visits, and so spread from the
//! common cells to ever rarer ones. They end when the cells that are left have too little probability
//! to matter, even if each were as important as the most important that is known. That finds every
//! way to the event in the order of its probability, however many steps it has.
//!
//! The factor of a cell is then in proportion to its importance, so that all trials are worth about
//! the same. A part of the work is spread evenly instead, in case an importance is too low
//! (Hesterberg's defensive mixture, 1995).

use phasework_model::net::Submodel;

use super::classes::Resolution;
use super::flows::{Cells, Solution};
use super::job::{Importance, Plan, RareJob};
use super::splitting::{Splitting, Stop};
use super::target::{Score, Target};
use crate::Budget;
use crate::simulation::random_of;
use crate::state_space::OverApproximation;

/// The visits that a round gives each cell: at first, and before the pilot may end.
const FIRST_VISITS: f64 = 32.0;
const LAST_VISITS: f64 = 256.0;
const EXPLORED_VISITS: f64 = 16.0;
const MOST_ROUNDS: u32 = 1000;

/// What the unexplored cells may add to the value, and what those add that a round passes over.
const NEGLIGIBLE: f64 = 1e-3;
const PASSED_OVER: f64 = 1e-4;
const LEAST_PROBABILITY: f64 = 1e-100;

/// The work of the retrials over that of the main trial, and the share that is spread evenly.
const RETRIAL_WORK: f64 = 3.0;
const DEFENSIVE_SHARE: f64 = 0.25;

/// The pilot may always take the work of this many main trials.
const LEAST_MAIN_TRIALS: u64 = 64;
const LONGEST_MAIN_TRIAL: u64 = 20_000_000;
const LONGEST_TO_A_HORIZON: u64 = 2_000_000;

const DELAYS_IN_A_HORIZON: f64 = 32.0;
const MOST_DRIFT: f64 = 0.2;
const LENGTHENING: f64 = 4.0;
const MOST_LENGTHENINGS: usize = 8;

const NO_WAY: Stop = Stop::Unsuited("no way to the event was found");
const UNSETTLED: Stop =
    Stop::Unsuited("the net does not settle, or not within a horizon that can be simulated");

enum Exploration {
    Found(Plan, Importance),
    Nothing { is_complete: bool },
    NeedsHorizon(f64),
}

pub(super) fn run(
    model: &Submodel,
    job: &RareJob,
    mut horizon: f64,
    work: u64,
    budget: &Budget,
) -> Result<(Plan, Importance), Stop> {
    let mut target = Target::new(model, job.query, job.from_baseline, horizon)?;
    if let (Some(goal), false) = (target.observed, job.from_baseline) {
        let net = OverApproximation::new(model, [job.query].into_iter());
        let mut initial = model.initial_marking()?;
        model.start_next_mission(&mut initial);
        if target.awaits() && !net.possibilities(&initial).can_hold(goal.expr) {
            return Err(NO_WAY);
        }
    }
    let mut best: Option<(Plan, Importance)> = None;
    let mut resolutions = [Resolution::Fine, Resolution::Medium, Resolution::Coarse].as_slice();
    let mut lengthenings = 0..MOST_LENGTHENINGS;
    while let [resolution, coarser @ ..] = resolutions {
        let splitting = Splitting::new(model, &target, *resolution, Cells::learning(), budget)?;
        let pilot = Pilot { splitting, solution: Solution::default(), job, replications: 0 };
        match pilot.explore(&target, *resolution, work, budget)? {
            Exploration::NeedsHorizon(longer) => {
                lengthenings.next().ok_or(UNSETTLED)?;
                (horizon, best) = (longer, None);
                target = Target::new(model, job.query, job.from_baseline, horizon)?;
                continue;
            }
            Exploration::Found(plan, importance) if plan.unexplored == 0.0 => {
                return Ok((plan, importance));
            }
            Exploration::Found(plan, importance) => {
                if best.as_ref().is_none_or(|(best, _)| plan.unexplored < best.unexplored) {
                    best = Some((plan, importance));
                }
            }
            Exploration::Nothing { is_complete: true } => break,
            Exploration::Nothing { is_complete: false } => {}
        }
        resolutions = coarser;
    }
    best.ok_or(NO_WAY)
}

struct Pilot<'a> {
    splitting: Splitting<'a>,
    solution: Solution,
    job: &'a RareJob,
    replications: u64,
}

impl Pilot<'_> {
    fn explore(
        mut self,
        target: &Target,
        resolution: Resolution,
        work: u64,
        budget: &Budget,
    ) -> Result<Exploration, Stop> {
        let is_long_run = target.horizon.is_some();
        if !self
            .replicate(1, if is_long_run { LONGEST_TO_A_HORIZON } else { LONGEST_MAIN_TRIAL })?
        {
            return Err(if is_long_run {
                UNSETTLED
            } else {
                Stop::Unsuited("a replication is too long")
            });
        }
        let mut left = work.max(LEAST_MAIN_TRIALS * self.splitting.work) as f64;
        let (mut visits, mut given, mut before) = (FIRST_VISITS, 0.0, f64::INFINITY);
        for _ in 0..MOST_ROUNDS {
            if let Some(horizon) = target.horizon {
                let needed = DELAYS_IN_A_HORIZON * self.splitting.longest_delay;
                if self.splitting.lingers || horizon < needed {
                    return Ok(Exploration::NeedsHorizon(needed.max(LENGTHENING * horizon)));
                }
            }
            budget.admit(self.splitting.cells.bytes(), "the pilot of a rare-event simulation")?;
            self.splitting.cells.solve(&mut self.solution);
            left -= self.solution.terms as f64 / 16.0;
            let unexplored = self.unexplored();
            let is_closed = unexplored <= (NEGLIGIBLE * self.entries()).max(LEAST_PROBABILITY);
            if is_closed {
                visits = visits.max(LAST_VISITS);
            } else if unexplored > before / 4.0 {
                visits *= 2.0;
            }
            before = unexplored;
            let chosen = self.relevant(unexplored);
            let each: f64 = chosen.iter().map(|cell| self.work_of(*cell)).sum();
            visits = visits.min(left / each / 4.0);
            if (is_closed && given >= visits.min(LAST_VISITS))
                || visits < EXPLORED_VISITS
                || self.splitting.cells.is_full()
            {
                break;
            }
            let replications = self.spread_evenly(&chosen, visits);
            let (done, expected) =
                (self.splitting.work, visits * each + replications * self.main_work());
            self.replicate(replications as u64, (16.0 * expected).min(left).max(1e5) as u64)?;
            (left, given) = (left - (self.splitting.work - done) as f64, visits);
        }
        self.conclude(target, resolution)
    }

    /// False if they take more work than `limit`. What was counted until then still holds.
    fn replicate(&mut self, count: u64, limit: u64) -> Result<bool, Stop> {
        let end = self.splitting.work + limit;
        for _ in 0..count {
            self.replications += 1;
            let random = random_of(self.job.seed, !self.job.stream, self.replications);
            match self.splitting.replicate(random, end.saturating_sub(self.splitting.work)) {
                Err(Stop::OutOfWork) => return Ok(false),
                other => other?,
            };
        }
        Ok(true)
    }

    fn cells(&self) -> std::ops::Range<usize> {
        0..self.solution.visits.len()
    }

    fn is_explored(&self, cell: usize) -> bool {
        self.splitting.cells.counts[cell].visits >= EXPLORED_VISITS
    }

    /// The mean visits of a plain replication to cells that are not explored.
    fn unexplored(&self) -> f64 {
        self.cells().filter(|it| !self.is_explored(*it)).map(|it| self.solution.visits[it]).sum()
    }

    fn top_importance(&self) -> f64 {
        self.solution.importance.iter().copied().fold(0.0, f64::max)
    }

    /// How many visits to the most important cell would earn a replication's mean reward.
    fn entries(&self) -> f64 {
        match self.top_importance() {
            0.0 => f64::from(self.solution.reward > 0.0),
            top => self.solution.reward / top,
        }
    }

    /// Of one visit.
    fn work_of(&self, cell: usize) -> f64 {
        let counts = &self.splitting.cells.counts;
        let known = if counts[cell].visits > 0.0 { counts[cell] } else { counts[1] };
        known.work / known.visits
    }

    fn main_work(&self) -> f64 {
        self.cells().map(|cell| self.solution.visits[cell] * self.work_of(cell)).sum()
    }

    /// All but the unlikeliest cells, which are passed over.
    fn relevant(&self, unexplored: f64) -> Vec<usize> {
        let visits = &self.solution.visits;
        let mut cells: Vec<usize> = self.cells().skip(1).filter(|it| visits[*it] > 0.0).collect();
        cells.sort_by(|a, b| visits[*a].total_cmp(&visits[*b]));
        let mut spare = PASSED_OVER * self.entries().max(unexplored);
        cells.retain(|cell| {
            spare -= visits[*cell];
            spare < 0.0
        });
        cells
    }

    /// Sets the factors of a round, and gives its replications.
    fn spread_evenly(&mut self, chosen: &[usize], each: f64) -> f64 {
        let Solution { visits, is_common, .. } = &self.solution;
        let common = is_common.iter().filter(|is_common| **is_common).count() as f64;
        let replications = (each * common / visits.iter().sum::<f64>()).ceil().max(2.0);
        let factors = &mut self.splitting.cells.factors;
        factors.fill(None);
        for &cell in chosen {
            let factor = (each / (replications * visits[cell])).clamp(1.0, f64::MAX);
            // Retrials must end somewhere.
            factors[cell] = Some(if is_common[cell] && factor < 4.0 { 1.0 } else { factor });
        }
        replications
    }

    fn conclude(mut self, target: &Target, resolution: Resolution) -> Result<Exploration, Stop> {
        self.splitting.cells.solve(&mut self.solution);
        let Solution { visits, is_common, importance, reward, common_reward, .. } = &self.solution;
        let (unexplored, top) = (self.unexplored(), self.top_importance());
        if !reward.is_normal() {
            return Ok(Exploration::Nothing { is_complete: unexplored <= LEAST_PROBABILITY });
        }
        if let Some(horizon) = target.horizon.filter(|_| self.splitting.cells.drift() > MOST_DRIFT)
        {
            return Ok(Exploration::NeedsHorizon(LENGTHENING * horizon));
        }
        // Rare firings are counted by their hazards, also in common cells.
        if *common_reward > reward / 2.0 && !matches!(target.score, Score::Firings(_)) {
            return Err(Stop::Unsuited("what it reads is not rare"));
        }
        // The visits and the work on the way to a reward.
        let on_the_way = |cell: usize| visits[cell] * importance[cell] / reward;
        let steps: f64 = self.cells().map(on_the_way).sum();
        let way: f64 = self.cells().map(|cell| on_the_way(cell) * self.work_of(cell)).sum();
        // A long way loses more of its trials, so more of them set out.
        let arrivals =
            (RETRIAL_WORK * self.main_work() / way.max(1.0)).max((steps / 4.0).clamp(2.0, 32.0));
        let relevant = self.relevant(0.0);
        let each: f64 = relevant.iter().map(|cell| self.work_of(*cell)).sum();
        let even = DEFENSIVE_SHARE * (self.main_work() + arrivals * way) / each;

        let mut defensive = vec![0.0; visits.len()];
        for cell in relevant {
            defensive[cell] = (even / visits[cell]).min(arrivals * top / reward);
        }
        let factor = |cell: usize| match is_common[cell] {
            true => Some(1.0),
            false if self.splitting.cells.counts[cell].visits == 0.0 => None,
            false => Some((arrivals * importance[cell] / reward).max(defensive[cell]).max(1.0)),
        };
        let factors: Vec<Option<f64>> = self.cells().map(factor).collect();
        let work_in =
            |cell: usize| visits[cell] * factors[cell].unwrap_or(1.0) * self.work_of(cell);
        let work = self.cells().map(work_in).sum();
        let unexplored = Some(unexplored / self.entries()).filter(|share| *share > NEGLIGIBLE);
        self.splitting.cells.factors = factors;
        let (factors, horizon) =
            (self.splitting.cells.listed_factors(), target.horizon.unwrap_or(0.0));
        let plan =
            Plan { horizon, work, cells: factors.len(), unexplored: unexplored.unwrap_or(0.0) };
        Ok(Exploration::Found(plan, Importance { resolution, horizon, work, factors }))
    }
}
