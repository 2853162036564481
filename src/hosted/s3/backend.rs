//! A bucket as a [`Backend`].

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::blobs::{ObjectSource, S3Blobs};
use super::records::S3Records;
use super::sweep::S3Sweep;
use crate::cache::Cache;
use crate::config::BucketConfig;
use crate::fill::{Commits, Content};
use crate::fs::StorageResult;
use crate::hosted::backend::{AccountChange, Backend, Origin, ReplicaLock, Staged, Sweep};
use crate::hosted::record::{Record, RecordKey, RecordKind};
use crate::oci::{Descriptor, Digest, Name, Page, Result};
use crate::s3::{AccountMap, Bucket, Lease};

#[derive(Clone)]
pub(crate) struct S3Backend {
    pub(crate) records: Arc<S3Records>,
    blobs: Arc<S3Blobs>,
    redirects_blobs: bool,
}

/// Content that is in the bucket, where its lease keeps a sweep off it.
struct StagedInBucket {
    records: Arc<S3Records>,
    lease: Lease,
}

#[async_trait]
impl Staged for StagedInBucket {
    async fn link(self: Box<Self>, key: RecordKey, record: Record) -> StorageResult<bool> {
        self.lease.check()?;
        self.records.write(key, record).await?;
        // Had the lease lapsed meanwhile, a sweep could have taken the file.
        self.lease.check().map(|()| true)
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
        records.rebuild_catalog().await?;
        Ok(Self { records, blobs, redirects_blobs: config.redirect_blobs })
    }

    /// Like [`Backend::stage`]. With no `source`, the bucket must have the content already.
    pub(crate) async fn stage_from(
        &self,
        content: &Descriptor,
        source: Option<ObjectSource>,
    ) -> StorageResult<Option<Box<dyn Staged>>> {
        let lease = self.blobs.stage(content, source).await?;
        Ok(lease.map(|lease| Box::new(StagedInBucket { records: Arc::clone(&self.records), lease }) as _))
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
        Ok(self.records.rebuild_catalog().await?.was_mended)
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

    fn health(&self) -> StorageResult<()> {
        self.records.client.check_up()
    }

    async fn lock(&self, repo: &Name) -> StorageResult<Option<ReplicaLock>> {
        Ok(Some(self.records.leases.lock(repo).await?))
    }

    async fn await_removal(&self) {
        self.records.await_removal().await;
    }

    fn cached_record(&self, key: &RecordKey) -> Option<Option<Arc<Record>>> {
        self.records.trusted(key).map(Some)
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
        self.records.remove(key).await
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

    async fn subjects(&self, repo: &Name) -> StorageResult<Vec<Digest>> {
        self.records.subjects(repo).await
    }

    async fn holders(&self, kind: RecordKind, item: String) -> StorageResult<Vec<Name>> {
        self.records.holders(kind, item).await
    }

    async fn size(&self, digest: &Digest) -> StorageResult<Option<u64>> {
        self.blobs.size(digest).await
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
            Origin::Upload(upload) => {
                let staged =
                    async { self.stage_from(content, Some(ObjectSource::File(upload.open().await?))).await }
                        .await;
                upload.cancel().await?;
                staged
            }
        }
    }

    async fn check(&self, content: &Descriptor, _rate: Option<u64>) -> StorageResult<bool> {
        self.blobs.check(&content.digest).await
    }

    async fn begin_sweep(&self) -> StorageResult<Box<dyn Sweep>> {
        Ok(Box::new(S3Sweep::begin(&self.records).await?))
    }

    async fn maintain(&self) {
        self.records.guard_catalog().await;
    }
}
