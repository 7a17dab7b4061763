//! A session's context in memory, and how much of it the nodes have saved.
//!
//! The context never goes back, except by a reset. A fold changes its form, and not what it stands
//! for.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use crate::causal::batch::VerifiedBatch;
use crate::causal::context::Context;
use crate::causal::frontier::Frontier;
use crate::causal::saved::{ContextSnapshot, MAX_REPLACED, SavedContext};
use crate::ids::{Digest, KeyspaceId, Time};
use crate::runtime::Span;

/// How many earlier saves a save names as replaced, for the nodes that missed some.
const REMEMBERED_SAVES: usize = 4;

/// Counts the changes to a context, so that a save can tell which of them it includes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Revision(u64);

/// Shared by all of a session's concurrent calls.
#[derive(Default)]
pub(super) struct SessionContext(Mutex<Tracked>);

#[derive(Default)]
struct Tracked {
    context: Context,
    resets: u64,
    /// The ids of the saved contexts that it includes, oldest first.
    merged: Vec<Digest>,
    revision: Revision,
    /// The last revision that a context quorum has.
    saved: Revision,
}

impl SessionContext {
    pub(super) fn get(&self) -> Context {
        self.0.lock().context.clone()
    }

    pub(super) fn time(&self) -> Time {
        self.0.lock().context.time
    }

    pub(super) fn parts(&self) -> usize {
        self.0.lock().context.parts()
    }

    pub(super) fn frontier_count(&self) -> usize {
        self.0.lock().context.frontiers.len()
    }

    /// The part of the context that bears on a span, which must not be empty.
    pub(super) fn within(&self, span: &Span) -> Context {
        let context = &self.0.lock().context;
        let entries = context.entries.range::<[u8], _>(span.bounds());
        Context {
            time: context.time,
            frontiers: context.frontiers.clone(),
            entries: entries.map(|(key, stamp)| (key.clone(), *stamp)).collect(),
        }
    }

    /// Adds the versions that a read returned, and their causes.
    pub(super) fn note_read(&self, seen: &Context) {
        let mut tracked = self.0.lock();
        let has_grown = tracked.grow(|context| context.merge(seen));
        tracked.revision.0 += u64::from(has_grown);
    }

    /// Adds a batch that is on a write quorum.
    pub(super) fn note_written(&self, batch: &VerifiedBatch) {
        let mut tracked = self.0.lock();
        tracked.grow(|context| {
            for (_, write, stamp) in batch.versions() {
                context.observe(&write.key, stamp);
            }
        });
        tracked.revision.0 += 1;
    }

    /// Replaces `folded` by a frontier that stands for no more, so there is nothing new to save.
    pub(super) fn note_folded(&self, folded: &Context, frontier: &Frontier) {
        self.0.lock().context.fold(folded, frontier);
    }

    /// Replaces `folded` by a frontier that also stands for all that the nodes had, up to `time`.
    pub(super) fn note_rebuilt(&self, folded: &Context, frontier: &Frontier, time: Time) {
        let mut tracked = self.0.lock();
        tracked.context.fold(folded, frontier);
        tracked.grow(|context| context.time = context.time.max(time));
        tracked.revision.0 += 1;
    }

    pub(super) fn reset(&self) {
        let mut tracked = self.0.lock();
        tracked.context = Context::default();
        tracked.resets = tracked.resets.saturating_add(1);
        tracked.revision.0 += 1;
    }

    /// Starts from the contexts that a quorum has. `must_save` marks the result as unsaved.
    pub(super) fn resume(&self, found: &[&SavedContext], must_save: bool) {
        let mut tracked = self.0.lock();
        let resets = found.iter().map(|saved| saved.snapshot.resets);
        tracked.resets = resets.max().unwrap_or(0);
        tracked.merge_saved(found.iter().copied());
        tracked.revision.0 += u64::from(must_save);
    }

    /// Adds contexts that other devices have saved, so that the next save replaces them.
    pub(super) fn merge_saved(&self, others: &[SavedContext]) {
        self.0.lock().merge_saved(others.iter());
    }

    pub(super) fn revision(&self) -> Revision {
        self.0.lock().revision
    }

    pub(super) fn is_saved(&self, revision: Revision) -> bool {
        self.0.lock().saved >= revision
    }

    /// A snapshot that still lacks its context, and the revision that it will stand for if the
    /// context is taken after this call.
    pub(super) fn begin_save(
        &self,
        keyspace: KeyspaceId,
        name: &str,
    ) -> (ContextSnapshot, Revision) {
        let tracked = self.0.lock();
        let snapshot = ContextSnapshot {
            keyspace,
            session: name.to_owned(),
            resets: tracked.resets,
            replaces: last(&tracked.merged, MAX_REPLACED).to_vec(),
            context: Context::default(),
        };
        (snapshot, tracked.revision)
    }

    /// Notes a snapshot that some node may come to have, so that the next save replaces it.
    pub(super) fn note_sent(&self, snapshot: &ContextSnapshot) {
        self.0.lock().merged.push(snapshot.id());
    }

    pub(super) fn finish_save(&self, revision: Revision) {
        let mut tracked = self.0.lock();
        debug_assert!(
            (tracked.saved..=tracked.revision).contains(&revision),
            "the saved revision only rises, and never passes the context's"
        );
        tracked.saved = revision;
        tracked.merged = last(&tracked.merged, REMEMBERED_SAVES).to_vec();
    }
}

impl Tracked {
    fn grow<T>(&mut self, change: impl FnOnce(&mut Context) -> T) -> T {
        let before = cfg!(debug_assertions).then(|| self.context.clone());
        let result = change(&mut self.context);
        debug_assert!(
            before.is_none_or(|before| self.context.includes(&before)),
            "a session's context never goes back"
        );
        result
    }

    /// Skips those from before the last reset, and those that another of them replaces.
    fn merge_saved<'a>(&mut self, all: impl Iterator<Item = &'a SavedContext> + Clone) {
        let snapshots = all.map(|saved| &saved.snapshot);
        let replaced: BTreeSet<_> = snapshots.clone().flat_map(|it| &it.replaces).collect();
        for snapshot in snapshots {
            let id = snapshot.id();
            if snapshot.resets >= self.resets && !replaced.contains(&id) {
                self.resets = snapshot.resets;
                self.grow(|context| context.merge(&snapshot.context));
            }
            self.merged.retain(|&old| old != id);
            self.merged.push(id);
        }
    }
}

fn last<T>(all: &[T], count: usize) -> &[T] {
    &all[all.len().saturating_sub(count)..]
}
