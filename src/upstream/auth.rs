//! What is sent to a token server, and what comes back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::time::Instant;

use base64::Engine;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue};
use serde::Deserialize;
use url::Url;

use super::challenge::Realm;
use super::credentials::Login;
use super::failure::{Cause, Failure};

use crate::oci::Result;

/// The realm's scopes, and the right to pull `name` unless that is empty.
fn scopes(realm: &Realm, name: &str) -> Vec<String> {
    let pull = (!name.is_empty()).then(|| format!("repository:{name}:pull"));
    let others = realm.scopes.iter().filter(|scope| Some(*scope) != pull.as_ref()).cloned();
    pull.clone().into_iter().chain(others).collect()
}

pub(super) fn token_url(realm: &Realm, name: &str) -> Url {
    let mut url = realm.url.clone();
    url.query_pairs_mut()
        .extend_pairs(realm.service.iter().map(|service| ("service", service)))
        .extend_pairs(scopes(realm, name).iter().map(|scope| ("scope", scope)));
    url
}

/// The headers and form that trade a login for an access token.
pub(super) fn oauth_request(realm: &Realm, name: &str, login: &Login) -> (HeaderMap, String) {
    let grant = match login {
        Login::Identity(token) => vec![("grant_type", "refresh_token"), ("refresh_token", token.expose())],
        Login::Password(user, password) => {
            vec![("grant_type", "password"), ("username", user), ("password", password.expose())]
        }
    };
    let scope = Some(scopes(realm, name).join(" ")).filter(|scope| !scope.is_empty());
    let form = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(grant)
        .append_pair("client_id", "layby")
        .extend_pairs(scope.map(|scope| ("scope", scope)))
        .extend_pairs(realm.service.iter().map(|service| ("service", service)))
        .finish();
    let content_type = HeaderValue::from_static("application/x-www-form-urlencoded");
    (HeaderMap::from_iter([(CONTENT_TYPE, content_type), (CONTENT_LENGTH, form.len().into())]), form)
}

pub(super) fn secret_header(text: String) -> Result<HeaderValue, Failure> {
    let mut value =
        HeaderValue::try_from(text).map_err(|_| Cause::Protocol.because("its token is not plain text"))?;
    value.set_sensitive(true);
    Ok(value)
}

pub(crate) fn basic(login: &Login) -> Result<Option<HeaderValue>, Failure> {
    let Login::Password(username, password) = login else { return Ok(None) };
    let encoded =
        base64::engine::general_purpose::STANDARD.encode(format!("{username}:{}", password.expose()));
    secret_header(format!("Basic {encoded}")).map(Some)
}

#[derive(Clone)]
pub(crate) struct Token {
    pub(crate) header: HeaderValue,
    expires: Instant,
    renewal_due: Instant,
    is_being_renewed: Arc<AtomicBool>,
    /// The scopes that it was asked for, beside the right to pull its repository.
    pub(super) scopes: Vec<String>,
}

impl Token {
    pub(crate) fn parse(body: &[u8]) -> Result<Self, Failure> {
        #[derive(Deserialize)]
        struct Reply {
            token: Option<String>,
            access_token: Option<String>,
            #[serde(default)]
            expires_in: serde_json::Value,
        }
        let missing = || Cause::Protocol.because("its token server sent no token");
        let reply: Reply = serde_json::from_slice(body).map_err(|_| missing())?;
        let token = [reply.token, reply.access_token].into_iter().flatten().find(|token| !token.is_empty());
        let life = Duration::from_secs(reply.expires_in.as_u64().unwrap_or(60).min(86_400));
        // It counts as expired early, so that it does not expire on its way.
        let expires = Instant::now() + life.mul_f32(0.9);
        Ok(Self {
            header: secret_header(format!("Bearer {}", token.ok_or_else(missing)?))?,
            expires,
            renewal_due: Instant::now() + life / 2,
            is_being_renewed: Arc::default(),
            scopes: Vec::new(),
        })
    }

    /// Whether it was asked for all that a challenge wants for this repository.
    pub(super) fn covers(&self, realm: &Realm, name: &str) -> bool {
        realm
            .scopes
            .iter()
            .all(|scope| self.scopes.contains(scope) || *scope == format!("repository:{name}:pull"))
    }

    /// Says yes once, in the second half of its life.
    pub(super) fn claim_renewal(&self) -> bool {
        Instant::now() >= self.renewal_due && !self.is_being_renewed.swap(true, Relaxed)
    }

    pub(super) fn is_live(&self) -> bool {
        Instant::now() < self.expires
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn either_token_field_is_taken() {
        for body in [r#"{"token":"t"}"#, r#"{"token":"","access_token":"t","expires_in":300}"#] {
            let token = Token::parse(body.as_bytes()).unwrap();
            assert!(token.header == "Bearer t" && token.is_live());
        }
        assert!(Token::parse(b"<html>").is_err() && Token::parse(br#"{"token":"a\nb"}"#).is_err());
    }
}
