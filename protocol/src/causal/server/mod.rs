//! The node's half: checks who may ask what, and hands each request to its keyspace's replica.

mod contexts;
mod exchange;
mod health;
mod holding;
mod moves;
mod reads;
pub(super) mod replica;
mod salvage;
pub(super) mod store;
pub(super) mod versions;
mod vouching;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

pub use holding::MAX_HELD_PER_CALLER;
pub use moves::run_background;
pub use salvage::salvage;

use super::{Batch, Body, Head, Loaded, Request, is_ours};
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::codec::decode;
use crate::identity::Right;
use crate::ids::KeyspaceId;
use crate::runtime::{self, Call, Refusal, Report, Step, Storage};
use holding::Origin;
use replica::{Replica, State};
use store::{STATES, Store};

const ROWS_ERASED_PER_TICK: usize = 2048;
/// With more batches than this held back, they are looked at only once a tick.
const FEW_HELD: usize = 64;
const TICKS_PER_INQUIRY: u64 = 3;

pub struct Server {
    replicas: BTreeMap<KeyspaceId, Replica>,
    /// The stores of keyspaces that were dropped, or have moved away.
    retired: Vec<Store>,
    ticks: u64,
}

impl Server {
    pub fn open(step: &mut Step) -> Result<Self, Refusal> {
        let mut server = Self {
            replicas: BTreeMap::new(),
            retired: Vec::new(),
            ticks: 0,
        };
        for row in step.storage.scan_prefix(STATES, &[]) {
            let state: State = Storage::decode(&row?.1)?;
            match step.catalog().keyspaces.get(&state.store.keyspace) {
                Some(entry) if !state.retired => {
                    let replica = Replica::new(step, Arc::clone(entry), state);
                    server.replicas.insert(entry.id, replica);
                }
                _ => server.retired.push(state.store),
            }
        }
        server.follow_catalog(step);
        Ok(server)
    }

    fn follow_catalog(&mut self, step: &mut Step) {
        let (catalog, own) = (step.catalog(), step.id);
        let mut earlier = std::mem::take(&mut self.replicas);
        let entries = catalog.keyspaces.values();
        for entry in entries.filter(|entry| is_ours(entry) && entry.involves(own)) {
            let mut replica = earlier.remove(&entry.id).unwrap_or_else(|| {
                let state = State::new(entry);
                state.save(&mut step.storage);
                Replica::new(step, Arc::clone(entry), state)
            });
            replica.follow(step, Arc::clone(entry));
            self.replicas.insert(entry.id, replica);
        }
        for Replica { mut state, .. } in earlier.into_values() {
            state.retired = true;
            state.save(&mut step.storage);
            self.retired.push(state.store);
        }
    }
}

impl runtime::Server for Server {
    fn handle(&mut self, step: &mut Step, call: &Call, request: &Bytes) -> Result<(), Refusal> {
        let Request { keyspace, body } = decode(request)?;
        let replica = self.replicas.get_mut(&keyspace);
        if let Body::Gossip(message) = body {
            if let Some((replica, from)) = replica.zip(call.node) {
                replica.hear(step, from, message)?;
            }
            return Ok(());
        }
        let entry = admit(step, call, keyspace, &body)?;
        let absent = || Refusal::Invalid(format!("does not keep {} in that way", entry.name));
        replica.ok_or_else(absent)?.serve(step, call, body)
    }

    fn tick(&mut self, step: &mut Step) -> Result<(), Refusal> {
        self.ticks += 1;
        for replica in self.replicas.values_mut() {
            replica.release_held(step)?;
            replica.expire_held(step);
            if self.ticks.is_multiple_of(TICKS_PER_INQUIRY) {
                replica.inquire(step);
            }
            replica.prune(&mut step.storage)?;
            replica.stirred = true;
            replica.pull_all(step, !replica.is_settled());
        }
        if let Some(store) = self.retired.last()
            && (step.storage).lazily(|storage| store.erase_some(storage, ROWS_ERASED_PER_TICK))?
        {
            self.retired.pop();
        }
        Ok(())
    }

    fn flush(&mut self, step: &mut Step) -> Result<(), Refusal> {
        let mut outcome = Ok(());
        for replica in self.replicas.values_mut() {
            outcome = outcome.and(replica.go_on(step));
            // Even after a failed read: this group's writes need their state.
            if std::mem::take(&mut replica.unsaved) {
                step.storage.lazily(|storage| replica.state.save(storage));
            }
        }
        outcome
    }

    fn catalog_changed(&mut self, step: &mut Step, _old: &Catalog) -> Result<(), Refusal> {
        self.follow_catalog(step);
        Ok(())
    }

    fn report(&mut self, step: &mut Step, report: &mut Report) -> Result<(), Refusal> {
        for replica in self.replicas.values() {
            replica.report(step, report);
        }
        Ok(())
    }

    fn survives_failed_reads(&self) -> bool {
        true
    }
}

/// Checks that the caller sees the keyspace as this node does, and may ask this of it.
fn admit(
    step: &Step,
    call: &Call,
    keyspace: KeyspaceId,
    body: &Body,
) -> Result<Arc<KeyspaceEntry>, Refusal> {
    let entry = step.agreed_entry(call, keyspace)?;
    let among_nodes = |allowed: bool| {
        let refusal = || Refusal::NotPermitted("only the keyspace's nodes may ask that".into());
        allowed.then(|| Arc::clone(&entry)).ok_or_else(refusal)
    };
    match body {
        Body::Store { relayed: false, .. } => step.admit(call, keyspace, Right::Write),
        Body::Store { .. } | Body::Read { .. } | Body::Fetch(_) => {
            step.admit(call, keyspace, Right::Read)
        }
        Body::OldestKeyEpoch { .. } => step.admit(call, keyspace, Right::Admin),
        Body::Vouch { .. } | Body::Head | Body::LoadContext(_) | Body::SaveContext(_) => {
            let as_writer = step.admit(call, keyspace, Right::Write);
            as_writer.or_else(|_| step.admit(call, keyspace, Right::Read))
        }
        Body::CopyContexts(_) | Body::Gossip(_) => {
            among_nodes(call.node.is_some_and(|node| entry.involves(node)))
        }
        Body::AdoptContexts(..) | Body::Coverage => among_nodes(call.node == Some(step.id)),
    }
}

impl Replica {
    fn serve(&mut self, step: &mut Step, call: &Call, body: Body) -> Result<(), Refusal> {
        let (ticket, caller) = (call.ticket, &call.caller.principal.key);
        match body {
            Body::Store { batch, relayed } => self.store(step, call, *batch, relayed)?,
            Body::Read {
                span,
                limit,
                contents,
            } => step.untyped_reply(ticket, &self.list(&step.storage, &span, limit, contents)?),
            Body::Fetch(wanted) => step.untyped_reply(ticket, &self.fetch(&step.storage, &wanted)?),
            Body::Vouch { context, heads } => self.vouch(step, call, context, heads)?,
            Body::Head => {
                let (mark, time) = (self.head(), self.cluster_time(step));
                step.untyped_reply(ticket, &Head { mark, time });
            }
            Body::LoadContext(session) => {
                let contexts = self.load_contexts(&step.storage, caller, &session)?;
                let time = self.cluster_time(step);
                step.untyped_reply(ticket, &Loaded { contexts, time });
            }
            Body::SaveContext(context) => {
                let in_the_way = self.save_context(step, caller, *context)?;
                step.untyped_reply(ticket, &in_the_way);
            }
            Body::OldestKeyEpoch { span, close } => {
                if close {
                    self.state.keys_from = self.entry.keys.epoch();
                    self.state.save(&mut step.storage);
                }
                step.untyped_reply(ticket, &self.oldest_key_epoch(&step.storage, &span)?);
            }
            Body::CopyContexts(after) => {
                step.untyped_reply(ticket, &self.copy_contexts(&step.storage, &after)?);
            }
            Body::AdoptContexts(after, contexts) => {
                let through = self.adopt_contexts(step, after, contexts)?;
                step.untyped_reply(ticket, &through);
            }
            Body::Coverage => step.untyped_reply(ticket, &self.state.coverage),
            Body::Gossip(_) => {}
        }
        Ok(())
    }

    fn store(
        &mut self,
        step: &mut Step,
        call: &Call,
        batch: Batch,
        relayed: bool,
    ) -> Result<(), Refusal> {
        let batch = batch.verify(&step.credential.root, &self.entry);
        let batch = batch.map_err(|why| Refusal::Invalid(format!("the write {why}")))?;
        if !relayed && batch.has_values() && !self.entry.keys.accepts(batch.header().key_epoch) {
            return Err(Refusal::NotReady("does not take that key now".into()));
        }
        let origin = Origin::Caller(call.caller.principal.key, call.ticket);
        let has_room = self.offer(step, batch, origin)?;
        has_room.then_some(()).ok_or(Refusal::Overloaded)
    }

    /// Does all that the group's steps have made possible.
    fn go_on(&mut self, step: &mut Step) -> Result<(), Refusal> {
        while std::mem::take(&mut self.stirred) {
            if self.held.len() <= FEW_HELD {
                self.release_held(step)?;
            }
            self.advance_feeds(step)?;
            self.settle(step);
            self.answer_vouches(step)?;
        }
        if !self.vouches.is_empty() || self.held.iter().any(|held| held.is_awaited()) {
            self.pull_all(step, true);
        }
        Ok(())
    }
}
