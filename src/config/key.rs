use std::time::Duration;

use super::Problem;
use super::value::{HOUR, MILLISECOND, Table, Value};
use crate::key::{FirstLine, Network};

const MAX_KEY_BYTES: usize = 1 << 20;
const MAX_FIELDS: usize = 64;

const NETWORK_SETTINGS: &[&str] = &["ipv4_prefix", "ipv6_prefix"];
const SNIFFING_SETTINGS: &[&str] = &[
    "prefix",
    "fields",
    "strip",
    "timeout",
    "max_bytes",
    "missing",
];

#[derive(Debug, PartialEq, Eq)]
pub struct KeyConfig {
    pub network: Network,
    /// `None` if the key is always the client's address.
    pub sniffing: Option<Sniffing>,
}

/// How to take a key from a client's first bytes.
#[derive(Debug, PartialEq, Eq)]
pub struct Sniffing {
    pub line: FirstLine,
    pub timeout: Duration,
    pub max_bytes: usize,
    pub missing: Missing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Missing {
    ClientIp,
    Refuse,
}

#[derive(Clone, Copy)]
enum From {
    ClientIp,
    FirstLine,
}

impl KeyConfig {
    /// `None` if keys are read from clients and are not their addresses.
    pub fn address_network(&self) -> Option<Network> {
        self.sniffing.is_none().then_some(self.network)
    }

    /// Whether a client that has a key under one has the same key under the other.
    pub fn finds_the_same_keys_as(&self, other: &Self) -> bool {
        match (&self.sniffing, &other.sniffing) {
            (Some(Sniffing { line: a, .. }), Some(Sniffing { line: b, .. })) => {
                a.prefix.eq_ignore_ascii_case(&b.prefix) && a.fields == b.fields
            }
            _ => self.address_network() == other.address_network(),
        }
    }

    pub(super) fn read(pool: Table<'_>) -> Result<Self, Problem> {
        const SOURCES: &[(&str, From)] = &[
            ("client_ip", From::ClientIp),
            ("first_line", From::FirstLine),
        ];
        let key = pool.table(
            "key",
            &[&["from"], NETWORK_SETTINGS, SNIFFING_SETTINGS].concat(),
        )?;
        let sniffing = match key.or("from", From::ClientIp, |value| value.choice(SOURCES))? {
            From::ClientIp => {
                key.forbid(SNIFFING_SETTINGS, r#"from = "client_ip""#)?;
                None
            }
            From::FirstLine => Some(Sniffing::read(key)?),
        };
        let network = Network {
            ipv4_prefix: key.or("ipv4_prefix", 32, |value| value.number(0..=32))?,
            ipv6_prefix: key.or("ipv6_prefix", 128, |value| value.number(0..=128))?,
        };
        Ok(Self { network, sniffing })
    }
}

impl Sniffing {
    fn read(key: Table<'_>) -> Result<Self, Problem> {
        const FALLBACKS: &[(&str, Missing)] = &[
            ("client_ip", Missing::ClientIp),
            ("refuse", Missing::Refuse),
        ];
        let missing = key.or("missing", Missing::ClientIp, |value| {
            value.choice(FALLBACKS)
        })?;
        if missing == Missing::Refuse {
            key.forbid(NETWORK_SETTINGS, r#"missing = "refuse""#)?;
        }
        let max_bytes = key.or("max_bytes", 16 * 1024, |value| value.size(MAX_KEY_BYTES))?;
        Ok(Self {
            line: FirstLine {
                prefix: key
                    .or("prefix", "", |value| prefix(value, max_bytes))?
                    .to_owned(),
                fields: key.or("fields", Vec::new(), fields)?,
                strip: key.or("strip", false, |value| value.boolean())?,
            },
            timeout: key.or("timeout", Duration::from_secs(5), |value| {
                value.duration(MILLISECOND..=HOUR)
            })?,
            max_bytes,
            missing,
        })
    }
}

fn prefix(value: Value<'_>, max_bytes: usize) -> Result<&str, Problem> {
    let prefix = value.text("text in quotes")?;
    if prefix.contains('\n') || prefix.len() + "k\n".len() > max_bytes {
        return Err(value.must_be("part of one line, and leave room for a key within max_bytes"));
    }
    Ok(prefix)
}

fn fields(list: Value<'_>) -> Result<Vec<std::num::NonZeroUsize>, Problem> {
    let fields = list.one_or_more()?;
    if fields.len() > MAX_FIELDS {
        return Err(list.must_be(format_args!("a list of at most {MAX_FIELDS} numbers")));
    }
    fields
        .into_iter()
        .map(|field| field.number(1..=1024usize))
        .collect()
}
