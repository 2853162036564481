//! The events that requests cause.

use serde_json::json;

use super::request::Request;
use crate::access::Caller;
use crate::config::EventKind;
use crate::oci::{Digest, Document, Reference};
use crate::registry::{Registry, Repo};
use crate::support::plain_text;
use crate::webhooks::{Event, Requester};

const TEXT_LIMIT: usize = 512;
const BLOB_TYPE: &str = "application/octet-stream";

/// Tells the webhooks what one request has done to a repository.
pub(super) struct Announcer<'a> {
    registry: &'a Registry,
    event: Event,
    base: String,
}

impl<'a> Announcer<'a> {
    /// `None` if no webhook wants this kind of event.
    pub(super) fn new(
        kind: EventKind,
        registry: &'a Registry,
        request: &Request<'_>,
        caller: &Caller<'_>,
        repo: &Repo,
    ) -> Option<Box<Self>> {
        if !registry.webhooks().wants(kind) {
            return None;
        }
        let (url, plain) = (caller.own_url(), |text: &str| plain_text(text, TEXT_LIMIT));
        let request = json!({
            "id": uuid::Uuid::new_v4().to_string(),
            "addr": caller.client(),
            "host": url.split('/').nth(2).map(plain),
            "method": request.head.method.as_str(),
            "useragent": request.header(http::header::USER_AGENT).map(plain).unwrap_or_default(),
        });
        let requester = Some(Requester { request, user: caller.user().map(plain) });
        let event = Event { requester, ..Event::new(kind, repo.name().to_string(), repo.aliases()) };
        Some(Box::new(Self { registry, event, base: format!("{}/v2/{}", plain(&url), repo.name()) }))
    }

    pub(super) fn manifest(&self, manifest: &Document, tag: Option<String>) {
        let url = Some(format!("{}/manifests/{}", self.base, manifest.digest));
        self.registry.webhooks().send(&Event { tag, url, ..self.event.clone().about(manifest) });
    }

    pub(super) fn blob(&self, digest: &Digest, size: Option<u64>, from_repository: Option<String>) {
        let (url, media_type) = (Some(format!("{}/blobs/{digest}", self.base)), Some(BLOB_TYPE.into()));
        let digest = Some(digest.clone());
        self.registry.webhooks().send(&Event {
            digest,
            size,
            url,
            media_type,
            from_repository,
            ..self.event.clone()
        });
    }

    /// With `None`, the whole repository has been deleted.
    pub(super) fn deleted(&self, what: Option<&Reference>) {
        let mut event = self.event.clone();
        match what {
            Some(Reference::Tag(tag)) => event.tag = Some(tag.to_string()),
            Some(Reference::Digest(digest)) => event.digest = Some(digest.clone()),
            None => {}
        }
        self.registry.webhooks().send(&event);
    }
}
