//! Refusing changes of members that the catalog allows, but that would stop the vote, stop a
//! keyspace or lose a key, given which members are up.

use std::collections::BTreeSet;
use std::sync::Arc;

use quorate_engine::{Error, ErrorKind, Result};

use super::Admin;
use crate::net::block_on;
use quorate_protocol::catalog::{Catalog, Change, Standing, Style};
use quorate_protocol::health::{check_can_still_vote, check_keyspaces_go_on, stopped_after};
use quorate_protocol::ids::NodeId;
use quorate_protocol::runtime::propose_if;
use quorate_protocol::secrecy;

/// A change that is safe to make to this catalog.
pub(super) struct Checked {
    change: Change,
    catalog: Arc<Catalog>,
}

impl Admin {
    pub(super) fn check(&self, asked: Change) -> Result<Checked> {
        let up = self.survey()?.up();
        let catalog = self.link().catalog();
        let change = self.hasten(&catalog, &asked, &up)?;
        let after = self.preview(&catalog, &change)?;
        catalog.check_provable(&after)?;
        check_can_still_vote(&catalog, &after, &up)?;
        let departure = match &asked {
            // Shutting a thief out comes before keeping keyspaces available.
            Change::ReplaceMember { stolen: true, .. } => return Ok(Checked { change, catalog }),
            Change::ReplaceMember { node, address, .. } => {
                let old = catalog.members.get(node);
                old.map(|old| (*node, change != asked || old.address == *address))
            }
            Change::RemoveMember { node } => Some((*node, false)),
            _ => None,
        };
        if catalog.style == Style::Connected {
            check_keyspaces_go_on(&catalog, &after, &up)?;
        }
        if let Some((node, at_once)) = departure {
            block_on(secrecy::check_departure(self.link(), node, at_once))?;
        }
        Ok(Checked { change, catalog })
    }

    /// A keyspace that writes to all its nodes cannot move while a dead one is still a member.
    /// Such a member goes at once, as a stolen one does.
    fn hasten(&self, catalog: &Catalog, change: &Change, up: &BTreeSet<NodeId>) -> Result<Change> {
        let mut hasty = change.clone();
        if let Change::ReplaceMember { stolen, .. } = &mut hasty {
            *stolen = true;
        }
        let stopped = |change| -> Result<BTreeSet<_>> {
            let after = self.preview(catalog, change)?;
            Ok(stopped_after(catalog, &after, up)
                .iter()
                .map(|entry| entry.id)
                .collect())
        };
        let (if_patient, if_hasty) = (stopped(change)?, stopped(&hasty)?);
        // While any keyspace would stay stopped, the old node may yet be needed to mend it.
        Ok(if if_hasty.is_empty() && !if_patient.is_empty() {
            hasty
        } else {
            change.clone()
        })
    }

    /// Commits unless the members or the secret keyspaces are no longer those that were checked.
    pub(super) fn commit_checked(&self, checked: Checked) -> Result<()> {
        let (change, checked) = (checked.change, &*checked.catalog);
        if self.dry_run {
            return self.commit(change).map(drop);
        }
        let keys = |catalog: &Catalog| -> Vec<_> {
            let secret = catalog.keyspaces.values().filter(|entry| entry.is_secret());
            secret.map(|entry| (entry.id, entry.keys.epoch())).collect()
        };
        let is_unchanged = |base: &Catalog| {
            let standing = |catalog: &Catalog| -> Vec<_> {
                let members = catalog.members.iter();
                let staying = members.filter(|(_, member)| member.standing != Standing::Leaving);
                staying.map(|(&node, _)| node).collect()
            };
            if standing(base) == standing(checked) && keys(base) == keys(checked) {
                return base.check_provable(&self.preview(base, &change)?);
            }
            let message = "another change of members or keys came first, and nothing was changed; run this again";
            Err(Error::new(ErrorKind::Conflict, message))
        };
        block_on(propose_if(self.link(), change.clone(), is_unchanged)).map(drop)
    }
}
