//! A node's half: checks who may ask what, and hands each request to the keyspace's replica.
//!
//! Offers and votes are durable before their replies leave. Decisions are written lazily: if a
//! crash undoes one, the intent is back, and is decided the same way again.

mod admit;
mod ballots;
mod collect;
mod mend;
mod offer;
mod read;
mod replica;
mod report;
mod salvage;
pub mod tables;

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::Result;

use replica::{Pending, Replica, Space};
pub use salvage::salvage;
use tables::{Holding, INTENTS, LEDGERS, place, unless_damaged, walk};

use super::is_ours;
use super::message::{Ask, Request, Upkeep};
use super::proof::{Notary, Verified};
use crate::catalog::{Catalog, KeyspaceEntry, Move};
use crate::codec::{decode, encode};

use crate::ids::{KeyspaceId, NodeId};
use crate::runtime::{self, Call, Output, Refusal, Report, Span, Step, Storage, Ticket};

pub struct Server {
    spaces: BTreeMap<KeyspaceId, Space>,
    verified: Verified,
}

impl Server {
    pub fn open(step: &mut Step) -> Result<Self, Refusal> {
        let mut spaces = BTreeMap::new();
        for ledger in step.storage.scan_prefix(LEDGERS, &[]) {
            let (key, ledger) = ledger?;
            let id = (key[..].try_into())
                .map(|number| KeyspaceId(u32::from_be_bytes(number)))
                .map_err(|_| Refusal::Damaged("a keyspace's number cannot be decoded".into()))?;
            let ledger = Storage::decode(&ledger)?;
            let mut space = Space {
                ledger,
                ..Space::default()
            };
            for holding in walk(&step.storage, INTENTS, id, &Span::ALL) {
                let holding: Holding = Storage::decode(&holding?.1)?;
                let since = step.clock.uptime;
                space
                    .intents
                    .insert(holding.intent.version, Pending { holding, since });
            }
            spaces.insert(id, space);
        }
        let verified = Verified::default();
        Ok(Self { spaces, verified })
    }

    fn with_replica<T>(
        &mut self,
        step: &mut Step,
        entry: &KeyspaceEntry,
        lazily: bool,
        work: impl FnOnce(&mut Replica) -> T,
    ) -> T {
        let (id, clock) = (step.id, step.clock);
        let (credential, verified) = (&*step.credential, &self.verified);
        let catalog = &*step.catalog;
        let notary = Notary {
            catalog,
            entry,
            credential,
            verified,
        };
        let space = self.spaces.entry(entry.id).or_default();
        let run = |storage: &mut Storage| {
            work(&mut Replica {
                id,
                clock,
                entry,
                notary,
                storage,
                space,
            })
        };
        if lazily {
            step.storage.lazily(run)
        } else {
            run(&mut step.storage)
        }
    }

    /// Visits the keyspaces that this node has data for and is still to hold.
    fn for_each_replica(
        &mut self,
        step: &mut Step,
        lazily: bool,
        mut work: impl FnMut(&mut Replica) -> Result<()>,
    ) -> Result<()> {
        let catalog = step.catalog();
        let mut outcome = Ok(());
        for entry in catalog.keyspaces.values() {
            if self
                .spaces
                .get(&entry.id)
                .is_some_and(|space| !space.ledger.leaving)
            {
                outcome = outcome.and(self.with_replica(step, entry, lazily, &mut work));
            }
        }
        outcome
    }
}

impl runtime::Server for Server {
    fn handle(&mut self, step: &mut Step, call: &Call, request: &Bytes) -> Result<(), Refusal> {
        let Request { keyspace, ask } = decode(request)?;
        let entry = step.agreed_entry(call, keyspace)?;
        if !is_ours(&entry) || !entry.involves(step.id) {
            return Err(Refusal::Invalid(format!(
                "does not keep {} as a quorum keyspace",
                entry.name
            )));
        }
        admit::authorize(step, call, &entry, &ask)?;
        if !admit::is_well_formed(&ask, entry.changed) {
            return Err(Refusal::Invalid(
                "the request is past a limit, or malformed".into(),
            ));
        }
        if self
            .spaces
            .get(&keyspace)
            .is_some_and(|space| space.ledger.leaving)
        {
            return Err(Refusal::NotReady(
                "is still deleting an older copy of the keyspace".into(),
            ));
        }
        let lazily = matches!(ask, Ask::Decide { .. });
        let reply = self.with_replica(step, &entry, lazily, |replica| serve(replica, call, ask))?;
        if call.ticket != Ticket::NONE {
            step.outputs.push(Output::Reply(call.ticket, Ok(reply)));
        }
        Ok(())
    }

    fn tick(&mut self, step: &mut Step) -> Result<(), Refusal> {
        if let Some((&id, _)) = self.spaces.iter().find(|(_, space)| space.ledger.leaving)
            && collect::wipe(&mut step.storage, id)?
        {
            self.spaces.remove(&id);
        }
        Ok(self.for_each_replica(step, true, |replica| {
            unless_damaged(replica.collect()).map(drop)
        })?)
    }

    fn flush(&mut self, step: &mut Step) -> Result<(), Refusal> {
        for (&id, space) in &mut self.spaces {
            if std::mem::take(&mut space.ledger_changed) {
                let save =
                    |storage: &mut Storage| storage.save(LEDGERS, &place(id, &[]), &space.ledger);
                step.storage.lazily(save);
            }
        }
        Ok(())
    }

    fn catalog_changed(&mut self, step: &mut Step, old: &Catalog) -> Result<(), Refusal> {
        let catalog = step.catalog();
        for (id, space) in &mut self.spaces {
            if may_have_left(step.id, *id, old, &catalog) {
                (space.ledger.leaving, space.ledger_changed) = (true, true);
                space.intents.clear();
            }
        }
        Ok(self.for_each_replica(step, false, |replica| {
            replica.finish_move();
            Ok(())
        })?)
    }

    fn report(&mut self, step: &mut Step, report: &mut Report) -> Result<(), Refusal> {
        Ok(self.for_each_replica(step, true, |replica| {
            replica.report(report);
            Ok(())
        })?)
    }

    fn survives_failed_reads(&self) -> bool {
        true
    }
}

/// A node that skips catalogs may have been out of the keyspace in between. Deletes may then have
/// been collected without it, so it starts afresh.
fn may_have_left(node: NodeId, keyspace: KeyspaceId, old: &Catalog, new: &Catalog) -> bool {
    let Some(entry) = new
        .keyspaces
        .get(&keyspace)
        .filter(|entry| entry.involves(node))
    else {
        return true;
    };
    let is_unseen = |to: &Move| to.since > old.epoch.next();
    !entry.nodes.contains(&node) && entry.moving_to.as_ref().is_some_and(is_unseen)
}

fn serve(replica: &mut Replica, call: &Call, ask: Ask) -> Result<Bytes, Refusal> {
    Ok(match ask {
        Ask::Clock => encode(&replica.space.ledger.clock),
        Ask::Read {
            target,
            want,
            about,
        } => encode(&replica.read(&target, want, &about)?),
        Ask::Fetch { items, want } => encode(&replica.fetch(&items, want)?),
        Ask::Offer {
            intent,
            parts,
            by_owner,
        } => encode(&replica.offer(intent, parts, by_owner)?),
        Ask::Check(guards) => encode(&replica.check(&guards)?),
        Ask::Inquire {
            version,
            ballot,
            show_intent,
        } => encode(&replica.vote(version, ballot, None, show_intent)?),
        Ask::Accept { version, proposal } => {
            encode(&replica.vote(version, Some(proposal.ballot), Some(proposal), false)?)
        }
        Ask::Decide { version, decision } => {
            replica.space.has_lazy_changes = true;
            replica.decide(version, decision)?;
            Bytes::new()
        }
        Ask::Accuse { node, fault, key } => {
            replica.accuse(&call.caller.principal.name, node, fault, key);
            Bytes::new()
        }
        Ask::Status => encode(&replica.status(call.node == Some(replica.id))?),
        Ask::Journal { from, to } => encode(&replica.journal(from, to)?),
        Ask::Recall(versions) => encode(&replica.recall(&versions)?),
        Ask::Summarize { span, cap } => encode(&replica.summarize(&span, cap)?),
        Ask::Upkeep(upkeep) => keep_up(replica, upkeep)?,
    })
}

fn keep_up(replica: &mut Replica, upkeep: Upkeep) -> Result<Bytes, Refusal> {
    match upkeep {
        Upkeep::Shortages { after } => return Ok(encode(&replica.shortages(after)?)),
        Upkeep::Examine(target) => return Ok(encode(&replica.examine(&target)?)),
        Upkeep::Advance {
            marks,
            clock,
            progress,
        } => {
            if clock.version > replica.space.ledger.clock.version {
                replica.ledger().clock = clock;
            }
            replica.space.progress = progress;
            replica.advance(*marks);
            replica.sync();
        }
        Upkeep::Learn(commits) => commits
            .into_iter()
            .try_for_each(|commit| replica.learn(commit))?,
        Upkeep::Mend { floor, rows } if floor == replica.marks().floor => replica.mend(rows)?,
        Upkeep::Mend { .. } => return Err(Refusal::NotReady("has raised its floor".into())),
        Upkeep::Discard(version) => replica.discard_intent(version),
        Upkeep::Fill(values) => replica.fill(values)?,
        Upkeep::Arrived { since } => {
            let to = replica
                .entry
                .moving_to
                .as_ref()
                .filter(|to| to.since == since);
            replica.ledger().arrived = Some((since, to.ok_or(Refusal::Stale)?.nodes.clone()));
            replica.sync();
        }
    }
    Ok(Bytes::new())
}
