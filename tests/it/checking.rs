//! No false comfort: `check` refuses what `serve` would, and no flag is silently ignored.

use crate::support::daemons::*;
use crate::support::*;

#[test]
fn check_names_the_step_that_fails() {
    if !isolate(&[]) {
        return;
    }
    let (guarded, untrusted) = (Upstream::start(), Upstream::start_tls(pki::Authority::new().server()));
    guarded.state().habits =
        upstream::Habits { login: upstream::Login::Bearer, credentials: Some("me:pw"), ..Default::default() };
    let (open, basic) = (Upstream::start(), Upstream::start());
    open.state().habits = upstream::Habits { login: upstream::Login::Bearer, ..Default::default() };
    basic.state().habits =
        upstream::Habits { login: upstream::Login::Basic, credentials: Some("me:pw"), ..Default::default() };
    check(&Layby::setup_with(&guarded.url, "public = true")).unwrap();
    let check = |url: &str| check(&Layby::setup(url));
    for url in [open.url.clone(), guarded.url.replace("//", "//me:pw@")] {
        check(&url).unwrap();
    }
    for (url, step) in [
        ("https://registry.invalid", "DNS"),
        ("http://127.0.0.1:1", "connection"),
        (&untrusted.url, "TLS"),
        (&guarded.url.replace("//", "//me:no@"), "login"),
        (&guarded.url, "login"),
        (&basic.url, "login"),
    ] {
        assert!(check(url).unwrap_err().contains(&format!("{step} failed")), "{step}");
    }
}

/// `layby check` with these settings.
fn check(setup: &layby::Setup) -> Result<String, String> {
    let (serve, mut command) = (setup.command(), layby::command());
    command.envs(serve.get_envs().filter_map(|(name, value)| Some((name, value?))));
    attempt(command.arg("check").args(serve.get_args().skip(1)))
}

#[test]
fn check_refuses_what_serve_refuses_and_changes_nothing() {
    let fresh = Store::Bucket.setup("none");
    check(&fresh).unwrap();
    assert!(!fresh.data().exists() && fresh.bucket.unwrap().send("GET", "format", b"").status == 404);

    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (port, none) = (taken.local_addr().unwrap().port().to_string(), || Layby::setup("none"));
    let used = |file: &str, text: &str| {
        let mut layby = none().start();
        layby.push_blob("app", &Blob::random(1, 10));
        layby.stop(rustix::process::Signal::TERM);
        layby.setup.write(&format!("data/{file}"), text);
        layby.setup.clone()
    };
    let (as_file, below_file) = (none(), none());
    as_file.write("data", "");
    let below = below_file.write("file", "") + "/data";
    for (setup, cause) in [
        (as_file, "is not a folder"),
        (below_file.env("LAYBY_DATA_DIR", &below), "is not a folder"),
        (used("format", "9"), "upgrade layby"),
        (used("token.key", "short"), "token.key is damaged"),
        (used("accounts.json", "{"), "accounts.json is damaged"),
        (used("stray", "").on(&Bucket::new()), "layby migrate"),
        (none().env("LAYBY_LISTEN", &port), "cannot listen"),
        (none().env("LAYBY_LISTEN", &port).env("LAYBY_ADMIN_LISTEN", &port), "both have the port"),
        (none().on(&Bucket::new()).env("AWS_SECRET_ACCESS_KEY", "wrong"), "403"),
    ] {
        let said = check(&setup).unwrap_err();
        assert!(said.contains(cause), "{said}");
        setup.refused();
    }

    // Settings are mostly checked beside the layby that is to be given them.
    let running = none().start();
    assert!(
        check(&running.setup.clone().env("LAYBY_LISTEN", running.address())).unwrap().contains("--upgrade")
    );
}

#[test]
fn settings_that_cannot_be_meant_are_warned_of() {
    for (args, warning) in [
        (["--cache-size", "50"], "a bare number is bytes"),
        (["--cache-size", "9PiB"], "its disk has only"),
        (["--peer-url", "http://127.0.0.1:1"], "--peer-url has no effect"),
        (["--tag-ttl", "5m"], "--tag-ttl has no effect"),
    ] {
        let setup = Layby::setup("none").args(&args);
        assert!(check(&setup).unwrap().contains(warning), "{warning}");
        setup.start().process.wait_for_line(warning);
    }
    assert!(!check(&Layby::setup("none").args(&["--cache-size", "0"])).unwrap().contains("WARNING"));
}

#[test]
fn verify_works_on_the_directory_that_it_is_given() {
    let ([mut meant, other], blob) = ([(); 2].map(|()| Layby::start("none")), Blob::random(1, 1000));
    meant.push_blob("app", &blob);
    let dir = meant.setup.data().display().to_string();
    assert_eq!(meant.json(&["verify", "--data-dir", &dir])["files"], 1);
    assert!(other.run(&["verify", "--data-dir", &dir]).unwrap_err().contains("not by the layby at"));
    assert!(other.run(&["verify", "--data-dir", "nowhere"]).unwrap_err().contains("is not a data directory"));
    let config = meant
        .setup
        .write("own.toml", format!("data_dir = 'data'\nadmin_listen = '{}'", meant.admin.address()));
    assert!(run(layby::command().args(["verify", "--config", &config])).contains("in 1 files"));

    meant.stop(rustix::process::Signal::TERM);
    assert_eq!(other.json(&["verify", "--data-dir", &dir])["files"], 1);
}

#[test]
fn a_flag_with_no_effect_is_named() {
    let layby = Layby::start("none");
    layby.put_manifest("app", "v1", &Manifest::noted("a")).expect(201);
    let (list, authority) =
        (layby.setup.write("list", "app:v1"), layby.setup.write("ca.pem", pki::Authority::new().pem()));
    for (args, words) in [
        (&["warm", "app:v1", "--newest", "2"][..], "--newest has no effect"),
        (&["warm", "-f", &list, "--env-file", &list], "--env-file has no effect"),
        (&["warm", "app:v1", "--pin", "--pin-for", "1h"], "--pin has no effect"),
        (&["warm", "app:v1", "--pin"], "needs no pin"),
        (&["status", "--ca-file", &authority], "--ca-file has no effect"),
    ] {
        let output = layby.command(args).output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.success() && said.contains(words), "{said}");
    }
    let refused = layby.admin.send("POST", "/api/v1/evict", br#"{"image":"app","dry_run":true}"#);
    assert!(refused.expect(400).text().contains("does not take `dry_run`"));
}
