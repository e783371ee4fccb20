//! Phasework's model language, and the plain types of its tasks and results.

#[doc(hidden)]
pub mod expr;
#[doc(hidden)]
pub mod ids;
#[doc(hidden)]
pub mod net;
pub mod request;
pub mod results;
pub mod source;
#[doc(hidden)]
pub mod task;
