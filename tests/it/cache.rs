//! The cache on disk: its cap, its order of eviction, and what survives.

use crate::support::*;

/// Room for three blobs of 1 MiB, and not four.
fn small(upstream: &Upstream) -> Layby {
    Layby::setup(&upstream.url).args(&["--cache-size", "3.5MiB"]).start()
}

fn pull(layby: &Layby, blob: &Blob) {
    layby.get(&blob.path("app")).expect_blob(blob);
    layby.settle();
}

fn blobs<const N: usize>(upstream: &Upstream) -> [Blob; N] {
    std::array::from_fn(|seed| upstream.blob("app", seed as u64, MIB))
}

fn cached<const N: usize>(layby: &Layby, blobs: &[Blob; N]) -> [bool; N] {
    blobs.each_ref().map(|blob| layby.cached_path(blob).exists())
}

#[test]
fn the_least_recently_used_goes_first_even_after_a_restart() {
    let upstream = Upstream::start();
    let (layby, blobs) = (small(&upstream), blobs::<5>(&upstream));
    for index in [0, 1, 2, 0, 3] {
        pull(&layby, &blobs[index]);
    }
    assert_eq!(cached(&layby, &blobs), [true, false, true, true, false]);
    assert_eq!(layby.metric("layby_cache_evictions_total", ""), 1.0);
    assert_eq!(layby.metric("layby_cache_size_bytes", ""), (3 * MIB) as f64);

    pull(&layby, &blobs[2]);
    pull(&layby, &blobs[0]);
    let layby = layby.restart();
    pull(&layby, &blobs[4]);
    assert_eq!(cached(&layby, &blobs), [true, false, true, false, true]);
}

#[test]
fn a_smaller_cap_takes_effect_at_start() {
    let upstream = Upstream::start();
    let (mut layby, blobs) = (Layby::start(&upstream.url), blobs::<3>(&upstream));
    blobs.iter().for_each(|blob| pull(&layby, blob));
    layby.setup = layby.setup.clone().args(&["--cache-size", "1MiB"]);
    assert_eq!(cached(&layby.restart(), &blobs), [false, false, true]);
}

#[test]
fn running_downloads_count_toward_the_cap() {
    let upstream = Upstream::start();
    let (layby, blobs) = (small(&upstream), blobs::<7>(&upstream));
    blobs[..3].iter().for_each(|blob| pull(&layby, blob));
    let gate = Gate::default();
    upstream.always("GET", &[Fault::PauseAt(10, gate.clone())]);
    let streams: Vec<_> = blobs[3..].iter().map(|blob| layby.stream(&blob.path("app"))).collect();
    // Three of the four downloads fit, and they have pushed out everything else.
    assert_eq!((cached(&layby, &blobs), layby.cache_files().len()), ([false; 7], 3));
    gate.open();
    for (stream, blob) in streams.into_iter().zip(&blobs[3..]) {
        stream.finish().unwrap().expect_blob(blob);
    }
    assert_eq!(upstream.count("GET"), 7);
}

#[test]
fn a_blob_larger_than_the_cache_passes_through_and_evicts_nothing() {
    let upstream = Upstream::start();
    let (layby, [kept], huge) = (small(&upstream), blobs(&upstream), upstream.blob("app", 9, 8 * MIB));
    pull(&layby, &kept);
    concurrently(3, |_| pull(&layby, &huge));
    assert_eq!(layby.cache_files(), [layby.cached_path(&kept)]);
}

#[test]
fn with_no_cache_at_all_everything_passes_through() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[1000]));
    upstream.add_image("app", "v1", &image);
    let mut layby = Layby::start(&upstream.url);
    layby.get("/v2/app/manifests/v1").expect(200);
    layby.setup = layby.setup.clone().args(&["--cache-size", "0"]);
    let layby = layby.restart();
    layby.get("/v2/app/manifests/v1").expect_blob(&image.top().blob);
    image.blobs.iter().for_each(|blob| pull(&layby, blob));
    assert!(layby.cache_files().is_empty());
}

#[test]
fn a_blob_of_unstated_length_is_cached_if_it_fits_and_served_if_not() {
    let upstream = Upstream::start();
    let (layby, [fits], huge) = (small(&upstream), blobs(&upstream), upstream.blob("app", 9, 8 * MIB));
    upstream.always("GET", &[Fault::NoLength, Fault::IgnoreRange]);
    upstream.always("HEAD", &[Fault::status(405)]);
    pull(&layby, &huge);
    assert_eq!(
        layby.with("Range", "bytes=-3").get(&fits.path("app")).expect(206).body,
        fits.bytes[MIB - 3..]
    );
    layby.settle();
    assert_eq!(layby.cache_files(), [layby.cached_path(&fits)]);

    // Once HEAD tells its size, the large one evicts nothing.
    upstream.heal();
    upstream.always("GET", &[Fault::NoLength, Fault::IgnoreRange]);
    pull(&layby, &huge);
    assert_eq!(layby.cache_files(), [layby.cached_path(&fits)]);
}

#[test]
fn eviction_does_not_break_a_running_reply() {
    let upstream = Upstream::start();
    let layby = Layby::setup(&upstream.url).args(&["--cache-size", "40MiB"]).start();
    let blobs = [1, 2].map(|seed| upstream.blob("app", seed, 32 * MIB));
    pull(&layby, &blobs[0]);
    let running = layby.stream(&blobs[0].path("app"));
    pull(&layby, &blobs[1]);
    assert_eq!(cached(&layby, &blobs), [false, true]);
    running.finish().unwrap().expect_blob(&blobs[0]).expect_source("hit");
}

#[test]
fn a_crash_leaves_no_orphans_and_loses_nothing_that_was_cached() {
    let upstream = Upstream::start();
    let (layby, [kept, partial, unindexed]) = (Layby::start(&upstream.url), blobs(&upstream));
    let manifest = upstream.manifest("app", "v1", "a");
    layby.get("/v2/app/manifests/v1").expect(200);
    pull(&layby, &kept);
    let _gate = upstream.pause("GET", 500_000);
    layby.stream(&partial.path("app")).take(500_000);
    // As if the crash had come between a rename and its index entry.
    std::fs::create_dir_all(layby.cached_path(&unindexed).parent().unwrap()).unwrap();
    std::fs::write(layby.cached_path(&unindexed), &*unindexed.bytes).unwrap();

    upstream.go_down();
    let layby = layby.crash_and_restart();
    layby.process.wait_for_line("checked the cache for orphans");
    assert_eq!(layby.cache_files().len(), 2);
    layby.get(&kept.path("app")).expect_blob(&kept);
    layby.get("/v2/app/manifests/v1").expect_blob(&manifest.blob);
    upstream.heal();
    pull(&layby, &partial);
}

#[test]
fn a_missing_or_wrongly_sized_file_is_fetched_again() {
    let upstream = Upstream::start();
    let (layby, [blob]) = (Layby::start(&upstream.url), blobs(&upstream));
    let path = layby.cached_path(&blob);
    pull(&layby, &blob);
    for size in [None, Some(MIB - 1), Some(MIB + 1)] {
        size.map_or_else(|| std::fs::remove_file(&path), |size| std::fs::write(&path, vec![0; size]))
            .unwrap();
        pull(&layby, &blob);
    }
    assert_eq!(upstream.count("GET"), 4);
    assert!(std::fs::read(path).unwrap() == *blob.bytes);
}

#[test]
fn a_damaged_manifest_is_fetched_again() {
    let upstream = Upstream::start();
    let (layby, manifest) = (Layby::start(&upstream.url), upstream.manifest("app", "v1", "a"));
    layby.get("/v2/app/manifests/v1").expect(200);
    std::fs::write(layby.cached_path(&manifest.blob), vec![b' '; manifest.blob.bytes.len()]).unwrap();
    layby.restart().get("/v2/app/manifests/v1").expect_blob(&manifest.blob).expect_source("miss");
}

#[test]
fn a_second_process_on_the_data_directory_is_refused() {
    let layby = Layby::start("none");
    let message = layby.setup.refused();
    assert!(
        message.contains(&format!("in use by another layby (process {})", layby.process.id())),
        "{message}"
    );
    layby.get("/v2/").expect(200);
}

#[test]
fn a_newer_or_foreign_data_directory_is_refused_untouched() {
    for (name, cause) in [("format", "it has format 99"), ("cache/tmp/notes", "may not be layby's")] {
        let setup = Layby::setup("none");
        let file = setup.data().join(name);
        std::fs::create_dir_all(file.parent().unwrap()).unwrap();
        std::fs::write(&file, "99\n").unwrap();
        assert!(setup.refused().contains(cause));
        assert_eq!(files(&setup.data()), [file]);
    }
}

#[test]
fn the_index_recovers_from_a_failed_write_and_loses_no_entry() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};
    let upstream = Upstream::start();
    let setup = Layby::setup(&upstream.url);
    let layby = setup.start_under("trap '' XFSZ");
    let limit_files = |current| {
        prlimit(Pid::from_raw(layby.process.id() as i32), Resource::Fsize, Rlimit { current, maximum: None })
            .unwrap()
    };
    let blobs = [1, 2].map(|seed| upstream.blob("app", seed, 100));
    limit_files(Some(1000));
    pull(&layby, &blobs[0]);
    layby.process.wait_for_line("cannot write the cache index");
    limit_files(None);
    pull(&layby, &blobs[1]);
    upstream.go_down();
    let layby = layby.crash_and_restart();
    blobs.iter().for_each(|blob| pull(&layby, blob));
}
