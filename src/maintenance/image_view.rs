//! What operators are shown of one image.

use serde_json::{Value, json};

use super::listing::Listing;
use crate::hosted::RecordKind;
use crate::mirror::{Holdings, platforms};
use crate::oci::{Code, Descriptor, Digest, Error, Result, subject_of_tag};
use crate::registry::Repo;

const LAYERS_SHOWN: usize = 200;
const ATTACHMENTS_SHOWN: usize = 100;

async fn layers(held: &dyn Holdings, manifest: &Digest) -> Vec<Value> {
    let (parts, mut layers) = (held.parts(manifest).await.unwrap_or_default(), Vec::new());
    for blob in
        parts.blobs.iter().filter(|blob| parts.config.as_ref() != Some(&blob.digest)).take(LAYERS_SHOWN)
    {
        let is_held = held.has_blob(&blob.digest).await;
        layers.push(json!({ "digest": blob.digest, "size": blob.size, "held": is_held }));
    }
    layers
}

impl Listing {
    async fn referrers(&self, repo: &Repo, subject: &Digest) -> Result<Vec<Descriptor>> {
        let mut referrers = match repo.remote() {
            Some(remote) => self.registry.mirror().tags.known_referrers(remote, subject).await?,
            None => Vec::new(),
        };
        if repo.is_pushed() {
            let pushed =
                self.registry.store().scan(repo.name(), RecordKind::Referrers(subject.clone())).await?;
            referrers
                .retain(|mirrored| pushed.iter().all(|(_, record)| record.content.digest != mirrored.digest));
            referrers.extend(pushed.into_iter().map(|(_, record)| record.content));
        }
        Ok(referrers)
    }

    /// A tag as `tags` describes it, with the layers and the attachments of each platform. Upstream is not asked.
    pub(crate) async fn image(&self, repo: &Repo, tag: &str) -> Result<Value> {
        let mut tags = self.registry.held_tags(repo).await?;
        let unknown = || Error::quoting(Code::ManifestUnknown, tag, "is neither pushed nor cached");
        let found = tags.remove(tag).ok_or_else(unknown)?;
        let (cached, pushed) = (self.registry.inventory(repo).await?, self.pushed(repo).await?);
        let mirrored =
            repo.remote().filter(|_| !found.is_pushed).map(|remote| self.registry.mirror().held(&remote.key));
        let held: &dyn Holdings = mirrored.as_ref().map_or(&pushed, |mirrored| mirrored);

        let (mut subjects, mut manifests) = (vec![found.manifest.digest.clone()], Vec::new());
        for platform in platforms(held, &found.manifest.digest).await {
            let layers = layers(held, &platform.manifest).await;
            manifests.push(json!({ "platform": platform.name, "digest": platform.manifest, "state": platform.state, "layers": layers }));
            subjects.push(platform.manifest);
        }
        subjects.dedup();
        let mut attachments = Vec::new();
        for (tag, attached) in &tags {
            if let Some(subject) = subject_of_tag(tag).filter(|subject| subjects.contains(subject)) {
                let kind = tag.split_once('.').map_or("referrers", |(_, suffix)| suffix);
                attachments.push(json!({ "subject": subject, "digest": attached.manifest.digest, "type": kind, "tag": tag }));
            }
        }
        for subject in &subjects {
            for Descriptor { digest, artifact_type, .. } in
                self.referrers(repo, subject).await?.into_iter().take(ATTACHMENTS_SHOWN)
            {
                attachments.push(json!({ "subject": subject, "digest": digest, "type": artifact_type }));
            }
        }
        attachments.truncate(ATTACHMENTS_SHOWN);
        let mut image = json!(self.tag(repo, tag.into(), found, &cached, &pushed).await?);
        (image["manifests"], image["attachments"]) = (manifests.into(), attachments.into());
        Ok(image)
    }
}
