//! Makes a new key the current one: propose it, give out its shares, activate it.
//!
//! Until it is activated nothing depends on the new key, so a dealer that dies costs nothing. It
//! is activated only once enough nodes have stored their shares, on both sides of a move.

use std::collections::BTreeSet;
use std::sync::Arc;

use quorate_engine::{Error, ErrorKind, Result};
use rand::SeedableRng;

use super::checks::{check_charter, live_holders};
use super::keyring::Keyring;
use super::roll_call::roll_call;
use crate::catalog::{Change, Dealing, KeyChange, KeyspaceEntry};
use crate::ids::{KeyspaceId, NodeId};
use crate::policy::CheckedPolicy;
use crate::runtime::{Link, Random, Refusal, propose};
use crate::secrecy::cipher::Cipher;
use crate::secrecy::key::ReadingKey;
use crate::secrecy::message::Give;
use crate::secrecy::shamir::Secret;
use crate::secrecy::share::{Half, Share};

/// How many keys a dealer draws while other changes to the catalog cancel its proposals.
const MAX_DEALINGS: usize = 4;
/// How often a node that has yet to hear of the proposal is tried again, once it is not needed.
const MAX_RETRIES_FOR_LAGGARDS: u32 = 8;

/// Deals a secret keyspace its first key. Does nothing to any other keyspace.
pub async fn deal(link: &Link, keyspace: KeyspaceId) -> Result<()> {
    let entry = link.catalog().keyspace(keyspace)?.clone();
    if !entry.is_secret() || entry.keys.current().is_some() {
        return Ok(());
    }
    replace_key(link, &Keyring::new(), keyspace).await
}

/// Deals a new key, and retires the current one if there is one.
pub(super) async fn replace_key(
    link: &Link,
    keyring: &Keyring,
    keyspace: KeyspaceId,
) -> Result<()> {
    for _ in 1..MAX_DEALINGS {
        match attempt(link, keyring, keyspace).await {
            Err(error) if error.kind() == ErrorKind::Conflict => link.refresh_if_idle().await,
            outcome => return outcome,
        }
    }
    attempt(link, keyring, keyspace).await
}

async fn attempt(link: &Link, keyring: &Keyring, keyspace: KeyspaceId) -> Result<()> {
    let entry = await_enough_nodes(link, keyspace).await?;
    check_charter(link, &entry)?;
    let old = match entry.keys.current() {
        Some(_) => keyring.cipher(&link.operation(keyspace), &entry).await?,
        None => Cipher::default(),
    };
    let mut random = link.random(fork);
    let key = ReadingKey(Secret::random(&mut random));
    let mut dealing = Dealing {
        epoch: entry.keys.next_epoch(),
        reading: Default::default(),
        writing: None,
    };
    let mut halves = Vec::new();
    for (half, threshold) in Half::dealt(&entry.policy) {
        let (secret, commitment) = match half {
            Half::Reading => (key.0.clone(), &mut dealing.reading),
            Half::Writing => (
                key.writing_half(),
                dealing.writing.insert(Default::default()),
            ),
        };
        let shares;
        (*commitment, shares) = Share::deal(&secret, threshold, &mut random);
        halves.push((half, shares));
    }
    // The generator that drew the key must not stay in memory through the waits below.
    random = fork(&mut random);
    let keys = |change| Change::Keys { keyspace, change };
    propose(link, keys(KeyChange::Propose(dealing))).await?;
    give_out(link, keyspace, &dealing, &halves).await?;
    let retired = old.retire(&key, &mut random);
    propose(link, keys(KeyChange::Activate { dealing, retired })).await?;
    Ok(())
}

/// A new generator. The old one is reseeded, since its state would reveal the new one's seed.
fn fork(random: &mut Random) -> Random {
    let forked = Random::from_rng(random);
    *random = Random::from_rng(random);
    forked
}

/// How many of a policy's nodes a new key needs. Replacing a key takes both quorums, to rewrite
/// the values, and so many nodes that the absent ones cannot rebuild the old key.
fn nodes_needed(policy: &CheckedPolicy, replacing: bool) -> usize {
    if !replacing {
        return policy.holders_needed();
    }
    let erasers = (policy.nodes() + 1).saturating_sub(policy.secret().unwrap_or(1));
    let quorums = policy.read().max(policy.write());
    policy.holders_needed().max(quorums).max(erasers)
}

/// The first side on which too few nodes are `present`: how many it needs, and all of its nodes.
fn shortfall<'a>(entry: &'a KeyspaceEntry, present: &[NodeId]) -> Option<(usize, &'a [NodeId])> {
    let needed = |policy: &CheckedPolicy| nodes_needed(policy, entry.keys.current().is_some());
    let mut short = (entry.joint_quorum()).short(needed, |node| present.contains(&node));
    short.next().map(|side| (needed(side.policy), side.nodes))
}

/// Runs before the proposal, so that a dealing that cannot succeed leaves no trace in the catalog.
async fn await_enough_nodes(link: &Link, keyspace: KeyspaceId) -> Result<Arc<KeyspaceEntry>> {
    let operation = link.operation(keyspace);
    loop {
        let present = roll_call(link, keyspace).await?;
        let catalog = link.catalog();
        let entry = catalog.keyspace(keyspace)?;
        let Some((needed, nodes)) = shortfall(entry, &present) else {
            return Ok(entry.clone());
        };
        if operation.retry().await.is_err() {
            let absent = nodes.iter().filter(|node| !present.contains(node));
            let (name, all, absent) = (&entry.name, nodes.len(), catalog.list_of(absent.copied()));
            let message = format!(
                "a new key for keyspace {name} needs {needed} of its {all} nodes, and {absent} \
                 cannot be used; run `quorate keyspace rekey {name}` when more are up"
            );
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
    }
}

/// Sends each holder its shares, until enough have stored them.
async fn give_out(
    link: &Link,
    keyspace: KeyspaceId,
    dealing: &Dealing,
    halves: &[(Half, Vec<Share>)],
) -> Result<()> {
    let operation = link.operation(keyspace);
    let mut stored: BTreeSet<(NodeId, Half)> = BTreeSet::new();
    loop {
        let entry = operation.entry()?;
        // The catalog drops a proposal when the holders change, so seats are as they were.
        if entry.keys.proposed() != Some(dealing) {
            let message = "another change to the keyspace overtook this new key";
            return Err(Error::new(ErrorKind::Conflict, message));
        }
        let holders = live_holders(&operation.catalog(), &entry);
        let mut lagging = false;
        for (half, shares) in halves {
            let (key_epoch, half) = (dealing.epoch, *half);
            check_charter(link, &entry)?;
            let mut fanout = operation.fanout();
            for &node in holders
                .iter()
                .filter(|&&node| !stored.contains(&(node, half)))
            {
                let seat = entry.keys.seat_of(node);
                if let Some(share) = seat.and_then(|seat| shares.get(usize::from(seat.0))) {
                    let share = share.clone();
                    fanout.send(
                        node,
                        Give {
                            keyspace,
                            key_epoch,
                            half,
                            share,
                        },
                    );
                }
            }
            while let Some((node, answer)) = fanout.next_answer().await {
                match answer {
                    Ok(()) => drop(stored.insert((node, half))),
                    Err(why) => lagging |= why == Refusal::Behind,
                }
            }
        }
        let holds = |node: &NodeId| {
            halves
                .iter()
                .all(|(half, _)| stored.contains(&(*node, *half)))
        };
        let holding: Vec<NodeId> = holders.into_iter().filter(holds).collect();
        let enough = shortfall(&entry, &holding).is_none();
        if enough && (!lagging || operation.attempts() >= MAX_RETRIES_FOR_LAGGARDS) {
            return Ok(());
        }
        if let Err(error) = operation.retry().await {
            return if enough { Ok(()) } else { Err(error) };
        }
    }
}
