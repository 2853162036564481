//! Garbage collection and retention.

use std::sync::mpsc::Sender;

use serde_json::json;

use super::STORE;
use crate::support::*;

/// Prepares content with collection off, then restarts with it running all the time.
fn collected(rules: &str, prepare: impl FnOnce(&Layby)) -> Layby {
    let mut layby = STORE.start("none");
    prepare(&layby);
    layby.setup = layby.setup.clone().config(&format!("gc = {{ interval = '10ms', grace = '0s' }}\n{rules}"));
    let layby = layby.restart();
    await_collection(&layby);
    layby
}

/// Waits for a collection that began after this call.
fn await_collection(layby: &Layby) {
    let before = layby.metric("layby_gc_runs_total", "");
    eventually("a collection has run", || layby.metric("layby_gc_runs_total", "") >= before + 2.0);
}

#[test]
fn only_blobs_that_no_manifest_needs_are_freed() {
    let (untagged, deleted, stray) =
        (Image::multi_platform(1), Image::single(2, "amd64", &[10]), Blob::random(3, 1000));
    let layby = collected("", |layby| {
        layby.push_image("app", "old", &untagged);
        layby.send("DELETE", "/v2/app/manifests/old", b"").expect(202);
        layby.push_blob("app", &stray);
        layby.push_image("gone", "v1", &deleted);
        layby.push_blob("gone", &untagged.blobs[0]);
        layby.send("DELETE", &deleted.top().path("gone"), b"").expect(202);
    });
    assert!(is_whole(&layby, "app", &untagged));
    layby.head(&stray.path("app")).expect(404);
    assert_eq!(layby.get("/v2/_catalog").json()["repositories"], json!(["app"]));
    assert_eq!(layby.setup.stored("blobs").len(), untagged.blobs.len() + untagged.manifests.len());
}

#[test]
fn the_grace_period_protects_a_push_under_way() {
    let layby = STORE.setup("none").config("gc = { interval = '10ms', grace = '1h' }").start();
    let image = Image::single(1, "amd64", &[10]);
    image.blobs.iter().for_each(|blob| layby.push_blob("app", blob));
    await_collection(&layby);
    layby.put_manifest("app", "v1", image.top()).expect(201);
}

#[test]
fn retention_keeps_the_last_tags_and_all_that_they_keep() {
    let (old, new) = (Image::single(1, "amd64", &[10]), Image::multi_platform(2));
    let attached = |image: &Image| {
        let signature = Manifest::referrer(image.top(), "x/signature");
        [
            Manifest::referrer(&signature, "x/countersignature"),
            signature,
            Manifest::noted(image.top().digest()),
        ]
    };
    let cosign_tag = |image: &Image| format!("{}.sig", image.top().digest().replace(':', "-"));
    let layby =
        collected("[[retention]]\nrepositories = 'ci/*'\nkeep_tags = 1\nuntagged_after = '0s'", |layby| {
            for repo in ["ci/app", "release"] {
                for (tag, image) in [("z-old", &old), ("a-new", &new)] {
                    layby.push_image(repo, tag, image);
                    let [first, second, by_tag] = attached(image);
                    for (reference, manifest) in
                        [(first.digest(), &first), (second.digest(), &second), (&cosign_tag(image), &by_tag)]
                    {
                        layby.put_manifest(repo, reference, manifest).expect(201);
                    }
                }
            }
        });
    // One run drops the tag, and the next what it had kept.
    await_collection(&layby);
    assert_eq!(layby.get("/v2/ci/app/tags/list").json()["tags"], json!(["a-new", cosign_tag(&new)]));
    for (repo, image, kept) in [("ci/app", &new, true), ("ci/app", &old, false), ("release", &old, true)] {
        assert_eq!(is_whole(&layby, repo, image), kept);
        assert_eq!(layby.head(&image.blobs[0].path(repo)).status == 200, kept);
        assert!(
            attached(image).iter().all(|manifest| (layby.head(&manifest.path(repo)).status == 200) == kept)
        );
    }
}

#[test]
fn an_acknowledged_push_is_whole_however_it_races_with_collection() {
    let (layby, (attempts, attempted)) =
        (STORE.setup("none").config("gc = { grace = '0s' }").start(), std::sync::mpsc::channel());
    let work = |worker: usize, attempts: &Sender<()>| {
        // The same blobs come and go in two repositories, with no grace at all.
        let (repo, mut image) = (["a", "b"][worker % 2], Image::single(1, "amd64", &[10]));
        let mut fields: serde_json::Value = serde_json::from_slice(&image.top().blob.bytes).unwrap();
        fields["annotations"] = json!({ "worker": worker.to_string() });
        image.manifests = vec![Manifest::new(content::OCI_MANIFEST, fields)];
        let push = |_: &usize| {
            image.blobs.iter().for_each(|blob| layby.push_blob(repo, blob));
            let reply = layby.put_manifest(repo, image.top().digest(), image.top());
            attempts.send(()).unwrap();
            if reply.status != 201 {
                reply.expect_error(400, "MANIFEST_BLOB_UNKNOWN");
                return false;
            }
            assert!(is_whole(&layby, repo, &image));
            layby.send("DELETE", &image.top().path(repo), b"").expect(202);
            true
        };
        assert_eq!((0..1000).filter(push).take(25).count(), 25);
    };
    std::thread::scope(|scope| {
        for (worker, attempts) in vec![attempts; 4].into_iter().enumerate() {
            scope.spawn(move || work(worker, &attempts));
        }
        // Paced by the pushes and not by a clock, since with no grace a constant collection lets none through.
        let mut random = fastrand::Rng::with_seed(1);
        while (0..random.usize(..4)).all(|_| attempted.recv().is_ok()) {
            layby.admin.send("POST", "/api/v1/gc", b"").expect(200);
            attempted.try_iter().count();
        }
    });
    assert!(layby.metric("layby_gc_runs_total", "") > 1.0);
}

#[test]
fn a_tag_that_names_its_own_manifest_keeps_it() {
    let image = Image::single(1, "amd64", &[10]);
    let layby = collected("[[retention]]\nrepositories = '*'\nuntagged_after = '0s'", |layby| {
        layby.push_image("app", &image.top().digest().replace(':', "-"), &image);
    });
    assert!(is_whole(&layby, "app", &image));
}

#[test]
fn a_manifest_of_unknown_type_keeps_all_that_it_names() {
    let (layer, other) = (Blob::random(1, 10), Blob::random(2, 10));
    let fields =
        json!({ "config": "none", "layers": [7, layer.descriptor("a/b")], "parts": { "x": [other.digest] } });
    let manifest = Manifest::new("application/vnd.example+json", fields);
    let layby = collected("", |layby| {
        layby.push_blob("app", &other);
        layby.put_manifest("app", "v1", &manifest).expect_error(400, "MANIFEST_BLOB_UNKNOWN");
        layby.push_blob("app", &layer);
        layby.put_manifest("app", "v1", &manifest).expect(201);
    });
    for blob in [&layer, &other] {
        layby.get(&blob.path("app")).expect_blob(blob);
    }
}

#[test]
fn a_referrer_goes_only_when_upstream_says_that_its_subject_is_gone() {
    let rules = "gc = { grace = '0s' }\n[[retention]]\nrepositories = '*'\nuntagged_after = '0s'";
    let referrer = Manifest::referrer(&Manifest::noted("subject"), "x/signature");
    const ERRORS: &str = r#"{"errors":[{"code":"MANIFEST_UNKNOWN"}]}"#;
    for (status, body, keys, kept) in [
        (401, ERRORS, "", true),
        (500, ERRORS, "", true),
        (404, ERRORS, "offline = true", true),
        (404, ERRORS, "deny = '*'", true),
        (404, "", "", true),
        (404, ERRORS, "", false),
    ] {
        let upstream = Upstream::start();
        upstream.always("", &[Fault::Answer(status, Vec::new(), body.into())]);
        let config = format!("{rules}\n[[upstream]]\nurl = '{}'\n{keys}", upstream.url);
        let layby = STORE.setup(&upstream.url).config(&config).start();
        layby.put_manifest("app", referrer.digest(), &referrer).expect(201);
        layby.run(&["gc"]).unwrap();
        assert_eq!(layby.head(&referrer.path("app")).status == 200, kept, "{status} {keys}");
    }
}

#[test]
fn stray_and_damaged_records_stop_no_other_collection_and_lose_nothing() {
    let (image, strays) = (Image::single(1, "amd64", &[10]), [2, 3].map(|seed| Blob::random(seed, 10)));
    let layby = collected("", |layby| {
        layby.push_image("damaged", "v1", &image);
        layby.setup.tamper(&format!("repositories/damaged/blobs/{}", image.blobs[0].digest), Some(b"{"));
        layby.push_blob("littered", &strays[0]);
        layby.setup.tamper("repositories/littered/blobs/.DS_Store", Some(b""));
        layby.push_blob("sound", &strays[1]);
    });
    assert_eq!(layby.setup.stored("blobs").len(), 3);
}

#[test]
fn records_that_are_restored_while_layby_runs_keep_their_files() {
    let (layby, image) =
        (STORE.setup("none").config("gc = { grace = '0s' }").start(), Image::single(1, "amd64", &[10]));
    layby.push_image("app", "v1", &image);
    let read = |path: &str| match &layby.setup.bucket {
        Some(bucket) => bucket.send("GET", path, b"").body,
        None => std::fs::read(layby.setup.data().join("pushed").join(path)).unwrap(),
    };
    let blobs = image.blobs.iter().map(|blob| format!("blobs/{}", blob.digest));
    let records: Vec<_> =
        blobs.chain([format!("manifests/{}", image.top().digest()), "tags/v1".into()]).collect();
    for (repo, command) in [("repaired", &["verify", "--repair"][..]), ("collected", &["gc"])] {
        for record in &records {
            layby.setup.tamper(
                &format!("repositories/{repo}/{record}"),
                Some(&read(&format!("repositories/app/{record}"))),
            );
        }
        if repo == "collected" {
            ["app", "repaired"]
                .iter()
                .for_each(|repo| _ = layby.send("DELETE", &image.top().path(repo), b"").expect(202));
        }
        let answer = layby.json(command);
        assert!(
            answer["files"] == 0 || answer["rewritten"] == json!(["the catalog of repositories"]),
            "{answer}"
        );
        assert!(is_whole(&layby, repo, &image));
    }
}
