//! Fetching what is not there yet.

use std::io::Write;
use std::time::Duration;

use crate::load::*;
use crate::peers::{BothCores, Nginx, on_server_core};
use crate::report::*;
use crate::support::daemons::Distribution;
use crate::support::*;

pub fn throttled() {
    let upstream = Upstream::start();
    upstream.always("/blobs/", &[Fault::Throttle(16 * MIB)]);
    let layby = on_server_core(|| Layby::start(&upstream.url));
    let proxy = on_server_core(|| Distribution::start(&format!("proxy: {{remoteurl: '{}'}}", upstream.url)));
    let clients = [http::Client::new(&upstream.url), layby.client.clone(), proxy.client.clone()];
    let mut seed = 0;
    let [[direct], [layby], _] = rounds(["direct", "layby", "distribution as a proxy"], ["s"], |index| {
        seed += 1;
        let path = upstream.blob("app", seed, 24 * MIB).path("app");
        [seconds(|| assert_eq!(drain(&clients[index], &path), 24 * MIB))]
    });
    at_most("time over the direct download's", layby / direct, 1.05);
}

const LAYERS: [usize; 6] = [8 * MIB, 4 * MIB, 16 * MIB, 8 * MIB, 64 * MIB, 4 * MIB];
const MIRRORS: [&str; 3] = ["layby", "nginx proxy_cache", "distribution as a proxy"];

/// Runs `work` against the mirror of this index, which starts empty.
fn through<T>(index: usize, origin: &str, work: impl FnOnce(&http::Client) -> T) -> T {
    rustix::fs::sync();
    match index {
        0 => work(&on_server_core(|| Layby::start(origin))),
        1 => work(&Nginx::cache(origin).client),
        _ => {
            work(&on_server_core(|| Distribution::start(&format!("proxy: {{remoteurl: '{origin}'}}"))).client)
        }
    }
}

pub fn slow_origin() -> (Upstream, Image) {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &LAYERS));
    upstream.add_image("app", "v1", &image);
    upstream.always("/blobs/", &[Fault::Throttle(16 * MIB)]);
    (upstream, image)
}

pub fn image() {
    let (upstream, image) = slow_origin();
    let timed = |client: &http::Client| [seconds(|| _ = pull(client, &image))];
    let [[layby], [direct]] = rounds(["layby", "direct"], ["s"], |index| match index {
        0 => through(0, &upstream.url, timed),
        _ => timed(&http::Client::new(&upstream.url)),
    });
    at_most("time over the direct pull's", layby / direct, 0.25);
}

/// A virtual machine may hand free memory back to its host within seconds, and writing a file then takes several times
/// as long. That would hit whichever server does not follow another, so each begins just after a file was deleted.
/// Linux hands memory back in passes 2 s apart, and the file is kept until those for earlier deletions have ended.
fn reclaim_memory(filler: &[u8]) {
    let mut file = tempfile::tempfile().unwrap();
    [filler, &filler[..filler.len() / 2]].iter().for_each(|part| file.write_all(part).unwrap());
    std::thread::sleep(std::time::Duration::from_secs(5));
}

/// Hashing needs a core of its own to keep up, so here every process may use both.
pub fn unthrottled() {
    let _unpinned = BothCores::new();
    let (origin, blob) = (Nginx::origin(), Blob::random(1, 1024 * MIB));
    origin.add(&blob.path("app"), &blob.bytes);
    let [[layby], _, [hash]] =
        rounds_of(15, [MIRRORS[0], MIRRORS[1], "SHA-256 on one core"], ["GiB/s"], |index| {
            let get = |client: &http::Client| {
                reclaim_memory(&blob.bytes);
                seconds(|| assert_eq!(Discarder::new(client).get(&blob.path("app")), blob.bytes.len()))
            };
            let hash = || seconds(|| assert_eq!(content::sha256(&blob.bytes), blob.digest));
            [1.0 / if index < 2 { through(index, &origin.client.url, get) } else { hash() }]
        });
    at_least("the rate over SHA-256's", layby / hash, 0.7);
}

pub fn crowd() {
    let (upstream, image) = slow_origin();
    let size = image.blobs.iter().map(|blob| blob.bytes.len()).sum::<usize>() + image.top().blob.bytes.len();
    let units = ["copies", "s to the slowest layer's first byte", "s to finish", "errors"];
    let [layby, nginx, distribution] = rounds(MIRRORS, units, |index| {
        let (before, mut waits) = (upstream.state().body_bytes, Vec::new());
        let took = through(index, &upstream.url, |client| {
            seconds(|| waits = concurrently(100, |_| pull(client, &image)))
        });
        let (waits, errors): (Vec<_>, Vec<_>) = waits.into_iter().unzip();
        [
            (upstream.state().body_bytes - before) as f64 / size as f64,
            percentile(waits, 0.5),
            took,
            errors.iter().sum::<usize>() as f64,
        ]
    });
    at_most("copies fetched", layby[0], 1.0);
    at_most(
        "the median client's wait for a first byte over the better peer's",
        layby[1] / nginx[1].min(distribution[1]),
        1.0,
    );
    at_most("the time to finish over the better peer's", layby[2] / nginx[2].min(distribution[2]), 1.0);
}

pub fn memory() {
    let upstream = Upstream::start();
    let (layby, blob) = (on_server_core(|| Layby::start(&upstream.url)), upstream.blob("app", 1, 2048 * MIB));
    let gate = upstream.pause("GET", 0);
    let mut peak = 0f64;
    std::thread::scope(|scope| {
        let clients =
            scope.spawn(|| concurrently(100, |_| assert_eq!(drain(&layby, &blob.path("app")), 2048 * MIB)));
        eventually("all clients have joined", || layby.metric("layby_download_clients", "") == 100.0);
        gate.open();
        while !clients.is_finished() {
            peak = peak.max(anonymous_mib(&layby.process));
            std::thread::sleep(Duration::from_millis(20));
        }
    });
    at_most(
        "copies fetched for 100 clients",
        upstream.state().body_bytes as f64 / blob.bytes.len() as f64,
        1.0,
    );
    at_most("peak anonymous memory in MiB", peak, 64.0);
}

/// One large blob through three outages, a SIGTERM and a kill -9. Its client resumes by Range, as containerd does.
pub fn interrupted() {
    const SIZE: usize = 2048 * MIB;
    let upstream = Upstream::start();
    let (mut layby, blob) = (on_server_core(|| Layby::start(&upstream.url)), upstream.blob("app", 1, SIZE));
    let come_back = || {
        upstream.heal();
        upstream.always("", &[Fault::Throttle(32 * MIB)]);
    };
    come_back();
    let (mut received, mut peak, mut reply) = (0, 0f64, None);
    for (stage, event) in ["outage", "SIGTERM", "outage", "kill -9", "outage", "end"].into_iter().enumerate()
    {
        let open = || layby.with("Range", &format!("bytes={received}-")).stream(&blob.path("app"));
        let stream = reply.get_or_insert_with(open);
        while received < SIZE * (stage + 1) / 6 {
            stream.reply.body.clear();
            let body = &stream.take(MIB).reply.body;
            assert!(*body == blob.bytes[received..][..MIB]);
            received += MIB;
            peak = peak.max(anonymous_mib(&layby.process));
        }
        match event {
            "outage" => {
                upstream.heal();
                upstream.go_down();
                upstream.cut_connections();
                std::thread::sleep(Duration::from_secs(15));
                come_back();
            }
            "SIGTERM" => {
                reply = None;
                layby = on_server_core(|| layby.restart());
            }
            "kill -9" => (reply, layby) = (None, on_server_core(|| layby.crash_and_restart())),
            _ => {}
        }
    }
    at_most("copies fetched", upstream.state().body_bytes as f64 / SIZE as f64, 1.02);
    at_most("peak anonymous memory in MiB", peak, 64.0);
}
