//! Keeps clients' contexts between their sessions.
//!
//! A node cannot merge signed contexts, so those of devices that saved at once stand side by side
//! until a client has merged them and names them as replaced.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::Result;

use super::store::Store;
use super::tables::CONTEXTS;
use crate::causal::message::Copied;
use crate::causal::saved::{MAX_NAME_BYTES, SavedContext};
use crate::identity::PublicKey;
use crate::runtime::{Refusal, Span, Step, Storage};

/// How many contexts of one session are kept unmerged.
const MAX_SIDE_BY_SIDE: usize = 16;
/// How many contexts of one session are taken from a peer. An honest peer has more than
/// [`MAX_SIDE_BY_SIDE`] only if an earlier move left them.
const MAX_ADOPTED: usize = 4 * MAX_SIDE_BY_SIDE;
const MAX_SESSIONS_PER_CREDENTIAL: usize = 1024;
const PAGE_CONTEXTS: usize = 32;

/// The saved contexts in one store.
pub(super) struct ContextTable<'a> {
    store: &'a Store,
}

impl<'a> ContextTable<'a> {
    pub(super) fn of(store: &'a Store) -> Self {
        Self { store }
    }

    pub(super) fn load(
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
    pub(super) fn save(
        &self,
        step: &mut Step,
        caller: &PublicKey,
        new: SavedContext,
    ) -> Result<Vec<SavedContext>, Refusal> {
        if new.owner(&step.credential.root, self.store.keyspace()) != Some(*caller) {
            let why = "the context is too large, or is not signed by the caller";
            return Err(Refusal::Invalid(why.into()));
        }
        let key = self.context_key(caller, &new.snapshot.session);
        let old = self.load(&step.storage, caller, &new.snapshot.session)?;
        if old.is_empty() && self.is_at_session_limit(&step.storage, caller) {
            return Err(Refusal::Invalid(format!(
                "a credential can have at most {MAX_SESSIONS_PER_CREDENTIAL} sessions in a keyspace"
            )));
        }
        let resets = new.snapshot.resets;
        let was_reset = old.iter().any(|old| old.snapshot.resets > resets);
        let all = with_context(old.clone(), new);
        // A move may leave more than the limit. A save must then replace one context at least.
        if was_reset || all.len() > MAX_SIDE_BY_SIDE.max(old.len()) {
            return Ok(old);
        }
        step.storage.save(CONTEXTS, &key, &all);
        Ok(Vec::new())
    }

    pub(super) fn page_after(&self, storage: &Storage, after: Bytes) -> Result<Copied> {
        let (mut contexts, mut is_last) = (Vec::new(), true);
        for row in self.store.range(storage, CONTEXTS, &Span::ALL.after(after)) {
            let (_, more): (Bytes, Vec<SavedContext>) = row?;
            contexts.extend(more);
            if contexts.len() >= PAGE_CONTEXTS {
                is_last = false;
                break;
            }
        }
        Ok(Copied { contexts, is_last })
    }

    /// Stores the genuine ones among a page of a peer's contexts, and returns the next cursor.
    /// Each session is taken from a peer once, so a Byzantine peer can replay only a bounded number
    /// of old saves.
    pub(super) fn adopt(
        &self,
        step: &mut Step,
        after: Bytes,
        contexts: Vec<SavedContext>,
    ) -> Result<Bytes> {
        let mut counts = BTreeMap::<Bytes, usize>::new();
        for new in contexts {
            let Some(owner) = new.owner(&step.credential.root, self.store.keyspace()) else {
                continue;
            };
            let session = &new.snapshot.session;
            let cursor = Bytes::from([&owner.0, session.as_bytes()].concat());
            let count = counts.entry(cursor.clone()).or_default();
            *count += 1;
            let old = self.load(&step.storage, &owner, session)?;
            let has_room = !old.is_empty() || !self.is_at_session_limit(&step.storage, &owner);
            if cursor > after && *count <= MAX_ADOPTED && has_room {
                let key = self.context_key(&owner, session);
                step.storage.save(CONTEXTS, &key, &with_context(old, new));
            }
        }
        Ok(counts.into_keys().fold(after, Bytes::max))
    }

    fn is_at_session_limit(&self, storage: &Storage, owner: &PublicKey) -> bool {
        let sessions = storage.scan_prefix(CONTEXTS, &self.context_key(owner, ""));
        sessions.count() >= MAX_SESSIONS_PER_CREDENTIAL
    }

    fn context_key(&self, owner: &PublicKey, session: &str) -> Vec<u8> {
        let rest = [&owner.0, session.as_bytes()].concat();
        self.store.key(&rest)
    }
}

/// The contexts that are left once `new` is among them.
fn with_context(mut all: Vec<SavedContext>, new: SavedContext) -> Vec<SavedContext> {
    let supersedes = |one: &SavedContext, other: &SavedContext| {
        let (one, other) = (&one.snapshot, &other.snapshot);
        one.resets > other.resets || one == other || one.replaces.contains(&other.id())
    };
    if !all.iter().any(|old| supersedes(old, &new)) {
        all.retain(|old| !supersedes(&new, old));
        all.push(new);
    }
    all
}
