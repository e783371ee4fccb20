//! Jobs of the simulator, and the scripts by which it solves one part of a decomposed model.

use phasework_model::ids::{PlaceId, QueryId, TransitionId};
use phasework_model::net::{RewardVariable, Window};
use serde::{Deserialize, Serialize};

use crate::search::job::TimedMarking;
use crate::statistics::moments::SampleStatistics;
use crate::task::Job;

/// From how many markings a search begins, at most.
pub const SNAPSHOTS: usize = 4;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SimulateJob {
    /// The submodel's inputs.
    pub values: Vec<f64>,
    pub seed: u64,
    /// The random stream of a program without a script.
    pub stream: u64,
    /// A batch as [`SampleStatistics`] describes it.
    pub replications: std::ops::Range<u64>,
    /// The queries to answer. A script's are all `Finite`.
    pub scope: TimeScope,
    /// How far the replications go, unless the scope is `Finite`.
    pub horizon: f64,
    /// For a trial of a horizon: the batch is given up once a replication has fired this often.
    pub trial_firings: Option<u64>,
    /// Replaces the initial marking, in a program without a script.
    pub starts: Option<Starts>,
}

impl Job for SimulateJob {
    const KIND: &str = "simulation";
}

/// The markings in which the replications of a batch start.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Starts {
    pub markings: Vec<Vec<u32>>,
    /// For each replication, one of `markings`.
    pub picks: Vec<u32>,
    /// They were drawn from more than one.
    pub random: bool,
}

/// Queries that share their replications. Those of two scopes need replications of very different
/// number and length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TimeScope {
    /// Up to a time or the mission's end.
    Finite,
    /// `reach ... by ever` and `time_to`.
    Passage,
    Steady,
}

impl TimeScope {
    pub fn of(variable: RewardVariable) -> Self {
        match (variable.window, variable.awaited()) {
            (Window::LongRun | Window::UntilPassage, Some(_)) => Self::Passage,
            (Window::LongRun, None) => Self::Steady,
            _ => Self::Finite,
        }
    }
}

/// What a batch of replications found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    /// A column for each answer, and a second one where its `Estimator` has a check.
    pub statistics: SampleStatistics,
    /// Only in the batch that has replication 0.
    pub answers: Vec<Answer>,
    /// For each answer, the replications that the horizon left undecided.
    pub cut_off: Vec<u64>,
    pub firings: u64,
    pub port_bytes: u64,
    /// A replication reached `trial_firings`; the rest of the summary means nothing.
    pub given_up: bool,
    /// A query read a value that is not a number, in this marking; the rest means nothing.
    pub not_a_number: Option<(QueryId, Vec<u32>)>,
    /// The replications after which nothing could fire any more.
    pub ended: u64,
    /// Those of them that lasted into the stretch that `steady` averages.
    pub ended_late: u64,
    /// The shortest typical wait of any transition that was enabled as a replication stopped.
    pub fastest: Option<f64>,
    /// The longest, and whose it is.
    pub slowest: Option<(f64, TransitionId)>,
    /// The first few transitions that could still have changed a replication for good when `steady`
    /// stopped it.
    pub lasting: Vec<TransitionId>,
    /// For each place, over the replications that `steady` stopped.
    pub trends: Vec<Trend>,
    /// Where `steady` stopped the first few of those replications.
    pub snapshots: Vec<TimedMarking>,
}

/// How a place changed over the stretch that `steady` averages. The sums are whole numbers, and so
/// the same however the replications are batched.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Trend {
    /// The tokens that it gained.
    pub gain: i128,
    /// By how many tokens it went further from the replication's first marking, and the squares of
    /// that. This also shows a place that spreads both ways.
    pub departure: i128,
    pub squares: i128,
}

impl Trend {
    /// From its tokens as a replication began, and at both ends of the stretch.
    pub fn add_replication(&mut self, first: u32, before: u32, after: u32) {
        let departure = i128::from(after.abs_diff(first)) - i128::from(before.abs_diff(first));
        let gain = i128::from(after) - i128::from(before);
        self.add(Self { gain, departure, squares: departure * departure });
    }

    fn add(&mut self, other: Self) {
        self.gain += other.gain;
        self.departure += other.departure;
        self.squares += other.squares;
    }
}

impl Summary {
    pub fn note_wait(&mut self, wait: f64, transition: TransitionId) {
        self.fastest = Some(self.fastest.map_or(wait, |fastest| fastest.min(wait)));
        if self.slowest.is_none_or(|(slowest, _)| wait > slowest) {
            self.slowest = Some((wait, transition));
        }
    }

    pub fn note_lasting(&mut self, transitions: impl IntoIterator<Item = TransitionId>) {
        const KEPT: usize = 32;
        self.lasting.extend(transitions);
        self.lasting.sort_unstable();
        self.lasting.dedup();
        self.lasting.truncate(KEPT);
    }

    /// Adds the batch that comes next.
    pub fn append(&mut self, later: Self) {
        self.statistics.append(later.statistics);
        self.answers.extend(later.answers);
        self.cut_off.resize(self.cut_off.len().max(later.cut_off.len()), 0);
        self.cut_off.iter_mut().zip(later.cut_off).for_each(|(sum, more)| *sum += more);
        self.firings += later.firings;
        self.port_bytes += later.port_bytes;
        self.given_up |= later.given_up;
        self.ended += later.ended;
        self.ended_late += later.ended_late;
        self.note_lasting(later.lasting);
        self.trends.resize(self.trends.len().max(later.trends.len()), Trend::default());
        self.trends.iter_mut().zip(later.trends).for_each(|(sum, more)| sum.add(more));
        self.snapshots.extend(later.snapshots);
        self.snapshots.truncate(SNAPSHOTS);
        if let (Some(fastest), Some((slowest, transition))) = (later.fastest, later.slowest) {
            self.note_wait(slowest, transition);
            self.fastest = self.fastest.map(|so_far| so_far.min(fastest));
        }
    }
}

/// How to read one query's columns.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answer {
    pub query: QueryId,
    pub estimator: Estimator,
    /// No chance can reach it, so one replication gives its exact value.
    pub certain: bool,
    /// A guess at how far a replication that has not been seen might lie from the others.
    pub scale: f64,
    /// For `steady`, the places that it depends on.
    pub places: Vec<PlaceId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Estimator {
    /// Every replication gives 0 or 1.
    Probability,
    Amount,
    /// Infinite in a replication where the condition can never hold; the horizon in one that was
    /// cut off.
    PassageTime,
    /// A time average; the check is by how much it exceeds that over an earlier stretch.
    LongRun,
    /// The mean rate of firing between two times; the check is by how much it exceeds that over the
    /// neighbouring stretch.
    Window(f64, f64),
}

/// How a task simulates some entities over some stages, replication by replication, given the paths
/// of others.
///
/// On a fixed timeline, a *stage* is one occurrence of a phase, counted from 0: it starts just
/// after the previous phase's timer has fired, before any immediate transition, and ends with the
/// firing of its own. A model without phases has one stage, which ends at `until`. On any other
/// timeline, a stage is some occurrences that may follow each other in a circle, or a single one,
/// and a replication passes through some of the stages in their order.
///
/// Places of the submodel that belong to no member are the timeline's, or *mirrors* of what
/// other tasks' entities hold. Tokens output to a place outside the group stage are recorded, if an
/// export lists the place, and otherwise vanish. Members, imports and exports list their places and
/// transitions in the whole net's order, so the two ends of a port agree by position.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Script {
    pub members: Vec<Member>,
    /// Run in this order; stages never decrease for any one member.
    pub group_stages: Vec<GroupStage>,
    /// The timeline's places in order, phases among them.
    pub timeline: Vec<PlaceId>,
    /// The transitions that change the timeline's places, in order; none if the timeline is fixed.
    pub changers: Vec<TransitionId>,
    /// For each of the submodel's transitions, a number that orders it among all of the net's.
    pub ranks: Vec<u32>,
    /// Where the last stage is cut off, if no measure looks any further; index of an input.
    pub until: Option<u32>,
    /// How many ports the task fills.
    pub ports: u32,
}

/// One entity, or an observer: a member with only queries, which read several entities' mirrors.
/// Its state is the tokens of its places and of the timeline's, the time, the timers of its
/// transitions and what its queries have gathered, for each replication.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Member {
    pub places: Vec<PlaceId>,
    pub transitions: Vec<TransitionId>,
    pub queries: Vec<QueryId>,
    /// The task input that holds its state; `None` starts it at time zero.
    pub resume_from: Option<u32>,
    /// The port that takes its state after its last group stage.
    pub save_to: Option<u32>,
    /// Its last group stage is the last stage, and the task's summary gives its queries.
    pub reports: bool,
}

/// Some members, simulated as one net over one stage.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct GroupStage {
    pub stage: u32,
    pub members: Vec<u32>,
    /// Those of the members' transitions whose guard can hold in this stage. No other fires or
    /// is evaluated; their timers are dropped, or kept under `memory age`.
    pub live: Vec<TransitionId>,
    /// With the seed and the replication, decides the random numbers.
    pub stream: u64,
    pub imports: Vec<Import>,
    pub exports: Vec<Export>,
    pub phases: PhaseSource,
}

/// How a group stage learns of changes of phase.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub enum PhaseSource {
    /// It fires the timers of a fixed timeline itself.
    #[default]
    Fixed,
    /// It fires the changers, and has no imports. The successors are in order; without them, the
    /// whole mission is one stage.
    Leads { successors: Option<Vec<Successor>> },
    /// From the leader, by one of its imports.
    Follows { import: u32 },
    /// No changer can fire in this stage.
    Endless,
}

/// Where a replication is on a timeline that is not fixed. It starts at the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub occurrence: u32,
    pub stage: u32,
}

/// Where a case of one of the script's changers leads from an occurrence.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Successor {
    pub from: u32,
    pub changer: u32,
    pub case: u32,
    pub to: Position,
}

/// What passes from one group stage to another in one stage.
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
    /// `None` where only later group stages of this task read it.
    pub port: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Import {
    pub channel: Channel,
    pub source: PathSource,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum PathSource {
    Input(u32),
    GroupStage { group_stage: u32, export: u32 },
}
