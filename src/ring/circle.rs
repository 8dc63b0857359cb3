//! Points on a circle, where a hash belongs to the first point at or after it.

use super::key::Spelling;
use super::table::{Place, Space, Stretches, Table, Walk};
use super::{Hash, Key, Member};

/// Points for each entry of the index: about one cache line of them.
const POINTS_PER_BUCKET: usize = 8;

/// 32-bit positions take half the memory.
pub(super) trait Position: Copy + Ord + Into<u64> + Send + Sync + 'static {}

impl Position for u32 {}
impl Position for u64 {}

#[derive(Clone, Copy)]
pub(super) struct Point<P> {
    pub position: P,
    owner: u32,
}

impl<P> Point<P> {
    pub fn owner(&self) -> usize {
        self.owner as usize
    }
}

/// Takes the first `count(member)` of each member's `positions`, and sorts them. Of points that
/// share a position, the one whose owner's index has the lowest `rank` comes first.
pub(super) fn points<'a, P: Position, I: Iterator<Item = P>, R: Ord>(
    members: &'a [Member],
    count: impl Fn(usize) -> usize,
    positions: impl Fn(usize, &'a Member) -> I,
    rank: impl Fn(usize) -> R,
) -> Vec<Point<P>> {
    let mut points = Vec::with_capacity((0..members.len()).map(&count).sum());
    for (index, member) in members.iter().enumerate() {
        let own = positions(index, member).take(count(index));
        points.extend(own.map(|position| Point {
            position,
            owner: index as u32,
        }));
    }
    points.sort_unstable_by_key(|point| point.position);
    for tied in points.chunk_by_mut(|a, b| a.position == b.position) {
        tied.sort_unstable_by_key(|point| rank(point.owner()));
    }
    points
}

/// The usual `count` for [`points`].
pub(super) fn by_weight(members: &[Member], points: u32) -> impl Fn(usize) -> usize {
    move |index| points as usize * usize::from(members[index].weight())
}

pub(super) struct Circle<P> {
    hash: Hash,
    spelling: Spelling,
    points: Box<[Point<P>]>,
    /// Where each equal slice of the circle starts in `points`. A binary search over all the
    /// points of a large ring would miss the cache at nearly every step.
    index: Box<[u32]>,
}

impl<P: Position> Circle<P> {
    pub fn new(hash: Hash, spelling: Spelling, points: Vec<Point<P>>) -> Self {
        let buckets = points.len() / POINTS_PER_BUCKET + 1;
        let mut index = vec![0; buckets + 1];
        for point in &points {
            index[bucket(point.position.into(), hash, buckets) + 1] += 1;
        }
        for at in 1..index.len() {
            index[at] += index[at - 1];
        }
        Self {
            hash,
            spelling,
            points: points.into(),
            index: index.into(),
        }
    }

    fn clockwise<'a>(
        &'a self,
        from: u64,
        live: &'a [bool],
    ) -> impl Iterator<Item = &'a Point<P>> + Clone {
        let bucket = bucket(from, self.hash, self.index.len() - 1);
        let (start, end) = (self.index[bucket] as usize, self.index[bucket + 1] as usize);
        let passed = self.points[start..end].partition_point(|point| point.position.into() < from);
        let (before, after) = self.points.split_at(start + passed);
        after
            .iter()
            .chain(before)
            .filter(|point| live[point.owner()])
    }
}

fn bucket(position: u64, hash: Hash, buckets: usize) -> usize {
    (((u128::from(position) * buckets as u128) >> hash.bits()) as usize).min(buckets - 1)
}

impl<P: Position> Table for Circle<P> {
    fn hash(&self, key: Key<'_>) -> u64 {
        key.hash_text(self.hash, self.spelling)
    }

    fn walk<'a>(&'a self, hash: u64, live: &'a [bool]) -> Walk<'a> {
        Box::new(self.clockwise(hash, live).map(Point::owner))
    }

    fn place(&self, hash: u64, live: &[bool]) -> Option<Place> {
        Some(Place::Point(
            self.clockwise(hash, live).next()?.position.into(),
        ))
    }

    fn stretches<'a>(&'a self, live: &'a [bool]) -> Option<(Space, Stretches<'a>)> {
        let points = self
            .clockwise(0, live)
            .map(|point| (point.position.into(), point.owner()));
        let top = u64::MAX >> (u64::BITS - self.hash.bits());
        let wrapped = points.clone().next().map(|(_, owner)| (top, owner));
        Some((Space::Of(self.hash), Box::new(points.chain(wrapped))))
    }
}
