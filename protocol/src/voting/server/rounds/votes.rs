//! The gossip log and its tally, which change together, and this node's own part in both.
//!
//! A vote of this node's counts at once, and is signed before the same flush ends. Within a
//! round it never changes.

use std::mem;
use std::time::Duration;

use quorate_engine::Result;

use super::tally::Tally;
use crate::catalog::Catalog;
use crate::gossip::{self, Event, EventId, Head, Log, Received, VerifiedEvent};
use crate::ids::NodeId;
use crate::runtime::{Step, Storage};
use crate::voting::batch::{
    Batch, BatchId, MemberProgress, Payload, Position, Settled, VerifiedEntry, realm,
};
use crate::voting::rule::Vote;
use crate::voting::server::ledger::Ledger;
use crate::voting::server::tables::LOG;

pub(crate) struct Votes {
    me: NodeId,
    log: Log<Payload>,
    tally: Tally,
    /// Votes that are already in the tally, and that the next event will carry.
    unsigned: Vec<BatchId>,
    /// Whether there are receipts, or a new position, for the next event to state.
    has_news: bool,
    signed_at: Duration,
    /// For assertions: this node's vote when it last counted, and the round that it last stated.
    counted: Option<(Position, BatchId)>,
    stated_round: u64,
}

impl Votes {
    pub(super) fn open(step: &Step, ledger: &Ledger) -> Result<Self> {
        let log = Log::open(step, realm(ledger.catalog().cluster), LOG)?;
        Ok(Self {
            me: step.id,
            tally: Tally::open(step, &log, ledger)?,
            log,
            unsigned: Vec::new(),
            // An event for each start lets others tell when this disk is replaced by an older copy.
            has_news: true,
            signed_at: step.clock.uptime,
            counted: None,
            stated_round: 0,
        })
    }

    pub(super) fn log(&self) -> &Log<Payload> {
        &self.log
    }

    pub(super) fn tally(&self) -> &Tally {
        &self.tally
    }

    pub(crate) fn unsigned_count(&self) -> usize {
        self.unsigned.len()
    }

    pub(crate) fn has_news(&self) -> bool {
        self.has_news
    }

    pub(super) fn note_news(&mut self) {
        self.has_news = true;
    }

    pub(super) fn signed_at(&self) -> Duration {
        self.signed_at
    }

    /// This node's watermark for every chain.
    pub(crate) fn settled(&self) -> Settled {
        let heads = self.log.heads().into_iter();
        heads
            .map(|(id, head)| (id, self.tally.settled(id, head.sequence)))
            .collect()
    }

    /// Accepts the events of the members in `catalog`.
    pub(super) fn admit(&mut self, catalog: &Catalog) {
        let members = catalog.members.iter();
        self.log
            .admit(members.map(|(&id, member)| (id, member.key)));
    }

    /// Stores and counts the events of a push or a supply.
    pub(super) fn receive(
        &mut self,
        step: &mut Step,
        ledger: &Ledger,
        from: NodeId,
        message: gossip::Message,
    ) -> Result<Received<Payload>> {
        // Nothing rests on having these events until this node signs for them, or commits.
        let log = &mut self.log;
        let received =
            (step.storage).lazily(|storage| gossip::receive(log, storage, from, message))?;
        for event in &received.events {
            let Payload { votes, batch, .. } = &event.payload;
            self.has_news |= !votes.is_empty() || batch.is_some();
            note_stored(step, &event.payload);
            self.tally.hear(event, ledger, &step.credential.root);
        }
        Ok(received)
    }

    /// Keeps an event that was fetched for its batch, if its author signed it.
    pub(super) fn adopt_stray(
        &mut self,
        step: &mut Step,
        ledger: &Ledger,
        event: Event,
    ) -> Result<()> {
        if let Some(key) = self.log.key(event.header.author)
            && let Some(event) = event.verify(self.log.realm(), key)
        {
            self.log.examine(&mut step.storage, &event.event.header)?;
            note_stored(step, &event.payload);
            self.tally.adopt_stray(step, &event, ledger);
        }
        Ok(())
    }

    /// The event with this id, from its chain or from among the strays.
    pub(crate) fn find_event(&self, storage: &Storage, id: EventId) -> Result<Option<Event>> {
        match self.log.event(storage, id.author, id.sequence)? {
            Some(event) if event.header.id(self.log.realm()) == id => Ok(Some(event)),
            _ => Tally::stray(storage, id),
        }
    }

    /// Adds `batch` to this node's vote order, for good.
    pub(super) fn cast(&mut self, ledger: &Ledger, batch: BatchId) {
        debug_assert!(
            match batch.round {
                Some(_) => self.tally.candidate(self.me).is_none(),
                None => !self.tally.has_own_vote(&batch),
            },
            "a node votes once in a connected round, and once for an epidemic batch"
        );
        let sequence = self.log.head(self.me).sequence + 1;
        self.tally.count(self.me, sequence, batch, ledger);
        self.unsigned.push(batch);
    }

    pub(super) fn next_arrival(&mut self, ledger: &Ledger) -> Option<BatchId> {
        self.tally.next_arrival(ledger)
    }

    /// Signs one event with the votes so far, and with receipts for all that is held.
    pub(super) fn sign(
        &mut self,
        step: &mut Step,
        batch: Option<Batch>,
        status: MemberProgress,
    ) -> Result<VerifiedEvent<Payload>> {
        debug_assert!(
            status.position.round >= self.stated_round,
            "a node's position only rises"
        );
        self.stated_round = status.position.round;
        let votes = mem::take(&mut self.unsigned);
        let event = self.log.append(
            step,
            Payload {
                votes,
                batch,
                status,
            },
        )?;
        note_stored(step, &event.payload);
        self.has_news = false;
        self.signed_at = step.clock.uptime;
        Ok(event)
    }

    /// Counts a batch that this node has just signed.
    pub(super) fn note_proposal(
        &mut self,
        ledger: &Ledger,
        batch: BatchId,
        entries: Vec<VerifiedEntry>,
    ) {
        self.tally.propose(batch, entries.into(), ledger);
    }

    /// The commit rule's input for the next round.
    pub(super) fn count(&mut self, ledger: &Ledger) -> Vec<Vote<BatchId>> {
        let own = self.tally.candidate(self.me);
        debug_assert!(
            (self.counted).is_none_or(|(then, old)| then != ledger.position() || own == Some(old)),
            "a node's own vote in a round never changes"
        );
        self.counted = own.map(|own| (ledger.position(), own));
        self.tally.votes(&self.log, ledger)
    }

    /// Follows a commit.
    pub(super) fn prune(&mut self, storage: &mut Storage, ledger: &Ledger) {
        self.tally.prune(storage, ledger);
        self.has_news = true;
    }

    /// Rebuilds the tally for a state that was replaced. Votes that the old order had used up may
    /// be live in the new one.
    pub(super) fn recount(&mut self, step: &Step, ledger: &Ledger) -> Result<()> {
        debug_assert!(
            self.unsigned.is_empty(),
            "a recount would lose unsigned votes"
        );
        self.tally = Tally::open(step, &self.log, ledger)?;
        (self.counted, self.stated_round) = (None, 0);
        Ok(())
    }

    /// Passes over events of `author` that others have discarded.
    pub(crate) fn skip_to(&mut self, storage: &mut Storage, author: NodeId, place: Head) {
        self.log.skip_to(storage, author, place);
        if self.log.head(author) == place {
            self.tally.forget_chain(author);
        }
    }

    pub(crate) fn discard_through(
        &mut self,
        storage: &mut Storage,
        author: NodeId,
        sequence: u64,
    ) -> Result<()> {
        debug_assert!(
            sequence <= self.tally.settled(author, self.log.head(author).sequence),
            "only settled events are discarded"
        );
        self.log.discard_through(storage, author, sequence)
    }

    pub(super) fn forget(&mut self, storage: &mut Storage, member: NodeId) -> Result<()> {
        self.log.forget(storage, member)?;
        self.tally.forget_chain(member);
        self.counted.take_if(|_| member == self.me);
        Ok(())
    }
}

/// The proposal to raise the feature level is stored before the level has risen.
fn note_stored(step: &mut Step, payload: &Payload) {
    for entry in payload.batch.iter().flat_map(|batch| &batch.entries) {
        step.note_stored_level(entry.first_level());
    }
}

/// Whether each unconvicted voter's weight was counted once, and `winner` has more than is unheard.
pub(super) fn weights_add_up(votes: &[Vote<BatchId>], winner: BatchId, total: u64) -> bool {
    let (mut backing, mut rival, mut unheard) = (0, 0, 0);
    for vote in votes.iter().filter(|vote| !vote.convicted) {
        match vote.candidate {
            Some(candidate) if candidate == winner => backing += vote.weight.0,
            Some(_) => rival += vote.weight.0,
            None => unheard += vote.weight.0,
        }
    }
    backing + rival + unheard == total && backing > unheard
}
