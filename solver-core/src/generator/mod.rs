//! State spaces of a bound submodel.
//!
//! A *state* is a tangible marking followed by the hidden counters of its `exponential` and
//! `erlang` delays, which are solved by stages: a slice of [`Generator::width`] numbers whose first
//! ones are the places, so that compiled expressions read it as it is. A *timer* is any other
//! `after` (the phases' own too), or one of those two whose mean is the constant 0.

use phasework_model::ids::TransitionId;
use phasework_model::net::Submodel;
use phasework_model::task::Failure;

use crate::Budget;

/// The compiled firing rules of a submodel. Made once for all its phases; `Sync`.
pub(crate) struct Generator<'a> {
    model: &'a Submodel,
}

/// States in a row, packed.
#[derive(Clone, Default)]
pub(crate) struct States {}

impl States {
    pub fn len(&self) -> usize {
        0
    }
    /// Fills `state`, which is `Generator::width` long.
    pub fn read(&self, _index: usize, _state: &mut [u32]) {}
}

/// Weighted edges by source. Within a row the targets ascend, each once; weights are positive.
#[derive(Clone, Default)]
pub(crate) struct Edges {}

impl Edges {
    pub fn is_empty(&self) -> bool {
        true
    }
    pub fn row(&self, _source: usize) -> impl Iterator<Item = (u32, f64)> + '_ {
        std::iter::empty()
    }
}

/// Says of a state whether exploration stops there.
pub(crate) type Stop<'a> = &'a (dyn Fn(&[u32]) -> Result<bool, Failure> + Sync);

#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    /// States in which it holds are numbered but have no edges.
    pub stop: Option<Stop<'a>>,
    /// Also fires each state's timer and goes on from there. Otherwise timers are held.
    pub fire_timers: bool,
    pub max_states: u64,
    pub budget: &'a Budget,
}

/// What is reachable from some start states, which come first and in the order given.
pub(crate) struct Space {
    pub states: States,
    /// Rates of the firings that every running timer survives. No self-loops.
    pub rates: Edges,
    /// Rates of the firings on which a running timer is dropped or restarted, self-loops too.
    pub resets: Edges,
    /// Under `fire_timers`: where each state's first timer leads, as probabilities.
    pub branches: Edges,
    /// For each watched transition and state: expected firings per unit of time, those of
    /// immediate transitions on the way included.
    pub firing_rates: Vec<Vec<f64>>,
    /// Under `fire_timers`, for each watched transition and state: expected firings when the
    /// state's timer fires.
    pub branch_firings: Vec<Vec<f64>>,
    /// The states at which exploration stopped, ascending.
    pub stopped: Vec<u32>,
}

impl Space {
    /// The timers that run in a state, in the order written; none where exploration stopped.
    pub fn timers(&self, _state: usize) -> &[TransitionId] {
        &[]
    }
}

/// The tangible states that one firing leads to. Reuse it: it holds the working memory too.
#[derive(Default)]
pub(crate) struct Outcomes {}

pub(crate) struct Outcome<'a> {
    pub state: &'a [u32],
    pub probability: f64,
    /// Some other timer that ran before the firing was dropped or restarted on the way.
    pub reset: bool,
}

impl Outcomes {
    /// A state may come more than once.
    pub fn iter(&self) -> impl Iterator<Item = Outcome<'_>> {
        std::iter::empty()
    }
    /// The expected firings of each watched transition, the one fired included.
    pub fn firings(&self) -> &[f64] {
        &[]
    }
}

impl<'a> Generator<'a> {
    /// `model` is bound. Firings are counted for the `watched` transitions, in that order.
    pub fn new(model: &'a Submodel, _watched: &[TransitionId]) -> Result<Self, Failure> {
        Ok(Self { model })
    }

    /// The length of a state.
    pub fn width(&self) -> usize {
        self.model.places.len()
    }

    pub fn initial_marking(&self) -> Result<Vec<u32>, Failure> {
        Ok(Vec::new())
    }

    /// Where a run that begins in `marking` (places only, perhaps vanishing) first spends time.
    pub fn start(&self, _marking: &[u32], _outcomes: &mut Outcomes) -> Result<(), Failure> {
        Ok(())
    }

    /// The model has phases and none runs.
    pub fn is_over(&self, _state: &[u32]) -> bool {
        false
    }

    /// Replaces `timers` by those that run in a state, in the order written.
    pub fn timers(&self, _state: &[u32], _timers: &mut Vec<TransitionId>) -> Result<(), Failure> {
        Ok(())
    }

    /// Fires a timer that runs in `state`: one row of a branching matrix.
    pub fn fire(
        &self,
        _timer: TransitionId,
        _state: &[u32],
        _outcomes: &mut Outcomes,
    ) -> Result<(), Failure> {
        Ok(())
    }

    /// `starts` are distinct states, one after another. Numbering is breadth first, whatever the
    /// number of threads.
    pub fn explore(&self, _starts: &[u32], _scope: Scope<'_>) -> Result<Space, Failure> {
        Err(Failure::unsolved("state spaces are not built yet"))
    }
}
