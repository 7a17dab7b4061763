//! The calls that a protocol may offer a keyspace, and the error for those that it lacks.

use std::any::Any;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use quorate_engine::{Error, ErrorKind, Result};

use super::process::Process;
use quorate_protocol::catalog::KeyspaceEntry;
use quorate_protocol::catalog::Protocol;
use quorate_protocol::runtime::{Page, Span, Swap, Writes};
use quorate_protocol::{causal, counter, quorum, voting};

pub(super) type Pending<'a, T> = BoxFuture<'a, Result<T>>;

const PLAIN: &str = "keyspaces that are not counters";
const ORDERED: &str = "quorum and voting keyspaces that are not counters";

/// Arguments are within the limits.
pub(super) trait Backend: Any + Send + Sync {
    /// A handle that shares this one's state.
    fn with_timeout(&self, timeout: Duration) -> Arc<dyn Backend>;

    fn get(self: Arc<Self>, key: Bytes) -> Pending<'static, Option<Bytes>>;

    fn scan(self: Arc<Self>, span: Span, limit: usize) -> Pending<'static, Page>;

    fn put(self: Arc<Self>, _key: Bytes, _value: Option<Bytes>) -> Pending<'static, ()> {
        lacking("storing or removing a value", PLAIN)
    }

    fn load(self: Arc<Self>, _writes: Writes) -> Pending<'static, ()> {
        lacking("loading values", PLAIN)
    }

    fn compare_and_swap(
        self: Arc<Self>,
        _key: Bytes,
        _expected: Option<Bytes>,
        _new: Option<Bytes>,
    ) -> Pending<'static, Swap> {
        lacking("compare-and-swap", ORDERED)
    }

    fn apply_batch(self: Arc<Self>, _writes: Writes) -> Pending<'static, ()> {
        lacking("an atomic batch", ORDERED)
    }

    fn begin(&self) -> Result<Box<dyn Attempt>> {
        Err(unsupported("a transaction", ORDERED))
    }

    fn add(self: Arc<Self>, _key: Bytes, _amount: i64) -> Pending<'static, ()> {
        lacking(
            "adding to a total",
            "keyspaces that were created with --counter",
        )
    }

    /// Saves what the client keeps for itself, such as a session's context.
    fn flush(self: Arc<Self>) -> Pending<'static, ()> {
        Box::pin(ready(Ok(())))
    }
}

/// One try at a transaction. Its reads see its own writes. Any call may fail with a conflict.
pub(super) trait Attempt: Send {
    fn get(&mut self, key: Bytes) -> Pending<'_, Option<Bytes>>;

    fn scan(&mut self, span: Span, limit: usize) -> Pending<'_, Page>;

    fn put(&mut self, key: Bytes, value: Option<Bytes>);

    fn commit(self: Box<Self>) -> Pending<'static, ()>;

    /// Drops the writes, and fails with a conflict unless the reads were of one state.
    fn validate(self: Box<Self>) -> Pending<'static, ()>;
}

pub(super) fn open(process: &Process, entry: &KeyspaceEntry) -> Arc<dyn Backend> {
    let (link, id, keyring) = (process.link.clone(), entry.id, process.keyring.clone());
    match entry.protocol() {
        Protocol::Counter => Arc::new(counter::Handle::new(link, id, keyring)),
        Protocol::Quorum => Arc::new(quorum::Handle::new(link, id, keyring)),
        Protocol::Voting => Arc::new(voting::Handle::new(link, id, keyring)),
        Protocol::Causal => Arc::new(causal::Handle::new(link, id, keyring)),
    }
}

/// `offered_by` names the policies that have the call.
pub(super) fn unsupported(call: &str, offered_by: &str) -> Error {
    let message =
        format!("this keyspace's policy does not allow {call}, which is for {offered_by}");
    Error::new(ErrorKind::Unsupported, message)
}

fn lacking<T: Send + 'static>(call: &str, offered_by: &str) -> Pending<'static, T> {
    Box::pin(ready(Err(unsupported(call, offered_by))))
}
