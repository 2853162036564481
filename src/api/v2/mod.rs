//! The Docker V2 and OCI distribution API.

mod listing;
mod pull;
pub(super) mod push;
pub(super) mod route;
mod token;

use std::sync::Arc;
use std::time::Instant;

use http::{Method, StatusCode};

use self::route::{Endpoint, Route};
use super::v1::V1;
use super::{Handler, Reply, Request, deletes_are_off};
use crate::access::{Access, Caller};
use crate::config::{Action, Config};
use crate::metrics::METRICS;
use crate::oci::{Code, Error, Result};
use crate::registry::{Registry, Repo, Source};

use crate::upstream::{INSTANCE, INSTANCE_HEADER};

#[derive(Clone)]
pub(crate) struct V2 {
    registry: Arc<Registry>,
    access: Arc<Access>,
    allow_delete: bool,
    /// It shares the listener, and the counting of requests.
    v1: V1,
}

/// A request to one repository, which the caller is allowed to make.
struct Call<'r, 'a> {
    request: &'r Request<'a>,
    /// The name as the client wrote it.
    name: &'a str,
    repo: Repo,
    caller: &'r Caller<'a>,
}

impl V2 {
    pub(crate) fn new(registry: Arc<Registry>, access: Arc<Access>, config: &Config) -> Self {
        // A series that starts at zero lets `rate` see its first increase.
        for route in Route::LABELS {
            METRICS.request_seconds.with_label_values(&[route]);
        }
        for route in ["manifest", "blob"] {
            for status in ["200", "404", "429", "500", "502", "504"] {
                METRICS.requests.with_label_values(&[route, "GET", status]);
            }
        }
        let upstreams = config.upstream.0.iter().map(|upstream| upstream.name.as_str());
        for upstream in upstreams.chain(config.upstream.0.is_empty().then_some(Registry::NO_UPSTREAM)) {
            for result in Source::ALL.map(Source::label) {
                METRICS.served_bytes.with_label_values(&[upstream, result]);
                METRICS.cache_requests.with_label_values(&[upstream, "blob", result]);
                METRICS.cache_requests.with_label_values(&[upstream, "manifest", result]);
            }
        }
        for kind in ["blob", "manifest"] {
            METRICS.pushes.with_label_values(&[kind]);
        }
        Self {
            v1: V1::new(Arc::clone(&registry), Arc::clone(&access), config),
            registry,
            access,
            allow_delete: config.allow_delete,
        }
    }

    async fn dispatch<'a>(&self, route: Route<'a>, request: &Request<'a>) -> Result<Reply> {
        let method = &request.head.method;
        if request.head.headers.get(&INSTANCE_HEADER).is_some_and(|instance| instance == INSTANCE.as_str()) {
            return Err(Error::new(Code::Unavailable, "this layby is its own upstream")
                .with_status(StatusCode::LOOP_DETECTED));
        }
        if let Route::Peer(digest) = route
            && method == Method::GET
        {
            return Box::pin(self.get_for_peer(request, digest.parse()?)).await;
        }
        self.registry.freshen().await;
        if route == Route::V1 {
            return Ok(Box::pin(self.v1.handle(request)).await);
        }
        if route != Route::Unknown && !route.methods().split(", ").any(|allowed| method == allowed) {
            let error = Error::quoting(Code::Unsupported, method.as_str(), "is not a method of this route");
            return Ok(Reply::from(error).fixed("Allow", route.methods()));
        }
        let mut caller = self.access.load_full().identify(request.peer, request.head).await;
        let (result, scope) = match route {
            Route::Base => (
                caller.check_ping().map(|()| Reply::new(StatusCode::OK).text("application/json", "{}")),
                None,
            ),
            Route::Token => (Box::pin(token::issue(request, &mut caller)).await, None),
            Route::Catalog => {
                (Box::pin(self.list_catalog(request, &caller)).await, Some("registry:catalog:*".into()))
            }
            Route::Unknown | Route::V1 | Route::Peer(_) => {
                let error = Error::quoting(
                    Code::Unsupported,
                    request.head.uri.path(),
                    "is not a route of this registry",
                );
                return Err(error.with_status(StatusCode::NOT_FOUND));
            }
            Route::Repository(name, endpoint) => {
                let mut repo = self.registry.resolve(name, request.query("ns").as_deref())?;

                let action = match (endpoint, method) {
                    (Endpoint::Uploads | Endpoint::Upload(_), _) | (_, &Method::PUT) => Action::Push,
                    (_, &Method::DELETE) => Action::Delete,
                    _ => Action::Pull,
                };
                let admitted = match caller.check_token() {
                    Ok(()) => caller.admit(&self.registry, &mut repo, name, action).await,
                    refused => refused,
                };
                let call = Call { request, name, repo, caller: &caller };
                let result = match admitted {
                    Ok(()) => self.dispatch_call(&call, endpoint, action).await,
                    Err(refusal) => Err(refusal),
                };
                let actions = if action == Action::Push { "pull,push" } else { action.name() };
                let scope = result.is_err().then(|| format!("repository:{}:{actions}", call.repo.asked()));
                (result, scope)
            }
        };
        match result {
            Err(error) if error.code == Code::Unauthorized => {
                Ok(Reply::from(error).header("WWW-Authenticate", caller.challenge(scope)))
            }
            other => other,
        }
    }

    async fn dispatch_call(
        &self,
        call: &Call<'_, '_>,
        endpoint: Endpoint<'_>,
        action: Action,
    ) -> Result<Reply> {
        let reply = match endpoint {
            Endpoint::Manifest(reference) if action == Action::Pull => {
                self.get_manifest(call, parse(reference)?).await?
            }
            Endpoint::Blob(digest) if action == Action::Pull => {
                self.get_blob(call, self.registry.blob_digest(&call.repo, parse(digest)?).await?).await?
            }
            // Boxed, so that the state of rarer calls does not weigh on every pull.
            _ => {
                let _change = (action != Action::Pull).then(|| self.registry.begin_change()).transpose()?;
                let reply = Box::pin(self.dispatch_rest(call, endpoint, action)).await?;
                Box::pin(audit(call, endpoint, action, &reply)).await;
                reply
            }
        };
        Ok(call.request.queries("ns").take(1).fold(reply, |reply, ns| reply.header("OCI-Namespace", &*ns)))
    }

    async fn dispatch_rest(
        &self,
        call: &Call<'_, '_>,
        endpoint: Endpoint<'_>,
        action: Action,
    ) -> Result<Reply> {
        if action == Action::Delete && !self.allow_delete {
            return Err(deletes_are_off());
        }
        let (registry, repo) = (&self.registry, &call.repo);
        let (accepted, no_content) =
            (|()| Reply::new(StatusCode::ACCEPTED), |()| Reply::new(StatusCode::NO_CONTENT));
        match (endpoint, &call.request.head.method) {
            (Endpoint::Tags, _) => self.list_tags(call).await,
            (Endpoint::Referrers(subject), _) => self.list_referrers(call, parse(subject)?).await,
            (Endpoint::Manifest(reference), &Method::PUT) => self.put_manifest(call, parse(reference)?).await,
            (Endpoint::Manifest(reference), _) => {
                registry.delete_manifest(repo, &parse(reference)?).await.map(accepted)
            }
            (Endpoint::Blob(digest), _) => registry
                .delete_blob(repo, &registry.blob_digest(repo, parse(digest)?).await?)
                .await
                .map(accepted),
            (Endpoint::Uploads, _) => self.post_upload(call).await,
            (Endpoint::Upload(id), &Method::PATCH) => self.write_upload(call, id, false).await,
            (Endpoint::Upload(id), &Method::PUT) => self.write_upload(call, id, true).await,
            (Endpoint::Upload(id), &Method::DELETE) => registry.cancel_upload(repo, id).await.map(no_content),
            (Endpoint::Upload(id), _) => self.upload_status(call, id, no_content(())).await,
        }
    }
}

/// Records a call that created or deleted something.
async fn audit(call: &Call<'_, '_>, endpoint: Endpoint<'_>, action: Action, reply: &Reply) {
    if action != Action::Delete && reply.status != StatusCode::CREATED {
        return;
    }
    let (kind, named) = match endpoint {
        Endpoint::Manifest(reference) => ("manifest", Some(reference)),
        Endpoint::Blob(digest) => ("blob", Some(digest)),
        _ => ("blob", None),
    };
    let told = reply.headers.iter().filter(|(name, _)| matches!(*name, "Docker-Content-Digest" | "OCI-Tag"));
    let mut targets: Vec<_> =
        named.into_iter().chain(told.filter_map(|(_, value)| value.to_str().ok())).collect();
    targets.dedup();
    call.caller
        .audit(&format!("{} {kind}", action.name()), call.repo.name().as_str(), &targets.join(" "))
        .await;
}

/// Parses the last part of a path, in which some clients escape a digest's colon.
fn parse<T: std::str::FromStr<Err = Error>>(part: &str) -> Result<T> {
    if part.contains('%') {
        percent_encoding::percent_decode_str(part).decode_utf8_lossy().parse()
    } else {
        part.parse()
    }
}

impl Handler for V2 {
    async fn handle(&self, request: Request<'_>) -> Reply {
        let started = Instant::now();
        let (method, path) = (&request.head.method, request.head.uri.path());
        let route = Route::parse(path);
        let reply =
            self.dispatch(route, &request).await.inspect_err(super::report).unwrap_or_else(Reply::from);

        let known = [Method::GET, Method::HEAD, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
        let method = if known.contains(method) { method.as_str() } else { "other" };
        let seconds = started.elapsed().as_secs_f64();
        METRICS.requests.with_label_values(&[route.label(), method, reply.status.as_str()]).inc();
        METRICS.request_seconds.with_label_values(&[route.label()]).observe(seconds);
        tracing::debug!(client = %request.peer.address, method, ?path, status = reply.status.as_u16(), seconds, "request");
        reply.fixed("Docker-Distribution-API-Version", "registry/2.0")
    }
}
