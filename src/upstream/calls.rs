//! The registry calls that have small answers.

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_RANGE, CONTENT_TYPE, ETAG, LINK, RANGE};

use http::HeaderMap;
use serde::Deserialize;
use url::Url;

use super::client::Upstream;
use super::failure::{Cause, Failure};
use super::host::Target;
use super::request::Request;
use super::response::Response;
use crate::metrics::METRICS;
use crate::oci::range::ContentRange;
use crate::oci::{
    Algorithm, Descriptor, Digest, Document, MANIFEST_LIMIT, MediaType, Name, Reference, Result, Tag, TagList,
};
use crate::support::compute;

/// All pages of one listing together.
const LISTING_LIMIT: usize = 32 << 20;
const PAGE_LIMIT: usize = 10_000;

/// Adds the `Accept` header for manifests. It names every type, because registries convert or hide those that it omits.
fn for_manifests(request: Request) -> Request {
    let types = [
        MediaType::OCI_INDEX,
        MediaType::OCI_MANIFEST,
        MediaType::DOCKER_LIST,
        MediaType::DOCKER_MANIFEST,
        MediaType::SCHEMA1_SIGNED,
        MediaType::SCHEMA1,
    ];
    request.with(ACCEPT, &format!("{}, application/vnd.oci.artifact.manifest.v1+json, */*", types.join(", ")))
}

fn stated_digest(response: &Response) -> Option<Digest> {
    response.header("docker-content-digest")?.parse().ok()
}

/// Checks that `bytes` are a manifest with the `expected` digest. `shown` names the manifest in errors.
fn checked_manifest(
    bytes: Bytes,
    content_type: Option<&str>,
    expected: Option<Digest>,
    shown: &str,
) -> Result<Document, Failure> {
    let whole = Digest::of(expected.as_ref().map_or(Algorithm::Sha256, Digest::algorithm), &bytes);
    // Some registries take the digest of a signed manifest over its signatures too.
    let manifest = match MediaType::of_manifest(content_type, &bytes) {
        Some(media_type) if expected.as_ref() == Some(&whole) => {
            Some(Document::new(whole.clone(), media_type, bytes))
        }
        Some(media_type) => Document::received(bytes, media_type, expected.as_ref()).ok(),
        None => None,
    };
    let actual = manifest.as_ref().map_or(&whole, |manifest| &manifest.digest);
    if let Some(expected) = expected.filter(|expected| expected != actual) {
        return Err(Cause::Corrupt.because(format!("its manifest does not match the digest {expected}")));
    }
    manifest.ok_or_else(|| Cause::Protocol.because(format!("its answer for {shown} is not a manifest")))
}

/// The target of `Link: <...>; rel="next"`.
pub(super) fn next_page(headers: &HeaderMap, current: &Url) -> Option<Url> {
    let values = headers.get_all(LINK).into_iter().filter_map(|value| value.to_str().ok());
    let mut links = values.flat_map(|value| value.split('<')).filter_map(|link| link.split_once('>'));
    let (target, _) =
        links.find(|(_, parameters)| parameters.replace(['"', ' '], "").contains("rel=next"))?;
    current.join(target).ok()
}

impl Upstream {
    /// Counts the failure of a whole call, whichever of its steps failed.
    async fn call<T>(&self, steps: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        Box::pin(steps).await.map_err(|failure| self.failures.failed(failure))
    }

    /// What a tag points at, by HEAD, which Docker Hub does not count. `None` if upstream will not say.
    pub(crate) async fn tag_digest(&self, name: &Name, tag: &Tag) -> Result<Option<Digest>, Failure> {
        self.call(async {
            let path = format!("manifests/{tag}");
            let from_etag = |response: &Response| response.header(ETAG)?.trim_matches('"').parse().ok();
            match self.request(for_manifests(Request::head()), name, Target::Path(&path)).await {
                Ok(response) => Ok(stated_digest(&response).or_else(|| from_etag(&response))),
                // A 404 with no body does not show who sent it, so a GET has to tell.
                Err(Failure {
                    cause: Cause::Protocol | Cause::Denied | Cause::Unauthorized | Cause::NotFound,
                    ..
                }) => Ok(None),
                Err(failure) => Err(failure),
            }
        })
        .await
    }

    /// Fetches a manifest and checks it against the digest asked for, or else the one upstream states.
    pub(crate) async fn manifest(&self, name: &Name, reference: &Reference) -> Result<Document, Failure> {
        self.call(async {
            let path = format!("manifests/{reference}");
            let mut response = self.request(for_manifests(Request::get()), name, Target::Path(&path)).await?;
            let bytes = response.bytes(MANIFEST_LIMIT, "a manifest").await?;
            let expected = match reference {
                Reference::Digest(digest) => Some(digest.clone()),
                Reference::Tag(_) => stated_digest(&response),
            };
            let (content_type, shown) =
                (response.header(CONTENT_TYPE).map(String::from), format!("{name}:{reference}"));
            let size = bytes.len();
            let manifest =
                compute(size, move || checked_manifest(bytes, content_type.as_deref(), expected, &shown))
                    .await?;
            self.fetches.add(&self.key_of(name), &manifest.digest, size as u64);
            if !manifest.media_type.is_index() {
                METRICS.fetched_images.with_label_values(&[self.label()]).inc();
            }
            Ok(manifest)
        })
        .await
    }

    /// Shows that this login may read a repository, by one of its manifests. A token alone would not, since token servers
    /// hand out tokens that open nothing. Gives the manifest's digest.
    pub(crate) async fn prove(&self, name: &Name, reference: &Reference) -> Result<Digest, Failure> {
        let path = format!("manifests/{reference}");
        match Box::pin(self.request(for_manifests(Request::head()), name, Target::Path(&path))).await {
            // A 200 with no digest could come from anything on the way.
            Ok(response) => match stated_digest(&response) {
                Some(digest) => return Ok(digest),
                None => drop(response),
            },
            Err(Failure { cause: Cause::Protocol | Cause::NotFound, .. }) => {}
            Err(failure) => return Err(self.failures.failed(failure)),
        }
        Ok(self.manifest(name, reference).await?.digest)
    }

    /// Asks by HEAD whether a repository has a manifest.
    pub(crate) async fn find_manifest(&self, name: &Name, digest: &Digest) -> Result<(), Failure> {
        let path = format!("manifests/{digest}");
        Box::pin(self.request(for_manifests(Request::head()), name, Target::Path(&path))).await.map(drop)
    }

    /// Some registries send a bare 404. It is their own if they show at the same time that they have `witness`.
    pub(crate) async fn resolve_doubt(&self, mut failure: Failure, name: &Name, witness: &Digest) -> Failure {
        failure.is_doubtful = failure.is_doubtful && self.find_manifest(name, witness).await.is_err();
        failure
    }

    pub(crate) async fn stated_size(&self, name: &Name, digest: &Digest) -> Result<Option<u64>, Failure> {
        let path = format!("blobs/{digest}");
        Ok(Box::pin(self.request(Request::head(), name, Target::Path(&path))).await?.content_length())
    }

    /// Confirms that a repository holds a blob, and gives its size if upstream tells it.
    pub(crate) async fn blob_size(&self, name: &Name, digest: &Digest) -> Result<Option<u64>, Failure> {
        self.call(async {
            let path = format!("blobs/{digest}");
            match self.stated_size(name, digest).await {
                Ok(Some(size)) => return Ok(Some(size)),
                // ECR Public and some signed URLs refuse HEAD, and a Harbor proxy says 404 to it. All allow GET.
                Ok(_)
                | Err(Failure {
                    cause: Cause::Unauthorized | Cause::Denied | Cause::Protocol | Cause::NotFound,
                    ..
                }) => {}
                Err(failure) => return Err(failure),
            }
            let response = match self
                .request(Request::get().with(RANGE, "bytes=0-0"), name, Target::Path(&path))
                .await
            {
                // An empty blob has no first byte, and some servers take no ranges at all.
                Err(failure) if failure.cause == Cause::Protocol => {
                    self.request(Request::get(), name, Target::Path(&path)).await?
                }
                other => other?,
            };
            let Some(range) = response.header(CONTENT_RANGE) else { return Ok(response.content_length()) };
            let total = ContentRange::parse(range).and_then(|range| range.total);
            response.discard().await;
            Ok(total)
        })
        .await
    }

    pub(crate) async fn tags(&self, name: &Name) -> Result<TagList, Failure> {
        #[derive(Deserialize)]
        struct Page {
            tags: Option<Vec<String>>,
        }

        let pages = self.call(self.pages::<Page>(name, "tags/list", Request::get())).await?;
        let tags: Vec<_> = pages.into_iter().filter_map(|page| page.tags).flatten().collect();
        let sort =
            move |tags: Vec<String>| TagList::new(tags.iter().filter_map(|tag| tag.parse().ok()).collect());
        Ok(compute(size_of_val(&tags[..]), move || sort(tags)).await)
    }

    /// A manifest's referrers, from the referrers API or, on a registry that lacks it, from the fallback tag.
    pub(crate) async fn referrers(&self, name: &Name, subject: &Digest) -> Result<Vec<Descriptor>, Failure> {
        #[derive(Deserialize)]
        struct Index {
            manifests: Option<Vec<Descriptor>>,
        }
        let fallback = format!("manifests/{}", subject.attachment_tag(""));
        self.call(async {
            let pages = match self
                .pages::<Index>(name, &format!("referrers/{subject}"), for_manifests(Request::get()))
                .await
            {
                // Registries refuse a route that they lack in many ways.
                Err(Failure {
                    cause: Cause::NotFound | Cause::Unauthorized | Cause::Denied | Cause::Protocol,
                    ..
                }) => match self.pages(name, &fallback, for_manifests(Request::get())).await {
                    Err(failure) => match self.resolve_doubt(failure, name, subject).await {
                        failure if failure.is_absence() => Vec::new(),
                        failure => return Err(failure),
                    },
                    Ok(pages) => pages,
                },
                pages => pages?,
            };
            Ok(pages.into_iter().filter_map(|page| page.manifests).flatten().collect())
        })
        .await
    }

    async fn pages<T: serde::de::DeserializeOwned + Send + 'static>(
        &self,
        name: &Name,
        path: &str,
        request: Request,
    ) -> Result<Vec<T>, Failure> {
        let (mut pages, mut room, mut url) = (Vec::new(), LISTING_LIMIT, None);
        while pages.len() < PAGE_LIMIT {
            let mut response = self
                .request(request.clone(), name, url.as_ref().map_or(Target::Path(path), Target::Page))
                .await?;
            let body = response.bytes(room, "a listing").await?;
            room -= body.len();
            let page = compute(body.len(), move || serde_json::from_slice(&body)).await;
            pages.push(
                page.map_err(|_| {
                    Cause::Protocol.because(format!("its listing for {name} is not valid JSON"))
                })?,
            );
            match next_page(&response.headers, &response.url) {
                Some(next) if next != response.url => url = Some(next),
                _ => return Ok(pages),
            }
        }
        Err(Cause::Protocol.because(format!("its listing for {name} has over {PAGE_LIMIT} pages")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_link_may_be_relative_absolute_or_one_of_several() {
        let current = "https://r.example/v2/a/tags/list".parse().unwrap();
        let next =
            |link: &str| next_page(&Request::get().with(LINK, link).headers, &current).map(String::from);
        assert_eq!(next(r#"</v2/a/tags/list?p=1,2>; rel="next""#).unwrap(), format!("{current}?p=1,2"));
        assert_eq!(next("<https://x/0>; rel=prev, <https://x/2>; rel=next").unwrap(), "https://x/2");
        assert_eq!(next("<https://x/0>; rel=prev"), None);
    }
}
