//! Listeners, workers, and the life of a connection.

mod budget;
mod connection;
mod end;
mod listener;
mod worker;

use std::sync::Arc;

use arc_swap::ArcSwap;

pub use budget::{Budget, Capacity};
pub use listener::{Bound, Listener, Sharing};
pub use worker::Workers;

use crate::config::{Config, LogConfig};
use crate::pool::Pool;
use crate::relay::Mode;

/// What control publishes to a listener.
#[derive(Clone)]
pub struct Snapshot {
    pub pool: Arc<Pool>,
    log: LogConfig,
    mode: Mode,
}

impl Snapshot {
    pub fn new(pool: Arc<Pool>, config: &Config) -> Self {
        let mode = if config.splice {
            Mode::Splice
        } else {
            Mode::Copy
        };
        Self {
            pool,
            log: config.log,
            mode,
        }
    }
}

/// Connections keep this and not a snapshot, so that an old ring is freed at once.
type Published = ArcSwap<Snapshot>;
