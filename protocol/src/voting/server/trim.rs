//! Garbage collection of the gossip log.
//!
//! An event goes once every member's watermark has passed it. Past the log's cap it is enough that
//! each member which lacks the event could skip it, on the word of enough witnesses.

use std::collections::BTreeMap;
use std::time::Duration;

use quorate_engine::Result;

use super::ledger::Ledger;
use super::rounds::{ABSENCE_TIMEOUT, Peers, Rounds, reached_by};
use super::step_ext::StepExt;
use crate::ids::NodeId;
use crate::runtime::Step;

/// At so many times its cap, the log no longer waits for witnesses that are absent themselves.
const HARD_CAP_FACTOR: usize = 4;
/// How many events of one chain a tick discards.
const MAX_DISCARDED: u64 = 4096;

#[derive(Default)]
pub(crate) struct LogTrimmer {
    /// Since when the log has been past its hard cap.
    overfull_since: Option<Duration>,
    /// For each former member whose chain is still held, a round by which it had gone.
    former_since: BTreeMap<NodeId, u64>,
}

impl LogTrimmer {
    pub(crate) fn trim(&mut self, step: &mut Step, rounds: &mut Rounds) -> Result<()> {
        let mut others = step.other_members();
        others.retain(|&id| !rounds.log().is_convicted(id));
        let (log_bytes, cap_bytes) = (rounds.log().bytes(), rounds.settings().log_bytes);
        let is_over_cap = log_bytes > cap_bytes;
        let since = self.overfull_since.unwrap_or(step.clock.uptime);
        self.overfull_since = (log_bytes / HARD_CAP_FACTOR > cap_bytes).then_some(since);
        let confirmed = others.iter().map(|&id| rounds.peers().confirmed_round(id));
        let common_round = confirmed.min().unwrap_or(u64::MAX);
        for author in rounds.log().authors() {
            if rounds.ledger().catalog().former.contains_key(&author) {
                let gone_by = *(self.former_since.entry(author)).or_insert(rounds.ledger().round());
                let attestable = rounds.trust(step).attestable_round(Peers::confirmed_round);
                if (is_over_cap && attestable >= gone_by) || common_round >= gone_by {
                    rounds.forget(&mut step.storage, author)?;
                    self.former_since.remove(&author);
                    continue;
                }
            }
            let (floor, head) = (
                rounds.log().floor(author),
                rounds.log().head(author).sequence,
            );
            let own = rounds.tally().settled(author, head);
            if own <= floor {
                continue;
            }
            // The others' watermarks may be for another branch, if the author has equivocated. So
            // they count only as far as this node's own had come by a round that all have.
            let common = settled_by(rounds.ledger(), common_round, author, own).unwrap_or(0);
            let claims = others.iter().map(|&id| rounds.peers().settled(id, author));
            let mut through = claims.fold(common, u64::min);
            if is_over_cap {
                let skippable = self.skippable(step, rounds, &others, author, own);
                // The newer half stays, for members that are only a little behind.
                through = through.max(skippable.min(floor.midpoint(head + 1)));
            }
            let through = through.min(floor + MAX_DISCARDED);
            (rounds.votes_mut()).discard_through(&mut step.storage, author, through)?;
        }
        Ok(())
    }

    /// How much of a chain, up to this node's `own` watermark, each of `others` either has or could
    /// skip on the word of enough voters. Some of the voters who claim to have it may be lying.
    fn skippable(
        &self,
        step: &Step,
        rounds: &Rounds,
        others: &[NodeId],
        author: NodeId,
        own: u64,
    ) -> u64 {
        let (trust, peers, ledger) = (rounds.trust(step), rounds.peers(), rounds.ledger());
        // A member that catches up gets no further than the other witnesses, and asks as of there.
        let round = trust.attestable_round(Peers::confirmed_round);
        let own = match settled_by(ledger, round, author, own) {
            Some(settled) => settled,
            // The witnesses may never return, and their claims below still limit what goes.
            None if self.overfull_since.is_some() => own,
            None => 0,
        };
        let claim = |id| match id == step.id {
            true => own,
            false => peers.settled(id, author),
        };
        let fewest = ledger.catalog().attestations_needed();
        let other_liars = ledger.catalog().default_tolerance().saturating_sub(1);
        let electorate = rounds.electorate();
        let reach = |&member: &NodeId| {
            let witnesses = electorate.voters().filter(|&id| id != member);
            let tolerance = peers.latest(member).map(|status| status.tolerance);
            let tolerance = tolerance.unwrap_or(trust.tolerance());
            let fewest = fewest.min(witnesses.clone().count()).max(1);
            // This may be more witnesses than there are, and then the member is waited for.
            let mut needed = tolerance.saturating_mul(2).saturating_add(1).max(fewest);
            match self.overfull_since {
                Some(_) if trust.is_absent(member) => {
                    let present = witnesses.clone().filter(|&id| !trust.is_absent(id)).count();
                    needed = needed.min(present).max(fewest);
                }
                // Liars can stay in touch and claim any tolerance and no progress, for ever.
                Some(since) if step.age(since) > ABSENCE_TIMEOUT => {
                    let honest = witnesses.clone().count().saturating_sub(other_liars);
                    needed = needed.min(honest).max(fewest);
                }
                _ => {}
            }
            claim(member).max(reached_by(needed, witnesses.map(claim)))
        };
        others.iter().map(reach).fold(own, u64::min)
    }
}

/// This node's watermark for a chain as of `round`, given that it is `own` now. `None` if the round
/// has left the history.
fn settled_by(ledger: &Ledger, round: u64, author: NodeId, own: u64) -> Option<u64> {
    if round >= ledger.round() {
        return Some(own);
    }
    let (_, settled) = ledger.settled_at(round)?;
    Some(own.min(settled.get(&author).copied().unwrap_or(0)))
}
