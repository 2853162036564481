//! One URL of an upstream: a request with its login and its redirects, judged by its status.

use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use parking_lot::Mutex;
use url::Url;

use super::auth::{Challenge, Token};
use super::credentials::{Credentials, Login};
use super::failure::{Cause, Failure};
use super::limits::Limits;
use super::response::Response;
use super::transport::Transport;
use crate::config::{Endpoint, LoginSource, UpstreamConfig};
use crate::metrics::METRICS;
use crate::oci::{Name, Result};
use crate::support::{LruMap, SharedLoads, wall_clock};

/// How long the body of a 404 may take, and how large it may be.
const ERROR_WAIT: Duration = Duration::from_secs(1);
const ERROR_LIMIT: usize = 64 << 10;
/// How long fallbacks go first after this URL has failed.
const REST: Duration = Duration::from_secs(30);

const TOKEN_BODY_LIMIT: usize = 256 << 10;
const TOKEN_CACHE_BYTES: u64 = 8 << 20;

#[derive(Clone, Copy)]
pub(crate) enum Target<'a> {
    /// A path below `/v2/<name>/`.
    Path(&'a str),
    /// Like `Path`, for an extra connection of a download. A 429 to it does not pause other requests.
    Extra(&'a str),
    /// The next page of a listing, as upstream gave it.
    Page(&'a Url),
}

pub(crate) struct Host {
    upstream: String,
    endpoint: Endpoint,
    transport: Transport,
    credentials: Credentials,
    /// The last challenge, which lets a new repository get its token without drawing a 401 first.
    challenge: Mutex<Option<Challenge>>,
    /// Bearer tokens, by repository.
    tokens: LruMap<String, Token>,
    token_requests: SharedLoads<String, Result<Token, Failure>>,
    failed: Mutex<Option<Instant>>,
    /// When the last `Retry-After` ends. Until then, requests fail without being sent.
    throttled: Mutex<Option<Instant>>,
}

impl Host {
    pub(crate) fn new(
        config: &UpstreamConfig,
        endpoint: &Endpoint,
        login: LoginSource,
        limits: Arc<Limits>,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            upstream: config.name.clone(),
            endpoint: endpoint.clone(),
            transport: Transport::new(config, &endpoint.url, limits)?,
            credentials: Credentials::new(login, endpoint.url.authority()),
            challenge: Mutex::default(),
            tokens: LruMap::weighed(TOKEN_CACHE_BYTES, |token| token.header.len() + 512),
            token_requests: SharedLoads::default(),
            failed: Mutex::default(),
            throttled: Mutex::default(),
        })
    }

    pub(super) fn is_home(&self, url: &Url) -> bool {
        url.origin() == self.endpoint.url.origin()
    }

    pub(crate) fn is_resting(&self) -> bool {
        self.failed.lock().is_some_and(|at| at.elapsed() < REST)
    }

    pub(crate) async fn request(
        &self,
        method: &Method,
        name: &Name,
        target: Target<'_>,
        headers: HeaderMap,
    ) -> Result<Response, Failure> {
        if let Some(wait) =
            self.throttled.lock().and_then(|until| until.checked_duration_since(Instant::now()))
        {
            return Err(Cause::RateLimited(wait)
                .because(format!("it answered 429, and asked for {} s more of quiet", wait.as_secs() + 1)));
        }
        let name = [&self.endpoint.name_prefix, name.as_str()].concat();
        let url = match target {
            Target::Page(url) => url.clone(),
            Target::Path(rest) | Target::Extra(rest) => {
                let mut url = self.endpoint.url.clone();
                url.set_path(&format!("{}v2/{name}/{rest}", url.path()));
                url
            }
        };
        let failure = match self.authorised(method, &name, &url, headers).await {
            Ok(response) if response.status.is_success() => {
                *self.failed.lock() = None;
                return Ok(response);
            }
            Ok(response) => {
                let mut failure = self.refusal(&response);
                if failure.cause == Cause::NotFound && method == Method::GET {
                    failure.is_doubtful = !has_registry_errors(response).await;
                } else {
                    response.discard().await;
                }
                failure
            }
            Err(failure) => failure,
        };
        match failure.cause {
            Cause::RateLimited(_) if matches!(target, Target::Extra(_)) => {}
            Cause::RateLimited(wait) => *self.throttled.lock() = Some(Instant::now() + wait),
            Cause::Denied | Cause::Unauthorized => self.credentials.forget(),
            cause if cause.is_unreachable() || cause == Cause::ServerError => {
                *self.failed.lock() = Some(Instant::now())
            }
            _ => {}
        }
        Err(failure)
    }

    /// Does what `docker login` does, or with no login only reaches the registry.
    pub(crate) async fn check(&self) -> (&Url, Result<(), Failure>) {
        let mut url = self.endpoint.url.clone();
        url.set_path(&format!("{}v2/", url.path()));
        let steps = async {
            let has_login = self.credentials.get().await?.is_some();
            let response = if has_login {
                self.authorised(&Method::GET, "", &url, HeaderMap::new()).await?
            } else {
                self.follow(&Method::GET, url.clone(), HeaderMap::new(), &url.origin(), None).await?
            };
            match response.status.as_u16() {
                200 => Ok(()),
                401 if !has_login => Ok(()),
                401 => Err(Cause::Denied.because("it refused layby's login")),
                404 => Err(Cause::Protocol.because("it has no /v2/, so it is not a registry")),
                _ => Err(self.refusal(&response)),
            }
        };
        (&self.endpoint.url, steps.await)
    }

    /// Exports Docker Hub's quota headers, such as `ratelimit-remaining: 76;w=21600`, as metrics.
    fn note_quota(&self, response: &Response) {
        for (header, gauge) in
            [("ratelimit-remaining", &METRICS.quota_remaining), ("ratelimit-limit", &METRICS.quota_limit)]
        {
            if let Some(count) =
                response.header(header).and_then(|value| value.split(';').next()?.trim().parse().ok())
            {
                gauge.with_label_values(&[&self.upstream]).set(count);
            }
        }
    }

    async fn authorised(
        &self,
        method: &Method,
        name: &str,
        url: &Url,
        headers: HeaderMap,
    ) -> Result<Response, Failure> {
        let home = self.endpoint.url.origin();
        let mut challenge = self.challenge.lock().clone();
        // A remembered challenge may be out of date, so a failure to meet it is not final.
        let mut login = match &challenge {
            Some(challenge) => match self.answer(challenge, name).await {
                Err(failure) if matches!(failure.cause, Cause::RateLimited(_) | Cause::Timeout) => {
                    return Err(failure);
                }
                answer => answer.unwrap_or_default(),
            },
            None => None,
        };
        let (was_known, mut challenged) = (challenge.is_some(), false);
        loop {
            let response = self.follow(method, url.clone(), headers.clone(), &home, login.as_ref()).await?;
            if response.status != StatusCode::UNAUTHORIZED || challenged || response.url.origin() != home {
                return Ok(response);
            }
            let refused = login.take();
            if refused.is_some() && challenge != Some(Challenge::Basic) {
                // An expired token can draw a useless challenge, so start again without one.
                let key = name.to_owned();
                if self.tokens.get(&key).map(|token| token.header) == refused {
                    self.tokens.remove(&key);
                }
                response.discard().await;
                continue;
            }
            challenge = Challenge::parse(&response.headers, &response.url);
            let Some(challenge) = &challenge else { return Ok(response) };
            response.discard().await;
            *self.challenge.lock() = Some(challenge.clone());
            if was_known {
                // The login may have been rotated.
                self.credentials.forget();
            }
            login = self.answer(challenge, name).await?;
            challenged = true;
        }
    }

    /// The Authorization header that meets a challenge. Concurrent callers share one token request.
    async fn answer(&self, challenge: &Challenge, name: &str) -> Result<Option<HeaderValue>, Failure> {
        let (realm, service) = match challenge {
            Challenge::Bearer { realm, service } => (realm, service.as_deref()),
            Challenge::Basic => {
                return self.credentials.get().await?.as_ref().map_or(Ok(None), super::auth::basic);
            }
        };
        let key = name.to_owned();
        let live = || self.tokens.get(&key).filter(Token::is_live);
        if let Some(token) = live() {
            return Ok(Some(token.header));
        }
        let fetch = async {
            // Another request may have ended since the look above.
            if let Some(token) = live() {
                return Ok(token);
            }
            let token = self.fetch_token(realm, service, name).await?;
            self.tokens.insert(key.clone(), token.clone());
            Ok(token)
        };
        Ok(Some(Box::pin(self.token_requests.share(key.clone(), fetch)).await?.header))
    }

    async fn fetch_token(&self, realm: &Url, service: Option<&str>, name: &str) -> Result<Token, Failure> {
        let login = self.credentials.get().await?;
        if login.is_some() && self.endpoint.url.scheme() == "https" && realm.scheme() != "https" {
            return Err(Cause::Protocol
                .because("its token server uses plain HTTP, so layby will not send it the login"));
        }
        let mut response = match &login {
            Some(Login::Identity(token)) => {
                let (headers, form) = super::auth::refresh_request(service, name, token);
                self.transport.send(&Method::POST, realm, &headers, form.as_bytes()).await?
            }
            _ => {
                let basic = login.as_ref().map_or(Ok(None), super::auth::basic)?;
                let url = super::auth::token_url(realm, service, name);
                self.follow(&Method::GET, url, HeaderMap::new(), &realm.origin(), basic.as_ref()).await?
            }
        };
        let (host, status) = (response.host().to_owned(), response.status);
        match status.as_u16() {
            200 => Token::parse(&response.bytes(TOKEN_BODY_LIMIT, "a token").await?),
            401 if login.is_some() => {
                Err(Cause::Denied.because(format!("{host} refused layby's username and password")))
            }
            // Not `NotFound`, which would mean that the content was deleted.
            404 => Err(Cause::Protocol.because(format!("its token server {host} answered {status}"))),
            _ => Err(self.refusal(&response)),
        }
    }

    fn refusal(&self, response: &Response) -> Failure {
        self.transport.advise(&response.url, failure_of(response))
    }

    /// Follows redirects with the same headers, except that `login` goes only to `home`.
    async fn follow(
        &self,
        method: &Method,
        url: Url,
        headers: HeaderMap,
        home: &url::Origin,
        login: Option<&HeaderValue>,
    ) -> Result<Response, Failure> {
        self.transport
            .follow(method, url, headers, login.zip(Some(home)), |response| self.note_quota(response))
            .await
    }
}

/// Whether a reply's body is a registry's list of errors, and not what a proxy says when the registry is gone.
async fn has_registry_errors(mut response: Response) -> bool {
    let body = tokio::time::timeout(ERROR_WAIT, response.bytes(ERROR_LIMIT, "an error")).await;
    let Ok(Ok(body)) = body else { return false };
    serde_json::from_slice::<serde_json::Value>(&body).is_ok_and(|body| body["errors"][0]["code"].is_string())
}

fn failure_of(response: &Response) -> Failure {
    let answer = format!("{} answered {}", response.host(), response.status);
    // A registry's errors are JSON, so a page of text may come from a proxy in front of one that is down.
    let is_page = response.header(CONTENT_TYPE).is_some_and(|kind| kind.starts_with("text/"));
    match response.status.as_u16() {
        404 => Failure { is_doubtful: is_page, ..Cause::NotFound.because("not found") },
        401 => Cause::Unauthorized
            .because(format!("{answer}: the repository does not exist, or layby needs a login for it")),
        403 => Cause::Denied.because(answer),
        429 => Cause::RateLimited(retry_after(response.header(RETRY_AFTER))).because(answer),
        407 => Cause::Connect.because("the proxy wants a valid username and password (407)"),
        508 => Cause::Protocol.because(format!("{answer}: this upstream leads back to layby itself")),
        408 | 500.. => Cause::ServerError.because(answer),
        _ => Cause::Protocol.because(answer),
    }
}

/// Parses `Retry-After`, in seconds or as a date, and clamps it between a second and Docker Hub's six-hour window.
pub(crate) fn retry_after(header: Option<&str>) -> Duration {
    let until =
        |date| Some(httpdate::parse_http_date(date).ok()?.duration_since(wall_clock()).unwrap_or_default());
    let stated =
        header.and_then(|text| text.trim().parse().ok().map(Duration::from_secs).or_else(|| until(text)));
    stated.unwrap_or(Duration::from_secs(10)).clamp(Duration::from_secs(1), Duration::from_secs(6 * 3600))
}
