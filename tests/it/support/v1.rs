//! A V1 client, with the steps that Docker 1.x took.

use serde_json::json;

use super::content::sha256;
use super::http::{Client, Reply};

#[derive(Clone)]
pub struct V1Image {
    pub id: String,
    pub json: String,
    pub layer: Vec<u8>,
}

impl V1Image {
    pub fn new(name: &str, parent: Option<&str>, layer: Vec<u8>) -> Self {
        let id = sha256(name.as_bytes())[7..].to_owned();
        let json = json!({
            "id": id, "parent": parent, "created": "2013-04-30T17:46:10.843673+03:00", "docker_version": "0.10.0",
            "config": { "Cmd": ["/run", name], "Memory": 0 }, "container_config": { "Cmd": ["/bin/sh", "-c", name] },
        });
        Self { id, json: format!("{json:#}"), layer }
    }

    pub fn path(&self, part: &str) -> String {
        format!("/v1/images/{}/{part}", self.id)
    }

    pub fn checksum(&self) -> String {
        sha256(&[self.json.as_bytes(), b"\n", &self.layer].concat())
    }
}

impl Client {
    fn with_token_of(&self, reply: &Reply) -> Self {
        assert_eq!(reply.header("x-docker-endpoints"), self.address());
        Self::new(&self.url).with("Authorization", &format!("Token {}", reply.header("x-docker-token")))
    }

    /// Creates the repository, and gives a client with the token to push to it.
    pub fn v1_writer(&self, repo: &str) -> Self {
        self.with_token_of(
            &self
                .with("X-Docker-Token", "true")
                .send("PUT", &format!("/v1/repositories/{repo}/"), b"[]")
                .expect(200),
        )
    }

    pub fn v1_reader(&self, repo: &str) -> Self {
        self.with_token_of(
            &self.with("X-Docker-Token", "true").get(&format!("/v1/repositories/{repo}/images")).expect(200),
        )
    }

    pub fn v1_checksum(&self, image: &V1Image, checksum: &str) -> Reply {
        self.with("X-Docker-Checksum-Payload", checksum).send("PUT", &image.path("checksum"), b"")
    }

    /// All but the checksum.
    pub fn v1_send(&self, image: &V1Image) {
        self.send("PUT", &image.path("json"), image.json.as_bytes()).expect(200);
        self.send("PUT", &image.path("layer"), &image.layer).expect(200);
    }

    pub fn v1_tag(&self, repo: &str, tag: &str, id: &str) -> Reply {
        self.send("PUT", &format!("/v1/repositories/{repo}/tags/{tag}"), json!(id).to_string().as_bytes())
    }

    /// From the bottom up. Images that the registry has are skipped.
    pub fn v1_push(&self, repo: &str, tag: &str, images: &[V1Image]) {
        for image in images.iter().filter(|image| self.get(&image.path("json")).status != 200) {
            self.v1_send(image);
            self.v1_checksum(image, &image.checksum()).expect(200);
        }
        self.v1_tag(repo, tag, &images.last().unwrap().id).expect(200);
    }

    /// From the bottom up.
    pub fn v1_pull(&self, repo: &str, tag: &str) -> Vec<V1Image> {
        let tags = self.get(&format!("/v1/repositories/{repo}/tags")).expect(200).json();
        let ancestry =
            self.get(&format!("/v1/images/{}/ancestry", tags[tag].as_str().unwrap())).expect(200).json();
        let fetch = |id: &serde_json::Value| {
            let id = id.as_str().unwrap().to_owned();
            let [json, layer] =
                ["json", "layer"].map(|part| self.get(&format!("/v1/images/{id}/{part}")).expect(200));
            assert_eq!(json.header("x-docker-size"), layer.body.len().to_string());
            V1Image { id, json: json.text(), layer: layer.body }
        };
        ancestry.as_array().unwrap().iter().rev().map(fetch).collect()
    }
}

impl Reply {
    #[track_caller]
    pub fn expect_v1_error(self, status: u16, cause: &str) {
        let reply = self.expect(status);
        assert!(reply.json()["error"].as_str().unwrap().contains(cause), "{}", reply.text());
    }
}
