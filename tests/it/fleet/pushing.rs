//! Pushed content, through any replica.

use std::process::Command;

use super::*;
use crate::support::daemons::*;

/// The nginx of conf/deploy, in a network of its own.
fn balancer(replicas: &[Layby]) -> Process {
    let mut site = include_str!("../../../conf/deploy/nginx.conf").replace("listen ", "listen 127.0.0.1:");
    for (replica, host) in replicas.iter().zip(1..) {
        site = site.replace(&format!("10.0.0.{host}:5000"), replica.address());
    }
    let dir = replicas[0].setup.dir.path().display();
    let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {dir};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid {dir}/pid; events {{}} http {{ access_log off; {scratch} {site} }}"
    );
    let process = Process::spawn(Command::new("nginx").args([
        "-e",
        "stderr",
        "-c",
        &replicas[0].setup.write("nginx.conf", config),
    ]));
    eventually("nginx listens", || std::net::TcpStream::connect("127.0.0.1:5000").is_ok());
    process
}

#[test]
fn dockerd_and_skopeo_push_and_pull_behind_round_robin() {
    if !isolate(&["dockerd", "containerd", "skopeo", "nginx"]) {
        return;
    }
    let (upstream, image) = (Upstream::start(), Image::multi_platform(1));
    upstream.add_image("base", "v1", &image);
    let replicas: [_; 3] = fleet(Layby::setup(&upstream.url).users(&["ann"]).args(&["--anonymous", "none"]));
    let (_nginx, [first, second]) = (balancer(&replicas), [(); 2].map(|()| Dockerd::start("{}")));
    let [base, app, copy] = ["base", "team/app", "team/copy"].map(|repo| format!("127.0.0.1:5000/{repo}:v1"));
    for dockerd in [&first, &second] {
        run(&mut dockerd.docker(&["login", "-u", "ann", "-p", "ann-pw", "127.0.0.1:5000"]));
    }
    for step in [&["pull", &*base][..], &["tag", &base, &app], &["push", &app]] {
        run(&mut first.docker(step));
    }
    assert_eq!(run(&mut second.docker(&["pull", &app])).matches("Pull complete").count(), 3);

    let dir = tempfile::tempdir().unwrap();
    let [there, back] = ["there", "back"].map(|name| format!("dir:{}/{name}", dir.path().display()));
    let [base, copy] = [base, copy].map(|image| format!("docker://{image}"));
    for (from, to) in [(&base, &there), (&there, &copy), (&copy, &back)] {
        let mut command =
            skopeo(&["copy", "--all", "--src-tls-verify=false", "--dest-tls-verify=false", from, to]);
        run(command.args(["--src-creds=ann:ann-pw", "--dest-creds=ann:ann-pw"]));
    }
    assert!(
        image
            .blobs
            .iter()
            .all(|blob| std::fs::read(dir.path().join("back").join(blob.hex())).unwrap() == *blob.bytes)
    );
    assert!(image.blobs.iter().all(|blob| upstream.count(&format!("GET {}", blob.digest)) == 1));
    assert!(replicas.iter().all(|replica| replica.metric("layby_pushes_total", "") > 0.0));
}

#[test]
fn any_replica_continues_an_upload_and_takes_a_token() {
    let (replicas, blob) = (fleet::<3>(Layby::setup("none").users(&["ann"])), Blob::random(1, 3000));
    let token = replicas[0].user("ann").token("repository:app:pull,push");
    let [a, b, c] = replicas.each_ref().map(|replica| replica.bearer(&token));
    let location = a.begin_upload("app");
    b.with("Content-Range", "0-999").send("PATCH", &location, &blob.bytes[..1000]).expect(202);
    assert_eq!(
        c.with("Content-Range", "0-999")
            .send("PATCH", &location, &blob.bytes[..1000])
            .expect(416)
            .header("range"),
        "0-999"
    );
    c.send("PATCH", &location, &blob.bytes[1000..2000]).expect(202);
    assert_eq!(a.get(&location).header("range"), "0-1999");
    a.finish_upload(&location, &blob.digest, &blob.bytes[2000..]).expect(201);
    b.get(&blob.path("app")).expect_blob(&blob);
    assert!(link(&replicas[0]).sizes("uploads").is_empty());
}

#[test]
fn a_blob_that_is_sent_in_one_chunk_crosses_to_the_bucket_once() {
    let ([a, b], blob) = (fleet(Layby::setup("none")), Blob::random(1, MIB));
    for (digest, last, status) in [
        (content::sha256(b"other"), "", 400),
        (blob.digest.clone(), "more", 400),
        (blob.digest.clone(), "", 201),
    ] {
        let location = a.begin_upload("app");
        a.send("PATCH", &location, &blob.bytes).expect(202);
        link(&b).take_requests();
        b.finish_upload(&location, &digest, last.as_bytes()).expect(status);
    }
    let reads = link(&b)
        .take_requests()
        .into_iter()
        .filter(|line| line.starts_with("GET") && line.contains("/uploads/"));
    assert!(reads.into_iter().all(|line| line.contains("/session ")));
    a.get(&blob.path("app")).expect_blob(&blob);
}

#[test]
fn a_write_and_a_delete_are_seen_everywhere_at_once() {
    let (upstream, images) = (Upstream::start(), [1, 2].map(|seed| Image::single(seed, "amd64", &[10])));
    let theirs = upstream.manifest("app", "v1", "upstream's");
    let replicas: [_; 3] = fleet(Layby::setup(&upstream.url));
    replicas.iter().for_each(|replica| drop(replica.get("/v2/app/manifests/v1").expect_blob(&theirs.blob)));
    for (writer, image) in replicas.iter().zip(&images) {
        writer.push_image("app", "v1", image);
        let signature = Manifest::referrer(image.top(), "x/signature");
        writer.put_manifest("app", signature.digest(), &signature).expect(201);
        for replica in &replicas {
            expect_image(replica, "app", "v1", image);
            assert!(
                replica
                    .get(&format!("/v2/app/referrers/{}", image.top().digest()))
                    .text()
                    .contains(signature.digest())
            );
        }
    }
    // No disk has anything that counts.
    expect_image(&join(&replicas[0].setup), "app", "v1", &images[1]);
    let paths = [images[1].top().path("app"), images[1].blobs[0].path("app")];
    for path in &paths {
        replicas.iter().for_each(|replica| drop(replica.get(path).expect(200)));
        replicas[2].send("DELETE", path, b"").expect(202);
        replicas.iter().for_each(|replica| drop(replica.get(path).expect(404)));
    }
}

#[test]
fn requests_for_a_tag_share_a_read_unless_it_was_sent_before_they_came() {
    let ([reader, writer], [old, new]) = (fleet(Layby::setup("none")), ["old", "new"].map(Manifest::noted));
    writer.put_manifest("app", "v1", &old).expect(201);
    link(&reader).set(Link::Stalled("GET /tags/v1".into()));
    std::thread::scope(|scope| {
        let early = scope.spawn(|| reader.get("/v2/app/manifests/v1"));
        link(&reader).await_stalled();
        writer.put_manifest("app", "v1", &new).expect(201);
        let late = scope.spawn(|| concurrently(20, |_| reader.get("/v2/app/manifests/v1")));
        eventually("all have connected", || reader.metric("layby_connections", "") >= 21.0);
        link(&reader).set(Link::Up);
        early.join().unwrap().expect(200);
        late.join().unwrap().into_iter().for_each(|reply| drop(reply.expect_blob(&new.blob)));
    });
    // More than two if a client had connected and not yet asked.
    let reads = link(&reader).take_requests().iter().filter(|line| line.contains("/tags/v1")).count();
    assert!((2..10).contains(&reads), "{reads}");
}

#[test]
fn racing_pushes_agree_on_a_spelling_and_on_an_immutable_tag() {
    let upstream = Upstream::start();
    let replicas: [_; 3] = fleet(
        Layby::setup(&format!("docker.io={}", upstream.url))
            .config("immutable = [{ repositories = '*', tags = 'v1' }]"),
    );
    let statuses = concurrently(3, |index| {
        replicas[index]
            .put_manifest(
                ["app", "library/app", "docker.io/library/app"][index],
                "v1",
                &Manifest::noted(&index.to_string()),
            )
            .status
    });
    assert_eq!(statuses.iter().filter(|status| **status == 201).count(), 1, "{statuses:?}");
    assert_eq!(replicas[0].get("/v2/_catalog").json()["repositories"].as_array().unwrap().len(), 1);
}

#[test]
fn a_busy_replica_lets_another_into_the_repository() {
    let ([busy, other], manifest) = (fleet(Layby::setup("none")), Manifest::noted("a"));
    busy.put_manifest("app", "first", &manifest).expect(201);
    std::thread::scope(|scope| {
        let late = scope.spawn(|| {
            eventually("it is busy", || busy.metric("layby_pushes_total", "") > 20.0);
            other.put_manifest("app", "late", &manifest).expect(201);
        });
        concurrently(8, |index| {
            while !late.is_finished() {
                busy.put_manifest("app", "busy", &Manifest::noted(&index.to_string())).expect(201);
            }
        });
    });
}

#[test]
fn collection_cannot_race_a_push_on_another_replica() {
    let [collector, pusher] = fleet(Layby::setup("none").config("gc = { grace = '0s' }"));
    let (image, stray) = (Image::single(1, "amd64", &[10]), Blob::random(2, 10));
    image.blobs.iter().chain([&stray]).for_each(|blob| pusher.push_blob("old", blob));
    // It has found these files unneeded, and is about to list them.
    link(&collector).set(Link::Stalled(format!("list-type {}%2Fblobs%2F", link(&collector).prefix)));
    std::thread::scope(|scope| {
        let collection = scope.spawn(|| collector.json(&["gc"]));
        link(&collector).await_stalled();
        pusher.push_image("new", "v1", &image);
        link(&collector).set(Link::Up);
        assert_eq!(collection.join().unwrap()["files"], 1);
    });
    expect_image(&join(&pusher.setup), "new", "v1", &image);
}

#[test]
fn pushes_of_the_same_blobs_survive_constant_collection() {
    // The grace period must outlast a push, also on a busy machine. Deleted blobs are swept whatever it is.
    let replicas: [_; 3] = fleet(Layby::setup("none").config("gc = { interval = '20ms', grace = '4s' }"));
    let image = Image::single(1, "amd64", &[1000]);
    concurrently(3, |index| {
        let (repo, reader) = (format!("app{index}"), &replicas[(index + 1) % 3]);
        for _ in 0..5 {
            eventually("a push gets through", || try_push(&replicas[index], &repo, "v1", &image).is_ok());
            assert!(
                image
                    .blobs
                    .iter()
                    .all(|blob| link(reader).send("HEAD", &format!("blobs/{}", blob.digest), b"").status
                        == 200)
            );
            expect_image(reader, &repo, "v1", &image);
            for path in image.blobs.iter().map(|blob| blob.path(&repo)).chain([image.top().path(&repo)]) {
                reader.send("DELETE", &path, b"");
            }
        }
    });
    eventually("nothing is left", || replicas[0].setup.stored("blobs").is_empty());
}

#[test]
fn parts_pages_and_throttling_are_within_what_s3_takes() {
    let ([a, b], blob, manifest) =
        (fleet(Layby::setup("none")), Blob::random(1, 33 * MIB), Manifest::noted("a"));
    a.push_blob("app", &blob);
    assert_eq!(link(&a).take_requests().iter().filter(|line| line.contains("partNumber")).count(), 3);
    b.get(&blob.path("app")).expect_blob(&blob);
    concurrently(11, |hundred| {
        let tags: String = (0..100).map(|tag| format!("&tag=t{hundred:02}{tag:02}")).collect();
        a.put_manifest("app", &format!("{}?{tags}", manifest.digest()), &manifest).expect(201);
    });
    assert_eq!(b.get("/v2/app/tags/list").json()["tags"].as_array().unwrap().len(), 1100);
    assert_eq!(b.get("/v2/app/tags/list?n=1&last=t1050").json()["tags"][0], "t1051");

    let image = Image::single(1, "amd64", &[1000]);
    link(&a).set(Link::Throttled);
    a.push_image("app", "v1", &image);
    expect_image(&b, "app", "v1", &image);
}

#[test]
#[ignore = "scripts/soak runs it"]
fn a_blob_may_have_over_5_gib() {
    use sha2::Digest;
    let ([a, b], chunk) = (fleet(Layby::setup("none")), Blob::random(1, 512 * MIB));
    let (location, mut hasher) = (a.begin_upload("app"), sha2::Sha256::new());
    for replica in [&a, &b].into_iter().cycle().take(11) {
        replica.send("PATCH", &location, &chunk.bytes).expect(202);
        hasher.update(&*chunk.bytes);
    }
    let digest = format!("sha256:{}", hex::encode(hasher.finalize()));
    a.finish_upload(&location, &digest, b"").expect(201);
    let mut stream = b.stream(&format!("/v2/app/blobs/{digest}"));
    for _ in 0..11 {
        assert!(std::mem::take(&mut stream.take(512 * MIB).reply.body) == *chunk.bytes);
    }
    assert!(stream.finish().unwrap().body.is_empty());
}
