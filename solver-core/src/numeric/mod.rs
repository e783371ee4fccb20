//! The numeric engine's door: which method takes which query.

mod assignment;

pub(crate) use assignment::{Assignment, Origin, Report};
