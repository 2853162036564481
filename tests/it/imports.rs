//! Exports and imports between laybys: platforms, signatures, the cache, and damage.

use super::STORE;
use crate::support::*;

fn at(layby: &Layby, name: &str) -> String {
    format!("{}/{name}", layby.setup.dir.path().display())
}

/// An image for two platforms with a referrer, a referrer of that, and a signature by cosign's tag.
fn signed(upstream: &Upstream) -> (Image, [Manifest; 3]) {
    let image = Image::for_both_platforms(1, &[1000]);
    upstream.add_image("app", "v1", &image);
    let sbom = Manifest::referrer(image.top(), "x/sbom");
    let (signature, by_tag) = (Manifest::referrer(&sbom, "x/signature"), Manifest::noted("cosign"));
    for (subject, referrer) in [(image.top(), &sbom), (&sbom, &signature)] {
        upstream.add_manifest("app", referrer.digest(), referrer);
        let listing =
            Manifest::new(content::OCI_INDEX, serde_json::json!({ "manifests": [referrer.descriptor()] }));
        upstream.add_manifest("app", &subject.digest().replace(':', "-"), &listing);
    }
    upstream.add_manifest("app", &format!("{}.sig", image.top().digest().replace(':', "-")), &by_tag);
    (image, [sbom, signature, by_tag])
}

#[test]
fn one_platform_goes_with_its_signatures_and_keeps_its_digest() {
    let upstream = Upstream::start();
    let ((image, [sbom, signature, by_tag]), source) = (signed(&upstream), Layby::start(&upstream.url));
    let file = at(&source, "app.tar.zst");
    assert!(
        source
            .run(&["export", "app:v1", "--platform", "plan9/386", "-o", &file])
            .unwrap_err()
            .contains("no platform plan9/386")
    );
    let row = &source.json(&["export", "app:v1", "--platform", "linux/arm64,linux/s390x", "-o", &file])[0];
    assert_eq!((&row["attachments"], &row["missing_platforms"][0]), (&3.into(), &"linux/s390x".into()));
    upstream.go_down();
    assert!(
        source
            .run(&["export", "app:v1", "-o", &at(&source, "all.tar")])
            .unwrap_err()
            .contains("linux/amd64 (see --platform)")
    );

    for keeping in ["pushed", "cache"] {
        let target = STORE.setup(&upstream.url).args(&["--offline"]).config("gc = { grace = 0 }").start();
        assert_eq!(
            target.json(&["import", &file, "--as", keeping])[0]["warning"],
            "the archive lacks linux/amd64"
        );
        let target = target.restart();
        [["gc"], ["verify"]].iter().for_each(|command| drop(target.run(command).unwrap()));
        target.get("/v2/app/manifests/v1").expect_blob(&image.top().blob);
        target.get(&image.manifests[0].path("app")).expect(404);
        target.get(&image.manifests[1].path("app")).expect(200);
        image.blobs[2..].iter().for_each(|blob| drop(target.get(&blob.path("app")).expect_blob(blob)));
        for (subject, referrer) in [(image.top(), &sbom), (&sbom, &signature)] {
            assert!(
                target
                    .get(&format!("/v2/app/referrers/{}", subject.digest()))
                    .text()
                    .contains(referrer.digest())
            );
        }
        target
            .get(&format!("/v2/app/manifests/{}.sig", image.top().digest().replace(':', "-")))
            .expect_blob(&by_tag.blob);
        assert_eq!(target.setup.stored("blobs").is_empty(), keeping == "cache");
    }
}

#[test]
fn an_imported_tag_follows_upstream_and_never_replaces_a_cached_one() {
    let (upstream, [old, new]) = (Upstream::start(), [1, 2].map(|seed| Image::single(seed, "amd64", &[10])));
    upstream.add_image("app", "v1", &old);
    let source = Layby::start(&upstream.url);
    let file = at(&source, "app.tgz");
    source.run(&["export", "app:v1", "-o", &file]).unwrap();
    assert!(
        Layby::start("none")
            .run(&["import", &file, "--as", "cache"])
            .unwrap_err()
            .contains("is not mirrored")
    );

    let target = STORE.setup(&upstream.url).args(&["--tag-ttl", "1h"]).users(&["ann"]).start();

    target.run(&["import", &file, "--as", "cache"]).unwrap();
    let wrong = format!("/api/v1/cache/blob?repository=app&digest={}", new.blobs[0].digest);
    target.admin.send("PUT", &wrong, b"other bytes").expect_error(400, "DIGEST_INVALID");
    target.admin.remote().user("ann").send("PUT", &wrong, &new.blobs[0].bytes).expect(403);
    upstream.add_image("app", "v1", &new);
    target.get(&old.blobs[0].path("app")).expect_source("hit");
    target.get("/v2/app/manifests/v1").expect_blob(&new.top().blob);
    assert!(target.run(&["import", &file, "--as", "cache"]).unwrap().contains("the tag stays at"));
    target.get("/v2/app/manifests/v1").expect_blob(&new.top().blob);
}

#[test]
fn a_damaged_or_cut_archive_is_named_and_leaves_nothing() {
    let (source, image, target) =
        (Layby::start("none"), Image::single(1, "amd64", &[10, 50_000]), STORE.start("none"));
    source.push_image("app", "v1", &image);
    for name in ["app.tar", "app.tar.gz", "app.tar.zst"] {
        source.run(&["export", "app:v1", "-o", &at(&source, name)]).unwrap();
        let whole = std::fs::read(at(&source, name)).unwrap();
        let mut flipped = whole.clone();
        flipped[whole.len() / 2] ^= 1;
        let cuts = [whole.len() / 2, whole.len() - if name == "app.tar" { 1024 } else { 3 }];
        for (bytes, cause) in
            [(&flipped[..], "damaged"), (&whole[..cuts[0]], "cut short"), (&whole[..cuts[1]], "cut short")]
        {
            let said = target.run(&["import", &source.setup.write("bad", bytes)]).unwrap_err();
            assert!(said.contains(cause), "{name}: {said}");
        }
    }
    assert_eq!(target.get("/v2/_catalog").json()["repositories"], serde_json::json!([]));
    assert!(target.setup.stored("blobs").is_empty());
    assert!(
        source.run(&["export", "app:v1", "-o", &at(&source, "app.tar.xz")]).unwrap_err().contains("no .xz")
    );
}

#[test]
fn a_pin_keeps_the_platforms_that_an_imported_index_lacks() {
    let (upstream, image) = (Upstream::start(), Image::for_both_platforms(1, &[100 * KIB]));
    upstream.add_image("app", "v1", &image);
    let (source, target) = (Layby::start(&upstream.url), STORE.start(&upstream.url));
    let file = at(&source, "arm.tar");
    source.run(&["export", "app:v1", "--platform", "linux/arm64", "-o", &file]).unwrap();
    target.run(&["import", &file]).unwrap();
    assert!(target.run(&["warm", "app:v1", "--pin"]).unwrap().contains("pinned by their digests"));
    let pins = &target.admin.get("/api/v1/pins").json()["pins"];
    assert_eq!((&pins[0]["whole"][0], &pins[1]), (&"linux/amd64".into(), &serde_json::Value::Null));
    upstream.go_down();
    assert!(is_whole(&target, "app", &image));
}
