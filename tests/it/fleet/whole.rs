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
