//! How many more nodes the cluster can lose, given those that are up.

use std::collections::BTreeSet;

use quorate_engine::{Error, ErrorKind, Result};

use super::Survey;
use crate::catalog::{Catalog, KeyspaceEntry, Standing, Style};
use crate::ids::NodeId;
use crate::policy::{CheckedPolicy, Consistency};

/// How many further nodes reads, and writes, survive the loss of. `None` if they fail already.
pub fn spare_nodes(
    catalog: &Catalog,
    entry: &KeyspaceEntry,
    up: &BTreeSet<NodeId>,
    tolerance: usize,
) -> (Option<usize>, Option<usize>) {
    let spare = |nodes: &[NodeId], policy: &CheckedPolicy| {
        let live = nodes.iter().filter(|node| up.contains(node)).count();
        // A new client must first fetch the key, and in some keyspaces its context.
        let context = match policy.consistency() {
            Consistency::Monotonic | Consistency::Causal => policy.context_quorum(),
            _ => 1,
        };
        let to_read = policy.secret().unwrap_or(0).max(context);
        let to_write = policy
            .write_secret()
            .or(policy.secret())
            .unwrap_or(0)
            .max(context);
        if entry.is_voting() {
            let votes = spare_voters(catalog, up, tolerance);
            let fresh = if catalog.style() == Style::Connected {
                votes
            } else {
                Some(usize::MAX)
            };
            return (
                live.checked_sub(to_read).min(fresh),
                live.checked_sub(to_write).min(votes),
            );
        }
        let members = nodes
            .iter()
            .filter(|node| catalog.members.contains_key(node))
            .count();
        let writers = if policy.consistency() == Consistency::Quorum && !policy.counter() {
            // When evictions leave fewer members than a write quorum, a write needs all of them.
            policy.write().min(members.max(policy.read()))
        } else {
            policy.write()
        };
        (
            live.checked_sub(to_read.max(policy.read())),
            live.checked_sub(to_write.max(writers)),
        )
    };
    let present = spare(&entry.nodes, &entry.policy);
    let arriving = entry
        .moving_to
        .as_ref()
        .map_or(present, |to| spare(&to.nodes, &to.policy));
    (present.0.min(arriving.0), present.1.min(arriving.1))
}

/// Whether the keyspace can be both read and written, if no vote is doubted.
fn works(catalog: &Catalog, entry: &KeyspaceEntry, up: &BTreeSet<NodeId>) -> bool {
    matches!(spare_nodes(catalog, entry, up, 0), (Some(_), Some(_)))
}

/// The keyspaces that will not work after a change, once its new members have been started.
/// A member whose address one of those takes must be stopped for that.
pub fn stopped_after<'a>(
    before: &Catalog,
    after: &'a Catalog,
    up: &BTreeSet<NodeId>,
) -> Vec<&'a KeyspaceEntry> {
    let mut up = up.clone();
    for (&node, member) in after
        .members
        .iter()
        .filter(|(node, _)| !before.members.contains_key(node))
    {
        up.retain(|other| {
            after
                .members
                .get(other)
                .is_some_and(|other| other.address != member.address)
        });
        up.insert(node);
    }
    up.retain(|node| after.members.contains_key(node));
    let entries = after.keyspaces.values().map(|entry| &**entry);
    entries
        .filter(|entry| !entry.is_voting() && !works(after, entry, &up))
        .collect()
}

/// Refuses a change that would stop a keyspace which works now.
pub fn check_keyspaces_go_on(
    before: &Catalog,
    after: &Catalog,
    up: &BTreeSet<NodeId>,
) -> Result<()> {
    let worked = |entry: &&KeyspaceEntry| {
        before
            .keyspace(entry.id)
            .is_ok_and(|entry| works(before, entry, up))
    };
    let Some(entry) = stopped_after(before, after, up).into_iter().find(worked) else {
        return Ok(());
    };
    let down = entry
        .all_nodes()
        .into_iter()
        .filter(|node| before.members.contains_key(node) && !up.contains(node));
    let down = before.list_of(down);
    let advice = match down.is_empty() {
        true => {
            "it needs the old node until it has moved, so give the new one another address".into()
        }
        false => format!("first start or replace {down}"),
    };
    let message = format!("that would stop keyspace {}; {advice}", entry.name);
    Err(Error::new(ErrorKind::Unavailable, message))
}

/// How many more voters, the heaviest first, can fail before votes stop being won.
///
/// While anyone is absent no vote is validated, so the `tolerance` heaviest are doubted.
fn spare_voters(catalog: &Catalog, up: &BTreeSet<NodeId>, tolerance: usize) -> Option<usize> {
    let total: u64 = catalog.voters().map(|(_, member)| member.weight.0).sum();
    let voters = catalog.voters().filter(|(node, _)| up.contains(node));
    let mut live: Vec<u64> = voters.map(|(_, member)| member.weight.0).collect();
    live.sort_unstable_by(|one, other| other.cmp(one));
    let wins_without = |lost: usize| {
        let left = &live[lost..];
        let absent = total - left.iter().sum::<u64>();
        absent == 0 || left.iter().skip(tolerance).sum::<u64>() > absent
    };
    (0..live.len())
        .take_while(|&lost| wins_without(lost))
        .last()
}

/// Refuses a change after which the members that are up could commit nothing more, not even the
/// change that would undo it. An epidemic cluster is expected to have few members up.
pub fn check_can_still_vote(
    before: &Catalog,
    after: &Catalog,
    up: &BTreeSet<NodeId>,
) -> Result<()> {
    let can_vote =
        |catalog: &Catalog| spare_voters(catalog, up, catalog.default_tolerance()).is_some();
    if before.style() == Style::Epidemic || can_vote(after) || !can_vote(before) {
        return Ok(());
    }
    let down = after.voters().filter(|(node, _)| !up.contains(node));
    let down: Vec<_> = down.map(|(_, member)| member.name.as_str()).collect();
    let message = format!(
        "that would leave too little of the vote with members that are up, and stop all further \
         changes; first start or replace {}",
        down.join(", ")
    );
    Err(Error::new(ErrorKind::Unavailable, message))
}

impl Survey {
    /// Whether enough members are up to end a vote. An epidemic cluster needs none up together.
    pub(super) fn can_vote(&self) -> bool {
        self.catalog.style() == Style::Epidemic
            || spare_voters(&self.catalog, &self.up(), self.tolerance()).is_some()
    }

    /// What keeps a join or a move from finishing, if anything does.
    pub fn hindrance(&self) -> Option<String> {
        let (catalog, up, tolerance) = (&*self.catalog, self.up(), self.tolerance());
        let silent = |nodes: &[NodeId]| {
            let down = nodes.iter().filter(|node| !up.contains(node));
            let names = catalog.list_of(down.copied());
            (!names.is_empty()).then(|| format!("no answer comes from {names}"))
        };
        let everyone: Vec<NodeId> = catalog.members.keys().copied().collect();
        let mut moving = catalog
            .keyspaces
            .values()
            .filter(|entry| entry.moving_to.is_some())
            .peekable();
        if spare_voters(catalog, &up, tolerance).is_none() {
            return silent(&everyone);
        }
        if moving.peek().is_none() {
            let is_joining =
                |node: &NodeId| matches!(catalog.members[node].standing, Standing::Joining(_));
            return silent(&everyone.into_iter().filter(is_joining).collect::<Vec<_>>());
        }
        moving.find_map(|entry| {
            let mut needed = entry.all_nodes();
            if works(catalog, entry, &up) {
                needed.retain(|&node| entry.awaits(node));
            }
            Some(format!(
                "keyspace {} cannot finish moving: {}",
                entry.name,
                silent(&needed)?
            ))
        })
    }
}
