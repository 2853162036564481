//! distribution's `notifications` section.

use anyhow::anyhow;

use super::keys::Keys;
use super::listeners::headers;
use crate::config::{Config, EventKind, Webhook};

pub(super) fn notifications(keys: &mut Keys, config: &mut Config) -> anyhow::Result<()> {
    keys.allow("notifications.events.includereferences", &["false"]);
    for index in keys.names("notifications.endpoints") {
        let section = format!("notifications.endpoints.{index}");
        let key = |name: &str| format!("{section}.{name}");
        if keys.flag(&key("disabled"))? == Some(true) {
            keys.skip(&[&section]);
            continue;
        }
        let (ignored, mut webhook) = (keys.list(&key("ignore.actions")), Webhook::default());
        webhook.name = keys.text(&key("name"));
        webhook.url = Some(keys.parsed(&key("url"))?.ok_or_else(|| anyhow!("{section}.url is not set"))?);
        webhook.timeout = keys.parsed(&key("timeout"))?.unwrap_or(webhook.timeout);
        webhook.actions.push(EventKind::Pull);
        webhook.actions.retain(|kind| !ignored.iter().any(|name| name == kind.name()));
        webhook.ignore_media_types =
            [keys.list(&key("ignoredmediatypes")), keys.list(&key("ignore.mediatypes"))].concat();
        // layby names the envelope's type itself.
        keys.skip(&[&key("headers.content-type")]);
        headers(keys, &key("headers"), &mut webhook.headers)?;
        config.webhook.push(webhook);
    }
    Ok(())
}
