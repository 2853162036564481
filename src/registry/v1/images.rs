//! Finding V1 images, and taking them in: first the JSON, then the layer, then perhaps a checksum.

use super::{DEPTH_LIMIT, Found, Image, State, unknown_image};
use crate::oci::legacy::{BlobName, ImageId, ImageJson, Tarsum, TarsumVersion};
use crate::oci::{Algorithm, Code, Digest, Error, Hasher, Result};
use crate::registry::{Chunk, Registry, Repo};
use crate::store::{Key, OpenFile, Shelf, hash_span};

/// Where a request's image ids are looked up. Their routes name no repository.
pub(crate) struct Reach<'a> {
    /// Looked in first, in this order. New images go to the first.
    pub(crate) homes: Vec<Repo>,
    /// Which other repositories count, if any do.
    pub(crate) others: Option<&'a (dyn Fn(&mut Repo) -> bool + Sync)>,
}

/// Docker skips the image only for these very words.
fn exists() -> Error {
    Error::new(Code::ManifestInvalid, "Image already exists").with_status(http::StatusCode::CONFLICT)
}

fn missing_parent(parent: &ImageId) -> Error {
    invalid(format!("its parent {parent} is not found; push that first, with its layer"))
}

fn invalid(message: String) -> Error {
    Error::new(Code::ManifestInvalid, message)
}

impl Registry {
    pub(super) async fn stored_image(&self, repo: &Repo, id: &ImageId) -> Result<Option<Image>> {
        self.note(&repo.name, Shelf::Images, id).await
    }

    async fn whole_image(&self, repo: &Repo, id: &ImageId) -> Result<Option<Found>> {
        Ok(self.stored_image(repo, id).await?.and_then(|image| image.found_in(repo)))
    }

    /// What a client sent under a derived id never takes the place of the image that it was derived from.
    async fn image_in(&self, repo: &Repo, id: &ImageId) -> Result<Option<Found>> {
        if id.looks_derived()
            && let Some(found) = self.derived_image(repo, id).await?
        {
            return Ok(Some(found));
        }
        self.whole_image(repo, id).await
    }

    /// From the top down, and empty if any of it is missing.
    pub(super) async fn stored_ancestry(&self, repo: &Repo, top: ImageId) -> Result<Vec<Found>> {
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

    /// Whether it is one of `home`'s whose layer has been deleted or damaged, so that it may be sent again.
    async fn lacks_layer(&self, home: &Repo, image: &Found) -> Result<bool> {
        if image.repo.name != home.name || image.is_derived() {
            return Ok(false);
        }
        let Some(record) = self.vault.record(Key::new(&home.name, Shelf::Blobs, &image.layer)).await? else {
            return Ok(true);
        };
        Ok(!self.vault.has(&record.content).await?)
    }

    async fn look_for(&self, reach: &Reach<'_>, id: &ImageId) -> Result<Option<Found>> {
        for home in &reach.homes {
            if let Some(found) = self.image_in(home, id).await? {
                return Ok(Some(found));
            }
        }
        let Some(is_readable) = reach.others else { return Ok(None) };
        // The oldest first, so that a later push elsewhere cannot stand in for an image.
        let derived = self.v1.derived.get(id).into_iter().flatten().map(|(name, _)| name);
        for name in derived.chain(self.vault.holders(Shelf::Images, id).await?) {
            let mut repo = self.resolve_pushed(&name);
            if is_readable(&mut repo)
                && let Some(found) = self.image_in(&repo, id).await?
                && (found.is_derived() || !id.looks_derived())
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    pub(crate) async fn find_image(&self, reach: &Reach<'_>, id: &ImageId) -> Result<Found> {
        let found = self.look_for(reach, id).await?.ok_or_else(|| unknown_image(id))?;
        // A pusher that finds an image does not send it, and so relies on it for a grace period.
        self.promises.make(&found.repo, &found.layer);
        Ok(found)
    }

    /// The image, its parent, and so on.
    pub(crate) async fn ancestry(&self, top: Found) -> Result<Vec<Found>> {
        if !top.is_derived() {
            let chain = self.stored_ancestry(&top.repo, top.json.id.clone()).await?;
            return if chain.is_empty() { Err(unknown_image(&top.json.id)) } else { Ok(chain) };
        }
        // Each derived id is a hash of its parent's, so this ends.
        let mut chain = vec![top];
        while let Some(Found { repo, json: ImageJson { parent: Some(parent), .. }, .. }) = chain.last() {
            chain.push(
                self.image_in(repo, parent)
                    .await?
                    .filter(Found::is_derived)
                    .ok_or_else(|| unknown_image(parent))?,
            );
        }
        Ok(chain)
    }

    /// Makes an ancestry pushed content of `repo`, which can no longer change.
    pub(super) async fn adopt(&self, repo: &Repo, chain: &[Found]) -> Result<()> {
        for Found { repo: source, json, layer, checksum } in chain.iter().rev() {
            let check = async || match self
                .stored_image(repo, &json.id)
                .await?
                .filter(|own| own.state != State::Open)
            {
                Some(own) if own.json != *json || own.layer.as_ref() != Some(layer) => Err(exists()),
                own => Ok(own.is_some_and(|own| own.state == State::Sealed)),
            };
            let is_sealed = check().await?;
            if self.vault.record(Key::new(&repo.name, Shelf::Blobs, layer)).await?.is_none() {
                self.copy_blob(repo, source, layer).await?;
            }
            if !is_sealed {
                let _lock = self.exclusive(&repo.name).await?;
                check().await?;
                let image = Image {
                    json: json.clone(),
                    layer: Some(layer.clone()),
                    checksum: Some(checksum.clone()),
                    state: State::Sealed,
                };
                self.write_note(repo, Shelf::Images, &json.id, &image).await?;
            }
        }
        self.sync_images(repo).await
    }

    /// For a reply that relies on records which it found. Their writer may have failed before the sync.
    async fn sync_images(&self, repo: &Repo) -> Result<()> {
        self.vault.sync(&repo.name, Shelf::Blobs).await?;
        Ok(self.vault.sync(&repo.name, Shelf::Images).await?)
    }

    /// A parent must be whole and then never changes, so there can be no cycle.
    pub(crate) async fn put_image_json(&self, reach: &Reach<'_>, json: ImageJson) -> Result<()> {
        let (home, id) = (&reach.homes[0], json.id.clone());
        if let Some(image) = self.look_for(reach, &id).await? {
            return if image.json == json && self.lacks_layer(home, &image).await? {
                Ok(())
            } else {
                Err(exists())
            };
        }
        if let Some(parent) = &json.parent {
            let chain = self
                .ancestry(self.look_for(reach, parent).await?.ok_or_else(|| missing_parent(parent))?)
                .await?;
            if chain.len() == DEPTH_LIMIT {
                return Err(invalid(format!("an image may have at most {DEPTH_LIMIT} layers")));
            }
            self.adopt(home, &chain).await?;
        }
        let _lock = self.exclusive(&home.name).await?;
        if self.whole_image(home, &id).await?.is_some() {
            return Err(exists());
        }
        if let Some(parent) = &json.parent
            && self.whole_image(home, parent).await?.is_none()
        {
            return Err(missing_parent(parent));
        }
        self.write_note(
            home,
            Shelf::Images,
            &id,
            &Image { json, layer: None, checksum: None, state: State::Open },
        )
        .await
    }

    pub(crate) async fn put_image_layer(
        &self,
        reach: &Reach<'_>,
        id: &ImageId,
        layer: Chunk<'_>,
        stated: Option<&str>,
    ) -> Result<()> {
        let home = &reach.homes[0];
        if let Some(image) = self.look_for(reach, id).await? {
            if !self.lacks_layer(home, &image).await? {
                return Err(exists());
            }
            return self.put_blob(home, layer, &[BlobName::Digest(image.layer)]).await.map(drop);
        }
        let json = self.stored_image(home, id).await?.ok_or_else(|| unknown_image(id))?.json;
        let mut checksum = None;
        let check = async |file: OpenFile, layer: Digest| {
            let sum = checksum.insert(payload_sum(&json, "\n", &file).await?);
            match stated {
                Some(stated) => self.check_sum(stated, &json, [sum, &layer], file).await,
                None => Ok(()),
            }
        };
        let layer = self.put_checked_blob(home, layer, &[], check).await?;
        let _lock = self.exclusive(&home.name).await?;
        // Another request may have finished the image, or have begun it anew.
        if !self.stored_image(home, id).await?.is_some_and(|now| now.state == State::Open && now.json == json)
        {
            return Err(exists());
        }
        let state = if stated.is_some() { State::Sealed } else { State::Uploaded };
        self.write_note(home, Shelf::Images, id, &Image { json, layer: Some(layer), checksum, state }).await
    }

    /// A wrong checksum withdraws an image that nothing relies on yet, so that it can be sent again.
    pub(crate) async fn put_image_checksum(
        &self,
        reach: &Reach<'_>,
        id: &ImageId,
        stated: &str,
    ) -> Result<()> {
        let home = &reach.homes[0];
        let Some(image) = self.stored_image(home, id).await? else {
            return self.check_image(&self.find_image(reach, id).await?, stated).await;
        };
        let sent = Image { state: State::Uploaded, ..image.clone() }.found_in(home);
        let sent = sent.ok_or_else(|| invalid(format!("the image {id} has no layer yet")))?;
        let verdict = self.check_image(&sent, stated).await;
        let state = match &verdict {
            Ok(()) => State::Sealed,
            Err(error) if error.code == Code::DigestInvalid => State::Open,
            Err(_) => return verdict,
        };
        let _lock = self.exclusive(&home.name).await?;
        let is_same = |now: &Image| now.json == image.json && now.layer == image.layer;
        if self.stored_image(home, id).await?.is_some_and(|now| is_same(&now) && now.state != State::Sealed) {
            self.write_note(home, Shelf::Images, id, &Image { state, ..image }).await?;
        }
        self.sync_images(home).await.and(verdict)
    }

    pub(crate) async fn check_image(&self, image: &Found, stated: &str) -> Result<()> {
        self.check_sum(
            stated,
            &image.json,
            [&image.checksum, &image.layer],
            self.blob_file(&image.repo, &image.layer).await?,
        )
        .await
    }

    /// Docker's versions hashed the JSON and the layer in several ways, and any of them will do.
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
            self.read_layer(layer.clone(), move |layer, limit| {
                Tarsum::hash(layer, limit, version, text.as_bytes())
            })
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
