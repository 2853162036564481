//! The registry protocol's vocabulary. Text is parsed here once, and nothing here does I/O.

mod ambiguity;
mod compression;
mod descriptor;
mod digest;
mod document;
mod error;
mod image;
pub(crate) mod legacy;
mod manifest;
mod media_type;
mod name;
mod pattern;
pub(crate) mod range;
mod repo_key;
mod tag_list;

pub(crate) use self::ambiguity::check_unambiguous;
pub(crate) use self::compression::Compression;
pub(crate) use self::descriptor::{Descriptor, Platform};
pub(crate) use self::digest::{Algorithm, Digest, Hasher};
pub(crate) use self::document::{Document, MANIFEST_LIMIT};
pub(crate) use self::error::{Code, Error, Fault, Result, StorageFault};
pub(crate) use self::image::ImageName;
pub(crate) use self::manifest::Manifest;
pub(crate) use self::media_type::MediaType;
pub(crate) use self::name::{Name, Reference, Tag, subject_of_tag};
pub(crate) use self::pattern::ImagePattern;
pub(crate) use self::repo_key::RepoKey;
pub(crate) use self::tag_list::{Page, TagList};
