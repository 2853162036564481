//! Dropping images from the cache at an operator's request.

use std::collections::HashSet;
use std::sync::Arc;

use serde::Serialize;

use super::listing::{HOLD_MARK, split_pin_name};
use super::tree::HeldReader;
use crate::cache::{Cache, Pins, pin_name};
use crate::mirror::{Inventory, Scope};
use crate::oci::{Code, Digest, Error, Reference, Result};
use crate::registry::{Registry, Repo};

#[derive(Serialize)]
pub(crate) struct Evicted {
    entries: usize,
    /// The pins that hold some of what was to go.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    kept_by_pins: Vec<String>,
}

pub(crate) struct Evictor {
    pub(super) registry: Arc<Registry>,
    pub(super) cache: Arc<Cache>,
    pub(super) pins: Arc<dyn Pins>,
}

impl Evictor {
    /// The pins that hold any of these digests, as `unpin` takes them. The caller may have no right to know of
    /// those in repositories that fail `may_read`.
    async fn pins_holding(
        &self,
        digests: &HashSet<Digest>,
        may_read: &(dyn Fn(&mut Repo) -> bool + Sync),
    ) -> Result<Vec<String>> {
        let (router, mut names) = (self.registry.router(), Vec::new());
        for (name, pin) in self.pins.all().await? {
            let Some((key, reference)) = split_pin_name(&name) else { continue };
            if pin.digests.iter().any(|digest| digests.contains(digest)) {
                let is_shown = router
                    .resolve_cached(&key)
                    .is_some_and(|mut repo| may_read(&mut repo) && repo.remote().is_some());
                let separator = if reference.contains(':') { '@' } else { ':' };
                let shown = router.path_of(&key).filter(|_| is_shown).map(|path| {
                    match reference.strip_prefix(HOLD_MARK) {
                        Some(tag) => format!("{path}:{tag} (held back; see `layby history`)"),
                        None => format!("{path}{separator}{reference}"),
                    }
                });
                names.push(shown.unwrap_or_else(|| "one in another repository".into()));
            }
        }
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    /// Drops one image or a whole repository, except what is pinned or what its other cached images need.
    pub(crate) async fn evict(
        &self,
        repo: &Repo,
        reference: Option<&Reference>,
        may_read: &(dyn Fn(&mut Repo) -> bool + Sync),
    ) -> Result<Evicted> {
        let absent = || Error::new(Code::ManifestUnknown, "it is not in the cache");
        let (remote, mirror) = (repo.remote().ok_or_else(absent)?, self.registry.mirror());
        let absent_here =
            async || mirror.removals.remove_elsewhere(remote, reference).await.and(Err(absent()));
        let (mut doomed, scope): (HashSet<Digest>, _);
        if let Some(reference) = reference {
            let tag = if let Reference::Tag(tag) = reference { Some(tag) } else { None };
            scope = tag.map_or(Scope::Digests, Scope::Tag);
            mirror.removals.gather(remote, tag).await?;
            let Inventory { manifests, tags, .. } = mirror.inventory(remote).await?;
            let top = match reference {
                Reference::Digest(digest) => manifests.get(digest),
                Reference::Tag(tag) => tags.get(tag.as_str()),
            };
            // Another replica may have pinned an image that this one has not served yet.
            let own_pin = self.pins.get(pin_name(&remote.key, reference)).await?.filter(|_| top.is_none());
            let pinned = top.map(|top| top.digest.clone()).filter(|top| self.cache.is_pinned(top));
            if let Some(pinned) = pinned.or_else(|| own_pin?.digests.into_iter().next()) {
                let pins = self.pins_holding(&[pinned].into(), may_read).await?.join(", ");
                return Err(Error::new(Code::Denied, format!("the image is pinned; unpin it first: {pins}")));
            }
            let Some(top) = top else { return absent_here().await };
            let reader = HeldReader { registry: &self.registry, cache: &self.cache };
            let tree = reader.held_tree(top, &manifests).await?;
            doomed = tree.digests().cloned().collect();
            for other in manifests.values().filter(|other| !tree.manifests.contains_key(&other.digest)) {
                let needed = reader.held_tree(other, &manifests).await.unwrap_or_default();
                needed.digests().for_each(|needed| _ = doomed.remove(needed));
            }
        } else {
            (doomed, scope) = (mirror.removals.digests_of(remote).await?, Scope::Repository);
            if doomed.is_empty() {
                return absent_here().await;
            }
        }
        let kept_by_pins = self.pins_holding(&doomed, may_read).await?;
        Ok(Evicted { entries: mirror.removals.evict(remote, scope, doomed).await?, kept_by_pins })
    }
}
