//! The pool of idle connections to one upstream, and what its open replies share.

use std::time::Duration;

use parking_lot::Mutex;
use pingora::connectors::{ConnectorOptions, TransportConnector};
use pingora::protocols::Stream;
use pingora::upstreams::peer::{HttpPeer, Peer};
use prometheus::IntCounter;
use tokio::time::timeout;
use url::Url;

use super::failure::{Cause, Failure};
use crate::config::UpstreamConfig;
use crate::metrics::METRICS;
use crate::oci::Result;

const IDLE_CONNECTIONS: usize = 64;
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// The host as DNS and TLS want it: an IPv6 address has no brackets.
pub(super) fn bare_host(url: &Url) -> &str {
    url.host_str().unwrap_or_default().trim_matches(['[', ']'])
}

/// A host as pingora's pool knows it.
pub(super) fn peer_of(url: &Url) -> Result<HttpPeer, Failure> {
    let port = url.port_or_known_default().filter(|_| matches!(url.scheme(), "http" | "https"));
    let port =
        port.ok_or_else(|| Cause::Protocol.because("it pointed at a URL that is not http or https"))?;
    // The unspecified address makes pingora pool by host name, so reuse needs no DNS.
    Ok(HttpPeer::new((std::net::Ipv4Addr::UNSPECIFIED, port), url.scheme() == "https", bare_host(url).into()))
}

/// An idle connection.
pub(super) struct Idle {
    pub(super) stream: Stream,
    /// Whether it has carried a long reply at a good rate, so that its sender is past TCP's slow start.
    pub(super) is_up_to_speed: bool,
}

fn grouped(peer: &HttpPeer, is_up_to_speed: bool) -> HttpPeer {
    HttpPeer { group_key: is_up_to_speed.into(), ..peer.clone() }
}

pub(crate) struct Connections {
    connector: TransportConnector,
    /// The bytes a second of the fastest recent long reply.
    best_rate: Mutex<f64>,

    pub(crate) read_timeout: Duration,
    pub(crate) fetched: IntCounter,
}

impl Connections {
    pub(crate) fn new(config: &UpstreamConfig) -> Self {
        // The connector panics on a bad root store, so it gets an empty one. layby makes the handshakes itself.
        let options =
            ConnectorOptions { ca_file: Some("/dev/null".into()), ..ConnectorOptions::new(IDLE_CONNECTIONS) };
        Self {
            connector: TransportConnector::new(Some(options)),
            best_rate: Mutex::new(0.0),
            read_timeout: config.read_timeout.0,
            fetched: METRICS.fetched_bytes.with_label_values(&[&config.label]),
        }
    }

    /// Takes a connection from the pool. Those that are up to speed go first only to a request that `needs_speed`.
    pub(super) async fn take(&self, peer: &HttpPeer, needs_speed: bool) -> Option<Idle> {
        // pingora now and then loses the connection that it is handing over, and then answers as if it had none.
        for is_up_to_speed in [needs_speed, needs_speed, !needs_speed, !needs_speed] {
            if let Some(stream) = self.connector.reused_stream(&grouped(peer, is_up_to_speed)).await {
                return Some(Idle { stream, is_up_to_speed });
            }
        }
        None
    }

    /// Whether a long reply was nearly as fast as the best. A sender that has learnt a low rate while it shared the link
    /// takes seconds to unlearn it.
    pub(super) fn keeps_pace(&self, bytes: u64, took: Duration) -> bool {
        let (rate, mut best) = (bytes as f64 / took.as_secs_f64().max(1e-3), self.best_rate.lock());
        *best = rate.max(0.9 * *best);
        rate > *best / 3.0
    }

    pub(super) fn put(&self, peer: &HttpPeer, Idle { stream, is_up_to_speed }: Idle) {
        self.connector.release_stream(stream, grouped(peer, is_up_to_speed).reuse_hash(), Some(IDLE_TIMEOUT));
    }

    /// Waits for one step of an exchange, for at most `read_timeout`. pingora's messages can quote the bytes received,
    /// so only the kind of error is kept.
    pub(super) async fn in_time<T>(
        &self,
        step: impl Future<Output = pingora::Result<T>>,
        host: &str,
    ) -> Result<T, Failure> {
        match timeout(self.read_timeout, step).await {
            Ok(Ok(value)) => Ok(value),
            Ok(Err(error)) if error.etype == pingora::InvalidHTTPHeader => {
                Err(Cause::Protocol.because(format!("{host} did not answer in HTTP/1.1")))
            }
            Ok(Err(error)) => {
                Err(Cause::Cut.because(match error.root_cause().downcast_ref::<std::io::Error>() {
                    Some(cause) => format!("the connection to {host} broke: {cause}"),
                    None => format!("the connection to {host} broke: {}", error.etype.as_str()),
                }))
            }
            Err(_) => {
                Err(Cause::Timeout.because(format!("{host} timed out: silent for {:?}", self.read_timeout)))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    #[tokio::test]
    async fn a_connection_that_has_kept_pace_is_left_to_the_request_that_needs_it() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let config: UpstreamConfig = toml::from_str(&format!("url = 'http://{address}'")).unwrap();
        let (pool, peer) = (Connections::new(&config), HttpPeer::new(address, false, String::new()));
        let paces = [1, 4, 2].map(|seconds| pool.keeps_pace(10 << 20, Duration::from_secs(seconds)));
        assert_eq!(paces, [true, false, true]);
        for is_up_to_speed in [true, false, true] {
            let stream = TcpStream::connect(address).await.unwrap();
            let stream = Box::new(pingora::protocols::l4::stream::Stream::from(stream));
            pool.put(&peer, Idle { stream, is_up_to_speed });
        }
        for (needs_speed, expected) in [(false, false), (true, true), (false, true)] {
            assert_eq!(pool.take(&peer, needs_speed).await.unwrap().is_up_to_speed, expected);
        }
    }
}
