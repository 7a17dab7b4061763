//! Asks holders whether they have their shares, which also makes them erase older ones.

use std::collections::BTreeMap;

use quorate_engine::Result;

use super::checks::live_holders;
use crate::ids::{KeyspaceId, NodeId};
use crate::runtime::{Link, Operation, Refusal};
use crate::secrecy::message::Check;

/// How often the nodes are asked again while any has another view of the keyspace than ours.
const MAX_RETRIES: u32 = 10;

/// The holders that can be reached and know the keyspace as it is, and so hold no older share.
pub(super) async fn roll_call(link: &Link, keyspace: KeyspaceId) -> Result<Vec<NodeId>> {
    let holders =
        |operation: &Operation| Ok(live_holders(&operation.catalog(), &*operation.entry()?));
    let answers = check_shares(&link.operation(keyspace), holders).await?;
    Ok(answers.into_keys().collect())
}

/// Whether each of the nodes that answer holds its shares. `nodes` is called for each attempt.
pub(super) async fn check_shares(
    operation: &Operation,
    nodes: impl Fn(&Operation) -> Result<Vec<NodeId>>,
) -> Result<BTreeMap<NodeId, bool>> {
    loop {
        let keyspace = operation.entry()?.id;
        let mut fanout = operation.fanout();
        fanout.send_all(nodes(operation)?, Check { keyspace });
        let (mut answers, mut out_of_step) = (BTreeMap::new(), false);
        while let Some((node, answer)) = fanout.next_answer().await {
            match answer {
                Ok(holds) => drop(answers.insert(node, holds)),
                Err(why) => out_of_step |= matches!(why, Refusal::Stale | Refusal::Behind),
            }
        }
        if !out_of_step || operation.attempts() >= MAX_RETRIES || operation.retry().await.is_err() {
            return Ok(answers);
        }
    }
}
