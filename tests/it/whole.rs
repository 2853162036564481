//! An image that was pulled through layby can be pulled again in an outage.

use serde_json::{Value, json};

use super::STORE;
use crate::support::*;

const TAG: &str = "/v2/app/manifests/v1";
const BOTH: [&str; 2] = ["linux/amd64", "linux/arm64"];

fn start(upstream: &Upstream, config: &str) -> Layby {
    STORE.setup(&upstream.url).args(&["--tag-ttl", "0s"]).config(config).start()
}

/// The digest that a fresh node gets for the tag, with all that it needs.
#[track_caller]
fn pull(layby: &Layby, architecture: &'static str) -> String {
    let [top, _] = Node::fresh(architecture).pull(layby, "app", "v1").unwrap();
    top
}

/// A node that has the image's first layer already.
fn node_with_base(image: &Image) -> Node {
    let mut node = Node::fresh("amd64");
    node.blobs.insert(image.blobs[0].digest.clone());
    node
}

fn listed(layby: &Layby) -> Value {
    layby.json(&["ls", "app"])[0].clone()
}

fn states(layby: &Layby) -> Value {
    let row = listed(layby);
    json!([row["whole"], row["partial"], row["absent"]])
}

fn outages() -> Vec<(&'static str, Fault)> {
    let bare =
        |body: &str| Fault::Answer(404, vec![("Content-Type", "application/json".into())], body.into());
    let faults =
        [Fault::HangUp, Fault::status(503), Fault::status(401), Fault::page_not_found(), Fault::status(404)];
    faults.into_iter().chain([bare(r#"{"message":"no Route matched"}"#)]).map(|fault| ("", fault)).collect()
}

#[test]
fn an_update_check_does_not_cost_the_image() {
    let (upstream, [old, new]) = (Upstream::start(), [1, 2].map(|number| Image::build(1, number, 1000)));
    upstream.add_image("app", "v1", &old);
    let mut layby = start(&upstream, "");
    pull(&layby, "amd64");
    upstream.add_image("app", "v1", &new);
    assert_eq!(layby.head(TAG).header("docker-content-digest"), new.top().digest());
    let row = listed(&layby);
    assert_eq!([&row["last_whole"], &row["history"][1]["digest"]], [old.top().digest(); 2]);

    layby = layby.restart();
    for (pattern, fault) in outages().into_iter().chain([("/blobs/", Fault::status(503))]) {
        upstream.always(pattern, &[fault]);
        layby.get(TAG).expect_source("stale").expect_blob(&old.top().blob);
        assert_eq!(pull(&layby, "amd64"), old.top().digest());
        upstream.heal();
    }
    assert_eq!(pull(&layby, "amd64"), new.top().digest());
    layby.settle_images();
    upstream.go_down();
    assert_eq!(pull(&layby, "amd64"), new.top().digest());
    assert_eq!(listed(&layby)["history"], row["history"]);
    assert!(layby.metric("layby_older_image_answers_total", "") > 0.0);
}

#[test]
fn a_fresh_tag_does_not_lead_into_an_outage() {
    let (upstream, [old, new]) =
        (Upstream::start(), [1, 2].map(|number| Image::build_for_both(1, number, 1000)));
    upstream.add_image("app", "v1", &old);
    let mut layby = start(&upstream, "");
    pull(&layby, "amd64");
    upstream.add_image("app", "v1", &new);
    layby.head(TAG).expect(200);
    layby.setup = layby.setup.with_upstream(&upstream.url).args(&["--tag-ttl", "1h"]);
    let layby = layby.restart();
    upstream.go_down();
    assert_eq!(pull(&layby, "amd64"), old.top().digest());

    // Docker Hub answers HEADs when its limit on GETs is reached, so only a failed pull can show that.
    upstream.heal();
    upstream.always("GET /manifests/", &[Fault::status(500)]);
    assert!(Node::fresh("amd64").pull(&layby, "app", "v1").is_err());
    assert_eq!(pull(&layby, "amd64"), old.top().digest());
    upstream.heal();
    assert_eq!(pull(&layby, "amd64"), new.top().digest());

    let gate = Gate::default();
    upstream.add_image("app", "v2", &old);
    layby.head("/v2/app/manifests/v2").expect(200);
    upstream.always("", &[Fault::Silent(gate.clone())]);
    assert_eq!(pull(&layby, "amd64"), new.top().digest());
    gate.open();
}

#[test]
fn the_older_image_can_be_turned_off_and_ends_with_its_tag() {
    let (upstream, [old, new]) = (Upstream::start(), [1, 2].map(|number| Image::build(1, number, 1000)));
    upstream.add_image("app", "v1", &old);
    let layby = start(&upstream, "serve_last_whole = false");
    pull(&layby, "amd64");
    upstream.add_image("app", "v1", &new);
    layby.head(TAG).expect(200);
    upstream.go_down();
    layby.get(TAG).expect_blob(&new.top().blob);

    layby.reload("");
    upstream.heal();
    upstream.state().manifests.remove(&("app".into(), "v1".into()));
    layby.get(TAG).expect(404);
    upstream.go_down();
    layby.restart().get(TAG).expect(502);
}

#[test]
fn a_registry_whose_404_is_bare_ends_a_tag_by_still_having_its_manifest() {
    let upstream = Upstream::start();
    upstream.manifest("app", "v1", "image");
    let layby = start(&upstream, "");
    layby.get(TAG).expect(200);
    upstream.always("/manifests/v1", &[Fault::page_not_found()]);
    layby.get(TAG).expect(404);
}

#[test]
fn the_last_whole_image_outlives_many_moves_and_much_other_traffic() {
    let (upstream, old) = (Upstream::start(), Image::build_for_both(1, 0, 100 * KIB));
    upstream.add_image("app", "v1", &old);
    let layby = start(&upstream, "cache_size = '2MiB'\n[bucket]\ncache_size = '2MiB'");
    pull(&layby, "arm64");
    for number in 1..24 {
        upstream.add_image("app", "v1", &Image::build_for_both(2, number, 10));
        layby.head(TAG).expect(200);
        // This is queued behind the use of the tag.
        layby.get(&upstream.blob("other", number as u64, 10).path("other")).expect(200);
        layby.settle_images();
        layby.get(&upstream.blob("other", number as u64, 300 * KIB).path("other")).expect(200);
    }
    layby.settle();
    assert!(layby.metric("layby_cache_evictions_total", "") > 10.0);
    assert_eq!(listed(&layby)["history"].as_array().unwrap().len(), 16);
    upstream.go_down();
    assert_eq!(pull(&layby, "arm64"), old.top().digest());
}

#[test]
fn a_manifest_does_not_go_before_its_layers() {
    let (upstream, image) = (Upstream::start(), Image::build_for_both(1, 0, 40 * KIB));
    upstream.add_image("app", "v1", &image);
    let layby = start(&upstream, "cache_size = '200KiB'");
    pull(&layby, "amd64");
    layby.settle_images();
    let layby = layby.restart();
    let is_cached = |blob: &Blob| layby.cached_path(blob).exists();
    for seed in 0.. {
        if !image.blobs[..2].iter().any(is_cached) {
            break;
        }
        assert!(is_cached(&image.top().blob) && is_cached(&image.manifests[0].blob));
        layby.get(&upstream.blob("other", seed, 10).path("other")).expect(200);
        layby.settle();
    }
}

#[test]
fn a_layer_that_the_node_had_is_fetched_even_across_a_restart_and_an_outage() {
    let (upstream, image) = (Upstream::start(), Image::build_for_both(1, 0, 1000));
    upstream.add_image("app", "v1", &image);
    let layby = start(&upstream, "");
    layby.get(TAG).expect(200);
    assert_eq!(states(&layby), json!([[], [], BOTH]));
    node_with_base(&image).pull(&layby, "app", "v1").unwrap();
    upstream.go_down();
    layby.settle();
    assert_eq!(states(&layby), json!([[], [BOTH[0]], [BOTH[1]]]));

    let layby = layby.restart();
    eventually("it has tried", || upstream.count(image.blobs[0].hex()) > 0);
    upstream.heal();
    layby.settle_images();
    assert_eq!(states(&layby), json!([[BOTH[0]], [], [BOTH[1]]]));
    assert_eq!(layby.metric("layby_completed_bytes_total", ""), image.blobs[0].bytes.len() as f64);
    assert_eq!(upstream.count(image.manifests[1].blob.hex()), 0);
    upstream.go_down();
    pull(&layby, "amd64");
}

#[test]
fn a_pull_is_known_although_a_restart_comes_between_its_manifest_and_its_layers() {
    let (upstream, image) = (Upstream::start(), Image::build_for_both(1, 0, 1000));
    upstream.add_image("app", "v1", &image);
    let layby = start(&upstream, "");
    for path in [TAG, &image.manifests[0].path("app")] {
        layby.get(path).expect(200);
    }
    let layby = layby.restart();
    layby.get(&image.blobs[1].path("app")).expect(200);
    layby.settle_images();
    upstream.go_down();
    pull(&layby, "amd64");
}

#[test]
fn a_pull_is_known_although_the_node_had_its_platforms_manifest() {
    let (upstream, image) = (Upstream::start(), Image::build_for_both(1, 0, 1000));
    upstream.add_image("app", "v1", &image);
    let layby = start(&upstream, "");
    layby.head(TAG).expect(200);
    layby.get(&Blob::new("no such layer").path("app")).expect(404);
    layby.settle_images();
    assert_eq!(upstream.count("/manifests/sha256"), 0);

    layby.get(&image.blobs[1].path("app")).expect(200);
    layby.settle_images();
    assert_eq!(upstream.count("/manifests/sha256"), 1);
    upstream.go_down();
    pull(&layby, "amd64");
}

#[test]
fn a_layer_that_is_asked_for_once_counts_for_each_image_that_is_being_pulled() {
    let (upstream, top) = (Upstream::start(), Blob::new("the layer that they share"));
    let [first, only_inspected, second] = ["first", "inspected", "second"].map(|tag| {
        let [base, config] = ["base", "config"].map(|part| Blob::new(format!("{tag}'s {part}")));
        let layers = [&base, &top].map(|layer| layer.descriptor(content::OCI_LAYER));
        let fields = json!({ "config": config.descriptor(content::OCI_CONFIG), "layers": layers });
        let image = Image {
            blobs: vec![base, top.clone(), config],
            manifests: vec![Manifest::new(content::OCI_MANIFEST, fields)],
        };
        upstream.add_image("app", tag, &image);
        image
    });
    let layby = start(&upstream, "");
    for tag in ["first", "inspected", "second"] {
        layby.get(&format!("/v2/app/manifests/{tag}")).expect(200);
    }
    for blob in [&second.blobs[2], &top, &first.blobs[2]] {
        layby.get(&blob.path("app")).expect(200);
    }
    layby.settle_images();
    assert_eq!([first, only_inspected, second].map(|image| upstream.count(image.blobs[0].hex())), [1, 0, 1]);
}

#[test]
fn only_a_whole_layer_starts_it_and_only_if_it_is_on_and_the_image_fits() {
    let (upstream, image) = (Upstream::start(), Image::build(1, 0, 100 * KIB));
    upstream.add_image("app", "v1", &image);
    let layby = start(&upstream, "");
    layby.get(TAG).expect(200);
    layby.get(&image.blobs[2].path("app")).expect(200);
    layby.head(&image.blobs[1].path("app")).expect(200);
    layby.with("Range", "bytes=0-1").get(&image.blobs[1].path("app")).expect(206);
    layby.settle_images();
    for config in ["complete_images = false", "cache_size = '150KiB'\n"] {
        let layby = start(&upstream, config);
        node_with_base(&image).pull(&layby, "app", "v1").unwrap();
        if STORE == Store::Disk || config.contains("false") {
            layby.settle_images();
        }
    }
    assert_eq!(upstream.count(image.blobs[0].hex()), 0);
}

#[test]
fn a_layer_on_disk_is_linked_unless_it_is_private() {
    let (hub, corp, image) = (Upstream::start(), Upstream::start(), Image::build(1, 0, 1000));
    hub.add_image("app", "v1", &image);
    for (holder, fetches) in [("hub/base", 0), ("corp/base", 1)] {
        [&hub, &corp].iter().for_each(|upstream| upstream.add_blob("base", &image.blobs[0]));
        let (table, flag) = logins::private_upstream("corp", &corp.url);
        let layby =
            STORE.setup(&format!("hub={}", hub.url)).args(&["--upstream", &flag]).config(&table).start();
        layby.get(&image.blobs[0].path(holder)).expect(200);
        layby.settle();
        node_with_base(&image).pull(&layby, "app", "v1").unwrap();
        layby.settle_images();
        assert_eq!(hub.count(&format!("GET {}", image.blobs[0].path("app"))), fetches);
        hub.go_down();
        pull(&layby, "amd64");
        hub.heal();
    }
}

#[test]
fn two_platforms_that_pulled_different_versions_both_get_an_answer() {
    let (upstream, [old, new]) =
        (Upstream::start(), [1, 2].map(|number| Image::build_for_both(1, number, 1000)));
    let layby = start(&upstream, "");
    for (image, architecture) in [(&old, "amd64"), (&new, "arm64")] {
        upstream.add_image("app", "v1", image);
        pull(&layby, architecture);
        layby.settle_images();
    }
    upstream.go_down();
    assert_eq!([pull(&layby, "amd64"), pull(&layby, "arm64")], [new.top().digest(); 2]);
}

#[test]
fn what_was_absent_is_absent_in_an_outage_and_what_is_unknown_is_an_error() {
    let upstream = Upstream::start();
    let [known, unknown] = ["known", "unknown"].map(|tag| upstream.manifest("app", tag, tag));
    let paths = |subject: &Manifest| {
        let tag = subject.digest().replace(':', "-") + ".sig";
        [format!("/v2/app/manifests/{tag}"), format!("/v2/app/referrers/{}", subject.digest())]
    };
    let statuses = |layby: &Layby, subject: &Manifest| paths(subject).map(|path| layby.get(&path).status);
    let (layby, pushed) = (start(&upstream, ""), Manifest::noted("pushed"));
    [&known, &unknown].iter().for_each(|subject| _ = layby.get(&subject.path("app")).expect(200));
    layby.put_manifest("app", "ours", &pushed).expect(201);
    assert_eq!(statuses(&layby, &known), [404, 200]);

    let layby = layby.restart();
    let gate = Gate::default();
    for fault in [Fault::HangUp, Fault::status(503), Fault::Silent(gate.clone())] {
        upstream.heal();
        upstream.always("", std::slice::from_ref(&fault));
        assert_eq!([statuses(&layby, &known), statuses(&layby, &pushed)], [[404, 200]; 2]);
        if !matches!(fault, Fault::Silent(_)) {
            assert_eq!(statuses(&layby, &unknown), [502; 2]);
        }
    }
    assert_eq!(layby.json(&["ls"]).as_array().unwrap().len(), 1);
    upstream.heal();
    gate.open();
    upstream.always("", &[Fault::page_not_found()]);
    for _ in 0..2 {
        assert_eq!([statuses(&layby, &unknown), statuses(&layby, &known)], [[502; 2], [404, 200]]);
    }

    // Once it has been signed, it is never again said to be unsigned.
    upstream.heal();
    let signature = upstream.manifest("app", &(known.digest().replace(':', "-") + ".sig"), "signature");
    eventually("the signature is seen", || statuses(&layby, &known)[0] == 200);
    layby.send("DELETE", &signature.path("app"), b"").expect(202);
    upstream.go_down();
    assert_eq!(statuses(&layby, &known)[0], 502);
}

#[test]
fn a_pin_holds_its_platforms_and_signatures_against_everything() {
    let (upstream, image) = (Upstream::start(), Image::build_for_both(1, 0, 1000));
    upstream.add_image("app", "v1", &image);
    let (signature, tag) =
        (Image::single(9, "amd64", &[10]), image.manifests[0].digest().replace(':', "-") + ".sig");
    upstream.add_image("app", &tag, &signature);
    let referrer = Manifest::referrer(image.top(), "x/sbom");
    upstream.add_manifest("app", referrer.digest(), &referrer);
    let index = Manifest::new(content::OCI_INDEX, json!({ "manifests": [referrer.descriptor()] }));
    upstream.add_manifest("app", &image.top().digest().replace(':', "-"), &index);

    let layby = start(&upstream, "cache_size = '200KiB'\n[bucket]\ncache_size = '200KiB'");
    let warmed = layby.json(&["warm", "app:v1", "--pin", "--platform", "linux/amd64,linux/arm46"]);
    assert_eq!(warmed[0]["missing_platforms"], json!(["linux/arm46"]));
    layby.run(&["warm", "app:v1", "--pin", "--platform", "linux/arm64"]).unwrap();
    assert!(layby.run(&["evict", "app:v1"]).unwrap_err().contains("unpin it first: app:v1"));
    assert_eq!(layby.json(&["evict", "app"])[0]["kept_by_pins"], json!(["app:v1"]));

    upstream.add_image("app", "v1", &Image::build_for_both(2, 0, 1000));
    layby.head(TAG).expect(200);
    upstream.state().manifests.clear();
    let referrers = format!("/v2/app/referrers/{}", image.top().digest());
    for path in [TAG, &format!("/v2/app/manifests/{tag}"), &referrers] {
        layby.get(path).expect(200);
    }
    for seed in 0..8 {
        layby.get(&upstream.blob("other", seed, 50 * KIB).path("other")).expect(200);
        layby.settle();
    }
    upstream.go_down();
    let layby = layby.restart();
    assert_eq!([pull(&layby, "amd64"), pull(&layby, "arm64")], [image.top().digest(); 2]);
    Node::fresh("amd64").pull(&layby, "app", &tag).unwrap();
    assert!(layby.get(&referrers).text().contains(referrer.digest()));
    layby.get(&referrer.path("app")).expect(200);
    layby
        .get(&format!("/v2/app/manifests/{}.sig", image.manifests[1].digest().replace(':', "-")))
        .expect(404);
}

#[test]
fn every_pin_is_listed_and_one_with_a_duration_ends() {
    let (upstream, [old, new]) =
        (Upstream::start(), [1, 2].map(|number| Image::build_for_both(1, number, 1000)));
    let layby = STORE.setup(&format!("gone.example={}", upstream.url)).args(&["--tag-ttl", "0s"]).start();
    let pins = |layby: &Layby| -> Vec<_> {
        let rows = layby.json(&["ls"]).as_array().unwrap().clone();
        let pinned = rows.iter().filter(|row| row["source"] == "pin");
        pinned
            .map(|row| {
                json!([
                    row["repository"],
                    row["tag"],
                    row["digest"],
                    row["whole"],
                    row["pinned_until"].is_u64()
                ])
            })
            .collect()
    };
    upstream.add_image("app", "v1", &old);
    layby.run(&["warm", "app:v1", "--pin", "--platform", BOTH[0]]).unwrap();
    assert!(
        layby.json(&["warm", "app:v1", "--pin-for", "1s", "--platform", BOTH[0]])[0]["pinned_until"]
            .is_null()
    );
    upstream.add_image("app", "v1", &new);
    layby.head(TAG).expect(200);
    let by_digest = format!("app@{}", new.top().digest());
    layby.run(&["warm", &by_digest, "--pin-for", "1h"]).unwrap();
    let layby = layby.restart();
    let (moved, timed) = (
        json!(["app", "v1", old.top().digest(), [BOTH[0]], false]),
        json!(["app", null, new.top().digest(), BOTH, true]),
    );
    assert_eq!(pins(&layby), [timed, moved.clone()]);

    layby.run(&["unpin", &by_digest]).unwrap();
    layby.run(&["warm", &by_digest, "--pin-for", "1s"]).unwrap();
    eventually("the pin has ended", || pins(&layby) == [moved.clone()]);
    layby.run(&["evict", &by_digest]).unwrap();

    let layby = layby.restart_with(&["none"]);
    assert_eq!(pins(&layby)[0][0], "gone.example/app");
    assert_eq!(layby.admin.remote().get("/api/v1/pins").json()["pins"], json!([]));
    layby.run(&["unpin", "gone.example/app:v1"]).unwrap();
    assert!(pins(&layby).is_empty());
}

#[test]
fn replies_that_begin_well_and_then_break_count_as_an_outage() {
    let (upstream, [old, new]) = (Upstream::start(), [1, 2].map(|number| Image::build(1, number, 1000)));
    upstream.add_image("app", "v1", &old);
    let layby = start(&upstream, "");
    pull(&layby, "amd64");
    upstream.add_image("app", "v1", &new);
    upstream.always(&format!("GET {}", new.blobs[1].digest), &[Fault::Corrupt]);
    assert!(Node::fresh("amd64").pull(&layby, "app", "v1").is_err());
    assert_eq!(pull(&layby, "amd64"), old.top().digest());
    upstream.heal();
    layby.settle_images();
    eventually("the new image is served", || pull(&layby, "amd64") == new.top().digest());
}

#[test]
fn a_reload_stops_a_completion_that_has_yet_to_begin() {
    let (upstream, image) = (Upstream::start(), Image::build(1, 0, 1000));
    upstream.add_image("app", "v1", &image);
    let layby = start(&upstream, "");
    node_with_base(&image).pull(&layby, "app", "v1").unwrap();
    layby.reload("local_only = 'app'");
    layby.settle_images();
    assert_eq!(upstream.count(image.blobs[0].hex()), 0);
}

#[test]
fn a_layer_whose_eviction_a_crash_kept_from_the_index_does_not_count() {
    let (upstream, image) = (Upstream::start(), Image::build(1, 0, 1000));
    upstream.add_image("app", "v1", &image);
    let mut layby = Layby::start(&upstream.url);
    pull(&layby, "amd64");
    layby.settle_images();
    layby.stop(rustix::process::Signal::KILL);
    std::fs::remove_file(layby.cached_path(&image.blobs[0])).unwrap();
    let layby = layby.setup.start();
    layby.process.wait_for_line("checked the cache");
    assert_eq!(states(&layby), json!([[], [BOTH[0]], []]));
}

#[test]
fn a_busy_tag_that_has_moved_waits_for_no_probe_and_still_notices_an_outage() {
    let (upstream, [old, new]) = (Upstream::start(), [1, 2].map(|number| Image::build(1, number, 1000)));
    upstream.add_image("app", "v1", &old);
    let layby = start(&upstream, "");
    pull(&layby, "amd64");
    upstream.add_image("app", "v1", &new);
    let answers = |image: &Image| layby.head(TAG).header("docker-content-digest") == image.top().digest();
    eventually("it is answered with no probe of its own", || {
        let before = upstream.count("/blobs/");
        assert!(answers(&new));
        upstream.count("/blobs/") == before
    });
    upstream.always("/blobs/", &[Fault::status(503)]);
    eventually("the older image is served", || answers(&old));
    assert!(answers(&old));
}
