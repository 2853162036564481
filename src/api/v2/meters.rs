//! Counting and timing requests. The series of ordinary pulls are looked up once, and not for each request.

use http::{Method, StatusCode};
use prometheus::{Histogram, IntCounter};

use super::route::Route;
use crate::metrics::METRICS;

const METHODS: [&str; 6] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"];

/// One route's series for a 200.
struct Pulls {
    route: &'static str,
    gets: IntCounter,
    heads: IntCounter,
    seconds: Histogram,
}

pub(super) struct RequestMeters([Pulls; 2]);

impl RequestMeters {
    pub(super) fn new() -> Self {
        // A series that starts at zero lets `rate` see its first increase.
        for route in Route::LABELS {
            METRICS.request_seconds.with_label_values(&[route]);
        }
        Self(["manifest", "blob"].map(|route| {
            for status in ["404", "429", "500", "502", "504"] {
                METRICS.requests.with_label_values(&[route, "GET", status]);
            }
            let [gets, heads] =
                ["GET", "HEAD"].map(|method| METRICS.requests.with_label_values(&[route, method, "200"]));
            Pulls { route, gets, heads, seconds: METRICS.request_seconds.with_label_values(&[route]) }
        }))
    }

    /// Returns the method's label.
    pub(super) fn count(
        &self,
        route: Route<'_>,
        method: &Method,
        status: StatusCode,
        seconds: f64,
    ) -> &'static str {
        let (route, method) =
            (route.label(), METHODS.into_iter().find(|known| method == known).unwrap_or("other"));
        match self.0.iter().find(|pulls| pulls.route == route) {
            Some(pulls) if status == StatusCode::OK && matches!(method, "GET" | "HEAD") => {
                if method == "GET" { &pulls.gets } else { &pulls.heads }.inc();
                pulls.seconds.observe(seconds);
            }
            _ => {
                METRICS.requests.with_label_values(&[route, method, status.as_str()]).inc();
                METRICS.request_seconds.with_label_values(&[route]).observe(seconds);
            }
        }
        method
    }
}
