//! Pushed content in a bucket, and how it is swept without racing a push on another replica.
//!
//! Each file has a lease, which a push holds from before it looks for the file until its record is written.
//! A sweep notes the leases' ETags before it reads any record, and deletes a file only if it can take its
//! lease by that ETag: that is, if no push has touched the file since.

use std::collections::{HashMap, HashSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::time::{Instant, sleep_until};

use super::lease::Stated;
use super::rebuild::Check;
use super::transfer::Stretch;
use super::{Bucket, Lease};
use crate::oci::{Descriptor, Digest, Hasher, MANIFEST_LIMIT, Name};
use crate::store::{Link, OpenFile, RepoKey, blocking};

/// For another push of the same blob, which may be a large one.
const FILE_WAIT: Duration = Duration::from_secs(3600);
/// Long enough to see a dead replica's lease lapse.
const SWEEP_WAIT: Duration = Duration::from_secs(15);

/// What a file that the bucket lacks is made from.
pub(crate) enum Supply {
    Memory(Bytes),
    File(OpenFile),
    Object(String),
}

fn path(digest: &Digest) -> String {
    format!("blobs/{digest}")
}

fn lease_path(digest: &Digest) -> String {
    format!("leases/blobs/{digest}")
}

impl Bucket {
    pub(crate) async fn size(&self, digest: &Digest) -> io::Result<Option<u64>> {
        self.client.size(&path(digest)).await
    }

    pub(crate) async fn stretch(&self, digest: &Digest, span: Range<u64>) -> io::Result<Option<Stretch>> {
        self.client.stretch(&path(digest), span).await
    }

    pub(crate) async fn signed_url(&self, digest: &Digest) -> io::Result<String> {
        self.client.signed_url(&path(digest)).await
    }

    /// From memory, the local cache or the bucket. `None` if it is missing or damaged.
    pub(crate) async fn read_small(
        &self,
        Descriptor { digest, size, .. }: &Descriptor,
    ) -> io::Result<Option<Bytes>> {
        if let Some(bytes) = self.hot.get(digest) {
            return Ok(Some(bytes));
        }
        if let Some(entry) = self.cache.get(digest).filter(|entry| entry.size <= MANIFEST_LIMIT as u64)
            && let Some(bytes) = self.cache.read_small(&entry).await?
        {
            return Ok(Some(bytes));
        }
        let found = if *size <= MANIFEST_LIMIT as u64 { self.client.get(&path(digest)).await? } else { None };
        let Some((bytes, _)) = found else { return Ok(None) };
        if !crate::store::has_digest(&bytes, digest).await {
            return Ok(None);
        }
        if self.cache.put_small(digest.clone(), bytes.clone(), Link::blob(RepoKey::pushed())).await.is_err() {
            self.hot.insert(digest.clone(), &bytes);
        }
        Ok(Some(bytes))
    }

    /// Makes sure that the bucket has the content, and keeps a sweep off it for as long as the lease lives.
    /// `None` if it has not, and there is nothing to make it from.
    pub(crate) async fn stage(
        &self,
        content: &Descriptor,
        supply: Option<Supply>,
    ) -> io::Result<Option<Lease>> {
        let (lease, path) = (
            Lease::acquire(&self.client, &lease_path(&content.digest), FILE_WAIT).await?,
            path(&content.digest),
        );
        match supply {
            Some(Supply::Memory(bytes)) => drop(self.client.put(&path, bytes).await?),
            _ if self.client.size(&path).await? == Some(content.size) => {}
            Some(Supply::File(file)) => self.client.upload(&path, &file).await?,
            Some(Supply::Object(from)) => self.client.copy(&from, &path, content.size).await?,
            None => return Ok(None),
        }
        Ok(Some(lease))
    }

    /// Deletes a file that fails its digest, so that pushing it again replaces it.
    pub(crate) async fn check(&self, digest: &Digest) -> io::Result<bool> {
        if self.hash(digest).await?.is_none_or(|actual| actual != *digest) {
            // Again under its lease, since a push may have replaced the file, or be about to rely on it.
            let lease = Lease::acquire(&self.client, &lease_path(digest), FILE_WAIT).await?;
            match self.hash(digest).await? {
                Some(actual) if actual == *digest => return Ok(true),
                Some(_) => lease.delete(&self.client, &path(digest)).await?,
                None => {}
            }
            lease.delete_on_release();
            return Ok(false);
        }
        Ok(true)
    }

    /// The digest that a file's bytes really have.
    async fn hash(&self, digest: &Digest) -> io::Result<Option<Digest>> {
        let Some(mut object) = self.stretch(digest, 0..u64::MAX).await? else { return Ok(None) };
        let mut hasher = Hasher::new(digest.algorithm());
        while let Some(chunk) = object.chunks.try_next().await? {
            hasher = blocking(move || {
                hasher.update(&chunk);
                Ok(hasher)
            })
            .await?;
        }
        Ok(Some(hasher.finish()))
    }

    pub(in crate::store) async fn begin_sweep(self: &Arc<Self>) -> io::Result<BucketSweep> {
        let lease = Lease::acquire(&self.client, "leases/collection", SWEEP_WAIT).await?;
        let etags = self
            .client
            .list("leases/blobs", "")
            .map_ok(|listed| (listed.name, listed.etag))
            .try_collect()
            .await?;
        let noted = Instant::now();
        let (repositories, _) = self.rebuild_catalog(Check::Everything).await?;
        Ok(BucketSweep { bucket: Arc::clone(self), lease, etags, noted, repositories })
    }
}

pub(crate) struct BucketSweep {
    bucket: Arc<Bucket>,
    lease: Lease,
    etags: HashMap<String, String>,
    noted: Instant,
    pub(in crate::store) repositories: Vec<Name>,
}

impl BucketSweep {
    pub(in crate::store) async fn finish(
        self,
        live: HashSet<Digest>,
        dry_run: bool,
    ) -> io::Result<(u64, u64)> {
        let (client, mut freed) = (&self.bucket.client, (0, 0));
        let mut files = client.list("blobs", "");
        while let Some(file) = files.try_next().await? {
            let Some(digest) = file.name.parse().ok().filter(|digest| !live.contains(digest)) else {
                continue;
            };
            if dry_run || self.delete(&digest, self.etags.get(&file.name)).await? {
                freed = (freed.0 + 1, freed.1 + file.size);
            }
        }
        Ok(freed)
    }

    async fn delete(&self, digest: &Digest, etag: Option<&String>) -> io::Result<bool> {
        let (client, lease_path) = (&self.bucket.client, lease_path(digest));
        let was_held = matches!(client.get_json(&lease_path).await?, Some((Stated { holder: Some(_), .. }, now)) if Some(&now) == etag);
        if was_held {
            sleep_until(self.noted + Lease::LAPSE).await;
        }
        let lease = Lease::seize(client, &lease_path, "", etag.map(|etag| &**etag)).await?;
        // A holder that has died may first have written a record that this sweep did not see, so its lease is
        // only released, and the next sweep decides.
        let Some(lease) = lease.filter(|_| !was_held) else { return Ok(false) };
        self.lease.check()?;
        lease.delete(client, &path(digest)).await?;
        lease.delete_on_release();
        Ok(true)
    }
}
