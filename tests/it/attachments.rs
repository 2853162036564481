//! Signatures go when their subject's own registry has lost it, and never because the settings changed.

use serde_json::json;

use super::STORE;
use crate::support::*;

const UPKEEP: &str = "gc = { grace = '0s' }\nretention = [{ repositories = '*', untagged_after = '0s' }]\n";

fn signature_tag(subject: &Manifest) -> String {
    format!("{}.sig", subject.digest().replace(':', "-"))
}

/// Attaches a signature in each of the two ways, and returns their paths.
fn sign(layby: &Layby, repo: &str, subject: &Manifest) -> [String; 2] {
    let (referrer, tag) = (Manifest::referrer(subject, "x/signature"), signature_tag(subject));
    layby.put_manifest(repo, referrer.digest(), &referrer).expect(201);
    layby.put_manifest(repo, &tag, &Manifest::noted(&tag)).expect(201);
    [referrer.path(repo), format!("/v2/{repo}/manifests/{tag}")]
}

/// Whether each outlasts enough collections to drop a tag, its manifest, and what was attached to that.
fn kept(layby: &Layby, paths: &[String; 2]) -> [bool; 2] {
    (0..3).for_each(|_| _ = layby.run(&["gc"]).unwrap());
    paths.each_ref().map(|path| layby.get(path).header("x-layby-cache") == "pushed")
}

#[test]
fn a_signature_of_a_mirrored_image_outlives_every_change_of_settings() {
    let (home, other) = (Upstream::start(), Upstream::start());
    let subject = home.manifest("org/app", "v1", "image");
    let (table, flag) = logins::private_upstream("home", &home.url);
    let mut layby = STORE.setup(&flag).config(&format!("{UPKEEP}{table}")).start();
    layby.get("/v2/org/app/manifests/v1").expect(200);
    let signatures = sign(&layby, "org/app", &subject);
    layby.run(&["evict", "org/app"]).unwrap();
    // Nobody has it now, and only its own registry's word may count.
    home.state().manifests.clear();

    let moved = format!("other={}", other.url);
    for (upstreams, config) in [
        (vec![moved.clone()], String::new()),
        (vec![format!("home={}", other.url)], String::new()),
        (vec!["none".into()], String::new()),
        (vec![flag.clone()], format!("local_only = 'org/*'\n{table}")),
        (vec![flag.clone()], format!("{table}path_prefix = 'elsewhere'")),
        (vec![flag.clone()], String::new()),
    ] {
        layby.setup.write("layby.toml", format!("{UPKEEP}{config}"));
        layby = layby.restart_with(&upstreams);
        assert_eq!(kept(&layby, &signatures), [true; 2], "{upstreams:?} {config}");
    }

    layby.setup.write("layby.toml", format!("not_found_ttl = '0s'\n{UPKEEP}{table}"));
    let layby = layby.restart_with(&[moved, flag]);
    home.always("", &[Fault::page_not_found()]);
    assert_eq!(kept(&layby, &signatures), [true; 2]);
    home.heal();
    assert_eq!(kept(&layby, &signatures), [false; 2]);
}

#[test]
fn attachments_go_with_their_pushed_subject_whatever_upstream_says_of_strangers() {
    // As Docker Hub does for a repository that it does not have.
    let upstream = Upstream::start();
    upstream.always("", &[Fault::status(401)]);
    let layby = STORE.setup(&upstream.url).config(UPKEEP).start();
    for (is_signed_first, is_deleted) in [(false, true), (true, true), (false, false), (true, false)] {
        let subject = Manifest::noted(&format!("{is_signed_first} {is_deleted}"));
        let early = is_signed_first.then(|| sign(&layby, "app", &subject));
        layby.put_manifest("app", "v1", &subject).expect(201);
        let signatures = early.unwrap_or_else(|| sign(&layby, "app", &subject));
        assert_eq!(kept(&layby, &signatures), [true; 2]);
        layby
            .send(
                "DELETE",
                &if is_deleted { subject.path("app") } else { "/v2/app/manifests/v1".into() },
                b"",
            )
            .expect(202);
        assert_eq!(kept(&layby, &signatures), [false; 2], "{is_signed_first} {is_deleted}");
    }
    assert_eq!(layby.setup.stored("blobs"), [0; 0]);
}

#[test]
fn a_signature_of_a_mirrored_image_outlives_a_pushed_copy_of_it() {
    let upstream = Upstream::start();
    let (subject, layby) =
        (upstream.manifest("app", "v1", "image"), STORE.setup(&upstream.url).config(UPKEEP).start());
    layby.get("/v2/app/manifests/v1").expect(200);
    let signatures = sign(&layby, "app", &subject);
    layby.put_manifest("app", "copy", &subject).expect(201);
    layby.send("DELETE", &subject.path("app"), b"").expect(202);
    upstream.go_down();
    assert_eq!(kept(&layby, &signatures), [true; 2]);
}

#[test]
fn a_repository_of_signatures_alone_keeps_its_tags() {
    let (layby, subject) =
        (STORE.setup("none").config(UPKEEP).start(), Manifest::noted("in another repository"));
    assert!(kept(&layby, &sign(&layby, "signatures", &subject))[1]);
}

#[test]
fn a_rule_that_only_counts_tags_drops_a_signatures_tag_too() {
    let config = "gc = { grace = '0s' }\nretention = [{ repositories = 'ci/*', keep_tags = 5 }]";
    let (layby, subject) = (STORE.setup("none").config(config).start(), Manifest::noted("image"));
    for repo in ["ci/app", "unruled"] {
        layby.put_manifest(repo, "v1", &subject).expect(201);
        sign(&layby, repo, &subject);
        layby.send("DELETE", &subject.path(repo), b"").expect(202);
    }
    let dropped = layby.json(&["gc"]);
    assert_eq!(
        [&dropped["tags"], &dropped["manifests"]],
        [&json!([format!("ci/app:{}", signature_tag(&subject))]), &json!([])]
    );
}

#[test]
fn a_signature_outlives_a_pushed_copy_of_an_image_that_was_never_pulled() {
    let upstream = Upstream::start();
    let subject = upstream.manifest("app", "v1", "image");
    let layby = STORE.setup(&upstream.url).config(UPKEEP).start();
    layby.put_manifest("app", "copy", &subject).expect(201);
    let signatures = sign(&layby, "app", &subject);
    layby.send("DELETE", &subject.path("app"), b"").expect(202);
    upstream.always("", &[Fault::status(503)]);
    assert_eq!(kept(&layby, &signatures), [true; 2]);
    assert_eq!(kept(&layby.restart_with(&["none"]), &signatures), [true; 2]);
}

#[test]
fn a_subject_that_was_signed_and_deleted_during_an_outage_is_lost_only_once_upstream_says_so() {
    let (upstream, subject) = (Upstream::start(), Manifest::noted("image"));
    upstream.always("", &[Fault::status(503)]);
    let layby = STORE.setup(&upstream.url).config(UPKEEP).start();
    layby.put_manifest("app", "v1", &subject).expect(201);
    let signatures = sign(&layby, "app", &subject);
    layby.send("DELETE", &subject.path("app"), b"").expect(202);
    assert_eq!(kept(&layby, &signatures), [true; 2]);
    upstream.heal();
    assert_eq!(kept(&layby.restart(), &signatures), [false; 2]);
}
