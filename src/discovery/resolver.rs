//! One lookup: `localhost`, then the hosts file, then DNS.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::lookup_ip::LookupIp;
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::{Hosts, TokioResolver};
use tokio::sync::Semaphore;
use tokio::time::timeout;

const QUERY_TIMEOUT: Duration = Duration::from_secs(2);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ADDRESSES: usize = 16;

/// The hosts file and the resolver settings change under a running container.
const SOURCES_LIFETIME: Duration = Duration::from_secs(1);

pub struct Found {
    /// Sorted, so that the order of an answer never matters.
    pub ips: Vec<IpAddr>,
    pub ttl: Duration,
}

pub struct Resolver {
    /// Empty for the system's.
    nameservers: Vec<SocketAddr>,
    sources: RefCell<Option<Rc<Sources>>>,
    lookups: Semaphore,
}

struct Sources {
    hosts: Hosts,
    dns: Result<TokioResolver, NetError>,
    read_at: Instant,
}

impl Resolver {
    pub fn new(nameservers: Vec<SocketAddr>, max_lookups: usize) -> Self {
        Self {
            nameservers,
            sources: RefCell::default(),
            lookups: Semaphore::new(max_lookups),
        }
    }

    pub fn nameservers(&self) -> &[SocketAddr] {
        &self.nameservers
    }

    pub(super) async fn lookup(&self, host: &str) -> Result<Found, String> {
        let name = Name::from_ascii(host).map_err(|error| error.to_string())?;
        let sources = self.sources();
        let mut found = Found {
            ips: sources.fixed_ips(&name),
            ttl: Duration::MAX,
        };
        if found.ips.is_empty() {
            let dns = sources
                .dns
                .as_ref()
                .map_err(|error| format!("no resolver: {error}"))?;
            let _permit = self.lookups.acquire().await;
            // Boxed, or every backend's task would carry room for it.
            let answer = timeout(LOOKUP_TIMEOUT, Box::pin(dns.lookup_ip(name))).await;
            let answer = answer
                .map_err(|_| "no answer".to_owned())?
                .map_err(describe)?;
            found.ips = answer.iter().collect();
            found.ttl = answer
                .valid_until()
                .saturating_duration_since(Instant::now());
        }
        found.ips.sort_unstable();
        found.ips.dedup();
        found.ips.truncate(MAX_ADDRESSES);
        if found.ips.is_empty() {
            return Err("the answer has no address".to_owned());
        }
        Ok(found)
    }

    fn sources(&self) -> Rc<Sources> {
        let mut sources = self.sources.borrow_mut();
        sources.take_if(|sources| sources.read_at.elapsed() > SOURCES_LIFETIME);
        Rc::clone(sources.get_or_insert_with(|| Rc::new(Sources::read(&self.nameservers))))
    }
}

impl Sources {
    fn read(nameservers: &[SocketAddr]) -> Self {
        let (hosts, builder) = if nameservers.is_empty() {
            (
                Hosts::from_system().unwrap_or_default(),
                TokioResolver::builder_tokio(),
            )
        } else {
            let config =
                ResolverConfig::from_name_servers(nameservers.iter().map(server).collect());
            let builder =
                TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
            (Hosts::default(), Ok(builder))
        };
        let dns = builder.and_then(|mut builder| {
            let options = builder.options_mut();
            options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
            options.timeout = options.timeout.min(QUERY_TIMEOUT);
            options.cache_size = 0;
            // It would still ask DNS for the family that the hosts file lacks.
            options.use_hosts_file = ResolveHosts::Never;
            builder.build()
        });
        Self {
            hosts,
            dns,
            read_at: Instant::now(),
        }
    }

    fn fixed_ips(&self, name: &Name) -> Vec<IpAddr> {
        // Many hosts files list only one family, and the backend may listen on the other.
        if name.is_localhost() {
            return vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        }
        [RecordType::A, RecordType::AAAA]
            .into_iter()
            .filter_map(|family| {
                self.hosts
                    .lookup_static_host(&Query::query(name.clone(), family))
            })
            .flat_map(|lookup| LookupIp::from(lookup).iter().collect::<Vec<_>>())
            .collect()
    }
}

fn server(address: &SocketAddr) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }
    server
}

fn describe(error: NetError) -> String {
    if error.is_no_records_found() {
        "no such name".to_owned()
    } else {
        error.to_string()
    }
}
