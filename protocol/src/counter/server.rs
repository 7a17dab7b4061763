//! A node's half: it takes additions for open generations, merges records, and serves pages.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use rand::RngExt;

use super::ledger::{Ledger, Stored};
use super::record::{Generation, Record, Slot, nodes_fold};
use super::request::{Counters, Page, Probed, Request, Rows, Summary};
use super::store::{self, LEDGERS, Novelty};
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::codec::{decode, encode};
use crate::identity::Right;
use crate::ids::{Digest, KeyspaceId, NodeId};
use crate::runtime::{self, Call, MAX_KEY_BYTES, Refusal, Report, Severity, Step, Storage};

/// `status` speaks up when a keyspace that only readers can fold has this many lanes.
const MANY_LANES: u64 = 100_000;

pub struct Server {
    /// Every counter keyspace that is here, or that has left and is not yet deleted.
    ledgers: BTreeMap<KeyspaceId, Ledger>,
    /// The peers that served forged records.
    forgers: BTreeSet<(KeyspaceId, NodeId)>,
}

impl Server {
    pub fn open(step: &mut Step) -> Result<Self, Refusal> {
        let mut ledgers = BTreeMap::new();
        for row in step.storage.scan_prefix(LEDGERS, &[]) {
            let (keyspace, stored): (KeyspaceId, Stored) = Storage::decode(&row?.1)?;
            ledgers.insert(
                keyspace,
                Ledger::new(stored, step.random.random(), step.clock.uptime),
            );
        }
        let forgers = BTreeSet::new();
        let mut server = Self { ledgers, forgers };
        server.take_up_keyspaces(step);
        Ok(server)
    }

    fn take_up_keyspaces(&mut self, step: &mut Step) {
        for entry in step.catalog().keyspaces.values() {
            if entry.policy.counter() && entry.involves(step.id) {
                self.ledgers.entry(entry.id).or_insert_with(|| {
                    Ledger::new(Stored::default(), step.random.random(), step.clock.uptime)
                });
            }
        }
    }

    /// Admits the keyspace's own nodes if `Store` is among `rights`, and clients with any other.
    fn admit(
        &mut self,
        step: &Step,
        call: &Call,
        keyspace: KeyspaceId,
        rights: &[Right],
    ) -> Result<(Arc<KeyspaceEntry>, &mut Ledger), Refusal> {
        let entry = step.agreed_entry(call, keyspace)?;
        let is_peer = call.node.is_some_and(|node| entry.involves(node));
        let mut held = rights
            .iter()
            .filter(|&&right| right != Right::Store || is_peer);
        let right = held.find(|&&right| call.caller.principal.may(right, &entry.name));
        step.admit(call, keyspace, *right.unwrap_or(&rights[0]))?;
        match self.ledgers.get_mut(&keyspace) {
            Some(ledger) if entry.involves(step.id) => Ok((entry, ledger)),
            _ => Err(Refusal::Invalid(format!(
                "holds no counters of {}",
                entry.name
            ))),
        }
    }

    fn read(
        &mut self,
        step: &Step,
        call: &Call,
        keyspace: KeyspaceId,
        rows: &Rows,
    ) -> Result<Page, Refusal> {
        let (_, ledger) = self.admit(step, call, keyspace, &[Right::Read, Right::Store])?;
        let (start, end) = rows.span.bounds();
        let bounds = [start, end].into_iter().filter_map(|bound| match bound {
            Bound::Included(key) | Bound::Excluded(key) => Some(key),
            Bound::Unbounded => None,
        });
        let positions = rows.after.iter().chain(&rows.through);
        bounds
            .chain(positions.map(|(key, _)| &key[..]))
            .try_for_each(check_key)?;
        Ok(store::page(
            &step.storage,
            keyspace,
            rows,
            ledger.stored.closed,
        )?)
    }

    fn merge(
        &mut self,
        step: &mut Step,
        call: &Call,
        (keyspace, source): (KeyspaceId, Option<NodeId>),
        counters: &Counters,
    ) -> Result<bool, Refusal> {
        let (entry, ledger) = self.admit(step, call, keyspace, &[Right::Read, Right::Store])?;
        let records = || {
            counters
                .iter()
                .flat_map(|(key, all)| all.iter().map(move |one| (key, one)))
        };
        if call.node.is_none() {
            // A reader may fold where nodes cannot. Anything else takes the right to write.
            if nodes_fold(&entry) || records().any(|(_, record)| record.slot() != Slot::Fold) {
                step.admit(call, keyspace, Right::Write)?;
            }
            records().try_for_each(|(key, record)| check_new(step, &entry, key, record))?;
        }
        let (mut forged, mut took_all) = (false, true);
        for (key, record) in records() {
            if check_key(key).is_err()
                || record.is_obsolete(&entry)
                || store::novelty(&step.storage, keyspace, key, record)? != Novelty::New
            {
                continue;
            }
            if call.node.is_some() && !record.is_genuine(&entry, key, &step.credential.root) {
                forged = true;
                continue;
            }
            // It could supersede re-encrypted records, just before its key is forgotten.
            if record.epoch < ledger.stored.oldest_key {
                took_all = false;
                continue;
            }
            store::merge(
                &mut step.storage,
                (keyspace, &mut ledger.stored),
                key,
                record,
            )?;
            ledger.revision = ledger.revision.wrapping_add(1);
        }
        // Only this node's own word on where records came from is evidence.
        let source = if call.node == Some(step.id) {
            source
        } else {
            call.node
        };
        self.forgers
            .extend(source.filter(|_| forged).map(|node| (keyspace, node)));
        Ok(took_all)
    }
}

impl runtime::Server for Server {
    fn handle(&mut self, step: &mut Step, call: &Call, request: &Bytes) -> Result<(), Refusal> {
        match decode(request)? {
            Request::Probe { keyspace } => {
                let (entry, ledger) =
                    self.admit(step, call, keyspace, &[Right::Write, Right::Store])?;
                let probed = Probed {
                    current: ledger.current(entry.changed),
                    closed: ledger.stored.closed,
                    revision: ledger.revision,
                };
                step.untyped_reply(call.ticket, &probed);
            }
            Request::Add {
                keyspace,
                key,
                record,
            } => {
                let (entry, ledger) = self.admit(step, call, keyspace, &[Right::Write])?;
                let stored = add(step, &entry, ledger, &key, &record)?;
                step.untyped_reply(call.ticket, &stored);
            }
            Request::Read {
                keyspace,
                rows,
                unless,
            } => {
                let page = self.read(step, call, keyspace, &rows)?;
                let is_known = unless.is_some_and(|known| {
                    (page.last.is_none() || page.last == rows.through) && digest(&page) == known
                });
                step.untyped_reply(call.ticket, &(!is_known).then_some(page));
            }
            Request::Summarize { keyspace, rows } => {
                let page = self.read(step, call, keyspace, &rows)?;
                step.untyped_reply(call.ticket, &summarize(page));
            }
            Request::Merge {
                keyspace,
                counters,
                source,
            } => {
                let took_all = self.merge(step, call, (keyspace, source), &counters)?;
                step.untyped_reply(call.ticket, &took_all);
            }
            Request::Fence { keyspace } => {
                let (entry, ledger) = self.admit(step, call, keyspace, &[Right::Admin])?;
                ledger.stored.oldest_key = entry.keys.epoch();
                step.untyped_reply(call.ticket, &());
            }
        }
        Ok(())
    }

    fn tick(&mut self, step: &mut Step) -> Result<(), Refusal> {
        let (catalog, mut gone) = (step.catalog(), None);
        for (&keyspace, ledger) in &mut self.ledgers {
            match catalog.keyspaces.get(&keyspace) {
                Some(entry) if entry.involves(step.id) => {
                    ledger.tick(entry.changed, step.clock.uptime)
                }
                _ => gone = Some((keyspace, &mut ledger.stored)),
            }
        }
        if let Some((keyspace, stored)) = gone
            && !store::remove_some(&mut step.storage, (keyspace, stored))?
        {
            step.storage.remove(LEDGERS, &keyspace.0.to_be_bytes());
            self.ledgers.remove(&keyspace);
        }
        Ok(())
    }

    fn flush(&mut self, step: &mut Step) -> Result<(), Refusal> {
        for (keyspace, ledger) in &mut self.ledgers {
            if ledger.saved != ledger.stored {
                ledger.saved = ledger.stored;
                step.storage.save(
                    LEDGERS,
                    &keyspace.0.to_be_bytes(),
                    &(keyspace, ledger.stored),
                );
            }
        }
        Ok(())
    }

    fn catalog_changed(&mut self, step: &mut Step, old: &Catalog) -> Result<(), Refusal> {
        self.take_up_keyspaces(step);
        let catalog = step.catalog();
        for (keyspace, ledger) in &mut self.ledgers {
            // The old nodes alone may have folded what was begun before the move, and from now
            // on no addition meets them.
            if let (Some(old), Some(new)) =
                (old.keyspaces.get(keyspace), catalog.keyspaces.get(keyspace))
                && old.nodes != new.nodes
            {
                let since = old.moving_to.as_ref().map_or(new.changed, |to| to.since);
                ledger.close_below(Generation::first_of(since));
            }
        }
        let is_relevant = |(keyspace, node): &(KeyspaceId, NodeId)| {
            catalog
                .keyspaces
                .get(keyspace)
                .is_some_and(|entry| entry.involves(*node))
        };
        self.forgers.retain(is_relevant);
        Ok(())
    }

    fn report(&mut self, step: &mut Step, report: &mut Report) -> Result<(), Refusal> {
        let catalog = step.catalog();
        for (keyspace, ledger) in &self.ledgers {
            let Some(entry) = catalog.keyspaces.get(keyspace) else {
                continue;
            };
            let Stored { lanes, bytes, .. } = ledger.stored;
            report.gauge("counter_lanes", Some(entry.id), lanes);
            report.gauge("stored_bytes", Some(entry.id), bytes);
            if lanes >= MANY_LANES && !nodes_fold(entry) {
                let name = &entry.name;
                let message =
                    format!("keyspace {name} has many additions that no reader has folded");
                let advice =
                    format!("read its counters now and then: `quorate scan --keyspace {name}`");
                report.finding(Severity::Note, message, advice);
            }
        }
        for (keyspace, node) in &self.forgers {
            if let (Some(entry), Some(member)) =
                (catalog.keyspaces.get(keyspace), catalog.members.get(node))
            {
                let (keyspace, node) = (&entry.name, &member.name);
                let message =
                    format!("{node} served forged counter records of keyspace {keyspace}");
                let advice = format!("replace it with `quorate member replace {node}`");
                report.finding(Severity::Danger, message, advice);
            }
        }
        Ok(())
    }

    fn survives_failed_reads(&self) -> bool {
        true
    }
}

fn add(
    step: &mut Step,
    entry: &KeyspaceEntry,
    ledger: &mut Ledger,
    key: &[u8],
    record: &Record,
) -> Result<bool, Refusal> {
    check_new(step, entry, key, record)?;
    if record.slot() == Slot::Fold {
        return Err(Refusal::Invalid("an addition cannot be a fold".into()));
    }
    if record.generation() < ledger.stored.closed {
        return Ok(false);
    }
    match store::novelty(&step.storage, entry.id, key, record)? {
        Novelty::Folded => return Ok(false),
        Novelty::Known => {}
        Novelty::New => {
            store::merge(
                &mut step.storage,
                (entry.id, &mut ledger.stored),
                key,
                record,
            )?;
            ledger.revision = ledger.revision.wrapping_add(1);
        }
    }
    ledger.keep_open(record.generation(), step.clock.uptime);
    Ok(true)
}

/// Checks a record that a client has just made.
fn check_new(
    step: &Step,
    entry: &KeyspaceEntry,
    key: &[u8],
    record: &Record,
) -> Result<(), Refusal> {
    check_key(key)?;
    if record.epoch > entry.keys.epoch() || record.generation().epoch > entry.changed {
        Err(Refusal::Behind)
    } else if !entry.keys.accepts(record.epoch) {
        Err(Refusal::Stale)
    } else if !record.is_genuine(entry, key, &step.credential.root) {
        Err(Refusal::Invalid(
            "the counter's record is malformed or badly signed".into(),
        ))
    } else {
        Ok(())
    }
}

fn check_key(key: &[u8]) -> Result<(), Refusal> {
    if key.len() > MAX_KEY_BYTES {
        return Err(Refusal::Invalid("the key is longer than 32 KiB".into()));
    }
    Ok(())
}

/// Leaves out authors: two clients may have made the same fold.
pub(super) fn digest(page: &Page) -> Digest {
    let mut hasher = blake3::Hasher::new();
    for (key, records) in &page.counters {
        let contents: Vec<_> = records
            .iter()
            .map(|one| (one.kind, one.epoch, &one.sealed))
            .collect();
        hasher.update(&encode(&(key, contents)));
    }
    Digest(hasher.finalize().into())
}

fn summarize(page: Page) -> Summary {
    let records = || page.counters.iter().flat_map(|(_, records)| records);
    Summary {
        digest: digest(&page),
        oldest_key: records().map(|record| record.epoch).min(),
        foldable: records().any(|one| one.slot() != Slot::Fold && one.generation() < page.closed),
        last: page.last,
    }
}
