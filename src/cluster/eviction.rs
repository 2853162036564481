//! Keeping the shared cache inside its cap, on one replica at a time.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use futures_util::TryStreamExt;

use super::removals;
use super::shared_cache::{MARK_EVERY, Note, SharedCache};
use crate::cache::CachedRef;
use crate::fs::StorageResult;
use crate::metrics;
use crate::metrics::METRICS;
use crate::oci::Digest;
use crate::s3::{Begun, Job};
use crate::support::{Start, age_of, try_each, wall_clock};

pub(super) const EVICT_EVERY: Duration = Duration::from_secs(3600);
/// A download's lease that has not been renewed for this long is a dead replica's, and is deleted.
const STALE_LEASE: Duration = Duration::from_secs(3600);
/// Content up to this size, which manifests are, counts as used an hour later than its mark says. Marks are up to
/// an hour old, and a manifest must not go before its layers.
const MANIFEST_SIZE: u64 = 64 << 10;
const AT_ONCE: usize = 8;

/// Each digest's last use and size.
type Usage = HashMap<Digest, (SystemTime, u64)>;

impl SharedCache {
    /// Whether enough has been added to justify an eviction pass, which lists the whole cache.
    pub(super) fn is_due(&self) -> bool {
        self.added.load(Relaxed) > self.limit / 100
    }

    /// Deletes what was least recently used until the rest fits, unless another replica has seen to that.
    pub(super) async fn evict(&self) -> StorageResult<()> {
        let begin = |interval| Job::<u64>::begin(&self.client, "eviction", Start::Every(interval));
        let job = match begin(if self.is_due() { Duration::ZERO } else { EVICT_EVERY }).await? {
            // The cap may have been lowered since the last pass.
            Begun::Skipped(total) if total > self.limit => begin(Duration::ZERO).await?,
            outcome => outcome,
        };
        let job = match job {
            Begun::Running(job) => job,
            Begun::Skipped(total) => {
                metrics::set(&METRICS.bucket_cache_bytes, total);
                return Ok(());
            }
        };
        self.added.store(0, Relaxed);
        let (mut objects, mut all) = (self.client.list("cache", ""), Usage::new());
        while let Some(object) = objects.try_next().await? {
            let Some(digest) = object.name.split('/').next().and_then(|digest| digest.parse().ok()) else {
                continue;
            };
            let (used, size) = all.entry(digest).or_insert((object.modified, 0));
            (*used, *size) = (object.modified.max(*used), *size + object.size);
        }
        self.catalog.as_of(tokio::time::Instant::now()).await?;
        let pinned: HashSet<_> =
            self.catalog.snapshot.load().contents.pins.values().flatten().cloned().collect();
        let mut total: u64 = all.values().map(|(_, size)| size).sum();
        let mut oldest: Vec<_> = all
            .iter()
            .filter(|(digest, _)| !pinned.contains(digest))
            .map(|(digest, (used, size))| {
                (*used + MARK_EVERY * u32::from(*size <= MANIFEST_SIZE), digest.clone())
            })
            .collect();
        oldest.sort_unstable();
        let mut going = Vec::new();
        for (_, digest) in oldest {
            if total <= self.limit {
                break;
            }
            total -= all.remove(&digest).map_or(0, |(_, size)| size);
            going.push(format!("cache/{digest}"));
        }
        let lease = &job.lease;
        let delete = |folder: String| async move {
            lease.check().await?;
            let objects = self.client.list(&folder, "").map_ok(|object| format!("{folder}/{}", object.name));
            self.client.delete_all(&objects.try_collect::<Vec<_>>().await?).await
        };
        try_each(AT_ONCE, going, delete).await?;
        metrics::set(&METRICS.bucket_cache_bytes, total);
        self.prune(&all, &pinned).await?;
        job.finish(total, true).await
    }

    /// The paths in a folder whose objects `is_old` picks by their times.
    async fn old_in(
        &self,
        folder: &str,
        is_old: &(dyn Fn(SystemTime) -> bool + Sync),
    ) -> StorageResult<Vec<String>> {
        let (mut objects, mut paths) = (self.client.list(folder, ""), Vec::new());
        while let Some(listed) = objects.try_next().await? {
            paths.extend(is_old(listed.modified).then(|| format!("{folder}/{}", listed.name)));
        }
        Ok(paths)
    }

    /// Deletes the pointers to what is gone, the leases that dead replicas have left, and old notes.
    async fn prune(&self, kept: &Usage, pinned: &HashSet<Digest>) -> StorageResult<()> {
        // A pointer that is newer than what eviction would take next cannot have lost its content to it.
        let evictable = kept.iter().filter(|(digest, _)| !pinned.contains(digest));
        let oldest = evictable.map(|(_, (used, _))| *used).min().unwrap_or_else(wall_clock);
        for folder in ["pointers", Note::History.folder()] {
            let delete_if_unused = |path: String| async move {
                let Some((bytes, _)) = self.client.get(&path).await? else { return Ok(()) };
                let digests = match folder {
                    "pointers" => {
                        CachedRef::decode(&bytes).map(|pointer| pointer.digest).into_iter().collect()
                    }
                    _ => Digest::all_in(&bytes),
                };
                if digests.iter().any(|digest| kept.contains_key(digest)) {
                    Ok(())
                } else {
                    self.client.delete(&path).await
                }
            };
            try_each(AT_ONCE, self.old_in(folder, &|time| time < oldest).await?, delete_if_unused).await?;
        }
        let lives = [
            ("leases/downloads", STALE_LEASE),
            (Note::Pulls.folder(), STALE_LEASE),
            (Note::Failures.folder(), STALE_LEASE),
            (Note::Proofs.folder(), crate::config::LONGEST_PROOF),
            (removals::FOLDER, removals::KEPT_FOR),
        ];
        for (folder, life) in lives {
            self.client.delete_all(&self.old_in(folder, &|time| age_of(time) > Some(life)).await?).await?;
        }
        Ok(())
    }
}
