//! One keyspace on one node.
//!
//! Each component of a [`Replica`] owns its tables, its memory and its fields of the
//! [`ReplicaMeta`], and no other code writes them. Between steps, the counts add up: every stored
//! part belongs to one row or one intent, and every flag of a row has its entry in an index.

mod bounds;
mod damage;
mod health;
mod index;
mod intents;
mod parts;
mod records;
mod rows;

use std::time::Duration;

use quorate_engine::Result;

use bounds::VersionBounds;
use health::ReplicaHealth;
use intents::Intents;
use parts::Parts;
use records::TransactionRecords;
pub(super) use rows::Purpose;
use rows::Rows;

use super::scope::Scope;
use super::tables::{META, ReplicaMeta, prefix};
use crate::ids::KeyspaceId;
use crate::quorum::watermarks::Watermarks;
use crate::runtime::{Report, Storage};

#[derive(Default)]
pub(super) struct Replica {
    pub(super) bounds: VersionBounds,
    pub(super) intents: Intents,
    pub(super) records: TransactionRecords,
    pub(super) rows: Rows,
    pub(super) parts: Parts,
    pub(super) health: ReplicaHealth,
    /// Whether the keyspace has left this node, and its data is being erased.
    is_leaving: bool,
    /// Whether an earlier step of this group changed the meta record.
    meta_changed: bool,
    /// Whether a decision was written lazily, and so may not be durable yet.
    has_lazy_decisions: bool,
}

impl Replica {
    pub(super) fn open(
        storage: &Storage,
        keyspace: KeyspaceId,
        meta: &ReplicaMeta,
        uptime: Duration,
    ) -> Result<Self> {
        Ok(Self {
            bounds: VersionBounds::open(meta),
            intents: Intents::open(storage, keyspace, uptime)?,
            rows: Rows::open(meta),
            parts: Parts::open(meta),
            health: ReplicaHealth::open(meta),
            is_leaving: meta.leaving,
            ..Self::default()
        })
    }

    /// Runs one step's work.
    pub(super) fn step<T>(
        &mut self,
        mut scope: Scope,
        work: impl FnOnce(&mut Self, &mut Scope) -> T,
    ) -> T {
        let result = work(self, &mut scope);
        self.meta_changed |= scope.meta_changed;
        debug_assert_eq!(
            self.parts.net_bytes(),
            self.rows.net_part_bytes() + self.intents.net_part_bytes(),
            "each stored part belongs to one row or one intent"
        );
        debug_assert!(self.rows.counts_add_up(), "each flagged row is indexed");
        debug_assert!(self.intents.counts_add_up(), "each held intent is stored");
        result
    }

    /// Ends a group of steps.
    pub(super) fn flush(&mut self, storage: &mut Storage, keyspace: KeyspaceId) {
        if std::mem::take(&mut self.meta_changed) {
            storage.lazily(|storage| storage.save(META, &prefix(keyspace), &self.meta()));
        }
    }

    /// Makes this group's replies wait until all changes so far are durable.
    pub(super) fn sync(&mut self, scope: &mut Scope) {
        scope.save(META, &[], &self.meta());
        (self.meta_changed, scope.meta_changed) = (false, false);
        self.has_lazy_decisions = false;
    }

    pub(super) fn note_lazy_decision(&mut self) {
        self.has_lazy_decisions = true;
    }

    /// Like [`sync`](Self::sync), but only if a crash could still bring an intent back.
    pub(super) fn sync_decisions(&mut self, scope: &mut Scope) {
        if self.has_lazy_decisions {
            self.sync(scope);
        }
    }

    /// Raises the watermarks, durably, and drops the intents that `synced` has passed.
    pub(super) fn raise_watermarks(&mut self, scope: &mut Scope, to: Watermarks) {
        let synced = self.bounds.raise(scope, to).synced;
        // Had any of these committed, the node would have learned of it by now.
        self.intents.discard_below(scope, &mut self.parts, synced);
        self.sync(scope);
    }

    /// Where nodes may be Byzantine they cannot decide outcomes, so they ask passing clients to.
    pub(super) fn needs_a_client(&self, scope: &Scope) -> bool {
        let mut undecided = self.intents.undecided(scope.clock);
        scope.is_byzantine() && undecided.any(|intent| intent.is_abandoned())
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.is_leaving
    }

    /// From here on the replica takes no step. The server erases its tables, and then drops it.
    pub(super) fn leave(&mut self) {
        (self.is_leaving, self.meta_changed) = (true, true);
        self.intents = Intents::default();
    }

    pub(super) fn report(&self, scope: &Scope, report: &mut Report) {
        (self.health).report(scope, &self.rows, &self.parts, &self.intents, report);
    }

    fn meta(&self) -> ReplicaMeta {
        let mut meta = ReplicaMeta {
            leaving: self.is_leaving,
            ..ReplicaMeta::default()
        };
        self.bounds.save_to(&mut meta);
        self.rows.save_to(&mut meta);
        self.parts.save_to(&mut meta);
        self.health.save_to(&mut meta);
        meta
    }
}
