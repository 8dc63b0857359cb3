use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::Problem;
use super::value::{DAY, MILLISECOND, Table, Value};
use crate::ring::{self, DEFAULT_VIRTUAL_NODES, Hash, Pin, Scheme};

const MAX_VIRTUAL_NODES: u32 = 1_000_000;
const DUBBO_VIRTUAL_NODES: NonZeroU32 = NonZeroU32::new(160).unwrap();
const DEFAULT_SHARDS: NonZeroU32 = NonZeroU32::new(16_384).unwrap();

const SCHEME_SETTINGS: &[&str] = &["virtual_nodes", "hash", "point", "shards", "pins"];
const RULE_SETTINGS: &[&str] = &["max_load", "max_load_floor", "slow_start", "adaptive"];

pub(super) const SCHEMES: &[(&str, &[&str])] = &[
    ("md5", &["virtual_nodes"]),
    ("rendezvous", &[]),
    ("shards", &["shards", "pins"]),
    ("maglev", &[]),
    ("nginx", &[]),
    ("haproxy", &[]),
    ("envoy_ring", &[]),
    ("ketama", &[]),
    ("dubbo", &["virtual_nodes"]),
    ("custom", &["hash", "point", "virtual_nodes"]),
];

pub(super) const HASHES: &[(&str, Hash)] = &[
    ("fnv1_32", Hash::Fnv1_32),
    ("md5_32", Hash::Md5_32),
    ("md5_64", Hash::Md5_64),
    ("murmur64a", Hash::Murmur64a),
    ("crc32", Hash::Crc32),
    ("xxh64", Hash::Xxh64),
];

#[derive(Clone, Debug)]
pub struct RingConfig {
    pub scheme: Scheme,
    pub scheme_name: &'static str,
    pub max_load: Option<f64>,
    pub max_load_floor: usize,
    pub slow_start: Option<Duration>,
    pub adaptive: bool,
}

impl RingConfig {
    pub(super) fn read(pool: Table<'_>) -> Result<Self, Problem> {
        let ring = table(pool)?;
        let scheme_name = ring.variant("scheme", SCHEMES)?;
        Ok(Self {
            scheme: scheme(scheme_name, ring)?,
            scheme_name,
            max_load: ring.optional("max_load", |value| value.decimal(1.0..=1000.0))?,
            max_load_floor: ring.or("max_load_floor", 16, |value| value.number(0..=u32::MAX))?,
            slow_start: ring.optional("slow_start", |value| value.duration(MILLISECOND..=DAY))?,
            adaptive: ring.or("adaptive", false, |value| value.boolean())?,
        })
    }
}

fn table(pool: Table<'_>) -> Result<Table<'_>, Problem> {
    pool.table(
        "ring",
        &[&["scheme"], SCHEME_SETTINGS, RULE_SETTINGS].concat(),
    )
}

/// The value in a pool's `ring` table that an error is about, if it is about one.
pub(super) fn culprit<'a>(pool: Table<'a>, error: &ring::Error) -> Option<Value<'a>> {
    let ring = table(pool).ok()?;
    match error {
        ring::Error::Pin { index, .. } => pinned_ranges(ring).ok()?.get(*index).copied(),
        ring::Error::Setting { name, .. } => ring.get(name),
        _ => None,
    }
}

fn virtual_nodes(ring: Table<'_>, default: NonZeroU32) -> Result<NonZeroU32, Problem> {
    ring.or("virtual_nodes", default, |value| {
        value.number(1..=MAX_VIRTUAL_NODES)
    })
}

fn scheme(name: &str, ring: Table<'_>) -> Result<Scheme, Problem> {
    Ok(match name {
        "rendezvous" => Scheme::Rendezvous,
        "shards" => shards(ring)?,
        "maglev" => Scheme::Maglev,
        "nginx" => Scheme::Nginx,
        "haproxy" => Scheme::Haproxy,
        "envoy_ring" => Scheme::EnvoyRing,
        "ketama" => Scheme::Ketama,
        "dubbo" => Scheme::Dubbo {
            virtual_nodes: virtual_nodes(ring, DUBBO_VIRTUAL_NODES)?,
        },
        "custom" => custom(ring)?,
        _ => Scheme::Md5 {
            virtual_nodes: virtual_nodes(ring, DEFAULT_VIRTUAL_NODES)?,
        },
    })
}

fn custom(ring: Table<'_>) -> Result<Scheme, Problem> {
    Ok(Scheme::Custom {
        hash: ring.require("hash", r#""fnv1_32""#)?.choice(HASHES)?,
        point: ring
            .or("point", "{name}#{i}", |value| value.text("text in quotes"))?
            .to_owned(),
        virtual_nodes: virtual_nodes(ring, DEFAULT_VIRTUAL_NODES)?,
    })
}

fn shards(ring: Table<'_>) -> Result<Scheme, Problem> {
    let pin = |value: Value<'_>| Ok(Pin::new(value.name(), shard_range(value)?));
    Ok(Scheme::Shards {
        shards: ring.or("shards", DEFAULT_SHARDS, |value| {
            value.number(1..=ring::MAX_SHARDS)
        })?,
        pins: pinned_ranges(ring)?
            .into_iter()
            .map(pin)
            .collect::<Result<_, _>>()?,
    })
}

/// Each is named after its backend.
fn pinned_ranges(ring: Table<'_>) -> Result<Vec<Value<'_>>, Problem> {
    let backends = ring.or("pins", Vec::new(), |pins| Ok(pins.table()?.entries()))?;
    let lists: Result<Vec<_>, _> = backends.into_iter().map(Value::one_or_more).collect();
    Ok(lists?.concat())
}

fn shard_range(value: Value<'_>) -> Result<RangeInclusive<u32>, Problem> {
    let parse = |text: &str| {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        Some(first.trim().parse().ok()?..=last.trim().parse().ok()?)
    };
    let single = || value.number(0..=u32::MAX).ok().map(|shard| shard..=shard);
    let range = value.text("").ok().and_then(parse).or_else(single);
    range.ok_or_else(|| {
        value.problem(r#"a pin must be a shard or a range of them, such as "4000" or "0-99""#)
    })
}
