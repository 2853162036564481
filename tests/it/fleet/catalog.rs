//! The catalog is only an index of the records, so losing it loses no pushed content.

use serde_json::json;

use super::*;

const EMPTY: Option<&[u8]> = Some(b"{}");
/// Missing, damaged, behind, and without the private mark.
const FAULTS: [Option<&[u8]>; 4] =
    [None, Some(b"{\"reposi"), EMPTY, Some(br#"{"repositories":{"team/app":{}}}"#)];

fn with_private_image() -> (Layby, Image) {
    let [layby] = fleet(Layby::setup("none").args(&["--v1-api"]));
    let image = Image::single(1, "amd64", &[10]);
    layby.push_image("team/app", "v1", &image);
    layby.send("PUT", "/v1/repositories/team/app/properties", br#"{"access":"private"}"#).expect(200);
    (layby, image)
}

#[track_caller]
fn expect_intact(layby: &Layby, image: &Image) {
    assert_eq!(layby.json(&["gc"])["files"], 0);
    expect_image(layby, "team/app", "v1", image);
    layby.remote().get("/v2/team/app/manifests/v1").expect(403);
}

#[test]
fn a_replica_that_starts_rebuilds_it() {
    let (mut layby, image) = with_private_image();
    for fault in FAULTS {
        layby.stop(rustix::process::Signal::TERM);
        layby.setup.tamper("catalog.json", fault);
        layby = layby.setup.start();
        layby.remote().get("/v2/team/app/manifests/v1").expect(403);
        expect_image(&layby, "team/app", "v1", &image);
        layby.process.wait_for_line("so it is rebuilt");
        expect_intact(&layby, &image);
    }
    assert_eq!(link(&layby).send("GET", "catalog.damaged", b"").text(), "{\"reposi");
}

#[test]
fn a_running_replica_notices_and_rebuilds_it() {
    let (layby, image) = with_private_image();
    let whole = link(&layby).send("GET", "catalog.json", b"").json()["repositories"].take();
    for fault in FAULTS {
        layby.setup.tamper("catalog.json", fault);
        eventually("it is back", || {
            layby.get("/v2/_catalog");
            let catalog = serde_json::from_slice::<serde_json::Value>(
                &link(&layby).send("GET", "catalog.json", b"").body,
            );
            catalog.is_ok_and(|catalog| catalog["repositories"] == whole)
        });
        expect_intact(&layby, &image);
    }
}

#[test]
fn verify_deletes_a_damaged_file_only_under_its_lease() {
    let (layby, image) = with_private_image();
    let blob = &image.blobs[0];
    layby.setup.tamper_with_blob(blob);
    link(&layby).set(Link::Stalled("PUT /leases/blobs/".into()));
    std::thread::scope(|scope| {
        let verdict = scope.spawn(|| layby.json(&["verify"]));
        link(&layby).await_stalled();
        // As a push on another replica would, while it holds the lease.
        layby.setup.tamper(&format!("blobs/{}", blob.digest), Some(&blob.bytes));
        link(&layby).set(Link::Up);
        assert_eq!(verdict.join().unwrap()["damaged_images"], json!([]));
    });
    expect_intact(&layby, &image);
}

#[test]
fn a_stored_bucket_opens_whole() {
    let upstream = Upstream::start();
    upstream.go_down();
    let setup = Layby::setup(&format!("origin={}", upstream.url))
        .args(&["--v1-api"])
        .users(&["ann"])
        .on(&Bucket::new());
    let served = setup.unpack_format("bucket-1");
    let objects = setup.dir.path().join("bucket");
    for file in files(&objects) {
        setup.tamper(
            file.strip_prefix(&objects).unwrap().to_str().unwrap(),
            Some(&std::fs::read(&file).unwrap()),
        );
    }
    let layby = setup.start();
    let ann = layby.user("ann");
    layby.run(&["gc"]).unwrap();
    for (digest, path) in &served {
        assert_eq!(content::sha256(&ann.get(path).expect(200).body), *digest, "{path}");
    }
    let upload = std::fs::read_dir(objects.join("uploads")).unwrap().next().unwrap().unwrap().file_name();
    let location = format!("/v2/team/app/blobs/uploads/{}", upload.display());
    ann.finish_upload(&location, &content::sha256(b"first, last"), b", last").expect(201);
    layby.get("/v2/old/app/manifests/latest").expect(401);
    layby.user("newcomer").get("/v1/users").expect(200);
    assert_eq!(layby.json(&["ls", "mirrored"])[0]["pinned"], true);
    layby.run(&["verify"]).unwrap();
    assert_eq!(layby.metric("layby_storage_errors_total", ""), 0.0);
}
