//! The daemon's one writer: it starts, reloads, publishes and stops.

mod daemon;
mod file_events;
mod listeners;
mod pool;
mod signals;
mod watch;

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use tokio::time::{MissedTickBehavior, interval, sleep, timeout};
use tracing::{error, info, warn};

use daemon::Daemon;

use signals::{Signal, Signals};
use watch::{Delivery, Watch};

use crate::config::{self, Config};
use crate::log::{self, Log};
use crate::pool::ADAPTIVE_STEP;
use crate::proxy::Capacity;
use crate::ring;

const DRAIN_POLL: Duration = Duration::from_millis(10);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Config(#[from] config::Error),
    #[error(transparent)]
    Ring(#[from] ring::Error),
    #[error(
        "the descriptor limit of {0} leaves no room for clients; raise it (ulimit -n), or lower workers"
    )]
    Descriptors(usize),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// Runs the daemon until a signal stops it. `on_ready` is told where it listens.
pub async fn run(path: &Path, on_ready: impl FnOnce(Vec<SocketAddr>)) -> Result<(), Error> {
    let mut signals = Signals::catch()?;
    let (mut watch, source) = Watch::start(path)?;
    let source = source?;
    let config = Config::parse(&source)?;
    let log = Log::start(config.log);
    log::exit_on_panic();

    let mut daemon = Daemon::start(config, source, log).await?;
    info!(
        version = env!("CARGO_PKG_VERSION"),
        workers = daemon.workers(),
        max_connections = daemon.max_connections(),
        "ready"
    );
    on_ready(daemon.addresses());

    let mut ticks = interval(ADAPTIVE_STEP);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            signal = signals.next() => match signal {
                Signal::Reload => watch.force(),
                Signal::Stop => break,
            },
            Some(delivery) = watch.deliveries.recv() => reload(&mut daemon, delivery).await,
            () = daemon.next_report() => daemon.publish_reports().await,
            _ = ticks.tick() => daemon.tick(),
        }
    }

    daemon.stop_accepting().await;
    info!(open = daemon.capacity().open(), "shutting down");
    tokio::select! {
        _ = timeout(daemon.shutdown_timeout(), drained(daemon.capacity())) => {}
        () = signals.next_stop() => {}
    }
    match daemon.capacity().open() {
        0 => info!("stopped"),
        reset => warn!(reset, "stopped with connections still open"),
    }
    Ok(())
}

async fn reload(daemon: &mut Daemon, delivery: Delivery) {
    match daemon.reload(delivery).await {
        Ok(generation) => info!(generation, "configuration reloaded"),
        Err(error) => {
            let line = match &error {
                Error::Config(error) => error.line(),
                _ => None,
            };
            error!(%error, line, "reload failed; the last good configuration stays");
        }
    }
}

async fn drained(capacity: &Capacity) {
    while capacity.open() > 0 {
        sleep(DRAIN_POLL).await;
    }
}

/// Keeps long computations from delaying probes, which share the control thread.
async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        // It was cancelled, because the runtime is going away. A panic has ended the process.
        Err(_) => std::future::pending().await,
    }
}
