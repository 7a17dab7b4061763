//! A node's half: it keeps its own shares, shows them to permitted clients, and erases old ones.
//!
//! No share is ever given to a node's credential, or written to the database.

mod files;
mod report;
mod salvage;
mod sweep;

use std::sync::Arc;

use bytes::Bytes;

#[cfg(test)]
pub(super) use self::files::store_share;
pub use self::files::{file_name, read_share};
use self::report::{BadShares, report_key, report_own_shares};
pub use self::salvage::cipher_from_files;
use self::sweep::Sweeper;
use super::message::{Check, Complain, Fetch, Give, Held, SecrecyRequest};
use super::share::Half;
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::codec::decode;
use crate::identity::Right;
use crate::ids::KeyspaceId;
use crate::runtime::{self, Call, Refusal, Report, Severity, Step};

/// Serves one node's shares, for all secret keyspaces. It reads each from its file when asked.
pub struct Server {
    sweeper: Sweeper,
    bad_shares: BadShares,
}

impl Server {
    /// The step's catalog must be the one on disk, since shares are erased by it.
    pub fn open(step: &Step) -> Self {
        Self {
            sweeper: Sweeper::new(step.catalog()),
            bad_shares: BadShares::default(),
        }
    }

    fn fetch(&mut self, step: &Step, call: &Call, fetch: Fetch) -> Result<Held, Refusal> {
        let entry = admit(step, call, fetch.keyspace, fetch.half)?;
        Ok(self.load(step, &entry, fetch.half))
    }

    fn check(&mut self, step: &mut Step, call: &Call, check: Check) -> Result<bool, Refusal> {
        let entry = match call.node {
            Some(_) => step.agreed_entry(call, check.keyspace)?,
            None => admit(step, call, check.keyspace, Half::Writing)?,
        };
        // The reply promises that older shares are gone, which takes this entry to be on disk.
        if self.sweeper.epoch() < entry.changed {
            return Err(Refusal::Behind);
        }
        self.sweeper.sweep(step)?;
        Ok(self.holds_all(step, &entry))
    }

    fn complain(&mut self, step: &Step, call: &Call, complaint: Complain) -> Result<(), Refusal> {
        let entry = admit(step, call, complaint.keyspace, Half::Writing)?;
        let witness = &call.caller.principal.name;
        self.bad_shares
            .note_complaint(&entry, complaint.node, witness);
        Ok(())
    }

    fn load(&mut self, step: &Step, entry: &KeyspaceEntry, half: Half) -> Held {
        let held = files::load_current(&*step.shares, entry, step.id, half);
        if matches!(held, Held::Damaged) {
            self.bad_shares.note_own_damage(entry, step.id);
        }
        held
    }

    fn holds_all(&mut self, step: &Step, entry: &KeyspaceEntry) -> bool {
        entry.keys.current().is_none()
            || Half::dealt(&entry.policy)
                .all(|(half, _)| matches!(self.load(step, entry, half), Held::Share(_)))
    }
}

impl runtime::Server for Server {
    fn handle(&mut self, step: &mut Step, call: &Call, request: &Bytes) -> Result<(), Refusal> {
        match decode(request)? {
            SecrecyRequest::Fetch(it) => {
                step.serve(call, it, |step, it| self.fetch(step, call, it))
            }
            SecrecyRequest::Give(it) => step.serve(call, it, |step, it| take_share(step, call, it)),
            SecrecyRequest::Check(it) => {
                step.serve(call, it, |step, it| self.check(step, call, it))
            }
            SecrecyRequest::Complain(it) => {
                step.serve(call, it, |step, it| self.complain(step, call, it))
            }
        }
    }

    fn tick(&mut self, step: &mut Step) -> Result<(), Refusal> {
        Ok(self.sweeper.sweep(step)?)
    }

    fn flush(&mut self, step: &mut Step) -> Result<(), Refusal> {
        self.sweeper.end_group(step);
        Ok(())
    }

    fn catalog_changed(&mut self, step: &mut Step, _old: &Catalog) -> Result<(), Refusal> {
        self.bad_shares.prune(&step.catalog());
        Ok(())
    }

    fn report(&mut self, step: &mut Step, report: &mut Report) -> Result<(), Refusal> {
        if let Err(why) = self.sweeper.sweep(step) {
            let message = format!("cannot erase the shares of old keys: {why}");
            report.finding(Severity::Danger, message, "mend its disk, or replace it");
        }
        let catalog = step.catalog();
        for entry in catalog.keyspaces.values() {
            if let Err(error) = catalog.check_charter(entry, &step.credential.root) {
                let advice = "clients refuse the keyspace; stop the cluster, and restore it from a \
                              backup or use `quorate recover`";
                report.finding(Severity::Danger, error.to_string(), advice);
            }
            if entry.keys.seat_of(step.id).is_some() {
                report_key(entry, report);
                report_own_shares(step, entry, self.holds_all(step, entry), report);
                self.bad_shares.report(&catalog, entry, report);
            }
        }
        Ok(())
    }

    fn survives_failed_reads(&self) -> bool {
        true
    }
}

/// Admits a client that may have shares of `half`. Any other caller is told that it may not read.
fn admit(
    step: &Step,
    call: &Call,
    keyspace: KeyspaceId,
    half: Half,
) -> Result<Arc<KeyspaceEntry>, Refusal> {
    let entry = step.agreed_entry(call, keyspace)?;
    let right = half.right_held_by(&call.caller.principal, &entry);
    step.admit(call, keyspace, right.unwrap_or(Right::Read))
}

fn take_share(step: &mut Step, call: &Call, give: Give) -> Result<(), Refusal> {
    let (half, share) = (give.half, &give.share);
    let entry = admit(step, call, give.keyspace, half)?;
    let dealing = files::dealings(&entry).find(|dealing| dealing.epoch == give.key_epoch);
    let dealing = dealing.ok_or(Refusal::Stale)?;
    if !share.is_genuine(dealing, half, entry.keys.seat_of(step.id)) {
        let why = "the share is not the one that was dealt to this node";
        return Err(Refusal::Invalid(why.into()));
    }
    // Writing it again could only put a good copy at risk.
    if let Held::Share(_) = files::load(&*step.shares, &entry, step.id, dealing, half) {
        return Ok(());
    }
    let (name, written) = (
        file_name(entry.id, dealing.epoch, half),
        step.catalog().epoch,
    );
    Ok(files::store_share(
        &mut *step.shares,
        &name,
        written,
        share,
    )?)
}
