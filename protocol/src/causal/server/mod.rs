//! The node's half: keeps a replica of each keyspace, and hands each request to it.
//!
//! | Module | Job |
//! |---|---|
//! | `access` | Who may send each request |
//! | `replica` | One keyspace: dispatches to the four parts below |
//! | `local` | The visible writes and the coverage, with `record`, `clock`, `recent` and `stability` |
//! | `holdback`, `held` | The batches that may not yet be shown |
//! | `anti_entropy` | Pulling the peers' feeds, and serving this node's |
//! | `vouching` | The requests to be a witness that are waiting |
//! | `store`, `versions`, `contexts`, `tables` | What is on disk |
//! | `reads`, `health`, `salvage` | Code that only reads |

mod access;
mod anti_entropy;
mod clock;
mod contexts;
mod health;
mod held;
mod holdback;
mod local;
mod reads;
mod recent;
pub(super) mod record;
mod replica;
mod salvage;
mod stability;
mod store;
pub(super) mod tables;
pub(super) mod versions;
mod vouching;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

pub use holdback::MAX_HELD_PER_CALLER;
pub use salvage::salvage;

use super::message::CausalRequest;
use crate::catalog::{Catalog, Protocol};
use crate::codec::decode;
use crate::ids::KeyspaceId;
use crate::runtime::{self, Call, InKeyspace, Refusal, Report, Step, Storage};
use record::ReplicaRecord;
use replica::Replica;
use store::Store;
use tables::REPLICAS;

const ROWS_ERASED_PER_TICK: usize = 2048;

/// Serves all of a node's monotonic and causal keyspaces.
pub struct Server {
    replicas: BTreeMap<KeyspaceId, Replica>,
    /// The stores of keyspaces that were dropped or have moved away, until they are erased.
    retired: Vec<Store>,
    ticks: u64,
}

impl Server {
    /// Loads the replicas that are on disk, and brings them in line with the catalog.
    pub fn open(step: &mut Step) -> Result<Self, Refusal> {
        let mut server = Self {
            replicas: BTreeMap::new(),
            retired: Vec::new(),
            ticks: 0,
        };
        for row in step.storage.scan_prefix(REPLICAS, &[]) {
            let record: ReplicaRecord = Storage::decode(&row?.1)?;
            match step.catalog().keyspaces.get(&record.store.keyspace()) {
                Some(entry) if !record.retired => {
                    let replica = Replica::new(step, Arc::clone(entry), record);
                    server.replicas.insert(entry.id, replica);
                }
                _ => server.retired.push(record.store),
            }
        }
        server.follow_catalog(step);
        Ok(server)
    }

    /// Starts a replica for each keyspace that this node is to keep, and retires the others.
    fn follow_catalog(&mut self, step: &mut Step) {
        let mut earlier = std::mem::take(&mut self.replicas);
        for entry in step.catalog().keyspaces.values() {
            if entry.protocol() != Protocol::Causal || !entry.involves(step.id) {
                continue;
            }
            let mut replica = earlier.remove(&entry.id).unwrap_or_else(|| {
                let record = ReplicaRecord::new(entry);
                record.save(&mut step.storage);
                Replica::new(step, Arc::clone(entry), record)
            });
            replica.follow(step, Arc::clone(entry));
            self.replicas.insert(entry.id, replica);
        }
        for replica in earlier.into_values() {
            self.retired.push(replica.retire(&mut step.storage));
        }
    }
}

impl runtime::Server for Server {
    fn handle(&mut self, step: &mut Step, call: &Call, request: &Bytes) -> Result<(), Refusal> {
        let InKeyspace { keyspace, request } = decode(request)?;
        let replica = self.replicas.get_mut(&keyspace);
        // Anti-entropy goes on between nodes whose catalogs differ, so it skips the epoch check.
        if let CausalRequest::Peer(message) = request {
            return replica.map_or(Ok(()), |replica| replica.handle_peer(step, call, message));
        }
        let entry = access::admit(step, call, keyspace, &request)?;
        let absent = || Refusal::Invalid(format!("does not keep {} in that way", entry.name));
        replica.ok_or_else(absent)?.handle(step, call, request)
    }

    fn tick(&mut self, step: &mut Step) -> Result<(), Refusal> {
        self.ticks += 1;
        for replica in self.replicas.values_mut() {
            replica.tick(step, self.ticks)?;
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
            outcome = outcome.and(replica.flush(step));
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
