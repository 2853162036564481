//! Pushed content: files by digest, and records that link them to repositories. It lives in the data directory or in
//! a bucket, behind one trait, and is never evicted.

mod backend;
mod chunk;
mod closing;
mod contents;
mod disk;
mod failed_copies;
mod front;
mod grace;
mod last_pulls;
mod layers;
mod locks;
mod notes;
mod record;
mod s3;
mod spool;
mod tarsums;
#[cfg(test)]
mod tests;
mod upload;
mod uploads;
mod v1_roots;

pub(crate) use self::backend::{Backend, Findings, Freed, Origin, Staged, Sweep, parse_manifest};
pub(crate) use self::chunk::Chunk;
pub(crate) use self::closing::Closing;
pub(crate) use self::contents::{AccountMap, Contents, Items};
pub(crate) use self::disk::{DiskBackend, DiskUploads};
pub(crate) use self::front::Hosted;
pub(crate) use self::locks::RepoLock;
pub(crate) use self::record::{Location, PRIVATE_MARK, Record, RecordKey, RecordKind, SubjectHome};
pub(crate) use self::s3::{ObjectSource, S3Backend, S3Uploads};
pub(crate) use self::spool::Spool;
pub(crate) use self::upload::BlobCheck;
pub(crate) use self::uploads::{Upload, Uploads};
pub(crate) use self::v1_roots::{
    ANNOUNCED_MARK, CONFIG_ANNOTATION, ID_ANNOTATION, ImageNote, ImageState, V1Plan, v1_source,
};
