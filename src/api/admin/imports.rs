//! Putting content into the cache as if upstream had sent it, for `layby import --as cache`.

use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::controls::Controls;
use crate::access::Caller;
use crate::api::request::Request;
use crate::oci::{Code, Digest, Document, Error, MANIFEST_LIMIT, Result, Tag};
use crate::support::compute;

impl Controls {
    /// A GET says whether the repository has the content, and a PUT adds it.
    pub(super) async fn import(
        &self,
        call: &str,
        request: &Request<'_>,
        caller: &Caller<'_>,
    ) -> Result<Value> {
        if !caller.is_operator() {
            caller.check_admin()?;
        }
        let name = request.query("repository").unwrap_or_default();
        let mut repo = self.registry.router().resolve(&name, request.query("ns").as_deref())?;
        if !caller.is_operator() {
            caller.check_admin_of(&mut repo, &name)?;
        }
        let unmirrored = || {
            let message =
                format!("{} is not mirrored, so it has no cache; import it with --as pushed", repo.asked());
            Error::new(Code::Unsupported, message).with_status(StatusCode::BAD_REQUEST)
        };
        let (remote, mirror) = (repo.remote().ok_or_else(unmirrored)?, self.registry.mirror());
        let (digest, is_blob): (Digest, _) =
            (request.query("digest").unwrap_or_default().parse()?, call == "cache/blob");
        if request.head.method == Method::GET {
            let is_cached =
                if is_blob { mirror.has_blob(remote, &digest) } else { mirror.has_manifest(remote, &digest) };
            return Ok(json!({ "cached": is_cached }));
        }
        if is_blob {
            mirror.importer().blob(remote, &digest, request.content_length(), request.take_body()).await?;
            return Ok(Value::Null);
        }
        let tag: Option<Tag> = request.query("tag").map(|tag| tag.parse()).transpose()?;
        let bytes = request.read_body(MANIFEST_LIMIT, Code::ManifestInvalid, "a manifest").await?;
        let content_type = request.header(CONTENT_TYPE).map(String::from);
        let read = |bytes| move || Document::pushed_manifest(bytes, content_type.as_deref(), Some(digest));
        let manifest = compute(bytes.len(), read(bytes)).await?;
        let tagged = mirror.importer().manifest(remote, &manifest, tag.as_ref()).await?;
        let targets = tag.iter().map(ToString::to_string).chain([manifest.digest.to_string()]);
        caller.audit("import manifest", repo.asked().as_str(), &targets.collect::<Vec<_>>().join(" ")).await;
        Ok(json!({ "tagged": tagged }))
    }
}
