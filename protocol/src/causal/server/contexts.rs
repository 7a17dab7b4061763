//! Keeps clients' contexts between their sessions.
//!
//! A node cannot merge signed contexts, so those of devices that saved at once stand side by side
//! until a client has merged them and names them as replaced.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use quorate_engine::Result;

use super::replica::Replica;
use super::store::CONTEXTS;
use crate::causal::saved::MAX_NAME_BYTES;
use crate::causal::{Copied, SavedContext};
use crate::identity::PublicKey;
use crate::runtime::{Refusal, Step, Storage};

const MAX_SIDE_BY_SIDE: usize = 16;
/// An honest peer has more than the usual limit only if an earlier move left them.
const MAX_ADOPTED: usize = 4 * MAX_SIDE_BY_SIDE;
const MAX_SESSIONS_PER_CREDENTIAL: usize = 1024;
const PAGE_CONTEXTS: usize = 32;

impl Replica {
    pub fn load_contexts(
        &self,
        storage: &Storage,
        owner: &PublicKey,
        session: &str,
    ) -> Result<Vec<SavedContext>> {
        if session.len() > MAX_NAME_BYTES {
            return Ok(Vec::new());
        }
        let stored = storage.load(CONTEXTS, &self.context_key(owner, session))?;
        Ok(stored.unwrap_or_default())
    }

    /// Returns nothing if the context is stored, or else those that the caller must merge first.
    pub fn save_context(
        &self,
        step: &mut Step,
        caller: &PublicKey,
        new: SavedContext,
    ) -> Result<Vec<SavedContext>, Refusal> {
        if new.owner(&step.credential.root, self.entry.id) != Some(*caller) {
            let why = "the context is too large, or is not signed by the caller";
            return Err(Refusal::Invalid(why.into()));
        }
        let key = self.context_key(caller, &new.snapshot.session);
        let old = self.load_contexts(&step.storage, caller, &new.snapshot.session)?;
        if old.is_empty() && self.has_all_sessions(&step.storage, caller) {
            return Err(Refusal::Invalid(format!(
                "a credential can have at most {MAX_SESSIONS_PER_CREDENTIAL} sessions in a keyspace"
            )));
        }
        let resets = new.snapshot.resets;
        let was_reset = old.iter().any(|old| old.snapshot.resets > resets);
        let all = with(old.clone(), new);
        // A move may leave more than the limit, and then each save has to take some away.
        if was_reset || all.len() > MAX_SIDE_BY_SIDE.max(old.len()) {
            return Ok(old);
        }
        step.storage.save(CONTEXTS, &key, &all);
        Ok(Vec::new())
    }

    pub fn copy_contexts(&self, storage: &Storage, after: &[u8]) -> Result<Copied> {
        let bounds = (Bound::Excluded(after), Bound::Unbounded);
        let (mut contexts, mut is_last) = (Vec::new(), true);
        for row in self.state.store.range(storage, CONTEXTS, bounds, false) {
            let (_, more): (Bytes, Vec<SavedContext>) = row?;
            contexts.extend(more);
            if contexts.len() >= PAGE_CONTEXTS {
                is_last = false;
                break;
            }
        }
        Ok(Copied { contexts, is_last })
    }

    /// Stores the genuine ones among a page of a peer's contexts, and returns where it ends. Each
    /// session is taken from a peer once, so a faulty one can add only so many old saves to it.
    pub fn adopt_contexts(
        &self,
        step: &mut Step,
        after: Bytes,
        contexts: Vec<SavedContext>,
    ) -> Result<Bytes> {
        let mut counts = BTreeMap::<Bytes, usize>::new();
        for new in contexts {
            let Some(owner) = new.owner(&step.credential.root, self.entry.id) else {
                continue;
            };
            let session = &new.snapshot.session;
            let place = Bytes::from([&owner.0, session.as_bytes()].concat());
            let count = counts.entry(place.clone()).or_default();
            *count += 1;
            let old = self.load_contexts(&step.storage, &owner, session)?;
            let has_room = !old.is_empty() || !self.has_all_sessions(&step.storage, &owner);
            if place > after && *count <= MAX_ADOPTED && has_room {
                let key = self.context_key(&owner, session);
                step.storage.save(CONTEXTS, &key, &with(old, new));
            }
        }
        Ok(counts.into_keys().fold(after, Bytes::max))
    }

    fn has_all_sessions(&self, storage: &Storage, owner: &PublicKey) -> bool {
        let sessions = storage.scan_prefix(CONTEXTS, &self.context_key(owner, ""));
        sessions.count() >= MAX_SESSIONS_PER_CREDENTIAL
    }

    fn context_key(&self, owner: &PublicKey, session: &str) -> Vec<u8> {
        let rest = [&owner.0, session.as_bytes()].concat();
        self.state.store.key(&rest)
    }
}

/// The contexts that are left once `new` is among them.
fn with(mut all: Vec<SavedContext>, new: SavedContext) -> Vec<SavedContext> {
    let makes_needless = |one: &SavedContext, other: &SavedContext| {
        let (one, other) = (&one.snapshot, &other.snapshot);
        one.resets > other.resets || one == other || one.replaces.contains(&other.id())
    };
    if !all.iter().any(|old| makes_needless(old, &new)) {
        all.retain(|old| !makes_needless(&new, old));
        all.push(new);
    }
    all
}
