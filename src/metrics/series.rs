//! Every metric, with its name and its help text.

use std::sync::LazyLock;

use prometheus::core::Collector;

use prometheus::{
    GaugeVec, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    TextEncoder,
};

use super::process::ProcessMetrics;
use super::register::register;

pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

pub(crate) struct Metrics {
    registry: Registry,
    process: ProcessMetrics,
    pub(crate) requests: IntCounterVec,
    pub(crate) request_seconds: HistogramVec,
    pub(crate) aborted_replies: IntCounter,
    pub(crate) failed_logins: IntCounter,
    pub(crate) connections: IntGauge,
    pub(crate) cache_requests: IntCounterVec,
    pub(crate) served_bytes: IntCounterVec,
    pub(crate) cache_bytes: IntGauge,
    pub(crate) cache_limit: IntGauge,
    pub(crate) cache_entries: IntGauge,
    pub(crate) evictions: IntCounter,
    pub(crate) evicted_bytes: IntCounter,
    pub(crate) storage_errors: IntCounter,
    pub(crate) downloads: IntGauge,
    pub(crate) download_clients: IntGauge,
    pub(crate) fetched_bytes: IntCounterVec,
    pub(crate) upstream_requests: IntCounterVec,
    pub(crate) upstream_errors: IntCounterVec,
    pub(crate) upstream_up: IntGaugeVec,
    pub(crate) quota_remaining: IntGaugeVec,
    pub(crate) quota_limit: IntGaugeVec,
    pub(crate) upstream_waiters: IntGauge,
    pub(crate) resumes: IntCounterVec,
    pub(crate) prefetched_bytes: IntCounterVec,
    pub(crate) prefetch_unused: IntGaugeVec,
    pub(crate) completed_bytes: IntCounterVec,
    pub(crate) incomplete_images: IntGauge,
    pub(crate) older_answers: IntCounterVec,
    pub(crate) bucket_up: IntGauge,
    pub(crate) bucket_requests: IntCounterVec,
    pub(crate) bucket_errors: IntCounter,
    pub(crate) bucket_cache_bytes: IntGauge,
    pub(crate) bucket_uploads: IntGauge,
    pub(crate) fleet_bytes: IntCounterVec,
    pub(crate) pushes: IntCounterVec,
    pub(crate) pushed_bytes: IntCounter,
    pub(crate) uploads: IntGauge,
    pub(crate) collections: IntCounter,
    pub(crate) collected_bytes: IntCounter,
    pub(crate) pulls: IntCounter,
    pub(crate) served_images: IntCounterVec,
    pub(crate) fetched_images: IntCounterVec,
    pub(crate) upstream_throttled: IntGaugeVec,
    pub(crate) failed_warms: IntGauge,
    pub(crate) bypasses: IntCounter,
    pub(crate) refetched_bytes: IntCounter,
    pub(crate) eviction_age: IntGauge,
    pub(crate) pinned_bytes: IntGauge,
    pub(crate) pushed_size: IntGauge,
    pub(crate) disk_free: IntGauge,
    pub(crate) estimated_hit_ratio: GaugeVec,
    pub(crate) dropped_log_lines: IntCounter,
    pub(crate) held_tags: IntGaugeVec,
    pub(crate) blocked_digests: IntGauge,
    pub(crate) blocked_requests: IntCounter,
    pub(crate) webhook_events: IntCounterVec,
    pub(crate) webhook_failures: IntCounterVec,
    pub(crate) webhook_queue: IntGaugeVec,
}

const SECONDS: [f64; 13] = [0.0001, 0.0005, 0.001, 0.005, 0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0];

impl Metrics {
    fn new() -> Self {
        let registry = Registry::new();

        let build = Opts::new("layby_build_info", "Always 1, with the version as a label.")
            .const_label("version", env!("CARGO_PKG_VERSION"));
        register(&registry, IntGauge::with_opts(build)).set(1);
        let counter = |name, help| register(&registry, IntCounter::new(name, help));
        let gauge = |name, help| register(&registry, IntGauge::new(name, help));
        let counters = |name, help, labels: &[&str]| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let by_upstream =
            |name, help| register(&registry, IntGaugeVec::new(Opts::new(name, help), &["upstream"]));
        let seconds = HistogramOpts::new("layby_request_duration_seconds", "Time until a reply's headers.");
        Self {
            process: ProcessMetrics::new(&registry),
            requests: counters("layby_requests_total", "Requests answered.", &["route", "method", "status"]),
            request_seconds: register(
                &registry,
                HistogramVec::new(seconds.buckets(SECONDS.into()), &["route"]),
            ),
            aborted_replies: counter(
                "layby_aborted_replies_total",
                "Replies that ended before their last byte.",
            ),
            failed_logins: counter("layby_failed_logins_total", "Wrong passwords given for known users."),
            connections: gauge("layby_connections", "Open client connections."),
            cache_requests: counters(
                "layby_cache_requests_total",
                "Manifests and blobs answered, by where they came from.",
                &["upstream", "kind", "result"],
            ),
            served_bytes: counters(
                "layby_served_bytes_total",
                "Manifest and blob bytes sent to clients, by where they came from.",
                &["upstream", "result"],
            ),
            cache_bytes: gauge(
                "layby_cache_size_bytes",
                "Cached content and room held for running downloads.",
            ),
            cache_limit: gauge("layby_cache_limit_bytes", "The cap on cached content."),
            cache_entries: gauge("layby_cache_entries", "Blobs and manifests in the cache."),
            evictions: counter("layby_cache_evictions_total", "Entries evicted to make room."),
            evicted_bytes: counter("layby_cache_evicted_bytes_total", "Bytes evicted to make room."),
            storage_errors: counter(
                "layby_storage_errors_total",
                "Failed disk operations and damaged files.",
            ),
            downloads: gauge("layby_downloads", "Blob downloads that are running."),
            download_clients: gauge("layby_download_clients", "Clients reading from running downloads."),
            fetched_bytes: counters(
                "layby_fetched_bytes_total",
                "Body bytes read from upstream.",
                &["upstream"],
            ),
            upstream_requests: counters(
                "layby_upstream_requests_total",
                "Requests sent upstream.",
                &["upstream"],
            ),
            upstream_errors: counters(
                "layby_upstream_errors_total",
                "Upstream failures, not counting not-found answers.",
                &["upstream", "cause"],
            ),
            upstream_up: by_upstream(
                "layby_upstream_up",
                "0 if upstream is silent or its last request failed.",
            ),
            quota_remaining: by_upstream(
                "layby_upstream_quota_remaining",
                "Pulls left, as upstream last reported.",
            ),
            quota_limit: by_upstream("layby_upstream_quota_limit", "Pulls allowed in upstream's window."),
            upstream_waiters: gauge("layby_upstream_waiters", "Requests that wait for a look-up upstream."),
            resumes: counters(
                "layby_download_resumes_total",
                "Downloads resumed after a break.",
                &["upstream"],
            ),
            prefetched_bytes: counters(
                "layby_prefetched_bytes_total",
                "Bytes fetched before any client asked for them.",
                &["upstream"],
            ),
            prefetch_unused: by_upstream(
                "layby_prefetch_unused_bytes",
                "Prefetched bytes that no client has asked for.",
            ),
            completed_bytes: counters(
                "layby_completed_bytes_total",
                "Bytes fetched in the background to make pulled images whole.",
                &["upstream"],
            ),
            incomplete_images: gauge(
                "layby_incomplete_images",
                "Pulled images that layby has yet to check or to make whole.",
            ),
            older_answers: counters(
                "layby_older_image_answers_total",
                "Tags answered with an older, whole image because upstream could not deliver.",
                &["upstream"],
            ),
            bucket_up: gauge("layby_bucket_up", "1 if there is a bucket, and it answers."),
            bucket_requests: counters(
                "layby_bucket_requests_total",
                "Requests sent to the bucket.",
                &["kind"],
            ),
            bucket_errors: counter("layby_bucket_errors_total", "Requests to the bucket that failed."),
            bucket_cache_bytes: gauge(
                "layby_bucket_cache_size_bytes",
                "Mirrored content in the bucket, when this replica last evicted.",
            ),
            bucket_uploads: gauge(
                "layby_bucket_uploads",
                "Uploads that are open in the bucket, when last counted.",
            ),
            fleet_bytes: counters(
                "layby_fleet_bytes_total",
                "Blob bytes read from the bucket or from other replicas.",
                &["source"],
            ),
            pushes: counters(
                "layby_pushes_total",
                "Blobs and manifests stored as pushed content.",
                &["kind"],
            ),
            pushed_bytes: counter("layby_pushed_bytes_total", "Bytes of blobs stored as pushed content."),
            uploads: gauge("layby_uploads", "Uploads that are open."),
            collections: counter("layby_gc_runs_total", "Garbage collections that ran to their end."),
            collected_bytes: counter(
                "layby_gc_freed_bytes_total",
                "Bytes of pushed content freed by collection.",
            ),
            pulls: counter("layby_pulls_total", "Pulls of images."),
            served_images: counters(
                "layby_served_images_total",
                "GETs of mirrored image manifests, which a registry counts as pulls.",
                &["upstream"],
            ),
            fetched_images: counters(
                "layby_fetched_images_total",
                "Image manifests fetched, which upstream counts as pulls.",
                &["upstream"],
            ),
            upstream_throttled: by_upstream(
                "layby_upstream_throttled",
                "1 while upstream refuses requests with 429.",
            ),
            failed_warms: gauge("layby_failed_warms", "Images in [[warm]] lists whose last warming failed."),
            bypasses: counter(
                "layby_bypassed_requests_total",
                "Requests for a registry that is not an upstream.",
            ),
            refetched_bytes: counter(
                "layby_cache_refetched_bytes_total",
                "Bytes cached again after their eviction.",
            ),
            eviction_age: gauge(
                "layby_cache_eviction_age_seconds",
                "How long the entries evicted lately had gone unused.",
            ),
            pinned_bytes: gauge("layby_cache_pinned_bytes", "Cached content that pins hold."),
            pushed_size: gauge("layby_pushed_size_bytes", "Pushed content, when last measured."),
            disk_free: gauge("layby_disk_free_bytes", "Free space on the data directory's disk."),
            estimated_hit_ratio: register(
                &registry,
                GaugeVec::new(
                    Opts::new(
                        "layby_cache_estimated_hit_ratio",
                        "The byte hit ratio of a cache that is `scale` times as large.",
                    ),
                    &["scale"],
                ),
            ),
            dropped_log_lines: counter(
                "layby_access_log_dropped_total",
                "Lines of the access log that could not be written.",
            ),
            held_tags: register(
                &registry,
                IntGaugeVec::new(
                    Opts::new("layby_held_tags", "Tags that are not answered with upstream's digest."),
                    &["state"],
                ),
            ),
            blocked_digests: gauge("layby_blocked_digests", "Manifests and blobs that are blocked."),
            blocked_requests: counter(
                "layby_blocked_requests_total",
                "Requests refused for a blocked digest.",
            ),
            webhook_events: counters(
                "layby_webhook_events_total",
                "Events that were sent or dropped.",
                &["webhook", "result"],
            ),
            webhook_failures: counters(
                "layby_webhook_failures_total",
                "Failed attempts to send an event.",
                &["webhook"],
            ),
            webhook_queue: register(
                &registry,
                IntGaugeVec::new(
                    Opts::new("layby_webhook_queue", "Events that wait to be sent."),
                    &["webhook"],
                ),
            ),
            registry,
        }
    }

    /// Counts and logs a disk failure that no client will be told about.
    pub(crate) fn storage_failed(&self, action: &str, error: &dyn std::fmt::Display) {
        self.storage_errors.inc();
        tracing::error!(%error, "cannot {action}");
    }

    pub(crate) fn render(&self) -> String {
        self.process.update();
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

/// The sum of the series that have this label value, or of all.
pub(crate) fn sum(metric: &dyn Collector, label: Option<&str>) -> u64 {
    let families = metric.collect();
    let series = families.iter().flat_map(|family| family.get_metric());
    let wanted = series.filter(|series| {
        label.is_none_or(|label| series.get_label().iter().any(|pair| pair.value() == label))
    });
    wanted.map(|series| series.get_counter().get_value() + series.get_gauge().get_value()).sum::<f64>() as u64
}

pub(crate) fn set(gauge: &IntGauge, value: u64) {
    gauge.set(value.try_into().unwrap_or(i64::MAX));
}

/// Adds one to a gauge for as long as it lives.
pub(crate) struct Counted(&'static IntGauge);

impl Counted {
    pub(crate) fn new(gauge: &'static IntGauge) -> Self {
        gauge.inc();
        Self(gauge)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}
