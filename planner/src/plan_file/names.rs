//! Finds the entities and relations that a plan file names.

use hashbrown::HashMap;
use phasework_model::ids::EntityId;
use phasework_model::request::{Conduit, Cycles, Settings};
use phasework_model::task::Failure;

use super::{ITERATES_RATES, Name, PlanFile};
use crate::decomposition::overrides::{Overrides, Pair};
use crate::decomposition::ownership::{Ownership, sorted};

/// For each entity's name and each `ARRAY[*]`, the entities in order.
struct Directory<'a> {
    ownership: &'a Ownership,
    entities: HashMap<String, Vec<EntityId>>,
}

/// `cell[*]` for `cell[3]`.
pub(super) fn pattern(name: &str) -> Option<String> {
    let (array, _) = name.split_once('[').filter(|_| name.ends_with(']'))?;
    Some(format!("{array}[*]"))
}

impl PlanFile {
    /// What the file says of a net's entities and relations. A member's entry beats its array's.
    pub fn overrides(
        &self,
        ownership: &Ownership,
        settings: &Settings,
    ) -> Result<Overrides, Failure> {
        let mut overrides = Overrides { step_span: self.step_span, ..Overrides::default() };
        if self.merge.is_empty() && self.relations.is_empty() && self.entities.is_empty() {
            return Ok(overrides);
        }
        let directory = Directory::new(ownership);
        for group in &self.merge {
            let members = group.iter().map(|name| directory.find(&name.text, name));
            let members: Vec<&[EntityId]> = members.collect::<Result<_, _>>()?;
            overrides.merges.push(sorted(members.concat()));
        }

        let mut entities = Vec::new();
        for (name, engine) in &self.entities {
            entities.push((directory.find(&name.text, name)?, engine.zip(Some(name.span))));
        }
        entities.sort_by_key(|(members, _)| members.len() == 1);
        for (members, engine) in entities {
            overrides.engines.extend(members.iter().filter_map(|id| Some((*id, engine?))));
        }

        let (all, mut relations) = (ownership.relations(), Vec::new());
        for (name, stated) in &self.relations {
            let [from, to] = directory.ends(name)?;
            let breadth = usize::from(from.len() > 1) + usize::from(to.len() > 1);
            relations.push((breadth, directory.between(&all, [from, to], name)?, stated));
        }
        relations.sort_by_key(|(breadth, ..)| std::cmp::Reverse(*breadth));
        for (_, pairs, stated) in relations.iter().filter(|(.., stated)| !stated.is_empty()) {
            pairs
                .iter()
                .for_each(|pair| overrides.relations.entry(*pair).or_default().take(stated));
        }
        for pair in &all {
            let Some(stated) = overrides.relations.get(pair) else { continue };
            if stated.cycles == Some(Cycles::Iterate)
                && overrides.rule(settings, *pair).via != Conduit::Rates
            {
                return Err(Failure::mistake(ITERATES_RATES).at(stated.span));
            }
        }
        Ok(overrides)
    }
}

impl<'a> Directory<'a> {
    fn new(ownership: &'a Ownership) -> Self {
        let mut entities: HashMap<String, Vec<EntityId>> = HashMap::new();
        for (name, id) in ownership.names.iter().zip((0..).map(EntityId)) {
            for key in pattern(name).into_iter().chain([name.clone()]) {
                entities.entry(key).or_default().push(id);
            }
        }
        Self { ownership, entities }
    }

    /// `text` is a part of `name`.
    fn find(&self, text: &str, name: &Name) -> Result<&[EntityId], Failure> {
        let found = self.entities.get(text).or_else(|| self.entities.get(text.trim()));
        found.map(Vec::as_slice).ok_or_else(|| {
            let text: String = text.trim().chars().take(100).collect();
            let array = format!("{text}[*]");
            let distance = |known: &&String| (strsim::osa_distance(known, &text), (*known).clone());
            let nearest = self.entities.get_key_value(&array).map(|(array, _)| array);
            let nearest = nearest.or_else(|| self.entities.keys().min_by_key(distance));
            let hint = nearest.map(|it| format!("; the nearest is `{it}`")).unwrap_or_default();
            Failure::mistake(format!("the model has no entity `{text}`{hint}")).at(name.span)
        })
    }

    /// An entity's own name may hold an arrow.
    fn ends(&self, name: &Name) -> Result<[&[EntityId]; 2], Failure> {
        let arrows = name.text.match_indices("->").take(8);
        let ends = |(at, _): (usize, &str)| {
            Ok([self.find(&name.text[..at], name)?, self.find(&name.text[at + 2..], name)?])
        };
        arrows
            .map(ends)
            .reduce(|first, next| first.or_else(|cause| next.or(Err(cause))))
            .unwrap_or_else(|| {
                Err(Failure::mistake("a relation is named \"SENDER -> RECEIVER\"").at(name.span))
            })
    }

    /// Those of `all` that lead from some entities to others.
    fn between(
        &self,
        all: &[Pair],
        [from, to]: [&[EntityId]; 2],
        name: &Name,
    ) -> Result<Vec<Pair>, Failure> {
        let among = |from: &[EntityId], to: &[EntityId]| -> Vec<Pair> {
            let sent = |id: &EntityId| {
                let rest = &all[all.partition_point(|pair| *pair < (*id, to[0]))..];
                let last = (*id, to[to.len() - 1]);
                rest.iter().copied().take_while(move |pair| *pair <= last)
            };
            from.iter().flat_map(sent).filter(|pair| to.binary_search(&pair.1).is_ok()).collect()
        };
        let pairs = among(from, to);
        if pairs.is_empty() {
            let hint = if among(to, from).is_empty() { "" } else { "; there is one the other way" };
            let [from, to] = [from, to].map(|entities| self.ownership.label(entities));
            let message = format!("no event or state relation leads from {from} to {to}{hint}");
            return Err(Failure::mistake(message).at(name.span));
        }
        Ok(pairs)
    }
}
