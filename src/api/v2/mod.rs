//! The Docker V2 and OCI distribution API.

mod listing;
mod meters;
mod peers;
mod private;
mod pull;
pub(super) mod push;
pub(super) mod route;
mod service;
mod token;
mod visits;

use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use tokio::time::Instant;

use futures_util::future::BoxFuture;
use http::header::ACCESS_CONTROL_ALLOW_ORIGIN;
use http::{Method, StatusCode};

use self::route::{Endpoint, Route, parse};
use self::service::Call;
pub(crate) use self::service::V2;
use super::handler::Handler;
use super::reply::{Reply, deletes_are_off, read_only};
use super::request::Request;
use crate::access::Caller;
use crate::config::{Action, EventKind};
use crate::hosted::RecordKind;

use crate::oci::legacy::BlobName;
use crate::oci::{Code, Error, Reference, Result};
use crate::upstream::{INSTANCE, INSTANCE_HEADER};

impl V2 {
    /// Sets `user` for the access log.
    async fn dispatch<'a>(
        &self,
        route: Route<'a>,
        request: &Request<'a>,
        user: &mut Option<String>,
    ) -> Result<Reply> {
        let method = &request.head.method;
        if request.head.headers.get(&INSTANCE_HEADER).is_some_and(|instance| instance == INSTANCE.as_str()) {
            return Err(Error::new(Code::Unavailable, "this layby is its own upstream")
                .with_status(StatusCode::LOOP_DETECTED));
        }
        if matches!(route, Route::Peer(_) | Route::PeerDemand | Route::PeerNews | Route::PeerRepositories)
            && method == Method::GET
        {
            return Box::pin(self.answer_peer(route, request)).await;
        }
        // A load balancer's health check needs nothing that replicas share, and must not cost a request to the bucket.
        if !matches!(route, Route::Root | Route::Base)
            || request.header(http::header::AUTHORIZATION).is_some()
        {
            self.registry.refresh().await;
        }
        if route == Route::V1 {
            if self.is_read_only && !method.is_safe() {
                return Err(read_only());
            }
            return Ok(Box::pin(self.v1.handle(request, user)).await);
        }
        // A browser's preflight carries no login, and needs only the operator's CORS headers.
        if method == Method::OPTIONS && self.response_headers.0.contains_key(ACCESS_CONTROL_ALLOW_ORIGIN) {
            return Ok(Reply::new(StatusCode::OK).fixed("Allow", route.methods()));
        }
        if route != Route::Unknown && !route.methods().split(", ").any(|allowed| method == allowed) {
            let error = Error::quoting(Code::Unsupported, method.as_str(), "is not a method of this route");
            return Ok(Reply::from(error).fixed("Allow", route.methods()));
        }
        let mut caller = self.access.load_full().identify(request.peer, request.head).await;
        let name_user = |caller: &Caller<'_>| self.access_log.as_ref().and(caller.user()).map(String::from);
        *user = name_user(&caller);
        // The upstream that a challenge is to name, so that the login which it draws is used there alone.
        let mut upstream = None;
        let (result, scope) = match route {
            Route::Root => (Ok(Reply::new(StatusCode::OK).fixed("Cache-Control", "no-cache")), None),
            Route::Upstreams => (self.list_upstreams(&caller), Some("registry:catalog:*".into())),
            Route::Base => (
                caller.check_ping().map(|()| Reply::new(StatusCode::OK).text("application/json", "{}")),
                None,
            ),
            Route::Token => {
                let issued = Box::pin(token::issue(request, &mut caller, self.registry.router())).await;
                *user = name_user(&caller);
                (issued, None)
            }
            Route::Catalog => {
                (Box::pin(self.list_catalog(request, &caller)).await, Some("registry:catalog:*".into()))
            }
            Route::Unknown
            | Route::V1
            | Route::Peer(_)
            | Route::PeerDemand
            | Route::PeerNews
            | Route::PeerRepositories => {
                let error = Error::quoting(
                    Code::Unsupported,
                    request.head.uri.path(),
                    "is not a route of this registry",
                );
                return Err(error.with_status(StatusCode::NOT_FOUND));
            }
            Route::Repository(name, endpoint) => {
                let ns = request.query("ns");
                let mut repo = self.registry.router().resolve(name, ns.as_deref()).inspect_err(|error| {
                    if error.code == Code::NameUnknown {
                        ns.iter().for_each(|registry| self.insight.note_bypass(registry));
                    }
                })?;

                let action = match (endpoint, method) {
                    (Endpoint::Uploads | Endpoint::Upload(_), _) | (_, &Method::PUT) => Action::Push,
                    (_, &Method::DELETE) => Action::Delete,
                    _ => Action::Pull,
                };
                let mut admitted = caller.check_token().and_then(|()| caller.admit(&mut repo, name, action));
                if self.is_read_only && action != Action::Pull {
                    admitted = Err(read_only());
                }
                if admitted.is_ok() && stores_content(request, endpoint) {
                    admitted = caller.claim(&self.registry, &mut repo, name).await;
                }
                let call = Call { request, name, repo, caller: &caller };
                let remote = call.repo.remote().filter(|_| action == Action::Pull);
                let limit = remote.map(|remote| remote.upstream.config.longest_silence());
                let two_sided = remote.filter(|remote| remote.upstream.config.client_credentials);
                let result = match (admitted, two_sided) {
                    (Ok(()), None) => in_time(limit, pin!(self.dispatch_call(&call, endpoint, action))).await,
                    (Ok(()), Some(public)) => {
                        in_time(limit, Box::pin(self.pull_either_side(&call, endpoint, public)).as_mut())
                            .await
                    }
                    (Err(refusal), _) if action == Action::Pull && caller.check_token().is_ok() => {
                        Box::pin(self.pull_mirrored_side(&call, endpoint, refusal)).await
                    }
                    (Err(refusal), _) => Err(refusal),
                };
                let result = match result {
                    Err(error) if action == Action::Pull && error.code != Code::Unauthorized => {
                        Ok(self.refuse_pull(&call, endpoint, error))
                    }
                    result => result,
                };
                if action != Action::Pull {
                    self.insight.sizes.note_change(call.repo.name());
                }
                let actions = if action == Action::Push { "pull,push" } else { action.name() };
                let scope = result.is_err().then(|| format!("repository:{}:{actions}", call.repo.asked()));
                upstream =
                    two_sided.filter(|_| result.is_err()).map(|remote| remote.upstream.name().to_owned());
                (result, scope)
            }
        };
        match result {
            Err(error) if error.code == Code::Unauthorized => {
                Ok(Reply::from(error)
                    .header("WWW-Authenticate", caller.challenge(scope, upstream.as_deref())))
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
                self.get_blob(
                    call,
                    self.registry.hosted().blob_digest(call.repo.name(), parse(digest)?).await?,
                )
                .await?
            }
            // The rarer calls are boxed, so that their state does not enlarge the future of every pull.
            _ => {
                let work = Box::pin(self.dispatch_rest(call, endpoint, action));
                let reply = match action {
                    Action::Pull => work.await?,
                    _ => Box::pin(self.registry.hosted().change(work)).await?,
                };
                Box::pin(audit(call, endpoint, action, &reply)).await;
                reply
            }
        };
        Ok(call.request.queries("ns").take(1).fold(reply, |reply, ns| reply.header("OCI-Namespace", &*ns)))
    }

    /// A push to a mirrored repository must not cut off its readers, whose rights may cover only an alias. They go on
    /// getting upstream's content, except where a pushed tag stands in its place. Anything else gets the `refusal`.
    async fn pull_mirrored_side(
        &self,
        call: &Call<'_, '_>,
        endpoint: Endpoint<'_>,
        refusal: Error,
    ) -> Result<Reply> {
        let Some(repo) = call.caller.mirrored_side(&call.repo, call.name) else { return Err(refusal) };
        let is_pushed = match endpoint {
            Endpoint::Manifest(reference) => match parse(reference)? {
                Reference::Tag(tag) => {
                    self.registry.pushed(&call.repo, RecordKind::Tags, &tag).await?.is_some()
                }
                Reference::Digest(_) => false,
            },
            Endpoint::Blob(name) => parse::<BlobName>(name)?.tarsum().is_some(),
            _ => false,
        };
        if is_pushed {
            return Err(refusal);
        }
        let served = self.dispatch_call(&Call { repo, ..*call }, endpoint, Action::Pull).await;
        served.map_err(|error| if error.is_not_found() { refusal } else { error })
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
        let no_content = |()| Reply::new(StatusCode::NO_CONTENT);
        let deleted = |what: Reference| {
            self.announcer(EventKind::Delete, call)
                .iter()
                .for_each(|announcer| announcer.deleted(Some(&what)));
            Reply::new(StatusCode::ACCEPTED)
        };
        match (endpoint, &call.request.head.method) {
            (Endpoint::Tags, _) => self.list_tags(call).await,
            (Endpoint::Referrers(subject), _) => self.list_referrers(call, parse(subject)?).await,
            (Endpoint::Manifest(reference), &Method::PUT) => self.put_manifest(call, parse(reference)?).await,
            (Endpoint::Manifest(reference), _) => {
                let reference = parse(reference)?;
                registry.delete_manifest(repo, &reference).await.map(|()| deleted(reference))
            }
            (Endpoint::Blob(digest), _) => {
                let digest = registry.hosted().blob_digest(repo.name(), parse(digest)?).await?;
                registry.delete_blob(repo, &digest).await.map(|()| deleted(Reference::Digest(digest)))
            }
            (Endpoint::Uploads, _) => self.post_upload(call).await,
            (Endpoint::Upload(id), &Method::PATCH) => self.write_upload(call, id, false).await,
            (Endpoint::Upload(id), &Method::PUT) => self.write_upload(call, id, true).await,
            (Endpoint::Upload(id), &Method::DELETE) => {
                self.find_upload(call, id).await?.cancel().await.map(no_content)
            }
            (Endpoint::Upload(id), _) => self.upload_status(call, id, no_content(())).await,
        }
    }
}

/// Ends a pull's wait for upstream before its client would. The work goes on, and the client's next attempt joins it.
async fn in_time(
    limit: Option<Duration>,
    mut reply: Pin<&mut impl Future<Output = Result<Reply>>>,
) -> Result<Reply> {
    // A hit needs no timer.
    match (futures_util::poll!(reply.as_mut()), limit) {
        (Poll::Ready(reply), _) => reply,
        (Poll::Pending, None) => reply.await,
        (Poll::Pending, Some(limit)) => {
            Box::pin(tokio::time::timeout(limit, reply)).await.unwrap_or_else(|_| {
                let message =
                    format!("upstream has not answered, or has had no connection free, for {limit:?}");
                Err(Error::new(Code::Unavailable, message).with_status(StatusCode::GATEWAY_TIMEOUT))
            })
        }
    }
}

/// Whether a request can give a repository content. Merely starting an upload cannot.
fn stores_content(request: &Request<'_>, endpoint: Endpoint<'_>) -> bool {
    match endpoint {
        Endpoint::Uploads => request.query("digest").or(request.query("mount")).is_some(),
        _ => request.head.method == Method::PUT,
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
    let mut targets: Vec<_> = named.into_iter().chain(told.map(|(_, value)| value)).collect();
    targets.dedup();
    call.caller
        .audit(&format!("{} {kind}", action.name()), call.repo.name().as_str(), &targets.join(" "))
        .await;
}

impl Handler for V2 {
    fn handle<'a>(&'a self, request: Request<'a>) -> BoxFuture<'a, Reply> {
        Box::pin(async move {
            let started = Instant::now();
            let (method, path) = (&request.head.method, request.head.uri.path());
            let (route, mut user) = (Route::parse(path), None);
            let mut reply = self
                .dispatch(route, &request, &mut user)
                .await
                .inspect_err(super::accounting::report)
                .unwrap_or_else(Reply::from);

            let answered = Instant::now();
            let seconds = (answered - started).as_secs_f64();
            let method = self.meters.count(route, method, reply.status, seconds);
            tracing::debug!(client = %request.peer.address, method, ?path, status = reply.status.as_u16(), seconds, "request");
            reply.headers.push("Docker-Distribution-API-Version", &["registry/2.0"]);
            self.response_headers.iter().for_each(|(name, value)| reply.headers.push(name, &[value]));
            let logged = self
                .access_log
                .as_ref()
                .map(|log| visits::logged(log, &request, route, method, user, &mut reply));
            self.attach_visit(&mut reply, &request, [started, answered], logged);
            reply
        })
    }
}
