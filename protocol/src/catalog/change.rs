//! Every way in which a catalog can change, and who may ask for each.

use std::sync::Arc;

use quorate_engine::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use super::{Catalog, KeyChange};
use crate::identity::{Principal, PublicKey, Right, Rights, check_name};
use crate::ids::{Epoch, KeyspaceId, NodeId, Weight};
use crate::policy::{Consistency, Policy};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    CreateKeyspace {
        name: String,
        policy: Policy,
    },
    DropKeyspace {
        keyspace: KeyspaceId,
    },
    /// Starts a move, or redirects one. Naming the present nodes calls it off.
    MoveKeyspace {
        keyspace: KeyspaceId,
        nodes: Vec<NodeId>,
    },
    Keys {
        keyspace: KeyspaceId,
        change: KeyChange,
    },
    AddMember {
        name: String,
        address: String,
        key: PublicKey,
    },
    /// A `stolen` member is cut off at once. Any other serves its data until that has moved.
    ReplaceMember {
        node: NodeId,
        address: String,
        key: PublicKey,
        stolen: bool,
    },
    RemoveMember {
        node: NodeId,
    },
    TransferWeight {
        from: NodeId,
        to: NodeId,
        weight: Weight,
    },
    SetAddress {
        node: NodeId,
        address: String,
    },
    /// `rights` are what the name could do, if known. They tell which keys it may have seen.
    Revoke {
        name: String,
        rights: Option<Rights>,
    },
    /// From a new node: it is running, and can take up its vote.
    Joined,
    /// From a node that holds its part of the move that began in epoch `since`.
    CaughtUp {
        keyspace: KeyspaceId,
        since: Epoch,
    },
}

impl Change {
    /// Whether a node reports progress. A report holds in any epoch, and can apply only once.
    pub fn is_report(&self) -> bool {
        matches!(self, Self::Joined | Self::CaughtUp { .. })
    }
}

impl Catalog {
    /// The next catalog, or why `author` cannot have it. Depends on nothing but its arguments.
    pub fn apply(&self, change: &Change, author: &Principal) -> Result<Self> {
        self.authorize_change(change, author)?;
        let mut next = self.successor();
        match change {
            Change::CreateKeyspace { name, policy } => next.create_keyspace(name, policy),
            Change::DropKeyspace { keyspace } => next.drop_keyspace(*keyspace),
            Change::MoveKeyspace { keyspace, nodes } => next.move_keyspace(*keyspace, nodes),
            Change::Keys { keyspace, change } => next.edit(*keyspace)?.keys.apply(change),
            Change::AddMember { name, address, key } => next.add_member(name, address, *key),
            Change::ReplaceMember {
                node,
                address,
                key,
                stolen,
            } => next.replace_member(*node, address, *key, *stolen),
            Change::RemoveMember { node } => next.remove_member(*node),
            Change::TransferWeight { from, to, weight } => next.transfer(*from, *to, *weight),
            Change::SetAddress { node, address } => next.set_address(*node, address),
            Change::Revoke { name, rights } => next.revoke(name, rights.as_ref(), author),
            Change::Joined => next.join(self.reporter(author)?),
            Change::CaughtUp { keyspace, since } => {
                next.catch_up(*keyspace, *since, self.reporter(author)?)
            }
        }?;
        next.settle()
    }

    /// The next catalog, without `node` from this moment. The caller has checked that the node is
    /// convicted.
    pub fn evict(&self, node: NodeId) -> Result<Self> {
        let mut next = self.successor();
        next.evict_member(node)?;
        next.settle()
    }

    pub(super) fn successor(&self) -> Self {
        Self {
            epoch: self.epoch.next(),
            ..self.clone()
        }
    }

    /// What follows from any change.
    pub(super) fn settle(mut self) -> Result<Self> {
        if self.voters().next().is_none() {
            return Err(Error::invalid(
                "that would leave no member with a vote; add another member and start it first",
            ));
        }
        self.release_leavers();
        self.spread_voting_keyspaces()?;
        Ok(self)
    }

    fn authorize_change(&self, change: &Change, author: &Principal) -> Result<()> {
        match change {
            Change::CreateKeyspace { name, .. } => self.authorize(author, Right::Admin, name),
            Change::DropKeyspace { keyspace }
            | Change::MoveKeyspace { keyspace, .. }
            | Change::Keys { keyspace, .. } => {
                self.authorize(author, Right::Admin, &self.keyspace(*keyspace)?.name)
            }
            Change::AddMember { .. }
            | Change::ReplaceMember { .. }
            | Change::RemoveMember { .. }
            | Change::TransferWeight { .. }
            | Change::SetAddress { .. }
            | Change::Revoke { .. } => self.authorize_administrator(author),
            Change::Joined | Change::CaughtUp { .. } => self.check_standing(author),
        }
    }

    fn reporter(&self, author: &Principal) -> Result<NodeId> {
        let node = self.member_with_key(&author.key);
        node.filter(|_| author.may_everywhere(Right::Store))
            .ok_or_else(|| {
                Error::new(
                    ErrorKind::NotPermitted,
                    "only a member can report its own progress",
                )
            })
    }

    fn revoke(&mut self, name: &str, rights: Option<&Rights>, author: &Principal) -> Result<()> {
        check_name("certificate", name)?;
        if author.lineage.iter().any(|own| own == name) {
            return Err(Error::invalid(format!(
                "revoking {name} would revoke the credential that asks for it; issue another with \
                 `quorate cert issue --authority`, and use that"
            )));
        }
        if !self.revoked.insert(name.to_owned()) {
            return Err(Error::invalid(format!("{name} is revoked already")));
        }
        let could_read = |keyspace: &str| {
            let with_key = [Right::Read, Right::Write, Right::Admin];
            rights.is_none_or(|rights| {
                with_key
                    .iter()
                    .any(|&right| rights.allow(right, Some(keyspace)))
            })
        };
        for entry in self.keyspaces.values_mut() {
            // Readers there believe a lone row by its writer's signature, so they must learn of this.
            if entry.policy.consistency() == Consistency::Quorum && entry.policy.faulty() > 0 {
                Arc::make_mut(entry).changed = self.epoch;
            }
            if entry.is_secret() && could_read(&entry.name) {
                Arc::make_mut(entry)
                    .keys
                    .mark_due(format!("{name} was revoked"));
            }
        }
        Ok(())
    }
}
