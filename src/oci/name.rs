//! Repository names, tags and references.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use super::digest::{Algorithm, Digest};
use super::error::{Code, Error, Result};

const STAGING: &str = "_v1/";

/// A repository name in the OCI grammar, so safe in a URL and, part by part, in a file path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name(Arc<str>);

impl Name {
    /// The repository for the V1 images that one user sent without naming one. No client can spell this name.
    pub(crate) fn staging(user: &str) -> Self {
        Digest::of(Algorithm::Sha256, user.as_bytes()).with_hex(|hex| Self([STAGING, hex].concat().into()))
    }

    pub(crate) fn is_staging(&self) -> bool {
        self.0.starts_with(STAGING)
    }

    /// Like parsing, for a name that layby itself wrote down.
    pub(crate) fn stored(text: &str) -> Option<Self> {
        text.strip_prefix(STAGING).unwrap_or(text).parse::<Self>().ok().map(|_| Self(text.into()))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

fn is_component(text: &str) -> bool {
    let alphanumeric = |byte: &u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
    let bytes = text.as_bytes();
    bytes.first().is_some_and(alphanumeric)
        && bytes.last().is_some_and(alphanumeric)
        && bytes
            .split(alphanumeric)
            .all(|separator| matches!(separator, b"." | b"_" | b"__") || separator.iter().all(|&b| b == b'-'))
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text.len() <= 255 && text.split('/').all(is_component) {
            return Ok(Self(text.into()));
        }
        let rule = "is not a repository name: use at most 255 lower-case letters and digits, \
                    separated by / . _ __ or dashes";
        Err(Error::quoting(Code::NameInvalid, text, rule))
    }
}

impl serde::Serialize for Name {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.serialize_str(&self.0)
    }
}

impl<'de> serde::Deserialize<'de> for Name {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Self::stored(&String::deserialize(input)?)
            .ok_or_else(|| serde::de::Error::custom("not a repository name"))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Tag(Arc<str>);

impl Tag {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

/// The manifest that a tag such as cosign's `sha256-<hex>.sig` is attached to.
pub(crate) fn subject_of_tag(tag: &str) -> Option<Digest> {
    tag.split('.').next()?.replacen('-', ":", 1).parse().ok()
}

impl FromStr for Tag {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if (1..=128).contains(&text.len())
            && !text.starts_with(['.', '-'])
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.' | b'-'))
        {
            return Ok(Self(text.into()));
        }
        let rule = "is not a tag: use 1 to 128 letters, digits, _ . and -, with no . or - first";
        Err(Error::quoting(Code::TagInvalid, text, rule))
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Reference {
    Tag(Tag),
    Digest(Digest),
}

impl FromStr for Reference {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text.contains(':') { text.parse().map(Self::Digest) } else { text.parse().map(Self::Tag) }
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tag(tag) => tag.fmt(f),
            Self::Digest(digest) => digest.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_follow_the_oci_grammar() {
        for good in ["a", "library/alpine", "a.b/c_d/e__f/g---h", "ghcr.io/org/app", &"a".repeat(255)] {
            assert!(good.parse::<Name>().is_ok(), "{good}");
        }
        let long = "a".repeat(256);
        for bad in
            ["", "A", "a/", "/a", "a//b", "a/../b", "a..b", "a___b", "a._b", "-a", "a-", "a b", "é", &long]
        {
            assert_eq!(bad.parse::<Name>().unwrap_err().code, Code::NameInvalid, "{bad}");
        }
    }

    #[test]
    fn tags_follow_the_oci_grammar() {
        for good in ["latest", "_x", "V1.2-rc_3", &"a".repeat(128)] {
            assert!(good.parse::<Tag>().is_ok(), "{good}");
        }
        for bad in ["", ".", "..", "-a", "a/b", "a+b", "a\n", &"a".repeat(129)] {
            assert_eq!(bad.parse::<Tag>().unwrap_err().code, Code::TagInvalid, "{bad}");
        }
    }
}
