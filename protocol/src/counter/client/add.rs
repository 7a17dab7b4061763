//! Makes one addition, which counts at most once however often it is sent.
//!
//! An addition has a subtotal to itself until it is acknowledged, and a subtotal whose addition
//! failed is never used again. So no addition is carried by another's message. An addition moves
//! to a new subtotal only if no node can have stored it.

use std::collections::BTreeSet;

use bytes::Bytes;
use parking_lot::Mutex;
use quorate_engine::{ErrorKind, Result};
use rand::RngExt;

use super::generation::probe_generation;
use super::subtotals::{OwnSubtotal, SubtotalCache};
use crate::catalog::KeyspaceEntry;
use crate::counter::message::Add;
use crate::counter::record::{Author, Generation};
use crate::ids::Epoch;
use crate::policy::CheckedPolicy;
use crate::runtime::{Operation, Refusal};
use crate::secrecy::Keyring;

/// One call of `add`, across all its attempts.
pub(super) struct Addition<'a> {
    pub(super) operation: &'a Operation,
    pub(super) keyring: &'a Keyring,
    pub(super) cache: &'a Mutex<SubtotalCache>,
    pub(super) key: &'a Bytes,
    pub(super) amount: i64,
}

enum Delivery {
    Acknowledged,
    /// The generation is closed, and no node has the addition.
    TooLate,
}

impl Addition<'_> {
    /// Returns whether the addition opened a subtotal.
    pub(super) async fn run(&self) -> Result<bool> {
        let operation = self.operation;
        loop {
            // The encryption key comes first, since fetching it may outlast a generation.
            self.keyring.sealer(operation, &*operation.entry()?).await?;
            let generation = self.generation().await?;
            let idle = self.cache.lock().take(self.key, generation);
            let mut subtotal = idle.unwrap_or_else(|| {
                OwnSubtotal::open(
                    generation,
                    operation.link().random(|random| random.random()),
                )
            });
            subtotal.add(self.amount);
            match self.deliver(&subtotal).await? {
                Delivery::Acknowledged => {
                    let is_new = subtotal.is_new();
                    self.cache.lock().put_back(self.key, subtotal);
                    return Ok(is_new);
                }
                Delivery::TooLate => operation.retry().await?,
            }
        }
    }

    async fn generation(&self) -> Result<Generation> {
        let operation = self.operation;
        loop {
            let (entry, uptime) = (operation.entry()?, operation.link().clock().uptime);
            if let Some(generation) = self.cache.lock().generation(entry.changed, uptime) {
                return Ok(generation);
            }
            if let Some(generation) = probe_generation(operation, &entry).await {
                self.cache.lock().set_generation(generation, uptime);
                return Ok(generation);
            }
            operation.retry().await?;
        }
    }

    /// Sends the subtotal until a write quorum has stored it, or it is known to be too late.
    async fn deliver(&self, subtotal: &OwnSubtotal) -> Result<Delivery> {
        let operation = self.operation;
        let (mut stored, mut changed, mut request) = (BTreeSet::new(), Epoch(0), None);
        let mut in_doubt = false;
        loop {
            let entry = operation.entry()?;
            if changed != entry.changed {
                // The nodes or the encryption key may be different, so earlier answers are void.
                (stored, changed, request) = (BTreeSet::new(), entry.changed, None);
            }
            let request = match &mut request {
                Some(request) => request,
                None => request.insert(self.request(&entry, subtotal).await?),
            };
            let quorum = entry.joint_quorum();
            let mut may_have_it = quorum.members(&operation.catalog());
            may_have_it.retain(|node| !stored.contains(node));
            let mut fanout = operation.fanout();
            fanout.send_all(may_have_it.iter().copied(), request.clone());
            let mut closed = BTreeSet::new();
            while let Some((node, answer)) = fanout.next_answer().await {
                if is_surely_not_stored(&entry, &answer) {
                    may_have_it.retain(|&other| other != node);
                }
                match answer {
                    Ok(true) => drop(stored.insert(node)),
                    Ok(false) => drop(closed.insert(node)),
                    Err(_) => {}
                }
                if quorum.reached(CheckedPolicy::write, |node| stored.contains(&node)) {
                    return Ok(Delivery::Acknowledged);
                }
            }
            in_doubt |= !may_have_it.is_empty();
            debug_assert!(
                in_doubt || stored.is_empty(),
                "a stored addition is never moved"
            );
            operation.set_in_doubt(in_doubt);
            if !closed.is_empty() {
                self.cache.lock().forget_generation();
                if !in_doubt {
                    return Ok(Delivery::TooLate);
                }
                if !quorum.reached(CheckedPolicy::write, |node| !closed.contains(&node)) {
                    let message = "the addition took so long to reach enough nodes that they no \
                                   longer tell whether they have it";
                    return Err(operation.error(ErrorKind::Unavailable, message));
                }
            }
            operation.retry().await?;
        }
    }

    async fn request(&self, entry: &KeyspaceEntry, subtotal: &OwnSubtotal) -> Result<Add> {
        let author = Author {
            entry,
            cipher: &self.keyring.sealer(self.operation, entry).await?,
            credential: &self.operation.link().credential(),
        };
        Ok(Add {
            keyspace: entry.id,
            key: self.key.clone(),
            record: author.record(self.key, subtotal.kind(), subtotal.sum()),
        })
    }
}

fn is_surely_not_stored(entry: &KeyspaceEntry, answer: &Result<bool, Refusal>) -> bool {
    match answer {
        Err(Refusal::Unreachable(_)) => true,
        // A Byzantine node can keep a signed record that it claims to refuse.
        _ if entry.policy.faulty() > 0 => false,
        Ok(stored) => !stored,
        Err(refusal) => !refusal.may_have_acted(),
    }
}
