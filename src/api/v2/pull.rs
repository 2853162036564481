//! GET and HEAD of manifests and blobs.

use http::header::{ACCEPT, RANGE};
use http::{Method, StatusCode};

use super::service::{Call, V2};
use crate::api::accounting::account;
use crate::api::reply::Reply;
use crate::api::representation::Representation;

use crate::config::{Action, EventKind};
use crate::fill::Content;
use crate::holds::Answer;
use crate::insight::Item;
use crate::metrics::Source;
use crate::mirror::PrefetchHint;
use crate::oci::range::closed_length;
use crate::oci::{Digest, Reference, Result};
use crate::registry::HeadIntent;

impl V2 {
    /// A client that gets a 200 does not push that content, so a push's HEAD must be told from a pull's.
    pub(super) fn head_intent(
        &self,
        Call { request, caller, repo, name }: &Call<'_, '_>,
        is_blob: bool,
    ) -> HeadIntent {
        if request.head.method != Method::HEAD || !caller.may(repo, name, Action::Push) {
            return HeadIntent::Pull;
        }
        if request.is_from_containerd() {
            // Its pull accepts every type of manifest, and its push only the one type that it has.
            let types =
                request.header(ACCEPT).map(|accept| accept.trim_end_matches(", */*").split(',').count());
            match types {
                Some(2..) if is_blob => return HeadIntent::PushOfBlob,
                Some(2..) => return HeadIntent::Pull,
                Some(_) if request.header(ACCEPT).is_some_and(|accept| accept.ends_with(", */*")) => {
                    return HeadIntent::Push;
                }
                _ if is_blob => return HeadIntent::Push,
                _ => {}
            }
        }
        // dockerd, podman and skopeo send a blob's HEAD only in a push.
        match (is_blob, caller.has_scope_to_push(repo, name)) {
            (false, true) => HeadIntent::Push,
            (true, has_scope) if has_scope || request.agent_has(&["docker/", "containers/", "skopeo/"]) => {
                HeadIntent::PushOfBlob
            }
            _ => HeadIntent::PullOrPush,
        }
    }

    pub(super) async fn get_manifest(&self, call: &Call<'_, '_>, reference: Reference) -> Result<Reply> {
        let Call { request, repo, .. } = call;
        let Answer { manifest, source, held } =
            self.registry.answer(repo, &reference, self.head_intent(call, false)).await?;
        if let Some(remote) = repo.remote().filter(|_| source != Source::Pushed) {
            let is_fetched = request.head.method == Method::GET;
            if is_fetched && !manifest.media_type.is_index() {
                remote.upstream.served.images.inc();
            }
            self.registry.mirror().note_manifest(
                call.caller.client(),
                remote,
                &reference,
                &manifest,
                is_fetched,
            );
            // A runtime asks for a manifest by its digest only when it has decided to pull that platform.
            if is_fetched
                && matches!(reference, Reference::Digest(_))
                && request.agent_has(&["docker/", "containerd", "cri-o/"])
            {
                Box::pin(self.registry.mirror().expect_pull(call.caller.client(), remote, &manifest.digest))
                    .await;
            }
        }
        let immutable = matches!(reference, Reference::Digest(_));
        let representation = Representation::new(&manifest.digest, manifest.media_type.as_str(), immutable);
        let mut reply = representation.reply(request, Content::Memory(manifest.served())).await?;
        held.iter().for_each(|reason| reply.headers.push("X-Layby-Held", &[reason.name()]));
        if let Some(announcer) = self.announcer(EventKind::Pull, call) {
            announcer.manifest(&manifest, (!immutable).then(|| reference.to_string()));
        }
        Ok(account(reply, repo, Item::Manifest(reference, manifest), source))
    }

    pub(super) async fn get_blob(&self, call: &Call<'_, '_>, digest: Digest) -> Result<Reply> {
        let Call { request, repo, .. } = call;
        let representation = Representation::new(&digest, "application/octet-stream", true);
        let announce = |size| {
            self.announcer(EventKind::Pull, call)
                .iter()
                .for_each(|announcer| announcer.blob(&digest, size, None))
        };
        // A HEAD and a 304 need no bytes, so neither starts a download.
        if request.head.method == Method::HEAD || representation.is_held_by_client(request) {
            let (size, source) = self.registry.blob_size(repo, &digest, self.head_intent(call, true)).await?;
            let reply = representation.describe(request, size);
            announce(size);
            return Ok(account(reply, repo, Item::Blob { digest, size }, source));
        }
        // containerd's parallel fetch asks for a whole blob by this range.
        let wants_all = request.header(RANGE).is_none_or(|range| range == "bytes=0-");
        let hint = PrefetchHint {
            address: call.caller.client(),
            wants_all,
            closed_bytes: request.header(RANGE).and_then(closed_length),
        };
        if let Some(remote) = repo.remote().filter(|_| wants_all) {
            self.registry.mirror().note_whole_blob(hint.address, remote, &digest);
        }
        if let Some(url) = self.registry.blob_url(repo, &digest).await {
            announce(None);
            let reply = Reply::new(StatusCode::TEMPORARY_REDIRECT)
                .header("Location", url)
                .fixed("Cache-Control", "no-store");
            return Ok(reply.header("Docker-Content-Digest", digest.to_string()));
        }

        let (content, source) = self.registry.blob(repo, &digest, Some(hint)).await?;
        let size = content.size();
        let mut reply = representation.reply(request, content).await?;
        announce(size);
        if let Some(target) = request.head.uri.path_and_query().filter(|_| reply.status == StatusCode::OK) {
            // ollama expects a redirect, and fetches the blob's parts from wherever this header points.
            reply.headers.push("Location", &[target.as_str()]);
        }
        Ok(account(reply, repo, Item::Blob { digest, size }, source))
    }
}
