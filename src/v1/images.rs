//! Finding V1 images, and taking them in: first the JSON, then the layer, then perhaps a checksum.

use super::state::{DEPTH_LIMIT, FoundImage, V1, unknown_image};
use crate::fs::{OpenFile, hash_span};
use crate::hosted::{BlobCheck, Chunk, ImageNote, ImageState, RecordKey, RecordKind};
use crate::oci::legacy::{BlobName, ImageId, ImageJson, Tarsum, TarsumVersion};
use crate::oci::{Algorithm, Code, Digest, Error, Hasher, Result};
use crate::registry::Repo;

/// Where a request's image ids are looked up. Their routes name no repository.
pub(crate) struct SearchScope<'a> {
    /// The repositories that are searched first, in this order. New images go to the first of them.
    pub(crate) homes: Vec<Repo>,
    /// Which other repositories count, if any do.
    pub(crate) others: Option<&'a (dyn Fn(&mut Repo) -> bool + Sync)>,
}

/// The refusal of an image that is already there. Docker skips the image only for these very words.
fn exists() -> Error {
    Error::new(Code::ManifestInvalid, "Image already exists").with_status(http::StatusCode::CONFLICT)
}

fn missing_parent(parent: &ImageId) -> Error {
    invalid(format!("its parent {parent} is not found; push that first, with its layer"))
}

fn invalid(message: String) -> Error {
    Error::new(Code::ManifestInvalid, message)
}

impl V1 {
    pub(super) async fn stored_image(&self, repo: &Repo, id: &ImageId) -> Result<Option<ImageNote>> {
        self.registry.hosted().note(repo.name(), RecordKind::Images, id).await
    }

    async fn whole_image(&self, repo: &Repo, id: &ImageId) -> Result<Option<FoundImage>> {
        Ok(self.stored_image(repo, id).await?.and_then(|image| FoundImage::of(image, repo)))
    }

    /// Finds an image in one repository. A derived image wins over anything that a client uploaded under its id.
    async fn image_in(&self, repo: &Repo, id: &ImageId) -> Result<Option<FoundImage>> {
        if id.looks_derived()
            && let Some(found) = self.derived_image(repo, id).await?
        {
            return Ok(Some(found));
        }
        self.whole_image(repo, id).await
    }

    /// An image and its ancestors, from the top down. Empty if any of them is missing.
    pub(super) async fn stored_ancestry(&self, repo: &Repo, top: ImageId) -> Result<Vec<FoundImage>> {
        let (mut chain, mut next) = (Vec::new(), Some(top));
        while let Some(id) = next {
            let Some(image) = self.whole_image(repo, &id).await?.filter(|_| chain.len() < DEPTH_LIMIT) else {
                return Ok(Vec::new());
            };
            next = image.json.parent.clone();
            chain.push(image);
        }
        Ok(chain)
    }

    /// Whether this is an image of `home` whose layer has been deleted or damaged, so that it may be sent again.
    async fn lacks_layer(&self, home: &Repo, image: &FoundImage) -> Result<bool> {
        if image.repo.name() != home.name() || image.is_derived() {
            return Ok(false);
        }
        let Some(record) = self
            .registry
            .store()
            .record(RecordKey::new(home.name(), RecordKind::Blobs, &image.layer))
            .await?
        else {
            return Ok(true);
        };
        Ok(!self.registry.store().has(&record.content).await?)
    }

    async fn look_for(&self, scope: &SearchScope<'_>, id: &ImageId) -> Result<Option<FoundImage>> {
        for home in &scope.homes {
            if let Some(found) = self.image_in(home, id).await? {
                return Ok(Some(found));
            }
        }
        let Some(is_readable) = scope.others else { return Ok(None) };
        // The oldest holder is tried first, so that a later push elsewhere cannot stand in for an image.
        let derived = self.derived.get(id).into_iter().flatten().map(|(name, _)| name);
        for name in derived.chain(self.registry.store().holders(RecordKind::Images, id.to_string()).await?) {
            let mut repo = self.registry.router().resolve_pushed(&name);
            if is_readable(&mut repo)
                && let Some(found) = self.image_in(&repo, id).await?
                && (found.is_derived() || !id.looks_derived())
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    pub(crate) async fn find_image(&self, scope: &SearchScope<'_>, id: &ImageId) -> Result<FoundImage> {
        let found = self.look_for(scope, id).await?.ok_or_else(|| unknown_image(id))?;
        // A pusher that finds an image does not send it, and so relies on it for a grace period.
        let key = match found.is_derived() {
            true => RecordKey::new(found.repo.name(), RecordKind::Blobs, &found.layer),
            false => RecordKey::new(found.repo.name(), RecordKind::Images, id),
        };
        if found.repo.is_pushed() {
            self.registry.hosted().restart_grace(key, &found.layer).await;
        }
        Ok(found)
    }

    /// The image, its parent, and so on.
    pub(crate) async fn ancestry(&self, top: FoundImage) -> Result<Vec<FoundImage>> {
        if !top.is_derived() {
            let chain = self.stored_ancestry(&top.repo, top.json.id.clone()).await?;
            return if chain.is_empty() { Err(unknown_image(&top.json.id)) } else { Ok(chain) };
        }
        // Each derived id is a hash of its parent's, so this ends.
        let mut chain = vec![top];
        while let Some(FoundImage { repo, json: ImageJson { parent: Some(parent), .. }, .. }) = chain.last() {
            chain.push(
                self.image_in(repo, parent)
                    .await?
                    .filter(FoundImage::is_derived)
                    .ok_or_else(|| unknown_image(parent))?,
            );
        }
        Ok(chain)
    }

    /// Copies an image and its ancestors into `repo` as pushed content, and seals them against change.
    pub(crate) async fn adopt(&self, repo: &Repo, chain: &[FoundImage]) -> Result<()> {
        for FoundImage { repo: source, json, layer, checksum } in chain.iter().rev() {
            let check = async || match self
                .stored_image(repo, &json.id)
                .await?
                .filter(|own| own.state != ImageState::Open)
            {
                Some(own) if own.json != *json || own.layer.as_ref() != Some(layer) => Err(exists()),
                own => Ok(own.is_some_and(|own| own.state == ImageState::Sealed)),
            };
            let is_sealed = check().await?;
            if self
                .registry
                .store()
                .record(RecordKey::new(repo.name(), RecordKind::Blobs, layer))
                .await?
                .is_none()
            {
                self.registry.copy_blob(repo, source, layer).await?;
            }
            if !is_sealed {
                let _lock = self.registry.hosted().exclusive(repo.name()).await?;
                check().await?;
                let image = ImageNote {
                    json: json.clone(),
                    layer: Some(layer.clone()),
                    checksum: Some(checksum.clone()),
                    state: ImageState::Sealed,
                };
                self.registry.hosted().write_note(repo.name(), RecordKind::Images, &json.id, &image).await?;
            }
        }
        self.sync_images(repo).await
    }

    /// Makes durable the records that a reply relies on, since their writer may have failed before the sync.
    async fn sync_images(&self, repo: &Repo) -> Result<()> {
        self.registry.store().sync(repo.name(), RecordKind::Blobs).await?;
        Ok(self.registry.store().sync(repo.name(), RecordKind::Images).await?)
    }

    /// Starts an image's upload by storing its JSON. The parent must be complete and is sealed, so no cycle can form.
    pub(crate) async fn put_image_json(&self, scope: &SearchScope<'_>, json: ImageJson) -> Result<()> {
        let (home, id) = (&scope.homes[0], json.id.clone());
        if let Some(image) = self.look_for(scope, &id).await? {
            return if image.json == json && self.lacks_layer(home, &image).await? {
                Ok(())
            } else {
                Err(exists())
            };
        }
        if let Some(parent) = &json.parent {
            let chain = self
                .ancestry(self.look_for(scope, parent).await?.ok_or_else(|| missing_parent(parent))?)
                .await?;
            if chain.len() == DEPTH_LIMIT {
                return Err(invalid(format!("an image may have at most {DEPTH_LIMIT} layers")));
            }
            self.adopt(home, &chain).await?;
        }
        let _lock = self.registry.hosted().exclusive(home.name()).await?;
        if self.whole_image(home, &id).await?.is_some() {
            return Err(exists());
        }
        if let Some(parent) = &json.parent
            && self.whole_image(home, parent).await?.is_none()
        {
            return Err(missing_parent(parent));
        }
        self.registry
            .hosted()
            .write_note(
                home.name(),
                RecordKind::Images,
                &id,
                &ImageNote { json, layer: None, checksum: None, state: ImageState::Open },
            )
            .await
    }

    pub(crate) async fn put_image_layer(
        &self,
        scope: &SearchScope<'_>,
        id: &ImageId,
        layer: Chunk<'_>,
        stated: Option<&str>,
    ) -> Result<()> {
        let home = &scope.homes[0];
        if let Some(image) = self.look_for(scope, id).await? {
            if !self.lacks_layer(home, &image).await? {
                return Err(exists());
            }
            return self
                .registry
                .hosted()
                .put_blob(home.name(), layer, &[BlobName::Digest(image.layer)], None)
                .await
                .map(drop);
        }
        let json = self.stored_image(home, id).await?.ok_or_else(|| unknown_image(id))?.json;
        let checksum = std::sync::OnceLock::new();
        let check = async |file: OpenFile, layer: Digest| {
            let sum = payload_sum(&json, "\n", &file).await?;
            let sum = checksum.get_or_init(|| sum);
            match stated {
                Some(stated) => self.check_sum(stated, &json, [sum, &layer], file).await,
                None => Ok(()),
            }
        };
        let check: BlobCheck<'_> = Box::new(|file, layer| Box::pin(check(file, layer)));
        let layer = self.registry.hosted().put_blob(home.name(), layer, &[], Some(check)).await?;
        let checksum = checksum.into_inner();
        let _lock = self.registry.hosted().exclusive(home.name()).await?;
        // Another request may have finished the image, or have begun it anew.
        if !self
            .stored_image(home, id)
            .await?
            .is_some_and(|now| now.state == ImageState::Open && now.json == json)
        {
            return Err(exists());
        }
        let state = if stated.is_some() { ImageState::Sealed } else { ImageState::Uploaded };
        self.registry
            .hosted()
            .write_note(
                home.name(),
                RecordKind::Images,
                id,
                &ImageNote { json, layer: Some(layer), checksum, state },
            )
            .await
    }

    /// Seals an image if its checksum matches. A mismatch reopens an unsealed image, so that it can be sent again.
    pub(crate) async fn put_image_checksum(
        &self,
        scope: &SearchScope<'_>,
        id: &ImageId,
        stated: &str,
    ) -> Result<()> {
        let home = &scope.homes[0];
        let Some(image) = self.stored_image(home, id).await? else {
            return self.check_image(&self.find_image(scope, id).await?, stated).await;
        };
        let sent = FoundImage::of(ImageNote { state: ImageState::Uploaded, ..image.clone() }, home);
        let sent = sent.ok_or_else(|| invalid(format!("the image {id} has no layer yet")))?;
        let verdict = self.check_image(&sent, stated).await;
        let state = match &verdict {
            Ok(()) => ImageState::Sealed,
            Err(error) if error.code == Code::DigestInvalid => ImageState::Open,
            Err(_) => return verdict,
        };
        let _lock = self.registry.hosted().exclusive(home.name()).await?;
        let is_same = |now: &ImageNote| now.json == image.json && now.layer == image.layer;
        if self
            .stored_image(home, id)
            .await?
            .is_some_and(|now| is_same(&now) && now.state != ImageState::Sealed)
        {
            self.registry
                .hosted()
                .write_note(home.name(), RecordKind::Images, id, &ImageNote { state, ..image })
                .await?;
        }
        self.sync_images(home).await.and(verdict)
    }

    pub(crate) async fn check_image(&self, image: &FoundImage, stated: &str) -> Result<()> {
        self.check_sum(
            stated,
            &image.json,
            [&image.checksum, &image.layer],
            self.registry.blob_file(&image.repo, &image.layer).await?,
        )
        .await
    }

    /// Checks a client's checksum. Docker's versions hashed the JSON and the layer in several ways, and any will do.
    async fn check_sum(
        &self,
        stated: &str,
        json: &ImageJson,
        known: [&Digest; 2],
        layer: OpenFile,
    ) -> Result<()> {
        let (kind, hex) = stated.trim().split_once(':').unwrap_or(("sha256", stated.trim()));
        let (sum, text) = (Digest::from_hex(Algorithm::Sha256, hex), json.text.clone());
        let tarsum = |version| {
            self.registry
                .hosted()
                .layers
                .read(layer.clone(), move |layer, limit| Tarsum::hash(layer, limit, version, text.as_bytes()))
        };
        let matches = match (kind, sum) {
            ("sha256", Some(sum)) => known.contains(&&sum) || payload_sum(json, "", &layer).await? == sum,
            ("tarsum+sha256", Some(sum)) => tarsum(TarsumVersion::V0).await? == sum,
            ("tarsum.v1+sha256", Some(sum)) => tarsum(TarsumVersion::V1).await? == sum,
            _ => false,
        };
        let mismatch = || {
            Error::quoting(
                Code::DigestInvalid,
                stated,
                &format!("is a checksum mismatch: the image has {}", known[0]),
            )
        };
        matches.then_some(()).ok_or_else(mismatch)
    }
}

async fn payload_sum(json: &ImageJson, joint: &str, layer: &OpenFile) -> Result<Digest> {
    let mut hasher = Hasher::new(Algorithm::Sha256);
    hasher.update(json.text.as_bytes());
    hasher.update(joint.as_bytes());
    Ok(hash_span(hasher, layer.span(0..layer.size())).await?.finish())
}
