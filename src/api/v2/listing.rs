//! Sorted, paged listings.

use futures_util::TryStreamExt;
use http::StatusCode;
use serde_json::json;

use super::service::{Call, V2};
use crate::access::Caller;
use crate::api::reply::Reply;
use crate::api::request::Request;
use crate::oci::{Digest, MediaType, Page, Result};
use crate::support::compute;

/// The most names in one reply. Clients that ask for everything get a Link to the rest.
const NAMES_AT_ONCE: usize = 100_000;
const REFERRERS_AT_ONCE: usize = 1000;
/// The most bytes in a page of referrers, since clients accept 4 MiB. Only a single large referrer can exceed it.
const REFERRER_BYTES: usize = (4 << 20) - 1024;

/// The page that the request asks for, with one extra item that shows whether another page follows.
fn page(request: &Request<'_>, most: usize) -> Result<Page> {
    let wanted = request.count()?.unwrap_or(most);
    Ok(Page { after: request.query("last").unwrap_or_default().into_owned(), limit: wanted.min(most) + 1 })
}

/// Takes off the extra item, and links to the next page if there was one.
fn paged(request: &Request<'_>, page: &Page, names: &mut Vec<String>) -> Reply {
    let has_more = names.len() >= page.limit;
    names.truncate(page.limit - 1);
    linked(request, page, names.last().filter(|_| has_more))
}

/// A 200 reply, with a Link to the page after `last` if that is given.
fn linked(request: &Request<'_>, page: &Page, last: Option<&impl ToString>) -> Reply {
    let (reply, wanted) = (Reply::new(StatusCode::OK), page.limit - 1);
    let Some(last) = last else { return reply };
    let query = form_urlencoded::Serializer::new(String::new())
        .extend_pairs([("n", wanted.to_string()), ("last", last.to_string())])
        .extend_pairs(
            ["ns", "artifactType"].into_iter().filter_map(|name| Some((name, request.query(name)?))),
        )
        .finish();
    reply.header("Link", format!("<{}?{query}>; rel=\"next\"", request.head.uri.path()))
}

impl V2 {
    /// The first upstream is the one that a request with no `ns` and no prefix goes to.
    pub(super) fn list_upstreams(&self, caller: &Caller<'_>) -> Result<Reply> {
        caller.check_catalog()?;
        let routes = self.registry.router().routes();
        let names: Vec<_> = routes.upstreams.iter().map(|upstream| upstream.name()).collect();
        Ok(Reply::new(StatusCode::OK)
            .json(&json!({ "upstreams": names, "patterns": routes.any_host.patterns() })))
    }

    pub(super) async fn list_catalog(&self, request: &Request<'_>, caller: &Caller<'_>) -> Result<Reply> {
        caller.check_token()?;
        caller.check_catalog()?;
        let page = page(request, NAMES_AT_ONCE)?;
        let mut names = self.registry.catalog(&page, "", |repo| caller.sees_in_catalog(repo)).await?;
        let reply = paged(request, &page, &mut names);
        Ok(compute(size_of_val(&names[..]), move || reply.json(&json!({ "repositories": names }))).await)
    }

    pub(super) async fn list_tags(&self, call: &Call<'_, '_>) -> Result<Reply> {
        let page = page(call.request, NAMES_AT_ONCE)?;
        let (mut tags, source) = self.registry.tags(&call.repo, &page).await?;
        let reply = paged(call.request, &page, &mut tags).fixed("X-Layby-Cache", source.label());
        let name = call.name.to_owned();
        Ok(compute(size_of_val(&tags[..]), move || reply.json(&json!({ "name": name, "tags": tags }))).await)
    }

    pub(super) async fn list_referrers(&self, call: &Call<'_, '_>, subject: Digest) -> Result<Reply> {
        let page = page(call.request, REFERRERS_AT_ONCE)?;
        // No media type has a space, so one stands for a `+` that the client did not escape.
        let wanted = call
            .request
            .query("artifactType")
            .filter(|wanted| !wanted.is_empty())
            .map(|wanted| wanted.replace(' ', "+"));
        let (mut all, source) = self.registry.referrers(&call.repo, &subject, &page.after).await?;
        let (mut referrers, mut bytes, mut has_more) = (Vec::new(), 0, false);
        while !has_more && let Some(item) = all.try_next().await? {
            if wanted.is_none() || item.artifact_type == wanted {
                let (length, item) = compute(item.weight(), move || {
                    (serde_json::to_vec(&item).map_or(0, |json| json.len()), item)
                })
                .await;
                bytes += length + 1;
                has_more =
                    referrers.len() + 1 == page.limit || (bytes > REFERRER_BYTES && !referrers.is_empty());
                referrers.extend((!has_more).then_some(item));
            }
        }
        let mut reply =
            linked(call.request, &page, referrers.last().filter(|_| has_more).map(|item| &item.digest));
        if wanted.is_some() {
            reply = reply.fixed("OCI-Filters-Applied", "artifactType");
        }
        let index = move || {
            json!({ "schemaVersion": 2, "mediaType": MediaType::OCI_INDEX, "manifests": referrers })
                .to_string()
        };
        Ok(reply
            .fixed("X-Layby-Cache", source.label())
            .text(MediaType::OCI_INDEX, compute(bytes, index).await))
    }
}
