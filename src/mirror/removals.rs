//! Dropping mirrored content on request, from this replica, from the bucket and from the other replicas.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::downloads::Downloads;
use super::pointers::Pointers;
use super::ref_name::RefName;
use super::store::MirrorStore;
use crate::cache::{Role, Table};
use crate::cluster::{Bookmark, Cluster, Removal, RemovalLog};
use crate::oci::{Digest, Reference, RepoKey, Result, Tag};
use crate::support::try_each;
use crate::upstream::UpstreamRepo;

const AT_ONCE: usize = 16;
/// How long requests wait while this replica carries out another's removal.
const CATCH_UP_WAIT: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// What goes beside the digests that an eviction names.
pub(crate) enum Scope<'a> {
    Digests,
    Tag(&'a Tag),
    /// Whatever else any replica has of the repository.
    Repository,
}

pub(crate) struct Removals {
    store: Arc<MirrorStore>,
    downloads: Arc<Downloads>,
    pointers: Arc<Pointers>,
    /// The log's count when it was last read.
    read_at: watch::Sender<Option<u64>>,
}

impl Removals {
    pub(super) fn new(store: Arc<MirrorStore>, downloads: Arc<Downloads>, pointers: Arc<Pointers>) -> Self {
        Self { store, downloads, pointers, read_at: watch::Sender::default() }
    }

    fn log(&self) -> Option<&RemovalLog> {
        self.store.cluster.as_ref().map(|cluster| &cluster.removals)
    }

    async fn digests_here(&self, repo: &RepoKey) -> Result<HashSet<Digest>> {
        Ok(self
            .store
            .cache
            .entries(Some(repo.clone()))
            .await?
            .iter()
            .map(|entry| entry.digest.clone())
            .collect())
    }

    /// All that is cached for a repository, here or in the bucket.
    pub(crate) async fn digests_of(&self, remote: &UpstreamRepo) -> Result<HashSet<Digest>> {
        let mut digests = self.digests_here(&remote.key).await?;
        if let Some(cluster) = &self.store.cluster {
            digests.extend(cluster.shared.links_of(&remote.key).await?.into_iter().map(|(digest, _)| digest));
        }
        Ok(digests)
    }

    /// Brings here the repository's manifests that only the bucket has, and a tag. What an image shares with the
    /// others can then be told from this replica's cache.
    pub(crate) async fn gather(&self, remote: &UpstreamRepo, tag: Option<&Tag>) -> Result<()> {
        let Some(cluster) = &self.store.cluster else { return Ok(()) };
        let mut links = cluster.shared.links_of(&remote.key).await?;
        links.retain(|(digest, role)| {
            *role == Role::Manifest && self.store.cache.linked(&remote.key, digest, *role).is_none()
        });
        let fetch = |(digest, role): (Digest, Role)| async move {
            self.store.shared_document(remote, &digest, role).await;
            Result::<_>::Ok(())
        };
        try_each(AT_ONCE, links, fetch).await?;
        if let Some(tag) = tag {
            self.pointers.adopt(remote, &(remote.key.clone(), RefName::Tag(tag.clone()))).await;
        }
        Ok(())
    }

    async fn unlink_here(&self, repo: &RepoKey, digest: &Digest, role: Role) -> Result<bool> {
        // A client may delete a blob the moment that it has the last byte, while the fill still commits.
        let fills = self.downloads.fills.lock().of(digest).to_vec();
        for fill in fills {
            fill.committed().await;
        }
        Ok(self.store.cache.unlink(digest.clone(), repo.clone(), role).await?)
    }

    /// Drops a link here and in the bucket, and says whether either had it.
    async fn unlink(&self, repo: &RepoKey, (digest, role): &(Digest, Role)) -> Result<bool> {
        let was_here = self.unlink_here(repo, digest, *role).await?;
        match &self.store.cluster {
            Some(cluster) => Ok(cluster.shared.unlink(digest, repo, *role).await? || was_here),
            None => Ok(was_here),
        }
    }

    /// Drops a tag here and in the bucket, and says whether either had it.
    async fn untag(&self, remote: &UpstreamRepo, tag: &Tag) -> Result<bool> {
        let key = (remote.key.clone(), RefName::Tag(tag.clone()));
        let mut was_cached = match self.pointers.get(&key).await {
            Some(known) => self.store.cache.linked(&key.0, &known.digest, Role::Manifest).is_some(),
            None => false,
        };
        if let Some(cluster) = self.store.cluster.as_ref().filter(|_| !was_cached) {
            was_cached = cluster.shared.pointer(&key.0, tag.as_str()).await?.is_some();
        }
        if was_cached {
            self.pointers.record(remote, key, None).await;
        }
        Ok(was_cached)
    }

    async fn tell_others(&self, removal: Removal) -> Result<()> {
        match self.log() {
            Some(log) => Ok(log.post(removal).await?),
            None => Ok(()),
        }
    }

    /// Has the other replicas drop what neither this one nor the bucket has. They may have fetched it during an outage.
    pub(crate) async fn remove_elsewhere(
        &self,
        remote: &UpstreamRepo,
        what: Option<&Reference>,
    ) -> Result<()> {
        if !self.log().is_some_and(RemovalLog::has_readers) {
            return Ok(());
        }
        let mut removal =
            Removal { repo: remote.key.clone(), tag: None, links: Vec::new(), is_total: what.is_none() };
        match what {
            Some(Reference::Tag(tag)) => removal.tag = Some(tag.to_string()),
            Some(Reference::Digest(digest)) => removal.links = self.unpinned_links([digest.clone()].into()),
            None => {}
        }
        self.tell_others(removal).await
    }

    /// Drops a repository's cached copy, and says whether there was one.
    pub(crate) async fn remove(&self, remote: &UpstreamRepo, digest: &Digest, role: Role) -> Result<bool> {
        let (repo, link) = (remote.key.clone(), (digest.clone(), role));
        if !self.unlink(&repo, &link).await? {
            return Ok(false);
        }
        self.tell_others(Removal { repo, tag: None, links: vec![link], is_total: false }).await.map(|()| true)
    }

    /// Drops a cached tag, and says whether there was one.
    pub(crate) async fn remove_tag(&self, remote: &UpstreamRepo, tag: &Tag) -> Result<bool> {
        if !self.untag(remote, tag).await? {
            return Ok(false);
        }
        let removal = Removal {
            repo: remote.key.clone(),
            tag: Some(tag.to_string()),
            links: Vec::new(),
            is_total: false,
        };
        self.tell_others(removal).await.map(|()| true)
    }

    fn unpinned_links(&self, digests: HashSet<Digest>) -> Vec<(Digest, Role)> {
        let unpinned = digests.into_iter().filter(|digest| !self.store.cache.is_pinned(digest));
        unpinned.flat_map(|digest| Role::ALL.map(|role| (digest.clone(), role))).collect()
    }

    /// Drops a repository's copies of those `digests` that are not pinned. Returns the number of links dropped.
    pub(crate) async fn evict(
        &self,
        remote: &UpstreamRepo,
        scope: Scope<'_>,
        digests: HashSet<Digest>,
    ) -> Result<usize> {
        let links = self.unpinned_links(digests);
        let mut removal = Removal {
            repo: remote.key.clone(),
            tag: None,
            links,
            is_total: matches!(scope, Scope::Repository),
        };
        // Otherwise an outage would answer the tag with one of its older images.
        if let Scope::Tag(tag) = scope {
            self.untag(remote, tag).await?;
            removal.tag = Some(tag.to_string());
        }
        let dropped = try_each(AT_ONCE, &removal.links, |link| self.unlink(&remote.key, link)).await?;
        if removal.is_total {
            removal.links.clear();
        }
        self.tell_others(removal).await?;
        Ok(dropped.into_iter().filter(|was_there| *was_there).count())
    }

    /// Whether another replica may have removed something that this one still has.
    pub(crate) fn is_behind(&self) -> bool {
        self.log().is_some_and(|log| *self.read_at.borrow() < Some(log.count()))
    }

    pub(crate) async fn catch_up(&self) {
        let wanted = self.log().map(RemovalLog::count);
        let _ = timeout(CATCH_UP_WAIT, self.read_at.subscribe().wait_for(|read_at| *read_at >= wanted)).await;
    }

    async fn read_log(&self, cluster: &Cluster) -> Result<()> {
        let (cache, log) = (&self.store.cache, &cluster.removals);
        let stored = cache.row(Table::Removals, String::new()).await?;
        let (names, next) = log.unread(stored.as_ref().unwrap_or(&Bookmark::recent())).await?;
        for name in &names {
            let Some(Removal { repo, tag, mut links, is_total }) = log.read(name).await? else { continue };
            if let Some(tag) = tag.and_then(|tag| tag.parse().ok()) {
                self.pointers.forget_here(&repo, tag).await;
            }
            if is_total {
                links = self.unpinned_links(self.digests_here(&repo).await?);
            }
            for (digest, role) in &links {
                self.unlink_here(&repo, digest, *role).await?;
            }
            try_each(AT_ONCE, &links, |(digest, role)| cluster.shared.unlink_again(digest, &repo, *role))
                .await?;
        }
        if stored.is_none() || !names.is_empty() {
            cache.set_row(Table::Removals, String::new(), Some(&next)).await;
        }
        Ok(())
    }

    /// Carries out the other replicas' removals, for as long as the future is polled.
    pub(super) async fn follow(&self) {
        let Some(cluster) = &self.store.cluster else { return };
        let log = &cluster.removals;
        loop {
            let (count, mut reading) = (log.count(), Box::pin(self.read_log(cluster)));
            // Requests wait for this, but not for a slow or failing bucket.
            let early = timeout(CATCH_UP_WAIT, &mut reading).await;
            self.read_at.send_replace(Some(count));
            let outcome = match early {
                Ok(outcome) => outcome,
                Err(_) => reading.await,
            };
            tokio::select! {
                () = log.wait_for_more_than(count) => {}
                () = sleep(RETRY_AFTER), if outcome.is_err() => {}
            }
        }
    }
}
