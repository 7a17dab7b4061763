//! A node's half: it takes additions for open generations, merges records, and serves pages.
//!
//! [`Server`] admits each request and hands it to the keyspace's [`Replica`], which is made of its
//! `generations` and its `store` of records.

mod checks;
mod generations;
mod page;
mod replica;
mod report;
mod rows;
mod salvage;
mod store;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use self::checks::{admit, check_client_merge, check_new_record, check_range};
pub(super) use self::page::page_digest;
use self::page::summarize;
use self::replica::Replica;
use self::report::{Forgers, report_usage};
pub use self::rows::RECORDS;
pub use self::salvage::salvage;
#[cfg(test)]
pub(super) use self::{
    replica::{REPLICAS, ReplicaState},
    rows::stored_key,
};
use super::message::{
    Add, CounterRequest, Fence, Merge, Probe, ProbeReply, Read, RecordPage, RecordRange,
};
use super::record::Generation;
use crate::catalog::{Catalog, KeyspaceEntry, Protocol};
use crate::codec::decode;
use crate::identity::Right;
use crate::ids::KeyspaceId;
use crate::runtime::{self, Call, Refusal, Report, Step};

/// Serves all counter keyspaces of one node.
pub struct Server {
    /// Every counter keyspace that is here, or that has left and is not yet erased.
    replicas: BTreeMap<KeyspaceId, Replica>,
    forgers: Forgers,
}

impl Server {
    /// Loads the node's replicas, and starts empty ones for keyspaces that are new to it.
    pub fn open(step: &mut Step) -> Result<Self, Refusal> {
        let loaded = Replica::load_all(step)?.into_iter();
        let mut server = Self {
            replicas: loaded
                .map(|replica| (replica.keyspace(), replica))
                .collect(),
            forgers: Forgers::default(),
        };
        server.start_new_replicas(step);
        Ok(server)
    }

    fn start_new_replicas(&mut self, step: &mut Step) {
        for entry in step.catalog().keyspaces.values() {
            if entry.protocol() == Protocol::Counter && entry.involves(step.id) {
                (self.replicas.entry(entry.id)).or_insert_with(|| Replica::empty(step, entry.id));
            }
        }
    }

    /// The keyspace and its replica, for a caller that has any of `rights`.
    fn replica_for(
        &mut self,
        step: &Step,
        call: &Call,
        keyspace: KeyspaceId,
        rights: &[Right],
    ) -> Result<(Arc<KeyspaceEntry>, &mut Replica), Refusal> {
        let entry = admit(step, call, keyspace, rights)?;
        match self.replicas.get_mut(&keyspace) {
            Some(replica) if entry.involves(step.id) => Ok((entry, replica)),
            _ => Err(Refusal::Invalid(format!(
                "holds no counters of {}",
                entry.name
            ))),
        }
    }

    fn probe(&mut self, step: &Step, call: &Call, probe: Probe) -> Result<ProbeReply, Refusal> {
        let rights = [Right::Write, Right::Store];
        let (entry, replica) = self.replica_for(step, call, probe.keyspace, &rights)?;
        Ok(replica.probe(&entry))
    }

    fn add(&mut self, step: &mut Step, call: &Call, add: Add) -> Result<bool, Refusal> {
        let (entry, replica) = self.replica_for(step, call, add.keyspace, &[Right::Write])?;
        check_new_record(step, &entry, &add.key, &add.record)?;
        if add.record.is_fold() {
            return Err(Refusal::Invalid("an addition cannot be a fold".into()));
        }
        Ok(replica.add(step, &add.key, &add.record)?)
    }

    fn read(
        &mut self,
        step: &Step,
        call: &Call,
        read: Read,
    ) -> Result<Option<RecordPage>, Refusal> {
        let page = self.page(step, call, read.keyspace, &read.range)?;
        let is_whole = page.last.is_none() || page.last == read.range.through;
        let is_known = is_whole && read.unless.is_some_and(|known| known == page_digest(&page));
        Ok((!is_known).then_some(page))
    }

    fn page(
        &mut self,
        step: &Step,
        call: &Call,
        keyspace: KeyspaceId,
        range: &RecordRange,
    ) -> Result<RecordPage, Refusal> {
        let (_, replica) = self.replica_for(step, call, keyspace, &[Right::Read, Right::Store])?;
        check_range(range)?;
        Ok(replica.read(&step.storage, range)?)
    }

    fn fence(&mut self, step: &Step, call: &Call, fence: Fence) -> Result<(), Refusal> {
        let (entry, replica) = self.replica_for(step, call, fence.keyspace, &[Right::Admin])?;
        replica.fence(&entry);
        Ok(())
    }

    fn merge(&mut self, step: &mut Step, call: &Call, merge: Merge) -> Result<bool, Refusal> {
        let rights = [Right::Read, Right::Store];
        let (entry, replica) = self.replica_for(step, call, merge.keyspace, &rights)?;
        let is_from_client = call.node.is_none();
        if is_from_client {
            check_client_merge(step, call, &entry, &merge.counters)?;
        }
        let rejected = replica.merge(step, &entry, &merge.counters, is_from_client)?;
        // A peer could name an innocent source, so only this node's own task is believed.
        let source = match call.node == Some(step.id) {
            true => merge.source,
            false => call.node,
        };
        if let Some(forger) = source.filter(|_| rejected.any_forged) {
            self.forgers.insert(merge.keyspace, forger);
        }
        Ok(!rejected.any_fenced)
    }
}

impl runtime::Server for Server {
    fn handle(&mut self, step: &mut Step, call: &Call, request: &Bytes) -> Result<(), Refusal> {
        match decode(request)? {
            CounterRequest::Probe(it) => {
                step.serve(call, it, |step, it| self.probe(step, call, it))
            }
            CounterRequest::Add(it) => step.serve(call, it, |step, it| self.add(step, call, it)),
            CounterRequest::Read(it) => step.serve(call, it, |step, it| self.read(step, call, it)),
            CounterRequest::Summarize(it) => step.serve(call, it, |step, it| {
                self.page(step, call, it.keyspace, &it.range).map(summarize)
            }),
            CounterRequest::Fence(it) => {
                step.serve(call, it, |step, it| self.fence(step, call, it))
            }
            CounterRequest::Merge(it) => {
                step.serve(call, it, |step, it| self.merge(step, call, it))
            }
        }
    }

    fn tick(&mut self, step: &mut Step) -> Result<(), Refusal> {
        let (catalog, mut departed) = (step.catalog(), None);
        for (&keyspace, replica) in &mut self.replicas {
            match catalog.keyspaces.get(&keyspace) {
                Some(entry) if entry.involves(step.id) => replica.tick(entry, step.clock.uptime),
                _ => departed = Some((keyspace, replica)),
            }
        }
        // One keyspace at a time, which bounds the work of a tick.
        if let Some((keyspace, replica)) = departed
            && replica.erase_some(&mut step.storage)?
        {
            self.replicas.remove(&keyspace);
        }
        Ok(())
    }

    fn flush(&mut self, step: &mut Step) -> Result<(), Refusal> {
        for replica in self.replicas.values_mut() {
            replica.save_if_changed(&mut step.storage);
        }
        Ok(())
    }

    fn catalog_changed(&mut self, step: &mut Step, old: &Catalog) -> Result<(), Refusal> {
        self.start_new_replicas(step);
        let catalog = step.catalog();
        for (keyspace, replica) in &mut self.replicas {
            // A move has ended. The old nodes alone may have folded the generations from before it,
            // and a later addition to one of those would not reach them, so the fold would hide it.
            if let (Some(old), Some(new)) =
                (old.keyspaces.get(keyspace), catalog.keyspaces.get(keyspace))
                && old.nodes != new.nodes
            {
                let since = old.moving_to.as_ref().map_or(new.changed, |to| to.since);
                replica.close_below(Generation::first_of(since));
            }
        }
        self.forgers.prune(&catalog);
        Ok(())
    }

    fn report(&mut self, step: &mut Step, report: &mut Report) -> Result<(), Refusal> {
        let catalog = step.catalog();
        for (keyspace, replica) in &self.replicas {
            if let Some(entry) = catalog.keyspaces.get(keyspace) {
                report_usage(entry, replica.usage(), report);
            }
        }
        self.forgers.report(&catalog, report);
        Ok(())
    }

    fn survives_failed_reads(&self) -> bool {
        true
    }
}
