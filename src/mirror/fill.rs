//! A fill: the one download of a blob, as a task that outlives its clients.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::absences;
use super::fleet::Election;
use super::parts::{Parts, first_end};
use super::prefetch::Unasked;
use super::transfer::Transfer;
use super::{Mirror, Remote};
use crate::metrics::{Counted, METRICS};
use crate::oci::{Code, Digest, Error, Hasher, Result};
use crate::store::{Draft, Link, OpenFile, RepoKey, Stopped, blocking};
use crate::upstream::{Cause, Detour, Download, Slot, Wanted};

pub(super) type Fills = Mutex<Running>;

/// A digest has a second fill only for an upstream whose clients may not share the first.
#[derive(Default)]
pub(super) struct Running(HashMap<Digest, Vec<Arc<Fill>>>);

impl Running {
    pub(super) fn of(&self, digest: &Digest) -> &[Arc<Fill>] {
        self.0.get(digest).map_or(&[], Vec::as_slice)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Arc<Fill>> {
        self.0.values().flatten()
    }

    pub(super) fn digests(&self) -> usize {
        self.0.len()
    }

    pub(super) fn insert(&mut self, fill: Arc<Fill>) {
        self.0.entry(fill.digest().clone()).or_default().push(fill);
    }

    fn remove(&mut self, fill: &Fill) {
        let Some(fills) = self.0.get_mut(fill.digest()) else { return };
        fills.retain(|other| !std::ptr::eq(&**other, fill));
        if fills.is_empty() {
            self.0.remove(fill.digest());
        }
    }
}

#[derive(Default)]
pub(super) struct Progress {
    /// When upstream agreed to send the blob.
    pub(super) opened: Option<Instant>,
    pub(super) size: Option<u64>,
    pub(super) file: Option<OpenFile>,
    pub(super) parts: Parts,
    pub(super) end: Option<End>,
}

#[derive(Clone)]
pub(super) enum End {
    Verified,
    Failed(Error),
    /// The rest cannot be stored, so each client fetches it for itself. The hasher covers the written start.
    Unstorable(Box<Hasher>),
}

pub(super) struct Fill {
    pub(super) blob: Wanted,
    /// The repository that it is fetched through.
    pub(super) remote: Remote,
    /// Other repositories that upstream has confirmed. Bounded by the clients that join.
    others: Mutex<HashSet<RepoKey>>,
    pub(super) progress: watch::Sender<Progress>,
    /// The open download of a blob that cannot be stored, for the first client that wants it.
    pub(super) spare: Mutex<Option<(Download, Slot)>>,
    /// Tells the transfer that a reader waits far ahead.
    pub(super) urged: Notify,
    unasked: Option<Arc<Unasked>>,
    election: Option<Arc<Election>>,
    /// Held from the verdict until the blob is in the cache, its index and the bucket.
    committing: tokio::sync::Mutex<()>,
}

pub(super) struct Start {
    pub(super) likely_size: Option<u64>,
    /// For a blob that no client has asked for yet.
    pub(super) ahead: Option<(Slot, Arc<Unasked>)>,
    /// In place of upstream and the other replicas.
    pub(super) source: Option<Arc<dyn Detour>>,
}

impl Fill {
    pub(super) fn start(
        mirror: Arc<Mirror>,
        remote: Remote,
        digest: Digest,
        start: Start,
    ) -> (Arc<Self>, JoinHandle<()>) {
        let (others, progress, spare, urged, committing) = Default::default();
        let (slot, unasked) = start.ahead.unzip();
        let can_wait = unasked.as_ref().map(|unasked| Arc::clone(&unasked.is_open)).unwrap_or_default();
        let fleet = mirror.fleet().filter(|_| start.source.is_none());
        let election = fleet.map(|fleet| {
            Arc::new(Election::new(
                Arc::clone(fleet),
                mirror.lending.load_full(),
                remote.clone(),
                digest.clone(),
            ))
        });
        let detour = start.source.or(election.clone().map(|election| election as _));
        let blob = Wanted { can_wait, detour, ..remote.blob(digest) };
        let fill =
            Arc::new(Self { blob, remote, others, progress, spare, urged, unasked, election, committing });
        (Arc::clone(&fill), tokio::spawn(fill.run(mirror, start.likely_size, slot)))
    }

    pub(super) fn digest(&self) -> &Digest {
        &self.blob.digest
    }

    pub(super) fn count(&self, bytes: u64) {
        self.unasked.iter().for_each(|unasked| unasked.count(bytes));
    }

    /// Changes who fetches what, which is no news to readers.
    pub(super) fn plan<T: Default>(&self, change: impl FnOnce(&mut Parts) -> T) -> T {
        let mut result = T::default();
        self.progress.send_if_modified(|progress| {
            result = change(&mut progress.parts);
            false
        });
        result
    }

    pub(super) fn serves(&self, repo: &RepoKey) -> bool {
        self.remote.key == *repo || self.others.lock().contains(repo)
    }

    pub(super) fn also_serve(&self, repo: &RepoKey) {
        self.others.lock().insert(repo.clone());
    }

    pub(super) fn size(&self) -> Option<u64> {
        self.progress.borrow().size
    }

    /// Checks everything that `hasher` has seen against the digest that the client asked for.
    pub(super) async fn verify(&self, hasher: &Hasher, remote: &Remote) -> Result<()> {
        let (digest, actual) = (self.digest(), hasher.finish());
        if actual == *digest {
            return Ok(());
        }
        if let Some(election) = &self.election {
            Box::pin(election.distrust()).await;
        }
        let failure = Cause::Corrupt.because(format!("the bytes sent for {digest} have the digest {actual}"));
        Err(remote.error(remote.upstream.failed(failure), Code::BlobUnknown))
    }

    /// Waits out a commit that is under way.
    pub(super) async fn committed(&self) {
        drop(self.committing.lock().await);
    }

    fn home<'a>(&self, mirror: &'a Mirror) -> &'a Fills {
        if self.remote.key == RepoKey::pushed() { &mirror.pushed_fills } else { &mirror.fills }
    }

    async fn run(self: Arc<Self>, mirror: Arc<Mirror>, likely_size: Option<u64>, slot: Option<Slot>) {
        let _running = Counted::new(&METRICS.downloads);
        // Clients may keep the fill long after it has ended, and must not keep its lease.
        let _resignation = self.election.as_ref().map(|election| election.resignation());
        let started = Instant::now();
        let end = match self.download(&mirror, likely_size, slot).await {
            Ok(Ok(draft)) => {
                let (repo, digest, bytes) =
                    (self.remote.key.as_str(), self.digest(), self.progress.borrow().parts.written());
                let seconds = started.elapsed().as_millis() as f64 / 1000.0;
                tracing::info!(repo, %digest, bytes, seconds, "fetched");
                return self.commit(&mirror, draft, bytes).await;
            }
            Ok(Err(hasher)) => End::Unstorable(Box::new(hasher)),
            Err(error) => {
                mirror.absences.note(&self.remote, absences::Wanted::Blob(self.digest().clone()), &error);
                End::Failed(error)
            }
        };
        // Out of the map first, so that a client that sees the failure and retries starts afresh.
        self.home(&mirror).lock().remove(&self);
        self.progress.send_modify(|progress| progress.end = Some(end));
    }

    /// Gives the verified draft, or the hasher's state at the point where storing had to stop.
    async fn download(
        self: &Arc<Self>,
        mirror: &Mirror,
        likely_size: Option<u64>,
        slot: Option<Slot>,
    ) -> Result<Result<Draft, Hasher>> {
        let upstream = &self.remote.upstream;
        let slot = match slot {
            Some(slot) => slot,
            None => upstream.slot().await,
        };
        let failed = |failure| self.remote.error(failure, Code::BlobUnknown);
        let connections = upstream.connections_per_blob().into();
        let nothing = Hasher::new(self.digest().algorithm());
        let likely_size = if nothing.finish() == *self.digest() { Some(0) } else { likely_size };
        let asked = first_end(likely_size, connections);
        let download =
            Box::pin(Download::open(self.blob.clone(), likely_size, asked)).await.map_err(failed)?;
        let size = download.size();
        if size == Some(0) {
            // The headers alone would complete this reply.
            self.verify(&nothing, &self.remote).await?;
        }
        let (cache, room) = (Arc::clone(&mirror.cache), download.likely_size());
        let draft = match blocking(move || Draft::new(cache, room)).await {
            Ok(draft) => draft,
            Err(error) => {
                self.report_unstorable(&error);
                *self.spare.lock() = Some((download, slot));
                self.progress.send_modify(|progress| progress.size = size);
                return Ok(Err(nothing));
            }
        };
        let mut parts = Parts::new(size, connections);
        if Some(asked) < size && !download.is_ranged() {
            parts.forgo_ranges();
        }
        self.progress.send_replace(Progress {
            opened: Some(Instant::now()),
            size,
            file: Some(draft.file()),
            parts,
            end: None,
        });

        let transfer = Transfer::new(Arc::clone(self), draft);
        let ran = Box::pin(transfer.run(download)).await;
        let draft = Arc::into_inner(transfer).map(|transfer| transfer.draft);
        let result = match ran {
            Ok((hasher, Ok(()))) => match self.verify(&hasher, &self.remote).await {
                Ok(()) => return Ok(Ok(draft.ok_or_else(|| io::Error::other("its download was stopped"))?)),
                Err(error) => Err(error),
            },
            Ok((_, Err(Stopped::Source(failure)))) => Err(failed(failure)),
            Ok((hasher, Err(Stopped::Sink(error)))) => {
                self.report_unstorable(&error);
                Ok(Err(hasher))
            }
            Err(error) => Err(error.into()),
        };
        let _ = tokio::task::spawn_blocking(move || drop(draft)).await;
        result
    }

    fn report_unstorable(&self, error: &io::Error) {
        if error.kind() == io::ErrorKind::FileTooLarge {
            tracing::warn!(digest = %self.digest(), "passing a blob through without caching it: {error}");
        } else {
            METRICS.storage_failed("cache a blob, so it is passed through", error);
        }
    }

    async fn commit(&self, mirror: &Mirror, draft: Draft, size: u64) {
        // Taken before clients can finish, so that a shutdown that follows their pull waits for this.
        let _sharing = mirror.shares.token();
        let (token, _committing) = (mirror.commits.token(), self.committing.lock().await);
        self.progress.send_modify(|progress| {
            progress.size = Some(size);
            progress.end = Some(End::Verified);
        });
        let (digest, link) = (self.digest().clone(), Link::blob(self.remote.key.clone()));
        let turn = mirror.syncs.acquire().await;
        let committed = blocking(move || draft.commit(&digest, size, link)).await;
        drop(turn);
        let link_others = |entry| {
            self.others.lock().iter().for_each(|repo| mirror.cache.link(entry, Link::blob(repo.clone())))
        };
        // An upgrade waits for the disk, and must not wait for the bucket.
        committed.iter().for_each(link_others);
        drop(token);
        if committed.is_ok() {
            let (digest, link) = (self.digest(), Link::blob(self.remote.key.clone()));
            let _ = match self.election.as_ref().is_some_and(|election| election.has_followed()) {
                // The replica that fetched it puts it into the bucket.
                true => mirror.mark_shared(digest, link, size).await,
                false => mirror.publish(digest, link).await,
            };
        }
        {
            // Under the map's lock, so that no repository joins between its linking and its leaving.
            let mut fills = self.home(mirror).lock();
            match &committed {
                Ok(entry) => link_others(entry),
                Err(error) => METRICS.storage_failed("cache a blob", error),
            }
            fills.remove(self);
        }
        mirror.cache.flush().await;
    }
}
