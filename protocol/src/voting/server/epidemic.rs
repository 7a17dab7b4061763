//! The epidemic style, which is the paper's: a node votes at once for whatever it sees.

use quorate_engine::Result;

use super::outbox::Outbox;
use super::rounds::Rounds;
use crate::runtime::Step;

const MAX_VOTES_PER_EVENT: usize = 4096;

/// Votes for every new batch in order of arrival, and proposes the entries that wait here.
pub(crate) fn vote_on_sight(
    step: &mut Step,
    rounds: &mut Rounds,
    outbox: &mut Outbox,
) -> Result<()> {
    while rounds.counts_votes()
        && let Some(batch) = rounds.next_arrival()
    {
        rounds.vote(batch);
        if rounds.votes().unsigned_count() == MAX_VOTES_PER_EVENT {
            rounds.sign(step, None)?;
        }
    }
    // Entries that are left over were in a batch that a later one overtook.
    if rounds.tally().own_proposals().next().is_none() {
        outbox.rewind();
    }
    while outbox.has_unsent() {
        rounds.propose(step, outbox, None)?;
    }
    Ok(())
}
