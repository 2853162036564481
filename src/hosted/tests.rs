//! The contracts of `Backend` and `Uploads`, on the data directory and on a bucket.

use std::time::Duration;

use futures_util::FutureExt;
use http::StatusCode;
use serde_json::json;

use super::backend::{Findings, Freed, Origin};
use super::chunk::Chunk;
use super::closing::Closing;
use super::record::{PRIVATE_MARK, RecordKey, RecordKind};
use crate::oci::legacy::BlobName;
use crate::oci::{Algorithm, Code, Name, Page};
use crate::support::Start;
use crate::testing::{Node, Store, chunk, describe, on_both_stores};

on_both_stores!(
    content_records_and_accounts_outlive_a_restart,
    records_are_listed_in_order_and_in_pages,
    the_catalog_follows_the_records,
    holders_are_given_from_the_oldest,
    first_pushes_to_two_aliases_agree_on_a_name,
    content_linked_during_a_collection_is_not_swept,
    an_upload_is_continued_only_where_it_stopped,
    an_upload_with_the_wrong_digest_leaves_nothing,
    an_upload_that_is_slow_to_store_is_answered_in_time_and_its_retry_joins_it,
    an_upload_belongs_to_its_repository_and_ends_once,
    open_uploads_are_limited_and_expire,
    an_exclusive_lock_waits_for_pushes,
);

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn closing(upload: &str, text: &str) -> Closing {
    let expected = vec![BlobName::Digest(describe(text.as_bytes()).digest)];
    Closing { repo: name("app"), upload: upload.into(), expected }
}

async fn content_records_and_accounts_outlive_a_restart(store: Store) {
    let node = Node::open(&store, "").await;
    node.push_image("app", "config", "v1").await;
    node.backend().change_accounts(&mut |all| all.insert("ann".into(), json!(1)).is_none()).await.unwrap();

    let node = node.restart().await;
    assert_eq!(node.backend().repositories(), [name("app")]);
    assert_eq!(node.tags("app").await, ["v1"]);
    assert_eq!(node.pull_blob("app", &describe(b"config").digest).await.unwrap(), b"config");
    assert_eq!(node.backend().accounts()["ann"], 1);
}

async fn records_are_listed_in_order_and_in_pages(store: Store) {
    let node = Node::open(&store, "").await;
    for tag in ["c", "a", "d", "b"] {
        node.push_image("app", "config", tag).await;
    }
    node.push_image("app/tags", "config", "nested").await;
    let (app, page) = (name("app"), Page { after: "a".into(), limit: 2 });
    assert_eq!(node.backend().list(&app, RecordKind::Tags, &page).await.unwrap()[..2], ["b", "c"]);

    let key = RecordKey::new(&app, RecordKind::Tags, &"b");
    let _lock = node.hosted().exclusive(&app).await.unwrap();
    assert!(node.backend().remove(key.clone()).await.unwrap());
    assert!(!node.backend().remove(key.clone()).await.unwrap());
    assert!(node.backend().record(key).await.unwrap().is_none());
    assert_eq!(node.tags("app").await, ["a", "c", "d"]);
    let scanned = node.backend().scan(&app, RecordKind::Tags).await.unwrap();
    assert_eq!(scanned.iter().map(|(tag, _)| tag).collect::<Vec<_>>(), ["a", "c", "d"]);
}

async fn the_catalog_follows_the_records(store: Store) {
    let (node, app) = (Node::open(&store, "").await, name("app"));
    let backend = node.backend();
    assert!(backend.is_empty());
    let blob = node.push_blob("app", "layer").await;
    let _lock = node.hosted().exclusive(&app).await.unwrap();
    backend.tidy(&app).await.unwrap();
    assert!(backend.holds(&app) && !backend.is_private(&app));

    let mark = RecordKey::new(&app, RecordKind::Marks, &PRIVATE_MARK);
    backend.link(mark.clone(), describe(b"{}").into(), Origin::Memory("{}".into())).await.unwrap();
    assert!(backend.is_private(&app));
    backend.remove(mark).await.unwrap();
    assert!(!backend.is_private(&app));

    backend.remove(RecordKey::new(&app, RecordKind::Blobs, &blob.digest)).await.unwrap();
    backend.tidy(&app).await.unwrap();
    assert!(!backend.holds(&app) && backend.is_empty());
}

async fn holders_are_given_from_the_oldest(store: Store) {
    let node = Node::open(&store, "").await;
    for repo in ["second-by-name", "first-by-name"] {
        node.push_blob(repo, "layer").await;
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    node.push_blob("other", "another layer").await;
    let holders = node.backend().holders(RecordKind::Blobs, describe(b"layer").digest.to_string()).await;
    assert_eq!(holders.unwrap(), [name("second-by-name"), name("first-by-name")]);
}

async fn first_pushes_to_two_aliases_agree_on_a_name(store: Store) {
    let (node, aliases) = (Node::open(&store, "").await, ["app".to_owned(), "library/app".to_owned()]);
    for asked in ["library/app", "app"] {
        assert_eq!(node.backend().claim(&name(asked), &aliases).await.unwrap(), name("library/app"));
    }
}

async fn content_linked_during_a_collection_is_not_swept(store: Store) {
    let node = Node::open(&store, "").await;
    let mount = async |repo: &str, text: &str| {
        let content = describe(text.as_bytes());
        node.hosted().link_blob(&name(repo), &content.digest, content.size, Origin::Held).await.unwrap()
    };
    for text in ["mounted", "dead"] {
        node.push_blob("a", text).await;
    }
    // A bucket's leases are given back in the background.
    tokio::time::sleep(Duration::from_secs(1)).await;
    let begin = async || node.backend().begin_sweep(Start::Asked).await.unwrap().unwrap();
    let dry_run = begin().await.finish(Findings::default(), true).await;
    assert_eq!(dry_run.unwrap(), Freed { files: 2, bytes: 11 });

    let sweep = begin().await;
    assert_eq!(sweep.repositories(), [name("a")]);
    assert!(mount("b", "mounted").await);
    node.push_blob("b", "new").await;
    assert_eq!(sweep.finish(Findings::default(), false).await.unwrap(), Freed { files: 1, bytes: 4 });
    assert!(mount("c", "mounted").await && mount("c", "new").await && !mount("c", "dead").await);
}

async fn an_upload_is_continued_only_where_it_stopped(store: Store) {
    let (node, app) = (Node::open(&store, "").await, name("app"));
    let id = node.hosted().begin_upload(&app, Algorithm::Sha256).await.unwrap().to_string();
    let upload = node.hosted().find_upload(&id, |_| true).await.unwrap();
    assert_eq!(upload.append(chunk(b"one ")).await.unwrap(), 4);
    drop(upload);

    let node = node.restart().await;
    let find = async || node.hosted().find_upload(&id, |_| true).await.unwrap();
    let early = find().await.append(Chunk { span: Some(2..6), ..chunk(b"two ") }).await;
    assert_eq!(early.unwrap_err().status, StatusCode::RANGE_NOT_SATISFIABLE);
    assert_eq!(find().await.size().await.unwrap(), 4);
    assert_eq!(find().await.append(Chunk { span: Some(4..8), ..chunk(b"two ") }).await.unwrap(), 8);
    let closing = closing(&id, "one two three");
    let digest = node.hosted().finish_upload(closing, |_| true, chunk(b"three"), None).await.unwrap();
    assert_eq!(node.pull_blob("app", &digest).await.unwrap(), b"one two three");
}

async fn an_upload_with_the_wrong_digest_leaves_nothing(store: Store) {
    let (node, app) = (Node::open(&store, "").await, name("app"));
    let id = node.hosted().begin_upload(&app, Algorithm::Sha256).await.unwrap().to_string();
    let refused = node.hosted().finish_upload(closing(&id, "right"), |_| true, chunk(b"wrong"), None).await;
    assert_eq!(refused.unwrap_err().code, Code::DigestInvalid);
    assert!(node.backend().is_empty());
    for text in ["wrong", "right"] {
        assert_eq!(node.backend().size(&describe(text.as_bytes()).digest).await.unwrap(), None);
    }
}

async fn an_upload_that_is_slow_to_store_is_answered_in_time_and_its_retry_joins_it(store: Store) {
    let (node, app, wait_limit) = (Node::open(&store, "").await, name("app"), Duration::from_secs(5));
    let id = node.hosted().begin_upload(&app, Algorithm::Sha256).await.unwrap().to_string();
    let put =
        || node.hosted().finish_upload(closing(&id, "slow"), |_| true, chunk(b"slow"), Some(wait_limit));
    // In a bucket, only a blob that is pushed again needs the lock.
    node.push_blob("app", "slow").await;
    let collection = node.hosted().exclusive(&app).await.unwrap();
    for _ in 0..2 {
        assert_eq!(put().await.unwrap_err().status, StatusCode::SERVICE_UNAVAILABLE);
    }
    assert!(tokio::time::timeout(wait_limit, node.hosted().end_changes()).await.is_err());
    drop(collection);
    drop(node.hosted().end_changes().await);
    assert!(node.hosted().find_upload(&id, |_| true).await.is_err());
    assert_eq!(node.pull_blob("app", &describe(b"slow").digest).await.unwrap(), b"slow");
    assert_eq!(put().await.unwrap(), describe(b"slow").digest);
}

async fn an_upload_belongs_to_its_repository_and_ends_once(store: Store) {
    let node = Node::open(&store, "").await;
    let id = node.hosted().begin_upload(&name("app"), Algorithm::Sha256).await.unwrap().to_string();
    let refusal = async |repo: &str| {
        let size = async { node.hosted().find_upload(&id, |own| own == repo).await?.size().await };
        size.await.err().map(|error| error.code)
    };
    assert_eq!((refusal("app").await, refusal("other").await), (None, Some(Code::BlobUploadUnknown)));
    node.hosted().find_upload(&id, |_| true).await.unwrap().cancel().await.unwrap();
    assert_eq!(refusal("app").await, Some(Code::BlobUploadUnknown));
}

async fn open_uploads_are_limited_and_expire(store: Store) {
    let (node, app) = (Node::open(&store, "[limits]\nuploads = 1").await, name("app"));
    let refusal = async |ttl: u64| {
        node.hosted().expire_uploads(Duration::from_secs(ttl)).await.unwrap();
        node.hosted().begin_upload(&app, Algorithm::Sha256).await.err().map(|error| error.code)
    };
    assert_eq!(refusal(600).await, None);
    tokio::time::advance(Duration::from_secs(300)).await;
    assert_eq!(refusal(600).await, Some(Code::TooManyRequests));
    assert_eq!(refusal(200).await, None);
}

async fn an_exclusive_lock_waits_for_pushes(store: Store) {
    let (node, app) = (Node::open(&store, "").await, name("app"));
    let pushes = (node.hosted().shared(&app).await.unwrap(), node.hosted().shared(&app).await.unwrap());
    let mut delete = node.hosted().exclusive(&app).boxed();
    assert!(tokio::time::timeout(Duration::from_secs(30), &mut delete).await.is_err());
    drop(pushes);
    assert!(delete.await.is_ok());
}
