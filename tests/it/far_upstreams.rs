//! Saving time on a link with delay: the order of layers, and round trips that clients need not wait for.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::time::Duration;

use crate::support::pki::Authority;
use crate::support::upstream::Login;
use crate::support::*;

const TAG: &str = "/v2/app/manifests/v1";

#[test]
fn a_layer_that_goes_out_of_turn_is_asked_for_in_short_ranges_and_still_crosses_once() {
    for habit in [None, Some(Fault::IgnoreRange), Some(Fault::CutAt(1000))]
        .into_iter()
        .chain([400, 403, 404, 501].map(|status| Some(Fault::status(status))))
        .chain([Some(Fault::RangeAs200)])
    {
        let goes_out_of_turn = |_| {
            let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[3 * MIB, 8 * MIB]));
            let second = format!("GET {}", image.blobs[1].digest);
            upstream.add_image("app", "v1", &image);
            upstream.always(&image.blobs[0].digest, &[Fault::Throttle(MIB)]);
            habit.iter().for_each(|fault| upstream.script(&second, 1, std::slice::from_ref(fault)));
            let layby = Layby::start(&upstream.url);
            Node::fresh("amd64").pull(&layby, "app", "v1").unwrap();

            let size: usize =
                image.blobs.iter().chain([&image.top().blob]).map(|blob| blob.bytes.len()).sum();
            assert_eq!(upstream.state().body_bytes, size);
            let first_range = upstream.requests(&second)[0].header("range").map(String::from);
            first_range
                .inspect(|range| {
                    assert!(range.strip_prefix("bytes=0-").unwrap().parse::<usize>().unwrap() < 4 * MIB)
                })
                .is_some()
        };
        // If the machine stalls, the first layer seems to, and the second gets a full turn.
        assert!((0..3).any(goes_out_of_turn));
    }
}

#[test]
fn a_layer_that_has_no_bytes_yet_because_of_its_turn_waits_out_a_short_outage() {
    for (fault, size) in
        [(Fault::HangUp, 4 * MIB), (Fault::status(503), 4 * MIB), (Fault::status(503), 2 * MIB)]
    {
        let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[4 * MIB, size]));
        let [first, second] = [0, 1].map(|layer| format!("GET {}", image.blobs[layer].digest));
        upstream.add_image("app", "v1", &image);
        upstream.always(&first, &[Fault::Throttle(4 * MIB)]);
        upstream.script(&second, 7, &[fault]);
        let layby = Layby::start(&upstream.url);
        layby.get(TAG).expect(200);
        let _lower = layby.stream(&image.blobs[0].path("app"));
        layby.get(&image.blobs[1].path("app")).expect_blob(&image.blobs[1]);
        assert!(upstream.count(&second) > 7);
    }
}

#[test]
fn a_small_layer_that_has_had_only_its_first_bytes_waits_out_a_short_outage() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[4 * MIB, 3 * MIB]));
    let [first, second] = [0, 1].map(|layer| format!("GET {}", image.blobs[layer].digest));
    upstream.add_image("app", "v1", &image);
    upstream.always(&first, &[Fault::Throttle(2 * MIB)]);
    upstream.script(&second, 1, &[Fault::CutAt(1000)]);
    upstream.script(&second, 8, &[Fault::status(503)]);
    let layby = Layby::start(&upstream.url);
    layby.get(TAG).expect(200);
    let _lower = layby.stream(&image.blobs[0].path("app"));
    layby.get(&image.blobs[1].path("app")).expect_blob(&image.blobs[1]);
    assert!(upstream.count(&second) > 9);
}

#[test]
fn a_client_that_goes_while_there_is_nothing_to_send_it_is_missed_and_one_that_half_closes_is_not() {
    let upstream = Upstream::start();
    let (layby, blob) = (Layby::start(&upstream.url), upstream.blob("app", 1, 2 * MIB));
    let (answer, rest) = (Gate::default(), Gate::default());
    upstream.script("GET", 1, &[Fault::Silent(answer.clone()), Fault::PauseAt(1000, rest.clone())]);
    let await_clients = |count: f64| {
        eventually(&format!("{count} clients are left"), || {
            layby.metric("layby_download_clients", "") == count
        })
    };
    let [early, mut half_closed] = [(); 2].map(|()| {
        let mut socket = layby.connect();
        let request = format!("GET {} HTTP/1.1\r\nHost: h\r\n\r\n", blob.path("app"));
        socket.write_all(request.as_bytes()).unwrap();
        socket
    });
    await_clients(2.0);
    drop(early);
    half_closed.shutdown(Shutdown::Write).unwrap();
    answer.open();
    let mut late = layby.stream(&blob.path("app"));
    late.take(1000);
    await_clients(2.0);
    drop(late);
    await_clients(1.0);

    rest.open();
    let mut reply = Vec::new();
    half_closed.read_to_end(&mut reply).unwrap();
    assert!(reply.ends_with(&blob.bytes));
}

#[test]
fn a_layer_that_waits_for_its_turn_crosses_once_in_an_upgrade() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[8 * MIB, 48 * MIB]));
    upstream.add_image("app", "v1", &image);
    upstream.always(&image.blobs[0].digest, &[Fault::Throttle(MIB)]);
    let old = Layby::start(&upstream.url);
    old.get(TAG).expect(200);
    let ask = |layby: &Layby| {
        [0, 1].map(|index| (layby.stream(&image.blobs[index].path("app")), &image.blobs[index]))
    };
    let before = ask(&old);
    let new = old.setup.clone().args(&["--upgrade"]).start();
    for (stream, blob) in ask(&new).into_iter().chain(before) {
        stream.finish().unwrap().expect_blob(blob);
    }
    assert!(upstream.state().body_bytes < 57 * MIB);
}

#[test]
fn spare_connections_follow_a_fetch_and_not_a_check_and_resume_its_tls_session() {
    let authority = Authority::new();
    let upstream = Upstream::start_tls(authority.server());
    upstream.state().habits.slow_to_connect = Duration::from_millis(30);
    let blobs = [1, 2, 3, 4].map(|seed| upstream.blob("app", seed, 10));
    let setup = Layby::setup_with(&upstream.url, "ca_file = 'ca.pem'");
    setup.write("ca.pem", authority.pem());
    // With more threads, pingora's pool now and then loses a connection that is taken just as it has been put back.
    let layby = setup.args(&["--threads", "1"]).start();
    blobs.iter().for_each(|blob| _ = layby.remote().head(&blob.path("app")).expect(200));
    assert_eq!(upstream.state().connections, 1);

    layby.get(&blobs[0].path("app")).expect(200);
    eventually("there are spares, and one is resumed", || {
        let state = upstream.state();
        state.connections >= 4 && state.resumed > 0
    });
    assert!(upstream.state().connections <= 5);
}

#[test]
fn spare_connections_are_made_while_the_first_token_is_fetched() {
    let (authority, gate) = (Authority::new(), Gate::default());
    let upstream = Upstream::start_tls(authority.server());
    upstream.state().habits.slow_to_connect = Duration::from_millis(30);
    upstream.state().habits.login = Login::Bearer;
    upstream.manifest("app", "v1", "image");
    upstream.always("/token", &[Fault::Silent(gate.clone())]);
    let setup = Layby::setup_with(&upstream.url, "ca_file = 'ca.pem'");
    setup.write("ca.pem", authority.pem());
    let layby = setup.start();
    std::thread::scope(|scope| {
        scope.spawn(|| layby.get(TAG).expect(200));
        eventually("there are spares", || upstream.state().connections >= 4);
        gate.open();
    });
}

/// A registry that redirects each of an image's blobs to a distant CDN, and a layby that has spare connections to that.
fn behind_a_cdn(image: &Image) -> (Upstream, Upstream, Layby) {
    let authority = Authority::new();
    let (upstream, cdn) = (Upstream::start(), Upstream::start_tls(authority.server()));
    cdn.state().habits.slow_to_connect = Duration::from_millis(30);
    upstream.add_image("app", "v1", image);
    cdn.add_image("store", "v1", image);

    for blob in &image.blobs {
        upstream.always(&blob.digest, &[Fault::redirect(307, &format!("{}{}", cdn.url, blob.path("store")))]);
    }
    let setup = Layby::setup_with(&upstream.url, "ca_file = 'ca.pem'\nprefetch = false");
    setup.write("ca.pem", authority.pem());
    let layby = setup.args(&["--threads", "1"]).start();
    layby.get(TAG).expect(200);
    layby.get(&image.blobs[0].path("app")).expect(200);
    eventually("there are spares", || cdn.state().handshakes >= 10);
    (upstream, cdn, layby)
}

#[test]
fn a_short_layer_comes_from_a_cdn_in_ranges_that_share_one_redirect() {
    let image = Image::single(1, "amd64", &[10, 400_000, 50_000]);
    let (upstream, cdn, layby) = behind_a_cdn(&image);
    for (blob, ranges) in image.blobs[1..].iter().zip([4, 0]) {
        layby.get(&blob.path("app")).expect_blob(blob);
        let ranged = cdn.requests(&blob.digest).iter().filter(|seen| seen.header("range").is_some()).count();
        assert_eq!((upstream.count(&blob.digest), ranged), (1, ranges));
    }
    let size: usize = image.blobs[..3].iter().map(|blob| blob.bytes.len()).sum();
    assert_eq!(cdn.state().body_bytes, size);
    assert_eq!(layby.metric("layby_fetched_bytes_total", "") as usize, size + image.top().blob.bytes.len());
}

#[test]
fn a_cdn_that_fails_such_a_range_is_asked_through_a_new_redirect_and_gets_no_more() {
    let gate = Gate::default();
    for fault in [
        Fault::IgnoreRange,
        Fault::Corrupt,
        Fault::status(403),
        Fault::CutAt(1000),
        Fault::PauseAt(1000, gate.clone()),
    ] {
        let image = Image::single(1, "amd64", &[10, 400_000, 300_000]);
        let (upstream, cdn, layby) = behind_a_cdn(&image);
        cdn.script(&image.blobs[1].digest, 1, &[fault]);
        for (blob, redirects) in image.blobs[1..].iter().zip([2, 1]) {
            layby.get(&blob.path("app")).expect_blob(blob);
            let whole =
                cdn.requests(&blob.digest).iter().filter(|seen| seen.header("range").is_none()).count();
            assert_eq!((upstream.count(&blob.digest), whole), (redirects, 1));
        }
    }
    gate.open();
}

#[test]
fn a_429_that_such_ranges_may_have_caused_fails_no_pull() {
    let image = Image::single(1, "amd64", &[10, 400_000]);
    let (upstream, cdn, layby) = behind_a_cdn(&image);
    let blob = &image.blobs[1];
    // All four ranges, and the request that follows them.
    cdn.script(&blob.digest, 5, &[Fault::status(429)]);
    layby.get(&blob.path("app")).expect_blob(blob);
    assert_eq!((upstream.count(&blob.digest), cdn.count(&blob.digest)), (3, 6));
}

#[test]
fn a_token_in_use_is_renewed_with_nobody_waiting() {
    let (upstream, gate) = (Upstream::start(), Gate::default());
    upstream.state().habits.login = Login::Bearer;
    upstream.state().habits.token_life = Some(8);
    upstream.manifest("app", "v1", "image");
    let layby = Layby::setup(&upstream.url).args(&["--tag-ttl", "0s"]).start();
    layby.get(TAG).expect(200);
    upstream.always("/token", &[Fault::Silent(gate.clone())]);
    eventually("the token is being renewed", || {
        layby.get(TAG).expect_source("hit");
        upstream.count("/token") == 2
    });
    layby.get(TAG).expect_source("hit");
    let last_token =
        || upstream.requests("/manifests/").last().unwrap().header("authorization").unwrap().to_owned();
    let old = last_token();
    gate.open();
    eventually("the new token is used", || layby.get(TAG).status == 200 && last_token() != old);
    assert_eq!(upstream.count("/token"), 2);
}

#[test]
fn the_config_is_started_when_a_runtime_has_chosen_its_platform() {
    let (upstream, image) = (Upstream::start(), Image::multi_platform(1));
    upstream.add_image("app", "v1", &image);
    let layby = Layby::start(&upstream.url);
    layby.with("User-Agent", "skopeo/1.9").get(&image.manifests[0].path("app")).expect(200);
    layby.with("User-Agent", "containerd/2.1").get(&image.manifests[1].path("app")).expect(200);
    layby.settle();
    let fetched: Vec<_> = image.blobs.iter().map(|blob| upstream.count(&blob.digest)).collect();
    assert_eq!(fetched, [0, 0, 0, 0, 0, 0, 0, 1]);
}

#[test]
fn the_short_layers_of_a_pull_that_waits_behind_another_are_fetched_meanwhile() {
    let (upstream, dockerd) = (Upstream::start(), "docker/20.10.24");
    let [long, short] = [(1, 4 * MIB), (2, 10)].map(|(seed, size)| Image::single(seed, "amd64", &[size, 20]));
    upstream.add_image("app", "v1", &long);
    upstream.add_image("other", "v1", &short);
    let (layby, gate) = (Layby::start(&upstream.url), upstream.pause(&long.blobs[0].digest, 1000));
    layby.get(TAG).expect(200);
    let running = layby.stream(&long.blobs[0].path("app"));
    layby.with("User-Agent", dockerd).get(&short.top().path("other")).expect(200);
    eventually("they are cached", || short.blobs.iter().all(|blob| layby.cached_path(blob).exists()));
    gate.open();
    running.finish().unwrap().expect_blob(&long.blobs[0]);
}

#[test]
fn a_warm_fetches_one_layer_after_another_whether_it_is_ordered_or_scheduled() {
    for is_scheduled in [false, true] {
        let waits_its_turn = |_| {
            let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[2 * MIB; 4]));
            upstream.add_image("app", "v1", &image);
            let gate = upstream.pause(&image.blobs[0].digest, 1000);
            let listed = if is_scheduled { "[[warm]]\nimages = ['app:v1']\nevery = '1h'" } else { "" };
            let layby = Layby::setup(&upstream.url).config(listed).start();
            std::thread::scope(|scope| {
                scope.spawn(|| is_scheduled || layby.run(&["warm", "app:v1"]).is_ok());
                eventually("it has begun", || {
                    upstream.count(&image.blobs[0].digest) > 0 && layby.cached_path(&image.blobs[4]).exists()
                });
                let asked = upstream.count(&image.blobs[2].digest);
                gate.open();
                eventually("all is cached", || {
                    image.blobs.iter().all(|blob| layby.cached_path(blob).exists())
                });
                asked == 0
            })
        };
        // If the machine stalls, the first layer seems to, and the others get their turn.
        assert!((0..3).any(waits_its_turn));
    }
}

#[test]
fn a_short_blob_does_not_queue_behind_long_ones_for_a_connection() {
    let (upstream, short) = (Upstream::start(), Image::single(1, "amd64", &[1000]));
    upstream.add_image("app", "v1", &short);
    let layby = Layby::setup_with(&upstream.url, "max_connections = 8\nread_timeout = '10m'").start();
    let (long, gate) = (
        [2, 3, 4, 5, 6, 7, 8].map(|seed| upstream.blob("long", seed, 2 * MIB)),
        upstream.pause("/long/", 1000),
    );
    std::thread::scope(|scope| {
        for blob in &long {
            scope.spawn(|| layby.get(&blob.path("long")).expect_blob(blob));
        }
        eventually("all have begun", || {
            layby.metric("layby_downloads", "") == 7.0 && upstream.count("/long/") >= 6
        });
        let pulled = Node::fresh("amd64").pull(&layby, "app", "v1");
        gate.open();
        pulled.unwrap();
    });
}

#[test]
fn layers_that_wait_for_their_turn_leave_their_connections_to_a_new_pull() {
    let (upstream, long) = (Upstream::start(), Image::single(1, "amd64", &[30 * MIB; 3]));
    upstream.add_image("app", "v1", &long);
    upstream.always("/app/blobs/", &[Fault::SharedLink(2 * MIB)]);
    let (layby, other) = (
        Layby::setup_with(&upstream.url, "max_connections = 4\nprefetch = false").start(),
        upstream.blob("other", 2, 2 * MIB),
    );
    layby.get(TAG).expect(200);
    let _pull = concurrently(3, |layer| layby.stream(&long.blobs[layer].path("app")));
    layby.get(&other.path("other")).expect_blob(&other);
    assert!(long.blobs[..3].iter().all(|blob| !layby.cached_path(blob).exists()));
}

#[test]
fn an_upstream_that_sends_few_blobs_at_once_fails_no_pull_that_would_work_directly() {
    for most in [1, 2] {
        let upstream = Upstream::start();
        let image = Image::single(1, "amd64", &[2 * MIB, 100_000, 3 * MIB, 200_000, 300_000, 2 * MIB]);
        upstream.add_image("app", "v1", &image);
        upstream.always("/blobs/", &[Fault::Throttle(4 * MIB)]);
        upstream.state().habits.blobs_at_once = Some(most);
        let layby = Layby::start(&upstream.url);
        Node::fresh("amd64").pull(&layby, "app", "v1").unwrap();
        let size: usize = image.blobs.iter().chain([&image.top().blob]).map(|blob| blob.bytes.len()).sum();
        assert_eq!(upstream.state().body_bytes, size);
        assert!(layby.metric("layby_upstream_errors_total", "rate_limited") > 0.0);
    }
}

#[test]
fn a_429_that_no_early_request_explains_reaches_the_client() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[2 * MIB; 3]));
    upstream.add_image("app", "v1", &image);
    upstream.state().habits.blobs_at_once = Some(0);
    let layby = Layby::start(&upstream.url);
    layby.get(TAG).expect(200);
    layby.get(&image.blobs[0].path("app")).expect_error(429, "TOOMANYREQUESTS");
    layby.settle();
    assert!(upstream.count("GET /blobs/") <= 2 * image.blobs.len());
}
