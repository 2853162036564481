//! The pull-through cache: upstream's content, fetched once and then served from the cache.

mod blobs;
mod downloads;
mod front;
mod manifests;
mod negative;
mod prefetch;
mod ref_name;
mod singleflight;
mod source;
mod store;
mod tags;

pub(crate) use self::blobs::PrefetchHint;
pub(crate) use self::front::{Inventory, Mirror};
pub(crate) use self::source::Source;
pub(crate) use self::tags::STALE_AFTER;
