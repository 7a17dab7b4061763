//! Fetching, by id, a batch that the next round may need and that anti-entropy has not brought.
//!
//! Its author may have stopped, or shown this node another branch of its chain.

use std::collections::BTreeSet;

use quorate_engine::Result;

use super::rounds::Rounds;
use super::sequencer::Sequencer;
use crate::gossip::{Event, EventId};
use crate::ids::NodeId;
use crate::runtime::Step;
use crate::voting::batch::BatchId;
use crate::voting::message::PeerMessage;

/// No honest member misses more events: one for each voter, and one for each acceptor.
const MAX_EVENTS: usize = 256;
/// An answer ends with the event that takes it past this size.
const ANSWER_BYTES: usize = 4 << 20;

/// The batches that were voted for, accepted or decreed, and that this node has not seen.
pub(crate) fn missing_batches(rounds: &Rounds, sequencer: &Sequencer) -> BTreeSet<BatchId> {
    let (ledger, tally) = (rounds.ledger(), rounds.tally());
    let candidates = (ledger.catalog().voters()).filter_map(|(id, _)| tally.candidate(id));
    let accepted = sequencer.batches(rounds.next_round());
    let mut batches: BTreeSet<_> = candidates.chain(accepted).collect();
    let decreed = rounds.evictions().batches_ahead(ledger.position());
    batches.extend(decreed.into_iter().flatten().map(|(_, batch)| batch));
    batches.retain(|batch| rounds.counts_votes() && !tally.has_seen(batch));
    batches
}

/// Asks `members` for the missing batches, if there are any.
pub(crate) fn request(
    step: &mut Step,
    rounds: &Rounds,
    sequencer: &Sequencer,
    members: Vec<NodeId>,
) {
    let missing = missing_batches(rounds, sequencer).into_iter();
    let events: Vec<_> = missing.map(|batch| batch.event).collect();
    if !events.is_empty() {
        step.send(members, &PeerMessage::Fetch(events));
    }
}

pub(crate) fn answer(
    step: &mut Step,
    rounds: &Rounds,
    to: NodeId,
    events: &[EventId],
) -> Result<()> {
    let mut bytes = 0;
    for &id in events.iter().take(MAX_EVENTS) {
        if bytes < ANSWER_BYTES
            && let Some(event) = rounds.votes().find_event(&step.storage, id)?
        {
            bytes += event.payload.len();
            step.send([to], &PeerMessage::Fetched(Box::new(event)));
        }
    }
    Ok(())
}

/// Keeps `event` only if its batch is missing, so that a liar cannot fill the disk with strays.
pub(crate) fn receive(
    step: &mut Step,
    rounds: &mut Rounds,
    sequencer: &Sequencer,
    event: Event,
) -> Result<()> {
    let id = event.header.id(rounds.log().realm());
    if (missing_batches(rounds, sequencer).iter()).any(|batch| batch.event == id) {
        rounds.adopt_stray(step, event)?;
    }
    Ok(())
}
