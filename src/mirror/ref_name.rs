//! The names whose content can change upstream: tags and listings.

use crate::cache::Role;
use crate::oci::{Code, Digest, Tag};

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

    pub(crate) fn role(&self) -> Role {
        if matches!(self, Self::Tag(_)) { Role::Manifest } else { Role::Listing }
    }

    /// The error code for a name that upstream lacks.
    pub(crate) fn unknown(&self) -> Code {
        if matches!(self, Self::Tag(_)) { Code::ManifestUnknown } else { Code::NameUnknown }
    }
}
