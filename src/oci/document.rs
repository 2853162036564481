//! Manifests as layby passes them on: exact bytes, with a digest and a media type.

use bytes::Bytes;
use serde::Deserialize;

use super::descriptor::Descriptor;
use super::digest::{Algorithm, Digest};
use super::error::{Code, Error, Result, invalid_manifest};
use super::legacy::jws::Signatures;
use super::media_type::MediaType;

/// The largest manifest, in bytes. The OCI specification asks for at least 4 MiB.
pub(crate) const MANIFEST_LIMIT: usize = 8 << 20;

/// Content that is small enough to be handled whole: a manifest, or a listing that upstream gave.
#[derive(Clone, Debug)]
pub(crate) struct Document {
    pub(crate) digest: Digest,
    pub(crate) media_type: MediaType,
    /// The bytes that the digest covers. For a signed schema 1 manifest, that is the payload alone.
    pub(crate) bytes: Bytes,
    /// The signatures of a schema 1 manifest, which are spliced back in when it is served.
    pub(crate) signatures: Option<Signatures>,
}

/// The annotation that holds a manifest's [`Signatures`] in its stored descriptor.
const SIGNATURES_ANNOTATION: &str = "layby.signatures";

impl Document {
    pub(crate) fn new(digest: Digest, media_type: MediaType, bytes: Bytes) -> Self {
        Self { digest, media_type, bytes, signatures: None }
    }

    /// A manifest as it arrived. Its digest has the algorithm of `expected`, and the caller compares the two.
    pub(crate) fn received(bytes: Bytes, media_type: MediaType, expected: Option<&Digest>) -> Result<Self> {
        #[derive(Deserialize)]
        struct Signed {
            signatures: Option<Vec<serde::de::IgnoredAny>>,
        }
        let is_signed = MediaType::is_schema1(media_type.as_str())
            && !serde_json::from_slice(&bytes)
                .is_ok_and(|Signed { signatures }| signatures.is_none_or(|all| all.is_empty()));
        let (bytes, signatures) = if is_signed {
            Signatures::split(&bytes).map(|(payload, rest)| (payload, Some(rest)))?
        } else {
            (bytes, None)
        };
        let digest = Digest::of(expected.map_or(Algorithm::Sha256, Digest::algorithm), &bytes);
        Ok(Self { digest, media_type, bytes, signatures })
    }

    /// A manifest from a client, which named `expected` as its digest or else gave a tag.
    pub(crate) fn pushed_manifest(
        bytes: Bytes,
        content_type: Option<&str>,
        expected: Option<Digest>,
    ) -> Result<Self> {
        serde_json::from_slice::<serde::de::IgnoredAny>(&bytes).map_err(invalid_manifest)?;
        let media_type = MediaType::of_manifest(content_type, &bytes)
            .ok_or_else(|| invalid_manifest("it must be a JSON object with a media type"))?;
        let manifest = Self::received(bytes, media_type, expected.as_ref())?;
        match expected.filter(|expected| *expected != manifest.digest) {
            Some(expected) => Err(Error::new(
                Code::DigestInvalid,
                format!("the manifest has the digest {}, not {expected}", manifest.digest),
            )),
            None => Ok(manifest),
        }
    }

    /// The inverse of [`Self::descriptor`].
    pub(crate) fn described(content: &Descriptor, bytes: Bytes) -> Option<Self> {
        let signatures = content
            .annotations
            .as_ref()
            .and_then(|notes| notes.get(SIGNATURES_ANNOTATION))
            .map(|text| Signatures(text.as_str().into()));
        Some(Self {
            digest: content.digest.clone(),
            media_type: MediaType::parse(&content.media_type)?,
            bytes,
            signatures,
        })
    }

    pub(crate) fn descriptor(&self) -> Descriptor {
        let mut content =
            Descriptor::new(self.media_type.as_str(), self.digest.clone(), self.bytes.len() as u64);
        content.annotations = self
            .signatures
            .as_ref()
            .map(|signatures| [(SIGNATURES_ANNOTATION.into(), signatures.0.to_string())].into());
        content
    }

    /// The bytes that clients get.
    pub(crate) fn served(&self) -> Bytes {
        self.signatures
            .as_ref()
            .and_then(|signatures| signatures.join(&self.bytes))
            .unwrap_or_else(|| self.bytes.clone())
    }
}
