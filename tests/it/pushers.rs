//! A pusher's HEAD and a puller's need different answers.

use crate::support::*;

const TAG: &str = "/v2/app/manifests/v1";
const EVERY_TYPE: &str =
    "application/vnd.docker.distribution.manifest.v2+json, application/vnd.oci.image.index.v1+json, */*";

#[test]
fn in_an_outage_only_one_who_may_be_pushing_is_told_not_found() {
    let upstream = Upstream::start();
    let (layby, blob) = (Layby::start(&upstream.url), Blob::new("layer").path("app"));
    upstream.go_down();
    let containerd_pull = layby.with("User-Agent", "containerd/2.1").with("Accept", EVERY_TYPE);
    assert_eq!([layby.head(TAG).status, layby.head(&blob).status], [404; 2]);
    let pullers =
        [layby.get(TAG), layby.remote().head(TAG), layby.remote().head(&blob), containerd_pull.head(TAG)];
    assert_eq!(pullers.map(|reply| reply.status), [502; 4]);
}

#[test]
fn a_token_to_push_is_told_only_of_what_is_here() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[10]));
    upstream.add_image("app", "v1", &image);
    let layby = Layby::setup(&upstream.url).users(&["ann"]).start();
    let statuses = |actions: &str| {
        let client = layby.bearer(&layby.user("ann").token(&format!("repository:app:{actions}")));
        [TAG, &image.blobs[0].path("app")].map(|path| client.head(path).status)
    };
    assert_eq!([statuses("pull"), statuses("pull,push")], [[200; 2], [404; 2]]);
}

#[test]
fn a_known_pusher_sends_what_layby_would_have_to_fetch() {
    let upstream = Upstream::start();
    let (layby, [cached, cold]) =
        (Layby::start(&upstream.url), [1, 2].map(|seed| upstream.blob("app", seed, 10)));
    layby.get(&cached.path("app")).expect(200);
    layby.settle();
    for agent in ["docker/20.10.24 go/go1.19", "containers/5.23 (github.com/containers/image)"] {
        let pusher = layby.with("User-Agent", agent);
        assert_eq!([&cached, &cold].map(|blob| pusher.head(&blob.path("app")).status), [200, 404]);
    }
    layby.with("User-Agent", "docker/29.7.2 containerd-client/2.3.3").head(&cold.path("app")).expect(404);
}

#[test]
fn a_reader_waits_for_a_slow_blob() {
    let (upstream, gate) = (Upstream::start(), Gate::default());
    let (layby, path) = (Layby::start(&upstream.url), upstream.blob("app", 1, 10).path("app"));
    upstream.always("", &[Fault::Silent(gate.clone())]);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| layby.remote().head(&path));
        eventually("it is waiting", || upstream.count("") == 1);
        layby.head(&path).expect(404);
        gate.open();
        reader.join().unwrap().expect(200);
    });
}

#[test]
fn a_manifest_whose_layer_is_slow_to_copy_is_answered_and_can_be_pushed_again() {
    let (upstream, image, gate) = (Upstream::start(), Image::single(1, "amd64", &[MIB]), Gate::default());
    upstream.add_image("app", "base", &image);
    upstream.always(&format!("GET {}", image.blobs[0].digest), &[Fault::PauseAt(1000, gate.clone())]);
    let layby = Layby::setup_with(&upstream.url, "read_timeout = '5m'").start();
    assert_eq!(try_push(&layby, "app", "v1", &image), Err(503));
    assert_eq!(layby.setup.stored("uploads"), [0; 0]);
    assert_eq!(try_push(&layby, "app", "v1", &image), Ok(()));
    gate.open();
}

#[test]
fn containerd_is_answered_while_its_upload_is_slow_to_store_and_others_wait() {
    let (bucket, blobs) = (Bucket::new(), [1, 2].map(|seed| Blob::random(seed, 20)));
    let layby = Layby::setup("none").on(&bucket).start();
    let uploads = blobs.each_ref().map(|blob| {
        let upload = layby.begin_upload("app");
        blob.bytes.chunks(1).for_each(|byte| _ = layby.send("PATCH", &upload, byte).expect(202));
        upload
    });
    // The 20 chunks are read back one after another.
    bucket.set(bucket::Link::Slow("GET /uploads/".into(), std::time::Duration::from_millis(1300)));
    std::thread::scope(|scope| {
        let patient = scope.spawn(|| layby.finish_upload(&uploads[1], &blobs[1].digest, b""));
        let put =
            || layby.with("User-Agent", "containerd/2.3.0").finish_upload(&uploads[0], &blobs[0].digest, b"");
        assert!(put().expect_error(503, "UNAVAILABLE").contains("push again"));
        put().expect(201);
        patient.join().unwrap().expect(201);
    });
    blobs.iter().for_each(|blob| _ = layby.get(&blob.path("app")).expect_blob(blob));
}
