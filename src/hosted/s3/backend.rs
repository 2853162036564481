//! A bucket as a [`Backend`].

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;

use super::blobs::{ObjectSource, S3Blobs};
use super::records::{RECORDS_AT_ONCE, S3Records};
use super::sweep::S3Sweep;
use crate::cache::Cache;
use crate::config::BucketConfig;
use crate::fill::{Commits, Content};
use crate::fs::{StorageResult, unavailable};
use crate::hosted::backend::{AccountChange, Backend, Origin, ReplicaLock, Staged, Sweep};
use crate::hosted::contents::{AccountMap, Contents, Items};
use crate::hosted::record::{CachedRecord, Record, RecordKey, RecordKind};
use crate::oci::{Descriptor, Digest, Name, Page, Result};
use crate::s3::{Bucket, Lease, despite_outage};
use crate::support::Start;

#[derive(Clone)]
pub(crate) struct S3Backend {
    pub(crate) records: Arc<S3Records>,
    blobs: Arc<S3Blobs>,
    redirects_blobs: bool,
}

/// Content that is in the bucket, where its lease keeps a sweep off it.
struct StagedInBucket {
    records: Arc<S3Records>,
    /// `None` once the content is linked.
    lease: Option<Lease>,
}

impl StagedInBucket {
    /// Comes before and after the record is written. Had the lease lapsed meanwhile, a sweep could have taken the file.
    async fn check(&self) -> StorageResult<()> {
        self.lease.as_ref().ok_or_else(|| unavailable("content was linked twice"))?.check().await
    }
}

#[async_trait]
impl Staged for StagedInBucket {
    async fn link_new(&mut self, key: &RecordKey, record: Record) -> StorageResult<bool> {
        self.check().await?;
        if !self.records.create(key, record).await? {
            return Ok(false);
        }
        self.check().await?;
        self.lease = None;
        self.records.make_known(key).await.map(|()| true)
    }

    async fn link(self: Box<Self>, key: RecordKey, record: Record) -> StorageResult<bool> {
        self.check().await?;
        self.records.write(key, record).await?;
        self.check().await.map(|()| true)
    }
}

impl S3Backend {
    pub(crate) async fn open(
        bucket: Bucket,
        cache: Arc<Cache>,
        commits: Arc<Commits>,
        config: &BucketConfig,
    ) -> StorageResult<Self> {
        let blobs = Arc::new(S3Blobs::new(Arc::clone(&bucket.client), cache, commits));
        let records = Arc::new(S3Records::new(bucket));
        // After a start without the bucket, `maintain` does this once it answers.
        if !records.catalog.snapshot.load().is_from_disk {
            despite_outage(Box::pin(records.rebuild_catalog())).await?;
        }
        Ok(Self { records, blobs, redirects_blobs: config.redirect_blobs })
    }

    /// Like [`Backend::stage`]. With no `source`, the bucket must have the content already.
    pub(crate) fn stage_from<'a>(
        &'a self,
        content: &'a Descriptor,
        source: Option<ObjectSource>,
    ) -> BoxFuture<'a, StorageResult<Option<Box<dyn Staged>>>> {
        Box::pin(async move {
            let lease = self.blobs.stage(content, source).await?;
            Ok(lease.map(|lease| {
                Box::new(StagedInBucket { records: Arc::clone(&self.records), lease: Some(lease) }) as _
            }))
        })
    }
}

#[async_trait]
impl Backend for S3Backend {
    fn holds(&self, repo: &Name) -> bool {
        self.records.catalog.holds(repo)
    }

    fn is_empty(&self) -> bool {
        self.records.catalog.is_empty()
    }

    fn is_private(&self, repo: &Name) -> bool {
        self.records.catalog.is_private(repo)
    }

    fn repositories(&self) -> Vec<Name> {
        self.records.catalog.repositories()
    }

    fn accounts(&self) -> Arc<AccountMap> {
        self.records.catalog.accounts()
    }

    async fn change_accounts(&self, change: AccountChange<'_>) -> StorageResult<()> {
        self.records.catalog.change_accounts(change).await
    }

    async fn claim(&self, name: &Name, aliases: &[String]) -> StorageResult<Name> {
        self.records.catalog.claim(name, aliases).await
    }

    async fn mend_catalog(&self) -> StorageResult<bool> {
        self.records.rebuild_catalog().await
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn is_fresh(&self) -> bool {
        self.records.catalog.is_trusted()
    }

    async fn refresh(&self) {
        self.records.catalog.refresh().await;
    }

    fn is_outdated(&self) -> bool {
        self.records.catalog.snapshot.load().is_outdated
    }

    fn parallelism(&self) -> usize {
        RECORDS_AT_ONCE
    }

    fn health(&self) -> StorageResult<()> {
        self.records.client.check_up()
    }

    async fn lock(&self, repo: &Name) -> StorageResult<Option<ReplicaLock>> {
        Ok(Some(self.records.leases.lock(repo).await?))
    }

    async fn await_removal(&self) {
        self.records.await_removal().await;
    }

    fn cached_record(&self, key: &RecordKey) -> CachedRecord {
        self.records.trusted(key).map_or(CachedRecord::Unknown, |record| CachedRecord::Known(Some(record)))
    }

    async fn read_record(&self, key: RecordKey) -> StorageResult<Option<Arc<Record>>> {
        self.records.fetch_together(&key).await
    }

    fn last_known(&self, key: &RecordKey) -> Option<Arc<Record>> {
        self.records.last_known(key)
    }

    async fn text(&self, key: RecordKey) -> StorageResult<Option<Vec<u8>>> {
        self.records.text(key).await
    }

    async fn write_record(&self, key: RecordKey, record: Record) -> StorageResult<()> {
        self.records.write(key, record).await
    }

    async fn remove(&self, key: RecordKey) -> StorageResult<bool> {
        self.records.remove(key, false).await
    }

    async fn remove_listed(&self, key: RecordKey) -> StorageResult<()> {
        self.records.remove(key, true).await.map(drop)
    }

    /// In a bucket, what is visible is durable.
    async fn sync(&self, _repo: &Name, _kind: RecordKind) -> StorageResult<()> {
        Ok(())
    }

    async fn tidy(&self, repo: &Name) -> StorageResult<()> {
        self.records.tidy(repo).await
    }

    async fn list(&self, repo: &Name, kind: RecordKind, page: &Page) -> StorageResult<Vec<String>> {
        self.records.list(repo, kind, page).await
    }

    async fn keys(&self, repo: &Name, kind: RecordKind) -> StorageResult<BTreeSet<String>> {
        self.records.keys(repo, kind).await
    }

    async fn scan(&self, repo: &Name, kind: RecordKind) -> StorageResult<Vec<(String, Record)>> {
        self.records.scan(repo, kind).await
    }

    async fn contents(&self, repo: &Name) -> StorageResult<Contents> {
        self.records.contents(repo).await
    }

    async fn scan_listed(
        &self,
        repo: &Name,
        kind: RecordKind,
        items: &Items,
    ) -> StorageResult<Vec<(String, Record)>> {
        self.records.scan_listed(repo, kind, items).await
    }

    async fn subjects(&self, repo: &Name) -> StorageResult<Vec<Digest>> {
        self.records.subjects(repo).await
    }

    async fn holders(&self, kind: RecordKind, item: String) -> StorageResult<Vec<Name>> {
        self.records.holders(kind, item).await
    }

    async fn size(&self, digest: &Digest) -> StorageResult<Option<u64>> {
        self.blobs.size(digest).await
    }

    async fn total_size(&self) -> StorageResult<u64> {
        self.records
            .client
            .list("blobs", "")
            .try_fold(0, |total, listed| std::future::ready(Ok(total + listed.size)))
            .await
    }

    fn take_just_stored(&self, digest: &Digest) -> bool {
        let stored = &self.blobs.just_stored;
        stored.contains_key(digest) && stored.remove(digest).is_some()
    }

    /// Checking the file costs a request, so only a pusher's HEAD does it. In an outage the record is believed.
    async fn is_present(&self, content: &Descriptor, relies: bool) -> StorageResult<bool> {
        Ok(!relies || self.blobs.size(&content.digest).await.map_or(true, |size| size == Some(content.size)))
    }

    fn cached_small(&self, digest: &Digest) -> Option<Bytes> {
        self.blobs.hot.get(digest)
    }

    async fn load_small(&self, content: &Descriptor) -> StorageResult<Option<Bytes>> {
        self.blobs.read_small(content).await
    }

    async fn open_blob(&self, content: &Descriptor) -> Result<Option<Content>> {
        self.blobs.open(content).await
    }

    fn redirects_blobs(&self) -> bool {
        self.redirects_blobs
    }

    async fn signed_url(&self, digest: &Digest) -> Option<String> {
        self.blobs.signed_url(digest).await.ok()
    }

    async fn stage(&self, content: &Descriptor, origin: Origin) -> StorageResult<Option<Box<dyn Staged>>> {
        match origin {
            Origin::Held => self.stage_from(content, None).await,
            Origin::Memory(bytes) => self.stage_from(content, Some(ObjectSource::Memory(bytes))).await,
            Origin::Upload(mut upload) => {
                let sent = upload.sent().take();
                let staged = async {
                    self.stage_from(content, Some(ObjectSource::File(upload.open().await?, sent))).await
                }
                .await;
                upload.cancel().await?;
                staged
            }
        }
    }

    async fn check(&self, content: &Descriptor, _rate: Option<u64>) -> StorageResult<bool> {
        self.blobs.check(&content.digest).await
    }

    async fn begin_sweep(&self, start: Start) -> StorageResult<Option<Box<dyn Sweep>>> {
        Ok(S3Sweep::begin(&self.records, start).await?.map(|sweep| Box::new(sweep) as _))
    }

    async fn maintain(&self) {
        self.records.guard_catalog().await;
    }
}
