//! What a caller's own login for an upstream is good for.

use super::caller::Caller;
use super::client_logins::{SERVICE_PREFIX, Sealed, parts};
use super::guesses::Guess;
use crate::oci::{Digest, RepoKey};
use crate::registry::Router;
use crate::upstream::{ClientLogin, Login};

impl Caller<'_> {
    /// Whether clients' logins are taken at all, and on this connection.
    pub(crate) fn may_bring_login(&self) -> bool {
        let policy = &self.policy;
        policy.client_logins.is_some() && self.peer.keeps_secrets(&self.head.headers, &policy.trusted_proxies)
    }

    /// Keeps a login for use at an upstream, unless it is, or is meant to be, one of layby's own. Says whether it did.
    pub(super) fn keep_foreign(&mut self, login: Login) -> bool {
        let (user, secret) = parts(&login);
        let is_taken = self.may_bring_login() && !self.policy.logins.is_own(user, secret);
        self.brought = self
            .policy
            .client_logins
            .as_ref()
            .filter(|_| is_taken)
            .and_then(|all| all.identify(login))
            .map(Box::new);
        self.brought.is_some()
    }

    /// The login of this token request, sealed for the upstream that its `service` or else all of its scopes name.
    pub(super) fn sealed_login(
        &self,
        service: Option<&str>,
        repos: &[&str],
        router: &Router,
    ) -> Option<Sealed> {
        let login = self.brought.as_ref()?;
        let upstream_of =
            |repo: &&str| Some(router.resolve(repo, None).ok()?.remote()?.upstream.name().to_owned());
        let upstream = match service.and_then(|service| service.strip_prefix(SERVICE_PREFIX)) {
            Some(upstream) => upstream.into(),
            None => repos
                .iter()
                .map(upstream_of)
                .reduce(|one, other| one.filter(|one| Some(one) == other.as_ref()))??,
        };
        self.policy.client_logins.as_ref()?.seal(login, upstream)
    }

    fn sealed_for(&self, repo: &RepoKey) -> Option<&Sealed> {
        let sealed = self.grant.as_ref()?.identity.login.as_ref()?;
        (sealed.upstream == repo.upstream() && self.may_bring_login()).then_some(sealed)
    }

    /// The hash of the caller's login for this repository's upstream, and the count of its tries.
    pub(crate) fn guess<'a>(&'a self, repo: &'a RepoKey) -> Option<(&'a Digest, Guess<'a>)> {
        let login =
            self.brought.as_ref().map(|login| &login.id).or_else(|| Some(&self.sealed_for(repo)?.id))?;
        let guesses = &self.policy.client_logins.as_ref()?.guesses;
        Some((login, Guess { guesses, client: self.client(), login, repo }))
    }

    pub(crate) fn client_login(&self, repo: &RepoKey) -> Option<ClientLogin> {
        self.brought
            .as_deref()
            .cloned()
            .or_else(|| self.policy.client_logins.as_ref()?.open(self.sealed_for(repo)?))
    }
}
