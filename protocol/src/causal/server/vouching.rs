//! Bears witness that this node has all of a context, so that its owner can fold it.
//!
//! The answer waits a little for what is missing, which is usually on its way from a peer.

use std::time::Duration;

use quorate_engine::Result;

use super::holding::{ANSWER_WITHIN, MAX_HELD_PER_CALLER};
use super::replica::Replica;
use crate::causal::{Context, Heads, Mark, Vouched, Witness};
use crate::identity::PublicKey;
use crate::ids::Epoch;
use crate::runtime::{Call, Refusal, Step, Ticket};

/// A larger context is answered at once or not at all, so that waiting ones take bounded memory.
const MAX_WAITING_BYTES: usize = 256 << 10;

pub struct Vouch {
    caller: PublicKey,
    ticket: Ticket,
    since: Duration,
    epoch: Epoch,
    /// What has not yet been found here.
    missing: Context,
    heads: Heads,
}

impl Replica {
    pub fn vouch(
        &mut self,
        step: &mut Step,
        call: &Call,
        context: Context,
        heads: Heads,
    ) -> Result<(), Refusal> {
        let mut vouch = Vouch {
            caller: call.caller.principal.key,
            ticket: call.ticket,
            since: step.clock.uptime,
            epoch: self.entry.changed,
            missing: context,
            heads,
        };
        if self.try_to_vouch(step, &mut vouch)? {
            return Ok(());
        }
        let own = self.vouches.iter().filter(|old| old.caller == vouch.caller);
        if own.count() >= MAX_HELD_PER_CALLER
            || vouch.missing.size_bytes() + size_of::<Mark>() * vouch.heads.marks.len()
                > MAX_WAITING_BYTES
        {
            return Err(lagging());
        }
        self.vouches.push(vouch);
        Ok(())
    }

    /// Answers those that can be answered, or have waited long enough.
    pub fn answer_vouches(&mut self, step: &mut Step) -> Result<()> {
        for mut vouch in std::mem::take(&mut self.vouches) {
            if vouch.epoch != self.entry.changed {
                step.refuse(vouch.ticket, Refusal::Stale);
            } else if self.try_to_vouch(step, &mut vouch)? {
            } else if step.clock.uptime.saturating_sub(vouch.since) >= ANSWER_WITHIN {
                step.refuse(vouch.ticket, lagging());
            } else {
                self.vouches.push(vouch);
            }
        }
        Ok(())
    }

    fn try_to_vouch(&self, step: &mut Step, vouch: &mut Vouch) -> Result<bool> {
        let (store, coverage) = (&self.state.store, &self.state.coverage);
        let Context {
            frontiers, entries, ..
        } = &mut vouch.missing;
        frontiers.retain(|frontier| !coverage.holds(step.id, frontier, self.faulty()));
        let copied = vouch.heads.marks.iter().filter(|&(node, head)| {
            let copy = coverage.feeds.get(node);
            copy.is_some_and(|copy| copy.joined == head.joined && copy.position >= head.position)
        });
        if !frontiers.is_empty() || copied.count() < vouch.heads.needed {
            return Ok(false);
        }
        while let Some(first) = entries.first_entry() {
            if !store.reaches(&step.storage, first.key(), first.get())? {
                return Ok(false);
            }
            first.remove();
        }
        let vouched = Vouched {
            witness: Witness::new(&self.entry, &step.credential, store.head),
            latest: self.state.latest,
        };
        step.untyped_reply(vouch.ticket, &vouched);
        Ok(true)
    }
}

fn lagging() -> Refusal {
    Refusal::NotReady("does not yet have all that the session has seen".into())
}
