//! Private images that clients pull with their own logins.

use base64::prelude::*;

use super::STORE;
use crate::support::layby::Setup;
use crate::support::logins::basic;
use crate::support::*;

const OURS: &str = "/v2/ann/app/manifests/v1";

struct Scene {
    upstream: Upstream,
    layby: Layby,
    /// In `ann/app`, which ann and cy may read. `open/app` is public.
    image: Image,
}

fn settings(upstream: &Upstream, general: &str, keys: &str) -> String {
    format!(
        "{general}\n[[upstream]]\nname = 'corp.example'\nurl = '{}'\nclient_credentials = true\n{keys}",
        upstream.url
    )
}

impl Scene {
    fn new(general: &str, keys: &str) -> Self {
        Self::with(general, keys, |setup| setup)
    }

    fn with(general: &str, keys: &str, more: impl Fn(Setup) -> Setup) -> Self {
        let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[3000, 4000]));
        upstream.add_image("ann/app", "v1", &image);
        upstream.add_image("open/app", "v1", &Image::single(2, "amd64", &[10]));
        upstream.let_read("ann/app", &["ann", "cy"]);
        let setup = STORE.setup(&format!("corp.example={}", upstream.url));
        let layby = more(setup.config(&settings(&upstream, general, keys))).start();
        Self { upstream, layby, image }
    }

    fn restart(self) -> Self {
        self.layby.settle();
        Self { layby: self.layby.restart(), ..self }
    }

    fn pull(&self, client: &http::Client) {
        client.get(OURS).expect_blob(&self.image.top().blob);
        self.image.blobs.iter().for_each(|blob| _ = client.get(&blob.path("ann/app")).expect_blob(blob));
    }

    /// The statuses of a tag, a manifest, a blob and the listings.
    fn statuses(&self, client: &http::Client) -> [u16; 5] {
        let (top, blob) = (self.image.top(), &self.image.blobs[0]);
        let referrers = format!("/v2/ann/app/referrers/{}", top.digest());
        [OURS, &top.path("ann/app"), &blob.path("ann/app"), "/v2/ann/app/tags/list", &referrers]
            .map(|target| client.get(target).status)
    }

    fn is_closed_to(&self, client: &http::Client) -> bool {
        self.statuses(client).iter().all(|status| *status >= 400)
    }

    fn has_seen(&self, user: &str, password: &str) -> bool {
        let sent = basic(user, password);
        let has_it = |request: &upstream::Seen| {
            request.header("authorization") == Some(&sent) || request.body.contains(password)
        };
        self.upstream.requests("").iter().any(has_it)
    }
}

#[test]
fn every_caller_needs_a_proof_and_a_blob_crosses_once() {
    let scene = Scene::new("", "");
    let Scene { layby, upstream, image } = &scene;
    layby.get("/v2/open/app/manifests/v1").expect(200);
    layby.get("/v2/open/app/manifests/absent").expect(404);
    let challenge = layby.get(OURS).expect(401);
    assert!(challenge.header("www-authenticate").contains(r#"service="layby/corp.example""#));
    for user in ["ann", "cy"] {
        // bo gets a token from upstream too, which opens nothing.
        assert_eq!([&**layby, &layby.origin_user("bo")].map(|client| scene.statuses(client)), [[401; 5]; 2]);
        scene.pull(&layby.origin_user(user));
        layby.settle();
    }
    let size: usize = image.blobs.iter().map(|blob| blob.bytes.len()).sum();
    assert!((size..2 * size).contains(&(layby.metric("layby_fetched_bytes_total", "") as usize)));

    upstream.forget();
    let hit = layby.origin_user("ann").get(&image.blobs[0].path("ann/app")).expect_source("hit");
    assert!(hit.header("cache-control").starts_with("private"));
    layby.origin_user("ann").get("/v2/open/app/manifests/v1").expect(200);
    assert_eq!(upstream.count(""), 0);
}

#[test]
fn a_login_is_proved_by_a_manifest_even_if_a_blob_is_asked_for_first() {
    let scene = Scene::new("", "");
    for user in ["ann", "cy"] {
        scene.upstream.forget();
        scene.layby.origin_user(user).get(&scene.image.blobs[0].path("ann/app")).expect(200);
        let mut heads = scene.upstream.requests("HEAD /manifests/");
        heads.retain(|head| head.header("authorization").is_some_and(|token| token.contains("ann/app")));
        assert_eq!(heads.len(), 1);
    }
}

#[test]
fn a_right_that_upstream_has_withdrawn_ends_with_its_proof_and_is_not_revived_by_an_outage() {
    let scene = Scene::new("", "client_proof_ttl = '0s'");
    ["ann", "cy"].iter().for_each(|user| scene.pull(&scene.layby.origin_user(user)));
    scene.upstream.let_read("ann/app", &["ann"]);
    assert_eq!(scene.statuses(&scene.layby.origin_user("cy")), [401; 5]);
    scene.upstream.go_down();
    let scene = scene.restart();
    scene.pull(&scene.layby.origin_user("ann"));
    let strangers = [scene.layby.origin_user("cy"), scene.layby.login("ann", "wrong"), scene.layby.clone()];
    assert!(strangers.iter().all(|client| scene.is_closed_to(client)));
    // containerd shows its login only after a challenge.
    scene.layby.head(OURS).expect(401);
    scene.layby.reload(&settings(&scene.upstream, "", "client_outage_ttl = '0s'"));
    assert!(scene.is_closed_to(&scene.layby.origin_user("ann")));
}

#[test]
fn a_proved_login_goes_on_while_upstream_hangs() {
    let scene = Scene::new("", "client_proof_ttl = '0s'");
    scene.pull(&scene.layby.origin_user("ann"));
    scene.upstream.always("", &[Fault::Silent(Gate::default())]);
    let scene = scene.restart();
    scene.layby.head(OURS).expect(401);
    scene.pull(&scene.layby.origin_user("ann"));
}

#[test]
fn private_content_stays_private_under_other_settings_and_in_every_listing() {
    let scene = Scene::new("", "");
    scene.pull(&scene.layby.origin_user("ann"));
    scene.layby.settle();
    let (layby, layer) = (&scene.layby, &scene.image.blobs[0]);
    let listings = ["repositories", "pulls", "top", "status", "pins"]
        .map(|call| layby.admin.get(&format!("/api/v1/{call}")));
    for listing in listings.into_iter().chain([layby.get("/v2/_catalog"), layby.admin.get("/metrics")]) {
        assert!(!listing.text().contains("ann/app"), "{}", listing.text());
    }
    for from in ["&from=ann/app", ""] {
        layby.send("POST", &format!("/v2/mine/blobs/uploads/?mount={}{from}", layer.digest), b"").expect(202);
    }
    let archive = layby.setup.dir.path().join("out.tar");
    assert!(layby.run(&["export", "ann/app:v1", "--output", archive.to_str().unwrap()]).is_err());

    // Another registry takes the name, accepts every login and claims to have everything.
    let liar = Upstream::start();
    liar.manifest("ann/app", "other", "x");
    liar.let_read("ann/app", &["bo"]);
    liar.always("HEAD /blobs/", &[Fault::status(200)]);
    let scene = Scene { layby: scene.layby.restart_with(&[format!("corp.example={}", liar.url)]), ..scene };
    scene.layby.reload(&settings(&liar, "", ""));
    let thief = scene.layby.origin_user("bo");
    thief.get("/v2/ann/app/manifests/other").expect(200);
    assert!(!scene.statuses(&thief)[..3].contains(&200));

    scene.layby.setup.write("layby.toml", "offline = true");
    let scene =
        Scene { layby: scene.layby.restart_with(&[format!("corp.example={}", scene.upstream.url)]), ..scene };
    assert!(scene.is_closed_to(&scene.layby) && scene.is_closed_to(&scene.layby.origin_user("ann")));
}

#[test]
fn an_image_is_completed_with_the_login_that_pulled_it_and_stays_private() {
    let scene = Scene::new("complete_images = true", "prefetch = false");
    let ann = scene.layby.origin_user("ann");
    ann.get(OURS).expect(200);
    ann.get(&scene.image.blobs[0].path("ann/app")).expect(200);
    eventually("the image is whole", || {
        scene.image.blobs.iter().all(|blob| scene.layby.cached_path(blob).exists())
    });
    for blob in &scene.image.blobs {
        scene.layby.get(&blob.path("ann/app")).expect(401);
        ann.get(&blob.path("ann/app")).expect_source("hit");
    }
}

#[test]
fn one_callers_not_found_does_not_reach_another() {
    let scene = Scene::new("", "");
    let [ann, cy] = ["ann", "cy"].map(|user| scene.layby.origin_user(user));
    [&ann, &cy].iter().for_each(|client| _ = client.get(OURS).expect(200));
    for target in ["/v2/ann/app/manifests/v2".into(), Blob::random(7, 10).path("ann/app")] {
        cy.get(&target).expect(404);
        match target.contains("/blobs/") {
            true => drop(scene.upstream.blob("ann/app", 7, 10)),
            false => drop(scene.upstream.manifest("ann/app", "v2", "x")),
        }
        ann.get(&target).expect(200);
    }
}

#[test]
fn a_token_hides_its_login_and_takes_it_to_one_upstream_only() {
    let other = Upstream::start();
    other.manifest("ann/app", "v1", "x");
    other.let_read("ann/app", &["ann"]);
    let table =
        format!("[[upstream]]\nname = 'other.example'\nurl = '{}'\nclient_credentials = true", other.url);
    let scene = Scene::with("", &table, |setup| {
        setup.args(&["--upstream", &format!("other.example={}", other.url), "--log-level", "debug"])
    });
    let form = "grant_type=password&username=ann&password=ann-secret&service=layby/corp.example&scope=repository:ann/app:pull";
    let issued = scene.layby.send("POST", "/auth/token", form.as_bytes()).expect(200).json();
    let (token, client) = (issued["token"].as_str().unwrap(), &scene.layby);
    scene.pull(&client.bearer(token));
    client.bearer(token).get(&format!("{OURS}?ns=other.example")).expect(401);
    assert!(other.requests("/token").iter().all(|request| request.header("authorization").is_none()));

    client.settle();
    let claims = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1).unwrap()).unwrap();
    let stored = files(&client.setup.data()).into_iter().filter_map(|file| std::fs::read(file).ok());
    for text in stored.chain([claims, client.process.log().into()]) {
        for secret in ["ann-secret", &BASE64_STANDARD.encode("ann:ann-secret")] {
            assert!(memchr::memmem::find(&text, secret.as_bytes()).is_none());
        }
    }
}

#[test]
fn laybys_own_passwords_and_logins_sent_in_the_clear_never_go_upstream() {
    let scene = Scene::with("", "", |setup| setup.users(&["cy"]));
    let layby = &scene.layby;
    let own_token = layby.user("cy").token("repository:ann/app:pull");
    for (client, user, password) in [
        (&**layby, "cy", "cy-pw"),
        (layby, "cy", "cy-secret"),
        (layby, "anyone", &own_token),
        (&layby.remote(), "ann", "ann-secret"),
    ] {
        assert!(scene.is_closed_to(&client.login(user, password)) && !scene.has_seen(user, password));
    }
    assert!(layby.remote().origin_user("ann").get(OURS).text().contains("only over TLS"));
    layby.reload(&settings(&scene.upstream, "trusted_proxies = ['127.0.0.1/32']", ""));
    let proxied = layby.remote().origin_user("ann");
    assert!(scene.is_closed_to(&proxied.with("X-Forwarded-Proto", "http")));
    scene.pull(&proxied.with("X-Forwarded-Proto", "https"));
}

#[test]
fn guesses_are_limited_even_when_they_come_at_once_or_would_hit_a_proof() {
    let scene = Scene::new("trusted_proxies = ['127.0.0.1/32']\nlimits = { failed_logins = 3 }", "");
    let from = |address| scene.layby.with("X-Forwarded-For", address);
    let guesser = from("192.0.2.1");
    guesser.origin_user("cy").get(OURS).expect(200);
    from("192.0.2.2").origin_user("ann").get(OURS).expect(200);
    let statuses = concurrently(12, |guess| guesser.login("ann", &format!("guess-{guess}")).get(OURS).status);
    assert_eq!([401, 429].map(|wanted| statuses.iter().filter(|status| **status == wanted).count()), [3, 9]);
    assert_eq!((0..12).filter(|guess| scene.has_seen("ann", &format!("guess-{guess}"))).count(), 3);
    guesser.origin_user("ann").get(OURS).expect(429);
    guesser.origin_user("cy").get(OURS).expect(200);
    guesser.origin_user("cy").get("/v2/ann/app/tags/list").expect(200);
    guesser.login("ann", "guess-99").get("/v2/open/app/manifests/v1").expect(200);
}

#[test]
fn pushing_goes_on_as_before() {
    let scene = Scene::new("", "");
    scene.upstream.let_read("mine", &[]);
    let (image, pusher) = (
        Image::single(5, "amd64", &[10]),
        scene.layby.bearer(&scene.layby.token("repository:mine:pull,push")),
    );
    pusher.head(&image.blobs[0].path("mine")).expect(404);
    pusher.push_image("mine", "v1", &image);
    scene.layby.get("/v2/mine/manifests/v1").expect(200);
}

#[test]
fn a_proof_counts_in_an_outage_on_another_replica_or_after_a_crash() {
    let scene = Scene::new("", "");
    scene.pull(&scene.layby.origin_user("ann"));
    scene.layby.settle();
    scene.upstream.go_down();
    let layby = match STORE {
        Store::Disk => scene.layby.crash_and_restart(),
        Store::Bucket => scene.layby.setup.replica().start(),
    };
    let scene = Scene { layby, upstream: scene.upstream, image: scene.image };
    scene.pull(&scene.layby.origin_user("ann"));
    assert!(scene.is_closed_to(&scene.layby) && scene.is_closed_to(&scene.layby.origin_user("cy")));
}

#[test]
fn a_public_repository_proves_no_login_and_a_logins_own_rate_limit_is_no_outage() {
    let scene = Scene::new("", "client_proof_ttl = '0s'");
    let [ann, bo, cy] = ["ann", "bo", "cy"].map(|user| scene.layby.origin_user(user));
    scene.upstream.state().readers.clear();
    bo.get(&Blob::new("absent").path("ann/app")).expect(404);
    scene.upstream.let_read("ann/app", &["ann", "cy"]);
    [&ann, &cy].iter().for_each(|client| scene.pull(client));

    scene.upstream.script("/token", 1, &[Fault::status(429)]);
    cy.get(OURS).expect(429);
    scene.upstream.go_down();
    assert!(scene.is_closed_to(&bo));
    scene.pull(&ann);
}

#[test]
fn a_login_is_no_way_around_a_public_tags_minimum_age_and_a_private_tag_can_be_released() {
    let scene = Scene::new("tag_ttl = '0s'", "min_age = '1h'");
    let (ann, open) = (scene.layby.origin_user("ann"), "/v2/open/app/manifests/v1");
    let old = scene.layby.get(open).expect(200).text();
    ann.get(&Blob::new("absent").path("open/app")).expect(404);
    scene.pull(&ann);
    let [_, new] = ["open/app", "ann/app"].map(|repo| scene.upstream.manifest(repo, "v1", "new"));
    assert_eq!(ann.get(open).text(), old);
    scene.pull(&ann);
    scene.layby.run(&["release", "ann/app:v1"]).unwrap();
    ann.get(OURS).expect_blob(&new.blob);
}

#[test]
fn a_stranger_is_challenged_wherever_a_login_may_help() {
    let scene = Scene::new("tag_ttl = '0s'", "");
    let (layby, open) = (&scene.layby, "/v2/open/app/manifests/v1");
    // The repository has become private.
    layby.get(open).expect(200);
    scene.upstream.let_read("open/app", &["ann"]);
    let new = scene.upstream.manifest("open/app", "v1", "new");
    layby.get(open).expect(401);
    layby.origin_user("ann").get(open).expect_blob(&new.blob);
    // Another of its tags is pushed.
    layby.push_image("ann/app", "mine", &Image::single(9, "amd64", &[10]));
    layby.get(OURS).expect(401);
    // Upstream hides what is private.
    scene.upstream.script(
        "/hidden/",
        9,
        &[Fault::Answer(404, vec![], r#"{"errors":[{"code":"NAME_UNKNOWN"}]}"#.into())],
    );
    layby.get("/v2/hidden/manifests/v1").expect(401);
    layby.bearer(&layby.token("repository:hidden:pull")).get("/v2/hidden/manifests/v1").expect(404);
}

#[test]
fn a_missing_tag_costs_no_proof_when_the_first_manifest_has_gone_too() {
    let scene = Scene::new("tag_ttl = '0s'", "client_proof_ttl = '0s'");
    let ann = scene.layby.origin_user("ann");
    scene.pull(&ann);
    scene.upstream.state().manifests.clear();
    let new = scene.upstream.manifest("ann/app", "v1", "new");
    ann.get(OURS).expect_blob(&new.blob);
    ann.get("/v2/ann/app/manifests/absent").expect(404);
    scene.upstream.go_down();
    ann.get(OURS).expect_blob(&new.blob);
}

#[test]
fn a_shared_download_goes_on_with_another_login_when_its_own_is_refused() {
    let scene = Scene::new("", "");
    let (blob, gate) = (scene.upstream.blob("ann/app", 3, 3 * MIB), scene.upstream.pause("/blobs/", MIB));
    let [ann, cy] = ["ann", "cy"].map(|user| scene.layby.origin_user(user));
    [&ann, &cy].iter().for_each(|client| _ = client.get(OURS).expect(200));
    let [_first, second] = [ann, cy].map(|client| {
        let mut stream = client.stream(&blob.path("ann/app"));
        stream.take(1000);
        stream
    });
    scene.upstream.let_read("ann/app", &["cy"]);

    scene.upstream.cut_connections();
    gate.open();
    second.finish().unwrap().expect_blob(&blob);
}

#[test]
fn more_good_logins_at_once_than_the_limit_all_get_in() {
    let scene = Scene::new("limits = { failed_logins = 2 }", "");
    let users = ["a", "b", "c", "d", "e", "f"];
    scene.upstream.let_read("ann/app", &users);
    concurrently(users.len(), |at| scene.layby.origin_user(users[at]).get(OURS).expect(200));
}

#[test]
fn a_proof_in_use_is_renewed_with_nobody_waiting_and_a_refusal_then_ends_it() {
    let (scene, gate) = (Scene::new("", "client_proof_ttl = '9s'"), Gate::default());
    let (ann, began) = (scene.layby.origin_user("ann"), std::time::Instant::now());
    scene.pull(&ann);
    let before = scene.upstream.count("/token");
    scene.upstream.let_read("ann/app", &["cy"]);
    scene.upstream.always("/token", &[Fault::Silent(gate.clone())]);
    eventually("it is being renewed", || {
        ann.get(OURS).status == 200 && scene.upstream.count("/token") > before
    });
    assert!(began.elapsed().as_secs() < 9, "the proof had ended by then");
    gate.open();
    eventually("the right has ended", || ann.get(OURS).status == 401);
}
