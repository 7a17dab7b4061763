//! Makes and sends the records that replace others: folds, and the same sums under a newer key.
//!
//! Neither changes a total, so a node may take them at any time, and it does no harm if only some
//! nodes do.

use std::time::Duration;

use quorate_engine::Result;

use super::read::QuorumRead;
use crate::counter::message::{CounterRecords, MAX_PAGE_RECORDS, Merge};
use crate::counter::record::{Author, Record, RecordKind};
use crate::policy::CheckedPolicy;
use crate::runtime::{Operation, SizeLimit, chunks_by_size};

/// A [`Merge`] holds as much as a page. Records are all about one size, so each counts as 1.
const MERGE_LIMIT: SizeLimit = SizeLimit {
    max_items: MAX_PAGE_RECORDS,
    max_bytes: MAX_PAGE_RECORDS,
};

/// A fold for each counter that has at least `min_subtotals` in closed generations.
pub(super) fn folds(
    read: &QuorumRead,
    author: &Author,
    min_subtotals: usize,
) -> Result<CounterRecords> {
    let (floor, cipher) = (read.closed, author.cipher);
    let mut folds = CounterRecords::new();
    for (key, counter) in &read.counters {
        if counter.subtotals_below(floor).count() < min_subtotals.max(1) {
            continue;
        }
        let sum = counter.sum_below(floor, key, cipher)?;
        let fold = author.record(key, RecordKind::Fold { floor }, sum);
        debug_assert!(floor > counter.floor(), "a new fold raises the floor");
        debug_assert_eq!(
            counter.total_with(&fold, key, cipher).ok(),
            counter.total(key, cipher).ok(),
            "a fold leaves the total as it was"
        );
        folds.push((key.clone(), vec![fold]));
    }
    Ok(folds)
}

/// Every record that counts and is under an older key, encrypted anew under the author's.
pub(super) fn reencryptions(read: &QuorumRead, author: &Author) -> Result<CounterRecords> {
    let mut counters = CounterRecords::new();
    for (key, counter) in &read.counters {
        let reencrypt = |old: &Record| {
            let new = author.record(key, old.kind, old.sum(key, author.cipher)?);
            debug_assert!(
                new.key_epoch > old.key_epoch && new.beats(old),
                "a re-encryption raises the key epoch, and so replaces the old record"
            );
            Ok(new)
        };
        let old = (counter.records()).filter(|record| record.key_epoch < author.cipher.epoch());
        let new: Vec<Record> = old.map(reencrypt).collect::<Result<_>>()?;
        // In several runs, so that a counter with very many subtotals fits in messages.
        let runs = new.chunks(MAX_PAGE_RECORDS);
        counters.extend(runs.map(|run| (key.clone(), run.to_vec())));
    }
    Ok(counters)
}

/// Sends the records to every node once, and returns whether write quorums answered for them all.
/// With an `answer_timeout`, it gives up when no node has answered for that long.
pub(super) async fn send_replacements(
    operation: &Operation,
    counters: CounterRecords,
    answer_timeout: Option<Duration>,
) -> Result<bool> {
    let entry = operation.entry()?;
    let quorum = entry.joint_quorum();
    for counters in chunks_by_size(counters, MERGE_LIMIT, |(_, run)| run.len()) {
        let merge = Merge {
            keyspace: entry.id,
            counters,
            source: None,
        };
        let mut fanout = operation.fanout();
        fanout.send_all(quorum.members(&operation.catalog()), merge);
        let mut answered = Vec::new();
        while !quorum.reached(CheckedPolicy::write, |node| answered.contains(&node)) {
            let answer = match answer_timeout {
                Some(timeout) => fanout.answer_within(timeout).await,
                None => fanout.next_answer().await,
            };
            match answer {
                Some((node, Ok(_))) => answered.push(node),
                Some(_) => {}
                None => return Ok(false),
            }
        }
    }
    Ok(true)
}
