//! A digest of what is in a tar, whatever its order and compression. It is weak, so it only ever
//! serves as a second name for a blob within one repository.

use std::collections::HashMap;
use std::fmt;
use std::io::{self, Read};
use std::str::FromStr;

use super::layer;
use crate::oci::digest::{Algorithm, Digest, Hasher};
use crate::oci::error::{Code, Error, Result};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Tarsum(Digest);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TarsumVersion {
    /// Covers times, and not extended attributes.
    V0,
    V1,
}

impl Tarsum {
    pub(crate) const PREFIX: &str = "tarsum.v1+";

    pub(crate) fn of(archive: impl Read, limit: u64) -> Result<Self> {
        Self::hash(archive, limit, TarsumVersion::V1, b"").map(Self)
    }

    /// Computes a tarsum, hashing `prefix` first. A V1 image's checksum has the image's JSON as the prefix.
    pub(crate) fn hash(
        archive: impl Read,
        limit: u64,
        version: TarsumVersion,
        prefix: &[u8],
    ) -> Result<Digest> {
        let mut sums = Vec::new();
        layer::walk(archive, limit, |member, content| {
            let mut hasher = Hasher::new(Algorithm::Sha256);
            let mut add =
                |label: &[u8], value: &[u8]| [label, value].into_iter().for_each(|part| hasher.update(part));
            add(b"name", &member.name);
            let time = (version == TarsumVersion::V0).then_some(("mtime", member.mtime));
            let numbers =
                [("mode", member.mode), ("uid", member.uid), ("gid", member.gid), ("size", member.size)];
            numbers
                .into_iter()
                .chain(time)
                .for_each(|(label, value)| add(label.as_bytes(), value.to_string().as_bytes()));
            add(b"typeflag", &[member.kind]);
            add(b"linkname", &member.link);
            add(b"uname", &member.user);
            add(b"gname", &member.group);
            add(b"devmajor", member.device.0.to_string().as_bytes());
            add(b"devminor", member.device.1.to_string().as_bytes());
            member
                .attributes
                .iter()
                .filter(|_| version == TarsumVersion::V1)
                .for_each(|(key, value)| add(key, value));
            io::copy(content, &mut hasher)?;
            sums.push((hasher.finish(), Digest::of(Algorithm::Sha256, member.path().as_bytes())));
            Ok(())
        })?;
        // Sorted, except that members with one path stay in their order, since the last of them wins.
        let mut by_path = HashMap::<_, Vec<_>>::new();
        sums.iter().rev().for_each(|(sum, path)| by_path.entry(path).or_default().push(sum));
        let mut sorted: Vec<_> = sums.iter().collect();
        sorted.sort_unstable();
        let mut hasher = Hasher::new(Algorithm::Sha256);
        hasher.update(prefix);
        for sum in sorted.into_iter().filter_map(|(_, path)| by_path.get_mut(path)?.pop()) {
            sum.with_hex(|hex| hasher.update(hex.as_bytes()));
        }
        Ok(hasher.finish())
    }

    /// The sha256 digest with the same hex digits as this tarsum. It is not the blob's digest.
    pub(crate) fn lookalike(&self) -> &Digest {
        &self.0
    }
}

impl FromStr for Tarsum {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let hex = text.strip_prefix(Self::PREFIX).and_then(|rest| rest.strip_prefix("sha256:"));
        let form = "is not a tarsum: expected tarsum.v1+sha256: and 64 lower-case hex digits";
        let sum = hex.and_then(|hex| Digest::from_hex(Algorithm::Sha256, hex));
        sum.map(Self).ok_or_else(|| Error::quoting(Code::DigestInvalid, text, form))
    }
}

impl fmt::Display for Tarsum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", Self::PREFIX, self.0)
    }
}

/// What a client may call a blob.
#[derive(Clone, Debug, PartialEq, Eq, Hash, serde::Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum BlobName {
    Digest(Digest),
    Tarsum(Tarsum),
}

impl BlobName {
    pub(crate) fn digest(&self) -> Option<&Digest> {
        if let Self::Digest(digest) = self { Some(digest) } else { None }
    }

    pub(crate) fn tarsum(&self) -> Option<&Tarsum> {
        if let Self::Tarsum(tarsum) = self { Some(tarsum) } else { None }
    }
}

impl FromStr for BlobName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if !text.starts_with("tarsum") {
            return text.parse().map(Self::Digest);
        }
        // In a query, a `+` that the client did not escape arrives as a space.
        text.replace(' ', "+").parse().map(Self::Tarsum)
    }
}

impl TryFrom<String> for BlobName {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl fmt::Display for BlobName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Digest(digest) => digest.fmt(f),
            Self::Tarsum(tarsum) => tarsum.fmt(f),
        }
    }
}
