//! The thread behind a node or a client, and the ways to wait for it.
//!
//! Callers need no runtime of their own, and may be inside one: nothing here enters or drops a
//! runtime on a caller's thread.

use std::panic::resume_unwind;
use std::pin::pin;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, JoinHandle, Thread};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use quorate_engine::{Error, ErrorKind, Result};
use ring::rand::{SecureRandom, SystemRandom};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

/// A single-threaded tokio runtime on a thread of its own. Dropping it cancels its tasks, and joins
/// the thread.
pub struct Runtime {
    handle: Handle,
    running: Mutex<Option<Running>>,
}

struct Running {
    /// Carries the task that the thread runs before it ends.
    stop: oneshot::Sender<BoxFuture<'static, ()>>,
    thread: JoinHandle<()>,
}

impl Runtime {
    /// Starts a thread called `name`.
    pub fn start(name: &str) -> Result<Self> {
        let (stop, stopped) = oneshot::channel::<BoxFuture<()>>();
        let (started, handle) = sync_channel(1);
        let body = move || match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                started.send(Ok(runtime.handle().clone())).ok();
                runtime.block_on(async {
                    if let Ok(last_task) = stopped.await {
                        last_task.await;
                    }
                });
                // A plain drop would wait for any DNS look-up that is under way.
                runtime.shutdown_background();
            }
            Err(error) => drop(started.send(Err(error))),
        };
        let failed =
            |error| Error::new(ErrorKind::Io, format!("could not start a thread: {error}"));
        let thread = thread::Builder::new()
            .name(name.into())
            .spawn(body)
            .map_err(failed)?;
        let handle = handle
            .recv()
            .map_err(std::io::Error::other)
            .flatten()
            .map_err(failed)?;
        let running = Mutex::new(Some(Running { stop, thread }));
        Ok(Self { handle, running })
    }

    /// For spawning tasks and creating timers from other threads.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Runs `call` on the thread. Once this future has been polled, dropping it does not cancel
    /// `call`. A panic in `call` resumes in the caller.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        call: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        match self
            .handle
            .spawn(call)
            .await
            .map_err(|error| error.try_into_panic())
        {
            Ok(outcome) => outcome,
            Err(Ok(panic)) => resume_unwind(panic),
            Err(Err(_)) => {
                Err(Error::new(ErrorKind::Unavailable, "it has been stopped").in_doubt())
            }
        }
    }

    /// Runs `last_task`, cancels all other tasks, and joins the thread. Later calls do nothing.
    pub(crate) fn stop_after(&self, last_task: impl Future<Output = ()> + Send + 'static) {
        let mut running = self.running.lock();
        if let Some(Running { stop, thread }) = running.take() {
            stop.send(Box::pin(last_task)).ok();
            // A task may drop the last handle, and a thread cannot join itself.
            if thread.thread().id() != thread::current().id() {
                thread.join().ok();
            }
        }
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        self.stop_after(async {});
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Blocks this thread until `future` is ready.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    // Inside a caller's tokio task, the cooperative scheduling budget would run out. Only yielding
    // to that runtime refills it, which this loop never does.
    let mut future = pin!(tokio::task::unconstrained(future));
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}

/// A seed from the operating system, for the generator behind keys and nonces.
pub(crate) fn random_seed() -> Result<[u8; 32]> {
    let mut seed = [0; 32];
    let filled = SystemRandom::new().fill(&mut seed);
    filled.map_err(|_| Error::new(ErrorKind::Io, "the operating system gave no random bytes"))?;
    Ok(seed)
}
