//! Upstream's own words for a refusal, made short, plain and free of secrets.

use base64::prelude::*;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use serde_json::Value;
use url::Url;

use crate::support::plain_text;

const LENGTH: usize = 240;
/// A run of this many letters and digits is taken for a key or a token.
const KEY_LENGTH: usize = 32;
const HIDDEN: &str = "[hidden]";

/// What a request has told the other side, and an error message could repeat.
pub(super) fn secrets_of(url: &Url, headers: &HeaderMap, form: &[u8]) -> Vec<String> {
    let is_secret =
        |key: &str| !matches!(key, "scope" | "service" | "grant_type" | "client_id" | "n" | "last");
    let mut secrets: Vec<String> = Vec::new();
    for (key, value) in url.query_pairs().chain(form_urlencoded::parse(form)) {
        if key == "password" || (is_secret(&key) && value.len() >= 8) {
            secrets.push(value.into());
        }
    }
    let login = headers.get(AUTHORIZATION).and_then(|login| login.to_str().ok()?.split_once(' '));
    if let Some((_, credentials)) = login {
        let decoded =
            BASE64_STANDARD.decode(credentials).ok().and_then(|bytes| String::from_utf8(bytes).ok());
        secrets.push(credentials.trim_end_matches('=').into());
        secrets.extend(decoded.and_then(|pair| Some(pair.split_once(':')?.1.into())));
    }
    secrets.retain(|secret| !secret.is_empty());
    secrets
        .into_iter()
        .flat_map(|secret| [form_urlencoded::byte_serialize(secret.as_bytes()).collect(), secret])
        .collect()
}

/// The message in a registry's or a cloud's JSON, in an object store's XML, in a page's title, or in plain text.
fn message(body: &str) -> Option<String> {
    if let Ok(json) = serde_json::from_str::<Value>(body) {
        let places = [
            "/errors/0/message",
            "/error/message",
            "/message",
            "/error_description",
            "/details",
            "/error",
            "/errors/0/code",
        ];
        let text = |place| json.pointer(place)?.as_str().filter(|text| !text.is_empty());
        let words: Vec<_> =
            places.into_iter().find_map(text).into_iter().chain(text("/errors/0/detail")).collect();
        return Some(words.join(": "));
    }
    if !body.starts_with(['<', '{']) {
        return Some(body.into());
    }
    let inside = |tag| Some(body.split_once(&format!("<{tag}>"))?.1.split_once('<')?.0.into());
    inside("Message").or_else(|| inside("title"))
}

pub(super) fn explanation(body: &[u8], secrets: &[String]) -> Option<String> {
    let message = message(str::from_utf8(body).ok()?.trim())?;
    let message = secrets.iter().fold(message, |message, secret| message.replace(secret, HIDDEN));
    let is_key = |word: &str| {
        !word.contains("sha256:")
            && word.split(|char: char| !char.is_ascii_alphanumeric()).any(|run| run.len() >= KEY_LENGTH)
    };
    let words = message.split_whitespace().take(LENGTH).map(|word| match word.split_once('?') {
        Some((address, _)) if address.contains('/') && !is_key(address) => address,
        _ if is_key(word) => HIDDEN,
        _ => word,
    });
    Some(plain_text(&words.collect::<Vec<_>>().join(" "), LENGTH)).filter(|text| !text.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::upstream::request::Request;

    #[test]
    fn the_message_is_found_in_each_form() {
        for (body, expected) in [
            (
                r#"{"errors":[{"code":"DENIED","message":"no billing","detail":"pay"}]}"#,
                Some("no billing: pay"),
            ),
            (r#"{"error":{"message":"no\n\u202ebilling"}}"#, Some(r"no \u{202e}billing")),
            ("<?xml?><Error><Message>Expired</Message><Key>k</Key></Error>", Some("Expired")),
            ("<html><title>Blocked</title><script>", Some("Blocked")),
            (" slow down\n", Some("slow down")),
            ("<p>", None),
            ("{}", None),
            (r#"{"token":"cut"#, None),
        ] {
            assert_eq!(explanation(body.as_bytes(), &[]).as_deref(), expected);
        }
        assert_eq!(explanation("word ".repeat(9999).as_bytes(), &[]).unwrap().chars().count(), LENGTH + 1);
    }

    #[test]
    fn nothing_secret_is_repeated() {
        let (url, login) = (
            "https://x/?sig=a%2Bsignature".parse().unwrap(),
            Request::get().with(AUTHORIZATION, "Basic dTpodW50ZXI=").headers,
        );
        let body = format!(
            "u:hunter dTpodW50ZXI a+signature a%2Bsignature 1234 https://y/z?k=v ey.{}",
            "J".repeat(40)
        );
        let told = explanation(body.as_bytes(), &secrets_of(&url, &login, b"password=1234")).unwrap();
        assert_eq!(told.replace(HIDDEN, "_"), "u:_ _ _ _ _ https://y/z _");
    }
}
