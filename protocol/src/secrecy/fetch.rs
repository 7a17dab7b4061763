//! Gathers shares of one half of the current key, and gives nodes the ones that they lack.
//!
//! Every share is checked against the catalog before it is used, so a bad one names its node.

use std::sync::Arc;
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};

use super::cipher::badly_dealt;
use super::request::{check_charter, live_holders};
use super::{Half, Held, Request, Secret, Share};
use crate::catalog::KeyspaceEntry;
use crate::ids::NodeId;
use crate::runtime::{Operation, Refusal, Service};

pub(super) struct Fetched {
    /// The keyspace as it was when the shares were fetched, which may be later than was asked for.
    pub entry: Arc<KeyspaceEntry>,
    pub secret: Secret,
    /// The nodes that are now known to hold their share.
    pub holding: Vec<NodeId>,
    /// Whether any node lacked its share.
    pub supplied: bool,
}

#[derive(Default)]
struct Gathered {
    shares: Vec<Share>,
    holding: Vec<NodeId>,
    lacking: Vec<NodeId>,
    lying: Vec<NodeId>,
}

/// Once it has enough shares, this waits up to `linger` for each further answer.
pub(super) async fn fetch(operation: &Operation, half: Half, linger: Duration) -> Result<Fetched> {
    loop {
        let entry = operation.entry()?;
        check_charter(operation.link(), &entry)?;
        let threshold = half
            .threshold(&entry.policy)
            .ok_or_else(|| Error::invalid(format!("keyspace {} has no such key", entry.name)))?;
        let mut gathered = gather(operation, &entry, (half, threshold), linger).await;
        let round = operation.round::<()>(Service::Secrecy);
        for &node in &gathered.lying {
            let keyspace = entry.id;
            round.tell_all(
                gathered.holding.clone(),
                &Request::Complain { keyspace, node },
            );
        }
        if gathered.shares.len() >= threshold {
            gathered.shares.truncate(threshold);
            let secret = Share::combine(&gathered.shares).ok_or_else(|| badly_dealt(&entry))?;
            check_charter(operation.link(), &entry)?;
            supply(operation, &entry, half, &mut gathered, linger).await;
            let (holding, supplied) = (gathered.holding, !gathered.lacking.is_empty());
            return Ok(Fetched {
                entry,
                secret,
                holding,
                supplied,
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
    linger: Duration,
) -> Gathered {
    let catalog = operation.catalog();
    let request = Request::Fetch {
        keyspace: entry.id,
        half,
    };
    let mut round = operation.round::<Held>(Service::Secrecy);
    round.ask_all(live_holders(&catalog, entry), &request);
    let mut gathered = Gathered::default();
    loop {
        let answer = if gathered.shares.len() < threshold {
            round.next_answer().await
        } else {
            round.answer_within(linger).await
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

/// A node that does not take its share now is tried again by a later client.
async fn supply(
    operation: &Operation,
    entry: &KeyspaceEntry,
    half: Half,
    gathered: &mut Gathered,
    linger: Duration,
) {
    let (keyspace, epoch) = (entry.id, entry.keys.epoch());
    let mut round = operation.round::<()>(Service::Secrecy);
    for &node in &gathered.lacking {
        let seat = entry.keys.seat_of(node);
        if let Some(share) = seat.and_then(|seat| Share::extend(&gathered.shares, seat)) {
            round.ask(
                node,
                &Request::Give {
                    keyspace,
                    epoch,
                    half,
                    share,
                },
            );
        }
    }
    while let Some((node, answer)) = round.answer_within(linger).await {
        if answer.is_ok() && !gathered.lying.contains(&node) {
            gathered.holding.push(node);
        }
    }
}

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
