//! Points on a circle, where a hash belongs to the first point at or after it.

use std::cmp::Ordering;

use super::{Key, Stretches, Table, Walk};

/// Points for each entry of the index: about one cache line of them.
const POINTS_PER_BUCKET: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Point {
    pub position: u32,
    pub owner: u32,
}

pub(super) struct Circle {
    hash: fn(Key<'_>) -> u64,
    points: Box<[Point]>,
    /// Where each equal slice of the circle starts in `points`. A binary search over all the
    /// points of a large ring would miss the cache at nearly every step.
    index: Box<[u32]>,
}

impl Circle {
    /// `break_tie` orders the owners of points that share a position.
    pub fn new(
        hash: fn(Key<'_>) -> u64,
        mut points: Vec<Point>,
        break_tie: impl Fn(usize, usize) -> Ordering,
    ) -> Self {
        points.sort_unstable_by_key(|point| point.position);
        for tied in points.chunk_by_mut(|a, b| a.position == b.position) {
            tied.sort_unstable_by(|a, b| break_tie(a.owner as usize, b.owner as usize));
        }
        let buckets = points.len() / POINTS_PER_BUCKET + 1;
        let mut index = vec![0; buckets + 1];
        for point in &points {
            index[bucket(point.position, buckets) + 1] += 1;
        }
        for at in 1..index.len() {
            index[at] += index[at - 1];
        }
        Self {
            hash,
            points: points.into(),
            index: index.into(),
        }
    }

    /// The index of the first point at or after a position; past the last point, their number.
    fn successor(&self, position: u32) -> usize {
        let bucket = bucket(position, self.index.len() - 1);
        let (start, end) = (self.index[bucket] as usize, self.index[bucket + 1] as usize);
        start + self.points[start..end].partition_point(|point| point.position < position)
    }
}

fn bucket(position: u32, buckets: usize) -> usize {
    ((u64::from(position) * buckets as u64) >> 32) as usize
}

impl Table for Circle {
    fn hash(&self, key: Key<'_>) -> u64 {
        (self.hash)(key)
    }

    fn walk<'a>(&'a self, hash: u64, live: &'a [bool]) -> Walk<'a> {
        let (before, after) = self.points.split_at(self.successor(hash as u32));
        let owners = after.iter().chain(before).map(|point| point.owner as usize);
        Box::new(owners.filter(|&owner| live[owner]))
    }

    fn stretches<'a>(&'a self, live: &'a [bool]) -> Stretches<'a> {
        let points = self.points.iter();
        let points = points.map(|point| (u64::from(point.position), point.owner as usize));
        let points = points.filter(|&(_, owner)| live[owner]);
        let wrapped = points
            .clone()
            .next()
            .map(|(_, owner)| (u32::MAX.into(), owner));
        Box::new(points.chain(wrapped))
    }
}
