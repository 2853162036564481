//! Small durable documents by name. They are in the data directory, or for replicas in the bucket, with a copy in each
//! data directory for an outage.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;

use crate::cluster::{Cluster, SharedCache};
use crate::fs::{StorageResult, blocking, if_found, sync_dir, unavailable, write_whole};
use crate::metrics::METRICS;

const ATTEMPTS: usize = 20;

/// Makes a document's new text from its old one, or `None` to leave it. It runs again if another replica came between.
pub(super) type Change<'a> = &'a mut (dyn FnMut(Option<&[u8]>) -> StorageResult<Option<Vec<u8>>> + Send);

/// The caller sees to it that one task at a time reads or changes a document.
pub(super) struct Documents {
    dir: PathBuf,
    pub(super) cluster: Option<Arc<Cluster>>,
}

impl Documents {
    pub(super) fn new(data: &Path, cluster: Option<Arc<Cluster>>) -> Self {
        Self { dir: data.join("holds"), cluster }
    }

    pub(super) fn shared(&self) -> Option<&SharedCache> {
        self.cluster.as_ref().map(|cluster| &cluster.shared)
    }

    pub(super) async fn read_here(&self, name: &str) -> StorageResult<Option<Bytes>> {
        let path = self.dir.join(name);
        Ok(blocking(move || if_found(std::fs::read(path))).await?.map(Into::into))
    }

    pub(super) async fn names_here(&self) -> StorageResult<Vec<String>> {
        let dir = self.dir.clone();
        let list = move || {
            let entries = if_found(std::fs::read_dir(dir))?.into_iter().flatten();
            entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
        };
        Ok(blocking(list).await?)
    }

    async fn write_here(&self, name: &str, text: Bytes) -> StorageResult<()> {
        let (dir, name) = (self.dir.clone(), name.to_owned());
        let write = move || {
            if !dir.is_dir() {
                std::fs::create_dir_all(&dir)?;
                dir.parent().map(sync_dir).transpose()?;
            }
            write_whole(&dir, &name, &text)
        };
        Ok(blocking(write).await?)
    }

    async fn keep_copy(&self, name: &str, text: &Bytes) {
        if self.read_here(name).await.ok().flatten().as_ref() != Some(text)
            && let Err(error) = self.write_here(name, text.clone()).await
        {
            METRICS.storage_failed("keep a copy of the holds", &error);
        }
    }

    pub(super) async fn read(&self, name: &str) -> StorageResult<Option<Bytes>> {
        self.change(name, &mut |_| Ok(None)).await
    }

    /// Returns the document as it then is. A bucket that lacks it gets this replica's copy, so that neither a move
    /// from the data directory nor a lost object lifts a block.
    pub(super) fn change<'a>(
        &'a self,
        name: &'a str,
        change: Change<'a>,
    ) -> BoxFuture<'a, StorageResult<Option<Bytes>>> {
        Box::pin(async move {
            let Some(shared) = self.shared() else {
                let old = self.read_here(name).await?;
                let Some(new) = change(old.as_deref())?.map(Bytes::from) else { return Ok(old) };
                return self.write_here(name, new.clone()).await.map(|()| Some(new));
            };
            for _ in 0..ATTEMPTS {
                let (stored, etag) = shared.read_hold(name).await?.unzip();
                let old = if stored.is_some() { stored.clone() } else { self.read_here(name).await? };
                let Some(new) = change(old.as_deref())?.map(Bytes::from).or(old) else { return Ok(None) };
                if stored.as_ref() == Some(&new)
                    || shared.swap_hold(name, new.clone(), etag.as_deref()).await?
                {
                    self.keep_copy(name, &new).await;
                    return Ok(Some(new));
                }
            }
            Err(unavailable("other replicas keep changing the holds"))
        })
    }
}
