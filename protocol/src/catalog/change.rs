//! Every way in which a catalog can change, and who may ask for each.

use std::sync::Arc;

use quorate_engine::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use super::{Catalog, FeatureLevel, KeyChange};
use crate::identity::{Principal, PublicKey, Right, Rights, check_name};
use crate::ids::{Epoch, KeyspaceId, NodeId, Weight};
use crate::policy::{Consistency, Policy};

/// One step from a catalog to the next. All but the reports are an administrator's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// Creates a keyspace on the nodes that its policy names, or else on every active member.
    CreateKeyspace {
        /// A name that no keyspace has.
        name: String,
        /// Refused if it is unsafe on so many nodes.
        policy: Policy,
    },
    /// Drops a keyspace. Nodes then erase its data.
    DropKeyspace {
        /// Any but `default`.
        keyspace: KeyspaceId,
    },
    /// Starts a move, or redirects one. Naming the present nodes calls it off.
    MoveKeyspace {
        /// Any but a voting keyspace.
        keyspace: KeyspaceId,
        /// The members that are to hold it.
        nodes: Vec<NodeId>,
    },
    /// Takes one step of dealing or replacing a secret keyspace's key.
    Keys {
        /// The secret keyspace.
        keyspace: KeyspaceId,
        /// The step.
        change: KeyChange,
    },
    /// Adds a member, which has no vote until it reports [`Joined`](Self::Joined).
    AddMember {
        /// A name that no staying member has.
        name: String,
        /// Where others will reach it.
        address: String,
        /// A key that no member has had.
        key: PublicKey,
    },
    /// Gives a member's name and weight to a new node. Unless it was `stolen`, the old one serves
    /// its data until that has moved.
    ReplaceMember {
        /// The member that goes, or a former one whose place is still empty.
        node: NodeId,
        /// Where others will reach its successor.
        address: String,
        /// The successor's key.
        key: PublicKey,
        /// Whether the old member is cut off at once.
        stolen: bool,
    },
    /// Starts a member leaving. It is gone once its keyspaces have moved.
    RemoveMember {
        /// The member that goes.
        node: NodeId,
    },
    /// Moves a share of the vote. The total stays the same.
    TransferWeight {
        /// The active member that gives.
        from: NodeId,
        /// The active member that receives.
        to: NodeId,
        /// At most what the giver has.
        weight: Weight,
    },
    /// Records that a member has moved.
    SetAddress {
        /// The member.
        node: NodeId,
        /// Its new `host:port`.
        address: String,
    },
    /// Revokes, for good, every client or delegate certificate of one name.
    Revoke {
        /// The name on the certificates. Those that they issued are revoked too.
        name: String,
        /// What the name could do, if known. This tells which keys it may have seen.
        rights: Option<Rights>,
    },
    /// From a new node: it is running, and can take up its vote.
    Joined,
    /// From a node that holds its part of the move that began in epoch `since`.
    CaughtUp {
        /// The keyspace that is moving.
        keyspace: KeyspaceId,
        /// See [`Move::since`](super::Move::since).
        since: Epoch,
    },
    /// Raises the feature level. Its author has checked that every member supports the new one.
    Upgrade {
        /// Higher than the present one.
        level: FeatureLevel,
    },
}

impl Change {
    /// Whether a node reports progress. A report holds in any epoch, and can apply only once.
    pub fn is_report(&self) -> bool {
        matches!(self, Self::Joined | Self::CaughtUp { .. })
    }

    /// The lowest feature level at which a release can decode it.
    pub fn first_level(&self) -> FeatureLevel {
        match self {
            Self::Upgrade { .. } => FeatureLevel::EXTENSIBLE,
            _ => FeatureLevel::FIRST,
        }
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
            Change::Upgrade { level } => next.raise_level(*level),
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

    /// Applies what follows from any change: leavers that nothing needs go, and voting keyspaces
    /// follow the members.
    pub(super) fn settle(mut self) -> Result<Self> {
        if self.voters().next().is_none() {
            return Err(Error::invalid(
                "that would leave no member with a vote; add another member and start it first",
            ));
        }
        self.release_leavers();
        self.spread_voting_keyspaces()?;
        self.assert_invariants();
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
            | Change::Revoke { .. }
            | Change::Upgrade { .. } => self.authorize_administrator(author),
            Change::Joined | Change::CaughtUp { .. } => self.check_admitted(author),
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
            // Readers of such a keyspace accept a row from a single node on its writer's signature,
            // so they must learn of the revocation before they read again.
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
