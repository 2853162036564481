//! One URL of an upstream: a request with its login and its redirects, judged by its status.

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use parking_lot::Mutex;
use tokio::time::Instant;
use url::Url;

use super::credentials::{Credentials, Login};
use super::failure::{Cause, Failure};

use super::logins::Session;
use super::request::Request;
use super::response::Response;
use super::throttle::{RequestKind, Throttle};
use super::transport::Transport;
use crate::config::{Endpoint, LoginSource, UpstreamConfig};
use crate::oci::{Name, Result};

/// How long fallbacks go first after this URL has failed.
const REST: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub(crate) enum Target<'a> {
    /// A path below `/v2/<name>/`.
    Path(&'a str),
    /// Like `Path`, for a part of a download. The function tells whether a 429 may be for one connection too many. It
    /// then pauses no other request.
    Part(&'a str, &'a (dyn Fn() -> bool + Sync)),
    /// The next page of a listing, as upstream gave it.
    Page(&'a Url),
}

pub(crate) struct Host {
    endpoint: Endpoint,
    session: Arc<Session>,
    failed: Mutex<Option<Instant>>,
    throttle: Throttle,
}

impl Host {
    pub(crate) fn new(
        config: &UpstreamConfig,
        endpoint: &Endpoint,
        login: LoginSource,
        transport: Transport,
    ) -> Self {
        let credentials = Credentials::new(login, endpoint.url.authority());
        let quota_label = (config.label == config.name).then(|| config.label.clone());
        Self::with(endpoint, Session::new(quota_label, &endpoint.url, Arc::new(transport), credentials))
    }

    pub(super) fn for_client(&self, login: Login) -> Self {
        Self::with(&self.endpoint, self.session.for_client(&self.endpoint.url, login))
    }

    fn with(endpoint: &Endpoint, session: Arc<Session>) -> Self {
        Self { endpoint: endpoint.clone(), session, failed: Mutex::default(), throttle: Throttle::new() }
    }

    pub(super) fn is_home(&self, url: &Url) -> bool {
        url.origin() == self.endpoint.url.origin()
    }

    pub(crate) fn is_resting(&self) -> bool {
        self.failed.lock().is_some_and(|at| at.elapsed() < REST)
    }

    pub(super) async fn request(
        &self,
        request: &Request,
        name: &Name,
        target: Target<'_>,
    ) -> Result<Response, Failure> {
        let method = &request.method;
        let route = match target {
            Target::Path(rest) | Target::Part(rest, _) => rest.split('/').next().unwrap_or_default(),
            Target::Page(_) => "page",
        };
        let kind = RequestKind(name.to_string(), method.clone(), route.into());
        if let Some(wait) = self.throttle.wait(&kind) {
            let reason = format!("it answered 429, and asked for {} s more of quiet", wait.as_secs() + 1);
            return Err(Cause::RateLimited(wait).because(reason));
        }
        let name = [&self.endpoint.name_prefix, name.as_str()].concat();
        let url = match target {
            Target::Page(url) => url.clone(),
            Target::Path(rest) | Target::Part(rest, _) => {
                let mut url = self.endpoint.url.clone();
                url.set_path(&format!("{}v2/{name}/{rest}", url.path()));
                url
            }
        };
        // A HEAD may be all that a client wants, but after one GET others follow.
        let top_up = || (method == Method::GET).then(|| self.session.transport.top_up());
        top_up();
        let mut failure = match self.session.send(request, &name, &url).await {
            Ok(response) if response.status.is_success() => {
                *self.failed.lock() = None;
                self.throttle.answered(&kind);
                top_up();
                return Ok(response);
            }
            Ok(response) => {
                let response = response.detached().await;
                let mut failure = self.session.refusal(&response);
                if failure.cause == Cause::NotFound && method == Method::GET {
                    failure.is_doubtful = !response.has_registry_errors;
                }
                failure
            }
            Err(failure) => failure,
        };
        match failure.cause {
            Cause::RateLimited(_) if matches!(target, Target::Part(_, is_excused) if is_excused()) => {
                failure.is_excused = true
            }
            Cause::RateLimited(stated) => {
                failure.cause = Cause::RateLimited(self.throttle.refused(&kind, stated))
            }
            Cause::Denied | Cause::Unauthorized => self.session.credentials.forget(),
            cause if cause.is_unreachable() || cause == Cause::ServerError => {
                *self.failed.lock() = Some(Instant::now())
            }
            _ => {}
        }
        Err(failure)
    }

    /// Does what `docker login` does. With no login, it fails only if the registry takes no strangers and is not said to be public.
    pub(crate) async fn check(&self, is_public: bool) -> (&Url, Result<(), Failure>) {
        let url = &self.session.base;
        let steps = async {
            let has_login = self.session.credentials.get().await?.is_some();
            let response = if has_login {
                self.session.send(&Request::get(), "", url).await?
            } else {
                self.session.follow(&Request::get(), url.clone(), &url.origin(), None).await?
            };
            let (status, refusal) = (response.status.as_u16(), self.session.refusal(&response));
            let takes_strangers =
                !has_login && status == 401 && (is_public || self.session.takes_strangers(response).await);
            match status {
200 => Ok(()),
                401 if takes_strangers => Ok(()),
                401 if !has_login => Err(Cause::Unauthorized.because(
                    "it demands a login, and layby has none for it; if it serves some images without, set `public = true`",
                )),
                401 => Err(Cause::Denied.because("it refused layby's login")),
                404 => Err(Cause::Protocol.because("it has no /v2/, so it is not a registry")),
                _ => Err(refusal),
            }
        };
        (&self.endpoint.url, steps.await)
    }
}
