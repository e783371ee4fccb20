//! The `phasework` program, end to end.

mod decomposition;
mod models;
mod phases;
mod sandbox;
mod simulation;
