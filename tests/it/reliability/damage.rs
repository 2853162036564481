//! Damaged indexes and records, stored data directories, and hostile archives.

use std::fs;
use std::path::Path;

use rustix::process::Signal;
use serde_json::json;

use super::*;
use crate::support::daemons::attempt;

fn repair(setup: &layby::Setup) -> Result<String, String> {
    attempt(
        layby::command()
            .args(["verify", "--repair", "--admin", "127.0.0.1:0", "--data-dir"])
            .arg(setup.data()),
    )
}

#[test]
fn a_damaged_or_deleted_index_is_reported_and_rebuilt_from_the_files() {
    let damages: [fn(&Path); 5] = [
        |index| fs::remove_file(index).unwrap(),
        |index| fs::write(index, "").unwrap(),
        |index| fs::write(index, &*Blob::random(1, 100_000).bytes).unwrap(),
        |index| fs::write(index, &fs::read(index).unwrap()[..5000]).unwrap(),
        |index| {
            fs::write(
                index,
                fs::read(index)
                    .unwrap()
                    .iter()
                    .enumerate()
                    .map(|(at, byte)| if at < 4096 { *byte } else { !byte })
                    .collect::<Vec<_>>(),
            )
            .unwrap()
        },
    ];
    for (damage, by_command) in damages.into_iter().flat_map(|damage| [(damage, true), (damage, false)]) {
        let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[10]));
        let (mut layby, blob) = (Layby::start(&upstream.url), upstream.blob("app", 1, 1000));
        layby.push_image("own", "v1", &image);
        layby.get(&blob.path("app")).expect(200);
        layby.stop(Signal::TERM);
        damage(&layby.setup.data().join("cache/index.redb"));
        if by_command {
            assert!(repair(&layby.setup).unwrap().contains("in 4 files"));
        }
        let layby = layby.setup.start();
        assert_eq!(
            layby.process.log().contains("so it is rebuilt from 1 files"),
            !by_command,
            "{}",
            layby.process.log()
        );
        layby.get("/v2/own/manifests/v1").expect_blob(&image.top().blob);
        layby.get(&blob.path("other")).expect(404);
        layby.get(&blob.path("app")).expect_blob(&blob);
        assert_eq!(upstream.downloads(), 1);
    }
}

/// redb panics twice over, which ends the process, if it commits to such a file as it closes it.
#[test]
fn a_wrong_count_of_entries_in_any_page_of_the_index_does_not_stop_the_start() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[10, 20]));
    upstream.add_image("app", "v1", &image);
    let mut layby = Layby::start(&upstream.url);
    assert!(is_whole(&layby, "app", &image) && layby.stop(Signal::TERM).success());
    let path = layby.setup.data().join("cache/index.redb");
    let sound = fs::read(&path).unwrap();
    let leaves: Vec<_> = (4096..sound.len()).step_by(4096).filter(|page| sound[*page] == 1).collect();
    assert!(!leaves.is_empty());
    for leaf in leaves {
        let mut bytes = sound.clone();
        bytes[leaf + 3] ^= 0x80;
        fs::write(&path, bytes).unwrap();
        assert!(is_whole(&layby.setup.start(), "app", &image), "{leaf}");
    }
}

#[test]
fn a_flipped_bit_in_the_index_is_reported_or_harmless() {
    let (upstream, mut random, image) = (Upstream::start(), random(), Image::single(1, "amd64", &[10, 20]));
    upstream.add_image("app", "v1", &image);
    let (mut layby, mut reported) = (Layby::start(&upstream.url), 0);
    let serves = |layby: &Layby| {
        verified(layby, "/v2/app/manifests/v1").as_ref() == Some(&*image.top().blob.bytes)
            && is_whole(layby, "app", &image)
    };
    for round in 0..quick_or_long(15, 500) {
        upstream.heal();
        assert!(serves(&layby) && layby.stop(Signal::TERM).success());
        let path = layby.setup.data().join("cache/index.redb");
        let mut bytes = fs::read(&path).unwrap();
        if round == 0 {
            // It still parses after this, as another repository's.
            let names: Vec<_> = memchr::memmem::find_iter(&bytes, b"/app").collect();
            names.iter().for_each(|at| bytes[at + 2] ^= 1);
        } else {
            let used: Vec<_> = (0..bytes.len()).filter(|at| bytes[*at] != 0).collect();
            bytes[used[random.usize(..used.len())]] ^= 1 << random.u32(..8);
        }
        fs::write(path, bytes).unwrap();
        upstream.always("", &[Fault::status(403)]);
        layby = layby.setup.start();
        let is_reported = layby.process.log().contains("the cache's index");
        assert!(is_reported || (round > 0 && serves(&layby)), "round {round}");
        reported += usize::from(is_reported);
    }
    println!("damage: {reported} flips were reported");
}

#[test]
fn stray_files_and_folders_stop_nothing() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[10]));
    upstream.add_image("app", "v1", &image);
    let (mut layby, signature) =
        (Layby::start(&upstream.url), Manifest::referrer(image.top(), "x/signature"));
    layby.get("/v2/app/manifests/v1").expect(200);
    layby.push_image("own", "v1", &image);
    layby.put_manifest("own", "signature", &signature).expect(201);
    layby.begin_upload("own");
    layby.stop(Signal::TERM);
    let (data, all) = (layby.setup.data(), files(&layby.setup.data()));
    // In the folder of tags a file of that name is a damaged record, and so is reported.
    for folder in
        all.iter().flat_map(|file| file.ancestors().skip(1)).filter(|folder| folder.starts_with(&data))
    {
        fs::create_dir_all(folder.join("backup")).unwrap();
        fs::write(folder.join(if folder.ends_with("tags") { "v1~" } else { "notes.txt" }), "x").unwrap();
    }
    let layby = layby.setup.start();
    assert_eq!(layby.json(&["gc"])["skipped"], json!([]));
    layby.run(&["verify", "--repair"]).unwrap();
    assert!(is_whole(&layby, "own", &image));
    assert_eq!(layby.get("/v2/own/tags/list").json()["tags"], json!(["signature", "v1"]));
    layby.get("/v2/app/manifests/v1").expect_source("hit");
    assert_eq!(layby.metric("layby_storage_errors_total", ""), 0.0);
}

#[test]
fn a_blob_that_an_index_lists_gets_its_record_back() {
    let (layby, layer) = (Layby::start("none"), Blob::random(1, 10));
    let index = Manifest::new(content::OCI_INDEX, json!({ "manifests": [layer.descriptor("x/layer")] }));
    layby.push_blob("app", &layer);
    layby.put_manifest("app", "cache", &index).expect(201);
    layby.setup.tamper(&format!("repositories/app/blobs/{}", layer.digest), None);
    let layby = layby.restart();
    layby.run(&["verify", "--repair"]).unwrap();
    layby.get(&layer.path("app")).expect_blob(&layer);
}

#[test]
fn damaged_records_are_reported_and_written_again() {
    let (mut layby, image) = (Layby::start("none"), Image::single(1, "amd64", &[10]));
    let signature = Manifest::referrer(image.top(), "x/signature");
    for tag in ["cut", "emptied"] {
        layby.push_image("app", tag, &image);
    }
    layby.put_manifest("app", signature.digest(), &signature).expect(201);
    let referrers = format!("/v2/app/referrers/{}", image.top().digest());
    let (listed, records) = (layby.get(&referrers).json(), layby.setup.data().join("pushed/repositories"));
    for record in files(&records) {
        let text = fs::read(&record).unwrap();
        fs::write(&record, if record.ends_with("emptied") { &[] } else { &text[..text.len() - 9] }).unwrap();
    }
    layby = layby.restart();
    assert!(
        layby.get("/v2/app/manifests/cut").expect_error(500, "UNKNOWN").contains("layby verify --repair")
    );
    let output = layby.run(&["verify", "--repair"]).unwrap_err();
    assert!(
        output.contains("Record written again: app:cut") && output.contains("push it again: app:emptied"),
        "{output}"
    );
    layby.get("/v2/app/manifests/cut").expect_blob(&image.top().blob);
    assert!(is_whole(&layby, "app", &image) && layby.get(&referrers).json() == listed);

    layby.stop(Signal::TERM);
    fs::remove_dir_all(records).unwrap();
    assert!(layby.setup.refused().contains("no `repositories` folder"));
}

/// One at a time, with a collection before the repair and after it.
#[test]
fn no_damage_to_one_record_lets_collection_take_content() {
    let setup = Layby::setup("none").args(&["--v1-api"]);
    let setup =
        setup.config("gc = { grace = '0s' }\n[[retention]]\nrepositories = '*'\nuntagged_after = '0s'");
    let (mut layby, image) = (setup.start(), Image::single(1, "amd64", &[10]));
    let files_of_layer = [("a", &b"b"[..])];
    let (layer, sum) = (tars::tar(&files_of_layer), crate::tarsums::tarsum(&files_of_layer, true));
    layby.push_image("app", "v1", &image);
    layby.send("POST", &format!("/v2/app/blobs/uploads/?digest={sum}"), &layer).expect(201);
    let old = json!({ "schemaVersion": 1, "name": "app", "tag": "old", "fsLayers": [{ "blobSum": sum }], "history": [{ "v1Compatibility": "{}" }] });
    layby.send("PUT", "/v2/app/manifests/old", old.to_string().as_bytes()).expect(201);
    let legacy = v1::V1Image::new("legacy", None, layer.clone());
    layby.v1_writer("legacy").v1_push("legacy", "v1", std::slice::from_ref(&legacy));

    let cut: fn(&Path, String) = |path, text| fs::write(path, &text[..text.len() - 9]).unwrap();
    let emptied: fn(&Path, String) = |path, _| fs::write(path, "").unwrap();
    let removed: fn(&Path, String) = |path, _| fs::remove_file(path).unwrap();
    let resized: fn(&Path, String) =
        |path, text| fs::write(path, text.replace(r#""size":"#, r#""size":1"#)).unwrap();
    let misspelt: fn(&Path, String) = |path, mut text| {
        let at = text.find("sha256:").unwrap() + 7;
        text.replace_range(at..=at, if text[at..].starts_with('0') { "1" } else { "0" });
        fs::write(path, text).unwrap();
    };
    for (record, damages) in [
        ("app/tags/v1".into(), vec![cut, misspelt, resized]),
        (format!("app/manifests/{}", image.top().digest()), vec![emptied, removed, misspelt, resized]),
        (format!("app/blobs/{}", image.blobs[0].digest), vec![emptied, misspelt, resized]),
        (format!("app/tarsums/{sum}"), vec![cut, emptied, misspelt]),
        (format!("legacy/images/{}", legacy.id), vec![cut]),
    ] {
        for (index, damage) in damages.into_iter().enumerate() {
            let path = setup.data().join("pushed/repositories").join(&record);
            damage(&path, fs::read_to_string(&path).unwrap());
            layby = layby.restart();
            layby.run(&["gc"]).unwrap();
            assert!(
                layby.run(&["verify", "--repair"]).unwrap().contains("written again"),
                "{record} {index}"
            );
            layby.run(&["gc"]).unwrap();
            layby.get("/v2/app/manifests/v1").expect_blob(&image.top().blob);
            assert!(is_whole(&layby, "app", &image), "{record} {index}");
            assert_eq!(layby.get(&format!("/v2/app/blobs/{sum}")).body, layer);
            assert_eq!(layby.v1_reader("legacy").v1_pull("legacy", "v1")[0].layer, layer);
        }
    }
}

#[test]
fn a_running_layby_repairs_from_what_it_remembers() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[10]));
    upstream.add_image("app", "v1", &image);
    let layby = Layby::start(&upstream.url);
    layby.run(&["warm", "--pin", "app:v1"]).unwrap();
    layby.push_image("own", "v1", &image);
    let (data, blob) = (layby.setup.data(), &image.blobs[0]);
    fs::remove_file(data.join("cache/index.redb")).unwrap();
    fs::write(data.join("pushed/repositories/own/tags/v1"), "").unwrap();
    fs::remove_file(data.join("pushed/repositories/own/blobs").join(&blob.digest)).unwrap();
    // As after an error of the disk that has passed.
    fs::create_dir(data.join("pushed/damaged")).unwrap();
    let file = data.join("pushed/blobs/sha256").join(&blob.hex()[..2]).join(blob.hex());
    fs::rename(file, data.join("pushed/damaged").join(&blob.digest)).unwrap();
    assert!(layby.run(&["verify"]).unwrap_err().contains("the record of v1 in own is damaged"));
    layby.run(&["verify", "--repair"]).unwrap();
    upstream.go_down();
    let layby = layby.restart();
    for repo in ["app", "own"] {
        layby.get(&format!("/v2/{repo}/manifests/v1")).expect_blob(&image.top().blob);
        assert!(is_whole(&layby, repo, &image));
    }
    assert_eq!(layby.json(&["ls", "app"])[0]["pinned"], true);
}

/// Each was written by the version that brought in its format, and must open in every later one.
#[test]
fn stored_data_directories_open_whole() {
    for format in [1, 2] {
        let upstream = Upstream::start();
        upstream.go_down();
        let setup = Layby::setup(&format!("origin={}", upstream.url)).args(&["--v1-api"]).users(&["ann"]);
        let (served, layby) = (setup.unpack_format(format), setup.start());
        let ann = layby.user("ann");
        for (digest, path) in &served {
            assert_eq!(content::sha256(&ann.get(path).expect(200).body), *digest, "{path}");
        }
        let upload =
            files(&setup.data().join("pushed/uploads"))[0].file_stem().unwrap().display().to_string();
        ann.finish_upload(
            &format!("/v2/team/app/blobs/uploads/{upload}"),
            &content::sha256(b"first, last"),
            b", last",
        )
        .expect(201);
        assert_eq!(layby.json(&["ls", "mirrored"])[0]["pinned"], true);
        layby.run(&["verify"]).unwrap();
        assert_eq!(layby.metric("layby_storage_errors_total", ""), 0.0);
        assert_eq!(
            [
                layby.get("/v2/old/app/manifests/latest").status,
                layby.user("newcomer").get("/v1/users").status
            ],
            [[502, 401], [401, 200]][format - 1]
        );
    }
}

#[test]
fn an_archive_cannot_write_outside_the_store_or_name_a_path() {
    let (layby, manifest) = (Layby::start("none"), Manifest::noted("a"));
    let (dir, data) = (layby.setup.dir.path(), layby.setup.data());
    let outside = || files(dir).into_iter().filter(|file| !file.starts_with(&data)).collect::<Vec<_>>();
    for (name, is_taken) in [
        ("app:v1", true),
        ("../../../escaped:v1", false),
        ("app:../../../../escaped", false),
        ("/escaped:v1", false),
    ] {
        let mut listed = manifest.descriptor();
        listed["annotations"] = json!({ "org.opencontainers.image.ref.name": name });
        let index = json!({ "manifests": [listed] }).to_string();
        let mut archive = tar::Builder::new(Vec::new());
        let mut link = tars::header(0);
        link.set_entry_type(tar::EntryType::Symlink);
        archive.append_link(&mut link, "way-out", dir).unwrap();
        let (blob, absolute) =
            (format!("blobs/sha256/{}", manifest.blob.hex()), format!("{}/escaped", dir.display()));
        for (member, content) in [
            ("index.json", index.as_bytes()),
            (&blob, &manifest.blob.bytes),
            ("../escaped", b"x"),
            ("way-out/escaped", b"x"),
            (&absolute, b"x"),
        ] {
            archive.append_pax_extensions([("path", member.as_bytes())]).unwrap();
            archive.append_data(&mut tars::header(content.len()), "placeholder", content).unwrap();
        }
        let path = layby.setup.write("hostile.tar", archive.into_inner().unwrap());
        assert_eq!(attempt(layby.command(&["import", &path]).current_dir(&data)).is_ok(), is_taken, "{name}");
        assert_eq!(outside(), [Path::new(&path)]);
        assert!(!files(dir).iter().any(|file| file.ends_with("escaped")));
    }
}
