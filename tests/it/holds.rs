//! Tags that wait before they move, holds, rollbacks and blocks.

use rustix::process::Signal;
use serde_json::{Value, json};

use super::STORE;
use crate::support::*;

const TAG: &str = "/v2/app/manifests/v1";

/// Upstream is asked at every pull, unless `keys` says otherwise.
fn start(upstream: &Upstream, keys: &str) -> Layby {
    STORE.setup_with(&upstream.url, keys).args(&["--tag-ttl", "0s"]).start()
}

/// Time passes for a waiting digest when the minimum age shrinks.
fn change(layby: &Layby, upstream: &Upstream, keys: &str) {
    layby.reload(&format!("[[upstream]]\nurl = '{}'\n{keys}", upstream.url));
}

#[track_caller]
fn expect(layby: &Layby, manifest: &Manifest, held: &str) {
    assert_eq!(layby.get(TAG).expect_blob(&manifest.blob).header("x-layby-held"), held);
    assert_eq!(layby.head(TAG).header("docker-content-digest"), manifest.digest());
}

fn states(layby: &Layby) -> Vec<Value> {
    let versions = layby.json(&["history", "app:v1"])["versions"].take();
    versions.as_array().unwrap().iter().map(|version| json!([version["digest"], version["state"]])).collect()
}

/// Restarts with none of the cache's index.
fn lose_index(mut layby: Layby) -> Layby {
    layby.stop(Signal::KILL);
    std::fs::remove_file(layby.setup.data().join("cache/index.redb")).unwrap();
    layby.setup.start()
}

#[test]
fn a_tag_moves_only_when_its_new_digest_is_of_age() {
    let upstream = Upstream::start();
    let overrides = "min_age_overrides = [{ repositories = 'app', tags = 'dev*', min_age = '0s' }]";
    let (layby, old) =
        (start(&upstream, &format!("min_age = '1h'\n{overrides}")), upstream.manifest("app", "v1", "old"));
    expect(&layby, &old, "");
    let new = upstream.manifest("app", "v1", "new");
    concurrently(8, |_| expect(&layby, &old, "waiting"));
    layby.get(&new.path("app")).expect_blob(&new.blob);
    for tag in ["dev".to_owned(), format!("sha256-{}.sig", old.blob.hex())] {
        for note in ["a", "b"] {
            let manifest = upstream.manifest("app", &tag, note);
            layby.get(&format!("/v2/app/manifests/{tag}")).expect_blob(&manifest.blob);
        }
    }
    assert_eq!(states(&layby), [json!([new.digest(), "waiting"]), json!([old.digest(), "served"])]);
    let held = layby.json(&["status"])["held"].take();
    assert_eq!(
        (&held[0]["image"], &held[0]["served"], &held[1]),
        (&json!("app:v1"), &json!(old.digest()), &Value::Null)
    );
    assert!((3600..=3601).contains(&(held[0]["due"].as_u64().unwrap() - held[0]["since"].as_u64().unwrap())));
    assert_eq!(layby.metric("layby_held_tags", "waiting"), 1.0);

    let layby = lose_index(layby);
    expect(&layby, &old, "waiting");
    assert_eq!(layby.json(&["status"])["held"], held);
    upstream.go_down();
    change(&layby, &upstream, "min_age = '1ms'");
    expect(&layby, &old, "waiting");
    upstream.heal();
    eventually("it moves with no pull", || layby.metric("layby_held_tags", "") == 0.0);
    expect(&layby, &new, "");
}

#[test]
fn a_first_sight_outlives_the_index_an_eviction_and_a_deleted_tag() {
    let upstream = Upstream::start();
    let (layby, old) = (start(&upstream, ""), upstream.manifest("app", "v1", "old"));
    expect(&layby, &old, "");
    // The tag is known from before it had a minimum age.
    change(&layby, &upstream, "min_age = '1h'\nunseen_tags = 'refuse'");
    upstream.manifest("app", "v1", "new");
    expect(&layby, &old, "waiting");
    upstream.state().manifests.remove(&("app".into(), "v1".into()));
    layby.get(TAG).expect(404);
    eventually("its pin has gone", || layby.run(&["evict", "app"]).is_ok_and(|shown| !shown.contains("pin")));
    let layby = lose_index(layby);
    upstream.manifest("app", "v1", "newer");
    expect(&layby, &old, "waiting");
}

#[test]
fn a_digest_that_was_replaced_or_withdrawn_never_comes_of_age() {
    let upstream = Upstream::start();
    let (layby, old) = (start(&upstream, "min_age = '1h'"), upstream.manifest("app", "v1", "old"));
    expect(&layby, &old, "");
    for note in ["a", "b", "a", "c"] {
        upstream.manifest("app", "v1", note);
        expect(&layby, &old, "waiting");
    }
    assert_eq!(layby.metric("layby_held_tags", "unsettled"), 1.0);
    assert!(layby.run(&["history", "app:v1"]).unwrap().contains("3 digests were replaced"));
    layby.process.wait_for_line("moves too often");

    // The cached answer is still fresh, and still names the withdrawn digest.
    upstream.add_manifest("app", "v1", &old);
    change(&layby, &upstream, "min_age = '1ms'\ntag_ttl = '1h'");
    expect(&layby, &old, "");
    assert!(states(&layby)[1..].iter().all(|version| version[1] == "never served"));
}

#[test]
fn an_unseen_tag_can_be_refused_until_it_is_of_age_or_released() {
    let upstream = Upstream::start();
    let (layby, first) =
        (start(&upstream, "min_age = '1h'\nunseen_tags = 'refuse'"), upstream.manifest("app", "v1", "a"));
    let refused =
        |layby: &Layby| assert!(layby.get(TAG).expect_error(403, "DENIED").contains("min_age, until 2"));
    concurrently(8, |_| refused(&layby));
    layby.get("/v2/app/manifests/absent").expect(404);
    layby.get(&first.path("app")).expect(200);
    let layby = layby.crash_and_restart();
    refused(&layby);
    let other = Manifest::noted("b");
    assert!(
        layby.run(&["release", "app:v1", "--digest", other.digest()]).unwrap_err().contains("is what waits")
    );
    assert_eq!(layby.json(&["release", "app:v1"])[0]["digest"], first.digest());
    expect(&layby, &first, "");
    assert!(layby.run(&["release", "app:v1"]).unwrap_err().contains("no digest waits"));
}

#[test]
fn rollbacks_and_holds_are_durable_audited_and_for_admins() {
    let upstream = Upstream::start();
    let rules = logins::rule("ann", "app", "pull admin");
    let setup =
        STORE.setup(&upstream.url).config(&format!("audit_log = 'audit'\n{rules}")).users(&["ann", "bo"]);
    let layby = setup.args(&["--tag-ttl", "0s"]).start();
    let [first, second, third] = ["1", "2", "3"].map(|note| {
        let manifest = upstream.manifest("app", "v1", note);
        expect(&layby, &manifest, "");
        manifest
    });
    let post = |user: &str, call: &str, order: Value| {
        layby.admin.remote().user(user).send("POST", &format!("/api/v1/{call}"), order.to_string().as_bytes())
    };
    post("bo", "rollback", json!({ "image": "app:v1" })).expect(403);
    post("ann", "block", json!({ "digest": third.digest() })).expect(403);
    post("ann", "rollback", json!({ "image": "app:v1" })).expect(200);
    expect(&layby, &second, "hold");
    let audit = std::fs::read_to_string(layby.setup.dir.path().join("audit")).unwrap();
    assert!(
        audit.contains(r#""user":"ann""#) && audit.contains(&format!("app:v1 {}", second.digest())),
        "{audit}"
    );
    layby.run(&["rollback", "app:v1"]).unwrap();
    assert!(layby.run(&["rollback", "app:v1"]).unwrap_err().contains("no earlier digest"));
    assert!(layby.run(&["hold", "app:v1", "--digest", Manifest::noted("4").digest()]).is_err());
    assert!(
        layby.run(&["evict", "app:v1"]).is_ok()
            && layby.run(&["evict", &format!("app@{}", first.digest())]).is_err()
    );

    let layby = lose_index(layby);
    upstream.state().manifests.remove(&("app".into(), "v1".into()));
    expect(&layby, &first, "hold");
    upstream.go_down();
    expect(&layby, &first, "hold");
    upstream.heal();
    upstream.add_manifest("app", "v1", &third);
    layby.run(&["release", "app:v1"]).unwrap();
    expect(&layby, &third, "");
    layby.run(&["hold", "app:v1"]).unwrap();
    upstream.manifest("app", "v1", "5");
    expect(&layby, &third, "hold");
}

#[test]
fn a_blocked_digest_is_refused_everywhere_and_its_tag_falls_back() {
    let upstream = Upstream::start();
    let (layby, [good, bad]) =
        (start(&upstream, ""), [1, 2].map(|seed| Image::for_both_platforms(seed, &[1000])));
    upstream.add_image("app", "v1", &good);
    expect(&layby, good.top(), "");
    assert!(is_whole(&layby, "app", &good));
    layby.push_image("own", "v1", &bad);
    let layer = &bad.blobs[0];
    layby.run(&["block", &layer.digest]).unwrap();
    upstream.add_image("app", "v1", &bad);
    expect(&layby, good.top(), "blocked");
    for repo in ["app", "own"] {
        assert!(layby.get(&layer.path(repo)).expect_error(403, "DENIED").contains("is blocked"));
        layby.head(&layer.path(repo)).expect(403);
    }
    layby.send("POST", &format!("/v2/other/blobs/uploads/?mount={}&from=own", layer.digest), b"").expect(403);
    layby.finish_upload(&layby.begin_upload("other"), &layer.digest, &layer.bytes).expect(403);
    layby.put_manifest("own", "v2", &bad.manifests[0]).expect(403);

    layby.run(&["block", bad.top().digest()]).unwrap();
    layby.run(&["unblock", &layer.digest]).unwrap();
    let layby = lose_index(layby);
    expect(&layby, good.top(), "blocked");
    upstream.add_image("app", "only", &bad);
    for path in ["/v2/own/manifests/v1", "/v2/app/manifests/only", &bad.top().path("app")] {
        assert!(layby.get(path).expect_error(403, "DENIED").contains("blocked"));
    }
    upstream.go_down();
    expect(&layby, good.top(), "blocked");
    upstream.heal();
    assert_eq!(layby.json(&["history"])["blocks"][0]["digest"], bad.top().digest());
    layby.run(&["unblock", bad.top().digest()]).unwrap();
    assert_eq!(layby.metric("layby_held_tags", "") + layby.metric("layby_blocked_digests", ""), 0.0);
    expect(&layby, bad.top(), "");
    assert!(layby.run(&["unblock", bad.top().digest()]).unwrap_err().contains("not blocked"));
    assert!(layby.run(&["hold", "own:v1"]).unwrap_err().contains("is pushed"));
}

#[test]
fn what_is_served_instead_is_kept_whole_and_never_replaced_by_the_newer_digest() {
    let upstream = Upstream::start();
    let setup = STORE.setup_with(&upstream.url, "min_age = '1h'\ncomplete_images = false");
    let layby = setup.args(&["--tag-ttl", "0s", "--cache-size", "4MiB"]).start();
    let [old, new] = [1, 2].map(|seed| Image::single(seed, "amd64", &[MIB, 1000]));
    upstream.add_image("app", "v1", &old);
    expect(&layby, old.top(), "");
    upstream.add_image("app", "v1", &new);
    expect(&layby, old.top(), "waiting");
    eventually("the old image is here", || old.blobs.iter().all(|blob| layby.cached_path(blob).exists()));
    assert!(is_whole(&layby, "app", &new));
    for seed in 10..20 {
        layby.get(&upstream.blob("churn", seed, MIB).path("churn")).expect(200);
        layby.settle();
    }
    upstream.go_down();
    expect(&layby, old.top(), "waiting");
    assert!(is_whole(&layby, "app", &old));
    assert_eq!(layby.admin.get("/api/v1/pins").json()["pins"], json!([]));

    upstream.heal();
    let [gone, newer] = ["gone", "newer"].map(Manifest::noted);
    upstream.add_manifest("lost", "v1", &gone);
    layby.get("/v2/lost/manifests/v1").expect(200);
    layby.run(&["evict", "lost"]).unwrap();
    upstream.state().manifests.retain(|(repo, _), _| repo != "lost");
    upstream.add_manifest("lost", "v1", &newer);
    let message = layby.get("/v2/lost/manifests/v1").expect_error(503, "UNAVAILABLE");
    assert!(message.contains(gone.digest()) && message.contains("cannot be had"), "{message}");
}

#[test]
fn a_damaged_record_or_a_hidden_deletion_lets_nothing_through() {
    let upstream = Upstream::start();
    let keys = |min_age| format!("keep_deleted_tags = true\nmin_age = '{min_age}'");
    let (mut layby, old) = (start(&upstream, &keys("1h")), upstream.manifest("app", "v1", "old"));
    expect(&layby, &old, "");
    let new = upstream.manifest("app", "v1", "new");
    expect(&layby, &old, "waiting");
    layby.stop(Signal::KILL);
    for record in files(&layby.setup.data().join("holds")).iter().filter(|file| !file.ends_with("board.json"))
    {
        layby.setup.tamper(&format!("holds/{}", record.file_name().unwrap().display()), Some(b"{"));
    }
    let layby = layby.setup.start();
    expect(&layby, &old, "waiting");

    upstream.state().manifests.remove(&("app".into(), "v1".into()));
    layby.get(TAG).expect_blob(&old.blob);
    assert_eq!(layby.json(&["status"])["held"][0]["waiting"], Value::Null);
    upstream.add_manifest("app", "v1", &new);
    expect(&layby, &old, "waiting");
}

#[test]
fn a_held_image_that_upstream_has_dropped_outlives_the_index() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[1000]));
    upstream.add_image("app", "v1", &image);
    let layby = start(&upstream, "");
    assert!(is_whole(&layby, "app", &image));
    layby.run(&["hold", "app:v1"]).unwrap();
    layby.settle();
    upstream.go_down();
    let layby = lose_index(layby);
    expect(&layby, image.top(), "hold");
    assert!(is_whole(&layby, "app", &image));
}

#[test]
fn nothing_settles_under_a_hold_and_a_hold_can_be_ended_after_a_push() {
    let upstream = Upstream::start();
    let (layby, old) = (start(&upstream, "min_age = '1ms'"), upstream.manifest("app", "v1", "old"));
    expect(&layby, &old, "");
    layby.run(&["hold", "app:v1"]).unwrap();
    let [_, last] = ["unserved", "last"].map(|note| {
        let manifest = upstream.manifest("app", "v1", note);
        (0..3).for_each(|_| expect(&layby, &old, "hold"));
        manifest
    });
    layby.run(&["release", "app:v1"]).unwrap();
    expect(&layby, &last, "");
    layby.run(&["rollback", "app:v1"]).unwrap();
    expect(&layby, &old, "hold");
    layby.push_image("app", "v1", &Image::single(1, "amd64", &[10]));
    layby.run(&["release", "app:v1"]).unwrap();
    assert_eq!(layby.json(&["status"])["held"], json!([]));
}

#[test]
fn a_tag_falls_back_once_a_new_platform_turns_out_to_have_a_blocked_layer() {
    let upstream = Upstream::start();
    let (layby, [old, new]) = (start(&upstream, ""), [1, 2].map(Image::multi_platform));
    upstream.add_image("app", "v1", &old);
    expect(&layby, old.top(), "");
    upstream.add_image("app", "v1", &new);
    layby.run(&["block", &new.blobs[0].digest]).unwrap();
    expect(&layby, new.top(), "");
    new.manifests.iter().for_each(|manifest| _ = layby.get(&manifest.path("app")));
    expect(&layby, old.top(), "blocked");
}
