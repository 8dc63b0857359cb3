//! Socket calls that differ between systems, and the only `unsafe` in the crate.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::Leg;

pub use os::{accept, delay_acks, may_stop_short, unacknowledged};

/// A peer that has vanished is noticed after two minutes of silence.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(10))
    .with_retries(6);

/// Owns one descriptor, and closes it only when it is dropped.
pub trait Owner: AsRawFd {}
impl Owner for Leg {}
impl Owner for Arc<Socket> {}

/// Registers a non-blocking socket with this thread's reactor.
///
/// Tokio's own sockets do not listen for urgent marks. Without that, a short read cannot be
/// trusted to have drained a socket, and every message costs a third system call.
#[expect(unsafe_code)]
pub fn register<T: Owner>(socket: T) -> io::Result<AsyncFd<T>> {
    // SAFETY: an `Owner` keeps its descriptor open, and the `AsyncFd` owns the `Owner`. Nothing in
    // this crate replaces it through `get_mut`.
    Ok(unsafe { AsyncFd::register_with_interest(socket, os::INTEREST) }?)
}

/// Sets the options that accepted sockets inherit.
pub fn tune_listener(listener: &Socket) -> io::Result<()> {
    listener.set_tcp_nodelay(true)?;
    keep_alive(listener)
}

pub fn keep_alive(socket: &Socket) -> io::Result<()> {
    socket.set_tcp_keepalive(&KEEPALIVE)
}

pub fn open(peer: SocketAddr) -> io::Result<Socket> {
    let socket = os::open(Domain::for_address(peer))?;
    socket.set_tcp_nodelay(true)?;
    Ok(socket)
}

#[cfg(target_os = "linux")]
mod os {
    use rustix::ioctl::{Getter, Opcode, ioctl};
    use socket2::SockAddr;

    use super::{AsyncFd, Domain, Interest, Leg, Socket, Type, io};

    pub const INTEREST: Interest = Interest::READABLE
        .add(Interest::WRITABLE)
        .add(Interest::PRIORITY);

    /// Whether the reactor has seen an urgent mark or the end of the stream. No system call.
    pub fn may_stop_short(socket: &AsyncFd<Leg>) -> bool {
        socket.try_io(Interest::PRIORITY, |_| Ok(())).is_ok()
    }

    pub fn open(domain: Domain) -> io::Result<Socket> {
        Socket::new(domain, Type::STREAM.nonblocking(), None)
    }

    pub fn accept(listener: &Socket) -> io::Result<(Socket, SockAddr)> {
        listener.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK)
    }

    pub fn delay_acks(socket: &Socket) -> io::Result<()> {
        socket.set_tcp_quickack(false)
    }

    /// Bytes that the peer has not acknowledged. No crate wraps this call, and without it a reset
    /// destroys the end of a reply that a slow reader has yet to receive.
    #[expect(unsafe_code)]
    pub fn unacknowledged(socket: &Socket) -> u64 {
        const SIOCOUTQ: Opcode = libc::TIOCOUTQ as Opcode;
        // SAFETY: on a socket, SIOCOUTQ writes one `int` and nothing else; see tcp(7).
        let queued = unsafe { ioctl(socket, Getter::<SIOCOUTQ, libc::c_int>::new()) };
        queued.map_or(0, |queued| queued.unsigned_abs().into())
    }
}

#[cfg(not(target_os = "linux"))]
mod os {
    use socket2::SockAddr;

    use super::{AsyncFd, Domain, Interest, Leg, Socket, Type, io};

    pub const INTEREST: Interest = Interest::READABLE.add(Interest::WRITABLE);

    /// Nothing announces an urgent mark here, so any read may stop at one.
    pub fn may_stop_short(_socket: &AsyncFd<Leg>) -> bool {
        true
    }

    pub fn open(domain: Domain) -> io::Result<Socket> {
        let socket = Socket::new(domain, Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        Ok(socket)
    }

    pub fn accept(listener: &Socket) -> io::Result<(Socket, SockAddr)> {
        let (socket, peer) = listener.accept()?;
        socket.set_nonblocking(true)?;
        Ok((socket, peer))
    }

    pub fn delay_acks(_socket: &Socket) -> io::Result<()> {
        Ok(())
    }

    pub fn unacknowledged(_socket: &Socket) -> u64 {
        0
    }
}
