//! Pulls from an upstream with `client_credentials`. Each of its repositories has a public side, which holds what upstream
//! gives to anyone, and a private side for the callers whose own login has been proved.

use std::pin::pin;
use std::time::Duration;

use http::header::AUTHORIZATION;
use tokio::time::timeout;

use super::route::Endpoint;
use super::service::{Call, V2};
use crate::access::Guess;
use crate::api::reply::Reply;
use crate::config::Action;
use crate::holds::TagKey;
use crate::metrics::Source;
use crate::mirror::STALE_AFTER;
use crate::oci::{Code, Error, Fault, Reference, Result};
use crate::registry::HeadIntent;
use crate::upstream::UpstreamRepo;

impl V2 {
    pub(super) async fn pull_either_side(
        &self,
        call: &Call<'_, '_>,
        endpoint: Endpoint<'_>,
        public: &UpstreamRepo,
    ) -> Result<Reply> {
        let wanted = match endpoint {
            Endpoint::Manifest(reference) => Some(super::parse(reference)?),
            _ => None,
        };
        // A login is no way around a hold on the public side.
        let is_held = matches!(&wanted, Some(Reference::Tag(tag)) if {
            let board = self.registry.holds().board();
            !board.tags.is_empty() && board.tags.contains_key(&TagKey::new(&public.key, tag))
        });
        let Some((login, guess)) = call.caller.guess(&public.key).filter(|_| !is_held) else {
            let answer = Box::pin(self.pull_public(call, endpoint, public)).await;
            return answer.map_err(|error| self.challenge_for(call, endpoint, error));
        };
        let live = self.registry.mirror().proofs.live(public, login).filter(|_| guess.is_vouched());
        match live {
            Some(private) => Ok(self.pull_private(call, endpoint, private).await),
            None => Box::pin(self.prove_and_pull(call, endpoint, public, &guess, wanted)).await,
        }
    }

    /// Gives up early on a silent upstream if the repository is known to have a private side, which may be cached.
    async fn pull_public(
        &self,
        call: &Call<'_, '_>,
        endpoint: Endpoint<'_>,
        public: &UpstreamRepo,
    ) -> Result<Reply> {
        let mut answer = pin!(self.dispatch_call(call, endpoint, Action::Pull));
        // A stale answer comes only after the mirror's own wait.
        let wait = if public.upstream.is_silent() { Duration::from_millis(500) } else { 2 * STALE_AFTER };
        match timeout(wait, answer.as_mut()).await {
            Ok(answer) => answer,
            Err(_) if self.registry.mirror().proofs.has_any(public).await => {
                let mut error =
                    Error::new(Code::Unavailable, format!("upstream {} is silent", public.upstream.name()));
                error.fault = Some(Fault::Failed);
                Err(error)
            }
            Err(_) => answer.await,
        }
    }

    /// Turns an error into a challenge, if a login might bring another answer.
    fn challenge_for(&self, call: &Call<'_, '_>, endpoint: Endpoint<'_>, mut error: Error) -> Error {
        let has_tried = call.request.header(AUTHORIZATION).is_some();
        // A pusher asks what is there already, and must hear 404.
        let is_pusher =
            has_tried && self.head_intent(call, matches!(endpoint, Endpoint::Blob(_))) != HeadIntent::Pull;
        match error.fault {
            _ if is_pusher || call.repo.is_pushed() => error,
            Some(Fault::Refused) if !call.caller.may_bring_login() => {
                error.message +=
                    "; layby takes a client's login only over TLS, from a trusted proxy or on loopback";
                error
            }
            Some(Fault::Refused) => {
                Error::new(Code::Unauthorized, error.message + "; use your own login for that registry")
            }
            // containerd shows its login only when it is challenged, in an outage too.
            Some(Fault::Failed) if !has_tried && call.caller.may_bring_login() => {
                Error::new(Code::Unauthorized, error.message)
            }
            _ => error,
        }
    }

    /// The public side goes first unless this client is known to need its login here, since dockerd sends one with every
    /// pull. Either side stands in when the other fails.
    async fn prove_and_pull(
        &self,
        call: &Call<'_, '_>,
        endpoint: Endpoint<'_>,
        public: &UpstreamRepo,
        guess: &Guess<'_>,
        wanted: Option<Reference>,
    ) -> Result<Reply> {
        let mut open = None;
        if !guess.is_vouched() {
            let answer = Box::pin(self.pull_public(call, endpoint, public)).await;
            let is_final = match &answer {
                // A stale answer from an upstream that is up may mean that the repository has become private.
                Ok(reply) => {
                    let source = reply.meter.served.as_ref().and_then(|served| served.source);
                    source != Some(Source::Stale) || public.upstream.state() != "up"
                }
                Err(error) => error.fault.is_none(),
            };
            if is_final {
                return answer;
            }
            open = Some(answer);
        }
        let error = match self.prove(call, public, guess, wanted).await {
            Ok(private) => return Ok(Box::pin(self.pull_private(call, endpoint, private)).await),
            Err(error) => error,
        };
        let open = match open {
            Some(answer) => answer,
            None => Box::pin(self.pull_public(call, endpoint, public)).await,
        };
        open.map_err(|open| match error.fault {
            _ if matches!(open.fault, None | Some(Fault::Absent)) => open,
            _ if call.repo.is_pushed() => open,
            Some(Fault::Refused) => {
                let message = format!(
                    "upstream {} does not let this login read {}",
                    public.upstream.name(),
                    public.name
                );
                Error::new(Code::Unauthorized, message)
            }
            _ => error,
        })
    }

    async fn prove(
        &self,
        call: &Call<'_, '_>,
        public: &UpstreamRepo,
        guess: &Guess<'_>,
        wanted: Option<Reference>,
    ) -> Result<UpstreamRepo> {
        guess.begin()?;
        let damaged = || Error::new(Code::Unauthorized, "the token's login cannot be opened");
        let login = call.caller.client_login(&public.key).ok_or_else(damaged)?;
        let proof = self.registry.mirror().proofs.prove(public, &login, wanted).await;
        match &proof {
            Ok(_) => guess.proved(),
            Err(error) if error.fault == Some(Fault::Refused) => guess.refused(),
            Err(_) => {}
        }
        proof
    }

    /// Its failures too are put down to the private side, which no listing shows.
    async fn pull_private(
        &self,
        call: &Call<'_, '_>,
        endpoint: Endpoint<'_>,
        private: UpstreamRepo,
    ) -> Reply {
        let call = Call { repo: call.repo.through(private), ..*call };
        let answer = self.dispatch_call(&call, endpoint, Action::Pull).await;
        let mut reply = answer.unwrap_or_else(|error| self.refuse_pull(&call, endpoint, error));
        reply.headers.mark_private();
        reply
    }
}
