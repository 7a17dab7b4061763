//! One keyspace on one node. It hands each event to the part that owns the state for it.
//!
//! Every batch, from a client or from a peer's feed, passes the hold-back queue before it reaches
//! the local copy. What the parts make possible for each other is done once, at the end of a group.

use std::mem;
use std::sync::Arc;

use super::anti_entropy::{AntiEntropy, Pace};
use super::contexts::ContextTable;
use super::held::{HeldBatch, Origin};
use super::holdback::{Holdback, answer_inquiry};
use super::local::LocalCopy;
use super::record::ReplicaRecord;
use super::store::Store;
use super::vouching::PendingVouches;
use super::{health, reads};
use crate::catalog::KeyspaceEntry;
use crate::causal::message::{CausalRequest, Head, Loaded, PeerMessage, StoreBatch};
use crate::runtime::{Call, Refusal, Report, Step, Storage};

/// With more batches than this held back, they are looked at only once a tick.
const FEW_HELD: usize = 64;
const TICKS_PER_INQUIRY: u64 = 3;

pub(super) struct Replica {
    local: LocalCopy,
    holdback: Holdback,
    anti_entropy: AntiEntropy,
    vouches: PendingVouches,
    /// A tick, a confirmation or a new catalog may have ended some wait.
    must_recheck: bool,
}

impl Replica {
    pub(super) fn new(step: &Step, entry: Arc<KeyspaceEntry>, record: ReplicaRecord) -> Self {
        let mut replica = Self {
            local: LocalCopy::new(step, Arc::clone(&entry), record),
            holdback: Holdback::default(),
            anti_entropy: AntiEntropy::default(),
            vouches: PendingVouches::default(),
            must_recheck: false,
        };
        replica.follow(step, entry);
        replica
    }

    /// Takes up the keyspace as the catalog now has it.
    pub(super) fn follow(&mut self, step: &Step, entry: Arc<KeyspaceEntry>) {
        let mut peers = entry.joint_quorum().members(&step.catalog());
        peers.retain(|&node| node != step.id);
        self.local.follow(step, entry, &peers);
        self.holdback.retain_peers(|peer| peers.contains(&peer));
        self.anti_entropy.set_peers(&self.local, &peers);
        self.must_recheck = true;
    }

    /// Ends the replica, and returns the store to erase.
    pub(super) fn retire(self, storage: &mut Storage) -> Store {
        self.local.retire(storage)
    }

    /// Serves a request that `access::admit` has allowed.
    pub(super) fn handle(
        &mut self,
        step: &mut Step,
        call: &Call,
        request: CausalRequest,
    ) -> Result<(), Refusal> {
        let (local, caller) = (&mut self.local, &call.caller.principal.key);
        match request {
            CausalRequest::StoreBatch(request) => self.store_batch(step, call, request),
            CausalRequest::Read(request) => step.serve(call, request, |step, request| {
                Ok(reads::list(local, &step.storage, request)?)
            }),
            CausalRequest::Fetch(request) => step.serve(call, request, |step, request| {
                Ok(reads::fetch(local, &step.storage, request)?)
            }),
            CausalRequest::Vouch(request) => self.vouches.handle(step, local, call, request),
            CausalRequest::GetHead(request) => step.serve(call, request, |step, _| {
                let (watermark, time) = (local.store().head(), local.cluster_time(step));
                Ok(Head { watermark, time })
            }),
            CausalRequest::LoadContext(request) => step.serve(call, request, |step, session| {
                let table = ContextTable::of(local.store());
                let contexts = table.load(&step.storage, caller, &session.0)?;
                let time = local.cluster_time(step);
                Ok(Loaded { contexts, time })
            }),
            CausalRequest::SaveContext(request) => step.serve(call, request, |step, context| {
                ContextTable::of(local.store()).save(step, caller, *context.0)
            }),
            CausalRequest::OldestKeyEpoch(request) => step.serve(call, request, |step, request| {
                if request.close {
                    local.close_older_keys(&mut step.storage);
                }
                Ok(reads::oldest_key_epoch(
                    local,
                    &step.storage,
                    &request.span,
                )?)
            }),
            CausalRequest::CopyContexts(request) => step.serve(call, request, |step, cursor| {
                Ok(ContextTable::of(local.store()).page_after(&step.storage, cursor.0)?)
            }),
            CausalRequest::AdoptContexts(request) => step.serve(call, request, |step, page| {
                Ok(ContextTable::of(local.store()).adopt(step, page.after, page.contexts)?)
            }),
            CausalRequest::GetCoverage(request) => {
                step.serve(call, request, |_, _| Ok(local.coverage().clone()))
            }
            CausalRequest::Peer(message) => self.handle_peer(step, call, message),
        }
    }

    /// Takes a one-way message. It is ignored unless it comes from one of the keyspace's nodes.
    pub(super) fn handle_peer(
        &mut self,
        step: &mut Step,
        call: &Call,
        message: PeerMessage,
    ) -> Result<(), Refusal> {
        let (local, holdback) = (&mut self.local, &mut self.holdback);
        let Some(peer) = call.node.filter(|&node| self.anti_entropy.is_peer(node)) else {
            return Ok(());
        };
        match message {
            PeerMessage::Pull(pull) => self.anti_entropy.handle_pull(step, local, peer, pull)?,
            PeerMessage::Page(page) => {
                let page = (page, step.clock.uptime);
                (self.anti_entropy).handle_page(step, local, holdback, peer, page)?;
            }
            PeerMessage::Inquire(needs) => answer_inquiry(step, local, peer, needs)?,
            PeerMessage::Confirm(needs) => self.must_recheck |= holdback.confirm(peer, needs),
        }
        Ok(())
    }

    /// `ticks` counts the server's ticks, this one included.
    pub(super) fn tick(&mut self, step: &mut Step, ticks: u64) -> Result<(), Refusal> {
        let (local, holdback) = (&mut self.local, &mut self.holdback);
        holdback.release(step, local)?;
        holdback.expire(step);
        if ticks.is_multiple_of(TICKS_PER_INQUIRY) {
            holdback.inquire(step, local.entry().id, &self.anti_entropy.peers());
        }
        local.prune(&mut step.storage)?;
        self.must_recheck = true;
        let pace = match local.is_settled() {
            true => Pace::Idle,
            false => Pace::Eager,
        };
        self.anti_entropy.pull_all(step, local, holdback, pace);
        Ok(())
    }

    /// Ends a group of steps.
    pub(super) fn flush(&mut self, step: &mut Step) -> Result<(), Refusal> {
        let outcome = self.advance(step);
        // Even after a failed read: the group's writes must not be committed without the record.
        self.local.save(&mut step.storage);
        outcome
    }

    pub(super) fn report(&self, step: &Step, report: &mut Report) {
        health::report(
            step,
            &self.local,
            &self.holdback,
            &self.anti_entropy,
            report,
        );
    }

    fn store_batch(
        &mut self,
        step: &mut Step,
        call: &Call,
        request: StoreBatch,
    ) -> Result<(), Refusal> {
        let reply_to = call.ticket.expecting(&request);
        let (StoreBatch { batch, relayed }, entry) = (request, self.local.entry());
        let batch = batch.verify(&step.credential.root, entry);
        let batch = batch.map_err(|why| Refusal::Invalid(format!("the write {why}")))?;
        if !relayed && batch.has_values() && !entry.keys.accepts(batch.header().key_epoch) {
            return Err(Refusal::NotReady("does not take that key now".into()));
        }
        let origin = Origin::Caller(call.caller.principal.key, Some(reply_to));
        let has_room = self.holdback.submit(step, &mut self.local, batch, origin)?;
        has_room.then_some(()).ok_or(Refusal::Overloaded)
    }

    /// Does all that the group's steps have made possible, until nothing changes.
    fn advance(&mut self, step: &mut Step) -> Result<(), Refusal> {
        let (local, holdback) = (&mut self.local, &mut self.holdback);
        // Not `||`: both flags must be cleared.
        while mem::take(&mut self.must_recheck) | local.take_growth() {
            if holdback.len() <= FEW_HELD {
                holdback.release(step, local)?;
            }
            self.anti_entropy.advance(step, local, holdback)?;
            let epoch = local.entry().changed;
            local.settle(step, |peer| self.anti_entropy.has_copied(peer, epoch));
            self.vouches.answer(step, local)?;
        }
        if !self.vouches.is_empty() || holdback.iter().any(HeldBatch::is_awaited) {
            (self.anti_entropy).pull_all(step, local, holdback, Pace::Eager);
        }
        Ok(())
    }
}
