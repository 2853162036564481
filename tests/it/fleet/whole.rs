//! Whole images, where each request of a pull may reach another replica.

use serde_json::json;

use super::*;

#[test]
fn a_pull_that_is_spread_over_replicas_is_completed_and_outlives_them() {
    let (upstream, [old, new]) = (Upstream::start(), [1, 2].map(|number| Image::build(1, number, 1000)));
    upstream.add_image("app", "v1", &old);
    let [first, second] = fleet(Layby::setup(&upstream.url).args(&["--tag-ttl", "0s"]));
    first.get("/v2/app/manifests/v1").expect(200);
    old.blobs[1..].iter().for_each(|blob| _ = second.get(&blob.path("app")).expect(200));
    let signature = format!("/v2/app/manifests/{}.sig", old.top().digest().replace(':', "-"));
    second.get(&signature).expect(404);
    second.settle_images();
    assert_eq!(first.json(&["ls"])[0]["whole"], json!(["linux/amd64"]));

    upstream.add_image("app", "v1", &new);
    second.head("/v2/app/manifests/v1").expect(200);
    upstream.go_down();
    let setup = first.setup.clone();
    drop((first, second));
    let newcomer = join(&setup);
    expect_image(&newcomer, "app", "v1", &old);
    newcomer.get(&signature).expect(404);
    let history = newcomer.json(&["ls"])[0]["history"].clone();
    assert_eq!([&history[0]["digest"], &history[1]["digest"]], [new.top().digest(), old.top().digest()]);
}

#[test]
fn what_one_replica_learns_serves_the_others_in_an_outage() {
    let (upstream, [old, new]) = (Upstream::start(), [1, 2].map(|number| Image::build(1, number, 1000)));
    upstream.add_image("app", "v1", &old);
    upstream.add_blob("base", &old.blobs[0]);
    let [first, second] = fleet(Layby::setup(&upstream.url).args(&["--tag-ttl", "0s"]));
    first.get(&old.blobs[0].path("base")).expect(200);
    Node::fresh("amd64").pull(&first, "app", "v1").unwrap();
    first.settle_images();

    let (referrers, signature) =
        (format!("/v2/app/referrers/{}", old.top().digest()), Manifest::referrer(old.top(), "x/signature"));
    second.get(&referrers).expect(200);
    let index = Manifest::new(content::OCI_INDEX, json!({ "manifests": [signature.descriptor()] }));
    upstream.add_manifest("app", &old.top().digest().replace(':', "-"), &index);
    first.get(&referrers).expect(200);

    // Only the CDN is down, and only the first replica has tried it.
    upstream.add_image("app", "v1", &new);
    upstream.always("GET /blobs/", &[Fault::status(503)]);
    assert!(Node::fresh("amd64").pull(&first, "app", "v1").is_err());
    eventually("the second knows", || second.head("/v2/app/manifests/v1").header("x-layby-cache") == "stale");
    upstream.go_down();
    expect_image(&second, "app", "v1", &old);
    assert!(second.get(&referrers).text().contains(signature.digest()));
}
