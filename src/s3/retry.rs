//! Sending each request to the bucket until it gets a real answer. Stores throttle, fail and stall as a matter of
//! course.

use std::time::Duration;

use async_trait::async_trait;
use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::{Method, StatusCode};
use object_store::client::{HttpClient, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService};
use tokio::time::{Instant, sleep, timeout};

use crate::metrics::METRICS;

/// How long a request is tried. Clients that are built on containerd wait 30 s for layby's own answer.
pub(super) const RETRY_FOR: Duration = Duration::from_secs(20);
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_millis(400);
/// How long one attempt waits for its answer, beside the time for its body at [`SLOWEST_RATE`].
pub(super) const ANSWER_WITHIN: Duration = Duration::from_secs(10);
/// In bytes a second.
const SLOWEST_RATE: usize = 64 << 10;

/// A read that is silent for this long is sent again beside the first, since a slow answer is mostly one server's.
const SECOND_READ_AFTER: Duration = Duration::from_secs(1);

/// The values of the metrics' `kind` label.
pub(super) const KINDS: [&str; 5] = ["get", "head", "put", "delete", "list"];

type Answer = Result<HttpResponse, HttpError>;

#[derive(Debug)]
pub(super) struct Retrying(pub(super) HttpClient);

fn has_parameter(request: &HttpRequest, name: &str) -> bool {
    request.uri().query().unwrap_or_default().split('&').any(|pair| pair.split('=').next() == Some(name))
}

fn kind_of(request: &HttpRequest) -> &'static str {
    match *request.method() {
        Method::GET if has_parameter(request, "list-type") => "list",
        Method::GET => "get",
        Method::HEAD => "head",
        Method::DELETE => "delete",
        Method::POST if has_parameter(request, "delete") => "delete",
        _ => "put",
    }
}

fn is_assembly(request: &HttpRequest) -> bool {
    request.headers().contains_key("x-amz-copy-source")
        || (request.method() == Method::POST && has_parameter(request, "uploadId"))
}

fn is_about_a_certificate(error: &HttpError) -> bool {
    let mut causes = std::iter::successors(std::error::Error::source(error), |cause| cause.source());
    causes.any(|cause| cause.to_string().starts_with("invalid peer certificate"))
}

fn deserves_retry(request: &HttpRequest, answer: &Answer) -> bool {
    // The first attempt may have deleted the lease, and a second would then delete its next holder's.
    let may_repeat = !(request.method() == Method::DELETE && request.uri().path().contains("/leases/"));
    if answer.as_ref().is_err_and(is_about_a_certificate) {
        return false;
    }
    match answer.as_ref().map(HttpResponse::status).map_err(HttpError::kind) {
        Ok(StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) | Err(HttpErrorKind::Connect) => {
            true
        }
        // S3 answers so when two conditional writes meet.
        Ok(StatusCode::CONFLICT) => {
            [IF_MATCH, IF_NONE_MATCH].iter().any(|name| request.headers().contains_key(name))
        }
        Ok(StatusCode::NOT_IMPLEMENTED) => false,
        Ok(status) => may_repeat && (status.is_server_error() || status == StatusCode::REQUEST_TIMEOUT),
        // The delete may still arrive, which its caller has to know.
        Err(HttpErrorKind::Timeout) => kind_of(request) != "delete",
        Err(_) => may_repeat,
    }
}

impl Retrying {
    async fn send(&self, request: &HttpRequest) -> Answer {
        METRICS.bucket_requests.with_label_values(&[kind_of(request)]).inc();
        let response = self.0.execute(request.clone()).await?;
        if !(is_assembly(request) && response.status().is_success()) {
            return Ok(response);
        }
        // S3 answers 200 at once, and tells only in the body whether the work has failed.
        let (mut head, body) = response.into_parts();
        let text = body.bytes().await?;
        if memchr::memmem::find(&text, b"<Error").is_some() {
            head.status = StatusCode::INTERNAL_SERVER_ERROR;
        }
        Ok(HttpResponse::from_parts(head, text.into()))
    }

    async fn attempt(&self, request: &HttpRequest) -> Answer {
        if is_assembly(request) {
            // Only its caller knows how much the store has to move, and so sets the time-out.
            return self.send(request).await;
        }
        let sending = Duration::from_secs((request.body().content_length() / SLOWEST_RATE) as u64);

        let is_read = matches!(kind_of(request), "get" | "head");
        let again = async |after: Duration| {
            sleep(after).await;
            Box::pin(self.send(request)).await
        };
        let first_answer = async {
            tokio::select! {
                answer = self.send(request) => answer,
                answer = again(SECOND_READ_AFTER), if is_read => answer,
                answer = again(2 * SECOND_READ_AFTER), if is_read => answer,
            }
        };
        timeout(ANSWER_WITHIN + sending, first_answer)
            .await
            .unwrap_or_else(|late| Err(HttpError::new(HttpErrorKind::Timeout, late)))
    }
}

#[async_trait]
impl HttpService for Retrying {
    async fn call(&self, request: HttpRequest) -> Answer {
        let (started, mut pause) = (Instant::now(), FIRST_PAUSE);
        loop {
            let answer = self.attempt(&request).await;
            // One attempt at a large part can outlast the whole time, and still gets a second.
            let is_late = started.elapsed() > RETRY_FOR && pause > FIRST_PAUSE;
            if is_late || !deserves_retry(&request, &answer) {
                return answer;
            }
            // The pause varies, so that replicas which were throttled together do not come back together.
            sleep(pause / 2 + pause * (getrandom::u32().unwrap_or(0) % 100) / 100).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use parking_lot::Mutex;

    use super::*;

    const SILENCE: (u16, &str) = (0, "");

    /// Gives these answers in turn, and the last one for ever.
    #[derive(Debug)]
    struct Script(Vec<(u16, &'static str)>, Arc<Mutex<usize>>);

    #[async_trait]
    impl HttpService for Script {
        async fn call(&self, _request: HttpRequest) -> Answer {
            let (status, body) = self.0[(*self.1.lock()).min(self.0.len() - 1)];
            *self.1.lock() += 1;
            if status == 0 {
                std::future::pending::<()>().await;
            }
            Ok(http::Response::builder().status(status).body(bytes::Bytes::from(body).into()).unwrap())
        }
    }

    /// The last status, the number of attempts, and the seconds that they took.
    async fn outcome(line: &str, answers: &[(u16, &'static str)]) -> (Option<u16>, usize, u64) {
        let ((method, path), attempts) = (line.split_once(' ').unwrap(), Arc::<Mutex<usize>>::default());
        let request = http::Request::builder().method(method).uri(path).body(Vec::new().into()).unwrap();
        let (service, started) =
            (Retrying(HttpClient::new(Script(answers.into(), attempts.clone()))), Instant::now());
        let status = service.call(request).await.ok().map(|response| response.status().as_u16());
        (status, *attempts.lock(), started.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn throttling_is_sat_out_until_the_deadline() {
        assert_eq!(outcome("PUT /a", &[(429, ""), (503, ""), (500, ""), (200, "")]).await, (Some(200), 4, 0));
        let (status, _, seconds) = outcome("PUT /a", &[(429, "")]).await;
        assert_eq!((status, seconds), (Some(429), RETRY_FOR.as_secs()));
        assert_eq!(outcome("PUT /a", &[(403, "")]).await, (Some(403), 1, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_request_is_sent_again_unless_it_deletes() {
        assert_eq!(outcome("GET /a", &[SILENCE, SILENCE, (200, "")]).await, (Some(200), 3, 2));
        assert_eq!(outcome("PUT /a", &[SILENCE, (200, "")]).await, (Some(200), 2, 10));
        assert_eq!(outcome("DELETE /a", &[SILENCE, (204, "")]).await, (None, 1, 10));
    }

    #[tokio::test(start_paused = true)]
    async fn a_lease_that_may_have_been_deleted_is_not_deleted_again() {
        assert_eq!(outcome("DELETE /leases/a", &[(429, ""), (500, ""), (204, "")]).await, (Some(500), 2, 0));
        assert_eq!(outcome("DELETE /blobs/a", &[(500, ""), (204, "")]).await, (Some(204), 2, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn an_error_behind_a_200_is_an_error() {
        let answers =
            [(200, "  <Error><Code>Busy</Code></Error>"), (200, "<CompleteMultipartUploadResult/>")];
        assert_eq!(outcome("POST /a?uploadId=1", &answers).await, (Some(200), 2, 0));
    }
}
