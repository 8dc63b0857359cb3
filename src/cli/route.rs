use std::ffi::OsString;
use std::fmt;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use serde::Serialize;

use super::json::JsonArray;
use super::resolve::resolved;
use super::{Failure, keys};
use crate::config::{Config, PoolConfig, suggestion};
use crate::pool::{Pool, WrittenKey};
use crate::ring::{Key, Place, Ring};
use crate::text::Printable;

/// As many as `connect_attempts` can reach.
const MAX_CANDIDATES: usize = 100;

#[derive(clap::Args)]
pub struct Options {
    /// The pool to ask; optional if there is only one
    #[arg(long)]
    pool: Option<String>,
    /// Route as if this backend were down; may be repeated
    #[arg(long, value_name = "NAME")]
    down: Vec<String>,
    /// Also show each key's hash, its point or shard, and its failover order
    #[arg(long)]
    explain: bool,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
    /// Keys, or addresses in a client_ip pool; if none is given, one a line from stdin
    #[arg(value_name = "KEY")]
    keys: Vec<OsString>,
}

#[derive(Serialize)]
struct Route<'a> {
    key: String,
    backend: &'a str,
    address: &'a str,
    #[serde(flatten)]
    explanation: Option<Explanation<'a>>,
}

/// Hashes and points are text, because JSON readers round 64-bit numbers.
#[derive(Default, Serialize)]
struct Explanation<'a> {
    scheme: &'a str,
    hash: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    point: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    shard: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    slot: Option<u64>,
    /// The owner, then the failover order.
    candidates: Vec<&'a str>,
}

pub fn run(config: Config, options: &Options) -> Result<(), Failure> {
    let name = choose_pool(&config, options.pool.as_deref())?.name.clone();
    let config = resolved(config, Some(&name))?;
    let config = choose_pool(&config, Some(&name))?;
    let names: Vec<&str> = config
        .backends
        .iter()
        .map(|backend| backend.name())
        .collect();
    if let Some(name) = options
        .down
        .iter()
        .find(|name| !names.contains(&name.as_str()))
    {
        let advice = suggestion(name, &names);
        return Err(Failure::Input(format!(
            "pool {} has no backend {name:?}; {advice}",
            config.name
        )));
    }
    let pool = Pool::assuming_down(config, &options.down)?;

    let is_interactive = io::stdout().is_terminal();
    let mut out = BufWriter::new(io::stdout().lock());
    let mut array = options.json.then(JsonArray::default);
    let mut print = |text: &[u8]| {
        let route = Route::find(&pool, text, options)?;
        match &mut array {
            Some(array) => array.push(&mut out, &route)?,
            None => write!(out, "{route}")?,
        }
        Ok(if is_interactive { out.flush() } else { Ok(()) }?)
    };
    if options.keys.is_empty() {
        keys::for_each_line(io::stdin().lock(), print)?;
    } else {
        options
            .keys
            .iter()
            .try_for_each(|key| print(key.as_bytes()))?;
    }
    if let Some(array) = array {
        writeln!(out, "{}", array.end())?;
    }
    Ok(out.flush()?)
}

fn choose_pool<'a>(config: &'a Config, name: Option<&str>) -> Result<&'a Arc<PoolConfig>, Failure> {
    let names: Vec<&str> = config.pools.iter().map(|pool| pool.name.as_str()).collect();
    match (name, config.pools.as_slice()) {
        (None, [only]) => Ok(only),
        (None, _) => Err(Failure::Usage(format!(
            "choose a pool with --pool: {}",
            names.join(", ")
        ))),
        (Some(name), pools) => pools.iter().find(|pool| pool.name == name).ok_or_else(|| {
            Failure::Input(format!(
                "there is no pool {name:?}; {}",
                suggestion(name, &names)
            ))
        }),
    }
}

impl<'a> Route<'a> {
    fn find(pool: &'a Pool, text: &[u8], options: &Options) -> Result<Self, Failure> {
        let written = WrittenKey::parse(&pool.config, text).map_err(Failure::Input)?;
        let key = written.key();
        let (Some(ring), Some(owner)) = (pool.deciding_ring(), pool.candidates(key).next()) else {
            return Err(Failure::Input(format!(
                "every backend of {} is down or draining",
                pool.config.name
            )));
        };
        let backend = &pool.config.backends[owner];
        Ok(Self {
            key: Printable(text).to_string(),
            backend: backend.name(),
            address: backend.address_text(),
            explanation: options.explain.then(|| Explanation::of(pool, ring, key)),
        })
    }
}

impl<'a> Explanation<'a> {
    fn of(pool: &'a Pool, ring: &Ring, key: Key<'_>) -> Self {
        let (hash, place) = ring.locate(key);
        let candidates = pool.candidates(key).take(MAX_CANDIDATES);
        let mut explanation = Self {
            scheme: pool.config.ring.scheme_name,
            hash: format!("{hash:#010x}"),
            candidates: candidates
                .map(|index| pool.config.backends[index].name())
                .collect(),
            ..Self::default()
        };
        match place {
            Some(Place::Point(point)) => explanation.point = Some(format!("{point:#010x}")),
            Some(Place::Shard(shard)) => explanation.shard = Some(shard),
            Some(Place::Slot(slot)) => explanation.slot = Some(slot),
            None => {}
        }
        explanation
    }
}

impl fmt::Display for Route<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\t{}\t{}", self.key, self.backend, self.address)?;
        let Some(explanation) = &self.explanation else {
            return Ok(());
        };
        let failover = explanation.candidates[1..].join(", ");
        let rows = [
            (
                "hash",
                Some(format!("{} ({})", explanation.hash, explanation.scheme)),
            ),
            ("point", explanation.point.clone()),
            ("shard", explanation.shard.map(|shard| shard.to_string())),
            ("slot", explanation.slot.map(|slot| slot.to_string())),
            ("owner", Some(self.backend.to_owned())),
            (
                "failover",
                Some(if failover.is_empty() {
                    "none".to_owned()
                } else {
                    failover
                }),
            ),
        ];
        let mut rows = rows
            .into_iter()
            .filter_map(|(label, value)| Some((label, value?)));
        rows.try_for_each(|(label, value)| writeln!(f, "  {label:9} {value}"))
    }
}
