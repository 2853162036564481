//! Large blobs over several connections, and ranges far ahead of a download.

use crate::support::*;

const SIZE: usize = 40 * MIB;

fn ranges(upstream: &Upstream) -> Vec<String> {
    let requests = upstream.requests("GET /blobs/");
    let mut ranges: Vec<_> =
        requests.iter().map(|seen| seen.header("range").unwrap_or("all").to_owned()).collect();
    ranges.sort();
    ranges
}

fn part(layby: &Layby, blob: &Blob, start: usize) {
    let reply = layby.with("Range", &format!("bytes={start}-{}", start + 99)).get(&blob.path("app"));
    assert_eq!(reply.expect(206).body, blob.bytes[start..start + 100]);
}

#[test]
fn a_large_blob_comes_once_over_four_connections_while_clients_stream() {
    let (upstream, gate) = (Upstream::start(), Gate::default());
    let (layby, blob) = (Layby::start(&upstream.url), upstream.blob("app", 1, SIZE));
    upstream.always("GET", &[Fault::PauseAt(1000, gate.clone())]);
    let mut streams = [0, 1].map(|_| layby.stream(&blob.path("app")));
    streams.iter_mut().for_each(|stream| _ = stream.take(1000));
    eventually("four connections are open", || upstream.count("GET") == 4);
    gate.open();
    streams.into_iter().for_each(|stream| _ = stream.finish().unwrap().expect_blob(&blob));
    layby.settle();
    assert_eq!(upstream.state().body_bytes, SIZE);
    layby.get(&blob.path("app")).expect_blob(&blob).expect_source("hit");
}

#[test]
fn sizes_from_the_manifest_give_equal_parts_and_leave_smaller_blobs_whole() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[31 * MIB, 33 * MIB]));
    upstream.add_image("app", "v1", &image);
    let layby = Layby::setup_with(&upstream.url, "connections_per_blob = 2\nprefetch = false").start();
    layby.get("/v2/app/manifests/v1").expect(200);
    image.blobs[..2].iter().for_each(|blob| _ = layby.get(&blob.path("app")).expect_blob(blob));
    // The second part may come in several ranges, while its connection is on trial.
    let ranges = ranges(&upstream);
    assert_eq!(ranges[..2], ["all", "bytes=0-17825791"]);
    assert!(ranges[2].starts_with("bytes=17825792-"), "{ranges:?}");
    let size: usize = image.blobs[..2].iter().chain([&image.top().blob]).map(|blob| blob.bytes.len()).sum();
    assert_eq!(upstream.state().body_bytes, size);
}

#[test]
fn one_connection_is_used_when_told_to_or_when_ranges_are_not_honoured() {
    for (keys, fault, requests) in [
        ("connections_per_blob = 1", None, 1),
        ("", Some((usize::MAX, Fault::IgnoreRange)), 1),
        ("", Some((1, Fault::status(400))), 2),
        ("", Some((1, Fault::status(403))), 2),
        ("", Some((2, Fault::status(502))), 3),
    ] {
        let upstream = Upstream::start();
        let (layby, blob) = (Layby::setup_with(&upstream.url, keys).start(), upstream.blob("app", 1, SIZE));
        fault.into_iter().for_each(|(times, fault)| upstream.script("GET", times, &[fault]));
        layby.get(&blob.path("app")).expect_blob(&blob);
        // A 403 makes layby look for a challenge at `/v2/`, whose answer is `{}`.
        let pings = upstream.count("GET") - upstream.count("GET /blobs/");
        assert_eq!(
            (upstream.count("GET /blobs/"), upstream.state().body_bytes),
            (requests, SIZE + 2 * pings)
        );
    }
}

#[test]
fn trouble_on_the_other_connections_does_not_reach_the_client() {
    for (times, fault) in [
        (usize::MAX, Fault::IgnoreRange),
        (usize::MAX, Fault::CutAt(3 * MIB)),
        (3, Fault::status(503)),
        (3, Fault::Answer(429, vec![("Retry-After", "600".into())], String::new())),
        (3, Fault::Answer(200, vec![], "<html>".into())),
    ] {
        let upstream = Upstream::start();
        let (layby, blob) = (Layby::start(&upstream.url), upstream.blob("app", 1, SIZE));
        upstream.script("GET", 1, &[]);
        upstream.script("GET", times, &[fault]);
        layby.get(&blob.path("app")).expect_blob(&blob);
    }
}

#[test]
fn a_split_download_from_a_dead_upstream_ends() {
    let (upstream, gate) = (Upstream::start(), Gate::default());
    let layby = Layby::setup_with(&upstream.url, "read_timeout = '300ms'\nresume_timeout = '2s'").start();
    upstream.script("GET", 2, &[Fault::PauseAt(10, gate.clone())]);
    upstream.always("GET", &[Fault::Silent(gate)]);
    assert!(layby.stream(&upstream.blob("app", 1, SIZE).path("app")).finish().is_err());
    layby.settle();
}

#[test]
fn one_corrupt_part_fails_every_reply_that_reaches_the_end() {
    let upstream = Upstream::start();
    let (layby, blob, gate) = (Layby::start(&upstream.url), upstream.blob("app", 1, SIZE), Gate::default());
    upstream.script("GET", 1, &[Fault::PauseAt(10, gate.clone())]);
    upstream.script("GET", 1, &[Fault::Corrupt]);
    let whole = layby.stream(&blob.path("app"));
    let mut tail = layby.with("Range", "bytes=-100").stream(&blob.path("app"));
    tail.take(99);
    gate.open();
    assert!(whole.finish().is_err() && tail.finish().is_err());
    assert!(layby.cache_files().is_empty());
    layby.get(&blob.path("app")).expect_blob(&blob);
}

#[test]
fn a_range_far_ahead_does_not_wait_for_the_download() {
    for (keys, size, stalled) in [("", SIZE, 4), ("connections_per_blob = 1", 20 * MIB, 1)] {
        let (upstream, gate) = (Upstream::start(), Gate::default());
        let layby = Layby::setup_with(&upstream.url, &format!("read_timeout = '10m'\n{keys}")).start();
        let blob = upstream.blob("app", 1, size);
        upstream.script("GET", stalled, &[Fault::PauseAt(10, gate.clone())]);
        let whole = layby.stream(&blob.path("app"));
        eventually("every connection has stalled", || upstream.count("GET") == stalled);
        // Both inside a stalled connection's part, and in one that nobody has begun.
        for start in [size - 1000, 6 * MIB, 15 * MIB + 7] {
            part(&layby, &blob, start);
        }
        gate.open();
        whole.finish().unwrap().expect_blob(&blob);
    }
}

#[test]
fn a_range_far_ahead_waits_and_harms_nothing_when_upstream_takes_no_ranges() {
    for refusal in [Fault::IgnoreRange, Fault::status(400)] {
        let (upstream, first, second) = (Upstream::start(), Gate::default(), Gate::default());
        let layby = Layby::setup_with(&upstream.url, "connections_per_blob = 1").start();
        let blob = upstream.blob("app", 1, 20 * MIB);
        upstream.script("GET", 1, &[Fault::PauseAt(10, first.clone())]);
        upstream.always("GET", &[Fault::Silent(second.clone()), refusal]);
        let mut whole = layby.stream(&blob.path("app"));
        let ahead = layby.with("Range", "bytes=15000000-15000099").stream(&blob.path("app"));
        eventually("a range is being tried", || upstream.count("GET") == 2);
        first.open();
        whole.take(15_000_000);
        second.open();
        assert_eq!(ahead.finish().unwrap().body, blob.bytes[15_000_000..15_000_100]);
        whole.finish().unwrap().expect_blob(&blob);
        assert_eq!(upstream.count("GET"), 2);
    }
}

#[test]
fn a_split_blob_that_cannot_be_stored_is_still_served() {
    let upstream = Upstream::start();
    let blob = upstream.blob("app", 1, SIZE);
    let too_small = Layby::setup(&upstream.url).args(&["--cache-size", "1MiB"]).start();
    let failing = Layby::setup(&upstream.url).start_under("trap '' XFSZ; ulimit -f 12000");
    for layby in [too_small, failing] {
        layby.get(&blob.path("app")).expect_blob(&blob);
        assert!(layby.cache_files().is_empty());
    }
}
