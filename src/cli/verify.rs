//! `layby verify`, through a running layby or, to repair, on a data directory that none is using.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::client::{Client, Server};
use super::commands::{lines, with_progress};
use super::logging;
use super::output::{cell, print};
use crate::config::{Config, LogLevel, Size, Upstreams};
use crate::fs::DataDir;
use crate::maintenance::AdminScope;

#[derive(clap::Args)]
pub(super) struct Verify {
    /// First rebuild a damaged index and damaged records; works with layby stopped too
    #[arg(long)]
    repair: bool,
    /// With --repair, the directory of a stopped layby [default: that of `layby serve`]
    #[arg(long, env = "LAYBY_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// With --repair, the TOML file that names that directory
    #[arg(long, env = "LAYBY_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    server: Server,
}

impl Verify {
    pub(super) fn run(&self) -> anyhow::Result<()> {
        let client = self.server.connect()?;
        let checked = |status: &Value| {
            ["checked_bytes", "total_bytes"].map(|key| status["verify"][key].as_u64().unwrap_or(0)).into()
        };
        let answer = match self.stopped(&client)? {
            Some(config) => repair_in_place(&config)?,
            None => with_progress(
                &client,
                "verify",
                &if self.repair { json!({ "repair": true }) } else { json!({}) },
                "verifying",
                checked,
            )?,
        };
        let lists = [
            ("refetched", "Fetched again:"),
            ("rewritten", "Record written again:"),
            ("dropped", "Dropped, and upstream did not give it again:"),
            ("lost", "Record lost; push it again:"),
            ("damaged_images", "Damaged; push it again:"),
            ("damaged_records", "Not checked:"),
        ];
        let total = format!("Checked {} in {} files\n", cell("bytes", &answer["bytes"]), answer["files"]);
        print(client.json, &answer, &(lines(&answer, &lists) + &total))?;
        anyhow::ensure!(lines(&answer, &lists[2..]).is_empty(), "some content is damaged");
        Ok(())
    }

    /// The settings for repairing a stopped data directory in this process, which evict and fetch nothing.
    /// `None` if the work is left to a running layby.
    fn stopped(&self, client: &Client) -> anyhow::Result<Option<Config>> {
        let is_named = self.data_dir.is_some() || self.config.is_some();
        let is_running = || self.server.is_given() || client.send("GET", "/healthz", "", "").is_ok();
        if !self.repair || (!is_named && is_running()) {
            return Ok(None);
        }
        let given = self.config.as_deref().map_or_else(|| Ok(Config::default()), Config::load)?;
        let dir = self.data_dir.clone().map_or_else(|| given.data_dir(), Ok)?;
        if DataDir::holder(&dir)?.is_some() {
            eprintln!("{} is in use, so the layby at {} does the repair", dir.display(), client.base);
            return Ok(None);
        }
        DataDir::check_own(&dir)?;
        eprintln!("Repairing {}", dir.display());
        Ok(Some(Config {
            data_dir: Some(dir),
            cache_size: Size(u64::MAX),
            upstream: Upstreams(Vec::new()),
            storage: given.storage,
            ..Config::default()
        }))
    }
}

fn repair_in_place(config: &Config) -> anyhow::Result<Value> {
    let _logging = logging::start(config.log_format, LogLevel::Warn);
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let app = crate::server::App::open_stopped(config).await?;
        let verdict = app.maintenance.verifier.verify_on_request(true, AdminScope::All).await;
        app.close().await;
        Ok(json!(verdict?))
    })
}
