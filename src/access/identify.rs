//! From a request's credentials to its caller.

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::request::Parts;

use super::caller::Caller;
use super::logins;
use super::peer::Peer;
use super::policy::Policy;
use crate::config::Secret;
use crate::oci::Result;
use crate::upstream::Login;

impl Policy {
    /// Works out who sent a request. Credentials are ignored unless layby or an upstream takes logins, and a client certificate
    /// counts only if the request has no token or password.
    pub(crate) async fn identify<'a>(self: Arc<Self>, peer: &'a Peer, head: &'a Parts) -> Caller<'a> {
        let caller = Caller { policy: self, peer, head, grant: None, refusal: None, brought: None };
        if caller.policy.has_logins
            || (caller.policy.client_logins.is_some() && head.headers.contains_key(AUTHORIZATION))
        {
            Box::pin(Self::log_in(caller)).await
        } else {
            caller
        }
    }

    async fn log_in(mut caller: Caller<'_>) -> Caller<'_> {
        let Caller { peer, head, .. } = caller;
        let header =
            head.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let checked = match header.split_once(' ') {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => {
                Some(caller.policy.logins.token(token.trim()).await)
            }
            _ => match logins::basic(header) {
                Some((user, password))
                    if caller.keep_foreign(Login::Password(user.clone(), Secret::new(&*password))) =>
                {
                    Some(Err(logins::unauthorized(logins::WRONG)))
                }
                Some((user, password)) => {
                    Some(caller.policy.logins.password(&user, &password, || caller.client()).await)
                }
                None => None,
            },
        };
        let certified = || Some(caller.policy.logins.certified(peer.certificate.as_ref()?));
        match checked.transpose() {
            Ok(grant) => caller.grant = grant.or_else(certified),
            Err(refusal) => caller.refusal = Some(refusal),
        }
        caller
    }
}

impl Caller<'_> {
    /// A bad token is refused outright, so that its holder fetches a new one.
    pub(crate) fn check_token(&self) -> Result<()> {
        let is_token = |value: &http::HeaderValue| {
            value.as_bytes().get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"bearer"))
        };
        self.refusal
            .clone()
            .filter(|_| self.head.headers.get(AUTHORIZATION).is_some_and(is_token))
            .map_or(Ok(()), Err)
    }
}
