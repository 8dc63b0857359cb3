//! The real daemon on loopback, with backends and clients of its own.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::thread;
use std::time::Duration;

use super::{Failure, in_runtime};
use crate::control;

const BACKENDS: [&str; 4] = ["red", "green", "blue", "gold"];
const KEYS: [&str; 12] = [
    "/apple", "/cherry", "/fig", "/grape", "/kiwi", "/lemon", "/mango", "/olive", "/peach",
    "/pear", "/plum", "/quince",
];
const ROUND_PAUSE: Duration = Duration::from_millis(500);
const PEER_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_MESSAGE_BYTES: u64 = 16 * 1024;

pub fn run() -> Result<(), Failure> {
    let mut backends = Vec::new();
    for name in BACKENDS {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        backends.push(format!(
            r#"{{ name = "{name}", address = "{}" }},"#,
            listener.local_addr()?
        ));
        thread::spawn(move || serve(name, &listener));
    }
    let folder = tempfile::Builder::new().prefix("ringway-demo-").tempdir()?;
    let path = folder.path().join("balancer.toml");
    fs::write(&path, configuration(&backends))?;
    let shown_path = path.clone();
    in_runtime(control::run(&path, |addresses| {
        thread::spawn(move || narrate(&shown_path, addresses[0]));
    }))
}

fn configuration(backends: &[String]) -> String {
    format!(
        r#"# Save this file and the demo shows which keys moved.
shutdown_timeout = "1s"

[pools.demo]
listen = "127.0.0.1:0"  # any free port
backends = [
  # Try weight = 3, or drain = true, on one of these.
  {}
  {}
  {}
  # {}
]

# The key is the path of the HTTP request: GET /apple HTTP/1.1
[pools.demo.key]
from = "first_line"
fields = [2]
"#,
        backends[0], backends[1], backends[2], backends[3]
    )
}

/// Answers any HTTP request with the backend's name.
fn serve(name: &'static str, listener: &TcpListener) {
    for client in listener.incoming().flatten() {
        let _ = thread::Builder::new().spawn(move || -> io::Result<()> {
            client.set_read_timeout(Some(PEER_TIMEOUT))?;
            let lines = BufReader::new((&client).take(MAX_MESSAGE_BYTES)).lines();
            let head = lines
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty());
            if head.count() == 0 {
                return Ok(());
            }
            (&client).write_all(format!("HTTP/1.0 200 OK\r\n\r\n{name}\n").as_bytes())
        });
    }
}

fn ask(proxy: SocketAddr, key: &str) -> io::Result<String> {
    let mut stream = TcpStream::connect_timeout(&proxy, PEER_TIMEOUT)?;
    stream.set_read_timeout(Some(PEER_TIMEOUT))?;
    stream.write_all(format!("GET {key} HTTP/1.0\r\n\r\n").as_bytes())?;
    let reply = io::read_to_string(stream.take(MAX_MESSAGE_BYTES))?;
    Ok(reply.lines().last().unwrap_or_default().to_owned())
}

/// Where every key goes. Asks until two rounds agree, since an edit can land within one.
fn survey(proxy: SocketAddr) -> [String; KEYS.len()] {
    let round = || KEYS.map(|key| ask(proxy, key).unwrap_or_else(|_| "(refused)".to_owned()));
    let mut owners = round();
    for _ in 0..3 {
        if std::mem::replace(&mut owners, round()) == owners {
            break;
        }
    }
    owners
}

fn narrate(path: &Path, proxy: SocketAddr) -> io::Result<()> {
    let mut out = io::stdout();
    let mut owners = survey(proxy);
    writeln!(
        out,
        "\nRingway listens on {proxy}. These keys went through it:\n"
    )?;
    for name in &BACKENDS[..3] {
        let held = KEYS.iter().zip(&owners).filter(|(_, owner)| owner == name);
        writeln!(
            out,
            "  {name:6} {}",
            held.map(|(key, _)| *key).collect::<Vec<_>>().join(" ")
        )?;
    }
    writeln!(out, "\nTry a key:  curl http://{proxy}/apple")?;
    writeln!(out, "Then edit:  {}", path.display())?;
    writeln!(
        out,
        "Uncomment gold and save: keys move to gold, and nowhere else. Ctrl-C stops.\n"
    )?;
    loop {
        thread::sleep(ROUND_PAUSE);
        let before = std::mem::replace(&mut owners, survey(proxy));
        let moves = KEYS
            .iter()
            .zip(before.iter().zip(&owners))
            .filter(|(_, (from, to))| from != to);
        let moves: Vec<String> = moves
            .map(|(key, (from, to))| format!("  {key:8} {from} -> {to}\n"))
            .collect();
        if !moves.is_empty() {
            writeln!(
                out,
                "\n{} of {} keys moved:\n{}",
                moves.len(),
                KEYS.len(),
                moves.concat()
            )?;
        }
    }
}
