use std::fmt::Write;

use md5::{Digest, Md5};
use twox_hash::XxHash64;

/// A hash function for [`Scheme::Custom`](super::Scheme::Custom).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hash {
    /// The "FNV1_32" of Java tutorials: FNV-1a over UTF-16 code units, mixed and made positive.
    Fnv1_32,
    /// The first four bytes of MD5, little-endian.
    Md5_32,
    /// The first eight bytes of MD5, big-endian.
    Md5_64,
    /// MurmurHash64A with the seed `0x1234abcd`.
    Murmur64a,
    /// CRC-32, as in zlib.
    Crc32,
    /// XXH64 with the seed 0.
    Xxh64,
}

impl Hash {
    pub(super) fn of(self, bytes: &[u8]) -> u64 {
        match self {
            Self::Fnv1_32 => fnv1_32(bytes).into(),
            Self::Md5_32 => md5_words(bytes)[0].into(),
            Self::Md5_64 => (u128::from_be_bytes(Md5::digest(bytes).into()) >> 64) as u64,
            Self::Murmur64a => murmur64a(bytes),
            Self::Crc32 => crc32fast::hash(bytes).into(),
            Self::Xxh64 => XxHash64::oneshot(0, bytes),
        }
    }

    /// Its values are below two to this power.
    pub(super) fn bits(self) -> u32 {
        match self {
            Self::Fnv1_32 => 31,
            Self::Md5_32 | Self::Crc32 => 32,
            Self::Md5_64 | Self::Murmur64a | Self::Xxh64 => 64,
        }
    }
}

/// The MD5 digest as four little-endian words.
fn md5_words(bytes: &[u8]) -> [u32; 4] {
    let digest = u128::from_le_bytes(Md5::digest(bytes).into());
    [0, 32, 64, 96].map(|shift| (digest >> shift) as u32)
}

/// The words of the digests of `stem` followed by 0, 1, 2 and so on.
pub(super) fn md5_positions(mut stem: String) -> impl Iterator<Item = u32> {
    let length = stem.len();
    (0u32..).flat_map(move |i| {
        stem.truncate(length);
        let _ = write!(stem, "{i}");
        md5_words(stem.as_bytes())
    })
}

fn fnv1_32(bytes: &[u8]) -> u32 {
    let step = |hash: u32, unit: u16| (hash ^ u32::from(unit)).wrapping_mul(0x0100_0193);
    let hash = String::from_utf8_lossy(bytes)
        .encode_utf16()
        .fold(0x811c_9dc5, step);
    let hash = hash.cast_signed().wrapping_mul(8193);
    let hash = (hash ^ (hash >> 7)).wrapping_mul(9);
    (hash ^ (hash >> 17)).wrapping_mul(33).unsigned_abs()
}

fn murmur64a(bytes: &[u8]) -> u64 {
    let scramble = |x: u64| x.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |x: u64| x ^ (x >> 47);
    let (blocks, tail) = bytes.as_chunks();
    let mut hash = 0x1234_abcd ^ scramble(bytes.len() as u64);
    for &block in blocks {
        hash = scramble(hash ^ scramble(fold(scramble(u64::from_le_bytes(block)))));
    }
    if !tail.is_empty() {
        hash = scramble(
            hash ^ tail
                .iter()
                .rfold(0, |number, &byte| number << 8 | u64::from(byte)),
        );
    }
    fold(scramble(fold(hash)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn check_values() {
        for (hash, ascii, wide) in [
            (Hash::Crc32, 0x7a88d1fe, 0xcc182ab1),
            (Hash::Md5_32, 0xfb5cb93c, 0x600b6593),
            (Hash::Xxh64, 0xe1dcb3d17415690d, 0x35f8f085bb08b88c),
            (Hash::Fnv1_32, 0x62f058f1, 0x77055745),
            (Hash::Md5_64, 0x3cb95cfbe1035bce, 0x93650b6092ee2a0d),
            (Hash::Murmur64a, 0xb3efc1d55e22c10b, 0x9977409d87a4dd49),
        ] {
            assert_eq!(
                [hash.of(b"hello,world"), hash.of("用户😀".as_bytes())],
                [ascii, wide],
                "{hash:?}"
            );
        }
    }
}
