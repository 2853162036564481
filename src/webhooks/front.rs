//! All the webhooks.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;

use super::event::Event;
use super::receiver::Receiver;
use crate::config::{Config, EventKind};

/// How long a shutdown waits for the queues to empty.
const LAST_CALL: Duration = Duration::from_secs(2);

pub(crate) struct Webhooks {
    receivers: Vec<Receiver>,
    /// This machine's name and the registry's port.
    source: String,
}

impl Webhooks {
    pub(crate) fn new(config: &Config) -> anyhow::Result<Arc<Self>> {
        let mut receivers = Vec::<Receiver>::new();
        for (webhook, number) in config.webhook.iter().zip(1..) {
            let url =
                webhook.url.as_ref().with_context(|| format!("[[webhook]] number {number} needs a `url`"))?;
            let is_taken = |name: &str| receivers.iter().any(|other| other.name == name);
            let host = Some(format!("{url:?}")).filter(|host| !is_taken(host));
            let name = webhook.name.clone().or(host).unwrap_or_else(|| format!("{url:?}#{number}"));
            ensure!(!is_taken(&name), "two webhooks are named {name}");
            receivers.push(
                Receiver::new(name.clone(), &url.0, webhook).with_context(|| format!("webhook {name}"))?,
            );
        }
        let source =
            format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), config.listen.0.port());
        Ok(Arc::new(Self { receivers, source }))
    }

    /// Whether such an event is worth making.
    pub(crate) fn wants(&self, kind: EventKind) -> bool {
        self.receivers.iter().any(|receiver| receiver.config.actions.contains(&kind))
    }

    /// Queues an event, and never waits.
    pub(crate) fn send(&self, event: &Event) {
        let mut envelope = None;
        for receiver in self.receivers.iter().filter(|receiver| receiver.takes(event)) {
            receiver
                .enqueue(envelope.get_or_insert_with(|| Bytes::from(event.envelope(&self.source))).clone());
        }
    }

    /// Starts the tasks that empty the queues.
    pub(crate) fn start(self: &Arc<Self>) {
        for at in 0..self.receivers.len() {
            let all = Arc::clone(self);
            crate::support::spawn_task(async move { all.receivers[at].deliver().await });
        }
    }

    pub(crate) async fn close(&self) {
        let deadline = tokio::time::Instant::now() + LAST_CALL;
        for receiver in &self.receivers {
            receiver.close(deadline).await;
        }
    }
}
