//! `layby import`: checks an archive's images, and then pushes or caches them.

pub(super) mod plan;
mod send;

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use self::plan::{Image, Planner};
use self::send::Sender;
use super::archive::{Archive, Kind};
use super::client::{Client, Server};
use super::commands::items;
use super::output::{bar, note, outcome, report};
use crate::config::Size;
use crate::oci::Name;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Keeping {
    /// Kept for good, and served in place of upstream's
    Pushed,
    /// Evicted like any cached content, with tags that follow upstream
    Cache,
}

#[derive(clap::Args)]
pub(super) struct Import {
    /// A folder, or a tar that may be compressed with gzip or zstd; - for standard input
    path: PathBuf,
    /// The repository for images that the archive names only by a tag, or not at all
    #[arg(long)]
    repository: Option<Name>,
    /// How the images are kept [default: cache for the data directory of a proxy, and otherwise pushed]
    #[arg(long = "as", value_name = "KIND")]
    keeping: Option<Keeping>,
    /// With --as cache, the upstream of images whose names have no registry [default: the first]
    #[arg(long, value_name = "UPSTREAM")]
    mirror_of: Option<String>,
    #[command(flatten)]
    server: Server,
}

impl Import {
    pub(super) fn run(&self) -> anyhow::Result<()> {
        let client = self.server.connect()?;
        let shown = if self.path == Path::new("-") {
            "standard input".into()
        } else {
            self.path.display().to_string()
        };
        let (archive, listed) =
            Archive::open(&self.path).with_context(|| format!("cannot import {shown}"))?;
        ensure!(!listed.is_empty(), "{shown} holds no image");
        // A user who may only push cannot read the status, and loses only some advice.
        let status = client.get("status", &[]).ok();
        let keeping = self.choose(archive.kind, status.as_ref());
        ensure!(self.mirror_of.is_none() || keeping == Keeping::Cache, "--mirror-of needs --as cache");

        let mut planner = Planner::new(&archive, keeping == Keeping::Cache, bar(&"checking"));
        let (images, used_repository) = planner.images(listed, self.repository.as_ref());
        if self.repository.is_some() && !used_repository {
            note("--repository has no effect, since the archive names the repository of every image");
        }
        let (checked, limit) =
            (planner.finish(), status.and_then(|status| status["cache"]["limit_bytes"].as_u64()));
        if let Some(limit) = limit.filter(|limit| keeping == Keeping::Cache && checked > *limit) {
            note(&format!(
                "the images have {}, so a cache of {} will evict the first of them",
                Size(checked),
                Size(limit)
            ));
        }
        self.send(&client, &archive, keeping, images)
    }

    fn choose(&self, kind: Kind, status: Option<&Value>) -> Keeping {
        let mirrors = status.is_none_or(|status| items(&status["upstreams"]).next().is_some());
        match (self.keeping, kind) {
            (Some(keeping), _) => return keeping,
            (None, Kind::ProxyCache) if mirrors => {
                note(
                    "this registry was a proxy, so its images are cached and their tags go on following upstream (see --as)",
                );
                return Keeping::Cache;
            }
            (None, Kind::Distribution) if mirrors => {
                note(
                    "these tags are pushed, and do not follow upstream; if this registry was a proxy, use --as cache",
                );
            }
            _ => {}
        }
        Keeping::Pushed
    }

    fn send(
        &self,
        client: &Client,
        archive: &Archive,
        keeping: Keeping,
        images: Vec<Image>,
    ) -> anyhow::Result<()> {
        let mut sender = Sender::new(client, archive, keeping == Keeping::Cache, self.mirror_of.as_deref());
        let send = |Image { name, plan }: Image| {
            let sent = plan.and_then(|plan| {
                let mut row = json!({ "digest": plan.top });
                let warnings: Vec<_> = plan.warning.clone().into_iter().chain(sender.send(&plan)?).collect();
                if !warnings.is_empty() {
                    row["warning"] = warnings.join("; ").into();
                }
                Ok(row)
            });
            outcome(&name, sent)
        };
        let rows = images.into_iter().map(send).collect();
        sender.bar.finish_and_clear();
        report(client.json, rows, &["image", "digest", "warning"])
    }
}
