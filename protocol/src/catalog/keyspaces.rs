//! Which nodes hold each keyspace, and how it moves to others.
//!
//! While a keyspace moves, operations use both sets of nodes, and the old set alone remains
//! complete. A move can therefore be redirected or called off at any time. It ends when every new
//! node has reported that it has caught up with this very move.

use std::collections::BTreeSet;
use std::sync::Arc;

use quorate_engine::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use super::{Catalog, Keys};
use crate::identity::{Chain, Signature, check_name};
use crate::ids::{Epoch, KeyspaceId, NodeId};
use crate::policy::{CheckedPolicy, Consistency, Policy};

/// The quorum keyspace that every cluster has.
pub const DEFAULT_KEYSPACE: &str = "default";
/// Bounds the catalog, which every client holds whole.
pub const MAX_KEYSPACES: usize = 1024;

/// What the catalog holds of one keyspace.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyspaceEntry {
    /// Its number, which prefixes its rows on every node.
    pub id: KeyspaceId,
    /// What users and rights call it.
    pub name: String,
    /// The epoch in which its nodes, policy or keys last changed.
    pub changed: Epoch,
    /// What it promises, with quorum sizes for `nodes`.
    pub policy: CheckedPolicy,
    /// A node's position is the index of its piece. One that is no longer a member counts as down.
    pub nodes: Vec<NodeId>,
    /// Whether an administrator chose the nodes, so that they must not change by themselves.
    pub pinned: bool,
    /// The move that is under way.
    pub moving_to: Option<Move>,
    /// Its encryption keys, if it is secret.
    pub keys: Keys,
    /// An administrator's signature on its charter. Only an untouched `default` has none.
    pub endorsement: Option<Endorsement>,
}

/// A keyspace's change of nodes, from its start until every new node has the data.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    /// The nodes that will hold it, in the order of their pieces.
    pub nodes: Vec<NodeId>,
    /// The keyspace's policy, with quorum sizes for those nodes.
    pub policy: CheckedPolicy,
    /// The epoch in which it began, which tells it from any other move.
    pub since: Epoch,
    /// Those of them that have reported that they hold their part.
    pub caught_up: BTreeSet<NodeId>,
}

/// An administrator's signature on a keyspace's charter. It outlives the certificate.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endorsement {
    pub(super) chain: Chain,
    pub(super) signature: Signature,
}

/// The protocol that serves a keyspace. It follows from the policy, and never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// See [`quorum`](crate::quorum).
    Quorum,
    /// See [`counter`](crate::counter).
    Counter,
    /// See [`voting`](crate::voting).
    Voting,
    /// For monotonic keyspaces too. See [`causal`](crate::causal).
    Causal,
}

impl KeyspaceEntry {
    /// The protocol that serves it.
    pub fn protocol(&self) -> Protocol {
        match self.policy.consistency() {
            Consistency::Quorum if self.policy.counter() => Protocol::Counter,
            Consistency::Quorum => Protocol::Quorum,
            Consistency::Voting => Protocol::Voting,
            Consistency::Monotonic | Consistency::Causal => Protocol::Causal,
        }
    }

    /// The nodes that will hold it once any move has ended.
    pub fn destination(&self) -> &[NodeId] {
        self.moving_to.as_ref().map_or(&self.nodes, |to| &to.nodes)
    }

    /// The present nodes, then any others that it is moving to.
    pub fn all_nodes(&self) -> Vec<NodeId> {
        let arriving = self
            .destination()
            .iter()
            .filter(|node| !self.nodes.contains(node));
        self.nodes.iter().chain(arriving).copied().collect()
    }

    /// Whether `node` holds it, or will once it has moved.
    pub fn involves(&self, node: NodeId) -> bool {
        self.nodes.contains(&node) || self.destination().contains(&node)
    }

    /// Whether the move that is under way still needs this node's report.
    pub fn awaits(&self, node: NodeId) -> bool {
        let awaits = |to: &Move| to.nodes.contains(&node) && !to.caught_up.contains(&node);
        self.moving_to.as_ref().is_some_and(awaits)
    }

    /// Whether clients encrypt its values.
    pub fn is_secret(&self) -> bool {
        self.policy.secret().is_some()
    }

    /// Whether its writes are committed by vote.
    pub fn is_voting(&self) -> bool {
        self.protocol() == Protocol::Voting
    }

    fn seat_key_holders(&mut self) {
        if self.is_secret() {
            let nodes = self.all_nodes();
            self.keys.seat(nodes);
        }
    }

    fn policy_for(&self, nodes: usize) -> Result<CheckedPolicy> {
        self.policy.for_nodes(nodes).map_err(|error| {
            let name = &self.name;
            Error::invalid(format!(
                "keyspace {name} cannot be kept on {nodes} nodes: {error}"
            ))
        })
    }
}

impl Catalog {
    /// Fails with [`ErrorKind::NotFound`] once it has been dropped.
    pub fn keyspace(&self, id: KeyspaceId) -> Result<&Arc<KeyspaceEntry>> {
        self.keyspaces.get(&id).ok_or_else(dropped)
    }

    /// Fails with [`ErrorKind::NotFound`] if there is none.
    pub fn keyspace_named(&self, name: &str) -> Result<&Arc<KeyspaceEntry>> {
        self.keyspaces
            .values()
            .find(|entry| entry.name == name)
            .ok_or_else(|| {
                let advice = "`quorate keyspace list` shows those that it has";
                Error::new(
                    ErrorKind::NotFound,
                    format!("the cluster has no keyspace {name:?}; {advice}"),
                )
            })
    }

    /// Opens an entry for a change that its users must learn of.
    pub(super) fn edit(&mut self, id: KeyspaceId) -> Result<&mut KeyspaceEntry> {
        let entry = Arc::make_mut(self.keyspaces.get_mut(&id).ok_or_else(dropped)?);
        entry.changed = self.epoch;
        Ok(entry)
    }

    pub(super) fn create_keyspace(&mut self, name: &str, policy: &Policy) -> Result<()> {
        check_name("keyspace", name)?;
        if self.keyspace_named(name).is_ok() {
            return Err(Error::invalid(format!("keyspace {name} exists already")));
        }
        if self.keyspaces.len() == MAX_KEYSPACES {
            let message = format!("a cluster can have at most {MAX_KEYSPACES} keyspaces");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        let nodes = match policy.node_names() {
            Some(names) => self.members_named(names)?,
            None => self.active_members(),
        };
        self.check_hosts(&nodes)?;
        let mut entry = KeyspaceEntry {
            id: self.next_keyspace,
            name: name.to_owned(),
            changed: self.epoch,
            policy: policy.check(nodes.len())?,
            nodes,
            pinned: policy.node_names().is_some(),
            moving_to: None,
            keys: Keys::default(),
            endorsement: None,
        };
        if entry.pinned && entry.is_voting() {
            return Err(on_every_member(name));
        }
        entry.seat_key_holders();
        self.keyspaces.insert(entry.id, Arc::new(entry));
        self.next_keyspace = self.next_keyspace.next();
        Ok(())
    }

    pub(super) fn drop_keyspace(&mut self, id: KeyspaceId) -> Result<()> {
        if self.keyspace(id)?.name == DEFAULT_KEYSPACE {
            return Err(Error::invalid("the keyspace default cannot be dropped"));
        }
        self.keyspaces.remove(&id);
        Ok(())
    }

    pub(super) fn move_keyspace(&mut self, id: KeyspaceId, nodes: &[NodeId]) -> Result<()> {
        let entry = self.keyspace(id)?;
        if entry.is_voting() {
            return Err(on_every_member(&entry.name));
        }
        self.check_hosts(nodes)?;
        self.redirect(id, nodes)?;
        self.edit(id)?.pinned = true;
        Ok(())
    }

    /// Makes `nodes` the keyspace's destination.
    pub(super) fn redirect(&mut self, id: KeyspaceId, nodes: &[NodeId]) -> Result<()> {
        let since = self.epoch;
        let entry = self.edit(id)?;
        let nodes = keep_positions(&entry.nodes, nodes);
        if nodes == entry.nodes {
            entry.moving_to = None;
        } else if nodes != entry.destination() {
            let policy = entry.policy_for(nodes.len())?;
            entry.moving_to = Some(Move {
                nodes,
                policy,
                since,
                caught_up: BTreeSet::new(),
            });
        }
        entry.seat_key_holders();
        Ok(())
    }

    pub(super) fn catch_up(&mut self, id: KeyspaceId, since: Epoch, node: NodeId) -> Result<()> {
        let entry = Arc::make_mut(self.keyspaces.get_mut(&id).ok_or_else(dropped)?);
        let awaited = entry.awaits(node);
        let Some(to) = entry
            .moving_to
            .as_mut()
            .filter(|to| awaited && to.since == since)
        else {
            return Err(Error::invalid("no move awaits this report"));
        };
        to.caught_up.insert(node);
        if let Some(to) = entry
            .moving_to
            .take_if(|to| to.caught_up.len() == to.nodes.len())
        {
            (entry.nodes, entry.policy, entry.changed) = (to.nodes, to.policy, self.epoch);
            entry.seat_key_holders();
        }
        Ok(())
    }

    /// Every member holds the voting keyspaces. They follow the commit order and need no move.
    pub(super) fn spread_voting_keyspaces(&mut self) -> Result<()> {
        let nodes = self.staying_members();
        for id in self.keyspaces_where(|entry| entry.is_voting() && entry.nodes != nodes) {
            let entry = self.edit(id)?;
            // An eviction cannot be refused. The old threshold then stands, with less to spare.
            entry.policy = entry.policy_for(nodes.len()).unwrap_or(entry.policy);
            entry.nodes.clone_from(&nodes);
            entry.seat_key_holders();
        }
        Ok(())
    }

    /// Checks that the voting keyspaces' policies are safe on the members that stay.
    pub(super) fn check_voting_keyspaces(&self) -> Result<()> {
        let nodes = self.staying_members().len();
        let mut voting = self.keyspaces.values().filter(|entry| entry.is_voting());
        voting.try_for_each(|entry| entry.policy_for(nodes).map(drop))
    }

    pub(super) fn keyspaces_where(&self, test: impl Fn(&KeyspaceEntry) -> bool) -> Vec<KeyspaceId> {
        self.keyspaces
            .values()
            .filter(|entry| test(entry))
            .map(|entry| entry.id)
            .collect()
    }
}

/// Orders `wanted` so that a node that stays keeps its position, and so its piece, where it can.
fn keep_positions(present: &[NodeId], wanted: &[NodeId]) -> Vec<NodeId> {
    let kept = &present[..present.len().min(wanted.len())];
    let mut others = wanted.iter().filter(|node| !kept.contains(node));
    let place = |position| {
        kept.get(position)
            .filter(|node| wanted.contains(node))
            .or_else(|| others.next())
    };
    (0..wanted.len()).filter_map(place).copied().collect()
}

fn dropped() -> Error {
    Error::new(ErrorKind::NotFound, "the keyspace has been dropped")
}

fn on_every_member(name: &str) -> Error {
    Error::invalid(format!(
        "{name} is a voting keyspace, and those are always on every member"
    ))
}
