//! Starting tasks. tokio compiles its whole task machinery again for each type of future or closure, so these hand
//! it only one of each.

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::oci::Result;

/// The work panicked, or the runtime is shutting down.
#[derive(Debug, thiserror::Error)]
#[error("a background task was stopped")]
pub(crate) struct TaskStopped;

/// Runs a future as a task of its own, which goes on if the handle is dropped.
pub(crate) fn spawn_task(work: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
    fn spawn(work: BoxFuture<'static, ()>) -> JoinHandle<()> {
        tokio::spawn(work)
    }
    spawn(Box::pin(work))
}

/// Starts `work` on a blocking thread at once. It runs to its end even if the future is dropped.
pub(crate) fn run_blocking<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
    work: F,
) -> impl Future<Output = Result<T, TaskStopped>> + Unpin + use<T, F> {
    fn spawn(work: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(work);
    }
    let (sender, result) = oneshot::channel();
    spawn(Box::new(move || drop(sender.send(work()))));
    futures_util::TryFutureExt::map_err(result, |_| TaskStopped)
}
