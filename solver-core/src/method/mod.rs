//! The interface of a numeric method, and what all of them share.
//!
//! A method's first task gets its queries at time zero. A task may stop anywhere and hand its
//! vectors on, in the method's own encoding, to further tasks. Every measure form is linear in the
//! probability vector, so the [`driver`] finds a query's value as the sum of its partial results.

mod attempt;
pub(crate) mod cone;
pub(crate) mod curves;
mod declined;
pub mod driver;
mod groups;
mod handing_on;
mod in_place;
pub mod job;
pub(crate) mod lumped;
mod problem;
mod subnet;

use phasework_model::ids::QueryId;
use phasework_model::net::Submodel;
use phasework_model::results::SolutionMethod;
use phasework_model::task::Failure;

use crate::statistics::estimate::Derivation;
use crate::task::Phrase;
pub use declined::Declined;
pub(crate) use groups::{Choice, Group, Groups, positions_of_equal};
pub(crate) use handing_on::first_of;
pub(crate) use problem::{Cuts, MethodReport, Problem};
pub(crate) use subnet::Subnet;

pub(crate) trait Method: Sync {
    /// One of the names of [`SolutionMethod`]. By this a later task finds the method again.
    fn name(&self) -> &'static str;

    /// What users know it as, on this net.
    fn shown_as(&self, _net: &Submodel) -> &'static str {
        self.name()
    }

    /// What its results say of themselves. A method may call its error a bound only if it passes on
    /// the `is_estimate` of every accuracy that it reads.
    fn derivation(&self, _problem: &Problem<'_>) -> Derivation {
        Derivation::estimated(SolutionMethod::named(self.name()))
    }

    fn cost(&self) -> Cost;

    /// For each goal, why the method cannot compute it on this subnet, if the net alone shows that.
    /// By default it tries every query, and saves no state.
    fn applies(&self, _subnet: &Subnet, goals: &[Goal]) -> Vec<Result<(), Phrase>> {
        let applies = |goal: &Goal| match goal {
            Goal::Query(_) => Ok(()),
            Goal::SavedState => Err(Phrase::default()),
        };
        goals.iter().map(applies).collect()
    }

    /// Whether a query on `subnet` is computed for little more along with those of `group`, which
    /// await the same condition as it, or none.
    fn joins(&self, group: &Group, subnet: &Subnet, _query: QueryId) -> bool {
        group.subnet.is_same(subnet)
    }

    /// Does one task's work on each problem. They have the same queries on the same subnet, and
    /// differ only in their ports and in the constants of phases and queries.
    fn solve(&self, problems: &[Problem<'_>]) -> Vec<Result<MethodReport, Halt>>;
}

/// What a method's work grows with, the cheapest first. Sizes are not known before the states are
/// generated, but on one net each of these costs no more than the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cost {
    /// The sum of the state spaces of a net's parts. Such a method gets all queries on the whole
    /// net, and those that it gives no result for go on to the others.
    Parts,
    /// One solution of a CTMC for each phase.
    Ctmc,
    /// Many solutions of subordinated CTMCs, for the embedded chain of an MRGP.
    Mrgp,
    /// One solution of a CTMC from each instant of a calendar to the next.
    Instants,
    /// A solution of the subordinated CTMCs at many ages, and a convolution with each of them.
    Renewal,
    /// A calendar for each of several orders, with a power of the order times the states.
    PhaseType,
    /// One of the others on each of several ever larger parts of a space that is too large.
    Truncation,
}

/// What is to be computed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Goal {
    Query(QueryId),
    SavedState,
}

/// Why a problem has no report.
pub(crate) enum Halt {
    Failed(Failure),
    /// Solving has shown that the method does not apply, except to the queries that it `keeps`.
    /// The rest go to the next method, unless earlier tasks have given a part of their results.
    Unsuited {
        reason: Phrase,
        keeps: Vec<QueryId>,
    },
    /// It is past a limit, and no numeric method should try.
    Declined(Phrase),
}

impl Halt {
    pub fn unsuited(reason: Phrase) -> Self {
        Self::Unsuited { reason, keeps: Vec::new() }
    }

    /// The outcome if there is one, for a caller that can do without it.
    pub fn unless_failed<T>(outcome: Result<T, Self>) -> Result<Option<T>, Failure> {
        match outcome {
            Err(Self::Failed(failure)) => Err(failure),
            other => Ok(other.ok()),
        }
    }
}

impl From<Failure> for Halt {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}
