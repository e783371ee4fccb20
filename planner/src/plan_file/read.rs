//! From the text of a plan file to its statements. Each mistake has its place in the file.

use std::ops::Range;

use phasework_model::task::Failure;
use phasework_model::{Sources, Span};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{ALGORITHMS, AUTO, CONDUITS, CYCLES, ENGINES, Name, PlanFile};
use crate::decomposition::overrides::RelationOverride;

type Item<'a> = Spanned<DeValue<'a>>;

const TOP_KEYS: [&str; 10] = [
    "decompose",
    "whole",
    "engine",
    "algorithm",
    "via",
    "step",
    "cycles",
    "merge",
    "relation",
    "entity",
];
const RELATION_KEYS: [&str; 3] = ["via", "step", "cycles"];
const RELATION_FORM: &str = "write `[relation.\"SENDER -> RECEIVER\"]`, with its keys under it";
const ENTITY_FORM: &str = "write `[entity.\"NAME\"]`, with its `engine` under it";
const MERGE_FORM: &str = "write groups of entities, as in `merge = [[\"a\", \"b\"]]`";

#[derive(Clone, Copy)]
struct Reader {
    file: u32,
}

impl PlanFile {
    /// The plan among a request's files, which says nothing if there is none.
    pub fn read(sources: &Sources) -> Result<Self, Failure> {
        let Some((file, text)) = sources.numbered_plan() else { return Ok(Self::default()) };
        let (reader, mut plan) = (Reader { file }, Self::default());
        let retyped = retyped(text);
        let top = DeTable::parse(text).or_else(|_| DeTable::parse(&retyped)).map_err(|cause| {
            let message = format!("the plan is not TOML: {}", cause.message().trim_end());
            reader.mistake(cause.span().unwrap_or_default(), message)
        })?;
        for (key, item) in top.get_ref() {
            match reader.key(key.get_ref(), key.span(), &TOP_KEYS)? {
                "decompose" => plan.decompose = reader.switch(item)?,
                "whole" => plan.whole = reader.switch(item)?,
                "engine" => plan.engine = reader.word(item, &ENGINES)?,
                "algorithm" => plan.algorithm = reader.word(item, &ALGORITHMS)?,
                "merge" => plan.merge = reader.groups(item)?,
                "relation" => plan.relations = reader.relations(item)?,
                "entity" => {
                    for (name, keys) in reader.named_tables(item, ENTITY_FORM)? {
                        let mut engine = None;
                        for (key, item) in keys {
                            reader.key(key.get_ref(), key.span(), &["engine"])?;
                            engine = reader.word(item, &ENGINES)?;
                        }
                        plan.entities.push((name, engine));
                    }
                }
                key => {
                    reader.conduit_key(key, item, &mut plan.conduits)?;
                    match key {
                        "step" => plan.step_span = Some(reader.span(item.span())),
                        "cycles" => plan.cycles_span = reader.span(item.span()),
                        _ => {}
                    }
                }
            }
        }
        Ok(plan)
    }
}

impl Reader {
    fn span(self, bytes: Range<usize>) -> Span {
        Span { file: self.file, start: bytes.start as u32, end: bytes.end as u32 }
    }

    fn mistake(self, bytes: Range<usize>, message: impl Into<String>) -> Failure {
        Failure::mistake(message).at(self.span(bytes))
    }

    fn key(
        self,
        key: &str,
        bytes: Range<usize>,
        known: &[&'static str],
    ) -> Result<&'static str, Failure> {
        known.iter().copied().find(|known| *known == key).ok_or_else(|| {
            let is_misplaced = TOP_KEYS.contains(&key);
            let advice = if is_misplaced { "; put it above the first `[...]` line" } else { "" };
            let message = format!("the keys here are `{}`{advice}", known.join("`, `"));
            self.mistake(bytes, format!("a plan has no such key here: {message}"))
        })
    }

    fn switch(self, item: &Item<'_>) -> Result<bool, Failure> {
        match item.get_ref() {
            DeValue::Boolean(is_on) => Ok(*is_on),
            _ => Err(self.mistake(item.span(), "write `true` or `false`, without quotes")),
        }
    }

    fn word<T: Copy>(self, item: &Item<'_>, words: &[(&str, T)]) -> Result<Option<T>, Failure> {
        let found = words.iter().find(|(word, _)| is_word(item, word)).map(|(_, meant)| *meant);
        if found.is_none() && !is_word(item, AUTO) {
            let words: Vec<&str> = words.iter().map(|(word, _)| *word).collect();
            let message = format!("write \"{}\" or \"{AUTO}\"", words.join("\", \""));
            return Err(self.mistake(item.span(), message));
        }
        Ok(found)
    }

    fn time(self, item: &Item<'_>) -> Result<Option<f64>, Failure> {
        let number: Option<f64> = match item.get_ref() {
            _ if is_word(item, AUTO) => return Ok(None),
            DeValue::Float(number) => number.as_str().parse().ok(),
            DeValue::Integer(number) if number.radix() == 10 => number.as_str().parse().ok(),
            _ => None,
        };
        let message = || format!("write a time above 0, without quotes, or \"{AUTO}\"");
        let time = number.filter(|time| *time > 0.0 && time.is_finite());
        time.map(Some).ok_or_else(|| self.mistake(item.span(), message()))
    }

    fn groups(self, item: &Item<'_>) -> Result<Vec<Vec<Name>>, Failure> {
        let name = |item: &Item<'_>| match item.get_ref() {
            DeValue::String(text) => {
                Ok(Name { text: text.to_string(), span: self.span(item.span()) })
            }
            _ => Err(self.mistake(item.span(), MERGE_FORM)),
        };
        let group = |item: &Item<'_>| match item.get_ref() {
            DeValue::Array(names) => names.iter().map(name).collect(),
            _ => Err(self.mistake(item.span(), MERGE_FORM)),
        };
        match item.get_ref() {
            DeValue::Array(groups) => groups.iter().map(group).collect(),
            _ => Err(self.mistake(item.span(), MERGE_FORM)),
        }
    }

    /// The tables in a table, in the order of the text.
    fn named_tables<'a>(
        self,
        item: &'a Item<'a>,
        form: &str,
    ) -> Result<Vec<(Name, &'a DeTable<'a>)>, Failure> {
        let table = |item: &'a Item<'a>| match item.get_ref() {
            DeValue::Table(table) => Ok(table),
            _ => Err(self.mistake(item.span(), form)),
        };
        let mut tables = Vec::new();
        for (name, inner) in table(item)? {
            let name = Name { text: name.get_ref().to_string(), span: self.span(name.span()) };
            tables.push((name, table(inner)?));
        }
        tables.sort_by_key(|(name, _)| name.span.start);
        Ok(tables)
    }

    fn relations<'a>(self, item: &'a Item<'a>) -> Result<Vec<(Name, RelationOverride)>, Failure> {
        let mut relations = Vec::new();
        for (name, keys) in self.named_tables(item, RELATION_FORM)? {
            let mut stated = RelationOverride { span: name.span, ..RelationOverride::default() };
            for (key, item) in keys {
                let key = self.key(key.get_ref(), key.span(), &RELATION_KEYS)?;
                self.conduit_key(key, item, &mut stated)?;
            }
            relations.push((name, stated));
        }
        Ok(relations)
    }

    fn conduit_key(
        self,
        key: &str,
        item: &Item<'_>,
        stated: &mut RelationOverride,
    ) -> Result<(), Failure> {
        match key {
            "via" => stated.via = self.word(item, &CONDUITS)?,
            "step" => stated.step = self.time(item)?,
            _ => stated.cycles = self.word(item, &CYCLES)?,
        }
        Ok(())
    }
}

/// With plain spaces and quotes for those that a web page or a word processor puts in, and every
/// other character at its own byte.
fn retyped(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '“' | '‘' => plain += "  \"",
            '”' | '’' => plain += "\"  ",
            _ if c.is_whitespace() && !c.is_ascii() => plain += &" ".repeat(c.len_utf8()),
            _ => plain.push(c),
        }
    }
    plain
}

fn is_word(item: &Item<'_>, word: &str) -> bool {
    matches!(item.get_ref(), DeValue::String(text) if text.trim().eq_ignore_ascii_case(word))
}
