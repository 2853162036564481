//! Completing the catalog from the records, which are the truth. It only ever adds, so it needs no lease: a
//! repository that is listed by mistake goes at the next collection.

use std::time::Duration;

use futures_util::TryStreamExt;
use tokio::time::{Instant, sleep, sleep_until};

use super::locks::{repo_folder, repo_of_folder};
use super::records::{S3Records, record_path};
use crate::fs::StorageResult;
use crate::hosted::record::{PRIVATE_MARK, RecordKey, RecordKind};
use crate::metrics::METRICS;
use crate::oci::Name;
use crate::s3::{CATALOG_TRUST, CatalogContents};
use crate::support::try_each;

const READS_AT_ONCE: usize = 64;
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// A repository of which the catalog says less than its records.
struct Omission {
    name: Name,
    is_private: bool,
    /// Whether it has only blobs, as after a push that met the end of the repository. That is no fault.
    is_only_begun: bool,
}

impl S3Records {
    /// Adds to the catalog what the records show it to lack, and says whether it was behind. Checking the private marks
    /// costs a request per repository.
    pub(super) async fn rebuild_catalog(&self) -> StorageResult<bool> {
        let folders = self.client.folders("repositories").await?;
        // Read the catalog after the listing, since a push adds its repository to the catalog before it writes a
        // record.
        self.catalog.as_of(Instant::now()).await?;
        self.enter(folders.iter().filter_map(|folder| repo_of_folder(folder)).collect()).await
    }

    async fn find_omission(&self, name: Name) -> StorageResult<Option<Omission>> {
        if self.catalog.is_private(&name) {
            return Ok(None);
        }
        let (is_listed, mut is_only_begun) = (self.catalog.holds(&name), false);
        if !is_listed {
            // Some stores keep a folder after its last object has gone.
            let (mut objects, mut is_empty) = (self.client.list(&repo_folder(&name), ""), true);
            while (is_empty || is_only_begun)
                && let Some(object) = objects.try_next().await?
            {
                (is_empty, is_only_begun) = (false, object.name.starts_with("blobs/"));
            }
            if is_empty {
                return Ok(None);
            }
        }
        let mark = RecordKey::new(&name, RecordKind::Marks, &PRIVATE_MARK);
        let is_private = self.client.size(&record_path(&mark)).await?.is_some();
        Ok((is_private || !is_listed).then_some(Omission { name, is_private, is_only_begun }))
    }

    /// Adds to the catalog those of `names` that have records, with their private marks. Says whether it was behind.
    pub(super) async fn enter(&self, names: Vec<Name>) -> StorageResult<bool> {
        let found = try_each(READS_AT_ONCE, names, |name| self.find_omission(name)).await?;
        let found: Vec<_> = found.into_iter().flatten().collect();
        if found.is_empty() && !self.catalog.snapshot.load().is_lost {
            return Ok(false);
        }
        let (mut was_mended, mut is_fault) = (false, false);
        let mut mend = |contents: &mut CatalogContents| {
            was_mended = self.catalog.snapshot.load().is_lost;
            is_fault = was_mended;
            for Omission { name, is_private, is_only_begun } in &found {
                let is_lacking = !self.catalog.holds(name) || (*is_private && !self.catalog.is_private(name));
                was_mended |= is_lacking;
                is_fault |= is_lacking && !is_only_begun;
                contents.repositories.entry(name.to_string()).or_default().private |= is_private;
            }
            was_mended
        };
        self.catalog.change(&mut mend).await?;
        if is_fault {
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
        // A blob's push can rely on a snapshot for a second after its repository was dropped, so each gets a second look.
        let (mut again, mut due) = (Vec::new(), Instant::now());
        loop {
            let (names, is_total) = tokio::select! {
                biased;
                () = sleep_until(due), if !again.is_empty() => (std::mem::take(&mut again), false),
                losses = self.catalog.next_losses() => {
                    let names: Vec<_> = losses.names.iter().filter_map(|name| Name::stored(name)).collect();
                    again.extend(names.iter().cloned());
                    due = Instant::now() + CATALOG_TRUST;
                    (names, losses.is_total)
                }
            };
            let is_settled = !is_total && self.enter(names).await.is_ok();
            while !is_settled && self.rebuild_catalog().await.is_err() {
                sleep(RETRY_AFTER).await;
            }
            self.catalog.note_mended();
        }
    }
}
