//! The members that a configuration's `dns` and `srv` items stand for.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::net::IpAddr;
use std::rc::Rc;

use tokio::sync::{Notify, watch};
use tokio::task::{AbortHandle, spawn_local};

use super::members::Discovered;
use super::resolver::Found;
use super::{Answer, Answers, Memory, Resolver, follow};
use crate::config::{Address, Config, Query};

type Latest = watch::Sender<Option<Answer<Discovered>>>;

pub struct Directory {
    pub resolver: Rc<Resolver>,
    followers: HashMap<Query, Rc<Follower>>,
    /// What an earlier process knew.
    memory: Memory,
    /// Rung whenever an answer changes.
    changed: Rc<Notify>,
}

/// Repeats one query until it is dropped.
struct Follower {
    latest: Latest,
    task: AbortHandle,
}

impl Directory {
    pub fn new(max_lookups: usize, changed: Rc<Notify>, memory: Memory) -> Self {
        Self {
            resolver: Rc::new(Resolver::new(max_lookups)),
            followers: HashMap::new(),
            memory,
            changed,
        }
    }

    /// A directory for `config` that starts from this one's answers, and leaves this one as it is.
    pub fn following(&self, config: &Config) -> Self {
        let is_same_resolver = self.resolver.nameservers() == config.nameservers;
        let resolver = match is_same_resolver {
            true => Rc::clone(&self.resolver),
            false => Rc::new(self.resolver.with_nameservers(config.nameservers.clone())),
        };
        let follower = |query: &Query| match self.followers.get(query) {
            Some(known) if is_same_resolver => Rc::clone(known),
            known => {
                let remembered = || self.memory.get(&query.to_string()).cloned().map(Ok);
                let latest = Latest::new(
                    known.map_or_else(remembered, |known| known.latest.borrow().clone()),
                );
                let task = keep_asking(
                    query.clone(),
                    Rc::clone(&resolver),
                    latest.clone(),
                    Rc::clone(&self.changed),
                );
                Rc::new(Follower {
                    latest,
                    task: spawn_local(task).abort_handle(),
                })
            }
        };
        let services = config.pools.iter().flat_map(|pool| &pool.services);
        let queries: HashSet<&Query> = services.map(|service| &service.query).collect();
        let followers = queries
            .into_iter()
            .map(|query| (query.clone(), follower(query)))
            .collect();
        Self {
            resolver,
            followers,
            memory: Memory::new(),
            changed: Rc::clone(&self.changed),
        }
    }

    /// Returns once every query has been answered or has failed.
    pub async fn first_answers(&self) {
        for follower in self.followers.values() {
            let _ = follower.latest.subscribe().wait_for(Option::is_some).await;
        }
    }

    pub fn answers(&self) -> Answers {
        let known = |(query, follower): (&Query, &Rc<Follower>)| {
            Some((query.clone(), follower.latest.borrow().clone()?))
        };
        Answers(self.followers.iter().filter_map(known).collect())
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn keep_asking(
    query: Query,
    resolver: Rc<Resolver>,
    latest: Latest,
    changed: Rc<Notify>,
) -> Infallible {
    let (name, never) = (query.to_string(), Notify::new());
    let mut answers = latest.subscribe();
    let announce = async {
        loop {
            let _ = answers.changed().await;
            if let Some(Err(error)) = &*answers.borrow() {
                tracing::warn!(error = &**error, "a service has no members yet");
            }
            changed.notify_one();
        }
    };
    tokio::select! {
        never = follow(&name, async |last| ask(&resolver, &query, last).await, &latest, &never) => never,
        never = announce => never,
    }
}

async fn ask(
    resolver: &Resolver,
    query: &Query,
    last: &[Discovered],
) -> Result<Found<Discovered>, String> {
    match query {
        Query::Addresses { name, port } => {
            let ip = |member: &Discovered| match member.address {
                Address::Ip(address) => Some(address.ip()),
                Address::Host { .. } => None,
            };
            let last: Vec<IpAddr> = last.iter().filter_map(ip).collect();
            let Found { records, ttl } = resolver.addresses(name, &last).await?;
            let records = records
                .into_iter()
                .map(|ip| Discovered::at((ip, *port).into()))
                .collect();
            Ok(Found { records, ttl })
        }
        Query::Srv { name } => {
            let Found { records, ttl } = resolver.targets(name).await?;
            Ok(Found {
                records: Discovered::from_targets(&records),
                ttl,
            })
        }
    }
}
