//! A profile in AWS's shared files, `~/.aws/config` and `~/.aws/credentials`.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use async_trait::async_trait;
use object_store::CredentialProvider;
use object_store::aws::{AwsCredential, AwsCredentialProvider};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config::text;
use crate::support::run_blocking;

/// Keys that expire are renewed by rewriting the file, so it is read again this often.
const REREAD_EVERY: Duration = Duration::from_secs(10);
/// The ways to log in that need another program, or a call that object_store does not make.
const UNSUPPORTED: [&str; 5] =
    ["credential_process", "credential_source", "source_profile", "sso_session", "sso_start_url"];

type Settings = HashMap<String, String>;

/// The settings in the sections that `is_wanted` picks by their headings, if there is such a section.
fn section(text: &str, is_wanted: impl Fn(&str) -> bool) -> Option<Settings> {
    let (mut found, mut is_inside, mut nested_below) = (None::<Settings>, false, None);
    for line in text.lines() {
        let indent = line.len() - line.trim_start().len();
        // A comment starts a line, or follows a space.
        let starts_comment =
            |(at, _): &(usize, &str)| !line[..*at].ends_with(|last: char| !last.is_whitespace());
        let line = line
            [..line.match_indices(['#', ';']).find(starts_comment).map_or(line.len(), |(at, _)| at)]
            .trim();
        if let Some((heading, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            (is_inside, nested_below) = (is_wanted(heading.trim()), None);
            found = found.or_else(|| is_inside.then(Settings::new));
        } else if let Some((key, value)) = line.split_once('=').filter(|_| is_inside)
            && nested_below.is_none_or(|outer| indent <= outer)
        {
            // A key with no value, such as `s3 =`, heads indented settings of its own.
            nested_below = value.is_empty().then_some(indent);
            let setting = (key.trim().to_ascii_lowercase(), value.trim().to_owned());
            found.get_or_insert_default().extend(Some(setting).filter(|_| !value.is_empty()));
        }
    }
    found
}

#[derive(Clone, Debug)]
struct Files {
    name: String,
    config: Option<PathBuf>,
    credentials: Option<PathBuf>,
}

impl Files {
    /// The profile's settings, if either file has it. Blocks.
    fn read(&self) -> anyhow::Result<Option<Settings>> {
        let mut all = None::<Settings>;
        for path in [&self.config, &self.credentials].into_iter().flatten().filter(|path| path.is_file()) {
            let is_wanted = |heading: &str| {
                let named = heading.split_once([' ', '\t']).filter(|(word, _)| *word == "profile");
                named.map_or(heading, |(_, name)| name.trim().trim_matches('"')) == self.name
            };
            if let Some(settings) = section(&text::read(path)?, is_wanted) {
                all.get_or_insert_default().extend(settings);
            }
        }
        Ok(all)
    }
}

fn credential(settings: &Settings) -> Option<Arc<AwsCredential>> {
    Some(Arc::new(AwsCredential {
        key_id: settings.get("aws_access_key_id")?.clone(),
        secret_key: settings.get("aws_secret_access_key")?.clone(),
        token: settings.get("aws_session_token").cloned(),
    }))
}

#[derive(Debug)]
struct FileKeys {
    files: Files,
    last_read: Mutex<(Arc<AwsCredential>, Instant)>,
}

#[async_trait]
impl CredentialProvider for FileKeys {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let is_due = {
            let (_, at) = &mut *self.last_read.lock();
            at.elapsed() > REREAD_EVERY && std::mem::replace(at, Instant::now()) < *at
        };
        if is_due {
            // The old keys stay if the file is unreadable or half written.
            let files = self.files.clone();
            if let Ok(Some(keys)) = run_blocking(move || credential(&files.read().ok()??)).await {
                self.last_read.lock().0 = keys;
            }
        }
        Ok(Arc::clone(&self.last_read.lock().0))
    }
}

/// Expands a leading `~/`. `None` if that needs a home, and there is none.
pub(super) fn in_home(path: String, variable: &dyn Fn(&str) -> Option<String>) -> Option<PathBuf> {
    match path.strip_prefix("~/") {
        Some(rest) => Some(PathBuf::from(variable("HOME")?).join(rest)),
        None => Some(path.into()),
    }
}

pub(super) struct Profile {
    files: Files,
    settings: Settings,
}

impl Profile {
    /// Reads the profile that the variables name. Only the default one may be absent. Blocks.
    pub(super) fn load(variable: &dyn Fn(&str) -> Option<String>) -> anyhow::Result<Self> {
        let path = |name: &str, usual: &str| {
            in_home(variable(name).unwrap_or_else(|| format!("~/.aws/{usual}")), variable)
        };
        let files = Files {
            name: variable("AWS_PROFILE")
                .or_else(|| variable("AWS_DEFAULT_PROFILE"))
                .unwrap_or("default".into()),
            config: path("AWS_CONFIG_FILE", "config"),
            credentials: path("AWS_SHARED_CREDENTIALS_FILE", "credentials"),
        };
        // Keys in the variables need no file, so one that nobody has asked for cannot stop the start.
        let is_optional = files.name == "default" && variable("AWS_ACCESS_KEY_ID").is_some();
        let settings = files.read().or_else(|error| if is_optional { Ok(None) } else { Err(error) })?;
        if settings.is_none() && files.name != "default" {
            let paths = [&files.config, &files.credentials].into_iter().flatten();
            let paths: Vec<_> = paths.map(|path| path.display().to_string()).collect();
            bail!("the AWS profile {:?} is in none of these files: [{}]", files.name, paths.join(", "));
        }
        Ok(Self { files, settings: settings.unwrap_or_default() })
    }

    pub(super) fn get(&self, key: &str) -> Option<&str> {
        self.settings.get(key).map(String::as_str)
    }

    /// The profile's keys, if it has any. A login that layby cannot follow is an error, since going on without it
    /// would use another identity.
    pub(super) fn keys(&self) -> anyhow::Result<Option<AwsCredentialProvider>> {
        let (name, keys) = (&self.files.name, credential(&self.settings));
        let overrides_keys = keys.is_none() || self.get("role_arn").is_some();
        if let Some(setting) =
            UNSUPPORTED.iter().find(|setting| overrides_keys && self.get(setting).is_some())
        {
            bail!(
                "the AWS profile {name:?} logs in by `{setting}`, which layby does not support; \
                 use a profile with keys, or the role of the instance or pod"
            );
        }
        ensure!(
            self.get("aws_access_key_id").is_some() == self.get("aws_secret_access_key").is_some(),
            "the AWS profile {name:?} needs both aws_access_key_id and aws_secret_access_key"
        );
        let provider =
            |keys| FileKeys { files: self.files.clone(), last_read: Mutex::new((keys, Instant::now())) };
        Ok(keys.map(|keys| Arc::new(provider(keys)) as _))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(
        home: &tempfile::TempDir,
        name: &str,
        [config, credentials]: [&str; 2],
    ) -> anyhow::Result<Profile> {
        let folder = home.path().join(".aws");
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(folder.join("config"), config).unwrap();
        std::fs::write(folder.join("credentials"), credentials).unwrap();
        Profile::load(&|variable| match variable {
            "HOME" => Some(home.path().display().to_string()),
            "AWS_PROFILE" => Some(name.into()),
            _ => None,
        })
    }

    #[tokio::test(start_paused = true)]
    async fn both_files_are_read_as_people_write_them_and_renewed_keys_are_noticed() {
        let home = tempfile::tempdir().unwrap();
        let config = "\u{feff}[default]\r\nregion=no\r\n[ profile  ci ] # ours\r\n  Region = eu ; near\r\n  s3 =\r\n    \
                      region = no\r\n  ca_bundle = a#b\r\n";
        let keys = |secret| {
            format!("; keys\n[ci]\naws_access_key_id=id\naws_secret_access_key = {secret}\n[cii]\nregion=no")
        };
        let profile = load(&home, "ci", [config, &keys("a/b+c==")]).unwrap();
        assert_eq!((profile.get("region"), profile.get("ca_bundle")), (Some("eu"), Some("a#b")));
        let provider = profile.keys().unwrap().unwrap();
        assert_eq!(provider.get_credential().await.unwrap().secret_key, "a/b+c==");

        for file in [&keys("next"), "[ci]\naws_acc"] {
            load(&home, "ci", [config, file]).unwrap();
            tokio::time::advance(2 * REREAD_EVERY).await;
            assert_eq!(provider.get_credential().await.unwrap().secret_key, "next");
        }
    }

    #[test]
    fn a_profile_that_cannot_be_used_is_refused_with_the_cause() {
        let home = tempfile::tempdir().unwrap();
        for (config, cause) in [
            ("[profile other]", "is in none of these files"),
            ("[profile ci]\nsso_session = work", "`sso_session`"),
            ("[profile ci]\naws_secret_access_key = hunter2", "needs both"),
        ] {
            let error =
                load(&home, "ci", [config, ""]).and_then(|profile| profile.keys()).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
        }
        assert!(load(&home, "default", ["", ""]).unwrap().keys().unwrap().is_none());
    }
}
