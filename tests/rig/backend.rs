use std::fmt;
use std::io::{self, Read};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use socket2::SockRef;

use super::{Client, PATIENCE, eventually, fresh_address};

/// Greets each connection with its name on a line, then echoes. Displays as an item of `backends`.
pub struct Backend {
    pub name: String,
    pub address: SocketAddr,
    listener: Arc<TcpListener>,
    accepted: Arc<AtomicUsize>,
    streams: Arc<Mutex<Vec<Weak<TcpStream>>>>,
}

pub fn backends<const N: usize>(names: [&str; N]) -> [Backend; N] {
    names.map(|name| Backend::at(name, fresh_address()))
}

impl Backend {
    pub fn at(name: &str, address: SocketAddr) -> Self {
        let listener = Arc::new(TcpListener::bind(address).unwrap());
        SockRef::from(&*listener).listen(4096).unwrap();
        let backend = Self {
            name: name.to_owned(),
            address: listener.local_addr().unwrap(),
            listener: Arc::clone(&listener),
            accepted: Arc::default(),
            streams: Arc::default(),
        };
        let (greeting, accepted) = (format!("{name}\n"), Arc::clone(&backend.accepted));
        let streams = Arc::clone(&backend.streams);
        thread::spawn(move || {
            for stream in listener.incoming().map_while(Result::ok).map(Arc::new) {
                let mut streams = streams.lock().unwrap();
                streams.retain(|stream| stream.strong_count() > 0);
                streams.push(Arc::downgrade(&stream));
                accepted.fetch_add(1, Ordering::Relaxed);
                let greeting = greeting.clone();
                thread::spawn(move || {
                    stream.set_nodelay(true)?;
                    io::copy(&mut greeting.as_bytes().chain(&*stream), &mut &*stream)
                });
            }
        });
        backend
    }

    /// Refuses new connections from now on.
    pub fn stop(&self) {
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
    }

    /// Also cuts the connections that it has.
    pub fn kill(&self) {
        self.stop();
        for stream in self
            .streams
            .lock()
            .unwrap()
            .iter()
            .filter_map(Weak::upgrade)
        {
            let _ = SockRef::from(&*stream).set_linger(Some(Duration::ZERO));
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    pub fn restart(&mut self) {
        *self = Self::at(&self.name, self.address);
    }

    /// Probes included.
    pub fn accepted(&self) -> usize {
        self.accepted.load(Ordering::Relaxed)
    }

    /// Lets time pass by counting this backend's probes.
    pub fn await_probes(&self, count: usize) {
        let before = self.accepted();
        eventually("probes arrive", || self.accepted() >= before + count);
    }

    /// Its item of `backends`, with more settings.
    pub fn with(&self, settings: &str) -> String {
        entry(&self.name, self.address, settings)
    }
}

pub fn entry(name: &str, address: impl fmt::Display, settings: &str) -> String {
    format!("{{ name = '{name}', address = '{address}', {settings} }}")
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.with(""))
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.stop();
    }
}

/// A backend whose side of each connection the test plays itself.
pub struct Puppet(TcpListener);

impl Puppet {
    pub fn new() -> Self {
        let listener = TcpListener::bind(fresh_address()).unwrap();
        SockRef::from(&listener)
            .set_read_timeout(Some(PATIENCE))
            .unwrap();
        Self(listener)
    }

    pub fn accept(&self) -> Client {
        Client::over(self.0.accept().unwrap().0)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    /// Fills its queue, so that it ignores further connections as an unplugged host does.
    pub fn fall_silent(&self) -> TcpStream {
        SockRef::from(&self.0).listen(0).unwrap();
        TcpStream::connect(self.address()).unwrap()
    }
}

impl fmt::Display for Puppet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&entry("puppet", self.address(), ""))
    }
}
