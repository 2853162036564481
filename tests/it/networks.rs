//! Credentials and proxies on the way to upstream.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use base64::prelude::*;
use serde_json::json;

use crate::support::daemons::{Process, isolate};
use crate::support::pki::Authority;
use crate::support::upstream::Login;
use crate::support::*;

#[test]
fn rotated_credentials_are_picked_up_from_every_source() {
    type Content = fn(&str, &str) -> String;
    let sources: [(&str, &str, Content); 4] = [
        ("username = 'me'\npassword_file = 'secret'", "secret", |_, password| {
            format!("\u{feff}{password}\r\n")
        }),
        ("docker_config = 'config.json'", "config.json", |host, password| {
            json!({ "auths": { host: { "auth": BASE64_STANDARD.encode(format!("me:{password}")) } } })
                .to_string()
        }),
        ("credential_helper = 'test'", "answer", |_, password| {
            json!({ "Username": "me", "Secret": password }).to_string()
        }),
        ("docker_config = 'store.json'", "answer", |_, password| {
            json!({ "Username": "me", "Secret": password }).to_string()
        }),
    ];
    for (login, (keys, file, content)) in
        [Login::Basic, Login::Bearer].into_iter().flat_map(|login| sources.map(|source| (login, source)))
    {
        let upstream = Upstream::start();
        let (setup, host) = (Layby::setup_with(&upstream.url, keys), &upstream.url[7..]);
        let dir = setup.dir.path().to_str().unwrap().to_owned();
        let script = format!("#!/bin/sh\n[ \"$1 $(/bin/cat)\" = 'get {host}' ] && /bin/cat {dir}/answer\n");
        std::fs::set_permissions(
            setup.write("docker-credential-test", script),
            PermissionsExt::from_mode(0o755),
        )
        .unwrap();
        setup.write("store.json", r#"{"credsStore": "test"}"#);
        let layby = setup.env("PATH", &dir).start();
        for (seed, credentials) in [(1, "me:first"), (2, "me:second")] {
            layby.setup.write(file, content(host, &credentials[3..]));
            upstream.state().habits =
                upstream::Habits { login, credentials: Some(credentials), ..Default::default() };
            upstream.state().tokens.clear();
            let blob = upstream.blob("app", seed, 10);
            layby.get(&blob.path("app")).expect_blob(&blob);
        }
    }
}

#[test]
fn a_variable_and_an_identity_token_log_in() {
    let upstream = Upstream::start();
    upstream.state().habits =
        upstream::Habits { login: Login::Bearer, credentials: Some("me:pw"), ..Default::default() };
    let blob = upstream.blob("app", 1, 10);
    let by_variable = Layby::setup_with(&upstream.url, "username = 'me'\npassword_env = 'HUB_TOKEN'");
    assert!(by_variable.refused().contains("password_env"));
    let by_token = Layby::setup_with(&upstream.url, "docker_config = 'config.json'");
    by_token.write(
        "config.json",
        json!({ "auths": { &upstream.url: { "identitytoken": "me:pw" } } }).to_string(),
    );
    for setup in [by_variable.env("HUB_TOKEN", "pw"), by_token] {
        setup.start().get(&blob.path("app")).expect_blob(&blob);
    }
    assert_eq!(upstream.count("POST /token"), 1);
}

#[test]
fn credentials_go_nowhere_else() {
    let authority = Authority::new();
    let (upstream, elsewhere) = (Upstream::start_tls(authority.server()), Upstream::start());
    let setup = Layby::setup_with(&upstream.url, "username = 'me'\npassword = 'pw'\nca_file = 'ca.pem'");
    setup.write("ca.pem", authority.pem());
    let layby = setup.start();
    let challenge = |url: &str| {
        Fault::Answer(401, vec![("WWW-Authenticate", format!("Bearer realm=\"{url}/token\""))], String::new())
    };

    // A redirect's target has no say in where the login goes.
    upstream.always("/redirected/", &[Fault::redirect(307, &format!("{}/cdn", elsewhere.url))]);
    elsewhere.always("/cdn", &[challenge(&elsewhere.url)]);
    layby.with("Authorization", "Basic Y2xpZW50OnB3").get("/v2/redirected/manifests/v1").expect(404);
    assert_eq!(elsewhere.count("/token"), 1);
    upstream.always("/downgraded/", &[challenge(&elsewhere.url)]);
    assert!(layby.get("/v2/downgraded/manifests/v1").expect_error(502, "UNAVAILABLE").contains("plain HTTP"));
    assert_eq!(elsewhere.count("/token"), 1);
    assert!([&upstream, &elsewhere].iter().flat_map(|server| server.requests("")).all(|request| {
        request
            .header("authorization")
            .is_none_or(|token| request.target == "/cdn" && token.starts_with("Bearer #"))
    }));
}

#[test]
fn chains_and_bodies_are_capped() {
    let upstream = Upstream::start();
    upstream.state().habits.login = Login::Bearer;
    let layby = Layby::start(&upstream.url);
    upstream.always("/circle/", &[Fault::redirect(302, "/v2/circle/manifests/v1")]);
    upstream.always("/token", &[Fault::Answer(200, vec![], "x".repeat(MIB))]);
    upstream.always("/file/", &[Fault::redirect(302, "file:///tmp/x")]);
    for (repo, cause) in
        [("circle", "more than 10 times"), ("file", "not http or https"), ("app", "a token of over")]
    {
        assert!(
            layby.get(&format!("/v2/{repo}/manifests/v1")).expect_error(502, "UNAVAILABLE").contains(cause),
            "{repo}"
        );
    }
}

#[test]
fn a_mirror_that_points_at_itself_says_so() {
    let detour = Upstream::start();
    let layby = Layby::setup_with(&detour.url, "read_timeout = '10m'").start();
    detour.always("", &[Fault::redirect(307, &format!("{}/v2/app/manifests/v1", layby.url))]);
    for path in ["/v2/app/manifests/v1", &Blob::new("x").path("app")] {
        assert!(layby.get(path).expect_error(502, "UNAVAILABLE").contains("leads back to layby itself"));
    }
}

#[test]
fn a_real_proxy_carries_http_and_https() {
    if !isolate(&["tinyproxy"]) {
        return;
    }
    // The network is this test's own, so a fixed port is free.
    let dir = tempfile::tempdir().unwrap();
    let (config, log) = (dir.path().join("conf"), dir.path().join("log"));
    std::fs::write(
        &config,
        format!("Port 3128\nListen 127.0.0.1\nBasicAuth me s3cret\nLogFile {log:?}\nLogLevel Connect\n"),
    )
    .unwrap();
    let _proxy = Process::spawn(Command::new("tinyproxy").arg("-d").arg("-c").arg(config));
    eventually("the proxy listens", || std::net::TcpStream::connect("127.0.0.1:3128").is_ok());

    let authority = Authority::new();
    for (upstream, variable) in
        [(Upstream::start(), "HTTP_PROXY"), (Upstream::start_tls(authority.server()), "HTTPS_PROXY")]
    {
        let blob = upstream.blob("app", 1, MIB);
        let proxied = || {
            std::fs::read_to_string(&log).unwrap().matches(upstream.url.split("//").nth(1).unwrap()).count()
        };
        let pull = |variable: &str, password: &str, bypass: (&str, &str)| {
            let setup = Layby::setup_with(&upstream.url, "ca_file = 'ca.pem'").env(bypass.0, bypass.1);
            setup.write("ca.pem", authority.pem());
            setup
                .env(variable, &format!("http://me:{password}@127.0.0.1:3128"))
                .start()
                .get(&blob.path("app"))
        };
        for bypass in [("NO_PROXY", "a.example, 127.0.0.0/8"), ("no_proxy", "127.0.0.1")] {
            pull(variable, "wrong", bypass).expect_blob(&blob);
        }
        assert_eq!(proxied(), 0);
        for variable in [variable, &variable.to_lowercase()] {
            let before = proxied();
            pull(variable, "s3cret", ("NO_PROXY", "a.example")).expect_blob(&blob);
            assert!(proxied() > before);
        }
        let refused = pull(variable, "wrong", ("NO_PROXY", ""));
        assert!(refused.status >= 400 && !refused.text().contains("wrong"));
        assert!(upstream.requests("").iter().all(|request| request.header("proxy-authorization").is_none()));
    }
}
