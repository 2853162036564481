//! Meeting the challenges of one URL of an upstream, and of the registries that it redirects to.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http::{HeaderValue, Method, StatusCode};
use parking_lot::Mutex;
use tokio::time::Instant;
use url::Url;

use super::auth::{Token, basic, oauth_request, token_url};
use super::challenge::{Challenge, Realm};
use super::credentials::{Credentials, Login};
use super::failure::{Cause, Failure};
use super::request::Request;
use super::response::{Response, failure_of};
use super::transport::Transport;
use crate::metrics::METRICS;
use crate::support::{LruMap, SharedLoads, spawn_task};

const TOKEN_BODY_LIMIT: usize = 256 << 10;
const TOKEN_CACHE_BYTES: u64 = 8 << 20;
/// How many registries with challenges of their own a request may be redirected through.
const OTHER_REGISTRIES: usize = 3;
/// How often at most `/v2/` is asked for a challenge.
const PING_EVERY: Duration = Duration::from_secs(60);

/// Whom a token is for: a repository, and the registry that layby was redirected to if it is not the upstream's own.
#[derive(Clone, PartialEq, Eq, Hash)]
struct TokenKey {
    name: String,
    elsewhere: Option<url::Origin>,
}

/// A client of one registry that logs in as it is asked to.
pub(super) struct Session {
    /// The label of the quota's metrics, unless the quota is a client's or one of many hosts'.
    quota_label: Option<String>,
    /// The registry's `/v2/`.
    pub(super) base: Url,
    pub(super) transport: Arc<Transport>,
    pub(super) credentials: Credentials,
    /// The last challenge, which lets a new repository get its token without drawing a 401 first.
    challenge: Mutex<Option<Challenge>>,
    pinged: tokio::sync::Mutex<Option<Instant>>,
    has_served: AtomicBool,
    tokens: LruMap<TokenKey, Token>,
    token_requests: SharedLoads<(TokenKey, Vec<String>), Result<Token, Failure>>,
}

impl Session {
    pub(super) fn new(
        quota_label: Option<String>,
        url: &Url,
        transport: Arc<Transport>,
        credentials: Credentials,
    ) -> Arc<Self> {
        let mut base = url.clone();
        base.set_path(&format!("{}v2/", url.path()));
        Arc::new(Self {
            quota_label,
            base,
            transport,
            credentials,
            challenge: Mutex::default(),
            pinged: Default::default(),
            has_served: false.into(),
            tokens: LruMap::weighed(TOKEN_CACHE_BYTES, |token| token.header.len() + 512),
            token_requests: SharedLoads::default(),
        })
    }

    /// A session at the same registry that has a client's login, and none of this one's tokens.
    pub(super) fn for_client(&self, url: &Url, login: Login) -> Arc<Self> {
        let session = Self::new(None, url, Arc::clone(&self.transport), Credentials::of_client(login));
        session.challenge.lock().clone_from(&self.challenge.lock());
        session
    }

    /// Sends a request for a repository, and again with a login if one is asked for.
    pub(super) async fn send(
        self: &Arc<Self>,
        request: &Request,
        name: &str,
        url: &Url,
    ) -> Result<Response, Failure> {
        let (home, key) = (self.base.origin(), TokenKey { name: name.into(), elsewhere: None });
        let mut challenge = self.challenge.lock().clone();
        // A remembered challenge may be out of date, so a failure to meet it is not final.
        let mut login = match &challenge {
            Some(challenge) => match self.answer(challenge, &key).await {
                Err(failure) if matches!(failure.cause, Cause::RateLimited(_) | Cause::Timeout) => {
                    return Err(failure);
                }
                answer => answer.unwrap_or_default(),
            },
            None => None,
        };
        let (was_known, mut challenged) = (challenge.is_some(), false);
        loop {
            let mut response = self.follow(request, url.clone(), &home, login.as_ref()).await?;
            let is_challenge = response.status == StatusCode::UNAUTHORIZED;
            if response.url.origin() != home {
                for _ in 0..OTHER_REGISTRIES {
                    let origin = response.url.origin();
                    if response.status == StatusCode::UNAUTHORIZED && origin != home {
                        response = Box::pin(self.answer_elsewhere(request, response)).await?;
                    }
                    if response.url.origin() == origin {
                        break;
                    }
                }
                return Ok(response);
            }
            if response.status.is_success() {
                self.has_served.store(true, Relaxed);
                return Ok(response);
            }
            // The ping may need the connection that this reply holds.
            let response = response.detached().await;
            if response.status == StatusCode::FORBIDDEN && !challenged {
                // Some registries say this of a token that has ended early, so the next request gets a new one.
                self.tokens.remove(&key);
            }
            if challenged
                || !(is_challenge || (!was_known && self.may_hide_a_challenge(request, &response).await))
            {
                return Ok(response);
            }
            let stated = Challenge::parse(&response.headers, &response.url);
            let refused = login.take();
            if refused.is_some()
                && challenge != Some(Challenge::Basic)
                && !self.wants_more(stated.as_ref(), challenge.as_ref(), &key)
            {
                // An expired token can draw a useless challenge, so start again without one.
                if self.tokens.get(&key).map(|token| token.header) == refused {
                    self.tokens.remove(&key);
                }
                continue;
            }
            challenge = match stated {
                None => Box::pin(self.ping()).await?,
                stated => stated,
            };
            let Some(challenge) = &challenge else { return Ok(response) };
            if request.method == Method::GET {
                // The registry has only now become known, and its spare connections can be made while a token is fetched.
                self.transport.top_up();
            }
            *self.challenge.lock() = Some(challenge.without_scopes());
            if was_known {
                // The login may have been rotated.
                self.credentials.forget();
            }
            login = self.answer(challenge, &key).await?;
            challenged = true;
        }
    }

    /// Whether a caller with no login can meet the challenge of this refusal. Token servers have many ways to turn down a
    /// request for no repository, so only a 401 counts.
    pub(super) async fn takes_strangers(&self, refusal: Response) -> bool {
        let challenge = Challenge::parse(&refusal.headers, &refusal.url);
        refusal.discard().await;
        match challenge.map(|challenge| challenge.without_scopes()) {
            Some(Challenge::Bearer(realm)) => {
                let token = self.fetch_token(&realm, &TokenKey { name: "".into(), elsewhere: None }).await;
                !token.is_err_and(|failure| failure.cause == Cause::Unauthorized)
            }
            other => other.is_none(),
        }
    }

    /// Some registries challenge only on `/v2/`, and tell a stranger 400, 403 or 404 everywhere else.
    async fn may_hide_a_challenge(&self, request: &Request, response: &Response) -> bool {
        let has_login = matches!(self.credentials.get().await, Ok(Some(_)));
        // A registry that has served a stranger wants no token from one.
        let may_want_token = !self.has_served.load(Relaxed);
        match response.status.as_u16() {
            // Some servers answer any range like this.
            400 if request.has_range() => false,
            400 | 403 => has_login || may_want_token,
            404 => {
                has_login
                    || (may_want_token && request.method == Method::GET && !response.has_registry_errors)
            }
            _ => false,
        }
    }

    /// The challenge of `/v2/`, which is where skopeo and dockerd take theirs from.
    async fn ping(&self) -> Result<Option<Challenge>, Failure> {
        let mut pinged = self.pinged.lock().await;
        if pinged.is_none_or(|at| at.elapsed() > PING_EVERY) {
            let home = self.base.origin();
            let response = self.follow(&Request::get(), self.base.clone(), &home, None).await?;
            // Otherwise a refusal for want of a login would pass for the registry's last word.
            if response.status.is_server_error() {
                return Err(self.refusal(&response));
            }
            *pinged = Some(Instant::now());
            if let Some(challenge) =
                Challenge::parse(&response.headers, &response.url).filter(|_| response.url.origin() == home)
            {
                *self.challenge.lock() = Some(challenge.without_scopes());
            }
            response.discard().await;
        }
        Ok(self.challenge.lock().clone())
    }

    /// Whether the known token server is merely to be asked for a further scope, as ACR's is for a tag list.
    fn wants_more(&self, stated: Option<&Challenge>, known: Option<&Challenge>, key: &TokenKey) -> bool {
        let Some(stated @ Challenge::Bearer(realm)) = stated else { return false };
        Some(&stated.without_scopes()) == known
            && self.tokens.get(key).is_some_and(|token| !token.covers(realm, &key.name))
    }

    /// Meets the challenge of another registry that a request was redirected to. That one never gets layby's login.
    async fn answer_elsewhere(
        self: &Arc<Self>,
        request: &Request,
        refusal: Response,
    ) -> Result<Response, Failure> {
        let Some(Challenge::Bearer(realm)) = Challenge::parse(&refusal.headers, &refusal.url) else {
            return Ok(refusal);
        };
        let (url, origin) = (refusal.url.clone(), refusal.url.origin());
        refusal.discard().await;
        let name = url.path().split_once("/v2/").and_then(|(_, rest)| rest.rsplitn(3, '/').nth(2));
        let key = TokenKey { name: name.unwrap_or_default().into(), elsewhere: Some(origin.clone()) };
        let mut is_kept = self.tokens.contains_key(&key);
        loop {
            let token = self.token(&realm, &key).await?;
            let response = self.follow(request, url.clone(), &origin, Some(&token)).await?;
            if response.status != StatusCode::UNAUTHORIZED || !std::mem::take(&mut is_kept) {
                return Ok(response);
            }
            self.tokens.remove(&key);
        }
    }

    /// The Authorization header that meets a challenge.
    async fn answer(
        self: &Arc<Self>,
        challenge: &Challenge,
        key: &TokenKey,
    ) -> Result<Option<HeaderValue>, Failure> {
        match challenge {
            Challenge::Bearer(realm) => self.token(realm, key).await.map(Some),
            Challenge::Basic => self.credentials.get().await?.as_ref().map_or(Ok(None), basic),
        }
    }

    /// A token that is used late in its life is renewed in the background, so that a busy repository never waits for one.
    async fn token(self: &Arc<Self>, realm: &Realm, key: &TokenKey) -> Result<HeaderValue, Failure> {
        let Some(token) = self.live_token(realm, key) else {
            return Ok(Box::pin(self.replace_token(realm, key, None)).await?.header);
        };
        if token.claim_renewal() {
            let (session, key, old) = (Arc::clone(self), key.clone(), token.header.clone());
            let realm = Realm { scopes: token.scopes, ..realm.clone() };
            // If this fails, the token expires and the next request asks again.
            spawn_task(async move { drop(session.replace_token(&realm, &key, Some(old)).await) });
        }
        Ok(token.header)
    }

    fn live_token(&self, realm: &Realm, key: &TokenKey) -> Option<Token> {
        self.tokens.get(key).filter(|token| token.is_live() && token.covers(realm, &key.name))
    }

    /// Concurrent callers share one token request.
    async fn replace_token(
        &self,
        realm: &Realm,
        key: &TokenKey,
        old: Option<HeaderValue>,
    ) -> Result<Token, Failure> {
        let fetch = async {
            // Another request may have ended since the caller looked.
            if let Some(token) =
                self.live_token(realm, key).filter(|token| Some(&token.header) != old.as_ref())
            {
                return Ok(token);
            }
            let mut token = self.fetch_token(realm, key).await?;
            token.scopes.clone_from(&realm.scopes);
            self.tokens.insert(key.clone(), token.clone());
            Ok(token)
        };
        self.token_requests.share((key.clone(), realm.scopes.clone()), fetch).await
    }

    async fn fetch_token(&self, realm: &Realm, key: &TokenKey) -> Result<Token, Failure> {
        let login = if key.elsewhere.is_none() { self.credentials.get().await? } else { None };
        if login.is_some() && self.base.scheme() == "https" && realm.url.scheme() != "https" {
            return Err(Cause::Protocol
                .because("its token server uses plain HTTP, so layby will not send it the login"));
        }
        let mut response = match &login {
            Some(login @ Login::Identity(_)) => {
                let (headers, form) = oauth_request(realm, &key.name, login);
                self.transport.send(Request::post(headers), &realm.url, form.as_bytes()).await?
            }
            _ => {
                let (url, basic) = (token_url(realm, &key.name), login.as_ref().map_or(Ok(None), basic)?);
                self.follow(&Request::get(), url, &realm.url.origin(), basic.as_ref()).await?
            }
        };
        // Some token servers take only OAuth's form, which containerd tries first.
        if let (Some(login @ Login::Password(..)), 400 | 404 | 405) = (&login, response.status.as_u16()) {
            response.discard().await;
            let (headers, form) = oauth_request(realm, &key.name, login);
            response = self.transport.send(Request::post(headers), &realm.url, form.as_bytes()).await?;
        }
        let (host, status) = (response.host().to_owned(), response.status);
        match status.as_u16() {
            200..=299 => Token::parse(&response.bytes(TOKEN_BODY_LIMIT, "a token").await?),
            401 if login.is_some() => {
                Err(Cause::Denied.because(format!("{host} refused layby's username and password")))
            }
            // Not `NotFound`, which would mean that the content was deleted.
            404 => Err(Cause::Protocol.because(format!("its token server {host} answered {status}"))),
            _ => Err(self.refusal(&response.detached().await)),
        }
    }

    pub(super) fn refusal(&self, response: &Response) -> Failure {
        self.transport.advise(&response.url, failure_of(response))
    }

    /// Follows redirects with the same headers, except that `login` goes only to `home`.
    pub(super) async fn follow(
        &self,
        request: &Request,
        url: Url,
        home: &url::Origin,
        login: Option<&HeaderValue>,
    ) -> Result<Response, Failure> {
        self.transport
            .follow(request.clone(), url, login.zip(Some(home)), |response| self.note_quota(response))
            .await
    }

    /// Exports Docker Hub's quota headers, such as `ratelimit-remaining: 76;w=21600`, as metrics.
    fn note_quota(&self, response: &Response) {
        let Some(label) = &self.quota_label else { return };
        for (header, gauge) in
            [("ratelimit-remaining", &METRICS.quota_remaining), ("ratelimit-limit", &METRICS.quota_limit)]
        {
            if let Some(count) =
                response.header(header).and_then(|value| value.split(';').next()?.trim().parse().ok())
            {
                gauge.with_label_values(&[label]).set(count);
            }
        }
    }
}
