//! From a data directory to a bucket.

use super::*;
use crate::support::daemons::{Process, attempt};

#[test]
fn a_stored_data_directory_moves_whole_even_if_the_command_is_interrupted() {
    let upstream = Upstream::start();
    upstream.go_down();
    let setup = Layby::setup(&format!("origin={}", upstream.url)).args(&["--v1-api"]).users(&["ann"]);
    let (served, setup) = (setup.unpack_format(2), setup.on(&Bucket::new()));
    assert!(setup.refused().contains("run `layby migrate` first"));

    let (first_link, mut command) = (setup.bucket.as_ref().unwrap().second_link(), layby::command());
    command.args(["migrate", "--json", "--upstream", "none", "--data-dir"]).arg(setup.data());
    first_link.set(Link::Stalled("PUT /manifests/".into()));
    let interrupted = Process::spawn(command.envs(first_link.variables()));
    first_link.await_stalled();
    drop(interrupted);
    first_link.set(Link::Cut);
    assert!(setup.refused().contains("run `layby migrate` first"));

    command.envs(setup.bucket.as_ref().unwrap().variables()).stdout(std::process::Stdio::piped());
    let [rest, none]: [serde_json::Value; 2] =
        [(); 2].map(|()| attempt(&mut command).unwrap().parse().unwrap());
    assert!(rest["records"] != 0 && rest["skipped"] != 0 && none["records"] == 0, "{rest} {none}");
    attempt(layby::command().args(["verify", "--repair", "--data-dir"]).arg(setup.data())).unwrap();
    for replica in [setup.start(), join(&setup)] {
        for (digest, path) in &served {
            assert_eq!(content::sha256(&replica.user("ann").get(path).expect(200).body), *digest, "{path}");
        }
        replica.get("/v2/old/app/manifests/latest").expect(401);
        replica.user("newcomer").get("/v1/users").expect(200);
        assert_eq!(replica.json(&["ls", "mirrored"])[0]["pinned"], true);
    }
}

#[test]
fn a_repository_joins_the_one_that_the_bucket_has_under_another_spelling() {
    let upstream = Upstream::start();
    let hub = format!("docker.io={}", upstream.url);
    let (mut single, [replica]) = (Layby::start(&hub), fleet(Layby::setup(&hub)));
    let [ours, theirs] = ["ours", "theirs"].map(Manifest::noted);
    single.put_manifest("app", "ours", &ours).expect(201);
    replica.put_manifest("library/app", "theirs", &theirs).expect(201);
    single.stop(rustix::process::Signal::TERM);
    let mut command = layby::command();
    command.args(["migrate", "--upstream", &hub, "--data-dir"]).arg(single.setup.data());
    attempt(command.envs(link(&replica).variables())).unwrap();
    for repo in ["app", "library/app"] {
        replica.get(&format!("/v2/{repo}/manifests/ours")).expect_blob(&ours.blob);
        replica.get(&format!("/v2/{repo}/manifests/theirs")).expect_blob(&theirs.blob);
    }
}
