//! An OIDC issuer.

use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp as now};
use serde_json::{Value, json};

use super::pki::Authority;
use super::{Fault, Upstream};

pub struct Issuer {
    pub server: Upstream,
    key: EncodingKey,
}

pub fn json_answer(body: &Value) -> Fault {
    Fault::Answer(200, vec![], body.to_string())
}

impl Issuer {
    /// Its documents are not served until [`Self::publish`].
    pub fn unpublished() -> Self {
        let key = EncodingKey::from_ec_pem(Authority::new().issue("issuer").key.as_bytes()).unwrap();
        Self { server: Upstream::start(), key }
    }

    pub fn start() -> Self {
        let issuer = Self::unpublished();
        issuer.publish();
        issuer
    }

    pub fn keys(&self) -> Value {
        json!({ "keys": [jsonwebtoken::jwk::Jwk::from_encoding_key(&self.key, Algorithm::ES256).unwrap()] })
    }

    pub fn publish(&self) {
        let discovery = json!({ "jwks_uri": format!("{}/keys", self.server.url) });
        self.server.always("/openid-configuration", &[json_answer(&discovery)]);
        self.server.always("/keys", &[json_answer(&self.keys())]);
    }

    /// Its table in the config file. Its users are `ci:<subject>`.
    pub fn config(&self) -> String {
        format!(
            "[[oidc]]\nname = 'ci'\nissuer = '{}'\naudience = 'layby'\nclaims = {{ owner = 'acme' }}\n",
            self.server.url
        )
    }

    /// A token with this many seconds left.
    pub fn token(&self, subject: &str, seconds: i64) -> String {
        let exp = now().saturating_add_signed(seconds);
        let claims =
            json!({ "iss": self.server.url, "aud": ["layby"], "sub": subject, "exp": exp, "owner": "acme" });
        jsonwebtoken::encode(&Header::new(Algorithm::ES256), &claims, &self.key).unwrap()
    }
}
