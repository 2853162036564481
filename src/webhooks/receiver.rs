//! One webhook: its filters, its queue, and sending from that in order.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{bail, ensure};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};
use prometheus::{IntCounter, IntGauge};
use ring::hmac;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};
use url::Url;

use super::event::Event;
use crate::config::{Webhook, text};
use crate::metrics::METRICS;
use crate::upstream::Poster;

/// distribution 2 says v1 and distribution 3 says v2 of the same envelope. GitLab takes only the first.
const MEDIA_TYPE: &str = "application/vnd.docker.distribution.events.v1+json";
const QUEUE_LIMIT: usize = 10_000;
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// How often an event is sent that the receiver calls bad. Trying for ever would hold up all the others.
const TRIES_OF_A_REJECT: u32 = 3;

pub(super) struct Receiver {
    pub(super) name: String,
    pub(super) config: Webhook,
    poster: Poster,
    key: Option<hmac::Key>,
    /// An event stays at the front while it is being sent.
    queue: watch::Sender<VecDeque<Bytes>>,
    queued: IntGauge,
    sent: IntCounter,
    dropped: IntCounter,
    failures: IntCounter,
}

impl Receiver {
    pub(super) fn new(name: String, url: &Url, config: &Webhook) -> anyhow::Result<Self> {
        let secret = match (&config.secret, &config.secret_file) {
            (Some(_), Some(_)) => bail!("it may have only one of `secret` and `secret_file`"),
            (_, Some(path)) => Some(text::read(path)?.trim().to_owned()),
            (secret, None) => secret.as_ref().map(|secret| secret.expose().to_owned()),
        };
        ensure!(secret.as_deref() != Some(""), "its secret is empty");
        ensure!(!config.timeout.0.is_zero(), "its `timeout` must be longer than zero");
        Ok(Self {
            config: config.clone(),
            poster: Poster::new(&name, url, config)?,
            key: secret.map(|secret| hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes())),
            queue: watch::Sender::default(),
            queued: METRICS.webhook_queue.with_label_values(&[&name]),
            sent: METRICS.webhook_events.with_label_values(&[&name, "sent"]),
            dropped: METRICS.webhook_events.with_label_values(&[&name, "dropped"]),
            failures: METRICS.webhook_failures.with_label_values(&[&name]),
            name,
        })
    }

    pub(super) fn takes(&self, event: &Event) -> bool {
        let Webhook { actions, repositories, tags, ignore_media_types, .. } = &self.config;
        actions.contains(&event.kind)
            && (repositories.is_empty()
                || event.aliases.iter().chain([&event.repository]).any(|name| repositories.matches(name)))
            && (tags.is_empty() || event.tag.as_ref().is_some_and(|tag| tags.matches(tag)))
            && event.media_type.as_ref().is_none_or(|media_type| !ignore_media_types.contains(media_type))
    }

    pub(super) fn enqueue(&self, envelope: Bytes) {
        let is_queued = self.queue.send_if_modified(|queue| {
            let has_room = queue.len() < QUEUE_LIMIT;
            queue.extend(has_room.then_some(envelope));
            self.queued.set(queue.len() as i64);
            has_room
        });
        self.dropped.inc_by((!is_queued).into());
    }

    pub(super) async fn deliver(&self) {
        let mut changes = self.queue.subscribe();
        while let Some(envelope) =
            changes.wait_for(|queue| !queue.is_empty()).await.ok().and_then(|queue| queue.front().cloned())
        {
            if self.send(&envelope).await { &self.sent } else { &self.dropped }.inc();
            self.queue.send_modify(|queue| {
                queue.pop_front();
                self.queued.set(queue.len() as i64);
            });
        }
    }

    /// Tries until the receiver takes the event, or has kept rejecting it.
    async fn send(&self, envelope: &[u8]) -> bool {
        let mut headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE))]);
        let signature =
            self.key.as_ref().map(|key| format!("sha256={}", hex::encode(hmac::sign(key, envelope))));
        if let Some(Ok(signature)) = signature.map(HeaderValue::try_from) {
            headers.insert("x-layby-signature", signature);
        }
        let (mut pause, mut rejections) = (SHORTEST_PAUSE, 0);
        loop {
            let failure = match self.poster.post(headers.clone(), envelope).await {
                Ok(status) if status.as_u16() < 400 => return true,
                Ok(status) => {
                    rejections += u32::from(matches!(status.as_u16(), 400 | 413 | 415 | 422));
                    format!("it answered {status}")
                }
                Err(failure) => failure.reason,
            };
            self.failures.inc();
            tracing::warn!(webhook = self.name, "cannot send an event: {failure}");
            if rejections == TRIES_OF_A_REJECT {
                return false;
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    pub(super) async fn close(&self, deadline: Instant) {
        if timeout_at(deadline, self.queue.subscribe().wait_for(VecDeque::is_empty)).await.is_err() {
            tracing::warn!(
                webhook = self.name,
                "{} events were not sent, and are dropped",
                self.queued.get()
            );
        }
    }
}
