//! Blobs: from the cache, from a running fill, or from a new one.

use std::net::IpAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::downloads::Downloads;
use super::listings::Listings;
use super::negative::NegativeKey;
use super::parts::{BlobHints, LAYERS_RANKED};
use super::prefetch::Prefetcher;
use super::singleflight::SingleFlight;
use super::store::MirrorStore;
use crate::cache::{Entry, Link, Role};
use crate::cluster::WITHHELD;
use crate::fill::{Content, Fill, FillReader};
use crate::metrics::Source;
use crate::oci::{Code, Digest, Error, RepoKey, Result};
use crate::support::spawn_task;
use crate::upstream::{Place, Purpose, UpstreamRepo};

/// The client behind a blob request, whose latest manifests tell what it will ask for next.
#[derive(Clone, Copy)]
pub(crate) struct PrefetchHint {
    pub(crate) address: IpAddr,
    /// False for a range request. Lazy pullers send those, and do not want the other layers prefetched.
    pub(crate) wants_all: bool,
    /// How many bytes it asks for, unless one of its ranges is open-ended.
    pub(crate) closed_bytes: Option<u64>,
}

enum Joined {
    Fill {
        fill: Arc<Fill>,
        is_new: bool,
    },
    /// The blob is arriving for another repository, and upstream must say that this one holds it too.
    Foreign,
    /// The blob has reached the cache since the caller looked.
    Cached,
}

pub(crate) struct Blobs {
    store: Arc<MirrorStore>,
    downloads: Arc<Downloads>,
    prefetcher: Arc<Prefetcher>,
    pub(super) listings: Listings,
    heads: SingleFlight<(RepoKey, Digest, Option<Digest>), Option<u64>>,
}

impl Blobs {
    pub(crate) fn new(downloads: Arc<Downloads>, prefetcher: Arc<Prefetcher>) -> Self {
        Self {
            store: Arc::clone(&downloads.store),
            listings: Listings::new(Arc::clone(&downloads)),
            downloads,
            prefetcher,
            heads: SingleFlight::default(),
        }
    }

    pub(crate) fn get<'a>(
        &'a self,
        remote: &'a UpstreamRepo,
        digest: &'a Digest,
        hint: Option<PrefetchHint>,
    ) -> BoxFuture<'a, Result<(Content, Source)>> {
        self.fetch(remote, digest, hint, None)
    }

    /// `warming` is for a blob that no client has asked for.
    fn fetch<'a>(
        &'a self,
        remote: &'a UpstreamRepo,
        digest: &'a Digest,
        hint: Option<PrefetchHint>,
        warming: Option<&'a (Purpose, BlobHints)>,
    ) -> BoxFuture<'a, Result<(Content, Source)>> {
        Box::pin(async move {
            let (cache, mut is_confirmed) = (&self.store.cache, false);
            // The loop cannot spin: it repeats only after upstream's confirmation, or after another download has ended.
            loop {
                if let Some(entry) = self.linked_entry(remote, digest).await? {
                    let content = match hint.is_some() && entry.is_small_and_busy() {
                        true => cache.read_small(&entry).await?.map(Content::Memory),
                        false => cache.read(&entry).await?.map(Content::File),
                    };
                    if let Some(content) = content {
                        self.prefetcher.mark_requested(digest, true);
                        return Ok((content, Source::Hit));
                    }
                }
                let mut listed = match hint {
                    Some(PrefetchHint { address, wants_all: true, .. }) => {
                        Box::pin(self.listings.find_among_replicas(address, remote, digest)).await
                    }
                    Some(hint) => Box::pin(self.listings.find(hint.address, remote, digest)).await,
                    None => None,
                };
                if let Some(hint) = hint.filter(|hint| listed.is_none() && hint.closed_bytes.is_some()) {
                    listed = Box::pin(self.listings.find_elsewhere(hint.address, remote, digest)).await;
                }
                let (purpose, mut wanted) = warming.cloned().unwrap_or_else(|| {
                    (
                        Purpose::Demand,
                        listed.as_ref().map_or(BlobHints::alone(None), |listed| listed.wanted()),
                    )
                });
                let puller =
                    hint.map(|hint| self.downloads.pullers.get_or_insert_with(&hint.address, Arc::default));
                if let Some((hint, puller)) = hint.zip(puller.as_ref()) {
                    puller.note_miss(digest);
                    wanted.place = if hint.wants_all {
                        wanted.place.asked_by(puller, |layer| cache.contains(layer))
                    } else {
                        Place::Unordered
                    };
                }
                match self.join(remote, digest, is_confirmed, purpose, wanted)? {
                    Joined::Cached => {}
                    Joined::Foreign => {
                        Box::pin(self.ask_size(remote, digest)).await?;
                        is_confirmed = true;
                    }
                    Joined::Fill { fill, is_new } => {
                        if let Some((priority, puller)) = fill.source.priority().zip(puller.clone()) {
                            priority.add_client(puller);
                        }
                        let asked = listed.as_ref().zip(hint.and_then(|hint| hint.closed_bytes));
                        let is_checked_by_client =
                            asked.is_some_and(|(listed, bytes)| listed.is_checked_by_client(bytes));
                        if let Some((listed, puller)) =
                            listed.zip(puller).filter(|_| hint.is_some_and(|hint| hint.wants_all))
                        {
                            self.prefetcher.prefetch_above(remote, listed, puller);
                        }
                        fill.source.offer_login(remote);
                        // In a private repository, a fill that was running already may have another client's login.
                        let is_own =
                            *fill.repo() == remote.key && (is_new || remote.upstream.login().is_none());
                        let own_source = (!is_own)
                            .then(|| self.downloads.source(remote, digest, self.downloads.on_demand()));
                        match Box::pin(FillReader::new(fill, own_source)).await {
                            Ok(mut reader) => {
                                if is_checked_by_client {
                                    reader.skip_check();
                                }
                                return Ok((Content::Arriving(Box::new(reader)), Source::Miss));
                            }
                            Err(error) if is_own => return Err(error),
                            // The other repository's failure says nothing about this one.
                            Err(_) => {}
                        }
                    }
                }
            }
        })
    }

    /// Returns when the blob is in the cache, or has turned out not to fit. It takes its turn after `earlier` ones.
    pub(crate) async fn warm(
        &self,
        remote: &UpstreamRepo,
        digest: &Digest,
        likely_size: Option<u64>,
        earlier: &[Digest],
        purpose: Purpose,
    ) -> Result<()> {
        let place = Place::After(earlier[earlier.len().saturating_sub(LAYERS_RANKED)..].into());
        let warming = (purpose, BlobHints { likely_size, place });
        let fetch = || async { self.fetch(remote, digest, None, Some(&warming)).await?.0.await_end().await };
        match fetch().await {
            // The bucket's copy is gone by now, so the next try asks upstream.
            Err(error) if error.is_bad_copy() => fetch().await,
            fetched => fetched,
        }
    }

    /// Answers a HEAD, which starts no download.
    pub(crate) async fn size(&self, remote: &UpstreamRepo, digest: &Digest) -> Result<(Option<u64>, Source)> {
        if let Some(entry) = self.linked_entry(remote, digest).await? {
            return Ok((Some(entry.size), Source::Hit));
        }
        let arriving = self
            .downloads
            .fills
            .lock()
            .of(digest)
            .iter()
            .find(|fill| fill.serves(&remote.key))
            .and_then(|fill| fill.size());
        match arriving {
            Some(size) => Ok((Some(size), Source::Miss)),
            None => Ok((self.ask_size(remote, digest).await?, Source::Miss)),
        }
    }

    /// A presigned URL, if the replicas' bucket has the blob for this repository.
    pub(crate) async fn signed_url(&self, remote: &UpstreamRepo, digest: &Digest) -> Option<String> {
        self.store.cluster.as_ref()?.signed_url(&remote.key, digest).await
    }

    /// Serves a blob to another replica, which authenticates with `pass`. It starts no download, and gives only what
    /// may be lent to `repo`. Older versions of layby name no repository. Also says whether `repo` is known to hold it.
    pub(crate) async fn get_for_peer(
        &self,
        pass: &str,
        digest: &Digest,
        repo: Option<&RepoKey>,
    ) -> Result<(Content, bool)> {
        if !self.store.cluster.as_ref().is_some_and(|cluster| cluster.peers.accepts(pass, digest)) {
            return Err(Error::new(Code::Denied, "this route is for replicas that share a bucket"));
        }
        let absent = || Error::new(Code::BlobUnknown, "this replica does not have it");
        let (cache, fills) = (&self.store.cache, self.downloads.fills.lock().of(digest).to_vec());
        let may_lend = |entry: &Arc<Entry>| {
            repo.is_none_or(|repo| self.downloads.lending.load().allows_entry(entry, repo))
        };
        if let Some(entry) = cache.get(digest).filter(may_lend) {
            let file = cache.read(&entry).await?.ok_or_else(absent)?;
            return Ok((Content::File(file), repo.is_some_and(|repo| entry.is_linked(repo, Role::Blob))));
        }
        match repo.map_or(fills.first(), |repo| self.downloads.fill_for(&fills, repo)) {
            Some(fill) => {
                self.prefetcher.mark_requested(digest, true);
                fill.source.priority().inspect(|priority| _ = priority.demand());
                let reader = FillReader::new(Arc::clone(fill), None).await?;
                Ok((Content::Arriving(Box::new(reader)), repo.is_some_and(|repo| fill.serves(repo))))
            }
            None if fills.is_empty() => Err(absent()),
            None => {
                Err(Error::new(Code::Denied, "this download is not for that repository")
                    .with_status(WITHHELD))
            }
        }
    }

    /// The cached entry, if it is linked to this repository. One that may be lent is linked once upstream confirms it.
    pub(super) async fn linked_entry(
        &self,
        remote: &UpstreamRepo,
        digest: &Digest,
    ) -> Result<Option<Arc<Entry>>> {
        let Some(entry) = self.store.cache.get(digest) else { return Ok(None) };
        if !entry.is_linked(&remote.key, Role::Blob) {
            if !self.downloads.lending.load().allows_entry(&entry, &remote.key) {
                return Ok(None);
            }
            Box::pin(self.ask_size(remote, digest)).await?;
            // Of those who shared that question, only the first need write the link.
            if entry.is_linked(&remote.key, Role::Blob) {
                return Ok(Some(entry));
            }
            self.store.cache.link(&entry, Link::blob(remote.key.clone()));
            self.downloads.fills.flush_index();
            if let Some(cluster) = &self.store.cluster {
                // Unlike a mark of use, this must not be skipped on a busy replica: the others need it in an outage.
                let (cluster, digest, link) =
                    (Arc::clone(cluster), digest.clone(), Link::blob(remote.key.clone()));
                let sharing = self.downloads.fills.commits.to_bucket.token();
                spawn_task(async move {
                    let _ = cluster.publish(&digest, link).await;
                    drop(sharing);
                });
                return Ok(Some(entry));
            }
        }
        if let Some(cluster) = &self.store.cluster {
            cluster.note_use(digest, &remote.key, || Link::blob(remote.key.clone()));
        }
        Ok(Some(entry))
    }

    /// Confirms that the repository holds the blob, by the shared cache or else by upstream, and gives its size.
    async fn ask_size(&self, remote: &UpstreamRepo, digest: &Digest) -> Result<Option<u64>> {
        self.store.negative.check(remote, NegativeKey::Blob(digest.clone()))?;
        let key = (remote.key.clone(), digest.clone(), remote.upstream.login());
        let (store, remote, digest) = (Arc::clone(&self.store), remote.clone(), digest.clone());
        let ask = Box::pin(async move {
            if let Some(cluster) = &store.cluster
                && let Ok(Some(size)) = cluster.shared.linked_size(&digest, &remote.key).await
            {
                return Ok(Some(size));
            }
            let size = remote.upstream.blob_size(&remote.name, &digest).await;
            size.map_err(|failure| remote.error(failure, Code::BlobUnknown))
                .inspect_err(|error| store.negative.note(&remote, NegativeKey::Blob(digest), error))
        });
        self.heads.join(key, ask).wait().await
    }

    fn join(
        &self,
        remote: &UpstreamRepo,
        digest: &Digest,
        is_confirmed: bool,
        purpose: Purpose,
        wanted: BlobHints,
    ) -> Result<Joined> {
        let Downloads { fills, lending, store, .. } = &*self.downloads;
        let mut running = fills.lock();
        if let Some(fill) = self.downloads.fill_for(running.of(digest), &remote.key) {
            if is_confirmed {
                fill.also_serve(&remote.key);
            }
            if !fill.serves(&remote.key) {
                return Ok(Joined::Foreign);
            }
            if purpose == Purpose::Demand {
                self.prefetcher.mark_requested(digest, true);
                if let Some(priority) = fill.source.priority() {
                    priority.add_place(wanted.place);
                    priority.demand();
                }
            }
            return Ok(Joined::Fill { fill: Arc::clone(fill), is_new: false });
        }
        if store.cache.get(digest).is_some_and(|entry| lending.load().allows_entry(&entry, &remote.key)) {
            return Ok(Joined::Cached);
        }
        store.negative.check(remote, NegativeKey::Blob(digest.clone()))?;
        let request = self.downloads.request(remote, digest, self.downloads.priority(purpose, wanted), None);
        let started = fills.start(&mut running, request)?;
        self.prefetcher.mark_requested(digest, false);
        Ok(Joined::Fill { fill: started.fill, is_new: true })
    }
}
