//! Writes what was decided as a plan file, which gives the same digits if it is left as it is.

use indexmap::IndexMap;
use phasework_model::ids::EntityId;
use phasework_model::request::{Conduit, Settings};
use phasework_model::results::Plan;

use super::names::pattern;
use super::{ALGORITHMS, AUTO, CONDUITS, CYCLES, ENGINES};
use crate::decomposition::cuts::Cuts;
use crate::decomposition::leaves_the_choice;
use crate::decomposition::overrides::RelationOverride;
use crate::decomposition::ownership::{Ownership, shortened_list};

/// Of more relations or entities, the members of an array share one entry.
const MOST_LISTED: usize = 100;
const MOST_COMMENTS: usize = 20;

const INTRODUCTION: &str = "\
# Any line may be left out. Under a relation or an entity, a key beats the same key at the top;
# one that is left out or \"auto\" leaves the choice to that key, and then to the planner.
# In a name, [*] stands for all the members of an array.";

pub(crate) fn write(
    model: &str,
    ownership: &Ownership,
    settings: &Settings,
    plan: &Plan,
    cuts: &Cuts,
) -> String {
    let mut lines = vec![comment(&format!("A plan for {model}.")), INTRODUCTION.to_owned()];
    lines.push(String::new());
    for choice in plan.choices.iter().take(MOST_COMMENTS) {
        let [measures, entities] = [&choice.measures, &choice.entities]
            .map(|names| shortened_list(names.iter().cloned(), 4));
        let otherwise = choice.otherwise.iter().map(|other| format!(", else {other}"));
        let (method, otherwise) = (&choice.method, String::from_iter(otherwise));
        lines.push(comment(&format!("{measures}, on {entities}: {method}{otherwise}")));
    }
    lines.extend(plan.notes.iter().take(MOST_COMMENTS).map(|note| comment(note)));

    let decompose = settings.decompose || settings.replications.is_some();
    let names = |group: &Vec<EntityId>| {
        let names: Vec<String> = group.iter().map(|id| quoted(ownership.name(*id))).collect();
        format!("[{}]", names.join(", "))
    };
    let merge = Vec::from_iter(ownership.overrides.merges.iter().map(names)).join(", ");
    lines.push(String::new());
    for (key, value, help) in [
        (
            "decompose",
            decompose.to_string(),
            "true: split even what could be solved numerically as one",
        ),
        ("whole", settings.whole.to_string(), "true: split nothing"),
        ("engine", word(&ENGINES, Some(settings.engine)), "auto, numeric or simulate"),
        ("algorithm", word(&ALGORITHMS, Some(settings.algorithm)), "standard, optimized or resume"),
        ("via", word(&CONDUITS, Some(settings.via)), "paths, or the means: times, counts or rates"),
        ("step", time(settings.step), "of counts and rates; auto is a hundredth of the timeline"),
        ("cycles", word(&CYCLES, Some(settings.cycles)), "merge, or iterate under rates"),
        ("merge", format!("[{merge}]"), "more entities to solve as one, as in [[\"a\", \"b\"]]"),
    ] {
        lines.push(format!("{:<22} # {help}", format!("{key} = {value}")));
    }
    lines.extend(relations(ownership, settings, cuts));
    lines.extend(entities(ownership, cuts));
    lines.join("\n") + "\n"
}

fn relations(ownership: &Ownership, settings: &Settings, cuts: &Cuts) -> Vec<String> {
    let (all, mut entries) = (ownership.relations(), IndexMap::new());
    for pair in &all {
        let own = ownership.overrides.relations.get(pair);
        let is_folded = all.len() > MOST_LISTED && own.is_none();
        let [from, to] = [pair.0, pair.1].map(|id| shown(ownership, id, is_folded));
        let (mut stated, rule) =
            (own.copied().unwrap_or_default(), ownership.overrides.rule(settings, *pair));
        let outcome = cuts.of(*pair).filter(|_| !is_folded);
        // Where the planner may choose, naming the conduit would take that choice from it.
        if matches!(outcome, Some(Ok(()))) && !leaves_the_choice(settings) {
            stated.via = Some(rule.via);
            if rule.via != Conduit::Paths {
                (stated.step, stated.cycles) = (rule.step, Some(rule.cycles));
            }
        }
        let remark = match outcome {
            Some(Err(reason)) => format!(" {}", comment(&format!("not cut: {reason}"))),
            Some(Ok(())) => format!(" # cut, by {}", word(&CONDUITS, Some(rule.via))),
            None if is_folded => String::new(),
            None if [pair.0, pair.1].iter().all(|id| cuts.numeric.contains(id)) => {
                " # not cut, as long as the numeric engine takes both".to_owned()
            }
            None => " # no measure needs it".to_owned(),
        };
        entries.entry(format!("{from} -> {to}")).or_insert((stated, remark));
    }
    let entry = |(name, (stated, remark)): (String, (RelationOverride, String))| {
        let (via, cycles) = (word(&CONDUITS, stated.via), word(&CYCLES, stated.cycles));
        let (name, step) = (quoted(&name), time(stated.step));
        format!("\n[relation.{name}]{remark}\nvia = {via}\nstep = {step}\ncycles = {cycles}")
    };
    entries.into_iter().map(entry).collect()
}

fn entities(ownership: &Ownership, cuts: &Cuts) -> Vec<String> {
    let (count, mut entries) = (ownership.names.len(), IndexMap::new());
    for id in (0..count).map(EntityId::new) {
        let engine = ownership.overrides.engine_of(id);
        let name = shown(ownership, id, count > MOST_LISTED && engine.is_none());
        let (_, numeric, simulated) = entries.entry(name).or_insert((engine, false, false));
        *numeric |= cuts.numeric.contains(&id);
        *simulated |= cuts.simulated.contains(&id);
    }
    let entry = |(name, (engine, numeric, simulated)): (String, _)| {
        let remark = match (numeric, simulated) {
            (true, true) => "numeric for some measures, and simulated for others",
            (true, false) => "numeric",
            (false, true) => "simulated",
            (false, false) => "no measure needs it",
        };
        format!("\n[entity.{}] # {remark}\nengine = {}", quoted(&name), word(&ENGINES, engine))
    };
    entries.into_iter().map(entry).collect()
}

fn shown(ownership: &Ownership, entity: EntityId, is_folded: bool) -> String {
    let name = ownership.name(entity);
    pattern(name).filter(|_| is_folded).unwrap_or_else(|| name.to_owned())
}

fn word<T: PartialEq>(words: &[(&str, T)], value: Option<T>) -> String {
    quoted(words.iter().find(|(_, meant)| Some(meant) == value.as_ref()).map_or(AUTO, |it| it.0))
}

/// With every digit.
fn time(time: Option<f64>) -> String {
    time.map_or_else(|| quoted(AUTO), |time| format!("{time:?}"))
}

fn quoted(text: &str) -> String {
    let escaped = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if breaks_a_line(c) => format!("\\u{:04X}", u32::from(c)),
        _ => c.to_string(),
    };
    format!("\"{}\"", String::from_iter(text.chars().map(escaped)))
}

fn comment(text: &str) -> String {
    format!("# {}", text.replace(breaks_a_line, " "))
}

fn breaks_a_line(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}' | '\u{2029}')
}
