//! Which platforms of an image are whole, so that a fresh node can pull them with no upstream.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};

use super::parts::Parts;
use crate::oci::{Digest, Platform};

/// The name of a platform that neither an index nor a config at hand states.
const UNKNOWN: &str = "unknown";

const CHILDREN_READ: usize = 100;
const NESTING_LIMIT: usize = 2;
const CHILDREN_AT_ONCE: usize = 16;

/// What one repository can serve with no upstream. Looking does not count as a use.
pub(crate) trait Holdings: Send + Sync {
    /// `None` if the manifest is not held.
    fn parts<'a>(&'a self, manifest: &'a Digest) -> BoxFuture<'a, Option<Arc<Parts>>>;

    fn has_blob<'a>(&'a self, blob: &'a Digest) -> BoxFuture<'a, bool>;

    /// The platform that a config states, if the config is held.
    fn platform<'a>(&'a self, config: &'a Digest) -> BoxFuture<'a, Option<Platform>>;
}

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum State {
    Whole,
    Partial,
    /// None of its layers is held.
    Absent,
}

#[derive(Clone, Debug)]
pub(crate) struct PlatformState {
    /// Such as `linux/amd64`. If an index lists a platform again, as it does for each version of Windows, the second
    /// is `windows/amd64#2`.
    pub(crate) name: String,
    pub(crate) manifest: Digest,
    pub(crate) state: State,
}

impl PlatformState {
    /// The name without a default variant, which one version of an image may state and the next leave out.
    pub(super) fn key(&self) -> String {
        self.name.replace("arm64/v8", "arm64").replace("amd64/v1", "amd64")
    }
}

async fn state_of(held: &dyn Holdings, parts: &Parts) -> State {
    let (mut lacks_any, mut has_layer) = (false, false);
    for blob in &parts.blobs {
        if held.has_blob(&blob.digest).await {
            has_layer |= parts.config.as_ref() != Some(&blob.digest);
        } else {
            lacks_any = true;
        }
        if lacks_any && has_layer {
            return State::Partial;
        }
        tokio::task::coop::consume_budget().await;
    }
    if lacks_any { State::Absent } else { State::Whole }
}

fn below<'a>(
    held: &'a dyn Holdings,
    manifest: Digest,
    stated: Option<String>,
    depth: usize,
) -> BoxFuture<'a, Vec<PlatformState>> {
    async move {
        let Some(parts) = held.parts(&manifest).await else {
            return vec![PlatformState {
                name: stated.unwrap_or(UNKNOWN.into()),
                manifest,
                state: State::Absent,
            }];
        };
        if parts.children.is_empty() {
            let name = match (stated, &parts.config) {
                (None, Some(config)) => held.platform(config).await.map(|platform| platform.to_string()),
                (stated, _) => stated,
            };
            let state = state_of(held, &parts).await;
            return vec![PlatformState { name: name.unwrap_or(UNKNOWN.into()), manifest, state }];
        }
        if depth == NESTING_LIMIT {
            return Vec::new();
        }
        let children = parts.children.iter().filter(|child| !child.is_attestation());
        let reads: Vec<_> = children
            .take(CHILDREN_READ)
            .map(|child| below(held, child.digest.clone(), child.platform.clone(), depth + 1))
            .collect();
        stream::iter(reads).buffered(CHILDREN_AT_ONCE).concat().await
    }
    .boxed()
}

/// The state of each platform of the image whose top manifest is `top`, in the order of its index.
pub(crate) async fn platforms(held: &dyn Holdings, top: &Digest) -> Vec<PlatformState> {
    let (mut all, mut counts) = (below(held, top.clone(), None, 0).await, HashMap::<String, usize>::new());
    for platform in &mut all {
        let count = counts.entry(platform.name.clone()).or_default();
        *count += 1;
        if *count > 1 {
            platform.name += &format!("#{count}");
        }
    }
    all
}
