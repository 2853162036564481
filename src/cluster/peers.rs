//! Requests to other replicas: for a running download, and to tell them of news.

use std::fmt::Display;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use http::header::{AUTHORIZATION, CONTENT_RANGE, RANGE};
use ring::hmac;

use super::members::Members;
use crate::fill::nearby_reply;
use crate::metrics::METRICS;
use crate::oci::range::{ContentRange, asking_for};
use crate::oci::{Algorithm, Digest, RepoKey};
use crate::s3::Repositories;
use crate::support::{Resolver, compute, try_each, unix_seconds};
use crate::upstream::{BlobReply, Cause, tls_trusting};

pub(crate) const PEER_PATH: &str = "/peer/blobs/";
/// A request for this makes a replica read the catalog. It needs no pass, since it can do nothing else.
pub(crate) const NEWS_PATH: &str = "/peer/news";
/// Gives the names of the pushed repositories, to a replica that starts while the bucket is down.
pub(crate) const REPOSITORIES_PATH: &str = "/peer/repositories";
/// Answers 200 while clients' pulls are fetching from upstream, and otherwise 204.
pub(crate) const DEMAND_PATH: &str = "/peer/demand";
const REPOSITORIES_LIMIT: u64 = 16 << 20;
const NEWS_AT_ONCE: usize = 64;
const NEWS_WAIT: Duration = Duration::from_secs(1);
/// The header in which a replica names the repository that it wants a blob for. The reply has it too, if upstream has
/// shown that this repository holds the blob.
pub(crate) const PEER_REPOSITORY: &str = "x-layby-repository";
/// The status with which a replica refuses to share a download, because it comes from a private upstream.
pub(crate) const WITHHELD: http::StatusCode = http::StatusCode::CONFLICT;
/// How long a pass is valid, in seconds. It also bounds the clock skew that replicas tolerate.
const PASS_LIFE: u64 = 300;

pub(crate) enum PeerAnswer {
    Sends { reply: BlobReply, is_confirmed: bool },
    Withholds,
    Failed,
}

pub(crate) struct Peers {
    key: hmac::Key,
    members: Arc<Members>,
    client: reqwest::Client,
}

impl Peers {
    pub(crate) fn new(key: &[u8], members: Arc<Members>) -> anyhow::Result<Self> {
        ["bucket", "peer"].iter().for_each(|source| _ = METRICS.fleet_bytes.with_label_values(&[source]));
        // A replica's certificate names the service and not its address, so it is known by the catalog instead.
        let known = Arc::clone(&members);
        let tls = tls_trusting(move |certificate| {
            known.has_certificate(&Digest::of(Algorithm::Sha256, certificate))
        })?;
        let client = reqwest::Client::builder()
            .no_proxy()
            .dns_resolver(Resolver)
            .http1_only()
            .redirect(reqwest::redirect::Policy::none())
            .tls_backend_preconfigured(tls);
        let client =
            client.connect_timeout(Duration::from_secs(1)).read_timeout(Duration::from_secs(20)).build()?;
        Ok(Self { key: hmac::Key::new(hmac::HMAC_SHA256, key), members, client })
    }

    /// Has the other replicas read the catalog. An idle one would otherwise not know of a change if an outage followed.
    pub(super) async fn send_news(&self) {
        let tell = |url: String| async move {
            let _ = self.client.get(url + NEWS_PATH).timeout(NEWS_WAIT).send().await;
            Ok::<_, std::convert::Infallible>(())
        };
        let Ok(_) = try_each(NEWS_AT_ONCE, self.members.other_urls(), tell).await;
    }

    /// The pushed repositories, as the first running replica to answer knows them.
    pub(super) async fn ask_for_repositories(&self) -> Option<Repositories> {
        let ask = |url: String| async move {
            let request =
                self.client.get(url + REPOSITORIES_PATH).header(AUTHORIZATION, self.pass(&REPOSITORIES_PATH));
            let reply = request.timeout(NEWS_WAIT).send().await.ok()?.error_for_status().ok()?;
            reply.content_length().filter(|length| *length <= REPOSITORIES_LIMIT)?;
            let text = reply.bytes().await.ok()?;
            compute(text.len(), move || serde_json::from_slice(&text).ok()).await
        };
        // The first answer stops the rest, as a failure would.
        let stop_at_answer = |url| async move { ask(url).await.map_or(Ok(()), Err) };
        try_each(NEWS_AT_ONCE, self.members.other_urls(), stop_at_answer).await.err()
    }

    /// Whether another replica is fetching for a client's pull.
    pub(crate) async fn have_demand(&self) -> bool {
        let stop_at_yes = |url: String| async move {
            let request = self.client.get(url + DEMAND_PATH).header(AUTHORIZATION, self.pass(&DEMAND_PATH));
            match request.timeout(NEWS_WAIT).send().await {
                Ok(reply) if reply.status() == http::StatusCode::OK => Err(()),
                _ => Ok(()),
            }
        };
        try_each(NEWS_AT_ONCE, self.members.other_urls(), stop_at_yes).await.is_err()
    }

    /// Signs a pass: a credential for reading one blob, or one path, from a replica for a few minutes. The signed text has spaces, so
    /// it cannot be mistaken for a token's.
    fn pass(&self, what: &dyn Display) -> String {
        let until = unix_seconds() + PASS_LIFE;
        format!(
            "Peer {until}.{}",
            hex::encode(hmac::sign(&self.key, format!("peer {what} {until}").as_bytes()))
        )
    }

    pub(crate) fn accepts(&self, pass: &str, what: &dyn Display) -> bool {
        let Some((until, tag)) = pass.strip_prefix("Peer ").and_then(|pass| pass.split_once('.')) else {
            return false;
        };
        let is_signed =
            |tag: Vec<u8>| hmac::verify(&self.key, format!("peer {what} {until}").as_bytes(), &tag).is_ok();
        hex::decode(tag).is_ok_and(is_signed) && until.parse().is_ok_and(|until: u64| until >= unix_seconds())
    }

    pub(crate) async fn ask(
        &self,
        url: &str,
        repo: &RepoKey,
        digest: &Digest,
        span: &Range<u64>,
    ) -> PeerAnswer {
        if url.starts_with("https:") {
            self.members.learn_of(url).await;
        }
        let request =
            self.client.get(format!("{url}{PEER_PATH}{digest}")).header(AUTHORIZATION, self.pass(digest));
        let request = request.header(PEER_REPOSITORY, repo.as_str()).header(RANGE, asking_for(span));
        let reply = request
            .send()
            .await
            .inspect_err(|error| tracing::debug!(url, ?error, "cannot ask another replica"));
        let Ok(reply) = reply else { return PeerAnswer::Failed };
        let stated = reply.headers().get(CONTENT_RANGE).and_then(|range| range.to_str().ok());
        match ContentRange::of_reply(reply.status().as_u16(), reply.content_length(), stated) {
            Some(range) => {
                let is_confirmed =
                    reply.headers().get(PEER_REPOSITORY).is_some_and(|named| named == repo.as_str());
                let chunks = reply
                    .bytes_stream()
                    .map_err(|_| Cause::Cut.because("the connection to another replica broke"));
                PeerAnswer::Sends { reply: nearby_reply("peer", range, chunks), is_confirmed }
            }
            None if reply.status() == WITHHELD => PeerAnswer::Withholds,
            None => PeerAnswer::Failed,
        }
    }
}
