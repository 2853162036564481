//! What is noted of each request, for the figures of use and for the access log.

use std::sync::Arc;

use http::Method;
use http::header::USER_AGENT;
use tokio::time::Instant;

use super::route::{Endpoint, Route};
use super::service::V2;
use crate::api::meter::{Logged, Visit};
use crate::api::reply::Reply;
use crate::api::request::Request;
use crate::insight::AccessLog;
use crate::registry::Repo;
use crate::support::plain_text;

const TEXT_LIMIT: usize = 512;

impl V2 {
    /// Counts a request for a manifest whose name begins with a registry that is not an upstream, and which has failed.
    pub(super) fn note_unknown_host(&self, repo: &Repo, endpoint: Endpoint<'_>) {
        let host = repo.remote().and_then(|remote| Some(remote.name.as_str().split_once('/')?.0));
        if let (Some(host), Endpoint::Manifest(_), false) =
            (host.filter(|host| host.contains('.')), endpoint, repo.is_pushed())
        {
            self.insight.note_bypass(host);
        }
    }

    /// Arranges for the request to be recorded when its reply has ended.
    pub(super) fn attach_visit(
        &self,
        reply: &mut Reply,
        request: &Request<'_>,
        [began, answered]: [Instant; 2],
        logged: Option<Logged>,
    ) {
        if reply.meter.served.is_some() || logged.is_some() {
            let client = self.access.load().client(request.peer, &request.head.headers);
            let (insight, is_get) = (Arc::clone(&self.insight), request.head.method == Method::GET);
            reply.meter.visit = Some(Visit { insight, client, is_get, began, answered, logged });
        }
    }
}

/// Gives the reply its request's id. The query is left out of the log, since it can hold secrets.
pub(super) fn logged(
    log: &Arc<AccessLog>,
    request: &Request<'_>,
    route: Route<'_>,
    method: &'static str,
    user: Option<String>,
    reply: &mut Reply,
) -> Logged {
    let (id, plain) = (log.new_id(), |text: &str| plain_text(text, TEXT_LIMIT));
    reply.headers.push("X-Request-Id", &[&id]);
    Logged {
        log: Arc::clone(log),
        id,
        user: user.as_deref().map(plain),
        agent: request
            .head
            .headers
            .get(USER_AGENT)
            .map(|agent| plain(&String::from_utf8_lossy(agent.as_bytes()))),
        method,
        path: plain(request.head.uri.path()),
        ns: request.query("ns").as_deref().map(plain),
        repository: if let Route::Repository(name, _) = route { Some(plain(name)) } else { None },
        status: reply.status.as_u16(),
    }
}
