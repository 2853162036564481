//! Completing the catalog from the records, which are the truth. It only ever adds, so it needs no lease: a
//! repository that is listed by mistake goes at the next collection.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::Bucket;
use super::catalog::Contents;
use super::records::{home, path};
use crate::metrics::METRICS;
use crate::oci::Name;
use crate::store::{Key, PRIVATE_MARK, Shelf};

const READS_AT_ONCE: usize = 16;
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// Which repositories are compared with the catalog. Each costs a request.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::store) enum Check {
    /// Those that it does not list.
    Unlisted,
    /// Also those that it lists as public, in case they are marked private.
    Everything,
}

impl Bucket {
    /// Returns every repository that has records or is listed, and says whether the catalog had to be mended.
    pub(in crate::store) async fn rebuild_catalog(&self, check: Check) -> io::Result<(Vec<Name>, bool)> {
        let folders = self.client.folders("repositories").await?;
        let mut names: BTreeSet<_> =
            folders.iter().filter_map(|folder| Name::stored(&folder.replace('!', "/"))).collect();
        // After the listing, since a push enters its repository before it writes a record.
        self.catalog.as_of(Instant::now()).await?;
        let doubted = names.iter().filter(|name| check == Check::Everything || !self.holds(name));
        let was_mended = self.enter(doubted.cloned().collect()).await?;
        names.extend(self.repositories());
        Ok((names.into_iter().collect(), was_mended))
    }

    /// Lists those of `names` that have records, as their marks say. Says whether the catalog had to be mended.
    async fn enter(&self, names: Vec<Name>) -> io::Result<bool> {
        let look = |name: Name| async move {
            let is_listed = self.holds(&name);
            // Some stores keep a folder after its last object has gone.
            if self.is_private(&name)
                || (!is_listed && self.client.list(&home(&name), "").try_next().await?.is_none())
            {
                return Ok(None);
            }
            let is_private =
                self.client.size(&path(&Key::new(&name, Shelf::Marks, &PRIVATE_MARK))).await?.is_some();
            io::Result::Ok((is_private || !is_listed).then_some((name, is_private)))
        };
        let found: Vec<_> =
            stream::iter(names).map(look).buffer_unordered(READS_AT_ONCE).try_collect().await?;
        let found: Vec<_> = found.into_iter().flatten().collect();
        if found.is_empty() && !self.catalog.copy.load().is_lost {
            return Ok(false);
        }
        let mut was_mended = false;
        let mend = |contents: &mut Contents| {
            was_mended = self.catalog.copy.load().is_lost;
            for (name, is_private) in &found {
                was_mended |= !self.holds(name) || (*is_private && !self.is_private(name));
                contents.repositories.entry(name.to_string()).or_default().private |= is_private;
            }
            was_mended
        };
        self.catalog.change(mend).await?;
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
    pub(crate) async fn guard_catalog(&self) {
        // The start leaves this out, because it costs a request for each repository.
        let _ = self.rebuild_catalog(Check::Everything).await;
        loop {
            self.catalog.shrunk.notified().await;
            let dropped = std::mem::take(&mut *self.catalog.dropped.lock());
            let dropped = dropped.iter().filter_map(|name| Name::stored(name)).collect();
            let is_lost = self.catalog.copy.load().is_lost;
            let is_settled = !is_lost && self.enter(dropped).await.is_ok();
            while !is_settled && self.rebuild_catalog(Check::Everything).await.is_err() {
                sleep(RETRY_AFTER).await;
            }
        }
    }
}
