//! Replicas on a bucket. SeaweedFS runs on the load's core.

use std::collections::BTreeMap;

use crate::cold::slow_origin;
use crate::load::*;
use crate::peers::on_server_core;
use crate::report::*;
use crate::support::layby::Setup;
use crate::support::*;
use crate::warm::{UNITS, throughput};

fn replicas<const N: usize>(setup: &Setup) -> [Layby; N] {
    [(); N].map(|()| on_server_core(|| setup.replica().start()))
}

fn on_new_bucket(upstream: &str) -> Setup {
    Layby::setup(upstream).args(&["--tag-ttl", "1h"]).on(&Bucket::new())
}

pub fn crowd() {
    let (upstream, image) = slow_origin();
    let size = image.blobs.iter().map(|blob| blob.bytes.len()).sum::<usize>() + image.top().blob.bytes.len();
    let units = ["copies", "s to the slowest layer's first byte", "s to finish", "errors"];
    let [[copies, ..]] = rounds(["99 clients, 3 replicas"], units, |_| {
        let fleet: [_; 3] = replicas(&on_new_bucket(&upstream.url));
        let (before, mut waits) = (upstream.state().body_bytes, Vec::new());
        let took = seconds(|| waits = concurrently(99, |client| pull(&fleet[client % 3], &image)));
        fleet.iter().for_each(Layby::settle);
        let (waits, errors): (Vec<_>, Vec<_>) = waits.into_iter().unzip();
        let copies = (upstream.state().body_bytes - before) as f64 / size as f64;
        [copies, percentile(waits, 0.5), took, errors.iter().sum::<usize>() as f64]
    });
    // Replicas that miss a manifest at the same moment each fetch it, which adds a few millionths.
    at_most("copies fetched", (copies * 1000.0).round() / 1000.0, 1.0);
}

pub fn warm() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[64 * MIB]));
    upstream.add_image("app", "v1", &image);
    let single = on_server_core(|| Layby::setup(&upstream.url).args(&["--tag-ttl", "1h"]).start());
    let ([mirror], [registry]) = (replicas(&on_new_bucket(&upstream.url)), replicas(&on_new_bucket("none")));
    registry.push_image("app", "v1", &image);
    let (servers, path) = ([single, mirror, registry], image.blobs[0].path("app"));
    for server in &servers {
        pull(server, &image);
        server.settle();
    }
    rustix::fs::sync();
    let names = ["single node", "replica, mirrored", "replica, pushed"];
    println!("a 64 MiB blob, to four clients that copy it:");
    // Five rounds cannot tell a twentieth from noise.
    let [single, mirrored, pushed] = rounds_of(25, names, UNITS, |index| {
        let get = |_| (0..24).map(|_| drain(&servers[index], &path)).sum::<usize>();
        throughput(&servers[index].process, || concurrently(4, get).iter().sum())
    });
    at_least("a mirrored blob's rate over the single node's", mirrored[0] / single[0], 0.95);
    at_least("a pushed blob's rate over the single node's", pushed[0] / single[0], 0.95);
    println!("a manifest by tag:");
    rounds(names, ["requests/s"], |index| [request_rate(&servers[index], TAG, &[])]);
}

pub fn transfers() {
    let [pusher, puller] = replicas(&on_new_bucket("none"));
    pusher.push_blob("app", &Blob::random(0, 1));
    let mut seed = 0;
    rounds(["a 256 MiB blob"], ["s to push", "s to pull through another replica"], |_| {
        seed += 1;
        let blob = Blob::random(seed, 256 * MIB);
        rustix::fs::sync();
        [seconds(|| pusher.push_blob("app", &blob)), seconds(|| _ = drain(&puller, &blob.path("app")))]
    });
}

/// As dockerd does it: each blob is asked for, and then sent in one chunk.
fn push(client: &http::Client, repo: &str, image: &Image) {
    for blob in &image.blobs {
        client.head(&blob.path(repo)).expect(404);
        let location = client.begin_upload(repo);
        client.send("PATCH", &location, &blob.bytes).expect(202);
        client.finish_upload(&location, &blob.digest, b"").expect(201);
    }
    client.put_manifest(repo, "v1", image.top()).expect(201);
}

/// S3 requests for an image of five 1 MiB layers and a config, without the polls of the catalog.
pub fn requests() {
    let (upstream, [mirrored, pushed]) =
        (Upstream::start(), [1, 2].map(|seed| Image::single(seed, "amd64", &[MIB; 5])));
    upstream.add_image("app", "v1", &mirrored);
    let report = |what: &str, replica: &Layby, work: &dyn Fn(&http::Client)| {
        let bucket = replica.setup.bucket.as_ref().unwrap();
        // Until what was remembered for a second is forgotten, and leases have been released.
        let quiet = || std::thread::sleep(std::time::Duration::from_millis(1500));
        quiet();
        bucket.take_requests();
        work(replica);
        quiet();
        let mut counts = BTreeMap::<String, usize>::new();
        for line in bucket.take_requests() {
            let kind = if line.contains("list-type") { "LIST" } else { line.split(' ').next().unwrap() };
            *counts.entry(kind.into()).or_default() += 1;
        }
        println!("{what:<44}{counts:?}");
    };
    let [first, second] = replicas(&on_new_bucket(&upstream.url));
    let pull_mirrored = |client: &http::Client| _ = pull(client, &mirrored);
    report("pull of a mirrored image, new to the fleet", &first, &pull_mirrored);
    report("the same, new to this replica", &second, &pull_mirrored);
    report("the same, warm", &second, &pull_mirrored);
    let [first, second] = replicas(&on_new_bucket("none"));
    let pull_pushed = |client: &http::Client| _ = pull(client, &pushed);
    report("push to a new repository", &first, &|client| push(client, "app", &pushed));
    report("pull of it, new to this replica", &second, &pull_pushed);
    report("the same, warm", &second, &pull_pushed);
}
