//! The table of repositories, sorted and in pages.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use serde::Serialize;
use serde_json::{Value, json};

use super::controls::{Controls, bad_query};
use crate::access::Caller;
use crate::api::request::Request;
use crate::insight::Origin;
use crate::oci::{Name, Page, Result};

const NAME_LIMIT: usize = 100_000;
const USUAL_ROWS: usize = 50;
const MOST_ROWS: usize = 1000;
/// For how long one call begins to measure pushed repositories. The next goes on with those that are left.
const MEASURE_TIME: Duration = Duration::from_secs(1);
const MEASURED_AT_ONCE: usize = 8;

#[derive(Serialize)]
struct Row {
    repository: String,
    /// `None` until its pushed content has been measured.
    size: Option<u64>,
    pulls: u64,
    /// Seconds since 1970.
    last_use: Option<u64>,
    #[serde(skip)]
    pushed: Option<Name>,
    source: &'static str,
}

impl Controls {
    async fn rows(&self, search: &str, caller: &Caller<'_>) -> Result<Vec<Row>> {
        let all = Page { after: String::new(), limit: NAME_LIMIT };
        let (mut rows, mut keys, pulls) = (Vec::new(), Vec::new(), self.insight.pulls_by_repository());
        for repository in self.registry.catalog(&all, search, |repo| caller.may_read(repo)).await? {
            let mut repo = self.registry.router().resolve(&repository, None)?;
            caller.may_read(&mut repo);
            let (key, pushed) = (
                repo.remote().map(|remote| remote.key.clone()),
                repo.is_pushed().then(|| repo.name().clone()),
            );
            let origins = [key.clone().map(Origin::Mirrored), pushed.clone().map(Origin::Pushed)];
            let uses = origins
                .map(|origin| origin.and_then(|origin| pulls.get(&origin).copied()).unwrap_or_default());
            let last_use = Some(uses[0].last.max(uses[1].last)).filter(|time| *time > 0);
            let source = if pushed.is_some() { "pushed" } else { "cached" };
            rows.push(Row {
                repository,
                size: None,
                pulls: uses[0].count + uses[1].count,
                last_use,
                pushed,
                source,
            });
            keys.push(key);
            tokio::task::coop::consume_budget().await;
        }
        for (row, holding) in rows.iter_mut().zip(self.insight.sizes.cached(keys).await?) {
            (row.size, row.last_use) = (Some(holding.bytes), row.last_use.max(holding.last_use));
        }
        Ok(rows)
    }

    async fn add_pushed_sizes(&self, rows: &mut [Row]) {
        let sizes = &self.insight.sizes;
        let unknown: Vec<_> = rows
            .iter()
            .filter_map(|row| row.pushed.clone())
            .filter(|name| sizes.known(name).is_none())
            .collect();
        // A repository that cannot be read is shown with no size.
        let measure = |name| async move { _ = sizes.measure(&name).await };
        let until = tokio::time::Instant::now() + MEASURE_TIME;
        let in_time = unknown.into_iter().take_while(move |_| tokio::time::Instant::now() < until);
        stream::iter(in_time).for_each_concurrent(MEASURED_AT_ONCE, measure).await;
        for row in rows {
            if let Some(name) = &row.pushed {
                row.size =
                    sizes.known(name).zip(row.size).map(|(pushed, cached)| pushed.saturating_add(cached));
            }
        }
    }

    pub(super) async fn overview(&self, request: &Request<'_>, caller: &Caller<'_>) -> Result<Value> {
        let sort = request.query("sort").unwrap_or("repository".into());
        let (is_descending, column) = sort.strip_prefix('-').map_or((false, &*sort), |column| (true, column));
        let key: fn(&Row) -> Option<u64> = match column {
            "repository" => |_| None,
            "size" => |row| row.size,
            "pulls" => |row| Some(row.pulls),
            "last_use" => |row| row.last_use,
            _ => {
                return Err(bad_query(
                    "`sort` is repository, size, pulls or last_use, with - in front to reverse it",
                ));
            }
        };
        let offset = request
            .query("offset")
            .map_or(Ok(0), |offset| offset.parse())
            .map_err(|_| bad_query("`offset` is a count"))?;
        let limit = request.count()?.unwrap_or(USUAL_ROWS).min(MOST_ROWS);
        let mut rows = self.rows(&request.query("search").unwrap_or_default(), caller).await?;
        if column == "size" {
            self.add_pushed_sizes(&mut rows).await;
        }
        rows.sort_by_key(key);
        if is_descending {
            rows.reverse();
        }
        let (total, mut page): (_, Vec<_>) =
            (rows.len(), rows.into_iter().skip(offset).take(limit).collect());
        if column != "size" {
            self.add_pushed_sizes(&mut page).await;
        }
        Ok(json!({ "total": total, "repositories": page }))
    }
}
