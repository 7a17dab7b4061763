//! Carries a context from one session to the next: loading, saving, and rebuilding after a crash.
//!
//! Any two context quorums share an honest node, so a load finds every completed save. All that it
//! finds is merged.

use std::collections::{BTreeMap, BTreeSet};

use quorate_engine::Result;

use super::canvass::{Canvass, lied};
use super::fold::FOLD_AT;
use super::{Handle, take_turn};
use crate::causal::quorums::Quorums;
use crate::causal::saved::{MAX_REPLACED, MAX_SAVED_BYTES};
use crate::causal::{Body, Context, Head, Heads, Loaded, SavedContext, Snapshot};
use crate::ids::Digest;
use crate::runtime::{Operation, Refusal};

/// How many saves back a save names as replaced, for the nodes that missed some.
const REMEMBERED_SAVES: usize = 4;

/// How thoroughly a crashed session's context is rebuilt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rebuild {
    /// From every node of the keyspace. Nothing that the session wrote or read is missed, and the
    /// call fails as unavailable if a node is away.
    FromAllNodes,
    /// From the nodes that answer, which must be a context quorum. It may miss what the session
    /// wrote or read after it last saved, if that has reached only absent and faulty nodes.
    FromAvailableNodes,
}

/// How the context in memory stands to those on the nodes.
#[derive(Default)]
pub struct Stored {
    resumed: bool,
    resets: u64,
    /// The saved contexts that it includes, oldest first.
    merged: Vec<Digest>,
    /// How often the context has grown, and how much of that a quorum has.
    pub changes: u64,
    saved_changes: u64,
}

impl Handle {
    pub fn has_unsaved_context(&self) -> bool {
        let stored = &self.session.state.lock().stored;
        stored.changes > stored.saved_changes
    }

    /// Once this returns, no later session of this name sees anything older than this one has.
    pub async fn save_context(&self) -> Result<()> {
        self.save(&self.operation()).await
    }

    /// Takes into the context all that the nodes have, and so all that a crashed session had seen.
    pub async fn rebuild_context(&self, from: Rebuild) -> Result<()> {
        let operation = self.operation();
        self.resume(&operation).await?;
        let context = self.context();
        let (frontier, time) = loop {
            if let Some(heads) = self.gather_heads(&operation, from).await?
                && let Some(found) = self.gather_witnesses(&operation, &context, heads).await?
            {
                break found;
            }
            operation.retry().await?;
        };
        {
            let mut state = self.session.state.lock();
            state.context.fold(&context, &frontier);
            state.context.time = state.context.time.max(time);
            state.stored.changes += 1;
        }
        self.save(&operation).await
    }

    /// Forgets all that the session has seen, for when the nodes have lost some of it for good.
    pub async fn reset_context(&self) -> Result<()> {
        let operation = self.operation();
        self.resume(&operation).await?;
        {
            let mut state = self.session.state.lock();
            state.context = Context::default();
            state.stored.resets = state.stored.resets.saturating_add(1);
            state.stored.changes += 1;
        }
        self.save(&operation).await
    }

    pub(super) async fn resume(&self, operation: &Operation) -> Result<()> {
        let is_resumed = || self.session.state.lock().stored.resumed;
        if is_resumed() {
            return Ok(());
        }
        // Boxed, so that every call's future does not carry the room for a rare step.
        Box::pin(async {
            let turn = take_turn(&self.session.storing, operation).await;
            let _turn = turn.ok_or_else(|| operation.unavailable())?;
            while !is_resumed() && !self.try_to_load(operation).await? {
                operation.retry().await?;
            }
            Ok(())
        })
        .await
    }

    async fn try_to_load(&self, operation: &Operation) -> Result<bool> {
        let entry = operation.entry()?;
        let quorums = Quorums::context(&entry).present();
        let body = Body::LoadContext(self.session.name.clone());
        let mut canvass = Canvass::<Loaded>::new(operation, &entry, quorums.clone(), body);
        let mut replies = BTreeMap::<_, Loaded>::new();
        while !quorums.are_met(|node| replies.contains_key(&node)) {
            let Some((node, loaded)) = canvass.next().await else {
                return Ok(false);
            };
            let checked = |saved| replies.values().any(|it| it.contexts.contains(saved));
            if (loaded.contexts.iter()).all(|saved| checked(saved) || self.is_own(saved)) {
                replies.insert(node, loaded);
            } else {
                canvass.reject(node, lied("a context"));
            }
        }
        let found = || replies.values().flat_map(|loaded| &loaded.contexts);
        let resets = found().map(|saved| saved.snapshot.resets).max();
        self.session.state.lock().stored.resets = resets.unwrap_or(0);
        self.merge_saved(found());
        let on_all = |saved| replies.values().all(|it| it.contexts.contains(saved));
        let mut state = self.session.state.lock();
        // What an interrupted save left on a few nodes could be missed by the next session.
        state.stored.changes += u64::from(!found().all(on_all));
        let times = replies.iter().map(|(&node, loaded)| (node, loaded.time));
        state.time.set(times, self.link.clock());
        state.stored.resumed = true;
        Ok(true)
    }

    fn is_own(&self, saved: &SavedContext) -> bool {
        let credential = self.link.credential();
        saved.snapshot.session == self.session.name
            && saved.owner(&credential.root, self.session.keyspace) == Some(credential.key.public())
    }

    fn merge_saved<'a>(&self, all: impl Iterator<Item = &'a SavedContext> + Clone) {
        let state = &mut *self.session.state.lock();
        let snapshots = all.map(|saved| &saved.snapshot);
        let replaced: BTreeSet<_> = snapshots.clone().flat_map(|it| &it.replaces).collect();
        for snapshot in snapshots {
            let id = snapshot.id();
            if snapshot.resets >= state.stored.resets && !replaced.contains(&id) {
                state.stored.resets = snapshot.resets;
                state.context.merge(&snapshot.context);
            }
            state.stored.merged.retain(|&old| old != id);
            state.stored.merged.push(id);
        }
    }

    async fn save(&self, operation: &Operation) -> Result<()> {
        let due = self.session.state.lock().stored.changes;
        let is_saved = || self.session.state.lock().stored.saved_changes >= due;
        if is_saved() {
            return Ok(());
        }
        let turn = take_turn(&self.session.storing, operation).await;
        let _turn = turn.ok_or_else(|| operation.unavailable())?;
        while !is_saved() && !self.try_to_save(operation).await? {
            operation.retry().await?;
        }
        Ok(())
    }

    async fn try_to_save(&self, operation: &Operation) -> Result<bool> {
        let (mut snapshot, changes) = {
            let stored = &self.session.state.lock().stored;
            let snapshot = Snapshot {
                keyspace: self.session.keyspace,
                session: self.session.name.clone(),
                resets: stored.resets,
                replaces: last(&stored.merged, MAX_REPLACED).to_vec(),
                context: Context::default(),
            };
            (snapshot, stored.changes)
        };
        let context = self.context_to_send(operation, FOLD_AT, MAX_SAVED_BYTES);
        snapshot.context = context.await?;
        self.session.state.lock().stored.merged.push(snapshot.id());
        let body = Body::SaveContext(Box::new(snapshot.sign(&self.link.credential())));
        let entry = operation.entry()?;
        let quorums = Quorums::context(&entry);
        let mut canvass = Canvass::<Vec<_>>::new(operation, &entry, quorums.clone(), body);
        let mut stored = BTreeSet::new();
        while !quorums.are_met(|node| stored.contains(&node)) {
            match canvass.next().await {
                None => return Ok(false),
                Some((node, in_the_way)) if in_the_way.is_empty() => drop(stored.insert(node)),
                Some((node, in_the_way)) if in_the_way.iter().all(|it| self.is_own(it)) => {
                    self.merge_saved(in_the_way.iter());
                    let why = "has contexts that other devices saved meanwhile";
                    canvass.reject(node, Refusal::NotReady(why.into()));
                }
                Some((node, _)) => canvass.reject(node, lied("a context")),
            }
        }
        let stored = &mut self.session.state.lock().stored;
        stored.saved_changes = changes;
        stored.merged = last(&stored.merged, REMEMBERED_SAVES).to_vec();
        Ok(true)
    }

    /// Where the nodes' feeds end now, and how many of them a witness must have copied.
    async fn gather_heads(&self, operation: &Operation, from: Rebuild) -> Result<Option<Heads>> {
        let entry = operation.entry()?;
        let (all, quorum) = (Quorums::everyone(&entry), entry.policy.context_quorum());
        let mut canvass = Canvass::<Head>::new(operation, &entry, all, Body::Head);
        let mut marks = BTreeMap::new();
        while let Some((node, head)) = canvass.next().await {
            marks.insert(node, head.mark);
        }
        // A node may answer and yet keep its feed from the others.
        let patient = operation.time_left() > self.link.timeout() / 2;
        let needed = match from {
            Rebuild::FromAllNodes => entry.nodes.len(),
            Rebuild::FromAvailableNodes if patient => marks.len().max(quorum),
            Rebuild::FromAvailableNodes => quorum,
        };
        Ok((marks.len() >= needed).then_some(Heads { marks, needed }))
    }
}

fn last<T>(all: &[T], most: usize) -> &[T] {
    &all[all.len().saturating_sub(most)..]
}
