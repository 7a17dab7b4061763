//! Makes this node a witness that it has all of a context, so that the context's owner can fold it.
//!
//! The reply waits a little for what is missing, which is usually on its way from a peer.

use std::mem;
use std::time::Duration;

use quorate_engine::Result;

use super::holdback::{ANSWER_WITHIN, MAX_HELD_PER_CALLER};
use super::local::LocalCopy;
use crate::causal::context::Context;
use crate::causal::frontier::{Watermark, Witness};
use crate::causal::message::{Heads, Vouch, Vouched};
use crate::identity::PublicKey;
use crate::ids::Epoch;
use crate::runtime::{Call, Refusal, ReplyTo, Step};

/// A larger request is answered at once or refused, so that waiting ones take bounded memory.
const MAX_WAITING_BYTES: usize = 256 << 10;

/// The [`Vouch`] requests that wait for versions or feeds to arrive.
#[derive(Default)]
pub(super) struct PendingVouches(Vec<PendingVouch>);

struct PendingVouch {
    caller: PublicKey,
    reply_to: ReplyTo<Vouched>,
    since: Duration,
    /// The keyspace's epoch when the request came. A witness speaks for one epoch.
    epoch: Epoch,
    /// The part of the context that has not yet been found here.
    missing: Context,
    heads: Heads,
}

impl PendingVouches {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Replies at once if it can, and otherwise keeps the request if there is room.
    pub(super) fn handle(
        &mut self,
        step: &mut Step,
        local: &LocalCopy,
        call: &Call,
        request: Vouch,
    ) -> Result<(), Refusal> {
        let mut vouch = PendingVouch {
            caller: call.caller.principal.key,
            reply_to: call.ticket.expecting(&request),
            since: step.clock.uptime,
            epoch: local.entry().changed,
            missing: request.context,
            heads: request.heads,
        };
        if vouch.try_reply(step, local)? {
            return Ok(());
        }
        let same_caller = self.0.iter().filter(|old| old.caller == vouch.caller);
        if same_caller.count() >= MAX_HELD_PER_CALLER || vouch.size_bytes() > MAX_WAITING_BYTES {
            return Err(lagging());
        }
        self.0.push(vouch);
        Ok(())
    }

    /// Replies to those that the node can now vouch for, and refuses those that have waited too long.
    pub(super) fn answer(&mut self, step: &mut Step, local: &LocalCopy) -> Result<()> {
        for mut vouch in mem::take(&mut self.0) {
            let ticket = vouch.reply_to.ticket();
            if vouch.epoch != local.entry().changed {
                step.refuse(ticket, Refusal::Stale);
            } else if vouch.try_reply(step, local)? {
                continue;
            } else if step.clock.uptime.saturating_sub(vouch.since) >= ANSWER_WITHIN {
                step.refuse(ticket, lagging());
            } else {
                self.0.push(vouch);
            }
        }
        Ok(())
    }
}

impl PendingVouch {
    fn size_bytes(&self) -> usize {
        self.missing.size_bytes() + size_of::<Watermark>() * self.heads.watermarks.len()
    }

    /// Strikes off what has arrived, and replies if that is all. Returns whether it replied.
    fn try_reply(&mut self, step: &mut Step, local: &LocalCopy) -> Result<bool> {
        let (store, coverage) = (local.store(), local.coverage());
        let Context {
            frontiers, entries, ..
        } = &mut self.missing;
        frontiers.retain(|frontier| !coverage.holds(step.id, frontier, local.faulty()));
        let copied = self.heads.watermarks.iter().filter(|&(node, head)| {
            let copy = coverage.feeds.get(node);
            copy.is_some_and(|copy| copy.joined == head.joined && copy.position >= head.position)
        });
        if !frontiers.is_empty() || copied.count() < self.heads.needed {
            return Ok(false);
        }
        while let Some(first) = entries.first_entry() {
            if !store.reaches(&step.storage, first.key(), first.get())? {
                return Ok(false);
            }
            first.remove();
        }
        let vouched = Vouched {
            witness: Witness::new(local.entry(), &step.credential, store.head().position),
            latest: local.latest(),
        };
        step.reply(self.reply_to, &vouched);
        Ok(true)
    }
}

fn lagging() -> Refusal {
    Refusal::NotReady("does not yet have all that the session has seen".into())
}
