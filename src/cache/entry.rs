//! What the cache knows about one file.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::oci::legacy::Signatures;
use crate::oci::{Digest, Document, MediaType, RepoKey, Result};

const SMALL: u64 = 16 << 10;

/// The route by which a repository offers some content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Blob,
    Manifest,
    /// Upstream's last answer to a listing, which no route serves by digest.
    Listing,
}

impl Role {
    pub(crate) const ALL: [Self; 3] = [Self::Blob, Self::Manifest, Self::Listing];
}

/// The record that a repository holds some content.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub(crate) repo: RepoKey,
    pub(crate) role: Role,
    #[serde(default, rename = "type", skip_serializing_if = "Option::is_none")]
    pub(crate) media_type: Option<MediaType>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) signatures: Option<Signatures>,
}

impl Link {
    pub(crate) fn of(repo: RepoKey, role: Role, document: &Document) -> Self {
        Self {
            repo,
            role,
            media_type: Some(document.media_type.clone()),
            signatures: document.signatures.clone(),
        }
    }

    pub(crate) fn blob(repo: RepoKey) -> Self {
        Self { repo, role: Role::Blob, media_type: None, signatures: None }
    }
}

/// An entry's links, sorted by repository and role. The pointer is thin, because there may be millions of entries.
pub(super) type Links = Arc<Vec<Link>>;

pub(crate) struct Entry {
    pub(crate) digest: Digest,
    pub(crate) size: u64,
    /// The time of last use, in microseconds since 1970, so that the LRU order survives a restart.
    pub(crate) used: AtomicU64,
    /// Whether the entry is queued for the next index write.
    pub(super) dirty: AtomicBool,
    /// Whether its last two uses were close together.
    pub(super) is_busy: AtomicBool,
    /// Whether it has left the cache.
    pub(super) gone: AtomicBool,
    pub(crate) links: RwLock<Links>,
}

pub(crate) fn position(links: &[Link], repo: &RepoKey, role: Role) -> Result<usize, usize> {
    links.binary_search_by(|link| (&link.repo, link.role).cmp(&(repo, role)))
}

impl Entry {
    pub(crate) fn new(digest: Digest, size: u64, used: u64, links: Links) -> Arc<Self> {
        let (dirty, is_busy, gone) = Default::default();
        Arc::new(Self { digest, size, used: used.into(), dirty, is_busy, gone, links: links.into() })
    }

    /// Whether it is worth keeping in memory.
    pub(crate) fn is_small_and_busy(&self) -> bool {
        self.size <= SMALL && self.is_busy.load(Relaxed)
    }

    pub(crate) fn link(&self, repo: &RepoKey, role: Role) -> Option<Link> {
        let links = self.links.read();
        Some(links[position(&links, repo, role).ok()?].clone())
    }

    pub(crate) fn is_linked(&self, repo: &RepoKey, role: Role) -> bool {
        position(&self.links.read(), repo, role).is_ok()
    }

    /// Whether any linked repository passes `test`. `None` if the entry has no links.
    pub(crate) fn any_holder(&self, test: impl Fn(&RepoKey) -> bool) -> Option<bool> {
        let links = self.links.read();
        (!links.is_empty()).then(|| links.iter().any(|link| test(&link.repo)))
    }

    /// The media type and signatures with which a repository serves this entry as a manifest or a listing.
    pub(crate) fn form(&self, repo: &RepoKey, role: Role) -> Option<(MediaType, Option<Signatures>)> {
        let links = self.links.read();
        let link = &links[position(&links, repo, role).ok()?];
        Some((link.media_type.clone()?, link.signatures.clone()))
    }
}
