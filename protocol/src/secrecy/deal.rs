//! Makes a new key the current one: propose it, give out its shares, activate it.
//!
//! Until it is activated nothing depends on the new key, so a dealer that dies costs nothing. It
//! is activated only once enough nodes have stored their shares, in both sets of a move.

use std::collections::BTreeSet;
use std::sync::Arc;

use quorate_engine::{Error, ErrorKind, Result};
use rand::SeedableRng;

use super::holders::roll_call;
use super::key::ReadingKey;
use super::request::{check_charter, live_holders};
use super::{Cipher, Half, Keyring, Request, Secret, Share};
use crate::catalog::{Change, Dealing, KeyChange, KeyspaceEntry};
use crate::ids::{KeyspaceId, NodeId};
use crate::policy::CheckedPolicy;
use crate::runtime::propose;
use crate::runtime::{Link, Random, Refusal, Service};

/// How often a dealer starts again after other changes to the catalog got in its way.
const ATTEMPTS: usize = 4;

/// Deals a secret keyspace its first key. Does nothing to any other keyspace.
pub async fn deal(link: &Link, keyspace: KeyspaceId) -> Result<()> {
    let entry = link.catalog().keyspace(keyspace)?.clone();
    if !entry.is_secret() || entry.keys.current().is_some() {
        return Ok(());
    }
    replace_key(link, &Keyring::new(), keyspace).await
}

pub(super) async fn replace_key(
    link: &Link,
    keyring: &Keyring,
    keyspace: KeyspaceId,
) -> Result<()> {
    for _ in 1..ATTEMPTS {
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
    random = fork(&mut random);
    let keys = |change| Change::Keys { keyspace, change };
    propose(link, keys(KeyChange::Propose(dealing))).await?;
    give_out(link, keyspace, &dealing, &halves).await?;
    let retired = old.retire(&key, &mut random);
    propose(link, keys(KeyChange::Activate { dealing, retired })).await?;
    Ok(())
}

/// A new generator. The old one moves on too, since its state would give the new one's away.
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

/// What `present` falls short of, as how many of which nodes, if it does.
fn shortfall<'a>(entry: &'a KeyspaceEntry, present: &[NodeId]) -> Option<(usize, &'a [NodeId])> {
    let destination = entry.moving_to.iter().map(|to| (&to.policy, &to.nodes[..]));
    let mut sets = [(&entry.policy, &entry.nodes[..])]
        .into_iter()
        .chain(destination);
    sets.find_map(|(policy, nodes)| {
        let needed = nodes_needed(policy, entry.keys.current().is_some());
        let found = nodes.iter().filter(|node| present.contains(node)).count();
        (found < needed).then_some((needed, nodes))
    })
}

/// Looks before anything changes, so that a dealing that cannot succeed leaves no trace.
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
            let (epoch, half) = (dealing.epoch, *half);
            check_charter(link, &entry)?;
            let mut round = operation.round::<()>(Service::Secrecy);
            for &node in holders
                .iter()
                .filter(|&&node| !stored.contains(&(node, half)))
            {
                let seat = entry.keys.seat_of(node);
                if let Some(share) = seat.and_then(|seat| shares.get(usize::from(seat.0))) {
                    let share = share.clone();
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
            while let Some((node, answer)) = round.next_answer().await {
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
        // A node that has yet to hear of the proposal is worth a moment.
        if enough && (!lagging || operation.attempts() >= 8) {
            return Ok(());
        }
        if let Err(error) = operation.retry().await {
            return if enough { Ok(()) } else { Err(error) };
        }
    }
}
