//! Webhooks. The stand-in's tests compare their envelope with distribution's.

use serde_json::{Value, json};

use crate::support::*;

fn receiver() -> Upstream {
    let receiver = Upstream::start();
    receiver.always("/ok", &[Fault::status(204)]);
    receiver
}

/// Waits for this many events, and gives the action, repository and tag of each.
fn events(receiver: &Upstream, path: &str, count: usize) -> Vec<Value> {
    eventually("the events have come", || receiver.count(path) >= count);
    let brief = |request: &upstream::Seen| {
        let event = &serde_json::from_str::<Value>(&request.body).unwrap()["events"][0];
        json!([event["action"], event["target"]["repository"], event["target"]["tag"]])
    };
    receiver.requests(path).iter().map(brief).collect()
}

#[test]
fn events_are_filtered_signed_and_tell_of_mirrored_tags() {
    let (upstream, receiver) = (Upstream::start(), receiver());
    let hook = |path: &str, keys: &str| format!("[[webhook]]\nurl = '{}/ok/{path}'\n{keys}\n", receiver.url);
    let settings = [
        format!(
            "tag_ttl = '0s'\n[[upstream]]\nname = 'corp'\nurl = '{}'\nmin_age_overrides = [{{ tags = 'slow', min_age = '1h' }}]\n",
            upstream.url
        ),
        hook("usual", "secret = 'key'\nignore_media_types = ['application/octet-stream']"),
        hook("some", "repositories = 'team/*'\ntags = 'v*'"),
        hook("tags", "actions = ['move', 'wait']"),
    ];
    let layby = Layby::setup(&format!("corp={}", upstream.url)).config(&settings.concat()).start();
    for note in ["old", "new"] {
        for tag in ["quick", "slow"] {
            upstream.manifest("app", tag, note);
            concurrently(4, |_| layby.get(&format!("/v2/app/manifests/{tag}")).expect(200));
        }
    }
    layby.run(&["release", "app:slow"]).unwrap();
    layby.push_blob("team/app", &Blob::random(1, 100));
    for (repo, tag) in [("other", "v1"), ("team/app", "dev"), ("team/app", "v1")] {
        layby.put_manifest(repo, tag, &Manifest::noted("a")).expect(201);
    }
    layby.send("DELETE", "/v2/team/app/manifests/v1", b"").expect(202);

    let last = [json!(["push", "team/app", "v1"]), json!(["delete", "team/app", "v1"])];
    assert_eq!(events(&receiver, "/some", 2), last);
    assert_eq!(events(&receiver, "/usual", 4)[2..], last);
    assert_eq!(
        json!(events(&receiver, "/tags", 3)),
        json!([["move", "corp/app", "quick"], ["wait", "corp/app", "slow"], ["move", "corp/app", "slow"]])
    );
    assert!(
        receiver
            .requests("/tags")
            .iter()
            .all(|request| request.body.contains(Manifest::noted("old").digest()))
    );
    let signed = &receiver.requests("/usual")[0];
    let key = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, b"key");
    let expected = format!("sha256={}", hex::encode(aws_lc_rs::hmac::sign(&key, signed.body.as_bytes())));
    assert_eq!(signed.header("x-layby-signature"), Some(&*expected));
}

#[test]
fn a_failing_receiver_holds_nothing_up_gets_its_events_later_and_loses_only_what_overflows() {
    let (receiver, gate) = (Upstream::start(), Gate::default());
    receiver.always("/silent", &[Fault::Silent(gate.clone())]);
    receiver.script("/flaky", 2, &[Fault::status(503)]);
    receiver.script("/flaky", 3, &[Fault::status(400)]);
    receiver.always("/flaky", &[Fault::status(200)]);
    let base = receiver.url.replace("://", "://ann:hidden@");
    let settings = format!(
        "[[webhook]]\nname = 'silent'\nurl = '{base}/silent'\nactions = ['pull']\ntimeout = '1h'\n[[webhook]]\nname = 'flaky'\nurl = '{base}/flaky?token=hidden'"
    );
    let layby = Layby::setup("none").config(&settings).start();
    for tag in ["a", "b", "c"] {
        layby.put_manifest("app", tag, &Manifest::noted("a")).expect(201);
    }
    concurrently(4, |_| (0..2505).for_each(|_| drop(layby.head("/v2/app/manifests/a").expect(200))));
    assert_eq!(layby.metric("layby_webhook_events_total", r#"result="dropped",webhook="silent""#), 20.0);
    assert_eq!(layby.metric("layby_webhook_queue", "silent"), 10_000.0);

    let tags: Vec<_> = events(&receiver, "/flaky", 7).iter().map(|event| event[2].clone()).collect();
    assert_eq!(tags, ["a", "a", "a", "a", "a", "b", "c"]);
    assert_eq!(layby.metric("layby_webhook_events_total", r#"result="dropped",webhook="flaky""#), 1.0);
    assert_eq!(
        receiver.requests("/flaky")[0].header("authorization"),
        Some(&*logins::basic("ann", "hidden"))
    );
    assert!(!(layby.process.log() + &layby.admin.get("/metrics").text()).contains("hidden"));
    gate.open();
}
