//! One connection, from accept to its line in the log.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::spawn_local;
use tokio::time::timeout;

use super::door::Door;
use super::end::End;
use super::record::Record;
use crate::config::{Missing, PoolConfig, Sniffing};
use crate::key::Sniff;
use crate::log::throttled;
use crate::pool::{Backend, DialError, Refusal};
use crate::relay::{Handshake, Outcome, Relay, Socket, Timeouts};
use crate::ring::Key;
use crate::text::Printable;

/// The most that is read ahead of a dial which needs no key from the client.
const EARLY_BYTES: usize = 16 * 1024;

/// Dropping it closes both legs and logs the end, so even a cancelled task is accounted for.
struct Connection {
    door: Rc<Door>,
    /// Its place in the door's records.
    id: usize,
    record: Rc<Record>,
    client: Socket,
    backend: Option<Socket>,
}

pub fn start(door: &Rc<Door>, socket: socket2::Socket, peer: SocketAddr) {
    let client = match Socket::accepted(socket) {
        Ok(client) => client,
        Err(error) => return throttled!(warn, %error, "cannot serve a client"),
    };
    let record = Rc::new(Record::new(peer));
    let mut connection = Connection {
        door: Rc::clone(door),
        id: door.records.borrow_mut().insert(Rc::clone(&record)),
        record: Rc::clone(&record),
        client,
        backend: None,
    };
    if !door.worker.capacity.enter() {
        throttled!(
            warn,
            "refusing connections: the descriptor limit allows no more; raise it (ulimit -n)"
        );
        return record.end.set(End::AtCapacity);
    }
    let task = spawn_local(async move {
        let (Ok(end) | Err(end)) = connection.serve().await;
        connection.record.end.set(end);
    });
    let _ = record.task.set(task.abort_handle());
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
        // Boxed, or every idle connection's task would keep room for it.
        let backend = Box::pin(self.dial(handshake)).await?;

        let mut relay = {
            let snapshot = self.door.published.snapshot.load();
            let timeouts = snapshot.pool.config.timeouts;
            let timeouts = Timeouts {
                idle: timeouts.idle,
                half_close: timeouts.half_close,
            };
            let legs = (&self.client, &*self.backend.insert(backend));
            Relay::new(
                legs,
                opening,
                &self.door.worker.scratch,
                snapshot.mode,
                timeouts,
            )
        };
        Ok(relay.run().await.into())
    }

    fn config(&self) -> Arc<PoolConfig> {
        Arc::clone(&self.door.published.snapshot.load().pool.config)
    }

    /// Returns the bytes that were read and that the backend is to get.
    async fn read_key(&self) -> Result<Vec<u8>, End> {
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
                let _ = self.record.key.set(key.into());
                strip
            }
            Ok(Sniff::NoMatch { strip }) => strip,
            Ok(Sniff::NeedMore) | Err(_) => 0,
        };
        if self.record.key.get().is_none() && sniffing.missing == Missing::Refuse {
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

    async fn dial(&self, handshake: Handshake) -> Result<Socket, End> {
        let config = self.config();
        let pool = config.name.as_str();
        let mut tried = Vec::new();
        while tried.len() < config.connect_attempts {
            let (backend, addresses) = match self.take_seat(&tried) {
                Ok(placed) => placed,
                Err(Refusal::NoBackend) => break,
                Err(Refusal::Full) => {
                    throttled!(
                        warn,
                        pool,
                        "refusing connections: every backend is at its max_connections"
                    );
                    return Err(End::BackendsFull);
                }
            };
            match connect(&addresses, handshake, config.timeouts.connect).await {
                Ok(socket) => {
                    backend.record_success();
                    return Ok(socket);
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
    fn take_seat(
        &self,
        tried: &[Arc<Backend>],
    ) -> Result<(Arc<Backend>, Arc<[SocketAddr]>), Refusal> {
        let (pool, record) = (&self.door.published.snapshot.load().pool, &self.record);
        let (key, now) = (record.key(&pool.config), Instant::now());
        record.seat.take();
        let placement = pool.place(key, tried, now)?;
        let backend = Arc::clone(&placement.seat.backend);
        record.seat.replace(Some(placement.seat));
        record.is_spilled.set(placement.is_spilled);
        if !tried.is_empty() {
            let failed_owner = pool
                .owner(key, now)
                .filter(|owner| !Arc::ptr_eq(owner, &backend));
            record.failed_owner.set(failed_owner.cloned());
            self.door.set_displaced(record, false);
        }
        Ok((backend, placement.addresses))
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
        let (snapshot, record) = (self.door.published.snapshot.load(), &self.record);
        let backend = record
            .seat
            .take()
            .filter(|_| self.backend.is_some())
            .map(|seat| Arc::clone(&seat.backend));
        if snapshot.log.connections {
            let config = &snapshot.pool.config;
            let key = snapshot.log.keys.then(|| match record.key(config) {
                Key::Bytes(bytes) => Printable(bytes).to_string(),
                Key::Address(address) => address.to_canonical().to_string(),
            });
            tracing::info!(
                pool = config.name,
                client = %SocketAddr::new(record.peer.ip().to_canonical(), record.peer.port()),
                key,
                backend = backend.as_ref().map(|backend| &*backend.name),
                spilled = record.is_spilled.get().then_some(true),
                bytes_to_backend = self.backend.as_ref().map_or(0, Socket::sent),
                bytes_to_client = self.client.sent(),
                duration_ms = record.opened.elapsed().as_millis() as u64,
                end = record.end.get().name(),
                "connection ended"
            );
        }
        self.door.set_displaced(record, false);
        self.door.records.borrow_mut().remove(self.id);
        self.door.worker.capacity.leave();
    }
}
