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
pub(super) struct CheckedChange {
    change: Change,
    catalog: Arc<Catalog>,
}

impl Admin {
    pub(super) fn check(&self, asked: Change) -> Result<CheckedChange> {
        let up = self.survey()?.up();
        let catalog = self.link().catalog();
        let change = self.skip_handover_if_needed(&catalog, &asked, &up)?;
        let after = self.preview(&catalog, &change)?;
        catalog.check_provable(&after)?;
        check_can_still_vote(&catalog, &after, &up)?;
        // The member that leaves, and whether it does so before it can hand over its shares.
        let departure = match &asked {
            // Shutting a thief out comes before keeping keyspaces available.
            Change::ReplaceMember { stolen: true, .. } => {
                return Ok(CheckedChange { change, catalog });
            }
            Change::ReplaceMember { node, address, .. } => {
                let old = catalog.members.get(node);
                old.map(|old| (*node, change != asked || old.address == *address))
            }
            Change::RemoveMember { node } => Some((*node, false)),
            _ => None,
        };
        if catalog.style() == Style::Connected {
            check_keyspaces_go_on(&catalog, &after, &up)?;
        }
        if let Some((node, at_once)) = departure {
            block_on(secrecy::check_departure(self.link(), node, at_once))?;
        }
        Ok(CheckedChange { change, catalog })
    }

    /// A keyspace that writes to all its nodes cannot move while a dead one is still a member. So
    /// replacing that member drops it at once, with no handover, as if it were stolen.
    fn skip_handover_if_needed(
        &self,
        catalog: &Catalog,
        change: &Change,
        up: &BTreeSet<NodeId>,
    ) -> Result<Change> {
        let mut immediate = change.clone();
        if let Change::ReplaceMember { stolen, .. } = &mut immediate {
            *stolen = true;
        }
        let stopped = |change| -> Result<BTreeSet<_>> {
            let after = self.preview(catalog, change)?;
            Ok(stopped_after(catalog, &after, up)
                .iter()
                .map(|entry| entry.id)
                .collect())
        };
        let (with_handover, without_handover) = (stopped(change)?, stopped(&immediate)?);
        // While any keyspace would stay stopped, the old node may yet be needed to repair it.
        Ok(
            if without_handover.is_empty() && !with_handover.is_empty() {
                immediate
            } else {
                change.clone()
            },
        )
    }

    /// Commits unless the members or the secret keyspaces are no longer those that were checked.
    pub(super) fn commit_checked(&self, checked: CheckedChange) -> Result<()> {
        let (change, checked) = (checked.change, &*checked.catalog);
        if self.dry_run {
            return self.commit(change).map(drop);
        }
        let keys = |catalog: &Catalog| -> Vec<_> {
            let secret = catalog.keyspaces.values().filter(|entry| entry.is_secret());
            secret.map(|entry| (entry.id, entry.keys.epoch())).collect()
        };
        let is_unchanged = |base: &Catalog| {
            let staying = |catalog: &Catalog| -> Vec<_> {
                let members = catalog.members.iter();
                let members = members.filter(|(_, member)| member.standing != Standing::Leaving);
                members.map(|(&node, _)| node).collect()
            };
            if staying(base) == staying(checked) && keys(base) == keys(checked) {
                return base.check_provable(&self.preview(base, &change)?);
            }
            let message = "another change of members or keys came first, and nothing was changed; run this again";
            Err(Error::new(ErrorKind::Conflict, message))
        };
        block_on(propose_if(self.link(), change.clone(), is_unchanged)).map(drop)
    }
}
