//! TLS, HTTP/2 and client certificates, with curl and the real clients.

use std::io::{Read, Write};
use std::process::Command;

use crate::support::daemons::*;
use crate::support::pki::Authority;
use crate::support::*;

fn write_certificate(setup: &layby::Setup, authority: &Authority) {
    let identity = authority.issue("layby");
    setup.write("key.pem", identity.key);
    setup.write("cert.pem", identity.certificate);
    setup.write("ca.crt", authority.pem());
}

fn secure(upstream: &str, authority: &Authority, config: &str) -> layby::Setup {
    let setup =
        Layby::setup(upstream).config(&format!("tls_cert = 'cert.pem'\ntls_key = 'key.pem'\n{config}"));
    write_certificate(&setup, authority);
    setup
}

/// Prints the HTTP version and the status, and leaves the body in the file `body`.
fn curl(layby: &Layby, path: &str, args: &[&str]) -> Result<String, String> {
    let mut command = Command::new("curl");
    command.current_dir(layby.setup.dir.path()).args([
        "-sS",
        "--noproxy",
        "*",
        "--cacert",
        "ca.crt",
        "-o",
        "body",
    ]);
    attempt(
        command.args(["-w", "%{http_version} %{http_code}"]).args(args).arg(format!("{}{path}", layby.url)),
    )
}

#[test]
fn both_http_versions_carry_pulls_and_pushes_over_both_ip_versions() {
    let upstream = Upstream::start();
    for (listen, flag, version) in [("127.0.0.1:0", "--http1.1", "1.1"), ("[::1]:0", "--http2", "2")] {
        let layby = secure(&upstream.url, &Authority::new(), "").args(&["--listen", listen]).start();
        let expect = |path: &str, args: &[&str], status: u16| {
            assert_eq!(curl(&layby, path, &[args, &[flag]].concat()), Ok(format!("{version} {status}")));
            std::fs::read(layby.setup.dir.path().join("body")).unwrap()
        };
        let (blob, unstated, corrupt) =
            (upstream.blob("app", 1, 5 * MIB), upstream.blob("app", 2, MIB), upstream.blob("app", 3, MIB));
        upstream.always(&unstated.digest, &[Fault::NoLength]);
        upstream.always(&corrupt.digest, &[Fault::Corrupt]);
        for blob in [&blob, &blob, &unstated] {
            assert!(expect(&blob.path("app"), &[], 200) == *blob.bytes);
        }
        assert_eq!(expect(&blob.path("app"), &["-r", "1-2"], 206), blob.bytes[1..3]);
        expect(&blob.path("app"), &["--head"], 200);
        assert!(curl(&layby, &corrupt.path("app"), &[flag, "--fail"]).is_err());
        layby.setup.write("upload", &*blob.bytes);
        expect(&format!("/v2/own/blobs/uploads/?digest={}", blob.digest), &["--data-binary", "@upload"], 201);
    }
}

#[test]
fn a_renewed_certificate_is_used_and_a_broken_one_is_not() {
    let layby = secure("none", &Authority::new(), "").start();
    layby.setup.write("cert.pem", "half a file");
    assert!(layby.process.wait_for_line("keeping the old certificate").contains("cert.pem"));
    curl(&layby, "/v2/", &[]).unwrap();
    write_certificate(&layby.setup, &Authority::new());
    layby.process.wait_for_line("loaded the renewed certificate");
    curl(&layby, "/v2/", &[]).unwrap();
}

#[test]
fn a_client_certificate_is_a_login() {
    let (authority, rule) =
        (Authority::new(), "[[rule]]\nusers = 'cert:builder'\nrepositories = '*'\nallow = ['push']");
    for required in [false, true] {
        let layby = secure(
            "none",
            &authority,
            &format!("tls_client_ca = 'ca.crt'\ntls_client_required = {required}\n{rule}"),
        )
        .start();
        let push = |args: &[&str]| curl(&layby, "/v2/app/blobs/uploads/", &[args, &["-XPOST"]].concat()).ok();
        assert_eq!(push(&[]).as_deref(), (!required).then_some("2 401"));
        for (identity, outcome) in [
            (authority.issue("builder"), Some("2 202")),
            (authority.issue("other"), Some("2 403")),
            (Authority::new().issue("builder"), None),
        ] {
            layby.setup.write("client.pem", identity.certificate + &identity.key);
            assert_eq!(push(&["--cert", "client.pem"]).as_deref(), outcome);
        }
    }
}

#[test]
fn a_token_ends_with_the_authority_of_its_certificate() {
    let authority = Authority::new();
    let (setup, identity) =
        (secure("none", &authority, "tls_client_ca = 'clients.crt'"), authority.issue("builder"));
    setup.write("clients.crt", authority.pem());
    setup.write("client.pem", identity.certificate + &identity.key);
    let layby = setup.start();
    curl(&layby, "/auth/token?scope=repository:app:push&offline_token=true", &["--cert", "client.pem"])
        .unwrap();
    let issued: serde_json::Value =
        serde_json::from_slice(&std::fs::read(setup.dir.path().join("body")).unwrap()).unwrap();
    assert!(issued["refresh_token"].is_null());
    let push = || {
        curl(
            &layby,
            "/v2/app/blobs/uploads/",
            &["-XPOST", "--oauth2-bearer", issued["token"].as_str().unwrap()],
        )
    };
    assert_eq!(push().unwrap(), "2 202");
    setup.write("clients.crt", Authority::new().pem());
    layby.admin.send("POST", "/api/v1/reload", b"").expect(204);
    assert_eq!(push().unwrap(), "2 401");
}

#[test]
fn docker_pushes_after_the_oidc_token_of_its_login_has_expired() {
    if !isolate(&["dockerd", "containerd"]) {
        return;
    }
    let (issuer, upstream) = (issuer::Issuer::start(), Upstream::start());
    upstream.add_image("base", "v1", &Image::single(1, "amd64", &[1]));
    let (layby, dockerd) =
        (Layby::setup(&upstream.url).config(&issuer.config()).start(), Dockerd::start("{}"));
    let [base, built] = ["base", "built"].map(|repo| format!("{}/{repo}:v1", layby.address()));
    run(&mut dockerd.docker(&["pull", &base]));
    run(&mut dockerd.docker(&["tag", &base, &built]));
    // Most of the allowance for differing clocks is used up.
    let token = issuer.token("job", -22);
    run(&mut dockerd.docker(&["login", "-u", "oidc", "-p", &token, layby.address()]));
    eventually("the OIDC token has expired", || layby.login("oidc", &token).get("/v2/").status == 401);
    run(&mut dockerd.docker(&["push", &built]));
    layby.get("/v2/built/manifests/v1").expect_source("pushed");
}

#[test]
fn real_clients_pull_anonymously_and_push_with_a_login() {
    if !isolate(&["dockerd", "containerd", "ctr", "skopeo", "podman", "conmon", "runc"]) {
        return;
    }
    let upstream = Upstream::start();
    upstream.add_image("library/base", "v1", &Image::multi_platform(1));
    let layby = secure(&format!("docker.io={}", upstream.url), &Authority::new(), "").users(&["dev"]).start();
    let (host, ca) = (layby.address(), layby.setup.dir.path().join("ca.crt"));
    let (base, target) = (format!("{host}/library/base:v1"), |client| format!("{host}/team/{client}:v1"));
    let trusting = |mut command: Command| attempt(command.env("SSL_CERT_FILE", &ca));

    let dockerd = Dockerd::start_with(
        Containerd::start(),
        &format!(r#"{{"registry-mirrors": ["{}"]}}"#, layby.url),
        &[("SSL_CERT_FILE", &ca)],
    );
    dockerd.store_hub_login(&logins::basic("hub-user", "hub-secret")[6..]);
    run(&mut dockerd.docker(&["pull", "base:v1"]));
    run(&mut dockerd.docker(&["tag", "base:v1", &target("docker")]));
    attempt(&mut dockerd.docker(&["push", &target("docker")])).unwrap_err();
    attempt(&mut dockerd.docker(&["login", "-u", "dev", "-p", "wrong", host])).unwrap_err();
    run(&mut dockerd.docker(&["login", "-u", "dev", "-p", "dev-pw", host]));
    run(&mut dockerd.docker(&["push", &target("docker")]));

    let containerd = Containerd::start();
    // Left to itself, ctr speaks plain HTTP to loopback.
    let hosts = containerd.dir.path().join("certs.d");
    std::fs::create_dir_all(hosts.join(host)).unwrap();
    std::fs::write(hosts.join(host).join("hosts.toml"), format!("[host.{:?}]\nca = {ca:?}\n", layby.url))
        .unwrap();
    let ctr = |verb, args: &[&str]| {
        attempt(containerd.ctr(&["images", verb, "--hosts-dir"]).arg(&hosts).args(args))
    };
    ctr("pull", &["--all-platforms", &base]).unwrap();
    ctr("push", &[&target("ctr"), &base]).unwrap_err();
    ctr("push", &["--user", "dev:dev-pw", &target("ctr"), &base]).unwrap();

    let (from, to) = (format!("docker://{base}"), format!("docker://{}", target("skopeo")));
    trusting(skopeo(&["copy", &from, &to])).unwrap_err();
    trusting(skopeo(&["copy", "--src-no-creds", "--dest-creds", "dev:dev-pw", &from, &to])).unwrap();

    let podman = Podman::new();
    trusting(podman.podman(&["pull", &base])).unwrap();
    trusting(podman.podman(&["push", &base, &target("podman")])).unwrap_err();
    trusting(podman.podman(&["push", "--creds", "dev:dev-pw", &base, &target("podman")])).unwrap();

    for client in ["docker", "ctr", "skopeo", "podman"] {
        assert_eq!(curl(&layby, &format!("/v2/team/{client}/manifests/v1"), &[]).unwrap(), "2 200");
    }
}

#[test]
fn a_client_that_goes_while_there_is_nothing_to_send_it_is_missed_in_both_http_versions() {
    let upstream = Upstream::start();
    let layby = secure(&upstream.url, &Authority::new(), "").start();
    for (seed, flag) in [(1, "--http1.1"), (2, "--http2")] {
        let blob = upstream.blob("app", seed, 2 * MIB);
        let _gate = upstream.pause(&format!("GET {}", blob.digest), 1000);
        let error = curl(&layby, &blob.path("app"), &[flag, "--max-time", "2"]).unwrap_err();
        assert!(error.contains("timed out"), "{error}");
        eventually("it is missed", || layby.metric("layby_download_clients", "") == 0.0);
        assert_eq!(
            upstream.count(&format!("GET {}", blob.digest)),
            1,
            "only a resumed download ended the wait"
        );
    }
}

#[test]
fn requests_that_a_client_gives_up_do_not_pile_up_on_its_connection() {
    const HEADERS: u8 = 1;
    const RESET: u8 = 3;
    let (upstream, authority) = (Upstream::start(), Authority::new());
    upstream.always("", &[Fault::Silent(Gate::default())]);
    let layby = secure(&upstream.url, &authority, "").start();
    let mut config = authority.client();
    config.alpn_protocols = vec![b"h2".into()];
    let session = rustls::ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap();
    let socket = std::net::TcpStream::connect(layby.url.trim_start_matches("https://")).unwrap();
    socket.set_read_timeout(Some(std::time::Duration::from_secs(20))).unwrap();
    let mut socket = rustls::StreamOwned::new(session, socket);
    let frame = |kind: u8, flags: u8, stream: u32, payload: &[u8]| {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
    };
    let path = Blob::random(1, 10).path("app");
    // GET, https, the path and the host, in HPACK.
    let head = [&[0x82, 0x87, 4, path.len() as u8], path.as_bytes(), b"\x01\x01h"].concat();
    socket.write_all(&[&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &frame(4, 0, 0, b"")].concat()).unwrap();
    for batch in 0..10 {
        let streams = || (50 * batch..50 * (batch + 1)).map(|number| 2 * number + 1);
        streams().for_each(|stream| socket.write_all(&frame(HEADERS, 5, stream, &head)).unwrap());
        eventually("they wait", || layby.metric("layby_download_clients", "") == f64::from(50 * (batch + 1)));
        streams().for_each(|stream| socket.write_all(&frame(RESET, 0, stream, &[0, 0, 0, 8])).unwrap());
    }
    socket.write_all(&frame(HEADERS, 5, 1001, &head)).unwrap();
    let mut start = [0; 9];
    while start[3] != RESET {
        socket.read_exact(&mut start).unwrap();
        socket.read_exact(&mut vec![0; start[2].into()]).unwrap();
    }
    assert_eq!(start[5..], 1001u32.to_be_bytes());
}
