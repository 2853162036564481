//! OIDC tokens given as passwords, so that CI jobs and service accounts need no stored secret.

use std::collections::BTreeSet;
use std::time::Duration;
use tokio::time::Instant;

use anyhow::{Context, ensure};
use jsonwebtoken::DecodingKey;
use serde_json::Value;
use url::Url;

use super::grant::{Grant, Identity};
use super::tokens::{self, Refusal, UNSIGNED};
use crate::config::{Oidc, text};
use crate::oci::Result;
use crate::support::run_blocking;
use crate::upstream::Fetcher;

const KEYS_LIFE: Duration = Duration::from_secs(600);
/// The least time between two fetches, so that made-up key ids cannot drive requests at the issuer.
const FETCH_PAUSE: Duration = Duration::from_secs(2);

type Key = (Option<String>, DecodingKey);

pub(super) struct Issuer {
    pub(super) config: Oidc,
    /// A fingerprint of the settings that say who may log in, so that changing them revokes earlier tokens.
    pub(super) stamp: String,
    /// The claims that rules ask about, which are all that an identity keeps.
    kept_claims: BTreeSet<String>,
    fetcher: Fetcher,
    keys: parking_lot::Mutex<Vec<Key>>,
    fetched: tokio::sync::Mutex<Option<Instant>>,
}

/// A claim's values. `a/b` reaches into a nested claim, such as `kubernetes.io/namespace`.
fn values(claims: &Value, name: &str) -> Vec<String> {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    match claims.get(name).or_else(|| claims.pointer(&format!("/{name}"))) {
        None | Some(Value::Null) => Vec::new(),
        Some(Value::Array(items)) => items.iter().map(text).collect(),
        Some(value) => vec![text(value)],
    }
}

impl Issuer {
    pub(super) fn new(config: &Oidc, kept_claims: BTreeSet<String>) -> anyhow::Result<Self> {
        let claims: Vec<_> = config.claims.iter().map(|(claim, wanted)| (claim, wanted.texts())).collect();
        let basis =
            serde_json::json!([config.name, config.issuer, config.audience, claims, config.groups_claim]);
        let fetcher = Fetcher::new(config).with_context(|| format!("oidc {}", config.name))?;
        Ok(Self {
            config: config.clone(),
            stamp: super::htpasswd::stamp(basis.to_string()),
            kept_claims,
            fetcher,
            keys: Default::default(),
            fetched: Default::default(),
        })
    }

    async fn fetch_keys(&self) -> anyhow::Result<Vec<Key>> {
        let set: Value = if let Some(path) = self.config.jwks_file.clone() {
            serde_json::from_str(&run_blocking(move || text::read(&path)).await??)?
        } else if let Some(url) = &self.config.jwks_url {
            self.fetcher.json(url.parse()?).await?
        } else {
            let discovery: Url =
                format!("{}/.well-known/openid-configuration", self.config.issuer.trim_end_matches('/'))
                    .parse()?;
            let document = self.fetcher.json(discovery).await?;
            self.fetcher
                .json(
                    document["jwks_uri"]
                        .as_str()
                        .context("its discovery document has no jwks_uri")?
                        .parse()?,
                )
                .await?
        };
        // One key of an unknown type must not spoil the others.
        let usable = |key: &Value| {
            Some((
                key["kid"].as_str().map(String::from),
                DecodingKey::from_jwk(&serde_json::from_value(key.clone()).ok()?).ok()?,
            ))
        };
        let keys: Vec<Key> = set["keys"].as_array().into_iter().flatten().filter_map(usable).collect();
        ensure!(!keys.is_empty(), "it lists no usable key");
        Ok(keys)
    }

    /// The keys that a token with this id may be signed by. Old ones stay in use while the issuer is down.
    async fn keys_for(&self, id: Option<&str>) -> Vec<DecodingKey> {
        let known = || -> Vec<_> {
            self.keys
                .lock()
                .iter()
                .filter(|key| id.is_none() || key.0.is_none() || key.0.as_deref() == id)
                .map(|key| key.1.clone())
                .collect()
        };
        let mut fetched = match self.fetched.try_lock() {
            Ok(fetched) => fetched,
            Err(_) if !known().is_empty() => return known(),
            Err(_) => self.fetched.lock().await,
        };
        if fetched.is_none_or(|at| at.elapsed() > if known().is_empty() { FETCH_PAUSE } else { KEYS_LIFE }) {
            match self.fetch_keys().await {
                Ok(keys) => *self.keys.lock() = keys,
                Err(error) => {
                    tracing::warn!(issuer = self.config.name, "cannot get the issuer's keys: {error:#}")
                }
            }
            *fetched = Some(Instant::now());
        }
        known()
    }

    pub(super) async fn verify(&self, token: String) -> Result<Grant, Refusal> {
        let keys =
            self.keys_for(jsonwebtoken::decode_header(&token).map_err(|_| UNSIGNED)?.kid.as_deref()).await;
        if self.keys.lock().is_empty() {
            return Err("layby cannot get the keys of the token's issuer; its log says why");
        }
        let Oidc { name, issuer, audience, claims: required, groups_claim, .. } = &self.config;
        let (issuer, audience) = (issuer.clone(), audience.clone());
        let verified = run_blocking(move || tokens::verify::<Value>(&token, keys, &issuer, &audience));
        let claims = verified.await.map_err(|_| UNSIGNED)??;
        if !required
            .iter()
            .all(|(claim, wanted)| values(&claims, claim).iter().any(|value| wanted.matches(value)))
        {
            return Err("the token's claims are not those that layby requires of its issuer");
        }
        let own = |value: &str| format!("{name}:{value}");
        let identity = Identity {
            user: Some(own(claims["sub"].as_str().ok_or("the token has no subject")?)),
            groups: values(&claims, groups_claim.as_deref().unwrap_or("groups"))
                .iter()
                .map(|group| own(group))
                .collect(),
            claims: self.kept_claims.iter().map(|claim| (claim.clone(), values(&claims, claim))).collect(),
            source: Some(self.stamp.clone()),
            ..Identity::default()
        };
        Ok(Grant { identity, access: None, exp: claims["exp"].as_f64().unwrap_or_default() as u64 })
    }
}
