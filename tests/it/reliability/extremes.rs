//! Each fixed limit just above it, and ordinary work at ten times its size, in bounded memory and time.
//! The limits that are settings are tried in `limits`, and each request has the client's time-out.

use std::io::Write;

use serde_json::{Value, json};

use super::*;
use crate::support::v1::V1Image;

const MEMORY_CAP_MIB: f64 = 320.0;

/// The kernel's cap counts address space, of which the allocator and the threads' stacks take far more than they use.
fn start_capped(setup: &layby::Setup) -> Layby {
    setup.start_under("ulimit -d 2097152")
}

fn assert_within_cap(layby: &Layby) {
    let peak = layby.process.memory_mib("VmHWM");
    assert!(peak < MEMORY_CAP_MIB, "it took {peak} MiB");
}

/// A valid manifest of exactly this size.
fn padded(size: usize) -> Manifest {
    Manifest::noted(&"x".repeat(size - Manifest::noted("").blob.bytes.len()))
}

#[test]
fn a_request_may_reach_each_limit_and_not_pass_it() {
    let (layby, blob, manifest) =
        (start_capped(&Layby::setup("none")), Blob::random(1, 5000), Manifest::noted("a"));
    layby.push_blob("app", &blob);
    for (over, statuses) in
        [(0, [201, 201, 201, 201, 201, 206, 201, 200]), (1, [413, 400, 414, 400, 400, 400, 400, 431])]
    {
        let nested = (0..63 + over).fold(json!(1), |inner, _| json!([inner]));
        let tags: String = (0..100 + over).map(|tag| format!("&tag={tag}")).collect();
        let digests =
            format!("/v2/app/blobs/uploads/?{}", format!("digest={}&", blob.digest).repeat(16 + over));
        let head = |padding: usize| format!("GET /v2/ HTTP/1.0\r\nX: {}\r\n\r\n", "x".repeat(padding));
        let got = [
            layby.put_manifest("app", "large", &padded(8 * MIB + over)).status,
            layby
                .put_manifest(
                    "app",
                    "deep",
                    &Manifest::new(content::OCI_INDEX, json!({ "manifests": [], "x": nested })),
                )
                .status,
            layby.put_manifest("app", &format!("{}?{tags}", manifest.digest()), &manifest).status,
            layby.put_manifest(&"a".repeat(255 + over), "v1", &manifest).status,
            layby.put_manifest("app", &"a".repeat(128 + over), &manifest).status,
            layby
                .with("Range", &format!("bytes={}", vec!["1-1"; 2048 + over].join(",")))
                .get(&blob.path("app"))
                .status,
            layby.send("POST", &digests, &blob.bytes).status,
            layby.raw(head(64 * KIB + over - head(0).len()).as_bytes())[9..12].parse().unwrap(),
        ];
        assert_eq!(got, statuses);
    }
    // As many values as the largest manifest can hold.
    let crowded = |item: &str| {
        format!(
            r#"{{"schemaVersion":2,"layers":[{}]}}"#,
            vec![item; 8 * MIB / (item.len() + 1) - 20].join(",")
        )
    };
    for item in quick_or_long(&[r#"{"":0}"#][..], &[r#"{"":0}"#, "0", r#""sha""#, "[]"]) {
        layby
            .with("Content-Type", "a/b")
            .send("PUT", "/v2/app/manifests/crowded", crowded(item).as_bytes())
            .expect(201);
    }
    assert_within_cap(&layby);
}

#[test]
fn an_upstream_that_passes_a_limit_gets_the_client_an_error() {
    let upstream = Upstream::start();
    let layby = start_capped(&Layby::setup(&upstream.url));
    let refused = |path: &str, cause: &str| {
        let message = layby.get(&format!("/v2/{path}")).expect_error(502, "UNAVAILABLE");
        assert!(message.contains(cause), "{message}");
    };
    upstream.add_manifest("app", "fits", &padded(8 * MIB));
    upstream.add_manifest("app", "large", &padded(8 * MIB + 1));
    layby.get("/v2/app/manifests/fits").expect(200);
    refused("app/manifests/large", "of over 8388608 bytes");

    for (tag, redirects) in [("ten", 10), ("eleven", 11)] {
        upstream.manifest("app", tag, "a");
        upstream.script(tag, redirects, &[Fault::redirect(307, tag)]);
    }
    layby.get("/v2/app/manifests/ten").expect(200);
    refused("app/manifests/eleven", "more than 10 times");

    upstream.always("/long/", &[Fault::Answer(200, vec![], format!("{}{{}}", " ".repeat(32 * MIB - 1)))]);
    refused("long/tags/list", "a listing of over");
    if is_long() {
        for (from, to) in [("/endless/", "/ping"), ("/ping", "/pong"), ("/pong", "/ping")] {
            upstream.always(
                from,
                &[Fault::Answer(200, vec![("Link", format!("<{to}>; rel=next"))], "{}".into())],
            );
        }
        refused("endless/tags/list", "over 10000 pages");
    }

    let challenge = format!("Bearer realm=\"{}/token\"", upstream.url);
    upstream.always("/locked/", &[Fault::Answer(401, vec![("WWW-Authenticate", challenge)], String::new())]);
    upstream.always("/token", &[Fault::Answer(200, vec![], "x".repeat(256 * KIB + 1))]);
    refused("locked/manifests/v1", "a token of over");
    assert_within_cap(&layby);
}

#[test]
fn legacy_content_that_passes_a_limit_is_refused() {
    let setup = Layby::setup("none").args(&["--v1-api", "--anonymous", "push"]).config("v1_signups = true");
    std::fs::create_dir(setup.data()).unwrap();
    let accounts: serde_json::Map<_, _> =
        (0..9999).map(|user| (format!("user{user}"), json!({ "hash": "", "emails": [] }))).collect();
    setup.write("data/accounts.json", Value::from(accounts).to_string());
    let layby = start_capped(&setup);
    for (over, statuses) in [(0, [201, 200]), (1, [403, 400])] {
        let form = json!({ "username": format!("last{over}"), "password": "secret", "email": "a@b" });
        let ids = Value::from_iter((0..10_000 + over).map(|id| json!({ "id": format!("{id:064}") })));
        let got = [("POST", "users", form), ("PUT", "repositories/app/", ids)];
        assert_eq!(
            got.map(|(method, path, body)| layby
                .send(method, &format!("/v1/{path}"), body.to_string().as_bytes())
                .status),
            statuses
        );
    }
    layby.send("POST", "/v1/users", &[b' '; 64 * KIB + 1]).expect(413);
    let signed = json!({ "schemaVersion": 1, "signatures": ["x".repeat(32 * KIB - 3)] }).to_string();
    assert!(
        layby
            .send("PUT", "/v2/app/manifests/v1", signed.as_bytes())
            .expect_error(400, "MANIFEST_UNVERIFIED")
            .contains("over 32768 bytes")
    );

    let members = |count, name: &str| {
        let member = tars::tar(&[(name, b"")]);
        tars::gzip(&member[..member.len() - 1024]).repeat(count)
    };
    let mut layers = vec![(members(33, &"a".repeat(MIB - 2048)), "names in the layer")];
    layers.extend(is_long().then(|| (members(500_001, "a"), "over 500000 members")));
    for (layer, cause) in layers {
        let image = V1Image::new(cause, None, layer);
        layby.v1_send(&image);
        layby.get(&image.path("files")).expect_v1_error(413, cause);
    }
    if is_long() {
        let top = (0..256).fold(None, |parent: Option<String>, depth| {
            let image = V1Image::new(&depth.to_string(), parent.as_deref(), Vec::new());
            layby.v1_send(&image);
            Some(image.id)
        });
        let over = V1Image::new("over", top.as_deref(), Vec::new());
        layby
            .send("PUT", &over.path("json"), over.json.as_bytes())
            .expect_v1_error(400, "at most 256 layers");
    }
    assert_within_cap(&layby);
}

#[test]
fn a_listing_stops_at_its_limit() {
    let (layby, subject) = (start_capped(&Layby::setup("none")), Manifest::noted("subject"));
    let referrer = Manifest::referrer(&subject, "x/signature");
    layby.put_manifest("app", "v1", &referrer).expect(201);
    // Copied on disk, since so many pushes would take minutes.
    let records = layby.setup.data().join("pushed/repositories");
    let (tags, referrers) = (records.join("app/tags"), records.join("app/referrers").join(subject.digest()));
    let record = std::fs::read_to_string(referrers.join(referrer.digest())).unwrap();
    for number in 1..=1000 {
        let digest = content::sha256(number.to_string().as_bytes());
        std::fs::write(referrers.join(&digest), record.replace(referrer.digest(), &digest)).unwrap();
        std::fs::create_dir(records.join(format!("app{number}"))).unwrap();
    }
    for number in 1..=quick_or_long(1000, 100_000) {
        std::fs::copy(tags.join("v1"), tags.join(number.to_string())).unwrap();
    }
    let layby = layby.restart();
    let count = |list: &Value| list.as_array().unwrap().len();
    let page = layby.get(&format!("/v2/app/referrers/{}", subject.digest()));
    assert_eq!((count(&page.json()["manifests"]), page.header("link").contains("last=")), (1000, true));
    let page = layby.get("/v2/app/tags/list");
    assert_eq!(
        (count(&page.json()["tags"]), page.header("link").contains("last=")),
        quick_or_long((1001, false), (100_000, true))
    );
    assert_eq!(layby.get("/v1/search?q=app&n=1001").json()["num_results"], 1000);
    assert_eq!(count(&layby.json(&["ls", "app"])), 1000);
    assert_within_cap(&layby);
}

#[test]
fn v1_lists_all_of_upstreams_tags_only_up_to_a_limit() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[10]));
    let layby = Layby::setup(&upstream.url).args(&["--v1-api"]).start();
    for (repo, tags, listed) in [("few", 25, 25), ("many", 26, 1)] {
        (1..tags).for_each(|tag| upstream.add_image(repo, &tag.to_string(), &image));
        upstream.add_image(repo, "latest", &image);
        assert_eq!(
            layby.get(&format!("/v1/repositories/{repo}/tags")).json().as_object().unwrap().len(),
            listed
        );
    }
}

/// It needs 17,000 descriptors in each process, so only the long form runs it.
#[test]
#[ignore = "scripts/soak runs it"]
fn a_download_past_the_limit_is_told_to_wait() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    let upstream = Upstream::start();
    upstream.always("", &[Fault::Silent(Gate::default())]);
    let layby = Layby::setup_with(&upstream.url, "read_timeout = '10m'").start();
    let ask = |number: usize| {
        let mut socket = layby.connect();
        write!(socket, "GET {} HTTP/1.1\r\nHost: h\r\n\r\n", Blob::new(number.to_string()).path("app"))
            .unwrap();
        socket
    };
    let _waiting: Vec<_> = (0..16_384).map(ask).collect();
    eventually("all have begun", || layby.metric("layby_downloads", "") == 16_384.0);
    layby.get(&Blob::new("one more").path("app")).expect_error(429, "TOOMANYREQUESTS");
    assert!(layby.process.memory_mib("VmHWM") < 512.0);
}

#[test]
fn ordinary_work_at_ten_times_its_size() {
    let (upstream, clients) = (Upstream::start(), quick_or_long(10, 1000));
    let layby = start_capped(&Layby::setup(&upstream.url).config("local_only = 'own'"));
    let layered = Image::single(1, "amd64", &[1000; 120]);
    let large = Image::single(2, "amd64", &[quick_or_long(70, 2000) * MIB]);
    for image in [&layered, &large] {
        upstream.add_image("app", "v1", image);
        layby.get("/v2/app/manifests/v1").expect(200);
        assert!(is_whole(&layby, "app", image));
        layby.push_image("own", "v1", image);
        assert!(is_whole(&layby, "own", image));
    }
    let children: Vec<_> = (0..100)
        .map(|platform| upstream.manifest("app", "child", &platform.to_string()).descriptor())
        .collect();
    layby
        .put_manifest("app", "index", &Manifest::new(content::OCI_INDEX, json!({ "manifests": children })))
        .expect(201);
    let cold = upstream.blob("app", 3, MIB);
    concurrently(clients, |_| layby.get(&cold.path("app")).expect_blob(&cold).status);
    layby.run(&["gc"]).unwrap();
    assert_within_cap(&layby);
}
