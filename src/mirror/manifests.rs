//! Manifests by digest.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::negative::NegativeKey;
use super::singleflight::SingleFlight;
use super::store::MirrorStore;
use crate::cache::Role;
use crate::metrics::Source;
use crate::oci::{Code, Digest, Document, Reference, RepoKey, Result};
use crate::upstream::UpstreamRepo;

pub(crate) struct Manifests {
    store: Arc<MirrorStore>,
    fetches: SingleFlight<(RepoKey, Digest, Option<Digest>), Document>,
}

impl Manifests {
    pub(crate) fn new(store: Arc<MirrorStore>) -> Self {
        Self { store, fetches: SingleFlight::default() }
    }

    pub(crate) async fn get(&self, remote: &UpstreamRepo, digest: &Digest) -> Result<(Document, Source)> {
        if let Some(document) = self.store.cached_document(remote, digest, Role::Manifest).await? {
            self.store.note_use(remote, &document, Role::Manifest);
            return Ok((document, Source::Hit));
        }
        self.store.negative.check(remote, NegativeKey::Manifest(digest.clone()))?;
        let fetch = Box::pin(fetch(Arc::clone(&self.store), remote.clone(), digest.clone()));
        let key = (remote.key.clone(), digest.clone(), remote.upstream.login());
        Ok((self.fetches.join(key, fetch).wait().await?, Source::Miss))
    }
}

fn fetch(
    store: Arc<MirrorStore>,
    remote: UpstreamRepo,
    digest: Digest,
) -> BoxFuture<'static, Result<Document>> {
    Box::pin(async move {
        // Another fetch may have ended since the caller looked.
        if let Some(document) = store.cached_document(&remote, &digest, Role::Manifest).await? {
            return Ok(document);
        }
        if let Some(document) = store.shared_document(&remote, &digest, Role::Manifest).await {
            return Ok(document);
        }
        let fetched = remote.upstream.manifest(&remote.name, &Reference::Digest(digest.clone())).await;
        let document = fetched
            .inspect_err(|_| store.failures.note(&remote.key, &digest, false))
            .map_err(|failure| remote.error(failure, Code::ManifestUnknown))
            .inspect_err(|error| store.negative.note(&remote, NegativeKey::Manifest(digest), error))?;
        store.keep_document(&remote, &document, Role::Manifest).await;
        Ok(document)
    })
}
