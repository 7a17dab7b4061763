//! Erases the shares that a node no longer has a reason to hold.
//!
//! A share is erased only after the catalog that made it obsolete is on disk. Otherwise a crash
//! could bring back a catalog that still needs the share.

use std::sync::Arc;

use quorate_engine::Result;

use super::files::{dealings, file_name, keyspace_of, read_share};
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::ids::{Epoch, NodeId};
use crate::runtime::{ShareFiles, Step};
use crate::secrecy::share::{Half, Share};

pub(super) struct Sweeper {
    /// The catalog as of the last group of steps, which is on disk by the time another begins.
    durable: Arc<Catalog>,
    /// The epoch of the catalog that the files were last swept for.
    swept: Option<Epoch>,
}

impl Sweeper {
    pub(super) fn new(durable: Arc<Catalog>) -> Self {
        let swept = None;
        Self { durable, swept }
    }

    /// The epoch of the catalog that a sweep goes by.
    pub(super) fn epoch(&self) -> Epoch {
        self.durable.epoch
    }

    pub(super) fn end_group(&mut self, step: &Step) {
        self.durable = step.catalog();
    }

    /// Does nothing unless the catalog has changed since the last sweep that succeeded.
    pub(super) fn sweep(&mut self, step: &mut Step) -> Result<()> {
        if self.swept != Some(self.durable.epoch) {
            erase_unwanted(&mut *step.shares, &self.durable, step.id)?;
            self.swept = Some(self.durable.epoch);
        }
        Ok(())
    }
}

fn erase_unwanted(files: &mut dyn ShareFiles, catalog: &Catalog, node: NodeId) -> Result<()> {
    for name in files.names()? {
        let Some(keyspace) = keyspace_of(&name) else {
            continue;
        };
        let contents = files.read(&name).ok().flatten();
        let (written, share) = contents.and_then(|contents| read_share(&contents)).unzip();
        // After its database was restored from a copy, a node's shares are ahead of its catalog.
        let is_ahead = written.is_some_and(|written| written > catalog.epoch);
        let entry = catalog.keyspaces.get(&keyspace);
        if !is_ahead && !entry.is_some_and(|entry| is_wanted(entry, node, &name, share.as_ref())) {
            files.erase(&name)?;
        }
    }
    Ok(())
}

/// Whether the file `name` is for one of the node's shares. A damaged file is kept, so that it is
/// reported. A genuine share of another seat is not, since no node may hold two.
fn is_wanted(entry: &KeyspaceEntry, node: NodeId, name: &str, share: Option<&Share>) -> bool {
    let Some(seat) = entry.keys.seat_of(node) else {
        return false;
    };
    dealings(entry).any(|dealing| {
        Half::dealt(&entry.policy).any(|(half, _)| {
            let is_of_another_seat = |share: &Share| {
                share.seat != seat && share.is_genuine(dealing, half, Some(share.seat))
            };
            name == file_name(entry.id, dealing.epoch, half)
                && !share.is_some_and(is_of_another_seat)
        })
    })
}
