use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Notify;

/// The part of a backend that workers write to. It outlives reloads.
pub struct Backend {
    pub name: Box<str>,
    failed_dials: AtomicU32,
    dial_failed: Notify,
}

impl Backend {
    pub fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            failed_dials: AtomicU32::new(0),
            dial_failed: Notify::new(),
        }
    }

    /// A client's dial or a probe has got through.
    pub fn record_success(&self) {
        // Reading first keeps the cache line shared between workers.
        if self.failed_dials.load(Relaxed) != 0 {
            self.failed_dials.store(0, Relaxed);
        }
    }

    pub fn record_failed_dial(&self) {
        self.failed_dials.fetch_add(1, Relaxed);
        self.dial_failed.notify_one();
    }

    /// Client dials that have failed since the last success.
    pub fn failed_dials(&self) -> u32 {
        self.failed_dials.load(Relaxed)
    }

    pub async fn next_failed_dial(&self) {
        self.dial_failed.notified().await;
    }
}
