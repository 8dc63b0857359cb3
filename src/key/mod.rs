//! Where a connection's sticky key comes from. Nothing here does I/O.

mod client_ip;
mod first_line;

pub use client_ip::Network;
pub use first_line::FirstLine;

/// What the bytes that a client has sent so far say about its key.
#[derive(Debug, PartialEq, Eq)]
pub enum Sniff {
    /// The backend is not to see the first `strip` bytes.
    Found {
        key: Vec<u8>,
        strip: usize,
    },
    NeedMore,
    /// No further bytes could make a key.
    NoMatch {
        strip: usize,
    },
}
