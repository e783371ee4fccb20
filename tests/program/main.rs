//! The `phasework` program, end to end.

mod sandbox;
