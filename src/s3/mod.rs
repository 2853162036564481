//! The bucket's primitives: requests, large objects, leases and the catalog. docs/scaling.md describes its layout.

mod bucket;
mod catalog;
mod client;
mod entries;
mod format;
mod lease;
mod transfer;

pub(crate) use self::bucket::Bucket;
pub(crate) use self::catalog::{AccountMap, CATALOG_TRUST, Catalog, CatalogContents, RepositoryEntry};
pub(crate) use self::client::Client;
pub(crate) use self::lease::{Attempt, LONGEST_PAUSE, Lease, LeaseObject};
pub(crate) use self::transfer::{ObjectRange, SMALL_OBJECT};
