//! The routes that other replicas use.

use http::StatusCode;
use http::header::AUTHORIZATION;

use super::route::Route;
use super::service::V2;
use crate::api::reply::Reply;
use crate::api::representation::Representation;
use crate::api::request::Request;
use crate::cluster::{DEMAND_PATH, PEER_REPOSITORY};
use crate::oci::{Code, Digest, Error, RepoKey, Result};

impl V2 {
    pub(super) async fn answer_peer(&self, route: Route<'_>, request: &Request<'_>) -> Result<Reply> {
        let (mirror, pass) = (self.registry.mirror(), request.header(AUTHORIZATION).unwrap_or_default());
        let denied = || Error::new(Code::Denied, "this route is for replicas that share a bucket");
        match route {
            // The other replica has already checked that its own client may read the blob.
            Route::Peer(digest) => {
                let (digest, repo): (Digest, _) =
                    (digest.parse()?, request.header(PEER_REPOSITORY).map(RepoKey::from_text));
                let (content, is_confirmed) = mirror.blobs.get_for_peer(pass, &digest, repo.as_ref()).await?;
                let reply = Representation::new(&digest, "application/octet-stream", false)
                    .reply(request, content)
                    .await?;
                Ok(match repo.filter(|_| is_confirmed) {
                    Some(repo) => reply.header(PEER_REPOSITORY, repo.as_str()),
                    None => reply,
                })
            }
            Route::PeerDemand => {
                mirror
                    .cluster()
                    .filter(|cluster| cluster.peers.accepts(pass, &DEMAND_PATH))
                    .ok_or_else(denied)?;
                Ok(Reply::new(if mirror.has_demand() { StatusCode::OK } else { StatusCode::NO_CONTENT }))
            }
            Route::PeerNews => {
                mirror.cluster().ok_or_else(denied)?.note_news();
                Ok(Reply::new(StatusCode::NO_CONTENT))
            }
            _ => {
                let text = mirror.cluster().ok_or_else(denied)?.repositories_for_peer(pass).await;
                Ok(Reply::new(StatusCode::OK).text("application/json", text.ok_or_else(denied)?))
            }
        }
    }
}
