//! The bucket's primitives: requests, large objects, leases and the catalog. docs/scaling.md describes its layout.

mod bucket;
mod catalog;
mod client;
mod connect;
mod contents;
mod entries;
mod errors;
mod format;
mod job;
mod lease;
mod multipart;
mod pending_changes;
mod profile;
mod retry;
mod saved;
mod transfer;

pub(crate) use self::bucket::{Bucket, try_out};
pub(crate) use self::catalog::Catalog;
pub(crate) use self::client::{Client, ListedObject, despite_outage};
pub(crate) use self::contents::{
    CATALOG_TRUST, CatalogContents, ReplicaEntry, Repositories, RepositoryEntry,
};
pub(crate) use self::job::{Begun, Job};
pub(crate) use self::lease::{Attempt, LONGEST_PAUSE, Lease, LeaseObject};
pub(crate) use self::multipart::{Multipart, PARTS_OF_ONE_AT_ONCE, part_size};
pub(crate) use self::saved::SavedBucket;
pub(crate) use self::transfer::{ObjectRange, SMALL_OBJECT};
