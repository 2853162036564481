//! Collection on a bucket: what it costs, and whom it holds up.

use std::time::Duration;

use super::*;

const AT_ONCE: &str = "gc = { grace = '0s' }\n";

#[test]
fn requests_get_their_turn_during_a_long_retention() {
    let config = format!("{AT_ONCE}retention = [{{ repositories = '*', keep_tags = 2 }}]");
    let ([collector, other], manifest) = (fleet(Layby::setup("none").config(&config)), Manifest::noted("a"));
    let tags: String = (0..100).map(|tag| format!("&tag=t{tag}")).collect();
    collector.put_manifest("app", &format!("{}?{tags}", manifest.digest()), &manifest).expect(201);
    // Each step of removals then uses up a batch.
    link(&collector).set(Link::Slow("DELETE /tags/".into(), Duration::from_millis(700)));
    let count = || other.get("/v2/app/tags/list").json()["tags"].as_array().unwrap().len();
    std::thread::scope(|scope| {
        let collection = scope.spawn(|| collector.json(&["gc"]));
        eventually("it has begun", || count() < 100);
        std::thread::scope(|scope| {
            scope.spawn(|| collector.head(&manifest.path("app")).expect(200));
            other.put_manifest("app", "new", &manifest).expect(201);
        });
        assert!(count() > 3, "they waited for its end");
        assert_eq!(collection.join().unwrap()["tags"].as_array().unwrap().len(), 99);
    });
    other.get("/v2/app/manifests/new").expect(200);
}

#[test]
fn one_replica_collects_for_all_and_the_others_report_nothing() {
    let replicas: [_; 2] = fleet(Layby::setup("none").config("gc = { interval = '1s' }"));
    let runs = |replica: &Layby| replica.metric("layby_gc_runs_total", "");
    let [slow, other] = &replicas;
    link(other).set(Link::Stalled("GET jobs/collection".into()));
    link(slow).set(Link::Stalled("list-type leases%2Fblobs".into()));
    replicas.iter().for_each(|replica| link(replica).await_stalled());
    link(other).set(Link::Up);
    let (before, mut looks) = (runs(other), 0);
    eventually("the other has given way twice", || {
        looks += link(other).take_requests().iter().filter(|line| line.contains("jobs/collection")).count();
        looks >= 4
    });
    assert_eq!(runs(other), before);
    link(slow).set(Link::Up);
    eventually("collections go on", || runs(slow) + runs(other) > before + 2.0);
    assert!(replicas.iter().all(|replica| replica.metric("layby_storage_errors_total", "") == 0.0));
}

#[test]
fn a_collection_reads_only_the_repositories_that_have_changed() {
    let config = |keep| {
        format!("{AT_ONCE}retention = [{{ repositories = '*', keep_tags = {keep}, untagged_after = '1h' }}]")
    };
    let [pusher] = fleet_on(Habits::default(), Layby::setup("none").config(&config(2)));
    let images: Vec<_> = (0..8).map(|seed| Image::single(seed, "amd64", &[10])).collect();
    concurrently(8, |index| pusher.push_image(&format!("app{index}"), "v1", &images[index]));
    pusher.put_manifest("app0", "v2", images[0].top()).expect(201);
    // The reads of records and manifests by a replica that has seen none of them.
    let collect = |keep| {
        let replica = join(&Layby::setup("none").config(&config(keep)).on(link(&pusher)));
        let dropped = replica.json(&["gc"])["tags"].clone();
        let is_read = |line: &&String| {
            line.starts_with("GET") && (line.contains("/repositories/app") || line.contains("/blobs/"))
        };
        (link(&replica).take_requests().iter().filter(is_read).count(), dropped)
    };
    assert_eq!(collect(2).0, 2 * 8 + 1);
    assert_eq!(collect(2).0, 0);
    pusher.push_blob("app1", &Blob::random(99, 10));
    assert!((1..10).contains(&collect(2).0));
    assert_eq!(collect(1).1, serde_json::json!(["app0:v1"]));
}

#[test]
fn a_deleted_repository_leaves_no_objects() {
    let ([replica], image) =
        (fleet(Layby::setup("none").args(&["--v1-api"]).config(AT_ONCE)), Image::single(1, "amd64", &[10]));
    replica.push_image("team/deleted", "v1", &image);
    replica.push_blob("team/abandoned", &Blob::random(2, 10));
    replica.put_manifest("team/refused", "v1", image.top()).expect(400);
    replica.send("DELETE", "/v1/repositories/team/deleted/", b"").expect(200);
    let folders = ["blobs", "repositories", "uploads", "leases/blobs", "leases/repositories"];
    eventually("nothing is left", || {
        replica.run(&["gc"]).is_ok() && folders.iter().all(|folder| replica.setup.stored(folder).is_empty())
    });
    assert_eq!(link(&replica).send("GET", "catalog.json", b"").json()["repositories"], serde_json::json!({}));
}

#[test]
fn a_blob_that_is_pushed_while_its_repository_is_deleted_is_not_lost() {
    let ([deleter, pusher], [old, new]) =
        (fleet(Layby::setup("none").args(&["--v1-api"])), [1, 2].map(|seed| Blob::random(seed, 10)));
    pusher.push_blob("team/app", &old);
    link(&deleter).set(Link::Stalled("PUT catalog.json".into()));
    std::thread::scope(|scope| {
        scope.spawn(|| deleter.send("DELETE", "/v1/repositories/team/app/", b"").expect(200));
        link(&deleter).await_stalled();
        pusher.push_blob("team/app", &new);
        link(&deleter).set(Link::Up);
    });
    for replica in [&deleter, &pusher] {
        eventually("it is served", || verified(replica, &new.path("team/app")).is_some());
        assert_eq!(replica.metric("layby_storage_errors_total", ""), 0.0);
    }
}
