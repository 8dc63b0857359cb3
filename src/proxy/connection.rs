//! One connection, from accept to its line in the log.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::spawn_local;
use tokio::time::timeout;

use super::Published;
use super::end::End;
use super::worker::Worker;
use crate::config::{Missing, PoolConfig, Sniffing};
use crate::key::Sniff;
use crate::log::throttled;
use crate::pool::{Backend, DialError};
use crate::relay::{Handshake, Outcome, Relay, Socket, Timeouts};
use crate::ring::Key;
use crate::text::Printable;

/// The most that is read ahead of a dial which needs no key from the client.
const EARLY_BYTES: usize = 16 * 1024;

/// Where connections come in: one listener, on one worker.
pub struct Door {
    pub worker: Rc<Worker>,
    pub published: Arc<Published>,
}

/// Dropping it closes both legs and logs the end, so even a cancelled task is accounted for.
struct Connection {
    door: Rc<Door>,
    peer: SocketAddr,
    opened: Instant,
    client: Socket,
    /// `None` if the key is the client's address.
    key: Option<Box<[u8]>>,
    backend: Option<(Arc<Backend>, Socket)>,
    end: End,
}

pub fn start(door: &Rc<Door>, socket: socket2::Socket, peer: SocketAddr) {
    let client = match Socket::accepted(socket) {
        Ok(client) => client,
        Err(error) => return throttled!(warn, %error, "cannot serve a client"),
    };
    let mut connection = Connection {
        door: Rc::clone(door),
        peer,
        opened: Instant::now(),
        client,
        key: None,
        backend: None,
        end: End::Shutdown,
    };
    if !door.worker.capacity.enter() {
        throttled!(
            warn,
            "refusing connections: the descriptor limit allows no more; raise it (ulimit -n)"
        );
        connection.end = End::AtCapacity;
        return;
    }
    spawn_local(async move {
        let (Ok(end) | Err(end)) = connection.serve().await;
        connection.end = end;
        drop(connection);
    });
}

impl Connection {
    async fn serve(&mut self) -> Result<End, End> {
        let opening = self.read_key().await?;
        if let Some(fault) = self.client.fault().filter(|_| opening.is_empty()) {
            return Err(Outcome::ClientFailed(fault).into());
        }
        let handshake = if opening.is_empty() {
            Handshake::Prompt
        } else {
            Handshake::WithData
        };
        let backend = self.dial(handshake).await?;

        let (_, backend) = self.backend.insert(backend);
        let mut relay = {
            let snapshot = self.door.published.load();
            let timeouts = snapshot.pool.config.timeouts;
            let timeouts = Timeouts {
                idle: timeouts.idle,
                half_close: timeouts.half_close,
            };
            let scratch = &self.door.worker.scratch;
            Relay::new(
                (&self.client, backend),
                opening,
                scratch,
                snapshot.mode,
                timeouts,
            )
        };
        Ok(relay.run().await.into())
    }

    fn config(&self) -> Arc<PoolConfig> {
        Arc::clone(&self.door.published.load().pool.config)
    }

    /// Returns the bytes that were read and that the backend is to get.
    async fn read_key(&mut self) -> Result<Vec<u8>, End> {
        let mut opening = Vec::new();
        let config = self.config();
        let Some(sniffing) = &config.key.sniffing else {
            let _ = self
                .door
                .worker
                .scratch
                .read(&self.client, &mut opening, EARLY_BYTES);
            return Ok(opening);
        };
        let strip = match timeout(sniffing.timeout, self.sniff(sniffing, &mut opening)).await {
            Ok(Sniff::Found { key, strip }) => {
                self.key = Some(key.into());
                strip
            }
            Ok(Sniff::NoMatch { strip }) => strip,
            Ok(Sniff::NeedMore) | Err(_) => 0,
        };
        if self.key.is_none() && sniffing.missing == Missing::Refuse {
            return Err(End::NoKey);
        }
        opening.drain(..strip);
        Ok(opening)
    }

    /// Reads until the bytes decide, reach their limit or end.
    async fn sniff(&self, sniffing: &Sniffing, bytes: &mut Vec<u8>) -> Sniff {
        let mut sniff = Sniff::NeedMore;
        while sniff == Sniff::NeedMore && bytes.len() < sniffing.max_bytes {
            let searched = bytes.len();
            let read = poll_fn(|cx| {
                self.client.refresh(cx);
                self.door
                    .worker
                    .scratch
                    .read(&self.client, bytes, sniffing.max_bytes - searched)
            });
            if read.await == 0 {
                break;
            }
            sniff = sniffing.line.sniff(bytes, searched);
        }
        sniff
    }

    async fn dial(&self, handshake: Handshake) -> Result<(Arc<Backend>, Socket), End> {
        let config = self.config();
        let pool = config.name.as_str();
        let mut tried = Vec::new();
        while tried.len() < config.connect_attempts {
            let Some((backend, addresses)) = self.next_candidate(&tried) else {
                break;
            };
            match connect(&addresses, handshake, config.timeouts.connect).await {
                Ok(socket) => {
                    backend.record_success();
                    return Ok((backend, socket));
                }
                // Failing over would move a key whose backend is fine.
                Err(DialError::Local(error)) => {
                    throttled!(warn, pool, %error, "cannot dial: this host is out of ports, descriptors or memory");
                    return Err(End::LocalError);
                }
                Err(DialError::Backend(error)) => {
                    throttled!(warn, pool, backend = &*backend.name, %error, "cannot connect to a backend");
                    backend.record_failed_dial();
                    tried.push(backend);
                }
            }
        }
        throttled!(
            warn,
            pool,
            tried = tried.len(),
            "refusing connections: no backend takes them"
        );
        Err(if tried.is_empty() {
            End::NoBackend
        } else {
            End::ConnectFailed
        })
    }

    /// Asks the newest snapshot each time, since a failed dial can take seconds.
    fn next_candidate(&self, tried: &[Arc<Backend>]) -> Option<(Arc<Backend>, Arc<[SocketAddr]>)> {
        let pool = &self.door.published.load().pool;
        let entry = pool
            .candidates(self.key(&pool.config))
            .map(|index| &pool.entries[index])
            .find(|entry| {
                !tried
                    .iter()
                    .any(|backend| Arc::ptr_eq(backend, &entry.backend))
            })?;
        Some((
            Arc::clone(&entry.backend),
            Arc::clone(&entry.status.addresses),
        ))
    }

    fn key(&self, config: &PoolConfig) -> Key<'_> {
        match &self.key {
            Some(bytes) => Key::Bytes(bytes),
            None => Key::Address(config.key.network.of(self.peer.ip())),
        }
    }
}

async fn connect(
    addresses: &[SocketAddr],
    handshake: Handshake,
    limit: Duration,
) -> Result<Socket, DialError> {
    let mut failure = None;
    for &address in addresses {
        let attempt = async {
            let socket = Socket::dial(address, handshake)?;
            timeout(limit, socket.connected())
                .await
                .map_err(|_| io::ErrorKind::TimedOut)??;
            Ok(socket)
        };
        match attempt.await {
            Ok(socket) => return Ok(socket),
            Err(error) => {
                failure = Some(DialError::prevailing(
                    failure,
                    DialError::classify(error, address),
                ))
            }
        }
    }
    Err(failure.unwrap_or_else(DialError::unresolved))
}

impl Drop for Connection {
    fn drop(&mut self) {
        let snapshot = self.door.published.load();
        if snapshot.log.connections {
            let config = &snapshot.pool.config;
            let key = snapshot.log.keys.then(|| match self.key(config) {
                Key::Bytes(bytes) => Printable(bytes).to_string(),
                Key::Address(address) => address.to_canonical().to_string(),
            });
            tracing::info!(
                pool = config.name,
                client = %SocketAddr::new(self.peer.ip().to_canonical(), self.peer.port()),
                key,
                backend = self.backend.as_ref().map(|(backend, _)| &*backend.name),
                bytes_to_backend = self.backend.as_ref().map_or(0, |(_, socket)| socket.sent()),
                bytes_to_client = self.client.sent(),
                duration_ms = self.opened.elapsed().as_millis() as u64,
                end = self.end.name(),
                "connection ended"
            );
        }
        self.door.worker.capacity.leave();
    }
}
