use std::collections::HashSet;
use std::net::Ipv4Addr;

use super::value::{Table, Value};
use super::{Address, Listen, Problem, RingConfig};
use crate::ring::{self, Member, Scheme};
use crate::text::is_unprintable;

const MAX_NAME_BYTES: usize = 512;

/// Leaves room before and after it for the priorities of SRV records.
const BACKUP_PRIORITY: u8 = 128;

pub(super) const SHARED_SETTINGS: &[&str] = &["weight", "drain", "backup", "max_connections"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BackendConfig {
    pub member: Member,
    pub address: Address,
    pub drain: bool,
    /// It is used only while no backend with a lower number is up.
    pub priority: u8,
    pub max_connections: Option<usize>,
}

impl BackendConfig {
    pub fn name(&self) -> &str {
        self.member.name()
    }

    /// The address as the file spells it.
    pub fn address_text(&self) -> &str {
        self.member.address()
    }

    pub fn is_backup(&self) -> bool {
        self.priority > 0
    }

    pub fn takes_connections(&self) -> bool {
        !self.drain && self.member.weight() > 0
    }

    fn read(entry: Value<'_>, ring: &RingConfig) -> Result<Self, Problem> {
        if !entry.is_table() {
            return Self::at(entry);
        }
        let table = entry
            .table()?
            .allow(&[&["address", "dns", "srv", "name", "id"], SHARED_SETTINGS].concat())?;
        if ring.scheme != Scheme::Haproxy {
            table.forbid(&["id"], &format!("scheme = {:?}", ring.scheme_name))?;
        }
        let mut backend = Self::at(table.require("address", r#""127.0.0.1:9001""#)?)?
            .with_shared_settings(table)?;
        if let Some(value) = table.get("name") {
            let name = check_name(value.text("text in quotes")?);
            backend.member = backend
                .member
                .with_name(name.map_err(|message| value.problem(message))?);
        }
        if let Some(value) = table.get("id") {
            backend.member = backend
                .member
                .with_id(value.number(1..=i32::MAX.unsigned_abs())?);
        }
        Ok(backend)
    }

    pub(super) fn with_shared_settings(self, table: Table<'_>) -> Result<Self, Problem> {
        let is_backup = table.or("backup", false, |value| value.boolean())?;
        Ok(Self {
            member: self
                .member
                .with_weight(table.or("weight", 1, |value| value.number(0..=u16::MAX))?),
            address: self.address,
            drain: table.or("drain", false, |value| value.boolean())?,
            priority: if is_backup { BACKUP_PRIORITY } else { 0 },
            max_connections: table
                .optional("max_connections", |value| value.number(1..=u32::MAX))?,
        })
    }

    pub(super) fn at(address: Value<'_>) -> Result<Self, Problem> {
        let (address, text) = Address::read(address)?;
        Ok(Self::new(address, text))
    }

    pub(super) fn new(address: Address, text: &str) -> Self {
        Self {
            member: Member::at(text),
            address,
            drain: false,
            priority: 0,
            max_connections: None,
        }
    }

    /// Whether dialling this backend would certainly arrive at `listen`.
    pub fn loops_back_to(&self, listen: &Listen) -> bool {
        let address = match &self.address {
            Address::Ip(address) => *address,
            Address::Host { name, port } if name == "localhost" => {
                (Ipv4Addr::LOCALHOST, *port).into()
            }
            Address::Host { .. } => return false,
        };
        listen.covers(address) && (address.ip().is_loopback() || address == listen.address)
    }
}

pub(super) fn read_all(
    entries: &[Value<'_>],
    listen: &[Listen],
    ring: &RingConfig,
) -> Result<Vec<BackendConfig>, Problem> {
    let mut names = HashSet::new();
    let read = |entry: &Value<'_>| {
        let backend = BackendConfig::read(*entry, ring)?;
        if !names.insert(backend.name().to_owned()) {
            let twin = ring::Error::DuplicateName(backend.name().to_owned());
            return Err(entry.problem(twin.to_string()));
        }
        if listen.iter().any(|listen| backend.loops_back_to(listen)) {
            return Err(
                entry.problem("this is where the pool itself listens; give the backend's own port")
            );
        }
        Ok(backend)
    };
    entries.iter().map(read).collect()
}

pub(super) fn check_name(name: &str) -> Result<&str, String> {
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(is_unprintable) {
        return Err(format!(
            "a name must be 1 to {MAX_NAME_BYTES} bytes, with no control characters"
        ));
    }
    Ok(name)
}
