//! The files and patterns that name images. src/cli/lists has the details of each format.

use serde_json::{Value, json};

use crate::support::daemons::*;
use crate::support::*;

fn names(rows: &Value) -> Vec<&str> {
    rows.as_array().unwrap().iter().map(|row| row["image"].as_str().unwrap()).collect()
}

#[test]
fn a_bad_entry_is_told_with_its_place_and_the_rest_go_on() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[10]));
    upstream.add_image("app", "v1", &image);
    let layby = Layby::start(&upstream.url);
    let compose = "services:\n  a:\n    image: app:${NEEDED:?must be non-empty}\n  data:\n    image: app:${TAG:-latest}\n";
    let compose = layby.setup.write("compose.yaml", compose);
    layby.setup.write(".env", "\u{feff}TAG=v1\r\n");

    let mut piped = layby.command(&["warm", "-f", "-", "--dry-run", "--json"]);
    let output = piped
        .current_dir(layby.setup.dir.path())
        .env("NEEDED", "v2")
        .stdin(std::fs::File::open(&compose).unwrap())
        .output()
        .unwrap();
    let expected = json!([{ "image": "app:v2", "from": "standard input:3" }, { "image": "app:v1", "from": "standard input:5" }]);
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap(), expected);
    assert!(output.status.success() && upstream.count("") == 0);

    let said = layby.run(&["warm", "-f", &compose, "-f", "absent.txt"]).unwrap_err();
    assert!(
        said.contains("compose.yaml:3: the variable NEEDED is required")
            && said.contains("cannot read absent.txt"),
        "{said}"
    );
    assert!(said.contains("2 entries") && layby.cached_path(&image.blobs[0]).exists());
    let other = layby.setup.write("other.env", "TAG=v3\nNEEDED=v4");
    assert_eq!(
        names(&layby.json(&["evict", "-f", &compose, "--env-file", &other, "--dry-run"])),
        ["app:v4", "app:v3"]
    );
}

#[test]
fn a_pattern_stands_for_its_newest_tags() {
    let (upstream, tags) = (Upstream::start(), ["3.9", "3.10", "3.11-rc1", "3.11", "4.0"]);
    let images: Vec<_> = (0..5).map(|seed| Image::single(seed, "amd64", &[10])).collect();
    tags.iter().zip(&images).for_each(|(tag, image)| upstream.add_image("app", tag, image));
    let config = "[[warm]]\nimages = ['app:3.*']\nnewest = 1\nevery = '1h'\npin = true";
    let layby = Layby::setup(&upstream.url).config(config).start();
    eventually("the newest is pinned for a time", || {
        let rows = layby.json(&["ls"]);
        rows[0]["tag"] == "3.11" && rows[0]["pinned_until"].is_u64() && rows[1].is_null()
    });
    assert_eq!(
        names(&layby.json(&["warm", "app:3.*", "--newest", "3"])),
        ["app:3.11", "app:3.11-rc1", "app:3.10"]
    );
    let cached: Vec<_> = images.iter().map(|image| layby.cached_path(&image.blobs[0]).exists()).collect();
    assert_eq!(cached, [false, true, true, true, false]);
    assert!(attempt(&mut layby.command(&["warm", "app:5.*"])).unwrap_err().contains("no tag matches"));

    // What is dropped is what layby holds, however much that is and whatever upstream says.
    layby.run(&["warm", "app:*", "--pin"]).unwrap();
    upstream.go_down();
    let list = layby.setup.write("list", "app\n");
    assert_eq!(names(&layby.json(&["evict", "-f", &list, "--dry-run"])), ["app:latest"]);
    assert_eq!(
        names(&layby.json(&["unpin", "app:3.*"])),
        ["app:3.11", "app:3.11-rc1", "app:3.10", "app:3.9"]
    );
    assert_eq!(names(&layby.json(&["evict", "app:3.1*", "--newest", "1"])), ["app:3.11"]);
    assert_eq!(names(&layby.json(&["evict", "app:3.*"])), ["app:3.11-rc1", "app:3.10", "app:3.9"]);
    let file = layby.setup.dir.path().join("out.tar").display().to_string();
    let export =
        |platform| layby.run(&["export", "app:4.*", "--no-referrers", "--platform", platform, "-o", &file]);
    assert!(export("linux/arm64").unwrap_err().contains("no platform linux/arm64"));
    export("linux/amd64").unwrap();
}
