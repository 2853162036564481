//! Large blobs: each byte crosses once, through outages and restarts, and even if it does not fit in the cache.

use std::io::Write;

use super::STORE;
use crate::support::layby::Setup;
use crate::support::*;

const SIZE: usize = 12 * MIB;
const MOST: usize = 10 * MIB;

fn setup(upstream: &Upstream, keys: &str) -> Setup {
    STORE.setup_with(&upstream.url, &format!("connections_per_blob = 1\n{keys}"))
}

fn partial_files(layby: &Layby) -> Vec<std::path::PathBuf> {
    files(&layby.setup.data().join("cache/partial"))
}

/// Starts a download that upstream holds when most of it has arrived.
fn begin(layby: &Layby, upstream: &Upstream, blob: &Blob) -> (http::Stream, Gate) {
    let gate = Gate::default();
    upstream.script("GET /blobs/", 1, &[Fault::PauseAt(MOST, gate.clone()), Fault::CutAt(MOST + 1)]);
    let mut stream = layby.stream(&blob.path("app"));
    stream.take(MOST);
    (stream, gate)
}

/// Leaves most of a blob on disk, as an outage that lasts does.
fn interrupt(layby: &Layby, upstream: &Upstream, blob: &Blob) {
    let (stream, gate) = begin(layby, upstream, blob);
    upstream.always("", &[Fault::page_not_found()]);
    gate.open();
    assert!(stream.finish().is_err());
    layby.settle();
    layby.get(&blob.path("app")).expect(404);
    upstream.heal();
}

const GIVES_UP: &str = "resume_timeout = '0s'\ntag_ttl = '0s'\nread_timeout = '5m'";

#[test]
fn a_download_waits_out_an_outage_while_it_has_a_client() {
    let upstream = Upstream::start();
    let (layby, blob) = (setup(&upstream, "").start(), upstream.blob("app", 1, SIZE));
    let (stream, gate) = begin(&layby, &upstream, &blob);
    upstream.script("GET /blobs/", 7, &[Fault::status(503)]);
    upstream.script("GET /blobs/", 1, &[Fault::page_not_found()]);
    gate.open();
    stream.finish().unwrap().expect_blob(&blob);
    assert_eq!(upstream.state().body_bytes, SIZE + "404 page not found".len());
}

#[test]
fn a_download_goes_on_after_an_outage_a_stop_a_crash_and_an_upgrade() {
    for (seed, event) in ["outage", "stop", "crash", "upgrade"].into_iter().enumerate() {
        let upstream = Upstream::start();
        let (mut layby, blob) = (setup(&upstream, GIVES_UP).start(), upstream.blob("app", seed as u64, SIZE));
        let mut held = None;
        match event {
            "outage" => interrupt(&layby, &upstream, &blob),
            "stop" => {
                interrupt(&layby, &upstream, &blob);
                layby = layby.restart();
                assert!(layby.metric("layby_cache_size_bytes", "") >= MOST as f64);
            }
            "crash" => {
                held = Some((begin(&layby, &upstream, &blob), None));
                layby = layby.crash_and_restart();
            }
            _ => {
                let (running, new) =
                    (begin(&layby, &upstream, &blob), layby.setup.clone().args(&["--upgrade"]));
                held = Some((running, Some(std::mem::replace(&mut layby, new.start()))));
            }
        }
        let before = upstream.state().body_bytes;
        layby.get(&blob.path("app")).expect_blob(&blob);
        assert!(upstream.state().body_bytes - before < SIZE - MOST + MIB, "{event}");
        layby.settle();
        // Whatever the old process still gets must not reach the cached file.
        if let Some(((stream, gate), _old)) = held {
            upstream.always("", &[Fault::Corrupt]);
            gate.open();
            assert!(stream.finish().is_err());
        }
        layby.get(&blob.path("app")).expect_source("hit").expect_blob(&blob);
        assert_eq!(partial_files(&layby).len(), 0, "{event}");
    }
}

#[test]
fn in_an_upgrade_the_clients_of_both_processes_share_one_download_and_its_verdict() {
    for is_corrupt in [false, true] {
        let upstream = Upstream::start();
        let (old, blob) = (setup(&upstream, "").start(), upstream.blob("app", 1, SIZE));
        let gate = Gate::default();
        let faults = [Fault::PauseAt(MOST, gate.clone()), Fault::Corrupt];
        upstream.script("GET /blobs/", 1, &faults[..1 + usize::from(is_corrupt)]);
        // This client reads no more until the other has finished, which must not hold that up.
        let mut first = old.stream(&blob.path("app"));
        first.take(MIB);
        let new = old.setup.clone().args(&["--upgrade"]).start();
        let mut second = new.stream(&blob.path("app"));
        second.take(MOST);
        gate.open();
        for stream in [second, first] {
            assert_eq!(stream.finish().map(|reply| reply.expect_blob(&blob)).is_err(), is_corrupt);
        }
        assert!(is_corrupt || upstream.state().body_bytes <= SIZE + 2);
        new.get(&blob.path("app")).expect_blob(&blob);
    }
}

#[test]
fn a_client_resumes_a_relayed_blob_near_where_it_broke_off_and_is_still_verified() {
    let upstream = Upstream::start();
    let (layby, blob) =
        (setup(&upstream, "").args(&["--cache-size", "1MiB"]).start(), upstream.blob("app", 1, 2 * SIZE));
    let resume = || layby.with("Range", &format!("bytes={}-", 2 * MOST)).stream(&blob.path("app")).finish();
    layby.stream(&blob.path("app")).take(2 * MOST);
    layby.settle();
    // A reply from the blob's start no longer gets anywhere.
    let gate = upstream.pause("GET", 0);
    assert_eq!(resume().unwrap().expect(206).body, blob.bytes[2 * MOST..]);
    gate.open();
    layby.settle();
    upstream.always("", &[Fault::Corrupt]);
    assert!(resume().is_err());
    layby.settle();
    upstream.heal();
    assert_eq!(resume().unwrap().body, blob.bytes[2 * MOST..]);
}

#[test]
fn what_is_on_disk_is_hashed_again() {
    let upstream = Upstream::start();
    let (layby, blob) = (setup(&upstream, GIVES_UP).start(), upstream.blob("app", 1, SIZE));
    interrupt(&layby, &upstream, &blob);
    std::fs::File::options()
        .write(true)
        .open(&partial_files(&layby)[0])
        .unwrap()
        .write_all(b"damage")
        .unwrap();
    assert!(layby.attempt("GET", &blob.path("app"), b"").is_err());
    layby.get(&blob.path("app")).expect_blob(&blob);
}

#[test]
fn a_file_that_is_shortened_behind_the_hash_is_not_cached() {
    let upstream = Upstream::start();
    let layby = setup(&upstream, "").start();
    for length in [0, 5 * MIB as u64 + 1] {
        let blob = upstream.blob("app", length, SIZE);
        let (stream, gate) = begin(&layby, &upstream, &blob);
        let file = std::fs::File::options().write(true).open(&partial_files(&layby)[0]).unwrap();
        file.set_len(length).unwrap();
        gate.open();
        if let Ok(reply) = stream.finish() {
            reply.expect_blob(&blob);
        }
        layby.settle();
        assert!(!layby.cached_path(&blob).exists() && partial_files(&layby).is_empty());
        layby.get(&blob.path("app")).expect_blob(&blob);
        layby.settle();
    }
}

#[test]
fn a_partial_download_goes_on_at_an_upstream_that_ignores_ranges() {
    let upstream = Upstream::start();
    let (layby, blob) = (setup(&upstream, GIVES_UP).start(), upstream.blob("app", 1, SIZE));
    interrupt(&layby, &upstream, &blob);
    upstream.always("", &[Fault::IgnoreRange]);
    layby.get(&blob.path("app")).expect_blob(&blob);
}

#[test]
fn a_partial_download_is_evicted_first_and_is_of_no_use_to_another_upstream() {
    let (upstream, other) = (Upstream::start(), Upstream::start());
    let flags = ["--cache-size", "20MiB", "--upstream", &format!("other={}", other.url)];
    let (layby, blob) = (setup(&upstream, GIVES_UP).args(&flags).start(), upstream.blob("app", 1, SIZE));
    let older = upstream.blob("app", 2, MIB);
    layby.get(&older.path("app")).expect(200);
    interrupt(&layby, &upstream, &blob);
    other.add_blob("app", &blob);
    layby.get(&blob.path("other/app")).expect_blob(&blob);
    layby.settle();
    assert_eq!((other.state().body_bytes, partial_files(&layby).len()), (SIZE, 0));
    layby.get(&older.path("app")).expect_source("hit");
}

#[test]
fn clients_share_a_blob_that_is_larger_than_the_cache_and_a_slow_one_holds_up_nobody() {
    let upstream = Upstream::start();
    let (layby, blob) =
        (setup(&upstream, "").args(&["--cache-size", "1MiB"]).start(), upstream.blob("app", 1, 48 * MIB));
    let gate = upstream.pause("GET", 0);
    let mut streams: Vec<_> = (0..4).map(|_| layby.stream(&blob.path("app"))).collect();
    let mut stalled = layby.stream(&blob.path("app"));
    gate.open();
    stalled.take(1000);
    // They read in step, since any that fell behind would rightly get a download of its own.
    for _ in 0..48 {
        streams.iter_mut().for_each(|stream| _ = stream.take(MIB));
    }
    assert_eq!(upstream.state().body_bytes, 48 * MIB);
    streams.into_iter().for_each(|stream| _ = stream.finish().unwrap().expect_blob(&blob));
    stalled.finish().unwrap().expect_blob(&blob);
    assert_eq!(upstream.count("GET"), 2);
}

#[test]
fn a_reader_that_falls_behind_still_gets_no_wrong_bytes() {
    let upstream = Upstream::start();
    let (layby, blob) =
        (setup(&upstream, "").args(&["--cache-size", "1MiB"]).start(), upstream.blob("app", 1, 48 * MIB));
    let gate = upstream.pause("GET", 0);
    let [fast, slow] = [(); 2].map(|()| layby.stream(&blob.path("app")));
    upstream.always("", &[Fault::Corrupt]);
    gate.open();
    fast.finish().unwrap().expect_blob(&blob);
    assert!(slow.finish().is_err());
}

#[test]
fn stalled_readers_give_their_connections_back() {
    let upstream = Upstream::start();
    let layby = setup(&upstream, "max_connections = 4").args(&["--cache-size", "1MiB"]).start();
    let blobs = [1, 2, 3, 4, 5].map(|seed| upstream.blob("app", seed, 16 * MIB));
    let stalled = blobs.each_ref().map(|blob| layby.stream(&blob.path("app")));
    let small = upstream.blob("app", 9, 1000);
    layby.get(&small.path("app")).expect_blob(&small);
    stalled.into_iter().zip(&blobs).for_each(|(stream, blob)| _ = stream.finish().unwrap().expect_blob(blob));
}

#[test]
fn containerd_is_told_not_to_fetch_a_passed_through_blob_in_chunks() {
    let upstream = Upstream::start();
    let (layby, blob) =
        (setup(&upstream, "").args(&["--cache-size", "1MiB"]).start(), upstream.blob("app", 1, 2 * MIB));
    layby.with("Range", "bytes=0-").get(&blob.path("app")).expect(200).expect_blob(&blob);
}

#[test]
fn a_download_that_waits_out_an_outage_leaves_its_connection_to_others() {
    let upstream = Upstream::start();
    let (layby, blob) = (setup(&upstream, "max_connections = 2").start(), upstream.blob("app", 1, SIZE));
    let (stream, gate) = begin(&layby, &upstream, &blob);
    upstream.always("/app/", &[Fault::status(503)]);
    gate.open();
    layby.get(&upstream.blob("healthy", 2, 10).path("healthy")).expect(200);
    upstream.heal();
    stream.finish().unwrap().expect_blob(&blob);
}
