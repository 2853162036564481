//! Finding upstream's signatures and other attachments of an image, so that a pin can hold them too.

use std::collections::BTreeSet;

use futures_util::{FutureExt, StreamExt, stream};

use super::tree::Tree;
use crate::mirror::{COSIGN_SUFFIXES, Mirror};
use crate::oci::{Digest, Document, Error, Reference, Result};
use crate::upstream::UpstreamRepo;

/// An SBOM is attached to an image, and may be signed itself.
const DEPTH: usize = 2;
const ATTACHMENT_LIMIT: usize = 1000;
const SUBJECTS_AT_ONCE: usize = 4;

#[derive(Default)]
pub(super) struct Attached {
    pub(super) tree: Tree,
    /// The cached referrers lists.
    pub(super) listings: BTreeSet<Digest>,
    /// Why some may be missing.
    pub(super) failure: Option<Error>,
}

fn unless_absent<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_not_found() => Ok(None),
        result => result.map(Some),
    }
}

/// The manifests attached to one subject, and its referrers list if that has any.
async fn of_subject(
    mirror: &Mirror,
    remote: &UpstreamRepo,
    subject: Digest,
) -> Result<(Vec<Document>, Option<Digest>)> {
    let tags = COSIGN_SUFFIXES.iter().filter_map(|suffix| subject.attachment_tag(suffix).parse().ok());
    let mut references: Vec<_> = tags.map(Reference::Tag).collect();
    let listing = unless_absent(mirror.tags.referrers(remote, &subject).await)?.map(|(listing, _)| listing);
    let listing = listing.filter(|listing| !listing.manifests.is_empty());
    let referrers = listing.iter().flat_map(|listing| &listing.manifests).take(ATTACHMENT_LIMIT);
    references.extend(referrers.map(|referrer| Reference::Digest(referrer.digest.clone())));
    let mut manifests = Vec::new();
    for reference in references {
        manifests
            .extend(unless_absent(mirror.manifest(remote, &reference).await)?.map(|(manifest, _)| manifest));
    }
    Ok((manifests, listing.map(|listing| listing.digest)))
}

impl Attached {
    /// Fetches the attachments' manifests. Asking also makes the mirror remember those that are absent.
    pub(super) async fn find(mirror: &Mirror, remote: &UpstreamRepo, image: &Tree) -> Self {
        let (mut attached, mut subjects) =
            (Self::default(), image.manifests.keys().cloned().collect::<Vec<_>>());
        for _ in 0..DEPTH {
            let asks: Vec<_> =
                subjects.drain(..).map(|subject| of_subject(mirror, remote, subject).boxed()).collect();
            let mut answers = stream::iter(asks).buffer_unordered(SUBJECTS_AT_ONCE);
            while let Some(answer) = answers.next().await {
                let (manifests, listing) = answer.unwrap_or_else(|error| {
                    attached.failure = Some(error);
                    Default::default()
                });
                attached.listings.extend(listing);
                for manifest in manifests {
                    if attached.tree.manifests.len() < ATTACHMENT_LIMIT
                        && !attached.tree.manifests.contains_key(&manifest.digest)
                    {
                        subjects.push(manifest.digest.clone());
                        attached.add(mirror, remote, manifest).await;
                    }
                }
            }
        }
        attached
    }

    async fn add(&mut self, mirror: &Mirror, remote: &UpstreamRepo, manifest: Document) {
        let read = |child: crate::oci::Descriptor| async move {
            Ok(Some(mirror.manifest(remote, &Reference::Digest(child.digest)).await?.0))
        };
        match Tree::walk(manifest, read).await {
            Ok(Tree { manifests, blobs, .. }) => {
                self.tree.manifests.extend(manifests);
                self.tree.add_blobs(blobs.iter().map(|(digest, size)| (digest, *size)));
            }
            Err(error) => self.failure = Some(error),
        }
    }
}
