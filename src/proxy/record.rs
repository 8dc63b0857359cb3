//! What a worker knows about a connection from outside its task.

use std::cell::{Cell, OnceCell, RefCell};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use tokio::task::AbortHandle;

use super::end::End;
use crate::config::PoolConfig;
use crate::pool::{Backend, Seat};
use crate::ring::Key;

pub struct Record {
    pub peer: SocketAddr,
    pub opened: Instant,
    /// Unset if the key is the client's address.
    pub key: OnceCell<Box<[u8]>>,
    /// At the backend that it is connected to, or is dialling.
    pub seat: RefCell<Option<Seat>>,
    /// The key's owner, if dialling it failed and it has been the owner ever since.
    pub failed_owner: Cell<Option<Arc<Backend>>>,
    pub is_spilled: Cell<bool>,
    pub is_displaced: Cell<bool>,
    pub has_closing_time: Cell<bool>,
    pub task: OnceCell<AbortHandle>,
    pub end: Cell<End>,
}

impl Record {
    pub fn new(peer: SocketAddr) -> Self {
        Self {
            peer,
            opened: Instant::now(),
            key: OnceCell::new(),
            seat: RefCell::new(None),
            failed_owner: Cell::new(None),
            is_spilled: Cell::new(false),
            is_displaced: Cell::new(false),
            has_closing_time: Cell::new(false),
            task: OnceCell::new(),
            end: Cell::new(End::Shutdown),
        }
    }

    pub fn key(&self, config: &PoolConfig) -> Key<'_> {
        match self.key.get() {
            Some(bytes) => Key::Bytes(bytes),
            None => Key::Address(config.key.network.of(self.peer.ip())),
        }
    }

    pub fn backend(&self) -> Option<Arc<Backend>> {
        self.seat
            .borrow()
            .as_ref()
            .map(|seat| Arc::clone(&seat.backend))
    }

    /// Resets both legs.
    pub fn close(&self, end: End) {
        self.end.set(end);
        if let Some(task) = self.task.get() {
            task.abort();
        }
    }
}
