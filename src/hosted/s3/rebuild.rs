//! Completing the catalog from the records, which are the truth. It only ever adds, so it needs no lease: a
//! repository that is listed by mistake goes at the next collection.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::locks::repo_folder;
use super::records::{S3Records, record_path};
use crate::fs::StorageResult;
use crate::hosted::record::{PRIVATE_MARK, RecordKey, RecordKind};
use crate::metrics::METRICS;
use crate::oci::Name;
use crate::s3::CatalogContents;

const READS_AT_ONCE: usize = 64;
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Rebuilt {
    /// Every repository that has records or is listed.
    pub(crate) repositories: Vec<Name>,
    pub(super) was_mended: bool,
}

impl S3Records {
    /// Adds to the catalog what the records show it to lack. Checking the private marks costs a request per repository.
    pub(super) async fn rebuild_catalog(&self) -> StorageResult<Rebuilt> {
        let folders = self.client.folders("repositories").await?;
        let mut names: BTreeSet<_> =
            folders.iter().filter_map(|folder| Name::stored(&folder.replace('!', "/"))).collect();
        // Read the catalog after the listing, since a push adds its repository to the catalog before it writes a
        // record.
        self.catalog.as_of(Instant::now()).await?;
        let was_mended = self.enter(names.iter().cloned().collect()).await?;
        names.extend(self.catalog.repositories());
        Ok(Rebuilt { repositories: names.into_iter().collect(), was_mended })
    }

    /// Adds to the catalog those of `names` that have records, with their private marks. Says whether it was behind.
    async fn enter(&self, names: Vec<Name>) -> StorageResult<bool> {
        let look = |name: Name| async move {
            let is_listed = self.catalog.holds(&name);
            // Some stores keep a folder after its last object has gone.
            if self.catalog.is_private(&name)
                || (!is_listed && self.client.list(&repo_folder(&name), "").try_next().await?.is_none())
            {
                return Ok(None);
            }
            let is_private = self
                .client
                .size(&record_path(&RecordKey::new(&name, RecordKind::Marks, &PRIVATE_MARK)))
                .await?
                .is_some();
            StorageResult::Ok((is_private || !is_listed).then_some((name, is_private)))
        };
        let found: Vec<_> =
            stream::iter(names).map(look).buffer_unordered(READS_AT_ONCE).try_collect().await?;
        let found: Vec<_> = found.into_iter().flatten().collect();
        if found.is_empty() && !self.catalog.snapshot.load().is_lost {
            return Ok(false);
        }
        let mut was_mended = false;
        let mut mend = |contents: &mut CatalogContents| {
            was_mended = self.catalog.snapshot.load().is_lost;
            for (name, is_private) in &found {
                was_mended |= !self.catalog.holds(name) || (*is_private && !self.catalog.is_private(name));
                contents.repositories.entry(name.to_string()).or_default().private |= is_private;
            }
            was_mended
        };
        self.catalog.change(&mut mend).await?;
        if was_mended {
            METRICS.storage_errors.inc();
            tracing::error!(
                "the bucket's catalog.json was missing, damaged or behind, so it is rebuilt, with {} repositories entered \
                 from their records. Pushed content is not affected. Pins and V1 accounts may be lost",
                found.len()
            );
        }
        Ok(was_mended)
    }

    /// Mends the catalog whenever it is lost or shrinks wrongly, for as long as the future is polled.
    pub(super) async fn guard_catalog(&self) {
        loop {
            self.catalog.shrunk.notified().await;
            let dropped = std::mem::take(&mut *self.catalog.dropped.lock());
            let dropped = dropped.iter().filter_map(|name| Name::stored(name)).collect();
            let is_lost = self.catalog.snapshot.load().is_lost;
            let is_settled = !is_lost && self.enter(dropped).await.is_ok();
            while !is_settled && self.rebuild_catalog().await.is_err() {
                sleep(RETRY_AFTER).await;
            }
        }
    }
}
