//! The commands for tags that are held back, and for blocked digests.

use serde_json::{Value, json};

use super::client::Server;
use super::output::{cell, print, report, table};
use crate::oci::{Digest, ImageName};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// List the digests that a mirrored tag has named, or with no image all that is waiting, held or blocked
    History {
        image: Option<ImageName>,
        #[command(flatten)]
        server: Server,
    },
    /// Hold a mirrored tag at its previous digest
    Rollback {
        image: ImageName,
        #[command(flatten)]
        server: Server,
    },
    /// Keep a mirrored tag from moving
    Hold {
        image: ImageName,
        /// The digest to answer with [default: the present one]
        #[arg(long)]
        digest: Option<Digest>,
        #[command(flatten)]
        server: Server,
    },
    /// End a tag's hold or, if it has none, let its waiting digest through now
    Release {
        image: ImageName,
        /// Let this digest through, and fail if another one is waiting
        #[arg(long)]
        digest: Option<Digest>,
        #[command(flatten)]
        server: Server,
    },
    /// Refuse a manifest or blob in every repository; a tag that names it falls back to an earlier image
    Block {
        digest: Digest,
        #[command(flatten)]
        server: Server,
    },
    /// Undo a block
    Unblock {
        digest: Digest,
        #[command(flatten)]
        server: Server,
    },
}

/// What is held back and blocked, from the server's status.
pub(super) fn tables(status: &Value) -> [String; 2] {
    let blocks = super::commands::items(&status["blocks"])
        .map(|block| json!({ "blocked": block["digest"], "time": block["time"] }));
    [
        table(&status["held"], &["image", "state", "served", "waiting", "due", "replaced"]),
        table(&blocks.collect(), &["blocked", "time"]),
    ]
}

fn history(image: Option<&ImageName>, server: &Server) -> anyhow::Result<()> {
    let client = server.connect()?;
    let Some(image) = image else {
        let status = client.get("status", &[])?;
        let text = tables(&status).join("\n");
        let text = Some(text.trim())
            .filter(|text| !text.is_empty())
            .unwrap_or("Nothing is waiting, held or blocked.");
        return print(
            client.json,
            &json!({ "held": status["held"], "blocks": status["blocks"] }),
            &format!("{text}\n"),
        );
    };
    let answer = client.get("versions", &[("image", &image.to_string())])?;
    // These digests are shown whole, since `hold` and `block` take them.
    let whole = |mut row: Value| {
        row["manifest"] = row["digest"].take();
        row
    };
    let rows = super::commands::items(&answer["versions"]).cloned().map(whole).collect();
    let mut text = table(&rows, &["manifest", "first_seen", "state", "due"]);
    if answer["held"]["state"] == "unsettled" {
        text += &format!(
            "It moves too often to settle: {} digests were replaced while they waited.\n",
            cell("", &answer["held"]["replaced"])
        );
    }
    print(client.json, &answer, &text)
}

impl Command {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let (call, image, digest, server) = match self {
            Self::History { image, server } => return history(image.as_ref(), &server),
            Self::Rollback { image, server } => ("rollback", Some(image), None, server),
            Self::Hold { image, digest, server } => ("hold", Some(image), digest, server),
            Self::Release { image, digest, server } => ("release", Some(image), digest, server),
            Self::Block { digest, server } => ("block", None, Some(digest), server),
            Self::Unblock { digest, server } => ("unblock", None, Some(digest), server),
        };
        let (client, image) = (server.connect()?, image.map(|image| image.to_string()));
        let mut row = client.post(call, &json!({ "image": image, "digest": digest }))?;
        image.into_iter().for_each(|image| row["image"] = image.into());
        report(client.json, vec![row], &["image", "result", "digest", "held", "warning"])
    }
}
