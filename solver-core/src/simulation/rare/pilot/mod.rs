//! Learns the factors of the cells.
//!
//! Rounds of replications give each cell about the same number of visits, and so spread from the
//! common cells to ever rarer ones. They end when the cells that are left have too little probability
//! to matter, even if each earned all that a trial can earn. That finds every way to the event in the
//! order of its probability, however many steps it has. If the work runs out first, the cells that
//! are left are taken to be as important as the most important that is known.

mod factors;

use phasework_model::net::Submodel;

use super::classes::Resolution;
use super::flows::{Cells, Solution};
use super::job::{Importance, PilotWork, Plan, RareJob};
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

/// Where nothing bounds what a trial can earn, it is taken to be this many times the guess.
const MARGIN: f64 = 1e3;

const MOST_STARTS: usize = 1 << 16;

/// The pilot may always take the work of this many main trials.
const LEAST_MAIN_TRIALS: u64 = 64;
const LONGEST_MAIN_TRIAL: u64 = 20_000_000;
const LONGEST_TO_A_HORIZON: u64 = 2_000_000;

const DELAYS_IN_A_HORIZON: f64 = 32.0;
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
    asked: &PilotWork,
    budget: &Budget,
) -> Result<(Plan, Importance), Stop> {
    let PilotWork { mut horizon, work, ref starts } = *asked;
    if starts.len() > MOST_STARTS {
        return Err(Stop::Unsuited("the initial state has too many markings"));
    }
    let mut target = Target::new(model, job.query, job.from_baseline, horizon)?;
    if let (Some(goal), false, []) = (target.observed, job.from_baseline, &starts[..]) {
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
        let (splitting, solution) = (splitting.starting_in(starts), Solution::default());
        let pilot = Pilot { model, splitting, solution, target: &target, job, replications: 0 };
        match pilot.explore(*resolution, work, budget)? {
            Exploration::NeedsHorizon(longer) => {
                lengthenings.next().ok_or(UNSETTLED)?;
                (horizon, best) = (longer, None);
                target = Target::new(model, job.query, job.from_baseline, horizon)?;
                continue;
            }
            Exploration::Found(plan, importance) if plan.unexplored == 0.0 => {
                best = Some((plan, importance));
                break;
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
    let (plan, importance) = best.ok_or(NO_WAY)?;
    Ok((plan, Importance { starts: starts.clone(), ..importance }))
}

struct Pilot<'a> {
    model: &'a Submodel,
    splitting: Splitting<'a>,
    solution: Solution,
    target: &'a Target,
    job: &'a RareJob,
    replications: u64,
}

impl Pilot<'_> {
    fn explore(
        mut self,
        resolution: Resolution,
        work: u64,
        budget: &Budget,
    ) -> Result<Exploration, Stop> {
        let target = self.target;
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
        if target.is_passage_time() {
            self.splitting.home = self.splitting.cells.usual_class();
            self.replicate(2, 4 * LONGEST_TO_A_HORIZON)?;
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
            let is_closed =
                unexplored <= (NEGLIGIBLE * self.fewest_entries()).max(LEAST_PROBABILITY);
            if is_closed {
                visits = visits.max(LAST_VISITS);
            } else if unexplored > before / 4.0 {
                visits *= 2.0;
            }
            before = unexplored;
            let chosen = self.relevant(self.fewest_entries().max(unexplored));
            let each: f64 = chosen.iter().map(|cell| self.work_of(*cell)).sum();
            visits = visits.min(left / each / 4.0);
            if (is_closed && given >= visits.min(LAST_VISITS))
                || visits < EXPLORED_VISITS
                || self.splitting.cells.is_full()
            {
                break;
            }
            let replications = self.spread_evenly(&chosen, visits);
            let done = self.splitting.effort();
            let expected = (visits * each + replications * self.main_work()) * self.overhead();
            self.replicate(replications as u64, (16.0 * expected).min(left).max(1e5) as u64)?;
            (left, given) = (left - (self.splitting.effort() - done) as f64, visits);
        }
        self.conclude(resolution)
    }

    /// False if they take more work than `limit`. What was counted until then still holds. They
    /// stop once the horizon is known to be too short.
    fn replicate(&mut self, count: u64, limit: u64) -> Result<bool, Stop> {
        let end = self.splitting.effort() + limit;
        for _ in 0..count {
            self.replications += 1;
            let random = random_of(self.job.seed, !self.job.stream, self.replications);
            match self.splitting.replicate(random, end.saturating_sub(self.splitting.effort())) {
                Err(Stop::OutOfWork) => return Ok(false),
                other => other?,
            };
            if self.splitting.lingers {
                break;
            }
        }
        Ok(true)
    }

    fn overhead(&self) -> f64 {
        self.splitting.effort() as f64 / self.splitting.work as f64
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

    /// How many visits to the most important cell would earn a replication's mean reward. That cell
    /// may have a larger reward than any that was met.
    fn entries(&self) -> f64 {
        let unmet = match self.splitting.largest_reward {
            0.0 => 1.0,
            largest => (self.target.scale / largest).max(1.0),
        };
        match self.top_importance() {
            0.0 => f64::from(self.solution.reward > 0.0) / unmet,
            top => self.solution.reward / top / unmet,
        }
    }

    /// The same for a cell that earns all that a trial can, such as a loss that is never repaired.
    fn fewest_entries(&self) -> f64 {
        let Splitting { largest_reward, latest, .. } = self.splitting;
        let Target { score, observed, horizon, scale, .. } = *self.target;
        let length = if score == Score::Integral { latest } else { 1.0 };
        let is_bounded = observed.is_some_and(|it| it.is_condition) && horizon.is_none();
        let margin = if is_bounded || self.target.awaits() { 1.0 } else { MARGIN };
        self.entries().min(self.solution.reward / (scale.max(largest_reward) * length)) / margin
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

    /// All but the unlikeliest cells, whose visits are negligible beside `entries`.
    fn relevant(&self, entries: f64) -> Vec<usize> {
        let visits = &self.solution.visits;
        let mut cells: Vec<usize> = self.cells().skip(1).filter(|it| visits[*it] > 0.0).collect();
        cells.sort_by(|a, b| visits[*a].total_cmp(&visits[*b]));
        let mut spare = PASSED_OVER * entries;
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
}
