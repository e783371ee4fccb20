//! The `phasework` program, end to end.

mod models;
mod sandbox;
