//! Prints the table of `docs/placement.md`.

use std::alloc::System;
use std::hint::black_box;
use std::time::{Duration, Instant};

use cap::Cap;
use ringway::ring::{Hash, Member, Ring, Scheme};
use twox_hash::XxHash64;

#[global_allocator]
static ALLOCATOR: Cap<System> = Cap::new(System, usize::MAX);

const KEYS: usize = 1_000_000;
const ROUNDS: usize = 5;

fn schemes() -> Vec<(&'static str, Scheme)> {
    let number = |number: u32| number.try_into().expect("not zero");
    let custom = Scheme::Custom {
        hash: Hash::Xxh64,
        point: "{name}#{i}".into(),
        virtual_nodes: number(2048),
    };
    vec![
        ("md5", Scheme::default()),
        ("rendezvous", Scheme::Rendezvous),
        (
            "shards",
            Scheme::Shards {
                shards: number(16_384),
                pins: Vec::new(),
            },
        ),
        ("maglev", Scheme::Maglev),
        ("nginx", Scheme::Nginx),
        ("haproxy", Scheme::Haproxy),
        ("envoy_ring", Scheme::EnvoyRing),
        ("ketama", Scheme::Ketama),
        (
            "dubbo",
            Scheme::Dubbo {
                virtual_nodes: number(160),
            },
        ),
        ("custom, xxh64", custom),
    ]
}

fn ring(scheme: &Scheme, backends: usize) -> Ring {
    let members = (0..backends).map(|number| Member::at(format!("127.0.0.1:{}", 20_000 + number)));
    Ring::new(scheme.clone(), members).expect("a valid ring")
}

fn owner(ring: &Ring, key: &str) -> usize {
    let owner = ring
        .owner(key)
        .and_then(|owner| ring.members().element_offset(owner));
    owner.expect("a member is up")
}

fn median_time<T>(mut work: impl FnMut() -> T) -> Duration {
    let mut times = [(); ROUNDS].map(|()| {
        let start = Instant::now();
        black_box(work());
        start.elapsed()
    });
    times.sort();
    times[ROUNDS / 2]
}

/// `build` makes a placement of that many backends.
fn print_row<P: Fn(&str) -> usize>(name: &str, keys: &[String], build: impl Fn(usize) -> P) {
    let (ten, eleven) = (build(10), build(11));
    let mut counts = [0_u32; 10];
    keys.iter().for_each(|key| counts[ten(key)] += 1);
    let busiest = f64::from(counts.into_iter().fold(0, u32::max)) * 10.0 / KEYS as f64;
    let moved =
        keys.iter().filter(|key| ten(key) != eleven(key)).count() as f64 * 100.0 / KEYS as f64;

    let build_ms = median_time(|| build(1000)).as_secs_f64() * 1e3;
    let before = ALLOCATOR.allocated();
    let large = build(1000);
    let kib = (ALLOCATOR.allocated() - before) / 1024;
    let [small_ns, large_ns] = [ten, large].map(|place| {
        median_time(|| keys.iter().map(|key| place(key)).sum::<usize>()).as_nanos() / KEYS as u128
    });
    println!(
        "| {name} | {busiest:.3} | {moved:.1}% | {small_ns} ns | {large_ns} ns | {build_ms:.1} ms | {kib} KiB |"
    );
}

fn main() {
    let keys: Vec<String> = (0..KEYS).map(|number| format!("key-{number}")).collect();
    println!(
        "| Scheme | Busiest of 10 | Moved, 10 to 11 | Lookup, 10 | Lookup, 1,000 | Build, 1,000 | Memory, 1,000 |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    print_row("modulo hashing", &keys, |backends| {
        move |key: &str| XxHash64::oneshot(0, key.as_bytes()) as usize % backends
    });
    for (name, scheme) in schemes() {
        print_row(&format!("`{name}`"), &keys, |backends| {
            let ring = ring(&scheme, backends);
            move |key: &str| owner(&ring, key)
        });
    }
}
