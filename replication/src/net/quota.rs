//! Shares a node's connections and memory among callers, so that no one key can use them all.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use quorate_protocol::identity::{Principal, PublicKey};
use quorate_protocol::runtime::MAX_MESSAGE_BYTES;

const MAX_CLIENT_CONNECTIONS: usize = 2048;
const MAX_CONNECTIONS_PER_KEY: usize = 300;
/// Larger requests wait for room before they are read.
pub(super) const SMALL_REQUEST_BYTES: usize = 64 << 10;
const INCOMING_BYTES: usize = 4 * MAX_MESSAGE_BYTES;
const INCOMING_BYTES_PER_KEY: usize = MAX_MESSAGE_BYTES;
/// A key's requests are not read while it leaves more than this of its answers unread.
const BACKLOG_BYTES_PER_KEY: usize = 128 << 20;

pub(super) struct Quotas {
    incoming_bytes: Arc<Semaphore>,
    by_key: Mutex<HashMap<PublicKey, Weak<Quota>>>,
}

/// One key's share. Each of its connections holds a reference.
pub(super) struct Quota {
    pub backlog_bytes: Arc<AtomicUsize>,
    own_incoming_bytes: Semaphore,
    incoming_bytes: Arc<Semaphore>,
}

impl Quotas {
    pub fn new() -> Self {
        Self {
            incoming_bytes: Arc::new(Semaphore::new(INCOMING_BYTES)),
            by_key: Mutex::default(),
        }
    }

    /// The share for one more connection, if there is room. Clients cannot crowd out members.
    pub fn admit(&self, caller: &Principal, is_member: bool) -> Option<Arc<Quota>> {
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
                own_incoming_bytes: Semaphore::new(INCOMING_BYTES_PER_KEY),
                incoming_bytes: Arc::clone(&self.incoming_bytes),
            })
        });
        by_key.insert(caller.key, Arc::downgrade(&quota));
        (Arc::strong_count(&quota) <= MAX_CONNECTIONS_PER_KEY).then_some(quota)
    }
}

impl Quota {
    /// Waits until a request of this size may be read. The room is given back with the result.
    pub async fn room_for(&self, size_bytes: usize) -> Option<[SemaphorePermit<'_>; 2]> {
        while self.backlog_bytes.load(Relaxed) > BACKLOG_BYTES_PER_KEY {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        if size_bytes <= SMALL_REQUEST_BYTES {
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
