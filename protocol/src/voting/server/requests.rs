//! Requests from clients and administrators. Rights are checked here, for every one.

use std::collections::BTreeSet;

use super::Server;
use crate::catalog::{Change, Proposal};
use crate::identity::Right;
use crate::ids::KeyspaceId;
use crate::runtime::{Call, CatalogRequest, Refusal, Service, Step};
use crate::voting::batch::{BatchId, Checked, Entry};
use crate::voting::desk;
use crate::voting::eviction::{Notice, Order, Standstill, Stretch};
use crate::voting::message::{Ask, Peer, Request};
use crate::voting::outbox::Custody;
use crate::voting::query::Subject;
use crate::voting::submission::Submission;

impl Server {
    pub(super) fn serve_catalog(
        &mut self,
        step: &mut Step,
        call: &Call,
        request: CatalogRequest,
    ) -> Result<(), Refusal> {
        match request {
            CatalogRequest::Since(since) => {
                step.reply(call.ticket.expecting(&since), &self.proofs.since(since.0));
            }
            CatalogRequest::Propose(propose) => {
                let reply_to = call.ticket.expecting(&propose);
                self.take_proposal(step, propose.0)?;
                step.reply(reply_to, &());
            }
        }
        Ok(())
    }

    pub(super) fn serve_client(
        &mut self,
        step: &mut Step,
        call: &Call,
        request: Request,
    ) -> Result<(), Refusal> {
        match request {
            Request::Ask(ask) => self.take_query(step, call, *ask)?,
            Request::Evict(notice) => {
                let standstill = self.take_notice(step, *notice)?;
                step.untyped_reply(call.ticket, &standstill);
            }
            Request::Undone => step.untyped_reply(call.ticket, &Self::undone(step)?),
        }
        Ok(())
    }

    /// Puts transactions up for the vote, for a host that needs no reply.
    pub fn submit(&mut self, step: &mut Step, submission: Submission) -> Result<(), Refusal> {
        let entry = Entry::Submission(submission);
        let checked = entry.check(&step.credential.root)?;
        self.enqueue(step, entry, checked, Custody::Durable)
    }

    pub(super) fn enqueue(
        &mut self,
        step: &mut Step,
        entry: Entry,
        checked: Checked,
        custody: Custody,
    ) -> Result<(), Refusal> {
        if self.outbox.is_full() {
            return Err(Refusal::Overloaded);
        }
        if !self.ledger.is_moot(&step.storage, &checked)? {
            self.outbox.add(step, entry, checked, custody);
            self.is_stirred = true;
        }
        Ok(())
    }

    fn take_proposal(&mut self, step: &mut Step, proposal: Proposal) -> Result<(), Refusal> {
        self.check_ready()?;
        let (catalog, root) = (step.catalog(), &step.credential.root);
        let author = proposal.verify(root)?;
        catalog.admits(&author, step.clock.now)?;
        if proposal.base > catalog.epoch {
            return Err(Refusal::Behind);
        }
        if proposal.base == catalog.epoch && !proposal.change.is_report() {
            catalog.apply(&proposal.change, &author)?;
        }
        // The last such report lets a leaving member go.
        if matches!(proposal.change, Change::CaughtUp { .. })
            && let Some(reporter) = catalog.member_with_key(&author.key)
            && self.needs_a_leaver(step, reporter)
        {
            let why = "waits until no member lacks discarded events";
            return Err(Refusal::NotReady(why.into()));
        }
        let entry = Entry::Catalog(Box::new(proposal));
        let checked = entry.check(root)?;
        self.enqueue(step, entry, checked, Custody::Durable)
    }

    fn take_query(&mut self, step: &mut Step, call: &Call, mut ask: Ask) -> Result<(), Refusal> {
        self.check_ready()?;
        if self.desk.is_full() {
            return Err(Refusal::Overloaded);
        }
        if matches!(ask.query.subject, Subject::Effects(_) | Subject::Copy(_)) {
            return Err(Refusal::NotPermitted("only members copy the state".into()));
        }
        for keyspace in BTreeSet::from_iter(ask.query.subject.keyspaces()) {
            self.admit(call, keyspace, Right::Read)?;
        }
        if let Some(submission) = ask.submission.take() {
            let authorized = submission.authorize(&step.credential.root)?;
            step.catalog().admits(&authorized.author, step.clock.now)?;
            let custody = match ask.is_entrusted || !self.is_connected() {
                true => Custody::Durable,
                false => Custody::Volatile,
            };
            let checked = Checked::Submission(authorized.into());
            self.enqueue(step, Entry::Submission(submission), checked, custody)?;
        }
        if ask.is_tentative {
            return self.answer_tentatively(step, call, &ask.query.subject);
        }
        if ask.query.fresh.is_some() {
            let barrier = ask.query.digest();
            let (entry, checked) = (Entry::Barrier(barrier), Checked::Barrier(barrier));
            self.enqueue(step, entry, checked, Custody::Volatile)?;
        }
        let (desk, standing) = self.desk();
        Ok(desk.take(step, &standing, call.ticket, ask)?)
    }

    fn answer_tentatively(
        &mut self,
        step: &mut Step,
        call: &Call,
        subject: &Subject,
    ) -> Result<(), Refusal> {
        let (ledger, storage) = (&self.ledger, &step.storage);
        let pending = self.outbox.tentative(storage, ledger)?;
        let view = ledger.view(storage).under(pending);
        let answer = subject.answer_in(&view, ledger, storage, ledger.round())?;
        step.untyped_reply(call.ticket, &desk::reply(&self.desk().1, answer));
        Ok(())
    }

    /// Unlike other protocols, voting does not mind if the caller knows other members than it does.
    fn admit(&self, call: &Call, keyspace: KeyspaceId, right: Right) -> Result<(), Refusal> {
        let catalog = self.ledger.catalog();
        let Some(entry) = catalog.keyspaces.get(&keyspace) else {
            return Err(match keyspace >= catalog.next_keyspace() {
                true => Refusal::Behind,
                false => Refusal::Stale,
            });
        };
        catalog.authorize(&call.caller.principal, right, &entry.name)?;
        if !entry.is_voting() {
            let message = format!("{} is not a voting keyspace", entry.name);
            return Err(Refusal::Invalid(message));
        }
        if entry.is_secret() && call.epoch < entry.changed {
            return Err(Refusal::Stale);
        }
        Ok(())
    }

    fn check_ready(&self) -> Result<(), Refusal> {
        let why = if self.log.has_lost_state() {
            "has lost some of its data, and must be replaced"
        } else if !self.ledger.has_state() {
            "is still copying the state from other members"
        } else {
            return Ok(());
        };
        Err(Refusal::NotReady(why.into()))
    }

    fn take_notice(&mut self, step: &mut Step, notice: Notice) -> Result<Standstill, Refusal> {
        if !notice.verify(&step.credential.root) {
            let message = "only the cluster's root authority can order an eviction";
            return Err(Refusal::NotPermitted(message.into()));
        }
        let (attempt, is_freeze) = (notice.attempt, !notice.order.is_final());
        let is_draft = matches!(notice.order, Order::Draft(_));
        if is_freeze && !self.ledger.has_state() {
            self.check_ready()?;
        }
        if !is_freeze {
            let relayed = Peer::Notice(Box::new(notice.clone()));
            step.untyped_send(self.other_members(step), Service::Gossip, &relayed);
        }
        self.evictions.record(&mut step.storage, notice);
        self.is_stirred = true;
        Ok(match self.evictions.governing() {
            Some(other) if is_freeze && other.attempt > attempt => {
                Standstill::Overridden(Box::new(other.clone()))
            }
            _ if is_draft => {
                self.fetch_from(step, self.other_members(step));
                let is_usable = |(round, batch): &(u64, BatchId)| {
                    batch.round.is_none_or(|own| own == *round) && self.tally.body(batch).is_some()
                };
                match self.evictions.batches_ahead(self.ledger.position()) {
                    Some(batches) if batches.iter().all(is_usable) => Standstill::Ready,
                    _ => Standstill::Noted,
                }
            }
            _ if self.evictions.frozen_for() == Some(attempt) => {
                let (base, winners) = self.ledger.recent_winners();
                let voters = self.ledger.catalog().voters().map(|(id, _)| id);
                Standstill::Frozen(Stretch { base, winners }, voters.collect())
            }
            _ => Standstill::Noted,
        })
    }
}
