//! One HTTP exchange, over pingora's connection pool, TLS and HTTP/1.1 client.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::header::{AUTHORIZATION, LOCATION};
use http::{HeaderValue, Method, StatusCode};
use hyper_util::client::proxy::matcher::Matcher;
use ipnet::IpNet;
use pingora::http::RequestHeader;
use pingora::protocols::Stream;
use pingora::protocols::http::v1::client::HttpSession;
use pingora::protocols::tls::client::handshake;
use pingora::upstreams::peer::HttpPeer;
use prometheus::IntCounter;
use tokio::time::{Instant, sleep_until, timeout};
use url::Url;

use super::body::Body;
use super::connections::{Connections, Idle, bare_host, peer_of};
use super::explanation::secrets_of;
use super::failure::{Cause, Failure};
use super::limits::Limits;
use super::proxy::Proxy;
use super::request::Request;
use super::response::Response;
use super::schedule::TRICKLE;
use super::spares::Spares;
use super::spread::{Plan, Spread, SpreadHistory};
use super::tls::tls_connector;
use crate::config::UpstreamConfig;
use crate::metrics::METRICS;
use crate::oci::Result;

use crate::support::spawn_task;

const PROXIED_DNS_WAIT: Duration = Duration::from_millis(500);

const REDIRECT_LIMIT: usize = 10;
/// How often a chain of redirects may start again because ranges have spoilt it: its own, or another blob's.
const RESTART_LIMIT: usize = 2;

pub(super) struct Transport {
    connections: Arc<Connections>,
    spares: Spares,
    tls: pingora::tls::TlsConnector,
    /// The TLS connector that presents `client_cert`, and the settings that say which hosts may see it.
    certified: Option<(pingora::tls::TlsConnector, UpstreamConfig)>,
    proxies: Arc<Matcher>,
    limits: Arc<Limits>,
    /// The origin that the operator has configured. A host that a client has chosen gets no such trust.
    home: Option<url::Origin>,
    /// Whether `home` was last seen at private addresses only.
    is_private: AtomicBool,
    allowed: Vec<IpNet>,
    connect_timeout: Duration,

    requests: IntCounter,
}

impl Transport {
    pub(crate) fn new(
        config: &UpstreamConfig,
        home: Option<&Url>,
        limits: Arc<Limits>,
    ) -> anyhow::Result<Self> {
        let certified = match config.client_cert.as_ref().zip(config.client_key.as_ref()) {
            Some(identity) => Some((tls_connector(config, Some(identity))?, config.clone())),
            None => None,
        };
        Ok(Self {
            connections: Arc::new(Connections::new(config)),
            spares: Spares::default(),
            tls: tls_connector(config, None)?,
            certified,
            proxies: Arc::new(Matcher::from_env()),
            limits,
            home: home.map(Url::origin),
            is_private: AtomicBool::new(false),
            allowed: config.redirect_networks.iter().map(|network| network.0).collect(),
            connect_timeout: config.connect_timeout.0,

            requests: METRICS.upstream_requests.with_label_values(&[&config.label]),
        })
    }

    /// The transport of one more host of the same table of `hosts`. It shares the pool and the trusted roots.
    pub(super) fn sibling(&self, config: &UpstreamConfig, limits: Arc<Limits>) -> Self {
        let is_counted_apart = config.is_docker_hub();
        Self {
            connections: match is_counted_apart {
                true => Arc::new(Connections::new(config)),
                false => Arc::clone(&self.connections),
            },
            spares: Spares::default(),
            tls: self.tls.clone(),
            certified: None,
            proxies: Arc::clone(&self.proxies),
            limits,
            home: None,
            is_private: AtomicBool::new(false),
            allowed: self.allowed.clone(),
            connect_timeout: self.connect_timeout,
            requests: METRICS.upstream_requests.with_label_values(&[&config.label]),
        }
    }

    /// Follows redirects with the same headers, except that a login goes only to the origin that is given with it.
    /// `observe` sees every reply on the way.
    pub(super) async fn follow(
        &self,
        mut request: Request,
        first: Url,
        login: Option<(&HeaderValue, &url::Origin)>,
        observe: impl Fn(&Response),
    ) -> Result<Response, Failure> {
        let (mut url, mut redirects, mut restarts) = (first.clone(), 0, 0);
        while redirects <= REDIRECT_LIMIT {
            match login.filter(|(_, origin)| url.origin() == **origin) {
                Some((login, _)) => request.headers.insert(AUTHORIZATION, login.clone()),
                None => request.headers.remove(AUTHORIZATION),
            };
            let reply = if redirects > 0 && restarts < RESTART_LIMIT {
                self.ask_cdn(&request, &url).await?
            } else {
                Some(self.send(request.clone(), &url, &[]).await?)
            };
            let Some(response) = reply else {
                // The signed URL may have been good for one request only, so the registry is asked for another.
                (url, redirects, restarts, request.whole_blob) = (first.clone(), 0, restarts + 1, None);
                continue;
            };
            observe(&response);
            if !matches!(response.status.as_u16(), 301..=303 | 307 | 308) {
                return Ok(response);
            }
            let next = response.header(LOCATION).and_then(|location| url.join(location).ok());
            url = next.ok_or_else(|| Cause::Protocol.because("it redirected with no valid Location"))?;
            response.discard().await;
            redirects += 1;
        }
        Err(Cause::Protocol.because(format!("it redirected more than {REDIRECT_LIMIT} times")))
    }

    /// Sends a request that was redirected, in ranges where that pays. `None` if ranges have spoilt this try.
    async fn ask_cdn(&self, request: &Request, url: &Url) -> Result<Option<Response>, Failure> {
        let plan = if self.spares.may_spread_to(url) {
            Spread::plan(&self.connections, request, url).await
        } else {
            Plan::Whole(None)
        };
        let response = match plan {
            Plan::Whole(idle) => self.send_over(idle, request.clone(), url, &[]).await?,
            Plan::Ranges(spread) => {
                self.spares.spreads(url, SpreadHistory::note_start);
                let send = |range, idle| self.send_over(Some(idle), range, url, &[]);
                let whole = Box::pin(spread.fetch(request, send)).await;
                if whole.is_none() {
                    self.spares.spreads(url, SpreadHistory::note_failure);
                }
                return Ok(whole);
            }
        };
        // A CDN that limits concurrent requests may be refusing this one because of another blob's ranges.
        if response.status == StatusCode::TOO_MANY_REQUESTS
            && let Some(Some(end)) = self.spares.spreads(url, |history| history.running_until())
        {
            self.spares.spreads(url, SpreadHistory::note_failure);
            response.discard().await;
            sleep_until(end).await;
            return Ok(None);
        }
        if request.likely_length.is_some() && response.status.is_success() {
            self.spares.spreads(url, SpreadHistory::note_blob);
        }
        Ok(Some(response))
    }

    /// Adds a hint to a failure at a host that was not shown `client_cert`, since that may be the cause.
    pub(super) fn advise(&self, url: &Url, mut failure: Failure) -> Failure {
        let was_withheld = url.scheme() == "https"
            && self.certified.as_ref().is_some_and(|(_, config)| !config.shows_certificate_to(url));
        let may_matter = matches!(
            failure.cause,
            Cause::Tls | Cause::Cut | Cause::Protocol | Cause::Unauthorized | Cause::Denied
        );
        if was_withheld && may_matter {
            failure.reason += "; if that host needs `client_cert`, list it in `client_cert_hosts`";
        }
        failure
    }

    /// Sends a request, and returns when the reply's headers are in.
    pub(super) fn send<'a>(
        &'a self,
        request: Request,
        url: &'a Url,
        body: &'a [u8],
    ) -> BoxFuture<'a, Result<Response, Failure>> {
        self.send_over(None, request, url, body)
    }

    fn send_over<'a>(
        &'a self,
        chosen: Option<Idle>,
        request: Request,
        url: &'a Url,
        body: &'a [u8],
    ) -> BoxFuture<'a, Result<Response, Failure>> {
        Box::pin(async move {
            self.attempt(chosen, &request, url, body).await.map_err(|failure| self.advise(url, failure))
        })
    }

    async fn attempt(
        &self,
        chosen: Option<Idle>,
        request: &Request,
        url: &Url,
        body: &[u8],
    ) -> Result<Response, Failure> {
        let peer = peer_of(url)?;
        let proxy = Proxy::for_url(&self.proxies, url)?;
        let sent = request
            .head_for(url, proxy.as_ref().filter(|_| !peer.is_tls()))
            .map_err(|_| Cause::Protocol.because(format!("cannot form a request for {}", peer.sni)))?;
        let permit = self.limits.connection().await?;
        self.requests.inc();
        let (mut reused, mut is_up_to_speed, mut connecting) = (None, false, None);
        // A trickle leaves the fast connections to the layer whose turn it is.
        let needs_speed = request.likely_length.is_none_or(|length| length > TRICKLE.0);
        let idle = match chosen {
            None => self.connections.take(&peer, needs_speed).await,
            chosen => chosen,
        };
        if let Some(idle) = idle {
            let result = self.exchange(idle.stream, sent.clone(), body, &peer).await;
            // The other side may close an idle connection at any moment.
            if !matches!(result, Err(Failure { cause: Cause::Cut, .. })) {
                (reused, is_up_to_speed) = (Some(result?), idle.is_up_to_speed);
            }
        }
        let (session, head) = match reused {
            Some(answered) => answered,
            None => {
                let began = Instant::now();
                let stream = self.connect_in_time(url, &peer).await?;
                connecting = Some(began.elapsed());
                self.exchange(stream, sent, body, &peer).await?
            }
        };
        self.spares.note(url, connecting);
        let mut response = Response {
            status: head.status,
            headers: head.headers,
            url: url.clone(),
            body: Some(Body::Framed(session)),
            already_read: None,
            permit,
            is_up_to_speed,
            answered: Instant::now(),
            has_registry_errors: false,
            secrets: if head.status.as_u16() >= 400 {
                secrets_of(url, &request.headers, body)
            } else {
                Vec::new()
            },
            explanation: None,
            is_to_head: request.method == Method::HEAD,
            connections: Arc::clone(&self.connections),
        };
        response.release_if_done().await;
        Ok(response)
    }

    /// Connects in advance to the hosts that this upstream has lately needed. Only a fetch calls it, so an idle layby
    /// sends nothing, and its spare connections lapse.
    pub(super) fn top_up(self: &Arc<Self>) {
        for (url, wanted) in self.spares.due() {
            let transport = Arc::clone(self);
            spawn_task(async move { transport.add_spares(&url, wanted).await });
        }
    }

    async fn add_spares(&self, url: &Url, wanted: usize) {
        let (Ok(peer), mut idle) = (peer_of(url), Vec::new()) else { return };
        // The pool cannot be counted, but it hands over its connections without waiting.
        while idle.len() < wanted
            && let Some(connection) = self.connections.take(&peer, false).await
        {
            idle.push(connection);
        }
        let missing = idle.len()..wanted;
        idle.into_iter().for_each(|connection| self.connections.put(&peer, connection));
        let add = async |_| {
            if let Some(_permit) = self.limits.spare_connection()
                && let Ok(stream) = self.connect_in_time(url, &peer).await
            {
                self.connections.put(&peer, Idle { stream, is_up_to_speed: false });
            }
        };
        futures_util::future::join_all(missing.map(add)).await;
    }

    async fn connect_in_time(&self, url: &Url, peer: &HttpPeer) -> Result<Stream, Failure> {
        let slow = |_| {
            Cause::Timeout
                .because(format!("connecting to {} timed out after {:?}", peer.sni, self.connect_timeout))
        };
        timeout(self.connect_timeout, Box::pin(self.connect(url, peer))).await.map_err(slow)?
    }

    /// Resolves a host and, unless it is the configured one, refuses it if it lies where it should not.
    /// The caller dials these very addresses, so a second DNS answer cannot get around the check.
    async fn addresses(&self, url: &Url, port: u16) -> Result<Vec<SocketAddr>, Failure> {
        let host = bare_host(url);
        let addresses = super::dial::resolve(host, port, self.home.is_none()).await?;
        if self.home == Some(url.origin()) {
            self.is_private.store(
                addresses
                    .iter()
                    .all(|address| super::guard::reach(address.ip()) != super::guard::Reach::Public),
                Relaxed,
            );
        } else if let Some(refused) = addresses
            .iter()
            .find(|to| !super::guard::permits(to.ip(), self.is_private.load(Relaxed), &self.allowed))
        {
            let advice = "which is link-local or private; list it in `redirect_networks` to allow that";
            return Err(match self.home {
                Some(_) => {
                    Cause::Protocol.because(format!("it pointed at {host} ({}), {advice}", refused.ip()))
                }
                // The address is left out, or any client could look up the names of layby's network.
                None => Cause::Connect.because(format!("{host} has an address {advice}")),
            });
        }
        Ok(addresses)
    }

    async fn connect(&self, url: &Url, peer: &HttpPeer) -> Result<Stream, Failure> {
        let (host, port) = (&peer.sni, url.port_or_known_default().unwrap_or_default());
        let tcp = match Proxy::for_url(&self.proxies, url)? {
            None => super::dial::connect(host, self.addresses(url, port).await?).await?,
            // Behind a proxy, outside names often do not resolve, and are then the proxy's to judge.
            Some(proxy) => match timeout(PROXIED_DNS_WAIT, self.addresses(url, port)).await {
                Ok(Err(refusal)) if refusal.cause != Cause::Dns => return Err(refusal),
                _ => proxy.connect(url).await?,
            },
        };
        let plain = pingora::protocols::l4::stream::Stream::from(tcp);
        if !peer.is_tls() {
            return Ok(Box::new(plain));
        }
        let tls = match &self.certified {
            Some((certified, config)) if config.shows_certificate_to(url) => certified,
            _ => &self.tls,
        };
        match handshake(tls, host, plain).await {
            Ok(secure) => Ok(Box::new(secure)),
            Err(error) => {
                Err(Cause::Tls.because(format!("TLS with {host} failed: {}", error.to_string().trim())))
            }
        }
    }

    async fn exchange(
        &self,
        stream: Stream,
        request: RequestHeader,
        body: &[u8],
        peer: &HttpPeer,
    ) -> Result<(HttpSession, http::response::Parts), Failure> {
        let (mut session, began) = (HttpSession::new(stream), Instant::now());
        let head = async {
            session.write_request_header(Box::new(request)).await?;
            if !body.is_empty() {
                session.write_body(body).await?;
                session.finish_body().await?;
            }
            loop {
                let head = session.read_resp_header_parts().await?;
                if !head.status.is_informational() || head.status == StatusCode::SWITCHING_PROTOCOLS {
                    return Ok(http::response::Parts::from(*head));
                }
            }
        };
        let head = self.connections.in_time(head, &peer.sni).await?;
        self.limits.schedule.note_round_trip(began.elapsed());
        Ok((session, head))
    }
}
