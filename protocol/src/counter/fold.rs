//! Makes the records that replace others: folds, and the same sums under a newer key.
//!
//! Neither changes a total, so neither needs a quorum, and a node may take them at any time.

use std::time::Duration;

use quorate_engine::Result;

use super::quorums::{members, reached};
use super::read::Gathered;
use super::record::{Author, Kind, Record};
use super::request::{Counters, PAGE_RECORDS, Request};
use crate::policy::CheckedPolicy;
use crate::runtime::{Operation, Service};

/// A fold for each counter that has at least `least_lanes` closed lanes.
pub(super) fn folds(gathered: &Gathered, author: &Author, least_lanes: usize) -> Result<Counters> {
    let floor = gathered.closed;
    let mut counters = Counters::new();
    for (key, tally) in &gathered.counters {
        if tally.lanes_below(floor).count() >= least_lanes.max(1) {
            let sum = tally.sum_below(Some(floor), key, author.cipher)?;
            let fold = author.record(key, Kind::Fold { floor }, sum);
            counters.push((key.clone(), vec![fold]));
        }
    }
    Ok(counters)
}

/// Every record that counts and is under an older key, under the author's.
pub(super) fn reencrypted(gathered: &Gathered, author: &Author) -> Result<Counters> {
    let mut counters = Counters::new();
    for (key, tally) in &gathered.counters {
        let old = tally
            .records()
            .filter(|record| record.epoch < author.cipher.epoch());
        let renew = |old: &Record| Ok(author.record(key, old.kind, old.sum(key, author.cipher)?));
        let renewed: Vec<Record> = old.map(renew).collect::<Result<_>>()?;
        // In several runs, so that a counter with very many lanes fits in messages.
        let runs = renewed.chunks(PAGE_RECORDS);
        counters.extend(runs.map(|run| (key.clone(), run.to_vec())));
    }
    Ok(counters)
}

/// Offers records to every node once. Returns whether write quorums took them all, each within
/// `patience` if that is given.
pub(super) async fn offer(
    operation: &Operation,
    mut counters: Counters,
    patience: Option<Duration>,
) -> Result<bool> {
    let entry = operation.entry()?;
    while !counters.is_empty() {
        let mut records = 0;
        let fitting = counters.iter().take_while(|(_, run)| {
            let had_room = records < PAGE_RECORDS;
            records += run.len();
            had_room
        });
        let later = counters.split_off(fitting.count());
        let request = Request::Merge {
            keyspace: entry.id,
            counters,
            source: None,
        };
        let mut round = operation.round::<bool>(Service::Counter);
        round.ask_all(members(&operation.catalog(), &entry), &request);
        let mut taken = Vec::new();
        while !reached(&entry, CheckedPolicy::write, |node| taken.contains(node)) {
            let answer = match patience {
                Some(patience) => round.answer_within(patience).await,
                None => round.next_answer().await,
            };
            match answer {
                Some((node, Ok(_))) => taken.push(node),
                Some(_) => {}
                None => return Ok(false),
            }
        }
        counters = later;
    }
    Ok(true)
}
