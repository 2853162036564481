//! The figures of use: savings, leaders, pulls with their misses, upstream's state, and the cache's size.

use serde_json::{Value, json};

use super::STORE;
use crate::support::http::Client;
use crate::support::logins::rule;
use crate::support::*;

fn pull(client: &Client, repo: &str, tag: &str) {
    Node::fresh("amd64").pull(client, repo, tag).unwrap();
}

fn size(image: &Image) -> usize {
    image
        .blobs
        .iter()
        .chain(image.manifests.iter().map(|manifest| &manifest.blob))
        .map(|blob| blob.bytes.len())
        .sum()
}

/// Some fields of each row.
fn columns(rows: &Value, keys: &[&str]) -> Value {
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| keys.iter().map(|key| row[key].clone()).collect::<Value>())
        .collect()
}

/// A reply is counted when it has ended, which can be after its client has read it.
#[track_caller]
fn settles_at(expected: Value, mut read: impl FnMut() -> Value) {
    let (started, mut seen) = (std::time::Instant::now(), Value::Null);
    eventually("the figures settle", || {
        seen = read();
        seen == expected || started.elapsed() > PATIENCE / 3
    });
    assert_eq!(seen, expected);
}

#[test]
fn savings_and_leaders_are_exact_and_survive_a_restart() {
    let (upstream, big, small) =
        (Upstream::start(), Image::single(1, "amd64", &[MIB, MIB]), Image::single(2, "amd64", &[KIB]));
    upstream.add_image("library/app", "big", &big);
    upstream.add_image("library/app", "small", &small);
    let layby =
        STORE.setup(&format!("docker.io={}", upstream.url)).config("trusted_proxies = ['127.0.0.1']").start();
    let from = |address| layby.with("X-Forwarded-For", address);
    pull(&from("10.0.0.1"), "app", "big");
    // A request that joins a download while that is being committed counts as a miss.
    layby.settle();
    pull(&from("10.0.0.2"), "library/app", "big");
    pull(&from("10.0.0.2"), "docker.io/library/app", "big");
    pull(&from("10.0.0.2"), "app", "small");
    from("10.0.0.3").head("/v2/app/manifests/big").expect(200);

    let (big, small) = (size(&big), size(&small));
    let check = |layby: &Layby| {
        let top = |list: &str, name, by| {
            columns(
                &layby.json(&["top", "--by", by])[list],
                &[name, "served_bytes", "fetched_bytes", "misses", "pulls"],
            )
        };
        let images =
            json!([["library/app:big", 3 * big, big, 4, 3], ["library/app:small", small, small, 3, 1]]);
        settles_at(images, || top("images", "image", "served"));
        let [first, second] =
            [json!(["10.0.0.1", big, big, 4, 1]), json!(["10.0.0.2", 2 * big + small, small, 3, 3])];
        assert_eq!(top("clients", "client", "served"), json!([second, first]));
        assert_eq!(top("clients", "client", "fetched"), json!([first, second]));
        let status = layby.json(&["status"]);
        let periods = json!([
            status["traffic"],
            status["periods"]["hour"],
            status["periods"]["day"],
            status["periods"]["month"]
        ]);
        assert_eq!(
            columns(&periods, &["saved_bytes", "pulls", "hub_pulls_spared"]),
            json!(vec![[2 * big, 4, 2]; 4])
        );
        let overview = layby.admin.get("/api/v1/overview").json();
        assert_eq!(
            columns(&overview["repositories"], &["repository", "size", "pulls"]),
            json!([["library/app", big + small, 4]])
        );
    };
    check(&layby);
    let mut layby = layby.restart();
    check(&layby);
    assert_eq!(layby.run(&["top"]).unwrap().contains("one replica's"), layby.json(&["status"])["is_replica"]);

    layby.stop(rustix::process::Signal::TERM);
    std::fs::write(layby.setup.data().join("usage.json"), "{\"ledger\": [").unwrap();
    assert_eq!(layby.setup.start().json(&["status"])["traffic"]["saved_bytes"], 0);
}

#[test]
fn each_miss_has_its_reason_and_the_cache_says_what_more_room_would_save() {
    let upstream = Upstream::start();
    let layby = STORE
        .setup(&upstream.url)
        .args(&["--cache-size", "1MiB", "--tag-ttl", "0"])
        .config("complete_images = false")
        .start();
    let expect_reason = |layby: &Layby, repo: &str, layer: &Blob, reason: &str| {
        pull(layby, repo, "v1");
        settles_at(json!([format!("{repo}:v1"), reason]), || {
            let latest = &layby.json(&["pulls", "-n", "1"])["pulls"][0];
            let miss =
                latest["missed"].as_array().unwrap().iter().find(|miss| miss["digest"] == layer.digest);
            json!([latest["image"], miss.map(|miss| &miss["reason"])])
        });
        layby.settle();
    };
    let layer_of = |repo, seed, size| {
        let image = Image::single(seed, "amd64", &[size]);
        upstream.add_image(repo, "v1", &image);
        image.blobs.into_iter().max_by_key(|blob| blob.bytes.len()).unwrap()
    };
    let (first, second) = (layer_of("first", 1, 700 * KIB), layer_of("second", 2, 700 * KIB));
    expect_reason(&layby, "first", &first, "new");
    expect_reason(&layby, "second", &second, "new");
    let layby = layby.restart();
    expect_reason(&layby, "first", &first, "evicted");

    layby.push_blob("own", &Blob::random(3, 5000));
    let status = layby.json(&["status"]);
    let ratios: Vec<_> = status["sizing"]["estimates"]
        .as_array()
        .unwrap()
        .iter()
        .map(|row| (100.0 * row["hit_ratio"].as_f64().unwrap()).round())
        .collect();
    assert_eq!((ratios, &status["sizing"]["pushed_bytes"]), (vec![0.0, 0.0, 33.0, 33.0], &5000.into()));
    assert_eq!(status["traffic"]["refetched_bytes"].as_u64().unwrap() as usize / (100 * KIB), 7);
    assert!(
        status["sizing"]["eviction_age_seconds"].is_u64()
            && status["sizing"]["disk_free_bytes"].as_u64() > Some(0)
    );

    expect_reason(&layby, "first", &layer_of("first", 4, KIB), "moved");
    expect_reason(&layby, "huge", &layer_of("huge", 5, 2 * MIB), "too_large");
    assert!(layby.run(&["pulls", "huge"]).unwrap().contains("2 new,1 too large"));
    layby.run(&["warm", "--pin", "first:v1"]).unwrap();
    assert_eq!(layby.json(&["status"])["sizing"]["pinned_bytes"], 3 * 4096);
}

#[test]
fn pins_take_their_room_from_every_estimate() {
    let upstream = Upstream::start();
    let layby = STORE.setup(&upstream.url).args(&["--cache-size", "1MiB"]).start();
    upstream.add_image("base", "v1", &Image::single(1, "amd64", &[700 * KIB]));
    layby.run(&["warm", "--pin", "base:v1"]).unwrap();
    let blobs = [2, 3].map(|seed| upstream.blob("app", seed, 200 * KIB));
    for blob in blobs.iter().cycle().take(4) {
        layby.get(&blob.path("app")).expect_source("miss");
        layby.settle();
    }
    settles_at(json!([[0.0], [0.0], [0.5], [0.5]]), || {
        columns(&layby.json(&["status"])["sizing"]["estimates"], &["hit_ratio"])
    });
    layby.run(&["unpin", "base:v1"]).unwrap();
    settles_at(0.into(), || layby.json(&["status"])["sizing"]["pinned_bytes"].clone());
}

#[test]
fn pulls_that_run_or_fail_say_so() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[2 * MIB]));
    upstream.add_image("app", "v1", &image);
    let (layby, layer) =
        (STORE.setup(&upstream.url).config("complete_images = false").start(), &image.blobs[0]);
    let pulls = || columns(&layby.json(&["pulls"])["pulls"], &["image", "running", "failure"]);
    upstream.always(&image.blobs[1].digest, &[Fault::status(403)]);
    let (gate, by_digest) = (upstream.pause(&layer.digest, MIB), format!("app@{}", image.top().digest()));
    layby.get(&image.top().path("app")).expect(200);
    let stream = layby.stream(&layer.path("app"));
    assert_eq!(pulls(), json!([[by_digest, true, null]]));
    gate.open();
    stream.finish().unwrap().expect_blob(layer);
    settles_at(json!([[by_digest, false, null]]), pulls);

    layby.get(&image.blobs[1].path("app")).expect(403);
    layby.head("/v2/app/manifests/gone").expect(404);
    layby.get("/v2/app/manifests/gone").expect(404);
    settles_at(json!([["app:gone", false, "404 Not Found"], [by_digest, false, "403 Forbidden"]]), pulls);

    let untagged = layby.admin.get("/api/v1/untagged?repository=app").json();
    assert_eq!(columns(&untagged["images"], &["digest"]), json!([[image.top().digest()]]));
    let view = layby.admin.get(&format!("/api/v1/image?repository=app&tag={}", image.top().digest())).json();
    assert_eq!(columns(&view["manifests"][0]["layers"], &["digest", "held"]), json!([[layer.digest, true]]));
    layby.run(&["evict", view["image"].as_str().unwrap()]).unwrap();
    assert!(!layby.cached_path(layer).exists());
}

#[test]
fn a_shared_download_counts_once_and_overlapping_pulls_stay_apart() {
    let (upstream, images) =
        (Upstream::start(), [1, 2].map(|seed| Image::single(seed, "amd64", &[seed as usize * MIB])));
    let layby = STORE.start(&upstream.url);
    for (tag, image) in ["a", "b"].iter().zip(&images) {
        upstream.add_image("app", tag, image);
        layby.get(&format!("/v2/app/manifests/{tag}")).expect(200);
    }
    for image in &images {
        image
            .blobs
            .iter()
            .for_each(|blob| drop(concurrently(3, |_| layby.get(&blob.path("app")).expect_blob(blob))));
    }
    upstream.add_image("other", "v1", &Image::single(3, "amd64", &[10]));
    let warmed = layby.json(&["warm", "other:v1"])[0]["size"].clone();
    let expected = json!([["app:b", size(&images[1])], ["app:a", size(&images[0])], ["other", warmed]]);
    settles_at(expected, || {
        columns(&layby.json(&["top", "--by", "fetched"])["images"], &["image", "fetched_bytes"])
    });
}

#[test]
fn upstream_is_described_in_its_own_cleaned_words() {
    let upstream = Upstream::start();
    let layby = STORE
        .setup(&upstream.url)
        .config("[[warm]]\nimages = ['elsewhere.example/app:v1']\nevery = '1h'")
        .start();
    let state = || layby.json(&["status"])["upstreams"][0].clone();
    assert_eq!((&state()["state"], &state()["last_error"]), (&"not_contacted".into(), &Value::Null));
    settles_at(json!([["elsewhere.example/app:v1"]]), || {
        columns(&layby.json(&["status"])["failed_warms"], &["image"])
    });

    let body = json!({ "errors": [{ "code": "DENIED", "message": format!("billing is\n\u{202e}disabled{}", " !".repeat(9000)) }] });
    upstream.always("/unpaid/", &[Fault::Answer(403, Vec::new(), body.to_string())]);
    let told = layby.get("/v2/unpaid/manifests/v1").expect_error(403, "DENIED");
    assert!(told.contains(r"billing is \u{202e}disabled") && told.len() < 400, "{told}");
    layby.process.wait_for_line("billing is");
    assert!(state()["state"] == "up" && layby.run(&["status"]).unwrap().contains("billing is"));

    upstream
        .always("/busy/", &[Fault::Answer(429, vec![("Retry-After", "600".into())], "quota used up".into())]);
    upstream.manifest("free", "v1", "");
    layby.get("/v2/busy/manifests/v0").expect(429);
    layby.remote().head(&Blob::new("a").path("busy")).expect(429);
    layby.process.wait_for_line("quota used up");
    for (repo, status) in [("busy", 429), ("busy", 429), ("free", 200)] {
        layby.get(&format!("/v2/{repo}/manifests/v1")).expect(status);
    }
    assert_eq!(
        (&state()["state"], &state()["last_error"]["cause"]),
        (&"throttled".into(), &"rate_limited".into())
    );
    assert!(state()["last_error"]["reason"].as_str().unwrap().contains("quota used up"));
    assert_eq!(layby.metric("layby_upstream_throttled", ""), 1.0);
}

#[test]
fn viewers_see_only_what_they_may_pull_and_only_admins_see_clients() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[KIB]));
    ["open/app", "secret/app"].iter().for_each(|repo| upstream.add_image(repo, "v1", &image));
    let rules = [rule("root", "*", "pull push admin"), rule("ann", "open/*", "pull admin")].concat();
    let config = format!("anonymous = 'none'\n[[warm]]\nimages = ['secret/gone']\nevery = '1h'\n{rules}");
    let layby = STORE.setup(&upstream.url).users(&["root", "ann"]).config(&config).start();
    let root = layby.user("root");
    root.push_image("secret/own", "v1", &image);
    ["open/app", "secret/app", "secret/own"].iter().for_each(|repo| pull(&root, repo, "v1"));
    upstream.always("/secret/", &[Fault::Answer(403, Vec::new(), "secret/unpaid is locked".into())]);
    root.get("/v2/secret/unpaid/manifests/v1").expect(403);
    for path in [
        "app/manifests/v1?ns=secret.example",
        "app/manifests/v2?ns=Secret.example",
        "quay.example/app/manifests/v1",
    ] {
        root.get(&format!("/v2/{path}")).expect(404);
    }
    let admin = layby.admin.remote();
    let read = |user: &str, call: &str| admin.user(user).get(&format!("/api/v1/{call}"));
    eventually("the warm has failed", || read("root", "status").text().contains("secret/gone"));
    assert_eq!(
        columns(&read("root", "status").json()["bypassed"], &["registry", "requests"]),
        json!([["secret.example", 2], ["quay.example", 1]])
    );
    for call in ["top", "pulls", "overview", "status"] {
        let (all, own) = (read("root", call).expect(200).text(), read("ann", call).expect(200).text());
        assert!(all.contains("secret/") && !own.contains("secret"), "{all}{own}");
        assert_eq!(
            [all.contains("\"client\""), own.contains("\"client\""), own.contains("open/app")],
            [matches!(call, "top" | "pulls"), false, call != "status"]
        );
        admin.get(&format!("/api/v1/{call}")).expect(401);
    }
    read("ann", "image?repository=secret/own&tag=v1").expect(403);
    assert_eq!(read("ann", "image?repository=open/app&tag=v1").json()["can_change"], true);
    settles_at(json!([["secret/own", size(&image), 1]]), || {
        columns(
            &read("root", "overview?search=own&sort=-size").json()["repositories"],
            &["repository", "size", "pulls"],
        )
    });
    ["top?by=x", "overview?sort=x", "overview?offset=-1", "history?period=x", "pulls?n=x"]
        .iter()
        .for_each(|call| drop(read("root", call).expect(400)));
}
