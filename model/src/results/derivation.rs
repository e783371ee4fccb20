//! How a value was found, and what kind of error it has.

use std::fmt;
use std::ops::BitOr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

macro_rules! solution_methods {
    ($($(#[$doc:meta])* $method:ident = $name:literal,)*) => {
        /// One of the methods behind a value.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum SolutionMethod {
            $($(#[$doc])* $method,)*
        }

        impl SolutionMethod {
            const ALL: &[Self] = &[$(Self::$method),*];

            /// What the manual and the JSON call it.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$method => $name,)*
                }
            }
        }
    };
}

solution_methods! {
    Ctmc = "CTMC",
    PhaseByPhase = "phase by phase",
    ComponentMethod = "Component Method",
    Calendar = "calendar",
    MarkovRenewal = "Markov renewal",
    PhaseType = "phase-type approximation",
    IndependentModules = "independent modules",
    DecisionDiagram = "decision diagram",
    Lumping = "lumping",
    Truncation = "truncation",
    MonteCarlo = "Monte Carlo simulation",
    RareEvents = "rare-event simulation",
    Conduit = "conduit",
    FixedPoint = "fixed point",
    /// A method of a later release, in results that were read from there.
    Unknown = "unknown",
}

const _: () = assert!(SolutionMethod::ALL.len() <= u32::BITS as usize);

impl SolutionMethod {
    #[doc(hidden)]
    pub fn named(name: &str) -> Self {
        Self::ALL.iter().copied().find(|method| method.name() == name).unwrap_or(Self::Unknown)
    }
}

/// The methods behind a value. In JSON it is a list of their names.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct SolvedBy(u32);

impl SolvedBy {
    pub fn contains(self, method: SolutionMethod) -> bool {
        self | method.into() == self
    }

    /// True for a value that is computed from parameters alone.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = SolutionMethod> {
        SolutionMethod::ALL.iter().copied().filter(move |method| self.contains(*method))
    }
}

impl From<SolutionMethod> for SolvedBy {
    fn from(method: SolutionMethod) -> Self {
        Self(1 << method as u32)
    }
}

impl BitOr for SolvedBy {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The names, with commas between them.
impl fmt::Display for SolvedBy {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&self.iter().map(SolutionMethod::name).collect::<Vec<_>>().join(", "))
    }
}

impl fmt::Debug for SolvedBy {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_set().entries(self.iter()).finish()
    }
}

// The summaries of tasks, which last for one revision of the solver, hold the bits.
impl Serialize for SolvedBy {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match serializer.is_human_readable() {
            true => serializer.collect_seq(self.iter().map(SolutionMethod::name)),
            false => self.0.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for SolvedBy {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return u32::deserialize(deserializer).map(Self);
        }
        let names = Vec::<String>::deserialize(deserializer)?;
        Ok(names.iter().fold(Self::default(), |all, name| all | SolutionMethod::named(name).into()))
    }
}

/// What a value's `error` is. The later kinds promise less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum UncertaintyKind {
    /// The true value lies within it.
    Bound,
    /// It was judged, from two solutions or from a residual, and is not proved.
    Estimate,
    /// It is the half-width of a confidence interval.
    ConfidenceInterval,
}
