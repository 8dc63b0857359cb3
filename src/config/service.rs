//! Items of `backends` that stand for whatever DNS answers.

use std::fmt;

use super::address::is_host_name;
use super::backend::SHARED_SETTINGS;
use super::value::Value;
use super::{Address, BackendConfig, Problem, RingConfig};
use crate::ring::Scheme;

#[derive(Clone, Debug)]
pub struct Service {
    pub query: Query,
    /// The settings that each of its members starts from.
    pub template: BackendConfig,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Query {
    Addresses { name: String, port: u16 },
    Srv { name: String },
}

impl Service {
    pub(super) fn is_one(entry: Value<'_>) -> bool {
        entry
            .table()
            .is_ok_and(|table| table.get("dns").or(table.get("srv")).is_some())
    }

    pub(super) fn read(entry: Value<'_>, ring: &RingConfig) -> Result<Self, Problem> {
        if ring.scheme == Scheme::Haproxy {
            return Err(entry.problem("the haproxy scheme places backends by id, and DNS gives none; list them, or use another scheme"));
        }
        let table = entry.table()?;
        let (setting, (query, template)) = match table.get("srv") {
            Some(value) => ("srv", srv(value)?),
            None => (
                "dns",
                addresses(table.require("dns", r#""cache.example:9000""#)?)?,
            ),
        };
        let foreign = if setting == "srv" { "dns" } else { "srv" };
        table.forbid(&["address", "name", "id", foreign], setting)?;
        if setting == "srv" {
            table.forbid(&["weight"], "srv, whose records have weights")?;
        }
        let template =
            template.with_shared_settings(table.allow(&[&[setting], SHARED_SETTINGS].concat())?)?;
        // Pins are about other backends, and are checked with those.
        if !matches!(ring.scheme, Scheme::Shards { .. }) {
            let checked = ring.scheme.check(std::slice::from_ref(&template.member));
            checked.map_err(|error| entry.problem(error.to_string()))?;
        }
        Ok(Self { query, template })
    }
}

fn addresses(value: Value<'_>) -> Result<(Query, BackendConfig), Problem> {
    let template = BackendConfig::at(value)?;
    match template.address.clone() {
        Address::Host { name, port } => Ok((Query::Addresses { name, port }, template)),
        Address::Ip(_) => {
            Err(value.must_be("a host name and a port; for one IP address, use address"))
        }
    }
}

fn srv(value: Value<'_>) -> Result<(Query, BackendConfig), Problem> {
    const WHAT: &str = r#"a DNS name with no port, such as "_cache._tcp.example""#;
    let name = Some(value.text(WHAT)?)
        .filter(|name| is_host_name(name))
        .ok_or_else(|| value.must_be(WHAT))?;
    let template = BackendConfig::new(
        Address::Host {
            name: name.to_owned(),
            port: 0,
        },
        name,
    );
    Ok((
        Query::Srv {
            name: name.to_owned(),
        },
        template,
    ))
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Addresses { name, port } => write!(f, "{name}:{port}"),
            Self::Srv { name } => f.write_str(name),
        }
    }
}
