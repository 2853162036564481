//! The V1 registry and index API. Ping and search are always on, and the rest needs `--v1-api`.

mod images;
mod repositories;
pub(super) mod route;
mod service;

use http::{Method, StatusCode};
use serde_json::json;

use self::route::Route;
pub(super) use self::service::V1Api;
use self::service::{answer, read_json};
use super::reply::Reply;
use super::request::Request;
use crate::access::Caller;
use crate::oci::{Code, Error, Page, Result};

/// The largest account form. It is small because the form is read before any right is checked.
const FORM_LIMIT: usize = 64 << 10;
const USUAL_RESULTS: usize = 25;
const MOST_RESULTS: usize = 1000;

impl V1Api {
    /// Sets `user` to whoever turns out to have sent the request.
    pub(super) async fn handle(&self, request: &Request<'_>, user: &mut Option<String>) -> Reply {
        let reply = self.dispatch(Route::parse(request.head.uri.path()), request, user).await.unwrap_or_else(
            |error| {
                super::accounting::report(&error);
                let reply = Reply::new(error.status).json(&json!({ "error": error.to_string() }));
                match (error.code, error.retry_after) {
                    (Code::Unauthorized, _) => reply.fixed("WWW-Authenticate", "Basic realm=\"layby\""),
                    (_, Some(wait)) => reply.retry_after(wait),
                    _ => reply,
                }
            },
        );
        reply
            .fixed("X-Docker-Registry-Version", "0.6.0")
            .fixed("X-Docker-Registry-Standalone", "true")
            .fixed("Vary", "Accept")
    }

    async fn dispatch(
        &self,
        route: Route<'_>,
        request: &Request<'_>,
        user: &mut Option<String>,
    ) -> Result<Reply> {
        let (method, path) = (&request.head.method, request.head.uri.path());
        let absent = match route {
            Route::Unknown => Some("is not a route of this registry"),
            Route::Ping | Route::Search => None,
            _ => (!self.is_on).then_some("is a route of the V1 API, which needs --v1-api"),
        };
        if let Some(problem) = absent {
            return Err(Error::quoting(Code::Unsupported, path, problem).with_status(StatusCode::NOT_FOUND));
        }
        if !route.methods().split(", ").any(|allowed| method == allowed) {
            let refusal = json!({ "error": format!("this route takes {}", route.methods()) });
            return Ok(Reply::new(StatusCode::METHOD_NOT_ALLOWED)
                .fixed("Allow", route.methods())
                .json(&refusal));
        }
        if route == Route::Ping {
            return Ok(answer(&json!({ "version": "0.6.0", "standalone": true })));
        }
        let caller = self.access.load_full().identify_v1(request.peer, request.head).await?;
        *user = caller.user().map(String::from);
        let is_read = matches!(*method, Method::GET | Method::HEAD);
        let work = Box::pin(self.carry_out(route, request, &caller, is_read));
        if is_read { work.await } else { self.registry.hosted().change(work).await }
    }

    async fn carry_out(
        &self,
        route: Route<'_>,
        request: &Request<'_>,
        caller: &Caller<'_>,
        is_read: bool,
    ) -> Result<Reply> {
        let form = || read_json(request, FORM_LIMIT, "an object with a username, a password and an email");
        match route {
            Route::Image(id, part) => Box::pin(self.image(request, caller, id.parse()?, part)).await,
            Route::Repository(name, endpoint) => {
                Box::pin(self.repository(request, caller, name, endpoint)).await
            }
            Route::Users if is_read => caller.check_login().map(|()| answer(&"OK")),
            Route::Users => {
                let name = caller.create_account(form().await?).await?;
                caller.audit("create account", "", &name).await;
                Ok(Reply { status: StatusCode::CREATED, ..answer(&"User Created") })
            }
            Route::User(name) => {
                caller.update_account(name, form().await?).await?;
                caller.audit("update account", "", name).await;
                Ok(Reply::new(StatusCode::NO_CONTENT))
            }
            _ => self.search(request, caller).await,
        }
    }

    async fn search(&self, request: &Request<'_>, caller: &Caller<'_>) -> Result<Reply> {
        caller.check_search()?;
        let query = request.query("q").unwrap_or_default();
        let wanted = request.count()?.unwrap_or(USUAL_RESULTS);
        let page = Page { after: String::new(), limit: wanted.min(MOST_RESULTS) };
        let names = self.registry.catalog(&page, &query, |repo| caller.sees_in_catalog(repo)).await?;
        let describe = |name: &String| {
            let repo = self.registry.router().resolve(name, None).ok().filter(|repo| !repo.is_pushed());
            let description = repo.map_or("Pushed to this registry".into(), |repo| {
                format!("Cached from {}", repo.upstream_name())
            });
            json!({ "name": name, "description": description, "star_count": 0, "is_official": false, "is_automated": false })
        };
        Ok(answer(
            &json!({ "query": query, "num_results": names.len(), "results": names.iter().map(describe).collect::<Vec<_>>() }),
        ))
    }
}
