//! Random histories of whole images: moving tags, nodes that keep their layers, checkers, outages and restarts.

use std::collections::BTreeSet;

use super::*;

const REPOS: [&str; 3] = ["single", "both", "sibling"];
const ARCHITECTURES: [&str; 2] = ["amd64", "arm64"];
const LAYER: usize = 20 * KIB;

struct World {
    layby: Layby,
    upstream: Upstream,
    /// Whether the cache has room for everything.
    is_roomy: bool,
    nodes: Vec<(&'static str, Node)>,
    builds: usize,
    /// The repository, platform and manifest of each pull that asked for a layer.
    pulled: BTreeSet<(&'static str, &'static str, String)>,
    /// The same since the last check, which a crash may cost.
    lately_pulled: BTreeSet<(&'static str, &'static str, String)>,
    /// How often a platform that was listed as whole has been pulled with upstream gone.
    checks: usize,
}

impl World {
    fn new(store: Store, is_roomy: bool) -> Self {
        let (upstream, size) = (Upstream::start(), if is_roomy { "100MiB" } else { "300KiB" });
        let layby = store.setup(&upstream.url).args(&["--tag-ttl", "0", "--cache-size", size]).start();
        let nodes = [0, 0, 1].map(|at| (ARCHITECTURES[at], Node::fresh(ARCHITECTURES[at]))).into();
        let (pulled, lately_pulled) = Default::default();
        let mut world =
            Self { layby, upstream, is_roomy, nodes, builds: 0, pulled, lately_pulled, checks: 0 };
        REPOS.iter().for_each(|repo| world.publish(repo, 1, false));
        world
    }

    /// Moves a tag. The nodes may have the base layer from elsewhere.
    fn publish(&mut self, repo: &str, base: u64, nodes_have_base: bool) {
        self.builds += 1;
        let build = if repo == "single" { Image::build } else { Image::build_for_both };
        let image = build(base, self.builds, LAYER);
        self.upstream.add_image(repo, "v1", &image);
        for (_, node) in self.nodes.iter_mut().filter(|_| nodes_have_base) {
            node.blobs.extend(image.blobs.iter().step_by(3).map(|base| base.digest.clone()));
        }
    }

    fn pull(&mut self, repo: &'static str, node: usize) {
        let (architecture, node) = &mut self.nodes[node];
        if repo == "single" && *architecture != "amd64" {
            return;
        }
        let before = node.blobs.clone();
        let Ok([_, own]) = node.pull(&self.layby, repo, "v1") else { return };
        let manifest = self.upstream.state().manifests[&(repo.into(), own.clone())].clone();
        let manifest: serde_json::Value = serde_json::from_slice(&manifest.blob.bytes).unwrap();
        if manifest["layers"]
            .as_array()
            .unwrap()
            .iter()
            .any(|layer| !before.contains(layer["digest"].as_str().unwrap()))
        {
            self.lately_pulled.insert((repo, architecture, own));
        }
    }

    fn step(mut self, random: &mut fastrand::Rng) -> Self {
        let repo = random.choice(REPOS).unwrap();
        match random.u32(..100) {
            0..35 => self.pull(repo, random.usize(..self.nodes.len())),
            35..55 => self.publish(repo, random.u64(1..8), random.bool()),
            55..72 => drop(self.layby.head(&format!("/v2/{repo}/manifests/v1"))),
            72..80 => drop(self.layby.attempt(
                "GET",
                &self.upstream.blob("other", random.u64(..), 2 * LAYER).path("other"),
                b"",
            )),
            80..86 => {
                let faults =
                    [("", Fault::HangUp), ("", Fault::page_not_found()), ("/blobs/", Fault::status(503))];
                let (pattern, fault) = random.choice(faults).unwrap();
                self.upstream.always(pattern, &[fault]);
            }
            86..96 => self.upstream.heal(),
            96..99 => self.layby = self.layby.restart(),
            _ => {
                self.layby = self.layby.crash_and_restart();
                self.lately_pulled.clear();
            }
        }
        self
    }

    /// With upstream gone, a fresh node pulls whatever is listed as whole.
    fn check_listing(&mut self) {
        self.upstream.heal();
        self.upstream.go_down();
        self.layby.settle();
        for row in self.layby.json(&["ls"]).as_array().unwrap() {
            for architecture in ARCHITECTURES {
                if row["whole"].as_array().unwrap().contains(&format!("linux/{architecture}").into()) {
                    for reference in [&row["tag"], &row["digest"]] {
                        let (repo, reference) =
                            (row["repository"].as_str().unwrap(), reference.as_str().unwrap());
                        Node::fresh(architecture)
                            .pull(&self.layby, repo, reference)
                            .unwrap_or_else(|path| panic!("{path} for {row:#}"));
                    }
                    self.checks += 1;
                }
            }
        }
        self.upstream.heal();
    }

    /// With room in the cache, every image that was pulled is whole, and its tag gives that platform an image.
    fn check_pulled(&mut self) {
        self.upstream.heal();
        self.layby.settle_images();
        self.pulled.append(&mut self.lately_pulled);
        self.upstream.go_down();
        for (repo, architecture, manifest) in self.pulled.iter().filter(|_| self.is_roomy) {
            for reference in [manifest, "v1"] {
                let pulled = Node::fresh(architecture).pull(&self.layby, repo, reference);
                pulled.unwrap_or_else(|path| panic!("{path} of {repo} at {reference} for {architecture}"));
            }
        }
        self.upstream.heal();
    }
}

fn run(store: Store, is_roomy: bool) {
    let (mut random, mut world) = (random(), World::new(store, is_roomy));
    for round in 1..=quick_or_long(8, 200) {
        world = (0..25).fold(world, |world, _| world.step(&mut random));
        world.check_listing();
        if round % 4 == 0 {
            world.check_pulled();
        }
    }
    assert!(world.checks > 3 && world.pulled.len() > 10, "{} {}", world.checks, world.pulled.len());
    assert_eq!(world.layby.metric("layby_cache_evictions_total", "") == 0.0, is_roomy);
}

#[test]
fn every_pulled_image_is_whole_with_room_in_the_cache() {
    run(Store::Disk, true);
}

#[test]
fn what_is_listed_as_whole_can_be_pulled_under_eviction() {
    run(Store::Disk, false);
}

#[test]
fn a_bucket_keeps_every_pulled_image_whole() {
    run(Store::Bucket, true);
}
