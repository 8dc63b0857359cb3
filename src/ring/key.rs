use std::io::{Cursor, Write};
use std::net::IpAddr;

/// What a ring looks up. Text, bytes and addresses convert into it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Key<'a> {
    /// Hashed as they are; they need not be UTF-8.
    Bytes(&'a [u8]),
    /// A client's address, which each scheme spells in its own way.
    Address(IpAddr),
}

/// Above the longest spelling of an IPv6 address, which is 45 characters.
const ADDRESS_TEXT_BYTES: usize = 48;

impl Key<'_> {
    /// Hashes the key's text. An address is spelt as in RFC 5952, and an IPv4-mapped one as IPv4.
    pub(super) fn hash_text(self, hash: impl FnOnce(&[u8]) -> u64) -> u64 {
        match self {
            Self::Bytes(bytes) => hash(bytes),
            Self::Address(address) => {
                let mut text = Cursor::new([0; ADDRESS_TEXT_BYTES]);
                let _ = write!(text, "{}", address.to_canonical());
                hash(&text.get_ref()[..text.position() as usize])
            }
        }
    }
}

impl<'a> From<&'a [u8]> for Key<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self::Bytes(bytes)
    }
}

impl<'a> From<&'a str> for Key<'a> {
    fn from(text: &'a str) -> Self {
        Self::Bytes(text.as_bytes())
    }
}

impl From<IpAddr> for Key<'_> {
    fn from(address: IpAddr) -> Self {
        Self::Address(address)
    }
}
