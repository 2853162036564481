//! Bearer tokens: layby's own, and those of an outside token server.

use std::sync::Arc;

use anyhow::Context;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, EncodingKey, Header, Validation};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::grant::{Grant, Identity, Scope};
use crate::config::{TokenServer, pem};
use crate::oci::Result;

/// Why a token is refused. Fixed text, so that nothing of the token is repeated.
pub(super) type Refusal = &'static str;

/// The clock skew that is allowed when another party's token is checked.
const LEEWAY_SECONDS: u64 = 30;

fn refusal(error: jsonwebtoken::errors::Error) -> Refusal {
    match error.kind() {
        ErrorKind::ExpiredSignature => "the token has expired",
        ErrorKind::ImmatureSignature => "the token is not valid yet",
        ErrorKind::InvalidAudience => "the token is for another audience",
        ErrorKind::InvalidIssuer => "the token is from another issuer",
        ErrorKind::MissingRequiredClaim(_) => "the token lacks its expiry, audience or issuer",
        _ => UNSIGNED,
    }
}

pub(super) const UNSIGNED: Refusal = "the token is malformed, or not signed by a trusted key";

/// Checks a token of another party against each of its public keys. Slow, so not for the event loop.
pub(super) fn verify<T: DeserializeOwned>(
    token: &str,
    keys: impl IntoIterator<Item = DecodingKey>,
    issuer: &str,
    audience: &str,
) -> Result<T, Refusal> {
    let algorithm = jsonwebtoken::decode_header(token).map_err(refusal)?.alg;
    let mut validation = Validation::new(algorithm);
    validation.set_required_spec_claims(&["exp", "aud", "iss"]);
    validation.set_issuer(&[issuer]);
    validation.set_audience(&[audience]);
    (validation.validate_nbf, validation.leeway) = (true, LEEWAY_SECONDS);
    // A public key must never serve as a shared secret.
    let keys = keys.into_iter().filter(|key| {
        key.family() != AlgorithmFamily::Hmac && key.family().algorithms().contains(&algorithm)
    });
    let mut results = keys
        .map(|key| jsonwebtoken::decode(token, &key, &validation).map(|data| data.claims).map_err(refusal));
    results.find(|result| !matches!(result, Err(UNSIGNED))).unwrap_or(Err(UNSIGNED))
}

pub(super) struct Signer {
    encoding: EncodingKey,
    decoding: DecodingKey,
}

impl Signer {
    pub(super) fn new(secret: &[u8]) -> anyhow::Result<Self> {
        super::jwt::install();
        Ok(Self { encoding: EncodingKey::from_secret(secret)?, decoding: DecodingKey::from_secret(secret)? })
    }

    pub(super) fn sign(&self, grant: &Grant) -> Result<String, Refusal> {
        jsonwebtoken::encode(&Header::new(Algorithm::HS256), grant, &self.encoding)
            .map_err(|_| "the token cannot be signed")
    }

    pub(super) fn verify(&self, token: &str) -> Result<Grant, Refusal> {
        let mut validation = Validation::new(Algorithm::HS256);
        validation.leeway = 0;
        jsonwebtoken::decode(token, &self.decoding, &validation).map(|data| data.claims).map_err(refusal)
    }
}

/// A token server in distribution's format, which alone decides what its tokens allow.
pub(super) struct Outside {
    pub(super) config: TokenServer,
    certificates: Vec<CertificateDer<'static>>,
    chains: Arc<dyn ClientCertVerifier>,
}

fn public_key(certificate: &[u8]) -> Option<DecodingKey> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let bits = &parsed.public_key().subject_public_key.data;
    Some(match parsed.public_key().parsed().ok()? {
        x509_parser::public_key::PublicKey::RSA(_) => DecodingKey::from_rsa_der(bits),
        x509_parser::public_key::PublicKey::EC(_) => DecodingKey::from_ec_der(bits),
        _ => DecodingKey::from_ed_der(bits),
    })
}

impl Outside {
    pub(super) fn new(config: &TokenServer) -> anyhow::Result<Self> {
        let chains = pem::verifier(&config.certificates)?.build().context("token_server.certificates")?;
        Ok(Self { config: config.clone(), certificates: pem::certificates(&config.certificates)?, chains })
    }

    /// Checks a token, which must be signed by a listed certificate's key or by an `x5c` chain that leads to one.
    pub(super) fn verify(&self, token: &str) -> Result<Grant, Refusal> {
        #[derive(Deserialize)]
        struct Claims {
            sub: Option<String>,
            access: Option<Vec<Scope>>,
            exp: u64,
        }
        let chain =
            jsonwebtoken::decode_header(token).and_then(|header| header.x5c_der()).map_err(refusal)?;
        let chain: Vec<CertificateDer> = chain.into_iter().flatten().map(Into::into).collect();
        let leaf = chain
            .split_first()
            .filter(|(leaf, rest)| self.chains.verify_client_cert(leaf, rest, UnixTime::now()).is_ok());
        let keys = leaf
            .map(|(leaf, _)| leaf)
            .into_iter()
            .chain(&self.certificates)
            .filter_map(|certificate| public_key(certificate));
        let claims: Claims = verify(token, keys, &self.config.issuer, &self.config.service)?;
        let identity = Identity { user: claims.sub.filter(|user| !user.is_empty()), ..Identity::default() };
        Ok(Grant { identity, access: Some(claims.access.unwrap_or_default()), exp: claims.exp })
    }
}
