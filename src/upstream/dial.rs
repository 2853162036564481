//! From a host name to a TCP connection. pingora's own resolver blocks and takes only one address.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::failure::{Cause, Failure};
use crate::oci::Result;
use crate::support::{lookup_clients_host, lookup_host};

/// How long one address is tried alone before the next joins in (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);

pub(crate) async fn resolve(
    host: &str,
    port: u16,
    is_clients_choice: bool,
) -> Result<Vec<SocketAddr>, Failure> {
    let found = if is_clients_choice { lookup_clients_host(host).await } else { lookup_host(host).await };
    found
        .map(|found| found.into_iter().map(|address| (address, port).into()).collect())
        .map_err(|error| Cause::Dns.because(format!("DNS lookup of {host} failed: {error}")))
}

/// Tries every address, so that one that is dead or silent costs only its head start.
pub(crate) async fn connect(host: &str, addresses: Vec<SocketAddr>) -> Result<TcpStream, Failure> {
    let mut waiting = addresses.into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut last_error = std::io::Error::other("it has no address");
    loop {
        attempts.extend(waiting.next().map(TcpStream::connect));
        match timeout(HEAD_START, attempts.next()).await {
            Ok(Some(Ok(stream))) => {
                // A failure here costs only speed, and a dead socket will fail on first use.
                let _ = stream.set_nodelay(true);
                return Ok(stream);
            }
            Ok(Some(Err(error))) => last_error = error,
            Ok(None) => return Err(Cause::Connect.because(format!("cannot connect to {host}: {last_error}"))),
            Err(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    #[tokio::test]
    async fn every_address_is_tried() {
        // Bound but not listening, so it refuses connections and nobody else can take its port.
        let dead = TcpSocket::new_v4().unwrap();
        dead.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let live = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (dead_address, live_address) = (dead.local_addr().unwrap(), live.local_addr().unwrap());
        let stream = connect("test", vec![dead_address, dead_address, live_address]).await.unwrap();
        assert_eq!(stream.peer_addr().unwrap(), live_address);
        assert_eq!(connect("test", vec![dead_address]).await.unwrap_err().cause, Cause::Connect);
    }
}
