use std::io;

use tokio::signal::unix::{self, SignalKind, signal};

#[derive(PartialEq, Eq)]
pub enum Signal {
    Reload,
    Upgrade,
    Stop,
}

/// Process 1 of a container gets only the signals that it has asked for.
pub struct Signals {
    hangup: unix::Signal,
    interrupt: unix::Signal,
    terminate: unix::Signal,
    user2: unix::Signal,
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        Ok(Self {
            hangup: signal(SignalKind::hangup())?,
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
            user2: signal(SignalKind::user_defined2())?,
        })
    }

    pub async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.hangup.recv() => Signal::Reload,
            _ = self.user2.recv() => Signal::Upgrade,
            _ = self.interrupt.recv() => Signal::Stop,
            _ = self.terminate.recv() => Signal::Stop,
        }
    }

    pub async fn next_stop(&mut self) {
        while self.next().await != Signal::Stop {}
    }
}
