//! Finds a generation that takes additions, whatever Byzantine nodes say.

use std::collections::BTreeMap;

use crate::catalog::KeyspaceEntry;
use crate::counter::message::{Probe, ProbeReply};
use crate::counter::record::Generation;
use crate::ids::NodeId;
use crate::runtime::Operation;

/// How many generations one node may be ahead of the others: a year's worth.
const MAX_LEAP: u64 = 1 << 24;

#[derive(Clone, Copy)]
struct Choice {
    /// Open on a write quorum of every side.
    generation: Generation,
    /// Whether an honest node is known to have reached it.
    is_vouched: bool,
}

/// Asks all nodes once. `None` if too few gave a usable answer.
pub(super) async fn probe_generation(
    operation: &Operation,
    entry: &KeyspaceEntry,
) -> Option<Generation> {
    let nodes = entry.joint_quorum().members(&operation.catalog());
    let mut fanout = operation.fanout();
    fanout.send_all(nodes, Probe { keyspace: entry.id });
    let (mut replies, mut choice) = (BTreeMap::new(), None);
    while let Some((node, reply)) = fanout.next().await {
        if reply.current.epoch == entry.changed && reply.closed <= reply.current {
            replies.insert(node, reply);
        }
        choice = choose(entry, &replies);
        if choice.is_some_and(|choice| choice.is_vouched) {
            break;
        }
    }
    choice.map(|choice| choice.generation)
}

/// A generation that no honest node vouches for is safe too. It is refused only if it is so far
/// ahead that a liar could use up the generation numbers.
fn choose(entry: &KeyspaceEntry, replies: &BTreeMap<NodeId, ProbeReply>) -> Option<Choice> {
    let (mut vouched, mut open) = (Generation::first_of(entry.changed), Generation::default());
    for side in entry.joint_quorum().sides() {
        let closed = side.ranked(replies, |reply| reply.closed);
        open = open.max(*closed.get(side.policy.write() - 1)?);
        let currents = side.ranked(replies, |reply| reply.current);
        vouched = vouched.max(currents.into_iter().nth_back(side.policy.faulty())?);
    }
    let is_vouched = vouched >= open;
    let is_near = open.count <= vouched.count.saturating_add(MAX_LEAP);
    (is_vouched || is_near).then_some(Choice {
        generation: vouched.max(open),
        is_vouched,
    })
}
