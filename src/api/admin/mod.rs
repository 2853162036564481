//! The admin listener: metrics, health, the web page, and the API behind the commands.

mod calls;
mod controls;
mod holds;

mod imports;
mod overview;
mod status;
mod usage;

use futures_util::future::BoxFuture;
use http::{Method, StatusCode};
use tokio_util::sync::CancellationToken;

pub(crate) use self::controls::Controls;

use super::handler::Handler;
use super::reply::Reply;
use super::request::Request;
use crate::metrics::METRICS;
use crate::oci::Code;

const PLAIN: &str = "text/plain; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const PAGE: [(&str, &str, &str); 11] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/page.js", SCRIPT, include_str!("page/page.js")),
    ("/api.js", SCRIPT, include_str!("page/api.js")),
    ("/parts.js", SCRIPT, include_str!("page/parts.js")),
    ("/chart.js", SCRIPT, include_str!("page/chart.js")),
    ("/overview.js", SCRIPT, include_str!("page/overview.js")),
    ("/activity.js", SCRIPT, include_str!("page/activity.js")),
    ("/repositories.js", SCRIPT, include_str!("page/repositories.js")),
    ("/image.js", SCRIPT, include_str!("page/image.js")),
    ("/setup.js", SCRIPT, include_str!("page/setup.js")),
];

pub(crate) struct Admin {
    pub(crate) stopping: CancellationToken,
    /// `None` on the listener that offers metrics and health alone.
    pub(crate) controls: Option<Controls>,
}

impl Handler for Admin {
    fn is_local_admin(&self) -> bool {
        self.controls.as_ref().is_some_and(|controls| controls.is_on_loopback)
    }

    fn handle<'a>(&'a self, request: Request<'a>) -> BoxFuture<'a, Reply> {
        Box::pin(async move {
            let plain = |status, text: &'static str| Reply::new(status).text(PLAIN, text);
            let path = request.head.uri.path();
            if let Some(controls) = &self.controls {
                if let Some(name) = path.strip_prefix("/api/v1/") {
                    return match controls.call(name, &request).await.inspect_err(super::accounting::report) {
                        // A challenge makes a browser ask for a password, which the page wants only when its viewer does.
                        Err(error)
                            if error.code == Code::Unauthorized
                                && request.header("x-requested-with").is_none() =>
                        {
                            Reply::from(error).fixed("WWW-Authenticate", "Basic realm=\"layby\"")
                        }
                        result => result.unwrap_or_else(Reply::from).fixed("Cache-Control", "no-store"),
                    };
                }
                if path.starts_with("/v2/") {
                    // A browser that has logged in to the status page would send that login for other sites' pages too.
                    return match calls::refuse_other_origins(&request) {
                        Ok(()) => controls.v2.handle(request).await,
                        Err(error) => error.into(),
                    };
                }
            }
            match (path, PAGE.iter().find(|(known, ..)| *known == path && self.controls.is_some())) {
                ("/metrics" | "/healthz" | "/readyz" | "/debug/health", _) | (_, Some(_))
                    if !matches!(request.head.method, Method::GET | Method::HEAD) =>
                {
                    plain(StatusCode::METHOD_NOT_ALLOWED, "use GET\n").fixed("Allow", "GET, HEAD")
                }
                (_, Some((_, content_type, text))) => Reply::new(StatusCode::OK)
                    .fixed(
                        "Content-Security-Policy",
                        "default-src 'self'; img-src data:; frame-ancestors 'none'",
                    )
                    .text(content_type, *text),
                ("/metrics", _) => Reply::new(StatusCode::OK).text(prometheus::TEXT_FORMAT, METRICS.render()),
                // Upstream's state plays no part: a mirror is most useful when upstream is down.
                ("/readyz", _) if self.stopping.is_cancelled() => {
                    plain(StatusCode::SERVICE_UNAVAILABLE, "stopping\n")
                }
                ("/healthz" | "/readyz", _) => plain(StatusCode::OK, "ok\n"),
                // distribution's name for it, and its list of failed checks.
                ("/debug/health", _) => Reply::new(StatusCode::OK).text("application/json", "{}"),
                _ => plain(StatusCode::NOT_FOUND, "not found: try /metrics, /healthz or /readyz\n"),
            }
        })
    }
}
