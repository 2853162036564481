//! What replicas share through S3. docs/scaling.md describes the layout.

mod catalog;
mod client;
mod commons;
mod files;
mod lease;
mod listed;
mod locks;
mod patience;
mod rebuild;
mod records;
mod sessions;
mod transfer;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;

use self::catalog::Catalog;
use self::client::Client;
pub(crate) use self::client::unavailable;
pub(crate) use self::commons::Commons;
pub(super) use self::files::BucketSweep;
pub(crate) use self::files::Supply;
pub(crate) use self::lease::{Attempt, Lease};
use self::locks::Leases;
pub(super) use self::rebuild::Check;
use self::records::Memory;
pub(crate) use self::sessions::Session;
pub(crate) use self::transfer::Stretch;
use super::Cache;
use super::hot::Hot;
use crate::config::Storage;

const FORMAT: &str = "1";

/// The vault in a bucket.
pub(crate) struct Bucket {
    client: Arc<Client>,
    catalog: Arc<Catalog>,
    cache: Arc<Cache>,
    hot: Hot,
    memory: Memory,
    leases: Leases,
    /// As last counted, with those begun and ended here since.
    uploads: AtomicUsize,
}

impl Bucket {
    pub(crate) async fn open(storage: &Storage, cache: Arc<Cache>) -> anyhow::Result<Arc<Self>> {
        let (client, catalog) = connect(storage).await.with_context(|| format!("cannot use {storage}"))?;
        let (leases, uploads) = Default::default();
        let bucket = Self { client, catalog, cache, hot: Hot::new(), memory: Memory::new(), leases, uploads };
        bucket
            .rebuild_catalog(Check::Unlisted)
            .await
            .with_context(|| format!("cannot check the catalog of {storage}"))?;
        Ok(Arc::new(bucket))
    }

    pub(crate) fn commons(&self, limit: u64) -> Commons {
        Commons::new(Arc::clone(&self.client), Arc::clone(&self.catalog), limit)
    }

    /// The first replica's `own` key becomes everyone's.
    pub(crate) async fn signing_key(&self, own: [u8; 32]) -> anyhow::Result<[u8; 32]> {
        let stored = create_or_get(&self.client, "token.key", own.to_vec().into()).await?;
        stored[..].try_into().ok().context("token.key in the bucket is damaged; delete it to get a new key")
    }

    /// Gives its leases back.
    pub(crate) async fn close(&self) {
        self.client.tasks.close();
        let _ = tokio::time::timeout(Duration::from_secs(1), self.client.tasks.wait()).await;
    }

    pub(crate) fn check_up(&self) -> io::Result<()> {
        self.client.check_up()
    }
}

/// Connects, and refuses a store that cannot keep replicas apart or that holds another format.
async fn connect(storage: &Storage) -> anyhow::Result<(Arc<Client>, Arc<Catalog>)> {
    let client = Client::new(storage)?;
    let format = match client.get("format").await? {
        Some((format, _)) => format,
        None => {
            check_conditions(&client).await?;
            create_or_get(&client, "format", format!("{FORMAT}\n").into()).await?
        }
    };
    let format = String::from_utf8_lossy(&format);
    if format.trim() != FORMAT {
        bail!("it has format {:.20?}, and this layby reads format {FORMAT}; upgrade layby", format.trim());
    }
    check_conditions(&client).await?;
    let catalog = Catalog::open(Arc::clone(&client)).await.context("cannot read its catalog")?;
    Ok((client, catalog))
}

async fn check_conditions(client: &Client) -> anyhow::Result<()> {
    let path = format!("probes/{}", uuid::Uuid::new_v4());
    let steps = async {
        let first = client.put_if(&path, "1".into(), None).await?;
        let again = client.put_if(&path, "2".into(), None).await?;
        let second = client.put_if(&path, "3".into(), first.as_deref()).await?;
        let late = client.put_if(&path, "4".into(), first.as_deref()).await?;
        io::Result::Ok(first.is_some() && again.is_none() && second.is_some() && late.is_none())
    };
    let problem = "it does not take conditional writes (If-None-Match and If-Match), without which replicas would overwrite each other";
    let honoured = steps.await;
    let _ = client.delete(&path).await;
    ensure!(honoured.context("it cannot be written to, or takes no conditional writes")?, problem);
    Ok(())
}

async fn create_or_get(client: &Client, path: &str, content: Bytes) -> io::Result<Bytes> {
    client.put_if(path, content, None).await?;
    Ok(client.get(path).await?.ok_or_else(|| unavailable("it lost what was just written"))?.0)
}
