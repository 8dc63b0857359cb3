//! Addresses to listen on and to dial.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Problem;
use super::value::Value;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Address {
    Ip(SocketAddr),
    Host { name: String, port: u16 },
}

#[derive(Clone, Debug)]
pub struct Listen {
    pub address: SocketAddr,
    /// Where the file names it, for the error if it cannot be bound.
    pub span: Range<usize>,
}

impl Address {
    pub fn port(&self) -> u16 {
        match self {
            Self::Ip(address) => address.port(),
            Self::Host { port, .. } => *port,
        }
    }

    /// The address, and the text that it was written as.
    pub(super) fn read(value: Value<'_>) -> Result<(Self, &str), Problem> {
        let text = value.text(r#"given as "HOST:PORT", such as "127.0.0.1:9001""#)?;
        let address = Self::parse(text).map_err(|advice| {
            value.problem(format!("{text:?} is not a backend address; {advice}"))
        })?;
        Ok((address, text))
    }

    fn parse(text: &str) -> Result<Self, &'static str> {
        if text.contains('/') {
            return Err("write only HOST:PORT, with no scheme or path");
        }
        if text.contains(char::is_whitespace) || text.contains(',') {
            return Err("write one HOST:PORT in each pair of quotes, with no spaces");
        }
        let (host, port) = text
            .rsplit_once(':')
            .ok_or(r#"add the port, as in "127.0.0.1:9001""#)?;
        let is_bracketed = host.starts_with('[') && host.ends_with(']');
        if host.contains(':') && !is_bracketed {
            return Err(
                r#"write an IPv6 address in brackets and with its port, as in "[::1]:9001""#,
            );
        }
        let port = port
            .parse()
            .ok()
            .filter(|&number| number != 0 && !port.starts_with('+'));
        let port = port.ok_or("the port must be from 1 to 65535")?;
        match text.parse() {
            Ok(address) => Ok(Self::Ip(address)),
            Err(_) if is_host_name(host) => Ok(Self::Host {
                name: host.to_owned(),
                port,
            }),
            Err(_) => Err("the host must be an IP address or a DNS name in ASCII"),
        }
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        match address {
            Address::Ip(address) => address.to_string(),
            Address::Host { name, port } => format!("{name}:{port}"),
        }
    }
}

/// Undoes `From`. A name from DNS need not be one that the file would accept.
impl TryFrom<String> for Address {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let host = |(name, port): (&str, &str)| {
            Some(Self::Host {
                name: name.to_owned(),
                port: port.parse().ok()?,
            })
        };
        text.parse()
            .map(Self::Ip)
            .ok()
            .or_else(|| host(text.rsplit_once(':')?))
            .ok_or("not HOST:PORT")
    }
}

pub(super) fn is_host_name(host: &str) -> bool {
    let host = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && !label.starts_with('-')
            && label
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let is_mistyped_ip = host
        .bytes()
        .all(|byte| byte.is_ascii_digit() || byte == b'.');
    host.len() <= 253 && host.split('.').all(is_label) && !is_mistyped_ip
}

impl Listen {
    pub(super) fn read(value: Value<'_>) -> Result<Self, Problem> {
        const WHAT: &str = r#"an IP address and a port, such as "127.0.0.1:7000", or "0.0.0.0:7000" for every interface"#;
        Ok(Self {
            address: value.text(WHAT)?.parse().map_err(|_| value.must_be(WHAT))?,
            span: value.span(),
        })
    }

    /// Whether a connection to `other` could arrive here. `[::]` takes IPv4 as well.
    pub fn covers(&self, other: SocketAddr) -> bool {
        covers(self.address, other)
    }

    pub fn overlaps(&self, other: SocketAddr) -> bool {
        covers(self.address, other) || covers(other, self.address)
    }
}

fn covers(listener: SocketAddr, other: SocketAddr) -> bool {
    let (ip, other_ip) = (listener.ip().to_canonical(), other.ip().to_canonical());
    let is_wider = ip.is_unspecified() && (ip.is_ipv6() || other_ip.is_ipv4());
    listener.port() == other.port() && (ip == other_ip || is_wider && other.port() != 0)
}

pub(super) fn nameserver(value: Value<'_>) -> Result<SocketAddr, Problem> {
    const WHAT: &str =
        r#"a list of IP addresses, each with a port unless that is 53, such as ["127.0.0.1:5353"]"#;
    let text = value.text(WHAT)?;
    let on_usual_port = |_| text.parse().map(|ip: IpAddr| SocketAddr::new(ip, 53));
    text.parse()
        .or_else(on_usual_port)
        .map_err(|_| value.must_be(WHAT))
}
