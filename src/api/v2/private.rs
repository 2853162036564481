//! Pulls from an upstream with `client_credentials`. Each of its repositories has a public side, which holds what upstream
//! gives to anyone, and a private side for the callers whose own login has been proved.

use std::pin::pin;
use std::time::Duration;

use http::header::AUTHORIZATION;
use tokio::time::timeout;

use super::route::{Endpoint, parse};
use super::service::{Call, V2};
use crate::access::Guess;
use crate::api::reply::Reply;
use crate::config::Action;

use crate::metrics::Source;
use crate::mirror::STALE_AFTER;
use crate::oci::{Code, Error, Fault, Reference, Result, subject_of_tag};
use crate::registry::HeadIntent;
use crate::upstream::UpstreamRepo;

fn has_tried(call: &Call<'_, '_>) -> bool {
    call.request.header(AUTHORIZATION).is_some()
}

impl V2 {
    pub(super) async fn pull_either_side(
        &self,
        call: &Call<'_, '_>,
        endpoint: Endpoint<'_>,
        public: &UpstreamRepo,
    ) -> Result<Reply> {
        let wanted = match endpoint {
            Endpoint::Manifest(reference) => Some(parse(reference)?),
            _ => None,
        };
        // A login is no way around a hold on the public side.
        let is_held =
            matches!(&wanted, Some(Reference::Tag(tag)) if self.registry.holds().is_on_board(public, tag));
        let Some((login, guess)) = call.caller.guess(&public.key).filter(|_| !is_held) else {
            return match Box::pin(self.pull_public(call, endpoint, public)).await {
                Ok(reply)
                    if is_held
                        || has_tried(call)
                        || !call.caller.may_bring_login()
                        || !self.is_withdrawn(&reply, public, &wanted) =>
                {
                    Ok(reply)
                }
                Ok(_) => Err(Error::new(
                    Code::Unauthorized,
                    format!("upstream {} now wants a login", public.key.as_str()),
                )),
                Err(error) => Err(Box::pin(self.challenge_for(call, endpoint, public, error)).await),
            };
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

    /// Whether a reply is a stale tag of a repository that has become private.
    fn is_withdrawn(&self, reply: &Reply, public: &UpstreamRepo, wanted: &Option<Reference>) -> bool {
        reply.meter.served.as_ref().is_some_and(|served| served.source == Some(Source::Stale))
            && matches!(wanted, Some(Reference::Tag(tag)) if self.registry.mirror().tags.fault(public, tag) == Some(Fault::Refused))
    }

    /// Turns an error into a challenge, if a login might bring another answer. containerd shows its login only then.
    async fn challenge_for(
        &self,
        call: &Call<'_, '_>,
        endpoint: Endpoint<'_>,
        public: &UpstreamRepo,
        mut error: Error,
    ) -> Error {
        let (mirror, Some(fault)) = (self.registry.mirror(), error.fault) else { return error };
        if !call.caller.may_bring_login() {
            if fault == Fault::Refused {
                error.message +=
                    "; layby takes a client's login only over TLS, from a trusted proxy or on loopback";
            }
            return error;
        }
        let is_useful = match fault {
            // A pusher asks what is there already, and must hear 404.
            Fault::Refused if has_tried(call) => {
                self.head_intent(call, matches!(endpoint, Endpoint::Blob(_))) == HeadIntent::Pull
                    && !call.repo.is_pushed()
                    && call.caller.user().is_none()
            }
            _ if has_tried(call) => false,
            Fault::Refused => true,
            // Some registries say 404 of all that a stranger may not read.
            Fault::Absent | Fault::Failed => {
                !(mirror.knows(&public.key) || call.repo.is_pushed()) || mirror.proofs.has_any(public).await
            }
        };
        match is_useful {
            true => Error::new(
                Code::Unauthorized,
                error.message + "; if it is private, use your own login for that registry",
            ),
            false => error,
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
                Ok(reply) => !self.is_withdrawn(reply, public, &wanted),
                // Some clients look for a signature in every pull, and a public image's is public.
                Err(error) => {
                    error.fault.is_none()
                        || matches!(&wanted, Some(Reference::Tag(tag))
                    if subject_of_tag(tag.as_str()).is_some_and(|subject| self.registry.mirror().has_manifest(public, &subject)))
                }
            };
            if is_final {
                return answer;
            }
            open = Some(answer);
        }
        let error = match self.prove(call, public, guess, wanted).await {
            Ok(Some(private)) => return Ok(Box::pin(self.pull_private(call, endpoint, private)).await),
            other => other.err(),
        };
        let open = match open {
            Some(answer) => answer,
            None => Box::pin(self.pull_public(call, endpoint, public)).await,
        };
        let Some(error) = error else { return open };
        open.map_err(|open| match error.fault {
            _ if open.fault.is_none() => open,
            Some(_) if open.fault == Some(Fault::Absent) => open,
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
    ) -> Result<Option<UpstreamRepo>> {
        let attempt = guess.begin().await?;
        let damaged = || Error::new(Code::Unauthorized, "the token's login cannot be opened");
        let login = call.caller.client_login(&public.key).ok_or_else(damaged)?;
        let proof = self.registry.mirror().proofs.prove(public, &login, wanted).await;
        match &proof {
            Ok(Some(_)) => attempt.proved(),
            Err(error) if error.fault == Some(Fault::Refused) => attempt.refused(),
            _ => {}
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
