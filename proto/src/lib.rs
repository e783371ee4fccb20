//! Phasework's gRPC protocol, access file and TLS.
