//! layby under the name `registry`, beside the real distribution on the same files and volumes.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use base64::prelude::*;
use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp as now};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde_json::json;
use tempfile::TempDir;

use crate::support::daemons::*;
use crate::support::http::Client;
use crate::support::pki::Authority;
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Server {
    Distribution,
    Layby,
}

const BOTH: [Server; 2] = [Server::Distribution, Server::Layby];

/// A config file and a volume.
struct Site {
    dir: TempDir,
    variables: Vec<(String, String)>,
}

impl Site {
    /// `http` is further keys of that section, and `rest` further sections.
    fn new(http: &str, rest: &str) -> Self {
        let site = Self { dir: TempDir::new().unwrap(), variables: Vec::new() };
        let storage = format!(
            "cache: {{blobdescriptor: inmemory}}\n  filesystem: {{rootdirectory: {}}}",
            site.volume().display()
        );
        let health = "health: {storagedriver: {enabled: true, interval: 10s, threshold: 3}}";
        site.write(
            "config.yml",
            &format!(
                "version: 0.1\nstorage:\n  {storage}\nhttp:\n  addr: 127.0.0.1:0\n  {http}\n{health}\n{rest}"
            ),
        );
        site
    }

    fn volume(&self) -> PathBuf {
        self.dir.path().join("volume")
    }

    fn write(&self, name: &str, text: &str) -> String {
        std::fs::write(self.dir.path().join(name), text).unwrap();
        self.dir.path().join(name).to_str().unwrap().into()
    }

    fn with(mut self, variables: &[(&str, &str)]) -> Self {
        self.variables
            .extend(variables.iter().map(|(name, value)| (format!("REGISTRY_{name}"), (*value).into())));
        self
    }

    fn command(&self, server: Server, verb: &str) -> Command {
        let mut command =
            if server == Server::Layby { layby::command() } else { Command::new("docker-registry") };
        command
            .arg0("/bin/registry")
            .args([verb, "config.yml"])
            .current_dir(&self.dir)
            .envs(self.variables.clone());
        command
    }

    fn start(&self, server: Server) -> (Process, Client) {
        let process = Process::spawn(&mut self.command(server, "serve"));
        let line = process.wait_for_line(if server == Server::Layby {
            "registry listening"
        } else {
            "listening on "
        });
        let address = line[line.find("127.0.0.1:").unwrap()..].split(['"', ',']).next().unwrap();
        (process, Client::new(&format!("http://{address}")))
    }

    fn original(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        files(&self.volume().join("docker"))
            .into_iter()
            .map(|path| (path.clone(), std::fs::read(path).unwrap()))
            .collect()
    }
}

fn copy(from: &str, to: &str, flags: &[&str]) -> bool {
    attempt(
        skopeo(&["copy", "--all", "--src-tls-verify=false", "--dest-tls-verify=false"])
            .args(flags)
            .args([from, to]),
    )
    .is_ok()
}

/// What a server does with the same requests and client commands.
fn conduct(site: &Site, server: Server, source: &str, login: &str) -> Vec<String> {
    let ((_process, client), mut seen) = (site.start(server), Vec::new());
    let (name, folder) = (
        format!("docker://{}/team/app:v1", client.address()),
        format!("dir:{}/pulled", site.dir.path().display()),
    );
    let with_login = [format!("--src-creds={login}"), format!("--dest-creds={login}")];
    for flags in [&[][..], &[&*with_login[0], &*with_login[1]]] {
        seen.push(format!(
            "push {}, pull {}",
            copy(source, &name, &flags[flags.len() / 2..]),
            copy(&name, &folder, &flags[..flags.len() / 2])
        ));
    }
    let (user, password) = login.split_once(':').unwrap();
    let top = Image::multi_platform(1).top().path("team/app");
    let client = client.with("Accept", content::OCI_INDEX);
    for client in [client.clone(), client.login(user, password), client.login(user, "wrong")] {
        for (method, path) in [
            ("GET", "/"),
            ("GET", "/v2/"),
            ("GET", "/v2/_catalog"),
            ("GET", "/v2/team/app/tags/list"),
            ("GET", "/v2/library/alpine/manifests/3?ns=docker.io"),
            ("GET", "/v2/team/app/manifests/v1?ns=localhost:5001"),
            ("DELETE", &top),
        ] {
            let reply = client.send(method, path, b"");
            let headers = ["www-authenticate", "x-content-type-options", "access-control-allow-origin"]
                .map(|name| reply.header(name).split(",scope").next().unwrap());
            seen.push(format!(
                "{method} {path} {} {:?}",
                reply.status,
                if path == "/" || reply.status == 405 { &[][..] } else { &headers }
            ));
        }
    }
    seen
}

#[test]
fn both_servers_treat_the_same_clients_alike_under_the_same_settings() {
    if !isolate(&["docker-registry", "skopeo"]) {
        return;
    }
    let origin = Distribution::start("");
    origin.client.push_image("team/app", "v1", &Image::multi_platform(1));
    let source = format!("docker://{}/team/app:v1", origin.client.address());
    let settings: [&(dyn Fn() -> Site + Sync); 3] = [
        &|| Site::new("headers: {X-Content-Type-Options: [nosniff]}", ""),
        &|| Site::new("", "").with(&[("STORAGE_MAINTENANCE_READONLY", r#"{"enabled":true}"#)]),
        &|| {
            let site = Site::new("", "");
            let users = site.write("users", &logins::htpasswd(&["ann"], 4));
            site.with(&[
                ("AUTH", "htpasswd"),
                ("AUTH_HTPASSWD_PATH", &users),
                ("AUTH_HTPASSWD_REALM", "Registry Realm"),
                ("STORAGE_DELETE_ENABLED", "true"),
                ("HTTP_HEADERS_Access-Control-Allow-Origin", "['http://ui.example']"),
            ])
        },
    ];
    for (site, first) in
        settings.iter().zip(["push true, pull true", "push false, pull false", "push false, pull false"])
    {
        let [theirs, ours] = BOTH.map(|server| conduct(&site(), server, &source, "ann:ann-pw"));
        assert_eq!(ours.join("\n"), theirs.join("\n"));
        assert_eq!(ours[0], first);
    }
}

#[test]
fn a_volume_is_imported_once_resumably_and_distribution_still_serves_it() {
    if !isolate(&["docker-registry"]) {
        return;
    }
    let site = Site::new("", "").with(&[("STORAGE_DELETE_ENABLED", "true")]);
    let images: Vec<_> = (0..12)
        .map(|seed| (format!("team/app-{seed:02}"), Image::for_both_platforms(seed, &[100_000])))
        .collect();
    let (damaged, late) = (Image::single(50, "amd64", &[1000]), Image::single(51, "amd64", &[1000]));
    let (old, client) = site.start(Server::Distribution);
    images.iter().for_each(|(repo, image)| client.push_image(repo, "v1", image));
    client.push_image("damaged", "v1", &damaged);
    let data = |blob: &Blob| {
        site.volume().join(format!(
            "docker/registry/v2/blobs/sha256/{}/{}/data",
            &blob.hex()[..2],
            blob.hex()
        ))
    };
    std::fs::write(data(&damaged.blobs[0]), vec![0; damaged.blobs[0].bytes.len()]).unwrap();

    let cut = Process::spawn(&mut site.command(Server::Layby, "import"));
    cut.wait_for_line("imported team/app-01");
    drop(cut);
    client.push_image(&images[0].0, "v1", &late);
    drop(old);
    let before = site.original();
    let (new, client) = site.start(Server::Layby);
    assert!(new.log().contains("damaged:v1 is left out"), "{}", new.log());
    client.get("/v2/damaged/manifests/v1").expect(404);
    client.get("/v2/team/app-00/manifests/v1").expect_blob(&late.top().blob);
    assert!(images.iter().all(|(repo, image)| is_whole(&client, repo, image)));
    assert_eq!(data(&images[3].1.blobs[0]).metadata().unwrap().nlink(), 2);
    client.send("DELETE", &late.top().path(&images[0].0), b"").expect(202);
    client.push_image(&images[1].0, "v1", &late);
    drop(new);

    let (new, client) = site.start(Server::Layby);
    client.get("/v2/team/app-00/manifests/v1").expect(404);
    client.get("/v2/team/app-01/manifests/v1").expect_blob(&late.top().blob);
    drop(new);
    assert!(site.original() == before);
    let (_old, client) = site.start(Server::Distribution);
    client
        .with("Accept", content::OCI_INDEX)
        .get("/v2/team/app-01/manifests/v1")
        .expect_blob(&images[1].1.top().blob);

    // What distribution takes meanwhile is imported on the way back, except over a tag that was pushed to layby.
    let [newest, secret] = [52, 53].map(|seed| Image::single(seed, "amd64", &[1000]));
    for repo in ["team/app-01", "team/app-02", "new"] {
        client.push_image(repo, "v1", &newest);
    }
    client.push_image("secret", "v1", &secret);
    client.send("DELETE", &secret.blobs[0].path("secret"), b"").expect(202);
    let (_new, client) = site.start(Server::Layby);
    for (repo, image) in [("team/app-01", &late), ("team/app-02", &newest), ("new", &newest)] {
        client.get(&format!("/v2/{repo}/manifests/v1")).expect_blob(&image.top().blob);
    }
    client.get("/v2/team/app-00/manifests/v1").expect(404);
    client.get(&secret.blobs[0].path("secret")).expect(404);
}

#[test]
fn a_proxy_is_open_read_only_and_serves_what_distribution_had_cached() {
    if !isolate(&["docker-registry", "skopeo"]) {
        return;
    }
    let (origin, image) = (Distribution::start(""), Image::single(1, "amd64", &[100_000]));
    origin.client.push_image("team/app", "v1", &image);
    let site = Site::new("", &format!("proxy: {{remoteurl: '{}'}}", origin.client.url));
    let mut origin = Some(origin);
    let folder = format!("dir:{}/pulled", site.dir.path().display());
    for server in BOTH {
        let (process, client) = site.start(server);
        assert!(copy(&format!("docker://{}/team/app:v1", client.address()), &folder, &[]), "{server:?}");
        client
            .with("Accept", content::OCI_MANIFEST)
            .get("/v2/team/app/manifests/v1?ns=docker.io")
            .expect(200);
        client.send("POST", "/v2/team/app/blobs/uploads/", b"").expect(405);
        let cached = || {
            site.original()
                .keys()
                .filter(|path| path.ends_with("data") && !path.to_str().unwrap().contains("_uploads"))
                .count()
        };
        eventually("distribution has stored all", || cached() == 3);
        drop((origin.take(), process));
    }
    let upstream = Upstream::start();
    upstream.state().habits.login = upstream::Login::Basic;
    upstream.state().habits.credentials = Some("me:[0123 #x");
    let (_process, client) = site
        .with(&[("PROXY_REMOTEURL", &upstream.url), ("PROXY_USERNAME", "me"), ("PROXY_PASSWORD", "[0123 #x")])
        .start(Server::Layby);
    for note in ["moved", "moved again"] {
        let moved = upstream.manifest("team/app", "v1", note);
        client.remote().get("/v2/team/app/manifests/v1").expect_blob(&moved.blob);
    }
}

#[test]
fn both_servers_take_the_same_tokens_over_tls() {
    if !isolate(&["docker-registry", "curl"]) {
        return;
    }
    let authority = Authority::new();
    let (server, signer, stranger) =
        (authority.issue("server"), authority.issue("signer"), Authority::new().issue("stranger"));
    let auth = "auth: {token: {realm: 'https://auth.example/token', service: reg, issuer: auth, rootcertbundle: ca.pem}}";
    let site = Site::new("tls: {certificate: cert.pem, key: key.pem}", auth);
    let ca = site.write("ca.pem", &authority.pem());
    site.write("cert.pem", &server.certificate);
    site.write("key.pem", &server.key);
    for kind in BOTH {
        let (_process, client) = site.start(kind);
        for (signer, repo, status) in
            [(&signer, "app", "202"), (&signer, "other", "401"), (&stranger, "app", "401")]
        {
            let der = CertificateDer::from_pem_slice(signer.certificate.as_bytes()).unwrap();
            let header =
                Header { x5c: Some(vec![BASE64_STANDARD.encode(der)]), ..Header::new(Algorithm::ES256) };
            let access = json!([{ "type": "repository", "name": "app", "actions": ["pull", "push"] }]);
            let claims = json!({ "iss": "auth", "aud": "reg", "sub": "ann", "nbf": now(), "exp": now() + 600, "access": access });
            let token = jsonwebtoken::encode(
                &header,
                &claims,
                &EncodingKey::from_ec_pem(signer.key.as_bytes()).unwrap(),
            )
            .unwrap();
            let mut curl = Command::new("curl");
            curl.args([
                "-sS",
                "--noproxy",
                "*",
                "--cacert",
                &ca,
                "-o",
                "/dev/null",
                "-w",
                "%{http_code}",
                "-XPOST",
                "--oauth2-bearer",
                &token,
            ]);
            assert_eq!(
                run(curl.arg(format!("https://{}/v2/{repo}/blobs/uploads/", client.address()))),
                status,
                "{kind:?}"
            );
        }
    }
}

#[test]
fn a_bucket_is_used_with_the_files_keys_and_its_earlier_content_is_never_hidden() {
    if !isolate(&["docker-registry"]) {
        return;
    }
    let (bucket, image, old) = (Bucket::new(), Image::single(1, "amd64", &[1000]), Site::new("", ""));
    let (_old, client) = old.start(Server::Distribution);
    client.push_image("app", "v1", &image);
    let site = |import: &str| {
        let mut site = Site::new("", "").with(&[
            ("STORAGE", "s3"),
            ("STORAGE_REDIRECT_DISABLE", "true"),
            ("STORAGE_S3_ACCESSKEY", "layby"),
            ("STORAGE_S3_SECRETKEY", bucket::SECRET),
            ("STORAGE_S3_REGION", "us-east-1"),
            ("STORAGE_S3_REGIONENDPOINT", &bucket.url["http://".len()..]),
            ("STORAGE_S3_SECURE", "false"),
            ("STORAGE_S3_BUCKET", "shared"),
            ("STORAGE_S3_ROOTDIRECTORY", &format!("/{}", bucket.prefix)),
        ]);
        site.variables
            .extend([("LAYBY_DATA_DIR".into(), "own".into()), ("LAYBY_IMPORT".into(), import.into())]);
        site
    };
    bucket
        .send("PUT", "docker/registry/v2/repositories/app/_manifests/tags/v1/current/link", b"x")
        .expect(200);
    assert!(
        attempt(&mut site("").command(Server::Layby, "serve"))
            .unwrap_err()
            .contains("holds distribution's content")
    );
    let other = Manifest::noted("pushed to layby");
    for (at, import) in
        [old.volume().to_str().unwrap(), old.volume().to_str().unwrap(), ""].into_iter().enumerate()
    {
        let site = site(import);
        let (_process, client) = site.start(Server::Layby);
        assert!(is_whole(&client, "app", &image));
        client.get("/v2/app/manifests/v1").expect_blob(if at == 0 { &image.top().blob } else { &other.blob });
        client.put_manifest("app", "v1", &other).expect(201);
    }
    assert_eq!(bucket.sizes("layby/blobs").len(), 4);
}

#[test]
fn both_servers_send_the_same_notifications() {
    if !isolate(&["docker-registry"]) {
        return;
    }
    let [theirs, ours] = BOTH.map(|server| {
        let (receiver, image) = (Upstream::start(), Image::single(1, "amd64", &[1000]));
        receiver.always("/hook", &[Fault::status(200)]);
        let endpoint = format!(
            "{{name: a, url: '{}/hook', headers: {{Authorization: [Bearer x]}}, timeout: 5s}}",
            receiver.url
        );
        let site = Site::new(
            "",
            &format!(
                "notifications: {{endpoints: [{endpoint}]}}\nauth: {{htpasswd: {{realm: r, path: users}}}}"
            ),
        );
        site.write("users", &logins::htpasswd(&["ann"], 4));
        let site = site.with(&[("STORAGE_DELETE_ENABLED", "true")]);
        let (_process, client) = site.start(server);
        let (client, layer) = (client.user("ann").with("Accept", content::OCI_MANIFEST), &image.blobs[0]);
        client.push_image("app", "v1", &image);
        client
            .send("POST", &format!("/v2/other/blobs/uploads/?mount={}&from=app", layer.digest), b"")
            .expect(201);
        client.get("/v2/app/manifests/v1").expect(200);
        client.get(&layer.path("app")).expect(200);
        client.send("DELETE", &layer.path("other"), b"").expect(202);
        client.send("DELETE", &image.top().path("app"), b"").expect(202);
        eventually("the events have come", || receiver.count("/hook") >= 9);
        let comparable = |request: &upstream::Seen| {
            let mut envelope: serde_json::Value =
                serde_json::from_str(&request.body.replace(client.address(), "HOST")).unwrap();
            for varying in
                ["id", "timestamp", "request/id", "request/addr", "source/addr", "source/instanceID"]
            {
                assert!(envelope.pointer_mut(&format!("/events/0/{varying}")).unwrap().take().is_string());
            }
            format!("{:?} {:?} {envelope}", request.header("content-type"), request.header("authorization"))
        };
        // distribution then tells of the manifest's tags too.
        receiver.requests("POST /hook")[..9].iter().map(comparable).collect::<Vec<_>>().join("\n")
    });
    assert_eq!(ours, theirs);
}

#[test]
fn what_cannot_be_honoured_is_refused_by_name_or_warned_of() {
    for (http, rest, variable, name) in [
        ("", "auth: {silly: {realm: a, service: b}}", ("X", ""), "auth.silly"),
        (
            "",
            "middleware: {storage: [{name: cloudfront}]}",
            ("X", ""),
            "middleware.storage.0.name (config.yml:9)",
        ),
        ("tls: {letsencrypt: {email: a}}", "", ("X", ""), "http.tls.letsencrypt.email"),
        ("", "validation: {manifests: {urls: {deny: [a]}}}", ("X", ""), "validation.manifests.urls.deny"),
        ("", "", ("HTTP_TLS_MINIMUMTLS", "tls1.3"), "REGISTRY_HTTP_TLS_MINIMUMTLS"),
        ("", "", ("STORAGE", "{azure: {accountkey: hidden}}"), "storage.azure"),
        ("", "", ("STORAGE", "inmemory"), "storage.inmemory"),
        ("", "", ("STORAGE_S3_BUCKET", "a"), "only one driver"),
        ("", "", ("STORAGE_DELETE_ENABLED", "perhaps"), "REGISTRY_STORAGE_DELETE_ENABLED"),
        ("", "", ("AUTH", "htpasswd"), "auth.htpasswd.path is not set"),
        ("", "proxy: {password: 'hidden", ("X", ""), "config.yml:"),
    ] {
        let site = Site::new(http, rest).with(&[variable]);
        let message = attempt(&mut site.command(Server::Layby, "serve")).unwrap_err();
        assert!(
            message.contains(name) && !message.contains("hidden") && !site.volume().exists(),
            "{message}"
        );
    }
    let missing = attempt(
        layby::command()
            .arg0("registry")
            .args(["serve", "/etc/distribution/config.yml"])
            .env("REGISTRY_AUTH", "silly"),
    );
    assert!(missing.unwrap_err().contains("cannot read /etc/distribution/config.yml"));
    let rest = "redis: {password: hidden}\nlog: {level: info}\nauth: {htpasswd: {realm: r, path: users}}";
    let site =
        Site::new("debug: {addr: '127.0.0.1:0'}\n  headers: {Access-Control-Allow-Origin: ['*']}", rest);
    site.write("users", &logins::htpasswd(&["ann"], 4));
    let (process, client) = site.start(Server::Layby);
    assert!(
        process.log().contains("redis.password (config.yml:10) has no effect")
            && !process.log().contains("hidden")
    );
    assert!(!process.log().contains("upstream"), "{}", process.log());
    let debug = process.wait_for_line("metrics listening");
    assert_eq!(
        Client::new(&debug[debug.find("http").unwrap()..]).get("/debug/health").expect(200).json(),
        json!({})
    );
    assert_eq!(
        client.send("OPTIONS", "/v2/_catalog", b"").expect(200).header("access-control-allow-origin"),
        "*"
    );
    site.write("users", &logins::htpasswd(&["bo"], 4));
    eventually("the new user is known", || client.user("bo").get("/v2/").status == 200);
    client.user("ann").get("/v2/").expect(401);
}
