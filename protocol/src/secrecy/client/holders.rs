//! Keeps a key alive while its holders change.
//!
//! Only a client can make a share for a new node. So a move does not end before the new nodes have
//! their shares. A voting keyspace has no moves, so there a member may not leave before enough
//! others hold shares.

use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};

use super::checks::{check_charter, live_holders, may_fetch};
use super::fetch::fetch;
use super::roll_call::check_shares;
use crate::catalog::Change;
use crate::ids::{Epoch, KeyspaceId, NodeId};
use crate::runtime::{Link, propose};
use crate::secrecy::share::Half;

/// How long to wait for each node beyond the threshold, since the aim is to hear from them all.
const STRAGGLER_WAIT: Duration = Duration::from_millis(500);

/// Who holds shares of a keyspace's current key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Holders {
    /// The nodes that hold every half that this client could check.
    pub holding: Vec<NodeId>,
    /// The other holders, which did not answer or did not take their shares.
    pub lacking: Vec<NodeId>,
}

/// Gives a share to each node that lacks one and can be reached.
pub async fn hand_out(link: &Link, keyspace: KeyspaceId) -> Result<Holders> {
    let operation = link.operation(keyspace);
    let mut entry = operation.entry()?;
    if entry.keys.current().is_none() {
        link.refresh_if_idle().await;
        entry = link.catalog().keyspace(keyspace)?.clone();
    }
    if entry.keys.current().is_none() {
        return Ok(Holders::default());
    }
    check_charter(link, &entry)?;
    let mut holding: Option<Vec<NodeId>> = None;
    for (half, _) in Half::dealt(&entry.policy) {
        if half == Half::Reading
            && !may_fetch(link, &entry, half)
            && entry.policy.write_secret().is_some()
        {
            continue;
        }
        let mut fetched = fetch(&operation, half, STRAGGLER_WAIT.min(link.timeout() / 8)).await?;
        if let Some(before) = holding {
            fetched.holding.retain(|node| before.contains(node));
        }
        (entry, holding) = (fetched.entry, Some(fetched.holding));
    }
    let holding = holding.unwrap_or_default();
    let nodes = live_holders(&link.catalog(), &entry).into_iter();
    let (holding, lacking) = nodes.partition(|node| holding.contains(node));
    Ok(Holders { holding, lacking })
}

/// Fails if a key would be left with too few shares without `node`. Unless the node goes
/// `at_once`, it serves its shares until the moves have ended, and only voting keyspaces matter.
pub async fn check_departure(link: &Link, node: NodeId, at_once: bool) -> Result<()> {
    let catalog = link.catalog();
    for entry in catalog.keyspaces.values() {
        if !(at_once || entry.is_voting()) || entry.keys.seat_of(node).is_none() {
            continue;
        }
        let Holders { holding, .. } = hand_out(link, entry.id).await?;
        let others = holding.iter().filter(|&&holder| holder != node).count();
        let needed = entry.policy.secret().max(entry.policy.write_secret());
        if let Some(needed) = needed.filter(|&needed| others < needed && !holding.is_empty()) {
            let (node, name) = (catalog.name_of(node), &entry.name);
            return Err(Error::invalid(format!(
                "the key of keyspace {name} needs {needed} shares, and without {node} only \
                 {others} running members hold one; first start the others, or give a new node an \
                 address of its own"
            )));
        }
    }
    Ok(())
}

/// Reports that the local node has its part of a move. Fails until it has its shares too.
pub(crate) async fn report_caught_up(
    link: &Link,
    keyspace: KeyspaceId,
    since: Epoch,
) -> Result<()> {
    let operation = link.operation(keyspace);
    let entry = operation.entry()?;
    if entry.is_secret() {
        let own: Vec<NodeId> = link.local_node().into_iter().collect();
        let answers = check_shares(&operation, |_| Ok(own.clone())).await?;
        if !answers.values().any(|&holds| holds) {
            let message = format!("no client has given this node its share of {}", entry.name);
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
    }
    propose(link, Change::CaughtUp { keyspace, since }).await?;
    Ok(())
}
