//! Reloads, kills, resets, slow readers and takeovers, all at once and near the descriptor limit.
//!
//! `CHAOS_STEPS`, `CHAOS_DESCRIPTORS` and `CHAOS_SEED` make it longer, larger or different.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use crate::rig::*;

const NAMES: [&str; 5] = ["steady", "1", "2", "3", "4"];
const CLIENTS: u64 = 8;

/// The allocator keeps some of what is freed.
const MEMORY_SLACK_KIB: usize = 12 * 1024;

#[derive(Default)]
struct World {
    is_over: AtomicBool,
    /// Odd while that backend is dead.
    lives: [AtomicUsize; NAMES.len()],
    streams: AtomicUsize,
    bytes: AtomicUsize,
    casualties: AtomicUsize,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

impl World {
    fn keep_streaming(&self, address: SocketAddr, mut rng: Rng) {
        while !self.is_over.load(SeqCst) {
            let (before, mut backend) = (self.lives.each_ref().map(|life| life.load(SeqCst)), None);
            if let Err(error) = self.stream(address, &mut rng, &mut backend) {
                let was_killed = |index: usize| {
                    before[index] % 2 == 1 || before[index] != self.lives[index].load(SeqCst)
                };
                // Until it has greeted, it could be any backend.
                assert!(
                    backend.map_or_else(|| (0..NAMES.len()).any(was_killed), was_killed),
                    "{error} with backend {backend:?}"
                );
                self.casualties.fetch_add(1, SeqCst);
            }
            self.streams.fetch_add(1, SeqCst);
        }
    }

    fn stream(
        &self,
        address: SocketAddr,
        rng: &mut Rng,
        backend: &mut Option<usize>,
    ) -> io::Result<()> {
        let mut client = Client::over(TcpStream::connect(address).unwrap());
        writeln!(client.0, "{}", rng.u32(..))?;
        let name = client.try_line()?;
        *backend = NAMES.iter().position(|known| *known == name);
        let bytes = noise(rng.u64(..), [100, 40_000, 6_000_000][rng.usize(..3)]);
        let (is_slow, is_cut_short) = (rng.u8(..4) == 0, rng.u8(..6) == 0);
        let wanted = if is_cut_short {
            rng.usize(..bytes.len())
        } else {
            bytes.len()
        };
        let (stream, mut buffer) = (&client.0, vec![0; 1 << 16]);
        thread::scope(|scope| {
            scope.spawn(|| {
                (&mut &*stream)
                    .write_all(&bytes)
                    .and_then(|()| stream.shutdown(Shutdown::Write))
            });
            let read = bytes[..wanted]
                .chunks(buffer.len())
                .try_for_each(|expected| {
                    if is_slow {
                        thread::sleep(Duration::from_millis(3));
                    }
                    (&mut &*stream).read_exact(&mut buffer[..expected.len()])?;
                    assert!(buffer.starts_with(expected), "a stream's bytes differ");
                    self.bytes.fetch_add(expected.len(), SeqCst);
                    Ok(())
                });
            if read.is_err() || is_cut_short {
                let _ = socket2::SockRef::from(stream).set_linger(Some(Duration::ZERO));
                let _ = stream.shutdown(Shutdown::Both);
                return read;
            }
            (&mut &*stream)
                .read(&mut buffer)
                .map(|extra| assert_eq!(extra, 0))
        })
    }

    fn await_streams(&self, count: usize) {
        let before = self.streams.load(SeqCst);
        eventually("streams go on", || {
            self.streams.load(SeqCst) >= before + count
        });
    }
}

#[test]
fn no_stream_to_a_live_backend_breaks_and_nothing_leaks() {
    let (steps, seed) = (setting("CHAOS_STEPS", 45), setting("CHAOS_SEED", 1));
    let (limit, mut rng) = (
        format!("ulimit -n {}", setting("CHAOS_DESCRIPTORS", 512)),
        Rng::with_seed(seed),
    );
    let (mut all, world) = (backends(NAMES), World::default());
    let config = |all: &[Backend], step: u64| {
        let listed = all
            .iter()
            .take(1 + step as usize % 5)
            .enumerate()
            .map(|(index, backend)| {
                backend.with(&format!("weight = {}", 1 + (step + index as u64) % 3))
            });
        format!(
            "workers = 2\n# {step}\n{ADMIN}{TAKEOVER}{}{BY_LINE}connect_attempts = 5\nring.virtual_nodes = 64\nhealth = {{ interval = '50ms', timeout = '10s' }}",
            pool(listed)
        )
    };
    let mut daemon = Daemon::start_after(&limit, &config(&all, 0));
    let admin = daemon.admin();
    let (sockets, memory) = (daemon.process.sockets(), daemon.process.memory_kib());
    // A client's last stream may linger beside its next, and a takeover reserves room for both.
    let room = admin.metric("connections_limit", "") as usize - 6 * CLIENTS as usize;
    let mut idle: Vec<Client> = keys(room).iter().map(|key| daemon.hold(key).0).collect();

    let mut counts = [0; 3];
    thread::scope(|scope| {
        let _finish = Finish(&world.is_over);
        for number in 0..CLIENTS {
            let (world, address) = (&world, daemon.address);
            scope.spawn(move || {
                world.keep_streaming(address, Rng::with_seed(seed * CLIENTS + number))
            });
        }
        for step in 1..=steps {
            // The last third has no takeover, since a new process would hide a leak.
            let (kind, victim) = (
                rng.usize(..if step * 3 > steps * 2 { 2 } else { 3 }),
                rng.usize(1..NAMES.len()),
            );
            counts[kind] += 1;
            match kind {
                0 => daemon.reload(&config(&all, step)),
                1 => {
                    world.lives[victim].fetch_add(1, SeqCst);
                    all[victim].kill();
                    world.await_streams(8);
                    all[victim].restart();
                    world.lives[victim].fetch_add(1, SeqCst);
                }
                _ => assert!(daemon.take_over(&limit, "balancer.toml") >= room),
            }
            world.await_streams(8);
        }
    });

    idle.drain(..)
        .for_each(|mut client| client.assert_echoes("through it all"));
    eventually("descriptors return to the baseline", || {
        daemon.process.sockets() <= sockets
    });
    assert!(daemon.process.pipes() <= 32);
    assert_eq!(
        admin.metric("backend_connections_open", "") + admin.metric("connections_open", ""),
        0.0
    );
    eventually("memory returns to the baseline", || {
        daemon.process.memory_kib() < memory + MEMORY_SLACK_KIB
    });
    println!(
        "[reloads, kills, takeovers] {counts:?}; {room} idle connections; {:?} streams of {:?} bytes, {:?} cut by a kill; memory {memory} to {} KiB",
        world.streams,
        world.bytes,
        world.casualties,
        daemon.process.memory_kib()
    );
}
