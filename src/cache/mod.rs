//! The cache of upstream content: files by digest, an LRU in memory, and a durable index behind it.

mod by_repo;
mod entry;
mod index;
mod inspect;
mod lending;
mod lru;
mod memory;
mod partial;
mod pins;
mod recovery;
mod reserve;
mod store;
mod tables;
mod turnover;
mod writer;

pub(crate) use self::entry::{Entry, Link, Role};
pub(crate) use self::index::{CachedRef, Pin, Table};
pub(crate) use self::lending::Lending;
pub(crate) use self::memory::MemoryCache;
pub(crate) use self::partial::{PartialKey, RESUMABLE_FROM};
pub(crate) use self::pins::{IndexPins, PinChange, Pins, pin_name};
pub(crate) use self::store::Cache;
pub(crate) use self::turnover::{Departures, MissReason};
pub(crate) use self::writer::CacheWriter;
