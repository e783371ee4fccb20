//! Who holds each place, who owns each transition, and the relations that follow. None of it
//! depends on the values of parameters.

use hashbrown::{HashMap, HashSet};
use phasework_model::expr::Node;
use phasework_model::ids::{EntityId, MeasureId, PhaseId, PlaceId, QueryId, TransitionId};
use phasework_model::net::{Net, NetArc, Transition};

use super::overrides::{Overrides, Pair};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holder {
    Entity(EntityId),
    /// A phase, or a place that only phases change.
    Timeline,
    /// Nothing changes it, so it is read as its initial marking.
    Constant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum LinkKind {
    /// The transition outputs to this place of the receiver.
    Event(PlaceId),
    /// The receiver's transition reads this place.
    State(PlaceId),
    /// The receiver's timer restarts on this transition.
    Restart(TransitionId),
    Joint,
}

/// One relation that a transition makes while it can fire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct EntityLink {
    pub from: EntityId,
    pub to: EntityId,
    pub kind: LinkKind,
}

#[derive(Debug, Default)]
pub(crate) struct Ownership {
    pub net: Net,
    /// The net's entities, and `main` if only a transition needs it.
    pub names: Vec<String>,
    by_name: HashMap<String, EntityId>,
    pub holders: Vec<Holder>,
    /// For each expression: whether it reads a place that can change.
    pub varies: Vec<bool>,
    /// `None` for a phase's own transition.
    pub owners: Vec<Option<EntityId>>,
    /// The places that each transition's expressions read.
    pub reads: Vec<Vec<PlaceId>>,
    pub links: Vec<Vec<EntityLink>>,
    pub places_of: Vec<Vec<PlaceId>>,
    pub transitions_of: Vec<Vec<TransitionId>>,
    /// The entities that the timeline depends on, each with the reason.
    pub timeline_reads: Vec<(EntityId, String)>,
    /// The transitions that change the timeline's places, in order.
    pub changers: Vec<TransitionId>,
    pub overrides: Overrides,
}

impl Ownership {
    /// With `keep_all_places` no place counts as constant, as a saved or loaded state needs.
    pub fn new(net: Net, keep_all_places: bool) -> Self {
        let mut is_phase = vec![false; net.transitions.len()];
        net.phases.iter().for_each(|phase| is_phase[phase.transition.index()] = true);
        let holders = holders(&net, &is_phase, keep_all_places);
        let mut varies: Vec<bool> = Vec::with_capacity(net.exprs.nodes().len());
        for node in net.exprs.nodes() {
            varies.push(match node {
                Node::Place(place) => holders[place.index()] != Holder::Constant,
                _ => node.operands().iter().any(|operand| varies[operand.index()]),
            });
        }
        let read_by = |transition: &Transition| {
            crate::cancellation::checkpoint();
            let roots = transition.exprs().into_iter().filter(|id| varies[id.index()]);
            net.exprs.places_read(roots)
        };
        let reads = net.transitions.iter().map(read_by).collect();
        let names: Vec<String> = net.entities.iter().map(|entity| entity.name.clone()).collect();
        let mut ownership = Self {
            by_name: names.iter().cloned().zip((0..).map(EntityId)).collect(),
            names,
            net,
            holders,
            varies,
            reads,
            ..Self::default()
        };
        ownership.assign_owners(&is_phase);
        ownership.links = (0..is_phase.len()).map(|t| ownership.links_of(t)).collect();
        ownership.timeline_reads = ownership.find_timeline_reads();
        let Self { net, .. } = &ownership;
        let changes = |id: &TransitionId| net[*id].arcs().any(|it| net[it.place].entity.is_none());
        ownership.changers = (0..is_phase.len()).map(TransitionId::new).filter(changes).collect();
        ownership
    }

    pub fn is_changer(&self, transition: TransitionId) -> bool {
        self.changers.binary_search(&transition).is_ok()
    }

    /// The entities that the timeline depends on, in order.
    pub fn steering(&self) -> Vec<EntityId> {
        sorted(self.timeline_reads.iter().map(|(id, _)| *id))
    }

    pub fn entity_of(&self, place: PlaceId) -> Option<EntityId> {
        match self.holders[place.index()] {
            Holder::Entity(entity) => Some(entity),
            _ => None,
        }
    }

    /// The phases' own transitions.
    pub fn timers(&self) -> impl Iterator<Item = &Transition> {
        self.net.phases.iter().map(|phase| &self.net[phase.transition])
    }

    pub fn phase_name(&self, phase: PhaseId) -> &str {
        &self.net[self.net.phases[phase.index()].place].name
    }

    /// The transitions that some entities own, in order.
    pub fn transitions_of_all(&self, entities: &[EntityId]) -> Vec<TransitionId> {
        sorted(entities.iter().flat_map(|id| self.transitions_of[id.index()].iter().copied()))
    }

    /// The entities between which a transition makes a relation, in order.
    pub fn relations(&self) -> Vec<Pair> {
        sorted(self.links.iter().flatten().map(|link| (link.from, link.to)))
    }

    pub fn name(&self, entity: EntityId) -> &str {
        &self.names[entity.index()]
    }

    /// `a, b, c`, shortened if there are many.
    pub fn label(&self, entities: &[EntityId]) -> String {
        match entities {
            [] => "the timeline".to_owned(),
            _ => shortened_list(entities.iter().map(|id| self.name(*id).to_owned()), 6),
        }
    }

    /// A query's name in a list, where the points of a curve are one.
    pub fn listed_name(&self, query: QueryId) -> &str {
        let name = &self.net[query].name;
        let curve = name.strip_suffix(']').and_then(|rest| rest.rsplit_once('['));
        curve.map_or(name, |(curve, _)| curve)
    }

    /// The entity in whose text a measure stands.
    pub fn declarer(&self, measure: MeasureId) -> Option<EntityId> {
        let name = &self.net[measure].name;
        name.match_indices('.').find_map(|(dot, _)| self.by_name.get(&name[..dot]).copied())
    }

    pub fn places_observed(&self, query: QueryId) -> Vec<PlaceId> {
        self.net.exprs.places_read(self.net[query].form.observed())
    }

    /// The entities that a query looks at, in order.
    pub fn entities_observed(&self, query: QueryId) -> Vec<EntityId> {
        let counted = self.net[query].form.transition();
        let owner = counted.and_then(|transition| self.owners[transition.index()]);
        let places = self.places_observed(query).into_iter();
        sorted(places.filter_map(|place| self.entity_of(place)).chain(owner))
    }

    /// The timeline's places that a submodel needs for these entities, transitions and queries:
    /// the phases, what steers them, and whatever is read, with all that those are computed from.
    pub fn timeline_for(
        &self,
        entities: &[EntityId],
        transitions: &[TransitionId],
        queries: &[QueryId],
    ) -> Vec<PlaceId> {
        let net = &self.net;
        let mut pending: Vec<PlaceId> = net.phases.iter().map(|phase| phase.place).collect();
        pending.extend(transitions.iter().flat_map(|id| &self.reads[id.index()]));
        pending.extend(queries.iter().flat_map(|query| self.places_observed(*query)));
        for timer in self.timers() {
            let mut roots = timer.timing.exprs();
            roots.push(timer.guard);
            roots.extend(timer.cases.iter().filter_map(|case| case.probability));
            let held = |place| self.entity_of(place).is_some_and(|id| entities.contains(&id));
            roots.extend(timer.arcs().filter(|flow| held(flow.place)).map(|flow| flow.count));
            pending.extend(net.exprs.places_read(roots));
        }
        let mut found = HashSet::new();
        while !pending.is_empty() {
            let is_new = |place: &PlaceId| {
                self.holders[place.index()] == Holder::Timeline && found.insert(*place)
            };
            let new: HashSet<PlaceId> = pending.drain(..).filter(is_new).collect();
            let effects =
                self.timers().flat_map(Transition::arcs).filter(|it| new.contains(&it.place));
            pending = net.exprs.places_read(effects.map(|flow| flow.count));
        }
        sorted(found)
    }

    /// The entities that a transition takes from or sets, in the order written.
    fn held_by<'a>(&'a self, transition: &'a Transition) -> impl Iterator<Item = EntityId> + 'a {
        taken_or_set(transition).filter_map(|place| self.entity_of(place))
    }

    fn assign_owners(&mut self, is_phase: &[bool]) {
        let main = self.names.iter().position(|name| name == "main").unwrap_or(self.names.len());
        let owner = |(index, transition): (usize, &Transition)| {
            let outputs = transition.arcs().map(|flow| flow.place);
            let mut touched = outputs.chain(self.reads[index].iter().copied());
            let owner = self.held_by(transition).next().or(transition.declared_in);
            let owner = owner.or_else(|| touched.find_map(|place| self.entity_of(place)));
            (!is_phase[index]).then_some(owner.unwrap_or(EntityId::new(main)))
        };
        self.owners = self.net.transitions.iter().enumerate().map(owner).collect();
        if main == self.names.len() && self.owners.contains(&Some(EntityId::new(main))) {
            self.names.push("main".to_owned());
        }
        self.places_of = vec![Vec::new(); self.names.len()];
        self.transitions_of = vec![Vec::new(); self.names.len()];
        for (index, holder) in self.holders.iter().enumerate() {
            if let Holder::Entity(entity) = holder {
                self.places_of[entity.index()].push(PlaceId::new(index));
            }
        }
        for (index, owner) in self.owners.iter().enumerate() {
            if let Some(entity) = owner {
                self.transitions_of[entity.index()].push(TransitionId::new(index));
            }
        }
    }

    fn links_of(&self, index: usize) -> Vec<EntityLink> {
        let Some(owner) = self.owners[index] else { return Vec::new() };
        let transition = &self.net.transitions[index];
        let mut links = Vec::new();
        let mut add = |from: Option<EntityId>, to: Option<EntityId>, kind| {
            if let (Some(from), Some(to)) = (from, to)
                && from != to
            {
                links.push(EntityLink { from, to, kind });
            }
        };
        for other in self.held_by(transition) {
            add(Some(owner), Some(other), LinkKind::Joint);
            add(Some(other), Some(owner), LinkKind::Joint);
        }
        for flow in transition.cases.iter().flat_map(|case| &case.outputs) {
            add(Some(owner), self.entity_of(flow.place), LinkKind::Event(flow.place));
        }
        for place in &self.reads[index] {
            add(self.entity_of(*place), Some(owner), LinkKind::State(*place));
        }
        for source in transition.timing.restart_on() {
            add(self.owners[source.index()], Some(owner), LinkKind::Restart(*source));
        }
        links
    }

    /// What a phase's timer reads, unless only to set a place of the same entity.
    fn read_for_others(&self, timer: &Transition) -> Vec<PlaceId> {
        let (exprs, mut roots) = (&self.net.exprs, timer.timing.exprs());
        roots.push(timer.guard);
        roots.extend(timer.cases.iter().filter_map(|case| case.probability));
        let foreign = |arc: &NetArc| {
            let (read, own) = (exprs.places_read([arc.count]), self.entity_of(arc.place));
            read.into_iter().filter(move |place| self.entity_of(*place) != own)
        };
        let varying = timer.arcs().filter(|arc| self.varies[arc.count.index()]);
        sorted(exprs.places_read(roots).into_iter().chain(varying.flat_map(foreign)))
    }

    fn find_timeline_reads(&self) -> Vec<(EntityId, String)> {
        let (net, mut found) = (&self.net, Vec::new());
        for phase in &net.phases {
            let name = &net[phase.place].name;
            for place in &self.read_for_others(&net[phase.transition]) {
                let reason = |id| (id, format!("phase {name} reads {}", net[*place].name));
                found.extend(self.entity_of(*place).map(reason));
            }
            for source in net[phase.transition].timing.restart_on() {
                let reason = format!("phase {name} restarts on {}", net[*source].name);
                found.extend(self.owners[source.index()].map(|id| (id, reason)));
            }
        }
        for (transition, owner) in net.transitions.iter().zip(&self.owners) {
            let phase = transition.arcs().map(|arc| &net[arc.place]).find(|it| it.entity.is_none());
            if let (Some(owner), Some(phase)) = (owner, phase) {
                let reason = format!("{} moves the token of phase {}", transition.name, phase.name);
                found.push((*owner, reason));
            }
        }
        found
    }
}

fn holders(net: &Net, is_phase: &[bool], keep_all_places: bool) -> Vec<Holder> {
    let declared = |place: PlaceId| net[place].entity.map_or(Holder::Timeline, Holder::Entity);
    let untouched = |index| match declared(PlaceId::new(index)) {
        Holder::Entity(_) if !keep_all_places => Holder::Constant,
        holder => holder,
    };
    let mut holders: Vec<Holder> = (0..net.places.len()).map(untouched).collect();
    for by_phase in [true, false] {
        let transitions = net.transitions.iter().zip(is_phase).filter(|(_, is)| **is == by_phase);
        for flow in transitions.flat_map(|(transition, _)| transition.arcs()) {
            let only_phases = by_phase && !keep_all_places;
            holders[flow.place.index()] =
                if only_phases { Holder::Timeline } else { declared(flow.place) };
        }
    }
    holders
}

pub(super) fn taken_or_set(transition: &Transition) -> impl Iterator<Item = PlaceId> {
    let assignments = transition.cases.iter().flat_map(|case| &case.assignments);
    transition.inputs.iter().chain(assignments).map(|arc| arc.place)
}

/// `a, b, c and 5 more`.
pub(crate) fn shortened_list(items: impl ExactSizeIterator<Item = String>, shown: usize) -> String {
    let more = items.len().saturating_sub(shown);
    let list = items.take(shown).collect::<Vec<_>>().join(", ");
    if more == 0 { list } else { format!("{list} and {more} more") }
}

/// In order, each once.
pub(crate) fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.sort_unstable();
    items.dedup();
    items
}
