//! The signatures that are spliced into a schema 1 manifest, after its payload's last field.

use std::sync::Arc;

use base64::prelude::*;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::keys::{Scheme, rsa_key};
use crate::oci::error::{Code, Error, Result};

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

pub(crate) fn unverified(problem: impl std::fmt::Display) -> Error {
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
            let scheme = Scheme::named(&header.alg)
                .ok_or_else(|| unverified(format!("{:?} is not an ECDSA or RSA algorithm", header.alg)))?;
            if !scheme.is_signed(
                &header.key(&scheme)?,
                signed.as_bytes(),
                &decode(&signature).unwrap_or_default(),
            ) {
                return Err(unverified("one does not match the payload"));
            }
        }
        Ok(())
    }
}

impl Header {
    fn key(&self, scheme: &Scheme) -> Result<Vec<u8>> {
        let unusable = || unverified(format!("one has no usable key for {}", self.alg));
        if let Some(certificate) = self.x5c.iter().flatten().next() {
            return certified_key(certificate).ok_or_else(unusable);
        }
        let jwk = self.jwk.as_ref().ok_or_else(unusable)?;
        let key = jwk.key(scheme).ok_or_else(unusable)?;
        if jwk.kid.as_ref().is_some_and(|kid| *kid != scheme.key_id(&key)) {
            return Err(unverified("a kid is not that of its key"));
        }
        Ok(key)
    }
}

fn certified_key(certificate: &str) -> Option<Vec<u8>> {
    let der = BASE64_STANDARD.decode(certificate).ok()?;
    let (_, certificate) = x509_parser::parse_x509_certificate(&der).ok()?;
    Some(certificate.public_key().subject_public_key.data.to_vec())
}

impl Jwk {
    fn key(&self, scheme: &Scheme) -> Option<Vec<u8>> {
        match scheme {
            Scheme::Ecdsa { coordinate_bytes, .. } => {
                let coordinate = |text| decode(text).filter(|bytes| bytes.len() == *coordinate_bytes);
                Some([vec![4], coordinate(&self.x)?, coordinate(&self.y)?].concat())
            }
            Scheme::Rsa(_) => {
                let number = |text| decode(text).filter(|bytes| !bytes.is_empty());
                Some(rsa_key(&number(&self.n)?, &number(&self.e)?))
            }
        }
    }
}
