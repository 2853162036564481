//! Working out what to send of an archive. Every byte is checked first, so that nothing of a damaged image is sent.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, anyhow, bail, ensure};
use indicatif::ProgressBar;

use crate::cli::archive::{Archive, Hashing, Item, Kind};
use crate::oci::{Descriptor, Digest, ImageName, Manifest, Name, Tag};

const NESTING_LIMIT: usize = 8;

pub(in crate::cli) enum Step {
    Blob(Digest),
    Manifest {
        content: Box<Descriptor>,
        /// The children of an index that the archive does not have whole.
        without: Vec<Digest>,
    },
}

pub(in crate::cli) struct Plan {
    pub(in crate::cli) repo: ImageName,
    pub(in crate::cli) tag: Option<Tag>,
    pub(in crate::cli) top: Digest,
    /// Each step comes after those that it needs.
    pub(in crate::cli) steps: Vec<Step>,
    pub(in crate::cli) warning: Option<String>,
}

/// A row of the report.
pub(in crate::cli) struct Image {
    pub(in crate::cli) name: String,
    pub(in crate::cli) plan: anyhow::Result<Plan>,
}

/// What has been found below one manifest so far.
#[derive(Default)]
struct Walk {
    steps: Vec<Step>,
    /// For each manifest, what it lacks. Without this, an index that repeats its entries at every level would take for ever.
    seen: HashMap<Digest, Option<Digest>>,
    absent_platforms: Vec<String>,
}

pub(in crate::cli) struct Planner<'a> {
    archive: &'a Archive,
    /// A cache can hold any part of an image, since upstream has the rest.
    takes_parts: bool,
    /// Whether blobs are hashed here, or left to whoever stores them.
    hashes: bool,
    /// The sizes of the blobs that have been hashed.
    verified: HashMap<Digest, u64>,
    bar: ProgressBar,
}

impl<'a> Planner<'a> {
    pub(in crate::cli) fn new(archive: &'a Archive, takes_parts: bool, bar: ProgressBar) -> Self {
        Self { archive, takes_parts, hashes: true, verified: HashMap::new(), bar }
    }

    /// Reads no blob, so that an import that is resumed does not read again what it has stored.
    pub(in crate::cli) fn trusting(archive: &'a Archive, takes_parts: bool) -> Self {
        Self { hashes: false, ..Self::new(archive, takes_parts, ProgressBar::hidden()) }
    }

    /// Returns the bytes that have been checked.
    pub(in crate::cli) fn finish(self) -> u64 {
        self.bar.finish_and_clear();
        self.verified.values().sum()
    }

    fn parse(&self, content: &Descriptor) -> anyhow::Result<Option<Manifest>> {
        Ok(self.archive.manifest(content)?.map(|manifest| Manifest::parse(&manifest)).transpose()?)
    }

    /// Every manifest at or below these, as far as they can be read.
    fn reach<'i>(&self, tops: impl Iterator<Item = &'i Descriptor>) -> HashSet<Digest> {
        let (mut queue, mut reached): (Vec<_>, _) = (tops.cloned().collect(), HashSet::new());
        while let Some(content) = queue.pop() {
            if content.is_manifest()
                && reached.insert(content.digest.clone())
                && let Ok(Some(parsed)) = self.parse(&content)
            {
                queue.extend(parsed.children().iter().cloned());
            }
        }
        reached
    }

    /// Gives each referrer that has no name the repositories of its subject, and drops the other entries with no name that
    /// are only parts of an image.
    fn place_unnamed(&self, listed: Vec<Item>) -> Vec<Item> {
        let (mut unnamed, mut placed): (Vec<_>, Vec<_>) =
            listed.into_iter().partition(|item| item.repo.is_none() && item.tag.is_none());
        let (mut homes, mut done) = (HashMap::<Digest, Vec<Option<ImageName>>>::new(), 0);
        while done < placed.len() && !unnamed.is_empty() {
            for item in &placed[done..] {
                for digest in self.reach(item.content.iter()) {
                    let repos = homes.entry(digest).or_default();
                    repos.extend((!repos.contains(&item.repo)).then(|| item.repo.clone()));
                }
            }
            done = placed.len();
            unnamed.retain(|item| {
                let Ok(content) = &item.content else { return true };
                let subject = self.parse(content).ok().flatten().and_then(|parsed| parsed.subject);
                let repos = subject.and_then(|subject| homes.get(&subject.digest));
                placed.extend(repos.into_iter().flatten().map(|repo| Item {
                    repo: repo.clone(),
                    tag: None,
                    content: Ok(content.clone()),
                }));
                repos.is_none() && !homes.contains_key(&content.digest)
            });
        }
        placed.append(&mut unnamed);
        placed
    }

    /// Drops the untagged entries that another entry of their repository brings along.
    fn drop_parts(&self, items: &mut Vec<Item>) {
        let key = |item: &Item, digest: &Digest| (item.repo.as_ref().map(ImageName::path), digest.clone());
        let mut brought = HashSet::new();
        for item in items.iter() {
            let own =
                item.content.as_ref().ok().map(|content| &content.digest).filter(|_| item.tag.is_none());
            brought.extend(
                self.reach(item.content.iter())
                    .iter()
                    .filter(|digest| Some(*digest) != own)
                    .map(|digest| key(item, digest)),
            );
        }
        items.retain(|item| {
            item.tag.is_some()
                || !item.content.as_ref().is_ok_and(|content| !brought.insert(key(item, &content.digest)))
        });
    }

    /// Also says whether any image needed the given `repository`.
    pub(in crate::cli) fn images(
        &mut self,
        listed: Vec<Item>,
        repository: Option<&Name>,
    ) -> (Vec<Image>, bool) {
        let mut items = self.place_unnamed(listed);
        self.drop_parts(&mut items);
        let needs_repository = items.iter().any(|item| item.repo.is_none());
        let plan = |Item { repo, tag, content }: Item| {
            let repo = repo.or_else(|| {
                repository.map(|name| ImageName { host: None, name: name.clone(), reference: None })
            });
            let by_digest =
                content.as_ref().map(|content| format!("@{}", content.digest)).unwrap_or_default();
            let name = repo.as_ref().map(ImageName::path).unwrap_or_default()
                + &tag.as_ref().map_or(by_digest, |tag| format!(":{tag}"));
            let plan = content.map_err(anyhow::Error::msg).and_then(|content| {
                self.plan(
                    repo.context("the archive names no repository for it; pass --repository")?,
                    tag,
                    &content,
                )
            });
            Image { name, plan }
        };
        (items.into_iter().map(plan).collect(), needs_repository)
    }

    fn plan(&mut self, repo: ImageName, tag: Option<Tag>, top: &Descriptor) -> anyhow::Result<Plan> {
        let mut walk = Walk::default();
        let warning = match self.visit(top, &mut walk, 0)? {
            // A proxy notes a tag that a client has only asked about, and forgets content after a week.
            Some(_) if walk.steps.is_empty() && self.takes_parts && self.archive.kind != Kind::Layout => {
                Some("the archive lacks its manifest, so it is left to upstream".into())
            }
            Some(lacking) if walk.steps.is_empty() || !self.takes_parts => {
                bail!("the archive lacks {lacking}")
            }
            Some(_) => Some("the archive has only part of it, and the rest is left to upstream".into()),
            None if walk.absent_platforms.is_empty() => None,
            None => Some(format!("the archive lacks {}", walk.absent_platforms.join(", "))),
        };
        Ok(Plan { repo, tag, top: top.digest.clone(), steps: walk.steps, warning })
    }

    /// Adds the steps for a manifest. Returns something that it cannot do without and that the archive lacks.
    fn visit(
        &mut self,
        content: &Descriptor,
        walk: &mut Walk,
        depth: usize,
    ) -> anyhow::Result<Option<Digest>> {
        ensure!(depth <= NESTING_LIMIT, "its indexes nest more than {NESTING_LIMIT} deep");
        if let Some(lacking) = walk.seen.get(&content.digest) {
            return Ok(lacking.clone());
        }
        let Some(parsed) = self.parse(content)? else { return Ok(Some(content.digest.clone())) };
        let (mut blobs, mut lacking, mut without) = (Vec::new(), None, Vec::new());
        let listed = parsed.blobs().chain(parsed.children().iter().filter(|child| !child.is_manifest()));
        let legacy = parsed.legacy.iter().filter_map(|name| Some((name.digest()?, None, false)));
        for (digest, size, is_foreign) in
            listed.map(|blob| (&blob.digest, Some(blob.size), blob.is_foreign())).chain(legacy)
        {
            if self.verify(digest, size)? {
                blobs.push(Step::Blob(digest.clone()));
            } else if !is_foreign {
                lacking.get_or_insert_with(|| digest.clone());
            }
        }
        // An attestation is no platform, and alone it is no image.
        let (mut has_platform, mut first_lack) = (false, None);
        for child in parsed.children().iter().filter(|child| child.is_manifest()) {
            let platform =
                child.platform.as_ref().map_or_else(|| child.digest.to_string(), ToString::to_string);
            match self.visit(child, walk, depth + 1)? {
                None => has_platform |= platform != "unknown/unknown",
                Some(lack) => {
                    let is_begun = lack != child.digest;
                    let shown = if is_begun {
                        format!("{platform} (it has the manifest, but not {lack})")
                    } else {
                        platform.clone()
                    };
                    first_lack.get_or_insert(lack);
                    without.push(child.digest.clone());
                    walk.absent_platforms.extend(Some(shown).filter(|_| platform != "unknown/unknown"));
                }
            }
        }
        lacking = lacking.or(first_lack.filter(|_| !has_platform));
        if lacking.is_none() || self.takes_parts {
            walk.steps.append(&mut blobs);
            walk.steps.push(Step::Manifest { content: Box::new(content.clone()), without });
        }
        walk.seen.insert(content.digest.clone(), lacking.clone());
        Ok(lacking)
    }

    /// Says whether the archive has a blob. One that is damaged is an error.
    fn verify(&mut self, digest: &Digest, stated_size: Option<u64>) -> anyhow::Result<bool> {
        let size = match self.verified.get(digest) {
            Some(size) => *size,
            None => {
                let Some(file) = self.archive.blob(digest)? else { return Ok(false) };
                if !self.hashes {
                    return Ok(true);
                }
                self.bar.inc_length(file.len());
                let read = Hashing::new(self.bar.wrap_read(file), digest.algorithm()).read_all();
                let (actual, size) = read.map_err(|error| anyhow!("cannot read {digest}: {error}"))?;
                ensure!(actual == *digest, "{digest} is damaged: its {size} bytes have the digest {actual}");
                *self.verified.entry(actual).or_insert(size)
            }
        };
        ensure!(
            stated_size.is_none_or(|stated| stated == size),
            "its manifest gives {digest} the wrong size"
        );
        Ok(true)
    }
}
