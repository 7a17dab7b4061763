//! Making an intent, and bringing it to the nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;
use rand::RngExt;

use super::context::{Context, Memory, Replies};
use crate::identity::Right;
use crate::ids::{Digest, KeyEpoch, NodeId};
use crate::policy::Spread;
use crate::quorum::intent::{Change, Content, Guards, Intent};
use crate::quorum::message::{Ask, Receipt, Undecided, Verdict};
use crate::quorum::outcome::Decision;
use crate::quorum::part::Part;
use crate::quorum::proof::Stamp;
use crate::quorum::version::{Kind, Version};
use crate::runtime::Operation;

/// A writer that has not heard the nodes for this long first asks for their clocks. An intent far
/// below them could not be withdrawn, and its writer would be left in doubt.
const CLOCK_STAYS_FRESH: Duration = Duration::from_secs(1);
/// A transaction's values travel in messages of about this size.
const CHUNK_BYTES: usize = 16 << 20;

/// Ciphertext by key, all under one key epoch. `None` deletes.
pub struct Sealed {
    pub key_epoch: KeyEpoch,
    pub values: BTreeMap<Bytes, Option<Bytes>>,
}

/// An intent on its way, with a value for each of its changes.
pub struct Offer {
    pub intent: Arc<Intent>,
    pub values: Vec<Option<Bytes>>,
    pub receipts: Replies<Receipt>,
    /// Whether any node may have taken it, or may yet.
    pub may_be_held: bool,
}

impl Offer {
    pub fn new(intent: Arc<Intent>, values: Vec<Option<Bytes>>) -> Self {
        Self {
            intent,
            values,
            receipts: Replies::new(),
            may_be_held: false,
        }
    }

    /// Whether a write quorum holds every change as the newest of its key.
    pub fn is_clear(&self, context: &Context) -> bool {
        is_clear(context, &self.receipts)
    }

    /// The positions of the changes that no write quorum holds as the newest of their key.
    pub fn outranked(&self, context: &Context) -> Vec<u32> {
        let is_outranked = |position: &u32| {
            !context.quorums().can_write(self.receipts.who(|receipt| {
                matches!(&receipt.verdict, Verdict::Held { outranked, .. } if outranked.binary_search(position).is_err())
            }))
        };
        (0..self.values.len() as u32).filter(is_outranked).collect()
    }

    pub fn decision(&self) -> Option<&Decision> {
        self.receipts
            .iter()
            .find_map(|receipt| match &receipt.verdict {
                Verdict::Decided(decision) => Some(decision),
                _ => None,
            })
    }

    /// The transactions that it met, and the puts too if it reads their keys or cannot pass them.
    pub fn blockers(&self, by_owner: bool) -> Vec<Undecided> {
        let blocker = |receipt: &Receipt| match receipt.verdict {
            Verdict::Blocked(other) => Some(other),
            Verdict::Held { by, .. } if !by_owner => by,
            _ => None,
        };
        self.receipts.iter().filter_map(blocker).collect()
    }
}

fn is_clear(context: &Context, receipts: &Replies<Receipt>) -> bool {
    context
        .quorums()
        .can_write(receipts.who(|receipt| receipt.verdict == Verdict::CLEAR))
}

/// The context for a new intent: the caller may write, and knows the nodes' clocks and catalog.
pub async fn prepare<'a>(operation: &'a Operation, memory: &'a Arc<Memory>) -> Result<Context<'a>> {
    loop {
        let context = Context::new(operation, memory)?;
        context.authorize(Right::Write)?;
        let heard_at = memory.clock.lock().heard_at;
        if heard_at.is_some_and(|at| context.uptime() < at + CLOCK_STAYS_FRESH) {
            return Ok(context);
        }
        let is_done = |stamps: &Replies<Stamp>| context.quorums().can_write(stamps.anyone());
        let stamps = context
            .poll(Ask::Clock, |stamp| context.observe(stamp), is_done)
            .await;
        if is_done(&stamps) {
            memory.clock.lock().heard_at = Some(context.uptime());
            return Ok(context);
        }
        operation.retry().await?;
    }
}

impl Context<'_> {
    /// Moves the caller's clock up to a node's. Returns false for a forged one.
    fn observe(&self, stamp: &Stamp) -> bool {
        let known = self.memory.clock.lock().time;
        let is_genuine = stamp.version.time <= known || self.notary().check_stamp(stamp);
        if is_genuine {
            let mut clock = self.memory.clock.lock();
            clock.time = clock.time.max(stamp.version.time);
        }
        is_genuine
    }

    pub fn draft(&self, kind: Kind, sealed: Sealed, guards: Guards) -> Offer {
        let Sealed { key_epoch, values } = sealed;
        let describe = |value: &Bytes| Content {
            len: value.len() as u32,
            key_epoch,
            digest: self.notary().is_needed().then(|| Digest::of(value)),
        };
        let change = |(key, value): (Bytes, Option<Bytes>)| {
            let content = value.as_ref().map(describe);
            (Change { key, content }, value)
        };
        let (changes, values) = values.into_iter().map(change).unzip();
        let version = self.next_version(kind, &guards);
        let mut intent = Intent {
            version,
            changes,
            guards,
            signed: None,
        };
        self.notary().sign_intent(&mut intent);
        Offer::new(Arc::new(intent), values)
    }

    fn next_version(&self, kind: Kind, guards: &Guards) -> Version {
        let link = self.link();
        let read = guards.keys.values().map(|seen| seen.version.time).max();
        // A call that keeps losing aims further ahead, so that a slow link cannot starve it.
        let spent = link.timeout().saturating_sub(self.operation.time_left());
        let lead = if self.operation.attempts() > 1 {
            spent.as_micros() as u64
        } else {
            0
        };
        let mut clock = self.memory.clock.lock();
        let known = clock.time.max(read.unwrap_or(0)).max(link.clock().now.0);
        clock.time = known.saturating_add(1 + lead);
        Version {
            epoch: self.entry.changed,
            time: clock.time,
            nonce: link.random(|random| random.random()),
            kind,
        }
    }

    /// Sends the intent to the nodes that have not given a receipt for it, and gathers theirs.
    pub async fn offer(&self, offer: &mut Offer, by_owner: bool) {
        let is_atomic = offer.intent.version.kind == Kind::Transaction;
        let values = (0..).zip(offer.values.clone());
        let mut values = values
            .filter_map(|(position, value)| Some((position, value?)))
            .collect::<Vec<_>>()
            .into_iter()
            .peekable();
        loop {
            let (mut chunk, mut size_bytes) = (Vec::new(), 0);
            while let Some(value) = values.next_if(|_| size_bytes < CHUNK_BYTES || !is_atomic) {
                size_bytes += value.1.len();
                chunk.push(value);
            }
            let hoped = if values.peek().is_some() {
                Verdict::Partial
            } else {
                Verdict::CLEAR
            };
            self.offer_chunk(offer, chunk, by_owner, &hoped).await;
            let is_going_well = self
                .quorums()
                .can_write(offer.receipts.who(|receipt| receipt.verdict == hoped));
            if hoped != Verdict::Partial || !is_going_well {
                break;
            }
            offer.receipts.0.clear();
        }
        if self.quorums().can_write(offer.receipts.anyone()) {
            self.memory.clock.lock().heard_at = Some(self.uptime());
        }
        if offer.receipts.iter().any(|receipt| receipt.needs_a_client) {
            self.tidy_soon();
        }
    }

    async fn offer_chunk(
        &self,
        offer: &mut Offer,
        chunk: Vec<(u32, Bytes)>,
        by_owner: bool,
        hoped: &Verdict,
    ) {
        let (policy, version) = (&self.entry.policy, offer.intent.version);
        let request = |parts| {
            let intent = Arc::clone(&offer.intent);
            self.request(Ask::Offer {
                intent,
                parts,
                by_owner,
            })
        };
        let mut nodes = self.quorums().members();
        nodes.retain(|&node| offer.receipts.get(node).is_none());
        let mut round = self.round();
        let in_pieces = policy.spread() == Spread::Direct && policy.pieces_needed() > 1;
        if in_pieces && by_owner && self.entry.moving_to.is_none() {
            let mut shares = vec![Vec::with_capacity(chunk.len()); self.entry.nodes.len()];
            for (position, value) in &chunk {
                let pieces = Part::split(policy, shares.len(), value);
                shares
                    .iter_mut()
                    .zip(pieces)
                    .for_each(|(share, piece)| share.push((*position, piece)));
            }
            for (&node, share) in self
                .entry
                .nodes
                .iter()
                .zip(shares)
                .filter(|(node, _)| nodes.contains(node))
            {
                round.ask(node, &request(share));
            }
        } else {
            let parts = chunk
                .into_iter()
                .map(|(position, value)| (position, Part::whole(value)));
            round.ask_all(nodes, &request(parts.collect()));
        }
        let genuine = |receipt: &Receipt| match &receipt.verdict {
            Verdict::Decided(decision) if !self.notary().check_decision(version, decision) => false,
            _ => self.observe(&receipt.clock),
        };
        let is_done = |receipts: &Replies<Receipt>| {
            let may_agree = |node: NodeId| {
                receipts
                    .get(node)
                    .is_none_or(|receipt| receipt.verdict == *hoped)
            };
            self.quorums()
                .can_write(receipts.who(|receipt| receipt.verdict == *hoped))
                || version.kind == Kind::Transaction && !self.quorums().can_write(may_agree)
        };
        self.gather(&mut round, &mut offer.receipts, genuine, is_done)
            .await;
        // A faulty node may keep what it claims to refuse.
        offer.may_be_held |= round.may_have_acted() || self.notary().is_needed();
    }
}
