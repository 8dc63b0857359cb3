//! The default scheme. Its definition is a contract: no change here may move a key.

use std::num::NonZeroU32;

use md5::{Digest, Md5};

use super::circle::{Circle, Point};
use super::{Key, Member};

pub(super) fn build(members: &[Member], virtual_nodes: NonZeroU32) -> Circle {
    let count = |member: &Member| virtual_nodes.get() as usize * usize::from(member.weight());
    let mut points = Vec::with_capacity(members.iter().map(count).sum());
    for (owner, member) in (0..).zip(members) {
        let positions = (0u32..).flat_map(|i| words(format!("{}-{i}", member.name()).as_bytes()));
        points.extend(
            positions
                .take(count(member))
                .map(|position| Point { position, owner }),
        );
    }
    Circle::new(hash, points, |a, b| {
        members[a].name().cmp(members[b].name())
    })
}

fn hash(key: Key<'_>) -> u64 {
    key.hash_text(|text| words(text)[0].into())
}

/// The MD5 digest as four little-endian words.
fn words(text: &[u8]) -> [u32; 4] {
    let digest = u128::from_le_bytes(Md5::digest(text).into());
    [0, 32, 64, 96].map(|shift| (digest >> shift) as u32)
}
