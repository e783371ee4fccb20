//! The factor of a cell is in proportion to its importance, so that all trials are worth about
//! the same. A part of the work is spread evenly instead, in case an importance is too low
//! (Hesterberg's defensive mixture, 1995).

use super::{Exploration, LEAST_PROBABILITY, LENGTHENING, NEGLIGIBLE, Pilot};
use crate::simulation::rare::classes::Resolution;
use crate::simulation::rare::flows::Solution;
use crate::simulation::rare::job::{Importance, Plan};
use crate::simulation::rare::splitting::Stop;
use crate::simulation::rare::target::Score;

/// The work of the retrials over that of the main trial, and the share that is spread evenly.
const RETRIAL_WORK: f64 = 3.0;
const DEFENSIVE_SHARE: f64 = 0.25;

const MOST_DRIFT: f64 = 0.2;

/// The share of the histories that may have had their first passage by the horizon.
const MOST_PASSAGES: f64 = 0.1;

impl Pilot<'_> {
    pub(super) fn conclude(mut self, resolution: Resolution) -> Result<Exploration, Stop> {
        let target = self.target;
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
        let is_common_reward =
            *common_reward > reward / 2.0 && !matches!(target.score, Score::Firings(_));
        if is_common_reward || (target.is_passage_time() && *reward > MOST_PASSAGES) {
            return Err(Stop::Unsuited("what it reads is not rare"));
        }
        // The visits and the work on the way to a reward.
        let on_the_way = |cell: usize| visits[cell] * importance[cell] / reward;
        let steps: f64 = self.cells().map(on_the_way).sum();
        let way: f64 = self.cells().map(|cell| on_the_way(cell) * self.work_of(cell)).sum();
        // A long way loses more of its trials, so more of them set out.
        let arrivals =
            (RETRIAL_WORK * self.main_work() / way.max(1.0)).max((steps / 4.0).clamp(2.0, 32.0));
        let relevant = self.relevant(self.entries());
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
        let plan = Plan {
            horizon,
            work,
            cells: factors.len(),
            unexplored: unexplored.unwrap_or(0.0),
            timing_doubt: self.splitting.timing_doubt(self.model).map(Into::into),
        };
        let (home, starts) = (self.splitting.home, Vec::new());
        Ok(Exploration::Found(
            plan,
            Importance { resolution, horizon, work, factors, home, starts },
        ))
    }
}
