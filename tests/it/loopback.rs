//! Who counts as a program on layby's own machine.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};

use rustix::net::{AddressFamily, SocketType};

use crate::support::logins::private_upstream;
use crate::support::*;

const UPLOADS: &str = "/v2/app/blobs/uploads/";
const TAG: &str = "/v2/app/manifests/v1";

fn push_from(source: Ipv4Addr, to: &http::Client) -> String {
    let socket = rustix::net::socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
    rustix::net::bind(&socket, &SocketAddr::from((source, 0))).unwrap();
    rustix::net::connect(&socket, &to.address().parse::<SocketAddr>().unwrap()).unwrap();
    let (mut stream, mut reply) = (TcpStream::from(socket), String::new());
    write!(stream, "POST {UPLOADS} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

#[test]
fn a_sidecar_or_a_proxy_is_a_stranger() {
    let layby = Layby::start("none");
    assert!(push_from(Ipv4Addr::LOCALHOST, &layby).starts_with("HTTP/1.1 202"));
    for listener in [&layby.client, &layby.admin] {
        assert!(push_from(Ipv4Addr::new(127, 0, 0, 6), listener).starts_with("HTTP/1.1 403"));
    }
    for (name, value) in [("X-Forwarded-Proto", "http"), ("X-Forwarded-Host", "a"), ("Via", "1.1 proxy")] {
        layby.with(name, value).send("POST", UPLOADS, b"").expect_error(403, "DENIED");
        layby.admin.with(name, value).send("POST", "/api/v1/gc", b"").expect(401);
    }
}

#[test]
fn trust_in_loopback_can_be_taken_from_the_registrys_listener() {
    let upstream = Upstream::start();
    let (manifest, (table, flag)) =
        (upstream.manifest("app", "v1", "a"), private_upstream("corp", &upstream.url));
    let setup = || Layby::setup(&flag).config(&table);
    for setup in [
        setup().config(&format!("trust_loopback = false\n{table}")),
        setup().env("LAYBY_TRUST_LOOPBACK", "false"),
    ] {
        let layby = setup.start();
        for refused in [layby.send("POST", UPLOADS, b""), layby.get(TAG)] {
            assert!(refused.expect_error(403, "DENIED").contains("trust_loopback"));
        }
        layby.admin.put_manifest("own", "v1", &manifest).expect(201);
        layby.run(&["warm", "app:v1"]).unwrap();
    }
    for (file, setting) in [
        (include_str!("../../conf/deploy/Dockerfile"), "LAYBY_TRUST_LOOPBACK=false"),
        (include_str!("../../conf/deploy/compose.yml"), "LAYBY_TRUST_LOOPBACK: \"false\""),
        (include_str!("../../scripts/dist"), "LAYBY_TRUST_LOOPBACK=false"),
    ] {
        assert!(file.contains(setting), "{setting}");
    }
}

#[test]
fn a_page_under_a_rebound_name_reads_nothing_private() {
    let upstream = Upstream::start();
    let (manifest, (table, flag)) =
        (upstream.manifest("app", "v1", "a"), private_upstream("corp", &upstream.url));
    let layby = Layby::setup(&flag)
        .args(&["--v1-api"])
        .config(&format!("local_hosts = 'mirror.corp'\n{table}"))
        .start();
    layby.put_manifest("own", "v1", &manifest).expect(201);
    layby.send("PUT", "/v1/repositories/own/properties", br#"{"access":"private"}"#).expect(200);
    let own_name = rustix::system::uname().nodename().to_string_lossy().into_owned();
    for (hosts, status) in [
        (["localhost:5000", "[::1]:5000", "a.localhost", "Mirror.Corp:80", &own_name], 200),
        (["rebound.example:5000", "localhost.example", "127.0.0.1.example", "192.0.2.1", "corp"], 403),
    ] {
        for host in hosts {
            let (registry, admin) = (layby.with("Host", host), layby.admin.with("Host", host));
            for reply in [
                registry.get(TAG),
                registry.get("/v2/own/manifests/v1"),
                admin.get(TAG),
                admin.get("/api/v1/status"),
                admin.send("POST", "/api/v1/gc", b""),
            ] {
                assert_eq!(
                    (reply.status, reply.text().contains("local_hosts")),
                    (status, status == 403),
                    "{host}"
                );
            }
            // A page cannot push without an Origin, so a name from /etc/hosts still can.
            registry.send("POST", UPLOADS, b"").expect(202);
        }
    }
}
