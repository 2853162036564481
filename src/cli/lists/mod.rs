//! Image names from the command line, from lists, and from Kubernetes, Helm and Compose files.

mod compose;
mod found;
mod kubernetes;
mod pods;
#[cfg(test)]
mod tests;

mod variables;

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use serde_json::json;

use self::found::{Entry, Found};
use self::variables::{Environment, Variables};
use super::client::Client;
use super::cluster::Cluster;
use super::output::{note, report};
use super::tree;
use crate::config::text;
use crate::oci::{ImageName, ImagePattern};

/// What the images are wanted for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Aim {
    Warm,
    /// To unpin or evict them. A pattern then stands for all that layby holds.
    Release,
    /// Nothing is done unless every entry is understood.
    Export,
}

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Images {
    /// Such as alpine:3, ghcr.io/org/app@sha256:... or the pattern 'alpine:3.*'
    #[arg(value_name = "IMAGE", required_unless_present_any = ["file", "pods"])]
    named: Vec<ImagePattern>,
    /// A list with an image on each line, Kubernetes YAML or JSON, Helm values or a Compose file; - for standard input; repeatable
    #[arg(long, short)]
    file: Vec<PathBuf>,
    /// Inside Kubernetes: the mirrored images of all running pods
    #[arg(long)]
    pods: bool,
    /// The variables of Compose files; repeatable [default: .env beside each]
    #[arg(long, value_name = "FILE", requires = "file")]
    env_file: Vec<PathBuf>,
    /// How many tags to take of each pattern, from the highest version down [default: 5, and all for unpin and evict]
    #[arg(long, value_name = "N")]
    newest: Option<NonZeroUsize>,
    /// Only print the images that were understood
    #[arg(long)]
    dry_run: bool,
}

/// Whether a text is YAML or JSON, and not a list of names. One odd line does not decide it.
fn is_structured(text: &str) -> bool {
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default().trim_end());
    let lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
    let has_structure = |line: &&&str| {
        line.ends_with(':') || line.contains(": ") || line.trim_start().starts_with(['{', '[', '-'])
    };
    lines.first().is_some_and(|first| first.trim_start().starts_with(['{', '[']) || *first == "---")
        || lines.iter().filter(has_structure).count()
            > lines.iter().filter(|line| line.parse::<ImagePattern>().is_ok()).count()
}

/// Reads the text of `path`, whose folder is where other files are looked for.
fn read(path: &Path, text: &str, env_files: &[PathBuf], environment: Environment<'_>, found: &mut Found) {
    if !is_structured(text) {
        for (line, number) in text.lines().zip(1..) {
            let line = line.split('#').next().unwrap_or_default().trim();
            // kubectl's jsonpath puts all names on one line. A name with its tag in the next column is no such list.
            let is_several = line.split_whitespace().all(|word| word.contains([':', '/']));
            for word in line
                .split(|letter: char| is_several && letter.is_whitespace())
                .filter(|word| !word.is_empty())
            {
                found.add(
                    format!("{}:{number}", path.display()),
                    Ok(word.trim_matches(['"', '\'', ',']).into()),
                );
            }
        }
        return;
    }
    for document in tree::parse(path, text) {
        match document {
            Ok(root) if compose::is_compose(path, &root) => {
                compose::read(path, &root, env_files, environment, found)
            }
            Ok(root) if text.contains('$') => {
                let variables =
                    compose::variables_of(compose::folder_of(path), env_files, environment, found);
                kubernetes::read(path, &root, &variables, found)
            }
            Ok(root) => kubernetes::read(path, &root, &Variables::new(environment), found),
            Err((place, problem)) => found.add(place, Err(problem)),
        }
    }
}

impl Images {
    fn read_file(&self, path: &Path, found: &mut Found) -> anyhow::Result<()> {
        let (path, text) = match path.to_str() {
            Some("-") => (Path::new("standard input"), text::read_standard_input()?),
            _ => (path, text::read(path)?),
        };
        let before = found.entries.len();
        read(path, &text, &self.env_file, &|name| std::env::var(name).ok(), found);
        ensure!(found.entries.len() > before, "{} names no image", path.display());
        Ok(())
    }

    /// The images from the arguments and then from the files, each once and with its place. Also counts the bad entries,
    /// which it reports.
    fn gather(&self, client: &Client, aim: Aim) -> anyhow::Result<(Vec<(ImageName, String)>, usize)> {
        let (mut found, mut bad) = (Found::default(), 0);
        let mut refuse = |problem: String| {
            note(&problem);
            bad += 1;
        };
        found.entries.extend(
            self.named.iter().map(|image| Entry { place: "argument".into(), image: Ok(image.clone()) }),
        );
        for path in &self.file {
            self.read_file(path, &mut found).unwrap_or_else(|error| refuse(format!("{error:#}")));
        }
        if self.pods {
            pods::read(client, &Cluster::connect()?, &mut found)?;
        }
        // In a file a bare name means `latest`, and as an argument of `evict` the whole repository.
        for entry in found.entries.iter_mut().skip(self.named.len()).filter(|_| aim == Aim::Release) {
            if let Ok(pattern) = &mut entry.image
                && !pattern.is_pattern()
            {
                pattern.image.reference = Some(pattern.image.reference_or_latest());
            }
        }
        found.notes.iter().for_each(|text| note(text));
        if !self.env_file.is_empty() && !found.has_variables {
            note("--env-file has no effect, since no file has variables");
        }
        if self.newest.is_some()
            && !found.entries.iter().any(|entry| entry.image.as_ref().is_ok_and(ImagePattern::is_pattern))
        {
            note("--newest has no effect, since no tag is a pattern");
        }
        let (mut images, mut seen) = (Vec::new(), HashSet::new());
        for Entry { place, image } in found.entries {
            match image.map_err(anyhow::Error::msg).and_then(|pattern| self.expand(pattern, client, aim)) {
                Ok(all) => images.extend(
                    all.into_iter()
                        .filter(|image| seen.insert(image.to_string()))
                        .map(|image| (image, place.clone())),
                ),
                Err(error) => refuse(format!("{place}: {error:#}")),
            }
        }
        Ok((images, bad))
    }

    fn expand(&self, pattern: ImagePattern, client: &Client, aim: Aim) -> anyhow::Result<Vec<ImageName>> {
        if !pattern.is_pattern() {
            return Ok(vec![pattern.image]);
        }
        let ask = |newest, held: bool| {
            client.post("match", &json!({ "image": pattern.to_string(), "newest": newest, "held": held }))
        };
        let answer = match aim {
            Aim::Warm => ask(self.newest, false),
            Aim::Release => ask(self.newest.or(Some(NonZeroUsize::MAX)), true),
            Aim::Export => ask(self.newest, false).or_else(|error| {
                let held = ask(self.newest, true);
                held.inspect(|_| {
                    note(&format!("{pattern} stands only for the tags that layby holds: {error:#}"))
                })
                .or(Err(error))
            }),
        };
        Ok(serde_json::from_value(answer.with_context(|| pattern.to_string())?["images"].take())?)
    }

    /// Runs `work` on the images that were understood, and then fails if any entry was not.
    pub(super) fn apply(
        &self,
        client: &Client,
        aim: Aim,
        work: &dyn Fn(&[ImageName]) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let (images, bad) = self.gather(client, aim)?;
        if self.dry_run {
            let rows =
                images.iter().map(|(image, place)| json!({ "image": image.to_string(), "from": place }));
            report(client.json, rows.collect(), &["image", "from"])?;
        } else if !images.is_empty() && (bad == 0 || aim != Aim::Export) {
            work(&images.into_iter().map(|(image, _)| image).collect::<Vec<_>>())?;
        }
        match bad {
            0 => Ok(()),
            1 => bail!("1 entry could not be used"),
            _ => bail!("{bad} entries could not be used"),
        }
    }
}

/// Reads the input as a list of images. Says whether it names one.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) -> bool {
    let (text, mut found) = (String::from_utf8_lossy(input), Found::default());
    // These would read other files.
    if !["include", "extends"].iter().any(|word| text.contains(word)) {
        read(Path::new("/nonexistent/list"), &text, &[], &|_| None, &mut found);
    }
    Variables::new(&|_| None).define(&text);
    found.entries.iter().any(|entry| entry.image.is_ok())
}
