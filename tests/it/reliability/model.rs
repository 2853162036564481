//! Random operations on layby and on a model of it, which must agree.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::json;

use super::*;

const REPOS: [&str; 2] = ["own", "mixed"];
const TAGS: [&str; 3] = ["a", "b", "c"];
const BLOBS: usize = 8;
const CACHE_SIZE: usize = 100 * KIB;

/// Blobs and manifests by their numbers.
#[derive(Default)]
struct Repository {
    blobs: BTreeSet<usize>,
    manifests: BTreeSet<usize>,
    tags: BTreeMap<&'static str, usize>,
}

struct World {
    layby: Layby,
    upstream: Upstream,
    blobs: Vec<Blob>,
    manifests: Vec<Manifest>,
    pushed: [Repository; 2],
    mirrored: [Repository; 2],
    /// What upstream's tags have ever been, any of which may be served stale.
    past_tags: BTreeSet<(&'static str, usize)>,
    is_faulty: bool,
}

/// Each manifest shares one blob with the next.
fn needs(manifest: usize) -> [usize; 2] {
    [manifest, manifest + 1]
}

impl World {
    fn new(bucket: Option<Bucket>) -> Self {
        let upstream = Upstream::start();
        let mut setup =
            Layby::setup(&upstream.url).args(&["--tag-ttl", "0", "--cache-size", &CACHE_SIZE.to_string()]);
        setup.bucket = bucket;
        let blobs: Vec<_> =
            (0..BLOBS).map(|index| Blob::random(index as u64, (index + 1) * 7 * KIB)).collect();
        let manifest = |index| {
            let [config, layer] = needs(index).map(|blob| &blobs[blob]);
            let fields = json!({ "config": config.descriptor(content::OCI_CONFIG), "layers": [layer.descriptor(content::OCI_LAYER)] });
            Manifest::new(content::OCI_MANIFEST, fields)
        };
        let mut mirrored: [Repository; 2] = Default::default();
        mirrored[1].blobs.extend(0..BLOBS - 2);
        mirrored[1].blobs.iter().for_each(|blob| upstream.add_blob(REPOS[1], &blobs[*blob]));
        let (layby, manifests) =
            (setup.config("gc = { grace = '0s' }").start(), (0..BLOBS - 1).map(manifest).collect());
        Self {
            layby,
            upstream,
            blobs,
            manifests,
            pushed: Default::default(),
            mirrored,
            past_tags: BTreeSet::new(),
            is_faulty: false,
        }
    }

    /// Pushed content is always served. Upstream's is unless it is faulty, and nothing else ever is.
    fn check(&self, path: &str, pushed: Option<&Blob>, mirrored: Option<&Blob>, stale: &[&Blob]) {
        let body = verified(&self.layby, path);
        let is = |blob: Option<&Blob>| body.as_ref() == blob.map(|blob| &*blob.bytes);
        let is_excused =
            self.is_faulty && pushed.is_none() && (is(None) || stale.iter().any(|blob| is(Some(blob))));
        assert!(is(pushed.or(mirrored)) || is_excused, "{path} is not as the model has it");
        if body.is_none() && !self.is_faulty {
            self.layby.get(path).expect(404);
        }
    }

    fn pull_blob(&self, repo: usize, blob: usize) {
        let held = |side: &[Repository; 2]| side[repo].blobs.get(&blob).map(|blob| &self.blobs[*blob]);
        self.check(&self.blobs[blob].path(REPOS[repo]), held(&self.pushed), held(&self.mirrored), &[]);
    }

    fn pull_manifest(&self, repo: usize, manifest: usize) {
        let held = |side: &[Repository; 2]| {
            side[repo].manifests.get(&manifest).map(|manifest| &self.manifests[*manifest].blob)
        };
        self.check(
            &self.manifests[manifest].path(REPOS[repo]),
            held(&self.pushed),
            held(&self.mirrored),
            &[],
        );
    }

    fn pull_tag(&self, repo: usize, tag: &str) {
        let held =
            |side: &[Repository; 2]| side[repo].tags.get(tag).map(|manifest| &self.manifests[*manifest].blob);
        let past = self.past_tags.iter().filter(|(past, _)| repo == 1 && *past == tag);
        let stale: Vec<_> = past.map(|(_, manifest)| &self.manifests[*manifest].blob).collect();
        self.check(
            &format!("/v2/{}/manifests/{tag}", REPOS[repo]),
            held(&self.pushed),
            held(&self.mirrored),
            &stale,
        );
    }

    fn push_manifest(&mut self, repo: usize, manifest: usize, tag: &'static str) {
        let has = |side: &[Repository; 2], blob: &usize| side[repo].blobs.contains(blob);
        let is_local = needs(manifest).iter().all(|blob| has(&self.pushed, blob));
        let is_possible =
            needs(manifest).iter().all(|blob| has(&self.pushed, blob) || has(&self.mirrored, blob));
        let status = self.layby.put_manifest(REPOS[repo], tag, &self.manifests[manifest]).status;
        assert!(
            status == if is_possible { 201 } else { 400 } || (status == 400 && self.is_faulty && !is_local),
            "{status}"
        );
        // A refused push may have copied some of what it needed.
        for blob in needs(manifest).into_iter().filter(|blob| has(&self.mirrored, blob)) {
            let source = self.layby.remote().head(&self.blobs[blob].path(REPOS[repo]));
            self.pushed[repo]
                .blobs
                .extend((status == 201 || source.header("x-layby-cache") == "pushed").then_some(blob));
        }
        if status == 201 {
            self.pushed[repo].manifests.insert(manifest);
            self.pushed[repo].tags.insert(tag, manifest);
        }
    }

    fn mount(&mut self, repo: usize, blob: usize) {
        let path = format!(
            "/v2/{}/blobs/uploads/?mount={}&from={}",
            REPOS[repo],
            self.blobs[blob].digest,
            REPOS[1 - repo]
        );
        let is_mounted = self.layby.send("POST", &path, b"").status == 201;
        let is_pushed = self.pushed[1 - repo].blobs.contains(&blob);
        assert!(is_mounted == is_pushed || (is_mounted && self.mirrored[1 - repo].blobs.contains(&blob)));
        self.pushed[repo].blobs.extend(is_mounted.then_some(blob));
    }

    /// What was not pushed may still be cached.
    fn delete(&self, repo: usize, path: &str, was_pushed: bool) {
        let status = self.layby.send("DELETE", path, b"").status;
        assert!(
            status == if was_pushed { 202 } else { 404 } || (status == 202 && repo == 1),
            "{path}: {status}"
        );
    }

    fn collect(&mut self) {
        let collect = || drop(self.layby.admin.send("POST", "/api/v1/gc", b"").expect(200));
        collect();
        for Repository { blobs, manifests, .. } in &mut self.pushed {
            blobs.retain(|blob| manifests.iter().any(|manifest| needs(*manifest).contains(blob)));
        }
        let distinct = |part: fn(&Repository) -> &BTreeSet<usize>| {
            part(&self.pushed[0]).union(part(&self.pushed[1])).count()
        };
        let expected = distinct(|repo| &repo.blobs) + distinct(|repo| &repo.manifests);
        // In a bucket, a file whose push was still giving back its lease is left for the next collection.
        if self.layby.setup.bucket.is_some() && self.layby.setup.stored("blobs").len() > expected {
            collect();
        }
        assert_eq!(self.layby.setup.stored("blobs").len(), expected);
    }

    fn step(mut self, random: &mut fastrand::Rng) -> Self {
        let (repo, blob, manifest, tag) =
            (random.usize(..2), random.usize(..BLOBS), random.usize(..BLOBS - 1), TAGS[random.usize(..3)]);
        match random.u32(..100) {
            0..18 => self.pull_blob(repo, blob),
            18..26 => self.pull_manifest(repo, manifest),
            26..40 => self.pull_tag(repo, tag),
            40..52 => {
                self.layby.push_blob(REPOS[repo], &self.blobs[blob]);
                self.pushed[repo].blobs.insert(blob);
            }
            52..62 => self.push_manifest(repo, manifest, tag),
            62..67 => self.mount(repo, blob),
            67..71 => {
                let was_pushed = self.pushed[repo].blobs.remove(&blob);
                self.delete(repo, &self.blobs[blob].path(REPOS[repo]), was_pushed);
            }
            71..76 => {
                let was_pushed = self.pushed[repo].tags.remove(tag).is_some();
                self.delete(repo, &format!("/v2/{}/manifests/{tag}", REPOS[repo]), was_pushed);
            }
            76..82 => {
                self.pushed[repo].tags.retain(|_, tagged| *tagged != manifest);
                let was_pushed = self.pushed[repo].manifests.remove(&manifest);
                self.delete(repo, &self.manifests[manifest].path(REPOS[repo]), was_pushed);
            }
            82..86 => {
                self.upstream.add_manifest(REPOS[1], tag, &self.manifests[manifest]);
                self.mirrored[1].manifests.insert(manifest);
                self.mirrored[1].tags.insert(tag, manifest);
                self.past_tags.insert((tag, manifest));
            }
            86..88 => drop(self.layby.admin.send("POST", "/api/v1/evict", br#"{"image":"mixed"}"#)),
            88..92 => self.collect(),
            92..98 => {
                // So that no download which met the old fault is still there to be joined.
                self.layby.settle();
                self.upstream.heal();
                self.is_faulty = !self.is_faulty && random.bool();
                let faults = [
                    ("", Fault::status(500)),
                    ("", Fault::HangUp),
                    ("", Fault::status(403)),
                    ("GET /blobs/", Fault::Corrupt),
                ];
                match random.choice(faults).filter(|_| self.is_faulty) {
                    Some((pattern, fault)) => self.upstream.always(pattern, &[fault]),
                    None => self.upstream.always("/blobs/", &[Fault::CutAt(random.usize(5000..50_000))]),
                }
            }
            98 => self.layby = self.layby.restart(),
            _ => self.layby = self.layby.crash_and_restart(),
        }
        assert!(self.layby.metric("layby_cache_size_bytes", "") <= CACHE_SIZE as f64);
        self
    }
}

#[test]
fn layby_agrees_with_the_model() {
    run(quick_or_long(1, 40), 500, || None);
}

#[test]
fn layby_agrees_with_the_model_on_a_distant_bucket() {
    let habits = bucket::Habits { has_hiccups: true, ..bucket::Habits::distant() };
    run(quick_or_long(1, 8), quick_or_long(80, 500), || Some(Bucket::with(habits)));
}

fn run(runs: usize, steps: usize, bucket: impl Fn() -> Option<Bucket>) {
    let mut random = random();
    for _ in 0..runs {
        let world = (0..steps).fold(World::new(bucket()), |world, _| world.step(&mut random));
        world.layby.settle();
        assert!(bytes_in(&world.layby.setup.data().join("cache/blobs")) <= CACHE_SIZE as u64);
        for repo in 0..2 {
            (0..BLOBS).for_each(|blob| world.pull_blob(repo, blob));
            TAGS.iter().for_each(|tag| world.pull_tag(repo, tag));
        }
    }
    println!("model: {} steps agreed", runs * steps);
}
