//! One listening socket for each worker, among which the kernel spreads connections.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use socket2::{Domain, Socket, Type};
use tokio::io::unix::AsyncFd;
use tokio::sync::watch;
use tokio::task::yield_now;
use tokio::time::sleep;

use super::door::{Door, Published};
use super::worker::Worker;
use super::{Crew, Snapshot, connection, displace};
use crate::log::throttled;
use crate::relay;

/// The kernel lowers it to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// How many connections a listener takes before open ones get a turn.
const ACCEPTS_PER_TURN: usize = 64;

/// How long to leave connections queued when there is no descriptor or memory for them.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// Fail if anything holds the port, be it another Ringway.
    Exclusive,
    /// The address overlaps a listener of ours that is about to close.
    WithOwnListener,
}

/// Sockets that are bound, and on which connections queue, but that no worker serves yet.
pub struct Bound {
    sockets: Vec<Socket>,
    local_address: SocketAddr,
}

pub struct Listener {
    /// Differs from the configured address if that has port 0.
    pub local_address: SocketAddr,
    pub published: Arc<Published>,
    changes: watch::Sender<()>,
    closing: watch::Sender<()>,
}

struct Assignment {
    socket: Socket,
    published: Arc<Published>,
    changes: watch::Receiver<()>,
    closing: watch::Receiver<()>,
}

impl Bound {
    pub fn new(address: SocketAddr, sharing: Sharing, workers: usize) -> io::Result<Self> {
        let first = listen(address, sharing)?;
        let local_address = first.local_addr()?.as_socket().unwrap_or(address);
        // Only Linux spreads connections over sockets that share a port.
        let another = |_| match cfg!(target_os = "linux") {
            true => listen(local_address, Sharing::WithOwnListener),
            false => first.try_clone(),
        };
        let mut sockets: Vec<Socket> = (1..workers).map(another).collect::<io::Result<_>>()?;
        sockets.push(first);
        Ok(Self {
            sockets,
            local_address,
        })
    }

    pub fn serve(self, snapshot: Snapshot, crew: &Crew) -> Listener {
        let listener = Listener {
            local_address: self.local_address,
            published: Arc::new(Published {
                snapshot: ArcSwap::from_pointee(snapshot),
                displaced: 0.into(),
            }),
            changes: watch::Sender::new(()),
            closing: watch::Sender::new(()),
        };
        for (number, socket) in self.sockets.into_iter().enumerate() {
            let assignment = Assignment {
                socket,
                published: Arc::clone(&listener.published),
                changes: listener.changes.subscribe(),
                closing: listener.closing.subscribe(),
            };
            drop(crew.ask(number, |worker| assignment.serve(worker)));
        }
        listener
    }
}

pub fn listen(address: SocketAddr, sharing: Sharing) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    relay::tune_listener(&socket)?;
    socket.set_reuse_port(sharing == Sharing::WithOwnListener)?;
    socket.bind(&address.into())?;
    socket.set_reuse_port(true)?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

impl Listener {
    pub fn publish(&self, snapshot: Snapshot) {
        self.published.snapshot.store(Arc::new(snapshot));
        self.changes.send_replace(());
    }

    /// Returns once the port is free. Open connections carry on.
    pub async fn close(self) {
        self.closing.send_replace(());
        self.closing.closed().await;
    }
}

impl Assignment {
    pub async fn serve(mut self, worker: Rc<Worker>) {
        let door = worker.open_door(self.published);
        let listener = match relay::register(self.socket) {
            Ok(listener) => listener,
            Err(error) => return tracing::error!(%error, "a worker cannot listen"),
        };
        tokio::select! {
            () = keep_accepting(&listener, &door) => {}
            never = displace::watch_over(&door, self.changes) => match never {},
            _ = self.closing.changed() => {}
        }
        // Closing resets whatever is queued, and those clients believe that they are connected.
        let _ = accept(listener.get_ref(), &door, BACKLOG as usize);
    }
}

async fn keep_accepting(listener: &AsyncFd<Socket>, door: &Rc<Door>) {
    while let Ok(mut ready) = listener.readable().await {
        match accept(listener.get_ref(), door, ACCEPTS_PER_TURN) {
            Ok(()) => yield_now().await,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => ready.clear_ready(),
            Err(error) => {
                throttled!(warn, %error, "cannot accept; connections wait in the kernel's queue");
                sleep(SHORTAGE_PAUSE).await;
            }
        }
    }
}

fn accept(listener: &Socket, door: &Rc<Door>, most: usize) -> io::Result<()> {
    for _ in 0..most {
        match relay::accept(listener) {
            Ok((socket, peer)) => {
                if let Some(peer) = peer.as_socket() {
                    connection::start(door, socket, peer);
                }
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
