//! One upstream registry: its URLs in order of preference, and its health.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, Method};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::health::Health;
use super::limits::Limits;
use super::response::Response;
use super::site::{Site, Target};
use super::{Cause, Failure};
use crate::config::UpstreamConfig;
use crate::metrics::METRICS;
use crate::oci::Name;

const PROBE_TIMEOUT: Duration = Duration::from_millis(2500);
const PROBE_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Upstream {
    pub(crate) config: UpstreamConfig,
    /// The main URL, then the fallbacks.
    sites: Vec<Site>,
    pub(super) limits: Arc<Limits>,
    health: Health,
    last_logged: Mutex<Option<Instant>>,
}

impl Upstream {
    pub(crate) fn new(config: UpstreamConfig) -> anyhow::Result<Arc<Self>> {
        for cause in Cause::LABELS {
            METRICS.upstream_errors.with_label_values(&[&config.name, cause]);
        }
        METRICS.resumes.with_label_values(&[&config.name]);
        METRICS.prefetched_bytes.with_label_values(&[&config.name]);
        METRICS.prefetch_unused.with_label_values(&[&config.name]);
        let limits = Arc::new(Limits::new(&config));
        let sites =
            config.sites().map(|(endpoint, login)| Site::new(&config, endpoint, login, Arc::clone(&limits)));
        let sites = sites
            .collect::<anyhow::Result<_>>()
            .map_err(|error| error.context(format!("upstream {}", config.name)))?;
        Ok(Arc::new(Self {
            sites,
            limits,
            health: Health::new(&config.name),
            last_logged: Mutex::default(),
            config,
        }))
    }

    /// For downloads that have a [`super::Detour`] and nowhere else to go.
    pub(crate) fn without_sites(config: UpstreamConfig) -> Arc<Self> {
        let (limits, health) = (Arc::new(Limits::new(&config)), Health::new(&config.name));
        Arc::new(Self { sites: Vec::new(), limits, health, last_logged: Mutex::default(), config })
    }

    pub(crate) fn name(&self) -> &str {
        &self.config.name
    }

    /// Counts and logs a failure where it happens, so that sharing it does not multiply it.
    pub(crate) fn failed(&self, failure: Failure) -> Failure {
        if let Some(cause) = failure.cause.label() {
            METRICS.upstream_errors.with_label_values(&[self.name(), cause]).inc();
            // An outage fails every request, and one line a second says as much.
            let mut last = self.last_logged.lock();
            if failure.cause == Cause::Corrupt
                || last.is_none_or(|last| last.elapsed() > Duration::from_secs(1))
            {
                *last = Some(Instant::now());
                tracing::warn!(upstream = self.name(), cause, "{failure}");
            }
        }
        failure
    }

    /// Returns the reply only if its status is 2xx. Only the main URL can say that something does not
    /// exist, because a fallback may merely be behind.
    pub(super) async fn request(
        &self,
        method: Method,
        name: &Name,
        target: Target<'_>,
        headers: HeaderMap,
    ) -> Result<Response, Failure> {
        if self.config.offline {
            return Err(Cause::Offline.because("it is not cached, and layby is in offline mode"));
        }
        let mut order: Vec<_> = self.sites.iter().enumerate().collect();
        order.sort_by_key(|(_, site)| site.is_resting());
        if let Target::Page(url) = target {
            order = vec![order.iter().copied().find(|(_, site)| site.is_home(url)).unwrap_or(order[0])];
        }
        let mut main_failure = None;
        for (index, site) in order {
            match site.request(&method, name, target, headers.clone()).await {
                Ok(response) => {
                    self.health.observe(true, true);
                    return Ok(response);
                }
                Err(failure) => {
                    let is_final = index == 0
                        && matches!(failure.cause, Cause::NotFound | Cause::Unauthorized | Cause::Denied);
                    main_failure = main_failure.filter(|_| index != 0).or(Some(failure));
                    if is_final {
                        break;
                    }
                }
            }
        }
        let failure = main_failure.unwrap_or_else(|| Cause::Connect.because("it has no URL"));
        let answered = !failure.cause.is_unreachable();
        self.health.observe(answered, answered && failure.cause != Cause::ServerError);
        Err(failure)
    }

    /// Tries each of its URLs.
    pub(crate) async fn check(&self) -> Vec<(&url::Url, Result<(), Failure>)> {
        futures_util::future::join_all(self.sites.iter().map(Site::check)).await
    }

    pub(crate) fn is_silent(&self) -> bool {
        self.health.is_silent()
    }

    /// Changes when a silence ends, so that calls which are still stuck in it can be told from new ones.
    pub(crate) fn recoveries(&self) -> u64 {
        self.health.recoveries()
    }

    /// Reports that a call about `name`, begun at `since`, is overdue. If nothing else has been answered
    /// either, the upstream counts as silent and is probed until it answers.
    pub(crate) fn suspect(self: &Arc<Self>, name: &Name, since: Instant) {
        if !self.health.suspect(since) {
            return;
        }
        tracing::warn!(upstream = self.name(), "upstream is silent, so cached answers are given at once");
        let (weak, name) = (Arc::downgrade(self), name.clone());
        tokio::spawn(async move {
            while let Some(upstream) = weak.upgrade() {
                if !upstream.is_silent() {
                    return tracing::info!(upstream = upstream.name(), "upstream answers again");
                }
                // Not the ping, which a front end may answer while the registry behind it hangs.
                let probe =
                    upstream.request(Method::HEAD, &name, Target::Path("manifests/latest"), HeaderMap::new());
                let _ = timeout(PROBE_TIMEOUT, probe).await;
                sleep(PROBE_PAUSE).await;
            }
        });
    }
}
