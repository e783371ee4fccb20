//! Phasework's numeric engine and simulator.
