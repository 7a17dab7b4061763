//! Gathers shares of one half of the current key, and gives nodes the ones that they lack.
//!
//! Every share is checked against the catalog before it is used, so a bad one names its node.

use std::sync::Arc;
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};

use super::checks::{check_charter, live_holders};
use crate::catalog::KeyspaceEntry;
use crate::ids::NodeId;
use crate::runtime::{Operation, Refusal};
use crate::secrecy::cipher::badly_dealt;
use crate::secrecy::message::{Complain, Fetch, Give, Held};
use crate::secrecy::shamir::Secret;
use crate::secrecy::share::{Half, Share};

pub(super) struct Fetched {
    /// The keyspace as it was when the shares were fetched, which may be later than was asked for.
    pub(super) entry: Arc<KeyspaceEntry>,
    pub(super) secret: Secret,
    /// The nodes that are now known to hold their share.
    pub(super) holding: Vec<NodeId>,
    /// Whether any node lacked its share.
    pub(super) any_lacked: bool,
}

/// The answers of one attempt.
#[derive(Default)]
struct GatheredShares {
    /// Genuine, and each of another seat.
    shares: Vec<Share>,
    /// The nodes that gave a genuine share, or have since stored one.
    holding: Vec<NodeId>,
    /// The nodes that answered without a genuine share.
    lacking: Vec<NodeId>,
    /// Those of `lacking` that gave a false one.
    lying: Vec<NodeId>,
}

/// Once it has enough shares, it waits up to `straggler_wait` for each further answer.
pub(super) async fn fetch(
    operation: &Operation,
    half: Half,
    straggler_wait: Duration,
) -> Result<Fetched> {
    loop {
        let entry = operation.entry()?;
        check_charter(operation.link(), &entry)?;
        let threshold = half
            .threshold(&entry.policy)
            .ok_or_else(|| Error::invalid(format!("keyspace {} has no such key", entry.name)))?;
        let mut gathered = gather(operation, &entry, (half, threshold), straggler_wait).await;
        for &node in &gathered.lying {
            let holders = gathered.holding.iter().copied();
            let keyspace = entry.id;
            operation.notify_all(holders, Complain { keyspace, node });
        }
        if gathered.shares.len() >= threshold {
            gathered.shares.truncate(threshold);
            let secret = Share::combine(&gathered.shares).ok_or_else(|| badly_dealt(&entry))?;
            check_charter(operation.link(), &entry)?;
            supply(operation, &entry, half, &mut gathered, straggler_wait).await;
            let (holding, any_lacked) = (gathered.holding, !gathered.lacking.is_empty());
            return Ok(Fetched {
                entry,
                secret,
                holding,
                any_lacked,
            });
        }
        if let Err(error) = operation.retry().await {
            return Err(explain(error, &entry, threshold));
        }
    }
}

async fn gather(
    operation: &Operation,
    entry: &KeyspaceEntry,
    (half, threshold): (Half, usize),
    straggler_wait: Duration,
) -> GatheredShares {
    let catalog = operation.catalog();
    let (mut fanout, keyspace) = (operation.fanout(), entry.id);
    fanout.send_all(live_holders(&catalog, entry), Fetch { keyspace, half });
    let mut gathered = GatheredShares::default();
    loop {
        let answer = if gathered.shares.len() < threshold {
            fanout.next_answer().await
        } else {
            fanout.answer_within(straggler_wait).await
        };
        let (node, held, dealing) = match (answer, entry.keys.current()) {
            (None, _) => return gathered,
            (Some((node, Ok(held))), Some(dealing)) => (node, held, dealing),
            _ => continue,
        };
        let why = match held {
            Held::Share(share) if share.is_genuine(dealing, half, entry.keys.seat_of(node)) => {
                if gathered.shares.iter().all(|other| other.seat != share.seat) {
                    gathered.shares.push(share);
                }
                gathered.holding.push(node);
                continue;
            }
            Held::Missing => Refusal::NotReady("has no share".into()),
            Held::Damaged => Refusal::Damaged("has a damaged share".into()),
            Held::Share(_) => {
                gathered.lying.push(node);
                Refusal::Damaged("gave a false share".into())
            }
        };
        if let Refusal::Damaged(what) = &why {
            let (node, name) = (catalog.name_of(node), &entry.name);
            tracing::warn!("{node} {what} of the key of keyspace {name}");
        }
        operation.blame(node, why);
        gathered.lacking.push(node);
    }
}

/// Computes and sends the shares that nodes lack. A later client tries any that does not arrive.
async fn supply(
    operation: &Operation,
    entry: &KeyspaceEntry,
    half: Half,
    gathered: &mut GatheredShares,
    straggler_wait: Duration,
) {
    let mut fanout = operation.fanout();
    for &node in &gathered.lacking {
        let seat = entry.keys.seat_of(node);
        if let Some(share) = seat.and_then(|seat| Share::extend(&gathered.shares, seat)) {
            let give = Give {
                keyspace: entry.id,
                key_epoch: entry.keys.epoch(),
                half,
                share,
            };
            fanout.send(node, give);
        }
    }
    while let Some((node, answer)) = fanout.answer_within(straggler_wait).await {
        if answer.is_ok() && !gathered.lying.contains(&node) {
            gathered.holding.push(node);
        }
    }
}

/// Says what the nodes were needed for, if too few were available.
fn explain(error: Error, entry: &KeyspaceEntry, threshold: usize) -> Error {
    let name = &entry.name;
    let message = match entry.keys.current() {
        _ if error.kind() != ErrorKind::Unavailable => return error,
        Some(_) => {
            format!("the key of keyspace {name} needs the shares of {threshold} nodes: {error}")
        }
        None => format!(
            "keyspace {name} is not known to have a key yet; if its creation was cut short, \
             `quorate keyspace rekey {name}` deals one"
        ),
    };
    Error::new(ErrorKind::Unavailable, message)
}
