//! Mirrored content, shared between replicas.

use super::*;

/// A client on each replica, once all have the start of the blob. The first one's replica fetches it.
fn start_pulls<const N: usize>(replicas: &[Layby; N], blob: &Blob) -> [http::Stream; N] {
    replicas.each_ref().map(|replica| {
        let mut stream = replica.stream(&blob.path("app"));
        stream.take(MIB);
        stream
    })
}

#[test]
fn a_cold_blob_crosses_the_wan_once_and_streams_on_every_replica() {
    let upstream = Upstream::start();
    let replicas: [_; 3] = fleet(Layby::setup(&upstream.url));
    let (blob, gate) = (upstream.blob("app", 1, 3 * MIB), upstream.pause("GET /blobs/", MIB));
    let streams = start_pulls(&replicas, &blob);
    replicas[2].get(&blob.path("other")).expect(404);
    gate.open();
    streams.into_iter().for_each(|stream| drop(stream.finish().unwrap().expect_blob(&blob)));
    // The fetcher vouches for the repository, which saves the others a HEAD.
    assert_eq!(upstream.count("/app/blobs/"), 1);
    replicas.iter().for_each(Layby::settle);
    let is_upload = |line: &&String| line.starts_with("PUT") && line.contains("/data ");
    let uploads =
        replicas.each_ref().map(|replica| link(replica).take_requests().iter().filter(is_upload).count());
    assert_eq!(uploads, [1, 0, 0]);

    // With no head start, and over several connections.
    let (large, before) = (upstream.blob("app", 2, 40 * MIB), upstream.state().body_bytes);
    concurrently(6, |client| drop(replicas[client % 3].get(&large.path("app")).expect_blob(&large)));
    replicas.iter().for_each(Layby::settle);
    // A trial of more connections may split each of the eight parts once, but no range is asked for twice.
    let requests = upstream.requests(&format!("GET {}", large.digest));
    let ranges: std::collections::HashSet<_> = requests.iter().map(|seen| seen.header("range")).collect();
    let bytes = upstream.state().body_bytes - before;
    assert!(
        ranges.len() == requests.len() && ranges.len() <= 16 && bytes < 60 * MIB,
        "{ranges:?} for {bytes} bytes"
    );
    assert_eq!(
        replicas
            .iter()
            .filter(|replica| replica.metric("layby_fleet_bytes_total", "") < (30 * MIB) as f64)
            .count(),
        1
    );
}

#[test]
fn another_replica_takes_over_from_a_dead_fetcher_and_its_clients_carry_on() {
    let upstream = Upstream::start();
    let replicas: [_; 3] = fleet(Layby::setup(&upstream.url));
    let (blob, gate) = (upstream.blob("app", 1, 3 * MIB), upstream.pause("GET /blobs/", MIB));
    let [_, survivors @ ..] = start_pulls(&replicas, &blob);
    replicas[0].process.signal(rustix::process::Signal::KILL);
    survivors.into_iter().for_each(|stream| drop(stream.finish().unwrap().expect_blob(&blob)));
    let ranges: Vec<_> =
        upstream.requests("GET /blobs/").iter().map(|seen| seen.header("range").map(String::from)).collect();
    assert_eq!(ranges[1..], [Some(format!("bytes={MIB}-"))]);
    gate.open();
}

#[test]
fn a_frozen_fetcher_is_asked_only_once() {
    let upstream = Upstream::start();
    let [frozen, other] = fleet(Layby::setup(&upstream.url));
    let (blob, gate) = (upstream.blob("app", 1, 3 * MIB), upstream.pause("GET /blobs/", MIB));
    frozen.stream(&blob.path("app")).take(MIB);
    frozen.process.signal(rustix::process::Signal::STOP);
    other.get(&blob.path("app")).expect_blob(&blob);
    let is_look = |line: &&String| line.starts_with("GET") && line.contains("leases/downloads/");
    // One more if a renewal was on its way.
    assert!(link(&other).take_requests().iter().filter(is_look).count() <= 3);
    gate.open();
}

#[test]
fn a_pushed_blob_does_not_wait_for_its_download_from_upstream() {
    let upstream = Upstream::start();
    let [pusher, puller] = fleet(Layby::setup(&upstream.url).config("local_only = 'own'"));
    let (blob, gate) = (upstream.blob("app", 1, 3 * MIB), upstream.pause("GET /blobs/", MIB));
    pusher.push_blob("own", &blob);
    let mut mirrored = puller.stream(&blob.path("app"));
    mirrored.take(MIB);
    puller.get(&blob.path("own")).expect_blob(&blob);
    assert_eq!(upstream.count("GET /blobs/"), 1);
    gate.open();
    mirrored.finish().unwrap().expect_blob(&blob);
}

#[test]
fn a_new_replica_starts_warm_but_only_through_the_same_repository() {
    let (upstream, image) = (Upstream::start(), Image::multi_platform(1));
    upstream.add_image("app", "v1", &image);
    let [first] = fleet(Layby::setup(&upstream.url));
    expect_image(&first, "app", "v1", &image);
    first.settle();
    let second = join(&first.setup);
    for path in [image.blobs[0].path("other"), image.top().path("other")] {
        second.get(&path).expect(404);
    }
    upstream.go_down();
    second.head(&image.blobs[1].path("app")).expect(200);
    expect_image(&second, "app", "v1", &image);
}

#[test]
fn a_damaged_copy_in_the_bucket_never_completes_a_reply_and_is_replaced() {
    let upstream = Upstream::start();
    let ([a, b], blob) = (fleet(Layby::setup(&upstream.url)), upstream.blob("app", 1, MIB));
    a.get(&blob.path("app")).expect(200);
    a.settle();
    link(&a).send("PUT", &format!("cache/{}/data", blob.digest), &vec![0; MIB]).expect(200);
    assert!(verified(&b, &blob.path("app")).is_none());
    b.get(&blob.path("app")).expect_blob(&blob);
    b.settle();
    link(&a).send("GET", &format!("cache/{}/data", blob.digest), b"").expect_blob(&blob);
    assert!(b.process.log().contains("the bucket has a damaged copy"));
    assert_eq!(
        [b.metric("layby_storage_errors_total", ""), b.metric("layby_upstream_errors_total", "corrupt")],
        [1.0, 0.0]
    );
}

#[test]
fn warming_and_verifying_go_on_to_upstream_after_a_damaged_copy_in_the_bucket() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[MIB]));
    upstream.add_image("app", "v1", &image);
    let ([a, b], blob) = (fleet(Layby::setup(&upstream.url)), &image.blobs[0]);
    let copy = format!("cache/{}/data", blob.digest);
    a.run(&["warm", "app:v1"]).unwrap();
    a.settle();

    link(&a).send("PUT", &copy, &vec![0; MIB]).expect(200);
    b.run(&["warm", "app:v1"]).unwrap();
    b.settle();
    link(&a).send("GET", &copy, b"").expect_blob(blob);

    link(&a).send("PUT", &copy, &vec![0; MIB]).expect(200);
    std::fs::write(a.cached_path(blob), vec![0; MIB]).unwrap();
    assert_eq!(a.json(&["verify"])["refetched"], serde_json::json!([blob.digest]));
    a.settle();
    link(&a).send("GET", &copy, b"").expect_blob(blob);
}

#[test]
fn only_a_replica_of_the_same_bucket_may_use_the_peer_route() {
    let upstream = Upstream::start();
    let ([a], blob) = (fleet(Layby::setup(&upstream.url)), upstream.blob("app", 1, 100));
    a.get(&blob.path("app")).expect(200);
    let forged = format!("Peer 99999999999.{}", "0".repeat(64));
    for pass in ["", "Peer 1.", &forged] {
        for path in [&format!("/peer/blobs/{}", blob.digest), "/peer/demand"] {
            a.with("Authorization", pass).get(path).expect_error(403, "DENIED");
        }
    }
}

#[test]
fn the_bucket_keeps_to_its_cap_and_pins_hold_on_every_replica() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[100 * KIB]));
    upstream.add_image("pinned", "v1", &image);
    let [a, b] = fleet(Layby::setup(&upstream.url).config("bucket = { cache_size = '1MiB' }"));
    a.push_blob("own", &Blob::random(99, 2 * MIB));
    a.run(&["warm", "--pin", "pinned:v1"]).unwrap();
    for seed in 0..12 {
        [&a, &b][seed % 2].get(&upstream.blob("app", seed as u64, 300 * KIB).path("app")).expect(200);
    }
    [&a, &b].into_iter().for_each(Layby::settle);
    eventually("it fits", || link(&a).sizes("cache").iter().sum::<u64>() <= MIB as u64);
    assert_eq!(link(&a).sizes("blobs"), [2 * MIB as u64]);
    upstream.go_down();
    expect_image(&b, "pinned", "v1", &image);
    b.settle();
    assert_eq!(b.json(&["ls", "pinned"])[0]["pinned"], true);
    b.run(&["unpin", "pinned:v1"]).unwrap();
    assert_eq!(a.json(&["ls", "pinned"])[0]["pinned"], false);
}

#[test]
fn blobs_can_be_redirected_to_the_bucket() {
    let (upstream, pushed) = (Upstream::start(), Blob::random(2, 1000));
    let [a, b] = fleet(Layby::setup(&upstream.url).config("bucket = { redirect_blobs = true }"));
    let mirrored = upstream.blob("app", 1, 1000);
    a.push_blob("app", &pushed);
    a.get(&mirrored.path("app")).expect_blob(&mirrored);
    a.settle();
    for blob in [&pushed, &mirrored] {
        let reply = b.get(&blob.path("app")).expect(307);
        b.get(reply.header("location")).expect_blob(blob);
        b.get(&reply.header("location").replace("X-Amz-Expires=", "X-Amz-Expires=1")).expect(403);
        b.get(&blob.path("other")).expect(404);
    }
    // It never reaches this replica's disk, and must count as used all the same.
    b.get(&mirrored.path("app")).expect(307);
    let is_mark = |line: &&String| line.starts_with("PUT") && line.contains("/cache/");
    assert_eq!(link(&b).take_requests().iter().filter(is_mark).count(), 1);
}

#[test]
fn a_damaged_copy_is_replaced_even_if_it_is_only_passed_through() {
    let upstream = Upstream::start();
    let ([a], blob) = (fleet(Layby::setup(&upstream.url)), upstream.blob("app", 1, MIB));
    a.get(&blob.path("app")).expect(200);
    a.settle();
    link(&a).send("PUT", &format!("cache/{}/data", blob.digest), &vec![0; MIB]).expect(200);
    let b = join(&a.setup.clone().args(&["--cache-size", "0"]));
    assert!(verified(&b, &blob.path("app")).is_none());
    b.get(&blob.path("app")).expect_blob(&blob);
}

#[test]
fn an_upgrade_does_not_wait_for_an_upload_to_the_bucket_and_does_not_lose_it() {
    let upstream = Upstream::start();
    let ([mut old], blob) = (fleet(Layby::setup(&upstream.url)), upstream.blob("app", 1, MIB));
    link(&old).set(Link::Stalled("PUT /data".into()));
    old.get(&blob.path("app")).expect_blob(&blob);
    link(&old).await_stalled();
    let new = old.setup.clone().on(&link(&old).second_link()).args(&["--upgrade"]).start();
    assert!(new.cached_path(&blob).exists() && old.process.is_running());
    link(&old).set(Link::Up);
    assert!(old.process.wait().success());
    link(&new).send("GET", &format!("cache/{}/data", blob.digest), b"").expect_blob(&blob);
}

#[test]
fn one_replica_fetches_all_layers_of_a_pull_that_is_spread_over_several() {
    let upstream = Upstream::start();
    let replicas: [_; 3] = fleet(Layby::setup(&upstream.url));
    let has_one_fetcher = |seed: u64| {
        let (image, repo) = (Image::single(seed, "amd64", &[2 * MIB; 3]), format!("app{seed}"));
        upstream.add_image(&repo, "v1", &image);
        let fetched = || replicas.each_ref().map(|replica| replica.metric("layby_fetched_bytes_total", ""));
        replicas[2].get(&format!("/v2/{repo}/manifests/v1")).expect(200);
        let before = fetched();
        concurrently(3, |layer| {
            drop(replicas[layer].get(&image.blobs[layer].path(&repo)).expect_blob(&image.blobs[layer]))
        });
        fetched()[0] - before[0] >= (6 * MIB) as f64
    };
    // On a machine that stalls, the lowest layer's head start may not be enough.
    assert!((1..6).any(has_one_fetcher));
}

#[test]
fn a_replica_whose_write_of_the_lease_hangs_still_finds_the_one_that_has_won() {
    let upstream = Upstream::start();
    let [loser, winner] = fleet(Layby::setup(&upstream.url));
    let (blob, gate) = (upstream.blob("app", 1, 3 * MIB), upstream.pause("GET /blobs/", MIB));
    link(&loser).set(Link::Stalled("PUT leases/downloads/".into()));
    std::thread::scope(|scope| {
        let late = scope.spawn(|| start_pulls(std::array::from_ref(&loser), &blob));
        link(&loser).await_stalled();
        let streams = [start_pulls(std::array::from_ref(&winner), &blob), late.join().unwrap()];
        gate.open();
        streams.into_iter().flatten().for_each(|stream| drop(stream.finish().unwrap().expect_blob(&blob)));
    });
    assert_eq!(upstream.count("GET /blobs/"), 1);
}

#[test]
fn a_layer_keeps_its_turn_on_a_replica_that_has_not_served_the_manifest() {
    let upstream = Upstream::start();
    let [fetcher, other] = fleet(Layby::setup(&upstream.url));
    let waits_its_turn = |seed: u64| {
        let (image, repo) = (Image::single(seed, "amd64", &[3 * MIB, 8 * MIB]), format!("app{seed}"));
        upstream.add_image(&repo, "v1", &image);
        upstream.always(&image.blobs[0].digest, &[Fault::Throttle(MIB)]);
        other.get(&format!("/v2/{repo}/manifests/v1")).expect(200);
        let lower = fetcher.stream(&image.blobs[0].path(&repo));
        eventually("both have begun", || fetcher.metric("layby_downloads", "") >= 2.0);
        fetcher.get(&image.blobs[1].path(&repo)).expect_blob(&image.blobs[1]);
        lower.finish().unwrap().expect_blob(&image.blobs[0]);
        // Out of its turn, a layer is asked for in several short ranges.
        upstream.count(&format!("GET {}", image.blobs[1].digest)) > 1
    };
    // If the machine stalls, the first layer seems to, and the second gets a full turn.
    assert!((1..4).any(waits_its_turn));
}

const SCHEDULED: &str = "[[warm]]\nimages = ['kept:v1']\nevery = '1h'";

#[test]
fn background_work_gives_way_to_a_pull_on_another_replica() {
    let (upstream, kept) = (Upstream::start(), Image::single(1, "amd64", &[24 * MIB]));
    upstream.add_image("kept", "v1", &kept);
    upstream.always("/app/blobs/", &[Fault::Throttle(MIB)]);
    upstream.always("/kept/blobs/", &[Fault::Throttle(8 * MIB)]);
    let ([puller], blob) = (fleet(Layby::setup(&upstream.url)), upstream.blob("app", 2, 31 * MIB));
    let mut pull = puller.stream(&blob.path("app"));
    let warmer = join(&puller.setup.clone().config(SCHEDULED));
    eventually("the warm has begun", || upstream.count(&kept.blobs[0].digest) > 0);
    // By itself, the warm would take half as long as this.
    let sent = puller.metric("layby_fetched_bytes_total", "") as usize;
    pull.take(sent + 6 * MIB);
    assert!(warmer.metric("layby_fetched_bytes_total", "") < (16 * MIB) as f64);
    upstream.heal();
    upstream.cut_connections();
    eventually("the warm has ended", || warmer.cached_path(&kept.blobs[0]).exists());
}

#[test]
fn background_work_waits_for_another_replicas_download_and_takes_over_if_that_dies() {
    for holder_dies in [false, true] {
        let (upstream, kept) = (Upstream::start(), Image::single(1, "amd64", &[3 * MIB]));
        upstream.add_image("kept", "v1", &kept);
        let (layer, gate) = (&kept.blobs[0], upstream.pause(&kept.blobs[0].digest, MIB));
        let [holder] = fleet(Layby::setup(&upstream.url).config(SCHEDULED));
        eventually("the warm has begun", || upstream.count(&layer.digest) > 0);
        let (waiter, mut looks) = (join(&holder.setup), 0);
        eventually("the other has looked at the lease twice", || {
            let is_look = |line: &&String| line.starts_with("GET") && line.contains("leases/downloads/");
            looks += link(&waiter).take_requests().iter().filter(is_look).count();
            looks > 2
        });
        assert_eq!(holder.metric("layby_download_clients", ""), 1.0, "only its own warm reads it");
        if holder_dies {
            holder.process.signal(rustix::process::Signal::KILL);
        }
        gate.open();
        eventually("the other has it", || waiter.cached_path(layer).exists());
        assert_eq!(upstream.count(&format!("GET {}", layer.digest)), 1 + usize::from(holder_dies));
    }
}
