//! Schema 1 manifests, signed and unsigned.

use aws_lc_rs::signature::{self as schemes, EcdsaKeyPair, KeyPair, RsaKeyPair};
use base64::prelude::*;
use serde_json::{Value, json};

use super::STORE;
use crate::support::daemons::{Distribution, Dockerd, isolate, run, skopeo};
use crate::support::*;

const SIGNED: &str = "application/vnd.docker.distribution.manifest.v1+prettyjws";
const UNSIGNED: &str = "application/vnd.docker.distribution.manifest.v1+json";
const TAG: &str = "/v2/app/manifests/v1";

fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

pub fn payload(name: &str, tag: &str, layers: &[&str]) -> String {
    let listed: Vec<_> = layers.iter().map(|layer| json!({ "blobSum": layer })).collect();
    let history = vec![json!({ "v1Compatibility": "{}" }); layers.len()];
    format!(
        "{:#}",
        json!({ "schemaVersion": 1, "name": name, "tag": tag, "fsLayers": listed, "history": history })
    )
}

/// A signature's header, and what makes the signature.
type Signer = (Value, Sign);
type Sign = Box<dyn Fn(&[u8]) -> Vec<u8>>;

fn signer(algorithm: &str, by_certificate: bool) -> Signer {
    let random = aws_lc_rs::rand::SystemRandom::new();
    let (jwk, public, sign): (_, _, Sign) = if algorithm.starts_with("RS") {
        let key = RsaKeyPair::generate(aws_lc_rs::rsa::KeySize::Rsa2048).unwrap();
        let public = key.public_key().as_ref().to_vec();
        let padding =
            if algorithm == "RS256" { &schemes::RSA_PKCS1_SHA256 } else { &schemes::RSA_PKCS1_SHA512 };
        // The modulus follows nine bytes of DER.
        let jwk = json!({ "kty": "RSA", "n": encode(&public[9..265]), "e": "AQAB" });
        let sign = move |text: &[u8]| {
            let mut signature = vec![0; 256];
            key.sign(padding, &random, text, &mut signature).unwrap();
            signature
        };
        (jwk, Public(public, &rcgen::PKCS_RSA_SHA256), Box::new(sign))
    } else {
        let key = EcdsaKeyPair::generate(match algorithm {
            "ES256" => &schemes::ECDSA_P256_SHA256_FIXED_SIGNING,
            "ES384" => &schemes::ECDSA_P384_SHA384_FIXED_SIGNING,
            _ => &schemes::ECDSA_P521_SHA512_FIXED_SIGNING,
        })
        .unwrap();
        let public = key.public_key().as_ref().to_vec();
        let (x, y) = public[1..].split_at(public.len() / 2);
        let jwk = json!({ "kty": "EC", "x": encode(x), "y": encode(y) });
        (
            jwk,
            Public(public, &rcgen::PKCS_ECDSA_P256_SHA256),
            Box::new(move |text| key.sign(&random, text).unwrap().as_ref().into()),
        )
    };
    let chain = || json!([BASE64_STANDARD.encode(pki::Authority::new().certify(&public))]);
    (
        if by_certificate {
            json!({ "alg": algorithm, "x5c": chain() })
        } else {
            json!({ "alg": algorithm, "jwk": jwk })
        },
        sign,
    )
}

struct Public(Vec<u8>, &'static rcgen::SignatureAlgorithm);

impl rcgen::PublicKeyData for Public {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        self.1
    }
}

fn sign(payload: &str, signers: &[Signer]) -> String {
    let (start, tail) = payload.split_at(payload.len() - 2);
    let protected = encode(json!({ "formatLength": start.len(), "formatTail": encode(tail) }).to_string());
    let signed = format!("{protected}.{}", encode(payload));
    let each = |(header, sign): &Signer| json!({ "header": header, "protected": protected, "signature": encode(sign(signed.as_bytes())) });
    format!("{start},\n  \"signatures\": {}{tail}", Value::from_iter(signers.iter().map(each)))
}

fn put(layby: &Layby, path: &str, media_type: &str, body: &str) -> http::Reply {
    layby.with("Content-Type", media_type).send("PUT", path, body.as_bytes())
}

fn with_layer() -> (Layby, String) {
    let (layby, layer) = (STORE.setup("none").config("gc = { grace = '0s' }").start(), Blob::random(1, 10));
    layby.push_blob("app", &layer);
    (layby, payload("app", "v1", &[&layer.digest]))
}

#[test]
fn every_kind_of_signature_is_verified_and_the_digest_is_the_payloads() {
    let (layby, payload) = with_layer();
    let digest = content::sha256(payload.as_bytes());
    for (algorithm, by_certificate) in [
        ("ES256", false),
        ("ES384", false),
        ("ES512", false),
        ("RS256", false),
        ("RS512", false),
        ("ES256", true),
        ("RS256", true),
    ] {
        let signed = sign(&payload, &[signer("ES256", false), signer(algorithm, by_certificate)]);
        assert_eq!(put(&layby, TAG, SIGNED, &signed).expect(201).header("docker-content-digest"), digest);
        for path in [TAG, &format!("/v2/app/manifests/{digest}")] {
            let reply = layby.get(path).expect(200);
            assert_eq!(
                (reply.text(), reply.header("content-type"), reply.header("docker-content-digest")),
                (signed.clone(), SIGNED, &*digest)
            );
        }
        let by_another_key = (signer(algorithm, by_certificate).0, signer(algorithm, by_certificate).1);
        put(&layby, TAG, SIGNED, &sign(&payload, &[signer("ES256", false), by_another_key]))
            .expect_error(400, "MANIFEST_UNVERIFIED");
    }
    let before = layby.get(TAG).body;
    let layby = layby.crash_and_restart();
    assert_eq!(layby.json(&["gc"])["files"], 0);
    layby.run(&["verify"]).unwrap();
    assert_eq!(layby.get(TAG).body, before);
}

#[test]
fn an_immutable_tag_keeps_its_first_signatures() {
    let (layby, payload) = with_layer();
    layby.reload("immutable = [{ repositories = '*', tags = 'v*' }]");
    let [first, second] = [(); 2].map(|()| sign(&payload, &[signer("ES256", false)]));
    let by_digest = format!("/v2/app/manifests/{}", content::sha256(payload.as_bytes()));
    for (path, body) in [(TAG, &first), (TAG, &second), (&by_digest, &second)] {
        put(&layby, path, SIGNED, body).expect(201);
        assert_eq!([layby.get(TAG).text(), layby.get(&by_digest).text()], [&*first; 2]);
    }
}

#[test]
fn an_unsigned_manifest_is_hashed_whole_and_a_missing_type_is_worked_out() {
    let (layby, payload) = with_layer();
    for (body, media_type) in
        [(payload.clone(), UNSIGNED), (sign(&payload, &[signer("ES256", false)]), SIGNED)]
    {
        let reply = put(&layby, TAG, "application/json", &body).expect(201);
        assert_eq!(reply.header("docker-content-digest"), content::sha256(payload.as_bytes()));
        assert_eq!(layby.get(TAG).header("content-type"), media_type);
    }
}

#[test]
fn what_is_wrong_with_a_manifest_is_named() {
    let (layby, good) = with_layer();
    let signed = |payload: &str| sign(payload, &[signer("ES256", false)]);
    let (mut wrong_kid, mut unknown) = (signer("ES256", false), signer("ES256", false));
    wrong_kid.0["jwk"]["kid"] = "ABCD:EFGH".into();
    unknown.0["alg"] = "none".into();
    let absent = Blob::random(2, 1).digest;
    for (body, code) in [
        (signed(&good).replace("\"{}\"", "\"[]\""), "MANIFEST_UNVERIFIED"),
        (signed(&good).replace("}]\n}", "}], \"extra\": 1\n}"), "MANIFEST_UNVERIFIED"),
        (signed(&good).replacen('{', "{ ", 1), "MANIFEST_UNVERIFIED"),
        (good.clone(), "MANIFEST_UNVERIFIED"),
        (sign(&good, &[wrong_kid]), "MANIFEST_UNVERIFIED"),
        (sign(&good, &[unknown]), "MANIFEST_UNVERIFIED"),
        (sign(&good, &[(); 17].map(|()| signer("ES256", false))), "MANIFEST_UNVERIFIED"),
        (signed(&good.replace("\"app\"", "\"other\"")), "NAME_INVALID"),
        (signed(&good.replace("\"v1\"", "\"v2\"")), "TAG_INVALID"),
        (signed(&good.replace("fsLayers", "layers")), "MANIFEST_INVALID"),
        (signed(&payload("app", "v1", &["sha256:12"])), "MANIFEST_INVALID"),
        (signed(&payload("app", "v1", &[&absent])), "MANIFEST_BLOB_UNKNOWN"),
    ] {
        put(&layby, TAG, SIGNED, &body).expect_error(400, code);
    }
    let whole = signed(&good);
    put(&layby, &format!("/v2/app/manifests/{}", content::sha256(whole.as_bytes())), SIGNED, &whole)
        .expect_error(400, "DIGEST_INVALID");
    layby.get(TAG).expect(404);
}

#[test]
fn a_mirrored_manifest_is_checked_by_its_payload_and_keeps_its_signatures() {
    let (upstream, payload) = (Upstream::start(), payload("app", "v1", &[]));
    let signed = sign(&payload, &[signer("ES256", false)]);
    let blob = Blob { digest: content::sha256(payload.as_bytes()), ..Blob::new(signed.clone()) };
    let manifest = Manifest { media_type: SIGNED.into(), blob };
    upstream.add_manifest("app", "v1", &manifest);
    upstream.state().habits.plain_text_manifests = true;
    let layby = STORE.start(&upstream.url);
    upstream.script("GET", 1, &[Fault::Answer(200, vec![], signed.replace("app", "bad"))]);
    layby.get(&manifest.path("app")).expect_error(502, "UNAVAILABLE");
    upstream.script("GET", 1, &[Fault::NoDigestHeader]);
    assert_eq!(layby.get(TAG).expect_blob(&manifest.blob).header("docker-content-digest"), manifest.digest());
    upstream.go_down();
    let layby = layby.restart();
    layby.run(&["verify"]).unwrap();
    assert_eq!(layby.get(&manifest.path("app")).expect_blob(&manifest.blob).header("content-type"), SIGNED);
}

#[test]
fn skopeo_pushes_schema_1_and_dockerd_pulls_it_pushed_or_mirrored() {
    if !isolate(&["skopeo", "dockerd", "containerd", "docker-registry"]) {
        return;
    }
    let upstream = Distribution::start("compatibility: {schema1: {enabled: true}}");
    let layby = STORE.start(&upstream.client.url);
    layby.push_image("source", "v1", &Image::single(1, "amd64", &[1000, 10]));
    let url = |address: &str, repo| format!("docker://{address}/{repo}:v1");
    for (address, repo) in [(layby.address(), "pushed"), (upstream.client.address(), "mirrored")] {
        let flags = ["copy", "--format=v2s1", "--src-tls-verify=false", "--dest-tls-verify=false"];
        run(skopeo(&flags).args([url(layby.address(), "source"), url(address, repo)]));
        let reply = layby.get(&format!("/v2/{repo}/manifests/v1")).expect(200);
        assert_eq!(reply.header("content-type"), SIGNED);
        let by_digest = format!("{}/{repo}@{}", layby.address(), reply.header("docker-content-digest"));
        run(&mut Dockerd::start("{}").docker(&["pull", &by_digest]));
    }
}
