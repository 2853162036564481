//! Files and folders: reading, writing and hashing them off the event loop. docs/storage.md describes the format.

mod allocation;
mod blob_dir;
mod data_dir;
mod error;
mod file;
mod folders;
mod hashing;
mod mapping;
mod ops;
mod pump;

pub(crate) use self::allocation::Allocation;
pub(crate) use self::blob_dir::BlobDir;
pub(crate) use self::data_dir::{DataDir, raise_format, write_whole};
pub(crate) use self::error::{StorageError, StorageResult, missing_file, unavailable};
pub(crate) use self::file::{FileSpan, OpenFile, Piece, start_writeback};
pub(crate) use self::folders::Folders;
pub(crate) use self::hashing::{hash_growing, hash_span, is_intact};
pub(crate) use self::ops::{blocking, empty_dir, if_found, sync_dir};
pub(crate) use self::pump::{DownloadSink, Pumped, Sink, Stopped, pump, pump_download};
