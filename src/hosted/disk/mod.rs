//! The backend in the data directory. docs/storage.md describes its format.

mod accounts;
mod backend;
mod files;
mod records;
mod uploads;

pub(crate) use self::backend::DiskBackend;
pub(crate) use self::uploads::DiskUploads;
