//! Fetching an image's later layers before they are asked for.

use serde_json::json;

use crate::support::*;

const TAG: &str = "/v2/app/manifests/v1";

/// Completing images would fetch, a little later, what these tests expect prefetch to leave.
fn start(upstream: &Upstream) -> Layby {
    Layby::setup_with(&upstream.url, "complete_images = false").start()
}

fn pull(layby: &http::Client, blob: &Blob) {
    layby.get(&blob.path("app")).expect_blob(blob);
}

/// Which blobs upstream was asked for, once a later round trip has shown that nothing else is coming.
fn fetched(layby: &Layby, upstream: &Upstream, blobs: &[Blob]) -> Vec<usize> {
    pull(layby, &upstream.blob("app", 1000 + upstream.count("") as u64, 10));
    layby.settle();
    blobs.iter().map(|blob| upstream.count(&format!("GET {}", blob.digest))).collect()
}

#[test]
fn a_missed_layer_starts_those_above_it_and_the_config_and_the_unused_are_counted() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[10, 20, 3000, 40_000]));
    upstream.add_image("app", "v1", &image);
    let layby = start(&upstream);
    layby.get(TAG).expect(200);
    pull(&layby, &image.blobs[1]);
    let sizes =
        [2..3, 3..5].map(|blobs| image.blobs[blobs].iter().map(|blob| blob.bytes.len() as f64).sum::<f64>());
    eventually("they arrive", || layby.metric("layby_prefetch_unused_bytes", "") == sizes[0] + sizes[1]);
    assert_eq!(fetched(&layby, &upstream, &image.blobs), [0, 1, 1, 1, 1]);
    layby.get(&image.blobs[2].path("app")).expect_source("hit");
    assert_eq!(layby.metric("layby_prefetch_unused_bytes", ""), sizes[1]);
    assert_eq!(layby.metric("layby_prefetched_bytes_total", ""), sizes[0] + sizes[1]);
}

#[test]
fn manifests_configs_ranges_heads_and_other_platforms_start_nothing() {
    let (upstream, image) = (Upstream::start(), Image::multi_platform(1));
    upstream.add_image("app", "v1", &image);
    let layby = start(&upstream);
    image.manifests.iter().for_each(|manifest| _ = layby.get(&manifest.path("app")).expect(200));
    pull(&layby, &image.blobs[3]);
    layby.head(&image.blobs[0].path("app")).expect(200);
    layby.with("Range", "bytes=0-1").get(&image.blobs[0].path("app")).expect(206);
    assert_eq!(fetched(&layby, &upstream, &image.blobs), [1, 0, 0, 1, 0, 0, 0, 0]);
    layby.with("Range", "bytes=0-").get(&image.blobs[5].path("app")).expect(206);
    assert_eq!(fetched(&layby, &upstream, &image.blobs), [1, 0, 0, 1, 0, 1, 1, 1]);
}

#[test]
fn a_shared_layer_starts_only_the_image_that_this_client_pulls() {
    let upstream = Upstream::start();
    let [mine, theirs] = [20, 30].map(|size| Image::single(1, "amd64", &[10, size]));
    upstream.add_image("app", "v1", &mine);
    upstream.add_image("app", "v2", &theirs);
    let layby = Layby::setup(&upstream.url).config("trusted_proxies = ['127.0.0.1']").start();
    layby.get(TAG).expect(200);
    layby.remote().get("/v2/app/manifests/v2").expect(200);
    pull(&layby, &mine.blobs[0]);
    assert_eq!(fetched(&layby, &upstream, &[mine.blobs[1].clone(), theirs.blobs[1].clone()]), [1, 0]);
}

#[test]
fn an_artifacts_files_are_not_prefetched() {
    let upstream = Upstream::start();
    let blobs = [1, 2, 3].map(|seed| upstream.blob("app", seed, 10));
    let layers = [0, 1].map(|index| blobs[index].descriptor(content::OCI_LAYER));
    let fields =
        json!({ "config": blobs[2].descriptor("application/vnd.oci.empty.v1+json"), "layers": layers });
    upstream.add_manifest("app", "v1", &Manifest::new(content::OCI_MANIFEST, fields));
    let layby = start(&upstream);
    layby.get(TAG).expect(200);
    pull(&layby, &blobs[0]);
    assert_eq!(fetched(&layby, &upstream, &blobs), [1, 0, 0]);
}

#[test]
fn nothing_is_prefetched_when_it_is_off_or_would_crowd_the_cache() {
    for (keys, cache_size, configs) in [("prefetch = false", "1g", 0), ("", "3MiB", 1)] {
        let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[MIB, MIB]));
        upstream.add_image("app", "v1", &image);
        let layby = Layby::setup_with(&upstream.url, keys).args(&["--cache-size", cache_size]).start();
        layby.get(TAG).expect(200);
        pull(&layby, &image.blobs[0]);
        assert_eq!(fetched(&layby, &upstream, &image.blobs), [1, 0, configs]);
    }
}

#[test]
fn stalled_prefetches_leave_connections_to_clients() {
    let (upstream, image, gate) = (Upstream::start(), Image::single(1, "amd64", &[10; 9]), Gate::default());
    upstream.add_image("app", "v1", &image);
    for blob in &image.blobs[1..8] {
        upstream.always(&blob.digest, &[Fault::PauseAt(5, gate.clone())]);
    }
    let layby = Layby::setup_with(&upstream.url, "max_connections = 5\nread_timeout = '10m'").start();
    layby.get(TAG).expect(200);
    pull(&layby, &image.blobs[9]);
    pull(&layby, &image.blobs[0]);
    eventually("two of four connections prefetch", || upstream.count("GET /blobs/") == 4);
    pull(&layby, &image.blobs[8]);
    assert_eq!(upstream.count("GET /blobs/"), 5);
    gate.open();
    image.blobs.iter().for_each(|blob| pull(&layby, blob));
    assert_eq!(fetched(&layby, &upstream, &image.blobs), [1; 10]);
}
