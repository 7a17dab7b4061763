//! The versions that bound what a replica takes and keeps: its watermarks, its logical clock, and
//! the last move that it caught up with. The watermarks and the clock only rise.

use crate::ids::{Epoch, NodeId};
use crate::quorum::server::scope::Scope;
use crate::quorum::server::tables::ReplicaMeta;
use crate::quorum::signed::Stamp;
use crate::quorum::version::Version;
use crate::quorum::watermarks::Watermarks;

#[derive(Default)]
pub(crate) struct VersionBounds {
    watermarks: Watermarks,
    clock: Stamp,
    /// The epoch in which the move began, and its destination.
    arrived: Option<(Epoch, Vec<NodeId>)>,
}

impl VersionBounds {
    pub(super) fn open(meta: &ReplicaMeta) -> Self {
        Self {
            watermarks: meta.watermarks,
            clock: meta.clock.clone(),
            arrived: meta.arrived.clone(),
        }
    }

    pub(super) fn save_to(&self, meta: &mut ReplicaMeta) {
        meta.watermarks = self.watermarks;
        meta.clock = self.clock.clone();
        meta.arrived.clone_from(&self.arrived);
    }

    /// A change to the keyspace fences every write that was begun before it.
    pub(crate) fn watermarks(&self, scope: &Scope) -> Watermarks {
        let changed = Version::first_of(scope.entry.changed);
        Watermarks {
            fenced: self.watermarks.fenced.max(changed),
            ..self.watermarks
        }
    }

    pub(super) fn raise(&mut self, scope: &mut Scope, to: Watermarks) -> Watermarks {
        self.watermarks = self.watermarks.raised_to(to);
        scope.meta_changed = true;
        self.watermarks
    }

    /// The highest version that the replica has seen.
    pub(crate) fn clock(&self) -> Stamp {
        self.clock.clone()
    }

    /// Moves the clock up to `stamp`, which must be genuine.
    pub(crate) fn observe(&mut self, scope: &mut Scope, stamp: Stamp) {
        if stamp.version > self.clock.version {
            self.clock = stamp;
            scope.meta_changed = true;
        }
    }

    pub(crate) fn arrive(&mut self, scope: &mut Scope, since: Epoch, destination: Vec<NodeId>) {
        self.arrived = Some((since, destination));
        scope.meta_changed = true;
    }

    /// When the move that this replica caught up with began, if it has just ended.
    pub(crate) fn take_ended_move(&mut self, scope: &mut Scope) -> Option<Epoch> {
        let nodes = &scope.entry.nodes;
        let (since, _) = self
            .arrived
            .take_if(|(_, destination)| destination == nodes)?;
        scope.meta_changed = true;
        Some(since)
    }
}
