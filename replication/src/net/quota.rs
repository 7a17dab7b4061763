//! Shares a node's connections and memory among callers, so that none can use them all.
//!
//! A caller is known by its certificate's public key, so its connections share one quota.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use quorate_protocol::identity::{Principal, PublicKey};
use quorate_protocol::runtime::MAX_MESSAGE_BYTES;

/// With this many connections open, a node admits only members.
const MAX_CLIENT_CONNECTIONS: usize = 2048;
const MAX_CONNECTIONS_PER_KEY: usize = 300;
/// A larger request must reserve its memory before it is read.
pub(super) const MAX_SMALL_REQUEST_BYTES: usize = 64 << 10;
/// The memory for large requests that are being read, from all callers together.
const MAX_INCOMING_BYTES: usize = 4 * MAX_MESSAGE_BYTES;
const MAX_INCOMING_BYTES_PER_KEY: usize = MAX_MESSAGE_BYTES;
/// Backpressure: a key's requests are not read while more than this of its answers is unwritten.
const MAX_BACKLOG_BYTES_PER_KEY: usize = 128 << 20;

pub(super) struct Quotas {
    incoming_bytes: Arc<Semaphore>,
    by_key: Mutex<HashMap<PublicKey, Weak<Quota>>>,
}

/// One key's quota. Each of the key's connections holds one reference, which is how they are counted.
pub(super) struct Quota {
    /// The answers that wait in the outboxes of the key's connections.
    pub(super) backlog_bytes: Arc<AtomicUsize>,
    own_incoming_bytes: Semaphore,
    incoming_bytes: Arc<Semaphore>,
}

impl Quotas {
    pub(super) fn new() -> Self {
        Self {
            incoming_bytes: Arc::new(Semaphore::new(MAX_INCOMING_BYTES)),
            by_key: Mutex::default(),
        }
    }

    /// The quota for one more connection, unless that would pass a limit. Members are exempt from
    /// the overall limit, so that clients cannot shut them out.
    pub(super) fn admit(&self, caller: &Principal, is_member: bool) -> Option<Arc<Quota>> {
        let mut by_key = self.by_key.lock();
        by_key.retain(|_, quota| quota.strong_count() > 0);
        let connections: usize = by_key.values().map(Weak::strong_count).sum();
        if connections >= MAX_CLIENT_CONNECTIONS && !is_member {
            return None;
        }
        let known = by_key.get(&caller.key).and_then(Weak::upgrade);
        let quota = known.unwrap_or_else(|| {
            Arc::new(Quota {
                backlog_bytes: Arc::default(),
                own_incoming_bytes: Semaphore::new(MAX_INCOMING_BYTES_PER_KEY),
                incoming_bytes: Arc::clone(&self.incoming_bytes),
            })
        });
        by_key.insert(caller.key, Arc::downgrade(&quota));
        (Arc::strong_count(&quota) <= MAX_CONNECTIONS_PER_KEY).then_some(quota)
    }
}

impl Quota {
    /// Waits until a request of this size may be read. Dropping the result frees the reservation.
    pub(super) async fn reserve(&self, size_bytes: usize) -> Option<[SemaphorePermit<'_>; 2]> {
        debug_assert!(
            size_bytes <= MAX_INCOMING_BYTES_PER_KEY,
            "the frame reader refuses a request that could never be reserved"
        );
        while self.backlog_bytes.load(Relaxed) > MAX_BACKLOG_BYTES_PER_KEY {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        if size_bytes <= MAX_SMALL_REQUEST_BYTES {
            return None;
        }
        let own = self
            .own_incoming_bytes
            .acquire_many(size_bytes as u32)
            .await;
        let shared = self.incoming_bytes.acquire_many(size_bytes as u32).await;
        Some([own.ok()?, shared.ok()?])
    }
}
