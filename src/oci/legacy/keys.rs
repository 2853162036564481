//! The public keys that sign schema 1 manifests.

use ring::signature::{self as schemes, EcdsaVerificationAlgorithm, RsaParameters, UnparsedPublicKey};

use super::p521::{P521_BYTES, verify_p521};
use crate::oci::digest::{Algorithm, Digest};

/// The object identifiers of the kinds of key and of the curves, as DER.
const RSA: &[u8] = &[0x06, 0x09, 0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 0x01, 0x01, 0x01, 0x05, 0x00];
const ELLIPTIC: &[u8] = &[0x06, 0x07, 0x2a, 0x86, 0x48, 0xce, 0x3d, 0x02, 0x01];
const P256: &[u8] = &[0x06, 0x08, 0x2a, 0x86, 0x48, 0xce, 0x3d, 0x03, 0x01, 0x07];
const P384: &[u8] = &[0x06, 0x05, 0x2b, 0x81, 0x04, 0x00, 0x22];
const P521: &[u8] = &[0x06, 0x05, 0x2b, 0x81, 0x04, 0x00, 0x23];

const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const SEQUENCE: u8 = 0x30;

/// A JWS algorithm. Its keys are written as in a certificate: an uncompressed point, or PKCS #1.
pub(crate) enum Scheme {
    Ecdsa {
        /// ring's algorithm, or `None` for P-521, which ring lacks.
        algorithm: Option<&'static EcdsaVerificationAlgorithm>,
        curve: &'static [u8],
        coordinate_bytes: usize,
    },
    Rsa(&'static RsaParameters),
}

/// One DER element. The limit on a manifest's signatures keeps its length within two bytes.
fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let head = match (content.len() as u16).to_be_bytes() {
        [0, length @ ..0x80] => vec![tag, length],
        [0, length] => vec![tag, 0x81, length],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [head, content].concat()
}

/// An RSA key from its modulus and its exponent.
pub(crate) fn rsa_key(n: &[u8], e: &[u8]) -> Vec<u8> {
    let integer = |number: &[u8]| {
        let number = &number[number.iter().take_while(|byte| **byte == 0).count()..];
        let sign: &[u8] = if number.first().is_none_or(|first| *first >= 0x80) { &[0] } else { &[] };
        der(INTEGER, &[sign, number])
    };
    der(SEQUENCE, &[&integer(n), &integer(e)])
}

impl Scheme {
    pub(crate) fn named(algorithm: &str) -> Option<Self> {
        let ecdsa = |algorithm, curve, coordinate_bytes| Self::Ecdsa { algorithm, curve, coordinate_bytes };
        Some(match algorithm {
            "ES256" => ecdsa(Some(&schemes::ECDSA_P256_SHA256_FIXED), P256, 32),
            "ES384" => ecdsa(Some(&schemes::ECDSA_P384_SHA384_FIXED), P384, 48),
            "ES512" => ecdsa(None, P521, P521_BYTES),
            "RS256" => Self::Rsa(&schemes::RSA_PKCS1_2048_8192_SHA256),
            "RS384" => Self::Rsa(&schemes::RSA_PKCS1_2048_8192_SHA384),
            "RS512" => Self::Rsa(&schemes::RSA_PKCS1_2048_8192_SHA512),
            _ => return None,
        })
    }

    pub(crate) fn is_signed(&self, key: &[u8], message: &[u8], signature: &[u8]) -> bool {
        match *self {
            Self::Ecdsa { algorithm: None, .. } => verify_p521(key, message, signature),
            Self::Ecdsa { algorithm: Some(algorithm), .. } => {
                UnparsedPublicKey::new(algorithm, key).verify(message, signature).is_ok()
            }
            Self::Rsa(algorithm) => UnparsedPublicKey::new(algorithm, key).verify(message, signature).is_ok(),
        }
    }

    /// A key's `kid`: 240 bits of the hash of its SubjectPublicKeyInfo, in base 32 and groups of four.
    pub(crate) fn key_id(&self, key: &[u8]) -> String {
        let kind = match self {
            Self::Ecdsa { curve, .. } => der(SEQUENCE, &[ELLIPTIC, curve]),
            Self::Rsa(_) => der(SEQUENCE, &[RSA]),
        };
        let info = der(SEQUENCE, &[&kind, &der(BIT_STRING, &[&[0], key])]);
        let text = data_encoding::BASE32.encode(&Digest::of(Algorithm::Sha256, &info).as_bytes()[..30]);
        (0..text.len()).step_by(4).map(|at| &text[at..at + 4]).collect::<Vec<_>>().join(":")
    }
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::encoding::{AsDer, PublicKeyX509Der};
    use aws_lc_rs::signature::{self as others, EcdsaKeyPair, KeyPair, RsaKeyPair};

    use super::*;

    fn check_id(algorithm: &str, key: &[u8], info: &PublicKeyX509Der<'_>) {
        let expected =
            data_encoding::BASE32.encode(&Digest::of(Algorithm::Sha256, info.as_ref()).as_bytes()[..30]);
        assert_eq!(Scheme::named(algorithm).unwrap().key_id(key).replace(':', ""), expected, "{algorithm}");
    }

    #[test]
    fn a_key_id_hashes_the_der_that_another_library_writes() {
        for (algorithm, scheme) in [
            ("ES256", &others::ECDSA_P256_SHA256_FIXED_SIGNING),
            ("ES384", &others::ECDSA_P384_SHA384_FIXED_SIGNING),
            ("ES512", &others::ECDSA_P521_SHA512_FIXED_SIGNING),
        ] {
            let pair = EcdsaKeyPair::generate(scheme).unwrap();
            check_id(algorithm, pair.public_key().as_ref(), &pair.public_key().as_der().unwrap());
        }
        let pair = RsaKeyPair::generate(aws_lc_rs::rsa::KeySize::Rsa2048).unwrap();
        // The modulus follows nine bytes of DER.
        let key = rsa_key(&pair.public_key().as_ref()[9..265], &[1, 0, 1]);
        check_id("RS256", &key, &pair.public_key().as_der().unwrap());
    }
}
