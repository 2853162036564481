//! The names whose content can change upstream: tags and listings.

use crate::cache::Role;
use crate::oci::{Code, Digest, Tag, subject_of_tag};

/// What cosign puts after `sha256-<hex>` in the tags of signatures, attestations and SBOMs.
pub(crate) const COSIGN_SUFFIXES: [&str; 3] = [".sig", ".att", ".sbom"];

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum RefName {
    Tag(Tag),
    TagList,
    Referrers(Digest),
}

impl RefName {
    /// Its key in the cache's index. No tag has a slash, so a listing cannot collide with one.
    pub(crate) fn stored(&self) -> String {
        match self {
            Self::Tag(tag) => tag.to_string(),
            Self::TagList => "/tags".into(),
            Self::Referrers(subject) => format!("/referrers/{subject}"),
        }
    }

    /// The manifest that this name is attached to, if it is a referrers list or one of the usual attachment tags.
    pub(super) fn subject(&self) -> Option<Digest> {
        match self {
            Self::Tag(tag) => {
                let suffix = tag.as_str().find('.').map_or("", |dot| &tag.as_str()[dot..]);
                subject_of_tag(tag.as_str())
                    .filter(|_| suffix.is_empty() || COSIGN_SUFFIXES.contains(&suffix))
            }
            Self::TagList => None,
            Self::Referrers(subject) => Some(subject.clone()),
        }
    }

    pub(crate) fn role(&self) -> Role {
        if matches!(self, Self::Tag(_)) { Role::Manifest } else { Role::Listing }
    }

    /// The error code for a name that upstream lacks.
    pub(crate) fn unknown(&self) -> Code {
        if matches!(self, Self::Tag(_)) { Code::ManifestUnknown } else { Code::NameUnknown }
    }
}
