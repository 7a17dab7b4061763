//! A client's keys, fetched on first use and kept in memory alone.
//!
//! While a client uses a key it also repairs the shares: in the background, it gives them to nodes
//! that were away or are new. A cached key is replaced only by a later or a fuller one.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quorate_engine::Result;
use rand::SeedableRng;

use super::checks::{check_charter, may_fetch};
use super::fetch::fetch;
use super::holders::hand_out;
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::ids::{Epoch, KeyEpoch, KeyspaceId};
use crate::runtime::{Link, Operation, Random};
use crate::secrecy::cipher::Cipher;
use crate::secrecy::share::Half;

/// How long the first call waits for nodes whose shares it does not need. A client that makes one
/// call and exits gets no other chance to notice that they have none.
const STRAGGLER_WAIT: Duration = Duration::from_millis(50);
/// How often shares are handed out while a node may lack one.
const HAND_OUT_SOON: Duration = Duration::from_secs(2);
/// How often they are handed out otherwise.
const HAND_OUT_RARELY: Duration = Duration::from_secs(600);

/// The keys of the keyspaces that one client has used. Clones share them.
#[derive(Clone, Default)]
pub struct Keyring(Arc<Mutex<BTreeMap<KeyspaceId, Cached>>>);

struct Cached {
    cipher: Cipher,
    /// When the keyspace had last changed, as of the last use.
    changed: Epoch,
    /// The uptime from which a use of the key starts a repair of its shares.
    hand_out_at: Duration,
}

impl Keyring {
    /// An empty keyring.
    pub fn new() -> Self {
        Self::default()
    }

    /// A cipher that seals and opens. It may be of a later key than `entry` knows.
    pub async fn cipher(&self, operation: &Operation, entry: &KeyspaceEntry) -> Result<Cipher> {
        self.get(operation, entry, Half::Reading).await
    }

    /// A cipher that seals, from as few nodes as the policy and the client's rights allow.
    pub async fn sealer(&self, operation: &Operation, entry: &KeyspaceEntry) -> Result<Cipher> {
        let half = match entry.policy.write_secret() {
            None => Half::Reading,
            writing if writing < entry.policy.secret() => Half::Writing,
            _ if may_fetch(operation.link(), entry, Half::Reading) => Half::Reading,
            _ => Half::Writing,
        };
        self.get(operation, entry, half).await
    }

    async fn get(
        &self,
        operation: &Operation,
        entry: &KeyspaceEntry,
        half: Half,
    ) -> Result<Cipher> {
        match self.cached(operation.link(), entry, half) {
            Some(cipher) => Ok(cipher),
            // Boxed, so that every call's future does not carry the room for a rare step.
            None if entry.is_secret() => Box::pin(self.fetch(operation, entry.id, half))
                .await
                .map_err(|error| operation.qualify(error)),
            None => self.admit_plain(operation, entry),
        }
    }

    /// Checks the charter of a plain keyspace too, or lying nodes could pass a secret one off as plain.
    fn admit_plain(&self, operation: &Operation, entry: &KeyspaceEntry) -> Result<Cipher> {
        check_charter(operation.link(), entry).map_err(|error| operation.qualify(error))?;
        let cached = Cached {
            cipher: Cipher::default(),
            changed: entry.changed,
            hand_out_at: Duration::MAX,
        };
        self.0.lock().insert(entry.id, cached);
        Ok(Cipher::default())
    }

    fn cached(&self, link: &Link, entry: &KeyspaceEntry, half: Half) -> Option<Cipher> {
        let mut keys = self.0.lock();
        let cached = keys.get_mut(&entry.id)?;
        if cached.cipher.epoch() == KeyEpoch(0) {
            // A plain keyspace. Its charter must be checked again whenever it changes.
            return (!entry.is_secret() && entry.changed == cached.changed).then(Cipher::default);
        }
        if cached.cipher.epoch() < entry.keys.epoch() {
            keys.remove(&entry.id);
            return None;
        }
        if half == Half::Reading && !cached.cipher.can_open() {
            return None;
        }
        let uptime = link.clock().uptime;
        if entry.changed > cached.changed {
            cached.cipher = cached.cipher.pruned(entry);
            (cached.changed, cached.hand_out_at) = (entry.changed, uptime);
        }
        let cipher = cached.cipher.clone();
        debug_assert!(
            cipher.epoch() >= entry.keys.epoch(),
            "a retired key never seals"
        );
        if cached.hand_out_at <= uptime {
            cached.hand_out_at = uptime + HAND_OUT_RARELY;
            drop(keys);
            link.spawn(self.clone().repair_shares(link.clone(), entry.id));
        }
        Some(cipher)
    }

    async fn fetch(&self, caller: &Operation, keyspace: KeyspaceId, half: Half) -> Result<Cipher> {
        // An operation of its own, so that retries do not change the caller's view of the catalog.
        let link = caller.link();
        let milliseconds = caller.time_left().as_micros().div_ceil(1000);
        let timeout = Duration::from_millis(milliseconds as u64);
        let operation = link.with_timeout(timeout).operation(keyspace);
        let fetched = fetch(&operation, half, STRAGGLER_WAIT.min(timeout / 8)).await?;
        let (catalog, entry) = (link.catalog(), &fetched.entry);
        let random = link.random(Random::from_rng);
        let cipher = Cipher::new(catalog.cluster, entry, (half, fetched.secret), random)?;
        let all_hold = fetched.holding.len() == entry.keys.holders().count();
        let pause = if all_hold && entry.policy.write_secret().is_none() {
            HAND_OUT_RARELY
        } else {
            HAND_OUT_SOON
        };
        if fetched.any_lacked && entry.policy.write_secret().is_some() {
            // A node that lacked one half lacks the other.
            let brief = link.with_timeout(caller.time_left() / 8);
            hand_out(&brief, keyspace).await.ok();
        }
        let cached = Cached {
            cipher: cipher.clone(),
            changed: entry.changed,
            hand_out_at: link.clock().uptime + pause,
        };
        self.remember(&catalog, keyspace, cached);
        Ok(cipher)
    }

    /// Keeps `new`, unless a concurrent fetch has cached a later key, or the half that decrypts.
    fn remember(&self, catalog: &Catalog, keyspace: KeyspaceId, new: Cached) {
        let rank = |cached: &Cached| (cached.cipher.epoch(), cached.cipher.can_open());
        let mut keys = self.0.lock();
        keys.retain(|keyspace, _| catalog.keyspaces.contains_key(keyspace));
        if keys.get(&keyspace).is_none_or(|old| rank(old) < rank(&new)) {
            let epoch = new.cipher.epoch();
            let old = keys.insert(keyspace, new);
            debug_assert!(
                old.is_none_or(|old| old.cipher.epoch() <= epoch),
                "a keyring's key epoch only rises"
            );
        }
    }

    async fn repair_shares(self, link: Link, keyspace: KeyspaceId) {
        let holders = hand_out(&link.with_timeout(HAND_OUT_SOON), keyspace).await;
        if !holders.is_ok_and(|holders| holders.lacking.is_empty())
            && let Some(cached) = self.0.lock().get_mut(&keyspace)
        {
            cached.hand_out_at = link.clock().uptime + HAND_OUT_SOON;
        }
    }
}

impl fmt::Debug for Keyring {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Keyring").finish_non_exhaustive()
    }
}
