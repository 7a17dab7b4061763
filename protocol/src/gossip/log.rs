//! The chains that one node holds, on disk, with the receipts and convictions that they imply.
//!
//! A chain never changes once held, and grows only by events that its author signed. A convicted
//! author's chain stops growing, so that nothing further of it is receipted.

use std::collections::{BTreeMap, BTreeSet};

use quorate_engine::{Error, ErrorKind, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::chain::{Chain, Entry, Floor};
use super::{Conviction, Event, EventId, Head, Header, Heads, Realm, Verified};
use crate::codec::encode;
use crate::identity::PublicKey;
use crate::ids::NodeId;
use crate::runtime::{Step, Storage, Table};

// The first byte of each key in the log's table.
pub(super) const FLOOR: u8 = 0;
const EVENT: u8 = 1;
pub(super) const CONVICTION: u8 = 2;
pub(super) const LOST_STATE: u8 = 3;

/// One node's copy of a log whose events carry a `P`.
pub struct Log<P> {
    pub(super) realm: Realm,
    pub(super) me: NodeId,
    table: Table,
    pub(super) keys: BTreeMap<NodeId, PublicKey>,
    pub(super) chains: BTreeMap<NodeId, Chain>,
    /// Events that overtook their predecessors, by author and sequence.
    pub(super) early: BTreeMap<(NodeId, u64), Verified<P>>,
    /// The time-table: the heads that each member last stated.
    rows: BTreeMap<NodeId, Heads>,
    /// By holder and author: how far the holder has signed for the very chain held here.
    receipts: BTreeMap<(NodeId, NodeId), u64>,
    pub(super) convictions: BTreeMap<NodeId, Conviction>,
    depth: u64,
    lost_state: bool,
}

pub(super) fn author_key(kind: u8, author: NodeId) -> Vec<u8> {
    [&[kind][..], &author.0.to_be_bytes()].concat()
}

pub(super) fn event_key(author: NodeId, sequence: u64) -> Vec<u8> {
    [&author_key(EVENT, author)[..], &sequence.to_be_bytes()].concat()
}

fn damaged(what: &str) -> Error {
    Error::new(ErrorKind::Damaged, format!("the gossip log {what}"))
}

impl<P: Serialize + DeserializeOwned> Log<P> {
    /// Opens the log kept in `table`. Call [`admit`](Self::admit) before it receives anything.
    pub fn open(step: &Step, realm: Realm, table: Table) -> Result<Self> {
        let storage = &step.storage;
        let mut log = Self {
            realm,
            me: step.id,
            table,
            keys: BTreeMap::new(),
            chains: BTreeMap::new(),
            early: BTreeMap::new(),
            rows: BTreeMap::new(),
            receipts: BTreeMap::new(),
            convictions: BTreeMap::new(),
            depth: 0,
            lost_state: Self::lost_state_in(storage, table)?,
        };
        for row in storage.scan_prefix(table, &[FLOOR]) {
            let (author, floor): (NodeId, Floor) = Storage::decode(&row?.1)?;
            if let Some(header) = &floor.header {
                log.depth = log.depth.max(header.depth);
                log.note_row(header);
            }
            log.chains.entry(author).or_default().floor = floor;
        }
        for row in storage.scan_prefix(table, &[EVENT]) {
            let event: Event = Storage::decode(&row?.1)?;
            let id = event.header.id(realm);
            if id.sequence != log.head(id.author).sequence + 1 {
                return Err(damaged("has a gap"));
            }
            log.index(id, &event);
        }
        for row in storage.scan_prefix(table, &[CONVICTION]) {
            let conviction: Conviction = Storage::decode(&row?.1)?;
            log.convictions.insert(conviction.culprit(), conviction);
        }
        Ok(log)
    }

    /// Accepts events by these authors from now on.
    pub fn admit(&mut self, authors: impl IntoIterator<Item = (NodeId, PublicKey)>) {
        self.keys.extend(authors);
    }

    /// Every event held, by author and then in order, for a host that rebuilds its memory.
    pub fn events<'a>(
        &self,
        storage: &'a Storage,
    ) -> impl Iterator<Item = Result<Verified<P>>> + use<'a, P> {
        let realm = self.realm;
        storage.scan_prefix(self.table, &[EVENT]).map(move |row| {
            let event: Event = Storage::decode(&row?.1)?;
            Verified::trusting(event.header.id(realm), event)
                .ok_or_else(|| damaged("has an event that cannot be decoded"))
        })
    }

    pub fn event(&self, storage: &Storage, author: NodeId, sequence: u64) -> Result<Option<Event>> {
        storage.load(self.table, &event_key(author, sequence))
    }

    /// Signs and stores this node's next event. The host pushes it, if it wants to.
    pub fn append(&mut self, step: &mut Step, payload: P) -> Result<Verified<P>> {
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
        self.store(&mut step.storage, id, &event);
        Ok(Verified { id, event, payload })
    }

    pub fn realm(&self) -> Realm {
        self.realm
    }

    pub fn key(&self, author: NodeId) -> Option<&PublicKey> {
        self.keys.get(&author)
    }

    pub fn head(&self, author: NodeId) -> Head {
        self.chains
            .get(&author)
            .map(Chain::head)
            .unwrap_or_default()
    }

    pub fn heads(&self) -> Heads {
        let heads = self.chains.iter().map(|(&id, chain)| (id, chain.head()));
        heads.collect()
    }

    /// The last event of `author` that was discarded or skipped.
    pub fn floor(&self, author: NodeId) -> u64 {
        let chain = self.chains.get(&author);
        chain.map_or(0, |chain| chain.floor.head.sequence)
    }

    /// How much of `author`'s chain, as it is held here, `holder` has signed for.
    pub fn receipted(&self, holder: NodeId, author: NodeId) -> u64 {
        if holder == self.me || holder == author {
            return self.head(author).sequence;
        }
        self.receipts.get(&(holder, author)).copied().unwrap_or(0)
    }

    /// Every author whose events are accepted or held.
    pub fn authors(&self) -> BTreeSet<NodeId> {
        self.keys
            .keys()
            .chain(self.chains.keys())
            .copied()
            .collect()
    }

    pub fn is_convicted(&self, author: NodeId) -> bool {
        self.convictions.contains_key(&author)
    }

    pub fn convictions(&self) -> impl Iterator<Item = &Conviction> {
        self.convictions.values()
    }

    /// Whether this node was shown an event of its own that it lacks. If so it signs no more.
    pub fn has_lost_state(&self) -> bool {
        self.lost_state
    }

    /// The size of the event that is held at the place of `id`.
    pub fn size_of(&self, id: EventId) -> usize {
        let chain = self.chains.get(&id.author);
        let entry = chain.and_then(|chain| chain.entry(id.sequence));
        entry.map_or(0, |entry| entry.bytes)
    }

    pub fn event_count(&self) -> usize {
        self.chains.values().map(Chain::events).sum()
    }

    pub fn bytes(&self) -> usize {
        self.chains.values().map(Chain::bytes).sum()
    }

    /// [`has_lost_state`](Self::has_lost_state), for a caller that has no log open.
    pub fn lost_state_in(storage: &Storage, table: Table) -> Result<bool> {
        Ok(storage.get(table, &[LOST_STATE])?.is_some())
    }

    /// The place of `sequence` in the chain held here, unless it is below the floor.
    pub fn place(&self, author: NodeId, sequence: u64) -> Option<Head> {
        let digest = self.chains.get(&author)?.digest_at(sequence)?;
        Some(Head { sequence, digest })
    }

    /// Forgets the events of `author` up to `sequence`.
    pub fn discard_through(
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

    /// Goes on from a place beyond the head. The host must have it on good authority that nothing
    /// in the chain that ends with this very digest still matters.
    pub fn skip_to(&mut self, storage: &mut Storage, author: NodeId, head: Head) {
        if self.is_followed(author) && head.sequence > self.head(author).sequence {
            self.raise_floor(storage, author, Floor { head, header: None });
        }
    }

    fn raise_floor(&mut self, storage: &mut Storage, author: NodeId, floor: Floor) {
        let sequence = floor.head.sequence;
        for passed in self.floor(author) + 1..=sequence.min(self.head(author).sequence) {
            storage.remove(self.table, &event_key(author, passed));
        }
        storage.save(self.table, &author_key(FLOOR, author), &(author, &floor));
        self.chains.entry(author).or_default().raise_floor(floor);
        self.early
            .retain(|&(by, early), _| by != author || early > sequence);
    }

    /// Forgets a former member altogether, except for its conviction.
    pub fn forget(&mut self, storage: &mut Storage, author: NodeId) -> Result<()> {
        self.discard_through(storage, author, self.head(author).sequence)?;
        storage.remove(self.table, &author_key(FLOOR, author));
        self.chains.remove(&author);
        self.keys.remove(&author);
        self.rows.remove(&author);
        self.early.retain(|&(by, _), _| by != author);
        self.receipts
            .retain(|&(holder, by), _| holder != author && by != author);
        Ok(())
    }

    pub(super) fn header(
        &self,
        storage: &Storage,
        author: NodeId,
        sequence: u64,
    ) -> Result<Option<Header>> {
        match self.chains.get(&author) {
            Some(chain) if chain.floor.head.sequence == sequence => Ok(chain.floor.header.clone()),
            _ => Ok(self.event(storage, author, sequence)?.map(|e| e.header)),
        }
    }

    pub(super) fn store(&mut self, storage: &mut Storage, id: EventId, event: &Event) {
        storage.save(self.table, &event_key(id.author, id.sequence), event);
        self.index(id, event);
    }

    pub(super) fn convict(&mut self, storage: &mut Storage, conviction: Conviction) {
        let culprit = conviction.culprit();
        storage.save(self.table, &author_key(CONVICTION, culprit), &conviction);
        self.convictions.insert(culprit, conviction);
        self.early.retain(|&(author, _), _| author != culprit);
        if culprit == self.me {
            self.note_lost_state(storage);
        }
    }

    pub(super) fn note_lost_state(&mut self, storage: &mut Storage) {
        if !self.lost_state {
            storage.save(self.table, &[LOST_STATE], &());
            self.lost_state = true;
        }
    }

    fn index(&mut self, id: EventId, event: &Event) {
        // A claimed depth is cut short, so that a liar cannot exhaust the clock.
        let depth = event.header.depth.min(self.depth.saturating_add(1 << 20));
        self.depth = self.depth.max(depth);
        self.chains.entry(id.author).or_default().push(Entry {
            digest: id.digest,
            depth,
            bytes: event.payload.len() + 160 + 40 * event.header.heads.len(),
        });
        self.note_row(&event.header);
        // Receipts can arrive before the event that they are for.
        for (&holder, row) in &self.rows {
            if row.get(&id.author).is_some_and(|h| h.digest == id.digest) {
                self.receipts.insert((holder, id.author), id.sequence);
            }
        }
    }

    fn note_row(&mut self, header: &Header) {
        for (&author, head) in &header.heads {
            let held = self.chains.get(&author);
            if held.and_then(|chain| chain.digest_at(head.sequence)) == Some(head.digest) {
                let receipt = self.receipts.entry((header.author, author)).or_default();
                *receipt = head.sequence.max(*receipt);
            }
        }
        self.rows.insert(header.author, header.heads.clone());
    }
}
