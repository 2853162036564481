//! The pull-through cache: upstream's content, fetched once and then served from the cache.

mod absences;
mod ageing;
mod begun;
mod blobs;
mod choice;
mod completion;
mod downloads;
mod failures;
mod fallback;
mod front;
mod held;
mod history;
mod importer;
mod manifests;
mod negative;
mod parts;
mod pointers;
mod prefetch;
mod recent;
mod ref_name;
mod removals;
mod singleflight;
mod store;
mod tags;
mod untold;
mod usage;
mod whole;

pub(crate) use self::blobs::PrefetchHint;
pub(crate) use self::front::{Inventory, Mirror};
pub(crate) use self::history::Version;
pub(crate) use self::parts::Parts;
pub(crate) use self::ref_name::COSIGN_SUFFIXES;
pub(crate) use self::removals::Scope;
pub(crate) use self::tags::STALE_AFTER;
pub(crate) use self::whole::{Holdings, State, platforms};
