//! A node's half: it keeps its own shares, shows them to permitted clients, and erases old ones.
//!
//! No share is ever given to a node, or written to the database. A share is erased only after
//! the catalog that made it obsolete is on disk.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::{Half, Held, Request, Share, file_name, files};
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::codec::decode;
use crate::identity::Right;
use crate::ids::{Epoch, KeyEpoch, KeyspaceId, NodeId};
use crate::runtime::{self, Call, Refusal, Report, Severity, Step};

pub struct Server {
    /// The catalog as of the last group of steps, which is on disk by the time another begins.
    settled: Arc<Catalog>,
    /// The epoch of the catalog that the files were last swept for.
    swept: Option<Epoch>,
    /// Who was found with a bad share, under which key, and by which client unless by this node.
    bad_shares: BTreeMap<(KeyspaceId, NodeId), (KeyEpoch, Option<String>)>,
}

impl Server {
    pub fn open(step: &Step) -> Self {
        Self {
            settled: step.catalog(),
            swept: None,
            bad_shares: BTreeMap::new(),
        }
    }

    fn sweep(&mut self, step: &mut Step) -> Result<(), Refusal> {
        if self.swept != Some(self.settled.epoch) {
            files::sweep(&mut *step.shares, &self.settled, step.id)?;
            self.swept = Some(self.settled.epoch);
        }
        Ok(())
    }

    fn load(&mut self, step: &Step, entry: &KeyspaceEntry, half: Half) -> Held {
        let held = files::load(&*step.shares, entry, step.id, half);
        if matches!(held, Held::Damaged) {
            let found = (entry.keys.epoch(), None);
            if self.bad_shares.insert((entry.id, step.id), found).is_none() {
                tracing::warn!("this node's share of keyspace {} is damaged", entry.name);
            }
        }
        held
    }

    fn holds_all(&mut self, step: &Step, entry: &KeyspaceEntry) -> bool {
        entry.keys.current().is_none()
            || Half::dealt(&entry.policy)
                .all(|(half, _)| matches!(self.load(step, entry, half), Held::Share(_)))
    }

    fn report_keyspace(&mut self, step: &Step, entry: &KeyspaceEntry, report: &mut Report) {
        let (name, keys) = (&entry.name, &entry.keys);
        let rekey = format!("run `quorate keyspace rekey {name}`");
        report.gauge("key_epoch", Some(entry.id), keys.epoch().0.into());
        if keys.current().is_none() {
            let message = format!("keyspace {name} has no key yet, and cannot be used");
            report.finding(Severity::Warning, message, rekey);
        } else if let Some(reason) = keys.due() {
            let message = format!("keyspace {name} is due for a re-key: {reason}");
            report.finding(Severity::Warning, message, rekey);
        } else if keys.is_rekeying() {
            let message = format!("a re-key of keyspace {name} has not finished");
            let advice = format!("unless one is running, {rekey} once all its nodes are up");
            report.finding(Severity::Note, message, advice);
        }
        let holds_all = self.holds_all(step, entry);
        report.gauge("share_missing", Some(entry.id), (!holds_all).into());
        let catalog = step.catalog();
        if !holds_all {
            let own = catalog.name_of(step.id);
            let message = format!("{own} lacks its share of the key of keyspace {name}");
            let advice = "the next client that reads or writes a value there gives it one";
            report.finding(Severity::Warning, message, advice);
        }
        let here = (entry.id, NodeId(0))..=(entry.id, NodeId(u32::MAX));
        for (&(_, node), (_, witness)) in self.bad_shares.range(here) {
            let node = catalog.name_of(node);
            let message = match witness {
                Some(client) => format!("{client} says that {node} gave a false share of {name}"),
                None => format!("{node} found its share of keyspace {name} damaged"),
            };
            let advice = format!(
                "check the disk of {node}; if it was tampered with, replace it and then re-key"
            );
            report.finding(Severity::Warning, message, advice);
        }
    }
}

impl runtime::Server for Server {
    fn handle(&mut self, step: &mut Step, call: &Call, request: &Bytes) -> Result<(), Refusal> {
        match decode(request)? {
            Request::Fetch { keyspace, half } => {
                let entry = admit(step, call, keyspace, half)?;

                let held = self.load(step, &entry, half);
                step.untyped_reply(call.ticket, &held);
            }
            Request::Give {
                keyspace,
                epoch,
                half,
                share,
            } => {
                let entry = admit(step, call, keyspace, half)?;
                take(step, &entry, (epoch, half), &share)?;
                step.untyped_reply(call.ticket, &());
            }
            Request::Check { keyspace } => {
                let entry = match call.node {
                    Some(_) => step.agreed_entry(call, keyspace)?,
                    None => admit(step, call, keyspace, Half::Writing)?,
                };
                if self.settled.epoch < entry.changed {
                    return Err(Refusal::Behind);
                }
                self.sweep(step)?;
                let holds_all = self.holds_all(step, &entry);
                step.untyped_reply(call.ticket, &holds_all);
            }
            Request::Complain { keyspace, node } => {
                let entry = admit(step, call, keyspace, Half::Writing)?;
                if entry.keys.seat_of(node).is_some() {
                    let found = (entry.keys.epoch(), Some(call.caller.principal.name.clone()));
                    self.bad_shares.entry((keyspace, node)).or_insert(found);
                }
                step.untyped_reply(call.ticket, &());
            }
        }
        Ok(())
    }

    fn tick(&mut self, step: &mut Step) -> Result<(), Refusal> {
        self.sweep(step)
    }

    fn flush(&mut self, step: &mut Step) -> Result<(), Refusal> {
        self.settled = step.catalog();
        Ok(())
    }

    fn catalog_changed(&mut self, step: &mut Step, _old: &Catalog) -> Result<(), Refusal> {
        let catalog = step.catalog();
        self.bad_shares.retain(|(keyspace, _), (epoch, _)| {
            let entry = catalog.keyspaces.get(keyspace);
            entry.is_some_and(|entry| entry.keys.epoch() == *epoch)
        });
        Ok(())
    }

    fn report(&mut self, step: &mut Step, report: &mut Report) -> Result<(), Refusal> {
        if let Err(why) = self.sweep(step) {
            let message = format!("cannot erase the shares of old keys: {why}");
            report.finding(Severity::Danger, message, "mend its disk, or replace it");
        }
        let catalog = step.catalog();
        for entry in catalog.keyspaces.values() {
            if let Err(error) = catalog.check_charter(entry, &step.credential.root) {
                let advice = "clients refuse the keyspace; stop the cluster, and restore it from a backup or use `quorate recover`";
                report.finding(Severity::Danger, error.to_string(), advice);
            }
            if entry.keys.seat_of(step.id).is_some() {
                self.report_keyspace(step, entry, report);
            }
        }
        Ok(())
    }

    fn survives_failed_reads(&self) -> bool {
        true
    }
}

/// The rights, of which any one lets a client have shares of this half. A node has none of them.
pub(super) fn rights_to(half: Half, entry: &KeyspaceEntry) -> &'static [Right] {
    if half == Half::Reading && entry.policy.write_secret().is_some() {
        &[Right::Read, Right::Admin]
    } else {
        &[Right::Read, Right::Write, Right::Admin]
    }
}

fn admit(
    step: &Step,
    call: &Call,
    keyspace: KeyspaceId,
    half: Half,
) -> Result<Arc<KeyspaceEntry>, Refusal> {
    let entry = step.agreed_entry(call, keyspace)?;
    let mut rights = rights_to(half, &entry).iter().copied();
    let right = rights.find(|&right| call.caller.principal.may(right, &entry.name));
    step.admit(call, keyspace, right.unwrap_or(Right::Read))
}

fn take(
    step: &mut Step,
    entry: &KeyspaceEntry,
    (epoch, half): (KeyEpoch, Half),
    share: &Share,
) -> Result<(), Refusal> {
    let mut dealings = entry
        .keys
        .current()
        .into_iter()
        .chain(entry.keys.proposed());
    let dealing = dealings.find(|dealing| dealing.epoch == epoch);
    let dealing = dealing.ok_or(Refusal::Stale)?;
    if !share.is_genuine(dealing, half, entry.keys.seat_of(step.id)) {
        let why = "the share is not the one that was dealt to this node";
        return Err(Refusal::Invalid(why.into()));
    }
    // Writing it again could only put a good copy at risk.
    if let Held::Share(_) = files::load_of(&*step.shares, entry, step.id, (dealing, half)) {
        return Ok(());
    }
    let (name, written) = (file_name(entry.id, epoch, half), step.catalog().epoch);
    Ok(files::store(&mut *step.shares, &name, written, share)?)
}
