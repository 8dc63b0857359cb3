//! Keeps the addresses of a host name up to date.

mod resolver;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

pub use resolver::Resolver;

use crate::log::throttled;

/// Bounds on an answer's TTL. Docker hands out ten minutes for addresses that change at any restart.
const MIN_TTL: Duration = Duration::from_secs(1);
const MAX_TTL: Duration = Duration::from_secs(10);

/// A name's addresses, or why it has never had any.
pub type Answer = Result<Arc<[SocketAddr]>, Arc<str>>;

/// Resolves a name again and again. `suspect` brings the next lookup forward.
pub async fn follow(
    resolver: &Resolver,
    (name, port): (&str, u16),
    answer: &watch::Sender<Option<Answer>>,
    suspect: &Notify,
) -> Infallible {
    loop {
        let mut ttl = MIN_TTL;
        let latest = match resolver.lookup(name).await {
            Ok(found) => {
                ttl = found.ttl.clamp(MIN_TTL, MAX_TTL);
                Some(Ok(found
                    .ips
                    .into_iter()
                    .map(|ip| SocketAddr::new(ip, port))
                    .collect()))
            }
            Err(error) if matches!(*answer.borrow(), Some(Ok(_))) => {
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
