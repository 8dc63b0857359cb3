use std::collections::HashSet;
use std::net::Ipv4Addr;

use super::value::Value;
use super::{Address, Listen, Problem};
use crate::ring::{self, Member};
use crate::text::is_unprintable;

const MAX_NAME_BYTES: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BackendConfig {
    pub member: Member,
    pub address: Address,
    /// The address as the file spells it.
    pub address_text: String,
    pub drain: bool,
}

impl BackendConfig {
    pub fn name(&self) -> &str {
        self.member.name()
    }

    pub fn takes_connections(&self) -> bool {
        !self.drain && self.member.weight() > 0
    }

    fn read(entry: Value<'_>) -> Result<Self, Problem> {
        if !entry.is_table() {
            return Self::at(entry);
        }
        let table = entry
            .table()?
            .allow(&["address", "name", "weight", "drain"])?;
        let plain = Self::at(table.require("address", r#""127.0.0.1:9001""#)?)?;
        let name = table.or("name", plain.name(), |value| {
            let name = value.text("text in quotes")?;
            check_name(name).map_err(|message| value.problem(message))
        })?;
        let weight = table.or("weight", 1, |value| value.number(0..=u16::MAX))?;
        Ok(Self {
            member: Member::new(name).with_weight(weight),
            drain: table.or("drain", false, |value| value.boolean())?,
            ..plain
        })
    }

    fn at(address: Value<'_>) -> Result<Self, Problem> {
        let (address, text) = Address::read(address)?;
        Ok(Self {
            member: Member::new(text),
            address,
            address_text: text.to_owned(),
            drain: false,
        })
    }

    /// Whether dialling this backend would certainly arrive at `listen`.
    fn loops_back_to(&self, listen: &Listen) -> bool {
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
) -> Result<Vec<BackendConfig>, Problem> {
    let mut names = HashSet::new();
    let read = |entry: &Value<'_>| {
        let backend = BackendConfig::read(*entry)?;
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
