//! The tokens that layby issues. A token names its holder and the scopes asked for. The rules are applied when it is
//! used, so that they see the resolved name and a reload takes effect at once.

use std::sync::Arc;
use std::time::Duration;

use jsonwebtoken::get_current_timestamp as now;

use super::caller::Caller;
use super::client_logins::Sealed;
use super::grant::{Grant, Identity, Scope};
use super::logins::{WRONG, unauthorized};
use super::tokens::Signer;
use crate::config::Secret;
use crate::oci::{Code, Error, Result};
use crate::registry::Router;
use crate::upstream::Login;

fn sign(signer: &Signer, grant: &Grant) -> Result<String> {
    signer.sign(grant).map_err(|cause| Error::new(Code::Unknown, cause))
}

impl Caller<'_> {
    /// Takes the login of an OAuth form in place of the header's.
    pub(crate) async fn log_in(&mut self, user: &str, password: &str) {
        let checked = match self.keep_foreign(Login::Password(user.into(), Secret::new(password))) {
            true => Err(unauthorized(WRONG)),
            false => self.policy.logins.password(user, password, || self.client()).await,
        };
        self.replace_login(checked);
    }

    /// Takes the login of a refresh token in place of the Authorization header's.
    pub(crate) fn resume_login(&mut self, refresh_token: &str) {
        self.keep_foreign(Login::Identity(Secret::new(refresh_token)));
        self.replace_login(self.policy.logins.refresh(refresh_token));
    }

    fn replace_login(&mut self, checked: Result<Arc<Grant>>) {
        (self.refusal, self.grant) = (checked.as_ref().err().cloned(), checked.ok());
    }

    /// The caller's login, unless it came as an access token, which must not be exchanged for a newer token.
    pub(super) fn direct_login(&self) -> Option<&Grant> {
        self.grant.as_deref().filter(|grant| grant.access.is_none())
    }

    /// An access token, and how long it lasts.
    pub(crate) fn issue_token(
        &self,
        scopes: &[String],
        service: Option<&str>,
        router: &Router,
    ) -> Result<(String, Duration)> {
        let scopes: Vec<_> =
            scopes.iter().flat_map(|list| list.split(' ')).filter_map(Scope::parse).collect();
        let repos: Vec<_> = scopes.iter().filter_map(Scope::repository).collect();
        let (login, life) = (self.sealed_login(service, &repos, router), self.policy.token_ttl);
        Ok((self.token_until(scopes, login, now() + life.as_secs())?, life))
    }

    /// Signs an access token for `scopes` that expires at `exp`, in seconds since 1970.
    pub(super) fn token_until(&self, scopes: Vec<Scope>, login: Option<Sealed>, exp: u64) -> Result<String> {
        let policy = &self.policy;
        if !policy.signs_tokens() {
            return Err(Error::new(Code::Unsupported, "this layby issues no tokens")
                .with_status(http::StatusCode::NOT_FOUND));
        }
        // dockerd offers a mirror its Docker Hub login, and would go to Docker Hub if that were refused.
        // `docker login` with an upstream's login names no scope, so nothing can be checked yet.
        let is_mirror_pull = policy.serves_strangers()
            && (!scopes.is_empty() || self.brought.is_some())
            && scopes.iter().all(Scope::is_pull_only);
        if let Some(refusal) = self.refusal.clone().filter(|_| policy.has_logins && !is_mirror_pull) {
            return Err(refusal);
        }
        let identity =
            self.direct_login().map_or(Identity { login, ..Identity::default() }, |own| own.identity.clone());
        sign(&policy.logins.signer, &Grant { identity, access: Some(scopes), exp })
    }

    /// A refresh token, which a client keeps in place of its password. An OIDC password lasts only minutes.
    pub(crate) fn issue_refresh_token(&self) -> Result<Option<String>> {
        let Some(Grant { identity, .. }) = self.direct_login() else { return Ok(None) };
        let (logins, life) = (&self.policy.logins, self.policy.logins.refresh_life(identity));
        let grant = Grant { identity: identity.clone(), access: None, exp: now() + life.as_secs() };
        (!life.is_zero()).then(|| sign(&logins.refresh_signer, &grant)).transpose()
    }
}
