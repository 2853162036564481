//! Tags, referrers and the catalog: pushed and mirrored content, merged.

use std::collections::{BTreeMap, BTreeSet};
use std::future::ready;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};

use super::{Registry, Repo, Source};
use crate::mirror::PATIENCE;
use crate::oci::{Code, Descriptor, Digest, Page, Result};
use crate::store::{Key, Shelf, blocking};

const READS_AT_ONCE: usize = 8;

/// Upstream's part of a listing. With something local to show, a failing upstream is left out.
async fn mirrored<T>(
    has_local: bool,
    call: impl Future<Output = Result<(T, Source)>>,
) -> Result<(Option<T>, Source)> {
    if !has_local {
        return call.await.map(|(items, source)| (Some(items), source));
    }
    // A little longer than the mirror waits before it gives its last answer.
    Ok(match tokio::time::timeout(PATIENCE.mul_f32(1.05), call).await {
        Ok(Ok((items, source))) => (Some(items), source),
        Ok(Err(error)) if error.is_not_found() => (None, Source::Pushed),
        _ => (None, Source::Stale),
    })
}

impl Registry {
    pub(crate) async fn tags(&self, repo: &Repo, page: &Page) -> Result<(Vec<String>, Source)> {
        let (upstream, source) = match repo.remote() {
            Some(remote) => mirrored(repo.is_pushed, self.mirror.tags(remote)).await?,
            None if repo.is_pushed => (None, Source::Pushed),
            None => {
                return Err(repo.lacks(Code::NameUnknown, &"an image"));
            }
        };
        let mut tags = upstream.map(|list| list.page(page)).unwrap_or_default();
        if repo.is_pushed {
            tags.extend(self.vault.list(&repo.name, Shelf::Tags, page).await?);
            tags.sort();
            tags.dedup();
            tags.truncate(page.limit);
        }
        Ok((tags, source))
    }

    /// Those whose digests come after `after`, in that order. Pushed ones are read as they are taken, since
    /// each may have megabytes of annotations.
    pub(crate) async fn referrers(
        &self,
        repo: &Repo,
        subject: &Digest,
        after: &str,
    ) -> Result<(BoxStream<'_, Result<Descriptor>>, Source)> {
        let (upstream, source) = match repo.remote() {
            // dockerd asks for referrers while it pulls, so an error here would fail an offline pull.
            Some(remote) => {
                let has_local = repo.is_pushed || self.mirror.has_manifest(remote, subject);
                mirrored(has_local, self.mirror.referrers(remote, subject)).await?
            }
            None => (None, Source::Pushed),
        };
        let mut all: BTreeMap<_, _> = upstream
            .into_iter()
            .flatten()
            .map(|referrer| (referrer.digest.to_string(), Some(referrer)))
            .collect();
        let (name, shelf) = (repo.name.clone(), Shelf::Referrers(subject.clone()));
        if repo.is_pushed {
            all.extend(self.vault.keys(&name, shelf.clone()).await?.into_iter().map(|key| (key, None)));
        }
        all.retain(|key, _| key.as_str() > after);
        let read = move |(item, mirrored): (String, Option<Descriptor>)| {
            let key = Key::new(&name, shelf.clone(), &item);
            async move {
                match mirrored {
                    None => {
                        Ok(self.vault.record(key).await?.map(|record| Arc::unwrap_or_clone(record).content))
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
        // There may be a million.
        let names: BTreeSet<_> = blocking(move || {
            let cached = registry.mirror.repositories().into_iter().filter_map(|key| registry.path_of(&key));
            let all = registry.vault.repositories().into_iter().map(|name| name.to_string()).chain(cached);
            Ok(all.filter(|name| *name > after && name.contains(&text)).collect())
        })
        .await?;
        // One that is both cached and pushed, under different spellings, is listed as it was pushed.
        let is_listed = |name: &String| {
            self.resolve(name, None).is_ok_and(|mut repo| {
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
