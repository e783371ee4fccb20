//! The markings that trials meet, each with its firings and the classes that those lead to.
//!
//! They are kept for as long as they fit, and no trial depends on which are kept.

mod expansion;

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use hashbrown::HashMap;
use phasework_model::ids::TransitionId;
use phasework_model::net::{Checked, LoweredTiming, LoweredTransition, Submodel};

use super::classes::{Classes, Resolution};
use super::law::Law;
use super::stages::{Stages, Watch};
use super::target::Target;
use crate::Budget;
use crate::compile::{Compiled, CompiledReward};
use crate::state_space::OverApproximation;

const MOST_BYTES: usize = 64 << 20;

pub(super) struct Rule {
    pub lowered: LoweredTransition<Compiled>,
    /// Its number among the timers.
    pub timer: Option<usize>,
    /// The timers that its firing starts afresh, its own among them.
    pub restarts: Vec<usize>,
    /// Those that it may change.
    places: Vec<usize>,
}

/// One case of one enabled transition.
pub(super) struct Edge {
    pub rule: u32,
    case: u32,
    /// Its rate, or else its probability among the immediate firings or among its timer's cases.
    pub share: f64,
    /// Of the marking that it leads to.
    pub class: u64,
    /// The last stage in which its cell was looked up, and that cell.
    pub cell: Cell<(u32, u32)>,
    /// The graph's generation, and the node that it leads to there.
    target: Cell<(u32, u32)>,
}

pub(super) struct EnabledTimer {
    pub timer: usize,
    pub keeps_age: bool,
    /// What it is drawn from here, with the mean; `None` where that is a mistake.
    pub law: Option<(Law, f64, Watch)>,
    pub speed: f64,
    pub edges: Range<usize>,
}

#[derive(Default)]
pub(super) struct Node {
    pub marking: Rc<[u32]>,
    pub class: u64,
    /// Less the target's level.
    pub reward: f64,
    pub is_vanishing: bool,
    /// The mission is over, or what is awaited for ever can no longer hold.
    pub is_over: bool,
    /// First those of the rates or of the immediate transitions, and then those of the timers.
    pub edges: Vec<Edge>,
    /// How many the first are, and the sum of their shares.
    pub racing: usize,
    pub total: f64,
    /// Ascending.
    pub timers: Vec<EnabledTimer>,
}

pub(super) struct Graph<'a> {
    model: &'a Submodel,
    target: &'a Target,
    budget: &'a Budget,
    pub rules: Vec<Rule>,
    pub stages: Stages,
    reward: Option<CompiledReward>,
    over_approximation: Option<OverApproximation>,
    classes: Classes,
    numbers: HashMap<Rc<[u32]>, u32>,
    nodes: Vec<Rc<Node>>,
    generation: u32,
    bytes: usize,
    after: Vec<u32>,
    /// Of all the expansions, and of one firing in them.
    pub work: u64,
    firing_work: u64,
}

fn rules(model: &Submodel) -> Checked<Vec<Rule>> {
    let (mut rules, mut timers) = (Vec::new(), 0..);
    let mut restarts = vec![Vec::new(); model.transitions.len()];
    for (index, transition) in model.transitions.iter().enumerate() {
        if model.exprs.as_constant(transition.guard) == Some(0.0) {
            continue;
        }
        let lowered = LoweredTransition::new(model, TransitionId::new(index))?;
        let is_timer = matches!(lowered.timing, LoweredTiming::Timer { .. });
        let timer = if is_timer { timers.next() } else { None };
        for cause in transition.timing.restart_on().iter().chain([&lowered.id]) {
            restarts[cause.index()].extend(timer);
        }
        let places = transition.arcs().map(|arc| arc.place.index()).collect();
        rules.push(Rule { lowered, timer, restarts: Vec::new(), places });
    }
    for rule in &mut rules {
        rule.restarts = std::mem::take(&mut restarts[rule.lowered.id.index()]);
    }
    Ok(rules)
}

impl<'a> Graph<'a> {
    pub fn new(
        model: &'a Submodel,
        target: &'a Target,
        initial: &[u32],
        resolution: Resolution,
        budget: &'a Budget,
    ) -> Checked<Self> {
        let rules = rules(model)?;
        let stages = Stages::new(model, target, &rules, initial);
        let observed = target.observed.map(|reward| reward.expr);
        Ok(Self {
            model,
            target,
            budget,
            classes: Classes::new(model, initial, observed, &stages.is_counter, resolution),
            rules,
            stages,
            reward: target.observed.map(|reward| CompiledReward::new(&model.exprs, reward)),
            over_approximation: (target.is_endless)
                .then(|| OverApproximation::new(model, [target.query].into_iter())),
            numbers: HashMap::new(),
            nodes: Vec::new(),
            generation: 1,
            bytes: 0,
            after: Vec::new(),
            work: 0,
            firing_work: 8 + model.exprs.reachable(observed).len() as u64 / 16,
        })
    }

    pub fn node(&mut self, marking: &[u32]) -> Checked<Rc<Node>> {
        let number = self.number(marking)?;
        Ok(self.nodes[number as usize].clone())
    }

    #[inline]
    pub fn follow(&mut self, from: &Node, edge: &Edge) -> Checked<Rc<Node>> {
        if edge.target.get().0 != self.generation {
            let (lowered, mut after) =
                (&self.rules[edge.rule as usize].lowered, from.marking.to_vec());
            lowered.fire(
                self.model,
                &lowered.cases[edge.case as usize],
                &from.marking,
                &mut after,
            )?;
            let number = self.number(&after)?;
            edge.target.set((self.generation, number));
        }
        Ok(self.nodes[edge.target.get().1 as usize].clone())
    }

    fn number(&mut self, marking: &[u32]) -> Checked<u32> {
        if let Some(number) = self.numbers.get(marking) {
            return Ok(*number);
        }
        self.budget.check()?;
        if self.bytes > MOST_BYTES {
            self.numbers.clear();
            self.nodes.clear();
            (self.generation, self.bytes) = (self.generation + 1, 0);
        }
        let node = self.expand(marking)?;
        self.work += 16 + self.rules.len() as u64 + self.firing_work * node.edges.len() as u64;
        self.bytes += size_of::<Node>()
            + size_of_val(marking)
            + size_of::<Edge>() * node.edges.capacity()
            + size_of::<EnabledTimer>() * node.timers.capacity();
        self.budget.admit(self.bytes as u64, "the markings of a rare-event simulation")?;
        self.numbers.insert(node.marking.clone(), self.nodes.len() as u32);
        self.nodes.push(Rc::new(node));
        Ok(self.nodes.len() as u32 - 1)
    }

    fn reward(&self, marking: &[u32]) -> f64 {
        self.reward.as_ref().map_or(0.0, |reward| reward.rate(marking) - self.target.level)
    }

    pub fn class_of(&mut self, marking: &[u32]) -> u64 {
        self.classes.of(marking, 0..marking.len()) ^ u64::from(self.reward(marking) != 0.0)
    }
}
