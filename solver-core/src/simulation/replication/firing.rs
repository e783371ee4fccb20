//! Firing a transition, and bringing the enabling of the others up to date.

use phasework_model::net::Checked;
use rand::RngExt;

use super::{Replication, numbers};
use crate::simulation::compiled_net::CompiledNet;
use crate::simulation::compiled_net::rule::{
    CompiledCase, Extras, Local, Outlet, PlaceUpdate, SimulatedRule,
};

impl Replication<'_> {
    /// Brings the guards of a block's `wanted` rules up to date, and gives those that are enabled.
    #[inline(never)]
    pub(super) fn read_guards(
        &mut self,
        net: &CompiledNet<'_>,
        index: usize,
        wanted: u64,
    ) -> Checked<u64> {
        let block = &self.blocks[index];
        let passing = block.failing.passing() & wanted;
        let stale = passing & block.stale_guards;
        let mut refused = block.refused & !stale;
        for number in numbers(index, stale) {
            let rule = &net.rules[number];
            let admits = rule.lowered.admits(self.model, &self.marking, &rule.guards)?;
            refused |= u64::from(!admits) << (number % 64);
        }
        let block = &mut self.blocks[index];
        block.stale_guards &= !stale;
        block.refused = refused;
        Ok(passing & !refused)
    }

    /// Fires an enabled rule, and gives the case that was drawn.
    #[inline(always)]
    pub(super) fn fire<'m>(
        &mut self,
        net: &CompiledNet<'_>,
        rule: &'m SimulatedRule,
    ) -> Checked<&'m CompiledCase> {
        self.firings += 1;
        if self.firings >= self.limits.next_poll {
            self.poll(rule.id)?;
        }
        self.fired[rule.id.index()] += 1;
        let case = match &*rule.cases {
            [only @ CompiledCase { probability: None, .. }] => only,
            [
                first @ CompiledCase { probability: Some(probability), .. },
                second @ CompiledCase { probability: None, .. },
            ] => match probability.eval(&self.marking) {
                1.0 => first,
                0.0 => second,
                _ => self.draw_case(rule)?,
            },
            _ => self.draw_case(rule)?,
        };
        match &case.local {
            Some(local) => self.fire_locally(net, rule, local)?,
            None => self.fire_widely(net, rule, case)?,
        }
        Ok(case)
    }

    #[inline(always)]
    fn fire_locally(
        &mut self,
        net: &CompiledNet<'_>,
        rule: &SimulatedRule,
        local: &Local,
    ) -> Checked {
        let block = &mut self.blocks[local.block as usize];
        let (marking, mut failing) = (&mut self.marking[..], block.failing);
        for (step, table) in &local.steps {
            let held = &mut marking[step.place as usize];
            let Some(after) = step.after(*held, step.add) else {
                return Err(rule.lowered.overflow(self.model, &self.marking, step.place));
            };
            failing = failing ^ table.row(*held) ^ table.row(after);
            *held = after;
        }
        block.failing = failing;
        block.stale_guards |= local.guards;
        if block.undo == local.effect {
            (block.stale_values, block.undo) = (0, 0);
        } else {
            block.undo = if block.stale_values == 0 { local.inverse } else { 0 };
            block.stale_values |= local.values;
        }
        if self.dirty.wake_quickly(block, local.block) {
            Ok(())
        } else {
            self.wake_slowly(net, local.block)
        }
    }

    fn draw_case<'m>(&mut self, rule: &'m SimulatedRule) -> Checked<&'m CompiledCase> {
        self.candidates.clear();
        let list = |case, sum| self.candidates.push((case, sum));
        let (rest, total) = rule.lowered.sum_cases(self.model, &self.marking, list)?;
        if rest > 0.0 {
            let otherwise = rule.cases.iter().rposition(|case| case.probability.is_none());
            self.candidates.extend(otherwise.map(|case| (case, total)));
        }
        Ok(&rule.cases[self.draw_candidate()])
    }

    /// One of `candidates`, which are listed with the running sum of their weights.
    #[inline]
    pub(super) fn draw_candidate(&mut self) -> usize {
        let (last, total) = self.candidates[self.candidates.len() - 1];
        if self.candidates.len() == 1 {
            return last;
        }
        self.clock.chance_now();
        let ticket = total * self.random.random::<f64>();
        let passed = self.candidates.iter().filter(|(_, sum)| *sum <= ticket).count();
        self.candidates.get(passed).map_or(last, |(chosen, _)| *chosen)
    }

    /// False, and nothing done, if the place would overflow.
    #[inline(always)]
    pub(super) fn apply(&mut self, net: &CompiledNet<'_>, step: &PlaceUpdate, add: i64) -> bool {
        let held = &mut self.marking[step.place as usize];
        let before = *held;
        let Some(after) = step.after(before, add) else { return false };
        *held = after;
        for touch in net.enabling.touches(&step.touches) {
            let block = &mut self.blocks[touch.block as usize];
            block.failing = block.failing ^ touch.table.row(before) ^ touch.table.row(after);
            block.stale_guards |= touch.guards;
            block.stale_values |= touch.values;
            block.undo = 0;
        }
        true
    }

    #[inline(never)]
    fn fire_widely(
        &mut self,
        net: &CompiledNet<'_>,
        rule: &SimulatedRule,
        case: &CompiledCase,
    ) -> Checked {
        if let Some(extras) = &case.extras {
            self.fire_with_extras(net, rule, case, extras)?;
            // The next stage looks at the timers, once it has loaded its mirrors.
            if rule.ends_stage || self.is_over() {
                if rule.ends_stage {
                    self.note_change(rule, case);
                }
                self.dirty.reset();
                return Ok(());
            }
        } else if let Some(step) = case.steps.iter().find(|it| !self.apply(net, it, it.add)) {
            return Err(rule.lowered.overflow(self.model, &self.marking, step.place));
        }
        case.blocks.iter().try_for_each(|block| self.wake(net, *block))
    }

    fn fire_with_extras(
        &mut self,
        net: &CompiledNet<'_>,
        rule: &SimulatedRule,
        case: &CompiledCase,
        extras: &Extras,
    ) -> Checked {
        self.changes.clear();
        self.changes.extend(case.steps.iter().map(|step| step.add));
        for term in &extras.terms {
            let place = case.steps[term.step].place;
            let tokens =
                rule.lowered.multiplicity(self.model, &self.marking, place, &term.count)?;
            self.changes[term.step] += term.sign * i64::from(tokens);
        }
        for (place, count, outlet) in &extras.deliveries {
            match rule.lowered.multiplicity(self.model, &self.marking, *place, count)? {
                0 => {}
                tokens => self.record(*outlet, tokens),
            }
        }
        for (index, step) in case.steps.iter().enumerate() {
            let before = self.marking[step.place as usize];
            if !self.apply(net, step, self.changes[index]) {
                return Err(rule.lowered.overflow(self.model, &self.marking, step.place));
            }
            self.changes[index] = i64::from(self.marking[step.place as usize]) - i64::from(before);
        }
        self.phase_tokens += extras.phase_steps.iter().map(|step| self.changes[*step]).sum::<i64>();
        // A receiver steps the timeline itself, and learns the rest from the next snapshot.
        if !rule.ends_stage {
            for &(step, outlet) in &extras.watched {
                if self.changes[step] != 0 {
                    self.record(outlet, self.marking[case.steps[step].place as usize]);
                }
            }
            extras.fired.iter().for_each(|outlet| self.record(*outlet, 0));
        }
        self.restart(net, &extras.restarts);
        Ok(())
    }

    pub(super) fn record(&mut self, outlet: Outlet, count: u32) {
        let recorder = &mut self.recorders[outlet.export as usize];
        recorder.record(self.clock.now, self.cascade, self.firings, outlet.slot, count);
    }

    /// After a firing: notes a block for the next tangible marking, and drops its timers that are
    /// no longer enabled.
    pub(super) fn drop_timers(&mut self, net: &CompiledNet<'_>, index: u32) -> Checked {
        let block = &mut self.blocks[index as usize];
        self.dirty.note(block, index);
        let running = block.running;
        let enabled = self.read_guards(net, index as usize, running)?;
        for number in numbers(index as usize, running & !enabled) {
            self.drop_timer(net, number as u32);
        }
        Ok(())
    }

    /// Does that, and finds the block's enabled immediate transitions.
    #[inline(always)]
    pub(super) fn wake(&mut self, net: &CompiledNet<'_>, index: u32) -> Checked {
        let done = self.dirty.wake_quickly(&mut self.blocks[index as usize], index);
        if done { Ok(()) } else { self.wake_slowly(net, index) }
    }

    #[inline(never)]
    fn wake_slowly(&mut self, net: &CompiledNet<'_>, index: u32) -> Checked {
        self.drop_timers(net, index)?;
        let immediates = self.blocks[index as usize].kinds.immediates;
        let ready = self.read_guards(net, index as usize, immediates)?;
        self.dirty.set_ready(&mut self.blocks[index as usize], index, ready);
        Ok(())
    }
}
