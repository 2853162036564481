//! Pushed and mirrored content behind one address.

use serde_json::{Value, json};

use super::STORE;
use crate::support::*;

const TAG: &str = "/v2/app/manifests/v1";

#[test]
fn a_pushed_tag_wins_and_nothing_is_sent_upstream() {
    let upstream = Upstream::start();
    let layby = STORE.start(&upstream.url);
    let (theirs, other, ours) = (
        upstream.manifest("app", "v1", "a"),
        upstream.manifest("app", "v2", "b"),
        Image::single(1, "amd64", &[1]),
    );
    layby.get(TAG).expect_blob(&theirs.blob);
    layby.push_image("app", "v1", &ours);
    layby.get(TAG).expect_blob(&ours.top().blob).expect_source("pushed");
    assert_eq!(upstream.count(""), 1);
    layby.get("/v2/app/manifests/v2").expect_blob(&other.blob);
    layby.send("DELETE", TAG, b"").expect(202);
    layby.get(TAG).expect_blob(&theirs.blob);
}

#[test]
fn local_only_names_are_never_looked_up() {
    let upstream = Upstream::start();
    let layby = STORE
        .setup(&format!("docker.io={}", upstream.url))
        .config("local_only = ['corp/*', 'library/tool']")
        .start();
    let image = Image::single(1, "amd64", &[1]);
    for repo in ["corp/team/app", "docker.io/corp/app", "tool"] {
        layby.get(&format!("/v2/{repo}/manifests/v1")).expect(404);
        layby.get(&format!("/v2/{repo}/tags/list")).expect(404);
        layby.head(&image.blobs[0].path(repo)).expect(404);
        layby.put_manifest(repo, "v1", image.top()).expect(400);
        layby.get(&format!("/v2/{repo}/referrers/{}", image.top().digest())).expect(200);
    }
    assert_eq!(upstream.count(""), 0);
}

#[test]
fn pushed_content_keeps_its_name_whatever_the_upstreams_become() {
    let (upstream, manifest) = (Upstream::start(), Manifest::noted("a"));
    let mut layby = STORE.start(&format!("docker.io={}", upstream.url));
    for repo in ["tool", "ghcr.io/app"] {
        layby.put_manifest(repo, "v1", &manifest).expect(201);
    }
    layby.put_manifest("library/tool", "v2", &manifest).expect(201);
    assert_eq!(layby.get("/v2/docker.io/library/tool/tags/list").json()["tags"], json!(["v1", "v2"]));
    for changed in ["none".into(), format!("ghcr.io={}", upstream.url)] {
        layby.setup = layby.setup.with_upstream(&changed);
        layby = layby.restart();
        layby.get("/v2/tool/manifests/v2").expect_blob(&manifest.blob);
        layby.get("/v2/ghcr.io/app/manifests/v1").expect_blob(&manifest.blob);
    }
}

#[test]
fn what_a_push_skipped_is_held_before_the_201_and_never_evicted() {
    let (upstream, image) = (Upstream::start(), Image::multi_platform(1));
    upstream.add_image("app", "theirs", &image);
    let layby = STORE.setup(&upstream.url).args(&["--cache-size", "1MiB"]).start();
    layby.get(&image.blobs[1].path("app")).expect(200);
    layby.put_manifest("app", "v1", image.top()).expect(201);
    for seed in 0..3 {
        layby.get(&upstream.blob("filler", seed, 900 * KIB).path("filler")).expect(200);
        layby.settle();
    }
    assert_eq!(layby.metric("layby_cache_size_bytes", ""), (900 * KIB) as f64);

    upstream.go_down();
    let layby = layby.crash_and_restart();
    for blob in &image.blobs {
        layby.get(&blob.path("app")).expect_blob(blob).expect_source("pushed");
    }
    for manifest in &image.manifests {
        layby.get(&manifest.path("app")).expect_blob(&manifest.blob).expect_source("pushed");
    }
}

#[test]
fn a_corrupt_upstream_blob_is_not_pinned() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[1000]));
    upstream.add_image("app", "theirs", &image);
    upstream.always(&format!("GET {}", image.blobs[0].digest), &[Fault::Corrupt]);
    let layby = STORE.start(&upstream.url);
    assert!(
        layby
            .put_manifest("app", "v1", image.top())
            .expect_error(400, "MANIFEST_BLOB_UNKNOWN")
            .contains("have the digest")
    );
}

#[test]
fn pushing_works_with_upstream_down_or_silent() {
    for fault in [Fault::HangUp, Fault::status(500), Fault::Silent(Gate::default())] {
        let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[1]));
        upstream.always("", &[fault]);
        // Longer than the test's patience, so a reply that waited for it would fail the test.
        let layby = STORE.setup_with(&upstream.url, "read_timeout = '10m'").start();
        layby.head(&image.blobs[0].path("app")).expect(404);
        layby.push_image("app", "v1", &image);
        assert_eq!(layby.get("/v2/app/tags/list").expect_source("stale").json()["tags"], json!(["v1"]));
    }
}

#[test]
fn deleting_mirrored_content_drops_the_cached_copy() {
    let upstream = Upstream::start();
    let layby = STORE.start(&upstream.url);
    let (blob, manifest) = (upstream.blob("app", 1, 10), upstream.manifest("app", "v1", "a"));
    for path in [blob.path("app"), TAG.into(), manifest.path("app")] {
        layby.get(&path).expect(200);
        layby.send("DELETE", &path, b"").expect(202);
        layby.send("DELETE", &path, b"").expect(404);
    }
    assert!(layby.cache_files().is_empty());
    assert_eq!(layby.get("/v2/_catalog").json()["repositories"], json!([]));
    layby.get(TAG).expect_source("miss");
    assert_eq!(upstream.count("DELETE"), 0);
}

#[test]
fn listings_merge_both_sides_and_work_offline() {
    let upstream = Upstream::start();
    let layby = STORE.setup(&upstream.url).args(&["--tag-ttl", "0"]).start();
    let subject = upstream.manifest("app", "b", "subject");
    upstream.manifest("app", "d", "other");
    let (ours, theirs) = (Manifest::referrer(&subject, "x/ours"), Manifest::referrer(&subject, "x/theirs"));
    let index = Manifest::new(content::OCI_INDEX, json!({ "manifests": [theirs.descriptor()] }));
    // One repository has only the fallback tag, and the other the referrers API with two pages.
    upstream.add_manifest("old", &subject.digest().replace(':', "-"), &index);
    upstream.always(
        "/v2/app/referrers/",
        &[Fault::Answer(200, vec![("Link", "</page2>; rel=next".into())], "{}".into())],
    );
    upstream
        .always("/page2", &[Fault::Answer(200, vec![], String::from_utf8_lossy(&index.blob.bytes).into())]);
    for (repo, tag) in [("app", "a"), ("app", "b"), ("app", "c"), ("old", "a")] {
        layby.put_manifest(repo, tag, &ours).expect(201);
    }
    let check = |layby: &Layby| {
        assert_eq!(layby.get("/v2/app/tags/list").json()["tags"], json!(["a", "b", "c", "d"]));
        assert_eq!(layby.get("/v2/app/tags/list?n=2&last=b").json()["tags"], json!(["c", "d"]));
        for repo in ["app", "old"] {
            let listed = layby.get(&format!("/v2/{repo}/referrers/{}", subject.digest())).json();
            let digests: Vec<&Value> =
                listed["manifests"].as_array().unwrap().iter().map(|item| &item["digest"]).collect();
            assert!(
                digests.len() == 2 && [&ours, &theirs].iter().all(|m| digests.contains(&&m.digest().into())),
                "{listed}"
            );
        }
    };
    check(&layby);
    upstream.heal();
    upstream.go_down();
    check(&layby.restart());
}

#[test]
fn the_catalog_is_sorted_and_paged() {
    let upstream = Upstream::start();
    let layby = STORE.start(&upstream.url);
    for repo in ["a/b", "c", "a-b"] {
        layby.put_manifest(repo, "v1", &Manifest::noted("a")).expect(201);
    }
    for repo in ["b", "c"] {
        upstream.manifest(repo, "v2", "b");
        layby.get(&format!("/v2/{repo}/manifests/v2")).expect(200);
    }
    let layby = layby.restart();
    let first = layby.get("/v2/_catalog?n=2");
    assert_eq!(first.json(), json!({ "repositories": ["a-b", "a/b"] }));
    assert_eq!(first.header("link"), "</v2/_catalog?n=2&last=a%2Fb>; rel=\"next\"");
    assert_eq!(layby.get("/v2/_catalog?n=2&last=a%2Fb").json(), json!({ "repositories": ["b", "c"] }));
}

#[test]
fn a_push_whose_copy_failed_is_told_to_send_the_blob_next_time() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[10; 9]));
    upstream.add_image("app", "theirs", &image);
    upstream.always("GET /blobs/", &[Fault::status(403)]);
    let layby = STORE.start(&upstream.url);
    let skipped = || image.blobs.iter().filter(|blob| layby.head(&blob.path("app")).status == 200).count();
    assert_eq!(skipped(), 10);
    let refusal = layby.put_manifest("app", "v1", image.top()).expect(400).json();
    assert_eq!(refusal["errors"].as_array().unwrap().len(), 10);
    let tried = image.blobs.iter().filter(|blob| upstream.count(&format!("GET {}", blob.digest)) > 0);
    assert!(tried.count() <= 4, "copies went on after the first failure");
    assert_eq!(skipped(), 0);
    layby.remote().head(&image.blobs[0].path("app")).expect(200);
    layby.push_image("app", "v1", &image);
}

#[test]
fn a_damaged_cached_blob_is_fetched_again_for_a_push() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[10]));
    upstream.add_image("app", "theirs", &image);
    let (layby, layer) = (STORE.start(&upstream.url), &image.blobs[0]);
    layby.get(&layer.path("app")).expect(200);
    layby.settle();
    std::fs::write(layby.cached_path(layer), vec![0; layer.bytes.len()]).unwrap();
    layby.put_manifest("app", "v1", image.top()).expect(201);
    layby.get(&layer.path("app")).expect_blob(layer).expect_source("pushed");
}

#[test]
fn a_blob_does_not_stand_in_for_a_child_manifest() {
    let (upstream, child) = (Upstream::start(), Manifest::noted("child"));
    let index = Manifest::new(content::OCI_INDEX, json!({ "manifests": [child.descriptor()] }));
    let layby = STORE.start(&upstream.url);
    layby.push_blob("pushed", &child.blob);
    upstream.add_blob("mirrored", &child.blob);
    layby.get(&child.blob.path("mirrored")).expect(200);
    for repo in ["pushed", "mirrored"] {
        layby.put_manifest(repo, "v1", &index).expect_error(400, "MANIFEST_BLOB_UNKNOWN");
    }
}

#[test]
fn overlapping_first_pushes_under_two_spellings_make_one_repository() {
    use std::io::{Read, Write};
    let (upstream, blobs) = (Upstream::start(), [1, 2].map(|seed| Blob::random(seed, 10)));
    let layby = STORE.start(&format!("docker.io={}", upstream.url));
    let mut slow = layby.connect();
    let head = "HTTP/1.1\r\nHost: a\r\nContent-Length: 10\r\nConnection: close\r\n\r\n";
    write!(slow, "POST /v2/tool/blobs/uploads/?digest={} {head}", blobs[0].digest).unwrap();
    eventually("the first push has begun", || layby.metric("layby_uploads", "") == 1.0);
    layby.push_blob("library/tool", &blobs[1]);
    slow.write_all(&blobs[0].bytes).unwrap();
    slow.read_to_end(&mut Vec::new()).unwrap();
    for (repo, blob) in [("library/tool", &blobs[0]), ("tool", &blobs[1])] {
        layby.get(&blob.path(repo)).expect_blob(blob);
    }
}

#[test]
fn cached_referrers_outlast_an_upstream_that_refuses_or_talks_nonsense() {
    let upstream = Upstream::start();
    let layby = STORE.setup(&upstream.url).args(&["--tag-ttl", "0"]).start();
    let subject = Manifest::noted("subject");
    let index =
        Manifest::new(content::OCI_INDEX, json!({ "manifests": [Manifest::noted("a").descriptor()] }));
    upstream.add_manifest("app", &subject.digest().replace(':', "-"), &index);
    let path = format!("/v2/app/referrers/{}", subject.digest());
    let first = layby.get(&path).expect(200).json();
    assert_eq!(first["manifests"].as_array().unwrap().len(), 1);
    for fault in [Fault::status(401), Fault::Answer(200, vec![], "<html>".into())] {
        upstream.heal();
        upstream.always("", &[fault]);
        assert_eq!(layby.get(&path).expect_source("stale").json(), first);
    }
}

#[test]
fn a_silent_upstream_delays_a_refusal_only_once() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[10; 19]));
    upstream.always("", &[Fault::Silent(Gate::default())]);
    let layby = STORE.setup_with(&upstream.url, "read_timeout = '10m'").start();
    assert!(
        layby.put_manifest("app", "v1", image.top()).expect(400).text().contains("did not answer within")
    );
    assert!(upstream.count("/blobs/") <= 4, "it asked on after the first had timed out");
}
