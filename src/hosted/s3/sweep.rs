//! Deleting pushed files without racing a push on another replica.
//!
//! Each file has a lease, which a push holds from before it looks for the file until its record is written.
//! A sweep notes the leases' ETags before it reads any record, and deletes a file only if it can take its
//! lease by that ETag: that is, if no push has touched the file since.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use tokio::time::{Instant, sleep_until};

use super::blobs::{blob_path, lease_path};
use super::records::S3Records;
use crate::fs::StorageResult;
use crate::hosted::backend::{Freed, Sweep};
use crate::oci::{Digest, Name};
use crate::s3::{Client, Lease, LeaseObject};

/// How long a collection waits for another's lease, which is long enough to see a dead replica's lapse.
const SWEEP_WAIT: Duration = Duration::from_secs(15);

pub(super) struct S3Sweep {
    client: Arc<Client>,
    lease: Lease,
    /// The ETags of the files' leases, by digest, as they were at `noted`.
    etags: HashMap<String, String>,
    noted: Instant,
    repositories: Vec<Name>,
}

#[async_trait]
impl Sweep for S3Sweep {
    fn repositories(&self) -> Vec<Name> {
        self.repositories.clone()
    }

    async fn finish(self: Box<Self>, live: HashSet<Digest>, dry_run: bool) -> StorageResult<Freed> {
        let (mut files, mut freed) = (self.client.list("blobs", ""), Freed::default());
        while let Some(file) = files.try_next().await? {
            let Some(digest) = file.name.parse().ok().filter(|digest| !live.contains(digest)) else {
                continue;
            };
            if dry_run || self.delete(&digest, self.etags.get(&file.name)).await? {
                freed.files += 1;
                freed.bytes += file.size;
            }
        }
        Ok(freed)
    }
}

impl S3Sweep {
    pub(crate) async fn begin(records: &S3Records) -> StorageResult<Self> {
        let client = Arc::clone(&records.client);
        let lease = Lease::acquire(&client, "leases/collection", SWEEP_WAIT).await?;
        let etags =
            client.list("leases/blobs", "").map_ok(|listed| (listed.name, listed.etag)).try_collect().await?;
        let noted = Instant::now();
        let repositories = records.rebuild_catalog().await?.repositories;
        Ok(Self { client, lease, etags, noted, repositories })
    }

    async fn delete(&self, digest: &Digest, etag: Option<&String>) -> StorageResult<bool> {
        let (client, lease_path) = (&self.client, lease_path(digest));
        let was_held = matches!(client.get_json(&lease_path).await?, Some((LeaseObject { holder: Some(_), .. }, now)) if Some(&now) == etag);
        if was_held {
            sleep_until(self.noted + Lease::LAPSE).await;
        }
        let lease = Lease::seize(client, &lease_path, "", etag.map(|etag| &**etag)).await?;
        // A holder that has died may first have written a record that this sweep did not see, so its lease is
        // only released, and the next sweep decides.
        let Some(lease) = lease.filter(|_| !was_held) else { return Ok(false) };
        self.lease.check()?;
        lease.delete(client, &blob_path(digest)).await?;
        lease.delete_on_release();
        Ok(true)
    }
}
