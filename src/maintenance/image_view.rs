//! What operators are shown of one image.

use std::collections::{BTreeMap, HashSet};

use serde_json::{Value, json};

use super::listing::{Listing, TagInfo};
use crate::hosted::{RecordKind, parse_manifest};
use crate::mirror::{Holdings, platforms};
use crate::oci::{Code, Descriptor, Digest, Error, MediaType, Result, subject_of_tag};
use crate::registry::{HeldTag, Repo};

const UNTAGGED_SHOWN: usize = 100;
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

    /// The images that have no tag, and that no index names.
    pub(crate) async fn untagged(&self, repo: &Repo) -> Result<Vec<TagInfo>> {
        let (cached, pushed) = (self.registry.inventory(repo).await?, self.pushed(repo).await?);
        let mut named: HashSet<_> =
            self.registry.held_tags(repo).await?.into_values().map(|held| held.manifest.digest).collect();
        let all: BTreeMap<_, _> = cached.manifests.iter().chain(&pushed.manifests).collect();
        for index in all
            .values()
            .filter(|manifest| MediaType::parse(&manifest.media_type).is_some_and(|kind| kind.is_index()))
        {
            if let Some(index) = self.reader().peek((*index).clone()).await? {
                named.extend(
                    parse_manifest(&index)
                        .await
                        .unwrap_or_default()
                        .children()
                        .iter()
                        .map(|child| child.digest.clone()),
                );
            }
        }
        let mut untagged = Vec::new();
        for (digest, manifest) in
            all.into_iter().filter(|(digest, _)| !named.contains(digest)).take(UNTAGGED_SHOWN)
        {
            let held =
                HeldTag { manifest: manifest.clone(), is_pushed: pushed.manifests.contains_key(digest) };
            untagged.push(self.tag(repo, digest.to_string(), held, &cached, &pushed).await?);
        }
        Ok(untagged)
    }

    /// A tag or a digest as `tags` describes it, with the layers and the attachments of each platform. Upstream is not asked.
    pub(crate) async fn image(&self, repo: &Repo, tag: &str) -> Result<Value> {
        let mut tags = self.registry.held_tags(repo).await?;
        let unknown = || Error::quoting(Code::ManifestUnknown, tag, "is neither pushed nor cached");
        let (cached, pushed) = (self.registry.inventory(repo).await?, self.pushed(repo).await?);
        let by_digest = tag.parse::<Digest>().ok().and_then(|digest| {
            let manifest = pushed.manifests.get(&digest).or(cached.manifests.get(&digest))?.clone();
            Some(HeldTag { manifest, is_pushed: pushed.manifests.contains_key(&digest) })
        });
        let found = tags.remove(tag).or(by_digest).ok_or_else(unknown)?;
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
