//! The first step of every write: making an intent, and bringing it to the nodes.

use std::sync::Arc;

use bytes::Bytes;
use quorate_engine::Result;
use rand::RngExt;

use super::attempt::Attempt;
use super::replies::Replies;
use super::state::CallerState;
use crate::identity::Right;
use crate::ids::{Digest, KeyEpoch};
use crate::policy::Spread;
use crate::quorum::intent::{Change, Content, Intent, ReadSet};
use crate::quorum::message::{GetClock, Prepare, PrepareReply, Undecided, Verdict};
use crate::quorum::outcome::Decision;
use crate::quorum::part::Part;
use crate::quorum::signed::Stamp;
use crate::quorum::version::{Kind, Version};
use crate::runtime::{Fanout, Operation, Writes};
use crate::secrecy::Keyring;

/// A transaction's values travel in messages of about this size.
const CHUNK_BYTES: usize = 16 << 20;

/// Writes whose values are ciphertext, all under one key epoch.
pub(super) struct SealedWrites {
    pub(super) key_epoch: KeyEpoch,
    pub(super) values: Writes,
}

/// An intent on its way to the nodes, and what they have said of it.
pub(super) struct PendingWrite {
    intent: Arc<Intent>,
    /// One for each change.
    values: Vec<Option<Bytes>>,
    /// False when a resolver finishes another writer's put.
    by_writer: bool,
    replies: Replies<PrepareReply>,
    may_be_held: bool,
}

/// The attempt for a new intent: the caller may write, and knows the nodes' clocks and catalog.
pub(super) async fn begin_write<'a>(
    operation: &'a Operation,
    state: &'a Arc<CallerState>,
) -> Result<Attempt<'a>> {
    loop {
        let attempt = Attempt::new(operation, state)?;
        attempt.authorize(Right::Write)?;
        if state.clock.is_fresh(attempt.uptime()) {
            return Ok(attempt);
        }
        let is_done = |stamps: &Replies<Stamp>| attempt.quorums().can_write(stamps.anyone());
        let is_genuine = |stamp: &Stamp| observe(&attempt, stamp);
        if is_done(&attempt.poll(GetClock, is_genuine, is_done).await) {
            state.clock.heard_write_quorum(attempt.uptime());
            return Ok(attempt);
        }
        operation.retry().await?;
    }
}

pub(super) async fn seal(
    attempt: &Attempt<'_>,
    keyring: &Keyring,
    writes: &Writes,
) -> Result<SealedWrites> {
    let cipher = keyring.sealer(attempt.operation, &attempt.entry).await?;
    let values = writes.iter().map(|(key, value)| {
        let sealed = value.clone().map(|value| cipher.seal(key, value));
        (key.clone(), sealed)
    });
    Ok(SealedWrites {
        key_epoch: cipher.epoch(),
        values: values.collect(),
    })
}

impl PendingWrite {
    /// A new intent of the caller's own, under a new version.
    pub(super) fn new(
        attempt: &Attempt,
        kind: Kind,
        SealedWrites { key_epoch, values }: SealedWrites,
        read_set: ReadSet,
    ) -> Self {
        let describe = |value: &Bytes| Content {
            len: value.len() as u32,
            key_epoch,
            digest: attempt.is_byzantine().then(|| Digest::of(value)),
        };
        let change = |(key, value): (Bytes, Option<Bytes>)| {
            let content = value.as_ref().map(describe);
            (Change { key, content }, value)
        };
        let (changes, values) = values.into_iter().map(change).unzip();
        let mut intent = Intent {
            version: next_version(attempt, kind, &read_set),
            changes,
            read_set,
            signed: None,
        };
        attempt.signer().sign_intent(&mut intent);
        Self {
            by_writer: true,
            ..Self::of_another_writer(Arc::new(intent), values)
        }
    }

    /// `values` has one for each change.
    pub(super) fn of_another_writer(intent: Arc<Intent>, values: Vec<Option<Bytes>>) -> Self {
        debug_assert_eq!(
            values.len(),
            intent.changes.len(),
            "a value for each change"
        );
        Self {
            intent,
            values,
            by_writer: false,
            replies: Replies::new(),
            may_be_held: false,
        }
    }

    pub(super) fn intent(&self) -> &Intent {
        &self.intent
    }

    pub(super) fn replies(&self) -> &Replies<PrepareReply> {
        &self.replies
    }

    /// Whether any node may have taken it, or may yet.
    pub(super) fn may_be_held(&self) -> bool {
        self.may_be_held
    }

    /// Whether a write quorum holds every change as the newest of its key.
    pub(super) fn is_clear(&self, attempt: &Attempt) -> bool {
        write_quorum_says(attempt, &self.replies, &Verdict::CLEAR)
    }

    /// The positions of the changes that no write quorum holds as the newest of their key.
    pub(super) fn outranked(&self, attempt: &Attempt) -> Vec<u32> {
        let is_outranked = |position: &u32| {
            let holds_as_newest = |reply: &PrepareReply| match &reply.verdict {
                Verdict::Held { outranked, .. } => outranked.binary_search(position).is_err(),
                _ => false,
            };
            !attempt
                .quorums()
                .can_write(self.replies.who(holds_as_newest))
        };
        (0..self.values.len() as u32).filter(is_outranked).collect()
    }

    /// The decision, if someone else has resolved the intent already.
    pub(super) fn decision(&self) -> Option<&Decision> {
        self.replies.iter().find_map(|reply| match &reply.verdict {
            Verdict::Decided(decision) => Some(decision),
            _ => None,
        })
    }

    /// The intents that conflict with it. A resolver cannot pick a higher version, so for a
    /// resolver the undecided intents that outrank it count too.
    pub(super) fn blockers(&self) -> Vec<Undecided> {
        let blocker = |reply: &PrepareReply| match reply.verdict {
            Verdict::Blocked(other) => Some(other),
            Verdict::Held { by, .. } if !self.by_writer => by,
            _ => None,
        };
        self.replies.iter().filter_map(blocker).collect()
    }

    /// Sends the intent to the nodes that have not replied to it, and gathers their replies.
    pub(super) async fn prepare(&mut self, attempt: &Attempt<'_>) {
        let is_put = self.intent.version.kind == Kind::Put;
        let values = (0..).zip(self.values.clone());
        let values = values.filter_map(|(position, value)| Some((position, value?)));
        let mut values = values.collect::<Vec<_>>().into_iter().peekable();
        loop {
            let (mut chunk, mut size_bytes) = (Vec::new(), 0);
            while let Some(value) = values.next_if(|_| size_bytes < CHUNK_BYTES || is_put) {
                size_bytes += value.1.len();
                chunk.push(value);
            }
            let is_last = values.peek().is_none();
            let hoped = if is_last {
                Verdict::CLEAR
            } else {
                Verdict::Partial
            };
            let fanout = self.send(attempt, chunk);
            self.gather(attempt, fanout, &hoped).await;
            if is_last || !write_quorum_says(attempt, &self.replies, &hoped) {
                break;
            }
            self.replies = Replies::new();
        }
        if attempt.quorums().can_write(self.replies.anyone()) {
            attempt.state.clock.heard_write_quorum(attempt.uptime());
        }
        if self.replies.iter().any(|reply| reply.needs_a_client) {
            attempt.resolve_abandoned_soon();
        }
    }

    /// Sends each node its pieces of the values in `chunk`, or else the whole values.
    fn send<'a>(
        &self,
        attempt: &Attempt<'a>,
        chunk: Vec<(u32, Bytes)>,
    ) -> Fanout<'a, PrepareReply> {
        let (entry, policy) = (&attempt.entry, &attempt.entry.policy);
        let request = |parts| {
            attempt.request(Prepare {
                intent: Arc::clone(&self.intent),
                parts,
                by_writer: self.by_writer,
            })
        };
        let mut nodes = attempt.quorums().members();
        nodes.retain(|&node| self.replies.get(node).is_none());
        let mut fanout = attempt.operation.fanout();
        let in_pieces = policy.spread() == Spread::Direct && policy.pieces_needed() > 1;
        if in_pieces && self.by_writer && entry.moving_to.is_none() {
            let mut by_node = vec![Vec::with_capacity(chunk.len()); entry.nodes.len()];
            for (position, value) in &chunk {
                let pieces = Part::split(policy, entry.nodes.len(), value);
                for (parts, piece) in by_node.iter_mut().zip(pieces) {
                    parts.push((*position, piece));
                }
            }
            for (node, parts) in entry.nodes.iter().zip(by_node) {
                if nodes.contains(node) {
                    fanout.send(*node, request(parts));
                }
            }
        } else {
            let whole = |(position, value)| (position, Part::whole(value));
            fanout.send_all(nodes, request(chunk.into_iter().map(whole).collect()));
        }
        fanout
    }

    /// Waits until a write quorum has said `hoped` or, for a transaction, no longer can.
    async fn gather(
        &mut self,
        attempt: &Attempt<'_>,
        mut fanout: Fanout<'_, PrepareReply>,
        hoped: &Verdict,
    ) {
        let (version, verifier) = (self.intent.version, attempt.verifier());
        let is_genuine = |reply: &PrepareReply| match &reply.verdict {
            Verdict::Decided(decision) if !verifier.check_decision(version, decision) => false,
            _ => observe(attempt, &reply.clock),
        };
        let is_done = |replies: &Replies<PrepareReply>| {
            let may_agree = |node| replies.get(node).is_none_or(|it| it.verdict == *hoped);
            write_quorum_says(attempt, replies, hoped)
                || version.kind == Kind::Transaction && !attempt.quorums().can_write(may_agree)
        };
        attempt
            .gather(&mut fanout, &mut self.replies, is_genuine, is_done)
            .await;
        // A Byzantine node may keep what it claims to refuse.
        self.may_be_held |= fanout.may_have_acted() || attempt.is_byzantine();
    }
}

fn write_quorum_says(
    attempt: &Attempt,
    replies: &Replies<PrepareReply>,
    verdict: &Verdict,
) -> bool {
    let agreeing = replies.who(|reply| reply.verdict == *verdict);
    attempt.quorums().can_write(agreeing)
}

/// Moves the caller's clock up to a node's. Returns false for a forged one.
fn observe(attempt: &Attempt, stamp: &Stamp) -> bool {
    let clock = &attempt.state.clock;
    let is_genuine = stamp.version.time <= clock.time() || attempt.verifier().check_stamp(stamp);
    if is_genuine {
        clock.observe(stamp.version.time);
    }
    is_genuine
}

fn next_version(attempt: &Attempt, kind: Kind, read_set: &ReadSet) -> Version {
    let (link, operation) = (attempt.link(), attempt.operation);
    let read = read_set.keys.values().map(|seen| seen.version.time);
    // A call that keeps losing aims further ahead, so that a slow link cannot starve it.
    let spent = link.timeout().saturating_sub(operation.time_left());
    let lead = if operation.attempts() > 1 {
        spent.as_micros() as u64
    } else {
        0
    };
    let seen = read.fold(link.clock().now.0, u64::max);
    Version {
        epoch: attempt.entry.changed,
        time: attempt.state.clock.tick(seen, lead),
        nonce: link.random(|random| random.random()),
        kind,
    }
}
