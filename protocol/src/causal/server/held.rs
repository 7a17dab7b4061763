//! Decides when one signed batch may become visible.
//!
//! A batch waits while it is stamped ahead of the cluster's time, while its certificate or its
//! encryption key no longer counts and, where writers are untrusted, until its causes are known to
//! exist. The word of `b + 1` peers does as well, since one of them is honest and has checked. So a
//! session can depend on whatever an honest node shows.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;

use super::local::LocalCopy;
use crate::causal::batch::VerifiedBatch;
use crate::causal::clocks::MAX_AHEAD;
use crate::causal::frontier::Position;
use crate::causal::message::Need;
use crate::causal::stamp::Stamp;
use crate::identity::PublicKey;
use crate::ids::{Epoch, NodeId, Time};
use crate::runtime::{Refusal, ReplyTo, Step, Storage, Ticket};

/// Where a batch came from.
#[derive(Clone, Copy)]
pub(super) enum Origin {
    /// A client, with where to reply unless it has been refused already.
    Caller(PublicKey, Option<ReplyTo<Time>>),
    /// A peer's feed, which does not count as copied past this position while the batch is held.
    Feed(NodeId, Position),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Obstacle {
    Causes,
    Time,
    Certificate,
    Key,
}

/// A batch that has not been applied, with what is known of the things that it waits for.
pub(super) struct HeldBatch {
    batch: VerifiedBatch,
    origin: Origin,
    obstacle: Obstacle,
    since: Duration,
    size_bytes: usize,
    /// The causes that are not yet known to exist.
    missing: Vec<(Bytes, Stamp)>,
    /// The last epoch in which its frontiers were checked, and whether they could be reached.
    frontiers: Option<(Epoch, bool)>,
    /// The peers that say they have each need.
    confirmed: BTreeMap<Need, BTreeSet<NodeId>>,
}

impl HeldBatch {
    pub(super) fn new(
        step: &Step,
        local: &LocalCopy,
        batch: VerifiedBatch,
        origin: Origin,
    ) -> Self {
        let mut missing = Vec::new();
        if local.entry().policy.untrusted_writers() {
            missing.extend(batch.header().causes.entries.clone());
        }
        Self {
            size_bytes: batch.batch().size_bytes(),
            batch,
            origin,
            obstacle: Obstacle::Causes,
            since: step.clock.uptime,
            missing,
            frontiers: None,
            confirmed: BTreeMap::new(),
        }
    }

    pub(super) fn batch(&self) -> &VerifiedBatch {
        &self.batch
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub(super) fn waited(&self, step: &Step) -> Duration {
        step.clock.uptime.saturating_sub(self.since)
    }

    pub(super) fn caller(&self) -> Option<PublicKey> {
        match self.origin {
            Origin::Caller(key, _) => Some(key),
            Origin::Feed(..) => None,
        }
    }

    pub(super) fn peer(&self) -> Option<NodeId> {
        match self.origin {
            Origin::Feed(peer, _) => Some(peer),
            Origin::Caller(..) => None,
        }
    }

    /// Its position in the feed of `peer`, if it came from there.
    pub(super) fn position_at(&self, peer: NodeId) -> Option<Position> {
        match self.origin {
            Origin::Feed(from, position) if from == peer => Some(position),
            _ => None,
        }
    }

    /// Whether only a later write of its keys is likely to end the wait.
    pub(super) fn is_barred(&self) -> bool {
        matches!(self.obstacle, Obstacle::Certificate | Obstacle::Key)
    }

    /// Whether a caller is waiting for the reply.
    pub(super) fn is_awaited(&self) -> bool {
        matches!(self.origin, Origin::Caller(_, Some(to)) if to.ticket() != Ticket::NONE)
    }

    /// Completes "held back, because …".
    pub(super) fn reason(&self) -> &'static str {
        match self.obstacle {
            Obstacle::Causes => "its causes have not arrived",
            Obstacle::Time => "it is stamped ahead of the nodes' clocks",
            Obstacle::Certificate => "its writer's certificate is revoked or has expired",
            Obstacle::Key => "it is sealed under a key that is not in use",
        }
    }

    /// What to ask the peers about: its missing causes, or else its own writes.
    pub(super) fn needs(&self) -> Vec<Need> {
        if self.obstacle == Obstacle::Causes {
            let missing = self.missing.iter().cloned();
            return missing.map(|(key, it)| Need::Version(key, it)).collect();
        }
        let versions = self.batch.versions();
        versions
            .map(|(_, write, it)| Need::Exactly(write.key.clone(), it))
            .collect()
    }

    /// Notes which of its needs `peer` says it has. Returns whether any of that is new.
    pub(super) fn confirm(&mut self, peer: NodeId, met: &BTreeSet<Need>) -> bool {
        let mut is_new = false;
        for need in self.needs().into_iter().filter(|need| met.contains(need)) {
            is_new |= self.confirmed.entry(need).or_default().insert(peer);
        }
        is_new
    }

    /// Tells a caller that is still waiting why the batch is held.
    pub(super) fn refuse_caller(&mut self, step: &mut Step) {
        if let Origin::Caller(_, reply_to) = &mut self.origin
            && let Some(reply_to) = reply_to.take()
        {
            let why = format!("holds the write back, because {}", self.reason());
            step.refuse(reply_to.ticket(), Refusal::NotReady(why));
        }
    }

    /// Applies and acknowledges the batch if it may. Returns whether the wait is over.
    pub(super) fn try_release(&mut self, step: &mut Step, local: &mut LocalCopy) -> Result<bool> {
        if let Some(obstacle) = self.find_obstacle(step, local)? {
            self.obstacle = obstacle;
            if !self.keep_only_confirmed(&step.storage, local)? {
                return Ok(false);
            }
            // A peer's batch need not be waited for once it could change nothing.
            if self.batch.versions().next().is_none() {
                return Ok(true);
            }
        }
        local.apply(step, &self.batch)?;
        if let Origin::Caller(_, Some(reply_to)) = self.origin {
            let time = local.cluster_time(step);
            step.reply(reply_to, &time);
        }
        Ok(true)
    }

    fn find_obstacle(&mut self, step: &Step, local: &mut LocalCopy) -> Result<Option<Obstacle>> {
        let (catalog, now) = (step.catalog(), local.cluster_time(step));
        let (entry, header) = (local.entry(), self.batch.header());
        if header.time > now + MAX_AHEAD {
            return Ok(Some(Obstacle::Time));
        }
        // A peer may have applied the batch long ago, when the certificate was still good.
        let valid_at = self.peer().map_or(now, |_| header.time);
        if catalog.admits(self.batch.author(), valid_at).is_err() {
            return Ok(Some(Obstacle::Certificate));
        }
        if self.batch.has_values() && !local.is_key_in_use(header.key_epoch) {
            return Ok(Some(Obstacle::Key));
        }
        if !entry.policy.untrusted_writers() {
            return Ok(None);
        }
        while let Some((key, stamp)) = self.missing.last() {
            if !self.is_confirmed(&Need::Version(key.clone(), *stamp), local.faulty())
                && !local.store().reaches(&step.storage, key, stamp)?
            {
                return Ok(Some(Obstacle::Causes));
            }
            self.missing.pop();
        }
        let epoch = entry.changed;
        if self.frontiers.is_none_or(|(checked, _)| checked != epoch) {
            let mut frontiers = header.causes.frontiers.iter();
            let reachable = frontiers.all(|frontier| frontier.is_reachable(&catalog, entry));
            self.frontiers = Some((epoch, reachable));
        }
        Ok((self.frontiers != Some((epoch, true))).then_some(Obstacle::Causes))
    }

    /// If each write is either on `b + 1` peers or superseded here, omits the superseded ones and
    /// returns true. That the peers have one write of a batch says nothing for its others.
    fn keep_only_confirmed(&mut self, storage: &Storage, local: &LocalCopy) -> Result<bool> {
        let mut superseded = Vec::new();
        for (index, write, stamp) in self.batch.versions() {
            if self.is_confirmed(&Need::Exactly(write.key.clone(), stamp), local.faulty()) {
                continue;
            }
            if !local.store().reaches(storage, &write.key, &stamp)? {
                return Ok(false);
            }
            superseded.push(index);
        }
        // An acknowledgement would tell the caller that the causes exist, which nobody has checked.
        if self.peer().is_none() && superseded.len() == self.batch.versions().count() {
            return Ok(false);
        }
        self.batch.omit(superseded);
        Ok(true)
    }

    fn is_confirmed(&self, need: &Need, faulty: usize) -> bool {
        self.confirmed.get(need).is_some_and(|by| by.len() > faulty)
    }
}
