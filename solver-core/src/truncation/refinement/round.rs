//! The bounds and the estimates of one round.

use phasework_model::net::{Reward, RewardVariable};

use super::Refinement;
use crate::method::job::{PartialResult, Tolerances};
use crate::truncation::Horizon;
use crate::truncation::aim::{self, Aim};
use crate::truncation::bounds::{self, Bounds, Reading, at_most};
use crate::truncation::estimates::Evidence;
use crate::truncation::probes::Obstacle;
use crate::truncation::sink::Unsolved;
use crate::truncation::survey::Survey;

impl Refinement<'_> {
    /// For the exact methods: well within the aim, and within what the last round saw of the values.
    fn accuracy(&mut self, aim: Aim) -> Tolerances {
        let tolerance = (aim.tolerance / 4.0).max(aim.precision / 256.0);
        for query in &self.open {
            let largest = query.range.high.max(-query.range.low).clamp(1.0, 1e12);
            let scale = largest * query.span().clamp(1.0, 1e12);
            let size = match query.estimated.magnitude() / scale {
                0.0 => query.lost * query.lost * 1e-4,
                size => size.min(1.0),
            };
            self.cutoff = self.cutoff.min(1e-5 * tolerance * size).max(1e-300);
        }
        Tolerances { tolerance, cutoff: self.cutoff }
    }

    /// Solves the absorbing net, and gives the readings of the queries that stay open.
    pub(super) fn prove(&mut self, aim: Aim, is_complete: bool) -> Result<Vec<Reading>, Unsolved> {
        let (nets, accuracy) = (self.surrogate.nets, self.accuracy(aim));
        let variables: Vec<RewardVariable> = self.open.iter().map(|it| it.variable).collect();
        let sink = nets.sink(&self.surrogate.starts[0].0);
        let truncation = nets.truncation(&self.kept, &sink, true);
        let readings = bounds::read(nets, &variables, truncation, accuracy)?;
        let (longest, mut left) = (self.longest_mission, Vec::new());
        let mut needs_longer_series = false;
        for (mut query, reading) in std::mem::take(&mut self.open).into_iter().zip(readings) {
            let (id, kept) = (query.variable.query, reading.kept);
            let is_timer = |id| nets.returning.phases.iter().any(|phase| phase.transition == id);
            let counts_phase = matches!(query.variable.reward, Reward::Impulse(id) if is_timer(id));
            let bounds =
                |it: &Reading| it.bounds(&query.variable, query.range, longest, counts_phase);
            let (proved, by_sink) = (bounds(&reading), bounds(&reading.without_errors()).error());
            // Where the exact method's error is the larger, longer series help, or nothing does.
            let is_numerical = proved.error() > 4.0 * by_sink;
            let is_stalled = is_numerical && 2.0 * proved.error() > query.proved.error();
            let aim =
                if is_stalled { Aim { precision: nets.problem.precision, ..aim } } else { aim };
            needs_longer_series |= is_numerical;
            query.proved = proved;
            (query.estimated, query.lost) = (query.proved, at_most(reading.lost).min(1.0));
            // The message of an endless mission gives a probability, which the sink must not spoil.
            let is_endless =
                kept.endless.is_some_and(|it| aim.precision > 0.0 || query.lost < 1e-7 * it);
            let is_undefined = reading.undefined.is_some() || !kept.value.is_finite();
            let is_whole =
                query.lost == 0.0 || (is_complete && reading.lost.value <= reading.lost.error());
            if is_whole || is_endless || is_undefined {
                self.findings.undefined.extend(reading.undefined.map(|marking| (id, marking)));
                self.enter(&query, kept, None);
            } else if kept.endless.is_none() && query.shortfall(query.proved, aim) <= 1.0 {
                self.enter(&query, aim::result(query.proved, &nets.problem), Some(query.proved));
            } else {
                self.open.push(query);
                left.push(reading);
            }
        }
        self.cutoff *= if needs_longer_series { 1e-8 } else { 1.0 };
        Ok(left)
    }

    /// `readings` are those of the open queries, unless they are at `steady`.
    pub(super) fn estimate(
        &mut self,
        survey: &Survey,
        readings: Vec<Reading>,
        aim: Aim,
    ) -> Result<(), Unsolved> {
        let (nets, accuracy) = (self.surrogate.nets, self.accuracy(aim));
        let horizon = (self.horizon, self.time());
        self.open.iter_mut().for_each(|query| query.estimated = query.proved);
        if self.obstacle.is_some() && self.blocked_base == survey.base {
            return Ok(());
        }
        if self.horizon.is_long_run() && !nets.is_ctmc {
            // Only a net that comes to an end can have such a result, and that one is proved.
            let may_be_proved = aim.precision == 0.0 && survey.has_closed_class;
            let is_bounded = self.open.iter().any(|it| it.proved.error().is_finite());
            return if may_be_proved || is_bounded { Ok(()) } else { Err(Unsolved::NoMethod) };
        }
        let evidence =
            Evidence::gather(self.surrogate, survey, &self.kept, horizon, &self.ranges.most);
        let evidence = match evidence {
            Ok(evidence) => evidence,
            Err(Obstacle::Failed(failure)) => return Err(Unsolved::Failed(failure)),
            // That is a path of the net itself on which the condition never holds.
            Err(Obstacle::DeadEnd) if self.horizon == Horizon::Passage => {
                for query in std::mem::take(&mut self.open) {
                    self.enter(&query, PartialResult::exact(f64::INFINITY), None);
                }
                return Ok(());
            }
            Err(obstacle) => {
                (self.obstacle, self.blocked_base) = (Some(obstacle), survey.base.clone());
                return Ok(());
            }
        };
        let pairs = self.open.iter().zip(&readings);
        let estimates: Vec<Bounds> = match self.horizon {
            Horizon::Steady => {
                let queries: Vec<_> = self.open.iter().map(|it| (it.variable, it.range)).collect();
                evidence.steady(&queries, accuracy)?
            }
            Horizon::Passage => pairs.map(|(_, reading)| evidence.passage(reading)).collect(),
            _ => pairs.map(|(it, read)| evidence.transient(&it.variable, it.range, read)).collect(),
        };
        (self.obstacle, self.time_away) = (None, evidence.time());
        for (mut query, estimate) in std::mem::take(&mut self.open).into_iter().zip(estimates) {
            query.estimated = estimate.within(query.proved);
            let may_be_proved = self.seeks_proof && query.proved.error().is_finite();
            if !may_be_proved && query.shortfall(query.estimated, aim) <= 1.0 {
                let bounds = query.estimated;
                self.enter(&query, aim::result(bounds, &nets.problem), Some(bounds));
            } else {
                self.open.push(query);
            }
        }
        Ok(())
    }
}
