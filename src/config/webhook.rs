//! The settings of webhooks.

use std::path::PathBuf;
use std::str::FromStr;

use serde::Deserialize;
use url::Url;

use super::headers::Headers;
use super::patterns::Patterns;
use super::values::{Secret, Span, from_text};

/// What an event reports. The first four are distribution's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum EventKind {
    Push,
    Mount,
    Delete,
    Pull,
    /// A mirrored tag names another digest.
    Move,
    /// A mirrored tag's new digest has begun to wait for its `min_age`.
    Wait,
}

impl EventKind {
    pub(crate) fn name(self) -> &'static str {
        ["push", "mount", "delete", "pull", "move", "wait"][self as usize]
    }
}

/// Its path and query are often a secret, so only its host is ever shown.
#[derive(Clone)]
pub(crate) struct WebhookUrl(pub(crate) Url);

from_text!(WebhookUrl);

impl FromStr for WebhookUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        url.map(Self).ok_or_else(|| "expected a URL that begins with http:// or https://".into())
    }
}

impl std::fmt::Debug for WebhookUrl {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0[url::Position::BeforeHost..url::Position::AfterPort])
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Webhook {
    /// What logs and metrics call it. The default is the URL's host.
    pub(crate) name: Option<String>,
    pub(crate) url: Option<WebhookUrl>,
    pub(crate) headers: Headers,
    pub(crate) actions: Vec<EventKind>,
    pub(crate) repositories: Patterns,
    pub(crate) tags: Patterns,
    pub(crate) ignore_media_types: Vec<String>,
    pub(crate) secret: Option<Secret>,
    pub(crate) secret_file: Option<PathBuf>,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) timeout: Span,
}

impl Default for Webhook {
    fn default() -> Self {
        Self {
            name: None,
            url: None,
            headers: Headers::default(),
            actions: vec![EventKind::Push, EventKind::Mount, EventKind::Delete],
            repositories: Patterns::default(),
            tags: Patterns::default(),
            ignore_media_types: Vec::new(),
            secret: None,
            secret_file: None,
            ca_file: None,
            timeout: Span::seconds(10),
        }
    }
}
