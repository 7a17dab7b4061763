//! Carries a context from one session to the next: loading, saving, and rebuilding after a crash.
//!
//! Any two context quorums share an honest node, so a load finds every completed save. All that it
//! finds is merged.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::lock::Mutex as AsyncMutex;
use quorate_engine::Result;

use super::clock::SessionClock;
use super::deadline::lock_within;
use super::fold::{FOLD_AT, Folds, gather_witnesses};
use super::hedge::{HedgedFanout, not_genuine};
use super::seen::SessionContext;
use crate::causal::message::{GetHead, Heads, LoadContext, Loaded, SaveContext};
use crate::causal::quorums::Quorum;
use crate::causal::saved::{MAX_SAVED_BYTES, SavedContext};
use crate::ids::KeyspaceId;
use crate::runtime::{Operation, Refusal};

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

/// Moves one session's context to and from the nodes, one load or save at a time.
pub(super) struct Saves {
    keyspace: KeyspaceId,
    name: String,
    context: Arc<SessionContext>,
    is_resumed: AtomicBool,
    /// Held while the context is loaded or saved.
    busy: AsyncMutex<()>,
}

impl Saves {
    pub(super) fn new(keyspace: KeyspaceId, name: &str, context: Arc<SessionContext>) -> Self {
        Self {
            keyspace,
            name: name.to_owned(),
            context,
            is_resumed: AtomicBool::new(false),
            busy: AsyncMutex::new(()),
        }
    }

    /// Loads the saved context, if no call has yet. The same replies set the session's clock.
    pub(super) async fn resume(&self, operation: &Operation, clock: &SessionClock) -> Result<()> {
        let is_resumed = || self.is_resumed.load(Ordering::Acquire);
        if is_resumed() {
            return Ok(());
        }
        // Boxed, so that every call's future does not carry the room for a rare step.
        Box::pin(async {
            let guard = lock_within(&self.busy, operation).await;
            let _guard = guard.ok_or_else(|| operation.unavailable())?;
            while !is_resumed() && !self.try_load(operation, clock).await? {
                operation.retry().await?;
            }
            Ok(())
        })
        .await
    }

    /// Returns once a context quorum has all that the session had seen when this was called.
    pub(super) async fn save(&self, operation: &Operation, folds: &Folds) -> Result<()> {
        let due = self.context.revision();
        if self.context.is_saved(due) {
            return Ok(());
        }
        let guard = lock_within(&self.busy, operation).await;
        let _guard = guard.ok_or_else(|| operation.unavailable())?;
        while !self.context.is_saved(due) && !self.try_save(operation, folds).await? {
            operation.retry().await?;
        }
        Ok(())
    }

    /// Raises the context to the ends of the nodes' feeds.
    pub(super) async fn rebuild(&self, operation: &Operation, from: Rebuild) -> Result<()> {
        let context = self.context.get();
        loop {
            if let Some(heads) = gather_heads(operation, from).await?
                && let Some((frontier, time)) = gather_witnesses(operation, &context, heads).await?
            {
                self.context.note_rebuilt(&context, &frontier, time);
                return Ok(());
            }
            operation.retry().await?;
        }
    }

    async fn try_load(&self, operation: &Operation, clock: &SessionClock) -> Result<bool> {
        let entry = operation.entry()?;
        let quorum = Quorum::context(&entry).present_only();
        let request = LoadContext(self.name.clone());
        let mut fanout = HedgedFanout::new(operation, &entry, quorum, request);
        let mut replies = BTreeMap::<_, Loaded>::new();
        while !quorum.reached(|node| replies.contains_key(&node)) {
            let Some((node, loaded)) = fanout.next().await else {
                return Ok(false);
            };
            let is_checked = |saved| replies.values().any(|it| it.contexts.contains(saved));
            if (loaded.contexts.iter()).all(|it| is_checked(it) || self.is_own(operation, it)) {
                replies.insert(node, loaded);
            } else {
                fanout.reject(node, not_genuine("a context"));
            }
        }
        let found: Vec<_> = replies.values().flat_map(|it| &it.contexts).collect();
        let is_on_all = |saved| replies.values().all(|it| it.contexts.contains(saved));
        // The next session could miss what an interrupted save left on only a few nodes.
        let must_save = !found.iter().copied().all(is_on_all);
        self.context.resume(&found, must_save);
        let times = replies.iter().map(|(&node, loaded)| (node, loaded.time));
        clock.set(times, operation.link().clock());
        self.is_resumed.store(true, Ordering::Release);
        Ok(true)
    }

    async fn try_save(&self, operation: &Operation, folds: &Folds) -> Result<bool> {
        let (mut snapshot, revision) = self.context.begin_save(self.keyspace, &self.name);
        let context = folds.context_to_send(operation, FOLD_AT, MAX_SAVED_BYTES);
        snapshot.context = context.await?;
        self.context.note_sent(&snapshot);
        let request = SaveContext(Box::new(snapshot.sign(&operation.link().credential())));
        let entry = operation.entry()?;
        let quorum = Quorum::context(&entry);
        let mut fanout = HedgedFanout::new(operation, &entry, quorum, request);
        let mut stored = BTreeSet::new();
        while !quorum.reached(|node| stored.contains(&node)) {
            let Some((node, unmerged)) = fanout.next().await else {
                return Ok(false);
            };
            if unmerged.is_empty() {
                stored.insert(node);
            } else if unmerged.iter().all(|saved| self.is_own(operation, saved)) {
                self.context.merge_saved(&unmerged);
                let why = "has contexts that other devices saved meanwhile";
                fanout.reject(node, Refusal::NotReady(why.into()));
            } else {
                fanout.reject(node, not_genuine("a context"));
            }
        }
        self.context.finish_save(revision);
        Ok(true)
    }

    /// Whether this credential signed it, for this session.
    fn is_own(&self, operation: &Operation, saved: &SavedContext) -> bool {
        let credential = operation.link().credential();
        saved.snapshot.session == self.name
            && saved.owner(&credential.root, self.keyspace) == Some(credential.key.public())
    }
}

/// Where the nodes' feeds end now, and how many of them a witness must have copied.
async fn gather_heads(operation: &Operation, from: Rebuild) -> Result<Option<Heads>> {
    let entry = operation.entry()?;
    let mut fanout = HedgedFanout::new(operation, &entry, Quorum::everyone(&entry), GetHead);
    let mut watermarks = BTreeMap::new();
    while let Some((node, head)) = fanout.next().await {
        watermarks.insert(node, head.watermark);
    }
    // A node may answer and yet keep its feed from the others, so after half of the timeout a
    // quorum of feeds will do.
    let has_time = operation.time_left() > operation.link().timeout() / 2;
    let quorum = entry.policy.context_quorum();
    let needed = match from {
        Rebuild::FromAllNodes => entry.nodes.len(),
        Rebuild::FromAvailableNodes if has_time => watermarks.len().max(quorum),
        Rebuild::FromAvailableNodes => quorum,
    };
    Ok((watermarks.len() >= needed).then_some(Heads { watermarks, needed }))
}
