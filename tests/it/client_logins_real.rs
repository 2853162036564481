//! Real clients that pull private images through layby with their own logins.

use base64::prelude::*;

use crate::support::daemons::*;
use crate::support::*;

const PROGRAMS: [&str; 5] = ["containerd", "ctr", "dockerd", "skopeo", "docker-registry"];
const CLIENTS: [&str; 3] = ["ctr", "dockerd", "skopeo"];

fn start(url: &str) -> Layby {
    let table = format!("[[upstream]]\nname = 'docker.io'\nurl = '{url}'\nclient_credentials = true");
    Layby::setup(&format!("docker.io={url}")).config(&table).start()
}

/// Says whether a client that has nothing cached gets an image.
fn gets(client: &str, layby: &Layby, login: &str, repo: &str) -> bool {
    let (name, dir) = (format!("docker.io/{repo}:v1"), tempfile::tempdir().unwrap());
    let root = |client| {
        run(layby::command().args(["setup", client, "--mirror", &layby.url, "--root"]).arg(dir.path()));
        dir.path()
    };
    let pulled = match client {
        "ctr" => {
            let hosts = root("containerd").join("etc/containerd/certs.d");
            attempt(
                Containerd::start()
                    .ctr(&["images", "pull", "--user", login, "--hosts-dir"])
                    .arg(hosts)
                    .arg(&name),
            )
        }
        "dockerd" => {
            let dockerd = Dockerd::start(
                &std::fs::read_to_string(root("docker").join("etc/docker/daemon.json")).unwrap(),
            );
            dockerd.store_hub_login(&BASE64_STANDARD.encode(login));
            attempt(&mut dockerd.docker(&["pull", &name]))
        }
        _ => {
            let (from, to) =
                (format!("docker://{}/{name}", layby.address()), format!("dir:{}", dir.path().display()));
            attempt(&mut skopeo(&["copy", "--src-tls-verify=false", "--src-creds", login, &from, &to]))
        }
    };
    pulled.inspect_err(|error| println!("{client} {repo}: {error}")).is_ok()
}

/// Every client makes every pull, all at once.
fn check(layby: &Layby, pulls: &[(&str, &str, bool)]) {
    concurrently(CLIENTS.len(), |client| {
        for (login, repo, is_allowed) in pulls {
            assert_eq!(
                gets(CLIENTS[client], layby, login, repo),
                *is_allowed,
                "{} {login} {repo}",
                CLIENTS[client]
            );
        }
    });
}

fn check_online_and_offline(
    layby: Layby,
    pulls: &[(&str, &str, bool)],
    images: usize,
    stop_upstream: impl FnOnce(),
) {
    check(&layby, pulls);
    layby.settle();
    assert_eq!(layby.metric("layby_fetched_bytes_total", "") as usize / MIB, images);
    stop_upstream();
    check(&layby.restart(), pulls);
}

#[test]
fn two_users_of_a_token_upstream_each_get_their_own_images() {
    if !isolate(&PROGRAMS) {
        return;
    }
    let upstream = Upstream::start();
    for (seed, user) in [(1, "ann"), (2, "bo")] {
        upstream.add_image(&format!("{user}/app"), "v1", &Image::for_both_platforms(seed, &[MIB]));
        upstream.let_read(&format!("{user}/app"), &[user]);
    }
    let (ann, bo) = ("ann:ann-secret", "bo:bo-secret");
    let pulls =
        [(ann, "ann/app", true), (bo, "ann/app", false), (bo, "bo/app", true), (ann, "bo/app", false)];
    check_online_and_offline(start(&upstream.url), &pulls, 2, || upstream.go_down());
}

#[test]
fn distribution_with_htpasswd_is_open_to_its_users_alone() {
    if !isolate(&PROGRAMS) {
        return;
    }
    let users = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&users, logins::htpasswd(&["ann"], 4)).unwrap();
    let upstream = Distribution::start(&format!(
        "auth: {{htpasswd: {{realm: test, path: {}}}}}",
        users.path().display()
    ));
    upstream.client.user("ann").push_image("team/app", "v1", &Image::for_both_platforms(1, &[MIB]));
    let pulls = [("ann:ann-pw", "team/app", true), ("ann:wrong", "team/app", false)];
    check_online_and_offline(start(&upstream.client.url), &pulls, 1, || drop(upstream));
}
