//! Phasework's planner, scheduler, store and gRPC service.
