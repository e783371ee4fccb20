//! Finds a marking's firings, with their odds and the classes that they lead to.

use std::cell::Cell;

use phasework_model::net::{Checked, LoweredTiming, Timing};

use super::{Edge, EnabledTimer, Graph, Node, Rule};
use crate::simulation::rare::law::Law;
use crate::state_space::mean_delay;

impl Graph<'_> {
    pub(super) fn expand(&mut self, marking: &[u32]) -> Checked<Node> {
        let (model, reward) = (self.model, self.reward(marking));
        let class = self.class_of(marking);
        let mut node = Node { marking: marking.into(), class, reward, ..Node::default() };
        let phases = &model.phases;
        node.is_over = !phases.is_empty() && phases.iter().all(|it| marking[it.place.index()] == 0);
        if let (Some(net), Some(goal)) = (&self.over_approximation, self.target.observed) {
            node.is_over |= reward == 0.0 && !net.possibilities(marking).can_hold(goal.expr);
        }
        let (mut enabled, mut top) = (Vec::new(), f64::NEG_INFINITY);
        for (index, Rule { lowered, .. }) in self.rules.iter().enumerate() {
            if !node.is_over && lowered.is_enabled(model, marking)? {
                enabled.push(index);
                if matches!(lowered.timing, LoweredTiming::Immediate { .. }) {
                    (node.is_vanishing, top) = (true, top.max(lowered.priority));
                }
            }
        }
        if !node.is_vanishing && !reward.is_finite() {
            return Err(model.queries[self.target.query.index()]
                .not_a_number(model, marking)
                .into());
        }
        if !node.is_vanishing && self.target.awaits() && reward != 0.0 {
            return Ok(node);
        }
        self.after.clear();
        self.after.extend_from_slice(marking);
        for &index in &enabled {
            let lowered = &self.rules[index].lowered;
            let share = match node.is_vanishing {
                true if lowered.priority == top => lowered.weight(model, marking)?,
                true => 0.0,
                false => lowered.rate(model, marking)?,
            };
            if share > 0.0 {
                self.add_edges(&mut node, index, share)?;
            }
        }
        node.racing = node.edges.len();
        node.total = node.edges.iter().map(|edge| edge.share).sum();
        if !node.total.is_finite() || (node.is_vanishing && node.total == 0.0) {
            return Err(self.rules[enabled[0]].lowered.bad_total_weight(model, marking));
        }
        if node.is_vanishing {
            node.edges.iter_mut().for_each(|edge| edge.share /= node.total);
            node.total = 1.0;
        }
        for index in enabled {
            self.add_timer(&mut node, index)?;
        }
        Ok(node)
    }

    fn add_timer(&mut self, node: &mut Node, index: usize) -> Checked {
        let Rule { lowered, timer, .. } = &self.rules[index];
        let (LoweredTiming::Timer { delay }, &Some(timer)) = (&lowered.timing, timer) else {
            return Ok(());
        };
        let timing = &self.model.transitions[lowered.id.index()].timing;
        let keeps_age = matches!(timing, Timing::Timer { keeps_age: true, .. });
        let mut enabled = EnabledTimer { timer, keeps_age, law: None, speed: 0.0, edges: 0..0 };
        if !node.is_vanishing {
            enabled.law = delay.distribution(&node.marking).ok().map(|distribution| {
                let (law, mean) = (Law::new(distribution), mean_delay(delay, &node.marking));
                (law, mean, self.stages.watch(timer, &law, mean))
            });
            enabled.speed = lowered.speed(self.model, &node.marking)?;
            let first = node.edges.len();
            self.add_edges(node, index, 1.0)?;
            enabled.edges = first..node.edges.len();
        }
        node.timers.push(enabled);
        Ok(())
    }

    fn add_edges(&mut self, node: &mut Node, index: usize, share: f64) -> Checked {
        let (Rule { lowered, places, .. }, marking) = (&self.rules[index], &*node.marking);
        let (rest, total) = lowered.sum_cases(self.model, marking, |_, _| {})?;
        let otherwise = lowered.cases.iter().rposition(|case| case.probability.is_none());
        for (number, case) in lowered.cases.iter().enumerate() {
            let probability = match &case.probability {
                Some(probability) => probability.eval(marking),
                None if otherwise == Some(number) => rest,
                None => 0.0,
            };
            if probability == 0.0 {
                continue;
            }
            // A firing that is a mistake is reported only if it is made.
            let _ = lowered.fire(self.model, case, marking, &mut self.after);
            let class = self.classes.of(&self.after, places.iter().copied())
                ^ u64::from(self.reward(&self.after) != 0.0);
            places.iter().for_each(|place| self.after[*place] = marking[*place]);
            self.classes.of(marking, places.iter().copied());
            node.edges.push(Edge {
                rule: index as u32,
                case: number as u32,
                share: share * probability / total,
                class,
                cell: Cell::new((u32::MAX, 0)),
                target: Cell::default(),
            });
        }
        Ok(())
    }
}
