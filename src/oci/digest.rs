//! Content digests and the hashers that produce them.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use sha2::{Digest as _, Sha256, Sha512};

use super::error::{Code, Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Algorithm {
    Sha256,
    Sha512,
}

impl Algorithm {
    pub(crate) const ALL: [Self; 2] = [Self::Sha256, Self::Sha512];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "sha256",
            Self::Sha512 => "sha512",
        }
    }
}

impl FromStr for Algorithm {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::ALL.into_iter().find(|algorithm| algorithm.name() == text).ok_or_else(|| {
            Error::quoting(
                Code::DigestInvalid,
                text,
                "is not a supported digest algorithm: use sha256 or sha512",
            )
        })
    }
}

/// A content digest. The rare SHA-512 form is boxed, because the cache index holds one digest for each blob.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Digest {
    Sha256([u8; 32]),
    Sha512(Arc<[u8; 64]>),
}

impl Digest {
    /// Every digest that stands in quotes in a JSON text, even a damaged one.
    pub(crate) fn all_in(text: &[u8]) -> Vec<Self> {
        String::from_utf8_lossy(text).split('"').filter_map(|word| word.parse().ok()).collect()
    }

    /// The tag under which the attachments of this digest are kept, such as `sha256-<hex>.sig`.
    pub(crate) fn attachment_tag(&self, suffix: &str) -> String {
        self.with_hex(|hex| format!("{}-{hex:.64}{suffix}", self.algorithm().name()))
    }

    pub(crate) fn of(algorithm: Algorithm, bytes: &[u8]) -> Self {
        let mut hasher = Hasher::new(algorithm);
        hasher.update(bytes);
        hasher.finish()
    }

    /// The inverse of [`Self::as_bytes`]: the length tells the algorithm.
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        match bytes.try_into() {
            Ok(short) => Some(Self::Sha256(short)),
            Err(_) => bytes.try_into().ok().map(|long| Self::Sha512(Arc::new(long))),
        }
    }

    pub(crate) fn from_hex(algorithm: Algorithm, hex: &str) -> Option<Self> {
        // Upper case would give one blob two names.
        if hex.bytes().any(|byte| byte.is_ascii_uppercase()) {
            return None;
        }
        let mut buffer = [0; 64];
        let bytes = buffer.get_mut(..hex.len() / 2)?;
        hex::decode_to_slice(hex, bytes).ok()?;
        Self::from_bytes(bytes).filter(|digest| digest.algorithm() == algorithm)
    }

    /// The first four bytes, for statistics that can bear a rare mix-up.
    pub(crate) fn fingerprint(&self) -> u32 {
        self.as_bytes().first_chunk().map_or(0, |start| u32::from_be_bytes(*start))
    }

    pub(crate) fn algorithm(&self) -> Algorithm {
        match self {
            Self::Sha256(_) => Algorithm::Sha256,
            Self::Sha512(_) => Algorithm::Sha512,
        }
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Sha256(bytes) => bytes,
            Self::Sha512(bytes) => &bytes[..],
        }
    }

    /// Calls `use_hex` with the hexadecimal part, without allocating.
    pub(crate) fn with_hex<T>(&self, use_hex: impl FnOnce(&str) -> T) -> T {
        let mut buffer = [0; 128];
        let hex = &mut buffer[..self.as_bytes().len() * 2];
        hex::encode_to_slice(self.as_bytes(), hex).expect("two digits for each byte");
        use_hex(str::from_utf8(hex).expect("hexadecimal is ASCII"))
    }
}

impl FromStr for Digest {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let invalid = || {
            let form = "is not a digest: expected sha256: and 64 or sha512: and 128 lower-case hex digits";
            Error::quoting(Code::DigestInvalid, text, form)
        };
        let (algorithm, hex) = text.split_once(':').ok_or_else(invalid)?;
        Self::from_hex(algorithm.parse()?, hex).ok_or_else(invalid)
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.algorithm().name())?;
        f.write_str(":")?;
        self.with_hex(|hex| f.write_str(hex))
    }
}

impl serde::Serialize for Digest {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for Digest {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Clone)]
pub(crate) enum Hasher {
    Sha256(Sha256),
    Sha512(Sha512),
}

impl Hasher {
    pub(crate) fn new(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Sha256 => Self::Sha256(Sha256::new()),
            Algorithm::Sha512 => Self::Sha512(Sha512::new()),
        }
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Sha256(hasher) => hasher.update(bytes),
            Self::Sha512(hasher) => hasher.update(bytes),
        }
    }

    /// The digest of everything so far.
    pub(crate) fn finish(&self) -> Digest {
        match self.clone() {
            Self::Sha256(hasher) => Digest::Sha256(hasher.finalize().into()),
            Self::Sha512(hasher) => Digest::Sha512(Arc::new(hasher.finalize().into())),
        }
    }
}

impl std::io::Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ABC: &str = "sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

    #[test]
    fn hashes_match_the_standard_vectors() {
        assert_eq!(Digest::of(Algorithm::Sha256, b"abc").to_string(), ABC);
        assert!(Digest::of(Algorithm::Sha512, b"abc").to_string().starts_with("sha512:ddaf35a193617aba"));
    }

    #[test]
    fn text_and_bytes_round_trip() {
        for algorithm in Algorithm::ALL {
            let digest = Digest::of(algorithm, b"layer");
            assert_eq!(digest.to_string().parse::<Digest>().unwrap(), digest);
            assert_eq!(Digest::from_bytes(digest.as_bytes()), Some(digest));
        }
    }

    #[test]
    fn malformed_digests_are_refused() {
        for text in [
            String::new(),
            "sha256:".into(),
            ABC[..ABC.len() - 1].into(),
            format!("{ABC}0"),
            format!("{ABC}{}", "0".repeat(64)),
            format!("{ABC}{}", "0".repeat(200)),
            ABC.replace("ba78", "BA78"),
            ABC.replace("ba78", "../."),
            ABC.replace("sha256", "sha512"),
            ABC.replace("sha256", "md5"),
        ] {
            assert_eq!(text.parse::<Digest>().unwrap_err().code, Code::DigestInvalid, "{text}");
        }
    }
}
