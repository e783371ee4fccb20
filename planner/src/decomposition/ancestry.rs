//! The entities that can affect a measure: its own, and their ancestors in the phases' graphs.
//!
//! Influence only goes forward in time. If X sends to Y in the first phase alone, and W to X in the
//! second alone, then W is no ancestor of Y. The entities that the timeline depends on are
//! ancestors of all.

use std::collections::BinaryHeap;

use hashbrown::HashMap;
use phasework_model::ids::{EntityId, TransitionId};

use super::activity::Constants;
use super::ownership::{Ownership, sorted};
use super::timeline::Timeline;

/// For each entity, the other end of each of its relations, and the transition that makes it.
type Neighbours = HashMap<EntityId, Vec<(EntityId, TransitionId)>>;

pub(crate) struct Ancestry<'a> {
    ownership: &'a Ownership,
    senders: Neighbours,
    receivers: Neighbours,
    /// For each transition that makes a relation, the activities in which it is live.
    activities_of: HashMap<TransitionId, Vec<usize>>,
    /// For each activity, its stages in order.
    stages_of: Vec<Vec<usize>>,
    last_stage: usize,
    steering: Vec<EntityId>,
    pub has_fixed_timeline: bool,
}

/// Some entities with all that can affect them, as one net.
pub(crate) struct Ancestors {
    pub entities: Vec<EntityId>,
    pub transitions: Vec<TransitionId>,
    /// The last stage in which any of the others matters to those that were asked for.
    pub last_needed: usize,
    /// Each entity behaves as in the whole model, also once it no longer matters.
    pub is_complete: bool,
}

impl<'a> Ancestry<'a> {
    /// `entities` hold all that send to them.
    pub fn new(ownership: &'a Ownership, entities: &[EntityId], constants: Constants<'_>) -> Self {
        let mut linking = ownership.transitions_of_all(entities);
        linking.retain(|id| !ownership.links[id.index()].is_empty());
        let places = ownership.timeline_for(&[], &linking, &[]);
        let timeline = Timeline::new(ownership, places, constants);
        let (activities, activity_of) = timeline.activities(ownership, &linking, constants);
        let (live, activity_of): (Vec<Vec<TransitionId>>, _) =
            match timeline.is_cut_short() || activity_of.is_empty() {
                true => (vec![linking.clone()], vec![0]),
                false => (activities.into_iter().map(|it| it.live).collect(), activity_of),
            };
        let mut stages_of = vec![Vec::new(); live.len()];
        activity_of.iter().enumerate().for_each(|(stage, it)| stages_of[*it].push(stage));
        let mut activities_of: HashMap<_, Vec<usize>> = HashMap::new();
        for (activity, live) in live.iter().enumerate() {
            live.iter().for_each(|id| activities_of.entry(*id).or_default().push(activity));
        }
        let mut senders: Neighbours = entities.iter().map(|id| (*id, Vec::new())).collect();
        let mut receivers = senders.clone();
        for id in linking {
            let links = ownership.links[id.index()].iter();
            for (from, to) in sorted(links.map(|link| (link.from, link.to))) {
                senders.entry(to).and_modify(|all| all.push((from, id)));
                receivers.entry(from).and_modify(|all| all.push((to, id)));
            }
        }
        let last_stage = activity_of.len() - 1;
        let (steering, has_fixed_timeline) = (ownership.steering(), timeline.fixed().is_some());
        Self {
            ownership,
            senders,
            receivers,
            activities_of,
            stages_of,
            last_stage,
            steering,
            has_fixed_timeline,
        }
    }

    /// `None` if they are more than `most`.
    pub fn of(&self, read: &[EntityId], most: usize) -> Option<Ancestors> {
        crate::cancellation::checkpoint();
        if read.len().max(self.steering.len()) > most {
            return None;
        }
        // For each entity, the last stage in which it matters.
        let mut until: HashMap<EntityId, usize> =
            read.iter().chain(&self.steering).map(|id| (*id, self.last_stage)).collect();
        let mut pending: BinaryHeap<_> = until.iter().map(|(id, stage)| (*stage, *id)).collect();
        let mut is_complete = true;
        while let Some((stage, entity)) = pending.pop() {
            if stage < until[&entity] {
                continue;
            }
            for (sender, transition) in self.senders.get(&entity)? {
                let sends = self.latest(*transition, stage);
                is_complete &= sends == self.latest(*transition, self.last_stage);
                if let Some(sends) = sends.filter(|it| until.get(sender) < Some(it)) {
                    until.insert(*sender, sends);
                    pending.push((sends, *sender));
                }
                if until.len() > most {
                    return None;
                }
            }
        }
        let entities = sorted(until.keys().copied());
        let mut transitions = Vec::new();
        for entity in &entities {
            for id in &self.ownership.transitions_of[entity.index()] {
                let is_own_affair = self.ownership.links[id.index()].is_empty();
                match is_own_affair || self.latest(*id, until[entity]).is_some() {
                    true => transitions.push(*id),
                    false => is_complete &= !self.activities_of.contains_key(id),
                }
            }
        }
        let others = entities.iter().filter(|id| read.binary_search(id).is_err());
        let last_needed = others.map(|id| until[id]).max().unwrap_or(0);
        let transitions = sorted(transitions);
        (entities.len() <= most).then_some(Ancestors {
            entities,
            transitions,
            last_needed,
            is_complete,
        })
    }

    /// Enters in `reached` each entity that the `sources` affect from their stages on, with the
    /// first stage in which they do.
    pub fn spread(&self, sources: Vec<(EntityId, usize)>, reached: &mut HashMap<EntityId, usize>) {
        let mut pending: BinaryHeap<_> =
            sources.into_iter().map(|(id, stage)| std::cmp::Reverse((stage, id))).collect();
        while let Some(std::cmp::Reverse((stage, entity))) = pending.pop() {
            if reached.get(&entity).is_some_and(|known| *known <= stage) {
                continue;
            }
            reached.insert(entity, stage);
            for (receiver, transition) in self.receivers.get(&entity).into_iter().flatten() {
                let sends = self.earliest(*transition, stage);
                pending.extend(sends.map(|sends| std::cmp::Reverse((sends, *receiver))));
            }
        }
        if let Some(stage) = self.steering.iter().filter_map(|id| reached.get(id).copied()).min() {
            self.senders.keys().for_each(|id| _ = reached.entry(*id).or_insert(stage));
        }
    }

    /// The entities that a plan file keeps from a numeric attempt: those that are affected through
    /// a relation with a conduit of its own, or by an entity with an engine of its own.
    pub fn overruled(&self) -> HashMap<EntityId, usize> {
        let (overrides, mut reached) = (&self.ownership.overrides, HashMap::new());
        let mut sources = Vec::new();
        for (to, senders) in &self.senders {
            sources.extend(overrides.engine_of(*to).map(|_| (*to, 0)));
            let cut = senders.iter().filter(|(from, _)| overrides.names_conduit((*from, *to)));
            sources.extend(cut.filter_map(|(_, id)| Some((*to, self.earliest(*id, 0)?))));
        }
        self.spread(sources, &mut reached);
        reached
    }

    fn live_stages(&self, transition: TransitionId) -> impl Iterator<Item = &[usize]> {
        let activities = self.activities_of.get(&transition).into_iter().flatten();
        activities.map(|activity| &self.stages_of[*activity][..])
    }

    /// The last stage up to `stage` in which a transition is live.
    fn latest(&self, transition: TransitionId, stage: usize) -> Option<usize> {
        let last = |all: &[usize]| all[..all.partition_point(|it| *it <= stage)].last().copied();
        self.live_stages(transition).filter_map(last).max()
    }

    /// The first stage from `stage` on in which a transition is live.
    fn earliest(&self, transition: TransitionId, stage: usize) -> Option<usize> {
        let first = |all: &[usize]| all.get(all.partition_point(|it| *it < stage)).copied();
        self.live_stages(transition).filter_map(first).min()
    }
}
