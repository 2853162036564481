//! Each parser that layby wrote, behind one call. `fuzz/` drives it with libFuzzer, and the test here
//! with seeded mutations. A parser may refuse its input, and must not panic or break what it asserts.

use base64::prelude::*;
use bytes::Bytes;

use crate::oci::legacy::{BlobName, ImageJson, Schema1, Signatures, Tarsum, v2_config};
use crate::oci::{Algorithm, Digest, Document, ImageName, Manifest, Name, Reference, range};

/// A parser's name, a call that says whether it took the input, and a valid input to start from.
pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]) -> bool,
    pub sample: fn() -> Vec<u8>,
}

const ID: &str = "0123456789abcdef";

fn digest() -> Digest {
    Digest::of(Algorithm::Sha256, b"")
}

pub const TARGETS: [Target; 9] = [
    Target {
        name: "routes",
        run: routes,
        sample: || {
            format!("/v2/a/b/blobs/{}\n/v1/repositories/a/tags/b/json\nr.io:1/a:b\nbytes 1-2/3", digest())
                .into()
        },
    },
    Target { name: "ranges", run: ranges, sample: || "bytes=0-1, 5-,-7\nbytes 5-9/10".into() },
    Target {
        name: "challenges",
        run: crate::upstream::fuzz_replies,
        sample: || r#"Basic realm=x, Bearer realm="/t",service="a\"b", <x?p=1>; rel="next""#.into(),
    },
    Target { name: "manifests", run: manifests, sample: manifest },
    Target { name: "jws", run: jws, sample: signed },
    Target {
        name: "tarsum",
        run: |bytes| Tarsum::of(&with_checksums(bytes)[..], 1 << 20).is_ok(),
        sample: archive,
    },
    Target {
        name: "v1-json",
        run: image_json,
        sample: || {
            format!(r#"{{"id":"{ID}","parent":"","container_config":{{"Cmd":["a"]}},"os":"x"}}"#).into()
        },
    },
    Target {
        name: "lists",
        run: crate::cli::fuzz_list,
        sample: || b"x-a: &a {image: 'r.io/a:${T:-1}'}\nservices:\n  b: {<<: *a}\n".into(),
    },
    Target { name: "archives", run: |bytes| crate::cli::fuzz(&with_checksums(bytes)), sample: archive },
];

/// Whatever is taken for a name or a tag goes into file paths.
pub(crate) fn assert_safe_in_a_path(text: &str) {
    assert!(
        text.split('/')
            .all(|part| !matches!(part, "" | "." | "..") && part.bytes().all(|byte| byte.is_ascii_graphic())),
        "{text:?}"
    );
}

/// Mends a tar's checksums, which would otherwise stop every change to a header at the door.
fn with_checksums(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for block in bytes.chunks_exact_mut(512).filter(|block| block[257..].starts_with(b"ustar")) {
        let mut header = tar::Header::from_byte_slice(block).clone();
        header.set_cksum();
        block.copy_from_slice(header.as_bytes());
    }
    bytes
}

fn routes(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    for part in text.lines().flat_map(|line| crate::api::fuzz(line).into_iter().chain([line])) {
        part.parse::<Name>().iter().for_each(|name| assert_safe_in_a_path(name.as_str()));
        part.parse::<Reference>().iter().for_each(|reference| assert_safe_in_a_path(&reference.to_string()));
        part.parse::<BlobName>().iter().for_each(|name| assert_safe_in_a_path(&name.to_string()));
        part.parse::<ImageName>().iter().for_each(|image| assert_safe_in_a_path(&image.path()));
    }
    text.lines().any(|line| !crate::api::fuzz(line).is_empty())
}

fn ranges(bytes: &[u8]) -> bool {
    let mut is_taken = false;
    for line in String::from_utf8_lossy(bytes).lines() {
        range::ContentRange::parse(line);
        for size in [0, 100, u64::MAX] {
            let spans = range::select(line, size).unwrap_or_default().unwrap_or_default();
            assert!(spans.iter().all(|span| span.start < span.end && span.end <= size));
            is_taken |= !spans.is_empty();
        }
    }
    is_taken
}

fn manifests(bytes: &[u8]) -> bool {
    let parses = |content_type| {
        let Ok(manifest) = Document::pushed_manifest(Bytes::copy_from_slice(bytes), content_type, None)
        else {
            return false;
        };
        assert_eq!(manifest.served(), bytes);
        Manifest::parse(&manifest).map(|parsed| parsed.as_referrer(&manifest)).is_ok()
    };
    [None, Some("a/b")].map(parses).contains(&true)
}

fn jws(bytes: &[u8]) -> bool {
    let Ok((payload, signatures)) = Signatures::split(bytes) else { return false };
    assert_eq!(signatures.join(&payload).as_deref(), Some(bytes));
    // No mutation can make a signature that holds.
    assert!(signatures.verify(&payload).is_err());
    Schema1::parse(&payload).is_ok()
}

fn image_json(bytes: &[u8]) -> bool {
    let json = ID.parse().and_then(|id| ImageJson::parse(&id, bytes));
    json.and_then(|json| v2_config(&[(&json, digest())])).is_ok()
}

fn manifest() -> Vec<u8> {
    let blob = serde_json::json!({ "mediaType": "a/b", "digest": digest(), "size": 0, "platform": { "os": "a", "architecture": "b" } });
    let layer = serde_json::json!({ "digest": format!("tarsum.v1+{}", Digest::of(Algorithm::Sha256, b"a")), "size": 1, "urls": ["a"] });
    serde_json::json!({ "schemaVersion": 2, "config": blob, "layers": [layer], "subject": blob, "annotations": { "a": "b" } }).to_string().into()
}

fn signed() -> Vec<u8> {
    let start =
        format!(r#"{{"schemaVersion":1,"name":"a","tag":"b","fsLayers":[{{"blobSum":"{}"}}]"#, digest());
    let protected =
        BASE64_URL_SAFE_NO_PAD.encode(format!(r#"{{"formatLength":{},"formatTail":"fQ"}}"#, start.len()));
    let (modulus, coordinate) = (BASE64_URL_SAFE_NO_PAD.encode([255; 256]), "A".repeat(43));
    let header = format!(
        r#"{{"alg":"RS256","x5c":[],"jwk":{{"n":"{modulus}","e":"AQAB","x":"{coordinate}","y":"{coordinate}"}}}}"#
    );
    format!(r#"{start},"signatures":[{{"header":{header},"signature":"AA","protected":"{protected}"}}]}}"#)
        .into()
}

fn archive() -> Vec<u8> {
    let notes = serde_json::json!({ "org.opencontainers.image.ref.name": "r.io/a:b" });
    let index = serde_json::json!({ "manifests": [{ "digest": digest(), "size": 0, "annotations": notes }] })
        .to_string();
    let build = || {
        let (mut archive, mut header) = (tar::Builder::new(Vec::new()), tar::Header::new_ustar());
        header.set_size(index.len() as u64);
        archive.append_pax_extensions([("SCHILY.xattr.a", &b"b"[..]), ("uname", b"c")])?;
        archive.append_data(&mut header, "index.json", index.as_bytes())?;
        archive.into_inner()
    };
    build().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mutations_of_valid_inputs_break_no_parser() {
        const PIECES: [&[u8]; 10] =
            [b"/", b"..", b"\"", b",", b"-", b":", b"\xc3\xa9", b"18446744073709551615", b"\0", b"[{"];
        let mut random = fastrand::Rng::with_seed(1);
        for Target { name, run, sample } in TARGETS {
            assert!(run(&sample()), "the sample of {name} is refused");
            for _ in 0..2000 {
                let mut input = sample();
                for _ in 0..random.usize(1..4) {
                    let at = random.usize(..=input.len());
                    let end = input.len().min(at + [0, 1, 1, 20][random.usize(..4)]);
                    let (byte, piece) = ([random.u8(..)], PIECES[random.usize(..PIECES.len())]);
                    input.splice(at..end, [&byte, piece, b""][random.usize(..3)].iter().copied());
                }
                run(&input);
            }
        }
    }
}
