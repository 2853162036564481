//! Keeping part of the disk free, by evicting from the cache.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::lru::Change;
use super::store::Cache;
use crate::config::Size;
use crate::fs::blocking;
use crate::metrics::METRICS;

const USUAL_RESERVE: u64 = 1 << 30;

impl Cache {
    /// How many bytes must go for `wanted` more to fit beside the reserve and the running downloads.
    fn shortfall(&self, wanted: u64) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(&self.tmp_dir)?;
        let [size, free] = [disk.f_blocks, disk.f_bavail].map(|blocks| blocks.saturating_mul(disk.f_frsize));
        crate::metrics::set(&METRICS.disk_free, free);
        let reserve = self.reserve.unwrap_or(USUAL_RESERVE.min(size / 20));
        // Some file systems do not tell their size.
        let needed = if size == 0 {
            0
        } else {
            reserve.saturating_add(wanted).saturating_add(self.unwritten.load(Relaxed))
        };
        Ok(needed.saturating_sub(free))
    }

    /// Like [`Self::shortfall`], after deleting as many partial downloads as that takes.
    fn shortfall_without_partials(&self, wanted: u64) -> io::Result<u64> {
        match self.shortfall(wanted)? {
            shortfall if shortfall == 0 || self.index.is_closed() => Ok(shortfall),
            shortfall => {
                self.partials.shrink_to(self.partials.shrink_to(u64::MAX).saturating_sub(shortfall));
                self.shortfall(wanted)
            }
        }
    }

    fn squeeze(&self, change: &mut Change<'_>, bytes: u64) {
        if bytes > 0 {
            self.evict(change.squeeze(bytes));
            self.evict_to_fit(change);
        }
    }

    /// How many bytes to evict for `wanted` more to fit on the disk. Fails if evicting everything would not be enough.
    fn to_evict(&self, change: &Change<'_>, wanted: u64) -> io::Result<u64> {
        let shortfall = self.shortfall_without_partials(wanted)?;
        if shortfall > change.evictable() {
            let message =
                format!("the disk is full: it lacks {} beside its reserve (`disk_reserve`)", Size(shortfall));
            return Err(io::Error::new(io::ErrorKind::StorageFull, message));
        }
        Ok(shortfall)
    }

    pub(super) fn make_room_in(&self, change: &mut Change<'_>, wanted: u64) -> io::Result<()> {
        self.to_evict(change, wanted).map(|shortfall| self.squeeze(change, shortfall))
    }

    /// Checks that eviction could make room for `wanted` bytes. It evicts nothing, since they may never arrive. Blocks.
    pub(crate) fn check_room(&self, wanted: u64) -> io::Result<()> {
        if wanted == 0 || self.shortfall(wanted)? == 0 {
            Ok(())
        } else {
            self.to_evict(&self.lru.change(), wanted).map(drop)
        }
    }

    /// Evicts to make room for `wanted` bytes that are about to be written elsewhere on the cache's disk. Blocks.
    pub(crate) fn make_room(&self, wanted: u64) -> io::Result<()> {
        if self.shortfall(wanted)? == 0 { Ok(()) } else { self.make_room_in(&mut self.lru.change(), wanted) }
    }

    /// Evicts until the disk's reserve is free again, whatever else has been filling the disk.
    pub(super) async fn keep_reserve(self: &Arc<Self>) {
        let cache = Arc::clone(self);
        let kept = blocking(move || {
            let mut change = cache.lru.change();
            cache.shortfall_without_partials(0).map(|shortfall| cache.squeeze(&mut change, shortfall))
        });
        if let Err(error) = kept.await {
            METRICS.storage_failed("measure the free space", &error);
        }
    }
}
