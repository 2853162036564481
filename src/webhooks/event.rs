//! An event, and the envelope that it is sent in.

use serde_json::{Value, json};

use crate::config::EventKind;
use crate::oci::{Digest, Document, Tag};
use crate::support::wall_clock;
use crate::upstream::{INSTANCE, UpstreamRepo};

/// The request that caused an event.
#[derive(Clone)]
pub(crate) struct Requester {
    /// The envelope's `request`.
    pub(crate) request: Value,
    pub(crate) user: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Event {
    pub(crate) kind: EventKind,
    pub(crate) repository: String,
    /// The repository's other names, which filters see too.
    pub(crate) aliases: Vec<String>,
    pub(crate) tag: Option<String>,
    pub(crate) digest: Option<Digest>,
    pub(crate) media_type: Option<String>,
    pub(crate) size: Option<u64>,
    pub(crate) url: Option<String>,
    pub(crate) from_repository: Option<String>,
    /// What a tag that has moved named before, or what one that waits is answered with meanwhile.
    pub(crate) previous: Option<Digest>,
    pub(crate) requester: Option<Requester>,
}

impl Event {
    pub(crate) fn new(kind: EventKind, repository: String, aliases: Vec<String>) -> Self {
        let (tag, digest, media_type, size, url, from_repository, previous, requester) = Default::default();
        Self {
            kind,
            repository,
            aliases,
            tag,
            digest,
            media_type,
            size,
            url,
            from_repository,
            previous,
            requester,
        }
    }

    pub(crate) fn of_mirrored_tag(
        kind: EventKind,
        remote: &UpstreamRepo,
        tag: &Tag,
        new: &Document,
        previous: Option<&Digest>,
    ) -> Self {
        let short =
            remote.name.as_str().strip_prefix("library/").filter(|_| remote.upstream.config.is_docker_hub());
        let aliases = [remote.name.as_str()].into_iter().chain(short).map(Into::into).collect();
        let event = Self::new(kind, format!("{}/{}", remote.upstream.config.prefix, remote.name), aliases);
        Self { tag: Some(tag.to_string()), previous: previous.cloned(), ..event.about(new) }
    }

    pub(crate) fn about(self, manifest: &Document) -> Self {
        let (media_type, size) =
            (Some(manifest.media_type.as_str().into()), Some(manifest.bytes.len() as u64));
        Self { digest: Some(manifest.digest.clone()), media_type, size, ..self }
    }

    /// Like distribution, it leaves out the fields that have no value.
    pub(super) fn envelope(&self, source: &str) -> Vec<u8> {
        let filled = |mut object: Value| {
            object.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
            object
        };
        let size = self.size.filter(|size| *size > 0);
        let target = json!({
            "mediaType": self.media_type, "size": size, "digest": self.digest, "length": size,
            "repository": self.repository, "fromRepository": self.from_repository, "url": self.url, "tag": self.tag,
            "previousDigest": self.previous,
        });
        let event = json!({
            "id": uuid::Uuid::new_v4().to_string(),
            "timestamp": humantime::format_rfc3339_nanos(wall_clock()).to_string(),
            "action": self.kind.name(),
            "target": filled(target),
            "request": filled(self.requester.as_ref().map_or(json!({}), |requester| requester.request.clone())),
            "actor": filled(json!({ "name": self.requester.as_ref().and_then(|requester| requester.user.as_ref()) })),
            "source": { "addr": source, "instanceID": *INSTANCE },
        });
        json!({ "events": [event] }).to_string().into_bytes()
    }
}
