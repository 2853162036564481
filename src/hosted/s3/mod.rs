//! The backend in a bucket that replicas share. docs/scaling.md describes its layout.

mod backend;
mod blobs;
mod locks;
mod rebuild;
mod records;
mod sessions;
mod streaming;
mod sweep;
mod uploads;

pub(crate) use self::backend::S3Backend;
pub(crate) use self::blobs::ObjectSource;
pub(crate) use self::uploads::S3Uploads;
