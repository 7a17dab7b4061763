//! The chains that one node holds, on disk, with the receipts and convictions that they imply.
//!
//! A chain never changes once held, and grows only by events that its author signed. A convicted
//! author's chain stops growing, so that nothing further of it is receipted.

use std::collections::{BTreeMap, BTreeSet};

use quorate_engine::{Error, ErrorKind, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::chain::{EventChain, Floor, Summary};
use super::event::{Conviction, Event, EventId, Head, Header, Heads, Realm, VerifiedEvent};
use super::receipts::Receipts;
use super::store::Store;
use crate::codec::encode;
use crate::identity::PublicKey;
use crate::ids::NodeId;
use crate::runtime::{Step, Storage, Table};

/// How many events of one author may wait for a predecessor, and how large each may be.
const MAX_EARLY_EVENTS: u64 = 16;
const MAX_EARLY_BYTES: usize = 256 << 10;
/// An author's events are refused while this much of its chain is held.
const MAX_CHAIN_EVENTS: usize = 1 << 20;
const MAX_CHAIN_BYTES: usize = (2 << 30) - 1;
/// One event moves the Lamport clock no further than this, so that a liar cannot exhaust it.
const MAX_DEPTH_STEP: u64 = 1 << 20;

/// One node's copy of a log whose events carry a `P`.
pub struct Log<P> {
    realm: Realm,
    me: NodeId,
    store: Store,
    keys: BTreeMap<NodeId, PublicKey>,
    chains: BTreeMap<NodeId, EventChain>,
    /// Events that overtook their predecessors, by author and sequence.
    early: BTreeMap<(NodeId, u64), VerifiedEvent<P>>,
    receipts: Receipts,
    convictions: BTreeMap<NodeId, Conviction>,
    /// The Lamport clock.
    depth: u64,
    lost_state: bool,
}

fn damaged(what: &str) -> Error {
    Error::new(ErrorKind::Damaged, format!("the gossip log {what}"))
}

impl<P: Serialize + DeserializeOwned> Log<P> {
    /// Opens the log kept in `table`. Call [`admit`](Self::admit) before it receives anything.
    pub fn open(step: &Step, realm: Realm, table: Table) -> Result<Self> {
        let (storage, store) = (&step.storage, Store(table));
        let mut log = Self {
            realm,
            me: step.id,
            store,
            keys: BTreeMap::new(),
            chains: BTreeMap::new(),
            early: BTreeMap::new(),
            receipts: Receipts::default(),
            convictions: BTreeMap::new(),
            depth: 0,
            lost_state: store.has_lost_state(storage)?,
        };
        for floor in store.floors(storage) {
            let (author, floor) = floor?;
            if let Some(header) = &floor.header {
                log.depth = log.depth.max(header.depth);
                log.receipts.note_row(header, &log.chains);
            }
            log.chains.insert(author, EventChain::above(floor));
        }
        for event in store.events(storage) {
            let event = event?;
            let id = event.header.id(realm);
            if id.sequence != log.head(id.author).sequence + 1 {
                return Err(damaged("has a gap"));
            }
            log.index(id, &event);
        }
        for conviction in store.convictions(storage) {
            let conviction = conviction?;
            log.convictions.insert(conviction.culprit(), conviction);
        }
        Ok(log)
    }

    /// Accepts events by these authors from now on.
    pub fn admit(&mut self, authors: impl IntoIterator<Item = (NodeId, PublicKey)>) {
        self.keys.extend(authors);
    }

    /// Every event held, by author and then in order, for a host that rebuilds its memory.
    pub(crate) fn events<'a>(
        &self,
        storage: &'a Storage,
    ) -> impl Iterator<Item = Result<VerifiedEvent<P>>> + use<'a, P> {
        let realm = self.realm;
        self.store.events(storage).map(move |event| {
            let event = event?;
            VerifiedEvent::from_stored(event.header.id(realm), event)
                .ok_or_else(|| damaged("has an event that cannot be decoded"))
        })
    }

    pub(crate) fn event(
        &self,
        storage: &Storage,
        author: NodeId,
        sequence: u64,
    ) -> Result<Option<Event>> {
        self.store.event(storage, author, sequence)
    }

    /// Signs and stores this node's next event. The host pushes it, if it wants to.
    pub(crate) fn append(&mut self, step: &mut Step, payload: P) -> Result<VerifiedEvent<P>> {
        if self.lost_state {
            let message = "this node has lost some of its own events, and must be replaced";
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        let mut heads = self.heads();
        let after = heads.remove(&self.me).unwrap_or_default();
        let signer = (self.me, &step.credential.key);
        let depth = self.depth.saturating_add(1);
        let event = Event::sign(self.realm, signer, after, depth, heads, encode(&payload));
        let id = event.header.id(self.realm);
        self.extend(&mut step.storage, id, &event);
        Ok(VerifiedEvent { id, event, payload })
    }

    pub(crate) fn realm(&self) -> Realm {
        self.realm
    }

    pub(crate) fn key(&self, author: NodeId) -> Option<&PublicKey> {
        self.keys.get(&author)
    }

    pub(crate) fn head(&self, author: NodeId) -> Head {
        self.chains
            .get(&author)
            .map(EventChain::head)
            .unwrap_or_default()
    }

    pub(crate) fn heads(&self) -> Heads {
        let heads = self.chains.iter().map(|(&id, chain)| (id, chain.head()));
        heads.collect()
    }

    /// The last event of `author` that was discarded or skipped.
    pub(crate) fn floor(&self, author: NodeId) -> u64 {
        let chain = self.chains.get(&author);
        chain.map_or(0, |chain| chain.floor().head.sequence)
    }

    /// How much of `author`'s chain, as it is held here, `holder` has signed for.
    pub(crate) fn receipted(&self, holder: NodeId, author: NodeId) -> u64 {
        if holder == self.me || holder == author {
            return self.head(author).sequence;
        }
        self.receipts.get(holder, author)
    }

    /// Every author whose events are accepted or held.
    pub(crate) fn authors(&self) -> BTreeSet<NodeId> {
        self.keys
            .keys()
            .chain(self.chains.keys())
            .copied()
            .collect()
    }

    pub(crate) fn is_convicted(&self, author: NodeId) -> bool {
        self.convictions.contains_key(&author)
    }

    pub(crate) fn convictions(&self) -> impl Iterator<Item = &Conviction> {
        self.convictions.values()
    }

    /// Whether this node was shown an event of its own that it lacks. If so it signs no more.
    pub(crate) fn has_lost_state(&self) -> bool {
        self.lost_state
    }

    /// The size of the event held at the place of `id`, whatever its digest.
    pub(crate) fn size_of(&self, id: EventId) -> usize {
        let chain = self.chains.get(&id.author);
        let summary = chain.and_then(|chain| chain.summary(id.sequence));
        summary.map_or(0, |summary| summary.bytes)
    }

    pub(crate) fn event_count(&self) -> usize {
        self.chains.values().map(EventChain::events).sum()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.chains.values().map(EventChain::bytes).sum()
    }

    /// [`has_lost_state`](Self::has_lost_state), for a caller that has no log open.
    pub(crate) fn lost_state_in(storage: &Storage, table: Table) -> Result<bool> {
        Store(table).has_lost_state(storage)
    }

    /// The place of `sequence` in the chain held here, unless it is below the floor.
    pub(crate) fn place(&self, author: NodeId, sequence: u64) -> Option<Head> {
        let digest = self.chains.get(&author)?.digest_at(sequence)?;
        Some(Head { sequence, digest })
    }

    /// Forgets the events of `author` up to `sequence`.
    pub(crate) fn discard_through(
        &mut self,
        storage: &mut Storage,
        author: NodeId,
        sequence: u64,
    ) -> Result<()> {
        let place = self.place(author, sequence);
        if let Some(head) = place.filter(|_| sequence > self.floor(author)) {
            let header = self.header(storage, author, sequence)?;
            self.raise_floor(storage, author, Floor { head, header });
        }
        Ok(())
    }

    /// Skips to a place beyond the head. The host must know that every event up to that digest is
    /// of no more use.
    pub fn skip_to(&mut self, storage: &mut Storage, author: NodeId, head: Head) {
        if self.is_followed(author) && head.sequence > self.head(author).sequence {
            self.raise_floor(storage, author, Floor { head, header: None });
        }
    }

    fn raise_floor(&mut self, storage: &mut Storage, author: NodeId, floor: Floor) {
        let sequence = floor.head.sequence;
        for passed in self.floor(author) + 1..=sequence.min(self.head(author).sequence) {
            self.store.remove_event(storage, author, passed);
        }
        self.store.save_floor(storage, author, &floor);
        self.chains.entry(author).or_default().raise_floor(floor);
        self.early
            .retain(|&(by, early), _| by != author || early > sequence);
    }

    /// Forgets a former member altogether, except for its conviction.
    pub(crate) fn forget(&mut self, storage: &mut Storage, author: NodeId) -> Result<()> {
        self.discard_through(storage, author, self.head(author).sequence)?;
        self.store.remove_floor(storage, author);
        self.chains.remove(&author);
        self.keys.remove(&author);
        self.early.retain(|&(by, _), _| by != author);
        self.receipts.forget(author);
        Ok(())
    }

    /// Convicts the culprit if the proof holds.
    pub(super) fn consider(&mut self, storage: &mut Storage, conviction: Conviction) {
        let culprit = conviction.culprit();
        let holds = |key| conviction.verify(self.realm, key);
        if !self.is_convicted(culprit) && self.keys.get(&culprit).is_some_and(holds) {
            self.convict(storage, conviction);
        }
    }

    /// Convicts the author of `header` if it contradicts the chain held here.
    pub(crate) fn examine(&mut self, storage: &mut Storage, header: &Header) -> Result<()> {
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

    /// Whether new events of `author` are accepted from others.
    pub(super) fn is_followed(&self, author: NodeId) -> bool {
        author != self.me && self.keys.contains_key(&author) && !self.is_convicted(author)
    }

    /// Stores `event` if it is the next of its chain, and then any that waited for it.
    pub(super) fn accept(
        &mut self,
        storage: &mut Storage,
        event: Event,
        accepted: &mut Vec<VerifiedEvent<P>>,
    ) -> Result<()> {
        let (author, sequence) = (event.header.author, event.header.sequence);
        let head = self.head(author).sequence;
        if sequence <= head || author == self.me {
            return self.examine(storage, &event.header);
        }
        let is_full = (self.chains.get(&author)).is_some_and(|chain| {
            chain.events() >= MAX_CHAIN_EVENTS || chain.bytes() >= MAX_CHAIN_BYTES
        });
        let may_wait =
            sequence - head <= MAX_EARLY_EVENTS && event.payload.len() <= MAX_EARLY_BYTES;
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
            self.extend(storage, next.id, &next.event);
            accepted.push(next);
        }
    }

    pub(super) fn admitted(&self) -> impl Iterator<Item = NodeId> {
        self.keys.keys().copied()
    }

    pub(super) fn chains(&self) -> &BTreeMap<NodeId, EventChain> {
        &self.chains
    }

    pub(super) fn has_early_events(&self, author: NodeId) -> bool {
        self.early.keys().any(|&(by, _)| by == author)
    }

    pub(super) fn header(
        &self,
        storage: &Storage,
        author: NodeId,
        sequence: u64,
    ) -> Result<Option<Header>> {
        match self.chains.get(&author) {
            Some(chain) if chain.floor().head.sequence == sequence => {
                Ok(chain.floor().header.clone())
            }
            _ => Ok(self.event(storage, author, sequence)?.map(|e| e.header)),
        }
    }

    fn extend(&mut self, storage: &mut Storage, id: EventId, event: &Event) {
        debug_assert!(
            id.sequence - 1 == self.head(id.author).sequence
                && event.header.previous == self.head(id.author).digest,
            "a chain grows only at its head"
        );
        self.store.save_event(storage, event);
        self.index(id, event);
    }

    fn convict(&mut self, storage: &mut Storage, conviction: Conviction) {
        let culprit = conviction.culprit();
        self.store.save_conviction(storage, &conviction);
        self.convictions.insert(culprit, conviction);
        self.early.retain(|&(author, _), _| author != culprit);
        if culprit == self.me {
            self.note_lost_state(storage);
        }
    }

    fn note_lost_state(&mut self, storage: &mut Storage) {
        if !self.lost_state {
            self.store.save_lost_state(storage);
            self.lost_state = true;
        }
    }

    fn index(&mut self, id: EventId, event: &Event) {
        let depth = event
            .header
            .depth
            .min(self.depth.saturating_add(MAX_DEPTH_STEP));
        self.depth = self.depth.max(depth);
        self.chains.entry(id.author).or_default().push(Summary {
            digest: id.digest,
            depth,
            bytes: event.payload.len() + 160 + 40 * event.header.heads.len(),
        });
        self.receipts.note_row(&event.header, &self.chains);
        self.receipts.note_event(id);
    }
}
