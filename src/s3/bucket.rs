//! An open bucket.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;

use super::catalog::Catalog;
use super::client::Client;
use super::format::{check_format, create_or_get};

#[derive(Clone)]
pub(crate) struct Bucket {
    pub(crate) client: Arc<Client>,
    pub(crate) catalog: Arc<Catalog>,
}

impl Bucket {
    pub(crate) async fn open(client: Arc<Client>) -> anyhow::Result<Self> {
        check_format(&client).await?;
        let catalog = Catalog::open(Arc::clone(&client)).await.context("cannot read its catalog")?;
        Ok(Self { client, catalog })
    }

    /// The key that signs tokens on every replica. The first replica to start stores its `own`.
    pub(crate) async fn signing_key(&self, own: [u8; 32]) -> anyhow::Result<[u8; 32]> {
        let stored = create_or_get(&self.client, "token.key", own.to_vec().into()).await?;
        stored[..].try_into().ok().context("token.key in the bucket is damaged; delete it to get a new key")
    }

    /// Waits a moment for this replica's leases to be given back.
    pub(crate) async fn close(&self) {
        self.client.tasks.close();
        let _ = tokio::time::timeout(Duration::from_secs(1), self.client.tasks.wait()).await;
    }
}
