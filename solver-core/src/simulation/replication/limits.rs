//! Stopping replications that would never end.

use std::cell::OnceCell;

use phasework_model::ids::TransitionId;
use phasework_model::net::{Checked, same_instant};
use phasework_model::task::Failure;

use super::Replication;
use crate::Budget;
use crate::simulation::compiled_net::{CompiledNet, Probe};
use crate::simulation::job::{SimulateJob, Summary};
use crate::simulation::reward_variables::{ProbeEnd, ProbeState};
use crate::state_space::OverApproximation;

const FIRINGS_IN_AN_INSTANT: u64 = 20_000_000;
const FIRINGS_TO_THE_END: u64 = 100_000_000;
const FIRINGS_IN_A_REPLICATION: u64 = 2_000_000_000;
const ROUTINE: u64 = 4;
const FIRST_POLL: u64 = 256;
const LONGEST_BETWEEN_POLLS: u64 = 1 << 15;

/// One firing may cost a look at all of a net's transitions and expressions, so a large net is
/// polled after fewer firings, and still learns soon that it is cancelled.
const WORK_BETWEEN_POLLS: u64 = 1 << 26;

pub(in crate::simulation) struct Limits<'a> {
    pub budget: &'a Budget,
    /// Nothing after this instant fires.
    pub until: f64,
    /// The group stage is the whole model and the whole mission.
    pub is_whole: bool,
    most_firings: u64,
    /// The group stage's last poll found it over `most_firings`.
    exceeded: bool,
    /// All of these count the firings of the batch.
    pub(super) next_poll: u64,
    group_stage_start: u64,
    between_polls: u64,
    /// When a poll first saw this instant, and its time.
    instant: (u64, f64),
    /// The firings of the group stage at the last review.
    reviewed: u64,
    over_approximation: OnceCell<OverApproximation>,
}

impl<'a> Limits<'a> {
    pub fn new(budget: &'a Budget, until: f64, is_whole: bool, most_firings: Option<u64>) -> Self {
        Self {
            budget,
            until,
            is_whole,
            most_firings: most_firings.unwrap_or(FIRINGS_IN_A_REPLICATION),
            exceeded: false,
            next_poll: 0,
            group_stage_start: 0,
            between_polls: LONGEST_BETWEEN_POLLS,
            instant: (0, 0.0),
            reviewed: 0,
            over_approximation: OnceCell::new(),
        }
    }

    pub(super) fn start_group_stage(&mut self, firings: u64, size: usize) {
        self.between_polls =
            (WORK_BETWEEN_POLLS / (1 + size as u64)).clamp(1, LONGEST_BETWEEN_POLLS);
        (self.group_stage_start, self.next_poll) =
            (firings, firings + FIRST_POLL.min(self.between_polls));
        (self.instant, self.reviewed) = ((firings, 0.0), 0);
    }
}

impl Replication<'_> {
    /// Called now and then, as `transition` is about to fire.
    #[cold]
    pub(super) fn poll(&mut self, transition: TransitionId) -> Checked {
        let limits = &mut self.limits;
        limits.budget.check()?;
        let firings = self.firings - limits.group_stage_start;
        limits.next_poll = self.firings + firings.min(limits.between_polls);
        self.alarm = f64::NEG_INFINITY;
        let now = self.clock.now;
        if !same_instant(limits.instant.1, now) {
            limits.instant = (self.firings, now);
        }
        let in_this_instant = self.firings - limits.instant.0;
        if in_this_instant > FIRINGS_IN_AN_INSTANT {
            let what = format!(
                "is in a loop that takes no time and is never left, or too rarely to simulate \
                 ({FIRINGS_IN_AN_INSTANT} firings at time {now})"
            );
            return Err(self.model.mistake(transition, &self.marking, &what).into());
        }
        let recorded = self.recorders.iter().map(|recorder| recorder.bytes.len() as u64).sum();
        limits.budget.admit(recorded, "the path of one replication")?;
        // A loop that takes no time is a mistake, which a shorter horizon would not mend.
        if firings > limits.most_firings && in_this_instant == 0 {
            limits.exceeded = true;
            let transition = &self.model.transitions[transition.index()];
            let message = format!(
                "a replication reached only time {now} in {} firings, the limit; `{}` fired last",
                limits.most_firings, transition.name
            );
            return Err(Failure::unsolved(message).at(transition.span).into());
        }
        Ok(())
    }

    /// Fails if the paths of one replication take too much memory.
    pub fn admit_paths(&self, bytes: u64) -> Result<(), Failure> {
        self.limits.budget.admit(bytes, "the path of one replication")
    }

    /// A failure that the driver can work round goes to it in the summary.
    pub fn stopped(self, job: &SimulateJob, failure: Failure) -> Result<Summary, Failure> {
        let not_a_number = self.not_a_number.get().map(|query| (query, self.marking));
        let given_up = self.limits.exceeded && job.trial_firings.is_some();
        if not_a_number.is_none() && !given_up {
            return Err(failure);
        }
        Ok(Summary { not_a_number, given_up, ..Summary::default() })
    }

    fn over_approximation(&self) -> &OverApproximation {
        let queries = self.variables.all.iter().map(|variable| variable.definition.query);
        self.limits.over_approximation.get_or_init(|| OverApproximation::new(self.model, queries))
    }

    fn unclosed<'m>(
        &self,
        net: &'m CompiledNet<'_>,
        stop: ProbeEnd,
    ) -> impl Iterator<Item = &'m Probe> {
        net.probes.iter().filter(move |probe| {
            self.variables.all[probe.variable].to == stop
                && self.readings[probe.variable].status != ProbeState::Closed
        })
    }

    /// Asks whether what the replication waits for can still happen: each time that it has doubled
    /// in length, and before it `halts`.
    pub(super) fn review(&mut self, net: &CompiledNet<'_>, halts: bool) -> Checked {
        let firings = self.firings - self.limits.group_stage_start;
        let due = (2 * self.limits.reviewed).max(FIRST_POLL + 8 * net.rules.len() as u64);
        if !self.limits.is_whole || !(halts || firings >= due.min(FIRINGS_TO_THE_END)) {
            return Ok(());
        }
        self.limits.reviewed = firings;
        let passages: Vec<&Probe> = self.unclosed(net, ProbeEnd::Decided).collect();
        if passages.is_empty() && self.unclosed(net, ProbeEnd::End).next().is_none() {
            return Ok(());
        }
        let possibilities = self.over_approximation().possibilities(&self.marking);
        let can_end = possibilities.can_end;
        let mut hopeless = passages;
        hopeless.retain(|probe| {
            let goal = self.variables.all[probe.variable].definition.awaited();
            goal.is_some_and(|goal| !possibilities.can_hold(goal))
        });
        for probe in hopeless {
            self.close(net, probe, self.clock.now)?;
        }
        if !can_end {
            self.expect_no_end(net, "nothing that could end it can fire any more")?;
        }
        if firings >= FIRINGS_TO_THE_END {
            self.expect_no_end(net, &format!("it goes on after {FIRINGS_TO_THE_END} firings"))?;
        }
        Ok(())
    }

    /// The transitions that may yet change the model for good. One that this replication has fired
    /// often is taken for part of its routine.
    pub fn lasting_changes(&self) -> impl Iterator<Item = TransitionId> {
        let one_way = self.over_approximation().possibilities(&self.marking).one_way;
        one_way.into_iter().filter(|id| self.fired[id.index()] < ROUTINE)
    }

    /// Fails if a reward variable waits for the mission's end, which for the given reason will not
    /// come.
    pub(super) fn expect_no_end(&self, net: &CompiledNet<'_>, why: &str) -> Checked {
        let Some(probe) = self.unclosed(net, ProbeEnd::End).next() else { return Ok(()) };
        let query =
            &self.model.queries[self.variables.all[probe.variable].definition.query.index()];
        let message = format!(
            "`{}` needs the mission's end, and the mission may never end: in one replication \
             {why}, at time {} in the marking {}",
            query.name,
            self.clock.now,
            self.model.describe_marking(&self.marking)
        );
        Err(Failure::unsolved(message).at(query.span).into())
    }
}
