//! Tags, referrers and the catalog: pushed and mirrored content, merged.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::future::ready;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};

use super::front::Registry;
use super::repo::Repo;
use crate::fs::blocking;
use crate::hosted::{RecordKey, RecordKind};
use crate::metrics::Source;
use crate::mirror::{Inventory, STALE_AFTER};
use crate::oci::{Code, Descriptor, Digest, Page, Result};

const READS_AT_ONCE: usize = 8;

/// Upstream's part of a listing. With something local to show, a failing upstream is left out.
async fn mirrored<T>(
    has_local: bool,
    call: impl Future<Output = Result<(T, Source)>>,
) -> Result<(Option<T>, Source)> {
    if !has_local {
        return call.await.map(|(items, source)| (Some(items), source));
    }
    // This waits a little longer than the mirror does before it serves a stale answer.
    Ok(match tokio::time::timeout(STALE_AFTER.mul_f32(1.05), call).await {
        Ok(Ok((items, source))) => (Some(items), source),
        Ok(Err(error)) if error.is_not_found() => (None, Source::Pushed),
        _ => (None, Source::Stale),
    })
}

/// A tag that is pushed or cached.
pub(crate) struct HeldTag {
    pub(crate) manifest: Descriptor,
    pub(crate) is_pushed: bool,
}

impl Registry {
    /// What the cache holds for a repository whose mirror is open.
    pub(crate) async fn inventory(&self, repo: &Repo) -> Result<Inventory> {
        match repo.remote() {
            Some(remote) => self.mirror().inventory(remote).await,
            None => Ok(Inventory::default()),
        }
    }

    /// The tags that are here. Upstream is not asked.
    pub(crate) async fn held_tags(&self, repo: &Repo) -> Result<BTreeMap<String, HeldTag>> {
        let cached = self
            .inventory(repo)
            .await?
            .tags
            .into_iter()
            .map(|(tag, manifest)| (tag, HeldTag { manifest, is_pushed: false }));
        let pushed = self
            .store()
            .scan(&repo.name, RecordKind::Tags)
            .await?
            .into_iter()
            .map(|(tag, record)| (tag, HeldTag { manifest: record.content, is_pushed: true }));
        Ok(cached.chain(pushed).collect())
    }

    pub(crate) async fn pushed_manifests(&self, repo: &Repo) -> Result<HashMap<Digest, Descriptor>> {
        let records = self.store().scan(&repo.name, RecordKind::Manifests).await?;
        Ok(records.into_iter().map(|(_, record)| (record.content.digest.clone(), record.content)).collect())
    }

    pub(crate) async fn tags(&self, repo: &Repo, page: &Page) -> Result<(Vec<String>, Source)> {
        let (upstream, source) = match repo.remote() {
            Some(remote) => mirrored(repo.is_pushed, self.mirror().tags.list(remote)).await?,
            None if repo.is_pushed => (None, Source::Pushed),
            None => {
                return Err(repo.lacks(Code::NameUnknown, &"an image"));
            }
        };
        let mut tags = upstream.map(|list| list.page(page)).unwrap_or_default();
        if repo.is_pushed {
            tags.extend(self.store().list(&repo.name, RecordKind::Tags, page).await?);
            tags.sort_unstable();
            tags.dedup();
            tags.truncate(page.limit);
        }
        Ok((tags, source))
    }

    /// The referrers whose digests come after `after`, in that order. Pushed ones are read as they are taken, since
    /// each may have megabytes of annotations.
    pub(crate) async fn referrers(
        &self,
        repo: &Repo,
        subject: &Digest,
        after: &str,
    ) -> Result<(BoxStream<'_, Result<Descriptor>>, Source)> {
        let (name, kind) = (repo.name.clone(), RecordKind::Referrers(subject.clone()));
        let pushed =
            if repo.is_pushed { self.store().keys(&name, kind.clone()).await? } else { BTreeSet::new() };
        let (upstream, source) = match repo.remote() {
            // An empty list says that an image is unsigned, so it is never a guess about a mirrored one.
            Some(remote) => {
                let has_local =
                    !pushed.is_empty() || self.pushed(repo, RecordKind::Manifests, subject).await?.is_some();
                match mirrored(has_local, self.mirror().tags.referrers(remote, subject)).await {
                    // Upstream refuses a repository that only layby has.
                    Err(error)
                        if repo.is_pushed
                            && !self.mirror().has_manifest(remote, subject)
                            && (error.is_not_found() || error.code == Code::Denied) =>
                    {
                        (None, Source::Pushed)
                    }
                    listed => listed?,
                }
            }
            None => (None, Source::Pushed),
        };
        let mut all: BTreeMap<_, _> = upstream
            .into_iter()
            .flat_map(|listing| listing.manifests)
            .map(|referrer| (referrer.digest.to_string(), Some(referrer)))
            .collect();
        all.extend(pushed.into_iter().map(|key| (key, None)));
        all.retain(|key, _| key.as_str() > after);
        let read = move |(item, mirrored): (String, Option<Descriptor>)| {
            let key = RecordKey::new(&name, kind.clone(), &item);
            async move {
                match mirrored {
                    None => {
                        Ok(self.store().record(key).await?.map(|record| Arc::unwrap_or_clone(record).content))
                    }
                    mirrored => Ok(mirrored),
                }
            }
        };
        let found =
            stream::iter(all).map(read).buffered(READS_AT_ONCE).filter_map(|found| ready(found.transpose()));
        Ok((found.boxed(), source))
    }

    /// The repositories that were pushed to or have a manifest in the cache, where their names have the `text`
    /// and `visible` allows.
    pub(crate) async fn catalog(
        self: &Arc<Self>,
        page: &Page,
        text: &str,
        visible: impl Fn(&mut Repo) -> bool,
    ) -> Result<Vec<String>> {
        let (registry, after, text) = (Arc::clone(self), page.after.clone(), text.to_lowercase());
        // There may be a million names, so they are gathered off the event loop.
        let names: BTreeSet<_> = blocking(move || {
            let cached = registry
                .mirror()
                .repositories()
                .into_iter()
                .filter_map(|key| registry.router().path_of(&key));
            let all = registry.store().repositories().into_iter().map(|name| name.to_string()).chain(cached);
            Ok(all.filter(|name| *name > after && name.contains(&text)).collect())
        })
        .await?;
        // A repository that is both cached and pushed, under different aliases, is listed as it was pushed.
        let is_listed = |name: &String| {
            self.router().resolve(name, None).is_ok_and(|mut repo| {
                repo.name.as_str() == name
                    && visible(&mut repo)
                    && (repo.is_pushed || repo.remote().is_some())
            })
        };
        let mut listed = Vec::new();
        for name in names {
            if listed.len() == page.limit {
                break;
            }
            listed.extend(Some(name).filter(is_listed));
            tokio::task::coop::consume_budget().await;
        }
        Ok(listed)
    }
}
