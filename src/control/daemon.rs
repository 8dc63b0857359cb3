//! What is running, and how a configuration replaces it: check everything, then commit.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;
use tracing::{info, warn};

use super::listeners::{Listeners, NewlyBound};
use super::pool::{self, Supervised, Update};
use super::watch::Delivery;
use super::{Error, off_thread};
use crate::config::{Config, LogFormat, PoolConfig, Source};
use crate::discovery::Directory;
use crate::health::Shared;
use crate::log::{Log, throttled};
use crate::pool::Rings;
use crate::proxy::{Budget, Capacity, Listener, Snapshot, Workers};

/// How long a configuration waits for the first checks of its new backends. Published any sooner,
/// it would send their keys elsewhere for a moment. A slower backend joins when it answers.
const PATIENCE_AT_START: Duration = Duration::from_secs(2);
const PATIENCE_AT_RELOAD: Duration = Duration::from_millis(400);

/// How long a configuration waits for the first answer about each new service.
const PATIENCE_FOR_DNS: Duration = Duration::from_secs(2);

pub struct Daemon {
    log: Log,
    config: Arc<Config>,
    generation: u64,
    log_format: LogFormat,
    budget: Budget,
    listeners: Listeners,
    /// In the order of `config.pools`.
    pools: Vec<Supervised>,
    directory: Directory,
    health: Rc<Shared>,
    workers: Workers,
}

/// A configuration that can no longer fail to apply.
struct Prepared {
    config: Arc<Config>,
    directory: Directory,
    /// Each with its services resolved.
    pools: Vec<(Arc<PoolConfig>, Rings)>,
    bound: NewlyBound,
}

impl Daemon {
    pub async fn start(config: Config, source: Source, log: Log) -> Result<Self, Error> {
        let budget = Budget::claim(worker_count(&config));
        let config = Arc::new(config);
        check_room(budget, &config)?;
        let changed = Rc::<Notify>::default();
        let mut daemon = Self {
            log,
            config: Arc::clone(&config),
            generation: 0,
            log_format: config.log.format,
            budget,
            listeners: Listeners::default(),
            pools: Vec::new(),
            directory: Directory::new(budget.lookups(), Rc::clone(&changed)),
            health: Rc::new(Shared {
                changed,
                probes: Semaphore::new(budget.probes()),
            }),
            workers: Workers::start(budget).await?,
        };
        let prepared = daemon.prepare(config, &source).await?;
        daemon.commit(prepared, PATIENCE_AT_START).await;
        Ok(daemon)
    }

    /// Returns how many configurations have been applied. On an error, nothing has changed.
    pub async fn reload(&mut self, delivery: Delivery) -> Result<u64, Error> {
        let source = delivery?;
        let (config, source) = off_thread(move || (Config::parse(&source), source)).await;
        let config = Arc::new(config?);
        check_room(self.budget, &config)?;
        let prepared = self.prepare(config, &source).await?;
        self.warn_of_fixed_settings(&prepared.config);
        self.commit(prepared, PATIENCE_AT_RELOAD).await;
        Ok(self.generation)
    }

    async fn prepare(&self, config: Arc<Config>, source: &Source) -> Result<Prepared, Error> {
        let bound = self.listeners.bind_new(&config, self.budget.workers);
        let bound = bound.map_err(|problem| source.locate(problem))?;
        let directory = self.directory.following(&config);
        let _ = timeout(PATIENCE_FOR_DNS, directory.first_answers()).await;
        let mut pools = Vec::new();
        for pool in config.pools.iter().map(|pool| directory.resolve(pool)) {
            let rings = pool::rings_for(&pool, &self.pools).await?;
            pools.push((pool, rings));
        }
        Ok(Prepared {
            config,
            directory,
            pools,
            bound,
        })
    }

    async fn commit(&mut self, prepared: Prepared, patience: Duration) {
        let Prepared {
            config,
            directory,
            pools,
            mut bound,
        } = prepared;
        self.config = Arc::clone(&config);
        self.directory = directory;
        self.generation += 1;
        self.log.set_level(config.log.level);
        self.replace_pools(pools);
        self.first_verdicts(patience).await;

        self.workers.capacity.set_limit(self.max_connections());
        let updates = snapshots(self.pools.iter_mut()).await;
        for update in &updates {
            let snapshot = Snapshot::new(Arc::clone(&update.new), &config);
            self.listeners.publish(&snapshot);
            self.listeners.open(&mut bound, &snapshot, &self.workers);
        }
        self.listeners
            .close_unless(|open| config.listeners().any(|listen| listen.address == open))
            .await;
        for update in updates {
            update.log().await;
        }
    }

    async fn first_verdicts(&self, patience: Duration) {
        let verdicts = async {
            for pool in &self.pools {
                pool.first_verdicts().await;
            }
        };
        let _ = timeout(patience, verdicts).await;
    }

    fn replace_pools(&mut self, pools: Vec<(Arc<PoolConfig>, Rings)>) {
        let mut old = std::mem::take(&mut self.pools);
        for (config, rings) in pools {
            let predecessor = old
                .iter()
                .position(|pool| self.config.continues(&pool.config, &config));
            let predecessor = predecessor.map(|index| old.swap_remove(index));
            self.pools.push(Supervised::new(
                config,
                rings,
                predecessor,
                &self.directory.resolver,
                &self.health,
            ));
        }
        for pool in old {
            info!(pool = pool.config.name, "pool removed");
        }
    }

    fn warn_of_fixed_settings(&self, config: &Config) {
        let changes = [
            ("workers", worker_count(config) != self.budget.workers),
            ("log.format", config.log.format != self.log_format),
        ];
        for (setting, _) in changes.into_iter().filter(|&(_, has_changed)| has_changed) {
            warn!(setting, "this setting changes only at a restart");
        }
    }

    pub async fn next_report(&self) {
        self.health.changed.notified().await;
    }

    /// Takes in the members that DNS has added or removed.
    async fn follow_directory(&mut self) {
        let mut has_changed = false;
        for index in 0..self.pools.len() {
            let (config, running) = (
                self.directory.resolve(&self.config.pools[index]),
                &self.pools[index].config,
            );
            if config.services.is_empty() || config.backends == running.backends {
                continue;
            }
            match pool::rings_for(&config, &[]).await {
                Ok(rings) => {
                    let old = Some(self.pools.remove(index));
                    self.pools.insert(
                        index,
                        Supervised::new(config, rings, old, &self.directory.resolver, &self.health),
                    );
                    has_changed = true;
                }
                Err(error) => {
                    throttled!(warn, pool = config.name, %error, "cannot use what DNS answers; the members stay")
                }
            }
        }
        if has_changed {
            self.first_verdicts(PATIENCE_AT_RELOAD).await;
        }
    }

    /// Publishes the pools whose monitors or services have news.
    pub async fn publish_reports(&mut self) {
        self.follow_directory().await;
        let updates = snapshots(self.pools.iter_mut().filter(|pool| pool.is_stale())).await;
        for update in &updates {
            self.listeners
                .publish(&Snapshot::new(Arc::clone(&update.new), &self.config));
        }
        for update in updates {
            update.log().await;
        }
    }

    /// To be called every [`ADAPTIVE_STEP`](crate::pool::ADAPTIVE_STEP).
    pub fn tick(&mut self) {
        self.log.report_drops();
        for pool in &mut self.pools {
            pool.adapt();
            pool.report_displaced(
                self.listeners
                    .of(&pool.config)
                    .map(Listener::displaced)
                    .sum(),
            );
        }
    }

    pub async fn stop_accepting(&mut self) {
        self.listeners.close_unless(|_| false).await;
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.listeners.addresses()
    }

    pub fn workers(&self) -> usize {
        self.budget.workers
    }

    pub fn max_connections(&self) -> usize {
        self.budget.connections(self.config.listeners().count())
    }

    pub fn capacity(&self) -> &Capacity {
        &self.workers.capacity
    }

    pub fn shutdown_timeout(&self) -> Duration {
        self.config.shutdown_timeout
    }
}

/// The standard library's count follows affinity and the cgroup quota.
fn worker_count(config: &Config) -> usize {
    let cpus = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    config.workers.unwrap_or_else(cpus)
}

fn check_room(budget: Budget, config: &Config) -> Result<(), Error> {
    match budget.connections(config.listeners().count()) {
        0 => Err(Error::Descriptors(budget.descriptors)),
        _ => Ok(()),
    }
}

async fn snapshots(pools: impl Iterator<Item = &mut Supervised>) -> Vec<Update> {
    let mut updates = Vec::new();
    for pool in pools {
        updates.push(pool.snapshot().await);
    }
    updates
}
