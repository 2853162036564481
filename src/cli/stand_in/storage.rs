//! distribution's `storage` section. layby keeps its own content in a folder `layby` beside distribution's.

use std::path::PathBuf;

use anyhow::{anyhow, bail};

use super::keys::{IsOwn, Keys};
use crate::cli::settings::disk_size;
use crate::config::{Config, Secret, Size, Span, Storage};

const VOLUME: &str = "/var/lib/registry";
const OWN_FOLDER: &str = "layby";

/// These change only how fast the bucket is, or how it is addressed.
const TUNING: [&str; 9] = [
    "accelerate",
    "chunksize",
    "forcepathstyle",
    "loglevel",
    "multipartcopychunksize",
    "multipartcopymaxconcurrency",
    "multipartcopythresholdsize",
    "usedualstack",
    "useragent",
];

/// Where distribution has kept its content.
pub(super) enum Place {
    Folder(PathBuf),
    S3(Storage),
}

pub(super) struct Source {
    pub(super) place: Place,
    pub(super) is_proxy: bool,
}

pub(super) fn storage(
    keys: &mut Keys,
    config: &mut Config,
    warnings: &mut Vec<String>,
    is_own: IsOwn<'_>,
) -> anyhow::Result<Source> {
    config.allow_delete =
        keys.flag("storage.delete.enabled")?.unwrap_or(config.allow_delete && is_own("allow_delete"));
    config.read_only |= keys.flag("storage.maintenance.readonly.enabled")? == Some(true);
    let purging = "storage.maintenance.uploadpurging";
    let age = keys.parsed(&format!("{purging}.age"))?;
    let keeps_uploads = (keys.flag(&format!("{purging}.enabled"))? == Some(false))
        | (keys.flag(&format!("{purging}.dryrun"))? == Some(true));
    config.upload_ttl = match age {
        _ if keeps_uploads => Span::seconds(100 * 365 * 86_400),
        Some(age) => age,
        None if is_own("upload_ttl") => config.upload_ttl,
        None => Span::seconds(7 * 86_400),
    };
    let redirects = keys.flag("storage.redirect.disable")? != Some(true);

    let mut drivers = keys.names("storage");
    drivers.retain(|name| !matches!(&**name, "delete" | "maintenance" | "redirect"));
    drivers.extend(keys.text("storage").filter(|name| !drivers.contains(name)));
    let place = match drivers.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] | ["filesystem"] => Place::Folder(
            keys.text("storage.filesystem.rootdirectory").unwrap_or_else(|| VOLUME.into()).into(),
        ),
        ["s3" | "s3aws"] => {
            let section = format!("storage.{}", drivers[0]);
            let tuned = TUNING.iter().filter(|key| keys.text(&format!("{section}.{key}")).is_some());
            warnings.extend(tuned.map(|key| format!("{section}.{key} has no effect in layby")));
            let bucket = bucket(keys, &section)?;
            let prefix = format!("{}/{OWN_FOLDER}", bucket.prefix).trim_start_matches('/').into();
            config.storage = Some(Storage { prefix, ..bucket.clone() });
            config.bucket.redirect_blobs = redirects;
            Place::S3(bucket)
        }
        [other] => bail!("layby cannot honour storage.{other:.40}; it has the drivers filesystem and s3"),
        _ => bail!("`storage` may have only one driver, and has storage.{}", drivers.join(" and storage.")),
    };
    let is_writable = |dir| rustix::fs::access(dir, rustix::fs::Access::WRITE_OK).is_ok();
    let root = match &place {
        Place::Folder(root) => Some(root.clone()),
        Place::S3(_) => is_writable(VOLUME).then(|| VOLUME.into()),
    };
    config.data_dir = config.data_dir.take().or(root.map(|root| root.join(OWN_FOLDER)));
    // distribution's cache has no cap at all.
    if let Some(disk) =
        config.data_dir().ok().and_then(|dir| disk_size(&dir)).filter(|_| !is_own("cache_size"))
    {
        config.cache_size = Size(disk / 2);
    }
    Ok(Source { place, is_proxy: false })
}

fn bucket(keys: &mut Keys, section: &str) -> anyhow::Result<Storage> {
    let key = |name: &str| format!("{section}.{name}");
    let (name, root) = (keys.required(&key("bucket"))?, keys.text(&key("rootdirectory")).unwrap_or_default());
    let mut bucket: Storage = format!("s3://{name}/{}", root.trim_matches('/')).parse().map_err(|_| {
        anyhow!("{section}.bucket and {section}.rootdirectory may have only letters, digits, / . _ and -")
    })?;
    let scheme = if keys.flag(&key("secure"))? == Some(false) { "http" } else { "https" };
    let endpoint = keys
        .text(&key("regionendpoint"))
        .map(|url| if url.contains("://") { url } else { format!("{scheme}://{url}") });
    let (encrypts, kms_key) = (keys.flag(&key("encrypt"))? == Some(true), keys.text(&key("keyid")));
    let options = [
        ("aws_access_key_id", keys.text(&key("accesskey"))),
        ("aws_secret_access_key", keys.text(&key("secretkey"))),
        ("aws_session_token", keys.text(&key("sessiontoken"))),
        ("aws_region", keys.text(&key("region"))),
        ("aws_endpoint", endpoint.clone()),
        // This is the one that AWS_ENDPOINT_URL_S3 sets, and it would win.
        ("aws_endpoint_url_s3", endpoint),
        ("allow_invalid_certificates", keys.flag(&key("skipverify"))?.map(|skips| skips.to_string())),
        (
            "aws_server_side_encryption",
            encrypts.then(|| if kms_key.is_some() { "aws:kms" } else { "AES256" }.into()),
        ),
        ("aws_sse_kms_key_id", kms_key.filter(|_| encrypts)),
    ];
    bucket.options =
        options.into_iter().filter_map(|(name, value)| Some((name, Secret::new(value?)))).collect();
    keys.allow(&key("v4auth"), &["true"]);
    keys.allow(&key("usefipsendpoint"), &["false"]);
    keys.allow(&key("objectacl"), &["private"]);
    keys.allow(&key("storageclass"), &["standard", "none"]);
    Ok(bucket)
}
