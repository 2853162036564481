//! The commands that report on use: `status`, `top` and `pulls`.

use serde_json::{Value, json};

use super::client::{Client, Server};
use super::commands::items;
use super::output::{cell, print, table};

const REPLICA_NOTE: &str = "These figures are one replica's, except for pushed content.\n";

fn replica_note(answer: &Value) -> String {
    (if answer["is_replica"] == true { REPLICA_NOTE } else { "" }).into()
}

/// Joins the parts that are not empty, with a blank line between them.
fn paragraphs(parts: &[String]) -> String {
    parts.iter().filter(|part| !part.is_empty()).map(String::as_str).collect::<Vec<_>>().join("\n")
}

fn headed(heading: &str, table: String) -> String {
    if table.is_empty() { table } else { format!("{heading}\n{table}") }
}

fn summary(status: &Value) -> String {
    let figure = |group: &str, key: &str| cell(key, &status[group][key]);
    let mut lines = vec![
        format!("layby {} at {}", cell("", &status["version"]), cell("", &status["registry"])),
        format!("Saved     {}", figure("traffic", "saved_bytes")),
        format!(
            "Traffic   {} served, {} fetched",
            figure("traffic", "served_bytes"),
            figure("traffic", "fetched_bytes")
        ),
        format!("Requests  {} hits, {} misses", figure("traffic", "hits"), figure("traffic", "misses")),
        format!(
            "Cache     {} of {}, {} entries, {} pinned",
            figure("cache", "bytes"),
            figure("cache", "limit_bytes"),
            figure("cache", "entries"),
            figure("sizing", "pinned_bytes")
        ),
        format!(
            "Stored    {} pushed, {} free on disk",
            figure("sizing", "pushed_bytes"),
            figure("sizing", "disk_free_bytes")
        ),
    ];
    if let Some(seconds) = status["sizing"]["eviction_age_seconds"].as_u64() {
        lines.push(format!(
            "Evicted   after {} unused",
            humantime::format_duration(std::time::Duration::from_secs(seconds))
        ));
    }
    lines.join("\n") + "\n" + &replica_note(status)
}

pub(super) fn status(client: &Client) -> anyhow::Result<()> {
    let mut status = client.get("status", &[])?;
    // An older server has no such call.
    status["sizing"] = client.get("sizing", &[]).unwrap_or_default();
    let periods =
        [("hour", "hour"), ("day", "day"), ("month", "30 days")].into_iter().filter_map(|(key, label)| {
            let mut row = status["periods"].get(key)?.clone();
            row["last"] = label.into();
            Some(row)
        });
    let errors =
        items(&status["upstreams"]).filter(|upstream| upstream["last_error"].is_object()).map(|upstream| {
            let mut row = upstream["last_error"].clone();
            row["upstream"] = upstream["name"].clone();
            row
        });
    let [held, blocks] = super::holds::tables(&status);
    let parts = [
        summary(&status),
        table(
            &periods.collect(),
            &[
                "last",
                "saved_bytes",
                "served_bytes",
                "fetched_bytes",
                "refetched_bytes",
                "pulls",
                "hub_pulls_spared",
            ],
        ),
        headed(
            "Estimated share of bytes served from the cache:",
            table(&status["sizing"]["estimates"], &["scale", "cache_bytes", "hit_ratio"]),
        ),
        table(&status["upstreams"], &["name", "url", "state", "quota_remaining"]),
        headed("Last errors:", table(&errors.collect(), &["upstream", "time", "cause", "reason"])),
        headed("Held back:", held),
        blocks,
        headed("Scheduled warms that failed:", table(&status["failed_warms"], &["image", "time", "error"])),
        headed(
            "Asked for, and not mirrored:",
            table(&status["bypassed"], &["registry", "requests", "last_use"]),
        ),
        table(&status["downloads"], &["repository", "digest", "received", "size", "clients"]),
    ];
    print(client.json, &status, &paragraphs(&parts))
}

#[derive(clap::Args)]
pub(super) struct Top {
    /// What to rank by
    #[arg(long, value_parser = ["served", "fetched", "misses", "pulls"], default_value = "served")]
    by: String,
    /// How many images and clients to list
    #[arg(long, short = 'n', value_name = "N", default_value_t = 20)]
    limit: usize,
    #[command(flatten)]
    server: Server,
}

impl Top {
    pub(super) fn run(&self) -> anyhow::Result<()> {
        let client = self.server.connect()?;
        let top = client.get("top", &[("by", &self.by), ("n", &self.limit.to_string())])?;
        let ranked =
            |list: &str, name| table(&top[list], &[name, "served_bytes", "fetched_bytes", "misses", "pulls"]);
        let clients = if top["clients"].is_null() {
            "Only admins see clients.\n".into()
        } else {
            ranked("clients", "client")
        };
        let since = format!("Since {}\n{}", cell("time", &top["since"]), replica_note(&top));
        print(client.json, &top, &paragraphs(&[since, ranked("images", "image"), clients]))
    }
}

#[derive(clap::Args)]
pub(super) struct Pulls {
    /// Only images whose name contains this
    search: Option<String>,
    /// How many pulls to list
    #[arg(long, short = 'n', value_name = "N", default_value_t = 20)]
    limit: usize,
    #[command(flatten)]
    server: Server,
}

impl Pulls {
    pub(super) fn run(&self) -> anyhow::Result<()> {
        let (client, search) = (self.server.connect()?, self.search.as_deref().unwrap_or_default());
        let pulls = client.get("pulls", &[("search", search), ("n", &self.limit.to_string())])?;
        let rows = items(&pulls["pulls"]).cloned().map(|mut row| {
            let count =
                |reason: &&str| items(&row["missed"]).filter(|miss| miss["reason"] == **reason).count();
            let reasons =
                ["new", "moved", "evicted", "too_large", "shared"].iter().filter(|reason| count(reason) > 0);
            let reasons: Vec<_> =
                reasons.map(|reason| format!("{} {}", count(reason), reason.replace('_', " "))).collect();
            row["why"] = json!(reasons);
            if row["running"] == true || row["failure"].is_string() {
                row["state"] = row["failure"].as_str().unwrap_or("running").into();
            }
            row
        });
        let columns =
            ["time", "image", "client", "seconds", "served_bytes", "fetched_bytes", "misses", "why", "state"];
        print(client.json, &pulls, &paragraphs(&[replica_note(&pulls), table(&rows.collect(), &columns)]))
    }
}
