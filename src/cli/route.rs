use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use serde::Serialize;

use super::{Failure, keys};
use crate::config::{Config, PoolConfig, suggestion};
use crate::pool::Pool;
use crate::text::Printable;

#[derive(clap::Args)]
pub struct Options {
    /// The pool to ask; optional if there is only one
    #[arg(long)]
    pool: Option<String>,
    /// Route as if this backend were down; may be repeated
    #[arg(long, value_name = "NAME")]
    down: Vec<String>,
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
}

pub fn run(config: &Config, options: &Options) -> Result<(), Failure> {
    let config = choose_pool(config, options.pool.as_deref())?;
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
    let pool = Pool::assuming_down(Arc::clone(config), &config.build_ring()?, &options.down);

    let is_interactive = io::stdout().is_terminal();
    let mut out = BufWriter::new(io::stdout().lock());
    let mut separator = "[";
    let mut print = |text: &[u8]| {
        let route = Route::find(&pool, text)?;
        if options.json {
            writeln!(out, "{}", std::mem::replace(&mut separator, ","))?;
            serde_json::to_writer(&mut out, &route).map_err(io::Error::from)?;
        } else {
            writeln!(out, "{}\t{}\t{}", route.key, route.backend, route.address)?;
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
    if options.json {
        writeln!(out, "{}]", if separator == "[" { "[" } else { "\n" })?;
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
    fn find(pool: &'a Pool, text: &[u8]) -> Result<Self, Failure> {
        let owner = pool
            .candidates(keys::parse(&pool.config, text)?)
            .next()
            .ok_or_else(|| {
                Failure::Input(format!(
                    "every backend of {} is down or draining",
                    pool.config.name
                ))
            })?;
        let backend = &pool.config.backends[owner];
        Ok(Self {
            key: Printable(text).to_string(),
            backend: backend.name(),
            address: &backend.address_text,
        })
    }
}
