//! Nothing that a client is told about an immutable tag changes.

use serde_json::{Value, json};

use super::STORE;
use crate::support::content::{DOCKER_LIST, DOCKER_MANIFEST, OCI_INDEX, OCI_MANIFEST};
use crate::support::*;

const FROZEN: &str = "gc = { grace = '0s' }\nimmutable = [{ repositories = '*', tags = 'v*' }]\n";

fn fields(manifest: &Manifest) -> Value {
    serde_json::from_slice(&manifest.blob.bytes).unwrap()
}

/// With no `mediaType` field, so that only the header gives its type.
fn untyped(mut fields: Value, media_type: &str) -> Manifest {
    fields.as_object_mut().unwrap().remove("mediaType");
    Manifest { media_type: media_type.into(), blob: Blob::new(fields.to_string()) }
}

#[test]
fn a_document_that_could_be_two_things_is_refused() {
    let (layby, image) = (STORE.start("none"), Image::single(1, "amd64", &[1]));
    layby.push_image("app", "v1", &image);
    let (child, layers) = (json!([image.top().descriptor()]), fields(image.top())["layers"].clone());
    let index = json!({ "schemaVersion": 2, "manifests": child });
    for (base, key, value, media_types) in [
        (
            fields(image.top()),
            "manifests",
            &child,
            &[OCI_MANIFEST, DOCKER_MANIFEST, OCI_INDEX, DOCKER_LIST, "x/unknown", "text/plain"][..],
        ),
        (fields(image.top()), "Manifests", &child, &[OCI_MANIFEST]),
        (fields(image.top()), "LAYER\u{17f}", &json!([]), &[OCI_MANIFEST]),
        (fields(image.top()), "fsLayers", &json!([]), &[DOCKER_MANIFEST]),
        (fields(image.top()), "annotations", &json!({}), &[OCI_INDEX]),
        (index.clone(), "layers", &layers, &[OCI_INDEX]),
    ] {
        let mut both = base;
        both[key] = value.clone();
        for media_type in media_types {
            let refusal = layby.put_manifest("app", "both", &untyped(both.clone(), media_type));
            assert!(
                refusal.expect_error(400, "MANIFEST_INVALID").contains("ambiguous"),
                "{key} as {media_type}"
            );
        }
    }
    let mut harmless = index;
    harmless["layers"] = Value::Null;
    layby.put_manifest("app", "index", &untyped(harmless, OCI_INDEX)).expect(201);
}

#[test]
fn a_manifest_that_an_immutable_tag_needs_keeps_its_type() {
    let (layby, image) = (STORE.setup("none").config(FROZEN).start(), Image::single(1, "amd64", &[1]));
    image.blobs.iter().for_each(|blob| layby.push_blob("app", blob));
    let child = untyped(fields(image.top()), OCI_MANIFEST);
    let index = untyped(json!({ "schemaVersion": 2, "manifests": [child.descriptor()] }), OCI_INDEX);
    let retyped = |manifest: &Manifest, media_type: &str| Manifest {
        media_type: media_type.into(),
        ..manifest.clone()
    };
    layby.put_manifest("app", "earlier", &retyped(&child, DOCKER_MANIFEST)).expect(201);
    layby.put_manifest("app", child.digest(), &child).expect(201);
    layby.put_manifest("app", "v1", &index).expect(201);

    for other in
        [retyped(&index, DOCKER_LIST), retyped(&index, "x/unknown"), retyped(&child, DOCKER_MANIFEST)]
    {
        for reference in ["v1", "v2", "latest", other.digest()] {
            layby.put_manifest("app", reference, &other).expect_error(403, "DENIED");
        }
    }
    layby.put_manifest("app", "v1", &index).expect(201);
    layby.send("DELETE", "/v2/app/manifests/earlier", b"").expect(202);
    for (path, media_type) in [
        ("/v2/app/manifests/v1".into(), OCI_INDEX),
        (index.path("app"), OCI_INDEX),
        (child.path("app"), OCI_MANIFEST),
    ] {
        assert_eq!(layby.get(&path).expect(200).header("content-type"), media_type);
    }
}

#[test]
fn nothing_that_an_immutable_tag_needs_can_be_deleted() {
    let config = format!("{FROZEN}retention = [{{ repositories = '*', untagged_after = '0s' }}]");
    let (layby, mut image, other) = (
        STORE.setup("none").config(&config).start(),
        Image::single(1, "amd64", &[1]),
        Image::single(2, "amd64", &[1]),
    );
    for _ in 0..2 {
        image.manifests.push(Manifest::new(OCI_INDEX, json!({ "manifests": [image.top().descriptor()] })));
    }
    layby.push_image("app", "v1", &image);
    layby.push_image("app", "latest", &other);
    let paths = |image: &Image| -> Vec<_> {
        image
            .manifests
            .iter()
            .map(|manifest| manifest.path("app"))
            .chain(image.blobs.iter().map(|blob| blob.path("app")))
            .collect()
    };
    for path in paths(&image) {
        assert!(layby.send("DELETE", &path, b"").expect_error(403, "DENIED").contains("[[immutable]]"));
    }
    paths(&other).iter().for_each(|path| _ = layby.send("DELETE", path, b"").expect(202));
    layby.run(&["gc"]).unwrap();
    assert!(is_whole(&layby, "app", &image));
}

#[test]
fn no_change_of_upstreams_unfreezes_a_tag() {
    let upstream = Upstream::start();
    let named = |name: &str| format!("{name}={}", upstream.url);
    let config = "immutable = [{ repositories = ['reg.example/*', 'library/*', 'team/*'], tags = 'v*' }]";
    let (mut layby, repos) = (
        STORE.setup(&named("docker.io")).config(config).start(),
        ["reg.example/app", "tool", "docker.io/team/app"],
    );
    repos.iter().for_each(|repo| _ = layby.put_manifest(repo, "v1", &Manifest::noted("a")).expect(201));
    for upstreams in [vec![named("reg.example:5000"), named("docker.io")], vec!["none".into()]] {
        layby = layby.restart_with(&upstreams);
        for repo in repos {
            layby.put_manifest(repo, "v1", &Manifest::noted("b")).expect_error(403, "DENIED");
            layby.send("DELETE", &Manifest::noted("a").path(repo), b"").expect_error(403, "DENIED");
        }
    }
    layby.reload("");
    repos.iter().for_each(|repo| _ = layby.put_manifest(repo, "v1", &Manifest::noted("b")).expect(201));
}

#[test]
fn a_tag_that_is_older_than_its_rule_stays_frozen_through_new_upstreams_and_a_repair() {
    let upstream = Upstream::start();
    let layby = STORE.setup(&format!("docker.io={}", upstream.url)).config("").start();
    layby.put_manifest("tool", "v1", &Manifest::noted("a")).expect(201);
    layby.reload("immutable = [{ repositories = 'library/*', tags = 'v*' }]");
    layby.run(&["gc"]).unwrap();
    let layby = layby.restart_with(&["none"]);
    layby.put_manifest("tool", "v1", &Manifest::noted("b")).expect_error(403, "DENIED");

    let cut_short =
        format!(r#"{{"content":{},"immutable_as":"library/tool""#, Manifest::noted("a").descriptor());
    layby.setup.tamper("repositories/tool/tags/v1", Some(cut_short.as_bytes()));
    let layby = layby.restart();
    let _ = layby.run(&["verify", "--repair"]);
    layby.get("/v2/tool/manifests/v1").expect(200);
    layby.put_manifest("tool", "v1", &Manifest::noted("b")).expect_error(403, "DENIED");
}
