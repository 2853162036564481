//! Replicas that die, and buckets that fail.

use super::*;

#[test]
fn a_replica_that_is_killed_at_any_stage_of_a_push_loses_nothing() {
    let stages = [
        "PUT /session",
        "PUT leases/blobs",
        "PUT partNumber=2",
        "POST uploadId",
        "PUT catalog",
        "PUT /blobs/ repositories",
        "PUT /manifests/",
        "PUT /tags/",
    ];
    let [survivor] = fleet(Layby::setup("none").config("upload_ttl = '5s'"));
    let earlier = Image::single(99, "amd64", &[10]);
    survivor.push_image("app", "earlier", &earlier);
    concurrently(stages.len(), |stage| {
        let is_multipart = stages[stage].contains("part") || stages[stage].contains("uploadId");
        let image = Image::single(stage as u64, "amd64", &[if is_multipart { 17 * MIB } else { 10 }]);
        let (doomed, repo) =
            (join(&survivor.setup), if stage == 7 { "app".into() } else { format!("app{stage}") });
        link(&doomed).set(Link::Stalled(stages[stage].into()));
        std::thread::scope(|scope| {
            scope.spawn(|| try_push(&doomed, &repo, "v1", &image).unwrap_err());
            kill_when_stalled(&doomed);
        });
        survivor.get(&format!("/v2/{repo}/manifests/v1")).expect(404);
        expect_image(&survivor, "app", "earlier", &earlier);
        // Waiting out the dead one's lease takes longer than an upload is kept here.
        eventually("it can be pushed", || try_push(&survivor, &repo, "v1", &image).is_ok());
        expect_image(&survivor, &repo, "v1", &image);
    });
    let bucket = link(&survivor);
    eventually("what they left has gone", || {
        bucket.sizes("uploads").len() + bucket.sizes("multipart").len() + bucket.open_multiparts() == 0
    });
    survivor.run(&["verify"]).unwrap();
}

#[test]
fn a_replica_that_is_killed_during_a_collection_loses_nothing() {
    concurrently(2, |stage| {
        let [doomed, survivor] = fleet(Layby::setup("none").config("gc = { grace = '0s' }"));
        let [kept, again] = [1, 2].map(|seed| Image::single(seed, "amd64", &[10]));
        survivor.push_image("app", "kept", &kept);
        again.blobs.iter().chain([&Blob::random(3, 10)]).for_each(|blob| survivor.push_blob("app", blob));
        let folder = ["repositories", &format!("{}/blobs", link(&doomed).prefix)].map(String::from);
        link(&doomed).set(Link::Stalled(format!("DELETE {}", folder[stage])));
        std::thread::scope(|scope| {
            scope.spawn(|| doomed.run(&["gc"]).unwrap_err());
            kill_when_stalled(&doomed);
        });
        std::thread::scope(|scope| {
            // Each waits for a lease to lapse.
            scope.spawn(|| survivor.run(&["gc"]).unwrap());
            eventually("it is pushed", || try_push(&survivor, "app", "again", &again).is_ok());
        });
        eventually("only the images are left", || {
            survivor.run(&["gc"]).is_ok() && survivor.setup.stored("blobs").len() == 6
        });
        let fresh = join(&survivor.setup);
        expect_image(&fresh, "app", "kept", &kept);
        expect_image(&fresh, "app", "again", &again);
    });
}

#[test]
fn pulls_go_on_while_the_bucket_is_down_or_silent_and_pushes_are_told_to_wait() {
    concurrently(2, |fault| {
        let (upstream, [seen, unseen]) =
            (Upstream::start(), [1, 2].map(|seed| Image::single(seed, "amd64", &[10])));
        let [a, b] = fleet(Layby::setup(&upstream.url));
        let (cached, cold, manifest) = (
            upstream.blob("app", 1, 1000),
            upstream.blob("app", 2, 1000),
            upstream.manifest("app", "v1", "a"),
        );
        for (tag, image) in [("seen", &seen), ("unseen", &unseen)] {
            upstream.manifest("own", tag, "upstream's");
            b.push_image("own", tag, image);
        }
        expect_image(&a, "own", "seen", &seen);
        a.get(&cached.path("app")).expect(200);
        a.settle();

        link(&a).set([Link::Cut, Link::Stalled(String::new())][fault].clone());
        a.get(&cached.path("app")).expect_blob(&cached).expect_source("hit");
        a.get(&cold.path("app")).expect_blob(&cold);
        a.get("/v2/app/manifests/v1").expect_blob(&manifest.blob);
        expect_image(&a, "own", "seen", &seen);
        for reply in [
            a.get("/v2/own/manifests/unseen"),
            a.get(&unseen.blobs[0].path("own")),
            a.send("POST", "/v2/own/blobs/uploads/", b""),
            a.put_manifest("new", "v1", &manifest),
            a.send("DELETE", "/v2/own/manifests/seen", b""),
        ] {
            assert!(!reply.header("retry-after").is_empty() && reply.expect(503).text().contains("bucket"));
        }
        assert_eq!((a.metric("layby_bucket_up", ""), a.admin.get("/readyz").status), (0.0, 200));

        link(&a).set(Link::Up);
        eventually("it is noticed", || a.metric("layby_bucket_up", "") == 1.0);
        expect_image(&a, "own", "unseen", &unseen);
        a.put_manifest("new", "v1", &manifest).expect(201);
    });
}

#[test]
fn the_mirror_does_without_a_bucket_that_is_slow_for_some_requests() {
    let slow = ["PUT /cache/", "GET /data", "GET /pointers/", "PUT /pointers/", "PUT leases/downloads"];
    concurrently(slow.len(), |fault| {
        let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[1000]));
        upstream.add_image("app", "v1", &image);
        let [replica] = fleet(Layby::setup(&upstream.url));
        link(&replica).set(Link::Stalled(slow[fault].into()));
        expect_image(&replica, "app", "v1", &image);
        replica.process.wait_for_line("the bucket is slow");
        assert_eq!(replica.metric("layby_bucket_up", ""), 1.0);
    });
}

#[test]
fn a_large_manifest_does_not_wait_for_a_slow_bucket() {
    let upstream = Upstream::start();
    let ([replica], manifest) =
        (fleet(Layby::setup(&upstream.url)), upstream.manifest("app", "v1", &"x".repeat(MIB)));
    link(&replica).set(Link::Stalled("PUT /data".into()));
    replica.get("/v2/app/manifests/v1").expect_blob(&manifest.blob);
    link(&replica).set(Link::Up);
    replica.get("/v2/app/manifests/v1").expect_source("hit");
    eventually("it is there with its link", || link(&replica).sizes("cache").len() == 2);
}

#[test]
fn nobody_may_push_a_blob_while_a_delete_of_it_may_still_arrive() {
    let ([replica], blob) =
        (fleet(Layby::setup("none").config("gc = { grace = '0s' }")), Blob::random(1, 10));
    let bucket = link(&replica);
    replica.push_blob("app", &blob);
    bucket.set(Link::Stalled(format!("DELETE {}/blobs", bucket.prefix)));
    // The first may find the push's lease not yet released.
    eventually("a collection fails", || replica.run(&["gc"]).is_err());
    let mut renewals = std::collections::HashSet::new();
    eventually("its lease is still renewed", || {
        let lease = bucket.send("GET", &format!("leases/blobs/{}", blob.digest), b"").expect(200);
        assert!(!lease.json()["holder"].is_null());
        renewals.insert(lease.text());
        renewals.len() == 3
    });
}

#[test]
fn a_store_that_cannot_be_relied_on_is_refused_with_the_reason() {
    let setup = || Layby::setup("none").on(&Bucket::new());
    for (fault, reason) in
        [(Link::Unconditional, "conditional writes"), (Link::Cut, "the bucket is unavailable")]
    {
        let setup = setup();
        setup.bucket.as_ref().unwrap().set(fault);
        assert!(setup.refused().contains(reason));
    }
    let log = setup().env("AWS_SECRET_ACCESS_KEY", "a-wrong-secret").refused();
    assert!(log.contains("403") && !log.contains("a-wrong-secret"), "{log}");
    assert!(setup().env("LAYBY_STORAGE", "s3://absent/a").refused().contains("NoSuchBucket"));
    assert!(!setup().env("LAYBY_STORAGE", "s3://key:hunter2@bucket").refused().contains("hunter2"));

    let newer = setup();
    let bucket = newer.bucket.as_ref().unwrap();
    bucket.send("PUT", "format", b"2\n").expect(200);
    assert!(
        newer.refused().contains("upgrade layby")
            && bucket.take_requests().iter().all(|line| line.starts_with("GET"))
    );
}
