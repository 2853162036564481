//! What `layby import` reads and `layby export` writes.

mod contents;
mod distribution;
mod docker_save;
mod files;
mod layout;
mod writer;

pub(super) use self::contents::{Archive, Item, Kind};
pub(super) use self::layout::{FULL_NAME, REF_NAME, SUBJECT};
pub(super) use self::writer::{Hashing, Writer};
