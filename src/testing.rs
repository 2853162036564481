//! What the unit tests share: a layby in this process, with no listener, on either store.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::memory::InMemory;
use serde_json::json;
use tempfile::TempDir;

use crate::config::Config;
use crate::hosted::{Backend, Chunk, Hosted};
use crate::maintenance::AdminScope;
use crate::oci::legacy::BlobName;
use crate::oci::{Algorithm, Descriptor, Digest, Document, MediaType, Page, Result};
use crate::registry::Repo;
use crate::s3::Client;
use crate::server::app::App;

const MANIFEST_TYPE: &str = "application/vnd.oci.image.manifest.v1+json";

#[derive(Clone)]
pub(crate) enum Store {
    Disk,
    Bucket(Arc<InMemory>),
}

/// Runs each named `async fn(Store)` on both stores, on a paused clock.
macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use crate::testing::Store;

            #[tokio::test(start_paused = true)]
            async fn disk() {
                Box::pin(super::$test(Store::Disk)).await;
            }

            #[tokio::test(start_paused = true)]
            async fn bucket() {
                Box::pin(super::$test(Store::Bucket(Default::default()))).await;
            }
        }
    )*};
}
pub(crate) use on_both_stores;

pub(crate) fn describe(bytes: &[u8]) -> Descriptor {
    Descriptor::new("", Digest::of(Algorithm::Sha256, bytes), bytes.len() as u64)
}

pub(crate) fn chunk(bytes: &[u8]) -> Chunk<'static> {
    let (length, bytes) = (Some(bytes.len() as u64), Bytes::copy_from_slice(bytes));
    Chunk { span: None, length, bytes: stream::iter([Ok(bytes)]).boxed() }
}

/// A manifest whose config is the blob with this text.
pub(crate) fn manifest(config: &str) -> Document {
    let Descriptor { digest, size, .. } = describe(config.as_bytes());
    let config =
        json!({ "mediaType": "application/vnd.oci.image.config.v1+json", "digest": digest, "size": size });
    let text =
        json!({ "schemaVersion": 2, "mediaType": MANIFEST_TYPE, "config": config, "layers": [] }).to_string();
    Document::new(describe(text.as_bytes()).digest, MediaType::known(MANIFEST_TYPE), text.into())
}

pub(crate) struct Node {
    pub(crate) app: App,
    pub(crate) config: Config,
    store: Store,
    dir: TempDir,
}

impl Node {
    /// `settings` is a config file. Unless it names an upstream, there is none.
    pub(crate) async fn open(store: &Store, settings: &str) -> Self {
        let own_upstream = if settings.contains("[[upstream]]") { "" } else { "upstream = \"none\"" };
        let mut config: Config = toml::from_str(&format!("{own_upstream}\n{settings}")).unwrap();
        let dir = TempDir::new().unwrap();
        config.data_dir = Some(dir.path().into());
        Self::start(store.clone(), config, dir).await
    }

    async fn start(store: Store, config: Config, dir: TempDir) -> Self {
        let client = match &store {
            Store::Disk => None,
            Store::Bucket(objects) => Some(Client::in_memory(objects)),
        };
        Self { app: Box::pin(App::assemble(&config, client, true)).await.unwrap(), config, store, dir }
    }

    pub(crate) async fn restart(self) -> Self {
        let Self { app, config, store, dir } = self;
        app.close().await;
        drop(app);
        Self::start(store, config, dir).await
    }

    pub(crate) fn hosted(&self) -> &Arc<Hosted> {
        self.app.registry.hosted()
    }

    pub(crate) fn backend(&self) -> &dyn Backend {
        self.hosted().store()
    }

    pub(crate) fn repo(&self, name: &str) -> Repo {
        self.app.registry.router().resolve(name, None).unwrap()
    }

    pub(crate) async fn push_blob(&self, repo: &str, text: &str) -> Descriptor {
        let content = describe(text.as_bytes());
        let expected = [BlobName::Digest(content.digest.clone())];
        self.hosted()
            .put_blob(&repo.parse().unwrap(), chunk(text.as_bytes()), &expected, None)
            .await
            .unwrap();
        content
    }

    /// Pushes the image whose config is this text.
    pub(crate) async fn push_image(&self, repo: &str, config: &str, tag: &str) {
        self.push_blob(repo, config).await;
        self.app
            .registry
            .put_manifest(&self.repo(repo), manifest(config), &[tag.parse().unwrap()])
            .await
            .unwrap();
    }

    pub(crate) async fn pull_blob(&self, repo: &str, digest: &Digest) -> Result<Vec<u8>> {
        let (content, _) = self.app.registry.blob(&self.repo(repo), digest, None).await?;
        Ok(content.into_stream().try_collect::<Vec<_>>().await?.concat())
    }

    pub(crate) async fn tags(&self, repo: &str) -> Vec<String> {
        let all = Page { after: String::new(), limit: usize::MAX };
        self.backend().list(&repo.parse().unwrap(), crate::hosted::RecordKind::Tags, &all).await.unwrap()
    }

    /// What `layby gc --json` prints.
    pub(crate) async fn collect(&self) -> serde_json::Value {
        json!(self.app.maintenance.collector.collect(false, AdminScope::All).await.unwrap())
    }
}
