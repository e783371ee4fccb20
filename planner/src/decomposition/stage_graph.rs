//! One stage's dependency graph: which entities are solved as one, and what passes between them.

use std::cell::LazyCell;
use std::collections::BTreeMap;

use hashbrown::HashMap;
use phasework_model::ids::{EntityId, PlaceId, QueryId, TransitionId};
use phasework_model::request::{Conduit, Cycles, Settings};
use phasework_solver_core::simulation::job::Channel;

use super::activity::Activity;
use super::graph::{Condensation, Digraph};
use super::ownership::{LinkKind, Ownership, sorted};
use super::random_timeline::leader::Steering;
use super::{averaging, races};

/// An entity; or an observer, which computes queries that read several; or a timeline that is not
/// fixed.
#[derive(Clone, Debug, Default)]
pub(crate) struct StageMember {
    pub entity: Option<EntityId>,
    pub queries: Vec<QueryId>,
    /// The places of others that an observer reads.
    pub observed: Vec<PlaceId>,
}

#[derive(Debug)]
pub(crate) struct EntitySet {
    /// The entities in order, then the observers.
    pub members: Vec<StageMember>,
    /// The last member, if it stands for the timeline. It owns the changers.
    pub timeline: Option<usize>,
    position: HashMap<EntityId, usize>,
}

impl EntitySet {
    pub fn new(mut members: Vec<StageMember>, timeline: Option<StageMember>) -> Self {
        let position = timeline.is_some().then_some(members.len());
        members.extend(timeline);
        let timeline = position;
        let entities = members.iter().map_while(|member| member.entity);
        let position = entities.zip(0..).collect();
        Self { members, timeline, position }
    }

    pub fn position(&self, entity: EntityId) -> Option<usize> {
        self.position.get(&entity).copied()
    }

    pub fn owner(&self, ownership: &Ownership, transition: TransitionId) -> Option<usize> {
        let timeline = self.timeline.filter(|_| ownership.is_changer(transition));
        timeline.or_else(|| self.position(ownership.owners[transition.index()]?))
    }

    pub fn holder(&self, ownership: &Ownership, place: PlaceId) -> Option<usize> {
        self.position(ownership.entity_of(place)?)
    }
}

/// What may be split.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Splitting {
    /// Runs are replayed, so only the order of firings at one instant can force a merge.
    Paths,
    /// Means are passed, so only events and averaged rates can be split.
    Means,
    /// As `Means`, with cycles left in the graph to be iterated.
    IteratedMeans,
}

#[derive(Debug, Default)]
pub(crate) struct EntityGroup {
    pub members: Vec<usize>,
    pub live: Vec<TransitionId>,
    /// The groups that send to it, each with what it passes, in the whole net's numbering.
    pub imports: Vec<(usize, Channel)>,
    pub exports: Vec<(usize, Channel)>,
    /// Why its members are solved as one, unless it is that their relations form a cycle.
    pub reason: Option<String>,
}

impl EntityGroup {
    pub fn why_one(&self) -> &str {
        self.reason.as_deref().unwrap_or("their relations form a cycle")
    }
}

#[derive(Debug)]
pub(crate) struct StageGraph {
    /// Senders before their receivers, unless cycles are iterated.
    pub groups: Vec<EntityGroup>,
    pub group_of: Vec<usize>,
    /// The group that changes the phase for all the others, and so sends to each.
    pub leader: Option<usize>,
}

/// Two members that cannot be solved apart.
pub(crate) struct Merge {
    pub members: [usize; 2],
    pub reason: String,
}

impl StageGraph {
    pub fn new(
        ownership: &Ownership,
        entity_set: &EntitySet,
        activity: &Activity,
        splitting: Splitting,
        settings: &Settings,
        steering: Option<Steering<'_>>,
    ) -> Self {
        let owned = |id: &TransitionId| Some((*id, entity_set.owner(ownership, *id)?));
        let live: Vec<(TransitionId, usize)> = activity.live.iter().filter_map(owned).collect();
        let is_changer = |id: TransitionId| steering.is_some() && ownership.is_changer(id);
        let (changers, others): (Vec<_>, Vec<_>) = live.iter().partition(|it| is_changer(it.0));
        let steering = steering.filter(|_| !changers.is_empty());
        let (mut relations, mut merges) = (Vec::new(), Vec::new());
        let mut ordering = Vec::new();
        for (steering, (id, _)) in steering.iter().cycle().zip(changers) {
            for (place, to) in steering.tie(ownership, entity_set, id, &mut merges) {
                let Some(from) = entity_set.holder(ownership, place) else { continue };
                relations.push((from, to, LinkKind::State(place)));
                ordering.push((from, to));
            }
        }
        for group in &ownership.overrides.merges {
            let members = Vec::from_iter(group.iter().filter_map(|id| entity_set.position(*id)));
            merges.extend(members.windows(2).map(|pair| Merge {
                members: [pair[0], pair[1]],
                reason: "the plan file merges them".to_owned(),
            }));
        }
        for (id, _) in &others {
            let name = &ownership.net[*id].name;
            let averages = LazyCell::new(|| averaging::terms(ownership, *id).is_some());
            for link in &ownership.links[id.index()] {
                let ends = entity_set.position(link.from).zip(entity_set.position(link.to));
                let Some((from, to)) = ends else { continue };
                // Every group hears of a changer's firing.
                if matches!(link.kind, LinkKind::Restart(source) if is_changer(source)) {
                    continue;
                }
                relations.push((from, to, link.kind));
                let rule = ownership.overrides.rule(settings, (link.from, link.to));
                if splitting != Splitting::IteratedMeans || rule.cycles != Cycles::Iterate {
                    ordering.push((from, to));
                }
                let reason = match link.kind {
                    LinkKind::Joint => format!("{name} takes from or sets places of both"),
                    _ if splitting == Splitting::Paths => continue,
                    _ if rule.via == Conduit::Paths => {
                        "they cannot pass `paths` among entities that pass means".to_owned()
                    }
                    LinkKind::Event(_) => continue,
                    LinkKind::State(_) if *averages => continue,
                    _ => {
                        format!("what {name} reads of the other is not a rate that can be averaged")
                    }
                };
                merges.push(Merge { members: [from, to], reason });
            }
        }
        for (observer, member) in entity_set.members.iter().enumerate() {
            let watch = |place: &PlaceId| {
                Some((entity_set.holder(ownership, *place)?, observer, LinkKind::State(*place)))
            };
            let watches = || member.observed.iter().filter_map(watch);
            ordering.extend(watches().map(|(from, to, _)| (from, to)));
            relations.extend(watches());
        }

        let mut graph = Digraph::new(entity_set.members.len(), ordering);
        let prompt = Vec::from_iter(activity.prompt.iter().copied().filter(|id| !is_changer(*id)));
        let mut joined = 0;
        let order = loop {
            for Merge { members: [a, b], .. } in &merges[joined..] {
                graph.add(*a, *b);
                graph.add(*b, *a);
            }
            joined = merges.len();
            let order = match steering {
                Some(steering) => graph.with_source(steering.member).condense(),
                None => graph.condense(),
            };
            if splitting == Splitting::Paths && !relations.is_empty() {
                merges.extend(races::find(ownership, entity_set, &others, &prompt, &graph, &order));
            }
            if let Some(steering) = steering {
                merges.extend(steering.races(ownership, activity, &others, &order.component_of));
            }
            if merges.len() == joined {
                break order;
            }
        };
        let leader = steering.map(|steering| order.component_of[steering.member]);
        let reason = steering.map(|it| it.reason(ownership, entity_set, &order, &merges));
        let mut graph = Self::assemble(order, leader, &live, &relations, merges);
        if let Some(leader) = leader {
            graph.groups[leader].reason = reason;
        }
        graph
    }

    fn assemble(
        order: Condensation,
        leader: Option<usize>,
        live: &[(TransitionId, usize)],
        relations: &[(usize, usize, LinkKind)],
        merges: Vec<Merge>,
    ) -> Self {
        let Condensation { components, component_of: group_of } = order;
        let group = |members| EntityGroup { members, ..EntityGroup::default() };
        let mut groups: Vec<EntityGroup> = components.into_iter().map(group).collect();
        live.iter().for_each(|(id, owner)| groups[group_of[*owner]].live.push(*id));

        let mut channels: BTreeMap<(usize, usize), Channel> = BTreeMap::new();
        if let Some(leader) = leader {
            let followers = (0..groups.len()).filter(|group| *group != leader);
            channels.extend(followers.map(|group| ((leader, group), Channel::default())));
        }
        for (from, to, kind) in
            relations.iter().filter(|(from, to, _)| group_of[*from] != group_of[*to])
        {
            let channel = channels.entry((group_of[*from], group_of[*to])).or_default();
            match kind {
                LinkKind::Event(place) => channel.delivered.push(*place),
                LinkKind::State(place) => channel.watched.push(*place),
                LinkKind::Restart(transition) => channel.fired.push(*transition),
                LinkKind::Joint => {}
            }
        }
        for ((from, to), Channel { delivered, watched, fired }) in channels {
            let (delivered, watched, fired) = (sorted(delivered), sorted(watched), sorted(fired));
            let channel = Channel { delivered, watched, fired };
            groups[from].exports.push((to, channel.clone()));
            groups[to].imports.push((from, channel));
        }
        for merge in merges {
            groups[group_of[merge.members[0]]].reason.get_or_insert(merge.reason);
        }
        Self { groups, group_of, leader }
    }
}
