//! Messages between members. The sender is known, and may be lying about everything else.

use std::collections::BTreeSet;
use std::mem;

use quorate_engine::Result;

use super::Server;
use crate::gossip::{self, Event, EventId};
use crate::ids::NodeId;
use crate::runtime::{Service, Step};
use crate::voting::batch::{BatchId, Entry, Payload, Settled, Status};
use crate::voting::message::{Greeting, Peer};
use crate::voting::outbox::Custody;
use crate::voting::tally::Tally;

/// No honest member misses more: one for each voter, and each acceptor.
const MAX_FETCHED: usize = 256;
const FETCHED_BYTES: usize = 4 << 20;

impl Server {
    pub(super) fn hear(&mut self, step: &mut Step, from: NodeId, message: Peer) -> Result<()> {
        self.timers.heard_from = Some(from);
        self.timers.heard_at.insert(from, step.clock.uptime);
        match message {
            Peer::Gossip(message, greeting) => {
                if let Some(greeting) = greeting {
                    self.hear_greeting(step, from, *greeting);
                }
                self.hear_gossip(step, from, message)?;
            }
            Peer::Forward(entries) => self.hear_forwarded(step, entries)?,
            Peer::Ordering(message) if self.may_sign() && self.is_connected() => {
                let (before, round) = (self.sequencer.ballot(), self.ledger.round() + 1);
                let reply = (self.sequencer).receive(&mut step.storage, from, message, round);
                if let Some(reply) = reply {
                    step.untyped_send([from], Service::Gossip, &Peer::Ordering(reply));
                }
                if self.sequencer.ballot() != before {
                    self.outbox.rewind();
                    self.timers.note_new_sequencer(step);
                }
            }
            Peer::Ordering(_) => {}
            Peer::Fetch(events) => {
                self.fetches.insert(from, events);
            }
            Peer::Fetched(event) => self.hear_fetched(step, *event)?,
            Peer::Inquire(query) => {
                self.inquiries.insert(from, query);
            }
            Peer::Vouch(position, places) => self.vouch(step, from, position, &places),
            Peer::Vouched(position, places) => self.hear_vouched(from, position, places),
            Peer::Offer {
                query,
                round,
                answer,
            } => self.catch_up.hear_offer(step, from, (query, round, answer)),
            Peer::Countersign(query, round) => {
                let (desk, standing) = self.desk();
                desk.countersign(step, &standing, from, (query, round))?;
            }
            Peer::Signed {
                query,
                round,
                signature,
            } => {
                (self.catch_up).hear_signature(step, from, (query, round), signature);
                if let Some(signature) = signature {
                    (self.desk).add_signature(step, from, (query, round), signature);
                }
            }
            Peer::Attestations(attestations) => self.proofs.hear(step, from, attestations),
            Peer::Proof(proof) if self.is_stranded(step) => {
                let may_sign = !self.log.has_lost_state();
                self.proofs.leap(step, &proof, may_sign);
            }
            Peer::Proof(_) => {}
            Peer::Notice(notice) => {
                if notice.verify(&step.credential.root) {
                    self.evictions.record(&mut step.storage, *notice);
                }
            }
        }
        Ok(())
    }

    /// Asks one member for the events that this node lacks.
    pub fn pull_from(&mut self, step: &mut Step, member: NodeId) {
        self.timers.note_pull(step, member);
        self.send_gossip(step, member, self.log.pull());
        if self.timers.is_stuck(step) || !self.settings.push {
            self.fetch_from(step, vec![member]);
        }
    }

    pub(super) fn fetch_from(&self, step: &mut Step, members: Vec<NodeId>) {
        let missing = self.missing_batches().into_iter().map(|batch| batch.event);
        let missing: Vec<_> = missing.collect();
        if !missing.is_empty() {
            step.untyped_send(members, Service::Gossip, &Peer::Fetch(missing));
        }
    }

    /// A group answers each member's last request of each kind, so that small ones cannot pile up
    /// large answers.
    pub(super) fn answer_members(&mut self, step: &mut Step) -> Result<()> {
        for (from, events) in mem::take(&mut self.fetches) {
            let mut bytes = 0;
            for &id in events.iter().take(MAX_FETCHED) {
                if bytes < FETCHED_BYTES
                    && let Some(event) = self.find_event(step, id)?
                {
                    bytes += event.payload.len();
                    step.untyped_send([from], Service::Gossip, &Peer::Fetched(Box::new(event)));
                }
            }
        }
        for (from, query) in mem::take(&mut self.inquiries) {
            if self.may_sign() {
                let round = self.ledger.round();
                let answer = query.subject.answer(&self.ledger, &step.storage, round)?;
                let query = query.digest();
                step.untyped_send(
                    [from],
                    Service::Gossip,
                    &Peer::Offer {
                        query,
                        round,
                        answer,
                    },
                );
            }
        }
        self.answer_pulls(step)
    }

    fn answer_pulls(&mut self, step: &mut Step) -> Result<()> {
        for (from, pull) in mem::take(&mut self.pulls) {
            let is_worth_a_pull = !self.is_introduced || self.log.lacks_any(&pull);
            let pull = gossip::Message::Pull(pull);
            if let Some(supply) = self.log.receive(&mut step.storage, from, pull)?.reply {
                self.send_gossip(step, from, supply);
            }
            // Members that meet only briefly should both gain by it.
            if is_worth_a_pull && self.settings.push && self.timers.may_pull(step, from) {
                self.pull_from(step, from);
            }
        }
        Ok(())
    }

    pub(super) fn status(&self, step: &Step) -> Status {
        Status {
            position: self.ledger.position(),
            tolerance: self.assured_tolerance(step),
            settled: self.settled(),
        }
    }

    pub(super) fn settled(&self) -> Settled {
        let heads = self.log.heads().into_iter();
        heads
            .map(|(id, head)| (id, self.tally.settled(id, head.sequence)))
            .collect()
    }

    /// The batches that the next round may need, and that this node has not seen.
    pub(super) fn missing_batches(&self) -> BTreeSet<BatchId> {
        let voters = self.ledger.catalog().voters();
        let mut batches: BTreeSet<_> = voters
            .filter_map(|(id, _)| self.tally.candidate(id))
            .chain(self.sequencer.batches(self.ledger.round() + 1))
            .collect();
        let decreed = self.evictions.batches_ahead(self.ledger.position());
        batches.extend(decreed.into_iter().flatten().map(|(_, batch)| batch));
        batches.retain(|batch| self.counts_votes() && !self.tally.has_seen(batch));
        batches
    }

    fn send_gossip(&self, step: &mut Step, to: NodeId, message: gossip::Message) {
        let epoch = step.catalog().epoch;
        let greeting = Greeting {
            status: self.may_sign().then(|| self.status(step)),
            echo: self.ledger.settled_at(self.peers.round(to)),
            epoch,
            attested_by: self.proofs.attested_by(epoch),
            is_stranded: self.is_stranded(step),
            frozen_for: self.evictions.frozen_for(),
        };
        let message = Peer::Gossip(message, Some(Box::new(greeting)));
        step.untyped_send([to], Service::Gossip, &message);
    }

    fn hear_greeting(&mut self, step: &mut Step, from: NodeId, greeting: Greeting) {
        if let Some(news) = self.proofs.news_for(&greeting) {
            step.untyped_send([from], Service::Gossip, &news);
        }
        if let Some(attempt) = greeting.frozen_for {
            for notice in self.evictions.endings(attempt) {
                let notice = Peer::Notice(Box::new(notice.clone()));
                step.untyped_send([from], Service::Gossip, &notice);
            }
        }
        if let Some(echo) = greeting.echo {
            self.peers.note_echo(from, echo, &self.ledger);
        }
        if let Some(status) = greeting.status {
            self.peers.note(from, status, true, &self.ledger);
        }
    }

    fn hear_gossip(
        &mut self,
        step: &mut Step,
        from: NodeId,
        message: gossip::Message,
    ) -> Result<()> {
        let is_supply = matches!(message, gossip::Message::Supply(_));
        if let gossip::Message::Pull(pull) = message {
            self.pulls.insert(from, pull);
            return Ok(());
        }
        // Nothing rests on having these events until this node signs for them, or commits.
        let log = &mut self.log;
        let received = (step.storage).lazily(|storage| log.receive(storage, from, message))?;
        for event in received.events {
            let Payload { votes, batch, .. } = &event.payload;
            self.has_news |= !votes.is_empty() || batch.is_some();
            self.tally.hear(&event, &self.ledger, &step.credential.root);
            let (author, status) = (event.id.author, event.payload.status);
            self.peers.note(author, status, false, &self.ledger);
            self.timers.heard_at.insert(author, step.clock.uptime);
        }
        if let Some(pull) = received.reply {
            self.send_gossip(step, from, pull);
        }
        if is_supply {
            self.gaps.note(from, received.floors);
        }
        if is_supply && !self.is_introduced {
            self.introduced_by.insert(from);
        }
        Ok(())
    }

    fn hear_forwarded(&mut self, step: &mut Step, entries: Vec<Entry>) -> Result<()> {
        if !self.may_sign() || !self.is_connected() || self.outbox.is_full() {
            return Ok(());
        }
        for entry in entries {
            if let Ok(checked) = entry.check(&step.credential.root)
                && !checked.had_expired(step.clock.now)
                && !self.ledger.is_moot(&step.storage, &checked)?
            {
                self.outbox.add(step, entry, checked, Custody::Forwarded);
            }
        }
        Ok(())
    }

    fn find_event(&self, step: &Step, id: EventId) -> Result<Option<Event>> {
        match self.log.event(&step.storage, id.author, id.sequence)? {
            Some(event) if event.header.id(self.log.realm()) == id => Ok(Some(event)),
            _ => Tally::stray(&step.storage, id),
        }
    }

    fn hear_fetched(&mut self, step: &mut Step, event: Event) -> Result<()> {
        let realm = self.log.realm();
        let id = event.header.id(realm);
        if self.missing_batches().iter().any(|batch| batch.event == id)
            && let Some(key) = self.log.key(id.author)
            && let Some(event) = event.verify(realm, key)
        {
            self.log.examine(&mut step.storage, &event.event.header)?;
            self.tally.adopt_stray(step, &event, &self.ledger);
        }
        Ok(())
    }
}
