//! Consistent hashing: members and a key in, members in order of preference out.
//!
//! A [`Ring`] is immutable, does no I/O and reads no clock. It places keys exactly as the
//! `ringway` daemon does, and no release changes where a key goes.
//!
//! ```
//! use ringway::ring::{Member, Ring, Scheme};
//!
//! let members = [Member::new("a"), Member::new("b"), Member::new("c").with_weight(2)];
//! let ring = Ring::new(Scheme::default(), members)?;
//! let order: Vec<&Member> = ring.candidates("alice").collect();
//!
//! // Without its owner, a key goes to its second candidate.
//! let degraded = ring.without(|member| member == order[0]);
//! assert_eq!(degraded.owner("alice"), Some(order[1]));
//! # Ok::<(), ringway::ring::Error>(())
//! ```

mod circle;
mod key;
mod md5;
mod member;
pub(crate) mod movement;
mod scheme;

use std::fmt;
use std::sync::Arc;

pub use key::Key;
pub use member::Member;
pub(crate) use scheme::{DEFAULT_VIRTUAL_NODES, MAX_POINTS};
pub use scheme::{Error, Scheme};

/// Indexes into a ring's members, best first.
type Walk<'a> = Box<dyn Iterator<Item = usize> + 'a>;

/// The hash space in rising order: each item is a stretch's last hash and its owner's index.
type Stretches<'a> = Box<dyn Iterator<Item = (u64, usize)> + 'a>;

/// What a scheme builds from its members. `live` says which of them may be chosen.
trait Table: Send + Sync {
    fn hash(&self, key: Key<'_>) -> u64;

    /// The live members that a hash prefers. It may name one many times.
    fn walk<'a>(&'a self, hash: u64, live: &'a [bool]) -> Walk<'a>;

    fn stretches<'a>(&'a self, live: &'a [bool]) -> Stretches<'a>;
}

/// An immutable assignment of keys to members.
#[derive(Clone)]
pub struct Ring {
    scheme: Scheme,
    members: Arc<[Member]>,
    table: Arc<dyn Table>,
    live: Arc<[bool]>,
    live_count: usize,
}

impl Ring {
    /// Builds a ring.
    ///
    /// # Errors
    ///
    /// If two members share a name, or the ring would be too large.
    pub fn new(scheme: Scheme, members: impl IntoIterator<Item = Member>) -> Result<Self, Error> {
        let members: Arc<[Member]> = members.into_iter().collect();
        scheme.check(&members)?;
        let live: Arc<[bool]> = members.iter().map(|member| member.weight() > 0).collect();
        Ok(Self {
            table: scheme.build(&members),
            live_count: count(&live),
            scheme,
            members,
            live,
        })
    }

    /// The scheme that the ring was built with.
    pub fn scheme(&self) -> &Scheme {
        &self.scheme
    }

    /// Every member in the order given, those left out by [`Ring::without`] included.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// This ring with some members down.
    #[must_use]
    pub fn without(&self, mut is_down: impl FnMut(&Member) -> bool) -> Self {
        self.keeping(|index| !is_down(&self.members[index]))
    }

    /// The member that holds a key, unless all are down.
    pub fn owner<'k>(&self, key: impl Into<Key<'k>>) -> Option<&Member> {
        self.order(key.into())
            .next()
            .map(|index| &self.members[index])
    }

    /// The owner of a key, then the members to fail over to, each once.
    pub fn candidates<'k>(&self, key: impl Into<Key<'k>>) -> impl Iterator<Item = &Member> {
        self.order(key.into()).map(|index| &self.members[index])
    }

    pub(crate) fn keeping(&self, mut keep: impl FnMut(usize) -> bool) -> Self {
        let flags = self.live.iter().enumerate();
        let live: Arc<[bool]> = flags.map(|(index, &live)| live && keep(index)).collect();
        Self {
            live_count: count(&live),
            live,
            ..self.clone()
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.live_count == 0
    }

    pub(crate) fn live_count(&self) -> usize {
        self.live_count
    }

    /// [`Ring::candidates`] as indexes into [`Ring::members`].
    pub(crate) fn order(&self, key: Key<'_>) -> impl Iterator<Item = usize> + use<'_> {
        let mut seen = Seen::default();
        self.table
            .walk(self.table.hash(key), &self.live)
            .filter(move |&index| seen.insert(index))
            .take(self.live_count)
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ring")
            .field("scheme", &self.scheme)
            .field("members", &self.members)
            .field("live", &self.live)
            .finish()
    }
}

fn count(live: &[bool]) -> usize {
    live.iter().filter(|&&live| live).count()
}

/// A set of indexes that allocates nothing for its first, since most lookups stop there.
#[derive(Default)]
struct Seen {
    first: Option<usize>,
    others: Vec<bool>,
}

impl Seen {
    fn insert(&mut self, index: usize) -> bool {
        let Some(first) = self.first else {
            self.first = Some(index);
            return true;
        };
        if self.others.len() <= index {
            self.others.resize(index + 1, false);
        }
        index != first && !std::mem::replace(&mut self.others[index], true)
    }
}
