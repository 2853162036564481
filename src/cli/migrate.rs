//! `layby migrate`, which needs the directory's layby stopped.

use serde_json::json;

use super::commands::lines;
use super::output::print;
use crate::config::{Config, Size};
use crate::fs::DataDir;
use crate::support::block_on;

pub(super) fn run(config: Config, as_json: bool) -> anyhow::Result<()> {
    let dir = config.data_dir()?;
    let storage = config
        .storage
        .clone()
        .ok_or_else(|| anyhow::anyhow!("pass the bucket, as --storage s3://BUCKET/PREFIX"))?;
    DataDir::check_own(&dir)?;
    let config = Config { cache_size: Size(u64::MAX), ..config };
    let done = block_on(&tokio::runtime::Builder::new_multi_thread().enable_all().build()?, async {
        let app = crate::server::App::open_stopped(&config).await?;
        let done = app.migrate().await;
        app.close().await;
        done.and_then(|done| {
            app.data.set_migrated(Some(&storage.to_string())).map(|()| json!(done)).map_err(Into::into)
        })
    })?;
    let summary = format!(
        "Copied {} records of pushed content and {} cached files to {storage}, which had {} records already.\n\
         Serve with --storage now. {} may then be deleted.\n",
        done["records"],
        done["cached"],
        done["skipped"],
        dir.join("pushed").display(),
    );
    print(as_json, &done, &(lines(&done, &[("conflicts", "The bucket keeps its own:")]) + &summary))
}
