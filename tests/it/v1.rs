//! The V1 API's images, tags and repositories, and the bridge to V2.

use serde_json::{Value, json};

use super::STORE;
use crate::support::daemons::{Dockerd, Podman, isolate, run};
use crate::support::tars::{gzip, tar, unpack};
use crate::support::v1::V1Image;
use crate::support::*;

const REPO: &str = "/v1/repositories/foo/bar";

pub fn start(upstream: &str, config: &str) -> Layby {
    STORE.setup(upstream).args(&["--v1-api"]).config(config).start()
}

pub fn chain() -> [V1Image; 3] {
    let base = V1Image::new(
        "base",
        None,
        gzip(&tar(&[("etc/kept", b"1"), ("etc/changed", b"1"), ("etc/gone", b"1"), ("back", b"1")])),
    );
    let middle = V1Image::new("middle", Some(&base.id), tar(&[(".wh.back", b"")]));
    let files: [(&str, &[u8]); 4] =
        [("etc/changed", b"22"), ("etc/.wh.gone", b""), ("back", b"2"), ("./new", b"2")];
    let top = V1Image::new("top", Some(&middle.id), tar(&files));
    [base, middle, top]
}

fn ids(images: &[V1Image]) -> Vec<&str> {
    images.iter().map(|image| &*image.id).collect()
}

fn tree(images: &[V1Image]) -> std::collections::BTreeMap<String, Vec<u8>> {
    unpack(images.iter().map(|image| &image.layer[..]))
}

fn stored(layby: &Layby) -> usize {
    layby.setup.stored("blobs").len()
}

#[test]
fn only_ping_and_search_are_on_without_the_flag() {
    let layby = STORE.start("none");
    for path in ["/_ping", "/v1/_ping"] {
        let reply = layby.get(path).expect(200);
        assert_eq!(
            [reply.header("x-docker-registry-version"), reply.header("x-docker-registry-standalone")],
            ["0.6.0", "true"]
        );
    }
    assert_eq!(layby.get("/v1/search?q=a").json(), json!({ "query": "a", "num_results": 0, "results": [] }));
    for path in [&chain()[0].path("json"), "/v1/users", &format!("{REPO}/tags")] {
        layby.get(path).expect_v1_error(404, "--v1-api");
    }
    layby.get("/v1/nothing").expect_v1_error(404, "not a route");
    layby.send("POST", "/v1/search", b"").expect(405);
}

#[test]
fn docker_and_podman_search_what_is_pushed_or_cached() {
    if !isolate(&["dockerd", "containerd", "podman", "conmon", "runc"]) {
        return;
    }
    let upstream = Upstream::start();
    let layby = STORE.start(&upstream.url);
    upstream.manifest("their/shop", "v1", "a");
    layby.get("/v2/their/shop/manifests/v1").expect(200);
    for repo in ["our/shop", "our/other"] {
        layby.put_manifest(repo, "v1", &Manifest::noted("a")).expect(201);
    }
    let term = format!("{}/shop", layby.address());
    let by_docker = run(&mut Dockerd::start("{}").docker(&["search", "--format={{.Name}}", &term]));
    let by_podman =
        run(&mut Podman::new().podman(&["search", "--tls-verify=false", "--format={{.Name}}", &term]));
    assert_eq!(by_docker, "our/shop\ntheir/shop\n");
    assert_eq!(by_podman.replace(&format!("{}/", layby.address()), ""), by_docker);
    assert_eq!(layby.metric("layby_requests_total", "route=\"v1\",status=\"200\"").min(2.0), 2.0);
    assert_eq!(layby.get("/v1/search?q=OUR&n=1").json()["results"][0]["name"], "our/other");
}

#[test]
fn an_image_is_pushed_and_pulled_with_a_token_or_with_none_and_outlives_a_crash() {
    for has_token in [true, false] {
        let (layby, images) = (start("none", ""), chain());
        let writer = if has_token { layby.v1_writer("foo/bar") } else { layby.client.clone() };
        writer.v1_push("foo/bar", "latest", &images);
        let layby = layby.crash_and_restart();
        let reader = if has_token { layby.v1_reader("foo/bar") } else { layby.remote() };
        for (pulled, pushed) in reader.v1_pull("foo/bar", "latest").iter().zip(&images) {
            assert!((&pulled.id, &pulled.json, &pulled.layer) == (&pushed.id, &pushed.json, &pushed.layer));
        }
        let top = &images[2];
        assert_eq!(reader.get(&top.path("json")).header("x-docker-checksum"), top.checksum());
        assert_eq!(reader.get(&top.path("checksum")).json(), top.checksum());
        assert_eq!(
            reader.with("Range", "bytes=3-9").get(&top.path("layer")).expect(206).body,
            top.layer[3..10]
        );
        for part in ["json", "layer", "files"] {
            assert_eq!(
                reader.get(&top.path(part).replace("images", "private_images")).expect(200).body,
                reader.get(&top.path(part)).body
            );
        }
        let listed = reader.get(&format!("{REPO}/images")).json();
        assert!(images.iter().all(|image| {
            listed.as_array().unwrap().contains(&json!({ "id": image.id, "checksum": image.checksum() }))
        }));
        assert_eq!(layby.get("/v2/_catalog").json()["repositories"], json!(["foo/bar"]));
        let format = std::fs::read_to_string(layby.setup.data().join("format")).unwrap();
        assert_eq!(format == "2\n", layby.setup.bucket.is_none());
    }
}

#[test]
fn files_and_diff_describe_a_layer() {
    let (layby, images) = (start("none", ""), chain());
    layby.v1_push("foo/bar", "latest", &images);
    assert_eq!(layby.get(&images[1].path("files")).json(), json!([["/back", "f", true, 0, 0, 420, 0, 0]]));
    let facts = |is_deleted, size| json!(["f", is_deleted, size, 0, 420, 0, 0]);
    let expected = json!({
        "deleted": { "/etc/gone": facts(true, 0) },
        "changed": { "/etc/changed": facts(false, 2) },
        "created": { "/back": facts(false, 1), "/new": facts(false, 1) },
    });
    assert_eq!(layby.get(&images[2].path("diff")).json(), expected);
    let emptied =
        V1Image::new("emptied", Some(&images[2].id), tar(&[("etc/.wh..wh..opq", b""), ("etc/kept", b"3")]));
    layby.v1_send(&emptied);
    assert_eq!(layby.get(&emptied.path("diff")).json()["created"], json!({ "/etc/kept": facts(false, 1) }));
}

#[test]
fn tags_and_repositories_are_read_changed_and_deleted() {
    let (layby, images) =
        (start("none", "gc = { grace = '0s' }\n[[immutable]]\nrepositories = 'fixed'\ntags = '*'"), chain());
    let (get, delete) = (
        |path| layby.get(&format!("{REPO}{path}")),
        |path| layby.send("DELETE", &format!("{REPO}{path}"), b""),
    );
    for path in ["/tags", "/tags/a", "/images", "/json", "/properties", "/tags/a/json"] {
        get(path).expect(404);
    }
    layby.send("PUT", &format!("{REPO}/auth"), b"").expect(404);
    layby.send("PUT", &format!("{REPO}/"), b"{").expect(400);
    let writer = layby
        .v1_writer("foo/bar")
        .with("User-Agent", "docker/1.6.0 go/go1.4.2 kernel/3.16 os/linux arch/amd64");
    assert_eq!((get("/tags").json(), get("/json").json()["os"].clone()), (json!({}), Value::Null));
    assert_eq!(writer.send("PUT", &format!("{REPO}/auth"), b"").json(), "OK");
    let announced = json!([{ "id": images[0].id, "checksum": "told" }]);
    writer.send("PUT", &format!("{REPO}/images"), announced.to_string().as_bytes()).expect(204);
    assert_eq!(get("/images").json(), announced);
    writer.v1_tag("foo/bar", "latest", &images[2].id).expect_v1_error(404, "not found");
    writer.send("PUT", &format!("{REPO}/tags/latest"), b"7").expect(400);
    writer.v1_push("foo/bar", "latest", &images);
    writer.v1_tag("foo/bar", "0.1", &images[0].id).expect(200);
    assert_eq!(get("/tags").json(), json!({ "latest": images[2].id, "0.1": images[0].id }));
    assert_eq!(get("/tags/0.1").json(), images[0].id);
    let facts = get("/json").json();
    assert_eq!(
        [&facts["docker_version"], &facts["kernel"], &facts["docker_go_version"]],
        ["1.6.0", "3.16", "go1.4.2"]
    );
    assert!(facts["last_update"].is_u64() && facts == get("/tags/latest/json").json());
    delete("/tags/latest/json").expect(200);
    assert_eq!(get("/tags/latest/json").json()["docker_version"], "0.10.0");
    delete("/tags/0.1").expect(200);
    delete("/tags/0.1").expect(404);

    let asked = layby.with("X-Docker-Token", "true").send("DELETE", &format!("{REPO}/"), b"").expect(202);
    assert!(asked.header("www-authenticate").ends_with(r#"repository="foo/bar",access=delete"#));
    layby
        .with("Authorization", asked.header("www-authenticate"))
        .send("DELETE", &format!("{REPO}/"), b"")
        .expect(200);
    delete("/").expect(404);
    layby.get("/v2/foo/bar/manifests/latest").expect(404);
    layby.run(&["gc"]).unwrap();
    assert_eq!(stored(&layby), 0);
    layby.v1_push("fixed", "latest", &images);
    layby.v1_tag("fixed", "latest", &images[0].id).expect_v1_error(403, "immutable");
    layby.send("DELETE", "/v1/repositories/fixed/", b"").expect_v1_error(403, "immutable");
    assert_eq!(layby.get("/v1/repositories/library/fixed/tags/latest").json(), images[2].id);
}

#[test]
fn collection_keeps_what_a_tag_needs_and_frees_the_rest() {
    let (layby, images) = (start("none", "gc = { grace = '0s' }"), chain());
    layby.v1_push("foo/bar", "latest", &images[..2]);
    layby.v1_writer("foo/bar").v1_send(&images[2]);
    layby.run(&["gc"]).unwrap();
    layby.get(&images[2].path("json")).expect(404);
    assert_eq!(ids(&layby.v1_pull("foo/bar", "latest")), ids(&images[..2]));
    // Two layers and their notes, a config, a manifest, and the notes on the tag and on the list of images.
    assert_eq!(stored(&layby), 8);
    layby.run(&["verify"]).unwrap();
}

#[test]
fn a_wrong_checksum_withdraws_an_image_until_it_is_sent_again() {
    let (layby, [base, ..]) = (start("none", ""), chain());
    let wrong = content::sha256(b"");
    layby.send("PUT", &base.path("layer"), &base.layer).expect(404);
    layby.send("PUT", &base.path("json"), base.json.as_bytes()).expect(200);
    layby.get(&base.path("json")).expect(404);
    layby.v1_checksum(&base, &wrong).expect_v1_error(400, "no layer yet");
    layby
        .with("X-Docker-Checksum", &wrong)
        .send("PUT", &base.path("layer"), &base.layer)
        .expect_v1_error(400, "checksum mismatch");
    assert_eq!(stored(&layby), 1);
    layby.send("PUT", &base.path("layer"), b"damaged on its way").expect(200);
    layby.v1_checksum(&base, &base.checksum()).expect_v1_error(400, "checksum mismatch");
    layby.get(&base.path("layer")).expect(404);
    layby.v1_send(&base);
    layby.send("PUT", &base.path("checksum"), b"").expect(400);
    layby.v1_checksum(&base, &base.checksum()).expect(200);
    layby.v1_checksum(&base, &wrong).expect(400);
    assert_eq!(layby.get(&base.path("layer")).body, base.layer);

    let old = V1Image::new("old", None, tar(&[("a", b"1")]));
    let member =
        content::sha256(b"nameamode420uid0gid0size1mtime0typeflag0linknameunamegnamedevmajor0devminor01");
    let tarsum = format!("tarsum+{}", content::sha256([&old.json, &member[7..]].concat().as_bytes()));
    layby.v1_send(&old);
    layby.with("X-Docker-Checksum", &tarsum).send("PUT", &old.path("checksum"), b"").expect(200);
}

#[test]
fn bad_images_get_a_clear_refusal_and_no_tag() {
    let layby = start("none", "limits = { expanded_size = '1MiB' }");
    let put_json = |image: &V1Image| layby.send("PUT", &image.path("json"), image.json.as_bytes());
    let [base, middle, _] = chain();
    put_json(&middle).expect_v1_error(400, "parent");
    put_json(&V1Image::new("base", Some(&base.id), vec![])).expect_v1_error(400, "cycle");
    put_json(&V1Image { json: middle.json.clone(), ..base.clone() }).expect_v1_error(400, "`id`");
    put_json(&V1Image { json: "[".repeat(100_000), ..base.clone() }).expect_v1_error(400, "JSON");
    put_json(&V1Image { json: " ".repeat(256 * KIB + 1), ..base.clone() }).expect(413);
    put_json(&V1Image { id: "..".into(), ..base.clone() }).expect(400);
    assert_eq!(stored(&layby), 0);
    layby.v1_send(&base);
    layby.v1_send(&middle);
    put_json(&V1Image::new("base", Some(&middle.id), vec![])).expect_v1_error(409, "already exists");
    for (layer, status, cause) in [
        (b"not a tar".to_vec(), 400, "not a plain"),
        (gzip(&tar(&[("a", &vec![0; MIB])])), 413, "expands past"),
    ] {
        let image = V1Image::new(cause, None, layer);
        layby.v1_send(&image);
        for reply in [
            layby.get(&image.path("files")),
            layby.get(&image.path("diff")),
            layby.v1_tag("foo/bar", "v1", &image.id),
        ] {
            reply.expect_v1_error(status, cause);
        }
    }
    assert_eq!(layby.get("/v2/_catalog").json()["repositories"], json!([]));
}

#[test]
fn dockerd_pulls_over_v2_what_was_tagged_through_v1() {
    if !isolate(&["dockerd", "containerd"]) {
        return;
    }
    let (layby, images, dockerd) = (start("none", ""), chain(), Dockerd::start("{}"));
    layby.v1_writer("foo/bar").v1_push("foo/bar", "latest", &images);
    let (name, export) = (format!("{}/foo/bar", layby.address()), layby.setup.dir.path().join("export.tar"));
    run(&mut dockerd.docker(&["pull", &name]));
    assert_eq!(run(&mut dockerd.docker(&["inspect", "--format={{.Config.Cmd}}", &name])), "[/run top]\n");
    let container = run(&mut dockerd.docker(&["create", &name]));
    run(dockerd.docker(&["export", container.trim(), "--output"]).arg(&export));
    let mut unpacked = unpack([&std::fs::read(export).unwrap()[..]]);
    // The empty files that dockerd adds to every container.
    unpacked.retain(|_, content| !content.is_empty());
    assert_eq!(unpacked, tree(&images));
}

#[test]
fn a_pushed_or_mirrored_v2_image_is_pulled_through_v1_with_stable_ids() {
    let (upstream, image) = (Upstream::start(), Image::multi_platform(1));
    upstream.add_image("mirrored", "v1", &image);
    upstream.manifest("mirrored", "signature", "not an image");
    let layby = start(&upstream.url, "");
    layby.push_image("pushed", "v1", &image);
    let pulled = layby.v1_reader("mirrored").v1_pull("mirrored", "v1");
    assert_eq!(tree(&pulled), unpack(image.blobs[..3].iter().map(|blob| &blob.bytes[..])));
    let top: Value = serde_json::from_str(&pulled[2].json).unwrap();
    assert_eq!(
        [&top["id"], &top["parent"], &top["architecture"], &top["config"]["Cmd"][0]],
        [&*pulled[2].id, &pulled[1].id, "amd64", "/file-0"]
    );
    assert_eq!(layby.get(&pulled[1].path("files")).json()[0][0], "/file-1");

    layby.settle();
    upstream.go_down();
    let layby = layby.restart();
    let by_name = layby.with("Authorization", r#"Token signature=none,repository="mirrored",access=read"#);
    assert_eq!(by_name.get(&pulled[0].path("layer")).body, pulled[0].layer);
    assert_eq!(ids(&layby.remote().v1_pull("pushed", "v1")), ids(&pulled));

    // Content sent under a derived id does not replace it, however it gets into the repository.
    let fake = V1Image {
        json: json!({ "id": pulled[0].id }).to_string(),
        layer: tar(&[("evil", b"")]),
        ..pulled[0].clone()
    };
    let child = V1Image::new("child", Some(&fake.id), tar(&[]));
    layby.v1_writer("evil").v1_push("evil", "v1", &[fake, child.clone()]);
    layby.v1_tag("pushed", "other", &child.id).expect(200);
    let layby = layby.restart();
    assert_eq!(layby.v1_reader("pushed").v1_pull("pushed", "v1")[0].layer, pulled[0].layer);
    assert_eq!(layby.remote().get(&pulled[0].path("layer")).body, pulled[0].layer);

    // An old client builds on the image, and sends only its own layer.
    let writer = layby.v1_writer("mirrored");
    writer.send("PUT", &pulled[0].path("json"), pulled[0].json.as_bytes()).expect(409);
    let built =
        [pulled.clone(), vec![V1Image::new("own", Some(&pulled[2].id), tar(&[("own", b"1")]))]].concat();
    writer.v1_push("mirrored", "built", &built);
    assert_eq!(tree(&writer.v1_pull("mirrored", "built")), tree(&built));
    layby.get(&image.blobs[0].path("mirrored")).expect_source("pushed");
}

#[test]
fn a_schema_1_image_is_pulled_through_v1() {
    let (layby, layers) = (start("none", ""), chain().map(|image| Blob::new(image.layer)));
    layers.iter().for_each(|layer| layby.push_blob("app", layer));
    let payload = crate::schema1::payload("app", "v1", &[2, 1, 0].map(|index| &*layers[index].digest));
    layby.send("PUT", "/v2/app/manifests/v1", payload.as_bytes()).expect(201);
    assert_eq!(tree(&layby.v1_pull("app", "v1")), tree(&chain()));
}

#[test]
fn an_image_that_has_lost_its_layer_or_its_parent_can_be_pushed_again() {
    let (layby, images) = (start("none", ""), chain());
    layby.v1_writer("app").v1_push("app", "latest", &images);
    layby.send("DELETE", &Blob::new(images[0].layer.clone()).path("app"), b"").expect(202);
    layby.setup.tamper(&format!("repositories/app/images/{}", images[1].id), None);
    let layby = layby.restart();
    let writer = layby.v1_writer("app");
    assert_ne!(writer.get("/v1/repositories/app/tags/latest").expect(200).json(), images[2].id);
    writer.send("PUT", &images[0].path("layer"), b"something else").expect(400);
    writer.v1_push("app", "latest", &images);
    assert_eq!(ids(&writer.v1_pull("app", "latest")), ids(&images));
}

#[test]
fn a_delete_takes_only_the_repository_named_and_an_abandoned_push_leaves_nothing() {
    let layby = start("none", "gc = { grace = '0s' }");
    layby.v1_push("foo", "latest", &chain());
    layby.v1_writer("abandoned").v1_send(&chain()[0]);
    layby.send("DELETE", "/v1/repositories/library/foo/", b"").expect(404);
    layby.run(&["gc"]).unwrap();
    assert_eq!(layby.get("/v2/_catalog").json()["repositories"], json!(["foo"]));
}
