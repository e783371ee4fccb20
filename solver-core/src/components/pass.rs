//! One walk through the levels: each is built, solved and dropped before the next.

use std::collections::BTreeMap;

use phasework_model::ids::{ExprId, QueryId};
use phasework_model::net::Timing;
use phasework_model::task::numeric::{Handover, Phrase, Preview, Share};
use phasework_model::task::{Failure, decode, encode};
use serde::{Deserialize, Serialize};

use super::arrivals::Arrivals;
use super::flow::{Flow, LEAST_CUTOFF, Level};
use super::listing::Listing;
use super::stay::Stay;
use super::structure::Structure;
use super::tally::{Findings, Tally};
use super::timeline::{Outline, Timeline};
use crate::generator::{Generator, Outcomes, Scope, Space};
use crate::markov::{Accuracy, Law};
use crate::numeric::{Assignment, Report};

/// Independent components of at least this many states are worth tasks of their own.
const TASK_STATES: usize = 10_000;

/// After this many states a task hands its vectors on, so that an interrupted run keeps them.
const CHECKPOINT_STATES: usize = 4_000_000;

const SECONDS_PER_STATE: f64 = 1e-6;

/// Lost probability is charged to every later state, so series are cut far below the job's cutoff.
const CUTOFF_MARGIN: f64 = 1e-4;

/// What one task hands to another.
#[derive(Serialize, Deserialize)]
struct Port {
    goal: Option<ExprId>,
    outline: Outline,
    level: usize,
    arrivals: Arrivals,
}

pub(super) struct Pass<'a> {
    assignment: &'a Assignment<'a>,
    /// The condition at which runs stop, for `reach` and `time_to`.
    goal: Option<ExprId>,
    queries: &'a [QueryId],
    tally: Tally<'a>,
    generator: Generator<'a>,
    shares: Vec<Share>,
    /// By level.
    waiting: BTreeMap<usize, Arrivals>,
    listing: Listing,
    report: Report,
}

impl<'a> Pass<'a> {
    pub fn new(
        assignment: &'a Assignment<'a>,
        goal: Option<ExprId>,
        queries: &'a [QueryId],
    ) -> Result<Self, Failure> {
        let tally = Tally::new(assignment.net, queries);
        Ok(Self {
            assignment,
            goal,
            queries,
            generator: Generator::new(assignment.net, &tally.watched)?,
            tally,
            shares: vec![Share::default(); queries.len()],
            waiting: BTreeMap::new(),
            listing: Listing::default(),
            report: Report::default(),
        })
    }

    pub fn start(mut self, markings: &[(Vec<u32>, f64)]) -> Result<Report, Failure> {
        let (mut starts, mut outcomes) = (Arrivals::default(), Outcomes::default());
        let mut firings = vec![0.0; self.tally.watched.len()];
        for (marking, probability) in markings.iter().filter(|(_, probability)| *probability > 0.0)
        {
            self.generator.start(marking, &mut outcomes)?;
            outcomes.iter().for_each(|to| starts.add(to.state, probability * to.probability));
            firings.iter_mut().zip(outcomes.firings()).for_each(|(sum, x)| *sum += probability * x);
        }
        self.tally.add_start(&firings, &mut self.shares);
        let Assignment { net, budget, .. } = self.assignment;
        let timeline = Timeline::new(net, Outline::new(net, &starts.states), budget)?;
        for (state, &probability) in starts.states.iter().zip(&starts.probabilities) {
            self.waiting.entry(timeline.level(state)?).or_default().add(state, probability);
        }
        self.walk(&timeline)
    }

    /// Goes on from the ports that are for this pass, if any are.
    pub fn resume(mut self, ports: &[&[u8]]) -> Result<Report, Failure> {
        let mut outline = None;
        for bytes in ports {
            // The goal comes first, so that another pass's vectors need not be read.
            if decode::<Option<ExprId>>(bytes)? == self.goal {
                let port: Port = decode(bytes)?;
                self.waiting.entry(port.level).or_default().merge(&port.arrivals);
                outline = Some(port.outline);
            }
        }
        let Some(outline) = outline else { return Ok(self.report) };
        let timeline = Timeline::new(self.assignment.net, outline, self.assignment.budget)?;
        self.walk(&timeline)
    }

    fn saves_state(&self) -> bool {
        self.assignment.save_state && self.goal.is_none()
    }

    fn walk(mut self, timeline: &Timeline) -> Result<Report, Failure> {
        // A level is this task's if no other task can send to it.
        let given: Vec<usize> = self.waiting.keys().copied().collect();
        let mut ours: Vec<bool> = Vec::new();
        let mut forked_rank = None;
        while let Some((level, arrivals)) = self.waiting.pop_first() {
            while ours.len() <= level {
                let before = &timeline.levels[ours.len()].predecessors;
                let follows = !before.is_empty() && before.iter().all(|earlier| ours[*earlier]);
                ours.push(follows || given.contains(&ours.len()));
            }
            let rank = timeline.levels[level].rank;
            let is_large = |arrivals: &Arrivals| arrivals.sender_size >= TASK_STATES;
            let is_sibling = |(other, arrivals): (&usize, &Arrivals)| {
                timeline.levels[*other].rank == rank && is_large(arrivals)
            };
            if is_large(&arrivals) && self.waiting.iter().any(is_sibling) {
                forked_rank = Some(rank);
            }
            let cut = self.assignment.cut_phases
                || forked_rank == Some(rank)
                || self.listing.states > CHECKPOINT_STATES;
            if !ours[level] || (cut && !given.contains(&level)) {
                ours[level] = false;
                self.hand_over(timeline, level, arrivals, &[]);
            } else if let Some(why) = self.solve_level(timeline, level, &arrivals)? {
                return self.decline(why);
            }
        }
        let pass = self.goal.map_or(String::new(), |_| {
            format!(" (until condition {} holds)", self.queries[0].index() + 1)
        });
        let shares = self.queries.iter().copied().zip(self.shares).collect();
        Ok(Report { shares, details: self.listing.into_phrases(&pass), ..self.report })
    }

    fn decline(self, why: Phrase) -> Result<Report, Failure> {
        if self.saves_state() {
            let why = why.render(self.assignment.net);
            return Err(Failure::unsolved(format!("the state cannot be saved: {why}")));
        }
        let declined = self.queries.iter().map(|query| (*query, why.clone())).collect();
        Ok(Report { declined, ..Report::default() })
    }

    /// Returns why the level is outside the method's class, if it is.
    fn solve_level(
        &mut self,
        timeline: &Timeline,
        level: usize,
        arrivals: &Arrivals,
    ) -> Result<Option<Phrase>, Failure> {
        let Assignment { net, accuracy, max_states, budget, .. } = *self.assignment;
        let stop = |state: &[u32]| {
            let stays = timeline.is_at_head_of(level, state)
                || self.generator.is_over(state)
                || timeline.level(state)? == level;
            Ok(!stays || self.meets_goal(state)?)
        };
        let scope = Scope { stop: Some(&stop), fire_timers: true, max_states, budget };
        let space = self.generator.explore(arrivals.states.flat(), scope)?;
        if let Some(why) = self.unfit_timers(&space) {
            return Ok(Some(why));
        }
        let structure = Structure::new(&self.generator, &space, arrivals.states.len(), budget)?;
        if let Some(clock) = structure.clocks.iter().find(|c| c.law == Law::Fixed(f64::INFINITY)) {
            let why = Phrase::new("the delay of `").transition(clock.timer);
            return Ok(Some(why.text("` is infinite in some markings and not in others")));
        }
        let to_solve = Level {
            net,
            space: &space,
            structure: &structure,
            accumulates: self.tally.accumulates(),
            settles: self.tally.settles() || (self.saves_state() && net.phases.is_empty()),
            tolerance: accuracy.tolerance,
            cutoff: (accuracy.cutoff * CUTOFF_MARGIN).max(LEAST_CUTOFF),
            budget,
        };
        let mut flow = Flow::through(to_solve, &arrivals.probabilities, arrivals.accuracy())?;
        let entered: f64 = arrivals.probabilities.iter().sum();
        let closed = self.hand_over_closed(timeline, level, &flow, entered);
        let limit = flow.limit(&closed)?;
        let endless = self.endless(&flow, &closed);
        let reached = self.leave_level(timeline, &flow, entered)?;
        let found =
            Findings { flow: &flow, limit: &limit, reached, endless, traps: !closed.is_empty() };
        self.tally.add_level(&found, &mut self.shares)?;
        if self.saves_state() {
            self.save(&space, &limit, endless)?;
        }
        self.listing.add_level(space.states.len(), &flow.components);
        Ok(None)
    }

    fn meets_goal(&self, state: &[u32]) -> Result<bool, Failure> {
        Ok(self.goal.is_some() && self.tally.observe(0, state)? != 0.0)
    }

    fn marking(&self, space: &Space, state: usize) -> Vec<u32> {
        let mut marking = vec![0; self.assignment.net.places.len()];
        space.states.read(state, &mut marking);
        marking
    }

    fn unfit_timers(&self, space: &Space) -> Option<Phrase> {
        if let Some((state, [first, second])) = &space.clash {
            let both =
                Phrase::new("the timers `").transition(*first).text("` and `").transition(*second);
            let marking = &state[..self.assignment.net.places.len()];
            return Some(both.text("` run at once, in the marking ").marking(marking));
        }
        let interrupted = (0..space.states.len()).filter(|s| !space.resets.targets(*s).is_empty());
        let (state, timer) =
            interrupted.map(|state| (state, space.timers(state)[0])).find(|(_, timer)| {
                let timing = &self.assignment.net.transitions[timer.index()].timing;
                matches!(timing, Timing::Timer { keeps_age: true, .. })
            })?;
        let why = Phrase::new("the timer `").transition(timer);
        let why = why.text("` has `memory age` and can be interrupted, in the marking ");
        Some(why.marking(&self.marking(space, state)))
    }

    fn endless(&self, flow: &Flow<'_>, closed: &[u32]) -> Option<f64> {
        let Level { space, structure, .. } = flow.level;
        let mut state = vec![0; self.generator.width()];
        let classes = closed.iter().map(|class| structure.states(*class)).filter(|states| {
            space.states.read(states[0] as usize, &mut state);
            !self.generator.is_over(&state)
        });
        classes.flatten().map(|state| flow.arrived[*state as usize]).reduce(|a, b| a + b)
    }

    /// Sends the stopped states to their levels, and returns the probability of those at the goal.
    fn leave_level(
        &mut self,
        timeline: &Timeline,
        flow: &Flow<'_>,
        entered: f64,
    ) -> Result<Option<crate::markov::Bounded>, Failure> {
        let Level { space, structure, .. } = flow.level;
        let mut state = vec![0; self.generator.width()];
        let (mut reached, mut drift) = (Vec::new(), 0.0_f64);
        let mut last_level = None;
        for exit in structure.exits.iter().map(|exit| *exit as usize) {
            space.states.read(exit, &mut state);
            if self.meets_goal(&state)? {
                reached.push(flow.arrived[exit]);
                drift = drift.max(flow.drift[exit]);
                continue;
            }
            let level = match last_level {
                Some(level) if timeline.is_at_head_of(level, &state) => level,
                _ => timeline.level(&state)?,
            };
            last_level = Some(level);
            let arrivals = self.waiting.entry(level).or_default();
            arrivals.add(&state, flow.arrived[exit]);
            arrivals.sent_by(flow.outgoing_accuracy(exit, entered), space.states.len());
        }
        let accuracy = Accuracy { relative: drift, absolute: flow.lost() };
        Ok((!reached.is_empty()).then(|| accuracy.weigh(&reached, &vec![1.0; reached.len()])))
    }

    /// Makes tasks of the large closed classes if there are several, and returns the others.
    fn hand_over_closed(
        &mut self,
        timeline: &Timeline,
        level: usize,
        flow: &Flow<'_>,
        entered: f64,
    ) -> Vec<u32> {
        let Level { space, structure, settles, .. } = flow.level;
        let least = if self.assignment.cut_phases { 2 } else { TASK_STATES };
        let (large, small): (Vec<u32>, Vec<u32>) =
            structure.closed.iter().partition(|class| structure.size(**class) >= least);
        if !settles || large.len() < 2 {
            return structure.closed.clone();
        }
        let mut state = vec![0; self.generator.width()];
        for class in large {
            let mut arrivals = Arrivals::default();
            for number in structure.states(class).iter().map(|state| *state as usize) {
                if flow.arrived[number] > 0.0 || arrivals.probabilities.is_empty() {
                    space.states.read(number, &mut state);
                    arrivals.add(&state, flow.arrived[number]);
                    arrivals
                        .sent_by(flow.outgoing_accuracy(number, entered), structure.size(class));
                }
            }
            self.hand_over(timeline, level, arrivals, &state);
        }
        small
    }

    /// `within` tells apart the parts of one level.
    fn hand_over(&mut self, timeline: &Timeline, level: usize, arrivals: Arrivals, within: &[u32]) {
        let net = self.assignment.net;
        let marking = |state: usize| arrivals.states.row(state)[..net.places.len()].to_vec();
        let running =
            net.phases.iter().find(|phase| arrivals.states.row(0)[phase.place.index()] > 0);
        let preview = Preview {
            from: Phrase::new("earlier components"),
            to: running.map_or(Phrase::new("a closed class"), |p| Phrase::default().place(p.place)),
            ..Preview::of(&arrivals.probabilities, marking)
        };
        let handover = Handover {
            site: encode(&(self.goal, level, within)),
            rank: timeline.levels[level].rank,
            work: arrivals.sender_size as f64 * SECONDS_PER_STATE,
            preview,
        };
        let port = Port { goal: self.goal, outline: timeline.outline.clone(), level, arrivals };
        self.report.handovers.push((handover, encode(&port)));
    }

    fn save(&mut self, space: &Space, limit: &Stay, endless: Option<f64>) -> Result<(), Failure> {
        if endless.is_some() && !self.assignment.net.phases.is_empty() {
            let message =
                "the state at the mission's end cannot be saved: the mission may never end";
            return Err(Failure::unsolved(message));
        }
        for (state, &probability) in limit.time.iter().enumerate().filter(|(_, p)| **p > 0.0) {
            let marking = self.marking(space, state);
            self.report.state.push((marking, probability));
        }
        Ok(())
    }
}
