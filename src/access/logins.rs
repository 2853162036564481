//! From an Authorization header to a grant. Slow checks run off the event loop, and once.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use base64::prelude::*;
use jsonwebtoken::get_current_timestamp as now;

use tokio::sync::{Semaphore, SemaphorePermit};

use super::accounts::Accounts;
use super::grant::{Grant, Identity};
use super::htpasswd::{Htpasswd, stamp};
use super::oidc::Issuer;
use super::peer::Certificate;
use super::tokens::{Outside, Refusal, Signer, UNSIGNED};
use crate::config::{Config, pem};
use crate::metrics::METRICS;
use crate::oci::{Algorithm, Code, Digest, Error, Result};
use crate::support::{LruMap, SharedLoads, run_blocking};

const CHECKED_BYTES: u64 = 32 << 20;
const FAILURE_WINDOW: Duration = Duration::from_secs(60);
const ENDED: Refusal = "the user, password or issuer of this token has changed";
pub(super) const WRONG: Refusal = "the username or password is wrong";

/// The prefix of V1 sign-up accounts in rules, so that nobody can sign up as a user that a rule lists.
pub(super) const ACCOUNT_PREFIX: &str = "account:";

/// How much the clocks of replicas may differ.
const CLOCK_SKEW: Duration = Duration::from_secs(300);
const CERTIFICATE_PREFIX: &str = "cert:";
/// The default cap on the refresh token of an OIDC login: a little longer than the usual CI services let a job run.
const OIDC_REFRESH_LIFE: Duration = Duration::from_secs(12 * 3600);

pub(super) struct Logins {
    users: Htpasswd,
    pub(super) accounts: Accounts,
    issuers: Vec<Issuer>,
    pub(super) outside: Option<Arc<Outside>>,
    pub(super) signer: Signer,
    /// Signs refresh tokens, with a separate key so that one is never taken for an access token.
    pub(super) refresh_signer: Signer,
    refresh_life: Duration,
    /// A fingerprint of the certificates in `tls_client_ca`.
    authorities: Option<String>,
    /// Accepted credentials, keyed by their digest so that no password stays in memory.
    checked: LruMap<Digest, Arc<Grant>>,
    checks: SharedLoads<Digest, Result<Arc<Grant>>>,
    failures: LruMap<IpAddr, Arc<AtomicU32>>,
    failure_limit: u32,
    /// Limits concurrent bcrypt runs, to leave a core for downloads however many passwords are being tried.
    hashing: Semaphore,
}

pub(super) fn unauthorized(refusal: Refusal) -> Error {
    Error::new(Code::Unauthorized, refusal)
}

/// The username and password of a Basic header.
pub(super) fn basic(header: &str) -> Option<(String, String)> {
    let (_, encoded) = header.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
    let pair = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
    pair.split_once(':').map(|(user, password)| (user.into(), password.into()))
}

impl Logins {
    pub(super) fn new(config: &Config, signing_key: &[u8], accounts: Accounts) -> anyhow::Result<Self> {
        let is_confusable =
            config.oidc.iter().any(|issuer| ACCOUNT_PREFIX.strip_suffix(':') == Some(&issuer.name));
        anyhow::ensure!(
            !(config.v1_signups && is_confusable),
            "with `v1_signups` no issuer may be named `account`, or anyone could sign up as its users"
        );
        let claims = || config.rule.iter().flat_map(|rule| rule.claims.keys().cloned()).collect();
        let authorities = config.tls_client_ca.as_deref().map(pem::certificates).transpose()?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let weigh =
            |grant: &Arc<Grant>| serde_json::to_vec(&**grant).map_or(usize::MAX, |json| 512 + 4 * json.len());
        Ok(Self {
            users: config.htpasswd.as_deref().map(Htpasswd::load).transpose()?.unwrap_or_default(),
            accounts,
            issuers: config
                .oidc
                .iter()
                .map(|issuer| Issuer::new(issuer, claims()))
                .collect::<Result<_, _>>()?,
            outside: config.token_server.as_ref().map(Outside::new).transpose()?.map(Arc::new),
            signer: Signer::new(signing_key)?,
            refresh_signer: Signer::new(
                Digest::of(Algorithm::Sha256, &[b"refresh", signing_key].concat()).as_bytes(),
            )?,
            refresh_life: config.refresh_token_ttl.0,
            authorities: authorities
                .map(|all| stamp(all.iter().flat_map(|authority| authority.to_vec()).collect::<Vec<_>>())),
            checked: LruMap::weighed(CHECKED_BYTES, weigh),
            checks: SharedLoads::default(),
            failures: LruMap::expiring(100_000, FAILURE_WINDOW),
            failure_limit: config.limits.failed_logins,
            hashing: Semaphore::new((cores - 1).max(1)),
        })
    }

    /// Checks credentials through the cache, with a single flight on a miss. `check` is a closure so that a hit
    /// does not pay for its large future.
    async fn once<F: Future<Output = Result<Grant>>>(
        &self,
        credentials: &[&str],
        check: impl FnOnce() -> F,
    ) -> Result<Arc<Grant>> {
        let mut hasher = crate::oci::Hasher::new(Algorithm::Sha256);
        for part in credentials {
            hasher.update(&part.len().to_le_bytes());
            hasher.update(part.as_bytes());
        }
        let key = hasher.finish();
        let is_valid = |grant: &Arc<Grant>| {
            now() < grant.exp && (!grant.identity.is_self_made || self.is_current(&grant.identity))
        };
        if let Some(grant) = self.checked.get(&key).filter(is_valid) {
            return Ok(grant);
        }
        let check = async {
            let grant = Arc::new(check().await?);
            self.checked.insert(key.clone(), Arc::clone(&grant));
            Ok(grant)
        };
        Box::pin(self.checks.share(key.clone(), check)).await
    }

    pub(super) async fn token(&self, token: &str) -> Result<Arc<Grant>> {
        self.once(&[token], async || {
            if let Some(outside) = self.outside.clone() {
                let token = token.to_owned();
                return run_blocking(move || outside.verify(&token))
                    .await
                    .unwrap_or(Err(UNSIGNED))
                    .map_err(unauthorized);
            }
            let grant = self.signer.verify(token).map_err(unauthorized)?;
            if !self.is_current(&grant.identity) {
                return Err(unauthorized(ENDED));
            }
            Ok(grant)
        })
        .await
    }

    /// The login that a refresh token stands for.
    pub(super) fn refresh(&self, token: &str) -> Result<Arc<Grant>> {
        match self.refresh_signer.verify(token) {
            Ok(grant) if !self.is_current(&grant.identity) => Err(unauthorized(ENDED)),
            Ok(grant) if self.is_within_refresh_life(&grant) => Ok(Arc::new(grant)),
            Err(UNSIGNED) => Err(unauthorized(UNSIGNED).with_status(http::StatusCode::BAD_REQUEST)),
            _ => Err(unauthorized("the login has expired, after its `refresh_token_ttl`; log in again")),
        }
    }

    /// Whether a refresh token could have been issued under today's settings, which may have shortened its life.
    fn is_within_refresh_life(&self, grant: &Grant) -> bool {
        let life = self.refresh_life(&grant.identity);
        !life.is_zero() && grant.exp <= now() + (life + CLOCK_SKEW).as_secs()
    }

    /// How long a refresh token for this login lasts. Zero if it gets none.
    pub(super) fn refresh_life(&self, identity: &Identity) -> Duration {
        match self.issuer_of(identity) {
            Some(issuer) => issuer
                .config
                .refresh_token_ttl
                .map_or(self.refresh_life.min(OIDC_REFRESH_LIFE), |life| life.0),
            None if identity.stamp.is_some() => self.refresh_life,
            // A client certificate comes with every request, so it needs no refresh token.
            None => Duration::ZERO,
        }
    }

    pub(super) fn certified(&self, certificate: &Certificate) -> Arc<Grant> {
        let user = Some([CERTIFICATE_PREFIX, &certificate.common_name].concat());
        let identity = Identity { user, source: self.authorities.clone(), ..Identity::default() };
        Arc::new(Grant { identity, access: None, exp: certificate.expires })
    }

    pub(super) async fn password(
        &self,
        user: &str,
        password: &str,
        client: impl Fn() -> IpAddr,
    ) -> Result<Arc<Grant>> {
        self.once(&[user, password], async || {
            let stated = jsonwebtoken::dangerous::insecure_decode_claims::<serde_json::Value>(password)
                .unwrap_or_default();
            let mut refusal = None;
            for issuer in self.issuers.iter().filter(|issuer| stated["iss"] == issuer.config.issuer) {
                match issuer.verify(password.into()).await {
                    Ok(grant) => return Ok(grant),
                    Err(cause) => refusal = Some(cause),
                }
            }
            match (refusal, self.known(user)) {
                (None, Some((identity, hash))) => {
                    self.bcrypt(identity, password.into(), hash, client()).await
                }
                // This is not counted as a failed login, since dockerd sends its Docker Hub login with every pull.
                (refusal, _) => Err(unauthorized(refusal.unwrap_or(WRONG))),
            }
        })
        .await
    }

    /// Who has this username, with their password's hash. The operator's file wins.
    fn known(&self, name: &str) -> Option<(Identity, String)> {
        let (user, hash, is_self_made) = match self.users.hash(name) {
            Some(hash) => (name.into(), hash.into(), false),
            None => ([ACCOUNT_PREFIX, name].concat(), self.accounts.hash(name)?, true),
        };
        Some((
            Identity { user: Some(user), stamp: Some(stamp(&hash)), is_self_made, ..Identity::default() },
            hash,
        ))
    }

    /// Whether a login names one of layby's users, or has as its secret a token that opens layby. It may still be wrong.
    pub(super) fn is_own(&self, user: Option<&str>, secret: &str) -> bool {
        let is_own_token = || {
            let stated = jsonwebtoken::dangerous::insecure_decode_claims::<serde_json::Value>(secret)
                .unwrap_or_default();
            self.issuers.iter().any(|issuer| stated["iss"] == issuer.config.issuer)
                || [&self.signer, &self.refresh_signer]
                    .iter()
                    .any(|own| !matches!(own.verify(secret), Err(UNSIGNED)))
        };
        user.is_some_and(|user| self.is_known(user)) || (secret.starts_with("ey") && is_own_token())
    }

    pub(super) fn is_known(&self, name: &str) -> bool {
        self.known(name).is_some()
    }

    fn issuer_of(&self, identity: &Identity) -> Option<&Issuer> {
        self.issuers.iter().find(|issuer| identity.source.as_ref() == Some(&issuer.stamp))
    }

    /// Whether the password, issuer or authority that a token rests on is still in force.
    fn is_current(&self, identity: &Identity) -> bool {
        let Some(user) = identity.user.as_deref() else { return true };
        if identity.stamp.is_some() {
            let name = user.trim_start_matches(ACCOUNT_PREFIX);
            return self.known(name).is_some_and(|(now, _)| now.stamp == identity.stamp);
        }
        identity.source.is_some()
            && (identity.source == self.authorities || self.issuer_of(identity).is_some())
    }

    /// Waits for a permit to run bcrypt, unless the client is rate limited. Also returns the client's failure counter.
    async fn turn(&self, client: IpAddr) -> Result<(Option<SemaphorePermit<'_>>, Arc<AtomicU32>)> {
        let failures = self.failures.get_or_insert_with(&client, Arc::default);
        let within_limit = || {
            let message = format!(
                "{client} has had {} failed logins or account changes within a minute",
                self.failure_limit
            );
            (failures.load(Relaxed) < self.failure_limit)
                .then_some(())
                .ok_or(Error::new(Code::TooManyRequests, message).retry_after(FAILURE_WINDOW))
        };
        within_limit()?;
        let turn = self.hashing.acquire().await.ok();
        // The limit is checked again after the wait, or guesses sent all at once would all be tried.
        within_limit()?;
        Ok((turn, failures))
    }

    /// Waits for a permit to hash a new password, and counts that toward the client's limit like a failed login.
    pub(super) async fn count_attempt(&self, client: IpAddr) -> Result<Option<SemaphorePermit<'_>>> {
        let (turn, failures) = self.turn(client).await?;
        failures.fetch_add(1, Relaxed);
        Ok(turn)
    }

    async fn bcrypt(
        &self,
        identity: Identity,
        password: String,
        hash: String,
        client: IpAddr,
    ) -> Result<Grant> {
        let (_turn, failures) = self.turn(client).await?;
        if !matches!(run_blocking(move || bcrypt::verify(password, &hash)).await, Ok(Ok(true))) {
            failures.fetch_add(1, Relaxed);
            METRICS.failed_logins.inc();
            return Err(unauthorized(WRONG));
        }
        Ok(Grant { identity, access: None, exp: u64::MAX })
    }
}
