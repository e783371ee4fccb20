//! One replication of one group stage: the loop over events.
//!
//! Exponential transitions race as one (Gillespie's direct method); timers wait in a heap. After a
//! firing only the blocks of transitions that read its places are looked at again.

mod block;
mod event_list;
mod firing;
mod immediates;
mod imports;
mod limits;
mod observing;
mod phase_changes;
mod rate_tree;
mod timers;
mod weight_tree;

use std::cell::Cell;

use phasework_model::ids::{QueryId, TransitionId};
use phasework_model::net::{Checked, INSTANT_TOLERANCE, LoweredTiming, Submodel};
use phasework_model::task::Failure;
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Exp1};

use self::block::{Block, DirtySet, numbers};
use self::event_list::EventList;
pub(super) use self::limits::Limits;
use self::observing::Followed;
pub(super) use self::phase_changes::{AwaitedChange, ChangeInstant, FollowedChanger};
use self::rate_tree::RateTree;
pub(super) use self::timers::Timer;
use self::weight_tree::WeightTree;
use super::RandomStream;
use super::compiled_net::CompiledNet;
use super::paths::{Cascade, EventOrder, Recorder, Replay};
use super::reward_variables::{RewardReading, SimulatedVariables};
use crate::ctmc::vectorised;
use crate::state_space::mean_delay;

/// Why a group stage stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(super) enum StageEnd {
    /// The phase's timer fired, and another phase follows.
    Stage,
    /// The mission is over, or nothing can fire any more.
    Ended,
    /// Nothing later is looked at.
    Halted,
}

/// The time in a replication.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub(super) struct Clock {
    pub now: f64,
    /// What rounding took from `now`. Carrying it keeps a million ticks of 0.1 on their instants.
    residue: f64,
    /// Every replication is the same as this one up to here.
    pub certain_until: f64,
}

impl Clock {
    pub const START: Self = Self { now: 0.0, residue: 0.0, certain_until: f64::INFINITY };

    /// Replications may differ after `time`.
    #[inline]
    fn chance_after(&mut self, time: f64) {
        if time < self.certain_until {
            self.certain_until = time;
        }
    }

    /// Replications may differ in this instant already.
    #[inline]
    pub fn chance_now(&mut self) {
        self.chance_after(self.now * (1.0 - 4.0 * INSTANT_TOLERANCE) - f64::MIN_POSITIVE);
    }
}

/// All that changes in a replication. It is made once for a batch, so events allocate nothing.
pub(super) struct Replication<'a> {
    pub model: &'a Submodel,
    pub variables: &'a SimulatedVariables,
    limits: Limits<'a>,
    pub marking: Vec<u32>,
    pub clock: Clock,
    /// For each transition.
    pub timers: Vec<Timer>,
    /// For each reward variable.
    pub readings: Vec<RewardReading>,
    /// Added to the time of every mark.
    pub shift: f64,
    /// The markings in which the first reward variables closed. For `steady` those are two, which
    /// close at the end and at the start of the averaged stretch.
    pub closing_markings: Vec<Vec<u32>>,
    /// For each export of the group stage.
    pub recorders: Vec<Recorder>,
    /// Over all the replications so far, imported ones too.
    pub firings: u64,
    pub random: RandomStream,
    /// The change of phase that ends the group stage, if another group stage makes it.
    pub awaited_change: Option<AwaitedChange<'a>>,
    /// The firing with which the group stage has ended itself.
    pub made_change: Option<(TransitionId, ChangeInstant)>,
    /// One of those two has come.
    is_stopped: bool,
    /// The query whose reward stopped the replication by not being a number.
    not_a_number: Cell<Option<QueryId>>,
    /// For each transition, in this group stage.
    fired: Vec<u64>,
    /// The mission is over when this is 0; without phases it stays 1.
    phase_tokens: i64,
    cascade: Cascade,
    instant_end: f64,
    blocks: Vec<Block>,
    dirty: DirtySet,
    rates: RateTree,
    weights: WeightTree,
    event_list: EventList,
    followed: Vec<Followed>,
    /// Watches that had no finite value, which counts only if time passes.
    suspects: Vec<u32>,
    next_mark: usize,
    /// The group stage's reward variables that are not closed.
    pending: usize,
    /// An event at or after this time must be preceded by `attend`.
    alarm: f64,
    candidates: Vec<(usize, f64)>,
    changes: Vec<i64>,
    /// The slots of the imported firing under way.
    imported: Vec<usize>,
}

impl<'a> Replication<'a> {
    pub fn new(model: &'a Submodel, variables: &'a SimulatedVariables, limits: Limits<'a>) -> Self {
        Self {
            model,
            variables,
            limits,
            marking: vec![0; model.places.len()],
            clock: Clock::START,
            timers: vec![Timer::Idle; model.transitions.len()],
            readings: variables.all.iter().map(|variable| variable.first_reading()).collect(),
            shift: 0.0,
            closing_markings: Vec::new(),
            recorders: Vec::new(),
            firings: 0,
            random: RandomStream::seed_from_u64(0),
            awaited_change: None,
            made_change: None,
            is_stopped: false,
            not_a_number: Cell::new(None),
            fired: vec![0; model.transitions.len()],
            phase_tokens: 1,
            cascade: Cascade { serial: 0, key: EventOrder::START },
            instant_end: 0.0,
            blocks: Vec::new(),
            dirty: DirtySet::default(),
            rates: RateTree::default(),
            weights: WeightTree::default(),
            event_list: EventList::default(),
            followed: Vec::new(),
            suspects: Vec::new(),
            next_mark: 0,
            pending: 0,
            alarm: 0.0,
            candidates: Vec::new(),
            changes: Vec::new(),
            imported: Vec::new(),
        }
    }

    /// Goes on from `marking`, `clock`, `timers` and `readings` to the end of the group stage.
    pub fn group_stage(
        &mut self,
        net: &CompiledNet<'_>,
        imports: &mut [Replay<'_>],
    ) -> Result<StageEnd, Failure> {
        self.open_channels(net, imports);
        self.prepare(net);
        // The sums and comparisons of the rate tree take far fewer of the newer instructions.
        let exit = vectorised(
            pulp::Arch::new(),
            #[inline(always)]
            || self.events(net, imports),
        )?;
        self.close_exports(net);
        Ok(exit)
    }

    fn prepare(&mut self, net: &CompiledNet<'_>) {
        self.blocks.clear();
        self.blocks.extend(net.kinds.iter().map(|kinds| Block::new(*kinds)));
        for (place, touches) in &net.enabling.read {
            for touch in net.enabling.touches(touches) {
                let block = &mut self.blocks[touch.block as usize];
                block.failing = block.failing ^ touch.table.row(self.marking[*place as usize]);
            }
        }
        self.dirty.reset();
        self.fired.fill(0);
        self.rates.reset(net.rates.len());
        self.weights.reset(self.blocks.len());
        self.count_phase_tokens();
        (self.made_change, self.is_stopped) = (None, false);
        self.instant_end = self.clock.now * (1.0 + INSTANT_TOLERANCE);
        self.limits
            .start_group_stage(self.firings, net.rules.len() + self.model.exprs.nodes().len());
        self.resume_timers(net);
        self.resume_probes(net);
    }

    fn count_phase_tokens(&mut self) {
        let tokens = self.model.phases.iter().map(|phase| self.marking[phase.place.index()]);
        self.phase_tokens = tokens.map(i64::from).reduce(|sum, more| sum + more).unwrap_or(1);
    }

    #[inline]
    fn is_over(&self) -> bool {
        self.phase_tokens == 0
    }

    #[inline]
    fn begin_cascade(&mut self, key: EventOrder) {
        self.cascade = Cascade { serial: self.cascade.serial + 1, key };
    }

    #[inline(always)]
    fn events(&mut self, net: &CompiledNet<'_>, imports: &mut [Replay<'_>]) -> Checked<StageEnd> {
        for block in 0..self.blocks.len() as u32 {
            self.drop_timers(net, block)?;
        }
        self.replay(net, imports, EventOrder::START)?;
        let mut next_import = self.next_import(imports);
        loop {
            self.fire_immediates(net)?;
            if self.is_stopped {
                return self.stop(net, imports);
            }
            if self.is_over() {
                return self.end_mission(net);
            }
            self.settle(net)?;

            let next_timer = self.event_list.next_time();
            let next_due = if next_import < next_timer { next_import } else { next_timer };
            let (now, total) = (self.clock.now, self.rates.total());
            let (mut races, mut next) = (false, next_due);
            if total > 0.0 {
                self.clock.chance_after(now);
                // No division stands before this branch, which is often mispredicted.
                let exposure: f64 = Exp1.sample(&mut self.random);
                if exposure < (next_due - now) * total {
                    let time = now + exposure / total;
                    (races, next) = (true, if time < next_due { time } else { next_due });
                }
            }
            if next >= self.alarm
                && let Some(exit) = self.attend(net, next)?
            {
                return Ok(exit);
            }

            let rule = if races {
                (self.clock.now, self.clock.residue) = (next, 0.0);
                let leaf = self.rates.draw(self.random.random());
                &net.rules[net.rates[leaf] as usize]
            } else {
                if next > self.instant_end {
                    (self.clock.now, self.clock.residue) = (next, 0.0);
                    self.instant_end = next * (1.0 + INSTANT_TOLERANCE);
                    self.event_list.gather(next, self.instant_end);
                }
                if next_import <= self.instant_end
                    && let Some(key) = self.import_before_timers(net, imports)
                {
                    self.replay(net, imports, key)?;
                    next_import = self.next_import(imports);
                    continue;
                }
                self.expire_timer(net)
            };
            self.begin_cascade(rule.key);
            self.fire(net, rule)?;
        }
    }

    /// In a tangible marking: draws the timers, and brings the rates and watches up to date.
    #[inline(always)]
    fn settle(&mut self, net: &CompiledNet<'_>) -> Checked {
        while let Some(index) = self.dirty.blocks.pop() {
            let index = index as usize;
            let mut block = &mut self.blocks[index];
            let passing = block.failing.passing();
            if passing & block.stale_guards != 0 {
                self.read_guards(net, index, u64::MAX)?;
                block = &mut self.blocks[index];
            }
            let enabled = passing & !block.refused;
            (block.dirty, block.undo) = (false, 0);
            let stale = std::mem::take(&mut block.stale_values);
            let racing = enabled & block.kinds.rates;
            let (left, changed) = (block.racing & !racing, racing & (stale | !block.racing));
            block.racing = racing;
            let starting = enabled & block.kinds.timers & !block.running;
            block.running |= starting;
            let paced = enabled & block.kinds.paced & (stale | starting);
            let watches = stale & block.watching;

            for number in numbers(index, left) {
                self.rates.set(net.rules[number].slot as usize, 0.0);
            }
            for number in numbers(index, changed) {
                let rule = &net.rules[number];
                self.rates.set(rule.slot as usize, rule.lowered.rate(self.model, &self.marking)?);
            }
            for number in numbers(index, starting & !paced) {
                self.start_timer(&net.rules[number])?;
            }
            for number in numbers(index, paced) {
                self.pace_timer(&net.rules[number])?;
            }
            for number in numbers(index, watches) {
                self.follow(net, number - net.rules.len())?;
            }
        }
        Ok(())
    }

    fn end_stage(
        &mut self,
        net: &CompiledNet<'_>,
        imports: &mut [Replay<'_>],
    ) -> Checked<StageEnd> {
        if self.is_over() {
            self.load_mirrors(net, imports);
            return self.end_mission(net);
        }
        self.suspend_probes(net);
        Ok(StageEnd::Stage)
    }

    /// The typical wait of each transition that is enabled in the last tangible marking.
    pub fn waits(&self, net: &CompiledNet<'_>) -> impl Iterator<Item = (f64, TransitionId)> {
        let waits = net.rules.iter().filter_map(|rule| {
            match (&rule.lowered.timing, self.timers[rule.id.index()]) {
                (LoweredTiming::Rate { .. }, _) => {
                    Some((self.rates.get(rule.slot as usize).recip(), rule.id))
                }
                (LoweredTiming::Timer { delay }, timer) => {
                    Some((mean_delay(delay, &self.marking) / timer.speed(), rule.id))
                }
                _ => None,
            }
        });
        waits.filter(|(wait, _)| wait.is_finite() && *wait > 0.0)
    }
}
