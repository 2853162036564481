//! Blobs: from the cache, from a running download, or from a new one.

use std::net::IpAddr;
use std::sync::Arc;

use super::absences::Wanted;
use super::fill::{Fill, Fills, Start};
use super::follower::Follower;
use super::{Content, Mirror, Remote, Source};
use crate::oci::{Code, Digest, Result};
use crate::store::{Entry, Link, RepoKey, Role};

const FILL_LIMIT: usize = 16_384;

/// The client behind a blob request, whose latest manifests tell what it will ask for next.
#[derive(Clone, Copy)]
pub(crate) struct Reader {
    pub(crate) address: IpAddr,
    pub(crate) wants_all: bool,
}

enum Joined {
    Fill(Arc<Fill>),
    /// The blob is arriving for another repository, and upstream must say that this one holds it too.
    Foreign,
    /// It reached the cache since the caller looked.
    Cached,
}

impl Mirror {
    pub(crate) async fn blob(
        self: &Arc<Self>,
        remote: &Remote,
        digest: &Digest,
        reader: Option<Reader>,
    ) -> Result<(Content, Source)> {
        let mut confirmed = false;
        // Each further round needs some other download to have ended in the meantime.
        loop {
            if let Some(entry) = self.linked_blob(remote, digest).await? {
                let content = match reader.is_some() && entry.is_small_and_busy() {
                    true => self.cache.read_small(&entry).await?.map(Content::Memory),
                    false => self.cache.read(&entry).await?.map(Content::File),
                };
                if let Some(content) = content {
                    self.prefetch.settle(digest, true);
                    return Ok((content, Source::Hit));
                }
            }
            let place = match reader {
                Some(reader) => Box::pin(self.place(reader.address, remote, digest)).await,
                None => None,
            };
            match self.join(remote, digest, confirmed, place.as_ref().map(|place| place.size()))? {
                Joined::Cached => {}
                Joined::Foreign => {
                    Box::pin(self.ask_size(remote, digest)).await?;
                    confirmed = true;
                }
                Joined::Fill(fill) => {
                    if let Some(place) = place.filter(|_| reader.is_some_and(|reader| reader.wants_all)) {
                        self.prefetch_above(remote, place);
                    }
                    let is_own = fill.remote.key == remote.key;
                    match Box::pin(Follower::new(fill, remote.clone())).await {
                        Ok(follower) => return Ok((Content::Arriving(Box::new(follower)), Source::Miss)),
                        Err(error) if is_own => return Err(error),
                        // The other repository's failure says nothing about this one.
                        Err(_) => {}
                    }
                }
            }
        }
    }

    pub(crate) async fn warm(self: &Arc<Self>, remote: &Remote, digest: &Digest) -> Result<()> {
        self.blob(remote, digest, None).await?.0.await_end().await
    }

    /// Each running download's repository, digest, bytes received, size and clients.
    pub(crate) fn downloads(&self) -> Vec<(RepoKey, Digest, u64, Option<u64>, usize)> {
        let describe = |fill: &Arc<Fill>| {
            let (written, size) = {
                let progress = fill.progress.borrow();
                (progress.parts.written(), progress.size)
            };
            (fill.remote.key.clone(), fill.digest().clone(), written, size, fill.progress.receiver_count())
        };
        let of = |fills: &Fills| fills.lock().all().map(describe).collect::<Vec<_>>();
        [&self.fills, &self.pushed_fills].into_iter().flat_map(of).collect()
    }

    /// Answers a HEAD, which starts no download.
    pub(crate) async fn blob_size(
        self: &Arc<Self>,
        remote: &Remote,
        digest: &Digest,
    ) -> Result<(Option<u64>, Source)> {
        if let Some(entry) = self.linked_blob(remote, digest).await? {
            return Ok((Some(entry.size), Source::Hit));
        }
        let arriving = self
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

    /// Whether upstream's word that a repository has this blob is enough to serve the cached bytes there.
    pub(super) fn may_lend(&self, entry: &Entry, to: &RepoKey) -> bool {
        let lending = self.lending.load();
        entry.any_holder(|holder| lending.allows(holder, to)).unwrap_or_else(|| lending.allows_unlinked(to))
    }

    /// The running download that serves a repository, or else one that could on upstream's word.
    pub(super) fn fill_for<'a>(&self, fills: &'a [Arc<Fill>], repo: &RepoKey) -> Option<&'a Arc<Fill>> {
        let lent = || fills.iter().find(|fill| self.lending.load().allows(&fill.remote.key, repo));
        fills.iter().find(|fill| fill.serves(repo)).or_else(lent)
    }

    /// The cached entry, if this repository is known to hold it, or upstream says so and that is enough.
    async fn linked_blob(self: &Arc<Self>, remote: &Remote, digest: &Digest) -> Result<Option<Arc<Entry>>> {
        let Some(entry) = self.cache.get(digest) else { return Ok(None) };
        if !entry.is_linked(&remote.key, Role::Blob) {
            if !self.may_lend(&entry, &remote.key) {
                return Ok(None);
            }
            Box::pin(self.ask_size(remote, digest)).await?;
            self.cache.link(&entry, Link::blob(remote.key.clone()));
            let cache = Arc::clone(&self.cache);
            self.commits.spawn(async move { cache.flush().await });
        }
        self.note_use(digest, || Link::blob(remote.key.clone()), &remote.key);
        Ok(Some(entry))
    }

    async fn ask_size(&self, remote: &Remote, digest: &Digest) -> Result<Option<u64>> {
        self.absences.check(remote, Wanted::Blob(digest.clone()))?;
        let (absences, remote, digest) = (self.absences.clone(), remote.clone(), digest.clone());
        let (key, fleet) = ((remote.key.clone(), digest.clone()), self.fleet().cloned());
        let ask = Box::pin(async move {
            if let Some(fleet) = fleet
                && let Ok(Some(size)) = fleet.commons.linked_size(&digest, &remote.key).await
            {
                return Ok(Some(size));
            }
            let size = remote.upstream.blob_size(&remote.name, &digest).await;
            size.map_err(|failure| remote.error(failure, Code::BlobUnknown))
                .inspect_err(|error| absences.note(&remote, Wanted::Blob(digest), error))
        });
        self.sizes.join(key, ask).wait().await
    }

    fn join(
        self: &Arc<Self>,
        remote: &Remote,
        digest: &Digest,
        confirmed: bool,
        likely_size: Option<u64>,
    ) -> Result<Joined> {
        let mut fills = self.fills.lock();
        if let Some(fill) = self.fill_for(fills.of(digest), &remote.key) {
            if confirmed {
                fill.also_serve(&remote.key);
            }
            return Ok(if fill.serves(&remote.key) {
                self.prefetch.settle(digest, true);
                Joined::Fill(Arc::clone(fill))
            } else {
                Joined::Foreign
            });
        }
        // A fill leaves the map only after it is in the cache, so a blob is always in one of the two.
        if self.cache.get(digest).is_some_and(|entry| self.may_lend(&entry, &remote.key)) {
            return Ok(Joined::Cached);
        }
        self.absences.check(remote, Wanted::Blob(digest.clone()))?;
        if fills.digests() >= FILL_LIMIT {
            return Err(super::overloaded("running downloads", FILL_LIMIT));
        }
        self.prefetch.settle(digest, false);
        let (fill, _) = Fill::start(
            Arc::clone(self),
            remote.clone(),
            digest.clone(),
            Start { likely_size, ahead: None, source: None },
        );
        fills.insert(Arc::clone(&fill));
        Ok(Joined::Fill(fill))
    }

    /// `None` if the blob has reached the cache since the caller looked.
    pub(super) fn join_pushed(
        self: &Arc<Self>,
        pushed: &Remote,
        digest: &Digest,
        start: impl FnOnce() -> Start,
    ) -> Result<Option<Arc<Fill>>> {
        let mut fills = self.pushed_fills.lock();
        if fills.of(digest).is_empty() && !self.cache.contains(digest) {
            if fills.digests() >= FILL_LIMIT {
                return Err(super::overloaded("running downloads", FILL_LIMIT));
            }
            fills.insert(Fill::start(Arc::clone(self), pushed.clone(), digest.clone(), start()).0);
        }
        Ok(fills.of(digest).first().cloned())
    }
}
