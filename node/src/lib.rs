//! Phasework's worker, which solves the tasks that a coordinator hands it.
