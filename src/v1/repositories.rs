//! V1's view of a repository: its tags, its list of images, and its properties.

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use super::bridge::Derived;
use super::images::SearchScope;
use super::state::V1;
use crate::hosted::{ANNOUNCED_MARK, ImageNote, PRIVATE_MARK, RecordKey, RecordKind};
use crate::oci::legacy::ImageId;
use crate::oci::{Code, Digest, Error, Page, Reference, Result, Tag};
use crate::registry::{HeadIntent, HeldTag, Repo};

const TAG_LIMIT: usize = 10_000;
/// The most upstream tags in a listing. V1 lists each tag with its id, which costs a pull of its manifest.
const UPSTREAM_TAG_LIMIT: usize = 25;
const ANNOUNCED_LIMIT: usize = 10_000;

/// An entry of the list of images that a client says belong to a repository.
#[derive(Serialize, Deserialize)]
pub(crate) struct Announced {
    id: ImageId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    checksum: Option<String>,
}

/// When a tag was set, and by what kind of client.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct TagFacts {
    pub(crate) last_update: Option<u64>,
    pub(crate) docker_version: Option<String>,
    pub(crate) docker_go_version: Option<String>,
    pub(crate) arch: Option<String>,
    pub(crate) os: Option<String>,
    pub(crate) kernel: Option<String>,
}

/// The stored facts of a tag, which hold only while the tag points at `manifest`.
#[derive(Serialize, Deserialize)]
struct TagNote {
    manifest: Digest,
    facts: TagFacts,
}

fn top_id(image: &Derived) -> ImageId {
    image.layers[image.layers.len() - 1].0.clone()
}

impl V1 {
    /// Resolves a name for a V1 read. Old clients add `library/` to a one-word name to read tags, but not to push.
    pub(crate) fn resolve_v1(&self, path: &str) -> Result<Repo> {
        let repo = self.registry.router().resolve(path, None)?;
        let short = path.strip_prefix("library/").filter(|short| !repo.is_pushed() && !short.contains('/'));
        Ok(short
            .and_then(|short| self.registry.router().resolve(short, None).ok())
            .filter(|short| short.is_pushed())
            .unwrap_or(repo))
    }

    /// The images of the tags that are pushed or cached, by tag. Upstream is not asked.
    pub(super) async fn derive_held(&self, repo: &Repo) -> Result<BTreeMap<String, Derived>> {
        let mut images = BTreeMap::new();
        for (tag, HeldTag { manifest: top, .. }) in
            self.registry.held_tags(repo).await?.into_iter().take(TAG_LIMIT)
        {
            let derive = async {
                self.derive(
                    repo,
                    self.registry.manifest(repo, &Reference::Digest(top.digest), HeadIntent::Pull).await?.0,
                )
                .await
            };
            images.extend(if_image(derive.await)?.map(|image| (tag, image)));
        }
        Ok(images)
    }

    async fn derive_tag(&self, repo: &Repo, tag: &Tag) -> Result<Derived> {
        self.derive(
            repo,
            self.registry.manifest(repo, &Reference::Tag(tag.clone()), HeadIntent::Pull).await?.0,
        )
        .await
    }

    /// The images by tag: for all of upstream's tags if they are few, and otherwise for `latest` and the held ones.
    async fn derive_all(&self, repo: &Repo) -> Result<BTreeMap<String, Derived>> {
        let page = Page { after: String::new(), limit: UPSTREAM_TAG_LIMIT + 1 };
        let held = self.registry.held_tags(repo).await?;
        let mut tags = match self.registry.tags(repo, &page).await {
            Ok((tags, _)) if tags.len() <= UPSTREAM_TAG_LIMIT => tags,
            Err(error) if held.is_empty() => return Err(error),
            _ => vec!["latest".into()],
        };
        tags.extend(held.keys().take(TAG_LIMIT).cloned());
        tags.sort_unstable();
        tags.dedup();
        let mut images = BTreeMap::new();
        for tag in tags {
            match self.derive_tag(repo, &tag.parse()?).await {
                // Leaving the tag out during an outage would make it look as if it did not exist.
                Err(error)
                    if matches!(error.code, Code::Unavailable | Code::TooManyRequests) && held.is_empty() =>
                {
                    return Err(error);
                }
                derived => images.extend(if_image(derived)?.map(|image| (tag, image))),
            }
        }
        Ok(images)
    }

    pub(crate) async fn v1_tags(&self, repo: &Repo) -> Result<BTreeMap<String, ImageId>> {
        Ok(self.derive_all(repo).await?.into_iter().map(|(tag, image)| (tag, top_id(&image))).collect())
    }

    pub(crate) async fn v1_tag(&self, repo: &Repo, tag: &Tag) -> Result<ImageId> {
        Ok(top_id(&self.derive_tag(repo, tag).await?))
    }

    pub(crate) async fn put_v1_tag(
        &self,
        repo: &Repo,
        tag: Tag,
        scope: &SearchScope<'_>,
        id: &ImageId,
        facts: TagFacts,
    ) -> Result<()> {
        let chain = self.ancestry(self.find_image(scope, id).await?).await?;
        let manifest = self.to_manifest(repo, &chain).await?;
        let note = TagNote { manifest: manifest.digest.clone(), facts };
        let was_frozen = self.registry.frozen_tag(repo, tag.as_str()).await?.is_some();
        self.registry.put_manifest(repo, manifest, std::slice::from_ref(&tag)).await?;
        let _lock = self.registry.hosted().shared(repo.name()).await?;
        if was_frozen {
            return Ok(());
        }
        self.registry.hosted().write_note(repo.name(), RecordKind::TagNotes, &tag, &note).await
    }

    /// A tag's facts: what the V1 client that pushed it reported, or else what the image's config says.
    pub(crate) async fn tag_facts(&self, repo: &Repo, tag: &Tag) -> Result<TagFacts> {
        let settings = self.settings(repo, &self.derive_tag(repo, tag).await?).await?;
        let (record, note) = (
            self.registry.pushed(repo, RecordKind::Tags, tag).await?,
            self.registry.hosted().note::<TagNote>(repo.name(), RecordKind::TagNotes, tag).await?,
        );
        let note =
            note.filter(|note| record.as_ref().is_some_and(|record| record.content.digest == note.manifest));
        let told = note.map(|note| note.facts).unwrap_or_default();
        Ok(TagFacts {
            last_update: record
                .and_then(|record| Some(record.written().duration_since(UNIX_EPOCH).ok()?.as_secs())),
            docker_version: told.docker_version.or_else(|| settings.get("docker_version")),
            arch: told.arch.or_else(|| settings.get("architecture")),
            os: told.os.or_else(|| settings.get("os")),
            ..told
        })
    }

    pub(crate) async fn delete_tag_facts(&self, repo: &Repo, tag: &Tag) -> Result<()> {
        let _lock = self.registry.hosted().exclusive(repo.name()).await?;
        self.registry.check_movable(repo, tag.as_str(), None).await?;
        self.registry
            .pushed(repo, RecordKind::Tags, tag)
            .await?
            .ok_or_else(|| Error::new(Code::ManifestUnknown, format!("the tag {tag} is not found")))?;
        Ok(self
            .registry
            .store()
            .remove(RecordKey::new(repo.name(), RecordKind::TagNotes, tag))
            .await
            .map(drop)?)
    }

    /// Adds to a repository's list of images, which creates the repository if need be. At the limit the latest stay.
    pub(crate) async fn announce_images(&self, repo: &Repo, mut images: Vec<Announced>) -> Result<()> {
        if images.len() > ANNOUNCED_LIMIT
            || images.iter().any(|image| image.checksum.as_ref().is_some_and(|sum| sum.len() > 200))
        {
            return Err(Error::new(
                Code::ManifestInvalid,
                format!("a list may have {ANNOUNCED_LIMIT} images, with checksums of 200 characters"),
            ));
        }
        let _lock = self.registry.hosted().exclusive(repo.name()).await?;
        images.extend(
            self.registry
                .hosted()
                .note::<Vec<Announced>>(repo.name(), RecordKind::Marks, &ANNOUNCED_MARK)
                .await?
                .unwrap_or_default(),
        );
        let mut merged = BTreeMap::<_, Option<String>>::new();
        for Announced { id, checksum } in images {
            if merged.len() < ANNOUNCED_LIMIT || merged.contains_key(&id) {
                let known = merged.entry(id).or_default();
                *known = known.take().or(checksum);
            }
        }
        let merged: Vec<_> = merged.into_iter().map(|(id, checksum)| Announced { id, checksum }).collect();
        self.registry.hosted().write_note(repo.name(), RecordKind::Marks, &ANNOUNCED_MARK, &merged).await
    }

    /// The images that were announced, and those that tags need.
    pub(crate) async fn list_images(&self, repo: &Repo) -> Result<Vec<Announced>> {
        let mut images: BTreeMap<_, _> = self
            .derive_all(repo)
            .await?
            .into_values()
            .flat_map(|image| image.layers)
            .map(|(id, layer)| (id, Some(layer.to_string())))
            .collect();
        for (id, checksum) in &mut images {
            if let Some(ImageNote { checksum: Some(stored), .. }) = self.stored_image(repo, id).await? {
                *checksum = Some(stored.to_string());
            }
        }
        for Announced { id, checksum } in self
            .registry
            .hosted()
            .note::<Vec<_>>(repo.name(), RecordKind::Marks, &ANNOUNCED_MARK)
            .await?
            .unwrap_or_default()
        {
            let known = images.entry(id).or_default();
            *known = checksum.or(known.take());
        }
        Ok(images.into_iter().map(|(id, checksum)| Announced { id, checksum }).collect())
    }

    pub(crate) async fn set_private(&self, repo: &Repo, is_private: bool) -> Result<()> {
        let _lock = self.registry.hosted().exclusive(repo.name()).await?;
        if is_private {
            return self
                .registry
                .hosted()
                .write_note(repo.name(), RecordKind::Marks, &PRIVATE_MARK, &true)
                .await;
        }
        Ok(self
            .registry
            .store()
            .remove(RecordKey::new(repo.name(), RecordKind::Marks, &PRIVATE_MARK))
            .await
            .map(drop)?)
    }

    /// Whether a repository has pushed content or a cached tag.
    pub(crate) async fn is_held(&self, repo: &Repo) -> Result<bool> {
        Ok(repo.is_pushed() || !self.registry.held_tags(repo).await?.is_empty())
    }
}

/// Turns an error into `None`, so that a listing skips what V1 cannot represent. Storage failures stay errors.
fn if_image(derived: Result<Derived>) -> Result<Option<Derived>> {
    match derived {
        Err(error) if error.is_storage() => Err(error),
        derived => Ok(derived.ok()),
    }
}
