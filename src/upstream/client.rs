//! One upstream registry: its URLs in order of preference, and its health.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

use tokio::time::{sleep, timeout};

use super::credentials::ClientLogin;
use super::failure::{Cause, Failure};
use super::failure_log::FailureLog;
use super::fetch_log::FetchLog;
use super::health::Health;
use super::host::{Host, Target};
use super::limits::Limits;
use super::request::Request;
use super::response::Response;
use super::slots::Slots;
use super::transport::Transport;
use crate::config::UpstreamConfig;
use crate::metrics::{METRICS, ServedMeters};
use crate::oci::{Digest, Name, RepoKey, Result};
use crate::support::spawn_task;

const PROBE_TIMEOUT: Duration = Duration::from_millis(2500);
const PROBE_PAUSE: Duration = Duration::from_millis(500);

/// An upstream as one login reaches it: layby's own or none, or else a client's.
pub(crate) struct Upstream {
    common: Arc<Common>,
    /// The main URL, then the fallbacks.
    hosts: Vec<Host>,
    client: Option<Client>,
}

struct Client {
    /// Tells this login's calls from those of others, which must not share an answer.
    login: Digest,
    private_name: String,
}

/// What all logins at one upstream share.
pub(crate) struct Common {
    pub(crate) config: UpstreamConfig,
    pub(crate) limits: Arc<Limits>,
    health: Health,
    pub(crate) slots: Slots,
    pub(crate) failures: FailureLog,
    pub(crate) served: ServedMeters,
    pub(crate) fetches: FetchLog,
}

impl Deref for Upstream {
    type Target = Common;

    fn deref(&self) -> &Common {
        &self.common
    }
}

/// Warns of unsafe settings, and makes the metrics exist before their first event.
pub(super) fn introduce(config: &UpstreamConfig) {
    if config.insecure_skip_verify {
        tracing::warn!(
            upstream = config.name,
            "INSECURE: `insecure_skip_verify` is set, so anyone on the way to this upstream can choose what its tags name, and read its login"
        );
    }
    let label = &[&config.label];
    for cause in Cause::LABELS {
        METRICS.upstream_errors.with_label_values(&[&config.label, cause]);
    }
    METRICS.completed_bytes.with_label_values(label);
    METRICS.older_answers.with_label_values(label);
    METRICS.fetched_images.with_label_values(label);
    METRICS.upstream_throttled.with_label_values(label);
    METRICS.resumes.with_label_values(label);
    METRICS.prefetched_bytes.with_label_values(label);
    METRICS.prefetch_unused.with_label_values(label);
}

impl Upstream {
    pub(crate) fn new(config: UpstreamConfig) -> anyhow::Result<Arc<Self>> {
        introduce(&config);
        let limits = Arc::new(Limits::new(&config));
        let hosts = config.urls().map(|(endpoint, login)| {
            let transport = Transport::new(&config, Some(&endpoint.url), Arc::clone(&limits))?;
            Ok(Host::new(&config, endpoint, login, transport))
        });
        let hosts = hosts
            .collect::<anyhow::Result<_>>()
            .map_err(|error| error.context(format!("upstream {}", config.name)))?;
        let failures = FailureLog::new(&config.label);
        Ok(Self::assemble(config, hosts, limits, &failures))
    }

    pub(super) fn assemble(
        config: UpstreamConfig,
        hosts: Vec<Host>,
        limits: Arc<Limits>,
        failures: &FailureLog,
    ) -> Arc<Self> {
        let common = Common {
            health: Health::new((!config.is_by_pattern()).then_some(&config.label)),
            slots: Slots::new(&config, Arc::clone(&limits.schedule)),
            limits,
            failures: failures.sibling(&config),
            served: ServedMeters::new(&config.label),
            fetches: FetchLog::default(),
            config,
        };
        Arc::new(Self { common: Arc::new(common), hosts, client: None })
    }

    /// This upstream with a client's login, which goes to the main URL alone.
    pub(super) fn for_client(&self, ClientLogin { id, login }: &ClientLogin) -> Arc<Self> {
        Arc::new(Self {
            common: Arc::clone(&self.common),
            hosts: self.hosts.iter().take(1).map(|main| main.for_client(login.clone())).collect(),
            client: Some(Client { login: id.clone(), private_name: self.config.private_name() }),
        })
    }

    /// Which client's login it uses, if any.
    pub(crate) fn login(&self) -> Option<Digest> {
        Some(self.client.as_ref()?.login.clone())
    }

    /// Whether both were made from the same settings, at the same time.
    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.common, &other.common)
    }

    pub(super) fn key_of(&self, name: &Name) -> RepoKey {
        RepoKey::new(self.client.as_ref().map_or(self.name(), |client| &client.private_name), name)
    }

    pub(crate) fn name(&self) -> &str {
        &self.config.name
    }

    /// The `upstream` label of its metrics.
    pub(crate) fn label(&self) -> &str {
        &self.config.label
    }

    pub(crate) fn has_answered(&self) -> bool {
        self.health.has_answered()
    }

    /// Tries upstream's URLs in turn until one answers 2xx. Only the main URL can say that something does not exist,
    /// because a fallback may merely be behind.
    pub(super) async fn request(
        &self,
        request: Request,
        name: &Name,
        target: Target<'_>,
    ) -> Result<Response, Failure> {
        if self.config.offline {
            return Err(Cause::Offline.because("it is not cached, and layby is in offline mode"));
        }
        let (resting, mut order): (Vec<_>, Vec<_>) =
            self.hosts.iter().enumerate().partition(|(_, host)| host.is_resting());
        order.extend(resting);
        if let Target::Page(url) = target {
            order = vec![order.iter().copied().find(|(_, host)| host.is_home(url)).unwrap_or(order[0])];
        }
        let mut main_failure = None;
        for (index, host) in order {
            match host.request(&request, name, target).await {
                Ok(response) => {
                    self.health.observe(true, true);
                    return Ok(response);
                }
                Err(failure) => {
                    let is_final = index == 0
                        && !failure.is_doubtful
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
        // A refused extra connection only narrows a download.
        if let (Cause::RateLimited(pause), false, None) = (failure.cause, failure.is_excused, &self.client) {
            self.health.note_throttled(pause);
        }
        Err(failure)
    }

    /// Tries each of its URLs.
    pub(crate) async fn check(&self) -> Vec<(&url::Url, Result<(), Failure>)> {
        futures_util::future::join_all(self.hosts.iter().map(|host| host.check(self.config.public))).await
    }

    /// `up`, `down`, `throttled`, `not_contacted` or `offline`.
    pub(crate) fn state(&self) -> &'static str {
        let state = if self.config.offline { "offline" } else { self.health.state() };
        if !self.config.is_by_pattern() {
            METRICS.upstream_throttled.with_label_values(&[self.label()]).set((state == "throttled").into());
        }
        state
    }

    pub(crate) fn is_silent(&self) -> bool {
        self.health.is_silent()
    }

    /// How often upstream has answered again after being silent. It tells calls that are stuck in an outage from new
    /// ones.
    pub(crate) fn recoveries(&self) -> u64 {
        self.health.recoveries()
    }

    /// Reports that a call about `name`, begun at `since`, is overdue. If nothing else has been answered
    /// either, the upstream counts as silent and is probed until it answers.
    pub(crate) fn suspect(self: &Arc<Self>, name: &Name, since: Instant) {
        if !self.health.suspect(since) {
            return;
        }
        self.failures.remember(&Cause::Timeout.because("it has stopped answering"));
        tracing::warn!(upstream = self.name(), "upstream is silent, so cached answers are given at once");
        let (weak, name) = (Arc::downgrade(self), name.clone());
        spawn_task(async move {
            while let Some(upstream) = weak.upgrade() {
                if !upstream.is_silent() {
                    return tracing::info!(upstream = upstream.name(), "upstream answers again");
                }
                // Probe a manifest and not `/v2/`, which a front end may answer while the registry behind it hangs.
                let probe = upstream.request(Request::head(), &name, Target::Path("manifests/latest"));
                let _ = timeout(PROBE_TIMEOUT, probe).await;
                sleep(PROBE_PAUSE).await;
            }
        });
    }
}
