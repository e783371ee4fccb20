//! All that it takes to repeat a run.

use phasework_model::request::{Request, Settings};
use phasework_model::results::Results;
use serde_json::Value;

use super::html::Html;
use crate::output::digits;
use crate::output::table::TextTable;

/// The settings that bear on the digits and need no file, each with its values; a switch has `true`.
fn listed(settings: &Settings) -> Vec<(String, Vec<String>)> {
    let mut settings = settings.clone();
    (settings.initial_state, settings.save_state, settings.no_cache) = (None, false, false);
    let Ok(Value::Object(fields)) = serde_json::to_value(settings) else { return Vec::new() };
    let word = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    let entry = |(name, value): (String, Value)| {
        let values = match value {
            Value::Null | Value::Bool(false) => Vec::new(),
            Value::Array(items) => items.iter().map(word).collect(),
            single => vec![word(&single)],
        };
        (name, values)
    };
    fields.into_iter().map(entry).collect()
}

/// All that the request adds to its model's file.
fn changes(request: &Request) -> Vec<(String, Option<String>)> {
    let Request { sources, variation, settings, .. } = request;
    let mut changes = Vec::new();
    let mut add = |name: &str, value: &str| changes.push((name.to_owned(), Some(value.to_owned())));
    sources.net().into_iter().for_each(|net| add("net", net));
    sources.added_measures().for_each(|measure| add("measure", measure));
    variation.set.iter().for_each(|set| add("set", set));
    variation.study.iter().for_each(|study| add("study", study));
    variation.sweeps.iter().for_each(|sweep| add("sweep", sweep));
    variation.points.iter().for_each(|_| add("points", "points.csv"));
    sources.plan().into_iter().for_each(|(name, _)| add("plan", name));
    settings.initial_state.iter().for_each(|_| add("initial_state", "state.csv"));
    let defaults = listed(&Settings::default());
    for (name, values) in listed(settings).into_iter().filter(|it| !defaults.contains(it)) {
        let change = |value: String| (name.clone(), (value != "true").then_some(value));
        changes.extend(values.into_iter().map(change));
    }
    changes
}

pub(super) fn section(page: &mut Html, request: &Request, results: &Results) {
    page.element("h2", "To repeat this run");
    page.element("p", format!("With Phasework {} and the files below:", results.version));
    page.element("pre", page.wording.command(request.sources.name(), &changes(request)));

    let mut parameters = TextTable::new(["parameter", "value"]);
    for (name, value) in &results.parameters {
        let varied = results.varied.contains(name);
        let value = if varied { "varied".into() } else { digits::parameter(value, digits::plain) };
        parameters.row([name, &value]);
    }
    let mut settings = TextTable::new(["setting", "value"]);
    for (name, values) in listed(&request.settings).iter().filter(|(_, all)| !all.is_empty()) {
        settings.row([page.wording.setting(name), values.join(", ")]);
    }
    page.markup("<div class=beside>").table(&parameters).table(&settings).markup("</div>");

    let mut file = |name: &str, text: &str| {
        let long = text.lines().count() > 150;
        page.markup(if long { "<details class=file>" } else { "<details open>" })
            .element("summary", name);
        page.element("pre", text).markup("</details>\n");
    };
    request.sources.files().chain(request.sources.plan()).for_each(|(name, text)| file(name, text));
    if let Some(points) = &request.variation.points {
        let table = crate::output::csv::points(points, &request.variation.labels);
        file("points.csv", &table);
    }
    if let Some(state) = &request.settings.initial_state {
        file("state.csv", &phasework_model::tables::write_state(state));
    }
}
