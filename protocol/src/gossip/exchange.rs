//! Anti-entropy: one member says what it holds, and the other supplies the rest in causal order.
//!
//! Every message may be lost, repeated or late, and its sender may lie. Only signatures count.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use quorate_engine::Result;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Conviction, Event, Header, Heads, Log, Verified};
use crate::ids::NodeId;
use crate::runtime::Storage;

/// A supply ends with the event that takes it past this size.
const SUPPLY_BYTES: usize = 1 << 20;
/// How many events of one author may wait for a predecessor, and how large each may be.
const EARLY_EVENTS: u64 = 16;
const EARLY_BYTES: usize = 256 << 10;
/// An author's events are refused while this much of its chain is held.
const CHAIN_EVENTS: usize = 1 << 20;
const CHAIN_BYTES: usize = (2 << 30) - 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Pull(Pull),
    Supply(Supply),
    /// New events of the sender's own.
    Push(Vec<Event>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pull {
    /// Of every chain that the sender wants, even if it has none of it.
    pub heads: Heads,
    pub convicted: BTreeSet<NodeId>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Supply {
    pub events: Vec<Event>,
    /// Signed events that contradict the heads in the pull.
    pub evidence: Vec<Header>,
    pub convictions: Vec<Conviction>,
    /// The floors of those chains whose next event the supplier has already discarded.
    pub floors: BTreeMap<NodeId, u64>,
    pub has_more: bool,
}

/// What came of one message.
#[derive(Debug)]
pub struct Received<P> {
    /// The events that were new, and are now stored. Each author's are in order.
    pub events: Vec<Verified<P>>,
    /// For the sender.
    pub reply: Option<Message>,
    /// Chains that the sender says it cannot supply up to these floors. It may be lying.
    pub floors: BTreeMap<NodeId, u64>,
}

impl<P: Serialize + DeserializeOwned> Log<P> {
    pub fn pull(&self) -> Message {
        Message::Pull(Pull {
            heads: self.keys.keys().map(|&id| (id, self.head(id))).collect(),
            convicted: self.convictions.keys().copied().collect(),
        })
    }

    /// Whether the sender of `pull` claims events that would be accepted here.
    pub fn lacks_any(&self, pull: &Pull) -> bool {
        let mut heads = pull.heads.iter();
        heads.any(|(&id, head)| self.is_followed(id) && head.sequence > self.head(id).sequence)
    }

    /// Handles a message from the member `from`.
    pub fn receive(
        &mut self,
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
                received.reply = Some(Message::Supply(self.supply(storage, from, &pull)?));
            }
            Message::Push(events) => {
                let missing = |log: &Self| log.early.keys().any(|&(author, _)| author == from);
                let missed_before = missing(self);
                for event in events {
                    self.accept(storage, event, &mut received.events)?;
                }
                if missing(self) && !missed_before {
                    received.reply = Some(self.pull());
                }
            }
            Message::Supply(supply) => {
                for conviction in supply.convictions {
                    self.consider(storage, conviction);
                }
                for header in &supply.evidence {
                    self.examine(storage, header)?;
                }
                for event in supply.events {
                    self.accept(storage, event, &mut received.events)?;
                }
                if supply.has_more && !received.events.is_empty() {
                    received.reply = Some(self.pull());
                }
                received.floors = supply.floors;
                received.floors.retain(|&author, floor| {
                    self.is_followed(author) && *floor > self.head(author).sequence
                });
            }
        }
        Ok(received)
    }

    /// Convicts the culprit if the proof holds.
    pub fn consider(&mut self, storage: &mut Storage, conviction: Conviction) {
        let culprit = conviction.culprit();
        let holds = |key| conviction.verify(self.realm, key);
        if !self.is_convicted(culprit) && self.keys.get(&culprit).is_some_and(holds) {
            self.convict(storage, conviction);
        }
    }

    /// Convicts the author of `header` if it contradicts the chain held here.
    pub fn examine(&mut self, storage: &mut Storage, header: &Header) -> Result<()> {
        let (author, sequence) = (header.author, header.sequence);
        let Some(key) = self.keys.get(&author) else {
            return Ok(());
        };
        let chain = self.chains.get(&author);
        let digest_at = |sequence| chain.and_then(|chain| chain.digest_at(sequence));
        let digest = header.id(self.realm).digest;
        let before = sequence.saturating_sub(1);
        let contradicted = match (digest_at(sequence), digest_at(before)) {
            (Some(held), _) => (held != digest).then_some(sequence),
            (None, Some(held)) => (held != header.previous).then_some(before),
            (None, None) => None,
        };
        let is_lacked = sequence > self.head(author).sequence;
        if author == self.me && is_lacked && header.verify(self.realm, key).is_some() {
            self.note_lost_state(storage);
        }
        if let Some(place) = contradicted
            && let Some(first) = self.header(storage, author, place)?
        {
            let second = header.clone();
            self.consider(storage, Conviction { first, second });
        }
        Ok(())
    }

    pub(super) fn is_followed(&self, author: NodeId) -> bool {
        author != self.me && self.keys.contains_key(&author) && !self.is_convicted(author)
    }

    fn accept(
        &mut self,
        storage: &mut Storage,
        event: Event,
        accepted: &mut Vec<Verified<P>>,
    ) -> Result<()> {
        let (author, sequence) = (event.header.author, event.header.sequence);
        let head = self.head(author).sequence;
        if sequence <= head || author == self.me {
            return self.examine(storage, &event.header);
        }
        let is_full = (self.chains.get(&author))
            .is_some_and(|chain| chain.events() >= CHAIN_EVENTS || chain.bytes() >= CHAIN_BYTES);
        let may_wait = sequence - head <= EARLY_EVENTS && event.payload.len() <= EARLY_BYTES;
        if !self.is_followed(author) || is_full || !(sequence == head + 1 || may_wait) {
            return Ok(());
        }
        if let Some(verified) = event.verify(self.realm, &self.keys[&author]) {
            self.early.insert((author, sequence), verified);
        }
        loop {
            let head = self.head(author);
            let Some(next) = self.early.remove(&(author, head.sequence + 1)) else {
                return Ok(());
            };
            if head.digest != next.event.header.previous {
                return self.examine(storage, &next.event.header);
            }
            self.store(storage, next.id, &next.event);
            accepted.push(next);
        }
    }

    fn supply(&self, storage: &Storage, to: NodeId, pull: &Pull) -> Result<Supply> {
        let mut supply = Supply::default();
        let is_wanted = |id| pull.heads.contains_key(&id) && !pull.convicted.contains(&id);
        let news = self.convictions();
        let news = news.filter(|conviction| is_wanted(conviction.culprit()));
        supply.convictions = news.cloned().collect();

        let mut next = BinaryHeap::new();
        for (&author, chain) in &self.chains {
            if !is_wanted(author) {
                continue;
            }
            let theirs = pull.heads[&author];
            let (floor, head) = (chain.floor.head.sequence, chain.head().sequence);
            let held = chain.digest_at(theirs.sequence);
            if held.is_some_and(|held| held != theirs.digest) {
                (supply.evidence).extend(self.header(storage, author, theirs.sequence)?);
            } else if theirs.sequence >= head {
                continue;
            } else if author == to {
                supply.evidence.extend(self.header(storage, author, head)?);
            } else if let Some(entry) = chain.entry(theirs.sequence + 1) {
                next.push(Reverse((entry.depth, author, theirs.sequence + 1)));
            } else {
                supply.floors.insert(author, floor);
            }
        }

        // Merging the chains by depth puts every event after those that its author had seen.
        let mut bytes = 0;
        while bytes < SUPPLY_BYTES
            && let Some(Reverse((_, author, sequence))) = next.pop()
        {
            let chain = &self.chains[&author];
            bytes += chain.entry(sequence).map_or(0, |entry| entry.bytes);
            supply.events.extend(self.event(storage, author, sequence)?);
            if let Some(entry) = chain.entry(sequence + 1) {
                next.push(Reverse((entry.depth, author, sequence + 1)));
            }
        }
        supply.has_more = !next.is_empty();
        Ok(supply)
    }
}
