//! The known races. That of collection against a push is among the tests of collection.

use super::*;

#[test]
fn eviction_never_fails_a_read() {
    let upstream = Upstream::start();
    let layby = Layby::setup(&upstream.url).args(&["--cache-size", "600KiB"]).start();
    let (blobs, seed) =
        ((0..12).map(|seed| upstream.blob("app", seed, 100 * KIB)).collect::<Vec<_>>(), random().u64(..));
    concurrently(6, |worker| {
        let mut random = fastrand::Rng::with_seed(seed ^ worker as u64);
        for _ in 0..quick_or_long(60, 3000) {
            let blob = &blobs[random.usize(..blobs.len())];
            match random.u32(..20) {
                0 => drop(layby.admin.send("POST", "/api/v1/evict", br#"{"image":"app"}"#)),
                1 => drop(layby.send("DELETE", &blob.path("app"), b"")),
                _ => drop(layby.get(&blob.path("app")).expect_blob(blob)),
            }
        }
    });
    layby.settle();
    assert!(layby.metric("layby_cache_evictions_total", "") > 0.0);
    assert_eq!(layby.metric("layby_storage_errors_total", ""), 0.0);
    assert_eq!(
        bytes_in(&layby.setup.data().join("cache/blobs")) as f64,
        layby.metric("layby_cache_size_bytes", "")
    );
}

#[test]
fn a_fill_and_a_push_of_one_blob_leave_the_pushed_one_whole() {
    let (upstream, mut random) = (Upstream::start(), random());
    let layby = Layby::setup(&upstream.url).args(&["--cache-size", "1MiB"]).start();
    let push = |round| {
        let (image, gate) = (Image::single(round, "amd64", &[200 * KIB]), Gate::default());
        upstream.add_image("app", "theirs", &image);
        let (layer, is_corrupt, skips) = (&image.blobs[0], random.bool(), random.bool());
        let faults = [Fault::PauseAt(random.usize(..200 * KIB), gate.clone())]
            .into_iter()
            .chain(is_corrupt.then_some(Fault::Corrupt));
        upstream.script(&format!("GET {}", layer.digest), 1, &faults.collect::<Vec<_>>());
        let fill = layby.stream(&layer.path("app"));
        concurrently(2, |role| match role {
            0 => gate.open(),
            // A client that skipped the layer is refused if the copy is corrupt, and then sends it.
            _ if skips => try_push(&layby, "app", "v1", &image)
                .or_else(|_| try_push(&layby, "app", "v1", &image))
                .unwrap(),
            _ => layby.push_image("app", "v1", &image),
        });
        assert_eq!(fill.finish().ok().map(|reply| reply.body == *layer.bytes), (!is_corrupt).then_some(true));
        image
    };
    let images: Vec<_> = (0..quick_or_long(12, 500)).map(push).collect();
    upstream.go_down();
    for image in &images {
        layby.get(&image.blobs[0].path("app")).expect_blob(&image.blobs[0]).expect_source("pushed");
    }
}
