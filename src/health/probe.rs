use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::pool::DialError;

/// Finds the first of a backend's addresses that accepts a connection.
pub async fn first_open(addresses: &[SocketAddr], limit: Duration) -> Result<usize, DialError> {
    let mut failure = None;
    for (index, &address) in addresses.iter().enumerate() {
        let error = match timeout(limit, TcpStream::connect(address)).await {
            Ok(Ok(_)) => return Ok(index),
            Ok(Err(error)) => error,
            Err(_) => io::ErrorKind::TimedOut.into(),
        };
        failure = Some(DialError::prevailing(
            failure,
            DialError::classify(error, address),
        ));
    }
    Err(failure.unwrap_or_else(DialError::unresolved))
}
