//! The published snapshot of a pool, and the rules that choose a backend from it.

mod backend;
mod change;
mod dial_error;

use std::net::SocketAddr;
use std::sync::Arc;

pub use backend::Backend;
pub use change::Change;
pub use dial_error::DialError;

use crate::config::{BackendConfig, PoolConfig, WhenAllDown};
use crate::ring::{Key, Ring};

/// What is known of a backend from outside the file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub health: Health,
    /// To be dialled in this order.
    pub addresses: Arc<[SocketAddr]>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Health {
    /// Its first probe has not come back.
    #[default]
    Unknown,
    Up,
    Down(Arc<str>),
}

/// One backend in a snapshot.
pub struct Entry {
    pub backend: Arc<Backend>,
    pub status: Status,
}

/// Everything that routing a connection needs, as of one moment.
pub struct Pool {
    pub config: Arc<PoolConfig>,
    /// In the order of `config.backends`.
    pub entries: Vec<Entry>,
    /// The backends that are up and not draining.
    live: Ring,
    /// The backends to try when the live ones are used up.
    last_resort: Ring,
}

impl Pool {
    /// `ring` holds every backend of `config`.
    pub fn new(config: Arc<PoolConfig>, ring: &Ring, entries: Vec<Entry>) -> Self {
        let is_open = |index: usize| config.backends[index].takes_connections();
        let is_up = |index: usize| entries[index].status.health == Health::Up;
        let may_try = config.when_all_down == WhenAllDown::Try;
        Self {
            live: ring.keeping(|index| is_open(index) && is_up(index)),
            last_resort: ring.keeping(|index| may_try && is_open(index) && !is_up(index)),
            config,
            entries,
        }
    }

    /// The pool as it would be with every backend up but the ones named.
    pub fn assuming_down(config: Arc<PoolConfig>, ring: &Ring, down: &[String]) -> Self {
        let entry = |backend: &BackendConfig| {
            let is_down = down.iter().any(|name| name == backend.name());
            let health = if is_down {
                Health::Down("assumed".into())
            } else {
                Health::Up
            };
            Entry {
                backend: Arc::new(Backend::new(backend.name())),
                status: Status {
                    health,
                    ..Status::default()
                },
            }
        };
        let entries = config.backends.iter().map(entry).collect();
        Self::new(config, ring, entries)
    }

    /// The backends to dial for a key, as indexes into `entries`. Each is where the key would go
    /// if those before it were marked down.
    pub fn candidates<'a>(&'a self, key: Key<'a>) -> impl Iterator<Item = usize> {
        let rings = [&self.live, &self.last_resort];
        rings.into_iter().flat_map(move |ring| ring.order(key))
    }

    /// The ring that decides where keys go first.
    fn deciding_ring(&self) -> &Ring {
        if self.live.is_empty() {
            &self.last_resort
        } else {
            &self.live
        }
    }

    pub fn live_count(&self) -> usize {
        self.live.live_count()
    }

    fn backends(&self) -> impl Iterator<Item = (&BackendConfig, &Status)> {
        self.config
            .backends
            .iter()
            .zip(self.entries.iter().map(|entry| &entry.status))
    }
}
