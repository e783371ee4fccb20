//! Phasework's model language, and the plain types of its tasks and results.
