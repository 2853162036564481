//! What replicas share of mirrored content: a cache in the bucket, running downloads, and pins. The mirror keeps
//! working when the bucket fails.

mod breaker;
mod election;
mod eviction;
mod holds;
mod link_writes;
mod members;
mod peers;
mod pins;
mod removals;
mod replica;
mod shared_cache;

pub(crate) use self::election::Election;
pub(crate) use self::peers::{
    DEMAND_PATH, NEWS_PATH, PEER_PATH, PEER_REPOSITORY, REPOSITORIES_PATH, WITHHELD,
};
pub(crate) use self::pins::CatalogPins;
pub(crate) use self::removals::{Bookmark, Removal, RemovalLog};
pub(crate) use self::replica::Cluster;
pub(crate) use self::shared_cache::Note;
pub(crate) use self::shared_cache::SharedCache;
