//! The calls that show and change what is held back and blocked.

use http::StatusCode;
use serde_json::{Value, json};

use super::controls::{Controls, bad_query};
use crate::access::Caller;
use crate::config::Action;
use crate::holds::{Order, TagKey};
use crate::hosted::RecordKind;
use crate::oci::{Code, Digest, Error, ImageName, Reference, Result, Tag};
use crate::registry::Repo;
use crate::upstream::UpstreamRepo;

impl Controls {
    /// The tags that are held back in the repositories that the caller may read.
    pub(super) fn held_tags(&self, caller: &Caller<'_>) -> Vec<Value> {
        let (router, board, mut rows) = (self.registry.router(), self.registry.holds().board(), Vec::new());
        for (repo, tag, entry) in
            board.tags.iter().filter_map(|(key, entry)| key.parts().map(|(repo, tag)| (repo, tag, entry)))
        {
            let is_readable = |mut repo| caller.may_read(&mut repo) && repo.remote().is_some();
            if (caller.is_operator() && !repo.is_private())
                || router.resolve_cached(&repo).is_some_and(is_readable)
            {
                let mut row = entry.describe();
                row["image"] =
                    format!("{}:{tag}", router.path_of(&repo).unwrap_or_else(|| repo.as_str().into())).into();
                rows.push(row);
            }
        }
        sorted(rows, "image")
    }

    pub(super) fn blocks(&self) -> Vec<Value> {
        let board = self.registry.holds().board();
        sorted(
            board
                .blocks
                .iter()
                .map(|(digest, time)| json!({ "digest": digest, "time": time / 1000 }))
                .collect(),
            "digest",
        )
    }

    async fn mirrored_tag(&self, repo: &Repo, image: &ImageName) -> Result<(UpstreamRepo, Tag)> {
        let Reference::Tag(tag) = image.reference_or_latest() else {
            return Err(bad_query("this needs an image with a tag, and no digest"));
        };
        if self.registry.pushed(repo, RecordKind::Tags, &tag).await?.is_some() {
            let message = format!("{}:{tag} is pushed, so it moves only by a push", repo.asked());
            return Err(Error::new(Code::Unsupported, message).with_status(StatusCode::CONFLICT));
        }
        Ok((repo.remote().ok_or_else(|| repo.lacks(Code::ManifestUnknown, &tag))?.clone(), tag))
    }

    pub(super) async fn versions(&self, image: &ImageName, caller: &Caller<'_>) -> Result<Value> {
        let router = self.registry.router();
        caller.admit(&mut router.resolve(&image.path(), None)?, &image.path(), Action::Pull)?;
        let mut repo = router.resolve_image(image)?;
        caller.admit(&mut repo, &image.path(), Action::Pull)?;
        let (remote, tag) = self.mirrored_tag(&repo, image).await?;
        let described = self.registry.tagged(&remote, &tag).describe().await?;
        if described["versions"] == json!([]) {
            return Err(Error::new(Code::ManifestUnknown, format!("layby has not seen {image}")));
        }
        Ok(described)
    }

    /// `hold`, `rollback` or `release`, by an admin of the repository.
    pub(super) async fn order(
        &self,
        call: &str,
        repo: &Repo,
        image: &ImageName,
        digest: Option<Digest>,
    ) -> Result<Value> {
        let (mut remote, tag) =
            match (self.mirrored_tag(repo, image).await, &repo.mirrored, image.reference_or_latest()) {
                (Err(error), Some(mirrored), Reference::Tag(tag)) if call == "release" => {
                    let is_ended =
                        self.registry.holds().forget(&TagKey::new(&mirrored.remote.key, &tag)).await?;
                    return if is_ended {
                        Ok(json!({ "result": "hold ended", "digest": null, "held": null }))
                    } else {
                        Err(error)
                    };
                }
                (found, ..) => found?,
            };
        // A tag that clients pull with their own logins is reached with one of those.
        let mirror = self.registry.mirror();
        if let Some(private) = mirror.proofs.borrow(&remote)
            && mirror.tags.is_cached(&private, &tag).await?
        {
            remote = private;
        }
        let order = match call {
            "hold" => Order::Hold(digest),
            "rollback" => Order::Rollback,
            _ => Order::Release(digest),
        };
        let tagged = self.registry.tagged(&remote, &tag);
        let done = Box::pin(tagged.obey(order)).await?;
        let kept = Box::pin(self.maintenance.keeper.keep(&remote, &tag)).await;
        let served = tagged.answer(None).await.ok();
        let mut answer = json!({ "result": done, "digest": served.as_ref().map(|served| &served.manifest.digest), "held": served.as_ref().and_then(|served| served.held).map(|reason| reason.name()) });
        if let Err(error) = kept {
            answer["warning"] = format!("that image is not whole here: {error}").into();
        }
        Ok(answer)
    }

    pub(super) async fn block(
        &self,
        digest: Option<&Digest>,
        is_blocked: bool,
        caller: &Caller<'_>,
    ) -> Result<Value> {
        if !caller.sees_everything() {
            return Err(Error::new(
                Code::Denied,
                "a block holds in every repository, so it needs an admin of all",
            ));
        }
        let digest = digest.ok_or_else(|| bad_query("this call needs a `digest`"))?;
        if !self.registry.holds().set_blocked(digest, is_blocked).await? && !is_blocked {
            return Err(Error::new(Code::ManifestUnknown, format!("{digest} is not blocked")));
        }
        // The tags that had fallen back are looked at again, so that none is listed or kept for nothing.
        for (repo, tag) in self
            .registry
            .holds()
            .board()
            .tags
            .iter()
            .filter(|(_, entry)| entry.is_blocked)
            .filter_map(|(key, _)| key.parts())
        {
            if let Some(remote) = self.registry.router().resolve_cached(&repo).as_ref().and_then(Repo::remote)
            {
                let _ = self.registry.tagged(remote, &tag).answer(None).await;
            }
        }
        Ok(json!({ "digest": digest, "result": if is_blocked { "blocked" } else { "unblocked" } }))
    }
}

fn sorted(mut rows: Vec<Value>, key: &str) -> Vec<Value> {
    rows.sort_unstable_by(|a, b| a[key].as_str().cmp(&b[key].as_str()));
    rows
}
