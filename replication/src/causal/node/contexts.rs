//! Keeps clients' contexts between their sessions.
//!
//! A node cannot merge signed contexts, so those of devices that saved at once stand side by side
//! until a client has merged them and names them as replaced.

use std::ops::Bound;

use bytes::Bytes;
use quorate_engine::Result;

use super::replica::Replica;
use super::store::CONTEXTS;
use crate::causal::saved::MOST_NAME_BYTES;
use crate::causal::{Copied, SavedContext};
use crate::identity::PublicKey;
use crate::protocol::{Refusal, Step, Storage};

const MOST_SIDE_BY_SIDE: usize = 16;
const MOST_SESSIONS_PER_CREDENTIAL: usize = 1024;
const PAGE_CONTEXTS: usize = 32;

impl Replica {
    pub fn load_contexts(
        &self,
        storage: &Storage,
        owner: &PublicKey,
        session: &str,
    ) -> Result<Vec<SavedContext>> {
        if session.len() > MOST_NAME_BYTES {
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
        let sessions = || (step.storage).scan_prefix(CONTEXTS, &self.context_key(caller, ""));
        if old.is_empty() && sessions().count() >= MOST_SESSIONS_PER_CREDENTIAL {
            return Err(Refusal::Invalid(format!(
                "a credential can have at most {MOST_SESSIONS_PER_CREDENTIAL} sessions in a keyspace"
            )));
        }
        let resets = new.snapshot.resets;
        let was_reset = old.iter().any(|old| old.snapshot.resets > resets);
        let all = with(old.clone(), new);
        if was_reset || all.len() > MOST_SIDE_BY_SIDE {
            return Ok(old);
        }
        step.storage.save(CONTEXTS, &key, &all);
        Ok(Vec::new())
    }

    pub fn copy_contexts(&self, storage: &Storage, after: &[u8]) -> Result<Copied> {
        let bounds = (Bound::Excluded(after), Bound::Unbounded);
        let (mut contexts, mut through) = (Vec::new(), None);
        for row in self.state.store.range(storage, CONTEXTS, bounds, false) {
            let (key, more): (Bytes, Vec<SavedContext>) = row?;
            contexts.extend(more);
            if contexts.len() >= PAGE_CONTEXTS {
                through = Some(key);
                break;
            }
        }
        Ok(Copied { contexts, through })
    }

    /// Stores the genuine ones among contexts that were copied from a peer.
    pub fn adopt_contexts(&self, step: &mut Step, contexts: Vec<SavedContext>) -> Result<()> {
        for new in contexts {
            if let Some(owner) = new.owner(&step.credential.root, self.entry.id) {
                let key = self.context_key(&owner, &new.snapshot.session);
                let old = self.load_contexts(&step.storage, &owner, &new.snapshot.session)?;
                step.storage.save(CONTEXTS, &key, &with(old, new));
            }
        }
        Ok(())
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
