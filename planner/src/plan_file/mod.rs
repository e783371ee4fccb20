//! Plans as TOML files: what a user states about a model's decomposition, and what `plan` saves.
//!
//! The keys at the top stand for settings. What a file says of single entities and relations is
//! held against each net of a run, and becomes its `Overrides`.

mod names;
mod read;
mod write;

use phasework_model::Span;
use phasework_model::request::{Algorithm, Conduit, Cycles, Engine, Settings};
use phasework_model::task::Failure;

use crate::decomposition::overrides::RelationOverride;
pub(crate) use write::write;

/// The value that leaves a key to the settings.
const AUTO: &str = "auto";

const ITERATES_RATES: &str = "`cycles = \"iterate\"` needs `via = \"rates\"`";

const ALGORITHMS: [(&str, Algorithm); 3] = [
    ("standard", Algorithm::Standard),
    ("optimized", Algorithm::Optimized),
    ("resume", Algorithm::Resume),
];
const CONDUITS: [(&str, Conduit); 4] = [
    ("paths", Conduit::Paths),
    ("times", Conduit::Times),
    ("counts", Conduit::Counts),
    ("rates", Conduit::Rates),
];
const CYCLES: [(&str, Cycles); 2] = [("merge", Cycles::Merge), ("iterate", Cycles::Iterate)];
const ENGINES: [(&str, Engine); 2] = [("numeric", Engine::Numeric), ("simulate", Engine::Simulate)];

/// A name as it is written, with its place in the file.
#[derive(Debug)]
struct Name {
    text: String,
    span: Span,
}

#[derive(Debug, Default)]
pub(crate) struct PlanFile {
    decompose: bool,
    whole: bool,
    engine: Option<Engine>,
    algorithm: Option<Algorithm>,
    /// What holds for every relation that says nothing else.
    conduits: RelationOverride,
    /// Where its `step` and its `cycles` stand.
    step_span: Option<Span>,
    cycles_span: Span,
    merge: Vec<Vec<Name>>,
    /// Each named `FROM -> TO`.
    relations: Vec<(Name, RelationOverride)>,
    entities: Vec<(Name, Option<Engine>)>,
}

impl PlanFile {
    /// Gives the file's values to the settings that the request has left at their defaults.
    pub fn fill_in(&mut self, settings: &mut Settings) -> Result<(), Failure> {
        fn fill<T: PartialEq>(setting: &mut T, default: T, stated: Option<T>) {
            if let Some(stated) = stated.filter(|_| *setting == default) {
                *setting = stated;
            }
        }
        let (defaults, asked) = (Settings::default(), settings.decompose);
        settings.whole |= self.whole && !asked;
        settings.decompose |= self.decompose;
        fill(&mut settings.engine, defaults.engine, self.engine);
        fill(&mut settings.algorithm, defaults.algorithm, self.algorithm);
        fill(&mut settings.via, defaults.via, self.conduits.via);
        fill(&mut settings.cycles, defaults.cycles, self.conduits.cycles);
        self.step_span.take_if(|_| settings.step.is_some());
        settings.step = settings.step.or(self.conduits.step);
        if self.conduits.cycles == Some(Cycles::Iterate) && settings.via != Conduit::Rates {
            return Err(Failure::mistake(ITERATES_RATES).at(self.cycles_span));
        }
        Ok(())
    }
}
