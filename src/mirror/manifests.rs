//! Manifests by digest, and the small documents that tags and listings point at.

use std::sync::Arc;

use super::absences::Wanted;
use super::tags::Label;
use super::{Mirror, Remote, Source};
use crate::metrics::METRICS;
use crate::oci::{Code, Digest, Document, Reference, Result};
use crate::store::{Link, Role};

impl Mirror {
    pub(crate) async fn manifest(
        self: &Arc<Self>,
        remote: &Remote,
        reference: &Reference,
    ) -> Result<(Document, Source)> {
        let digest = match reference {
            Reference::Tag(tag) => return self.current(remote, Label::Tag(tag.clone())).await,
            Reference::Digest(digest) => digest,
        };
        if let Some(document) = self.cached_document(remote, digest, Role::Manifest).await? {
            self.note_use(digest, || Link::of(remote.key.clone(), Role::Manifest, &document), &remote.key);
            return Ok((document, Source::Hit));
        }
        Ok((Box::pin(self.fetch_manifest(remote, digest)).await?, Source::Miss))
    }

    async fn fetch_manifest(self: &Arc<Self>, remote: &Remote, digest: &Digest) -> Result<Document> {
        self.absences.check(remote, Wanted::Manifest(digest.clone()))?;
        let (mirror, remote, digest) = (Arc::clone(self), remote.clone(), digest.clone());
        self.manifests
            .join((remote.key.clone(), digest.clone()), async move {
                // Another flight may have landed since the caller looked.
                if let Some(document) = mirror.cached_document(&remote, &digest, Role::Manifest).await? {
                    return Ok(document);
                }
                if let Some(document) = mirror.shared_document(&remote, &digest, Role::Manifest).await {
                    return Ok(document);
                }
                let fetched =
                    remote.upstream.manifest(&remote.name, &Reference::Digest(digest.clone())).await;
                let document = fetched
                    .map_err(|failure| remote.error(failure, Code::ManifestUnknown))
                    .inspect_err(|error| mirror.absences.note(&remote, Wanted::Manifest(digest), error))?;
                mirror.keep_document(&remote, &document, Role::Manifest).await;
                Ok(document)
            })
            .wait()
            .await
    }

    pub(super) async fn cached_document(
        &self,
        remote: &Remote,
        digest: &Digest,
        role: Role,
    ) -> Result<Option<Document>> {
        let Some(entry) = self.cache.get(digest) else { return Ok(None) };
        let Some((media_type, signatures)) = entry.form(&remote.key, role) else { return Ok(None) };
        let bytes = self.cache.read_small(&entry).await?;
        Ok(bytes.map(|bytes| Document { digest: digest.clone(), media_type, bytes, signatures }))
    }

    /// A document that cannot be stored is still worth serving, so a failure is only reported.
    pub(super) async fn keep_document(&self, remote: &Remote, document: &Document, role: Role) {
        let link = Link::of(remote.key.clone(), role, document);
        match self.cache.put_small(document.digest.clone(), document.bytes.clone(), link.clone()).await {
            Ok(()) => self.publish_promptly(&document.digest, link).await,
            Err(error) if error.kind() != std::io::ErrorKind::FileTooLarge => {
                METRICS.storage_failed("cache a manifest or listing", &error);
            }
            _ => {}
        }
    }
}
