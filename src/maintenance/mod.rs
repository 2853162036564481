//! Work on stored content that no pull or push asks for: collection, verification, repair, warming and migration.

mod gc;
mod images;
mod migrate;
mod repair;
mod retention;
mod schedule;
mod scope;
mod tree;
mod verify;

pub(crate) use self::migrate::{Migrated, Migration};
pub(crate) use self::schedule::Maintenance;
pub(crate) use self::scope::AdminScope;
