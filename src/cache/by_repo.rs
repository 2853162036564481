//! What each repository has in the cache. Every change to an entry's links goes through here.

use std::borrow::Borrow;
use std::collections::{HashMap, HashSet};
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::entry::{Entry, Link, Links, Role, position};
use crate::oci::{Digest, RepoKey};

/// The most links per entry. Past it a new link replaces an old one, whose repository then asks upstream again.
const LINK_LIMIT: usize = 4096;
const SHARED_LIMIT: usize = 8;

struct ByDigest(Arc<Entry>);

impl Hash for ByDigest {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.digest.hash(state);
    }
}

impl PartialEq for ByDigest {
    fn eq(&self, other: &Self) -> bool {
        self.0.digest == other.0.digest
    }
}

impl Eq for ByDigest {}

impl Borrow<Digest> for ByDigest {
    fn borrow(&self) -> &Digest {
        &self.0.digest
    }
}

#[derive(Default)]
struct Holding {
    entries: HashSet<ByDigest>,
    manifests: usize,
    /// Most entries have just one link, and those that have the same one share it.
    shared: Vec<Links>,
}

#[derive(Default)]
pub(crate) struct RepoIndex(HashMap<RepoKey, Holding>);

impl RepoIndex {
    fn count(&mut self, entry: &Arc<Entry>, link: &Link) -> &mut Holding {
        let holding = self.0.entry(link.repo.clone()).or_default();
        holding.entries.replace(ByDigest(Arc::clone(entry)));
        holding.manifests += usize::from(link.role == Role::Manifest);
        holding
    }

    /// Takes a removed link out of its repository's totals. `left` are the links that the entry still has.
    fn discount(&mut self, entry: &Arc<Entry>, link: &Link, left: &[Link]) {
        let Some(holding) = self.0.get_mut(&link.repo) else { return };
        holding.manifests = holding.manifests.saturating_sub(usize::from(link.role == Role::Manifest));
        // The digest may have been cached again since this entry was evicted.
        let is_current = holding.entries.get(&entry.digest).is_some_and(|known| Arc::ptr_eq(&known.0, entry));
        if is_current && left.iter().all(|other| other.repo != link.repo) {
            holding.entries.remove(&entry.digest);
        }
        if holding.entries.is_empty() {
            self.0.remove(&link.repo);
        }
    }

    /// Counts an entry that was read from the index.
    pub(super) fn enrol(&mut self, entry: &Arc<Entry>) {
        entry.links.read().iter().for_each(|link| _ = self.count(entry, link));
    }

    pub(crate) fn forget(&mut self, entry: &Arc<Entry>) {
        entry.links.read().iter().for_each(|link| self.discount(entry, link, &[]));
    }

    pub(crate) fn link(&mut self, entry: &Arc<Entry>, link: Link) {
        let mut links = entry.links.write();
        let shared = &mut self.count(entry, &link).shared;
        if links.is_empty() {
            match shared.iter().find(|shared| shared[0] == link) {
                Some(shared) => *links = Arc::clone(shared),
                None => {
                    *links = Arc::new(vec![link]);
                    shared.truncate(SHARED_LIMIT - 1);
                    shared.push(Arc::clone(&links));
                }
            }
            return;
        }
        let links = Arc::make_mut(&mut links);
        match position(links, &link.repo, link.role) {
            Err(at) if links.len() < LINK_LIMIT => {
                links.reserve_exact(1);
                links.insert(at, link);
            }
            Ok(at) | Err(at) => {
                let replaced = std::mem::replace(&mut links[at.min(LINK_LIMIT - 1)], link);
                self.discount(entry, &replaced, links);
            }
        }
    }

    /// Says whether there was such a link.
    pub(crate) fn unlink(&mut self, entry: &Arc<Entry>, repo: &RepoKey, role: Role) -> bool {
        let mut links = entry.links.write();
        let Ok(at) = position(&links, repo, role) else { return false };
        let link = Arc::make_mut(&mut links).remove(at);
        self.discount(entry, &link, &links);
        true
    }

    /// The repositories that have a manifest here.
    pub(crate) fn repositories(&self) -> Vec<RepoKey> {
        self.0.iter().filter(|(_, holding)| holding.manifests > 0).map(|(repo, _)| repo.clone()).collect()
    }

    pub(crate) fn has_manifests(&self, repo: &RepoKey) -> bool {
        self.0.get(repo).is_some_and(|holding| holding.manifests > 0)
    }

    pub(super) fn find(&self, repo: &RepoKey, digest: &Digest) -> Option<Arc<Entry>> {
        Some(Arc::clone(&self.0.get(repo)?.entries.get(digest)?.0))
    }

    pub(crate) fn entries(&self, repo: &RepoKey) -> Vec<Arc<Entry>> {
        self.0
            .get(repo)
            .into_iter()
            .flat_map(|holding| &holding.entries)
            .map(|entry| Arc::clone(&entry.0))
            .collect()
    }
}
