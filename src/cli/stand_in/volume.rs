//! The import of distribution's content. It only reads the original, and skips what it has stored already.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use futures_util::FutureExt;
use tokio::signal::unix::{SignalKind, signal};

use super::imported::{Imported, mark};
use super::storage::{Place, Source};
use crate::cli::archive::{Archive, Item};
use crate::cli::import::plan::{Image, Plan, Planner, Step};
use crate::config::{Config, Storage};
use crate::fill::Content;
use crate::fs::{OpenFile, is_intact};
use crate::hosted::{Chunk, Origin, RecordKind};
use crate::oci::legacy::BlobName;
use crate::oci::{Digest, Error};
use crate::registry::Repo;
use crate::s3::Client;
use crate::server::App;
use crate::support::block_on;
use crate::upstream::UpstreamRepo;

const REPOSITORIES: &str = "docker/registry/v2/repositories";
const VARIABLE: &str = "LAYBY_IMPORT";

/// Imports what is new. False means that a signal has stopped it.
pub(super) fn import(config: &Config, source: &Source) -> anyhow::Result<bool> {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let folder = match (std::env::var_os(VARIABLE).filter(|value| !value.is_empty()), &source.place) {
        (Some(given), _) if given == "none" => None,
        (Some(given), _) => Some(PathBuf::from(given)),
        (None, Place::Folder(root)) => {
            let has_content = root
                .join(REPOSITORIES)
                .try_exists()
                .with_context(|| format!("cannot read {}", root.display()))?;
            has_content.then(|| root.clone())
        }
        // A replica that has run before can start while its bucket is down.
        (None, Place::S3(_)) if source.is_proxy || config.data_dir()?.join("bucket.json").exists() => None,
        (None, Place::S3(bucket)) => {
            block_on(&runtime, refuse_hidden_content(config, bucket)).map(|()| None)?
        }
    };
    let Some(folder) = folder else { return Ok(true) };
    let stopped = || format!("the import of {} has stopped, and goes on at the next start", folder.display());
    block_on(&runtime, import_new(config, &folder, source.is_proxy)).with_context(stopped)
}

async fn import_new(config: &Config, folder: &Path, is_to_cache: bool) -> anyhow::Result<bool> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let ((archive, mut items), mut imported) =
        (Archive::open(folder)?, Imported::load(config, is_to_cache).await?);
    let own_mark =
        |item: &Item| Some(mark(item.repo.as_ref()?, item.tag.as_ref(), &item.content.as_ref().ok()?.digest));
    items.retain(|item| own_mark(item).is_none_or(|mark| !imported.has(&mark)));
    let marks: Vec<_> = items.iter().filter_map(own_mark).collect();
    if marks.is_empty() {
        tracing::info!("{} has nothing new to import", folder.display());
        return Ok(true);
    }
    tracing::info!("importing {}; the registry answers when that is done", folder.display());
    let app = App::open(config).await?;
    let volume = Volume { app: &app, archive: &archive, imported: &imported, is_to_cache };
    let ended = tokio::select! {
        done = volume.copy_all(items).boxed_local() => done.map(|()| true),
        _ = terminate.recv() => Ok(false),
        _ = interrupt.recv() => Ok(false),
    };
    app.close().await;
    if matches!(ended, Ok(true)) {
        imported.add(marks).await?;
    }
    ended
}

/// Serving an empty registry from a bucket that has distribution's images would look as if they were lost.
async fn refuse_hidden_content(config: &Config, bucket: &Storage) -> anyhow::Result<()> {
    let client = Client::new(bucket)?;
    let unreadable = || format!("cannot list {bucket}");
    if client.folders(REPOSITORIES).await.with_context(unreadable)?.is_empty()
        || Imported::load(config, false).await?.has_run()
    {
        return Ok(());
    }
    bail!(
        "storage.s3: {bucket} holds distribution's content, which layby imports only from a folder. Copy its `docker` \
         folder here and start once with {VARIABLE}=FOLDER, or to begin empty set {VARIABLE}=none"
    )
}

struct Volume<'a> {
    app: &'a App,
    archive: &'a Archive,
    imported: &'a Imported,
    is_to_cache: bool,
}

impl Volume<'_> {
    async fn copy_all(&self, items: Vec<Item>) -> anyhow::Result<()> {
        let (mut items, mut imported, mut skipped) = (items.into_iter().peekable(), 0, 0);
        while let Some(first) = items.next() {
            let repository = first.repo.clone();
            let all = std::iter::once(first)
                .chain(std::iter::from_fn(|| items.next_if(|item| item.repo == repository)));
            let (images, _) = Planner::trusting(self.archive, self.is_to_cache).images(all.collect(), None);
            for Image { name, plan } in images {
                match self.copy(plan).await {
                    Ok(()) => imported += 1,
                    Err(error) if is_passing(&error) => return Err(error.context(name)),
                    Err(error) => {
                        tracing::warn!("{name} is left out: {error:#}");
                        skipped += 1;
                    }
                }
                tokio::task::yield_now().await;
            }
            repository.iter().for_each(|name| tracing::info!("imported {name}"));
        }
        tracing::info!(imported, skipped, "the import is done");
        Ok(())
    }

    async fn copy(&self, plan: anyhow::Result<Plan>) -> anyhow::Result<()> {
        let plan = &plan?;
        let copier = Copier {
            app: self.app,
            archive: self.archive,
            plan,
            repo: self.app.registry.router().resolve(&plan.repo.path(), None)?,
        };
        if let Some(tag) = plan.tag.as_ref().filter(|_| !self.is_to_cache)
            && let Some(held) = self.app.registry.pushed(&copier.repo, RecordKind::Tags, tag).await?
        {
            let digest = &held.content.digest;
            let is_imported = self.imported.has(&mark(&plan.repo, Some(tag), digest))
                || copier.is_linked("_manifests/revisions", digest);
            ensure!(is_imported, "that tag has been pushed to layby, and stays at {digest}");
        }
        copier.copy(self.is_to_cache).await
    }
}

/// Whether the fault is a disk's or the bucket's and not the image's, so that another try may succeed.
fn is_passing(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| {
        cause.is::<std::io::Error>() || cause.downcast_ref::<Error>().is_some_and(Error::is_storage)
    })
}

struct Copier<'a> {
    app: &'a App,
    archive: &'a Archive,
    plan: &'a Plan,
    repo: Repo,
}

impl Copier<'_> {
    /// Whether distribution's repository has a blob or a manifest. A delete removes this link, and leaves the file.
    fn is_linked(&self, kind: &str, digest: &Digest) -> bool {
        let link = format!(
            "repositories/{}/{kind}/{}/link",
            self.plan.repo.path(),
            digest.to_string().replace(':', "/")
        );
        self.archive.root().is_some_and(|root| root.join(link).exists())
    }

    async fn copy(&self, is_to_cache: bool) -> anyhow::Result<()> {
        let (registry, plan) = (&self.app.registry, self.plan);
        let remote = self.repo.upstream().filter(|_| is_to_cache);
        let (kind, item) = plan
            .tag
            .as_ref()
            .map_or((RecordKind::Manifests, plan.top.to_string()), |tag| (RecordKind::Tags, tag.to_string()));
        if remote.is_none()
            && registry
                .pushed(&self.repo, kind, &item)
                .await?
                .is_some_and(|held| held.content.digest == plan.top)
        {
            return Ok(());
        }
        for step in &plan.steps {
            match (step, remote) {
                (Step::Blob(digest), Some(remote)) => self.cache_blob(remote, digest).await?,
                (Step::Blob(digest), None) => self.keep_blob(digest).await?,
                (Step::Manifest { content, without }, _) => {
                    let manifest =
                        self.archive.manifest(content)?.context("its manifest has been deleted")?;
                    let tag = plan.tag.as_ref().filter(|_| content.digest == plan.top);
                    if let Some(remote) = remote {
                        registry.mirror().importer().manifest(remote, &manifest, tag).await?;
                    } else {
                        let without: HashSet<_> = without.iter().cloned().collect();
                        registry.put_partial(&self.repo, manifest, tag.cloned().as_slice(), &without).await?;
                    }
                }
            }
        }
        Ok(())
    }

    fn open(&self, digest: &Digest) -> anyhow::Result<(PathBuf, OpenFile)> {
        let path = self.archive.path_of(digest).with_context(|| format!("{VARIABLE} must name a folder"))?;
        let file = std::fs::File::open(&path)
            .and_then(OpenFile::new)
            .with_context(|| format!("cannot read {}", path.display()))?;
        Ok((path, file))
    }

    async fn cache_blob(&self, remote: &UpstreamRepo, digest: &Digest) -> anyhow::Result<()> {
        let mirror = self.app.registry.mirror();
        if !mirror.has_blob(remote, digest) {
            let (_, file) = self.open(digest)?;
            let copied = mirror
                .importer()
                .blob(remote, digest, Some(file.size()), Content::File(file).into_stream())
                .await;
            // Upstream has it too, so a blob that is damaged or does not fit spoils nothing.
            copied.unwrap_or_else(|error| tracing::warn!("{digest} is left to upstream: {error}"));
        }
        Ok(())
    }

    /// On one file system the blob is shared by a hard link, so the import needs no room.
    async fn keep_blob(&self, digest: &Digest) -> anyhow::Result<()> {
        let (registry, (path, file)) = (&self.app.registry, self.open(digest)?);
        ensure!(self.is_linked("_layers", digest), "its blob {digest} has been deleted");
        let link = || registry.hosted().link_blob(self.repo.name(), digest, file.size(), Origin::Held);
        if registry.pushed(&self.repo, RecordKind::Blobs, digest).await?.is_some() || link().await? {
            return Ok(());
        }
        ensure!(is_intact(&file, digest, None).await, "{digest} is damaged");
        if !registry.store().is_shared()
            && self.app.disk.share_file(path, digest.clone()).await.is_ok()
            && link().await?
        {
            return Ok(());
        }
        let whole = Chunk { span: None, length: Some(file.size()), bytes: Content::File(file).into_stream() };
        registry
            .hosted()
            .put_blob(self.repo.name(), whole, &[BlobName::Digest(digest.clone())], None)
            .await?;
        Ok(())
    }
}
