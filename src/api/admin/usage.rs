//! Who has pulled what, as far as the caller may know.

use std::cmp::Reverse;

use serde_json::{Value, json};

use super::controls::{Controls, bad_query};
use crate::access::Caller;
use crate::api::request::Request;
use crate::insight::{Origin, Tally};
use crate::oci::Result;

const USUAL_ROWS: usize = 20;

fn with_name(key: &str, name: Value, tally: Tally) -> Value {
    let mut row = json!(tally);
    row[key] = name;
    row
}

pub(super) fn image_name(repository: &str, reference: Option<&str>) -> String {
    match reference {
        Some(digest) if digest.contains(':') => format!("{repository}@{digest}"),
        Some(tag) => format!("{repository}:{tag}"),
        None => repository.into(),
    }
}

impl Controls {
    /// The repository's name, if the caller may read that side of it.
    fn visible_name(&self, origin: &Origin, caller: &Caller<'_>) -> Option<String> {
        let router = self.registry.router();
        match origin {
            Origin::Pushed(name) => (caller.is_operator()
                || caller.may_read(&mut router.resolve_pushed(name)))
            .then(|| name.to_string()),
            Origin::Mirrored(key) if caller.is_operator() && !key.is_private() => {
                Some(router.path_of(key).unwrap_or_else(|| key.as_str().into()))
            }
            Origin::Mirrored(key) => {
                let mut repo = router.resolve_cached(key)?;
                router.path_of(key).filter(|_| caller.may_read(&mut repo) && repo.remote().is_some())
            }
        }
    }

    pub(super) async fn top(&self, request: &Request<'_>, caller: &Caller<'_>) -> Result<Value> {
        let measure: fn(&Tally) -> u64 = match request.query("by").as_deref() {
            None | Some("served") => |tally| tally.served_bytes,
            Some("fetched") => |tally| tally.fetched_bytes,
            Some("misses") => |tally| tally.misses,
            Some("pulls") => |tally| tally.pulls,
            Some(_) => return Err(bad_query("`by` is served, fetched, misses or pulls")),
        };
        let (limit, mut top) = (request.count()?.unwrap_or(USUAL_ROWS), self.insight.top().await?);
        top.images.sort_unstable_by_key(|image| Reverse((measure(&image.tally), image.tally.served_bytes)));
        top.clients.sort_unstable_by_key(|(_, tally)| Reverse((measure(tally), tally.served_bytes)));
        let mut images = Vec::new();
        for image in &top.images {
            if images.len() < limit
                && let Some(name) = self.visible_name(&image.origin, caller)
            {
                let mut row =
                    with_name("image", image_name(&name, image.reference.as_deref()).into(), image.tally);
                row["repository"] = name.into();
                images.push(row);
            }
            tokio::task::coop::consume_budget().await;
        }
        let clients =
            top.clients.iter().take(limit).map(|(client, tally)| with_name("client", json!(client), *tally));
        Ok(json!({
            "since": top.since,
            "is_replica": self.registry.store().is_shared(),
            "images": images,
            "clients": caller.sees_everything().then(|| clients.collect::<Vec<_>>()),
        }))
    }

    pub(super) async fn pulls(&self, request: &Request<'_>, caller: &Caller<'_>) -> Result<Value> {
        let (limit, mut rows) = (request.count()?.unwrap_or(USUAL_ROWS), Vec::new());
        let search = request.query("search").unwrap_or_default();
        for pull in self.insight.recent_pulls() {
            if rows.len() == limit {
                break;
            }
            tokio::task::coop::consume_budget().await;
            let (Some(name), mut row) = (self.visible_name(&pull.origin, caller), pull.fields) else {
                continue;
            };
            let image = image_name(&name, row["reference"].as_str());
            if image.contains(&*search) {
                (row["image"], row["repository"]) = (image.into(), name.into());
                if caller.sees_everything() {
                    row["client"] = json!(pull.client);
                }
                rows.push(row);
            }
        }
        Ok(json!({ "is_replica": self.registry.store().is_shared(), "pulls": rows }))
    }
}
