//! Keeps ever more states, until each query of one horizon has its result or is given up.

mod outcome;
mod round;

use phasework_model::net::RewardVariable;
use phasework_model::task::{Failure, FailureKind};

use super::Horizon;
use super::aim::{Aim, Limits, OpenQuery};
use super::growth::{Demand, Growth, grow};
use super::mission::MissionOutline;
use super::probes::Obstacle;
use super::range::Ranges;
use super::sink::{SinkNets, Unsolved};
use super::surrogate::{Surrogate, with_rates};
use super::survey::Survey;
use crate::method::job::Findings;
use crate::state_space::KeptStates;
use crate::task::Phrase;

/// The states of the first round.
const FIRST_STATES: usize = 64;

const NEGLIGIBLE: f64 = 1e-12;

struct Refinement<'a> {
    surrogate: &'a Surrogate<'a>,
    ranges: Ranges<'a>,
    horizon: Horizon,
    longest_mission: f64,
    kept: KeptStates,
    open: Vec<OpenQuery>,
    findings: Findings,
    /// It may yet be cheap enough to prove the bounds.
    seeks_proof: bool,
    /// What kept the last probes from showing anything.
    obstacle: Option<Obstacle>,
    /// The base state to which they did not come back.
    blocked_base: Vec<u32>,
    /// How long the last probes were away.
    time_away: f64,
    cutoff: f64,
}

/// `variables` have one horizon, and await one condition or none.
pub(super) fn solve(
    nets: &SinkNets<'_>,
    variables: Vec<RewardVariable>,
) -> Result<Findings, Failure> {
    let horizon = Horizon::of(&variables[0]);
    let outline = MissionOutline::of(&nets.returning, &nets.rows, nets.problem.budget)?;
    let mut net = with_rates(&nets.returning);
    // A mission that may go on for ever could seem to end far too soon.
    if let Some(outline) = outline.as_ref().filter(|it| it.is_finite() || horizon == Horizon::Fixed)
        && !horizon.is_long_run()
    {
        let observed = variables.iter().filter_map(|it| Some(it.observed()?.expr));
        outline.average_counters(&mut net, observed.collect());
    }
    let surrogate = &Surrogate::new(nets, &net, &variables)?;
    let mut kept = surrogate.explorer.keep_none(&nets.counters);
    surrogate.starts.iter().for_each(|(state, _)| kept.insert(kept.fingerprint(state)));
    let ranges = Ranges::new(nets.problem.net, &nets.rows);
    let mut refinement = Refinement {
        surrogate,
        horizon,
        longest_mission: ranges.longest_mission(outline.as_ref()),
        open: variables.iter().map(|it| OpenQuery::new(*it, ranges.of(it.reward))).collect(),
        ranges,
        kept,
        findings: Findings::default(),
        seeks_proof: true,
        obstacle: None,
        blocked_base: Vec::new(),
        time_away: 0.0,
        cutoff: nets.problem.accuracy.cutoff,
    };
    let outcome = refinement.run();
    // The surrogate of a net with general timers reaches markings that the net may not.
    let is_excused = |it: &Failure| it.kind == FailureKind::Mistake && !nets.is_ctmc;
    match outcome {
        Err(Unsolved::Failed(failure)) if !is_excused(&failure) => return Err(failure),
        Ok(()) => refinement.give_up(|_| true),
        Err(Unsolved::TooHard) if refinement.open.iter().any(|it| it.lost < 1.0) => {
            refinement.give_up(|_| true);
        }
        // The exact methods have said why they decline.
        Err(_) => {
            let open = refinement.open.iter().map(|it| (it.variable.query, Phrase::default()));
            refinement.findings.declined.extend(open);
        }
    }
    Ok(refinement.findings)
}

impl Refinement<'_> {
    fn run(&mut self) -> Result<(), Unsolved> {
        if !self.surrogate.is_worth_truncating(self.horizon)? {
            return Err(Unsolved::NoMethod);
        }
        let mut survey = self.survey()?;
        let mut limits = self.limits(&survey);
        let first = FIRST_STATES.min(limits.most / 4).saturating_sub(self.kept.len());
        self.keep(self.grow(&survey, Demand { share: 0.0, least: first, most: first })?);
        let (mut expects_proof, is_ctmc) = (false, self.surrogate.nets.is_ctmc);
        while !self.open.is_empty() {
            let size = self.kept.len();
            // The last round of a proof needs no survey.
            let mut readings = None;
            if std::mem::take(&mut expects_proof) {
                readings = Some(self.prove(self.aim(limits), false)?);
                if self.open.is_empty() {
                    break;
                }
            }
            survey = self.survey()?;
            limits = self.limits(&survey);
            let aim = self.aim(limits);
            if survey.is_complete() {
                return self.prove(Aim { precision: 0.0, ..aim }, true).map(drop);
            }
            // In the long run all is lost, unless the kept states have an end of their own.
            let is_provable = self.horizon != Horizon::Steady || survey.has_closed_class;
            if readings.is_none() && is_provable {
                readings = Some(self.prove(aim, false)?);
            }
            self.open.iter_mut().for_each(|it| it.note_share(self.surrogate, &survey));
            if aim.precision > 0.0 && self.seeks_proof && !self.open.is_empty() {
                let shortfalls = self.open.iter().map(|it| it.shortfall(it.proved, aim));
                if let Some(worst) = shortfalls.filter(|it| it.is_finite()).reduce(f64::max) {
                    let most = limits.modest.saturating_sub(size);
                    let demand = Demand { share: 0.5 / worst, least: most.min(size / 4), most };
                    let growth = self.grow(&survey, demand)?;
                    expects_proof = growth.is_enough && !growth.fingerprints.is_empty();
                    self.seeks_proof = expects_proof;
                    if expects_proof {
                        self.keep(growth);
                        continue;
                    }
                }
                self.seeks_proof &= size < limits.modest;
            }
            let is_unbounded = |it: &OpenQuery| it.proved.error().is_infinite();
            let may_estimate = self.horizon != Horizon::Steady || !survey.has_closed_class;
            if may_estimate && self.open.iter().any(|it| !self.seeks_proof || is_unbounded(it)) {
                self.estimate(&survey, readings.unwrap_or_default(), aim)?;
            }
            let is_blocked =
                self.horizon.is_long_run() && self.obstacle.is_some() && aim.precision > 0.0;
            // Next to nothing is lost, so more states cannot give a bound that does not exist.
            let has_no_bound = |it: &OpenQuery| {
                !is_ctmc && it.lost < NEGLIGIBLE && it.estimated.error().is_infinite()
            };
            self.give_up(|it| is_blocked || has_no_bound(it) || it.is_hopeless(size, limits, aim));
            if self.open.is_empty() {
                break;
            }
            let growth = self.grow(&survey, self.demand(limits, aim))?;
            if growth.fingerprints.is_empty() {
                break;
            }
            self.keep(growth);
        }
        Ok(())
    }

    /// The last time that an open query looks at.
    fn time(&self) -> f64 {
        self.open.iter().map(|it| it.variable.window.last_time()).fold(0.0, f64::max)
    }

    fn survey(&self) -> Result<Survey, Unsolved> {
        Survey::new(self.surrogate, &self.kept, (self.horizon, self.time()))
    }

    fn limits(&self, survey: &Survey) -> Limits {
        Limits::new(self.surrogate, survey, self.kept.len(), self.time())
    }

    fn aim(&self, limits: Limits) -> Aim {
        let (problem, size) = (&self.surrogate.nets.problem, self.kept.len());
        Aim {
            tolerance: problem.accuracy.tolerance,
            // The limits shift a little from round to round.
            precision: if size < limits.cheap - limits.cheap / 8 { 0.0 } else { problem.precision },
            minds_complement: size < limits.modest - limits.modest / 8,
        }
    }

    fn demand(&self, limits: Limits, aim: Aim) -> Demand {
        let size = self.kept.len();
        let (least, most) = match aim.precision > 0.0 {
            true => (size / 2, (3 * size).min(limits.most.saturating_sub(size))),
            false => (size, (7 * size).min(limits.cheap.saturating_sub(size))),
        };
        let worst = self.open.iter().map(|it| it.shortfall(it.estimated, aim)).fold(1.0, f64::max);
        Demand { share: 0.5 / worst, least: least.min(most), most }
    }

    fn grow(&self, survey: &Survey, demand: Demand) -> Result<Growth, Failure> {
        let (start, base) = (&survey.from_start, survey.of_base());
        let weights = (0..survey.exits.len()).map(|state| match self.horizon {
            // What leaves the recurrent states counts for the share of the time that it is away.
            Horizon::Steady if !survey.has_closed_class && survey.is_with_base[state] => {
                base.sojourn[state] / base.time * self.time_away.max(survey.fastest.recip())
            }
            Horizon::Passage => start.sojourn[state] + base.sojourn[state],
            _ => start.sojourn[state],
        });
        grow(self.surrogate, survey, &self.kept, &weights.collect::<Vec<f64>>(), demand)
    }

    fn keep(&mut self, growth: Growth) {
        growth.fingerprints.into_iter().for_each(|fingerprint| self.kept.insert(fingerprint));
    }
}
