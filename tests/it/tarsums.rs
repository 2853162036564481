//! Tarsum digests, and the rest of what the V2 API of 2015 said about uploads.

use serde_json::json;

use super::STORE;
use crate::support::tars::{gzip, header, tar};
use crate::support::*;

/// The sum that Docker's own code of 2015 gives for a file with this owner and these attributes.
const SUM: &str = "4cc2e71ac5d31833ab2be9b4f7842a14ce595ec96a37af4ed08f87bc374228cd";

fn known_tar() -> Vec<u8> {
    let (mut archive, mut header) = (tar::Builder::new(Vec::new()), header(4));
    header.set_mode(0);
    header.set_uid(1000);
    header.set_gid(1000);
    header.set_mtime(12345);
    header.set_username("slartibartfast").unwrap();
    header.set_groupname("users").unwrap();
    let attributes = [("SCHILY.xattr.user.key2", &b"value2"[..]), ("SCHILY.xattr.user.key1", b"value1")];
    archive.append_pax_extensions(attributes).unwrap();
    archive.append_data(&mut header, "xattrs.txt", &b"test"[..]).unwrap();
    archive.into_inner().unwrap()
}

/// The tarsum of members that [`tar`] wrote, in the order given or else sorted.
pub fn tarsum(files: &[(&str, &[u8])], sorted: bool) -> String {
    let sum = |(name, content): &(&str, &[u8])| {
        let fields = format!(
            "name{name}mode420uid0gid0size{}typeflag0linknameunamegnamedevmajor0devminor0",
            content.len()
        );
        content::sha256(&[fields.as_bytes(), content].concat())[7..].to_owned()
    };
    let mut sums: Vec<_> = files.iter().map(sum).collect();
    if sorted {
        sums.sort();
    }
    format!("tarsum.v1+{}", content::sha256(sums.concat().as_bytes()))
}

fn post(layby: &Layby, digests: &[&str], body: &[u8]) -> http::Reply {
    layby.send("POST", &format!("/v2/app/blobs/uploads/?digest={}", digests.join("&digest=")), body)
}

#[test]
fn a_tarsum_is_verified_for_plain_and_gzipped_tars_and_names_the_blob() {
    let name = format!("tarsum.v1+sha256:{SUM}");
    for blob in [Blob::new(known_tar()), Blob::new(gzip(&known_tar()))] {
        let layby = STORE.start("none");
        let reply = layby
            .finish_upload(&layby.begin_upload("app"), &name.replace('+', "%2B"), &blob.bytes)
            .expect(201);
        let path = format!("/v2/app/blobs/{name}");
        assert_eq!(
            (reply.header("location"), reply.header("docker-content-digest")),
            (&*path, &*blob.digest)
        );
        // Other bytes with the same tarsum do not take the name over.
        post(&layby, &[&name], &[known_tar(), vec![0; 512]].concat()).expect(201);
        let layby = layby.crash_and_restart();
        assert_eq!(layby.head(&path).expect(200).header("content-length"), blob.bytes.len().to_string());
        layby.get(&path).expect_blob(&blob);
        layby.get(&blob.path("app")).expect_blob(&blob);
        assert_eq!(layby.with("Range", "bytes=1-2").get(&path).expect(206).body, blob.bytes[1..3]);
        layby.get(&format!("/v2/other/blobs/{name}")).expect_error(404, "BLOB_UNKNOWN");
        layby.send("DELETE", &path, b"").expect(202);
        layby.get(&path).expect_error(404, "BLOB_UNKNOWN");
    }
}

#[test]
fn an_attribute_may_hold_any_bytes() {
    let mut archive = tar::Builder::new(Vec::new());
    archive.append_data(&mut header(1), "first", &b"1"[..]).unwrap();
    archive.append_pax_extensions([("SCHILY.xattr.cap", &b"\x01\n="[..]), ("uid", b"7")]).unwrap();
    archive.append_data(&mut header(0), "a", &b""[..]).unwrap();
    let rest = "typeflag0linknameunamegnamedevmajor0devminor0";
    let members = [
        format!("namefirstmode420uid0gid0size1{rest}1"),
        format!("nameamode420uid7gid0size0{rest}cap\x01\n="),
    ];
    let mut sums = members.map(|member| content::sha256(member.as_bytes())[7..].to_owned());
    sums.sort();
    let name = format!("tarsum.v1+{}", content::sha256(sums.concat().as_bytes()));
    post(&STORE.start("none"), &[&name], &archive.into_inner().unwrap()).expect(201);
}

#[test]
fn order_matters_only_between_members_of_one_path() {
    let layby = STORE.start("none");
    let (a, b, again) = (("a", &b"1"[..]), ("b", &b"2"[..]), ("a", &b"3"[..]));
    for (files, sorted) in [
        (vec![a, b], true),
        (vec![b, a], true),
        (vec![a, again], false),
        (vec![again, a], false),
        (vec![], true),
    ] {
        post(&layby, &[&tarsum(&files, sorted)], &tar(&files)).expect(201);
    }
}

#[test]
fn a_layer_has_the_same_tarsum_as_each_compressor_writes_it() {
    let (layby, files) = (STORE.start("none"), [("a", &[1; 5000][..])]);
    let (name, plain) = (tarsum(&files, true), tar(&files));
    let (head, tail) = plain.split_at(700);
    let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
    let skippable_frame = vec![0x50, 0x2a, 0x4d, 0x18, 4, 0, 0, 0, 1, 2, 3, 4];
    for pieces in [
        vec![gzip(head), gzip(tail)],
        vec![gzip(&plain), vec![0; 10_240]],
        vec![zstd(&plain)],
        vec![skippable_frame.clone(), zstd(head), skippable_frame, zstd(tail)],
    ] {
        post(&layby, &[&name], &pieces.concat()).expect(201);
    }
    post(&layby, &[&name], &[gzip(&plain), vec![0, 0, 1]].concat()).expect(400);
}

#[test]
fn every_digest_parameter_is_checked() {
    let (layby, files) = (STORE.start("none"), [("a", &b"1"[..])]);
    let (blob, other) = (Blob::new(tar(&files)), Blob::new(tar(&[])));
    let good = [tarsum(&files, true), blob.digest.clone(), content::sha512(&blob.bytes)];
    let bad = [tarsum(&[], true), other.digest.clone(), content::sha512(&other.bytes)];
    for wrong in &bad {
        let all = [&*good[0], &good[1], &good[2], wrong];
        assert!(post(&layby, &all, &blob.bytes).expect_error(400, "DIGEST_INVALID").contains(&**wrong));
        layby
            .finish_upload(&layby.begin_upload("app"), &all.join("&digest="), &blob.bytes)
            .expect_error(400, "DIGEST_INVALID");
    }
    post(&layby, &[&*blob.digest; 17], &blob.bytes).expect_error(400, "DIGEST_INVALID");
    post(&layby, &[&format!("{}&size=1", blob.digest)], &blob.bytes).expect_error(400, "SIZE_INVALID");
    assert!(files_of(&layby).is_empty());
    post(&layby, &good.each_ref().map(String::as_str), &blob.bytes).expect(201);
}

fn files_of(layby: &Layby) -> Vec<u64> {
    ["blobs", "repositories", "uploads", "tmp"].map(|folder| layby.setup.stored(folder)).concat()
}

#[test]
fn what_is_no_tar_or_expands_too_far_is_refused_and_leaves_nothing() {
    let layby = STORE.setup("none").config("limits = { expanded_size = '4MiB' }").start();
    let (name, whole) = (tarsum(&[], true), tar(&[("a", &[1; 5000])]));
    let mut long_name = header(2 * MIB);
    long_name.set_entry_type(tar::EntryType::GNULongName);
    long_name.set_cksum();
    for (body, status, cause) in [
        (b"not a tar".to_vec(), 400, "not a plain, gzip or zstd tar"),
        (Blob::random(1, 4096).bytes.to_vec(), 400, "not a plain"),
        (whole[..3000].to_vec(), 400, "cut short"),
        (gzip(&whole)[..40].to_vec(), 400, "not a plain"),
        (gzip(&tar(&[("a", &vec![0; 4 * MIB + 1])])), 413, "expands past"),
        (gzip(&vec![0; 4 * MIB + 1]), 413, "expands past"),
        (gzip(&[long_name.as_bytes(), &vec![b'a'; 2 * MIB][..]].concat()), 413, "headers of over"),
    ] {
        let reply = post(&layby, &[&name], &body).expect(status);
        assert!(reply.text().contains(cause), "{}", reply.text());
    }
    assert!(files_of(&layby).is_empty());
}

#[test]
fn a_manifest_may_name_its_layers_by_tarsum_and_keeps_them() {
    let layby = STORE.setup("none").config("gc = { grace = '0s' }").start();
    let layers = ["old", "new", "unneeded"]
        .map(|name| (tarsum(&[(name, b"1")], true), Blob::new(tar(&[(name, b"1")]))));
    let config = Blob::new("{}");
    let old = Manifest {
        media_type: "application/json".into(),
        blob: Blob::new(crate::schema1::payload("app", "old", &[&layers[0].0])),
    };
    let layer =
        json!({ "mediaType": content::OCI_LAYER, "digest": layers[1].0, "size": layers[1].1.bytes.len() });
    let new = Manifest::new(
        content::OCI_MANIFEST,
        json!({ "config": config.descriptor(content::OCI_CONFIG), "layers": [layer] }),
    );
    layby.push_blob("app", &config);
    for ((tag, manifest), (name, blob)) in [("old", &old), ("new", &new)].into_iter().zip(&layers) {
        assert_eq!(
            layby.put_manifest("app", tag, manifest).expect(400).json()["errors"][0]["detail"]["digest"],
            **name
        );
        post(&layby, &[name], &blob.bytes).expect(201);
        layby.put_manifest("app", tag, manifest).expect(201);
    }
    post(&layby, &[&layers[2].0], &layers[2].1.bytes).expect(201);
    assert_eq!(layby.json(&["gc"])["files"], 1);
    assert_eq!(layers.map(|(name, _)| layby.get(&format!("/v2/app/blobs/{name}")).status), [200, 200, 404]);
    assert_eq!(layby.setup.stored("repositories/app/tarsums").len(), 2);
}

#[test]
fn uploads_answer_with_the_headers_of_2015() {
    let (layby, blob) = (STORE.start("none"), Blob::random(1, 10));
    let begun = layby.send("POST", "/v2/app/blobs/uploads/", b"").expect(202);
    let (location, id) = (begun.header("location"), begun.header("docker-upload-uuid"));
    assert_eq!((location, begun.header("range")), (&*format!("/v2/app/blobs/uploads/{id}"), "0-0"));
    assert!(id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.=".contains(&byte)));
    let patch = |range| layby.with("Content-Range", range).send("PATCH", location, &blob.bytes[..4]);
    let taken = patch("0-3").expect(202);
    assert_eq!([begun.header("content-length"), taken.header("content-length")], ["0"; 2]);
    for reply in [taken, patch("5-8").expect(416), patch("four").expect(416), layby.get(location).expect(204)]
    {
        assert_eq!(
            ["location", "range", "docker-upload-uuid"].map(|name| reply.header(name)),
            [location, "0-3", id]
        );
    }
    layby.send("PUT", location, b"").expect_error(400, "DIGEST_INVALID");
    let done = layby
        .with("Content-Range", "4-9")
        .finish_upload(location, &blob.digest, &blob.bytes[4..])
        .expect(201);
    assert_eq!(
        ["location", "content-length", "docker-content-digest"].map(|name| done.header(name)),
        [&blob.path("app"), "0", &blob.digest]
    );
    for method in ["GET", "PATCH", "DELETE"] {
        layby.send(method, location, b"").expect_error(404, "BLOB_UPLOAD_UNKNOWN");
    }
}

#[test]
fn every_route_challenges_a_stranger() {
    let layby = STORE.setup("none").users(&["ann"]).args(&["--anonymous", "none"]).start();
    let blob = format!("blobs/{}", Blob::new("").digest);
    let routes = [
        ("GET", "tags/list"),
        ("GET PUT DELETE", "manifests/v1"),
        ("GET", &blob),
        ("POST", "blobs/uploads/"),
        ("GET PATCH PUT DELETE", "blobs/uploads/1"),
    ];
    let calls = routes.iter().flat_map(|(methods, path)| {
        methods.split(' ').map(move |method| (method, format!("/v2/app/{path}")))
    });
    for (method, path) in calls.chain([("GET", "/v2/".into())]) {
        let reply = layby.send(method, &path, b"");
        assert!(reply.header("www-authenticate").starts_with("Bearer realm="));
        assert_eq!(reply.header("docker-distribution-api-version"), "registry/2.0");
        assert_eq!(reply.header("content-length"), reply.body.len().to_string());
        reply.expect_error(401, "UNAUTHORIZED");
    }
}
