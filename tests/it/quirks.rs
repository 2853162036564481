//! The habits of public registries, each switched on in the test upstream.

use serde_json::json;

use crate::support::upstream::{Habits, Login};
use crate::support::*;

/// Does everything that a pull does, twice so that tags are checked too, with one download cut.
fn pull_works(habits: Habits, prepare: impl FnOnce(&Upstream)) -> Upstream {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[100_000, 10]));
    // Requests that overlap would use up each other's tokens.
    let keys = format!("prefetch = {}", !habits.single_use_tokens);
    upstream.state().habits = Habits { login: Login::Bearer, ..habits };
    for tag in ["v1", "v2", "v3"] {
        upstream.add_image("app", tag, &image);
    }
    prepare(&upstream);
    upstream.script(&format!("GET {}", image.blobs[0].digest), 3, &[Fault::CutAt(20_000)]);
    let layby = Layby::setup_with(&upstream.url, &keys).args(&["--tag-ttl", "0"]).start();
    for _ in 0..2 {
        let reply = layby.get("/v2/app/manifests/v1").expect_blob(&image.top().blob);
        assert_eq!(reply.header("docker-content-digest"), image.top().digest());
        assert_ne!(reply.header("x-layby-cache"), "stale");
        for blob in &image.blobs {
            assert_eq!(
                layby.head(&blob.path("app")).expect(200).header("content-length"),
                blob.bytes.len().to_string()
            );
            layby.get(&blob.path("app")).expect_blob(blob);
        }
        assert_eq!(layby.get("/v2/app/tags/list").json()["tags"], json!(["v1", "v2", "v3"]));
    }
    upstream
}

#[test]
fn blob_head_refused() {
    for status in [401, 403, 405] {
        pull_works(Habits::default(), |upstream| upstream.always("HEAD /blobs/", &[Fault::status(status)]));
    }
}

#[test]
fn no_digest_header() {
    pull_works(Habits::default(), |upstream| upstream.always("/manifests/", &[Fault::NoDigestHeader]));
}

#[test]
fn no_length() {
    pull_works(Habits::default(), |upstream| upstream.always("", &[Fault::NoLength]));
}

#[test]
fn manifests_as_plain_text() {
    pull_works(Habits { plain_text_manifests: true, ..Habits::default() }, |_| {});
}

#[test]
fn everything_redirects_to_relative_links_that_work_once_and_only_for_get() {
    let upstream = pull_works(Habits { signed_links: true, ..Habits::default() }, |_| {});
    assert!(upstream.count("GET /signed/ /manifests/") > 0 && upstream.count("GET /signed/ /tags/") > 0);
}

#[test]
fn paged_tags_with_relative_or_absolute_links() {
    for absolute_links in [false, true] {
        pull_works(Habits { page_size: Some(1), absolute_links, ..Habits::default() }, |_| {});
    }
}

#[test]
fn a_challenge_with_no_service_and_only_an_access_token() {
    let upstream =
        pull_works(Habits { no_service: true, access_token_only: true, ..Habits::default() }, |_| {});
    assert_eq!((upstream.count("/token"), upstream.count("/token service")), (1, 0));
}

#[test]
fn a_download_outlives_its_tokens_even_where_an_expired_one_draws_another_realm() {
    let upstream = pull_works(Habits { single_use_tokens: true, ..Habits::default() }, |_| {});
    assert!(upstream.requests("GET /blobs/").iter().any(|request| request.header("range").is_some()));
    assert_eq!(upstream.count("/useless-realm"), 0);
}

#[test]
fn a_token_server_on_another_host_may_refuse_with_403() {
    let (upstream, realm) = (Upstream::start(), Upstream::start());
    let challenge = format!("Bearer realm=\"{}/jwt/auth\",service=\"container_registry\"", realm.url);
    upstream.always("", &[Fault::Answer(401, vec![("WWW-Authenticate", challenge)], String::new())]);
    realm.always("", &[Fault::status(403)]);
    Layby::start(&upstream.url).get("/v2/app/manifests/v1").expect_error(403, "DENIED");
}
