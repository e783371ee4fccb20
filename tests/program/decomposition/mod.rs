//! Models of several entities: their plans, and their results when solved apart.

mod conduits;
mod connections;
mod plans;
mod random_models;
mod studies;

use serde_json::Value;

/// A measure's error at a point of some results.
#[track_caller]
fn error(point: &Value, measure: &str) -> f64 {
    match &point["measures"][measure]["error"] {
        Value::String(word) => word.parse().unwrap(),
        number => number.as_f64().unwrap_or_else(|| panic!("no measure {measure} in {point}")),
    }
}

/// The one point of a run of a model with this text.
#[track_caller]
fn solve(text: &str, flags: &[&str]) -> Value {
    let sandbox = crate::sandbox::Sandbox::new();
    sandbox.write("model.pw", text);
    sandbox.json(&[&["run", "model.pw"], flags].concat())["points"][0].take()
}
