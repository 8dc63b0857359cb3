//! What is running, and how a configuration replaces it: check everything, then commit.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::{mpsc, watch};
use tracing::{error, info, warn};

use super::handle::{Order, Reloads};
use super::listeners::{Listeners, NewlyBound};
use super::pool::Update;
use super::pools::{Built, Pools};
use super::watch::Delivery;
use super::{AdminPort, Error, Events, Handle, News, Phase, View, off_thread};
use crate::config::{Config, LogFormat, Source};
use crate::log::Log;
use crate::proxy::{Budget, Capacity, Snapshot, Workers};

/// How long a configuration waits for the first checks of its new backends. Published any sooner,
/// it would send their keys elsewhere for a moment. A slower backend joins when it answers.
const PATIENCE_AT_START: Duration = Duration::from_secs(2);
const PATIENCE_AT_RELOAD: Duration = Duration::from_millis(400);

pub struct Daemon {
    pub config: Arc<Config>,
    pub pools: Pools,
    pub budget: Budget,
    log: Log,
    log_format: LogFormat,
    generation: u64,
    reloads: Reloads,
    phase: Phase,
    listeners: Listeners,
    admin: Option<Arc<AdminPort>>,
    events: Arc<Events>,
    workers: Workers,
    /// Last, so that it closes once every connection has ended.
    views: watch::Sender<Arc<View>>,
}

/// A configuration that can no longer fail to apply.
struct Prepared {
    config: Arc<Config>,
    pools: Built,
    bound: NewlyBound,
    admin: Option<Arc<AdminPort>>,
}

impl Daemon {
    pub async fn start(config: Config, source: Source, log: Log) -> Result<Self, Error> {
        let budget = Budget::claim(worker_count(&config));
        let config = Arc::new(config);
        check_room(budget, &config)?;
        let mut daemon = Self {
            config: Arc::clone(&config),
            pools: Pools::new(budget),
            budget,
            log,
            log_format: config.log.format,
            generation: 0,
            reloads: Reloads::default(),
            phase: Phase::Starting,
            listeners: Listeners::default(),
            admin: None,
            events: Arc::default(),
            workers: Workers::start(budget).await?,
            views: watch::Sender::new(Arc::new(View::before_start(Arc::clone(&config)))),
        };
        let prepared = daemon.prepare(config, &source).await?;
        daemon.commit(prepared, PATIENCE_AT_START).await;
        Ok(daemon)
    }

    /// On an error, nothing has changed.
    pub async fn reload(&mut self, delivery: Delivery) {
        let prepared = self.prepare_reload(delivery).await;
        self.reloads.last_time = Some(SystemTime::now());
        self.reloads.last_error = prepared.as_ref().err().map(Error::in_full);
        match prepared {
            Ok(prepared) => {
                self.warn_of_fixed_settings(&prepared.config);
                self.commit(prepared, PATIENCE_AT_RELOAD).await;
                info!(generation = self.generation, "configuration reloaded");
            }
            Err(error) => {
                self.reloads.failures += 1;
                self.show();
                error!(%error, line = error.line(), "reload failed; the last good configuration stays");
            }
        }
        let error = self.reloads.last_error.clone();
        self.events.announce(News::Reload {
            ok: error.is_none(),
            generation: self.generation,
            error,
        });
    }

    async fn prepare_reload(&self, delivery: Delivery) -> Result<Prepared, Error> {
        let source = delivery?;
        let (config, source) = off_thread(move || (Config::parse(&source), source)).await;
        let config = Arc::new(config?);
        check_room(self.budget, &config)?;
        self.prepare(config, &source).await
    }

    async fn prepare(&self, config: Arc<Config>, source: &Source) -> Result<Prepared, Error> {
        let locate = |problem| source.locate(problem);
        let admin = config
            .admin
            .as_ref()
            .map(|admin| AdminPort::prepare(admin, self.admin.as_ref()));
        Ok(Prepared {
            admin: admin.transpose().map_err(locate)?,
            bound: self
                .listeners
                .bind_new(&config, self.budget.workers)
                .map_err(locate)?,
            pools: self.pools.build(&config).await?,
            config,
        })
    }

    async fn commit(&mut self, prepared: Prepared, patience: Duration) {
        let Prepared {
            config,
            pools,
            mut bound,
            admin,
        } = prepared;
        self.config = Arc::clone(&config);
        self.admin = admin;
        self.generation += 1;
        self.log.set_level(config.log.level);
        for pool in self.pools.replace(&config, pools) {
            self.events.announce(News::Ring {
                pool,
                change: "pool removed".to_owned(),
                moved: 1.0,
            });
        }
        self.pools.first_verdicts(patience).await;

        self.capacity().set_limit(self.budget.connections(&config));
        let updates = self.pools.updates().await;
        for update in &updates {
            let snapshot = Snapshot::new(Arc::clone(&update.new), &config);
            self.listeners.publish(&snapshot);
            self.listeners
                .open(&mut bound, &snapshot, &self.workers.crew);
        }
        self.listeners
            .close_unless(|open| config.listeners().any(|listen| listen.address == open))
            .await;
        self.report(updates).await;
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

    /// Publishes the pools whose monitors or services have news.
    pub async fn publish_reports(&mut self) {
        if self.pools.follow_directory(&self.config).await {
            self.pools.first_verdicts(PATIENCE_AT_RELOAD).await;
        }
        let updates = self.pools.updates().await;
        for update in &updates {
            self.listeners
                .publish(&Snapshot::new(Arc::clone(&update.new), &self.config));
        }
        self.report(updates).await;
    }

    pub async fn obey(&mut self, order: Order) {
        if let Some(pool) = self.pools.named(&order.pool) {
            pool.order(&order.backend, order.duty);
        }
        self.publish_reports().await;
        let _ = order.done.send(());
    }

    async fn report(&mut self, updates: Vec<Update>) {
        self.show();
        for update in updates {
            update.report(&self.events).await;
        }
    }

    fn show(&mut self) {
        let pools: Vec<_> = self
            .pools
            .all
            .iter()
            .filter_map(|pool| pool.view(&self.listeners))
            .collect();
        if self.phase == Phase::Starting && pools.iter().all(|view| view.pool.is_checked()) {
            self.phase = Phase::Ready;
        }
        self.views.send_replace(Arc::new(View {
            config: Arc::clone(&self.config),
            generation: self.generation,
            reloads: self.reloads.clone(),
            phase: self.phase,
            pools,
            answers: self.pools.answers(),
            admin: self.admin.clone(),
        }));
    }

    /// To be called every [`ADAPTIVE_STEP`](crate::pool::ADAPTIVE_STEP).
    pub fn tick(&mut self) {
        self.log.report_drops();
        for pool in &mut self.pools.all {
            pool.adapt();
            pool.report_displaced(
                self.listeners
                    .of(&pool.config)
                    .map(|listener| listener.published.displaced())
                    .sum(),
            );
        }
    }

    pub async fn stop_accepting(&mut self) {
        self.phase = Phase::Stopping;
        self.show();
        self.listeners.close_unless(|_| false).await;
    }

    pub fn handle(&self, orders: mpsc::Sender<Order>) -> Handle {
        Handle {
            views: self.views.subscribe(),
            events: Arc::clone(&self.events),
            crew: self.workers.crew.clone(),
            budget: self.budget,
            dropped_log_lines: self.log.dropped(),
            started: Instant::now(),
            orders,
        }
    }

    pub fn capacity(&self) -> &Capacity {
        &self.workers.crew.common.capacity
    }
}

/// The standard library's count follows affinity and the cgroup quota.
fn worker_count(config: &Config) -> usize {
    let cpus = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    config.workers.unwrap_or_else(cpus)
}

fn check_room(budget: Budget, config: &Config) -> Result<(), Error> {
    match budget.connections(config) {
        0 => Err(Error::Descriptors(budget.descriptors)),
        _ => Ok(()),
    }
}
