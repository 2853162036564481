//! Pushed manifests: validation, listings and deletes.

use serde_json::json;

use super::STORE;
use crate::support::content::*;
use crate::support::*;

#[test]
fn a_manifest_is_stored_as_sent_under_its_tags_and_survives_a_crash() {
    let (layby, image) = (STORE.start("none"), Image::multi_platform(1));
    layby.push_image("org/app", "v1", &image);
    let mut long = image.top().clone();
    long.blob = long.blob.by_sha512();
    let reply = layby.put_manifest("org/app", &format!("{}?tag=a&tag=b", long.digest()), &long).expect(201);
    assert_eq!(reply.headers.get_all("oci-tag").iter().collect::<Vec<_>>(), ["a", "b"]);
    assert_eq!(reply.header("location"), long.path("org/app"));

    let layby = layby.crash_and_restart();
    for (tag, manifest) in [("v1", image.top()), ("a", &long), ("b", &long)] {
        let reply = layby.get(&format!("/v2/org/app/manifests/{tag}")).expect_blob(&manifest.blob);
        assert_eq!(
            (reply.header("docker-content-digest"), reply.header("content-type")),
            (manifest.digest(), OCI_INDEX)
        );
    }
    for blob in &image.blobs {
        layby.get(&blob.path("org/app")).expect_blob(blob);
    }
}

#[test]
fn artifacts_of_every_kind_are_accepted() {
    let (layby, blob, absent) = (STORE.start("none"), Blob::new("{}"), Blob::new("elsewhere"));
    layby.push_blob("app", &blob);
    let with = |config: &str, layer| json!({ "config": blob.descriptor(config), "layers": [layer] });
    let mut foreign = absent.descriptor(OCI_LAYER);
    foreign["urls"] = json!(["https://layers.example/1"]);
    for manifest in [
        Manifest::new(
            OCI_MANIFEST,
            with("application/vnd.cncf.helm.config.v1+json", blob.descriptor("application/x-chart")),
        ),
        Manifest::new(OCI_MANIFEST, with(OCI_CONFIG, foreign)),
        Manifest::new(
            DOCKER_MANIFEST,
            with(OCI_CONFIG, absent.descriptor("application/vnd.docker.image.rootfs.foreign.diff.tar.gzip")),
        ),
        Manifest::new(OCI_MANIFEST, json!({ "config": blob.descriptor(OCI_CONFIG), "layers": null })),
        Manifest::new(
            OCI_INDEX,
            json!({ "manifests": [blob.descriptor("application/vnd.buildkit.cacheconfig.v0")] }),
        ),
        Manifest::new("application/vnd.example+json", json!({ "config": "anything" })),
        Manifest::noted(&"x".repeat(5 * MIB)),
    ] {
        layby.put_manifest("app", "v1", &manifest).expect(201);
        assert_eq!(
            layby.get("/v2/app/manifests/v1").expect_blob(&manifest.blob).header("content-type"),
            manifest.media_type
        );
    }
}

#[test]
fn each_missing_blob_gets_its_own_error() {
    let (layby, image) = (STORE.start("none"), Image::single(1, "amd64", &[1, 2]));
    layby.push_blob("app", &image.blobs[0]);
    layby.push_blob("other", &image.blobs[1]);
    let errors =
        layby.put_manifest("app", "v1", image.top()).expect(400).json()["errors"].as_array().unwrap().clone();
    assert_eq!(errors.len(), 2);
    for blob in &image.blobs[1..] {
        assert!(errors.iter().any(
            |error| error["code"] == "MANIFEST_BLOB_UNKNOWN" && error["detail"]["digest"] == blob.digest
        ));
    }
    layby.get(&image.top().path("app")).expect(404);
}

#[test]
fn bad_manifests_are_refused_and_stay_invisible() {
    let (layby, blob) = (STORE.start("none"), Blob::new("{}"));
    layby.push_blob("app", &blob);
    let raw = |text: String| Manifest { media_type: OCI_INDEX.into(), blob: Blob::new(text) };
    let config = |digest: &str, size| {
        Manifest::new(OCI_MANIFEST, json!({ "config": { "digest": digest, "size": size } }))
    };
    let deep = format!(r#"{{"schemaVersion":2,"x":{}{}}}"#, "[".repeat(100_000), "]".repeat(100_000));
    for (manifest, status, code, cause) in [
        (raw("{\n\"a\":".into()), 400, "MANIFEST_INVALID", "line 2"),
        (raw("[]".into()), 400, "MANIFEST_INVALID", "JSON object"),
        (raw("{}".into()), 400, "MANIFEST_INVALID", "schemaVersion"),
        (raw(deep), 400, "MANIFEST_INVALID", "levels deep"),
        (raw(" ".repeat(8 * MIB + 1)), 413, "MANIFEST_INVALID", "at most"),
        (Manifest::new(OCI_MANIFEST, json!({})), 400, "MANIFEST_INVALID", "no config"),
        (
            Manifest { media_type: DOCKER_LIST.into(), ..Manifest::noted("a") },
            400,
            "MANIFEST_INVALID",
            "Content-Type",
        ),
        (config("sha256:../x", 2), 400, "MANIFEST_INVALID", "not a digest"),
        (config(&blob.digest, -2), 400, "MANIFEST_INVALID", "-2"),
        (config(&blob.digest, 3), 400, "SIZE_INVALID", "has 2 bytes"),
    ] {
        let message = layby.put_manifest("app", "v1", &manifest).expect_error(status, code);
        assert!(message.contains(cause), "{message}");
    }
    layby.put_manifest("app", &blob.digest, &Manifest::noted("a")).expect_error(400, "DIGEST_INVALID");
    layby.put_manifest("app", "v1?tag=..", &Manifest::noted("a")).expect_error(400, "TAG_INVALID");
    assert_eq!(layby.get("/v2/app/tags/list").json()["tags"], json!([]));
}

#[test]
fn deletes_take_exactly_what_they_name() {
    let (layby, image) = (STORE.start("none"), Image::single(1, "amd64", &[1]));
    for (repo, tag) in [("app", "a"), ("app", "b"), ("other", "a")] {
        layby.push_image(repo, tag, &image);
    }
    let tags = || layby.get("/v2/app/tags/list").json()["tags"].clone();
    assert_eq!(tags(), json!(["a", "b"]));
    for (path, left) in [
        ("/v2/app/manifests/a".into(), json!(["b"])),
        (image.top().path("app"), json!([])),
        (image.blobs[0].path("app"), json!([])),
    ] {
        layby.send("DELETE", &path, b"").expect(202);
        layby.send("DELETE", &path, b"").expect(404);
        layby.get(&path).expect(404);
        layby.get(&path.replace("/app/", "/other/")).expect(200);
        assert_eq!(tags(), left);
    }
}

#[test]
fn deletes_can_be_turned_off() {
    let layby = STORE.setup("none").config("allow_delete = false").start();
    layby.put_manifest("app", "v1", &Manifest::noted("a")).expect(201);
    assert!(
        layby
            .send("DELETE", "/v2/app/manifests/v1", b"")
            .expect_error(405, "UNSUPPORTED")
            .contains("allow_delete")
    );
    layby.send("DELETE", &layby.begin_upload("app"), b"").expect(204);
}

#[test]
fn referrers_are_listed_filtered_and_deleted() {
    let (layby, subject, config) = (STORE.start("none"), Manifest::noted("never pushed"), Blob::new("{}"));
    layby.push_blob("app", &config);
    let signature = Manifest::referrer(&subject, "application/x-signature+json");
    let fields =
        json!({ "subject": subject.descriptor(), "config": config.descriptor("application/x-sbom") });
    let sbom = Manifest::new(OCI_MANIFEST, fields);
    for manifest in [&signature, &sbom] {
        assert_eq!(
            layby.put_manifest("app", manifest.digest(), manifest).expect(201).header("oci-subject"),
            subject.digest()
        );
    }
    let list = |query: &str| layby.get(&format!("/v2/app/referrers/{}{query}", subject.digest())).expect(200);
    assert_eq!(
        (list("").header("content-type"), list("").json()["manifests"].as_array().unwrap().len()),
        (OCI_INDEX, 2)
    );
    assert_eq!(
        layby.get(list("?n=1").header("link").split(['<', '>']).nth(1).unwrap()).json()["manifests"][0],
        list("").json()["manifests"][1]
    );
    assert_eq!(list("?artifactType=application/x-sbom").json()["manifests"][0]["digest"], sbom.digest());

    let filtered = list("?artifactType=application/x-signature+json");
    let mut expected = signature.descriptor();
    expected["artifactType"] = "application/x-signature+json".into();
    expected["annotations"] = json!({ "note": "referrer" });
    assert_eq!(
        (filtered.header("oci-filters-applied"), &filtered.json()["manifests"]),
        ("artifactType", &json!([expected]))
    );
    layby.send("DELETE", &signature.path("app"), b"").expect(202);
    assert_eq!(list("?artifactType=application/x-signature+json").json()["manifests"], json!([]));
}

#[test]
fn every_error_code_is_documented() {
    let table =
        include_str!("../../src/oci/error.rs").split("codes! {").nth(1).unwrap().split('}').next().unwrap();
    let codes: Vec<_> = table.split('"').skip(1).step_by(2).collect();
    assert!(codes.len() >= 18);
    for code in codes {
        assert!(include_str!("../../docs/api.md").contains(&format!("`{code}`")), "{code}");
    }
}

#[test]
fn a_page_of_referrers_stays_within_what_clients_accept() {
    let (layby, subject) = (STORE.start("none"), Manifest::noted("subject"));
    let referrers = [1, 2, 3].map(|note| {
        let annotations = json!({ "note": note.to_string().repeat(3 * MIB / 2) });
        let fields = json!({ "manifests": [], "subject": subject.descriptor(), "annotations": annotations });
        Manifest::new(content::OCI_INDEX, fields)
    });
    referrers.iter().for_each(|one| _ = layby.put_manifest("app", one.digest(), one).expect(201));
    let first = layby.get(&format!("/v2/app/referrers/{}", subject.digest()));
    let rest = layby.get(first.header("link").split(['<', '>']).nth(1).unwrap());
    let counts = [&first, &rest].map(|page| page.json()["manifests"].as_array().unwrap().len());
    assert_eq!((counts, rest.header("link")), ([2, 1], ""));
    assert_eq!(layby.put_manifest("app", "v1", &referrers[0]).status, 201);
    assert!(layby.run(&["ls", "app", "--json"]).unwrap().len() < 64 * KIB);
}

#[test]
fn a_damaged_referrer_leaves_the_list_when_it_is_deleted() {
    let (layby, subject) = (STORE.start("none"), Manifest::noted("subject"));
    let referrer = Manifest::referrer(&subject, "x/signature");
    layby.put_manifest("app", referrer.digest(), &referrer).expect(201);
    layby.setup.tamper_with_blob(&referrer.blob);
    let layby = layby.restart();
    layby.send("DELETE", &referrer.path("app"), b"").expect(202);
    assert!(layby.setup.stored("repositories").is_empty());
}
