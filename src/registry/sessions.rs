//! Uploads that any replica can continue. Each request works on a scratch upload of its own.

use futures_util::{StreamExt, TryStreamExt};
use http::StatusCode;

use super::upload::{algorithm_of, check_start, count_pushed, taken_over, unknown_upload};
use super::{Chunk, Registry, Repo};
use crate::oci::legacy::BlobName;
use crate::oci::{Algorithm, Code, Digest, Error, Result};
use crate::store::{Bucket, Origin, Session, UploadId};

/// An upload is reachable only through the repository that it was started in.
pub(super) async fn find(bucket: &Bucket, repo: &Repo, id: &str) -> Result<(UploadId, Session)> {
    let id = id.parse().map_err(|_| unknown_upload())?;
    let session = bucket.session(id).await?.filter(|session| repo.is_called(&session.repository));
    Ok((id, session.ok_or_else(unknown_upload)?))
}

impl Registry {
    pub(super) async fn continue_session(
        &self,
        bucket: &Bucket,
        repo: &Repo,
        id: &str,
        chunk: Chunk<'_>,
    ) -> Result<u64> {
        let (id, session) = find(bucket, repo, id).await?;
        check_start(&chunk, session.size())?;
        if session.is_full() {
            let message = format!("an upload may have at most {} chunks", Session::SEGMENT_LIMIT);
            return Err(
                Error::new(Code::BlobUploadInvalid, message).with_status(StatusCode::PAYLOAD_TOO_LARGE)
            );
        }
        let scratch = self.new_upload(repo, Algorithm::Sha256).await?;
        let scratch_id = scratch.id();
        let extend = async {
            let appended = self.append(scratch, chunk, session.size()).await.map(drop);
            // What a broken connection brought is kept too, for a resume.
            let Some(scratch) = self.local.uploads.take(scratch_id).await else {
                return appended.and(Err(unknown_upload()));
            };
            let (file, digest) = (scratch.open().await?, scratch.digest(Algorithm::Sha256).await?);
            appended.and(bucket.extend_session(id, session, file, digest).await?.ok_or_else(taken_over))
        };
        self.with_scratch(scratch_id, extend).await
    }

    pub(super) async fn finish_session(
        &self,
        bucket: &Bucket,
        repo: &Repo,
        id: &str,
        last: Chunk<'_>,
        claims: &[BlobName],
    ) -> Result<Digest> {
        let (id, session) = find(bucket, repo, id).await?;
        check_start(&last, session.size())?;
        if let Some(content) = session.sole()
            && last.length == Some(0)
            && claims == [BlobName::Digest(content.digest.clone())]
            && let Some(lease) = bucket.stage_sole(id, &session, &content).await?
        {
            self.link_blob(repo, &content.digest, content.size, Origin::Staged(lease)).await?;
            count_pushed(content.size);
            let _ = bucket.end_session(id).await;
            return Ok(content.digest);
        }
        let scratch = self.new_upload(repo, algorithm_of(claims)).await?;
        let scratch_id = scratch.id();
        let finish = async {
            let length = Some(session.size());
            let earlier = Chunk {
                span: None,
                length,
                bytes: bucket.session_bytes(id, session).map_err(Error::from).boxed(),
            };
            let whole = self.append(self.append(scratch, earlier, 0).await?, last, 0).await?;
            self.commit(repo, whole, claims, async |_, _| Ok(())).await
        };
        let result = self.with_scratch(scratch_id, finish).await;
        if result.as_ref().err().is_none_or(|error| error.code == Code::DigestInvalid) {
            // If this fails, it expires.
            let _ = bucket.end_session(id).await;
        }
        result
    }
}
