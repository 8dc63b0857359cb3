//! Keeps what DNS says up to date: a backend's addresses, and a pool's members.

mod answers;
mod directory;
mod members;
mod resolver;

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

pub use answers::{Answers, Memory};
pub use directory::Directory;
pub use resolver::Resolver;
use resolver::{Found, MIN_TTL};

use crate::log::throttled;

/// Of one backend that has a host name.
const MAX_ADDRESSES: usize = 16;

/// A name's records, or why it has never had any.
pub type Answer<T> = Result<Arc<[T]>, Arc<str>>;

/// Resolves one backend again and again. `suspect` brings the next lookup forward.
pub async fn follow_host(
    resolver: &Resolver,
    (name, port): (&str, u16),
    answer: &watch::Sender<Option<Answer<SocketAddr>>>,
    suspect: &Notify,
) -> Infallible {
    let lookup = async |last: &[SocketAddr]| {
        let last: Vec<IpAddr> = last.iter().map(SocketAddr::ip).collect();
        let Found { records, ttl } = resolver.addresses(name, &last).await?;
        let records = records
            .into_iter()
            .take(MAX_ADDRESSES)
            .map(|ip| (ip, port).into())
            .collect();
        Ok(Found { records, ttl })
    };
    follow(name, lookup, answer, suspect).await
}

/// `lookup` is given the last good records.
async fn follow<T: PartialEq>(
    name: &str,
    lookup: impl AsyncFn(&[T]) -> Result<Found<T>, String>,
    answer: &watch::Sender<Option<Answer<T>>>,
    suspect: &Notify,
) -> Infallible {
    loop {
        let last = answer.borrow().clone().and_then(Result::ok);
        let mut ttl = MIN_TTL;
        // Boxed, or every backend's task would carry room for it.
        let latest = match Box::pin(lookup(last.as_deref().unwrap_or_default())).await {
            Ok(found) => {
                ttl = found.ttl;
                Some(Ok(found.records.into()))
            }
            Err(error) if last.is_some() => {
                throttled!(
                    warn,
                    host = name,
                    error,
                    "cannot resolve; keeping the last answer"
                );
                None
            }
            Err(error) => Some(Err(format!("cannot resolve {name}: {error}").into())),
        };
        if latest.is_some() && latest != *answer.borrow() {
            answer.send_replace(latest);
        }
        sleep(MIN_TTL).await;
        let _ = timeout(ttl - MIN_TTL, suspect.notified()).await;
    }
}
