//! Phasework's model language, and the plain types of its tasks and results.

pub mod convert;
#[doc(hidden)]
pub mod expr;
#[doc(hidden)]
pub mod ids;
#[doc(hidden)]
pub mod net;
pub mod request;
pub mod results;
pub mod source;
pub mod tables;
#[doc(hidden)]
pub mod task;

mod design;
mod diagnostics;
mod flatten;
mod import;
mod limits;
mod lint;
mod model;
mod notation;
mod syntax;

pub use design::Design;
pub use diagnostics::Diagnostics;
pub use model::Model;
pub use source::{Sources, Span};
