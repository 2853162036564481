//! `layby check`, which needs no running server.

use serde_json::{Value, json};

use super::output::report;
use super::settings::Settings;
use crate::server::preflight;
use crate::support::block_on;
use crate::upstream::Cause;

/// A row for one thing that has been tried, whose outcome may have a remark.
fn row(name: &str, outcome: anyhow::Result<Option<String>>) -> Value {
    match outcome {
        Ok(None) => json!({ "name": name, "result": "ok" }),
        Ok(Some(warning)) => json!({ "name": name, "result": "ok", "warning": warning }),
        Err(error) => json!({ "name": name, "result": "failed", "error": format!("{error:#}") }),
    }
}

pub(super) fn run(settings: &Settings, as_json: bool) -> anyhow::Result<()> {
    let config = &settings.load()?;
    let routes = crate::server::check(config)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let warnings = Some(settings.warnings(config).join("; ")).filter(|all| !all.is_empty());
    let mut rows = vec![row("settings", Ok(warnings))];
    for table in &config.upstream.patterns {
        rows.push(json!({ "name": table.name, "result": "clients choose its hosts, so not tried" }));
    }
    for upstream in &routes.upstreams {
        if upstream.config.offline {
            rows.push(json!({ "name": upstream.name(), "result": "offline, so not tried" }));
            continue;
        }
        for (url, result) in block_on(&runtime, upstream.check()) {
            let mut row = json!({ "name": upstream.name(), "url": url.as_str(), "result": "ok" });
            if let Err(failure) = result {
                let step = match failure.cause {
                    Cause::Dns => "DNS",
                    Cause::Connect | Cause::Timeout | Cause::Cut => "connection",
                    Cause::Tls => "TLS",
                    Cause::Unauthorized | Cause::Denied => "login",
                    _ => "registry API",
                };
                (row["result"], row["error"]) = (format!("{step} failed").into(), failure.reason.into());
            }
            rows.push(row);
        }
    }
    let directory = preflight::data_dir(config);
    let is_running = matches!(directory, Ok(true));
    let in_use = || "a layby is running on it, so another can only start with --upgrade".into();
    rows.push(row("data directory", directory.map(|is_in_use| is_in_use.then(in_use))));
    rows.push(row("listeners", preflight::listeners(config, is_running).map(|()| None)));
    if let Some(storage) = &config.storage {
        rows.push(row("bucket", block_on(&runtime, crate::s3::try_out(storage)).map(|()| None)));
    }
    report(as_json, rows, &["name", "url", "result", "warning"])
}
