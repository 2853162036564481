//! Replicas on a bucket. SeaweedFS runs on the load's core, and each request to it takes 20 ms longer.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crate::cold::slow_origin;
use crate::load::*;
use crate::peers::on_server_core;
use crate::report::*;
use crate::support::bucket::Habits;
use crate::support::layby::Setup;
use crate::support::*;
use crate::warm::{UNITS, throughput};

fn replicas<const N: usize>(setup: &Setup) -> [Layby; N] {
    [(); N].map(|()| on_server_core(|| setup.replica().on(&link(setup).second_link()).start()))
}

fn link(setup: &Setup) -> &Bucket {
    setup.bucket.as_ref().unwrap()
}

fn on_new_bucket(upstream: &str) -> Setup {
    Layby::setup(upstream).args(&["--tag-ttl", "1h"]).on(&Bucket::with(Habits::distant()))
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

/// Runs `count` jobs, `at_once` at a time.
fn in_parallel(at_once: usize, count: usize, job: impl Fn(usize) + Sync) {
    let next = AtomicUsize::new(0);
    concurrently(at_once, |_| {
        std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
            .take_while(|index| *index < count)
            .for_each(&job)
    });
}

/// A multipart upload as the AWS CLI makes it, with parts of 8 MiB and ten at a time, but unsigned.
fn upload_plainly(bucket: &Bucket, blob: &Blob) {
    let (client, path) =
        (http::Client::new(&bucket.url), format!("/shared/{}/plain/{}", bucket.prefix, blob.hex()));
    let begun = client.send("POST", &format!("{path}?uploads"), b"").expect(200).text();
    let id = begun.split("UploadId>").nth(1).unwrap().trim_end_matches("</");
    let (parts, listed): (Vec<_>, _) =
        (blob.bytes.chunks(8 * MIB).collect(), parking_lot::Mutex::new(BTreeMap::new()));
    in_parallel(10, parts.len(), |index| {
        let reply = client
            .send("PUT", &format!("{path}?partNumber={}&uploadId={id}", index + 1), parts[index])
            .expect(200);
        let part = format!(
            "<Part><PartNumber>{}</PartNumber><ETag>{}</ETag></Part>",
            index + 1,
            reply.header("etag")
        );
        listed.lock().insert(index, part);
    });
    let listed: String = listed.into_inner().into_values().collect();
    let order = format!("<CompleteMultipartUpload>{listed}</CompleteMultipartUpload>");
    assert!(
        client
            .send("POST", &format!("{path}?uploadId={id}"), order.as_bytes())
            .expect(200)
            .text()
            .contains("<ETag>")
    );
}

pub fn transfers() {
    let [pusher, puller] = replicas(&on_new_bucket("none"));
    pusher.push_blob("app", &Blob::random(0, 1));
    let mut seed = 0;
    println!("256 MiB:");
    let names = [
        "a plain multipart upload",
        "pushed by one PUT",
        "pushed by a PATCH and a PUT",
        "pulled through another replica",
    ];
    let [[plain], [put], [patch], _] = rounds(names, ["s"], |index| {
        seed += u64::from(index < 3);
        let blob = Blob::random(seed, 256 * MIB);
        rustix::fs::sync();
        [seconds(|| match index {
            0 => upload_plainly(link(&pusher.setup), &blob),
            1 => pusher.push_blob("app", &blob),
            2 => pusher.push_blob_by_patch("app", &blob),
            _ => _ = drain(&puller, &blob.path("app")),
        })]
    });
    at_most("a push by one PUT over a plain upload", put / plain, 1.5);
    at_most("a push by a PATCH over a plain upload", patch / plain, 1.5);
}

/// Two minutes show the polls. What runs less often is counted from the first run of each, which comes at the start.
pub fn idle() {
    let [_, replica] = replicas(&on_new_bucket("none"));
    let (bucket, window) = (link(&replica.setup), Duration::from_secs(120));
    bucket.take_all_requests();
    std::thread::sleep(Duration::from_secs(5));
    let at_start = bucket.take_requests();
    let every_ten_minutes =
        at_start.iter().filter(|line| line.contains("uploads") || line.contains("multipart")).count();
    replica.run(&["gc"]).unwrap();
    std::thread::sleep(Duration::from_secs(2));
    let hourly = at_start.len() - every_ten_minutes + bucket.take_all_requests().len();
    std::thread::sleep(window);
    let polls = bucket.take_all_requests().len();
    println!(
        "{polls} requests in {window:?}, {every_ten_minutes} more every ten minutes, and {hourly} every hour"
    );
    at_most("requests a day", (polls * 720 + every_ten_minutes * 144 + hourly * 24) as f64, 10_000.0);
}

/// Collections that find nothing, in repositories of one image each, by replicas that have read none of it.
pub fn collection() {
    let (setup, mut filled, mut times) = (on_new_bucket("none"), 0, Vec::new());
    let [pusher] = replicas(&setup);
    for count in [100, 1000] {
        link(&setup).change(|habits| habits.delay = Duration::ZERO);
        in_parallel(64, count - filled, |index| {
            let image = Image::single((filled + index) as u64, "amd64", &[100]);
            pusher.push_image(&format!("app{}", filled + index), "v1", &image);
        });
        filled = count;
        link(&setup).change(|habits| *habits = Habits::distant());
        link(&setup).send("DELETE", "jobs/collection", b"");
        for run in ["the first", "a later one"] {
            let [replica] = replicas(&setup);
            std::thread::sleep(Duration::from_secs(2));
            link(&replica.setup).take_all_requests();
            let took = seconds(|| assert_eq!(replica.json(&["gc"])["files"], 0));
            let each = link(&replica.setup).take_all_requests().len() as f64 / count as f64;
            println!("{count} repositories, {run}: {took:.2} s");
            at_most("requests a repository", each, 3.0);
            times.push(took);
        }
    }
    at_most("the first one's time at 1,000 over that at 100", times[2] / times[0], 11.0);
}

fn push(client: &http::Client, repo: &str, image: &Image) {
    image.blobs.iter().for_each(|blob| client.push_blob_by_patch(repo, blob));
    client.put_manifest(repo, "v1", image.top()).expect(201);
}

/// S3 requests for an image of five 1 MiB layers and a config, with the reads of the catalog apart.
pub fn requests() {
    let (upstream, [mirrored, pushed]) =
        (Upstream::start(), [1, 2].map(|seed| Image::single(seed, "amd64", &[MIB; 5])));
    upstream.add_image("app", "v1", &mirrored);
    let report = |what: &str, replica: &Layby, work: &dyn Fn(&http::Client)| {
        let bucket = link(&replica.setup);
        // Until what was remembered for a second is forgotten, and leases have been released.
        let quiet = || std::thread::sleep(Duration::from_millis(1500));
        quiet();
        bucket.take_requests();
        work(replica);
        quiet();
        let mut counts = BTreeMap::<String, usize>::new();
        for line in bucket.take_all_requests() {
            let kind = match line.split(' ').next().unwrap() {
                "GET" if line.contains("catalog.json") => "catalog",
                "GET" if line.contains("list-type") => "LIST",
                "POST" if line.contains("?delete") => "DELETE",
                method => method,
            };
            *counts.entry(kind.into()).or_default() += 1;
        }
        println!("{what:<44}{counts:?}");
        counts.remove("catalog");
        counts.values().sum::<usize>() as f64
    };
    let [first, second] = replicas(&on_new_bucket(&upstream.url));
    let pull_mirrored = |client: &http::Client| _ = pull(client, &mirrored);
    report("pull of a mirrored image, new to the fleet", &first, &pull_mirrored);
    report("the same, new to this replica", &second, &pull_mirrored);
    report("the same, warm", &second, &pull_mirrored);
    let [first, second] = replicas(&on_new_bucket("none"));
    let pull_pushed = |client: &http::Client| _ = pull(client, &pushed);
    let count = report("push to a new repository", &first, &|client| push(client, "app", &pushed));
    report("pull of it, new to this replica", &second, &pull_pushed);
    report("the same, warm", &second, &pull_pushed);
    let next = Image::single(3, "amd64", &[MIB; 5]);
    report("push of the next image", &first, &|client| push(client, "app", &next));
    at_most("a push's requests", count, 76.0);
}
