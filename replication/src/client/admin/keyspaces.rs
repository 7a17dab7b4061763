//! Creating, moving and dropping keyspaces.

use quorate_engine::{Error, ErrorKind, Result};

use super::Admin;
use crate::net::block_on;
use quorate_protocol::catalog::{Catalog, Change, KeyspaceEntry};
use quorate_protocol::health::{KeyspaceStatus, check_keyspaces_go_on};
use quorate_protocol::policy::Policy;
use quorate_protocol::secrecy;

impl Admin {
    /// Creates a keyspace, and deals its key if it is secret. An unsafe policy is refused, with
    /// the nearest safe one. The result shows the keyspace as it is with every member up.
    pub fn create_keyspace(&self, name: &str, policy: Policy) -> Result<KeyspaceStatus> {
        let change = Change::CreateKeyspace {
            name: name.to_owned(),
            policy,
        };
        let planned = self.preview(&*self.catalog()?, &change)?;
        let entry = planned.keyspace_named(name)?;
        if self.dry_run {
            return Ok(KeyspaceStatus::planned(&planned, entry));
        }
        if entry.is_secret() {
            self.check_holders_are_up(&planned, entry)?;
        }
        let id = self.commit(change)?.keyspace_named(name)?.id;
        block_on(secrecy::deal(self.link(), id)).map_err(|error| {
            let cause = error.bare_message();
            let message = format!(
                "keyspace {name} is created, and has no key until `quorate keyspace rekey {name}` \
                 deals one: {cause}"
            );
            Error::new(ErrorKind::Unavailable, message).in_doubt()
        })?;
        let catalog = self.link().catalog();
        Ok(KeyspaceStatus::planned(&catalog, catalog.keyspace(id)?))
    }

    /// Starts moving a keyspace to these members, beside live traffic. Naming its present nodes
    /// calls a move off. From now on it no longer spreads to new members by itself.
    pub fn move_keyspace(&self, name: &str, members: &[impl AsRef<str>]) -> Result<KeyspaceStatus> {
        let catalog = self.catalog()?;
        let before = catalog.keyspace_named(name)?;
        let nodes = catalog.members_named(members)?;
        let change = Change::MoveKeyspace {
            keyspace: before.id,
            nodes,
        };
        let planned = self.preview(&catalog, &change)?;
        check_keyspaces_go_on(&catalog, &planned, &self.survey()?.up())?;
        let catalog = self.commit(change)?;
        Ok(KeyspaceStatus::planned(
            &catalog,
            catalog.keyspace(before.id)?,
        ))
    }

    /// Deletes a keyspace with all its data, on every node. This cannot be undone.
    pub fn drop_keyspace(&self, name: &str) -> Result<()> {
        let keyspace = self.catalog()?.keyspace_named(name)?.id;
        self.commit(Change::DropKeyspace { keyspace }).map(drop)
    }

    fn check_holders_are_up(&self, catalog: &Catalog, entry: &KeyspaceEntry) -> Result<()> {
        let (up, needed) = (self.survey()?.up(), entry.policy.holders_needed());
        if entry.nodes.iter().filter(|node| up.contains(node)).count() >= needed {
            return Ok(());
        }
        let down = entry.nodes.iter().filter(|node| !up.contains(node));
        let down = catalog.list_of(down.copied());
        let message = format!("a key needs {needed} nodes to hold its shares; first start {down}");
        Err(Error::new(ErrorKind::Unavailable, message))
    }
}
