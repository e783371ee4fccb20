//! Which entities must be solved with the timeline in one stage.
//!
//! A follower takes a change of phase after all else that it imports in that instant, and before
//! its own immediate transitions. The tests below are sufficient for that to be the order of the
//! whole model; an entity that fails one joins the leader.

use hashbrown::HashSet;
use phasework_model::ids::{ExprId, PlaceId, TransitionId};
use phasework_model::net::{Case, Delay, Interval, Timing};

use crate::decomposition::activity::{Activity, Constants, evaluator};
use crate::decomposition::graph::Condensation;
use crate::decomposition::ownership::{Ownership, sorted};
use crate::decomposition::stage_graph::{EntitySet, Merge};

/// What one stage's graph needs to know of the timeline.
#[derive(Clone, Copy)]
pub(crate) struct Steering<'a> {
    /// The member that owns the changers.
    pub member: usize,
    /// The timeline's.
    pub places: &'a [PlaceId],
    pub start: &'a StageStart,
    pub constants: Constants<'a>,
}

/// What may enable an immediate transition as one of a stage's occurrences begins.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct StageStart {
    pub is_first: bool,
    /// The changers that lead to it.
    pub changers: Vec<TransitionId>,
    /// The members whose immediate transitions such a change may have interrupted.
    pub interrupted: Vec<usize>,
}

impl Steering<'_> {
    /// Merges what a live changer depends on with the timeline. Gives the places that its arcs to
    /// entities read, each with the member that reads it.
    pub fn tie(
        &self,
        ownership: &Ownership,
        entity_set: &EntitySet,
        id: TransitionId,
        merges: &mut Vec<Merge>,
    ) -> Vec<(PlaceId, usize)> {
        let (net, changer) = (&ownership.net, &ownership.net[id]);
        let mut roots = changer.timing.exprs();
        roots.push(changer.guard);
        roots.extend(changer.cases.iter().filter_map(|case| case.probability));
        roots.extend(changer.inputs.iter().map(|arc| arc.count));
        let mut watched = Vec::new();
        for arc in changer.cases.iter().flat_map(Case::arcs) {
            if self.places.binary_search(&arc.place).is_ok() {
                roots.push(arc.count);
            } else if let Some(reader) = entity_set.holder(ownership, arc.place) {
                watched
                    .extend(net.exprs.places_read([arc.count]).into_iter().map(|it| (it, reader)));
            }
        }
        let mut tie = |member: Option<usize>, what: &str| {
            merges.extend(member.map(|member| Merge {
                members: [self.member, member],
                reason: format!("{} may end the phase, and {what}", changer.name),
            }));
        };
        let inputs = changer.inputs.iter().map(|arc| arc.place);
        let used = sorted(inputs.chain(net.exprs.places_read(roots)));
        let read = sorted(used.iter().filter_map(|place| ownership.entity_of(*place)));
        let what = format!("reads {}", ownership.label(&read));
        read.iter().for_each(|entity| tie(entity_set.position(*entity), &what));
        for source in changer.timing.restart_on().iter().filter(|it| !ownership.is_changer(**it)) {
            let what = format!("restarts on {}", net[*source].name);
            tie(entity_set.owner(ownership, *source), &what);
        }
        watched
    }

    /// The followers that could not tell where in an instant the phase changes. `live` holds the
    /// transitions that are no changers, each with its owner.
    pub fn races(
        &self,
        ownership: &Ownership,
        activity: &Activity,
        live: &[(TransitionId, usize)],
        group_of: &[usize],
    ) -> Vec<Merge> {
        let net = &ownership.net;
        let (leading, following): (Vec<_>, Vec<_>) =
            live.iter().partition(|(_, owner)| group_of[*owner] == group_of[self.member]);
        let changers =
            Vec::from_iter(activity.live.iter().copied().filter(|it| ownership.is_changer(*it)));
        if changers.is_empty() {
            return Vec::new();
        }
        let leading = sorted(leading.iter().map(|(id, _): &(TransitionId, usize)| *id));
        let mut merges = Vec::new();
        let mut merge =
            |owner, reason| merges.push(Merge { members: [self.member, owner], reason });
        if let Some(changer) = changers.iter().find(|id| net[**id].is_immediate()) {
            let writers = leading.iter().chain(&self.start.changers);
            let written: HashSet<PlaceId> =
                writers.flat_map(|id| net[*id].arcs()).map(|arc| arc.place).collect();
            for (id, owner) in following.iter().filter(|(id, _)| net[*id].is_immediate()) {
                let inputs = net[*id].inputs.iter().map(|arc| &arc.place);
                if inputs.chain(&ownership.reads[id.index()]).any(|it| written.contains(it))
                    || self.start.interrupted.binary_search(owner).is_ok()
                    || (self.start.is_first && self.may_fire_at_once(ownership, *id))
                {
                    let (own, theirs) = (&net[*id].name, &net[*changer].name);
                    merge(*owner, format!("the immediate transitions {theirs} and {own} race"));
                }
            }
        }
        // A follower finds its timers' turns from the key of the leader's last cascade alone.
        let is_leading = |id: &&TransitionId| leading.binary_search(id).is_ok();
        let mut prompt =
            activity.prompt.iter().filter(|id| ownership.is_changer(**id) || is_leading(id));
        let timers = || leading.iter().chain(&changers).copied();
        if let Some(prompt) = prompt.find(|id| !self.comes_last(ownership, **id, timers())) {
            for (id, owner) in following.iter().filter(|(id, _)| may_coincide(&net[*id].timing)) {
                let (own, theirs) = (&net[*id].name, &net[*prompt].name);
                merge(*owner, format!("{theirs} may fire after no delay, as {own} falls due"));
            }
        }
        merges
    }

    /// Why the leader's entities are solved as one.
    pub fn reason(
        &self,
        ownership: &Ownership,
        entity_set: &EntitySet,
        order: &Condensation,
        merges: &[Merge],
    ) -> String {
        const SHOWN: usize = 3;
        let leader = order.component_of[self.member];
        let within = || merges.iter().filter(|it| order.component_of[it.members[0]] == leader);
        let reasons = indexmap::IndexSet::<_>::from_iter(within().map(|it| it.reason.clone()));
        let mut reasons = Vec::from_iter(reasons.into_iter().take(SHOWN));
        let merged: HashSet<usize> = within().flat_map(|it| it.members).collect();
        let senders = order.components[leader].iter().filter(|member| !merged.contains(*member));
        let senders = Vec::from_iter(senders.filter_map(|it| entity_set.members[*it].entity));
        if !senders.is_empty() {
            reasons.push(format!(
                "the phase's end depends on what comes from {}",
                ownership.label(&senders)
            ));
        }
        reasons.join("; ")
    }

    /// Whether it may be enabled in the initial marking.
    fn may_fire_at_once(&self, ownership: &Ownership, id: TransitionId) -> bool {
        let (net, transition) = (&ownership.net, &ownership.net[id]);
        let initial = |place: PlaceId| (self.constants)(&[net[place].initial])[0];
        let counts = transition.inputs.iter().map(|arc| arc.count);
        let roots: Vec<ExprId> = counts.chain([transition.guard]).collect();
        let mut known = evaluator(ownership, roots, self.constants);
        known.assume(|place| Interval::exactly(initial(place)));
        let lacks =
            transition.inputs.iter().any(|it| initial(it.place) < known.interval(it.count).low);
        !lacks && !known.interval(transition.guard).is_zero()
    }

    /// Whether it is a phase's timer that waits for all the other timers of its instant.
    fn comes_last(
        &self,
        ownership: &Ownership,
        id: TransitionId,
        others: impl Iterator<Item = TransitionId>,
    ) -> bool {
        let net = &ownership.net;
        let timers = others.filter(|it| may_coincide(&net[*it].timing));
        let roots = Vec::from_iter([id].into_iter().chain(timers).map(|it| net[it].priority));
        let priorities = (self.constants)(&roots);
        ownership.owners[id.index()].is_none() && priorities.iter().all(|it| *it >= priorities[0])
    }
}

/// Whether it may fall due at the same instant as another entity's timer.
fn may_coincide(timing: &Timing) -> bool {
    let Timing::Timer { delay, .. } = timing else { return false };
    !matches!(delay, Delay::Exponential { .. } | Delay::Weibull { .. } | Delay::Gamma { .. })
}
