//! Replaying what other group stages recorded.

use phasework_model::ids::PlaceId;
use phasework_model::net::Checked;
use phasework_model::task::Failure;

use super::Replication;
use crate::simulation::compiled_net::CompiledNet;
use crate::simulation::compiled_net::effects::{Effect, Inlet};
use crate::simulation::paths::{EventOrder, Replay, mismatch};

pub(super) fn next_time(imports: &[Replay<'_>]) -> f64 {
    imports.iter().map(|import| import.time).fold(f64::INFINITY, f64::min)
}

fn tokens<'a>(marking: &'a [u32], places: &'a [PlaceId]) -> impl Iterator<Item = u32> {
    places.iter().map(|place| marking[place.index()])
}

impl Replication<'_> {
    pub(super) fn open_channels(&mut self, net: &CompiledNet<'_>, imports: &mut [Replay<'_>]) {
        self.load_mirrors(net, imports);
        for import in imports {
            self.clock.chance_after(import.certain_until);
            import.next_cascade();
        }
        for (recorder, channel) in self.recorders.iter_mut().zip(&net.contents.exports) {
            recorder.start(tokens(&self.marking, &channel.watched));
        }
    }

    /// Reads the snapshot that starts or ends each path.
    pub(super) fn load_mirrors(&mut self, net: &CompiledNet<'_>, imports: &mut [Replay<'_>]) {
        for (import, channel) in imports.iter_mut().zip(&net.contents.imports) {
            for place in &channel.watched {
                self.marking[place.index()] = import.tokens();
            }
        }
    }

    pub(super) fn close_exports(&mut self, net: &CompiledNet<'_>) {
        for (recorder, channel) in self.recorders.iter_mut().zip(&net.contents.exports) {
            recorder.finish(self.clock.certain_until, tokens(&self.marking, &channel.watched));
        }
    }

    /// The first imported cascade of this instant, unless one of the group stage's timers precedes
    /// it. Whatever a sender recorded came before the end of its stage.
    pub(super) fn import_before_timers(
        &self,
        net: &CompiledNet<'_>,
        imports: &[Replay<'_>],
    ) -> Option<EventOrder> {
        let due = imports.iter().filter(|import| import.time <= self.instant_end);
        let key = due.map(|import| import.key).reduce(|a, b| if b.precedes(a) { b } else { a });
        let key = key.or_else(|| self.due_change(imports))?;
        let timer = (self.event_list.next_time() <= self.instant_end).then(|| self.next_timer(net));
        timer.is_none_or(|timer| timer.ends_stage || !timer.key.precedes(key)).then_some(key)
    }

    /// Begins the cascade with this key by applying its firings from every import.
    pub(super) fn replay(
        &mut self,
        net: &CompiledNet<'_>,
        imports: &mut [Replay<'_>],
        key: EventOrder,
    ) -> Checked {
        self.begin_cascade(key);
        let mut firing = std::mem::take(&mut self.imported);
        for (import, inlets) in imports.iter_mut().zip(&net.inlets) {
            if import.time > self.instant_end || import.key != key {
                continue;
            }
            loop {
                let entry = import.next_entry();
                if entry.as_ref().is_none_or(|entry| entry.starts_firing) {
                    for block in firing.drain(..).flat_map(|slot| &inlets[slot].blocks) {
                        self.drop_timers(net, *block)?;
                    }
                }
                let Some(entry) = entry else { break };
                self.firings += u64::from(entry.starts_firing);
                let inlet =
                    inlets.get(entry.slot).ok_or_else(|| mismatch("a path has too many slots"))?;
                self.admit(net, inlet, entry.count)?;
                firing.push(entry.slot);
            }
            import.next_cascade();
        }
        self.imported = firing;
        for position in 0..self.dirty.blocks.len() {
            self.wake(net, self.dirty.blocks[position])?;
        }
        // The marking from which an immediate transition changes the phase is not tangible.
        if self.due_change(imports) == Some(key) {
            self.dirty.reset();
            self.is_stopped = true;
        }
        Ok(self.limits.budget.check()?)
    }

    fn admit(&mut self, net: &CompiledNet<'_>, inlet: &Inlet, count: u32) -> Checked {
        match &inlet.effect {
            Effect::Tokens { step, watched } => {
                if !self.apply(net, step, count.into()) {
                    let place = &self.model.places[step.place as usize];
                    let message = format!("`{}` gets more than {} tokens", place.name, u32::MAX);
                    return Err(Failure::mistake(message).at(place.span).into());
                }
                for outlet in watched {
                    self.record(*outlet, self.marking[step.place as usize]);
                }
            }
            Effect::Firing { id, restarts } => {
                self.fired[id.index()] += 1;
                self.restart(net, restarts);
            }
        }
        Ok(())
    }
}
