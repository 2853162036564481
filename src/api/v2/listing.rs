//! Sorted, paged listings.

use http::StatusCode;
use serde_json::json;

use super::{Call, V2};
use crate::access::Caller;
use crate::api::{Reply, Request};
use crate::oci::{Digest, MediaType, Page, Result};

/// The most names in one reply. Clients that ask for everything get a Link to the rest.
const NAMES_AT_ONCE: usize = 100_000;
/// Few enough for a page to stay below the 4 MiB that clients accept of an index.
const REFERRERS_AT_ONCE: usize = 1000;

/// One more item than the client wants, which shows whether another page follows.
fn page(request: &Request<'_>, most: usize) -> Result<Page> {
    let wanted = request.count()?.unwrap_or(most);
    Ok(Page { after: request.query("last").unwrap_or_default().into_owned(), limit: wanted.min(most) + 1 })
}

/// Takes off the extra item, and links to the next page if there was one.
fn paged<T>(request: &Request<'_>, page: &Page, items: &mut Vec<T>, key: fn(&T) -> String) -> Reply {
    let (reply, wanted) = (Reply::new(StatusCode::OK), page.limit - 1);
    let more = items.len() > wanted;
    items.truncate(wanted);
    let Some(last) = items.last().filter(|_| more) else { return reply };
    let query = form_urlencoded::Serializer::new(String::new())
        .extend_pairs([("n", wanted.to_string()), ("last", key(last))])
        .extend_pairs(
            ["ns", "artifactType"].into_iter().filter_map(|name| Some((name, request.query(name)?))),
        )
        .finish();
    reply.header("Link", format!("<{}?{query}>; rel=\"next\"", request.head.uri.path()))
}

impl V2 {
    pub(super) fn list_catalog(&self, request: &Request<'_>, caller: &Caller<'_>) -> Result<Reply> {
        caller.check_catalog()?;
        let page = page(request, NAMES_AT_ONCE)?;
        let mut names = self.registry.catalog(&page, |repo| caller.sees_in_catalog(repo));
        Ok(paged(request, &page, &mut names, String::clone).json(&json!({ "repositories": names })))
    }

    pub(super) async fn list_tags(&self, call: &Call<'_, '_>) -> Result<Reply> {
        let page = page(call.request, NAMES_AT_ONCE)?;
        let (mut tags, source) = self.registry.tags(&call.repo, &page).await?;
        let reply =
            paged(call.request, &page, &mut tags, String::clone).fixed("X-Layby-Cache", source.label());
        Ok(reply.json(&json!({ "name": call.name, "tags": tags })))
    }

    pub(super) async fn list_referrers(&self, call: &Call<'_, '_>, subject: Digest) -> Result<Reply> {
        let page = page(call.request, REFERRERS_AT_ONCE)?;
        // No media type has a space, so one stands for a `+` that the client did not escape.
        let wanted = call
            .request
            .query("artifactType")
            .filter(|wanted| !wanted.is_empty())
            .map(|wanted| wanted.replace(' ', "+"));
        let (mut referrers, source) = self.registry.referrers(&call.repo, &subject).await?;
        referrers.retain(|item| {
            (wanted.is_none() || item.artifact_type == wanted) && item.digest.to_string() > page.after
        });
        let mut reply = paged(call.request, &page, &mut referrers, |item| item.digest.to_string());
        if wanted.is_some() {
            reply = reply.fixed("OCI-Filters-Applied", "artifactType");
        }
        let index = json!({ "schemaVersion": 2, "mediaType": MediaType::OCI_INDEX, "manifests": referrers });
        Ok(reply.fixed("X-Layby-Cache", source.label()).text(MediaType::OCI_INDEX, index.to_string()))
    }
}
