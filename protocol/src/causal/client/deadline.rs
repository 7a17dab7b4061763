//! Keeps the side steps of a call within the call's deadline.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::{Either, select};
use futures_util::lock::{Mutex, MutexGuard};

use crate::runtime::{Link, Operation};

/// A link whose operations may take `timeout`, or what is left of `operation` if that is less.
pub(super) fn link_within(operation: &Operation, timeout: Duration) -> Link {
    (operation.link()).with_timeout(operation.time_left().min(timeout))
}

/// Takes the lock, unless the operation's time runs out first.
pub(super) async fn lock_within<'a>(
    lock: &'a Mutex<()>,
    operation: &Operation,
) -> Option<MutexGuard<'a, ()>> {
    let end = pin!(operation.link().sleep(operation.time_left()));
    match select(lock.lock(), end).await {
        Either::Left((guard, _)) => Some(guard),
        Either::Right(_) => None,
    }
}
