//! `Registry`, which joins the router, hosted content and the mirror.

use std::sync::Arc;

use super::router::{Router, Routes};
use crate::config::Config;
use crate::hosted::{Backend, Hosted};
use crate::mirror::Mirror;

pub(crate) struct Registry {
    router: Router,
    hosted: Arc<Hosted>,
    mirror: Mirror,
}

impl Registry {
    pub(crate) fn new(router: Router, hosted: Hosted, mirror: Mirror) -> Self {
        Self { router, hosted: Arc::new(hosted), mirror }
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

    /// The records and files of pushed content.
    pub(crate) fn store(&self) -> &dyn Backend {
        self.hosted.store()
    }

    /// Catches up with what other replicas have acknowledged. Every request calls it first.
    pub(crate) async fn refresh(&self) {
        if !self.store().is_fresh() {
            self.store().refresh().await;
        }
        if self.mirror.removals.is_behind() {
            Box::pin(self.mirror.removals.catch_up()).await;
        }
    }

    /// Puts new upstreams and patterns in force.
    pub(crate) fn reload(&self, routes: Routes, config: &Config) {
        self.mirror.reload(config);
        self.router.reload(routes);
    }
}
