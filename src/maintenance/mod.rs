//! Work on stored content that no pull or push asks for: collection, verification, repair, warming and migration.

mod attached;
mod evict;
mod gc;
mod image_view;
mod keeper;
mod listing;
mod migrate;
mod plan;
mod prune;
mod repair;
mod retention;
mod schedule;
mod scope;
mod tree;
mod verify;
mod warm;

pub(crate) use self::migrate::{Migrated, Migration};
pub(crate) use self::schedule::Maintenance;
pub(crate) use self::scope::AdminScope;
pub(crate) use self::warm::Pinning;
