//! The admin API. Reading follows the access rules, and changing anything takes an admin.

use std::num::NonZeroUsize;
use std::sync::Arc;

use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::controls::{Controls, bad_query};
use super::usage::image_name;
use crate::access::Caller;
use crate::api::reply::Reply;
use crate::api::request::Request;
use crate::cache::pin_name;
use crate::config::{Action, Span};
use crate::fs::blocking;
use crate::maintenance::{AdminScope, Maintenance, Pinning};
use crate::oci::{Code, Digest, Error, ImagePattern, Page, RepoKey, Result};
use crate::upstream::{Purpose, UpstreamRepo};

const ORDER_LIMIT: usize = 64 << 10;
const NAMES_AT_ONCE: usize = 10_000;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Order {
    image: Option<ImagePattern>,
    newest: Option<NonZeroUsize>,
    held: bool,
    platforms: Vec<String>,
    pin: bool,
    pin_for: Option<Span>,
    dry_run: bool,
    repair: bool,
    digest: Option<Digest>,
}

impl Order {
    /// Refuses what the call would ignore, such as a `dry_run` of an eviction.
    fn check_for(&self, call: &str) -> Result<()> {
        let fields: [(_, _, &[_]); 10] = [
            (
                "`image`",
                self.image.is_some(),
                &["warm", "unpin", "evict", "match", "hold", "rollback", "release"],
            ),
            ("`digest`", self.digest.is_some(), &["hold", "release", "block", "unblock"]),
            ("a pattern of tags", self.image.as_ref().is_some_and(ImagePattern::is_pattern), &["match"]),
            ("`newest`", self.newest.is_some(), &["match"]),
            ("`held`", self.held, &["match"]),
            ("`platforms`", !self.platforms.is_empty(), &["warm"]),
            ("`pin`", self.pin, &["warm"]),
            ("`pin_for`", self.pin_for.is_some(), &["warm"]),
            ("`dry_run`", self.dry_run, &["gc"]),
            ("`repair`", self.repair, &["verify"]),
        ];
        match fields.iter().find(|(_, is_set, calls)| *is_set && !calls.contains(&call)) {
            Some((field, ..)) => {
                Err(unsupported(StatusCode::BAD_REQUEST, format!("{call} does not take {field}")))
            }
            None => Ok(()),
        }
    }
}

fn unsupported(status: StatusCode, message: impl Into<String>) -> Error {
    Error::new(Code::Unsupported, message).with_status(status)
}

/// Refuses cross-origin requests (CSRF), going by `Sec-Fetch-Site` and `Origin`, which a web page cannot forge.
pub(super) fn refuse_other_origins(request: &Request<'_>) -> Result<()> {
    let host = request.head.uri.authority().map(|authority| authority.as_str()).or(request.header("host"));
    if request.header("sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none"))
        || request
            .header("origin")
            .is_some_and(|origin| origin.split_once("://").map(|(_, origin)| origin) != host)
    {
        return Err(Error::new(Code::Denied, "a page on another origin may not use the admin listener"));
    }
    Ok(())
}

impl Controls {
    pub(super) async fn call(&self, name: &str, request: &Request<'_>) -> Result<Reply> {
        refuse_other_origins(request)?;
        self.registry.refresh().await;
        let caller = self.access.load_full().identify(request.peer, request.head).await;
        caller.check_host()?;
        let answer = match (&request.head.method, name) {
            (&Method::GET, "viewer") => caller.describe(),
            (
                &Method::GET,
                "status" | "history" | "repositories" | "tags" | "untagged" | "image" | "pins" | "login"
                | "top" | "pulls" | "sizing" | "overview" | "versions",
            ) => self.read(name, request, &caller).await?,
            (&Method::GET | &Method::PUT, "cache/blob" | "cache/manifest") => {
                Box::pin(self.import(name, request, &caller)).await?
            }
            (
                &Method::POST,
                "reload" | "warm" | "unpin" | "evict" | "match" | "gc" | "verify" | "hold" | "rollback"
                | "release" | "block" | "unblock",
            ) => {
                if !caller.is_operator() {
                    caller.check_admin()?;
                }
                let body = request.read_body(ORDER_LIMIT, Code::Unsupported, "an admin call").await?;
                let order =
                    if body.is_empty() { Ok(Order::default()) } else { serde_json::from_slice(&body) };
                let order: Order =
                    order.map_err(|error| unsupported(StatusCode::BAD_REQUEST, error.to_string()))?;
                order.check_for(name)?;
                let answer = Box::pin(self.change(name, &order, &caller)).await?;
                let digest =
                    answer["digest"].as_str().filter(|_| answer.get("result").is_some()).map(String::from);
                let target: Vec<_> = order.image.iter().map(ToString::to_string).chain(digest).collect();
                caller.audit(name, "", &target.join(" ")).await;
                answer
            }
            _ => {
                return Err(unsupported(
                    StatusCode::NOT_FOUND,
                    "the admin API has no such call for this method",
                ));
            }
        };
        Ok(if answer.is_null() {
            Reply::new(StatusCode::NO_CONTENT)
        } else {
            Reply::new(StatusCode::OK).json(&answer)
        })
    }

    async fn read(&self, name: &str, request: &Request<'_>, caller: &Caller<'_>) -> Result<Value> {
        caller.check_catalog()?;
        Ok(match name {
            // The `login` call exists only to make a browser ask for a password.
            "login" => caller.check_ping().map(|()| Value::Null)?,
            "status" => self.status(caller),
            "history" => {
                let samples = self.insight.history(request.query("period").as_deref().unwrap_or("hour"));
                json!({ "samples": samples.ok_or_else(|| bad_query("`period` is hour, day or month"))? })
            }
            "versions" => {
                Box::pin(self.versions(&request.query("image").unwrap_or_default().parse()?, caller)).await?
            }
            "sizing" => self.insight.sizing().await,
            "top" => Box::pin(self.top(request, caller)).await?,
            "pulls" => self.pulls(request, caller).await?,
            "overview" => Box::pin(self.overview(request, caller)).await?,
            "repositories" => {
                let (search, after) =
                    (request.query("search").unwrap_or_default(), request.query("last").unwrap_or_default());
                let page = Page { after: after.into(), limit: NAMES_AT_ONCE };
                let names =
                    self.registry.catalog(&page, &search, |repo| caller.sees_in_catalog(repo)).await?;
                json!({ "repositories": names })
            }
            "pins" => {
                let readable =
                    AdminScope::Limited { may_change: &|_| false, may_read: &|repo| caller.may_read(repo) };
                let scope = if caller.is_operator() { AdminScope::All } else { readable };
                json!({ "pins": Box::pin(self.maintenance.listing.pins(&request.query("search").unwrap_or_default(), scope)).await? })
            }
            call => Box::pin(self.read_repository(call, request, caller)).await?,
        })
    }

    async fn read_repository(&self, call: &str, request: &Request<'_>, caller: &Caller<'_>) -> Result<Value> {
        let (name, listing) = (request.query("repository").unwrap_or_default(), &self.maintenance.listing);
        let mut repo = self.registry.router().resolve(&name, None)?;
        caller.admit(&mut repo, &name, Action::Pull)?;
        match call {
            "tags" => Ok(json!({ "repository": name, "tags": listing.tags(&repo).await? })),
            "untagged" => Ok(json!({ "repository": name, "images": listing.untagged(&repo).await? })),
            _ => {
                let tag = request.query("tag").unwrap_or_default();
                let mut image = listing.image(&repo, &tag).await?;
                image["can_change"] = (caller.is_operator() || caller.is_admin_of(&repo)).into();
                let full_name = |remote: &UpstreamRepo| {
                    image_name(&format!("{}/{}", remote.upstream.config.prefix, remote.name), Some(&tag))
                };
                image["image"] = repo.upstream().map(full_name).into();
                Ok(image)
            }
        }
    }

    async fn change(&self, name: &str, order: &Order, caller: &Caller<'_>) -> Result<Value> {
        let (router, Maintenance { collector, verifier, warmer, evictor, .. }) =
            (self.registry.router(), &*self.maintenance);
        let limited = AdminScope::Limited {
            may_change: &|repo| caller.is_admin_of(repo),
            may_read: &|repo| caller.may_read(repo),
        };
        let scope = if caller.is_operator() { AdminScope::All } else { limited };
        match name {
            "reload" => {
                let reload = Arc::clone(&self.reload);
                let reloaded = blocking(move || Ok(reload())).await?;
                return reloaded
                    .map(|()| Value::Null)
                    .map_err(|error| unsupported(StatusCode::UNPROCESSABLE_ENTITY, format!("{error:#}")));
            }
            "block" | "unblock" => {
                return Box::pin(self.block(order.digest.as_ref(), name == "block", caller)).await;
            }
            "gc" => return Ok(json!(collector.collect(order.dry_run, scope).await?)),
            "verify" => return Ok(json!(verifier.verify_on_request(order.repair, scope).await?)),
            _ => {}
        }
        let pattern = order
            .image
            .as_ref()
            .ok_or_else(|| unsupported(StatusCode::BAD_REQUEST, "this call needs an `image`"))?;
        let image = &pattern.image;
        let (mut repo, reference) = (router.resolve_image(image), image.reference_or_latest());
        // A pin outlives its upstream, and is then known only by the name that `ls` gives it.
        let listed_as = image
            .host
            .iter()
            .map(|host| format!("{host}/"))
            .chain([image.name.to_string()])
            .collect::<String>();
        let listed_as = RepoKey::from_text(&listed_as);
        if name == "unpin"
            && caller.is_operator()
            && router.path_of(&listed_as).is_none()
            && warmer.unpin(pin_name(&listed_as, &reference)).await?
        {
            return Ok(json!({}));
        }
        if !caller.is_operator() {
            match &mut repo {
                Ok(repo) => caller.check_admin_of(repo, &image.path())?,
                // Rights come first, since the error would reveal that nothing is pushed under this name.
                Err(_) => caller.check_admin_of(&mut router.resolve(&image.path(), None)?, &image.path())?,
            }
        }
        let repo = repo?;
        Ok(match name {
            "warm" => {
                let pinning = match order.pin_for {
                    Some(life) => Pinning::For(life.0),
                    None if order.pin => Pinning::Forever,
                    None => Pinning::None,
                };
                json!(
                    Box::pin(warmer.warm(&repo, &reference, &order.platforms, pinning, Purpose::Demand))
                        .await?
                )
            }
            "hold" | "rollback" | "release" => {
                Box::pin(self.order(name, &repo, image, order.digest.clone())).await?
            }
            "match" => {
                let images = warmer.matching(&repo, pattern, order.newest, order.held).await?;
                json!({ "images": images.iter().map(ToString::to_string).collect::<Vec<_>>() })
            }
            "unpin" => match repo.upstream() {
                Some(remote) if warmer.unpin(pin_name(&remote.key, &reference)).await? => json!({}),
                _ => return Err(Error::new(Code::ManifestUnknown, "the image is not pinned")),
            },
            _ => json!(evictor.evict(&repo, image.reference.as_ref(), &|repo| scope.may_read(repo)).await?),
        })
    }
}
