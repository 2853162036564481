//! jsonwebtoken's signatures, made and checked by ring, which layby links for TLS in any case.

use jsonwebtoken::crypto::{CryptoProvider, JwtSigner, JwtVerifier, KeyUtils};
use jsonwebtoken::errors::{ErrorKind, Result};
use jsonwebtoken::signature::{Error, Signer, Verifier};
use jsonwebtoken::{Algorithm, DecodingKey, DecodingKeyKind, EncodingKey};
use ring::hmac;
use ring::signature::{
    self as schemes, RsaParameters, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm,
};

static RING: CryptoProvider =
    CryptoProvider { signer_factory, verifier_factory, key_utils: KeyUtils::new_unimplemented() };

/// Makes ring jsonwebtoken's crypto provider. It must run before any token is signed or checked, and may run again.
pub(super) fn install() {
    let _ = RING.install_default();
}

/// layby signs its own tokens with HS256 alone.
struct Mac(hmac::Key);

impl Signer<Vec<u8>> for Mac {
    fn try_sign(&self, message: &[u8]) -> std::result::Result<Vec<u8>, Error> {
        Ok(hmac::sign(&self.0, message).as_ref().into())
    }
}

impl JwtSigner for Mac {
    fn algorithm(&self) -> Algorithm {
        Algorithm::HS256
    }
}

fn signer_factory(algorithm: &Algorithm, key: &EncodingKey) -> Result<Box<dyn JwtSigner>> {
    match algorithm {
        Algorithm::HS256 => Ok(Box::new(Mac(hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes())))),
        _ => Err(ErrorKind::InvalidAlgorithm.into()),
    }
}

struct Check {
    algorithm: Algorithm,
    key: DecodingKey,
}

fn verifier_factory(algorithm: &Algorithm, key: &DecodingKey) -> Result<Box<dyn JwtVerifier>> {
    if !key.family().algorithms().contains(algorithm) {
        return Err(ErrorKind::InvalidKeyFormat.into());
    }
    Ok(Box::new(Check { algorithm: *algorithm, key: key.clone() }))
}

impl Check {
    fn is_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        let whole_key = |scheme: &'static dyn VerificationAlgorithm| {
            self.key
                .try_get_as_bytes()
                .is_ok_and(|key| UnparsedPublicKey::new(scheme, key).verify(message, signature).is_ok())
        };
        let rsa = |scheme: &'static RsaParameters| match self.key.kind() {
            DecodingKeyKind::RsaModulusExponent { n, e } => {
                // Some issuers write their numbers with a leading zero, which ring refuses.
                let [n, e] = [n, e].map(|number| number.strip_prefix(&[0]).unwrap_or(number));
                RsaPublicKeyComponents { n, e }.verify(scheme, message, signature).is_ok()
            }
            DecodingKeyKind::SecretOrDer(_) => whole_key(scheme),
        };
        match self.algorithm {
            Algorithm::HS256 => self.key.try_get_as_bytes().is_ok_and(|secret| {
                hmac::verify(&hmac::Key::new(hmac::HMAC_SHA256, secret), message, signature).is_ok()
            }),
            Algorithm::ES256 => whole_key(&schemes::ECDSA_P256_SHA256_FIXED),
            Algorithm::ES384 => whole_key(&schemes::ECDSA_P384_SHA384_FIXED),
            Algorithm::EdDSA => whole_key(&schemes::ED25519),
            // The size of a key is for its issuer to choose.
            Algorithm::RS256 => rsa(&schemes::RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY),
            Algorithm::RS384 => rsa(&schemes::RSA_PKCS1_2048_8192_SHA384),
            Algorithm::RS512 => rsa(&schemes::RSA_PKCS1_1024_8192_SHA512_FOR_LEGACY_USE_ONLY),
            Algorithm::PS256 => rsa(&schemes::RSA_PSS_2048_8192_SHA256),
            Algorithm::PS384 => rsa(&schemes::RSA_PSS_2048_8192_SHA384),
            Algorithm::PS512 => rsa(&schemes::RSA_PSS_2048_8192_SHA512),
            _ => false,
        }
    }
}

impl Verifier<Vec<u8>> for Check {
    fn verify(&self, message: &[u8], signature: &Vec<u8>) -> std::result::Result<(), Error> {
        if self.is_signed(message, signature) { Ok(()) } else { Err(Error::new()) }
    }
}

impl JwtVerifier for Check {
    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }
}
