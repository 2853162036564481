//! Waiting tags, holds and blocks, as replicas share them.

use rustix::process::Signal;

use crate::support::bucket::Link;
use crate::support::*;

const TAG: &str = "/v2/app/manifests/v1";

#[test]
fn replicas_agree_on_first_sightings_holds_and_blocks_even_while_the_bucket_is_down() {
    let (upstream, bucket) = (Upstream::start(), Bucket::new());
    let setup = Layby::setup_with(&upstream.url, "min_age = '1h'").args(&["--tag-ttl", "0s"]).on(&bucket);
    let (first, second) = (setup.start(), setup.replica().start());
    let old = upstream.manifest("app", "v1", "old");
    first.get(TAG).expect_blob(&old.blob);
    let new = upstream.manifest("app", "v1", "new");
    concurrently(8, |at| [&first, &second][at % 2].get(TAG).expect_blob(&old.blob));
    assert_eq!(first.json(&["history"]), second.json(&["history"]));

    for (order, expected) in [
        (["release", "app:v1"], &new),
        (["rollback", "app:v1"], &old),
        (["release", "app:v1"], &new),
        (["block", new.digest()], &old),
    ] {
        first.run(&order).unwrap();
        second.get(TAG).expect_blob(&expected.blob);
    }
    setup.replica().start().get(&new.path("app")).expect(403);

    bucket.set(Link::Cut);
    upstream.manifest("app", "v1", "newer");
    let second = second.crash_and_restart();
    second.get(TAG).expect_blob(&old.blob);
    second.get(&new.path("app")).expect(403);
    assert!(second.run(&["unblock", new.digest()]).is_err());
}

#[test]
fn a_migration_takes_holds_and_first_sightings_along() {
    let (upstream, bucket) = (Upstream::start(), Bucket::new());
    let setup = Layby::setup_with(&upstream.url, "min_age = '1h'");
    let (mut layby, [old, blocked]) =
        (setup.start(), ["v1", "v2"].map(|tag| upstream.manifest("app", tag, tag)));
    layby.get(TAG).expect(200);
    layby.run(&["block", blocked.digest()]).unwrap();
    layby.run(&["evict", "app"]).unwrap();
    layby.stop(Signal::TERM);
    daemons::run(
        layby::command()
            .args(["migrate", "--upstream", &upstream.url, "--data-dir"])
            .arg(setup.data())
            .envs(bucket.variables()),
    );
    upstream.manifest("app", "v1", "new");
    let replica = setup.replica().on(&bucket).start();
    replica.get(TAG).expect_blob(&old.blob);
    replica.get(&blocked.path("app")).expect(403);
}

#[test]
fn an_idle_replica_learns_of_a_block_and_a_restart_in_an_outage_lets_no_new_digest_through() {
    let (upstream, bucket) = (Upstream::start(), Bucket::new());
    let setup = Layby::setup_with(&upstream.url, "min_age = '1h'").args(&["--tag-ttl", "0s"]).on(&bucket);
    let (first, idle) = (setup.start(), setup.replica().start());
    let [_, other] = ["v1", "other"].map(|tag| upstream.manifest("app", tag, tag));
    idle.get("/v2/app/manifests/other").expect(200);
    first.get(TAG).expect(200);
    first.run(&["block", other.digest()]).unwrap();
    let copy = idle.setup.data().join("holds/board.json");
    eventually("it has the block", || {
        std::fs::read_to_string(&copy).is_ok_and(|text| text.contains(other.digest()))
    });
    bucket.set(Link::Cut);
    idle.get(&other.path("app")).expect(403);
    upstream.manifest("app", "v1", "new");
    idle.get(TAG).expect(503);
    idle.crash_and_restart().get(TAG).expect(503);
}
