//! The commands that operate a running layby.

use serde_json::json;

use super::STORE;
use crate::support::daemons::*;
use crate::support::*;

#[test]
fn warm_takes_names_files_and_platforms_and_reports_each_failure() {
    let (upstream, image) = (Upstream::start(), Image::multi_platform(1));
    upstream.add_image("app", "v1", &image);
    let layby = STORE.start(&format!("up.example={}", upstream.url));
    let utf16: Vec<u8> =
        "\u{feff}# wanted\r\n\r\n app:v1 \r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let list = layby.setup.write("list.txt", utf16);
    assert_eq!(
        layby.json(&["warm", "--file", &list, "--platform", "linux/arm64"])[0]["digest"],
        image.top().digest()
    );
    assert_eq!(
        image.blobs.iter().map(|blob| layby.cached_path(blob).exists()).collect::<Vec<_>>(),
        [[false; 4], [true; 4]].concat()
    );

    let pod = layby.setup.write("pod.yaml", "spec:\n  containers:\n  - image: app:absent\n  - image: other.example/app\n  - image: up.example/app:v1\n");
    let output = layby.run(&["warm", "-f", &pod]).unwrap_err();
    assert!(
        output.contains("2 of 3 failed") && output.contains("not one of this mirror's upstreams"),
        "{output}"
    );
    assert!(image.blobs.iter().all(|blob| layby.cached_path(blob).exists()));
    assert!(
        layby
            .run(&["warm", "app:v1", "--platform", "plan9/386"])
            .unwrap_err()
            .contains("no platform plan9/386")
    );

    let listed = &layby.json(&["ls", "ap"])[0];
    assert_eq!(
        (&listed["tag"], &listed["platforms"]),
        (&json!("v1"), &json!(["linux/amd64", "linux/arm64"]))
    );
    assert!(listed["size"].as_u64() > Some(6 << 20) && listed["last_pull"].is_u64());
    assert!(layby.run(&["ls"]).unwrap().starts_with("REPOSITORY  TAG"));
    assert_eq!(layby.json(&["status"])["upstreams"][0]["state"], "up");
    assert!(layby.run(&["status"]).unwrap().contains("of 20 GiB, 11 entries"));
}

#[test]
fn a_pin_outlasts_pressure_and_restarts_until_it_is_taken_away() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[MIB]));
    upstream.add_image("app", "v1", &image);
    upstream.add_image("app", "huge", &Image::single(2, "amd64", &[MIB, MIB]));
    let layby = STORE.setup(&upstream.url).args(&["--cache-size", "2.5MiB"]).start();
    let survives_pressure = |layby: &Layby| {
        for seed in 0..3 {
            layby.get(&upstream.blob("filler", seed, MIB).path("filler")).expect(200);
            layby.settle();
        }
        assert!(layby.metric("layby_cache_size_bytes", "") <= 2.5 * MIB as f64);
        layby.cached_path(&image.blobs[0]).exists()
    };
    layby.run(&["warm", "--pin", "app:v1"]).unwrap();
    assert!(layby.run(&["warm", "--pin", "app:huge"]).unwrap_err().contains("does not fit"));
    let layby = layby.crash_and_restart();
    assert!(survives_pressure(&layby));
    layby.get(&image.blobs[0].path("app")).expect_source("hit");
    assert!(layby.run(&["evict", "app:v1"]).unwrap_err().contains("pinned"));
    layby.run(&["unpin", "app:v1"]).unwrap();
    assert!(!survives_pressure(&layby));
    layby.run(&["unpin", "app:v1"]).unwrap_err();
}

#[test]
fn a_failed_warm_leaves_the_earlier_pin() {
    let (upstream, old) = (Upstream::start(), Image::single(1, "amd64", &[10]));
    upstream.add_image("app", "v1", &old);
    let layby = STORE.setup(&upstream.url).args(&["--tag-ttl", "0"]).start();
    layby.run(&["warm", "--pin", "app:v1"]).unwrap();
    upstream.add_manifest("app", "v1", Image::single(2, "amd64", &[10]).top());
    layby.run(&["warm", "--pin", "app:v1"]).unwrap_err();
    assert!(layby.run(&["evict", &format!("app@{}", old.top().digest())]).unwrap_err().contains("pinned"));
}

#[test]
fn listed_images_are_kept_warm_as_their_tags_move() {
    let (upstream, images) = (Upstream::start(), [1, 2].map(|seed| Image::single(seed, "amd64", &[10])));
    let layby = STORE
        .setup(&upstream.url)
        .config("tag_ttl = 0\n[[warm]]\nimages = ['app:v1']\nevery = '100ms'")
        .start();
    for image in &images {
        upstream.add_image("app", "v1", image);
        eventually("it is cached", || layby.cached_path(&image.blobs[0]).exists());
    }
}

#[test]
fn evict_spares_what_other_images_need() {
    let (upstream, small, large) =
        (Upstream::start(), Image::single(1, "amd64", &[10]), Image::single(1, "amd64", &[10, 20]));
    upstream.add_image("app", "small", &small);
    upstream.add_image("app", "large", &large);
    let layby = STORE.start(&upstream.url);
    layby.run(&["warm", "app:small", "app:large"]).unwrap();
    assert_eq!(layby.json(&["evict", "app:large"])[0]["entries"], 3);
    assert_eq!(layby.cache_files().len(), 3);
    layby.run(&["evict", "app"]).unwrap();
    assert!(layby.cache_files().is_empty());
    layby.run(&["evict", "app"]).unwrap_err();
}

#[test]
fn a_dry_run_says_what_gc_then_does() {
    let layby = STORE
        .setup("none")
        .config("gc = { interval = 0, grace = 0 }\n[[retention]]\nrepositories = '*'\nkeep_tags = 1")
        .start();
    for tag in ["old", "new"] {
        layby.put_manifest("app", tag, &Manifest::noted(tag)).expect(201);
    }
    layby.push_blob("app", &Blob::random(1, 1000));
    let expected = json!({ "tags": ["app:old"], "manifests": [], "files": 1, "bytes": 1000, "skipped": [] });
    assert_eq!(layby.json(&["gc", "--dry-run"]), expected);
    assert_eq!(layby.json(&["gc"]), expected);
    assert_eq!(layby.run(&["gc"]).unwrap(), "Freed 0 B in 0 files\n");
}

#[test]
fn verify_refetches_cached_damage_and_names_pushed_damage() {
    let (upstream, image) = (Upstream::start(), Image::multi_platform(1));
    let (layby, cached) = (STORE.start(&upstream.url), upstream.blob("app", 1, 1000));
    layby.get(&cached.path("app")).expect(200);
    layby.settle();
    layby.push_image("own", "v1", &image);
    layby.push_image("own", "sound", &Image::single(2, "amd64", &[10]));
    std::fs::write(layby.cached_path(&cached), [0; 1000]).unwrap();
    assert_eq!(layby.json(&["verify"])["refetched"], json!([cached.digest]));
    layby.get(&cached.path("app")).expect_blob(&cached).expect_source("hit");

    let layer = &image.blobs[1];
    layby.setup.tamper_with_blob(layer);
    let output = layby.run(&["verify"]).unwrap_err();
    assert!(output.contains("push it again: own:v1") && !output.contains("sound"), "{output}");
    layby.get(&layer.path("own")).expect(500);
    layby.push_image("own", "v1", &image);
    layby.run(&["verify"]).unwrap();
}

#[test]
fn the_scrub_repairs_unasked() {
    let upstream = Upstream::start();
    let (layby, blob) = (
        STORE.setup(&upstream.url).config("scrub = { interval = '50ms' }").start(),
        upstream.blob("app", 1, 1000),
    );
    layby.get(&blob.path("app")).expect(200);
    layby.settle();
    std::fs::write(layby.cached_path(&blob), [0; 1000]).unwrap();
    eventually("it is whole", || {
        std::fs::read(layby.cached_path(&blob)).is_ok_and(|bytes| bytes == *blob.bytes)
    });
}

#[test]
fn layouts_go_between_layby_skopeo_and_distribution_unchanged() {
    if !isolate(&["skopeo", "docker-registry"]) {
        return;
    }
    let (origin, image) = (Distribution::start(""), Image::multi_platform(1));
    origin.client.push_image("org/app", "v1", &image);
    let source = STORE.start(&origin.client.url);
    let at = |name: &str| format!("{}/{name}", source.setup.dir.path().display());
    for (name, transport) in [("folder", "oci"), ("file.tar", "oci-archive")] {
        source.run(&["export", "org/app:v1", "-o", &at(name)]).unwrap();
        assert!(
            source.run(&["export", "org/app:v1", "-o", &at(name)]).unwrap_err().contains("exists already")
        );
        run(&mut skopeo(&[
            "copy",
            "--all",
            "--preserve-digests",
            &format!("{transport}:{}:org/app:v1", at(name)),
            &format!("{transport}:{}:v1", at(&format!("skopeo-{name}"))),
        ]));
    }
    source.run(&["export", "org/app:v1", "org/absent", "-o", &at("partial")]).unwrap_err();
    assert!(!std::path::Path::new(&at("partial")).exists());
    assert!(source.run(&["import", &at("skopeo-folder")]).unwrap_err().contains("--repository"));

    for path in ["folder", "file.tar", "skopeo-folder", "skopeo-file.tar"].map(at).into_iter().chain([origin
        .dir
        .path()
        .to_str()
        .unwrap()
        .into()])
    {
        let target = STORE.start("none");
        target.run(&["import", &path, "--repository", "org/app"]).unwrap();
        target.get("/v2/org/app/manifests/v1").expect_blob(&image.top().blob);
        image.blobs.iter().for_each(|blob| drop(target.get(&blob.path("org/app")).expect_blob(blob)));
    }
    std::fs::write(at(&format!("folder/blobs/sha256/{}", image.blobs[0].hex())), "damaged").unwrap();
    assert!(STORE.start("none").run(&["import", &at("folder")]).unwrap_err().contains("have the digest"));
}

#[test]
fn commands_obey_the_access_rules() {
    let rule = "[[rule]]\nusers = 'dev'\nrepositories = 'team/*'\nallow = ['push']";
    let layby =
        STORE.setup("none").users(&["dev", "guest"]).args(&["--anonymous", "none"]).config(rule).start();
    layby.user("dev").put_manifest("team/app", "v1", &Manifest::noted("a")).expect(201);
    for call in ["status", "history", "repositories", "tags?repository=team/app"] {
        layby.admin.get(&format!("/api/v1/{call}")).expect(401);
    }
    layby.admin.user("guest").get("/api/v1/tags?repository=team/app").expect(403);
    layby.admin.get("/v2/team/app/manifests/v1").expect(401);
    for (user, sees) in [("dev", true), ("guest", false)] {
        let listed = run(layby.command(&["ls", "--user", user]).env("LAYBY_PASSWORD", format!("{user}-pw")));
        assert_eq!(listed.contains("team/app"), sees);
    }
}

#[test]
fn completions_and_the_man_page_cover_the_subcommands() {
    for args in [&["completions", "bash"][..], &["completions", "zsh"], &["man"]] {
        let text = run(layby::command().args(args)).replace('\\', "");
        assert!(text.contains("--cache-size") && text.contains("--dry-run"), "{args:?}");
    }
}
