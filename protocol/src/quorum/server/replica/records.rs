//! A replica's transaction records: its state as the Paxos acceptor for each intent's outcome, and
//! the journal of the commits that it has applied.
//!
//! A record moves one way, from `Open` to `Decided` to `Applied`, and may skip a stage. While it is
//! open, its ballots only rise. It is removed once the horizon has passed it.

use quorate_engine::Result;

use crate::quorum::message::{Journal, PAGE_BYTES, PAGE_ROWS};
use crate::quorum::outcome::Commit;
use crate::quorum::server::scope::Scope;
use crate::quorum::server::tables::{
    TRANSACTION_RECORDS, TransactionRecord, split_version, versions_between,
};
use crate::quorum::version::Version;
use crate::runtime::Storage;

#[derive(Default)]
pub(crate) struct TransactionRecords {
    /// The records below this were removed. Starting here spares a walk over them.
    forgotten_below: Version,
}

impl TransactionRecords {
    pub(crate) fn get(&self, scope: &Scope, version: Version) -> Result<Option<TransactionRecord>> {
        scope.load(TRANSACTION_RECORDS, &version.to_bytes())
    }

    pub(crate) fn save(&mut self, scope: &mut Scope, version: Version, new: &TransactionRecord) {
        if cfg!(debug_assertions)
            && let Ok(Some(old)) = self.get(scope, version)
        {
            assert_may_follow(&old, new);
        }
        scope.save(TRANSACTION_RECORDS, &version.to_bytes(), new);
    }

    /// One page of the applied commits from `from` up to, but without, `to`.
    pub(crate) fn journal(&self, scope: &Scope, from: Version, to: Version) -> Result<Journal> {
        let (mut versions, mut truncated) = (Vec::new(), false);
        for record in scope.range(TRANSACTION_RECORDS, &versions_between(from, to)) {
            let (key, record) = record?;
            if TransactionRecord::is_applied(&record) {
                truncated = versions.len() == PAGE_ROWS;
                if truncated {
                    break;
                }
                versions.push(split_version(&key)?.0);
            }
        }
        Ok(Journal {
            versions: Some(versions),
            truncated,
        })
    }

    /// The commits of `versions`, until a page is full or one is not in the journal.
    pub(crate) fn commits(&self, scope: &Scope, versions: &[Version]) -> Result<Vec<Commit>> {
        let (mut commits, mut size_bytes) = (Vec::new(), 0);
        for version in versions {
            let record = scope.get(TRANSACTION_RECORDS, &version.to_bytes())?;
            let Some(record) = record.filter(|_| size_bytes < PAGE_BYTES) else {
                break;
            };
            let TransactionRecord::Applied(commit) = Storage::decode(&record)? else {
                break;
            };
            size_bytes += record.len();
            commits.push(commit);
        }
        Ok(commits)
    }

    /// Removes up to `limit` records below `horizon`.
    pub(crate) fn forget(
        &mut self,
        scope: &mut Scope,
        horizon: Version,
        limit: usize,
    ) -> Result<()> {
        if self.forgotten_below >= horizon {
            return Ok(());
        }
        let span = versions_between(self.forgotten_below, horizon);
        let records = scope.range(TRANSACTION_RECORDS, &span).take(limit);
        let keys: Vec<_> = records.map(|record| Ok(record?.0)).collect::<Result<_>>()?;
        self.forgotten_below = match keys.get(limit - 1) {
            Some(last) => split_version(last)?.0,
            None => horizon,
        };
        for key in keys {
            scope.remove(TRANSACTION_RECORDS, &key);
        }
        Ok(())
    }
}

fn assert_may_follow(old: &TransactionRecord, new: &TransactionRecord) {
    use TransactionRecord::{Applied, Open};
    match (old, new) {
        (
            Open {
                promised: old_promised,
                accepted: old_accepted,
            },
            Open { promised, accepted },
        ) => {
            debug_assert!(promised >= old_promised, "a promised ballot only rises");
            debug_assert!(
                accepted == old_accepted || accepted.iter().any(|new| new.ballot == *promised),
                "an accepted proposal gives way only to one of the highest ballot"
            );
        }
        (Open { .. }, _) => {}
        // The two outcomes are not compared. A commit comes from a peer's journal, and a dishonest
        // client can sign two outcomes for one intent.
        _ => debug_assert!(
            matches!(new, Applied(_)),
            "a decided record changes only when a commit is applied"
        ),
    }
}
