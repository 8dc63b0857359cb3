//! A pool as control holds it: its ring, its monitors and what it last published.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use tracing::{error, info, warn};

use super::off_thread;
use crate::config::{BackendConfig, PoolConfig};
use crate::discovery::Resolver;
use crate::health::{Monitor, Shared, Subject};
use crate::pool::{Change, Pool};
use crate::ring::{self, Ring};
use crate::text::percent;

pub struct Supervised {
    pub config: Arc<PoolConfig>,
    /// With every backend in it.
    ring: Ring,
    /// In the order of `config.backends`.
    monitors: Vec<Monitor>,
    published: Option<Arc<Pool>>,
}

/// A snapshot, and the one that it replaces.
pub struct Update {
    pub new: Arc<Pool>,
    old: Option<Arc<Pool>>,
}

/// The ring for `config`: a running pool's, if one has the same.
pub async fn ring_for(
    config: &Arc<PoolConfig>,
    running: &[Supervised],
) -> Result<Ring, ring::Error> {
    let mut rings = running.iter().map(|pool| &pool.ring);
    match rings.find(|ring| *ring.scheme() == config.scheme && config.members().eq(ring.members()))
    {
        Some(ring) => Ok(ring.clone()),
        None => {
            let config = Arc::clone(config);
            off_thread(move || config.build_ring()).await
        }
    }
}

impl Supervised {
    /// Backends that `predecessor` has by the same name keep their state. Its others are let go.
    pub fn new(
        config: Arc<PoolConfig>,
        ring: Ring,
        predecessor: Option<Self>,
        resolver: &Rc<Resolver>,
        shared: &Rc<Shared>,
    ) -> Self {
        let published = predecessor.as_ref().and_then(|pool| pool.published.clone());
        let mut inherited = predecessor.map(Self::into_monitors).unwrap_or_default();
        let monitor = |backend: &BackendConfig| {
            let subject = Subject {
                address: backend.address.clone(),
                check: config.health,
                resolver: Rc::clone(resolver),
            };
            match inherited.remove(backend.name()) {
                Some(monitor) => monitor.update(subject),
                None => Monitor::start(backend.name(), subject, shared),
            }
        };
        let monitors = config.backends.iter().map(monitor).collect();
        Self {
            config,
            ring,
            monitors,
            published,
        }
    }

    fn into_monitors(self) -> HashMap<String, Monitor> {
        let names = self
            .config
            .backends
            .iter()
            .map(|backend| backend.name().to_owned());
        names.zip(self.monitors).collect()
    }

    pub async fn first_verdicts(&self) {
        for monitor in &self.monitors {
            monitor.first_verdict().await;
        }
    }

    pub fn is_stale(&self) -> bool {
        self.published.as_ref().is_none_or(|pool| {
            let mut pairs = self.monitors.iter().zip(&pool.entries);
            pairs.any(|(monitor, entry)| monitor.status() != entry.status)
        })
    }

    pub fn snapshot(&mut self) -> Update {
        let entries = self.monitors.iter().map(Monitor::entry).collect();
        let new = Arc::new(Pool::new(Arc::clone(&self.config), &self.ring, entries));
        Update {
            old: self.published.replace(Arc::clone(&new)),
            new,
        }
    }
}

impl Update {
    pub async fn log(self) {
        let new = Arc::clone(&self.new);
        let (pool, backends, live) = (&new.config.name, new.entries.len(), new.live_count());
        let was_live = self.old.as_ref().is_none_or(|old| old.live_count() > 0);
        match self.old {
            None => match new.troubles() {
                None => info!(pool, backends, live, "pool started"),
                Some(troubles) => warn!(pool, backends, live, troubles, "pool started"),
            },
            Some(old) => {
                if let Some(Change { summary, moved }) =
                    off_thread(move || Change::between(&old, &self.new)).await
                {
                    info!(pool, change = summary, keys_moved = %percent(moved), backends, live, "membership changed");
                }
            }
        }
        if live == 0 && was_live {
            error!(pool, "every backend is down or draining");
        }
    }
}
