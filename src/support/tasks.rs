//! Starting tasks. tokio compiles its whole task machinery again for each type of future or closure, so these hand
//! it only one of each.

use std::any::Any;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::{BoxFuture, LocalBoxFuture};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use crate::oci::Result;

/// Runs a future on this thread until it is done.
pub(crate) fn block_on<T>(runtime: &Runtime, work: impl Future<Output = T>) -> T {
    fn run(runtime: &Runtime, work: LocalBoxFuture<'_, ()>) {
        runtime.block_on(work)
    }
    let mut result = None;
    run(runtime, Box::pin(async { result = Some(work.await) }));
    result.expect("the future has run to its end")
}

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
pub(crate) fn run_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Blocking<T> {
    fn spawn(work: Box<dyn FnOnce() -> Box<dyn Any + Send> + Send>) -> JoinHandle<Box<dyn Any + Send>> {
        tokio::task::spawn_blocking(work)
    }
    Blocking(spawn(Box::new(move || Box::new(work()))), PhantomData)
}

/// The result of [`run_blocking`].
pub(crate) struct Blocking<T>(JoinHandle<Box<dyn Any + Send>>, PhantomData<fn() -> T>);

impl<T: 'static> Future for Blocking<T> {
    type Output = Result<T, TaskStopped>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Ok(result) = std::task::ready!(Pin::new(&mut self.0).poll(context)) else {
            return Poll::Ready(Err(TaskStopped));
        };
        Poll::Ready(match result.downcast() {
            Ok(result) => Ok(*result),
            Err(_) => Err(TaskStopped),
        })
    }
}
