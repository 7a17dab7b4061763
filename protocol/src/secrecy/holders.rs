//! Keeps a key alive while its holders change.
//!
//! Only a client can make a share for a new node. So a move does not end before the new nodes have
//! theirs, and a member does not leave a voting keyspace, which has no moves, before others do.

use std::collections::BTreeMap;
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};

use super::fetch::fetch;
use super::keyring::may_fetch;
use super::request::{check_charter, live_holders};
use super::{Half, Request};
use crate::catalog::Change;
use crate::ids::{Epoch, KeyspaceId, NodeId};
use crate::runtime::propose;
use crate::runtime::{Link, Operation, Refusal, Service};

const LINGER: Duration = Duration::from_millis(500);
/// How often a node that is only a little behind is asked again.
const ATTEMPTS: u32 = 10;

/// Who holds shares of a keyspace's current key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Holders {
    pub holding: Vec<NodeId>,
    /// Those that should, and did not answer or did not take theirs.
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
        let mut fetched = fetch(&operation, half, LINGER.min(link.timeout() / 8)).await?;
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

/// Reports that this node has its part of a move. Fails until it has its shares too.
pub async fn report_caught_up(link: &Link, keyspace: KeyspaceId, since: Epoch) -> Result<()> {
    let operation = link.operation(keyspace);
    let entry = operation.entry()?;
    if entry.is_secret() {
        let own: Vec<NodeId> = link.local_node().into_iter().collect();
        let answers = check(&operation, |_| Ok(own.clone())).await?;
        if !answers.values().any(|&holds| holds) {
            let message = format!("no client has given this node its share of {}", entry.name);
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
    }
    propose(link, Change::CaughtUp { keyspace, since }).await?;
    Ok(())
}

/// Which holders can be reached and know the keyspace as it is, and so hold no older share.
pub(super) async fn roll_call(link: &Link, keyspace: KeyspaceId) -> Result<Vec<NodeId>> {
    let holders =
        |operation: &Operation| Ok(live_holders(&operation.catalog(), &*operation.entry()?));
    let answers = check(&link.operation(keyspace), holders).await?;
    Ok(answers.into_keys().collect())
}

/// Whether each of the nodes that answer holds its shares.
async fn check(
    operation: &Operation,
    nodes: impl Fn(&Operation) -> Result<Vec<NodeId>>,
) -> Result<BTreeMap<NodeId, bool>> {
    loop {
        let keyspace = operation.entry()?.id;
        let mut round = operation.round::<bool>(Service::Secrecy);
        round.ask_all(nodes(operation)?, &Request::Check { keyspace });
        let (mut answers, mut out_of_step) = (BTreeMap::new(), false);
        while let Some((node, answer)) = round.next_answer().await {
            match answer {
                Ok(holds) => drop(answers.insert(node, holds)),
                Err(why) => out_of_step |= matches!(why, Refusal::Stale | Refusal::Behind),
            }
        }
        if !out_of_step || operation.attempts() >= ATTEMPTS || operation.retry().await.is_err() {
            return Ok(answers);
        }
    }
}
