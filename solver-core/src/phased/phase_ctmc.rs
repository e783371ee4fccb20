//! The CTMC that the system follows during one phase, from the states in which it can enter.

use std::rc::Rc;

use phasework_model::ids::{ExprId, TransitionId};
use phasework_model::net::{Delay, OccurrenceId};
use phasework_model::task::Failure;

use super::cache::{CacheKey, MissionCache, Serial};
use super::mission::Mission;
use super::reward::RewardVector;
use super::structure::about;
use super::vector::Support;
use crate::compile::Compiled;
use crate::ctmc;
use crate::method::Halt;
use crate::state_space::{Extent, STATE_LIMIT, States, VanishingError};
use crate::task::Phrase;

pub(crate) struct PhaseCtmc {
    pub serial: Serial,
    /// These are its first states.
    pub entered: Rc<Support>,
    /// Neither is there if no time passes, or nothing fires any more.
    explored: Option<States>,
    pub generator: Option<ctmc::Generator>,
    /// The states in which the awaited condition holds, ascending. They lead nowhere.
    pub stopped: Vec<u32>,
    /// The first of them in which it is not a number.
    pub undefined: Option<u32>,
    /// With clocks: the other states that lead nowhere, since they have a timer to draw. Ascending.
    pub regenerations: Vec<u32>,
    /// With clocks: for each timer that ages, where its firing leads.
    pub hazards: Vec<Option<ctmc::Generator>>,
    pub vanishing_error: VanishingError,
    /// For each watched transition, if there is a generator.
    pub firing_rates: Vec<Rc<RewardVector>>,
    /// The largest rate at which a state is left; positive too if only a life's end leaves one.
    pub max_exit_rate: f64,
}

impl PhaseCtmc {
    #[inline]
    pub fn len(&self) -> usize {
        self.explored.as_ref().map_or(self.entered.len, States::len)
    }

    /// The places of phases and counters are those of no particular occurrence.
    #[inline]
    pub fn read(&self, index: usize, state: &mut [u32]) {
        match &self.explored {
            Some(states) => states.read(index, state),
            None => state.copy_from_slice(self.entered.state(index)),
        }
    }

    pub fn is_stopped(&self, index: usize) -> bool {
        self.stopped.binary_search(&(index as u32)).is_ok()
    }

    /// A guess at the multiplications that carrying a vector through `length` takes.
    pub fn work(&self, length: f64) -> f64 {
        // Longer series than this are left to methods for stiff chains.
        const MOST_TERMS: f64 = 1e5;
        let entries = self.generator.as_ref().map_or(0, ctmc::Generator::entries);
        let terms =
            if entries == 0 { 1.0 } else { (self.max_exit_rate * length).min(MOST_TERMS) + 20.0 };
        (entries + self.len()) as f64 * terms + 1000.0
    }
}

/// The states of a support, grouped by how long the phase lasts from each.
pub(super) struct Lengths(pub Vec<(f64, Rc<Support>, Vec<u32>)>);

impl Mission<'_> {
    #[inline]
    pub fn ctmc(
        &self,
        at: OccurrenceId,
        entered: &Rc<Support>,
        explored: bool,
        cache: &mut MissionCache,
    ) -> Result<Rc<PhaseCtmc>, Halt> {
        let regime = self.graph.get(at).regime;
        let key = CacheKey::PhaseCtmc { support: entered.serial, regime, explored };
        if let Some(ctmc) = cache.get(key) {
            return Ok(ctmc);
        }
        let stop = self.schedule.stop.and(cache.residuals.signed(regime).next_back());
        let stop = stop.map(|condition| Compiled::new(&cache.residuals.exprs, condition));
        let mut ctmc = PhaseCtmc {
            serial: cache.serial(),
            entered: entered.clone(),
            explored: None,
            generator: None,
            stopped: Vec::new(),
            undefined: None,
            regenerations: Vec::new(),
            hazards: Vec::new(),
            vanishing_error: VanishingError::default(),
            firing_rates: Vec::new(),
            max_exit_rate: 0.0,
        };
        let bytes = self.fill(&mut ctmc, at, explored, stop.as_ref())?;
        Ok(cache.put(key, ctmc, bytes + entered.bytes()))
    }

    /// Gives the bytes that it added.
    fn fill(
        &self,
        ctmc: &mut PhaseCtmc,
        at: OccurrenceId,
        explored: bool,
        stop: Option<&Compiled>,
    ) -> Result<u64, Halt> {
        let mut starts = ctmc.entered.states.clone();
        let width = self.explorer.width();
        starts.chunks_exact_mut(width.max(1)).for_each(|state| self.graph.stamp(at, state));
        let (max_states, budget) = (self.problem.max_states, self.problem.budget);
        let awaited = |state: &[u32]| stop.map_or(0.0, |stop| stop.eval(state));
        let explorer = &self.explorer;
        let stops = |state: &[u32]| Ok(awaited(state) != 0.0 || explorer.undrawn(state)?.is_some());
        if !explored {
            if ctmc.entered.len as u64 > max_states {
                let message = format!(
                    "a change of phase leads to more than {max_states} states{STATE_LIMIT}"
                );
                return Err(Failure::unsolved(message).into());
            }
            let mut timers = Vec::new();
            for index in 0..ctmc.entered.len {
                budget.check()?;
                let state = &starts[index * width..][..width];
                let awaited = awaited(state);
                if awaited != 0.0 {
                    ctmc.stopped.push(index as u32);
                    ctmc.undefined = ctmc.undefined.or(awaited.is_nan().then_some(index as u32));
                } else {
                    self.explorer.timers(state, &mut timers)?;
                    self.expect_only_phases(&timers)?;
                }
            }
            return Ok(4 * ctmc.stopped.len() as u64);
        }
        let stop = (stop.is_some() || !self.explorer.clocked().is_empty()).then_some(&stops as _);
        let extent = Extent { stop, fire_timers: false, max_states, budget };
        let mut space = self.explorer.explore(&starts, extent)?;
        drop(starts);
        (0..space.states.len())
            .try_for_each(|state| self.expect_only_phases(space.timers(state)))?;
        let mut state = vec![0; width];
        let regenerations = space.stopped.extract_if(.., |index| {
            space.states.read(*index as usize, &mut state);
            awaited(&state) == 0.0
        });
        ctmc.regenerations = regenerations.collect();
        ctmc.hazards = space.hazard_chains(budget)?;
        ctmc.undefined = space.stopped.iter().copied().find(|index| {
            space.states.read(*index as usize, &mut state);
            awaited(&state).is_nan()
        });
        ctmc.vanishing_error = space.vanishing_error;
        let generator = space.take_chain(budget)?;
        let bytes = space.bytes() + generator.bytes();
        let least = if ctmc.hazards.is_empty() { 0.0 } else { f64::MIN_POSITIVE };
        ctmc.max_exit_rate = generator.fastest().max(least);
        ctmc.firing_rates =
            space.firing_rates.into_iter().map(RewardVector::new).map(Rc::new).collect();
        (ctmc.explored, ctmc.generator, ctmc.stopped) =
            (Some(space.states), Some(generator), space.stopped);
        Ok(bytes)
    }

    /// An exponential or Erlang delay whose mean is 0 is a timer after all.
    #[inline]
    fn expect_only_phases(&self, timers: &[TransitionId]) -> Result<(), Halt> {
        let own = usize::from(!self.graph.structure.phases.is_empty());
        match timers.first() {
            // A phase's timer is written last.
            Some(timer) if timers.len() > own => {
                let advice = Phrase::new("make ").transitions(&[*timer]).text(" `immediate`");
                Err(Halt::unsuited(about(*timer, "has a delay whose mean is 0").advise(advice)))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn lengths(
        &self,
        at: OccurrenceId,
        support: &Support,
        delay: ExprId,
        cache: &mut MissionCache,
    ) -> Result<Rc<Lengths>, Failure> {
        let key = CacheKey::Lengths { support: support.serial, delay };
        if let Some(lengths) = cache.get(key) {
            return Ok(lengths);
        }
        let compiled = Compiled::new(&cache.residuals.exprs, delay);
        let mut groups = std::collections::BTreeMap::<u64, Vec<u32>>::new();
        for index in 0..support.len {
            let length = compiled.eval(support.state(index)) + 0.0;
            if length.is_nan() || length < 0.0 {
                return Err(self.bad_length(at, support.state(index), delay, length));
            }
            groups.entry(length.to_bits()).or_default().push(index as u32);
        }
        let groups = groups.into_iter().map(|(length, members)| {
            let states = members.iter().flat_map(|index| support.state(*index as usize));
            (
                f64::from_bits(length),
                cache.support(states.copied().collect(), members.len()),
                members,
            )
        });
        let lengths = Lengths(groups.collect());
        Ok(cache.put(key, lengths, support.bytes() + 4 * support.len as u64))
    }

    #[cold]
    fn bad_length(&self, at: OccurrenceId, state: &[u32], delay: ExprId, length: f64) -> Failure {
        let net = self.problem.net;
        let phase = self.graph.structure.phases[self.graph.get(at).phase];
        let mut state = state.to_vec();
        self.graph.stamp(at, &mut state);
        net.mistake(phase.transition, &state, &Delay::Fixed(delay).why_invalid(length, length))
    }
}
