//! Who may connect to a pool, and how much.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use ipnet::IpNet;

use super::Problem;
use super::value::{Table, Value};

pub(super) const SETTINGS: &[&str] = &[
    "allow",
    "deny",
    "accept_proxy_from",
    "max_connections",
    "max_connections_per_client",
    "max_connection_rate_per_client",
];

const MAX_RATE: u32 = 1_000_000;

/// The bits of an IPv6 address that come before a mapped IPv4 address.
const MAPPED_PREFIX: u8 = 96;

#[derive(Clone, Debug)]
pub struct Access {
    allow: Option<Networks>,
    deny: Networks,
    pub accept_proxy_from: Networks,
    pub max_connections: Option<usize>,
    pub max_connections_per_client: Option<usize>,
    /// A second.
    pub max_connection_rate_per_client: Option<NonZeroU32>,
}

/// Sorted and disjoint, so that a long list is searched quickly.
#[derive(Clone, Debug, Default)]
pub struct Networks(Arc<[IpNet]>);

impl Access {
    pub fn permits(&self, client: IpAddr) -> bool {
        !self.deny.contain(client)
            && self
                .allow
                .as_ref()
                .is_none_or(|allow| allow.contain(client))
    }

    pub(super) fn read(pool: Table<'_>) -> Result<Self, Problem> {
        let networks = |name| {
            pool.or(name, Networks::default(), |list| {
                Networks::read(list.items())
            })
        };
        let count = |name| pool.optional(name, |value| value.number(1..=u32::MAX));
        Ok(Self {
            allow: pool.optional("allow", |list| Networks::read(list.one_or_more()?))?,
            deny: networks("deny")?,
            accept_proxy_from: networks("accept_proxy_from")?,
            max_connections: count("max_connections")?,
            max_connections_per_client: count("max_connections_per_client")?,
            max_connection_rate_per_client: pool
                .optional("max_connection_rate_per_client", |value| {
                    value.number(1..=MAX_RATE)
                })?,
        })
    }
}

impl Networks {
    pub fn contain(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        let starting_before =
            &self.0[..self.0.partition_point(|network| network.addr() <= address)];
        starting_before
            .last()
            .is_some_and(|network| network.contains(&address))
    }

    fn read(items: Vec<Value<'_>>) -> Result<Self, Problem> {
        let networks = items.into_iter().map(network).collect::<Result<_, _>>()?;
        Ok(Self(IpNet::aggregate(&networks).into()))
    }
}

fn network(value: Value<'_>) -> Result<IpNet, Problem> {
    const WHAT: &str =
        r#"a list of IP addresses or networks, such as ["127.0.0.9", "127.1.0.0/16"]"#;
    let text = value.text(WHAT)?;
    let network: IpNet = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| value.must_be(WHAT))?;
    match (network, network.addr().to_canonical()) {
        (IpNet::V6(mapped), address @ IpAddr::V4(_)) => {
            let prefix = mapped.prefix_len().checked_sub(MAPPED_PREFIX);
            prefix
                .and_then(|prefix| IpNet::new(address, prefix).ok())
                .ok_or_else(|| value.must_be(WHAT))
        }
        _ => Ok(network),
    }
}
