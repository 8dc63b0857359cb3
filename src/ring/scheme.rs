use std::collections::HashSet;
use std::num::NonZeroU32;
use std::sync::Arc;

use super::{Member, Table, md5};

pub(crate) const DEFAULT_VIRTUAL_NODES: NonZeroU32 = NonZeroU32::new(2048).unwrap();

/// A little over 512 MiB of ring.
pub(crate) const MAX_POINTS: u64 = 1 << 26;

/// A way to assign keys to members. The default is `Md5` with 2,048 virtual nodes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// Points on a circle that depend on a member's name alone.
    Md5 {
        /// Points for each unit of weight.
        virtual_nodes: NonZeroU32,
    },
}

/// Why a ring cannot be built.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Two members have this name.
    #[error("two backends are named {0:?}; give each its own name")]
    DuplicateName(String),
    /// The ring would need this many points.
    #[error(
        "{0} ring points are needed and the limit is {MAX_POINTS}; \
         lower the weights or virtual_nodes"
    )]
    TooManyPoints(u64),
}

impl Default for Scheme {
    fn default() -> Self {
        Self::Md5 {
            virtual_nodes: DEFAULT_VIRTUAL_NODES,
        }
    }
}

impl Scheme {
    /// Finds out, without building anything, whether a ring can be built and how many points it has.
    pub(crate) fn check(&self, members: &[Member]) -> Result<u64, Error> {
        let mut names = HashSet::new();
        if let Some(twin) = members.iter().find(|member| !names.insert(member.name())) {
            return Err(Error::DuplicateName(twin.name().to_owned()));
        }
        let weight: u64 = members
            .iter()
            .map(|member| u64::from(member.weight()))
            .sum();
        let points = match self {
            Self::Md5 { virtual_nodes } => weight.saturating_mul(virtual_nodes.get().into()),
        };
        if points > MAX_POINTS {
            return Err(Error::TooManyPoints(points));
        }
        Ok(points)
    }

    pub(super) fn build(&self, members: &[Member]) -> Arc<dyn Table> {
        match self {
            Self::Md5 { virtual_nodes } => Arc::new(md5::build(members, *virtual_nodes)),
        }
    }
}
