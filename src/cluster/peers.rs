//! Reading a running download from another replica.

use std::ops::Range;
use std::sync::OnceLock;
use std::time::Duration;

use futures_util::TryStreamExt;
use http::header::{AUTHORIZATION, CONTENT_RANGE, RANGE};
use ring::hmac;

use crate::fill::nearby_reply;
use crate::metrics::METRICS;
use crate::oci::range::{ContentRange, asking_for};
use crate::oci::{Digest, RepoKey};
use crate::support::{Resolver, unix_seconds};
use crate::upstream::{BlobReply, Cause};

pub(crate) const PEER_PATH: &str = "/peer/blobs/";
/// The header in which a replica names the repository that it wants a blob for.
pub(crate) const PEER_REPOSITORY: &str = "x-layby-repository";
/// The status with which a replica refuses to share a download, because it comes from a private upstream.
pub(crate) const WITHHELD: http::StatusCode = http::StatusCode::CONFLICT;
/// How long a pass is valid, in seconds. It also bounds the clock skew that replicas tolerate.
const PASS_LIFE: u64 = 300;

pub(crate) enum PeerAnswer {
    Sends(BlobReply),
    Withholds,
    Failed,
}

pub(crate) struct Peers {
    key: hmac::Key,
    /// Where the others reach this replica, which is known once its listener is bound.
    pub(crate) own_url: OnceLock<String>,
    client: reqwest::Client,
}

impl Peers {
    pub(crate) fn new(key: &[u8]) -> anyhow::Result<Self> {
        crate::config::pem::provider()?;
        ["bucket", "peer"].iter().for_each(|source| _ = METRICS.fleet_bytes.with_label_values(&[source]));
        // Certificates are not verified, because a replica's names the service and not its address. The pass
        // authenticates the caller, and the digest verifies the bytes.
        let client = reqwest::Client::builder()
            .no_proxy()
            .dns_resolver(Resolver)
            .http1_only()
            .redirect(reqwest::redirect::Policy::none())
            .tls_danger_accept_invalid_certs(true);
        let client =
            client.connect_timeout(Duration::from_secs(1)).read_timeout(Duration::from_secs(20)).build()?;
        Ok(Self { key: hmac::Key::new(hmac::HMAC_SHA256, key), own_url: OnceLock::new(), client })
    }

    /// Signs a pass: a credential for reading one blob from a replica for a few minutes. The signed text has spaces, so
    /// it cannot be mistaken for a token's.
    fn pass(&self, digest: &Digest) -> String {
        let until = unix_seconds() + PASS_LIFE;
        format!(
            "Peer {until}.{}",
            hex::encode(hmac::sign(&self.key, format!("peer {digest} {until}").as_bytes()))
        )
    }

    pub(crate) fn accepts(&self, pass: &str, digest: &Digest) -> bool {
        let Some((until, tag)) = pass.strip_prefix("Peer ").and_then(|pass| pass.split_once('.')) else {
            return false;
        };
        let is_signed =
            |tag: Vec<u8>| hmac::verify(&self.key, format!("peer {digest} {until}").as_bytes(), &tag).is_ok();
        hex::decode(tag).is_ok_and(is_signed) && until.parse().is_ok_and(|until: u64| until >= unix_seconds())
    }

    pub(crate) async fn ask(
        &self,
        url: &str,
        repo: &RepoKey,
        digest: &Digest,
        span: &Range<u64>,
    ) -> PeerAnswer {
        let request =
            self.client.get(format!("{url}{PEER_PATH}{digest}")).header(AUTHORIZATION, self.pass(digest));
        let request = request.header(PEER_REPOSITORY, repo.as_str()).header(RANGE, asking_for(span));
        let Ok(reply) = request.send().await else { return PeerAnswer::Failed };
        let stated = reply.headers().get(CONTENT_RANGE).and_then(|range| range.to_str().ok());
        match ContentRange::of_reply(reply.status().as_u16(), reply.content_length(), stated) {
            Some(range) => {
                let chunks = reply
                    .bytes_stream()
                    .map_err(|_| Cause::Cut.because("the connection to another replica broke"));
                PeerAnswer::Sends(nearby_reply("peer", range, chunks))
            }
            None if reply.status() == WITHHELD => PeerAnswer::Withholds,
            None => PeerAnswer::Failed,
        }
    }
}
