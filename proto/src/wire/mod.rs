//! The generated protocol and its transport, for the coordinator and the node.

mod backoff;
mod identity;
mod link;
mod strict;

pub use backoff::Backoff;
pub use identity::{Identity, random_hex, random_u64};
pub use link::{Link, Transport};

/// Checked when a node joins.
pub const PROTOCOL: u32 = 1;

/// The most that a coordinator reads as one message, and so the largest request.
pub const MAX_MESSAGE_BYTES: usize = 64 << 20;

/// Documents and results travel in pieces of this size.
pub const CHUNK_BYTES: usize = 256 << 10;

/// HTTP/2's flow-control window of one call, which bounds what a slow reader has to hold.
pub const STREAM_WINDOW_BYTES: u32 = 2 << 20;
pub const CONNECTION_WINDOW_BYTES: u32 = 16 << 20;

/// For gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

pub mod v1 {
    tonic::include_proto!("phasework.v1");
}

/// The typed service for clients, which is part of the same package.
pub mod solver {
    include!(concat!(env!("OUT_DIR"), "/solver/phasework.v1.rs"));
}

/// What a caught panic said.
pub fn panic_message(panic: &(dyn std::any::Any + Send)) -> &str {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    owned.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or("no message")
}

/// A task's id in logs and in `status`: the start of its key.
pub fn task_id(key: &[u8]) -> String {
    key.iter().take(6).map(|byte| format!("{byte:02x}")).collect()
}

/// This machine's name.
pub fn host_name() -> String {
    let mut name = [0_u8; 256];
    // SAFETY: the buffer is longer than the length given, and so stays terminated.
    unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len() - 1) };
    match std::ffi::CStr::from_bytes_until_nul(&name).map(std::ffi::CStr::to_str) {
        Ok(Ok(name)) if !name.is_empty() => name.into(),
        _ => "localhost".into(),
    }
}

/// The header in which a client names who submits a run.
pub const SUBMITTER_HEADER: &str = "phasework-submitter";

/// `USER@HOST`, in the characters that a header may have.
pub(crate) fn this_user() -> String {
    let named = ["USER", "LOGNAME"].into_iter().find_map(|name| std::env::var(name).ok());
    // SAFETY: getuid has no arguments, and cannot fail.
    let user = named.unwrap_or_else(|| unsafe { libc::getuid() }.to_string());
    format!("{user}@{}", host_name()).replace(|it: char| !it.is_ascii_graphic(), "?")
}
