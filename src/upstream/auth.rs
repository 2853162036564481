//! Answering upstream's challenges, and keeping the tokens.

use std::time::Duration;
use tokio::time::Instant;

use base64::Engine;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue};
use serde::Deserialize;
use url::Url;

use super::credentials::Login;
use super::failure::{Cause, Failure};
use crate::config::Secret;
use crate::oci::Result;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Challenge {
    Basic,
    Bearer { realm: Url, service: Option<String> },
}

impl Challenge {
    /// The best challenge of a 401 reply.
    pub(crate) fn parse(headers: &HeaderMap, base: &Url) -> Option<Self> {
        let values = headers.get_all(WWW_AUTHENTICATE).into_iter().filter_map(|value| value.to_str().ok());
        let mut basic = None;
        for challenge in values.flat_map(|value| http_auth::ChallengeParser::new(value).map_while(Result::ok))
        {
            let parameter = |name: &str| {
                let found = challenge.params.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
                found.map(|(_, value)| value.to_unescaped())
            };
            if challenge.scheme.eq_ignore_ascii_case("basic") {
                basic = Some(Self::Basic);
            } else if challenge.scheme.eq_ignore_ascii_case("bearer")
                && let Some(realm) = parameter("realm").and_then(|realm| base.join(&realm).ok())
            {
                return Some(Self::Bearer { realm, service: parameter("service") });
            }
        }
        basic
    }
}

/// The scope is built here, because a challenge's own may be a placeholder or ask for push.
fn scope(name: &str) -> Option<(&'static str, String)> {
    (!name.is_empty()).then(|| ("scope", format!("repository:{name}:pull")))
}

pub(super) fn token_url(realm: &Url, service: Option<&str>, name: &str) -> Url {
    let mut url = realm.clone();
    url.query_pairs_mut().extend_pairs(service.map(|service| ("service", service))).extend_pairs(scope(name));
    url
}

/// The headers and form that trade an identity token for an access token.
pub(super) fn refresh_request(service: Option<&str>, name: &str, token: &Secret) -> (HeaderMap, String) {
    let form = form_urlencoded::Serializer::new(String::new())
        .extend_pairs([("grant_type", "refresh_token"), ("client_id", "layby")])
        .extend_pairs(scope(name))
        .extend_pairs(service.map(|service| ("service", service)))
        .append_pair("refresh_token", token.expose())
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
        // Renewed early, so that it does not expire on its way.
        let expires = Instant::now() + life.mul_f32(0.9);
        Ok(Self { header: secret_header(format!("Bearer {}", token.ok_or_else(missing)?))?, expires })
    }

    pub(super) fn is_live(&self) -> bool {
        Instant::now() < self.expires
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(values: &[&'static str]) -> Option<Challenge> {
        let headers =
            values.iter().map(|value| (WWW_AUTHENTICATE, HeaderValue::from_static(value))).collect();
        Challenge::parse(&headers, &"https://r.example/v2/".parse().unwrap())
    }

    #[test]
    fn bearer_wins_and_quoted_commas_survive() {
        let bearer = r#"bearer scope="repository:h:5/a:pull,push",Realm="/token",service="a,b""#;
        let realm = "https://r.example/token".parse().unwrap();
        assert_eq!(
            parse(&["Basic realm=x", bearer]),
            Some(Challenge::Bearer { realm, service: Some("a,b".into()) })
        );
        assert_eq!(parse(&["Basic realm=x"]), Some(Challenge::Basic));
        assert_eq!(parse(&["Negotiate", "Bearer"]), None);
    }

    #[test]
    fn either_token_field_is_taken() {
        for body in [r#"{"token":"t"}"#, r#"{"token":"","access_token":"t","expires_in":300}"#] {
            let token = Token::parse(body.as_bytes()).unwrap();
            assert!(token.header == "Bearer t" && token.is_live());
        }
        assert!(Token::parse(b"<html>").is_err() && Token::parse(br#"{"token":"a\nb"}"#).is_err());
    }
}
