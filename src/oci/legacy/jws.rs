//! The signatures that are spliced into a schema 1 manifest, after its payload's last field.

use std::sync::Arc;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{
    self as schemes, EcdsaVerificationAlgorithm, ParsedPublicKey, RsaParameters, RsaPublicKeyComponents,
};
use base64::prelude::*;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::oci::{Algorithm, Code, Digest, Error, Result};

const SIZE_LIMIT: usize = 32 << 10;
const COUNT_LIMIT: usize = 16;

/// What turns a payload back into the signed document: where it is cut, a colon, and what follows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Signatures(pub(crate) Arc<str>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Spliced {
    signatures: Vec<Signature>,
}

#[derive(Deserialize)]
struct Signature {
    header: Header,
    signature: String,
    protected: String,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    jwk: Option<Jwk>,
    x5c: Option<Vec<String>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Jwk {
    kid: Option<String>,
    x: String,
    y: String,
    n: String,
    e: String,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "camelCase")]
struct Format {
    format_length: usize,
    format_tail: String,
}

pub(super) fn unverified(problem: impl std::fmt::Display) -> Error {
    Error::new(Code::ManifestUnverified, format!("the manifest's signatures fail: {problem:.300}"))
}

fn decode(text: &str) -> Option<Vec<u8>> {
    BASE64_URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok()
}

/// Reads the text that follows the cut. It may hold nothing else, since no digest or signature covers it.
fn spliced(rest: &str) -> Result<Vec<Signature>> {
    let fields = rest
        .trim_start()
        .strip_prefix(',')
        .ok_or_else(|| unverified("formatLength is not where they begin"))?;
    let Spliced { signatures } =
        serde_json::from_str(&format!("{{{fields}")).map_err(|error| unverified(error.to_string()))?;
    Ok(signatures)
}

impl Signatures {
    /// Takes a signed document apart into its payload and the rest. Nothing is verified yet.
    pub(crate) fn split(document: &[u8]) -> Result<(Bytes, Self)> {
        #[derive(Deserialize)]
        struct Signed<'a> {
            #[serde(borrow)]
            signatures: &'a serde_json::value::RawValue,
        }
        let listed = serde_json::from_slice::<Signed>(document)
            .map_err(|_| unverified("it has none"))?
            .signatures
            .get();
        if listed.len() > SIZE_LIMIT {
            return Err(unverified(format!("they take over {SIZE_LIMIT} bytes")));
        }
        let signatures: Vec<Signature> =
            serde_json::from_str(listed).map_err(|error| unverified(error.to_string()))?;
        if !(1..=COUNT_LIMIT).contains(&signatures.len()) {
            return Err(unverified(format!("there must be 1 to {COUNT_LIMIT} of them")));
        }
        let formats: Option<Vec<Format>> = signatures
            .iter()
            .map(|signature| serde_json::from_slice(&decode(&signature.protected)?).ok())
            .collect();
        let formats = formats.filter(|formats| formats.iter().all(|format| *format == formats[0]));
        let format = &formats.ok_or_else(|| unverified("they must agree on formatLength and formatTail"))?[0];
        let tail = decode(&format.format_tail).filter(|tail| tail.trim_ascii() == b"}");
        let tail = tail.ok_or_else(|| unverified("formatTail must only close the payload"))?;
        let parts = document
            .split_at_checked(format.format_length)
            .filter(|(_, rest)| rest.len() <= listed.len() + 1024);
        let (start, rest) = parts.ok_or_else(|| unverified("formatLength is not where they begin"))?;
        let rest = str::from_utf8(rest).map_err(unverified)?;
        spliced(rest)?;
        Ok(([start, &tail].concat().into(), Self(format!("{}:{rest}", start.len()).into())))
    }

    fn parts(&self) -> Option<(usize, &str)> {
        let (cut, rest) = self.0.split_once(':')?;
        Some((cut.parse().ok()?, rest))
    }

    /// The document as it was signed.
    pub(crate) fn join(&self, payload: &[u8]) -> Option<Bytes> {
        let (cut, rest) = self.parts()?;
        Some([payload.get(..cut)?, rest.as_bytes()].concat().into())
    }

    /// Each signature brings its own key, so this shows that the payload is intact, and not who made it.
    pub(crate) fn verify(&self, payload: &[u8]) -> Result<()> {
        let payload = BASE64_URL_SAFE_NO_PAD.encode(payload);
        for Signature { header, signature, protected } in spliced(self.parts().unwrap_or_default().1)? {
            let signed = [&protected, ".", &payload].concat();
            let checked =
                header.key()?.verify_sig(signed.as_bytes(), &decode(&signature).unwrap_or_default());
            checked.map_err(|_| unverified("one does not match the payload"))?;
        }
        Ok(())
    }
}

enum Scheme {
    /// With the size of a coordinate.
    Ecdsa(&'static EcdsaVerificationAlgorithm, usize),
    Rsa(&'static RsaParameters),
}

impl Header {
    fn key(&self) -> Result<ParsedPublicKey> {
        let scheme = match &*self.alg {
            "ES256" => Scheme::Ecdsa(&schemes::ECDSA_P256_SHA256_FIXED, 32),
            "ES384" => Scheme::Ecdsa(&schemes::ECDSA_P384_SHA384_FIXED, 48),
            "ES512" => Scheme::Ecdsa(&schemes::ECDSA_P521_SHA512_FIXED, 66),
            "RS256" => Scheme::Rsa(&schemes::RSA_PKCS1_2048_8192_SHA256),
            "RS384" => Scheme::Rsa(&schemes::RSA_PKCS1_2048_8192_SHA384),
            "RS512" => Scheme::Rsa(&schemes::RSA_PKCS1_2048_8192_SHA512),
            other => return Err(unverified(format!("{other:?} is not an ECDSA or RSA algorithm"))),
        };
        let unusable = || unverified(format!("one has no usable key for {}", self.alg));
        if let Some(certificate) = self.x5c.iter().flatten().next() {
            return scheme.certified_key(certificate).ok_or_else(unusable);
        }
        let jwk = self.jwk.as_ref().ok_or_else(unusable)?;
        let key = scheme.stated_key(jwk).ok_or_else(unusable)?;
        if jwk.kid.is_some() && jwk.kid != key_id(&key) {
            return Err(unverified("a kid is not that of its key"));
        }
        Ok(key)
    }
}

impl Scheme {
    fn certified_key(&self, certificate: &str) -> Option<ParsedPublicKey> {
        let der = BASE64_STANDARD.decode(certificate).ok()?;
        let (_, certificate) = x509_parser::parse_x509_certificate(&der).ok()?;
        let key = &certificate.public_key().subject_public_key.data;
        match self {
            Self::Ecdsa(algorithm, _) => ParsedPublicKey::new(*algorithm, key).ok(),
            Self::Rsa(algorithm) => ParsedPublicKey::new(*algorithm, key).ok(),
        }
    }

    fn stated_key(&self, jwk: &Jwk) -> Option<ParsedPublicKey> {
        match self {
            Self::Ecdsa(algorithm, size) => {
                let coordinate = |text| decode(text).filter(|bytes| bytes.len() == *size);
                ParsedPublicKey::new(*algorithm, [vec![4], coordinate(&jwk.x)?, coordinate(&jwk.y)?].concat())
                    .ok()
            }
            Self::Rsa(algorithm) => RsaPublicKeyComponents { n: decode(&jwk.n)?, e: decode(&jwk.e)? }
                .to_parsed_public_key(algorithm)
                .ok(),
        }
    }
}

/// 240 bits of the key's hash, in base 32 and groups of four.
fn key_id(key: &ParsedPublicKey) -> Option<String> {
    let text = data_encoding::BASE32
        .encode(&Digest::of(Algorithm::Sha256, key.as_der().ok()?.as_ref()).as_bytes()[..30]);
    Some((0..text.len()).step_by(4).map(|at| &text[at..at + 4]).collect::<Vec<_>>().join(":"))
}
