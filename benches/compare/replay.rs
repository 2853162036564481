//! A day of CI in small: skewed pulls of images that share layers, through a cache a fifth of their size.

use std::collections::HashSet;

use serde_json::json;

use crate::load::Discarder;
use crate::peers::on_server_core;
use crate::support::content::{OCI_CONFIG, OCI_LAYER, OCI_MANIFEST};
use crate::support::*;

const PROJECTS: usize = 150;
const BUILDS: usize = 4;
const BASES: usize = 8;
const PULLS: usize = 4000;
const NODES: usize = 10;
/// The tags of this many latest pulls count as in use.
const IN_USE: usize = 400;

/// Zipf's law: the item of rank n is picked in proportion to 1/n.
fn skewed(random: &mut fastrand::Rng, count: usize) -> usize {
    let weights = || (1..=count).map(|rank| 1.0 / rank as f64);
    let mut left = random.f64() * weights().sum::<f64>();
    weights()
        .position(|weight| {
            left -= weight;
            left < 0.0
        })
        .unwrap_or(0)
}

/// The path and the size of an image's manifest, and then of each of its blobs.
type Paths = Vec<(String, usize)>;

/// Gives upstream the images, each tagged with its number. Returns them, and their total size.
fn publish(upstream: &Upstream, random: &mut fastrand::Rng) -> (Vec<Paths>, usize) {
    let (mut sizes, mut total) = (random.fork(), 0);
    let mut blob = |most_kib: usize| {
        let size = sizes.usize(most_kib.div_ceil(10)..=most_kib) * KIB;
        total += size;
        upstream.blob("app", sizes.u64(..), size)
    };
    let bases: Vec<_> = (0..BASES).map(|_| blob(8000)).collect();
    let mut images = Vec::new();
    for _ in 0..PROJECTS {
        let (base, dependencies) = (&bases[skewed(random, BASES)], blob(4000));
        for _ in 0..BUILDS {
            let (config, layers) = (blob(4), [base.clone(), dependencies.clone(), blob(1000)]);
            let listed = layers.each_ref().map(|layer| layer.descriptor(OCI_LAYER));
            let manifest = Manifest::new(
                OCI_MANIFEST,
                json!({ "config": config.descriptor(OCI_CONFIG), "layers": listed }),
            );
            upstream.add_manifest("app", &images.len().to_string(), &manifest);
            let blobs = [config].into_iter().chain(layers).map(|blob| (blob.path("app"), blob.bytes.len()));
            images.push(
                [(manifest.path("app"), manifest.blob.bytes.len())]
                    .into_iter()
                    .chain(blobs)
                    .collect::<Vec<_>>(),
            );
        }
    }
    (images, total)
}

fn pick(random: &mut fastrand::Rng) -> usize {
    skewed(random, PROJECTS) * BUILDS + skewed(random, BUILDS)
}

/// Nodes that keep their layers check a tag, and ask only for what they lack. Then upstream goes down.
pub fn with_nodes() {
    for share in [5, 2] {
        let (upstream, mut random) = (Upstream::start(), fastrand::Rng::with_seed(1));
        let (images, total) = publish(&upstream, &mut random);
        let layby = on_server_core(|| {
            Layby::setup(&upstream.url).args(&["--cache-size", &(total / share).to_string()]).start()
        });
        let (mut connection, mut nodes) = (Discarder::new(&layby), vec![HashSet::new(); NODES]);
        let pulls: Vec<_> = (0..PULLS).map(|_| (pick(&mut random), random.usize(..NODES))).collect();
        // An earlier build, to compare with, has no such metric.
        let is_completing = || {
            layby
                .admin
                .get("/metrics")
                .text()
                .lines()
                .any(|line| line.starts_with("layby_incomplete_images") && !line.ends_with(" 0"))
        };
        let mut served = 0;
        for batch in pulls.chunks(IN_USE) {
            for (image, node) in batch {
                layby.head(&format!("/v2/app/manifests/{image}")).expect(200);
                for (path, _) in images[*image].iter().filter(|(path, _)| nodes[*node].insert(path)) {
                    served += connection.get(path);
                }
            }
            // A day is squeezed into seconds here, so background work gets time to catch up.
            eventually("images are complete", || !is_completing());
        }
        layby.settle();
        let fetched = upstream.state().body_bytes;
        upstream.go_down();
        let in_use: HashSet<_> = pulls[PULLS - IN_USE..].iter().map(|(image, _)| *image).collect();
        let whole = in_use
            .iter()
            .filter(|image| images[**image].iter().all(|(path, _)| layby.head(path).status == 200))
            .count();
        println!(
            "cache of 1/{share}: {whole} of {} tags in use are whole ({:.0}%); {} MiB served, {} MiB fetched",
            in_use.len(),
            100.0 * whole as f64 / in_use.len() as f64,
            served / MIB,
            fetched / MIB
        );
    }
}

/// The hit ratios that a cache of a fifth estimates for other sizes, beside real runs at those sizes.
pub fn estimates() {
    let run = |scale: f64| {
        let (upstream, mut random) = (Upstream::start(), fastrand::Rng::with_seed(1));
        let (images, total) = publish(&upstream, &mut random);
        let size = ((total as f64 * scale / 5.0) as u64).to_string();
        let layby = on_server_core(|| Layby::setup(&upstream.url).args(&["--cache-size", &size]).start());
        let (mut connection, pulled) =
            (Discarder::new(&layby), (0..PULLS).flat_map(|_| &images[pick(&mut random)]));
        let served: usize = pulled.map(|(path, _)| connection.get(path)).sum();
        layby.settle();
        let real = 1.0 - upstream.state().body_bytes as f64 / served as f64;
        (real, layby.admin.get("/api/v1/sizing").json()["estimates"].take())
    };
    let (present, estimates) = run(1.0);
    for estimate in estimates.as_array().unwrap() {
        let scale = estimate["scale"].as_f64().unwrap();
        let real = if scale == 1.0 { present } else { run(scale).0 };
        println!("at {scale} times the size: estimated {}, real {real:.4}", estimate["hit_ratio"]);
    }
}

pub fn hit_ratio() {
    let (upstream, mut random) = (Upstream::start(), fastrand::Rng::with_seed(1));
    let (images, total) = publish(&upstream, &mut random);
    let capacity = total / 5;
    let layby =
        on_server_core(|| Layby::setup(&upstream.url).args(&["--cache-size", &capacity.to_string()]).start());
    let mut connection = Discarder::new(&layby);
    let (mut ideal, mut held, mut ideal_hits, mut served) = (Vec::<&(String, usize)>::new(), 0, 0, 0);
    for _ in 0..PULLS {
        for item in &images[pick(&mut random)] {
            served += connection.get(&item.0);
            match ideal.iter().position(|known| *known == item) {
                Some(at) => ideal_hits += ideal.remove(at).1,
                None => held += item.1,
            }
            ideal.push(item);
            while held > capacity {
                held -= ideal.remove(0).1;
            }
        }
    }
    layby.settle();
    println!(
        "{} MiB served out of {} MiB, with a cache of {} MiB",
        served / MIB,
        total / MIB,
        capacity / MIB
    );
    println!(
        "byte hit ratio of layby         {:.4}",
        1.0 - upstream.state().body_bytes as f64 / served as f64
    );
    println!("byte hit ratio of an ideal LRU  {:.4}", ideal_hits as f64 / served as f64);
    let [all, unused] = ["layby_prefetched_bytes_total", "layby_prefetch_unused_bytes"]
        .map(|name| layby.metric(name, "") / MIB as f64);
    println!("prefetched {all:.0} MiB, of which {unused:.0} MiB were never asked for");
}
