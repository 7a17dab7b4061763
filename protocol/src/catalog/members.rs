//! Who the members are, and how they come and go.
//!
//! A member votes only between joining and leaving. One that was added but never started cannot
//! stall the vote, and one that is leaving still serves its data until that has moved.

use std::sync::Arc;

use quorate_engine::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use super::{Catalog, DEFAULT_KEYSPACE, check_address};
use crate::identity::{PublicKey, check_name};
use crate::ids::{KeyspaceId, NodeId, Weight};
use crate::policy::MAX_NODES;

/// A voting keyspace is on every member.
pub const MAX_MEMBERS: usize = MAX_NODES;
/// What a new member weighs. It is more than 1 so that part of it can be transferred.
pub const FULL_WEIGHT: Weight = Weight(100);
/// Follows the name of a member that is being replaced.
const SUCCEEDED: &str = "~old";

/// A node, as the cluster knows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// What operators call it. A replacement takes the name over.
    pub name: String,
    /// Where others reach it, as `host:port`.
    pub address: String,
    /// Its identity. No two members ever share one.
    pub key: PublicKey,
    /// Zero unless it is active.
    pub weight: Weight,
    /// Whether it is joining, active or leaving.
    pub standing: Standing,
}

/// Where a member is on its way into and out of the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// Not yet heard from. It will have this weight.
    Joining(Weight),
    /// It votes, and can be given keyspaces.
    Active,
    /// It has no vote, and serves its data until that has moved.
    Leaving,
}

impl Member {
    /// An active member of full weight.
    pub fn new(name: &str, address: &str, key: PublicKey) -> Self {
        let (name, address) = (name.to_owned(), address.to_owned());
        Self {
            name,
            address,
            key,
            weight: FULL_WEIGHT,
            standing: Standing::Active,
        }
    }

    fn joining(name: &str, address: &str, key: PublicKey, weight: Weight) -> Self {
        let standing = Standing::Joining(weight);
        Self {
            weight: Weight(0),
            standing,
            ..Self::new(name, address, key)
        }
    }
}

impl Catalog {
    /// Fails with [`ErrorKind::NotFound`] unless `node` is a present member.
    pub fn member(&self, node: NodeId) -> Result<&Member> {
        self.members
            .get(&node)
            .ok_or_else(|| no_member(&self.name_of(node)))
    }

    /// A former member is still needed to check what it once signed.
    pub fn member_or_former(&self, node: NodeId) -> Option<&Member> {
        self.members.get(&node).or_else(|| self.former.get(&node))
    }

    /// A member's name, or a former member's. Once a successor has the name, it is `NAME~old`.
    pub fn name_of(&self, node: NodeId) -> String {
        let Some(member) = self.member_or_former(node) else {
            return format!("#{node}");
        };
        let mut later = self.members.range(node.next()..);
        match later.any(|(_, other)| other.name == member.name) {
            true => format!("{}{SUCCEEDED}", member.name),
            false => member.name.clone(),
        }
    }

    /// The names with commas between them, for a message.
    pub fn list_of(&self, nodes: impl IntoIterator<Item = NodeId>) -> String {
        let names: Vec<_> = nodes.into_iter().map(|node| self.name_of(node)).collect();
        names.join(", ")
    }

    /// The member that [`name_of`](Self::name_of) calls so.
    pub fn member_named(&self, name: &str) -> Result<NodeId> {
        let plain = name.trim_end_matches(SUCCEEDED);
        let mut members = self.members.iter();
        let found = members.find(|&(&id, member)| member.name == plain && self.name_of(id) == name);
        found.map(|(&id, _)| id).ok_or_else(|| no_member(name))
    }

    /// The member of this name, or else the last one that had it.
    pub fn present_or_former(&self, name: &str) -> Result<(NodeId, &Member)> {
        let mut newest_first = self.members.iter().rev().chain(self.former.iter().rev());
        let found = newest_first.find(|(_, member)| member.name == name);
        found
            .map(|(&id, member)| (id, member))
            .ok_or_else(|| no_member(name))
    }

    /// [`member_named`](Self::member_named) for each name.
    pub fn members_named(&self, names: &[impl AsRef<str>]) -> Result<Vec<NodeId>> {
        names
            .iter()
            .map(|name| self.member_named(name.as_ref()))
            .collect()
    }

    /// The members that have weight.
    pub fn voters(&self) -> impl Iterator<Item = (NodeId, &Member)> {
        let members = self.members.iter().map(|(&id, member)| (id, member));
        members.filter(|(_, member)| member.weight > Weight(0))
    }

    /// How many lying members a node guards against unless its operator chose otherwise.
    pub fn default_tolerance(&self) -> usize {
        Self::default_tolerance_among(self.voters().count())
    }

    pub(crate) fn default_tolerance_among(members: usize) -> usize {
        members.saturating_sub(1) / 3
    }

    pub(super) fn active_members(&self) -> Vec<NodeId> {
        self.members_where(|standing| standing == Standing::Active)
    }

    pub(super) fn staying_members(&self) -> Vec<NodeId> {
        self.members_where(|standing| standing != Standing::Leaving)
    }

    fn members_where(&self, test: impl Fn(Standing) -> bool) -> Vec<NodeId> {
        let members = self
            .members
            .iter()
            .filter(|(_, member)| test(member.standing));
        members.map(|(&id, _)| id).collect()
    }

    fn member_mut(&mut self, node: NodeId) -> Result<&mut Member> {
        let missing = no_member(&self.name_of(node));
        self.members.get_mut(&node).ok_or(missing)
    }

    pub(super) fn enrol(&mut self, member: Member) -> Result<NodeId> {
        check_name("member", &member.name)?;
        self.check_vacant(&member.address)?;
        let staying = self.staying_members();
        if staying.len() == MAX_MEMBERS {
            let message = format!("a cluster can have at most {MAX_MEMBERS} members");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        if staying
            .iter()
            .any(|node| self.members[node].name == member.name)
        {
            return Err(Error::invalid(format!(
                "there is a member {} already",
                member.name
            )));
        }
        if self
            .members
            .values()
            .chain(self.former.values())
            .any(|other| other.key == member.key)
        {
            return Err(Error::invalid(
                "a new member needs a key that no member has had",
            ));
        }
        let node = NodeId((self.members.len() + self.former.len()) as u32).next();
        self.members.insert(node, member);
        Ok(node)
    }

    /// A member that is leaving may share its address with the one that takes its place.
    fn check_vacant(&self, address: &str) -> Result<()> {
        check_address(address)?;
        let mut staying = self
            .members
            .values()
            .filter(|member| member.standing != Standing::Leaving);
        match staying.find(|member| member.address == address) {
            Some(member) => Err(Error::invalid(format!(
                "{address} is the address of {}",
                member.name
            ))),
            None => Ok(()),
        }
    }

    /// Checks that `nodes` are distinct members that can be given a keyspace.
    pub(super) fn check_hosts(&self, nodes: &[NodeId]) -> Result<()> {
        for (position, &node) in nodes.iter().enumerate() {
            let member = self.member(node)?;
            if nodes[..position].contains(&node) {
                return Err(Error::invalid(format!("{} is named twice", member.name)));
            }
            if member.standing == Standing::Leaving {
                return Err(Error::invalid(format!(
                    "{} is leaving the cluster",
                    member.name
                )));
            }
        }
        Ok(())
    }

    pub(super) fn add_member(&mut self, name: &str, address: &str, key: PublicKey) -> Result<()> {
        self.enrol(Member::joining(name, address, key, FULL_WEIGHT))?;
        self.check_voting_keyspaces()
    }

    pub(super) fn join(&mut self, node: NodeId) -> Result<()> {
        let member = self.member_mut(node)?;
        let Standing::Joining(weight) = member.standing else {
            return Err(Error::invalid(format!("{} is not joining", member.name)));
        };
        (member.weight, member.standing) = (weight, Standing::Active);
        let default = Arc::clone(self.keyspace_named(DEFAULT_KEYSPACE)?);
        if default.pinned || default.destination().contains(&node) {
            return Ok(());
        }
        self.redirect(default.id, &[default.destination(), &[node]].concat())
    }

    /// `node` may have been evicted already, leaving a gap in the keyspaces that could not shrink.
    pub(super) fn replace_member(
        &mut self,
        node: NodeId,
        address: &str,
        key: PublicKey,
        stolen: bool,
    ) -> Result<()> {
        let weight = if self.former.contains_key(&node) {
            FULL_WEIGHT
        } else {
            self.start_leaving(node)?
        };
        let name = self.name_of(node).replace(SUCCEEDED, "");
        let successor = self.enrol(Member::joining(&name, address, key, weight))?;
        self.mark_shares_exposed(node, &format!("{name} was replaced"));
        for id in self.bound_for(node) {
            let substitute = |&host: &NodeId| if host == node { successor } else { host };
            let nodes: Vec<_> = self.keyspaces[&id]
                .destination()
                .iter()
                .map(substitute)
                .collect();
            self.redirect(id, &nodes)?;
        }
        if stolen {
            self.retire(node);
        }
        Ok(())
    }

    pub(super) fn remove_member(&mut self, node: NodeId) -> Result<()> {
        self.start_leaving(node)?;
        let name = self.name_of(node);
        self.mark_shares_exposed(node, &format!("{name} was removed"));
        for id in self.bound_for(node) {
            let entry = &self.keyspaces[&id];
            if entry.pinned {
                return Err(Error::invalid(format!(
                    "keyspace {0} was placed on {name}; first use `quorate keyspace move {0}`, or \
                     else replace the member",
                    entry.name
                )));
            }
            self.withdraw(id, node)?;
        }
        self.check_voting_keyspaces()
    }

    pub(super) fn evict_member(&mut self, node: NodeId) -> Result<()> {
        let reason = format!("{} was evicted", self.member(node)?.name);
        self.mark_shares_exposed(node, &reason);
        self.retire(node);
        for id in self.bound_for(node) {
            // A keyspace that cannot do with fewer nodes keeps the gap, and `status` reports it.
            if !self.keyspaces[&id].pinned {
                self.withdraw(id, node).ok();
            }
        }
        Ok(())
    }

    pub(super) fn transfer(&mut self, from: NodeId, to: NodeId, weight: Weight) -> Result<()> {
        if from == to || weight == Weight(0) {
            return Err(Error::invalid(
                "a transfer needs two members and a weight above zero",
            ));
        }
        for node in [from, to] {
            let member = self.member(node)?;
            if member.standing != Standing::Active {
                return Err(Error::invalid(format!(
                    "{} is joining or leaving",
                    member.name
                )));
            }
        }
        let giver = self.member_mut(from)?;
        giver.weight.0 = giver.weight.0.checked_sub(weight.0).ok_or_else(|| {
            Error::invalid(format!(
                "{} has a weight of only {}",
                giver.name, giver.weight
            ))
        })?;
        self.member_mut(to)?.weight.0 += weight.0;
        Ok(())
    }

    pub(super) fn set_address(&mut self, node: NodeId, address: &str) -> Result<()> {
        self.check_vacant(address)?;
        address.clone_into(&mut self.member_mut(node)?.address);
        Ok(())
    }

    /// Lets go of the leaving members that no keyspace needs any more.
    pub(super) fn release_leavers(&mut self) {
        for node in self.members_where(|standing| standing == Standing::Leaving) {
            if self
                .keyspaces_where(|entry| !entry.is_voting() && entry.involves(node))
                .is_empty()
            {
                // It may have been dealt a new key since it began to leave.
                self.mark_shares_exposed(node, &format!("{} has left", self.name_of(node)));
                self.retire(node);
            }
        }
    }

    /// Returns the weight that it gives up.
    fn start_leaving(&mut self, node: NodeId) -> Result<Weight> {
        let member = self.member_mut(node)?;
        let weight = match member.standing {
            Standing::Joining(weight) => weight,
            Standing::Active => member.weight,
            Standing::Leaving => {
                return Err(Error::invalid(format!(
                    "{} is leaving already",
                    member.name
                )));
            }
        };
        (member.weight, member.standing) = (Weight(0), Standing::Leaving);
        Ok(weight)
    }

    fn retire(&mut self, node: NodeId) {
        if let Some(member) = self.members.remove(&node) {
            self.former.insert(node, member);
        }
    }

    /// The keyspaces that must move if `node` is to go.
    fn bound_for(&self, node: NodeId) -> Vec<KeyspaceId> {
        self.keyspaces_where(|entry| !entry.is_voting() && entry.destination().contains(&node))
    }

    fn withdraw(&mut self, id: KeyspaceId, node: NodeId) -> Result<()> {
        let mut nodes = self.keyspaces[&id].destination().to_vec();
        nodes.retain(|&host| host != node);
        self.redirect(id, &nodes)
    }

    /// The disk of a member that has gone still holds its shares.
    fn mark_shares_exposed(&mut self, node: NodeId, reason: &str) {
        for entry in self.keyspaces.values_mut() {
            if entry.keys.grants().any(|(holder, _)| holder == node) {
                Arc::make_mut(entry).keys.mark_due(reason.to_owned());
            }
        }
    }
}

fn no_member(name: &str) -> Error {
    let message = format!("the cluster has no member {name}; `quorate status` lists its members");
    Error::new(ErrorKind::NotFound, message)
}
