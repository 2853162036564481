//! `layby verify`, through a running layby or on a data directory that none is using.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use super::client::{Client, Server, admin_of};
use super::commands::{lines, with_progress};
use super::logging;
use super::output::{cell, note, print};
use crate::config::{Config, LogLevel, Size, Upstreams};
use crate::fs::DataDir;
use crate::maintenance::AdminScope;
use crate::support::block_on;

#[derive(clap::Args)]
pub(super) struct Verify {
    /// First rebuild a damaged index and damaged records
    #[arg(long)]
    repair: bool,
    /// The directory to work on, whether its layby is running or stopped [env: LAYBY_DATA_DIR]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The TOML file that names that directory [env: LAYBY_CONFIG]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    server: Server,
}

/// Who does the work.
enum Worker {
    Running(Client),
    /// This process, with settings that evict and fetch nothing.
    Here(Box<Config>),
}

impl Verify {
    pub(super) fn run(&self) -> anyhow::Result<()> {
        let client = self.server.connect()?;
        let checked = |status: &Value| {
            ["checked_bytes", "total_bytes"].map(|key| status["verify"][key].as_u64().unwrap_or(0)).into()
        };
        let as_json = client.json;
        let answer = match self.worker(client)? {
            Worker::Here(config) => verify_in_place(&config, self.repair)?,
            Worker::Running(client) => with_progress(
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
        print(as_json, &answer, &(lines(&answer, &lists) + &total))?;
        ensure!(lines(&answer, &lists[2..]).is_empty(), "some content is damaged");
        Ok(())
    }

    /// A flag names the directory. Without one, it is the running layby's, and the variables count only if none answers or
    /// for a repair.
    fn worker(&self, client: Client) -> anyhow::Result<Worker> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let file = self.config.clone().or_else(|| variable("LAYBY_CONFIG"));
        let dir = self.data_dir.clone().or_else(|| variable("LAYBY_DATA_DIR"));
        if self.data_dir.is_none() && self.config.is_none() {
            let has_variables = file.is_some() || dir.is_some();
            let answers = || client.send("GET", "/healthz", "", "").is_ok();
            if self.server.is_given()
                || !(has_variables || self.repair)
                || (!(has_variables && self.repair) && answers())
            {
                return Ok(Worker::Running(client));
            }
        }
        let given = file.as_deref().map_or_else(|| Ok(Config::default()), Config::load)?;
        let dir = dir.map_or_else(|| given.data_dir(), Ok)?;
        if let Some(holder) = DataDir::holder(&dir)? {
            let client =
                if self.server.is_given() { client } else { self.server.connect_to(&admin_of(&given))? };
            let status = client.get("status", &[]).with_context(|| format!("{} is in use", dir.display()))?;
            // An older layby does not tell its process.
            let is_holder = status["process"].is_null() || status["process"] == holder.as_raw_nonzero().get();
            ensure!(
                is_holder,
                "{} is in use, and not by the layby at {} (see --admin)",
                dir.display(),
                client.base
            );
            note(&format!("{} is in use, so the layby at {} does the work", dir.display(), client.base));
            return Ok(Worker::Running(client));
        }
        DataDir::check_own(&dir)?;
        note(&format!(
            "no layby is running on {}, so this command works on it, and asks no server",
            dir.display()
        ));
        Ok(Worker::Here(Box::new(Config {
            data_dir: Some(dir),
            cache_size: Size(u64::MAX),
            upstream: Upstreams::none(),
            storage: given.storage,
            ..Config::default()
        })))
    }
}

fn verify_in_place(config: &Config, repairs: bool) -> anyhow::Result<Value> {
    let _logging = logging::start(config.log_format, LogLevel::Warn);
    block_on(&tokio::runtime::Builder::new_current_thread().enable_all().build()?, async {
        let app = crate::server::App::open_stopped(config).await?;
        let verdict = app.maintenance.verifier.verify_on_request(repairs, AdminScope::All).await;
        app.close().await;
        Ok(json!(verdict?))
    })
}
