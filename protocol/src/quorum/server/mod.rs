//! A node's half: checks who may ask what, and hands each request to the keyspace's replica.
//!
//! Intents, promises and accepted proposals are durable before their replies leave. Decisions are
//! written lazily.
//!
//! `replica` has the state, and [`tables`] its form on disk. `prepare`, `resolve`, `read`, `repair`
//! and `watermarks` serve the requests, one function for each, and `gc` runs at each tick.

mod admit;
mod gc;
mod prepare;
mod read;
mod repair;
mod replica;
mod resolve;
mod salvage;
mod scope;
pub mod tables;
mod watermarks;

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::Result;

use replica::Replica;
pub use salvage::salvage;
use scope::Scope;
use tables::{META, unless_damaged};

use super::message::{LocalRequest, QuorumRequest};
use super::signing::{SignatureCache, Verifier};
use crate::catalog::{Catalog, KeyspaceEntry, Move, Protocol};
use crate::codec::decode;
use crate::ids::{KeyspaceId, NodeId};
use crate::runtime::{self, Call, InKeyspace, Refusal, Report, Request, Step, Storage};

/// Serves all of a node's quorum keyspaces.
pub struct Server {
    /// A replica is made by the first request for it.
    replicas: BTreeMap<KeyspaceId, Replica>,
    signatures: SignatureCache,
}

/// Whether a step's messages wait for its writes to be durable.
#[derive(Clone, Copy)]
enum Writing {
    Durable,
    Lazy,
}

impl Server {
    /// Loads each replica's meta record and undecided intents.
    pub fn open(step: &mut Step) -> Result<Self, Refusal> {
        let mut replicas = BTreeMap::new();
        for record in step.storage.scan_prefix(META, &[]) {
            let (key, meta) = record?;
            let id = (key[..].try_into())
                .map(|number| KeyspaceId(u32::from_be_bytes(number)))
                .map_err(|_| Refusal::Damaged("a keyspace's number cannot be decoded".into()))?;
            let meta = Storage::decode(&meta)?;
            let replica = Replica::open(&step.storage, id, &meta, step.clock.uptime)?;
            replicas.insert(id, replica);
        }
        Ok(Self {
            replicas,
            signatures: SignatureCache::default(),
        })
    }

    fn with_replica<T>(
        &mut self,
        step: &mut Step,
        entry: &KeyspaceEntry,
        writing: Writing,
        work: impl FnOnce(&mut Replica, &mut Scope) -> T,
    ) -> T {
        let (node, clock) = (step.id, step.clock);
        let verifier = Verifier {
            catalog: &step.catalog,
            entry,
            root: &step.credential.root,
            cache: &self.signatures,
        };
        let replica = self.replicas.entry(entry.id).or_default();
        let run =
            |storage: &mut Storage| replica.step(Scope::new(node, clock, verifier, storage), work);
        match writing {
            Writing::Durable => run(&mut step.storage),
            Writing::Lazy => step.storage.lazily(run),
        }
    }

    /// Visits the replicas that this node is to keep. One that fails does not stop the others.
    fn for_each_replica(
        &mut self,
        step: &mut Step,
        writing: Writing,
        mut work: impl FnMut(&mut Replica, &mut Scope) -> Result<()>,
    ) -> Result<(), Refusal> {
        let mut outcome = Ok(());
        for entry in step.catalog().keyspaces.values() {
            let replica = self.replicas.get(&entry.id);
            if replica.is_some_and(|replica| !replica.is_leaving()) {
                outcome = outcome.and(self.with_replica(step, entry, writing, &mut work));
            }
        }
        Ok(outcome?)
    }
}

impl runtime::Server for Server {
    fn handle(&mut self, step: &mut Step, call: &Call, request: &Bytes) -> Result<(), Refusal> {
        let InKeyspace { keyspace, request } = decode(request)?;
        let entry = &*step.agreed_entry(call, keyspace)?;
        if entry.protocol() != Protocol::Quorum || !entry.involves(step.id) {
            return Err(Refusal::Invalid(format!(
                "does not keep {} as a quorum keyspace",
                entry.name
            )));
        }
        admit::authorize(step, call, entry, &request)?;
        if !admit::is_well_formed(&request, entry.changed) {
            return Err(Refusal::Invalid(
                "the request is past a limit, or malformed".into(),
            ));
        }
        if self
            .replicas
            .get(&keyspace)
            .is_some_and(Replica::is_leaving)
        {
            return Err(Refusal::NotReady(
                "is still deleting an older copy of the keyspace".into(),
            ));
        }
        let writing = match request {
            QuorumRequest::Decide(_) => Writing::Lazy,
            _ => Writing::Durable,
        };
        let admitted = Admitted {
            server: self,
            step,
            call,
            entry,
            writing,
        };
        admitted.dispatch(request)
    }

    fn tick(&mut self, step: &mut Step) -> Result<(), Refusal> {
        if let Some((&id, _)) = self.replicas.iter().find(|(_, it)| it.is_leaving())
            && gc::erase_some(&mut step.storage, id)?
        {
            self.replicas.remove(&id);
        }
        self.for_each_replica(step, Writing::Lazy, |replica, scope| {
            unless_damaged(gc::collect(replica, scope)).map(drop)
        })
    }

    fn flush(&mut self, step: &mut Step) -> Result<(), Refusal> {
        for (&id, replica) in &mut self.replicas {
            replica.flush(&mut step.storage, id);
        }
        Ok(())
    }

    fn catalog_changed(&mut self, step: &mut Step, old: &Catalog) -> Result<(), Refusal> {
        for (&id, replica) in &mut self.replicas {
            if may_have_left(step.id, id, old, &step.catalog) {
                replica.leave();
            }
        }
        self.for_each_replica(step, Writing::Durable, |replica, scope| {
            watermarks::finish_move(replica, scope);
            Ok(())
        })
    }

    fn report(&mut self, step: &mut Step, report: &mut Report) -> Result<(), Refusal> {
        self.for_each_replica(step, Writing::Lazy, |replica, scope| {
            replica.report(scope, report);
            Ok(())
        })
    }

    fn survives_failed_reads(&self) -> bool {
        true
    }
}

/// A call that has passed every check.
struct Admitted<'a> {
    server: &'a mut Server,
    step: &'a mut Step,
    call: &'a Call,
    entry: &'a KeyspaceEntry,
    writing: Writing,
}

impl Admitted<'_> {
    fn dispatch(self, request: QuorumRequest) -> Result<(), Refusal> {
        let call = self.call;
        match request {
            QuorumRequest::GetClock(it) => self.serve(it, read::clock),
            QuorumRequest::Read(it) => self.serve(it, read::read),
            QuorumRequest::Fetch(it) => self.serve(it, read::fetch),
            QuorumRequest::Prepare(it) => self.serve(it, prepare::prepare),
            QuorumRequest::Validate(it) => self.serve(it, prepare::validate),
            QuorumRequest::Inquire(it) => self.serve(it, resolve::inquire),
            QuorumRequest::Accept(it) => self.serve(it, resolve::accept),
            QuorumRequest::Decide(it) => self.serve(it, resolve::decide),
            QuorumRequest::Accuse(it) => self.serve(it, |replica, scope, it| {
                repair::accuse(replica, scope, &call.caller.principal.name, it);
                Ok::<_, Refusal>(())
            }),
            QuorumRequest::GetStatus(it) => self.serve(it, |replica, scope, _| {
                watermarks::status(replica, scope, call.node == Some(scope.node))
            }),
            QuorumRequest::ListJournal(it) => self.serve(it, read::journal),
            QuorumRequest::GetCommits(it) => self.serve(it, read::commits),
            QuorumRequest::Summarize(it) => self.serve(it, read::summarize),
            QuorumRequest::Local(request) => match request {
                LocalRequest::Advance(it) => self.serve(it, watermarks::advance),
                LocalRequest::Learn(it) => self.serve(it, resolve::learn),
                LocalRequest::RepairRows(it) => self.serve(it, repair::repair_rows),
                LocalRequest::Discard(it) => self.serve(it, resolve::discard),
                LocalRequest::ListMissingParts(it) => self.serve(it, repair::list_missing_parts),
                LocalRequest::RepairParts(it) => self.serve(it, repair::repair_parts),
                LocalRequest::CheckRows(it) => self.serve(it, repair::check_rows),
                LocalRequest::Arrived(it) => self.serve(it, watermarks::arrived),
            },
        }
    }

    fn serve<Q: Request, E: Into<Refusal>>(
        self,
        request: Q,
        handler: impl FnOnce(&mut Replica, &mut Scope, Q) -> Result<Q::Reply, E>,
    ) -> Result<(), Refusal> {
        self.step.serve(self.call, request, |step, request| {
            (self.server).with_replica(step, self.entry, self.writing, |replica, scope| {
                handler(replica, scope, request).map_err(Into::into)
            })
        })
    }
}

/// A node that skips catalogs may have been out of the keyspace in between. Tombstones may then
/// have been garbage-collected without it, so it starts afresh.
fn may_have_left(node: NodeId, keyspace: KeyspaceId, old: &Catalog, new: &Catalog) -> bool {
    let entry = new.keyspaces.get(&keyspace);
    let Some(entry) = entry.filter(|entry| entry.involves(node)) else {
        return true;
    };
    let is_unseen = |to: &Move| to.since > old.epoch.next();
    !entry.nodes.contains(&node) && entry.moving_to.as_ref().is_some_and(is_unseen)
}
