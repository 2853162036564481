//! The changes to the catalog that first pushes wait for. Whoever writes next makes them all, since a store may take
//! only one write a second.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::contents::CatalogContents;
use crate::oci::Name;
use crate::support::unix_seconds;

const CLAIM_SECONDS: u64 = 24 * 3600;

pub(super) enum CatalogChange {
    /// List this repository.
    Enter(Name),
    /// Store a new repository under this name, unless one of its aliases came first.
    Claim(Name, Vec<String>),
}

/// The alias that is pushed to or claimed, if any is.
pub(super) fn agreed_alias(contents: &CatalogContents, aliases: &[String]) -> Option<Name> {
    let is_claimed = |name: &&String| contents.claims.get(*name).is_some_and(|at| is_recent(*at));
    let held = aliases.iter().find(|name| contents.repositories.contains_key(*name));
    held.or_else(|| aliases.iter().find(is_claimed))?.parse().ok()
}

fn is_recent(claimed: u64) -> bool {
    unix_seconds().saturating_sub(claimed) < CLAIM_SECONDS
}

impl CatalogChange {
    /// Says whether it changed anything.
    fn apply(&self, contents: &mut CatalogContents) -> bool {
        match self {
            Self::Enter(name) if !contents.repositories.contains_key(name.as_str()) => {
                contents.claims.remove(name.as_str());
                contents.repositories.entry(name.to_string()).or_default();
            }
            Self::Claim(name, aliases) if agreed_alias(contents, aliases).is_none() => {
                contents.claims.retain(|_, at| is_recent(*at));
                contents.claims.insert(name.to_string(), unix_seconds());
            }
            _ => return false,
        }
        true
    }
}

/// Each change lives only as long as the request that waits for it.
#[derive(Default)]
pub(super) struct PendingChanges(Mutex<Vec<Weak<CatalogChange>>>);

impl PendingChanges {
    pub(super) fn add(&self, change: CatalogChange) -> Arc<CatalogChange> {
        let (change, mut all) = (Arc::new(change), self.0.lock());
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&change));
        change
    }

    /// Says whether that changed anything.
    pub(super) fn apply_all(&self, contents: &mut CatalogContents) -> bool {
        self.0.lock().iter().filter_map(Weak::upgrade).filter(|change| change.apply(contents)).count() > 0
    }
}
