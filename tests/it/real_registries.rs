//! What containerd or skopeo can pull directly, they can pull through layby.

use serde_json::json;

use crate::support::upstream::{Habits, Login};
use crate::support::*;

fn with_image(upstream: Upstream, habits: Habits) -> (Upstream, Image) {
    let image = Image::single(1, "amd64", &[1000]);
    upstream.add_image("app", "v1", &image);
    upstream.state().habits = habits;
    (upstream, image)
}

#[track_caller]
fn pull(layby: &Layby) {
    Node::fresh("amd64").pull(layby, "app", "v1").unwrap();
}

#[test]
fn a_self_signed_certificate_is_trusted_by_being_in_ca_file_with_its_name_and_dates() {
    let another = pki::self_signed("127.0.0.1", 3000).1;
    for (host, last_year, is_listed, problem) in [
        ("127.0.0.1", 3000, true, ""),
        ("127.0.0.1", 3000, false, "TLS"),
        ("other.example", 3000, true, "name"),
        ("127.0.0.1", 2001, true, "Expired"),
    ] {
        let (server, pem) = pki::self_signed(host, last_year);
        let (upstream, _) = with_image(Upstream::start_tls(server), Habits::default());
        let setup = Layby::setup_with(&upstream.url, "ca_file = 'ca.pem'");
        setup.write("ca.pem", if is_listed { another.clone() + &pem } else { another.clone() });
        let reply =
            setup.start().get("/v2/app/manifests/v1").expect(if problem.is_empty() { 200 } else { 502 });
        assert!(reply.text().contains(problem), "{}", reply.text());

        let careless = Layby::setup_with(&upstream.url, "insecure_skip_verify = true").start();
        careless.process.wait_for_line("INSECURE");
        pull(&careless);
    }
}

#[test]
fn a_registry_that_another_redirects_to_gets_its_own_token_and_never_the_login() {
    let (real, image) = with_image(Upstream::start(), Habits { login: Login::Bearer, ..Habits::default() });
    let front = Upstream::start();
    let manifests = ["/v2/app/manifests/v1".to_owned(), image.top().path("app")];
    for path in manifests.into_iter().chain(image.blobs.iter().map(|blob| blob.path("app"))) {
        front.always(&path, &[Fault::redirect(307, &format!("{}{path}", real.url))]);
    }
    let layby = Layby::start(&front.url.replace("://", "://me:pw@"));
    layby.get("/v2/app/manifests/v1").expect(200);
    real.state().tokens.clear();
    pull(&layby);
    let token_requests = real.requests("/token");
    assert!(
        token_requests.len() == 2
            && token_requests.iter().all(|request| request.header("authorization").is_none())
    );
}

#[test]
fn a_challenge_is_found_on_the_ping_and_read_however_it_is_written() {
    for (login, status, is_careless) in [
        (Login::Basic, 404, false),
        (Login::Basic, 403, false),
        (Login::Basic, 400, false),
        (Login::Bearer, 401, false),
        (Login::Bearer, 404, true),
    ] {
        let habits = Habits {
            login,
            credentials: Some("me:pw"),
            challenges_only_on_ping: Some(status),
            careless_challenges: is_careless,
            tokens_only_by_post: is_careless,
            ..Habits::default()
        };
        let (upstream, _) = with_image(Upstream::start(), habits);
        let layby =
            Layby::setup_with(&upstream.url.replace("://", "://me:pw@"), "max_connections = 1").start();
        layby.get("/v2/app/manifests/v1").expect(200);
        if status == 401 {
            upstream.state().tokens.clear();
        }
        pull(&layby);
    }
}

#[test]
fn a_further_scope_to_read_is_asked_for_once() {
    let (upstream, _) = with_image(
        Upstream::start(),
        Habits { login: Login::Bearer, metadata_scope: true, ..Habits::default() },
    );
    let layby = Layby::setup(&upstream.url).args(&["--tag-ttl", "0"]).start();
    for _ in 0..3 {
        pull(&layby);
        assert_eq!(layby.get("/v2/app/tags/list").expect(200).json()["tags"], json!(["v1"]));
    }
    assert_eq!([upstream.count("/token"), upstream.count("/token push")], [2, 0]);
}

#[test]
fn a_404_to_head_alone_proves_nothing() {
    let (upstream, image) =
        with_image(Upstream::start(), Habits { head_says_not_found: true, ..Habits::default() });
    upstream.add_blob("base", &image.blobs[0]);
    let layby = Layby::setup(&upstream.url).args(&["--tag-ttl", "0"]).start();
    layby.get(&image.blobs[0].path("base")).expect(200);
    layby.settle();
    layby.head(&image.blobs[1].path("app")).expect(200);
    (0..2).for_each(|_| pull(&layby));
    layby.get(&image.blobs[0].path("other")).expect(404);
    upstream.always("HEAD", &[Fault::status(500)]);
    layby.get("/v2/app/manifests/v1").expect_source("hit");
}

#[test]
fn a_429_pauses_only_what_was_refused() {
    let (upstream, image) = with_image(Upstream::start(), Habits::default());
    let layby = Layby::setup(&upstream.url).args(&["--tag-ttl", "0"]).start();
    layby.get("/v2/app/manifests/v1").expect(200);
    let limited = Fault::Answer(429, vec![("Retry-After", "600".into())], String::new());
    upstream.always("GET /manifests/", std::slice::from_ref(&limited));
    upstream.always("/busy/", &[limited]);
    for path in ["/v2/app/manifests/v2".into(), image.blobs[0].path("busy")] {
        (0..3).for_each(|_| _ = layby.get(&path).expect(429));
        assert_eq!(upstream.count(&path), 1);
    }
    layby.get("/v2/app/manifests/v1").expect_source("hit");
    pull(&layby);

    let other = upstream.blob("brief", 2, 10);
    upstream.script("/brief/", 1, &[Fault::status(429)]);
    assert_eq!(layby.get(&other.path("brief")).expect(429).header("retry-after"), "1");
}

#[test]
fn docker_hubs_other_names_lead_to_the_same_repositories() {
    let (first, hub) = (Upstream::start(), Upstream::start());
    let (mirrored, pushed) = (hub.manifest("library/app", "v1", "mirrored"), Manifest::noted("pushed"));
    let layby = Layby::setup(&first.url).args(&["--upstream", &format!("docker.io={}", hub.url)]).start();
    layby.put_manifest("index.docker.io/app", "ours", &pushed).expect(201);
    for name in ["docker.io", "index.docker.io", "registry-1.docker.io"] {
        for (tag, manifest) in [("v1", &mirrored), ("ours", &pushed)] {
            layby.get(&format!("/v2/library/app/manifests/{tag}?ns={name}")).expect_blob(&manifest.blob);
            layby.get(&format!("/v2/{name}/app/manifests/{tag}")).expect_blob(&manifest.blob);
        }
    }
    assert_eq!([first.count(""), hub.count("")], [0, 1]);
}

#[test]
fn a_blob_says_where_it_is_as_ollama_needs() {
    let (upstream, image) = with_image(Upstream::start(), Habits::default());
    let (layby, path) = (Layby::start(&upstream.url), image.blobs[0].path("app"));
    (0..2).for_each(|_| assert_eq!(layby.get(&path).expect(200).header("location"), path));
}

fn publish_stargz(upstream: &Upstream, layer: &Blob) {
    let (config, mut listed) = (upstream.blob("app", 2, 10), layer.descriptor(content::OCI_LAYER));
    listed["annotations"] = json!({ "containerd.io/snapshot/stargz/toc.digest": config.digest });
    upstream.add_blob("app", layer);
    let fields = json!({ "config": config.descriptor(content::OCI_CONFIG), "layers": [listed] });
    upstream.add_manifest("app", "v1", &Manifest::new(content::OCI_MANIFEST, fields));
}

#[test]
fn a_lazy_puller_gets_only_its_ranges_of_a_huge_layer_from_any_replica() {
    let (upstream, layer, gate) = (Upstream::start(), Blob::random(1, 20 * MIB), Gate::default());
    publish_stargz(&upstream, &layer);
    let setup = Store::Bucket.setup(&upstream.url).args(&["--cache-size", "1MiB"]);
    let (first, second) = (setup.start(), setup.replica().start());
    first.get("/v2/app/manifests/v1").expect(200);
    eventually("the replica has shared it", || !setup.stored("pulls").is_empty());
    upstream.always(&layer.digest, &[Fault::PauseAt(2 * MIB, gate.clone())]);
    for span in [20 * MIB - 51..20 * MIB, 9 * MIB..12 * MIB] {
        let reply =
            second.with("Range", &format!("bytes={}-{}", span.start, span.end - 1)).get(&layer.path("app"));
        assert!(reply.expect(206).body == layer.bytes[span]);
    }
    gate.open();
}

#[test]
fn a_ping_that_fails_is_not_taken_for_an_open_registry() {
    let habits = Habits { login: Login::Bearer, challenges_only_on_ping: Some(404), ..Habits::default() };
    let (upstream, _) = with_image(Upstream::start(), habits);
    let layby = Layby::start(&upstream.url);
    upstream.script("/manifests/", 1, &[]);
    upstream.script("", 1, &[Fault::status(503)]);
    layby.get("/v2/app/manifests/v1").expect(502);
    pull(&layby);
}

#[test]
fn no_pull_waits_in_silence_for_as_long_as_it_takes_every_url_to_time_out() {
    let (upstream, gate) = (Upstream::start(), Gate::default());
    upstream.always("", &[Fault::Silent(gate.clone())]);
    let layby =
        Layby::setup_with(&upstream.url, &format!("fallback_urls = {:?}", [&upstream.url; 2])).start();
    assert!(layby.get("/v2/app/manifests/v1").expect_error(504, "UNAVAILABLE").contains("for 28s"));
    gate.open();
}

#[test]
fn a_stargz_footer_does_not_wait_for_its_layer() {
    let (upstream, layer) = (Upstream::start(), Blob::random(1, 12 * MIB));
    publish_stargz(&upstream, &layer);
    let (layby, gate) = (Layby::start(&upstream.url), Gate::default());
    upstream.script(&layer.digest, 1, &[Fault::PauseAt(1000, gate.clone()), Fault::Corrupt]);
    layby.get("/v2/app/manifests/v1").expect(200);

    let start = 12 * MIB - 50_000;
    let ask = |range: String| layby.with("Range", &range).stream(&layer.path("app"));
    assert!(ask("bytes=-50000".into()).finish().unwrap().body == layer.bytes[start..]);
    assert!(ask(format!("bytes={start}-{}", 12 * MIB - 1)).finish().unwrap().body == layer.bytes[start..]);
    // A resume and a request for all of it still wait for the digest, which here is wrong.
    let checked = [ask(format!("bytes={start}-")), ask(format!("bytes=0-{}", 12 * MIB - 1))];
    gate.open();
    assert!(checked.into_iter().all(|reply| reply.finish().is_err()));
}
