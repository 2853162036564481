//! Tags, referrers and the catalog: pushed and mirrored content, merged.

use std::collections::{BTreeMap, BTreeSet};

use super::{Registry, Repo, Source};
use crate::mirror::PATIENCE;
use crate::oci::{Code, Descriptor, Digest, Page, Result};
use crate::store::Shelf;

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

    /// In the order of their digests.
    pub(crate) async fn referrers(&self, repo: &Repo, subject: &Digest) -> Result<(Vec<Descriptor>, Source)> {
        let (upstream, source) = match repo.remote() {
            // dockerd asks for referrers while it pulls, so an error here would fail an offline pull.
            Some(remote) => {
                let has_local = repo.is_pushed || self.mirror.has_manifest(remote, subject);
                mirrored(has_local, self.mirror.referrers(remote, subject)).await?
            }
            None => (None, Source::Pushed),
        };
        let pushed = if repo.is_pushed {
            self.vault.scan(&repo.name, Shelf::Referrers(subject.clone())).await?
        } else {
            Vec::new()
        };
        let all = upstream.into_iter().flatten().chain(pushed.into_iter().map(|(_, record)| record.content));
        let by_digest: BTreeMap<_, _> = all.map(|referrer| (referrer.digest.clone(), referrer)).collect();
        Ok((by_digest.into_values().collect(), source))
    }

    /// The repositories that were pushed to or have a manifest in the cache, where `visible` allows.
    pub(crate) fn catalog(&self, page: &Page, visible: impl Fn(&mut Repo) -> bool) -> Vec<String> {
        let cached = self.mirror.repositories().into_iter().filter_map(|key| self.path_of(&key));
        let names: BTreeSet<_> =
            self.vault.repositories().iter().map(ToString::to_string).chain(cached).collect();
        // One that is both cached and pushed, under different spellings, is listed as it was pushed.
        let is_listed = |name: &String| {
            self.resolve(name, None).is_ok_and(|mut repo| {
                repo.name.as_str() == name
                    && visible(&mut repo)
                    && (repo.is_pushed || repo.remote().is_some())
            })
        };
        names.into_iter().filter(|name| *name > page.after).filter(is_listed).take(page.limit).collect()
    }
}
