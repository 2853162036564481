//! `Registry`, which joins the router, hosted content, the mirror and its holds.

use std::sync::Arc;

use super::router::{Router, Routes};
use crate::config::Config;
use crate::holds::{Holds, Tagged};
use crate::hosted::{Backend, Hosted};
use crate::mirror::Mirror;
use crate::oci::{RepoKey, Tag};
use crate::upstream::UpstreamRepo;
use crate::webhooks::Webhooks;

pub(crate) struct Registry {
    router: Router,
    hosted: Arc<Hosted>,
    mirror: Mirror,
    holds: Holds,
    webhooks: Arc<Webhooks>,
}

impl Registry {
    pub(crate) fn new(
        router: Router,
        hosted: Hosted,
        mirror: Mirror,
        holds: Holds,
        webhooks: Arc<Webhooks>,
    ) -> Self {
        Self { router, hosted: Arc::new(hosted), mirror, holds, webhooks }
    }

    pub(crate) fn router(&self) -> &Router {
        &self.router
    }

    pub(crate) fn hosted(&self) -> &Arc<Hosted> {
        &self.hosted
    }

    pub(crate) fn mirror(&self) -> &Mirror {
        &self.mirror
    }

    pub(crate) fn holds(&self) -> &Holds {
        &self.holds
    }

    pub(crate) fn tagged<'a>(&'a self, remote: &'a UpstreamRepo, tag: &'a Tag) -> Tagged<'a> {
        Tagged::new(&self.holds, &self.mirror, remote, tag)
    }

    pub(crate) fn webhooks(&self) -> &Arc<Webhooks> {
        &self.webhooks
    }

    /// The records and files of pushed content.
    pub(crate) fn store(&self) -> &dyn Backend {
        self.hosted.store()
    }

    /// Where background work fetches for a cached repository. For a private one it borrows a login that is in use there.
    pub(crate) fn remote_of(&self, key: &RepoKey) -> Option<UpstreamRepo> {
        let public = self.router.resolve_cached(&key.public())?.remote()?.clone();
        if key.is_private() {
            self.mirror.proofs.borrow(&public).filter(|private| private.key == *key)
        } else {
            Some(public)
        }
    }

    /// Catches up with what other replicas have acknowledged. Every request calls it first.
    pub(crate) async fn refresh(&self) {
        if !self.store().is_fresh() {
            self.store().refresh().await;
        }
        if self.mirror.removals.is_behind() {
            Box::pin(self.mirror.removals.catch_up()).await;
        }
        if self.holds.is_behind() {
            Box::pin(self.holds.catch_up()).await;
        }
    }

    /// Puts new upstreams and patterns in force.
    pub(crate) fn reload(&self, routes: Routes, config: &Config) {
        self.mirror.reload(config);
        self.router.reload(routes);
        self.holds.reload();
    }
}
