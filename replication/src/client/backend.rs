//! Dispatches each call of a keyspace to its protocol, or says that the protocol lacks the call.
//!
//! Arguments have passed `limits`. Futures are boxed, so that the protocols' large state machines
//! stay out of the futures, and the compile times, of the programs that call them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use quorate_engine::{Error, ErrorKind, Result};
use quorate_protocol::catalog::{KeyspaceEntry, Protocol};
use quorate_protocol::ids::KeyspaceId;
use quorate_protocol::runtime::{Link, Page, Span, Swap, Writes};
use quorate_protocol::secrecy::Keyring;
use quorate_protocol::{causal, counter, quorum, voting};

pub(super) type BoxedCall<'a, T> = BoxFuture<'a, Result<T>>;

// Which keyspaces offer a call, in the words of its error.
const NOT_COUNTERS: &str = "keyspaces that are not counters";
const ATOMIC: &str = "quorum and voting keyspaces that are not counters";
const COUNTERS: &str = "keyspaces that were created with --counter";
const VOTING: &str = "voting keyspaces";
const SESSIONS: &str = "monotonic and causal keyspaces";

/// The client's half of the protocol that serves one keyspace.
pub(super) enum Backend {
    Quorum(quorum::Handle),
    Counter(counter::Handle),
    Voting(voting::Handle),
    /// For monotonic keyspaces too.
    Causal(causal::Handle),
}

impl Backend {
    pub(super) fn open(entry: &KeyspaceEntry, link: Link, keyring: Keyring) -> Self {
        match entry.protocol() {
            Protocol::Quorum => Self::Quorum(quorum::Handle::new(link, entry.id, keyring)),
            Protocol::Counter => Self::Counter(counter::Handle::new(link, entry.id, keyring)),
            Protocol::Voting => Self::Voting(voting::Handle::new(link, entry.id, keyring)),
            Protocol::Causal => Self::Causal(causal::Handle::new(link, entry.id, keyring)),
        }
    }

    /// A backend that shares this one's state, such as its session.
    pub(super) fn with_timeout(&self, timeout: Duration) -> Self {
        match self {
            Self::Quorum(handle) => Self::Quorum(handle.with_timeout(timeout)),
            Self::Counter(handle) => Self::Counter(handle.with_timeout(timeout)),
            Self::Voting(handle) => Self::Voting(handle.with_timeout(timeout)),
            Self::Causal(handle) => Self::Causal(handle.with_timeout(timeout)),
        }
    }

    /// The handle for a call that only counters have. `call` names it in the error.
    pub(super) fn counter(&self, call: &str) -> Result<&counter::Handle> {
        match self {
            Self::Counter(handle) => Ok(handle),
            _ => Err(unsupported(call, COUNTERS)),
        }
    }

    /// The handle for a call that only voting keyspaces have.
    pub(super) fn voting(&self, call: &str) -> Result<&voting::Handle> {
        match self {
            Self::Voting(handle) => Ok(handle),
            _ => Err(unsupported(call, VOTING)),
        }
    }

    /// The handle for a call that only monotonic and causal keyspaces have.
    pub(super) fn causal(&self, call: &str) -> Result<&causal::Handle> {
        match self {
            Self::Causal(handle) => Ok(handle),
            _ => Err(unsupported(call, SESSIONS)),
        }
    }

    pub(super) fn get(self: Arc<Self>, key: Bytes) -> BoxedCall<'static, Option<Bytes>> {
        Box::pin(async move {
            match &*self {
                Self::Quorum(handle) => handle.get(key).await,
                Self::Counter(handle) => handle.get(key).await,
                Self::Voting(handle) => handle.get(key).await,
                Self::Causal(handle) => handle.get(key).await,
            }
        })
    }

    pub(super) fn scan(self: Arc<Self>, span: Span, limit: usize) -> BoxedCall<'static, Page> {
        Box::pin(async move {
            match &*self {
                Self::Quorum(handle) => handle.scan(span, limit).await,
                Self::Counter(handle) => handle.scan(span, limit).await,
                Self::Voting(handle) => handle.scan(span, limit).await,
                Self::Causal(handle) => handle.scan(span, limit).await,
            }
        })
    }

    /// A `value` of `None` deletes the key.
    pub(super) fn put(self: Arc<Self>, key: Bytes, value: Option<Bytes>) -> BoxedCall<'static, ()> {
        Box::pin(async move {
            match &*self {
                Self::Quorum(handle) => handle.put(key, value).await,
                Self::Voting(handle) => handle.put(key, value).await,
                Self::Causal(handle) => handle.put(key, value).await,
                Self::Counter(_) => Err(unsupported("storing or removing a value", NOT_COUNTERS)),
            }
        })
    }

    pub(super) fn load(self: Arc<Self>, writes: Writes) -> BoxedCall<'static, ()> {
        Box::pin(async move {
            match &*self {
                Self::Quorum(handle) => handle.load(writes).await,
                Self::Voting(handle) => handle.load(writes).await,
                Self::Causal(handle) => handle.load(writes).await,
                Self::Counter(_) => Err(unsupported("loading values", NOT_COUNTERS)),
            }
        })
    }

    pub(super) fn compare_and_swap(
        self: Arc<Self>,
        key: Bytes,
        expected: Option<Bytes>,
        new: Option<Bytes>,
    ) -> BoxedCall<'static, Swap> {
        Box::pin(async move {
            match &*self {
                Self::Quorum(handle) => handle.compare_and_swap(key, expected, new).await,
                Self::Voting(handle) => handle.compare_and_swap(key, expected, new).await,
                Self::Counter(_) | Self::Causal(_) => Err(unsupported("compare-and-swap", ATOMIC)),
            }
        })
    }

    pub(super) fn apply_batch(self: Arc<Self>, writes: Writes) -> BoxedCall<'static, ()> {
        Box::pin(async move {
            match &*self {
                Self::Quorum(handle) => handle.apply_batch(writes).await,
                Self::Voting(handle) => handle.apply_batch(writes).await,
                Self::Counter(_) | Self::Causal(_) => Err(unsupported("an atomic batch", ATOMIC)),
            }
        })
    }

    pub(super) fn add(self: Arc<Self>, key: Bytes, amount: i64) -> BoxedCall<'static, ()> {
        Box::pin(async move { self.counter("adding to a total")?.add(key, amount).await })
    }

    /// Finishes what would be lost with the process: resolving other writers' abandoned intents,
    /// and saving sessions' contexts.
    pub(super) fn flush(self: Arc<Self>) -> BoxedCall<'static, ()> {
        Box::pin(async move {
            match &*self {
                Self::Quorum(handle) => handle.wait_for_resolver().await,
                Self::Causal(handle) => handle.save_all_contexts().await?,
                Self::Counter(_) | Self::Voting(_) => {}
            }
            Ok(())
        })
    }

    pub(super) fn begin(&self) -> Result<Attempt> {
        match self {
            Self::Quorum(handle) => Ok(Attempt::Quorum(handle.begin())),
            Self::Voting(handle) => Ok(Attempt::Voting(handle.begin())),
            Self::Counter(_) | Self::Causal(_) => Err(unsupported("a transaction", ATOMIC)),
        }
    }
}

/// One attempt at a transaction. Its reads see its own writes, and any call may fail with a conflict.
///
/// A voting attempt takes any voting keyspace. A quorum attempt is bound to the keyspace that began
/// it, and ignores the `keyspace` arguments.
pub(super) enum Attempt {
    Quorum(quorum::Transaction),
    Voting(voting::Transaction),
}

impl Attempt {
    pub(super) fn get(&mut self, keyspace: KeyspaceId, key: Bytes) -> BoxedCall<'_, Option<Bytes>> {
        match self {
            Self::Quorum(attempt) => Box::pin(attempt.get(key)),
            Self::Voting(attempt) => Box::pin(attempt.get_in(keyspace, key)),
        }
    }

    pub(super) fn scan(
        &mut self,
        keyspace: KeyspaceId,
        span: Span,
        limit: usize,
    ) -> BoxedCall<'_, Page> {
        match self {
            Self::Quorum(attempt) => Box::pin(attempt.scan(span, limit)),
            Self::Voting(attempt) => Box::pin(attempt.scan_in(keyspace, span, limit)),
        }
    }

    pub(super) fn put(&mut self, keyspace: KeyspaceId, key: Bytes, value: Option<Bytes>) {
        match self {
            Self::Quorum(attempt) => attempt.put(key, value),
            Self::Voting(attempt) => attempt.put_in(keyspace, key, value),
        }
    }

    pub(super) fn commit(self) -> BoxedCall<'static, ()> {
        match self {
            Self::Quorum(attempt) => Box::pin(attempt.commit()),
            Self::Voting(attempt) => Box::pin(attempt.commit()),
        }
    }

    /// Drops the writes, and fails with a conflict unless the reads saw one consistent state.
    pub(super) fn validate(self) -> BoxedCall<'static, ()> {
        match self {
            Self::Quorum(attempt) => Box::pin(attempt.validate()),
            Self::Voting(attempt) => Box::pin(attempt.validate()),
        }
    }
}

fn unsupported(call: &str, offered_by: &str) -> Error {
    let message =
        format!("this keyspace's policy does not allow {call}, which is for {offered_by}");
    Error::new(ErrorKind::Unsupported, message)
}
