//! Pulls and pushes against a layby that may fail at any moment.

use super::{Image, content, http};

/// The body of a reply that ends cleanly with 200, which must then have the digest that it states.
#[track_caller]
pub fn verified(client: &http::Client, path: &str) -> Option<Vec<u8>> {
    let reply = client.attempt("GET", path, b"").ok().filter(|reply| reply.status == 200)?;
    let digest = content::sha256(&reply.body);
    assert_eq!(digest, reply.header("docker-content-digest"), "wrong bytes for {path}");
    assert!(!path.contains(':') || path.ends_with(&digest), "wrong bytes for {path}");
    Some(reply.body)
}

pub fn is_whole(client: &http::Client, repo: &str, image: &Image) -> bool {
    let manifests = image.manifests.iter().map(|manifest| manifest.path(repo));
    image
        .blobs
        .iter()
        .map(|blob| blob.path(repo))
        .chain(manifests)
        .all(|path| verified(client, &path).is_some())
}

/// A push that may fail at any step. Like a real client, it skips the blobs that are there.
pub fn try_push(client: &http::Client, repo: &str, tag: &str, image: &Image) -> Result<(), u16> {
    let send = |client: &http::Client, method, path: &str, body: &[u8], success| match client
        .attempt(method, path, body)
    {
        Ok(reply) if reply.status == success => Ok(reply),
        other => Err(other.map_or(0, |reply| reply.status)),
    };
    for blob in image.blobs.iter().filter(|blob| send(client, "HEAD", &blob.path(repo), b"", 200).is_err()) {
        let begun = send(client, "POST", &format!("/v2/{repo}/blobs/uploads/"), b"", 202)?;
        send(
            client,
            "PUT",
            &format!("{}?digest={}", begun.header("location"), blob.digest),
            &blob.bytes,
            201,
        )?;
    }
    let typed = client.with("Content-Type", &image.top().media_type);
    send(&typed, "PUT", &format!("/v2/{repo}/manifests/{tag}"), &image.top().blob.bytes, 201).map(drop)
}
