//! Models of several entities: their plans, and their results when solved apart.

mod choices;
mod conduits;
mod connections;
mod plan_files;
mod plans;
mod random_models;
mod random_timelines;
mod studies;
mod timelines;

use serde_json::Value;

/// The one point of a run of a model with this text.
#[track_caller]
fn solve(text: &str, flags: &[&str]) -> Value {
    let sandbox = crate::sandbox::Sandbox::new();
    sandbox.write("model.pw", text);
    sandbox.json(&[&["run", "model.pw"], flags].concat())["points"][0].take()
}
