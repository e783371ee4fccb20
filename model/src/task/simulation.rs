//! Jobs of the simulator, and the scripts by which it solves one part of a decomposed model.

use serde::{Deserialize, Serialize};

use crate::ids::{PlaceId, QueryId, TransitionId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SimulateJob {
    /// The submodel's inputs.
    pub values: Vec<f64>,
    pub seed: u64,
    pub runs: std::ops::Range<u64>,
}

/// How a task simulates some entities over some stages, run by run, given the paths of others.
///
/// The timeline is fixed. A *stage* is one occurrence of a phase, counted from 0: it starts just
/// after the previous phase's timer has fired, before any immediate transition, and ends with the
/// firing of its own. A model without phases has one stage, which ends at `until`.
///
/// Places of the submodel that belong to no member are the timeline's, or *mirrors* of what
/// other tasks' entities hold. Tokens output to a place outside the leg are recorded, if an export
/// lists the place, and otherwise vanish. Members, imports and exports list their places and
/// transitions in the whole net's order, so the two ends of a port agree by position.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Script {
    pub members: Vec<Member>,
    /// Run in this order; stages never decrease for any one member.
    pub legs: Vec<Leg>,
    /// The timeline's places, phases among them. Every leg steps them by the phases' transitions.
    pub timeline: Vec<PlaceId>,
    /// For each of the submodel's transitions, a number that orders it among all of the net's.
    pub ranks: Vec<u32>,
    /// Where the last stage is cut off, if no measure looks any further; index of an input.
    pub until: Option<u32>,
    /// How many ports the task fills.
    pub ports: u32,
}

/// One entity, or an observer: a member with only queries, which read several entities' mirrors.
/// Its state is the tokens of its places and of the timeline's, the time, the timers of its
/// transitions and what its queries have gathered, for each run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Member {
    pub places: Vec<PlaceId>,
    pub transitions: Vec<TransitionId>,
    pub queries: Vec<QueryId>,
    /// The task input that holds its state; `None` starts it at time zero.
    pub resume_from: Option<u32>,
    /// The port that takes its state after its last leg.
    pub save_to: Option<u32>,
    /// Its last leg is the last stage, and the task's summary gives its queries.
    pub reports: bool,
}

/// Some members, simulated as one net over one stage.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Leg {
    pub stage: u32,
    pub members: Vec<u32>,
    /// Those of the members' transitions whose guard can hold in this stage. No other fires or
    /// is evaluated; their timers are dropped, or kept under `memory age`.
    pub live: Vec<TransitionId>,
    /// With the seed and the run, decides the random numbers.
    pub stream: u64,
    pub imports: Vec<Import>,
    pub exports: Vec<Export>,
}

/// What passes from one leg to another in one stage.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Channel {
    /// The receiver's places: the tokens that each firing outputs to them.
    pub delivered: Vec<PlaceId>,
    /// The sender's places: their tokens as the stage starts, and every change, imported ones too.
    pub watched: Vec<PlaceId>,
    /// The sender's transitions: each firing, for `restart on`. The receiver's submodel has a
    /// stand-in for each, which belongs to no member.
    pub fired: Vec<TransitionId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Export {
    pub channel: Channel,
    /// `None` where only later legs of this task read it.
    pub port: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Import {
    pub channel: Channel,
    pub source: Source,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Source {
    Input(u32),
    Leg { leg: u32, export: u32 },
}
