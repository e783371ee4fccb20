//! Firing immediate transitions until the marking is tangible.
//!
//! None was enabled in the last tangible marking, so only the stirred blocks can hold one.

use rand::RngExt;

use super::lottery::{Bid, Stake};
use super::{Run, Step, numbers};
use crate::simulator::machine::Machine;
use crate::simulator::machine::rule::{Pace, Rule};

/// With more stirred blocks than this, a tree over the blocks is quicker than a look at each.
const CROWD: usize = 8;

impl Run<'_> {
    #[inline(always)]
    pub(super) fn fire_immediates(&mut self, machine: &Machine<'_>) -> Step {
        while !self.is_over() {
            if self.stirred.len() > CROWD {
                return self.fire_crowd(machine);
            }
            let (mut found, mut several) = (None, false);
            for position in 0..self.stirred.len() {
                let index = self.stirred[position] as usize;
                let ready = self.ready(machine, index)?;
                if ready != 0 {
                    several |= found.is_some() | (ready & (ready - 1) != 0);
                    found = numbers(index, ready).next();
                }
            }
            let Some(mut number) = found else { break };
            if several || self.weight(&machine.rules[number])? == 0.0 {
                number = self.choose(machine, None)?;
            }
            let case = self.fire(machine, &machine.rules[number])?;
            self.stir(machine, &case.blocks)?;
        }
        Ok(())
    }

    #[inline]
    fn ready(&mut self, machine: &Machine<'_>, index: usize) -> Step<u64> {
        self.enabled(machine, index, self.blocks[index].kinds.immediates)
    }

    #[inline]
    fn weight(&self, rule: &Rule) -> Step<f64> {
        let Pace::Immediate { weight } = &rule.pace else { return Ok(0.0) };
        self.amount(rule, "weight", weight.eval(&self.marking))
    }

    /// Lists the candidates in one block or in all that are stirred. Gives their bid, and one of
    /// the rules that have its priority.
    fn canvass(&mut self, machine: &Machine<'_>, only: Option<usize>) -> Step<(Bid, usize)> {
        self.candidates.clear();
        let (mut bid, mut leader) = (Bid::NONE, 0);
        for position in 0..only.map_or(self.stirred.len(), |_| 1) {
            let index = only.unwrap_or_else(|| self.stirred[position] as usize);
            for number in numbers(index, self.ready(machine, index)?) {
                let rule = &machine.rules[number];
                if rule.key.priority > bid.priority {
                    self.candidates.clear();
                    (bid, leader) = (Bid { priority: rule.key.priority, weight: 0.0 }, number);
                }
                if rule.key.priority == bid.priority {
                    // A wrong weight matters only if no higher priority turns up.
                    let Pace::Immediate { weight } = &rule.pace else { continue };
                    match weight.eval(&self.marking) {
                        0.0 => {}
                        weight if weight > 0.0 && (bid.weight + weight).is_finite() => {
                            bid.weight += weight;
                            self.candidates.push((number, bid.weight));
                        }
                        _ if bid.weight.is_nan() => {}
                        _ => (bid.weight, leader) = (f64::NAN, number),
                    }
                }
            }
        }
        Ok((bid, leader))
    }

    fn choose(&mut self, machine: &Machine<'_>, only: Option<usize>) -> Step<usize> {
        let (bid, leader) = self.canvass(machine, only)?;
        if bid.weight > 0.0 {
            return Ok(self.draw_candidate());
        }
        let rule = &machine.rules[leader];
        let what = match self.weight(rule)? {
            0.0 => "has weight 0, and no other immediate transition can be drawn",
            _ => "has a weight too large to add to the others",
        };
        Err(self.mistake(rule.id, what))
    }

    fn fire_crowd(&mut self, machine: &Machine<'_>) -> Step {
        for position in 0..self.stirred.len() {
            self.place_bid(machine, self.stirred[position] as usize)?;
        }
        while self.bids.total().priority.is_finite() {
            let total = self.bids.total().weight;
            let mut only = None;
            if total > 0.0 && total.is_finite() {
                let index = self.bids.draw(self.random.random());
                if self.bids.get(index).weight < total {
                    self.clock.chance_now();
                }
                only = Some(index);
            }
            let number = self.choose(machine, only)?;
            let case = self.fire(machine, &machine.rules[number])?;
            if self.is_over() {
                break;
            }
            self.stir(machine, &case.blocks)?;
            for index in &case.blocks {
                self.place_bid(machine, *index as usize)?;
            }
        }
        Ok(())
    }

    fn place_bid(&mut self, machine: &Machine<'_>, index: usize) -> Step {
        let (bid, _) = self.canvass(machine, Some(index))?;
        if bid.priority.is_finite() || self.bids.get(index).priority.is_finite() {
            self.bids.set(index, bid);
        }
        Ok(())
    }
}
