//! The language, through the crate's public interface.

mod examples;
