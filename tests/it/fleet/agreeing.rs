//! One registry, whichever replica answers.

use std::time::Duration;

use super::*;
use crate::support::pki::Authority;

const TAG: &str = "/v2/app/manifests/v1";

fn images() -> [Image; 2] {
    [1, 2].map(|seed| Image::single(seed, "amd64", &[10]))
}

#[test]
fn a_tag_that_has_moved_on_one_replica_has_moved_on_all_a_second_later() {
    let (upstream, [old, new]) = (Upstream::start(), images());
    upstream.add_image("app", "v1", &old);
    let [running, cut_off, mut stopped] = fleet(Layby::setup(&upstream.url).args(&["--tag-ttl", "1h"]));
    let eager = join(&Layby::setup(&upstream.url).args(&["--tag-ttl", "0"]).on(link(&running)));
    for replica in [&running, &cut_off, &stopped, &eager] {
        expect_image(replica, "app", "v1", &old);
    }
    stopped.stop(rustix::process::Signal::TERM);
    upstream.add_image("app", "v1", &new);
    expect_image(&eager, "app", "v1", &new);
    // The promise is about this very second.
    std::thread::sleep(Duration::from_secs(1));
    running.get(TAG).expect_blob(&new.top().blob);
    stopped.setup.start().get(TAG).expect_blob(&new.top().blob);
    eager.settle();
    upstream.go_down();
    expect_image(&cut_off, "app", "v1", &new);
    assert_eq!(upstream.count("GET /manifests/v1"), 2);

    link(&running).take_requests();
    running.get(TAG).expect_source("hit");
    assert!(!link(&running).take_requests().iter().any(|line| line.contains("/pointers/")));
}

#[test]
fn a_replica_waits_for_upstream_to_confirm_a_move_only_if_it_has_missed_another() {
    let upstream = Upstream::start();
    let first = upstream.manifest("app", "v1", "first");
    let [patient] = fleet(Layby::setup(&upstream.url).args(&["--tag-ttl", "1h"]));
    let eager = join(&Layby::setup(&upstream.url).args(&["--tag-ttl", "0"]).on(link(&patient)));
    [&patient, &eager].iter().for_each(|replica| drop(replica.get(TAG).expect_blob(&first.blob)));
    // A client that has waited for the silent upstream gets a stale answer.
    for (notes, source) in [(&["second"][..], "hit"), (&["third", "fourth"], "stale")] {
        let mut last = first.clone();
        for note in notes {
            last = upstream.manifest("app", "v1", note);
            eager.get(TAG).expect_blob(&last.blob);
        }
        let (gate, asked) = (Gate::default(), upstream.count("HEAD /manifests/v1"));
        upstream.always("/manifests/v1", &[Fault::Silent(gate.clone())]);
        // The promise is about this very second.
        std::thread::sleep(Duration::from_secs(1));
        patient.get(TAG).expect_blob(&last.blob).expect_source(source);
        eventually("upstream is asked", || upstream.count("HEAD /manifests/v1") == asked + 1);
        upstream.heal();
        gate.open();
        patient.settle();
    }
}

#[test]
fn a_move_that_was_seen_during_an_outage_of_the_bucket_is_told_afterwards() {
    let (upstream, [old, new]) = (Upstream::start(), images());
    upstream.add_image("app", "v1", &old);
    let [patient] = fleet(Layby::setup(&upstream.url).args(&["--tag-ttl", "1h"]));
    let eager = join(&Layby::setup(&upstream.url).args(&["--tag-ttl", "0"]).on(link(&patient)));
    [&patient, &eager].iter().for_each(|replica| expect_image(replica, "app", "v1", &old));
    upstream.add_image("app", "v1", &new);
    link(&eager).set(Link::Cut);
    eventually("it has the new one", || eager.get(TAG).body == *new.top().blob.bytes);
    link(&eager).set(Link::Up);
    eventually("the other follows", || patient.get(TAG).body == *new.top().blob.bytes);

    upstream.always("/manifests/v1", &[Fault::status(404)]);
    eager.get(TAG).expect(404);
    eventually("it follows a delete too", || patient.get(TAG).status == 404);
}

#[test]
fn evictions_and_deletes_reach_every_replica() {
    let (upstream, [image, other]) = (Upstream::start(), images());
    let repos = ["image", "whole", "blob", "tag"];
    let setup = Layby::setup(&upstream.url).args(&["--tag-ttl", "1h"]);
    let [asked, running, mut stopped] = fleet(setup);
    for repo in repos {
        upstream.add_image(repo, "v1", &image);
        [&running, &stopped].iter().for_each(|replica| expect_image(replica, repo, "v1", &image));
    }
    upstream.add_image("image", "kept", &other);
    expect_image(&running, "image", "kept", &other);
    [&running, &stopped].iter().for_each(|replica| replica.settle_images());
    stopped.stop(rustix::process::Signal::TERM);
    upstream.go_down();

    // The replica that is asked has served none of it.
    concurrently(4, |step| match step {
        0 => drop(asked.run(&["evict", "image:v1"]).unwrap()),
        1 => drop(asked.run(&["evict", "whole"]).unwrap()),
        2 => drop(asked.send("DELETE", &image.blobs[1].path("blob"), b"").expect(202)),
        _ => drop(asked.send("DELETE", "/v2/tag/manifests/v1", b"").expect(202)),
    });
    let layer = &image.blobs[1];
    let gone = [
        "/v2/image/manifests/v1",
        "/v2/whole/manifests/v1",
        "/v2/tag/manifests/v1",
        &layer.path("image"),
        &layer.path("whole"),
        &layer.path("blob"),
    ];
    for replica in [&running, &stopped.setup.start(), &asked] {
        concurrently(gone.len(), |index| {
            assert_ne!(replica.head(gone[index]).status, 200, "{}", gone[index])
        });
        replica.get(&layer.path("tag")).expect_blob(layer);
        expect_image(replica, "image", "kept", &other);
    }
}

#[test]
fn a_link_that_reaches_the_bucket_after_its_delete_does_not_bring_the_blob_back() {
    let upstream = Upstream::start();
    let [blob, _] = ["first", "second"].map(|repo| upstream.blob(repo, 1, 1000));
    let [asked, writer] = fleet(Layby::setup(&upstream.url));
    writer.get(&blob.path("first")).expect_blob(&blob);
    writer.settle();
    asked.get(&blob.path("second")).expect_blob(&blob);
    asked.settle();

    link(&writer).set(Link::HoldsOne(format!("PUT cache/ {}", blob.hex())));
    writer.get(&blob.path("second")).expect_blob(&blob);
    link(&writer).await_stalled();
    asked.send("DELETE", &blob.path("second"), b"").expect(202);
    upstream.go_down();
    link(&writer).take_requests();
    link(&writer).set(Link::Up);

    let is_deleted_again = |line: &String| line.starts_with("DELETE") && line.contains(blob.hex());
    eventually("the late link is deleted", || link(&writer).take_requests().iter().any(is_deleted_again));
    let folder = format!("cache/{}", blob.digest);
    eventually("the data and the first link are left", || link(&asked).sizes(&folder).len() == 2);
    for replica in [&writer, &asked] {
        assert_ne!(replica.head(&blob.path("second")).status, 200);
        replica.get(&blob.path("first")).expect_blob(&blob);
    }
}

#[test]
fn a_slow_write_of_a_blobs_link_does_not_make_a_replica_do_without_the_bucket() {
    let upstream = Upstream::start();
    let [first, second] = [1, 2].map(|seed| upstream.blob("app", seed, 1000));
    let [fetcher, reader] = fleet(Layby::setup(&upstream.url));
    for blob in [&first, &second] {
        fetcher.get(&blob.path("app")).expect_blob(blob);
    }
    fetcher.settle();
    link(&reader).set(Link::HoldsOne(format!("PUT cache/ {}", first.hex())));
    reader.get(&first.path("app")).expect_blob(&first);
    link(&reader).await_stalled();
    reader.settle();
    reader.get(&second.path("app")).expect_blob(&second);
    assert_eq!(upstream.count(&format!("GET {}", second.digest)), 1);
}

#[test]
fn no_client_waits_while_a_manifest_from_the_bucket_is_marked_as_used() {
    let upstream = Upstream::start();
    let [first, second] = ["v1", "v2"].map(|tag| upstream.manifest("app", tag, tag).blob);
    let [fetcher, reader] = fleet(Layby::setup(&upstream.url));
    fetcher.get(TAG).expect_blob(&first);
    fetcher.get("/v2/app/manifests/v2").expect_blob(&second);
    fetcher.settle();
    link(&reader).set(Link::HoldsOne(format!("PUT cache/ {}", first.hex())));
    reader.get(TAG).expect_blob(&first);
    link(&reader).await_stalled();
    // Had the client waited until that write timed out, the replica would now do without the bucket.
    reader.get("/v2/app/manifests/v2").expect_blob(&second);
    assert_eq!(upstream.count("GET /manifests/v2"), 1);
}

#[test]
fn an_idle_replica_knows_of_a_push_when_an_outage_follows() {
    let (upstream, manifest) = (Upstream::start(), Manifest::noted("ours"));
    upstream.manifest("app", "v1", "upstream's");
    let [idle, pusher] = fleet(Layby::setup(&upstream.url));
    pusher.put_manifest("app", "v1", &manifest).expect(201);
    link(&idle).set(Link::Cut);
    idle.get(TAG).expect(503);
}

#[test]
fn replicas_know_each_other_by_the_certificates_in_the_bucket() {
    let (upstream, authority, bucket) = (Upstream::start(), Authority::new(), Bucket::new());
    let start = || {
        let (setup, identity) =
            (Layby::setup(&upstream.url).on(&bucket.second_link()), authority.issue("replica"));
        let files = [setup.write("chain.pem", &identity.certificate), setup.write("key.pem", &identity.key)];
        setup.args(&["--tls-cert", &files[0], "--tls-key", &files[1]]).start()
    };
    let (fetcher, reader) = (start(), join(&Layby::setup(&upstream.url).on(&bucket)));
    let entry = || bucket.send("GET", "catalog.json", b"").json()["replicas"][&fetcher.url].clone();
    // The reader asks for a blob that the lease says the fetcher is downloading. Says whether it got through.
    let reaches_fetcher = |seed| {
        let (blob, before) = (upstream.blob("app", seed, 1000), fetcher.admin.get("/metrics").text());
        let lease = serde_json::json!({ "holder": fetcher.url, "nonce": "" }).to_string();
        bucket.send("PUT", &format!("leases/downloads/{}", blob.digest), lease.as_bytes()).expect(200);
        reader.get(&blob.path("app")).expect_blob(&blob);
        let asked = |text: &str| {
            text.lines()
                .filter(|line| line.contains(r#"route="peer""#) && line.contains("404"))
                .collect::<String>()
        };
        asked(&before) != asked(&fetcher.admin.get("/metrics").text())
    };
    assert!(reaches_fetcher(1));

    let (first, renewed) = (entry(), authority.issue("renewed"));
    fetcher.setup.write("key.pem", &renewed.key);
    fetcher.setup.write("chain.pem", &renewed.certificate);
    eventually("the new certificate is entered", || entry()["certificate"] != first["certificate"]);
    eventually("it is accepted", {
        let mut seeds = 10..;
        move || reaches_fetcher(seeds.next().unwrap())
    });

    // A server of another fleet has a certificate from the same authority, and gets no pass.
    let (stranger, blob) = (Upstream::start_tls(authority.server()), upstream.blob("app", 2, 1000));
    let lease = serde_json::json!({ "holder": stranger.url, "nonce": "" }).to_string();
    bucket.send("PUT", &format!("leases/downloads/{}", blob.digest), lease.as_bytes()).expect(200);
    reader.get(&blob.path("app")).expect_blob(&blob);
    assert_eq!(stranger.count("GET"), 0);
}
