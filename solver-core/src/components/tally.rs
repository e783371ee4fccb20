//! What each level adds to the queries.

use phasework_model::ids::{QueryId, TransitionId};
use phasework_model::net::{Form, Submodel, Time};
use phasework_model::task::Failure;
use phasework_model::task::numeric::Share;

use super::flow::Flow;
use super::stay::Stay;
use crate::compile::Compiled;
use crate::generator::Space;
use crate::markov::{Accuracy, Bounded};

/// What a solved level shows.
pub(super) struct Findings<'a> {
    pub flow: &'a Flow<'a>,
    pub limit: &'a Stay,
    /// The probability of the states in which the pass's goal holds, if there are any.
    pub reached: Option<Bounded>,
    /// The probability of the closed classes in which the mission goes on, if there are any.
    pub endless: Option<f64>,
    /// Whether it has a closed class.
    pub traps: bool,
}

pub(super) struct Tally<'a> {
    net: &'a Submodel,
    queries: &'a [QueryId],
    /// For each query, its condition or reward.
    observed: Vec<Option<Compiled>>,
    /// The transitions whose firings some query counts.
    pub watched: Vec<TransitionId>,
}

impl<'a> Tally<'a> {
    pub fn new(net: &'a Submodel, queries: &'a [QueryId]) -> Self {
        let forms = || queries.iter().map(|query| net.queries[query.index()].form);
        let mut watched: Vec<TransitionId> = forms().filter_map(|form| form.transition()).collect();
        watched.sort_unstable();
        watched.dedup();
        let compile = |form: Form| form.observed().map(|id| Compiled::new(&net.exprs, id));
        Self { net, queries, observed: forms().map(compile).collect(), watched }
    }

    fn forms(&self) -> impl Iterator<Item = Form> {
        self.queries.iter().map(|query| self.net.queries[query.index()].form)
    }

    /// Whether some query adds up time or firings.
    pub fn accumulates(&self) -> bool {
        self.forms().any(|form| {
            matches!(form, Form::Total { .. } | Form::Count { .. } | Form::TimeTo { .. })
        })
    }

    /// Whether some query reads the steady state.
    pub fn settles(&self) -> bool {
        self.forms().any(|form| {
            !matches!(form, Form::Reach { .. } | Form::TimeTo { .. })
                && form.horizon() == Time::Limit
        })
    }

    /// The condition or reward of the query at `position`, in a state.
    pub fn observe(&self, position: usize, state: &[u32]) -> Result<f64, Failure> {
        let value = self.observed[position].as_ref().map_or(0.0, |observed| observed.eval(state));
        if !value.is_nan() {
            return Ok(value);
        }
        let query = &self.net.queries[self.queries[position].index()];
        let (name, marking) = (&query.name, self.net.describe_marking(state));
        let message =
            format!("`{name}` reads a value that is not a number, in the marking {marking}");
        Err(Failure::mistake(message).at(query.span))
    }

    /// Adds the firings at time zero, which are listed by watched transition.
    pub fn add_start(&self, firings: &[f64], shares: &mut [Share]) {
        for (form, share) in self.forms().zip(shares) {
            if let Form::Count { transition, .. } = form {
                let value = firings[self.counter(transition)];
                add(share, Bounded { value, error: 0.0 });
            }
        }
    }

    pub fn add_level(&self, found: &Findings<'_>, shares: &mut [Share]) -> Result<(), Failure> {
        let (space, passing) = (found.flow.level.space, &found.flow.passing);
        for (position, (form, share)) in self.forms().zip(shares).enumerate() {
            let needs_end = form.horizon() == Time::End && !matches!(form, Form::Reach { .. });
            if needs_end && found.endless.is_some() {
                *share += Share { endless: found.endless, ..Share::default() };
                continue;
            }
            let reward = |state: &[u32]| self.observe(position, state);
            let truth = |state: &[u32]| Ok(f64::from(u8::from(reward(state)? != 0.0)));
            let part = match form {
                Form::Prob { .. } => self.weigh_time(space, found.limit, truth)?,
                Form::Mean { .. } => self.weigh_time(space, found.limit, reward)?,
                Form::Total { .. } => self.weigh_time(space, passing, reward)?,
                Form::Throughput { transition, .. } => self.count(space, found.limit, transition),
                Form::Count { transition, .. } => self.count(space, passing, transition),
                Form::Reach { .. } => found.reached.unwrap_or_default(),
                Form::TimeTo { .. } if found.traps => Bounded { value: f64::INFINITY, error: 0.0 },
                Form::TimeTo { .. } => {
                    weigh(passing.time_accuracy, &passing.time, &passing.lasts, |_| 1.0)
                }
            };
            add(share, part);
        }
        Ok(())
    }

    fn counter(&self, transition: TransitionId) -> usize {
        self.watched.partition_point(|other| *other < transition)
    }

    fn weigh_time(
        &self,
        space: &Space,
        stay: &Stay,
        reward: impl Fn(&[u32]) -> Result<f64, Failure>,
    ) -> Result<Bounded, Failure> {
        let mut marking = vec![0; self.net.places.len()];
        let mut rewards = vec![0.0; stay.time.len()];
        for state in (0..rewards.len()).filter(|state| stay.lasts[*state]) {
            space.states.read(state, &mut marking);
            rewards[state] = reward(&marking)?;
        }
        // An infinite reward counts wherever it can be met, however unlikely that is.
        let infinite: f64 = rewards.iter().filter(|reward| reward.is_infinite()).sum();
        if infinite != 0.0 {
            return Ok(Bounded { value: infinite, error: 0.0 });
        }
        Ok(weigh(stay.time_accuracy, &stay.time, &stay.lasts, |state| rewards[state]))
    }

    fn count(&self, space: &Space, stay: &Stay, transition: TransitionId) -> Bounded {
        let counter = self.counter(transition);
        let (rates, firings) = (&space.firing_rates[counter], &space.branch_firings[counter]);
        let in_time = weigh(stay.time_accuracy, &stay.time, &stay.lasts, |state| rates[state]);
        let by_timer =
            weigh(stay.firing_accuracy, &stay.firings, &stay.fires, |state| firings[state]);
        Bounded { value: in_time.value + by_timer.value, error: in_time.error + by_timer.error }
    }
}

/// Weighs the states that are `possible`, so that what cannot happen is 0 with no error.
fn weigh(
    accuracy: Accuracy,
    amounts: &[f64],
    possible: &[bool],
    reward: impl Fn(usize) -> f64,
) -> Bounded {
    let masked =
        possible.iter().enumerate().map(|(state, can)| if *can { reward(state) } else { 0.0 });
    let rewards: Vec<f64> = masked.collect();
    if rewards.iter().all(|reward| *reward == 0.0) {
        return Bounded::default();
    }
    accuracy.weigh(amounts, &rewards)
}

fn add(share: &mut Share, part: Bounded) {
    let finite = if part.value.is_finite() { part.value.abs() } else { 0.0 };
    let truncation = if part.error.is_nan() { f64::INFINITY } else { part.error };
    *share +=
        Share { value: part.value, truncation, rounding: f64::EPSILON * finite, endless: None };
}
