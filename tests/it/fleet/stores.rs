//! The habits and hiccups of real stores, and what they charge for.

use std::io::Write;
use std::time::Duration;

use super::*;
use crate::support::pki::Authority;

fn push_by_patch(replica: &http::Client, repo: &str, tag: &str, image: &Image) {
    image.blobs.iter().for_each(|blob| replica.push_blob_by_patch(repo, blob));
    replica.put_manifest(repo, tag, image.top()).expect(201);
}

#[test]
fn stores_with_habits_of_their_own_work() {
    let stores = [
        Habits { takes_one_write_a_second: true, ..Habits::usual() },
        Habits { wants_bare_etags: true, lacks_batches: true, ..Habits::usual() },
    ];
    concurrently(stores.len(), |store| {
        let [a, b] = fleet_on(stores[store], Layby::setup("none").config("gc = { grace = '0s' }"));
        let images = [1, 2].map(|seed| Image::single(seed, "amd64", &[10]));
        concurrently(2, |index| push_by_patch([&a, &b][index], "app", &format!("v{index}"), &images[index]));
        a.send("DELETE", &images[1].top().path("app"), b"").expect(202);
        eventually("the garbage has gone", || b.run(&["gc"]).is_ok() && b.setup.stored("blobs").len() == 3);
        expect_image(&b, "app", "v0", &images[0]);
        assert!(a.setup.stored("uploads").is_empty() && a.setup.stored("probes").is_empty());
    });
}

#[test]
fn a_store_that_matches_a_missing_key_is_refused() {
    let setup =
        Layby::setup("none").on(&Bucket::with(Habits { matches_missing_keys: true, ..Habits::default() }));
    assert!(setup.refused().contains("accepts If-Match for a missing key"));
    assert_eq!(setup.bucket.unwrap().send("GET", "format", b"").status, 404);
}

#[test]
fn writes_that_land_behind_a_500_are_known_as_laybys_own() {
    let (setup, image) = (
        Layby::setup("none")
            .args(&["--v1-api"])
            .config("v1_signups = true")
            .users(&["ann"])
            .on(&Bucket::new()),
        Image::single(1, "amd64", &[17 * MIB]),
    );
    setup.bucket.as_ref().unwrap().set(Link::LosesReplies);
    let replica = setup.start();
    // Made a second time, it would be refused as a duplicate.
    let account = br#"{"username":"newcomer","password":"newcomer-pw","email":"new@example.com"}"#;
    replica.send("POST", "/v1/users", account).expect(201);
    push_by_patch(&replica.user("ann"), "app", "v1", &image);
    expect_image(&join(&setup), "app", "v1", &image);
    let catalog = link(&replica).send("GET", "catalog.json", b"").json();
    assert_eq!(catalog["writes"].as_array().unwrap().len(), 4, "two starts, a repository and an account");
    eventually("every lease is released", || {
        let path = format!("leases/blobs/{}", image.blobs[0].digest);
        [&*path, "leases/repositories/app"]
            .iter()
            .all(|path| link(&replica).send("GET", path, b"").json()["holder"].is_null())
    });
    assert_eq!(replica.metric("layby_bucket_errors_total", ""), 0.0);
}

#[test]
fn a_tag_write_that_the_store_carries_out_late_undoes_nothing() {
    let ([slow, other], [first, second]) =
        (fleet(Layby::setup("none")), ["first", "second"].map(Manifest::noted));
    link(&slow).set(Link::HoldsOne("PUT /tags/v1".into()));
    slow.put_manifest("app", "v1", &first).expect(201);
    other.put_manifest("app", "v1", &second).expect(201);
    link(&slow).set(Link::Up);
    slow.put_manifest("app", "other", &first).expect(201);
    other.get("/v2/app/manifests/v1").expect_blob(&second.blob);
}

#[test]
fn a_write_is_given_up_with_its_lease() {
    let setup = Layby::setup("none").config("immutable = [{ repositories = '*', tags = 'v1' }]");
    let ([cut_off, other], [first, second]) = (fleet(setup), ["first", "second"].map(Manifest::noted));
    link(&cut_off).set(Link::Stalled("PUT /tags/v1".into()));
    std::thread::scope(|scope| {
        let late = scope.spawn(|| cut_off.put_manifest("app", "v1", &first));
        link(&cut_off).await_stalled();
        link(&cut_off).set(Link::Cut);
        other.put_manifest("app", "v1", &second).expect(201);
        link(&cut_off).set(Link::Up);
        late.join().unwrap().expect(503);
    });
    other.get("/v2/app/manifests/v1").expect_blob(&second.blob);
}

#[test]
fn a_copy_that_is_never_answered_is_sent_again() {
    let ([replica], blob) = (fleet(Layby::setup("none")), Blob::random(1, 1000));
    link(&replica).set(Link::StalledOnce(format!("PUT {}/blobs", link(&replica).prefix)));
    replica.push_blob_by_patch("app", &blob);
}

#[test]
fn first_pushes_share_their_writes_of_the_catalog() {
    let [replica] =
        fleet_on(Habits { takes_one_write_a_second: true, ..Habits::default() }, Layby::setup("none"));
    concurrently(20, |index| replica.push_blob(&format!("app{index}"), &Blob::random(index as u64, 10)));
    let catalog = link(&replica).send("GET", "catalog.json", b"").json();
    assert!(
        catalog["repositories"].as_object().unwrap().len() == 20
            && catalog["writes"].as_array().unwrap().len() < 10
    );
}

#[test]
fn one_lost_poll_is_no_outage() {
    let ([replica], manifest) = (fleet(Layby::setup("none")), Manifest::noted("a"));
    link(&replica).set(Link::StalledOnce("GET catalog.json".into()));
    replica.put_manifest("app", "v1", &manifest).expect(201);
    assert!(!replica.process.log().contains("unavailable"));
}

#[test]
fn a_running_push_outlasts_an_outage_that_refuses_new_ones() {
    let ([replica], blob) = (fleet(Layby::setup("none")), Blob::random(1, 1000));
    let location = replica.begin_upload("app");
    link(&replica).set(Link::Stalled(format!("PUT {}/blobs", link(&replica).prefix)));
    std::thread::scope(|scope| {
        let push = scope.spawn(|| replica.finish_upload(&location, &blob.digest, &blob.bytes));
        link(&replica).await_stalled();
        link(&replica).set(Link::Cut);
        eventually("it counts as down", || {
            replica.get("/v2/_catalog").status == 200 && replica.metric("layby_bucket_up", "") == 0.0
        });
        replica.send("POST", "/v2/app/blobs/uploads/", b"").expect(503);
        link(&replica).set(Link::Up);
        push.join().unwrap().expect(201);
    });
    replica.get(&blob.path("app")).expect_blob(&blob);
}

#[test]
fn parts_are_sent_while_the_body_arrives_and_wrong_bytes_never_appear() {
    let ([replica], blob) = (fleet(Layby::setup("none")), Blob::random(1, 18 * MIB));
    let other = content::sha256(b"other");
    for (method, digest, status) in
        [("PUT", &other, "400"), ("PATCH", &blob.digest, "202"), ("PUT", &blob.digest, "201")]
    {
        let (location, mut socket) = (replica.begin_upload("app"), replica.connect());
        let head = format!(
            "{method} {location}?digest={digest} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n",
            blob.bytes.len()
        );
        socket.write_all(&[head.as_bytes(), &blob.bytes[..17 * MIB]].concat()).unwrap();
        eventually("a part is sent", || {
            link(&replica).take_requests().iter().any(|line| line.contains("partNumber=1"))
        });
        assert!(replica.setup.stored("blobs").is_empty());
        socket.write_all(&blob.bytes[17 * MIB..]).unwrap();
        let mut start = [0; 12];
        std::io::Read::read_exact(&mut socket, &mut start).unwrap();
        assert!(start.ends_with(status.as_bytes()), "{}", String::from_utf8_lossy(&start));
        assert!(!link(&replica).take_requests().iter().any(|line| line.contains("partNumber=1")));
    }
    replica.get(&blob.path("app")).expect_blob(&blob);
    assert_eq!(replica.setup.stored("blobs").len(), 1);
    eventually("no parts are left", || {
        link(&replica).open_multiparts() + replica.setup.stored("multipart").len() == 0
    });
}

#[test]
fn a_client_is_held_to_the_rate_of_the_bucket() {
    let [replica] = fleet(Layby::setup("none"));
    link(&replica).set(Link::Stalled("partNumber".into()));
    let (location, mut socket) = (replica.begin_upload("app"), replica.connect());
    write!(socket, "PATCH {location} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", 200 * MIB)
        .unwrap();
    socket.write_all(&vec![0; 50 * MIB]).unwrap();
    link(&replica).await_stalled();
    socket.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    assert!(socket.write_all(&vec![0; 100 * MIB]).is_err());
}

#[test]
fn a_first_chunk_is_judged_by_the_upload_as_it_is_and_not_as_it_began() {
    let [a, b] = fleet(Layby::setup("none"));
    for (range, status) in [(None, 202), (Some("4-7"), 202), (Some("0-3"), 416)] {
        let location = a.begin_upload("app");
        b.send("PATCH", &location, b"one ").expect(202);
        let client = range.map_or(a.client.clone(), |range| a.with("Content-Range", range));
        client.send("PATCH", &location, b"two ").expect(status);
        let sent: &[u8] = if status == 202 { b"one two " } else { b"one " };
        a.finish_upload(&location, &content::sha256(sent), b"").expect(201);
    }
    let location = a.begin_upload("app");
    b.send("DELETE", &location, b"").expect(204);
    a.send("PATCH", &location, b"one ").expect(404);
    assert!(a.setup.stored("uploads").is_empty());
}

#[test]
fn a_push_of_five_layers_takes_few_requests() {
    let [replica] = fleet_on(Habits::default(), Layby::setup("none"));
    eventually("its first eviction has run", || !replica.setup.stored("jobs").is_empty());
    for seed in [1, 2] {
        link(&replica).take_requests();
        push_by_patch(&replica, "app", &format!("v{seed}"), &Image::single(seed, "amd64", &[1000; 5]));
        // On a busy machine a lease may be renewed, so only their number is counted.
        let (leases, others): (Vec<_>, Vec<_>) = link(&replica)
            .take_requests()
            .into_iter()
            .partition(|line| line.starts_with("PUT") && line.contains("/leases/"));
        let leases: std::collections::HashSet<_> =
            leases.iter().filter(|line| !line.contains("eviction")).collect();
        assert!(others.len() + 2 * leases.len() <= 78, "{others:#?} {leases:#?}");
    }
}

#[test]
fn the_profile_and_the_authority_of_aws_are_used() {
    let authority = Authority::new();
    let store = Upstream::start_tls(authority.server());
    store.always("", &[Fault::status(403)]);
    let setup = Layby::setup("none").env("LAYBY_STORAGE", "s3://bucket/prefix").env("AWS_PROFILE", "ci");
    let config =
        setup.write("config", format!("[profile ci]\nregion = north\nendpoint_url = {}\n", store.url));
    let keys =
        setup.write("keys", "[ci]\naws_access_key_id = of-the-file\naws_secret_access_key = hunter2\n");
    let setup = setup.env("AWS_CONFIG_FILE", &config).env("AWS_SHARED_CREDENTIALS_FILE", &keys);
    assert!(setup.refused().contains("certificate"));

    let bundle = setup.write("bundle.pem", authority.pem());
    let log = setup.env("AWS_CA_BUNDLE", &bundle).refused();
    assert!(log.contains("403") && !log.contains("hunter2"), "{log}");
    let signed = store.requests("GET /format")[0].header("authorization").unwrap().to_owned();
    assert!(signed.contains("Credential=of-the-file/") && signed.contains("/north/"), "{signed}");
}

#[test]
fn a_replica_that_has_run_before_starts_without_its_bucket_and_serves_what_is_certain() {
    let (upstream, [mirrored, pushed]) =
        (Upstream::start(), [1, 2].map(|seed| Image::single(seed, "amd64", &[10])));
    upstream.add_image("app", "v1", &mirrored);
    let cold = upstream.blob("app", 3, 1000);
    let [mut replica, mut other] = fleet(Layby::setup(&upstream.url).users(&["ann"]));
    for repo in ["early", "late"] {
        upstream.manifest(repo, "v1", "upstream's");
    }
    replica.get("/v2/early/manifests/v1").expect(200);
    other.user("ann").push_image("early", "v1", &pushed);
    expect_image(&replica, "app", "v1", &mirrored);
    assert!(replica.stop(rustix::process::Signal::TERM).success());
    other.user("ann").push_image("late", "v1", &pushed);

    let token = other.user("ann").token("repository:app:pull,push");
    link(&replica).set(Link::Cut);

    // A running replica can say what has been pushed.
    upstream.manifest("cold", "v1", "upstream's");
    let mut replica = replica.setup.start();
    replica.get("/v2/late/manifests/v1").expect(503);
    replica.get("/v2/cold/manifests/v1").expect(200);
    other.get("/peer/repositories").expect(403);
    [&mut replica, &mut other]
        .into_iter()
        .for_each(|running| _ = running.stop(rustix::process::Signal::TERM));
    upstream.manifest("cold", "v2", "upstream's");

    let replica = replica.setup.start();
    let ann = replica.bearer(&token);
    expect_image(&ann, "app", "v1", &mirrored);
    replica.get(&cold.path("app")).expect_blob(&cold);
    for path in [
        "/v2/early/manifests/v1",
        "/v2/late/manifests/v1",
        "/v2/cold/manifests/v2",
        &pushed.blobs[0].path("late"),
    ] {
        replica.get(path).expect(503);
    }
    ann.send("POST", "/v2/app/blobs/uploads/", b"").expect(503);
    assert_eq!((replica.metric("layby_bucket_up", ""), replica.admin.get("/readyz").status), (0.0, 200));

    link(&replica).set(Link::Up);
    eventually("it is noticed", || replica.metric("layby_bucket_up", "") == 1.0);
    expect_image(&replica, "late", "v1", &pushed);
    ann.push_image("app", "v2", &pushed);
    assert_eq!(replica.metric("layby_storage_errors_total", ""), 0.0);

    // A wrong key is no outage.
    let mut replica = replica;
    replica.stop(rustix::process::Signal::TERM);
    assert!(replica.setup.clone().env("AWS_SECRET_ACCESS_KEY", "wrong").refused().contains("403"));
}
