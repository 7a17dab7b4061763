//! Anti-entropy: one member says what it holds, and the other supplies the rest in causal order.
//!
//! Every message may be lost, repeated or late, and its sender may lie. Only signatures count.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use quorate_engine::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::event::{Conviction, VerifiedEvent};
use super::log::Log;
use super::message::{Message, Pull, Supply};
use crate::ids::NodeId;
use crate::runtime::Storage;

/// A supply ends with the event that takes it past this size.
const SUPPLY_BYTES: usize = 1 << 20;

/// What came of one message.
#[derive(Debug)]
pub struct Received<P> {
    /// The events that were new, and are now stored. Each author's are in order.
    pub events: Vec<VerifiedEvent<P>>,
    /// To be sent back.
    pub reply: Option<Message>,
    /// Chains that the sender says it cannot supply up to these floors. It may be lying.
    pub floors: BTreeMap<NodeId, u64>,
}

/// Asks for whatever `log` lacks.
pub(crate) fn pull<P: Serialize + DeserializeOwned>(log: &Log<P>) -> Message {
    Message::Pull(Pull {
        heads: log.admitted().map(|id| (id, log.head(id))).collect(),
        convicted: log.convictions().map(Conviction::culprit).collect(),
    })
}

/// Whether the sender of `pull` claims events that `log` lacks and would accept.
pub(crate) fn has_news<P: Serialize + DeserializeOwned>(log: &Log<P>, pull: &Pull) -> bool {
    let mut heads = pull.heads.iter();
    heads.any(|(&id, head)| log.is_followed(id) && head.sequence > log.head(id).sequence)
}

/// Handles a message from the member `from`.
pub fn receive<P: Serialize + DeserializeOwned>(
    log: &mut Log<P>,
    storage: &mut Storage,
    from: NodeId,
    message: Message,
) -> Result<Received<P>> {
    let mut received = Received {
        events: Vec::new(),
        reply: None,
        floors: BTreeMap::new(),
    };
    match message {
        Message::Pull(pull) => {
            received.reply = Some(Message::Supply(supply(log, storage, from, &pull)?));
        }
        Message::Push(events) => {
            let had_gap = log.has_early_events(from);
            for event in events {
                log.accept(storage, event, &mut received.events)?;
            }
            if log.has_early_events(from) && !had_gap {
                received.reply = Some(pull(log));
            }
        }
        Message::Supply(supply) => {
            for conviction in supply.convictions {
                log.consider(storage, conviction);
            }
            for header in &supply.evidence {
                log.examine(storage, header)?;
            }
            for event in supply.events {
                log.accept(storage, event, &mut received.events)?;
            }
            if supply.has_more && !received.events.is_empty() {
                received.reply = Some(pull(log));
            }
            received.floors = supply.floors;
            received.floors.retain(|&author, floor| {
                log.is_followed(author) && *floor > log.head(author).sequence
            });
        }
    }
    Ok(received)
}

/// What the member `to` lacks, by its `pull`.
pub(crate) fn supply<P: Serialize + DeserializeOwned>(
    log: &Log<P>,
    storage: &Storage,
    to: NodeId,
    pull: &Pull,
) -> Result<Supply> {
    let mut supply = Supply::default();
    let is_wanted = |id| pull.heads.contains_key(&id) && !pull.convicted.contains(&id);
    let news = log.convictions();
    let news = news.filter(|conviction| is_wanted(conviction.culprit()));
    supply.convictions = news.cloned().collect();

    let mut next = BinaryHeap::new();
    for (&author, chain) in log.chains() {
        if !is_wanted(author) {
            continue;
        }
        let theirs = pull.heads[&author];
        let (floor, head) = (chain.floor().head.sequence, chain.head().sequence);
        let held = chain.digest_at(theirs.sequence);
        if held.is_some_and(|held| held != theirs.digest) {
            (supply.evidence).extend(log.header(storage, author, theirs.sequence)?);
        } else if theirs.sequence >= head {
            continue;
        } else if author == to {
            supply.evidence.extend(log.header(storage, author, head)?);
        } else if let Some(summary) = chain.summary(theirs.sequence + 1) {
            next.push(Reverse((summary.depth, author, theirs.sequence + 1)));
        } else {
            supply.floors.insert(author, floor);
        }
    }

    // Merging the chains by depth puts every event after those that its author had seen.
    let mut bytes = 0;
    while bytes < SUPPLY_BYTES
        && let Some(Reverse((_, author, sequence))) = next.pop()
    {
        let chain = &log.chains()[&author];
        bytes += chain.summary(sequence).map_or(0, |summary| summary.bytes);
        supply.events.extend(log.event(storage, author, sequence)?);
        if let Some(summary) = chain.summary(sequence + 1) {
            next.push(Reverse((summary.depth, author, sequence + 1)));
        }
    }
    supply.has_more = !next.is_empty();
    Ok(supply)
}
