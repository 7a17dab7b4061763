//! A node as the Paxos acceptor for each intent's outcome, and what it does once that is known.

use quorate_engine::Result;

use super::replica::Replica;
use super::tables::{FATES, Fate, versioned, versions_between, walk};
use crate::quorum::message::{Journal, PAGE_BYTES, PAGE_ROWS, Standing};
use crate::quorum::outcome::{Commit, Decision, Proposal};
use crate::quorum::version::{Ballot, Version};
use crate::runtime::{Refusal, Storage};

impl Replica<'_> {
    /// Promises `ballot` and accepts `proposal`, unless a higher ballot has been promised.
    pub fn vote(
        &mut self,
        version: Version,
        ballot: Option<Ballot>,
        proposal: Option<Proposal>,
        show_intent: bool,
    ) -> Result<Standing, Refusal> {
        if !proposal
            .iter()
            .all(|proposal| self.notary.check_proposal(version, proposal))
        {
            return Err(wrongly_signed());
        }
        let (mut promised, mut accepted) = match self.fate(version)? {
            Some(Fate::Decided(decision) | Fate::Applied(Commit { decision, .. })) => {
                return Ok(Standing::Decided(decision));
            }
            _ if version < self.marks().horizon => return Ok(Standing::Forgotten),
            Some(Fate::Open { promised, accepted }) => (promised, accepted),
            None => (Ballot::OWNER, None),
        };
        if let Some(ballot) = ballot.filter(|&ballot| ballot >= promised) {
            (promised, accepted) = (ballot, proposal.or(accepted));
            let accepted = accepted.clone();
            self.save_fate(version, &Fate::Open { promised, accepted });
        }
        let pending = self.space.intents.get(&version);
        Ok(Standing::Open {
            promised,
            accepted,
            holds: pending.is_some(),
            intent: (pending.filter(|_| show_intent)).map(|pending| pending.holding.intent.clone()),
            learned: version < self.marks().learned,
        })
    }

    pub fn decide(&mut self, version: Version, decision: Decision) -> Result<(), Refusal> {
        if !self.notary.check_decision(version, &decision) {
            return Err(wrongly_signed());
        }
        let pending = self.space.intents.get(&version);
        let intent = pending.map(|pending| pending.holding.intent.clone());
        let Some(intent) = intent.filter(|_| decision.outcome.is_commit()) else {
            let is_known = version < self.marks().horizon
                || matches!(
                    self.fate(version)?,
                    Some(Fate::Decided(_) | Fate::Applied(_))
                );
            if !is_known {
                self.save_fate(version, &Fate::Decided(decision));
            }
            self.discard_intent(version);
            return Ok(());
        };
        let (stamp, changes) = (self.notary.stamp(&intent), intent.changes.clone());
        let commit = Commit {
            stamp,
            decision,
            changes,
        };
        for key in commit.superseded_keys() {
            if self
                .representative(key)?
                .is_none_or(|own| own.row.version < version)
            {
                return Err(Refusal::NotReady(
                    "has yet to learn of a later write".into(),
                ));
            }
        }
        self.apply(commit)
    }

    /// Takes up a commit from a peer's journal. The chore has seen to its superseded keys.
    pub fn learn(&mut self, commit: Commit) -> Result<(), Refusal> {
        if commit.stamp.version < self.marks().synced {
            return Ok(());
        }
        self.apply(commit)
    }

    /// Turns a commit into rows, which get the intent's parts if this node holds it.
    fn apply(&mut self, commit: Commit) -> Result<(), Refusal> {
        let rows = self.notary.rows_of(&commit).ok_or_else(wrongly_signed)?;
        let olds = commit
            .changes
            .iter()
            .map(|change| self.representative(&change.key));
        let olds: Vec<_> = olds.collect::<Result<_>>()?;
        let version = commit.stamp.version;
        let mut parts = self
            .take_intent(version)
            .map_or(Vec::new(), |holding| holding.parts);
        parts.resize(rows.len(), None);
        for (position, ((old, row), part)) in olds.into_iter().zip(rows).zip(parts).enumerate() {
            if commit.decision.outcome.applies(position) {
                self.install(&commit.changes[position].key, old, row, part);
            } else {
                self.release(part);
            }
        }
        self.save_fate(version, &Fate::Applied(commit));
        Ok(())
    }

    pub fn journal(&self, from: Version, to: Version) -> Result<Journal> {
        let (mut versions, mut truncated) = (Vec::new(), false);
        let is_whole = from >= self.marks().horizon;
        for fate in walk(
            self.storage,
            FATES,
            self.entry.id,
            &versions_between(from, to),
        )
        .take_while(|_| is_whole)
        {
            let (key, fate) = fate?;
            if Fate::is_applied(&fate) {
                truncated = versions.len() == PAGE_ROWS;
                if truncated {
                    break;
                }
                versions.push(versioned(&key)?.0);
            }
        }
        let versions = is_whole.then_some(versions);
        Ok(Journal {
            versions,
            truncated,
        })
    }

    pub fn recall(&self, versions: &[Version]) -> Result<Vec<Commit>> {
        let (mut commits, mut size_bytes) = (Vec::new(), 0);
        for &version in versions {
            let record = self
                .storage
                .get(FATES, &self.place(&[&version.to_bytes()]))?;
            let Some(record) = record.filter(|_| size_bytes < PAGE_BYTES) else {
                break;
            };
            let Fate::Applied(commit) = Storage::decode(&record)? else {
                break;
            };
            size_bytes += record.len();
            commits.push(commit);
        }
        Ok(commits)
    }
}

fn wrongly_signed() -> Refusal {
    Refusal::Invalid("the outcome is wrongly signed".into())
}
