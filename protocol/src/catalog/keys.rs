//! What the catalog knows of a secret keyspace's keys: never a key or a share, only their hashes,
//! who holds which share, and older keys encrypted under the current one.
//!
//! A key is *proposed*, so that nodes accept its shares; *activated* once enough of them do, which
//! *retires* the key before it; and a retired key is *forgotten* once no ciphertext needs it.
//! Epochs only grow, and an abandoned proposal's epoch is not used again.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use crate::ids::{Digest, KeyEpoch, NodeId};
use crate::policy::MAX_NODES;

/// How many shares a key is split into: enough for the old and the new nodes of any move.
pub const SEATS: usize = 2 * MAX_NODES;

/// Which of a key's [`SEATS`] shares a node holds. Unlike its position among the keyspace's
/// nodes, it stays the same through a move, so that no node ever gets a second share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Seat(pub u8);

/// The public record of one dealt key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dealing {
    /// Which of the keyspace's keys this is.
    pub epoch: KeyEpoch,
    /// The hash of the list of every share's hash, for the key that decrypts.
    pub reading: Digest,
    /// The same for the key that only encrypts, in the public-key form.
    pub writing: Option<Digest>,
}

/// An older key, encrypted under the current one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RetiredKey {
    /// Which key it is.
    pub epoch: KeyEpoch,
    /// Its ciphertext.
    pub wrapped: Bytes,
}

/// One step of dealing or replacing a key. Each may be repeated without effect.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum KeyChange {
    /// Lets nodes accept shares of a new key, in place of any earlier proposal.
    Propose(Dealing),
    /// Makes the proposed key current. `retired` must hold every key that is still needed.
    Activate {
        /// The key that was proposed.
        dealing: Dealing,
        /// The earlier keys, encrypted under it.
        retired: Vec<RetiredKey>,
    },
    /// Drops the retired keys older than `before`.
    Forget {
        /// The oldest key to keep.
        before: KeyEpoch,
    },
}

/// The keys of one keyspace. Empty if it is not secret, or has not been dealt a key yet.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keys {
    current: Option<Dealing>,
    proposed: Option<Dealing>,
    retired: Vec<RetiredKey>,
    epochs_used: u32,
    holders: BTreeSet<NodeId>,
    /// The seats of the holders, and of all that have been holders of the current key.
    seats: BTreeMap<NodeId, Seat>,
    due: Option<String>,
}

impl Keys {
    /// The key that new values are sealed under.
    pub fn current(&self) -> Option<&Dealing> {
        self.current.as_ref()
    }

    /// The key whose shares are being dealt.
    pub fn proposed(&self) -> Option<&Dealing> {
        self.proposed.as_ref()
    }

    /// The earlier keys that ciphertext may still be under, oldest first.
    pub fn retired(&self) -> &[RetiredKey] {
        &self.retired
    }

    /// The epoch that new values are sealed under; 0 where there is no key.
    pub fn epoch(&self) -> KeyEpoch {
        self.current.map_or(KeyEpoch(0), |dealing| dealing.epoch)
    }

    /// The epoch for the next proposal.
    pub fn next_epoch(&self) -> KeyEpoch {
        KeyEpoch(self.epochs_used.saturating_add(1))
    }

    /// Whether a node may take a new write that was sealed under `epoch`.
    pub fn accepts(&self, epoch: KeyEpoch) -> bool {
        epoch == self.epoch()
    }

    /// Whether what was sealed under `epoch` can still be opened.
    pub fn knows(&self, epoch: KeyEpoch) -> bool {
        self.accepts(epoch) || self.retired.iter().any(|key| key.epoch == epoch)
    }

    /// The share that `node` is to hold, if it is a holder.
    pub fn seat_of(&self, node: NodeId) -> Option<Seat> {
        self.seats
            .get(&node)
            .copied()
            .filter(|_| self.holders.contains(&node))
    }

    /// Every node that may have been given a share of the current key, with its seat.
    pub fn grants(&self) -> impl Iterator<Item = (NodeId, Seat)> + '_ {
        self.seats.iter().map(|(&node, &seat)| (node, seat))
    }

    /// The nodes that are to hold shares.
    pub fn holders(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.holders.iter().copied()
    }

    /// Why the keyspace should be re-keyed, if it should.
    pub fn due(&self) -> Option<&str> {
        self.due.as_deref()
    }

    /// Whether a re-key has begun and not finished.
    pub fn is_rekeying(&self) -> bool {
        self.proposed.is_some() || !self.retired.is_empty()
    }

    /// Makes exactly `nodes` the holders. One that ever had a seat of the current key has the
    /// same again. A seat goes to a second node only once all have been used.
    ///
    /// A key that is being dealt is abandoned: its dealer counted shares on the earlier nodes.
    pub fn seat(&mut self, nodes: impl IntoIterator<Item = NodeId>) {
        self.proposed = None;
        self.holders = nodes.into_iter().collect();
        for &node in &self.holders {
            if !self.seats.contains_key(&node) {
                let users = |seat: &Seat| {
                    let users = self.seats.iter().filter(|(_, used)| *used == seat);
                    users.map(|(user, _)| self.holders.contains(user)).max()
                };
                let least_used = (0..SEATS as u8).map(Seat).min_by_key(users);
                self.seats.extend(least_used.map(|seat| (node, seat)));
            }
        }
    }

    /// Records that the key or a share may be in the wrong hands. So may a share of a key that
    /// is being dealt, which is therefore abandoned.
    pub fn mark_due(&mut self, reason: String) {
        self.proposed = None;
        if self.current.is_some() {
            self.due.get_or_insert(reason);
        }
    }

    /// Takes one step, or fails with [`ErrorKind::Conflict`] if another got in its way.
    pub fn apply(&mut self, change: &KeyChange) -> Result<()> {
        let before = self.epoch();
        match change {
            KeyChange::Propose(dealing) if self.proposed == Some(*dealing) => {}
            KeyChange::Propose(dealing) if dealing.epoch == self.next_epoch() => {
                self.epochs_used = dealing.epoch.0;
                self.proposed = Some(*dealing);
            }
            KeyChange::Activate { dealing, .. } if self.current == Some(*dealing) => {}
            KeyChange::Activate { dealing, retired } if self.proposed == Some(*dealing) => {
                self.retired = self.still_needed(retired)?;
                self.current = self.proposed.take();
                self.due = None;
                self.seats.retain(|node, _| self.holders.contains(node));
            }
            KeyChange::Forget { before } => self.retired.retain(|key| key.epoch >= *before),
            KeyChange::Propose(_) | KeyChange::Activate { .. } => {
                let message =
                    "another re-key, a revocation or a change of members overtook this re-key";
                return Err(Error::new(ErrorKind::Conflict, message));
            }
        }
        debug_assert!(self.epoch() >= before, "key epochs only rise");
        Ok(())
    }

    /// Picks from `offered` each key that ciphertext may still be under.
    fn still_needed(&self, offered: &[RetiredKey]) -> Result<Vec<RetiredKey>> {
        let retired = self.retired.iter().map(|key| key.epoch);
        retired
            .chain(self.current.map(|dealing| dealing.epoch))
            .map(|epoch| {
                offered
                    .iter()
                    .find(|key| key.epoch == epoch)
                    .cloned()
                    .ok_or_else(|| {
                        let message =
                            format!("the new key would lose the key of epoch {}", epoch.0);
                        Error::new(ErrorKind::Conflict, message)
                    })
            })
            .collect()
    }
}
