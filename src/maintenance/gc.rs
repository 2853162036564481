//! Garbage collection of pushed content, while the registry serves and takes pushes.
//!
//! Each repository is pruned by itself. Files are then swept apart from any repository, and the backend spares those
//! linked meanwhile.

use std::sync::Arc;

use parking_lot::Mutex;

use super::plan::Plan;
use super::prune::{Pruned, Pruner};
use super::retention::RetentionRule;
use super::scope::AdminScope;
use crate::config::Retention;
use crate::fs::StorageError;
use crate::hosted::{Contents, Findings, Freed, RecordKey, RecordKind, Sweep};
use crate::metrics::METRICS;
use crate::oci::{Digest, Error, Name, Result};
use crate::registry::{Registry, Repo};
use crate::support::{Start, compute, try_each};

const REPOSITORIES_AT_ONCE: usize = 8;
/// About what a listed record adds to a fingerprint's input.
const LISTED_BYTES: usize = 100;

/// What a collection removed, or in a dry run would remove.
#[derive(Default, serde::Serialize)]
pub(crate) struct Collected {
    tags: Vec<String>,
    manifests: Vec<String>,
    files: u64,
    bytes: u64,
    /// The repositories that had to be skipped, each with the cause.
    skipped: Vec<String>,
}

/// Logs a failure of maintenance. A bucket that is down or busy has an alert of its own, and is no storage error.
pub(super) fn report(action: &str, error: &Error) {
    if error.is_outage() {
        tracing::warn!(%error, "cannot {action}");
    } else {
        METRICS.storage_failed(action, error);
    }
}

pub(crate) struct Collector {
    registry: Arc<Registry>,
    rules: Vec<Retention>,
    /// Held for a whole collection, since a backend has one sweep at a time.
    collecting: tokio::sync::Mutex<()>,
}

/// One collection.
struct Run<'a> {
    registry: &'a Registry,
    rules: &'a [Retention],
    sweep: &'a dyn Sweep,
    scope: AdminScope<'a>,
    dry_run: bool,
    findings: Mutex<Findings>,
}

impl Collector {
    pub(crate) fn new(registry: Arc<Registry>, rules: Vec<Retention>) -> Self {
        Self { registry, rules, collecting: Default::default() }
    }

    /// An operator's collection.
    pub(crate) async fn collect(&self, dry_run: bool, scope: AdminScope<'_>) -> Result<Collected> {
        Ok(self.start(Start::Asked, dry_run, scope).await?.unwrap_or_default())
    }

    /// `None` if another replica has seen to it.
    pub(super) async fn start(
        &self,
        start: Start,
        dry_run: bool,
        scope: AdminScope<'_>,
    ) -> Result<Option<Collected>> {
        let _alone = self.collecting.lock().await;
        let work = async {
            let Some(sweep) = self.registry.store().begin_sweep(start).await? else { return Ok(None) };
            self.run(sweep, dry_run, scope).await.map(Some)
        };
        self.registry.hosted().change(Box::pin(work)).await
    }

    async fn run(&self, sweep: Box<dyn Sweep>, dry_run: bool, scope: AdminScope<'_>) -> Result<Collected> {
        let findings = Findings { is_full: matches!(scope, AdminScope::All), ..Findings::default() }.into();
        let run =
            Run { registry: &self.registry, rules: &self.rules, sweep: &*sweep, scope, dry_run, findings };
        let (at_once, mut all) =
            (self.registry.store().parallelism().min(REPOSITORIES_AT_ONCE), Collected::default());
        for one in try_each(at_once, sweep.repositories(), |name| run.visit(name)).await? {
            all.tags.extend(one.tags);
            all.manifests.extend(one.manifests);
            all.skipped.extend(one.skipped);
        }
        let findings = run.findings.into_inner();
        Freed { files: all.files, bytes: all.bytes } = sweep.finish(findings, dry_run).await?;
        if !dry_run {
            METRICS.collected_bytes.inc_by(all.bytes);
            METRICS.collections.inc();
            if all.files > 0 {
                tracing::info!(files = all.files, bytes = all.bytes, "collected garbage");
            }
        }
        Ok(all)
    }
}

impl Run<'_> {
    async fn visit(&self, name: Name) -> Result<Collected> {
        let repo = self.registry.router().resolve_pushed(&name);
        let collected =
            Box::pin(self.collect(&repo)).await.map_err(|error| self.scope.conceal(&repo, error))?;
        Ok(if self.scope.may_read(&mut repo.clone()) { collected } else { Collected::default() })
    }

    /// Prunes a repository, and notes the files that it still needs.
    async fn collect(&self, repo: &Repo) -> Result<Collected> {
        let (store, name) = (self.registry.store(), repo.name());
        let retention = RetentionRule::find(self.registry, self.rules, repo);
        let (mut contents, fingerprint) = match self.sweep.take_contents(name) {
            Some(contents) => {
                let rules = retention.as_ref().map(RetentionRule::summary);
                let rules = format!("{rules:?} {}", self.registry.immutability_summary(repo));
                let hash = move |contents: Contents| (contents.fingerprint(&rules), contents);
                let (fingerprint, contents) =
                    compute(contents.count() * LISTED_BYTES, move || hash(contents)).await;
                (contents, Some(fingerprint))
            }
            None => (store.contents(name).await?, None),
        };
        let mut collected = Collected::default();
        let pruned = if fingerprint.as_ref().is_some_and(|fingerprint| self.sweep.is_settled(fingerprint)) {
            Some(Pruned { plan: Plan::default(), has_changed: false, is_settled: true })
        } else if self.scope.may_change(repo) {
            let pruner = Pruner { registry: self.registry, repo, retention: retention.as_ref() };
            // One damaged repository keeps all that it has, and does not stop the others.
            let skip = |error: &Error| {
                report("collect garbage in a repository", error);
                collected.skipped.push(format!("{name}: {}", error.message));
            };
            Box::pin(pruner.prune(&contents, self.dry_run)).await.inspect_err(skip).ok()
        } else {
            None
        };
        if pruned.as_ref().is_none_or(|pruned| pruned.has_changed) {
            contents = store.contents(name).await?;
        }
        let live = self.live_files(name, &contents, pruned.as_ref().map(|pruned| &pruned.plan)).await?;
        let mut findings = self.findings.lock();
        findings.live.extend(live);
        if let Some(Pruned { plan, is_settled, .. }) = pruned {
            findings.settled.extend(fingerprint.filter(|_| is_settled));
            collected.tags = plan.tags.iter().map(|tag| format!("{name}:{tag}")).collect();
            collected.manifests = plan.manifests.iter().map(|digest| format!("{name}@{digest}")).collect();
        }
        Ok(collected)
    }

    /// The files that a repository's records name. `plan` is `None` if the repository was skipped.
    async fn live_files(&self, name: &Name, contents: &Contents, plan: Option<&Plan>) -> Result<Vec<Digest>> {
        // After a real removal, a record of the same digest is a new push's.
        let (none, mut live) = (Plan::default(), Vec::new());
        let going = plan.filter(|_| self.dry_run).unwrap_or(&none);
        for (kind, going) in [(RecordKind::Blobs, &going.blobs), (RecordKind::Manifests, &going.manifests)] {
            // Digests are taken from the records' keys, so that a damaged record still keeps its file.
            let digests = contents.of(&kind).keys().filter_map(|key| key.parse().ok());
            live.extend(digests.filter(|digest| !going.contains(digest)));
        }
        let store = self.registry.store();
        for kind in RecordKind::NOTES.into_iter().chain(plan.is_none().then_some(RecordKind::Tags)) {
            let mut items = contents.of(&kind).clone();
            items.retain(|item, _| !going.others.contains(&(kind.clone(), item.clone())));
            match store.scan_listed(name, kind.clone(), &items).await {
                Err(StorageError::Damaged(_)) => {
                    // All that is legible in a damaged record counts.
                    for item in items.keys() {
                        let text = store.text(RecordKey::new(name, kind.clone(), item)).await?;
                        live.extend(Digest::all_in(&text.unwrap_or_default()));
                    }
                }
                records => live.extend(records?.into_iter().map(|(_, record)| record.content.digest)),
            }
        }
        Ok(live)
    }
}
