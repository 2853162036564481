//! The web page in a real browser.

use serde_json::json;

use crate::support::browser::Browser;
use crate::support::daemons::*;
use crate::support::logins::rule;
use crate::support::*;

#[test]
fn every_view_shows_the_state_fits_a_phone_and_keeps_text_as_text() {
    if !isolate(&["chromium"]) {
        return;
    }
    let (upstream, image) = (Upstream::start(), Image::multi_platform(1));
    let layby = Layby::setup("none")
        .with_upstreams(&["up.example", "second.example"].map(|name| format!("{name}={}", upstream.url)))
        .start();
    upstream.add_image("library/base", "v1", &image);
    upstream.add_manifest(
        "library/base",
        &format!("{}.sig", image.top().digest().replace(':', "-")),
        &Manifest::noted("signature"),
    );
    layby.run(&["warm", "--pin", "library/base:v1"]).unwrap();
    Node::fresh("amd64").pull(&layby, "library/base", "v1").unwrap();
    let annotations = json!({ "note": "<img src=x>\u{202e}gpj", "long": "y".repeat(900) });
    let (long, hostile) = (
        format!("team/{}", "x".repeat(200)),
        Manifest::new(content::OCI_INDEX, json!({ "manifests": [], "annotations": annotations })),
    );
    layby.put_manifest(&long, "v2", &hostile).expect(201);
    layby.get(&format!("/v2/{long}/manifests/v2")).expect(200);
    layby.get("/v2/app/manifests/v1?ns=%3Cb%3Eother.example").expect(404);
    let (blob, _gate) = (upstream.blob("library/base", 9, 2 * MIB), upstream.pause("/blobs/", MIB));
    layby.stream(&blob.path("library/base")).take(MIB);

    let mut browser = Browser::start();
    browser.call(
        "Emulation.setDeviceMetricsOverride",
        json!({ "width": 390, "height": 2000, "deviceScaleFactor": 1, "mobile": false }),
    );
    browser.open(&layby.admin.url);
    let mut view = |click: &str, wanted: &[&str]| {
        browser.click(click);
        assert!(!browser.expect(wanted).contains("Sign in"));
        let overflows = "[document.documentElement, ...document.querySelectorAll('section')].some((node) => node.scrollWidth > node.clientWidth)";
        assert_eq!(
            browser.eval(&format!("[{overflows}, document.querySelectorAll('img, b').length]")),
            json!([false, 0]),
            "{click}"
        );
    };
    view("Activity", &["Recent pulls", "library/base:v1", &long, "127.0.0.1"]);
    view("team/x", &["v2", "pushed"]);
    view("v2", &[r"<img src=x>\u{202e}gpj", "yyy"]);
    view("Client set-up", &["certs.d/up.example/", "certs.d/second.example/", &layby.url]);
    view("Repositories", &[&long, "1 to 2 of 2", "linux/amd64, linux/arm64"]);
    view(
        "library/base:v1",
        &["linux/arm64", "whole", &image.blobs[1].digest[..19], "sig", "current", "Unpin"],
    );
    view("Unpin", &["Done.", "cached"]);
    layby.run(&["hold", "library/base:v1"]).unwrap();
    layby.run(&["block", &Blob::new("bad").digest]).unwrap();
    view(
        "Overview",
        &[
            "Held back",
            "library/base:v1",
            "Blocked",
            "Bandwidth saved",
            "1 MiB of 2 MiB",
            "not contacted",
            "<b>other.example",
            "(twice)",
            "0 B/s",
        ],
    );

    let corner = browser.eval("(({ x, y }) => ({ type: 'mouseMoved', x: x + 200, y: y + 50 }))(document.querySelector('svg').getBoundingClientRect())");
    browser.call("Input.dispatchMouseEvent", corner);
    browser.expect(&["/s to clients"]);
    browser.open(&format!("{}/?search=base", layby.admin.url));
    browser.expect(&["1 to 1 of 1"]);
}

#[test]
fn thousands_of_repositories_sort_and_page_behind_a_login_that_is_asked_for_once() {
    if !isolate(&["chromium"]) {
        return;
    }
    let upstream = Upstream::start();
    let layby = Layby::setup(&upstream.url)
        .users(&["ann"])
        .config(&format!("anonymous = 'none'\n{}", rule("ann", "*", "pull")))
        .start();
    let (ann, pull) = (layby.user("ann"), |number| format!("/v2/app{number:04}/manifests/v1"));
    concurrently(8, |lane| {
        for number in (lane..3000).step_by(8) {
            upstream.manifest(
                &format!("app{number:04}"),
                "v1",
                if number == 1234 { "the largest of all" } else { "" },
            );
            ann.get(&pull(number)).expect(200);
        }
    });
    let mut browser = Browser::start();
    browser.open(&format!("{}/#repositories", layby.admin.url));
    browser.expect(&["a login is needed"]);
    browser.click("Sign in");
    eventually("it asks", || browser.eval("0") == 0 && browser.prompts == 1);
    let polls =
        "performance.getEntriesByType('resource').filter(({ name }) => name.includes('/status')).length";
    let before = browser.eval(polls);
    eventually("it has polled again", || browser.eval(polls) != before);
    browser.login = Some(("ann", "ann-pw"));
    browser.click("Sign in");
    assert!(!browser.expect(&["Signed in as ann", "app0024", "1 to 25 of 3,000"]).contains("Sign in"));
    browser.click("Next");
    browser.expect(&["app0025", "26 to 50"]);
    browser.click("Size");
    browser.expect(&["Last use\napp1234", "1 to 25"]);
    browser.click("Pulls");
    browser.expect(&["Pulls ↓"]);
    ann.get(&pull(77)).expect(200);
    browser.expect(&["Last use\napp0077"]);
    assert_eq!(browser.prompts, 2);
}
