//! What is noted of each request, for the figures of use and for the access log.

use std::sync::Arc;

use http::Method;
use http::header::USER_AGENT;
use tokio::time::Instant;

use super::route::{Endpoint, Route};
use super::service::{Call, V2};
use crate::api::accounting::report;
use crate::api::meter::{Logged, Served, Visit};
use crate::api::reply::Reply;
use crate::api::request::Request;
use crate::insight::{AccessLog, Item};
use crate::oci::{Code, Error, subject_of_tag};
use crate::registry::HeadIntent;
use crate::support::plain_text;

const TEXT_LIMIT: usize = 512;

impl V2 {
    /// The reply to a pull's request that has failed. A pusher's probes and look-ups of signatures fail all the time, and
    /// are not noted.
    pub(super) fn refuse_pull(&self, call: &Call<'_, '_>, endpoint: Endpoint<'_>, error: Error) -> Reply {
        let item = match endpoint {
            Endpoint::Manifest(name)
                if self.head_intent(call, false) != HeadIntent::Push && subject_of_tag(name).is_none() =>
            {
                name.parse().ok().map(Item::Unserved)
            }
            Endpoint::Blob(name) if call.request.head.method == Method::GET => {
                name.parse().ok().map(|digest| Item::Blob { digest, size: None })
            }
            _ => None,
        };
        // A name that begins with a host was meant for another registry.
        let first = call.repo.remote().and_then(|remote| Some(remote.name.as_str().split_once('/')?.0));
        if let (Some(host), Some(Item::Unserved(_))) = (first.filter(|first| first.contains('.')), &item)
            && !call.repo.is_pushed()
            && (error.is_not_found() || error.code == Code::Denied)
        {
            self.insight.note_bypass(host);
        }
        report(&error);
        let mut reply = Reply::from(error);
        reply.meter.served = item.map(|item| Served::new(&call.repo, item, None, None));
        reply
    }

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
            reply.meter.watch(Visit {
                insight,
                client,
                is_get,
                began,
                answered,
                logged,
                status: reply.status,
            });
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
    }
}
