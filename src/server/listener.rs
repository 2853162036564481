//! A listening socket, served by a pingora service.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::IntoRawFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use async_trait::async_trait;
use futures_util::future::BoxFuture;
use pingora::apps::ServerApp;
use pingora::listeners::{L4BufferSettings, ListenerConfig};
use pingora::protocols::{ALPN, Stream};
use pingora::server::{Fds, ShutdownWatch};
use pingora::services::Service as _;
use pingora::services::listening::Service;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::tls::Tls;
use super::{http1, http2};
use crate::access::Peer;
use crate::api::{Handler, Reply, Request};
use crate::config::Limits;
use crate::metrics::{Counted, METRICS};
use crate::oci::{Code, Error};

pub(super) struct Listener {
    pub(super) socket: std::net::TcpListener,
    pub(super) address: SocketAddr,
}

impl Listener {
    /// Binds `address`, or takes the matching socket from an upgrade. layby binds it because pingora panics on a busy
    /// port, and does not report which port was chosen for port 0.
    pub(super) fn bind(
        address: SocketAddr,
        flag: &str,
        inherited: &mut Vec<(String, std::net::TcpListener)>,
    ) -> anyhow::Result<Self> {
        let fits =
            |bound: SocketAddr| bound.ip() == address.ip() && [0, bound.port()].contains(&address.port());
        let handed = inherited
            .extract_if(.., |(role, socket)| role == flag && socket.local_addr().is_ok_and(fits))
            .next();
        let socket = handed
            .map_or_else(|| std::net::TcpListener::bind(address), |(_, socket)| Ok(socket))
            .with_context(|| format!("cannot listen on {address} (set another address with {flag})"))?;
        socket.set_nonblocking(true)?;
        if address.ip().is_loopback() {
            // Loopback uses Reno, because the system's default may be BBR, whose pacing costs more than the sending.
            let _ = rustix::net::sockopt::set_tcp_congestion(&socket, "reno");
        }
        Ok(Self { address: socket.local_addr()?, socket })
    }

    /// Accepts until `stopping`, and returns when the replies that were running have ended.
    pub(super) async fn serve(
        self,
        handler: Arc<dyn Handler>,
        tls: Option<Arc<Tls>>,
        limits: Limits,
        stopping: CancellationToken,
    ) {
        let (name, open) = (self.address.to_string(), TaskTracker::new());
        let mut service = Service::new(
            name.clone(),
            Connections { handler, tls, limits, open: open.clone(), stopping: stopping.clone() },
        );
        // `http1` and `wire` do their own buffering, and sendfile must not overtake buffered bytes.
        service.add_listener(ListenerConfig::tcp(&name).l4_buffer(L4BufferSettings::unbuffered()));
        let mut sockets = Fds::new();
        sockets.add(name, self.socket.into_raw_fd());

        let (shutdown, watch) = tokio::sync::watch::channel(false);
        tokio::join!(service.start_service(Some(Arc::new(sockets.into())), watch, 1), async {
            stopping.cancelled().await;
            shutdown.send_replace(true);
        });
        // The last connection to be accepted may not have registered with the tracker yet.
        tokio::time::sleep(Duration::from_millis(20)).await;
        open.close();
        open.wait().await;
    }
}

/// With more connections than this, their send queues could use up the kernel's memory for TCP.
const CROWD: usize = 128;

struct Connections {
    handler: Arc<dyn Handler>,
    tls: Option<Arc<Tls>>,
    limits: Limits,
    open: TaskTracker,
    stopping: CancellationToken,
}

#[async_trait]
impl ServerApp for Connections {
    async fn process_new(self: &Arc<Self>, stream: Stream, _: &ShutdownWatch) -> Option<Stream> {
        self.admit(stream).await;
        None
    }
}

impl Connections {
    fn admit(&self, stream: Stream) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let _open = (self.open.token(), Counted::new(&METRICS.connections));
            let most = self.limits.connections.get();
            if self.open.len() > CROWD {
                super::sendfile::limit_unsent(&stream);
            }
            if self.open.len() <= most {
                self.converse(stream, &self.handler).await;
            } else {
                let full: Arc<dyn Handler> = Arc::new(Full(most));
                let _ = timeout(REFUSAL_TIME, Box::pin(self.converse(stream, &full))).await;
            }
        })
    }

    async fn converse(&self, mut stream: Stream, handler: &Arc<dyn Handler>) -> Option<()> {
        let address = stream.get_socket_digest().and_then(|socket| socket.peer_addr()?.as_inet().copied());
        let address =
            address.map_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED), |address| address.ip().to_canonical());
        let mut peer = Peer {
            address,
            is_tls: self.tls.is_some(),
            certificate: None,
            is_on_local_admin: handler.is_local_admin(),
        };
        // Each connection gets a child token, so that connections do not contend for the parent's lock.
        let stopping = self.stopping.child_token();
        if let Some(tls) = &self.tls {
            let handshake = timeout(self.limits.header_timeout.0, Box::pin(tls.accept(stream)));
            let too_late = async {
                stopping.cancelled().await;
                tokio::time::sleep(4 * http1::LAST_CALL).await
            };
            (stream, peer.certificate) = tokio::select! {
                done = handshake => done.ok()??,
                () = too_late => return None,
            };
        }
        match stream.selected_alpn_proto() {
            Some(ALPN::H2) => Box::pin(http2::serve(stream, peer, handler, self.limits, &stopping)).await,
            _ => http1::serve(stream, &peer, &**handler, self.limits, &stopping).await,
        }
        Some(())
    }
}

/// How long a connection past the limit is kept, to be told why.
const REFUSAL_TIME: Duration = Duration::from_secs(1);

struct Full(usize);

impl Handler for Full {
    fn handle<'a>(&'a self, _: Request<'a>) -> BoxFuture<'a, Reply> {
        Box::pin(async move {
            let message = format!("layby is at its limit of {} connections", self.0);
            // Retry-After outlasts this connection, so that the retry comes on a new one.
            Error::new(Code::TooManyRequests, message).retry_after(2 * REFUSAL_TIME).into()
        })
    }
}
