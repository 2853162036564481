//! An open bucket.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use tokio::time::{sleep, timeout};

use super::catalog::{Catalog, DOWN_AFTER};
use super::client::{Client, despite_outage};
use super::errors::{if_present, is_refusal, no_answer};
use super::format::{FORMAT_PATH, check_format, check_store, create_or_get};
use super::retry::RETRY_FOR;
use super::saved::SavedBucket;
use crate::config::Storage;
use crate::fs::{StorageError, blocking};
use crate::metrics::METRICS;
use crate::support::spawn_task;

const KEY_PATH: &str = "token.key";
const REOPEN_EVERY: Duration = Duration::from_secs(1);
/// The longer pause after the bucket has answered, and has turned out to be unusable.
const RECHECK_EVERY: Duration = Duration::from_secs(30);
const CLOSE_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Bucket {
    pub(crate) client: Arc<Client>,
    pub(crate) catalog: Arc<Catalog>,
    /// The key that signs tokens on every replica.
    pub(crate) signing_key: [u8; 32],
}

enum FirstAnswer {
    /// The format's object, if there is one.
    Format(Option<Bytes>),
    Outage(StorageError),
}

/// Tells a bucket that is down from one that refuses layby, which is an error.
async fn first_answer(client: &Client, wait: Duration) -> anyhow::Result<FirstAnswer> {
    let Ok(read) = timeout(wait, client.read(FORMAT_PATH, None)).await else {
        return Ok(FirstAnswer::Outage(no_answer()));
    };
    let is_refused = read.as_ref().is_err_and(is_refusal);
    match if_present(read) {
        Ok(found) => Ok(FirstAnswer::Format(found.map(|(text, _)| text))),
        Err(error) if is_refused => Err(error.into()),
        Err(error) => Ok(FirstAnswer::Outage(error)),
    }
}

/// Checks the store, and returns the signing key. The first replica to start stores its `own`.
async fn join(client: &Client, format: Option<Bytes>, own: [u8; 32]) -> anyhow::Result<[u8; 32]> {
    check_format(client, format).await?;
    parse_key(&create_or_get(client, KEY_PATH, own.to_vec().into()).await?)
}

fn parse_key(stored: &[u8]) -> anyhow::Result<[u8; 32]> {
    stored.try_into().ok().context("token.key in the bucket is damaged; delete it to get a new key")
}

/// Fails where [`Bucket::open`] would. It leaves nothing in the bucket.
pub(crate) async fn try_out(storage: &Storage) -> anyhow::Result<()> {
    let client = Client::new(storage)?;
    match first_answer(&client, 2 * DOWN_AFTER).await? {
        FirstAnswer::Format(format) => check_store(&client, format.as_deref()).await?,
        FirstAnswer::Outage(error) => return Err(error.into()),
    }
    client.get(KEY_PATH).await?.map(|(stored, _)| parse_key(&stored)).transpose().map(drop)
}

impl Bucket {
    /// Opens the bucket. If that is down and an earlier run has left a `saved` copy, it goes on with the copy.
    pub(crate) async fn open(
        client: Arc<Client>,
        own_key: [u8; 32],
        saved: Option<&SavedBucket>,
    ) -> anyhow::Result<Self> {
        let saved = saved.and_then(SavedBucket::load);
        let wait = if saved.is_some() { DOWN_AFTER } else { 2 * RETRY_FOR };
        match (first_answer(&client, wait).await?, saved) {
            (FirstAnswer::Format(format), _) => {
                let signing_key = join(&client, format, own_key).await?;
                let catalog = Catalog::new(Arc::clone(&client), None);
                despite_outage(Box::pin(catalog.start())).await.context("cannot read its catalog")?;
                Ok(Self { client, catalog, signing_key })
            }
            (FirstAnswer::Outage(error), None) => Err(error.into()),
            (FirstAnswer::Outage(error), Some(saved)) => {
                tracing::error!("{error}; starting with the catalog of the last run");
                client.is_down.send_replace(true);
                let catalog = Catalog::new(Arc::clone(&client), Some(saved.catalog));
                let bucket = Self { client, catalog, signing_key: saved.signing_key };
                spawn_task(despite_outage(Box::pin(bucket.clone().open_late())));
                Ok(bucket)
            }
        }
    }

    /// Does what `open` had to leave out, as soon as the bucket answers. It counts as down until then.
    async fn open_late(self) {
        let attempt = async || {
            let FirstAnswer::Format(format) = first_answer(&self.client, DOWN_AFTER).await? else {
                return Ok(false);
            };
            if join(&self.client, format, self.signing_key).await? != self.signing_key {
                tracing::error!(
                    "token.key in the bucket has changed; restart this replica so that it accepts the others' tokens"
                );
            }
            anyhow::Ok(self.catalog.start().await.is_ok())
        };
        loop {
            match attempt().await {
                Ok(true) => return,
                Ok(false) => sleep(REOPEN_EVERY).await,
                Err(error) => {
                    tracing::error!("cannot use the bucket: {error:#}");
                    sleep(RECHECK_EVERY).await;
                }
            }
        }
    }

    /// Saves the catalog after each change, for as long as the future is polled.
    pub(crate) async fn keep_saved(&self, saved: &SavedBucket) {
        let mut changes = self.catalog.changes();
        loop {
            let (saved, key, snapshot) = (saved.clone(), self.signing_key, self.catalog.snapshot.load_full());
            if let Err(error) = blocking(move || saved.save(key, &snapshot.contents)).await {
                METRICS.storage_failed("save a copy of the bucket's catalog", &error);
            }
            let _ = changes.changed().await;
        }
    }

    /// Waits a moment for this replica's leases to be given back.
    pub(crate) async fn close(&self) {
        self.client.tasks.close();
        let _ = timeout(CLOSE_WAIT, self.client.tasks.wait()).await;
    }
}
