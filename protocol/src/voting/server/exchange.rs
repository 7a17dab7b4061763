//! Anti-entropy with the other members: when to pull, and whom this node owes an answer.
//!
//! A group of steps answers only each member's last request of each kind, so that small requests
//! cannot pile up large answers. It answers after signing, so a supply has the newest event.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::Duration;

use quorate_engine::Result;
use rand::seq::IndexedRandom;

use super::answer::answer;
use super::catch_up::CatchUp;
use super::fetch;
use super::rounds::{RETRY_TIMEOUT, Rounds};
use super::sequencer::Sequencer;
use super::settings::Settings;
use super::step_ext::StepExt;
use crate::gossip::{self, EventId, Pull};
use crate::ids::NodeId;
use crate::runtime::Step;
use crate::voting::message::{Greeting, PeerMessage};
use crate::voting::query::Query;

#[derive(Default)]
pub(crate) struct Exchange {
    pulls: BTreeMap<NodeId, Pull>,
    fetches: BTreeMap<NodeId, Vec<EventId>>,
    inquiries: BTreeMap<NodeId, Query>,
    next_pull: Duration,
    pulled_at: BTreeMap<NodeId, Duration>,
    /// The members that have answered a pull since this process started.
    introduced_by: BTreeSet<NodeId>,
    is_introduced: bool,
}

impl Exchange {
    pub(crate) fn new(step: &mut Step, settings: &Settings) -> Self {
        let period = settings.pull_period.filter(|_| !settings.push);
        Self {
            next_pull: step.clock.uptime + step.jitter(2 * period.unwrap_or_default()),
            is_introduced: !settings.push,
            ..Self::default()
        }
    }

    /// Whether peers have had the chance, since the start, to show this node events that it lost.
    /// Until then it must not extend its chain, or an old copy of its disk would equivocate.
    pub(crate) fn is_introduced(&self) -> bool {
        self.is_introduced
    }

    /// A connected node can do nothing without a majority, so it may as well hear from one first.
    pub(crate) fn check_introductions(&mut self, step: &Step, rounds: &Rounds) {
        if !self.is_introduced {
            let met = self.introduced_by.iter().copied().chain([step.id]);
            self.is_introduced = rounds.electorate().is_majority(met)
                || (!rounds.is_connected() && !self.introduced_by.is_empty());
        }
    }

    pub(crate) fn owes_a_supply(&self) -> bool {
        !self.pulls.is_empty()
    }

    pub(crate) fn hear_fetch(&mut self, from: NodeId, events: Vec<EventId>) {
        self.fetches.insert(from, events);
    }

    pub(crate) fn hear_inquiry(&mut self, from: NodeId, query: Query) {
        self.inquiries.insert(from, query);
    }

    pub(crate) fn hear_gossip(
        &mut self,
        step: &mut Step,
        rounds: &mut Rounds,
        catch_up: &mut CatchUp,
        from: NodeId,
        message: gossip::Message,
    ) -> Result<()> {
        if let gossip::Message::Pull(pull) = message {
            self.pulls.insert(from, pull);
            return Ok(());
        }
        let is_supply = matches!(message, gossip::Message::Supply(_));
        let received = rounds.receive(step, from, message)?;
        if let Some(pull) = received.reply {
            send_with_greeting(step, rounds, catch_up, from, pull);
        }
        if is_supply {
            catch_up.gaps_mut().note(from, received.floors);
        }
        if is_supply && !self.is_introduced {
            self.introduced_by.insert(from);
        }
        Ok(())
    }

    /// Answers the fetches, inquiries and pulls of this group of steps.
    pub(crate) fn answer_all(
        &mut self,
        step: &mut Step,
        rounds: &Rounds,
        sequencer: &Sequencer,
        catch_up: &CatchUp,
    ) -> Result<()> {
        for (from, events) in mem::take(&mut self.fetches) {
            fetch::answer(step, rounds, from, &events)?;
        }
        for (from, query) in mem::take(&mut self.inquiries) {
            if rounds.may_sign() {
                let round = rounds.ledger().round();
                let answer = answer(&query.subject, rounds.ledger(), &step.storage, round)?;
                let query = query.digest();
                step.send(
                    [from],
                    &PeerMessage::Offer {
                        query,
                        round,
                        answer,
                    },
                );
            }
        }
        for (from, pull) in mem::take(&mut self.pulls) {
            let supply = gossip::supply(rounds.log(), &step.storage, from, &pull)?;
            send_with_greeting(
                step,
                rounds,
                catch_up,
                from,
                gossip::Message::Supply(supply),
            );
            // Members that meet only briefly should both gain by it.
            let is_worth_a_pull = !self.is_introduced || gossip::has_news(rounds.log(), &pull);
            let may_pull =
                (self.pulled_at.get(&from)).is_none_or(|&at| step.age(at) > RETRY_TIMEOUT);
            if is_worth_a_pull && rounds.settings().push && may_pull {
                self.pull_from(step, rounds, sequencer, catch_up, from);
            }
        }
        Ok(())
    }

    pub(crate) fn pull_soon(&mut self, step: &Step) {
        self.next_pull = step.clock.uptime;
    }

    /// Pulls from a random member or, until this node is introduced, from all that have not
    /// answered.
    pub(crate) fn pull_if_due(
        &mut self,
        step: &mut Step,
        rounds: &Rounds,
        sequencer: &Sequencer,
        catch_up: &CatchUp,
    ) {
        let Some(period) = rounds.settings().pull_period else {
            return;
        };
        if step.clock.uptime < self.next_pull {
            return;
        }
        self.next_pull = step.clock.uptime + step.jitter(2 * period);
        let mut members = step.other_members();
        if self.is_introduced {
            members = Vec::from_iter(members.choose(&mut step.random).copied());
        } else {
            members.retain(|member| !self.introduced_by.contains(member));
        }
        for member in members {
            self.pull_from(step, rounds, sequencer, catch_up, member);
        }
    }

    pub(crate) fn pull_from(
        &mut self,
        step: &mut Step,
        rounds: &Rounds,
        sequencer: &Sequencer,
        catch_up: &CatchUp,
        member: NodeId,
    ) {
        self.pulled_at.insert(member, step.clock.uptime);
        send_with_greeting(step, rounds, catch_up, member, gossip::pull(rounds.log()));
        if rounds.stall().is_stuck(step) || !rounds.settings().push {
            fetch::request(step, rounds, sequencer, vec![member]);
        }
    }
}

/// Sends a member the attestations and notices that its greeting shows it to lack.
pub(crate) fn hear_greeting(
    step: &mut Step,
    rounds: &mut Rounds,
    from: NodeId,
    greeting: Greeting,
) {
    if let Some(news) = rounds.proofs().news_for(&greeting) {
        step.send([from], &news);
    }
    if let Some(attempt) = greeting.frozen_for {
        for notice in rounds.evictions().endings(attempt) {
            step.send([from], &PeerMessage::Notice(Box::new(notice.clone())));
        }
    }
    rounds.note_greeting(from, greeting);
}

fn send_with_greeting(
    step: &mut Step,
    rounds: &Rounds,
    catch_up: &CatchUp,
    to: NodeId,
    message: gossip::Message,
) {
    let epoch = step.catalog().epoch;
    let greeting = Greeting {
        status: rounds.may_sign().then(|| rounds.status(step)),
        echo: rounds.ledger().settled_at(rounds.peers().round(to)),
        epoch,
        attested_by: rounds.proofs().attested_by(epoch),
        is_stranded: catch_up.is_stranded(step, rounds),
        frozen_for: rounds.evictions().frozen_for(),
    };
    step.send(
        [to],
        &PeerMessage::Gossip(message, Some(Box::new(greeting))),
    );
}
