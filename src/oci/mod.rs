//! The registry protocol's vocabulary. Text is parsed here once, and nothing here does I/O.

mod ambiguity;
mod digest;
mod error;
mod image;
pub(crate) mod legacy;
mod manifest;
mod name;
mod outline;
pub(crate) mod range;
mod tag_list;

pub(crate) use ambiguity::check_unambiguous;
pub(crate) use digest::{Algorithm, Digest, Hasher};
pub(crate) use error::{Code, Error, Result};
pub(crate) use image::ImageName;
pub(crate) use manifest::{Document, MANIFEST_LIMIT, MediaType};
pub(crate) use name::{Name, Reference, Tag};
pub(crate) use outline::{Descriptor, Outline, Platform};
pub(crate) use tag_list::{Page, TagList};
